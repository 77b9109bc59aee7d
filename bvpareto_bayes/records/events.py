"""Independent events from time series, by runs declustering."""

from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.reading.cells import numbers_view
from bvpareto_bayes.reading.codes import without_codes
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.reading.tables import as_table, find_column, listing
from bvpareto_bayes.records import calendar, runs
from bvpareto_bayes.records.calendar import Sampling
from bvpareto_bayes.records.columns import choose_columns
from bvpareto_bayes.records.empirical import are_unlike
from bvpareto_bayes.records.labels import in_order
from bvpareto_bayes.records.runs import AUTO, Clock, Span
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.suspects import refuse_codes
from bvpareto_bayes.records.timeline import in_time_order, time_columns, times_of
from bvpareto_bayes.support.types import Codes, Column, Columns, PerColumn, Table

_OUTAGE = pd.Timedelta(days=30)
"""So long after one series stops, and before it starts again, the events of the others still count."""
_FEW_OUTAGES = 0.05


def decluster(
    data: Table,
    threshold: "PerColumn | None" = None,
    run_length: Span | None = None,
    *,
    columns: "Columns | None" = None,
    time: "Columns | None" = None,
    threshold_quantile: "PerColumn | None" = None,
    on: "Column | None" = None,
    lag: Span | None = None,
    na_values: "Codes | None" = None,
    read_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Reduce one or more time series to the peaks of independent events.

    An event begins when any series is strictly above its threshold, and ends once none has been for `run_length`.

    Parameters
    ----------
    data : path, array or table
        The series, as columns; or one series, as a vector.
    threshold : float or sequence of float, optional
        One for all the series, or one for each, in order or by label. Left out, each series gets the level that gives
        it about seven events a year.
    run_length : int, str or timedelta
        A number of steps, a duration such as ``"3D"``, or ``"auto"`` for the rule of Ferro and Segers (2003). With
        times, a step is their median spacing.
    columns : str, int or a sequence of them, optional
        The series to use. By default, the one or two numeric columns.
    time : str, int or a list of them, optional
        A column of dates or numbers, in any order; or the columns that a date is spread over, such as
        ``["year", "month", "day", "hour"]`` or ``["date", "clock"]``. By default, the index if it holds dates; else
        each row is a step.
    threshold_quantile : float or sequence of float, optional
        In place of `threshold`: a quantile of each series, between 0 and 1.
    on : str or int, optional
        The one series that makes the events, and has a threshold.
    lag : int, str or timedelta, optional
        With `on`: the other series give their peaks within this time of its peak, before or after; 0 takes their
        values at that instant. By default they give their peaks from the event's start to its end.
    na_values : number, str, a list of them, or a dict of those by column, optional
        The codes that stand for a missing value. A list applies to every column but those of `time`.
    read_options : mapping, optional
        For a path: the keyword arguments of `read_table`.

    Returns
    -------
    pandas.DataFrame
        A row for each event: the peak of each series, and the ``start`` and ``end``, which are the times (or the
        positions) of the first and last exceedance. ``attrs["threshold"]`` holds the thresholds by column,
        ``attrs["run_length"]`` the run length, and ``attrs["years"]`` the time in which the series were observed.
        `fit` reads the ``attrs``, to allow for how the events were selected and to answer in years.

    Warns
    -----
    DataWarning
        If the sampling interval is irregular or changes, or if there is no event.

    Examples
    --------
    >>> bv.decluster({"flow": [1, 9, 2, 1, 8], "rain": [7, 3, 0, 0, 2]}, 5, 2)
       flow  rain  start  end
    0   9.0   7.0      0    1
    1   8.0   2.0      4    4
    """
    series = Series.of(as_table(data, read_options), columns, time, na_values, run_length)
    return series.events(run_length, threshold, threshold_quantile, on, lag).frame


def observed_events(events: pd.DataFrame) -> pd.DataFrame:
    """Those of `decluster`'s events that came in its ``years``."""
    return events[~events["start"].map(str).isin(events.attrs["unobserved"])]


class Events(NamedTuple):
    """What `decluster` gives; and the place in the series of each event's start, and of each series' peak in it."""

    frame: pd.DataFrame
    starts: np.ndarray
    peaks: dict[Hashable, np.ndarray]


class Series(NamedTuple):
    """Columns of a ``table``, in the ``order`` of their ``times``."""

    table: pd.DataFrame
    values: dict[Hashable, np.ndarray]
    times: pd.Index
    order: np.ndarray | slice

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        columns: "Columns | None",
        time: "Columns | None",
        na_values: "Codes | None",
        run_length: Span | None,
        others: tuple[Hashable, ...] = (),
    ) -> "Series":
        """The ``others`` are not among the default columns."""
        lasting = isinstance(_run(run_length), pd.Timedelta)
        if not len(table):
            raise DataError("The data have no rows.")
        reserved = time_columns(table, time)
        table = without_codes(table, na_values, reserved)
        labels = choose_columns(table, columns, [*reserved, *others])
        if clash := [label for label in labels if label in ("start", "end", *reserved)]:
            raise OptionError(f"Column {clash[0]!r} cannot be a series: it is the time, or is named 'start' or 'end'.")
        check_shape(len(table), len(labels))
        times, order = in_time_order(times_of(table, time, dated=lasting), table.index)
        values = {label: numbers_view(table, label)[order] for label in labels}
        for label, each in values.items():
            if np.isnan(each).all():
                raise DataError(f"Column {label!r} has no values.")
            refuse_codes(each, label, na_values)
        return cls(table, values, times, order)

    def events(
        self, run_length: Span | None, threshold: object, quantile: object, on: "Column | None", lag: Span | None
    ) -> Events:
        leading, given = self._leading(on, lag), _run(run_length)
        clock, sampling = Clock.of(self.times, given or 1), Sampling.of(self.times)
        _report_sampling(self.times, sampling)
        notes, lacking = self._gaps(sampling), self._unobserved()
        seen, times = (~lacking, self.times[~lacking]) if lacking.any() else (np.s_[:], self.times)
        sampling = sampling if times is self.times else Sampling.of(times)

        def levels_for(lull: float) -> np.ndarray:
            if threshold is not None or quantile is not None:
                series = [self.values[label] for label in leading]
                return _thresholds(series, leading, self.table.columns, threshold, quantile)
            if len(times) < 2:
                raise DataError(f"The series {listing(list(self.values))} are hardly ever observed at the same time.")
            whole = calendar.of_series(times, sampling, np.zeros(0))
            rule = clock.ticks[seen], lull, whole and whole.years, 1 + (on is not None)
            return np.array([runs.level_for(self.values[label][seen], *rule) for label in leading])

        def said(run: int | pd.Timedelta) -> str:
            dated = isinstance(run, int) and isinstance(times, pd.DatetimeIndex) and len(times) > 1
            return runs.in_words(pd.Timedelta(run * np.median(subsample(sampling.steps)), times.unit) if dated else run)

        def exceedances(levels: np.ndarray) -> np.ndarray:
            return reduce(np.logical_or, (self.values[x] > level for x, level in zip(leading, levels, strict=True)))

        run = given or 1
        for _ in range(0 if given else 2):  # The run length and the levels depend on each other.
            places = np.flatnonzero(exceedances(levels_for(run))[seen])
            run = runs.intervals_rule(clock.ticks[seen][places], places)
        if not given:
            notes.append(
                f"The run length was chosen by the rule of Ferro and Segers (2003): {said(run)}, from an "
                f"extremal index of {runs.extremal_index(np.diff(places)):.2f}."
            )
        above = np.flatnonzero(exceedances(levels := levels_for(clock.length(run))))
        breaks = np.flatnonzero(np.diff(clock.ticks[above]) > clock.length(run))
        first, last = np.append(above[:1], above[breaks + 1]), np.append(above[breaks], above[-1:])
        if not len(above):
            warn("No value is above its threshold, so there are no events.", DataWarning)
        peaks = self._peaks(first, last, leading, lag)
        frame = pd.DataFrame({label: self.values[label][own] for label, own in peaks.items()})
        largest, ticks = frame.max().to_dict(), calendar.ticks_of(self.times)
        unobserved = reduce(np.logical_or, (lacking[own] for own in peaks.values()))
        frame = frame.assign(start=self.times[first], end=self.times[last])
        attrs: dict[str, Any] = {"threshold": dict(zip(leading, levels.tolist(), strict=True)), "largest": largest}
        attrs |= {"steps": len(self.times), "run_length": said(run), "notes": notes, "events": len(frame)}
        attrs |= {"unobserved": tuple(map(str, frame["start"][unobserved]))}

        def record(times: pd.Index, sampling: Sampling) -> dict[str, Any] | None:
            found = calendar.of_series(times, sampling, ticks[last] - ticks[first])
            return found and found._replace(run_length=said(run), on="" if on is None else str(leading[0]))._asdict()

        if whole := record(times, sampling):
            attrs |= {"years": whole["years"], "calendar": whole, "calendars": {}}
            for label in leading if len(self.values) > 1 and lacking.any() else ():
                own = self.times[~np.isnan(self.values[label])]
                attrs["calendars"][label] = record(own, Sampling.of(own))
        frame.attrs = attrs
        return Events(frame, first, peaks)

    def cells(self, label: Hashable, places: np.ndarray) -> Any:
        """Another column of the table, at these places of the series."""
        return self.table[label].iloc[self.order].iloc[places].array

    def _gaps(self, sampling: Sampling) -> list[str]:
        """A note on any readings that are missing."""
        counts = {label: np.count_nonzero(np.isnan(values)) for label, values in self.values.items()}
        found = [f"{count:,} missing value(s) in {label!r}" for label, count in counts.items() if count]
        found += [f"{len(sampling.gaps):,} gap(s) in its times"] * bool(len(sampling.gaps))
        return [f"The record has {', '.join(found)}. A gap that could hide an event is not observed time."] * bool(
            found
        )

    def _unobserved(self) -> np.ndarray:
        """The readings that lack some series, but for its short outages.

        Storms cause outages, so leaving those out would lose the largest events. Counting them loses only the events
        that the missing series alone would have made, which is the greater harm if they are many and come at random.
        """
        missing = np.array([np.isnan(values) for values in self.values.values()])
        lacking = np.logical_or.reduce(missing)
        if len(missing) == 1 or not lacking.any():
            return lacking
        ticks, unobserved = calendar.ticks_of(self.times), np.logical_and.reduce(missing)
        dated = isinstance(self.times, pd.DatetimeIndex | pd.TimedeltaIndex)
        reach = _OUTAGE / pd.Timedelta(1, self.times.unit) if dated else _OUTAGE.days * np.median(np.diff(ticks))
        for own in missing:
            read, lost = ticks[~own], ticks[own]
            after = read.searchsorted(lost)
            distances = (np.abs(read[np.clip(k, 0, len(read) - 1)] - lost) for k in (after - 1, after))
            unobserved[own] |= np.minimum(*distances) > reach
        outages = (lacking & ~unobserved)[~unobserved]
        by_storms = (are_unlike(values[~unobserved], outages) for values in self.values.values())
        return unobserved if outages.mean() < _FEW_OUTAGES or any(by_storms) else lacking

    def _leading(self, on: "Column | None", lag: Span | None) -> list[Hashable]:
        if on is None and lag is not None:
            raise OptionError("lag is counted from the peak of one series. Name that with on=.")
        if on is not None and find_column(self.table, on) not in self.values:
            raise OptionError(f"on must be one of the series, {listing(list(self.values))}, not {on!r}.")
        return list(self.values) if on is None else [find_column(self.table, on)]

    def _peaks(
        self, first: np.ndarray, last: np.ndarray, leading: list[Hashable], lag: Span | None
    ) -> dict[Hashable, np.ndarray]:
        found = {label: _highest(values, first, last + 1) for label, values in self.values.items()}
        if lag is not None:
            clock = Clock.of(self.times, span := runs.span_of("lag", lag, 0))
            centres, reach = clock.ticks[found[leading[0]]], np.floor(clock.length(span)).astype(clock.ticks.dtype)
            window = clock.ticks.searchsorted(centres - reach), clock.ticks.searchsorted(centres + reach, "right")
            found |= {label: _highest(x, *window) for label, x in self.values.items() if label not in leading}
        return found


def _run(run_length: object) -> int | pd.Timedelta | None:
    return None if isinstance(run_length, str) and run_length == AUTO else runs.span_of("run_length", run_length)


def _highest(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The place of the first largest value in each stretch; of a missing one, if all are."""
    if not len(starts):
        return starts
    begins = np.cumsum(sizes := stops - starts) - sizes
    places = np.repeat(starts - begins, sizes) + np.arange(sizes.sum())
    own = np.nan_to_num(values[places], nan=-np.inf, posinf=np.inf)
    tops = np.flatnonzero(own == np.repeat(np.maximum.reduceat(own, begins), sizes))
    return places[tops[tops.searchsorted(begins)]]


def _thresholds(
    series: list[np.ndarray], labels: list[Hashable], spare: pd.Index, threshold: object, quantile: object
) -> np.ndarray:
    if threshold is not None and quantile is not None:
        raise OptionError("Pass either threshold or threshold_quantile.")
    name, given = ("threshold", threshold) if quantile is None else ("threshold_quantile", quantile)
    numbers = in_order(name, given, labels, spare)
    try:
        levels = np.broadcast_to(np.asarray(numbers, dtype=float), len(labels))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if np.isnan(levels).any():
        raise OptionError(f"{name} must be one number, or one for each of {labels}, not {given!r}.")
    if quantile is None:
        return levels
    if not ((levels > 0) & (levels < 1)).all():
        raise OptionError(f"threshold_quantile must lie between 0 and 1, not {given!r}.")
    return np.array([np.nanquantile(values, level) for values, level in zip(series, levels, strict=True)])


def _report_sampling(times: pd.Index, sampling: Sampling) -> None:
    def step(i: int) -> str:
        dated = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)
        return runs.in_words(pd.Timedelta(sampling.steps[i], times.unit)) if dated else f"{sampling.steps[i]:g}"

    if sampling.irregular:
        warn(
            f"The times are irregular, typically {step(len(sampling.steps) // 2)} apart, so peaks between readings may "
            "be missed. If each row is an event already, leave run_length out.",
            DataWarning,
        )
    if (at := sampling.change) is not None:
        warn(
            f"The sampling interval changes from {step(0)} to {step(at)} near {times[at]}. Closer readings catch "
            "higher peaks, so the two parts may not be alike: resample the series to one interval.",
            DataWarning,
        )
