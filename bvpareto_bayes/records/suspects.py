"""Numbers in a column that are no measurements: codes for missing values, unmarked caps, classes and totals."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.cells import says_none
from bvpareto_bayes.reading.numerals import is_written_as
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.sample import Sample

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(4)]
_FILLS = [*_NINES[1:], 8888.0, 32767.0, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.4028235e38]
_CODES = np.array([*_FILLS, 65535.0, *(-code for code in (*_FILLS, 9.0, 88.0, 888.0, 7777.0, 32768.0, 2.0**31))])
"""Runs of nines, the limits of integer types, and the fill values of NetCDF files and of climate models."""
_PILE, _NEIGHBOURS, _CROWD = 3, 10, 50
_CLASSES = 20
_HIGH, _HARM = 0.25, 0.25
"""A pile is high if at most this share of a column lies above it; and harms if it is this share of what reaches it."""


def _passing(option: str, label: Hashable, levels: Iterable[float]) -> str:
    """How to give a column's levels to an option, and to its flag."""
    shown = [f"{level:.12g}".replace("+", "") for level in levels]
    words = " ".join(repr(f"{label}={text}") for text in shown)
    return f"{option}={{{label!r}: [{', '.join(shown)}]}} (--{option.replace('_', '-')} {words})"


@np.errstate(over="ignore")
def refuse_codes(values: np.ndarray, label: Hashable, na_values: Any = None) -> None:
    """Refuse the usual codes for a missing value, where they stand apart from a column's other values."""
    single, codes32 = values.astype(np.float32), _CODES.astype(np.float32)
    reached = (np.fmin.reduce(single, initial=0) <= codes32) & (codes32 <= np.fmax.reduce(single, initial=0))
    near = values[np.isin(single, codes32[reached])]
    if says_none(na_values) or not len(near):
        return
    counts = {code: count for code in _CODES.tolist() if (count := is_written_as(near, [code]).sum())}
    rest = np.sort(values[~np.isnan(values) & ~is_written_as(values, counts)])
    if codes := [code for code, count in counts.items() if _stands_apart(code, count, rest)]:
        held = " and ".join(f"{code:.12g} in {counts[code]:,} row(s)" for code in codes)
        raise DataError(
            f"Column {label!r} holds {held}, apart from any other values. If that is a code for a missing value, pass "
            f"{_passing('na_values', label, codes)}. If it is real, pass na_values='none'."
        )


def _stands_apart(code: float, count: int, rest: np.ndarray) -> bool:
    """Whether the sorted ``rest`` of a column makes it implausible that ``count`` true values equal ``code``."""
    if not len(rest) or code < 0 <= rest[0]:
        return True
    if rest[0] < code < rest[-1]:
        # Under a heavy tail, a code may be smaller than the largest true values.
        low, high = np.searchsorted(rest, np.sort([code / 1.25, code * 1.25]))
        return bool(count >= 2 * _PILE and count > high - low)
    inward = np.unique(np.abs(rest - code))
    # True values reach right up to a cap, and so leave no gap beside it.
    span = inward[: _NEIGHBOURS + 1 if count >= _PILE else None][-1] - inward[0]
    return bool(inward[0] > max(span, 0.05 * abs(code)))


def refuse_total(values: np.ndarray, label: Hashable, na_values: Any = None) -> None:
    """Refuse a first or last value that is the sum of the others; or half of it, as it is under subtotals."""
    known = ~np.isnan(values)
    if np.count_nonzero(known & (values != 0)) < _NEIGHBOURS or says_none(na_values):
        return
    end = max(values[known.argmax()], values[-1 - known[::-1].argmax()])
    if end == np.fmax.reduce(values) > 0 and np.isclose(values.sum(where=known) / end, [2, 3], rtol=2e-5).any():
        raise DataError(
            f"The first or last value of column {label!r}, {end:,.10g}, is the total of the others. Delete the rows "
            "that hold totals. If it is real, pass na_values='none'."
        )


def refuse_piles(sample: Sample, options: Mapping[str, Any]) -> None:
    """Refuse too many equal values high in a column, as caps, codes and wide classes make, unless they are real."""
    if says_none(options.get("caps")) or says_none(options.get("na_values")):
        return
    for j, name in enumerate(sample.columns):
        if sample.truncated is not None:
            _refuse_crowding(name, sample.values[:, j], np.where(sample.unseen, np.nan, sample.truncated)[:, j])
        values, counts = np.unique(column := sample.observed(j), return_counts=True)
        known = np.sort(sample.typical[~sample.absent[:, j], j]) if sample.marks else np.repeat(values, counts)
        above = len(known) - known.searchsorted(values, "right")
        high = (counts > np.maximum(_PILE, _HARM * above)) & (above < _HIGH * len(known)) & (values != 0)
        if not len(high := np.flatnonzero(high[1:]) + 1):
            continue
        cells = np.maximum(2 * (recording := grid.inspect(column)).error(values), sample.steps[j])
        if recording.exact and len(values) > _CLASSES:  # Exact values recur only as whole rows are copied.
            cells[:] = np.inf
        if piles := [k for k in high if _is_pile(values[: k + 1], counts[: k + 1], cells[k], above[k])]:
            raise DataError(
                f"Column {name!r} is exactly {' or '.join(f'{x:.12g}' for x in values[piles])} in "
                f"{counts[piles].sum():,} rows, too many for chance. If it was capped there, as by a limit, pass "
                f"{_passing('caps', name, values[piles])}, or flag the rows with censored=. "
                "Pass a code for a missing value as na_values=, and the ends of classes as upper=. If the values are "
                "real, pass caps='none'."
            )


@np.errstate(all="ignore")
def elasticity(values: np.ndarray, entries: np.ndarray | float) -> float:
    """By how many percent the values above their entry points would rise in number, if each grew by 1%."""
    logs = np.where(np.greater(entries, 0), np.log(values / entries), np.inf)
    return float(-np.log(0.8) / np.maximum(np.quantile(logs, 0.2, method="higher"), 0.01))


def _refuse_crowding(name: str, values: np.ndarray, entries: np.ndarray) -> None:
    """Refuse values that crowd just above their entry point, where those that entered lower and reach it do not."""
    levels, counts = np.unique(entries[entries > 0], return_counts=True)
    for level in levels[counts >= max(_CROWD, len(values) / 100)]:
        others = values[(entries < level) & (values >= level)]
        if len(others) >= _CROWD and elasticity(values[entries == level], level) > 8 * elasticity(others, level):
            raise DataError(
                f"The values of {name!r} whose entry point is {level:.12g} crowd just above it, as those with lower "
                "ones do not. One law for both would imply a vast number of hidden rows. If a deductible was added to "
                "losses that already had it, take it off; or fit those rows apart. If they are real, pass caps='none'."
            )


def refuse_reporting_level(sample: Sample, prices: np.ndarray) -> None:
    """Refuse values that crowd down to one level in cheap years and in dear ones alike: it is an entry point."""
    dear = np.log(prices) > np.log(prices).mean()
    for name, x in zip(sample.columns, np.where(sample.absent, np.nan, sample.typical).T, strict=True):
        early, late = (x[own & ~np.isnan(x)] for own in (~dear, dear))
        if min(len(early), len(late)) < _NEIGHBOURS or (level := min(early.min(), late.min())) <= 0:
            continue
        rise, crowding = np.log(prices[dear].min() / prices.min()), elasticity(late, level)
        # Had the level risen with the prices, the dear years would have no value so near to it.
        is_fixed = np.sum(late < level * np.exp(rise / 2)) >= _PILE and elasticity(early, level) > 0.3
        if is_fixed and crowding * rise > 0.05:
            raise DataError(
                f"The values of {name!r} start at one level in early and late years alike, as above a "
                f"fixed reporting level, which inflation must allow for. Pass that level, as in "
                f"truncated={level:.12g}. If every value is listed however small, pass truncated=0."
            )


def _is_pile(values: np.ndarray, counts: np.ndarray, cell: float, above: int) -> bool:
    """Whether the last value recurs so often that, were it a cap, far more rows would lie above it than do.

    Rounding makes it recur as the values below it do, in proportion to how evenly they lead up to it.
    """
    gaps = np.diff(values[-6:])
    rounded = np.mean(counts[-5:-1] - 1) * min(max(cell, np.median(gaps[:-1]) if len(gaps) > 1 else 0) / gaps[-1], 1)
    excess = counts[-1] - 2 * rounded
    return bool(excess > max(3 * np.sqrt(above + 2 * rounded + 1.5), _HARM * (above + counts[-1])))
