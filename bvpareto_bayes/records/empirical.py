"""Estimates from the recorded values alone, which allow for how they were recorded."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.records.sample import Sample, subsample

_PAIRED_ROWS = 1500
_COMPARED = 2000
"""A longer curve is compared with a model at so many of its values, which crowd toward both ends."""


class ProductLimit(NamedTuple):
    """Sorted values along the last axis, with the estimated survival just before and just after each."""

    values: np.ndarray
    censored: np.ndarray
    before: np.ndarray
    after: np.ndarray
    order: np.ndarray


def kaplan_meier(values: np.ndarray, censored: np.ndarray) -> ProductLimit:
    """The product-limit estimate along the last axis. Equal values step one at a time, the censored ones last."""
    order = np.lexsort((censored, values)) if censored.any() else np.argsort(values)
    values, censored = (np.take_along_axis(array, order, axis=-1) for array in (values, censored))
    after = np.cumprod(1 - ~censored / np.arange(values.shape[-1], 0, -1), axis=-1)
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
    return ProductLimit(values, censored, before, after, order)


def kendall_tau(pairs: np.ndarray) -> np.ndarray:
    """Kendall's tau-b of each data set of pairs; zero if a column is constant."""
    from scipy.stats import kendalltau

    return np.nan_to_num([kendalltau(*rows.T, method="asymptotic").statistic for rows in pairs])


def counts_beyond(pairs: np.ndarray, cuts: dict[int, np.ndarray]) -> np.ndarray:
    """In each data set, how many rows exceed each pair of the ``cuts`` of two columns."""
    if not pairs.strides[0]:  # One data set stands for them all.
        pairs = pairs[:1]
    first, second = (1.0 * (pairs[:, None, :, j] > at[:, None]) for j, at in cuts.items())
    return first @ second.mT


def in_cells(beyond: np.ndarray) -> np.ndarray:
    """From `counts_beyond`, those in the cells that begin at the cuts."""
    return np.diff(np.diff(beyond, axis=1, append=0), axis=2, append=0)


def pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each cell's term of chi-squared."""
    return (observed - expected) ** 2 / np.maximum(expected, 1.0)


def concordance(sample: Sample, pair: tuple[int, int]) -> tuple[float, float]:
    """Kendall's tau of two columns over the pairs of rows whose order is known in both, and its z score.

    A follow-up time that censors both columns makes the recorded values concordant; leaving out the other pairs
    removes that. So does leaving out those of which one could not have entered in the other's place.
    """
    sample = replace(sample.take(subsample(np.arange(sample.rows), _PAIRED_ROWS)), resolution=None)
    signs = np.ones((sample.rows,) * 2, dtype=np.int8)
    for lower, upper, entry in np.transpose([*sample.ends, sample.mark("truncated")], (2, 0, 1))[list(pair)]:
        smaller = (upper[:, None] <= lower) & (upper[:, None] < upper) & (lower[:, None] >= entry)
        signs *= smaller.astype(np.int8) - smaller.T
    by_row, pairs = signs.sum(axis=1, dtype=float), np.count_nonzero(signs)
    if not pairs:
        return 0.0, 0.0
    # Under independence, only pairs that share a row are correlated.
    variance = max(by_row @ by_row - pairs / 2, pairs / 2)
    return float(by_row.sum() / pairs), float(by_row.sum() / 2 / np.sqrt(variance))


def tail_score(column: Sample) -> float:
    """The score test of an exponential tail above the median: positive if it is heavier, negative if lighter.

    The alternative is the generalised Pareto distribution. NaN if fewer than ten values inform it, or intervals do.
    """
    if not len(seen := column.observed(0)):
        return np.nan
    level = np.quantile(seen, 0.5, method="lower") + column.step(0) / 2
    level = max(level, column.values.max(where=column.mark("left_censored") & ~column.absent, initial=level))
    above = (column.values > level) & ~column.absent
    excess, ended = column.values[above] - level, ~column.flags[above]
    if ended.sum() < 10 or np.any(column.mark("upper") > level):
        return np.nan
    start = np.maximum(column.mark("truncated")[above] - level, 0.0)
    t, s = np.array([excess, start]) * (ended.sum() / (excess - start).sum())
    first, second, third = (np.sum(t**k - s**k) / k for k in (1, 2, 3))
    return float((second - t[ended].sum()) / np.sqrt(third - second**2 / first))


def _compared(upper: np.ndarray, censored: np.ndarray, ordered: bool) -> ProductLimit:
    """The product-limit estimate of each row of data, at `_COMPARED` values at most; its ``order`` if ``ordered``."""
    rows = upper.shape[-1]
    if rows <= _COMPARED:
        return kaplan_meier(upper, censored)
    if ordered or censored.any():
        curve = kaplan_meier(upper, censored)
    else:
        steps = np.broadcast_to(np.linspace(1, 0, rows + 1), (len(upper), rows + 1))
        curve = ProductLimit(np.sort(upper), censored, steps[:, :-1], steps[:, 1:], censored)
    places = np.unique(np.rint((rows - 1) * np.sin(np.linspace(0, np.pi / 2, _COMPARED)) ** 2).astype(int))
    first, end = (np.array([x.searchsorted(x[places], side) for x in curve.values]) for side in ("left", "right"))
    taken = zip(curve, (first, first, first, end - 1, first), strict=True)
    return ProductLimit(*(np.take_along_axis(array, at, axis=-1) for array, at in taken))


def distances(
    upper: np.ndarray,
    lower: np.ndarray | None,
    censored: np.ndarray,
    sf: Callable[[np.ndarray], np.ndarray],
    floor: float = -np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The Kolmogorov-Smirnov and Anderson-Darling distances between the product-limit estimate and ``sf``.

    Rounded values come as the ends of their cells, where alone the two can be compared; exact ones have no ``lower``.
    Nothing is compared at or below ``floor``.
    """
    curve, rows = _compared(upper, censored, lower is not None), upper.shape[-1]
    at_upper, counted = sf(np.maximum(curve.values, floor)), curve.values > floor
    at_lower = at_upper if lower is None else sf(np.maximum(np.take_along_axis(lower, curve.order, axis=-1), floor))
    largest = np.maximum(at_upper - curve.after, curve.before - at_lower).max(axis=-1, where=counted, initial=0.0)

    last = np.diff(curve.values, append=np.inf) != 0  # The last of equal values has the mass of them all.
    mass = -np.diff(np.minimum.accumulate(np.where(last, curve.after, 1.0), axis=-1), prepend=1)
    terms = counted * mass * (curve.after - at_upper) ** 2 / (at_upper * (1 - at_upper) + 1 / rows)
    return largest, rows * terms.sum(axis=-1)


def are_unlike(values: np.ndarray, some: np.ndarray) -> bool:
    """Whether ``some`` of the values are among the largest far more often, or far less, than chance allows."""
    from scipy.special import bdtr, bdtrc

    known = ~np.isnan(values)
    values, some = values[known], some[known]
    if some.all() or not some.any():
        return False
    for level in np.quantile(values, 1 - np.geomspace(0.5, 1 / len(values), 8)):
        high = some[values > level]
        count, share = int(high.sum()), some.mean()
        beyond_chance = min(bdtr(count, len(high), share), bdtrc(count - 1, len(high), share)) < 2e-4
        if beyond_chance and abs(high.mean() - share) > 0.05 * (1 - share):
            return True
    return False
