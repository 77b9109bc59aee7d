"""The distribution that records imply without a model, whatever their ends and entry points.

SciPy's estimate takes right-censoring alone, and that of lifelines takes no late entry beside intervals.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bvpareto_bayes.records.sample import Sample

_MOST_STEPS, _TOLERANCE = 2000, 1e-7
_FEWEST_AT_RISK = 10
_LEVELS = 400
_COMPLETED = WeakKeyDictionary[Sample, tuple[np.ndarray, np.ndarray]]()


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


def turnbull(lower: np.ndarray, upper: np.ndarray, entry: np.ndarray) -> Steps:
    """Turnbull's (1976) estimate, by EM on the hazards. With exact and right-censored values it is Kaplan-Meier's.

    It starts once a few rows have entered, since a lone row that ended would take the whole curve to zero.
    """
    start = np.sort(entry)[min(_FEWEST_AT_RISK - 1, len(entry) // 10)]
    used = upper > start
    lower, upper, entry = np.maximum(lower[used], start), upper[used], entry[used]
    lower = np.where(lower < upper, lower, np.nextafter(upper, -np.inf))
    # Mass lies only where a lower end is followed at once by an upper end or an entry point (Frydman, 1994).
    bottoms, tops = np.unique(lower), np.unique(np.r_[upper, entry[entry > start], np.inf])
    places = np.searchsorted(bottoms, tops) - 1
    places, first = np.unique(places, return_index=True)
    bottoms, tops = bottoms[places[places >= 0]], tops[first[places >= 0]]

    def counts(places: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.cumsum(np.bincount(places, weights, len(tops) + 1))[:-1]

    ended, first, stop = upper < np.inf, *(np.searchsorted(tops, end, side="right") for end in (lower, upper))
    present = counts(np.searchsorted(tops, entry, side="right")) - counts(first[~ended])
    first, stop, mass = first[ended], stop[ended], np.full(len(tops), 1 / len(tops))
    for _ in range(_MOST_STEPS):
        beyond = np.r_[np.cumsum(mass[::-1])[::-1], 0.0]
        # A value with one step to lie in needs no weight, which spares exact data all rounding error.
        several = stop - first > 1
        weights = 1 / np.maximum(beyond[first[several]] - beyond[stop[several]], 1e-300)
        events = mass * np.maximum(counts(first[several], weights) - counts(stop[several], weights), 0.0)
        events += np.bincount(first[~several], minlength=len(tops))
        at_risk = present - (np.cumsum(events) - events)
        hazard = np.minimum(events / np.maximum(at_risk, 1e-9), 1 - 1e-9 * (np.arange(len(tops)) < len(tops) - 1))
        after = np.cumprod(1 - hazard)
        before = np.r_[1.0, after[:-1]]
        mass = before * np.where(tops < np.inf, hazard, 1.0)
        if not several.any() or np.abs(before - beyond[:-1]).max() < _TOLERANCE:
            break
    kept = events > 1e-4
    return Steps(float(start), *(each[kept] for each in (bottoms, tops, before, after, at_risk)))


def curve_of(column: Sample) -> Steps:
    """`turnbull` of a sample of one column. A rounded value counts as exact."""
    lower, upper = column.recorded._replace(resolution=None).ends(np, column.values)
    return turnbull(lower[:, 0], upper[:, 0], np.minimum(column.mark("truncated"), np.nextafter(upper, -np.inf))[:, 0])


def entry_weights(values: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """How many underlying rows each recorded one stands for, on average 1: the inverse of its chance of entering.

    The laws of the values and of the entry points are estimated in turn (Efron and Petrosian, 1999), for two columns,
    on a grid of the entry points. As in `turnbull`, the lowest few count as one.
    """
    least = np.sort(entry, axis=0)[min(_FEWEST_AT_RISK - 1, len(entry) // 10)]
    grids = [
        np.unique(np.sort(np.maximum(own, low))[:: 1 + len(own) // _LEVELS])
        for own, low in zip(entry.T, least, strict=True)
    ]
    starts = [
        np.maximum(np.searchsorted(grid, own, side="right") - 1, 0) for grid, own in zip(grids, entry.T, strict=True)
    ]
    cells = tuple(
        np.maximum(np.searchsorted(grid, own) - 1, start)
        for grid, own, start in zip(grids, values.T, starts, strict=True)
    )
    rows, entries = np.zeros((2, *map(len, grids)))
    np.add.at(rows, cells, 1.0)
    np.add.at(entries, tuple(starts), 1.0)
    weights = np.ones_like(rows)
    for _ in range(_MOST_STEPS // 10):
        beyond = (rows * weights)[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        chance = (entries / np.maximum(beyond, 1e-300)).cumsum(axis=0).cumsum(axis=1)
        before, weights = weights, (rows > 0) / np.maximum(chance, 1e-300)
        weights *= len(values) / np.sum(rows * weights)
        if np.allclose(before, weights, rtol=1e-4):
            break
    return weights[cells]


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
    if sample not in _COMPLETED:
        _COMPLETED[sample] = _complete(sample)
    return _COMPLETED[sample]


def _complete(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    values, rng = sample.typical.copy(), np.random.default_rng(0)
    rank = np.argsort(np.lexsort(np.hstack([*sample.ends, sample.mark("truncated")]).T))
    for j, (lower, upper) in enumerate(np.transpose(sample.ends, (2, 0, 1))):
        curve = curve_of(sample.margin(j))
        heights = np.r_[1.0, curve.after]
        first, stop = (np.searchsorted(curve.upper, end, side="right") for end in (lower, upper))
        of_steps, within = rng.random((2, sample.rows))[:, rank]
        reached = heights[first] - of_steps * (heights[first] - np.where(upper < np.inf, heights[stop], 0))
        step = np.maximum(np.searchsorted(-curve.after, -reached), first)
        drawn = sample.unseen[:, j] & (step < stop)
        low, high = curve.lower[step[drawn]], curve.upper[step[drawn]]
        values[drawn, j] = high - within[drawn] * np.where(low > -np.inf, high - low, 0.0)
    if sample.truncated is None:
        return values, np.ones(sample.rows)
    entered = np.flatnonzero(np.isfinite(sample.truncated).any(axis=0) | (sample.margins <= 2))
    spare = (0, 0), (0, 2 - len(entered))
    return values, entry_weights(*(np.pad(each[:, entered], spare) for each in (values, sample.truncated)))
