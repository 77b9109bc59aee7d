"""Dates and times, however a column or an index holds them."""

import re

import pandas as pd

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\s*((1[5-9]|2\d)\d\d[-/](0[1-9]|1[0-2])\b|\d{{1,4}}([-/.])\d\d?\4\d{{1,4}}\b"
    rf"|(\d\d?[ -])?({_MONTH})[a-z]*[ -]\d)",
    re.IGNORECASE,
)
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$"
_SPELLINGS = [
    day + clock
    for day in (
        *(mark.join(order) for mark in "-/." for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
        *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    )
    for clock in ("", " %H:%M", " %H:%M:%S")
]


def looks_dated(cells: pd.Series) -> bool:
    """Whether the cells are dates or periods, or mostly begin as dates do when written."""
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    first = cells.dropna().iloc[:20] if cells.dtype.kind in "OU" else ()
    return 2 * sum(bool(_DATE.match(str(cell))) for cell in first) > len(first)


def as_dates(cells: pd.Series) -> pd.DatetimeIndex:
    """The cells as dates, missing where they cannot be read. Text that has two readings is not read."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells)
    text = cells.astype(str).str.strip().where(cells.notna())
    # Offsets change with daylight saving, and only UTC can hold both.
    zoned = bool(text.str.contains(_OFFSET, na=False).any())
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned)
    if dates.isna().all() and text.notna().any():
        first = text.dropna().iloc[:1]
        fitting = [form for form in _SPELLINGS if pd.to_datetime(first, format=form, errors="coerce").notna().all()]
        readings = [pd.to_datetime(text, format=form, errors="coerce") for form in fitting]
        best = max(readings, key=pd.Series.count, default=dates)
        if all(reading.count() < best.count() or reading.equals(best) for reading in readings):
            dates = best
    return pd.DatetimeIndex(dates)
