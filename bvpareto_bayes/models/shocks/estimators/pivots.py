"""Intervals for Pareto locations, from the distribution of the sample minimum."""

from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.numerics.roots import root

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def has_pivot(problem: "ShockModel") -> bool:
    """Whether locations are estimated, and at an edge where the density does not vanish."""
    return problem.loc is None and problem.family.margin.increasing


@np.errstate(all="ignore")
def location_limits(problem: "ShockModel", p: Parameters, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest intervals for ``mu``: each ends at the highest location that the rows allow.

    ``(min x - mu) / sigma`` is the least of n standardised values, whose law is free of ``mu`` and ``sigma``. On a tie
    line the least of all the columns bounds every location. Rounding widens the interval by one step.
    """
    sample = problem.sample
    if problem.line is not None:
        upper = np.minimum(problem.line.at(problem.line.position(sample.ceiling).min()), sample.ceiling)
        return upper - p.sigma * _quantile(problem, p, np.ones(sample.margins), prob), upper
    reach = np.array([_quantile(problem, p, chosen, prob) for chosen in np.eye(sample.margins)])
    return sample.ceiling - sample.steps - p.sigma * reach, sample.ceiling


def _quantile(problem: "ShockModel", p: Parameters, chosen: np.ndarray, prob: float) -> float:
    """The ``prob`` quantile of the least standardised value in the ``chosen`` columns."""
    sample = problem.sample
    watched = ~sample.absent & (sample.mark("truncated") < sample.ceiling)
    wanted = np.log1p(-prob) / max(np.count_nonzero(watched[:, chosen > 0].all(axis=1)), 1)

    def surplus(t: np.ndarray) -> np.ndarray:
        return core.log_survival(np, problem.family, p.alpha, p.theta, np.exp(t) * chosen) - wanted

    guess = np.log(-wanted / p.alpha.sum())
    found = root(surplus, guess - 40, guess + 40, xtol=1e-12)
    return float(np.expm1(np.exp(found))) if found < guess + 40 else np.nan
