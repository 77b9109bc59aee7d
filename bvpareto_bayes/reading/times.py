"""Dates and times, however a column or an index holds them."""

import re

import numpy as np
import pandas as pd

from bvpareto_bayes.reading.numerals import sample_of

MONTHS = {name: k for k, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
ORDERS = {"ymd": [0, 1, 2], "dmy": [2, 1, 0], "mdy": [2, 0, 1]}
"""The places of the year, the month and the day in a written date."""
MODEL_CALENDAR = "model calendar"
"""Marks the times of a climate model, which skip the real days that its calendar lacks."""

_MONTH = "|".join(MONTHS)
WRITTEN_DATE = re.compile(
    rf"\s*((1[5-9]|2\d)\d\d[-/](0[1-9]|1[0-2])\b|\d{{1,4}}([-/.])\d\d?\4\d{{1,4}}\b|\d{{8}}[T ]\d\d"
    rf"|(\d\d?[ -])?({_MONTH})[a-z]*[ -]\d|\d\d?({_MONTH})\d)",
    re.IGNORECASE,
)
_OFFSET = r"[:T]\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_DIGITS = re.compile(r"\s*\d+(\.\d*)?\s*")
_TWO_YEARS = r"^[a-zA-Z ]*(\d{4}) ?[-/\u2013] ?(?:\d\d)?(\d\d)$"
_REWRITES = {
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+| ?(utc|gmt|z)$": "",
    r"(\d)(st|nd|rd|th)": r"\1",
    r"xx|\?\?": "00",
    rf"({_MONTH})[a-z]*": r" \1 ",
    r"^(\d{4})$": r"\1-00-00",
    r"^(\d{4})-(\d\d)$": r"\1-\2-00",
    r"^(\d\d?)[-/](\d{4})$": r"\2-\1-01",
    r"^(\d{4})\W+([a-z]{3})\W+(\d\d?)": r"\3 \2 \1",
    r"^ ([a-z]{3})\W+(\d\d?)\W+(\d+)": r"\2 \1 \3",
    r"^ ([a-z]{3})\W+(\d+)$": r"1 \1 \2",
}
"""In turn, these leave three fields and a time of day. A named month is the second, and an unknown part is 00."""
_FIELDS = r"^(\d{1,4})[-/., ]+(\d\d?|[a-z]{3})[-/., ]+(\d{4}|\d\d?)(?:$|[-t_:, ]+)(.*)"
_CLOCK = r"^(\d\d?)(?:[-:]([0-5]\d))?(?:[-:]([0-6]\d(?:\.\d+)?))? ?(?:[ap]m)?$"
_LONGEST_SPAN = 90
"""Of a record whose years have two digits. In a longer one, the century is in doubt."""
_NAMED_DATE = re.compile(r"(?i)(?<![a-z])(?<!to.)(date|datetime|timestamp|datum|fecha)(?![a-z])")
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")


def looks_dated(cells: pd.Series) -> bool:
    """Whether the cells are dates or periods, or mostly are written as dates are.

    Numbers count if they are like 20210131, or are a spreadsheet's serials in a column that is named as a date.
    """
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    sample = sample_of(cells)
    if (numbers := _numbers(sample)) is None:
        return 2 * sum(bool(WRITTEN_DATE.match(str(cell))) for cell in sample) > len(sample)
    if _NAMED_DATE.search(str(cells.name)) and are_serials(numbers):
        return True
    # Of other whole numbers of eight digits, at most 4% are dates by chance; of six digits, 12%.
    return 4 * np.isnat(_real_dates(*_compact(numbers))).sum() < len(numbers)


def are_serials(numbers: np.ndarray) -> bool:
    """Whether the numbers could be a spreadsheet's dates, which count days from the end of 1899."""
    # Spreadsheets count rightly from March 1900, and a record ends between 1927 and 2119.
    return bool(not np.any(numbers < 61) and 10_000 <= np.fmax.reduce(numbers, initial=0) < 80_000)


def as_dates(cells: pd.Series, order: str | None = None) -> pd.DatetimeIndex:
    """The cells as dates, missing where they cannot be read. Text that has two readings needs its ``order``."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells)
    if (numbers := _numbers(cells)) is not None:
        return pd.DatetimeIndex(_from_serials(numbers) if are_serials(numbers) else from_parts(*_compact(numbers)))
    text = cells.astype(str).str.strip().where(cells.notna())
    if sample_of(text).str.match(_TWO_YEARS).all():
        first, second = _as_floats(text.str.extract(_TWO_YEARS))
        if not np.any((first + 1 - second) % 100 > 0) and text.nunique() > 1:  # Treaty years, such as 2001/02.
            return pd.DatetimeIndex(from_parts(first, 7))
    # Offsets change with daylight saving, and only UTC can hold both.
    zoned = bool(text.str.contains(_OFFSET, na=False).any())
    readings = [pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned)]
    if readings[0].count() < text.count():
        readings += _readings(text.str.lower(), order)
    best = max(readings, key=pd.Series.count)
    is_clear = all(each.count() < best.count() or each.equals(best) for each in readings[1:])
    return pd.DatetimeIndex(best if is_clear else readings[0])


def _as_floats(fields: pd.DataFrame) -> np.ndarray:
    """A row of numbers for each field."""
    return fields.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan).T


def _readings(text: pd.Series, order: str | None) -> list[pd.Series]:
    """The dates under each order of year, month and day that the text allows."""
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement, regex=True)
    fields = text.str.extract(_FIELDS)
    orders, clock, readings = [order] if order else list(ORDERS), clock_parts(fields.pop(3)), []
    if fields[1].isin(MONTHS).any():
        orders, fields[1] = ["dmy"], fields[1].map(MONTHS)
    elif fields[0].str.len().max() == 4:
        orders = ["ymd"]
    for name in orders:
        year, month, day = _as_floats(fields[ORDERS[name]])
        year = np.where(fields[ORDERS[name][0]].str.len() == 4, year, in_full(year))
        readings.append(pd.Series(from_parts(year, month, day, *clock), text.index))
    return readings


def clock_parts(cells: pd.Series) -> list[np.ndarray]:
    """The hours, minutes and seconds in text like 06:30 or 6:30 PM. A blank or ``--:--`` is 0, and other text NaN."""
    text = cells.astype(str).where(cells.notna(), "").str.lower().str.strip(" -:?.")
    hour, minute, second = _as_floats(text.replace("", "0").str.extract(_CLOCK))
    hour = np.where(text.str.endswith("m"), hour % 12 + 12 * text.str.endswith("pm"), hour)
    return [hour, np.nan_to_num(minute), np.nan_to_num(second)]


def in_full(years: np.ndarray) -> np.ndarray:
    """Years of two digits in the century that ends with next year; NaN where that is in doubt."""
    latest = pd.Timestamp.now().year + 1
    full = np.where(years < 100, latest - (latest - years) % 100, np.nan)
    in_doubt = np.fmax.reduce(full, initial=0) - np.fmin.reduce(full, initial=latest) > _LONGEST_SPAN
    return np.where(years >= 1000, years, np.nan if in_doubt else full)


def from_parts(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int = 1, *clock: np.ndarray) -> np.ndarray:
    """Dates from years and months, and any of days, hours, minutes and seconds; missing where there is no such date.

    Day 0 is unknown, and stands for the middle of its month; with month 0, for the middle of its year. A climate
    model's year of 360 or 366 days, known by its 29 and 30 February, is spread over the real one.
    """
    month, day = np.where((month == 0) & (day == 0), 7, month), np.where(day == 0, 15, day)
    dates = _real_dates(year, month, day, *clock)
    if np.sum(np.isnat(dates) & (month == 2) & np.isin(day, (29, 30))) < 2:
        return dates
    start = _real_dates(year, 1)
    length = (_real_dates(year + 1, 1) - start) / np.timedelta64(1, "D")
    if np.nanmax(day) > 30:
        return start + (_real_dates(2000, month, day, *clock) - np.datetime64("2000")) * (length / 366)
    time_of_day = _real_dates(year, month, 1, *clock) - _real_dates(year, month)
    return start + _durations((30 * month + day - 31) * length // 360 * 86_400) + time_of_day


def _real_dates(*parts: np.ndarray | int) -> np.ndarray:
    """Those that the Gregorian calendar has. Hour 24 is the end of its day."""
    year, month, day, hour, minute, second = np.broadcast_arrays(*parts, *(1, 0, 0, 0)[len(parts) - 2 :])
    clock = 3600 * hour + 60 * minute + second
    valid = np.isin(year, range(10_000)) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    valid &= (np.min([hour, minute, second], axis=0) >= 0) & (minute < 60) & (second <= 60) & (clock <= 86_400)
    months = np.where(valid, 12 * (year - 1970) + month - 1, np.nan).astype("datetime64[M]")
    days = months + np.where(valid, day - 1, np.nan).astype("timedelta64[D]")
    return days + _durations(np.where(days < months + np.timedelta64(1, "M"), clock, np.nan))


def _durations(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("timedelta64[us]")


def _numbers(cells: pd.Series) -> np.ndarray | None:
    """The cells as numbers, if all are numbers or digits."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(dtype=float, na_value=np.nan)
    if all(_DIGITS.fullmatch(str(cell)) for cell in cells.dropna()):
        return cells.astype(str).where(cells.notna(), "nan").to_numpy(dtype=float)
    return None


def _compact(numbers: np.ndarray) -> list[np.ndarray]:
    """The year, month and so on of numbers like 202101, 20210131, 2021013123 and so on, which all have one length."""
    numbers = np.where((numbers >= 1e5) & (numbers < 1e14), numbers, np.nan)
    pairs = 1 if np.isnan(numbers).all() else int(np.log10(np.nanmedian(numbers)) - 3) // 2
    year = numbers // 100**pairs
    year = np.where((year >= 1700) & (year < 2400) & (numbers % 1 == 0), year, np.nan)
    return [year, *(numbers // 100**k % 100 for k in reversed(range(pairs)))]


def _from_serials(numbers: np.ndarray) -> np.ndarray:
    seconds = numbers * 86_400
    minutes = 60 * np.rint(seconds / 60)
    # A time of day written with four decimals is up to 4.4 seconds out.
    return _SERIAL_ORIGIN + _durations(minutes if np.nanmax(np.abs(seconds - minutes)) < 4.5 else seconds.round(3))
