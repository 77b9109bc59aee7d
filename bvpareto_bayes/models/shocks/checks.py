"""The checks that only a shock model has: of each row's minimum and maximum, and of its ties."""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.shocks.family import MARSHALL_OLKIN, Family, Parameters, take
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.univariate import Marginal
from bvpareto_bayes.models.shocks.preparation import ties
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.empirical import distances
from bvpareto_bayes.records.replicates import Records

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def extreme_distance(family: Family, p: Parameters, data: Records, steps: np.ndarray, largest: bool) -> np.ndarray:
    """The Kolmogorov-Smirnov distance of the smallest standardised value in each row, or of the larger of two."""
    p, half = take(p, np.s_[:, None]), steps / 2 * ~data.censored if steps.any() else 0.0

    def pick(x: np.ndarray) -> np.ndarray:
        columns = ((x[..., j] - p.mu[..., j]) / p.sigma[..., j] for j in range(len(steps)))
        return reduce(np.maximum if largest else np.minimum, columns)

    upper, lower = (pick(data.values + half), pick(data.values - half)) if steps.any() else (pick(data.values), None)
    censored = data.censored[..., 0]
    if data.censored.any():
        censored = pick(np.where(data.censored, np.inf, data.values + half)) > upper

    def sf(z: np.ndarray) -> np.ndarray:
        x = p.mu + p.sigma * z[..., None]
        both = np.exp(likelihood.logsf(np, family, p, x))
        return sum(Marginal(family, p, j).sf(x[..., j]) for j in range(2)) - both if largest else both

    return distances(upper, lower, censored, sf)[0]


def tie_share(family: Family, p: Parameters, data: Records, steps: np.ndarray) -> np.ndarray:
    """The share of the rows that are complete and on the tie line, or whose rounding cell it crosses."""
    p = take(p, np.s_[:, None])
    if steps.any():
        z, half = (data.values - p.mu) / p.sigma, steps / 2 / p.sigma
        tied = np.abs(z[..., 0] - z[..., 1]) < half.sum(axis=-1) * (1 - 1e-9)
    else:
        tied = likelihood.largest(np, family, p, data.values).sum(axis=-1) > 1
    return (tied & ~data.censored.any(axis=-1)).mean(axis=-1)


def unmodelled_ties(problem: "ShockModel") -> float:
    """The share of rows on a tie line that an absolutely continuous fit with free margins has passed over."""
    recordings = [grid.inspect(problem.sample.observed(j)) for j in range(problem.sample.margins)]
    tied = ties.with_exact_ties(replace(problem, family=MARSHALL_OLKIN), recordings)
    return 0.0 if tied is None else ties.count_ties(tied) / problem.sample.rows
