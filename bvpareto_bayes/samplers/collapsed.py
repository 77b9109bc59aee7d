"""Whole chains of the compiled slice sampler."""

import math

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Runner, Trace
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import Progress

STUCK = (
    "The slice sampler could not find the ends of its slice, or a point inside it. The posterior may be improper "
    "(flat without end) or undefined around the chain; use proper priors, and check the model's log density."
)

_PILOT, _SHORTEST_PILOT = 250, 20


def run_chains(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Trace, int]:
    """The draws after tuning, and the sweeps that each took. The published methods move one coordinate at a time."""
    axes, gaps = settings.method in ("step-out", "discontinuous"), settings.method == "discontinuous"
    pilot, draws, thin = min(settings.tune // 4, _PILOT), settings.draws, settings.thin or 1
    chooses = axes and not settings.thin and pilot >= _SHORTEST_PILOT
    progress = Progress(
        "Sampling", settings.chains * (settings.tune + draws + 4 * pilot * chooses), settings.progressbar
    )
    with Runner(target, rng.spawn(settings.chains), settings.cores, progress) as runner:
        tuned = None if axes or pilot < _SHORTEST_PILOT else tuning.from_normal(runner, rng)
        trace = tuned and runner.run(*tuned, draws, thin)
        if trace is None or tuning.has_stuck(trace.coordinates):
            points, moves = tuning.tune(runner, rng, settings.tune, axes, gaps)
            if chooses:
                points, wanted = tuning.choose_thin(runner, points, moves, pilot)
                # More draws are kept closer together, so that the time grows only as the root of their number.
                thin = math.ceil(wanted * min(1000 / draws, 1) ** 0.5)
            trace = runner.run(points, moves, draws, thin)
    if np.mean(np.minimum(trace.statistics["stuck"], thin)) > 0.05 * thin:
        warn(STUCK, ConvergenceWarning)
    return trace, thin


def slice_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws of the target's parameters."""
    trace, thin = run_chains(target, settings, rng)
    counts = {name: trace.statistics[name].astype(np.int32) for name in ("evaluations", "stuck")}
    return Draws(target.parameters(trace.outputs, rng), trace.statistics | counts, {"thin": thin})
