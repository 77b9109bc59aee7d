"""Whole chains of the compiled slice sampler."""

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.samplers import diagnostics, tuning
from bvpareto_bayes.samplers.chains import Record, Runner
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import Progress

STUCK = (
    "The slice sampler could not find the ends of its slice, or a point inside it. The posterior may be improper "
    "(flat without end) or undefined around the chain; use proper priors, and check the model's log density."
)

_PILOT, _SHORTEST_PILOT = 250, 20
_RETRIES, _ENOUGH = 3, 5 * diagnostics.GOOD_ESS
"""How often draws that fail the diagnostics are made again, twice as far apart; and the fewest that could pass."""


def run_chains(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Record, int]:
    """The draws after tuning, and the sweeps that each took. The published methods move one coordinate at a time."""
    axes, gaps = settings.method in ("step-out", "discontinuous"), settings.method == "discontinuous"
    rngs, pilot, draws = rng.spawn(settings.chains), min(settings.tune // 4, _PILOT), settings.draws

    def running(stage: str, count: int) -> Runner:
        return Runner(target, settings.cores, Progress(stage, settings.chains * count, settings.progressbar))

    if not axes or settings.thin or pilot < _SHORTEST_PILOT:
        with running("Sampling", settings.tune + draws) as runner:
            thin = settings.thin or 1
            if tuned := not axes and pilot >= _SHORTEST_PILOT and tuning.from_normal(runner, rng, rngs):
                record = runner.run(tuned[0], tuned[1]._replace(thin=thin), draws, rngs)
            if not tuned or tuning.has_stuck(record.coordinates):
                points, moves = tuning.tune(runner, rng, rngs, settings.tune, axes, gaps)
                record = runner.run(points, moves._replace(thin=thin), draws, rngs)
                for _ in range(_RETRIES - 1 if target.peaked and settings.tune >= draws and not settings.thin else 0):
                    if tuning.has_stuck(record.coordinates):
                        moves = tuning.relearnt(moves, record.coordinates, rng)
                        record = runner.run(record.coordinates[:, -1], moves, draws, rngs)
    else:
        with running("Tuning", settings.tune + 4 * pilot) as runner:
            points, moves = tuning.tune(runner, rng, rngs, settings.tune, axes, gaps)
            points, wanted = tuning.choose_thin(runner, points, moves, rngs, pilot)
        retries = _RETRIES if settings.chains * draws >= _ENOUGH else 0
        while True:
            # More draws are kept closer together, so that the time grows only as the root of their number.
            thin = int(np.ceil(wanted * min(1000 / draws, 1) ** 0.5))
            with running(f"Sampling, {thin} sweeps a draw", draws) as runner:
                record = runner.run(points, moves._replace(thin=thin), draws, rngs)
            # Draws that show a far longer memory count as more tuning. That ends, since the spacing is bounded.
            if draws < pilot:
                break
            if (seen := tuning.spacing(record.coordinates, thin)) <= 2 * max(wanted, 1):
                if not retries or wanted >= tuning.MOST_THIN or _mixed(target, record):
                    break
                retries, seen = retries - 1, min(2 * max(wanted, 1), tuning.MOST_THIN)
            points, wanted = record.coordinates[:, -1], seen
    if np.mean(np.minimum(record.statistics["stuck"], thin)) > 0.05 * thin:
        warn(STUCK, ConvergenceWarning)
    return record, thin


def _mixed(target: Target, record: Record) -> bool:
    found = target.parameters(record.outputs, np.random.default_rng(0))
    scalars = (x for each in found.values() for x in np.moveaxis(each.reshape(*each.shape[:2], -1), -1, 0))
    return not diagnostics.verdict((str(k), x) for k, x in enumerate(scalars))


def slice_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws of the target's parameters."""
    record, thin = run_chains(target, settings, rng)
    statistics = {"lp": record.statistics["lp"].copy()}
    statistics |= {name: record.statistics[name].astype(np.int32) for name in ("evaluations", "stuck")}
    return Draws(target.parameters(record.outputs, rng), statistics, {"thin": thin})
