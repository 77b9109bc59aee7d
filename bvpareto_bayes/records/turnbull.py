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


def _start(entry: np.ndarray) -> float:
    return np.sort(entry)[min(_FEWEST_AT_RISK - 1, len(entry) // 10)]


def curve_of(column: Sample) -> Steps:
    """Turnbull's (1976) estimate, by EM on the hazards. With exact and right-censored values it is Kaplan-Meier's.

    It starts once a few rows have entered, since a lone row that ended would take the whole curve to zero. A rounded
    value counts as exact.
    """
    lower, upper = map(np.ravel, column.recorded._replace(resolution=None).ends(np, column.values))
    entry = np.minimum(column.mark("truncated").ravel(), np.nextafter(upper, -np.inf))
    start = _start(entry)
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
    if sample in _COMPLETED:
        return _COMPLETED[sample]
    values, rng = sample.typical.copy(), np.random.default_rng(0)
    rank = np.argsort(np.lexsort(np.hstack([*sample.ends, sample.mark("truncated")]).T))
    for j, (lower, upper) in enumerate(np.transpose(sample.ends, (2, 0, 1))):
        curve = curve_of(sample.margin(j))
        survival = np.r_[1.0, curve.after]
        first, stop = (np.searchsorted(curve.upper, end, side="right") for end in (lower, upper))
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
