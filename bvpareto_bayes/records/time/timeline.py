"""The time of each row of a table: from one column, from several, or from the index."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.reading.cells import find_column, listing, locate, numbers_view
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.times import (
    MODEL_CALENDAR,
    are_serials,
    as_dates,
    clock_parts,
    from_parts,
    in_full,
    looks_dated,
)
from bvpareto_bayes.records.formulas.covariates import covariate_labels
from bvpareto_bayes.support.types import Columns

_PARTS = ("year|yr|yy|yyyy", "month|mon|mo|mm", "day|dy|dd", "hour|hr|hh", "minute|min|mn|mm", "second|sec|ss")
"""The usual names of the columns that a date is spread over."""
_OF_DAYS = re.compile(r"dat[eau]|day|dt|fecha", re.IGNORECASE)
"""In the name of a column of times, these show that its numbers count days."""


def time_columns(table: pd.DataFrame, time: "Columns | None") -> list[Hashable]:
    """The labels of the columns that ``time`` names."""
    several = pd.api.types.is_list_like(time) and not (isinstance(time, tuple) and time in table.columns)
    names = list(time) if several else [] if time is None else [time]  # type: ignore[arg-type]
    if isinstance(time, set | frozenset) or len(names) > len(_PARTS):
        raise OptionError(
            "time must name one column; or list a date and a time of day; or list the year, month, day, hour, minute "
            "and second, as far as they go. Times that are not in the table can be its index."
        )
    in_index = names == [table.index.name] and names[0] not in table.columns
    return [] if in_index else [find_column(table, name) for name in names]


def without_times(table: pd.DataFrame, time: "Columns | None", options: Mapping[str, object]) -> pd.DataFrame:
    """Without the columns of times that could be taken for those to fit."""
    spare = set(time_columns(table, time)) - set(covariate_labels(table, options).values())
    return table.drop(columns=list(spare)) if options.get("columns") is None else table


def times_of(table: pd.DataFrame, time: "Columns | None", *, dated: bool = False) -> pd.Index:
    """The time of each row, in the table's order: dates, durations or numbers, missing where a row has none.

    They come from the columns that ``time`` names, else from the index; else they are the rows' positions. If the
    caller needs them ``dated``, numbers that could be a spreadsheet's dates are taken for those, if named as days.
    """
    labels, index = time_columns(table, time), table.index
    name = MODEL_CALENDAR if MODEL_CALENDAR in table.attrs or hasattr(index, "calendar") else None
    if time is not None and not labels and index.dtype.kind in "iuf":
        return pd.Index(index.to_numpy())
    if labels:
        columns = table[labels]
    elif isinstance(index, pd.DatetimeIndex):
        return index.rename(name)
    else:
        levels = index.to_frame()
        columns = levels.loc[:, [looks_dated(level) or level.dtype.kind == "m" for _, level in levels.items()]]
        if columns.shape[1] != 1:
            _refuse_unused_dates(table)
            return pd.RangeIndex(len(table))
    cells = columns.iloc[:, 0]
    if cells.dtype.kind == "m":
        return pd.TimedeltaIndex(cells)
    if looks_dated(cells) or not mostly_numeric(cells):
        dates, given = as_dates(cells), cells.notna()
        if len(labels) > 1:
            clock = from_parts(np.array(1970), 1, 1, *_clock_parts(table, labels[1:4])) - np.datetime64("1970")
            dates = dates.normalize() + clock
    elif len(labels) > 1:
        year, *rest = (numbers_view(table, label) for label in labels)
        dates, given = pd.DatetimeIndex(from_parts(in_full(year), *rest)), columns.notna().all(axis=1)
    else:
        return _from_numbers(table, labels[0], dated)
    for i in np.flatnonzero(dates.isna() & given):
        raise DataError(
            f"The time {listing(columns.astype(object).iloc[i].tolist())} in {locate(index, i)} is no date in the "
            "form of the others, or has two readings. Name the order of a file's day, month and year with "
            "read_options={'date_order': 'dmy'}, 'mdy' or 'ymd' (--date-order), or use pandas.to_datetime. Several "
            "columns in time= are the year, month, day and so on, or a date and a time of day. Years that span over "
            "90 need four digits, to show the century."
        )
    return dates.rename(name)


def _from_numbers(table: pd.DataFrame, label: Hashable, dated: bool) -> pd.Index:
    """A column of numbers as they are, unless they stand for months, quarters or a spreadsheet's dates."""
    numbers = numbers_view(table, label)
    if not np.any((numbers < 1000) | (numbers > 2500)):
        year, hundredths = np.divmod(np.round(100 * numbers, 6), 100)
        parts = set(hundredths[~np.isnan(numbers)])
        if len(parts) > 1 and parts <= set(range(1, 13)):  # 1970.01 to 1970.12 are months.
            return pd.DatetimeIndex(from_parts(year, hundredths))
        if parts == {10, 20, 30, 40}:  # 1970.1 to 1970.4 are quarters.
            return pd.DatetimeIndex(from_parts(year, 3 * hundredths / 10 - 2))
    if not (dated and are_serials(numbers)):
        return pd.Index(table[label].to_numpy() if table[label].dtype == np.int64 else numbers)
    if not _OF_DAYS.search(str(label)):
        raise DataError(
            f"Column {label!r} holds numbers in an unknown unit. If they are a spreadsheet's dates, put 'date' in its "
            "name; otherwise convert them with pandas.to_timedelta."
        )
    return as_dates(pd.Series(numbers))


def _clock_parts(table: pd.DataFrame, labels: list[Hashable]) -> list[np.ndarray]:
    """Hours, and perhaps minutes and seconds: from a column of each, or from one like 06:30 or 630. A blank is 0."""
    cells = table[labels[0]]
    if cells.dtype.kind == "m":
        return [cells.dt.total_seconds().fillna(0) / 3600]
    if len(labels) == 1 and not mostly_numeric(cells):
        return clock_parts(cells)
    numbers = [np.nan_to_num(numbers_view(table, label)) for label in labels]
    return list(np.divmod(numbers[0], 100)) if len(labels) == 1 and np.mean(numbers[0] >= 100) > 0.25 else numbers


def _refuse_unused_dates(table: pd.DataFrame) -> None:
    """Refuse to take each row as one step, if dates in the table show otherwise."""
    candidates: list = [label for label, column in table.items() if looks_dated(column)]
    parts: list[Hashable] = []
    for names in _PARTS:
        named = [
            label for label in table.columns if re.fullmatch(f"(?i)#?({names})", str(label)) and label not in parts
        ]
        if not named:
            break
        parts.append(named[0])
    for time in [*candidates, parts] if len(parts) >= 3 else candidates:
        try:
            spacing = np.diff(times_of(table, time).dropna().asi8)
        except DataError:
            continue
        if len(spacing) and not 0 < np.max(spacing) < 1.5 * np.min(spacing):
            raise DataError(
                f"The rows are not evenly spaced steps: the dates in {time!r} have gaps, repeat or are out of order. "
                f"Pass time={time!r} to use them, with any column of hours in a list."
            )


def in_time_order(times: pd.Index, index: pd.Index) -> tuple[pd.Index, np.ndarray | slice]:
    """The known times of a series in order, and the rows that they come from. ``index`` is the table's."""
    if times.is_monotonic_increasing and times.is_unique and not times[:1].hasnans:
        return times, np.s_[:]
    known = np.flatnonzero(times.notna())
    if not len(known):
        raise DataError("Every time is missing.")
    if times.hasnans:
        warn(f"Dropped {times.isna().sum():,} row(s) with no time.", DataWarning)
    order = known[times[known].argsort(kind="stable")]
    times = times[order]
    for i in np.flatnonzero(times[1:] == times[:-1]):
        raise DataError(
            f"The time {times[i]} is in both {locate(index, order[i])} and {locate(index, order[i + 1])}. "
            "Keep one row for each time. If a date is "
            "spread over columns, list them all in time=; if the clocks went back then, give the times their zone."
        )
    return times, order
