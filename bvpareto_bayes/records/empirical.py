"""Estimates from the recorded values alone, which allow for how they were recorded."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bvpareto_bayes.records.sample import Sample, subsample

_PAIRED_ROWS = 1500
_COMPARED = 2000
"""A longer curve is compared with a model at so many of its values, which crowd toward both ends."""
_MOST_STEPS, _TOLERANCE = 2000, 1e-7
_FEWEST_AT_RISK = 10
_LEVELS = 400
_COMPLETED = WeakKeyDictionary[Sample, tuple[np.ndarray, np.ndarray]]()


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
    starts = curve.values if lower is None else np.take_along_axis(lower, curve.order, axis=-1)
    # A cell may end at the floor, give or take rounding error, so its middle says which side it is on.
    at_upper, counted = sf(np.maximum(curve.values, floor)), starts / 2 + curve.values / 2 > floor
    at_lower = at_upper if lower is None else sf(np.maximum(starts, floor))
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


class Steps(NamedTuple):
    """A survival curve given that ``start`` is exceeded, which falls from ``before`` to ``after`` within each step.

    A step lies above its ``lower`` end, and at most at its ``upper`` one. ``at_risk`` is the rows that reach it.
    """

    start: float
    lower: np.ndarray
    upper: np.ndarray
    before: np.ndarray
    after: np.ndarray
    at_risk: np.ndarray


def _start(entry: np.ndarray) -> float:
    return np.sort(entry)[min(_FEWEST_AT_RISK - 1, len(entry) // 10)]


def curve_of(column: Sample) -> Steps:
    """Turnbull's (1976) estimate, by EM on the hazards. With exact and right-censored values it is Kaplan-Meier's.

    It starts once a few rows have entered, since a lone row that ended would take the whole curve to zero. A rounded
    value counts as exact. SciPy's takes right-censoring alone, and that of lifelines no late entry beside intervals.
    """
    lower, upper = map(np.ravel, column.recorded._replace(resolution=None).ends(np, column.values))
    entry = np.minimum(column.mark("truncated").ravel(), np.nextafter(upper, -np.inf))
    start = _start(entry)
    used = upper > start
    lower, upper, entry = np.maximum(lower[used], start), upper[used], entry[used]
    lower = np.where(lower < upper, lower, np.nextafter(upper, -np.inf))
    # Mass lies only where a lower end is followed at once by an upper end or an entry point (Frydman, 1994).
    bottoms, tops = np.unique(lower), np.unique(np.r_[upper, entry[entry > start], np.inf])
    tops = np.unique(tops[tops.searchsorted(bottoms, "right")])
    bottoms = bottoms[bottoms.searchsorted(tops) - 1]

    def counts(places: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.cumsum(np.bincount(places, weights, len(tops) + 1))[:-1]

    ended, (first, stop, entered) = upper < np.inf, tops.searchsorted([lower, upper, entry], "right")
    present = counts(entered) - counts(first[~ended])
    first, stop, mass = first[ended], stop[ended], np.full(len(tops), 1 / len(tops))
    # A value with one step to lie in needs no weight, which spares exact data all rounding error.
    several = stop - first > 1
    certain, first, stop = np.bincount(first[~several], minlength=len(tops)), first[several], stop[several]
    for _ in range(_MOST_STEPS):
        beyond = np.r_[np.cumsum(mass[::-1])[::-1], 0.0]
        weights = 1 / np.maximum(beyond[first] - beyond[stop], 1e-300)
        events = certain + mass * np.maximum(counts(first, weights) - counts(stop, weights), 0.0)
        at_risk = present - (np.cumsum(events) - events)
        hazard = np.minimum(events / np.maximum(at_risk, 1e-9), 1 - 1e-9 * (np.arange(len(tops)) < len(tops) - 1))
        after = np.cumprod(1 - hazard)
        before = np.r_[1.0, after[:-1]]
        mass = before * np.where(tops < np.inf, hazard, 1.0)
        if not several.any() or np.abs(before - beyond[:-1]).max() < _TOLERANCE:
            break
    kept = events > 1e-4
    return Steps(float(start), *(each[kept] for each in (bottoms, tops, before, after, at_risk)))


def hirsch_stedinger(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Each value's probability of being exceeded, beside others that are only known to lie below the ``limits``.

    That of each limit rests on the years that would have shown it. Between two, the values have Weibull's positions.
    """
    levels = np.unique(np.r_[-np.inf, limits])
    band = levels.searchsorted(values, "right") - 1
    within = np.bincount(band, minlength=len(levels))
    known = np.cumsum(within + np.bincount(levels.searchsorted(limits), minlength=len(levels)))
    below = np.r_[np.cumprod((1 - within / np.maximum(known, 1))[::-1])[::-1], 1.0]
    rank = np.cumsum(within)[band] - np.argsort(np.argsort(values, kind="stable"))
    return 1 - below[band + 1] + np.diff(below)[band] * rank / (within[band] + 1)


def entry_weights(values: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """How many underlying rows each recorded one stands for, on average 1: the inverse of its probability of entering.

    The laws of the values and of the entry points are estimated in turn (Efron and Petrosian, 1999), for two columns,
    on a grid of the entry points. As in `curve_of`, the lowest few count as one.
    """
    shape, starts, cells = [], [], []
    for x, own in zip(values.T, entry.T, strict=True):
        grid = np.unique(np.sort(np.maximum(own, _start(own)))[:: 1 + len(own) // _LEVELS])
        shape.append(len(grid))
        starts.append(np.maximum(grid.searchsorted(own, "right") - 1, 0))
        cells.append(np.maximum(grid.searchsorted(x) - 1, starts[-1]))
    rows, entries = np.zeros((2, *shape))
    np.add.at(rows, tuple(cells), 1.0)
    np.add.at(entries, tuple(starts), 1.0)
    weights = np.ones_like(rows)
    for _ in range(_MOST_STEPS // 10):
        beyond = np.flip(np.flip(rows * weights).cumsum(axis=0).cumsum(axis=1))
        entering = (entries / np.maximum(beyond, 1e-300)).cumsum(axis=0).cumsum(axis=1)
        before, weights = weights, (rows > 0) / np.maximum(entering, 1e-300)
        weights *= len(values) / np.sum(rows * weights)
        if np.allclose(before, weights, rtol=1e-4):
            break
    return weights[*cells]


def unrounded(sample: Sample) -> Sample:
    """With the rounded values of each cell spread over it, leaning toward the fuller of its neighbours.

    No value crosses a fixed floor, and a pile at zero stays there. It depends on no seed, nor on the order.
    """
    if sample.resolution is None:
        return sample
    values, (lower, upper) = sample.values.copy(), sample.ends
    order = np.lexsort((values if sample.covariates is None else np.hstack([values, sample.covariates])).T)
    for j in np.flatnonzero(sample.steps).tolist():
        rows = order[~sample.unseen[order, j]]
        rows = rows[np.argsort(values[rows, j], kind="stable")]
        x, within = values[rows, j], (0.5 + np.arange(len(rows)) * (np.sqrt(2 + j) + np.sqrt(5)) / 2) % 1
        edges = np.searchsorted(x, x + sample.steps[j] * np.array([-1.5, -0.5, 0.5, 1.5])[:, None])
        before, own, after = np.diff(edges, axis=0) + 1
        slope = np.where(before > 1, np.log(after / before) / 2, 0.0).clip(-2, 2) + 1e-6
        low, high = lower[rows, j], upper[rows, j]
        if len(x) and x[0] == 0:
            low, high = np.maximum(low, 0.0), np.where((x == 0) & (own > after), 0.0, high)
        spread = low + (high - low) * np.log1p(within * np.expm1(slope)) / slope
        if sample.floor_by_row is None:
            spread = np.where(x > sample.floors[j], x, np.minimum(spread, sample.floors[j]))
        values[rows, j] = spread
    return replace(sample, values=values, resolution=None)


def completed(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for the underlying ones, and their weights. They depend on no seed, nor on the order.

    A value that was not seen is drawn between its ends from its own column's curve, if that has any mass there.
    They are kept as long as the sample is, and must not be written to.
    """
    if not sample.marks:
        return sample.values, np.ones(sample.rows)
    if sample in _COMPLETED:
        return _COMPLETED[sample]
    values, rng = sample.typical.copy(), np.random.default_rng(0)
    rank = np.argsort(np.lexsort(np.hstack([*sample.ends, sample.mark("truncated")]).T))
    for j, (lower, upper) in enumerate(np.transpose(sample.ends, (2, 0, 1))):
        curve = curve_of(sample.margin(j))
        survival = np.r_[1.0, curve.after]
        first, stop = curve.upper.searchsorted([lower, upper], "right")
        of_steps, within = rng.random((2, sample.rows))[:, rank]
        reached = survival[first] - of_steps * (survival[first] - np.where(upper < np.inf, survival[stop], 0))
        step = np.maximum(np.searchsorted(-curve.after, -reached), first)
        drawn = sample.unseen[:, j] & (step < stop)
        low, high = curve.lower[step[drawn]], curve.upper[step[drawn]]
        values[drawn, j] = high - within[drawn] * np.where(low > -np.inf, high - low, 0.0)
    weights = np.ones(sample.rows)
    if sample.truncated is not None:
        entered = np.flatnonzero(np.isfinite(sample.truncated).any(axis=0) | (sample.margins <= 2))
        spare = (0, 0), (0, 2 - len(entered))
        weights = entry_weights(*(np.pad(each[:, entered], spare) for each in (values, sample.truncated)))
    return _COMPLETED.setdefault(sample, (values, weights))
