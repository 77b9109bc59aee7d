"""Where the column names and the first row of data are, among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.numerals import TEXT_CODES, is_missing, is_number
from bvpareto_bayes.reading.times import is_written_date

_MEASURE = (
    r"[-%$£€¥]|(°|deg(rees?)?[ _]?)[cftn]?|[kcm]?m|[kmuµμ]?g|m?l|[sh]|cfs|cumecs?|ft|in|kn|kts?|knots|mph|nmi|[hk]?pa"
    r"|mb(ar)?|pp[mb]|psu|[km]?wh?|(second|minute|hour|day|week|month|year|dollar|euro|met(er|re)|unit)s?"
    r"|sec|min|mn|hr|dy|mo|yr|usd|eur|gbp|chf"
)
_FACTOR = rf"({_MEASURE}|[dk](?=-)|(?<=/)d)(\^?-?[123]|⁻?[¹²³])?"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|(0\.0*1 ?)?{_FACTOR}([/ .]{_FACTOR})*|text|number|date|utc|gmt|yyyy[-/ :mdhs]*|hh:mm(:ss)?"
    r"|\d+[sdn]|:?[-=_]{3,}:?",  # The widths of fields in RDB files, and rules.
    re.IGNORECASE,
)
_CALENDAR = frozenset(["date", "year", "month", "day"])
_SETTLE_HEADER = "Pass header=True (--header) if it holds names, or header=False (--no-header) if it holds data."


class Row:
    """One of the first rows of a file: its number there, its cells, and which of them are numbers or words."""

    def __init__(self, line: int, cells: Sequence[str]) -> None:
        self.line = line
        self.cells = [cell.strip() for cell in cells]
        self.filled = [j for j, cell in enumerate(self.cells) if cell]
        self.numbers = {j for j in self.filled if is_number(self.cells[j])}
        self.words = {j for j in self.filled if j not in self.numbers and not is_missing(self.cells[j])}
        first = self.cells[self.filled[0]] if self.filled else ""
        self.is_remark = first.endswith(":") or first == "#" or first.startswith(("# ", "##", "```"))

    def __str__(self) -> str:
        return repr(", ".join(self.cells)[:60])


class Layout(NamedTuple):
    """The shape of the table in a file."""

    names: list[str] | None
    """One for each field of a row; empty where a column has no name."""
    start: int
    """The line at which the data begin."""
    width: int
    numeric: frozenset[int]
    row_names: bool = False
    """Whether the names are one short, as R's write.table leaves them."""


def body_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows that hold numbers and have the commonest width."""
    plain = [row for row in rows if row.filled and not row.is_remark] or [row for row in rows if row.filled]
    pool = [row for row in plain if row.numbers] or plain
    widths = Counter(len(row.cells) for row in plain)
    width = max((len(row.cells) for row in pool), key=widths.__getitem__, default=0)
    return [row for row in pool if len(row.cells) == width]


def find_layout(rows: Sequence[Row], header: bool | None, titles: bool, place: str) -> Layout:
    """Find the table in the first rows of a file. Without `titles`, it begins at the first row that is not blank."""
    rows = [row for row in rows if row.filled]
    if not rows:
        raise DataError("The file is empty, or has nothing below the rows that were skipped.")
    body = body_rows(rows)
    width = len(body[0].cells)
    numbers = Counter(j for row in body for j in row.numbers)
    words = Counter(j for row in body for j in row.words)
    numeric = frozenset(j for j in numbers if numbers[j] >= words[j])
    shape = Layout(None, 0, width, numeric)

    first = next((i for i, row in enumerate(rows) if _is_data(row, shape)), len(rows))
    above = rows[:first] if titles else rows[: min(first, 1)]
    candidates = [row for row in above if _names(row, shape) is not None]
    candidates = candidates[:1] + [row for row in candidates[1:] if not _lacks_values(row, shape)]
    opening = next((row for row in rows if not _is_title(row, shape)), rows[0]) if titles else rows[0]
    if not numeric:
        candidates, opening = [], body[0] if titles else rows[0]
        header = header is not False
    if header is False:
        start = min([opening.line, *(row.line for row in candidates if not row.is_remark)])
        return shape._replace(start=start)
    if candidates:
        named = _choose(candidates, rows, shape, place)
    elif header or _is_numbered_header(opening, body, shape, place):
        named = opening
    else:
        before = next((row for row in rows if row.line == opening.line - 1), None)
        if before is not None and len(before.words) > 1 and not before.is_remark:
            raise _misfit(before, width, place)
        return shape._replace(start=opening.line)

    names = _names(named, shape) or named.cells
    used = 1 + max(row.filled[-1] for row in body)
    row_names = len(names) == width - 1 and used == width
    if any(names[width:]) or (len(names) < used and not row_names):
        raise _misfit(named, width, place)
    names = ["", *names] if row_names else (names + [""] * width)[:width]
    last = _end_of_header(named, rows, shape) if numeric else named
    return Layout(names, last.line + 1, width, numeric, row_names)


def _end_of_header(named: Row, rows: Sequence[Row], shape: Layout) -> Row:
    """The last of the rows of units, field widths and comments below the names."""
    last = named
    for row in (row for row in rows if row.line > named.line):
        is_comment = row.is_remark and row.cells[0].startswith("#") and not row.numbers & shape.numeric
        is_words = shape.numeric <= row.words and _names(row, shape) and not _lacks_values(row, shape)
        if not (is_comment or is_words or _is_units(row, shape)):
            break
        last = row
    return last


def _is_data(row: Row, shape: Layout) -> bool:
    is_setting = shape.width > 2 and row.filled == [0, 1] and 0 in row.words
    clean = bool(row.numbers & shape.numeric) and not row.words & shape.numeric
    return clean and not row.is_remark and not is_setting and (len(row.cells) == shape.width or not row.words)


def _is_title(row: Row, shape: Layout) -> bool:
    if row.is_remark:
        return True
    return bool(row.words) and (len(row.cells) != shape.width or not row.numbers & shape.numeric)


def _is_units(row: Row, shape: Layout) -> bool:
    cells = [cell for j in row.filled if (cell := row.cells[j].removeprefix("#").strip())]
    # Dashes are zeros to accountants, but a row of data would have its labels.
    may_be_data = set(cells) == {"-"} and len(shape.numeric) == shape.width
    return all(_UNIT.fullmatch(cell) for cell in cells) and not may_be_data


def _lacks_values(row: Row, shape: Layout) -> bool:
    """Whether a row without numbers is data all the same: it has a date, or a code in the place of each number."""
    cells = {row.cells[j] for j in row.words & shape.numeric}
    return cells <= TEXT_CODES or any(is_written_date(row.cells[j]) for j in row.words - shape.numeric)


def _repeats_cells(row: Row) -> bool:
    return len({row.cells[j] for j in row.filled}) < len(row.filled)


def _spans_columns(upper: Row, lower: Row) -> bool:
    return len({upper.cells[j] for j in upper.filled}) < len(lower.filled) - (not upper.cells[0])


def _describes(lower: Row, upper: Row, shape: Layout) -> bool:
    """Whether the lower of two rows of words gives the units of the upper, or cannot be the names as that can."""
    if lower.line != upper.line + 1 or (lower.is_remark and _CALENDAR & {cell.casefold() for cell in lower.cells}):
        return False
    return _is_units(lower, shape) or (_repeats_cells(lower) and not _spans_columns(upper, lower))


def _names(row: Row, shape: Layout) -> list[str] | None:
    """The column names that a row would give, if it can be a header."""
    cells = list(row.cells)
    if cells[0] == "#" and len(cells) == shape.width + 1:
        cells = cells[1:]
    elif cells[0].startswith("# "):
        cells[0] = cells[0][2:].strip()
    if not row.words or row.numbers & shape.numeric or any(cells[shape.width :]):
        return None
    if len(row.filled) < min(2, shape.width) and cells[0]:
        return None
    if len(cells) < shape.width:
        return cells if len(cells) == shape.width - 1 and not row.numbers and not row.is_remark else None
    wanted = [j for j in shape.numeric if j or cells[0]]
    return cells if 2 * sum(bool(cells[j]) for j in wanted) > len(wanted) or not wanted else None


def _choose(candidates: list[Row], rows: list[Row], shape: Layout, place: str) -> Row:
    """The header, among the rows of words above the data."""
    candidates = [row for row in candidates if not row.is_remark] or candidates
    while len(candidates) > 1 and _describes(candidates[-1], candidates[-2], shape):
        candidates = candidates[:-1]
    if len(candidates) == 1 or candidates[-1].is_remark:
        return candidates[-1]
    upper, lower = candidates[-2:]
    set_apart = len(shape.numeric) > 1 and all(row.is_remark for row in rows if row.line == lower.line - 1)
    if _spans_columns(upper, lower) or set_apart:
        return lower
    raise DataError(
        f"The column names may be in {place} {upper.line} ({upper}) or in {place} {lower.line} ({lower}). "
        f"If they are in the first, pass skip_rows={upper.line - 1} (--skip-rows); if in the second, "
        f"skip_rows={lower.line - 1}; if in neither, skip_rows={lower.line}."
    )


def _is_numbered_header(row: Row, body: list[Row], shape: Layout, place: str) -> bool:
    """Whether a first row with numbers in it holds names."""
    cells = [row.cells[j] for j in sorted(row.numbers)]
    counting = cells == [str(j) for j in range(len(cells))] and len(cells) > 1
    if counting and not row.cells[0] and len(cells) == shape.width - 1:
        return True
    rest = [other.cells[j] for other in body if other is not row for j in other.numbers & row.numbers]
    years = len(set(cells)) == len(cells) > 1 and all(map(_is_year, cells)) and not any(map(_is_year, rest[:4]))
    counting = counting and not any(cell.isdigit() for cell in rest)
    # Heights and terms, such as 10m and 3M, are spelt as millions are.
    lettered = all(cell[-1].isalpha() for cell in cells) and not any(cell[-1].isalpha() for cell in rest)
    if lettered and len(cells) > 1:
        return True
    if row.words & shape.numeric or (rest and (years or counting or lettered)):
        raise DataError(f"{place.capitalize()} {row.line} ({row}) may hold column names or data. {_SETTLE_HEADER}")
    return False


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"19[5-9]\d|20[0-4]\d", cell) is not None


def _misfit(row: Row, width: int, place: str) -> DataError:
    return DataError(
        f"{place.capitalize()} {row.line} ({row}) has {len(row.filled)} names, but the rows below have {width} "
        f"fields. Quote names and numbers that hold the separator, name it with sep= (--sep), or pass "
        f"skip_rows={row.line} (--skip-rows) to read the rows without names."
    )
