"""Whole chains of the compiled slice sampler."""

from contextlib import ExitStack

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


def run_chains(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Record, int]:
    """The draws after tuning, and the sweeps that each took. The published methods move one coordinate at a time."""
    axes, gaps = settings.method in ("step-out", "discontinuous"), settings.method == "discontinuous"
    rngs, choosing = rng.spawn(settings.chains), axes and settings.thin is None

    def running(stage: str, draws: int) -> Runner:
        return Runner(target, settings.cores, Progress(stage, settings.chains * draws, settings.progressbar))

    with ExitStack() as stack:
        first = ("Tuning", 2 * settings.tune) if choosing else ("Sampling", settings.tune + settings.draws)
        runner = stack.enter_context(running(*first))
        points, moves = tuning.tune(runner, rng, rngs, settings.tune, axes, gaps)
        thin = settings.thin or 1
        if choosing:
            points, thin = tuning.choose_thin(runner, points, moves, rngs, settings.tune // 4, settings.draws)
            stack.close()
            runner = stack.enter_context(running(f"Sampling, {thin} sweeps a draw", settings.draws))
        record = runner.run(points, moves._replace(thin=thin), settings.draws, rngs)
    if np.mean(np.minimum(record.statistics["stuck"], thin)) > 0.05 * thin:
        warn(STUCK, ConvergenceWarning)
    return record, thin


def slice_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws of the target's parameters."""
    record, thin = run_chains(target, settings, rng)
    statistics = {"lp": record.statistics["lp"].copy()}
    statistics |= {name: record.statistics[name].astype(np.int32) for name in ("evaluations", "stuck")}
    return Draws(target.parameters(record.outputs, rng), statistics, {"thin": thin})
