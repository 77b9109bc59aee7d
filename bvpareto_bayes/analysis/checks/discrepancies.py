"""Measures of how far data sets lie from a model. Each takes one data set, and one draw, for each leading index."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.analysis.fitted import take
from bvpareto_bayes.analysis.replication import Records
from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.records.empirical import kaplan_meier


def distances(
    upper: np.ndarray, lower: np.ndarray | None, censored: np.ndarray, sf: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The Kolmogorov-Smirnov and Anderson-Darling distances between the product-limit estimate and ``sf``.

    Rounded values come as the ends of their cells, where alone the two can be compared; exact ones have no ``lower``.
    """
    curve, rows = kaplan_meier(upper, censored), upper.shape[-1]
    at_upper = sf(curve.values)
    at_lower = at_upper if lower is None else sf(np.take_along_axis(lower, curve.order, axis=-1))
    largest = np.maximum(at_upper - curve.after, curve.before - at_lower).max(axis=-1)

    rises, edge = curve.values[..., 1:] > curve.values[..., :-1], np.ones_like(censored[..., :1])
    first, last = np.concatenate([edge, rises], axis=-1), np.concatenate([rises, edge], axis=-1)
    mass = last * (np.minimum.accumulate(np.where(first, curve.before, np.inf), axis=-1) - curve.after)
    terms = mass * (curve.after - at_upper) ** 2 / (at_upper * (1 - at_upper) + 1 / rows)
    return largest, rows * terms.sum(axis=-1)


def minimum_distance(family: Family, p: Parameters, data: Records, steps: np.ndarray) -> np.ndarray:
    """The Kolmogorov-Smirnov distance of the smallest standardised value in each row."""
    p, half = take(p, np.s_[:, None]), steps / 2 * ~data.censored
    upper = (data.values + half - p.mu) / p.sigma
    lower = ((data.values - half - p.mu) / p.sigma).min(axis=-1) if steps.any() else None
    censored = np.where(data.censored, np.inf, upper).min(axis=-1) > upper.min(axis=-1)

    def sf(z: np.ndarray) -> np.ndarray:
        return np.exp(likelihood.logsf(np, family, p, p.mu + p.sigma * z[..., None]))

    return distances(upper.min(axis=-1), lower, censored, sf)[0]


def pair_survival(family: Family, p: Parameters, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The probability that the two columns exceed ``x`` and ``y``, by draw, ``x`` and ``y``."""
    points = np.full((len(x), len(y), p.mu.shape[-1]), -np.inf)
    points[..., pair[0]], points[..., pair[1]] = x[:, None], y
    return np.exp(likelihood.logsf(np, family, take(p, np.s_[:, None, None]), points))


def chi_squared(survival: np.ndarray, data: Records, pair: tuple[int, int], cuts: list[np.ndarray]) -> np.ndarray:
    """Pearson's statistic on the cells that begin at ``cuts``, given `pair_survival` at them.

    A recorded value exceeds a cut when both the true value and its censoring level do, which gives the expected
    counts under censoring.
    """

    def beyond(values: np.ndarray) -> np.ndarray:
        first, second = ((values[..., j, None] > at).astype(float) for j, at in zip(pair, cuts, strict=True))
        return first.transpose(0, 2, 1) @ second

    def cells(counts: np.ndarray) -> np.ndarray:
        return np.diff(np.diff(counts, axis=1, append=0), axis=2, append=0)

    observed, expected = cells(beyond(data.values)), cells(survival * beyond(data.limits))
    return ((observed - expected) ** 2 / np.maximum(expected, 1.0)).sum(axis=(1, 2))


def kendall_tau(values: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """Kendall's tau-b of the recorded values; zero if a column is constant."""
    from scipy.stats import kendalltau

    return np.nan_to_num([kendalltau(*rows[:, pair].T, method="asymptotic").statistic for rows in values])


def tie_share(family: Family, p: Parameters, data: Records, steps: np.ndarray) -> np.ndarray:
    """The share of the rows that are complete and on the tie line, or whose rounding cell it crosses."""
    p = take(p, np.s_[:, None])
    if steps.any():
        z, half = (data.values - p.mu) / p.sigma, steps / 2 / p.sigma
        tied = np.abs(z[..., 0] - z[..., 1]) < half.sum(axis=-1) * (1 - 1e-9)
    else:
        tied = likelihood.largest(np, family, p, data.values).sum(axis=-1) > 1
    return (tied & ~data.censored.any(axis=-1)).mean(axis=-1)
