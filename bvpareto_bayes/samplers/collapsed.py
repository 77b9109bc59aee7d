"""Whole chains of the compiled slice sampler."""

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Record, Runner
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.progress import Progress

STUCK = (
    "The slice sampler could not find the ends of its slice, or a point inside it. The posterior may be improper "
    "(flat without end) or undefined around the chain; use proper priors, and check the model's log density."
)


def run_chains(target: Target, settings: Settings, rng: np.random.Generator) -> Record:
    """Tune, then draw. The published methods move one coordinate at a time; the others learn their moves."""
    axes, gaps = settings.method in ("step-out", "discontinuous"), settings.method == "discontinuous"
    rngs = rng.spawn(settings.chains)
    progress = Progress("Sampling", settings.chains * (settings.tune + settings.draws), settings.progressbar)
    with Runner(target, settings.cores, progress) as runner:
        points, moves = tuning.tune(runner, rng, rngs, settings.tune, axes, gaps)
        record = runner.run(points, moves, settings.draws, rngs)
    if np.mean(record.statistics["stuck"] > 0) > 0.05:
        warn(STUCK, ConvergenceWarning)
    return record


def slice_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws of the target's parameters."""
    record = run_chains(target, settings, rng)
    statistics = {"lp": record.statistics["lp"].copy()}
    statistics |= {name: record.statistics[name].astype(np.int32) for name in ("evaluations", "stuck")}
    return Draws(target.parameters(record.outputs, rng), statistics)
