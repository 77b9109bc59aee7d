"""The checks that only a shock model has: of each row's minimum and maximum, and of its ties."""

from functools import reduce

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters, ShockFamily
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.univariate import ShockMarginal
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.records.empirical import distances
from bvpareto_bayes.records.replicates import KS, TIES, Measured, Records


def discrepancies(model: Geometry, p: Parameters, data: Records) -> Measured:
    """For each data set, and the parameters of its draw, which have an axis for the rows."""
    family, steps = model.family, model.sample.steps
    found = {(KS, "the row minimum"): _extreme_distance(family, p, data, steps, np.minimum)}
    if len(steps) == 2:
        found[KS, "the row maximum"] = _extreme_distance(family, p, data, steps, np.maximum)
    if model.sample.resolution is not None or (family.singular and model.fixed_line is not None):
        # The rows that are complete and on the tie line, or whose rounding cell it crosses.
        if steps.any():
            z, half = (data.values - p.mu) / p.sigma, steps / 2 / p.sigma
            tied = np.abs(z[..., 0] - z[..., 1]) < half.sum(axis=-1) * (1 - 1e-9)
        else:
            tied = likelihood.largest(np, family, p, data.values).sum(axis=-1) > 1
        found[TIES, "all rows"] = (tied & ~data.censored.any(axis=-1)).mean(axis=-1)
    return found


def _extreme_distance(
    family: ShockFamily, p: Parameters, data: Records, steps: np.ndarray, extreme: np.ufunc
) -> np.ndarray:
    """The Kolmogorov-Smirnov distance of the smallest standardised value in each row, or of the larger of two."""
    half = steps / 2 * ~data.censored if steps.any() else 0.0

    def pick(x: np.ndarray) -> np.ndarray:
        return reduce(extreme, ((x[..., j] - p.mu[..., j]) / p.sigma[..., j] for j in range(len(steps))))

    upper, lower = pick(data.values + half), pick(data.values - half) if steps.any() else None
    censored = data.censored[..., 0]
    if data.censored.any():
        censored = pick(np.where(data.censored, np.inf, data.values + half)) > upper

    def sf(z: np.ndarray) -> np.ndarray:
        x = p.mu + p.sigma * z[..., None]
        both = np.exp(likelihood.log_orthant(np, family, p, x))
        return (
            both if extreme is np.minimum else sum(ShockMarginal(family, p, j).sf(x[..., j]) for j in range(2)) - both
        )

    return distances(upper, lower, censored, sf)[0]
