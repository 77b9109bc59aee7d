"""`Calendar`: the time in which a sample's events were looked for. Times are in years, such as 2024.5."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.reading.times import MODEL_CALENDAR
from bvpareto_bayes.records.formulas.covariates import dates_of, years_of

DAYS_A_YEAR = 365.2425

_BLOCK = 64
"""The readings over which a sampling interval is judged."""


_UNLIKELY = 1e-4
"""A lull of over a year that is so unlikely by chance is a gap in the record."""

_SEASONS = ("December to February", "March to May", "June to August", "September to November")


class Calendar(NamedTuple):
    """What was observed.

    Attributes
    ----------
    years
        How long, without the gaps.
    first, months
        The first month, counted from the year 0, and the observed share of each from there on. A month is a twelfth of
        its year. There are none if the rows have no dates.
    regular
        The rows come at fixed steps, as daily readings and annual maxima do, so their number is not random.
    run_length, on
        How events were found in a series: the lull that ends one, and any series that alone makes them.
    """

    years: float
    first: int = 0
    months: tuple[float, ...] = ()
    regular: bool = False
    run_length: str = ""
    on: str = ""

    @classmethod
    def restore(cls, fields: Mapping[str, Any] | None) -> "Calendar | None":
        """The inverse of ``_asdict``."""
        return None if fields is None else cls(**{**fields, "months": tuple(fields["months"])})

    @property
    def centres(self) -> np.ndarray:
        """The middle of each month."""
        return (self.first + 0.5 + np.arange(len(self.months))) / 12

    @property
    def seasons(self) -> np.ndarray:
        """How often January was observed, and February, and so on."""
        return np.bincount((self.first + np.arange(len(self.months))) % 12, self.months, 12)

    def line(self, rows: int) -> str:
        """What a summary says of it."""
        text = f"{rows:,} {'rows' if self.regular else 'events'} in {self.years:,.4g} observed years"
        if self.first > 12_000:
            text += f", {self.first // 12} to {(self.first + len(self.months) - 1) // 12}"
        if self.run_length:
            text += f"; run length {self.run_length}"
        return f"{text}, of {self.on}" if self.on else text

    def uneven_seasons(self) -> str:
        """The quarter of the year that was seen far less often than another, in words, if there is one."""
        quarters = np.roll(self.seasons, 1).reshape(4, 3).mean(axis=1)
        if self.first < 12_000 or quarters.min() >= 0.75 * quarters.max():
            return ""
        least, most = quarters.argmin(), quarters.argmax()
        return (
            f"The gaps fall in one season: {_SEASONS[least]} was observed for {quarters[least]:.3g} years, and "
            f"{_SEASONS[most]} for {quarters[most]:.3g}."
        )


class Sampling(NamedTuple):
    """How a series was read: the usual step after each reading but the last, and whether the times are irregular.

    In a series that skips some days of the week, a pause up to ``closed`` long is a weekend or a holiday, and no gap.
    """

    spacing: np.ndarray
    steps: np.ndarray
    irregular: bool
    closed: float = 0.0

    @classmethod
    def of(cls, times: pd.Index) -> "Sampling":
        """From rising times. The step is the median spacing in each block of readings."""
        ticks, closed = ticks_of(times), 0.0
        spacing = np.diff(ticks) if len(ticks) > 1 else np.ones(1, int)
        if not np.ptp(spacing):
            return cls(spacing, spacing, False)
        count = max(len(spacing) // _BLOCK, 1)
        size = len(spacing) // count
        medians = np.partition(spacing[: count * size].reshape(count, size), (size - 1) // 2)[:, (size - 1) // 2]
        # Where over half of a block's readings are lost, the blocks on both sides still show the step.
        around = np.pad(medians, 2, mode="edge")
        medians = np.median(np.lib.stride_tricks.sliding_window_view(around, 5), axis=1)
        steps = np.pad(medians.repeat(size), (0, len(spacing) % count), mode="edge")
        ratios = (spacing / np.maximum(steps, 1e-300))[:: max(len(spacing) // 100_000, 1)]
        day = pd.Timedelta(days=1) / pd.Timedelta(1, times.unit) if isinstance(times, pd.DatetimeIndex) else 0
        if medians.max() < 1.5 * day:
            weekdays = np.bincount(times[np.random.default_rng(0).integers(len(times), size=5000)].day_of_week, None, 7)
            closed = 5.5 * day * (np.ptp(ticks) > 28 * day and weekdays.min() < 0.05 * weekdays.max())
            closed = 2.5 * day if times.name == MODEL_CALENDAR else closed
        return cls(spacing, steps, bool(np.mean(np.abs(ratios - np.maximum(np.rint(ratios), 1)) > 0.12) > 0.3), closed)

    @property
    def gaps(self) -> np.ndarray:
        """The readings after which some are missing."""
        if self.steps is self.spacing:
            return np.zeros(0, int)
        return np.flatnonzero(self.spacing > np.maximum((10 if self.irregular else 1.5) * self.steps, self.closed))

    @property
    def change(self) -> int | None:
        """The first reading at which the step has become another, for a fiftieth of the record or more."""
        if self.steps is self.spacing:
            return None
        other = (self.steps > 1.6 * self.steps[0]) | (self.steps < self.steps[0] / 1.6)
        lasting = not self.irregular and self.steps[other].sum() > 0.02 * self.steps.sum()
        return int(other.argmax()) if lasting else None


def ticks_of(times: pd.Index) -> np.ndarray:
    return times.asi8 if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex) else times.to_numpy()


def in_years(times: pd.Index) -> np.ndarray | None:
    """Dates or durations as years; numbers only if they are calendar years. A whole one is that year's middle."""
    if isinstance(times, pd.DatetimeIndex):
        return years_of(times)
    if isinstance(times, pd.TimedeltaIndex):
        return np.asarray(times / pd.Timedelta(days=DAYS_A_YEAR), dtype=float)
    numbers = times.to_numpy(dtype=float)
    if isinstance(times, pd.RangeIndex) or not 1000 <= np.nanmin(numbers) <= np.nanmax(numbers) <= 2500:
        return None
    return numbers + 0.5 * (not np.any(numbers % 1 > 0))


def of_series(times: pd.Index, sampling: Sampling, lengths: Any = ()) -> Calendar | None:
    """That of readings at these times, if they can be put in years. ``lengths`` are the events', in the same ticks.

    A gap hides only the events that fit inside it, so it counts for its mean excess over their lengths.
    """
    gaps, lengths = sampling.gaps, np.sort(lengths) if len(lengths) else np.zeros(1)
    at = np.r_[0, np.column_stack([gaps, gaps + 1]).ravel(), len(times) - 1]
    if len(times) < 2 or (years := in_years(times[at])) is None:
        return None
    tick = (years[-1] - years[0]) / np.ptp(ticks_of(times[[0, -1]]))
    missed = (sampling.spacing[gaps] - sampling.steps[gaps]).astype(float)
    shorter = np.searchsorted(lengths, missed)
    lost = (missed * shorter - np.r_[0, np.cumsum(lengths, dtype=float)][shorter]) / len(lengths) * tick
    years[1:-1:2] += sampling.steps[gaps] * tick
    years[-1] += sampling.steps[-1] * tick
    years -= 0.5 * (times.dtype.kind in "iuf" and not np.any(times[at].to_numpy() % 1))
    return _without(years, lost)


def _without(ends: np.ndarray, lost: np.ndarray) -> Calendar:
    """From the record's start, each gap's two ends, and the record's end; and the years that each gap lost."""
    ends = np.maximum.accumulate(ends)
    observed, first = ends - ends[0] - np.repeat(np.r_[0.0, np.cumsum(lost)], 2), math.floor(12 * ends[0] + 1e-3)
    edges = np.arange(first, max(math.ceil(12 * ends[-1] - 1e-3), first + 1) + 1) / 12
    months = 12 * np.diff(np.interp(edges, ends, observed))
    return Calendar(float(observed[-1]), first, tuple(months.round(5).tolist()))


def of_events(years: np.ndarray) -> tuple[Calendar, tuple[str, ...]]:
    """That of a list of events at these rising times, and what is doubtful about it.

    The record began before the first and ended after the last, each by the mean wait from a random instant.
    """
    distinct = np.unique(years)
    waits, whole = np.diff(distinct), not np.any(years % 1 != 0.5)
    unseen = waits - whole
    long = unseen >= 1
    count = len(years) if whole else len(distinct)  # The claims of one day may be of one cause.
    rate = count / max(waits[~long].sum() + whole, unseen.max(initial=0) / 20, 1e-9)
    gaps = np.flatnonzero(long & (count * np.exp(-rate * unseen) < _UNLIKELY))
    usual = np.delete(waits, gaps)
    margin = 0.5 if whole else min(usual @ usual / max(2 * usual.sum(), 1e-300), max(np.ptp(years), 1e-3))
    ends = np.column_stack([distinct[np.r_[0, gaps + 1]] - margin, distinct[np.r_[gaps, -1]] + margin]).ravel()
    found = _without(ends, np.maximum(ends[2::2] - ends[1:-1:2], 0))
    if not len(gaps):
        return found, ()
    start, stop = dates_of(distinct[gaps[0] + np.arange(2)]).astype("datetime64[M]")
    more = f" or in {len(gaps) - 1} more lulls" if len(gaps) > 1 else ""
    return found, (
        f"There is no event from {start} to {stop}{more}, which is too long for chance, so that time counts as not "
        "observed. If it was, give the length of the record as years=.",
    )
