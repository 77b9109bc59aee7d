"""The time of each row of a table: from one column, from several, or from the index."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.reading.cells import locate, numbers_view
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.tables import find_column, listing
from bvpareto_bayes.reading.times import are_serials, as_dates, from_parts, looks_dated
from bvpareto_bayes.support.types import Columns

_PARTS = ("year|yr|yy|yyyy", "month|mon|mo|mm", "day|dy|dd", "hour|hr|hh", "minute|min|mn|mm", "second|sec|ss")
"""The usual names of the columns that a date is spread over."""
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?"


def time_columns(table: pd.DataFrame, time: "Columns | None") -> list[Hashable]:
    """The labels of the columns that ``time`` names."""
    several = pd.api.types.is_list_like(time) and not (isinstance(time, tuple) and time in table.columns)
    names = list(time) if several else [] if time is None else [time]  # type: ignore[arg-type]
    if isinstance(time, set | frozenset) or len(names) > len(_PARTS):
        raise OptionError(
            "time must name one column; or list a date and a time of day; or list the year, month, day, hour, minute "
            "and second, as far as they go. Times that are not in the table can be its index."
        )
    in_index = len(names) == 1 and names[0] == table.index.name and names[0] not in table.columns
    return [] if in_index else [find_column(table, name) for name in names]


def times_of(table: pd.DataFrame, time: "Columns | None", *, dated: bool = False) -> pd.Index:
    """The time of each row, in the table's order: dates, durations or numbers, missing where a row has none.

    They come from the columns that ``time`` names, else from the index; else they are the rows' positions. If the
    caller needs them ``dated``, numbers that could be a spreadsheet's dates are taken for those, with a warning.
    """
    labels = time_columns(table, time)
    if len(labels) > 1:
        return _joined(table, labels)
    if not labels and isinstance(table.index, pd.DatetimeIndex):
        return table.index
    if labels:
        subject, cells = f"Column {labels[0]!r}", table[labels[0]]
    else:
        levels = [pd.Series(x, dtype=x.dtype) for x in map(table.index.get_level_values, range(table.index.nlevels))]
        # A climate model's calendar has days that pandas lacks, and no gaps.
        timed = [level for level in levels if looks_dated(level) or level.dtype.kind == "m"]
        if len(timed) != 1 or hasattr(table.index, "calendar"):
            _report_unused_dates(table)
            return pd.RangeIndex(len(table))
        subject, cells = "The index", timed[0]
    if cells.dtype.kind == "m":
        return pd.TimedeltaIndex(cells)
    if not labels or looks_dated(cells) or not mostly_numeric(cells):
        return _dates(subject, cells, table.index)
    numbers = numbers_view(table, labels[0])
    if not (dated and are_serials(numbers)):
        return pd.Index(cells.to_numpy() if cells.dtype == np.int64 else numbers)
    dates = as_dates(pd.Series(numbers))
    warn(
        f"{subject} holds numbers, which were taken for a spreadsheet's dates, in days: {dates.min().date()} to "
        f"{dates.max().date()}. If they are in another unit, convert them with pandas.to_timedelta.",
        DataWarning,
    )
    return dates


def _dates(subject: str, cells: pd.Series, index: pd.Index) -> pd.DatetimeIndex:
    dates = as_dates(cells)
    if (wrong := dates.isna() & cells.notna().to_numpy()).any():
        i = int(wrong.argmax())
        raise DataError(
            f"{subject} holds {cells.iloc[i : i + 1].tolist()[0]!r} in {locate(index, i)}, which is no date in the "
            "form of the others, or may have the day or the month first. Write them like 2024-01-31, or convert them "
            "with pandas.to_datetime."
        )
    return dates


def _joined(table: pd.DataFrame, labels: list[Hashable]) -> pd.DatetimeIndex:
    """Dates from a day and its time, or from a year, a month and so on."""
    first, given = table[labels[0]], table[labels].notna().all(axis=1).to_numpy()
    if looks_dated(first) or not mostly_numeric(first):
        days = _dates(f"Column {labels[0]!r}", first, table.index)
        # A row with no time of day counts at the start of its day.
        clock = np.nan_to_num(_clock_parts(table, labels[1:4]))
        dates = days.normalize() + (from_parts(1970, 1, 1, *clock) - np.datetime64("1970-01-01"))
        given = days.notna()
    else:
        dates = pd.DatetimeIndex(from_parts(*(numbers_view(table, label) for label in labels)))
    if (wrong := dates.isna() & given).any():
        i = int(wrong.argmax())
        raise DataError(
            f"Columns {listing(labels)} hold {', '.join(str(table[label].iloc[i]) for label in labels)} in "
            f"{locate(table.index, i)}, which is no date. List them in time= as the year (of four digits), month, "
            "day, hour, minute and second, as far as they go; or as a date and a time of day."
        )
    return dates


def _clock_parts(table: pd.DataFrame, labels: list[Hashable]) -> list[np.ndarray]:
    """Hours, and perhaps minutes and seconds: from a column of each, or from one like 06:30 or 630. No time is -1."""
    cells = table[labels[0]]
    if len(labels) == 1 and cells.dtype.kind == "m":
        return [cells.dt.total_seconds().to_numpy() / 3600]
    if len(labels) == 1 and not mostly_numeric(cells):
        parts = cells.astype(str).str.strip().str.extract(f"^{_CLOCK}$").to_numpy(dtype=float, na_value=np.nan)
        return [np.where(np.isnan(parts[:, 0]) & cells.notna(), -1, parts[:, 0]), parts[:, 1], parts[:, 2]]
    numbers = [numbers_view(table, label) for label in labels]
    return list(np.divmod(numbers[0], 100)) if len(labels) == 1 and np.mean(numbers[0] >= 100) > 0.25 else numbers


def _date_parts_in(table: pd.DataFrame) -> list[Hashable]:
    """The columns that are named as a year, a month, a day and so on; none unless the first three are there."""
    found: list[Hashable] = []
    for names in _PARTS:
        named = (label for label in table.columns if re.fullmatch(f"#?({names})", str(label).casefold()))
        if (label := next((label for label in named if label not in found), None)) is None:
            break
        found.append(label)
    return found if len(found) >= 3 else []


def _report_unused_dates(table: pd.DataFrame) -> None:
    candidates = {repr(label): as_dates(column) for label, column in table.items() if looks_dated(column)}
    if (parts := _date_parts_in(table)) and all(column.dtype.kind in "iuf" for _, column in table[parts].items()):
        candidates[repr(parts)] = pd.DatetimeIndex(from_parts(*table[parts].to_numpy(float, na_value=np.nan).T))
    spacings = {name: np.diff(dates.dropna().asi8) for name, dates in candidates.items()}
    for name, spacing in spacings.items():
        if len(spacing) and not 0 < np.max(spacing) < 1.5 * np.min(spacing):
            warn(
                f"Each row was taken as one step, but the dates in {name} have gaps, repeat or are out of order. "
                f"Pass time={name} to use them{', with any column of hours in a list' * (0 in spacing)}.",
                DataWarning,
            )
            return


def in_time_order(times: pd.Index, index: pd.Index) -> tuple[pd.Index, np.ndarray | slice]:
    """The known times of a series in order, and the rows that they come from. ``index`` is the table's."""
    if times.is_monotonic_increasing and times.is_unique and not times[:1].hasnans:
        return times, np.s_[:]
    known = np.flatnonzero(times.notna())
    if not len(known):
        raise DataError("Every time is missing.")
    if len(known) < len(times):
        warn(f"Dropped the rows with no time: {len(times) - len(known):,} of {len(times):,}.", DataWarning)
    order = known[times[known].argsort(kind="stable")]
    times = times[order]
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if len(repeats):
        one, other = (locate(index, int(order[repeats[0] + k])) for k in (0, 1))
        raise DataError(
            f"The time {times[repeats[0]]} is in both {one} and {other}. Keep one row for each time. If a date is "
            "spread over columns, list them all in time=; if the clocks went back then, give the times their zone."
        )
    return times, order
