"""Independent events from time series, by runs declustering."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.reading.cells import find_column, numbers_view, without_codes
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import choose_columns
from bvpareto_bayes.records.empirical import are_unlike
from bvpareto_bayes.records.labels import in_order, per_column
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.suspects import refuse_codes
from bvpareto_bayes.records.time import runs
from bvpareto_bayes.records.time.calendar import Sampling, ticks_of
from bvpareto_bayes.records.time.runs import AUTO, Span
from bvpareto_bayes.records.time.timeline import in_time_order, time_columns, times_of
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.limits import check_shape
from bvpareto_bayes.support.types import Codes, Column, Columns, PerColumn, Table

_OUTAGE = pd.Timedelta(days=30)
"""So long after one series stops, and before it starts again, the events of the others still count."""
_FEW_OUTAGES, _FEW_READINGS = 0.05, 20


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
    table = as_table(data, read_options)
    return find_events(table, run_length, threshold, threshold_quantile, columns, time, na_values, on, lag).frame


def observed_events(events: pd.DataFrame) -> pd.DataFrame:
    """Those of `decluster`'s events that came in its ``years``."""
    return events[~events["start"].map(str).isin(events.attrs["unobserved"])]


class Series(NamedTuple):
    """Columns of a ``table``, in the ``order`` of their ``times``."""

    table: pd.DataFrame
    values: dict[Hashable, np.ndarray]
    times: pd.Index
    order: np.ndarray | slice


class Events(NamedTuple):
    """What `decluster` gives; and the place in the ``series`` of each event's start, and of each series' peak in it."""

    frame: pd.DataFrame
    starts: np.ndarray
    peaks: dict[Hashable, np.ndarray]
    series: Series


def find_events(
    table: pd.DataFrame,
    run_length: Span | None,
    threshold: object = None,
    threshold_quantile: object = None,
    columns: "Columns | None" = None,
    time: "Columns | None" = None,
    na_values: "Codes | None" = None,
    on: "Column | None" = None,
    lag: Span | None = None,
    others: Sequence[Hashable] = (),
    levelled: Callable[[Series], Series] | None = None,
) -> Events:
    """`decluster`, for a table whose ``others`` are not among the default columns.

    If the levels are to move, they are those of the ``levelled`` series.
    """
    given = None if str(run_length) == AUTO else runs.span_of("run_length", run_length)
    series = _series_in(table, columns, time, na_values, isinstance(given, pd.Timedelta), others)
    usual = series if levelled is None else levelled(series)
    _, values, times, _ = series
    leading = list(values) if on is None else [find_column(table, on)]
    if leading[0] not in values:
        raise OptionError(f"on must be one of the series, not {on!r}. Name it in columns= too.")
    if on is None and lag is not None:
        raise OptionError("lag is counted from the peak of one series. Name that with on=.")
    (ticks, lull), sampling = runs.measured(times, given or 1), Sampling(times)
    notes, lacking = _irregularities(series, sampling), _unobserved(usual)
    seen: Any = np.s_[:]
    if lacking.any():
        seen = ~lacking
        sampling = Sampling(times[seen])
    stated, observed = _thresholds(usual, leading, threshold, threshold_quantile), len(sampling.times)
    if not stated and observed < 2:
        raise DataError("The series are hardly ever observed at the same time.")

    def exceedances() -> tuple[dict[Hashable, float], np.ndarray]:
        """The levels at the present lull, and which readings exceed one."""
        levels = stated
        if not levels:
            rule = ticks[seen], lull, (whole := sampling.calendar()) and whole.years, 1 if on is None else 2
            levels = {label: runs.level_for(usual.values[label][seen], *rule) for label in leading}
        return levels, reduce(np.logical_or, (usual.values[label] > level for label, level in levels.items()))

    for _ in range(0 if given else 2):  # The run length and the levels depend on each other.
        places = np.flatnonzero(exceedances()[1][seen])
        lull = runs.intervals_rule(ticks[seen][places], places)
    run = given or lull
    if isinstance(run, int) and times.dtype.kind == "M" and observed > 1:
        run = pd.Timedelta(run * np.median(subsample(sampling.steps)), times.unit)
    said = runs.in_words(run)
    if not given:
        notes.append(
            f"The run length was chosen by the rule of Ferro and Segers (2003): {said}, from an "
            f"extremal index of {runs.extremal_index(np.diff(places)):.2f}."
        )

    levels, high = exceedances()
    if not len(above := np.flatnonzero(high)):
        warn("No value is above its threshold, so there are no events.", DataWarning)
    starts = runs.starts(ticks[above], lull)
    first, last = above[starts], above[np.roll(starts, -1)]
    peaks = {label: _highest(x, first, last + 1) for label, x in values.items()}
    if lag is not None:
        ticks, reach = runs.measured(times, runs.span_of("lag", lag, 0))
        centres, reach = ticks[peaks[leading[0]]], int(reach)
        window = ticks.searchsorted(centres - reach), ticks.searchsorted(centres + reach, "right")
        peaks |= {label: _highest(x, *window) for label, x in values.items() if label not in leading}

    def record(sampling: Sampling) -> dict[str, Any] | None:
        found = sampling.calendar(ticks_of(times[last]) - ticks_of(times[first]))
        return found and found._replace(run_length=said, on="" if on is None else str(leading[0]))._asdict()

    frame = pd.DataFrame({label: values[label][own] for label, own in peaks.items()})
    attrs: dict[str, Any] = {
        "threshold": levels,
        "largest": frame.max().to_dict(),
        "steps": len(times),
        "observed": observed,
        "run_length": said,
        "notes": notes,
        "events": len(frame),
        "unobserved": tuple(map(str, times[first][lacking[list(peaks.values())].any(axis=0)])),
    }
    if whole := record(sampling):
        alone = leading if len(values) > 1 and lacking.any() else ()
        own = {label: record(Sampling(times[~np.isnan(values[label])])) for label in alone}
        attrs |= {"years": whole["years"], "calendar": whole, "calendars": own}
    frame = frame.assign(start=times[first], end=times[last])
    frame.attrs = attrs
    return Events(frame, first, peaks, series)


def _series_in(table: pd.DataFrame, columns: Any, time: Any, na_values: Any, dated: bool, others: Sequence) -> Series:
    reserved = time_columns(table, time)
    table = without_codes(table, na_values, reserved)
    labels = choose_columns(table, columns, [*reserved, *others])
    check_shape(len(table), len(labels))
    times, order = in_time_order(times_of(table, time, dated=dated), table.index)
    values = {}
    for label in labels:
        if label in ("start", "end", *reserved):
            raise OptionError(f"Column {label!r} cannot be a series: it is the time, or is named 'start' or 'end'.")
        x = numbers_view(table, label)[order]
        if np.isnan(x).all():
            raise DataError(f"Column {label!r} has no values.")
        refuse_codes(x, label, na_values)
        values[label] = _held(x)
    return Series(table, values, times, order)


def _held(x: np.ndarray) -> np.ndarray:
    """Of a series that is read at every so many rows: each reading stands until the next is due."""
    if np.count_nonzero(known := ~np.isnan(x)) > 0.6 * len(x):
        return x
    waits = np.diff(np.flatnonzero(known))
    step = np.bincount(waits, minlength=1).argmax()
    is_spaced = step > 1 and np.sum(waits == step) > max(0.7 * len(waits), _FEW_READINGS)
    return pd.Series(x).ffill(limit=step - 1).to_numpy() if is_spaced else x


def _irregularities(series: Series, sampling: Sampling) -> list[str]:
    """Warns of uneven times, and gives a note on any readings that are missing."""
    if sampling.irregular:
        warn(
            "The times are irregular, so peaks between readings may be missed. If each row is an event already, leave "
            "run_length out.",
            DataWarning,
        )
    if sampling.change is not None:
        warn(
            f"The sampling interval changes near {sampling.change}. Closer readings catch higher peaks, so the two "
            "parts may not be alike: resample the series to one interval.",
            DataWarning,
        )
    counts: dict = {
        f"missing value(s) in {label!r}": np.count_nonzero(np.isnan(x)) for label, x in series.values.items()
    }
    counts["gap(s) in its times"] = len(sampling.gaps)
    found = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return [f"The record has {found}. A gap that could hide an event is not observed time."] if found else []


def _unobserved(series: Series) -> np.ndarray:
    """The readings that lack some series, but for its short outages.

    Storms cause outages, so leaving those out would lose the largest events. Counting them loses only the events
    that the missing series alone would have made, which is the greater harm if they are many and come at random.
    """
    _, values, times, _ = series
    missing: Any = np.array(list(map(np.isnan, values.values())))
    lacking = missing.any(axis=0)
    if len(missing) == 1 or not lacking.any():
        return lacking
    ticks, unobserved = ticks_of(times), missing.all(axis=0)
    reach = (
        _OUTAGE / pd.Timedelta(1, times.unit) if times.dtype.kind in "Mm" else _OUTAGE.days * np.median(np.diff(ticks))
    )
    for own in missing:
        read, lost = ticks[~own], ticks[own]
        neighbours = read.take(read.searchsorted(lost) - [[1], [0]], mode="clip")
        unobserved[own] |= np.abs(neighbours - lost).min(axis=0) > reach
    outages = lacking[~unobserved]
    by_storms = (are_unlike(x[~unobserved], outages) for x in values.values())
    return unobserved if outages.mean() < _FEW_OUTAGES or any(by_storms) else lacking


def _highest(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The place of the first largest value in each stretch; of a missing one, if all are."""
    begins = np.cumsum(sizes := stops - starts) - sizes
    places = np.repeat(starts - begins, sizes) + np.arange(sizes.sum())
    own = np.nan_to_num(values[places], nan=-np.inf)
    tops = np.flatnonzero(own == np.repeat(np.maximum.reduceat(own, begins), sizes))
    return places[tops[tops.searchsorted(begins)]]


def _thresholds(series: Series, labels: list[Hashable], threshold: object, quantile: object) -> dict[Hashable, float]:
    """The levels that the user has given, if any. An infinite one is of a series that makes no events."""
    if threshold is None and quantile is None:
        return {}
    if threshold is not None and quantile is not None:
        raise OptionError("Pass either threshold or threshold_quantile.")
    spare = series.table.columns
    if quantile is not None:
        shares = zip(labels, per_column("threshold_quantile", quantile, labels, spare=spare).tolist(), strict=True)
        return {j: float(np.nanquantile(series.values[j], probability("threshold_quantile", q))) for j, q in shares}
    numbers = in_order("threshold", threshold, labels, spare)
    with suppress(TypeError, ValueError):
        if not np.isnan(levels := np.broadcast_to(np.asarray(numbers, dtype=float), len(labels))).any():
            return dict(zip(labels, levels.tolist(), strict=True))
    raise OptionError(f"threshold must be one number, or one for each of {labels}, not {threshold!r}.")
