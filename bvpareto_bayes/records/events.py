"""Independent events from time series, by runs declustering."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.reading.cells import numbers_view
from bvpareto_bayes.reading.codes import without_codes
from bvpareto_bayes.reading.numerals import is_real
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import choose_columns
from bvpareto_bayes.records.labels import in_order
from bvpareto_bayes.records.sentinels import report_codes
from bvpareto_bayes.records.timeline import in_time_order, time_columns, times_of
from bvpareto_bayes.support.types import Codes, Columns, PerColumn, Table


def decluster(
    data: Table,
    threshold: "PerColumn | None" = None,
    run_length: int | str | datetime.timedelta | np.timedelta64 | None = None,
    *,
    columns: "Columns | None" = None,
    time: "Columns | None" = None,
    threshold_quantile: "PerColumn | None" = None,
    na_values: "Codes | None" = None,
    read_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Reduce one or more time series to the peaks of independent events.

    An event begins when any series is strictly above its threshold, and ends once none has been for `run_length`.

    Parameters
    ----------
    data : path, array or table
        The series, as columns; or one series, as a vector.
    threshold : float or sequence of float
        One for all the series, or one for each, in order or by label.
    run_length : int, str or timedelta
        A number of steps, or a duration such as ``"3D"``. With times, a step is their median spacing.
    columns : str, int or a sequence of them, optional
        The series to use. By default, the one or two numeric columns.
    time : str, int or a list of them, optional
        A column of dates or numbers, in any order; or the columns that a date is spread over, such as
        ``["year", "month", "day", "hour"]`` or ``["date", "clock"]``. By default, the index if it holds dates; else
        each row is a step.
    threshold_quantile : float or sequence of float, optional
        In place of `threshold`: a quantile of each series, between 0 and 1.
    na_values : number, str, a list of them, or a dict of those by column, optional
        The codes that stand for a missing value. A list applies to every column but those of `time`.
    read_options : mapping, optional
        For a path: the keyword arguments of `read_table`.

    Returns
    -------
    pandas.DataFrame
        A row for each event: the peak of each series, and the ``start`` and ``end``, which are the times (or the
        positions) of the first and last exceedance. ``attrs["threshold"]`` holds the thresholds by column, and
        ``attrs["steps"]`` the length of the series. `fit` reads them, to allow for how the events were selected,
        unless ``attrs["largest"]`` shows that the peaks have been changed.

    Warns
    -----
    DataWarning
        If there are missing values or gaps, which count as time below the thresholds, if a series holds what looks
        like a code for a missing value, or if there is no event.

    Examples
    --------
    >>> decluster({"flow": [1, 9, 2, 1, 8], "rain": [7, 3, 0, 0, 2]}, 5, 2)
       flow  rain  start  end
    0   9.0   7.0      0    1
    1   8.0   2.0      4    4
    """
    run = _run_length(run_length)
    table = as_table(data, read_options)
    if not len(table):
        raise DataError("The data have no rows.")
    reserved = time_columns(table, time)
    table = without_codes(table, na_values, reserved)
    labels = choose_columns(table, columns, reserved)
    if clash := [label for label in labels if label in ("start", "end", *reserved)]:
        raise OptionError(f"Column {clash[0]!r} cannot be a series: it is the time, or is named 'start' or 'end'.")
    check_shape(len(table), len(labels))
    times, order = in_time_order(times_of(table, time, dated=not isinstance(run, int)), table.index)
    series = [numbers_view(table, label)[order] for label in labels]
    _report_missing(series, labels)
    for values, label in zip(series, labels, strict=True):
        report_codes(values, label)
    levels = _thresholds(series, labels, table.columns, threshold, threshold_quantile)

    clock, longest_lull = _clock(times, run)
    above = np.flatnonzero(np.any([values > level for values, level in zip(series, levels, strict=True)], axis=0))
    breaks = np.flatnonzero(np.diff(clock[above]) > longest_lull)
    first, last = np.append(above[:1], above[breaks + 1]), np.append(above[breaks], above[-1:])
    if not len(above):
        warn("No value is above its threshold, so there are no events.", DataWarning)
    bounds = np.column_stack([first, last + 1]).ravel()
    peaks = [np.fmax.reduceat(np.append(values, np.nan), bounds)[::2] for values in series]
    events = pd.DataFrame({**dict(zip(labels, peaks, strict=True)), "start": times[first], "end": times[last]})
    events.attrs["threshold"] = dict(zip(labels, levels.tolist(), strict=True))
    events.attrs |= {"steps": len(times), "largest": events[labels].max().to_dict()}
    return events


def _run_length(run_length: Any) -> int | pd.Timedelta:
    text = run_length.strip() if isinstance(run_length, str) else ""
    steps = int(text) if text.isdecimal() else run_length
    if is_real(steps) and 1 <= steps < 2**62 and steps == int(steps):
        return int(steps)
    # pandas would read a bare number as nanoseconds.
    if any(map(str.isalpha, text)) or isinstance(run_length, datetime.timedelta | np.timedelta64):
        try:
            duration = pd.Timedelta(run_length)
        except (ValueError, OverflowError):
            duration = pd.NaT
        if duration > pd.Timedelta(0):
            return duration
    raise OptionError(
        f"run_length must be a whole number of steps, 1 or more, or a duration such as '3D', not {run_length!r}."
    )


def _report_missing(series: list[np.ndarray], labels: list[Hashable]) -> None:
    counts = {label: np.count_nonzero(np.isnan(values)) for label, values in zip(labels, series, strict=True)}
    for label, count in counts.items():
        if count == len(series[0]):
            raise DataError(f"Column {label!r} has no values.")
    if listing := ", ".join(f"{count:,} in {label!r}" for label, count in counts.items() if count):
        warn(f"Missing values ({listing}) count as below the threshold, so some peaks may be too low.", DataWarning)


def _thresholds(
    series: list[np.ndarray], labels: list[Hashable], spare: pd.Index, threshold: object, quantile: object
) -> np.ndarray:
    if (threshold is None) == (quantile is None):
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


def _clock(times: pd.Index, run: int | pd.Timedelta) -> tuple[np.ndarray, float]:
    """The times as numbers, and the longest wait on that clock between two exceedances of one event."""
    dated = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not dated and not isinstance(run, int):
        raise OptionError("A run_length that is a duration needs dates, not numbers: name their column with time=.")
    ticks = times.asi8 if dated else times.to_numpy()
    spacing = np.diff(ticks)
    step = np.quantile(spacing, 0.5, method="lower") if len(spacing) else 1
    # Rounding lets months of unequal length, and days of 23 or 25 hours, count as one step.
    steps = np.maximum(np.rint(spacing / step), 1)
    if gaps := np.count_nonzero(steps > 1):
        warn(
            f"The record has gaps ({gaps:,}, the first after {times[int((steps > 1).argmax())]}), "
            "which count as time below the thresholds.",
            DataWarning,
        )
    if isinstance(run, int):
        return np.append(0, np.cumsum(steps)), run
    tick = pd.Timedelta(1, unit=times.unit)
    hour = pd.Timedelta(hours=1) // tick
    if getattr(times, "tz", None) is not None and step > 2 * hour:
        # Readings that follow the wall clock move by an hour, or half of one, when it changes.
        period = 24 * hour if step >= 23 * hour else step
        shift = (spacing + period // 2) % period - period // 2
        spacing = spacing - np.where(np.isin(np.abs(shift), [hour, hour // 2]) & (spacing > hour), shift, 0)
    return np.append(0, np.cumsum(spacing)), run / tick
