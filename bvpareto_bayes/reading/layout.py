"""Where the column names and the first row of data are, among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.numerals import TEXT_CODES, is_missing, is_number
from bvpareto_bayes.reading.times import WRITTEN_DATE

TOTAL = r"total[es]?|totaal|\bsum\b|summe|somme|gesamt|ergebnis|\ball\b|合计|合計|小计|小計|итого"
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
_REMARK = re.compile(r"#( |#|$)|```|.*:$")
_TOTAL = re.compile(rf"(grand )?({TOTAL})", re.IGNORECASE)
_CALENDAR = re.compile(r"date|year|month|day", re.IGNORECASE)
_YEAR = re.compile(r"(19[5-9]|20[0-4])\d")


class Row:
    """One of the first rows of a file: its number there, its cells, and which of them are numbers or words."""

    def __init__(self, line: int, cells: Iterable[str], place: str = "Line") -> None:
        self.line = line
        self.cells = list(map(str.strip, cells))
        self.filled = [j for j, cell in enumerate(self.cells) if cell]
        self.numbers = {j for j in self.filled if is_number(self.cells[j])}
        self.words = {j for j in self.filled if not is_missing(self.cells[j])} - self.numbers
        self.distinct = set(self.cells) - {""}
        self.is_remark = bool(_REMARK.match(next(filter(None, self.cells), "")))
        self.shown = f"{place} {line} ({', '.join(self.cells)!r:.60})"


class Layout(NamedTuple):
    """The shape of the table in a file."""

    named: dict[int, str]
    """The names of the columns that have one, by place."""
    start: int
    """The line at which the data begin."""
    width: int
    numeric: frozenset[int]
    row_names: bool = False
    """Whether the names are one short, as R's write.table leaves them."""


def body_rows(rows: Sequence[Row]) -> list[Row]:
    """The rows that hold numbers and have the commonest width."""
    plain = [row for row in rows if row.filled and not row.is_remark] or rows
    pool = [row for row in plain if row.numbers] or plain
    widths = Counter(len(row.cells) for row in plain)
    width = max((len(row.cells) for row in pool), key=widths.__getitem__, default=0)
    return [row for row in pool if len(row.cells) == width]


def find_layout(rows: Sequence[Row], header: bool | None, titles: bool) -> Layout:
    """Find the table in the first rows of a file. Without `titles`, it begins at the first row that is not blank."""
    rows = [row for row in rows if row.filled]
    if not rows:
        raise DataError("The file is empty, or has nothing below the rows that were skipped.")
    body = body_rows(rows)
    width = len(body[0].cells)
    numbers = Counter(j for row in body for j in row.numbers)
    words = Counter(j for row in body for j in row.words)
    shape = Layout({}, 0, width, frozenset(j for j in numbers if numbers[j] >= words[j]))

    considered = (rows if shape.numeric else body) if titles else rows[:1]
    above = takewhile(lambda row: not _is_data(row, shape), considered)
    candidates = [row for row in above if shape.numeric and _names(row, shape)]
    candidates[1:] = [row for row in candidates[1:] if not _lacks_values(row, shape)]
    opening = next((row for row in considered if shape.numeric and not _is_title(row, shape)), considered[0])
    if header is not None and not header:
        return shape._replace(start=next((row for row in candidates if not row.is_remark), opening).line)
    if candidates:
        named = _choose(candidates, rows, shape)
    elif header or not shape.numeric or _is_numbered_header(opening, body, shape):
        named = opening
    else:
        for row in rows:
            if row.line == opening.line - 1 and len(row.words) > 1 and not row.is_remark:
                raise _misfit(row, width)
        return shape._replace(start=opening.line)

    names = _names(named, shape) or named.cells
    used = 1 + max(row.filled[-1] for row in body)
    row_names = len(names) + 1 == width == used
    if any(names[width:]) or len(names) + row_names < used:
        raise _misfit(named, width)
    by_place = {j: name for j, name in enumerate(names, row_names) if name}
    below = takewhile(lambda row: shape.numeric and _is_preamble(row, shape), rows[rows.index(named) + 1 :])
    return Layout(by_place, [named, *below][-1].line + 1, width, shape.numeric, row_names)


def _is_preamble(row: Row, shape: Layout) -> bool:
    """Whether a row below the names holds units, field widths or a comment."""
    is_comment = row.is_remark and row.cells[0].startswith("#") and not row.numbers & shape.numeric
    is_words = shape.numeric <= row.words and _names(row, shape) and not _lacks_values(row, shape)
    return bool(is_comment or is_words or _is_units(row, shape))


def _is_data(row: Row, shape: Layout) -> bool:
    is_setting = 0 in row.words and (len(row.filled) == 2 < shape.width or _TOTAL.match(row.cells[0]))
    clean = bool(row.numbers & shape.numeric) and not row.words & shape.numeric
    return clean and not row.is_remark and not is_setting and (len(row.cells) == shape.width or not row.words)


def _is_title(row: Row, shape: Layout) -> bool:
    misfits = len(row.cells) != shape.width or not row.numbers & shape.numeric
    return row.is_remark or bool(row.words and misfits)


def _is_units(row: Row, shape: Layout) -> bool:
    cells = {cell.removeprefix("#").strip() for cell in row.cells} - {""}
    # Dashes are zeros to accountants, but a row of data would have its labels.
    may_be_data = cells == {"-"} and len(shape.numeric) == shape.width
    return all(map(_UNIT.fullmatch, cells)) and not may_be_data


def _lacks_values(row: Row, shape: Layout) -> bool:
    """Whether a row without numbers is data all the same: it has a date, or a code in the place of each number."""
    cells = {row.cells[j] for j in row.words & shape.numeric}
    return cells <= TEXT_CODES or any(WRITTEN_DATE.match(row.cells[j]) for j in row.words - shape.numeric)


def _spans_columns(upper: Row, lower: Row) -> bool:
    return len(upper.distinct) < len(lower.filled) - (not upper.cells[0])


def _describes(lower: Row, upper: Row, shape: Layout) -> bool:
    """Whether the lower of two rows of words gives the units of the upper, or cannot be the names as that can."""
    if lower.line != upper.line + 1 or (lower.is_remark and any(map(_CALENDAR.fullmatch, lower.cells))):
        return False
    return _is_units(lower, shape) or (len(lower.distinct) < len(lower.filled) and not _spans_columns(upper, lower))


def _names(row: Row, shape: Layout) -> list[str] | None:
    """The column names that a row would give, if it can be a header."""
    first, *rest = row.cells
    cells = rest if first == "#" and len(rest) == shape.width else [first.removeprefix("# ").strip(), *rest]
    is_lone = len(row.filled) == 1 < shape.width and cells[0]
    if is_lone or not row.words or row.numbers & shape.numeric or any(cells[shape.width :]):
        return None
    if len(cells) < shape.width:
        return None if len(cells) + 1 < shape.width or row.numbers or row.is_remark else cells
    wanted = [j for j in shape.numeric if j or cells[0]]
    return cells if 2 * sum(bool(cells[j]) for j in wanted) > len(wanted) or not wanted else None


def _choose(candidates: list[Row], rows: list[Row], shape: Layout) -> Row:
    """The header, among the rows of words above the data."""
    *others, lower = [row for row in candidates if not row.is_remark] or candidates
    while others and _describes(lower, others[-1], shape):
        lower = others.pop()
    set_apart = len(shape.numeric) > 1 and all(row.is_remark for row in rows if row.line == lower.line - 1)
    if not others or lower.is_remark or set_apart or _spans_columns(others[-1], lower):
        return lower
    upper = others[-1]
    raise DataError(
        f"{upper.shown} and {lower.shown} may each hold the column names. If they are in the first, pass "
        f"skip_rows={upper.line - 1} (--skip-rows); if in the second, skip_rows={lower.line - 1}; if in neither, "
        f"skip_rows={lower.line}."
    )


def _is_numbered_header(row: Row, body: list[Row], shape: Layout) -> bool:
    """Whether a first row with numbers in it holds names."""
    cells = [row.cells[j] for j in sorted(row.numbers)]
    rest = [other.cells[j] for other in body if other is not row for j in other.numbers & row.numbers]
    counting = cells == list(map(str, range(len(cells))))
    # Heights and terms, such as 10m and 3M, are spelt as millions are.
    lettered = all(cell[-1].isalpha() for cell in cells) and not any(cell[-1].isalpha() for cell in rest)
    several = len(set(cells)) == len(cells) > 1
    if several and (lettered or (counting and row.cells == ["", *cells])):
        return True
    years = all(map(_YEAR.fullmatch, cells)) and not any(map(_YEAR.fullmatch, rest[:4]))
    unlike_rest = lettered or (several and (years or (counting and not any(map(str.isdigit, rest)))))
    if row.words & shape.numeric or (rest and unlike_rest):
        raise DataError(
            f"{row.shown} may hold column names or data. Pass header=True (--header) if it holds names, or "
            "header=False (--no-header) if it holds data."
        )
    return False


def _misfit(row: Row, width: int) -> DataError:
    return DataError(
        f"{row.shown} has {len(row.filled)} names, but the rows below have {width} fields. Quote names and numbers "
        f"that hold the separator, name it with sep= (--sep), or pass skip_rows={row.line} (--skip-rows) to read the "
        "rows without names."
    )
