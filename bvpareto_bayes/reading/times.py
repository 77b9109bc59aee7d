"""Dates and times, however a column or an index holds them."""

import re

import numpy as np
import pandas as pd

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"\s*((1[5-9]|2\d)\d\d[-/](0[1-9]|1[0-2])\b|\d{{1,4}}([-/.])\d\d?\4\d{{1,4}}\b|\d{{8}}[T ]\d\d"
    rf"|(\d\d?[ -])?({_MONTH})[a-z]*[ -]\d)",
    re.IGNORECASE,
)
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$"
_DIGITS = r"\d+(?:\.\d*)?"
_SPELLINGS = [
    day + clock
    for day in (
        *(mark.join(order) for mark in "-/." for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
        *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%Y-%m-%d", "%Y/%m/%d"),
    )
    for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", "-%H", "-%H-%M", "-%H-%M-%S")
]
_NAMED_DATE = re.compile(r"(?<![a-z])(?<!to.)(date|datetime|timestamp|datum|fecha)(?![a-z])")
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")
_SERIALS = (61, 10_000, 80_000)
"""The first serial that spreadsheets count rightly (March 1900), and the range of a record's last (1927 to 2119)."""
_SAMPLE = 200


def is_written_date(text: str) -> bool:
    """Whether a text begins as dates do."""
    return _DATE.match(text) is not None


def looks_dated(cells: pd.Series) -> bool:
    """Whether the cells are dates or periods, or mostly are written as dates are.

    Numbers count if they are like 20210131, or are a spreadsheet's serials in a column that is named as a date.
    """
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    sample = cells.iloc[:: max(1, len(cells) // _SAMPLE)].dropna()
    sample = sample if len(sample) else cells.dropna().iloc[:_SAMPLE]
    if (numbers := _numbers(sample)) is not None:
        return _are_compact(numbers) or (bool(_NAMED_DATE.search(str(cells.name).casefold())) and are_serials(numbers))
    return cells.dtype.kind in "OU" and 2 * sum(is_written_date(str(cell)) for cell in sample) > len(sample)


def are_serials(numbers: np.ndarray) -> bool:
    """Whether the numbers could be a spreadsheet's dates, which count days from the end of 1899."""
    known = numbers[~np.isnan(numbers)]
    return bool(len(known) and known.min() >= _SERIALS[0] and _SERIALS[1] <= known.max() < _SERIALS[2])


def as_dates(cells: pd.Series) -> pd.DatetimeIndex:
    """The cells as dates, missing where they cannot be read. Text that has two readings is not read."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells)
    if (numbers := _numbers(cells)) is not None:
        return pd.DatetimeIndex(_from_serials(numbers) if are_serials(numbers) else _from_compact(numbers))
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


def from_parts(*parts: np.ndarray | int) -> np.ndarray:
    """Dates from years and months, and any of days, hours, minutes and seconds; missing where there is no such date.

    Hour 24 is the end of its day.
    """
    year, month, day, hour, minute, second = np.broadcast_arrays(*parts, *(1, 0, 0, 0)[len(parts) - 2 :])
    valid = np.ones(len(year), dtype=bool)
    for part, low, high in ((year, 1000, 2999), (month, 1, 12), (day, 1, 31)):
        valid &= (low <= part) & (part <= high) & (part == np.floor(part))
    clock = 3600 * hour + 60 * minute + second
    valid &= (np.minimum(hour, np.minimum(minute, second)) >= 0) & (minute < 60) & (second <= 60) & (clock <= 86_400)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months + np.where(valid, day - 1, 0).astype(np.int64).astype("timedelta64[D]")
    valid &= days.astype("datetime64[M]") == months
    return days + _durations(np.where(valid, clock, np.nan))


def _durations(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("timedelta64[us]")


def _numbers(cells: pd.Series) -> np.ndarray | None:
    """The cells as numbers, if all are numbers or digits."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(dtype=float, na_value=np.nan)
    if cells.dtype.kind in "OU" and all(re.fullmatch(_DIGITS, str(cell).strip()) for cell in cells.dropna()):
        return cells.astype(str).where(cells.notna(), "nan").to_numpy(dtype=float)
    return None


def _are_compact(numbers: np.ndarray) -> bool:
    # Of other whole numbers of eight digits, at most 4% are dates by chance; of six digits, 12%.
    return bool(np.count_nonzero(~np.isnat(_from_compact(numbers))) > 0.75 * len(numbers))


def _from_compact(numbers: np.ndarray) -> np.ndarray:
    """Dates from numbers like 202101, 20210131, 2021013123 and so on, which all have one length."""
    numbers = np.where((numbers >= 1e5) & (numbers < 1e14), numbers, np.nan)
    digits = 6 if np.isnan(numbers).all() else int(np.log10(np.nanmedian(numbers))) + 1
    pairs = (digits - 4) // 2
    year = numbers // 100**pairs
    year = np.where((year >= 1700) & (year < 2400) & (numbers % 1 == 0), year, np.nan)
    return from_parts(year, *(numbers // 100**k % 100 for k in reversed(range(pairs))))


def _from_serials(numbers: np.ndarray) -> np.ndarray:
    seconds = numbers * 86_400
    minutes = 60 * np.rint(seconds / 60)
    # A time of day written with four decimals is up to 4.4 seconds out.
    return _SERIAL_ORIGIN + _durations(minutes if np.nanmax(np.abs(seconds - minutes)) < 4.5 else seconds.round(3))
