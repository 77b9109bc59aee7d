"""Replicated data sets, recorded as the real one was, and the names of the checks that are made on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.sample import Recorded, Sample

KS, AD, CHI_SQUARED, TAU, TIES = "Kolmogorov-Smirnov", "Anderson-Darling", "chi-squared", "Kendall's tau", "tie share"
JOINT, COUNT = "joint exceedances", "columns exceeding"

Measured = dict[tuple[str, str], np.ndarray]
"""Discrepancies, by check and by what they are of; one number a data set."""
_ROUNDS = 300
_FAR = 1e300


class Records(NamedTuple):
    """Data sets on a leading axis, with the level at which each value was, or would have been, censored."""

    values: np.ndarray
    censored: np.ndarray
    limits: np.ndarray


def on_grid(sample: Sample, x: np.ndarray) -> np.ndarray:
    """``x`` rounded as the sample was."""
    if sample.resolution is None:
        return x
    return round_to(x, sample.resolution, sample.origin)


def censoring_levels(
    values: np.ndarray, known: np.ndarray, count: int, rng: np.random.Generator, entry: np.ndarray | None = None
) -> np.ndarray:
    """Censoring levels for one column: those that were seen, and draws for the rest.

    A value that was not censored shows only that its level was no lower. The level is drawn given that, from the
    product-limit estimate of the levels' hazard among the rows that had entered.
    """
    if not known.any():
        return np.full((count, len(values)), np.inf)
    order = np.lexsort((~known, values))
    levels, at_risk = values[order], np.arange(len(values), 0, -1)
    if entry is not None:
        at_risk = np.maximum(at_risk - len(values) + np.searchsorted(np.sort(entry), levels), 1)
    hazard = np.r_[0, np.cumsum(-np.log(np.maximum(1 - known[order] / at_risk, 1e-30)))]
    reached = hazard[np.searchsorted(levels, values)] - np.log(rng.random((count, len(values))))
    return np.where(known, values, np.r_[levels, np.inf][np.searchsorted(hazard[1:], reached)])


def coarsened(sample: Sample, records: Records, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Replicates with the sample's detection limits, intervals and gaps too: their ``values``, and their marks."""
    lower, upper = records.values.copy(), np.where(records.censored, np.inf, records.values)
    gaps, stops = sample.absent, sample.mark("upper")
    for j in range(sample.margins if sample.group is None else sample.group.max() + 1):
        own = sample.part(j)
        x, ended = records.values[own], ~records.censored[own]
        ends: Any = lower[own], upper[own]
        if np.any(stops[own] > -np.inf):
            low, high = _visits(sample.values[own], stops[own], ~sample.unseen[own], x)
            ends = np.where(ended & ~np.isnan(low), (np.maximum(low, sample.mark("truncated")[own]), high), ends)
        tops = np.where(sample.flags[own], np.inf, sample.values[own])
        limits = -censoring_levels(-tops, (sample.mark("left_censored") & ~gaps)[own], len(x), rng)
        under = ended & (x <= limits)
        lower[own], upper[own] = np.where(under, -np.inf, ends[0]), np.where(under, limits, ends[1])
    left, right = np.isneginf(lower) | gaps, np.isposinf(upper) | gaps
    return {
        "values": np.where(gaps, np.nan, np.where(left, upper, lower)),
        "censored": right,
        "left_censored": left,
        "upper": np.where(left | right | (lower == upper), -np.inf, upper),
    }


def _visits(starts: np.ndarray, stops: np.ndarray, seen: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interval that each of ``x`` would have been seen in, or NaN. The data show only one interval of each row.

    Intervals that do not overlap are taken for one set of classes. Otherwise a row's visits go on at its own spacing.
    """
    ranged = stops > -np.inf
    edges = np.unique([starts[ranged], stops[ranged]])
    if np.any(np.searchsorted(edges, stops[ranged]) - np.searchsorted(edges, starts[ranged]) > 1):
        width = np.where(ranged, stops - starts, np.nan)
        low = starts + width * (np.ceil((x - starts) / width) - 1)
        first = np.where(x > edges[0], edges[0], -np.inf)
        return np.where(low < edges[0], first, low), low + width
    place, ends = np.searchsorted(edges, x), np.r_[-np.inf, edges, np.inf]
    exact = np.isin(place, classes := np.searchsorted(edges, starts[seen]))
    exact &= ~(ranged & np.isin(np.searchsorted(edges, stops), classes))  # There it is the row that decides.
    return np.where(exact, np.nan, ends[place]), ends[place + 1]


@np.errstate(over="ignore", invalid="ignore")
def replicated(sample: Sample, law: Any, rng: np.random.Generator, recorded: bool) -> Records:
    """One data set of joint rows for each draw of ``law``, whose batch is by draw and row."""
    count, width = law.origin.shape[:2]
    if recorded and sample.truncated is not None:
        entries = np.tile(sample.truncated, (count, 1))
        x = draw_beyond(lambda rows: law[rows // sample.rows, rows % width], entries, rng)
        x = x.reshape(count, sample.rows, -1)
    else:
        x = law.draw((count, sample.rows), rng)
    known, entry = sample.flags & ~sample.absent, sample.mark("truncated")
    values = np.where(sample.mark("left_censored"), entry, sample.values)  # These say nothing of a level.
    limits = np.broadcast_to(np.inf, x.shape)
    if recorded and known.any():
        at_end = values == values.max(axis=1, keepdims=True)
        if known.any(axis=0).all() and at_end[known].all():  # One level censors a whole row, as a follow-up does.
            values, known, entry = (each.max(axis=1, keepdims=True) for each in (values, known, entry))
        columns = zip(values.T, known.T, entry.T, strict=True)
        levels = [censoring_levels(own, seen, count, rng, start) for own, seen, start in columns]
        limits = np.broadcast_to(np.stack(levels, axis=-1), x.shape)
    return Records(np.where(x > limits, limits, on_grid(sample, x) if recorded else x), x > limits, limits)


def check_replicate(sample: Sample) -> None:
    columns = (sample.observed(j) if sample.is_plain else sample.typical[:, j] for j in range(sample.margins))
    if not (np.isfinite(sample.values).all() and all(len(np.unique(column)) > 1 for column in columns)):
        raise InputError("The replicate has a constant column, or one that overflows.")


@np.errstate(all="ignore")
def draw_beyond(law_of: Callable[[np.ndarray], Any], entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One row for each of ``entry``; ``law_of`` gives the laws of the rows at some positions, to draw from.

    Rejection serves while it is the cheaper way, and inversion for the rows that it leaves.
    """
    x, left = np.empty(entry.shape), np.arange(len(entry))
    for _ in range(_ROUNDS):
        x[left] = law_of(left).draw((len(left),), rng)
        if not len(left := left[~(x[left] > entry[left]).all(axis=1)]):
            return x
    law, rows = law_of(left), np.maximum(entry[left], -_FAR)
    for margin in range(entry.shape[1]):
        rows[:, margin] = _invert(law, rows, margin, np.log(rng.random(len(left))))
    x[left] = rows
    return x


def _invert(law: Any, rows: np.ndarray, margin: int, log_probability: np.ndarray) -> np.ndarray:
    """A quantile of one margin, given those before it at their values, and the rest above theirs.

    The search is among all floats in their order, and so lands exactly on a tie.
    """
    recorded, trial = Recorded(censored=np.arange(rows.shape[1]) >= margin), rows.copy()
    level = law.logprob(rows, recorded) + log_probability
    low, high = _ranked(np.stack([rows[:, margin], np.full(len(rows), _FAR)]).view(np.int64))
    for _ in range(64):
        middle = (low & high) + ((low ^ high) >> 1)
        trial[:, margin] = _ranked(middle).view(float)
        low, high = np.where(law.logprob(trial, recorded) > level, (middle, high), (low, middle))
    return _ranked(high).view(float)


def _ranked(bits: np.ndarray) -> np.ndarray:
    """The bits of floats as integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ (2**63 - 1), bits)
