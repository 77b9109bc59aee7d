"""Runs of exceedances: the lull that ends one, and the rules that choose it and the levels."""

import datetime
import re
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.numerals import is_real
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.time.calendar import ticks_of

Span: TypeAlias = int | str | datetime.timedelta | np.timedelta64
"""A number of steps, or a duration."""

AUTO = "auto"
_DURATION = re.compile(r"(\d+(\.\d+)? ?[A-Za-z]+,? ?)+(\d\d?:\d\d:\d\d)?|P(\d+[WD])*(T(\d+[HMS])+)?")
"""What pandas reads rightly. It takes a bare number for nanoseconds, 1,5D for 15 days, and P1M for a minute."""

_A_YEAR, _FEWEST, _MOST = 7, 80, 800
"""The events that each series' own level aims at: so many a year, within these bounds."""


def span_of(name: str, given: Any, least: int = 1) -> int | pd.Timedelta:
    text = given.strip() if isinstance(given, str) else ""
    steps = int(text) if text.isdecimal() else given
    if is_real(steps) and least <= steps < 2**62 and steps == int(steps):
        return int(steps)
    if _DURATION.fullmatch(text) or isinstance(given, datetime.timedelta | np.timedelta64):
        with suppress(ValueError, OverflowError):
            if pd.Timedelta(given) >= pd.Timedelta(least):
                return pd.Timedelta(given)
    kinds = "a duration such as '3D', or 'auto'" if least else "or a duration such as '3D'"
    raise OptionError(f"{name} must be a whole number of steps, {least} or more, {kinds}; not {given!r}.")


def in_words(span: float | pd.Timedelta) -> str:
    if isinstance(span, pd.Timedelta):
        for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 0)):
            if span.total_seconds() >= size:
                count = span.total_seconds() / max(size, 1)
                return f"{count:.4g} {unit}{'s' * (count != 1)}"
    return f"{span:g} step{'s' * (span != 1)}"


def measured(times: pd.Index, span: int | pd.Timedelta) -> tuple[np.ndarray, float]:
    """The times and a span on one scale: of steps, which are the median spacing; or else of the times' ticks."""
    spacing = np.diff(ticks_of(times))
    step = np.quantile(subsample(spacing, 100_001), 0.5, method="lower") if len(spacing) else 1
    if isinstance(span, int):
        # Rounding lets months of unequal length, and days of 23 or 25 hours, count as one step.
        return np.append(0, np.cumsum(np.maximum(np.rint(spacing / step), 1))), span
    if times.dtype.kind not in "Mm":
        raise OptionError("A run_length or a lag that is a duration needs dates: name their column with time=.")
    tick = pd.Timedelta(1, times.unit)
    if getattr(times, "tz", None) and step > 2 * (hour := pd.Timedelta(hours=1) // tick):
        # Readings that follow the wall clock move by an hour, or half of one, when it changes.
        period = 24 * hour if step >= 23 * hour else step
        shift = (spacing + period // 2) % period - period // 2
        spacing -= shift * (np.isin(np.abs(shift), [hour, hour // 2]) & (spacing > hour))
    return np.append(0, np.cumsum(spacing)), span / tick


def starts(ticks: np.ndarray, lull: float) -> np.ndarray:
    """Which of the exceedances at these times begin an event."""
    return np.diff(ticks, prepend=-np.inf) > lull


def extremal_index(waits: np.ndarray) -> float:
    """The intervals estimator (Ferro and Segers, 2003), from the steps between one exceedance and the next."""
    if len(waits) < 2:
        return 1.0
    if waits.max() <= 2:
        return min(1.0, 2 * waits.mean() ** 2 / np.mean(waits**2.0))
    return min(1.0, 2 * np.mean(waits - 1) ** 2 / np.mean((waits - 1.0) * (waits - 2)))


def intervals_rule(ticks: np.ndarray, places: np.ndarray) -> int:
    """Their run length, in steps: the one that leaves as many events as the extremal index implies.

    The exceedances are at these ``places`` among the readings. Their ``ticks`` count the steps that were not read too.
    """
    between = int(extremal_index(np.diff(places)) * len(places))
    return int(max(np.sort(np.diff(ticks))[::-1][between], 1)) if between < len(places) - 1 else 1


def level_for(values: np.ndarray, ticks: np.ndarray, lull: float, years: float | None, factor: int = 1) -> float:
    """The highest level that gives one series enough events; or, before they merge, half of the most that any gives.

    Enough is `_A_YEAR` for each year, or one for every 50 readings of a series without dates, times the ``factor``.
    """
    wanted = factor * np.clip(len(values) / 50 if years is None else _A_YEAR * years, _FEWEST, _MOST)
    shares = np.geomspace(min(wanted / 4 / len(values), 0.05), 0.5, 90)
    top = np.flatnonzero(values > np.nanquantile(subsample(values, 100_001), 1 - min(400 * wanted / len(values), 0.55)))
    if not len(top):
        return np.inf
    ranks, values, ticks = np.minimum(shares * len(values), len(top) - 1).astype(int), values[top], ticks[top]
    highest = np.unique(values)[-4:][0]  # On a coarse grid, a tail needs some distinct values above its level.
    levels, counts = np.unique(np.minimum(np.sort(values)[::-1][ranks], highest))[::-1], []
    for level in levels:
        counts.append(starts(ticks[values > level], lull).sum())
        if counts[-1] >= 2 * wanted:
            break
    return float(levels[np.argmax(counts >= np.minimum(wanted, max(counts) / 2))])
