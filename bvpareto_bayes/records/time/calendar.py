"""`Calendar`: the time in which a sample's events were looked for. Times are in years, such as 2024.5."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.times import MODEL_CALENDAR
from bvpareto_bayes.records.formulas.covariates import dates_of, years_of
from bvpareto_bayes.records.sample import subsample

DAYS_A_YEAR = 365.2425

TIME, YEAR, AMOUNT, SEEN = "_time", "_year", "_amount", "_seen"
"""The columns of a calendar's tables, besides those of covariates."""

_BLOCK = 64
"""The readings over which a sampling interval is judged."""

_UNLIKELY = 1e-4
"""A lull of over a year that is so unlikely by chance may be a gap in the record."""

_TELLING = 7.0
"""A stretch with no event, in which so many were due, is outside the record."""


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
    time
        The name of the column of times.
    exposure, inflation
        The user's: an `AMOUNT` by `YEAR` and covariates; and a yearly rate, or an `AMOUNT` by `YEAR`.
    readings
        Of a series: the `TIME` and the covariates of some readings that stand for all.
    blanks
        By `YEAR` and categories, where some events lack their values: how many there are (`AMOUNT`), and how many of
        them were fitted (`SEEN`).
    segments
        Whether each category of a list of events has a rate of its own.
    history, sites
        Of annual maxima: the years of which only those above some level were recorded; and how many sites have them.
    """

    years: float
    first: int = 0
    months: Sequence[float] = ()
    regular: bool = False
    run_length: str = ""
    on: str = ""
    time: str = ""
    exposure: dict[str, list] | None = None
    inflation: float | dict[str, list] | None = None
    readings: dict[str, list] | None = None
    blanks: dict[str, list] | None = None
    segments: bool = True
    history: Sequence[int] = ()
    sites: int = 1

    @classmethod
    def restore(cls, fields: Mapping[str, Any] | None) -> "Calendar | None":
        """The inverse of ``_asdict``."""
        return None if fields is None else cls(**fields)

    @property
    def centres(self) -> np.ndarray:
        """The middle of each month."""
        return (self.first + 0.5 + np.arange(len(self.months))) / 12

    @property
    def span(self) -> tuple[int, int]:
        """The first year and the last."""
        return self.first // 12, (self.first + len(self.months) - 1) // 12

    @property
    def latest(self) -> int | None:
        """The year that answers are for, if the years differ in their exposure or in their money."""
        if self.exposure is not None:
            return int(max(self.exposure[YEAR]))
        return None if self.inflation is None else self.span[1]

    def prices(self, years: np.ndarray | int) -> np.ndarray:
        """Those of these years, over those of the last."""
        years = np.floor(np.append(years, self.span[1]))
        if not isinstance(self.inflation, Mapping):
            return (1 + (self.inflation or 0.0)) ** (years[:-1] - years[-1])
        index = pd.Series(self.inflation[AMOUNT], self.inflation[YEAR]).reindex(years).to_numpy()
        for year in np.unique(years[np.isnan(index)]):
            raise DataError(f"The index of inflation lacks {year:.0f}. Give it every year, or give a yearly rate.")
        return index[:-1] / index[-1]

    def with_blanks(self, times: np.ndarray, categories: Mapping[str, np.ndarray], kept: np.ndarray) -> "Calendar":
        """Of events at these times, of which some were ``kept``."""
        events = pd.DataFrame({YEAR: np.floor(times).clip(*self.span), **categories, AMOUNT: 1, SEEN: kept})
        return self._replace(blanks=events.groupby([YEAR, *categories], as_index=False).sum().to_dict("list"))

    @property
    def seasons(self) -> np.ndarray:
        """How often January was observed, and February, and so on."""
        return np.bincount((self.first + np.arange(len(self.months))) % 12, self.months, 12)

    def line(self, rows: int) -> str:
        """What a summary says of it."""
        text = f"{rows:,} {'rows' if self.regular else 'events'} in {float(f'{self.years:.4g}'):,g} observed years"
        if self.first > 12_000:
            text += ", {} to {}".format(*self.span)
        if self.run_length:
            text += f"; run length {self.run_length}"
        if self.on:
            text += f", of {self.on}"
        return text if self.inflation is None else f"{text}; in the money of {self.span[1]}"


class Sampling:
    """How a series was read, at rising ``times``.

    Attributes
    ----------
    spacing, steps
        The ticks after each reading but the last; and their usual number there, which is the median in a block.
    gaps
        The readings after which some are missing. A series that skips some days of the week has no gaps in its
        weekends and holidays.
    change
        The time at which the step has become another, for a fiftieth of the record or more.
    """

    def __init__(self, times: pd.Index) -> None:
        spacing = np.diff(ticks_of(times)) if len(times) > 1 else np.ones(1, int)
        self.times, self.spacing, self.steps = times, spacing, spacing
        self.irregular, self.gaps, self.change = False, np.zeros(0, int), None
        if not np.ptp(spacing):
            return
        count = max(len(spacing) // _BLOCK, 1)
        size, closed = len(spacing) // count, 0.0
        medians = np.sort(spacing[: count * size].reshape(count, size))[:, (size - 1) // 2]
        # Where over half of a block's readings are lost, the blocks on both sides still show the step.
        medians = np.median(sliding_window_view(np.pad(medians, 2, mode="edge"), 5), axis=1)
        self.steps = steps = np.pad(medians.repeat(size), (0, len(spacing) % count), mode="edge")
        ratios = subsample(spacing / steps, 100_000)
        self.irregular = np.mean(np.abs(ratios - np.maximum(np.rint(ratios), 1)) > 0.12) > 0.3
        if times.dtype.kind == "M" and medians.max() < 1.5 * (
            day := pd.Timedelta(days=1) / pd.Timedelta(1, times.unit)
        ):
            weekdays = np.bincount(times[np.random.default_rng(0).integers(len(times), size=5000)].day_of_week, None, 7)
            skips = spacing.sum(dtype=float) > 28 * day and weekdays.min() < 0.05 * weekdays.max()
            closed = day * (2.5 if times.name == MODEL_CALENDAR else 5.5 * skips)
        self.gaps = np.flatnonzero(spacing > np.maximum((10 if self.irregular else 1.5) * steps, closed))
        other = np.abs(np.log(medians / medians[0])) > np.log(1.6)
        if not self.irregular and medians @ other > 0.02 * medians.sum():
            self.change = times[size * other.argmax()]

    def calendar(self, lengths: Any = ()) -> Calendar | None:
        """That of the readings, if their times can be put in years. ``lengths`` are the events', in ticks.

        A gap hides only the events that fit inside it, so it counts for its mean excess over their lengths.
        """
        gaps, lengths = self.gaps, np.sort(lengths) if len(lengths) else np.zeros(1)
        ends = np.sort(np.r_[0, gaps, gaps + 1, len(self.spacing)])
        if len(self.times) < 2 or (years := in_years(self.times[ends])) is None:
            return None
        tick, missed = np.ptp(years) / self.spacing.sum(dtype=float), 1.0 * self.spacing[gaps] - self.steps[gaps]
        shorter = np.searchsorted(lengths, missed)
        lost = (missed * shorter - np.r_[0, np.cumsum(lengths, dtype=float)][shorter]) / len(lengths) * tick
        years -= 0.5 * are_whole(years)
        years[1::2] += self.steps[np.r_[gaps, -1]] * tick
        return _without(years, lost)


def ticks_of(times: pd.Index) -> np.ndarray:
    return times.asi8 if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex) else times.to_numpy()


def in_years(times: pd.Index, history: object = None) -> np.ndarray | None:
    """Dates or durations as years; numbers only if they are calendar years, as any are in a record with ``history``.

    A whole one is that year's middle.
    """
    if isinstance(times, pd.DatetimeIndex):
        return years_of(times)
    if isinstance(times, pd.TimedeltaIndex):
        return np.asarray(times / pd.Timedelta(days=DAYS_A_YEAR), dtype=float)
    numbers = times.to_numpy(dtype=float)
    if isinstance(times, pd.RangeIndex) or (
        history is None and not 1000 <= np.nanmin(numbers) <= np.nanmax(numbers) <= 2500
    ):
        return None
    return numbers + 0.5 * (not np.any(numbers % 1 > 0))


def are_whole(times: np.ndarray) -> bool:
    """Whether only their years are known."""
    return not np.any(times % 1 != 0.5)


def _without(ends: np.ndarray, lost: Any = ()) -> Calendar:
    """From the record's start, each gap's two ends, and the record's end; and the years that each gap lost."""
    ends = np.maximum.accumulate(ends)
    observed, first = ends - ends[0] - np.repeat(np.r_[0.0, np.cumsum(lost)], 2), math.floor(12 * ends[0] + 1e-3)
    edges = np.arange(first, max(math.ceil(12 * ends[-1] - 1e-3), first + 1) + 1) / 12
    months = 12 * np.diff(np.interp(edges, ends, observed))
    return Calendar(float(observed[-1]), first, months.round(5).tolist())


def of_events(times: np.ndarray, told: float | None, exposure: Mapping[str, list] | None = None) -> Calendar:
    """That of a list of events at these times. The years that the user has ``told`` decide between readings.

    The record began before the first and ended after the last, each by the mean wait from a random instant.
    """
    distinct = np.unique(times)
    waits, whole = np.diff(distinct), are_whole(times)
    unseen = waits - whole
    long = unseen >= 1
    count = len(times) if whole else len(distinct)  # The claims of one day may be of one cause.
    for _ in range(5):  # The lulls that chance explains then count towards the rate.
        rate = count / max(waits[~long].sum() + whole, unseen.max(initial=0) / 20, 1e-9)
        long &= count * np.exp(-rate * unseen) < _UNLIKELY
    gaps = np.flatnonzero(long)
    usual = np.delete(waits, gaps)
    margin = 0.5 if whole else min(usual @ usual / max(2 * usual.sum(), 1e-300), max(np.ptp(times), 1e-3))
    ends = np.column_stack([distinct[np.r_[0, gaps + 1]] - margin, distinct[np.r_[gaps, -1]] + margin]).ravel()
    if exposure is not None:
        return _of_exposure(ends[[0, -1]], distinct[[0, -1]] // 1, count, told, exposure)
    readings = _without(ends[[0, -1]]), _without(ends, np.maximum(ends[2::2] - ends[1:-1:2], 0))
    if told is None and len(gaps):
        start, stop = dates_of(distinct[gaps[0] : gaps[0] + 2]).astype("datetime64[Y]" if whole else "datetime64[M]")
        raise DataError(
            f"There is no event between {start} and {stop}. That makes {len(gaps)} lull(s) too long for chance. If "
            f"that time was observed, pass years={readings[0].years:.3g}; if the record has gaps there, "
            f"years={readings[1].years:.3g}. exposure= says it year by year."
        )
    return min(readings, key=lambda each: abs(each.years - (told or 0)))


def _of_exposure(ends: np.ndarray, years: np.ndarray, count: int, told: float | None, table: Mapping) -> Calendar:
    """It covers the years that have exposure, but for a wait at either end that is too long for chance.

    The events themselves span these ``ends``, and their first and last are in these ``years``.
    """
    amounts, last_edge = pd.DataFrame(table).groupby(YEAR)[AMOUNT].sum(), years[1] + 1
    edges = np.arange(min(*table[YEAR], *years), max(*table[YEAR], *years) + 2)
    amounts = amounts.reindex(edges[:-1], fill_value=0.0)
    start, stop, within = np.interp([*ends, last_edge], edges, np.r_[0, amounts.cumsum()])
    # The events that were due before the first, after the last within its year, and after it in all.
    before, late, after = count / max(stop - start, 1e-300) * np.array([start, within - stop, amounts.sum() - stop])

    def record(end: float) -> Calendar:
        found = _without(np.array([edges[0] if before < _TELLING else max(ends[0], years[0]), end]))
        months = found.months * (amounts[np.floor(found.centres)].to_numpy() > 0)
        return found._replace(years=float(months.sum() / 12), months=months.tolist())

    short = record(last_edge if late < _TELLING else ends[1])
    if after >= _TELLING or edges[-1] == last_edge:
        return short
    if told is None and after > 0.5:
        raise DataError(
            f"There is exposure after {years[1]:.0f}, and no event. If that time was observed, pass "
            f"years={record(edges[-1]).years:.3g}; if it is still to come, years={short.years:.3g}."
        )
    return min(record(edges[-1]), short, key=lambda each: abs(each.years - (told or np.inf)))


def refuse_scattered_gaps(found: Calendar) -> None:
    """Refuse steps that are missing all through a record, as they are in a list of wet days."""
    months = np.array(found.months)
    if len(months) > 2 and (lost := 1 - np.mean(months[1:-1], where=months[1:-1] > 0.01)) > 0.2:
        raise DataError(
            f"The rows come at fixed steps, but {lost:.0%} of those have no row, all through the record. If nothing "
            f"worth listing happened then, pass years={np.sum(months > 0.01) / 12:.3g}. If they were not observed, "
            f"pass years={found.years:.3g}."
        )
