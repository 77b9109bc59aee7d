"""Numbers as people write them: decimal marks, digit groups, currency signs."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
"""Missing in any column."""
TEXT_CODES = frozenset(["MM", "M", "-", "--", "---", "?", "*", "**", "***", "****", "n.a.", "n.d.", "missing"])
"""What publishers often write among numbers for a missing one. These are missing only where a user says so."""
GROUP_MARKS = (",", ".", " ", "'", "_")
PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)

# "None" is a fair group label, so these are missing only among numbers. A dash is not: accountants write it for zero.
_MISSING_NUMBER = {word.casefold() for word in MISSING} | {"none", ".", "-nan"}
# Unicode's own folding would turn a footnote mark, as in 12², into a digit.
_FOLD = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)
_CURRENCY = r"(?:[A-Z]{0,2}[$£¥\u20a0-\u20bf\uffe5]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|kr\.?|Rs\.?|zł|Kč)"
_DRESSED = re.compile(
    rf"(?P<lead>[+-]?) ?(?:(?P<before>{_CURRENCY}) *)?(?P<sign>[+(-]?)"
    rf"(?P<digits>[.,]?\d(?:[\d.,'_ ]*\d)?\.?(?:[eE][+-]?\d+)?)(?P<trail>[)-]?)(?: *(?P<after>{_CURRENCY}))?",
    re.ASCII,
)
_GROUPED = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '_])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|[1-9]\d?(?P<lakh>[{other}])(?:\d\d(?P=lakh))+\d{{3}})(?:[{mark}](?P<part>\d*))?(?P<power>[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
BOUND = re.compile(r"\s*(?:(?P<below><=?|\u2264)|>=?|\u2265)\s*(?P<number>[^<>\u2264\u2265]+)")
_LONGEST = 400
_SAMPLE = 200


class Numeral(NamedTuple):
    """The value of a text under each decimal mark; None where that mark does not fit. ``<5`` has a ``bound``."""

    point: float | None
    comma: float | None
    currency: str = ""
    bound: str = ""


class Notation(NamedTuple):
    """What is known of the way in which a file writes numbers."""

    decimal: str | None = None
    point_by_default: bool = False


def parse(text: str) -> Numeral | None:
    """Both readings of a text, or None if it is no number."""
    if len(text) > _LONGEST:
        return None
    text = (text if text.isascii() else text.translate(_FOLD)).strip()
    if match := BOUND.fullmatch(text):
        numeral = parse(match["number"])
        return numeral and numeral._replace(bound="<" if match["below"] else ">")
    if PLAIN.fullmatch(text):
        value = float(text)
        if "." not in text:
            return Numeral(value, value)
        if text[-4:-3] != ".":
            return Numeral(value, None)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _DRESSED.fullmatch(text)
    if match is None:
        return None
    signs = match["lead"] + match["sign"] + match["trail"]
    if signs not in ("", "+", "-", "()"):
        return None
    sign = "-" if signs in ("-", "()") else ""
    point, comma = (_value(sign, match["digits"], mark) for mark in ".,")
    if point is None and comma is None:
        return None
    if match["before"] in ("$", "£", "¥") and point is not None and "," in match["digits"]:
        comma = None
    return Numeral(point, comma, match["before"] or match["after"] or "")


def _value(sign: str, digits: str, mark: str) -> float | None:
    match = _GROUPED[mark].fullmatch(digits)
    if match is None:
        return None
    whole = match["whole"].replace(match["group"] or match["lakh"] or " ", "")
    return float(f"{sign}{whole or 0}.{match['part'] or 0}{match['power'] or ''}")


def is_real(cell: object) -> bool:
    """Whether a cell holds a real number. Booleans and durations are integers only by inheritance."""
    return isinstance(cell, float | Real | Decimal) and not isinstance(cell, bool | np.timedelta64)


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, or a text that spells one."""
    return parse(cell) is not None if isinstance(cell, str) else is_real(cell) and cell == cell


def is_missing(text: str) -> bool:
    """Whether a text stands for a missing number."""
    return text.strip().casefold() in _MISSING_NUMBER


@np.errstate(over="ignore", invalid="ignore")
def is_written_as(values: np.ndarray, numbers: Iterable[float]) -> np.ndarray:
    """Which values are one of the numbers, to 14 digits or as single precision holds it."""
    found = np.zeros(values.shape, dtype=bool)
    for number in numbers:
        single = np.float32(number)
        for held in {number, float(single) if float(str(single)) == number else number}:
            low, high = sorted([held * (1 - 2.0**-47), held * (1 + 2.0**-47)])
            found |= (low <= values) & (values <= high)
    return found


def mostly_numeric(column: pd.Series) -> bool:
    """Whether a column is meant to hold numbers, although some of its cells may be text."""
    if column.dtype.kind in "iufbmMc":
        return column.dtype.kind in "iuf"
    present = column[column.notna() & ~column.isin(TEXT_CODES)]
    sample = present.iloc[:: max(1, len(present) // _SAMPLE)].tolist()
    votes = [is_number(cell) for cell in sample if not (isinstance(cell, str) and is_missing(cell))]
    # Bounds with other text and no plain number are the labels of classes.
    plain = all(votes) or any(is_number(cell) and not BOUND.fullmatch(str(cell)) for cell in sample)
    return plain and 2 * sum(votes) >= max(len(votes), 1)


class Evidence:
    """The first cell that proves each decimal mark, and the first that could be read either way."""

    def __init__(self) -> None:
        self.found: dict[str, str] = {}

    def add(self, text: str, numeral: Numeral | None, place: str, number: int) -> None:
        """Take note of one cell, at line or row `number`."""
        if numeral is None or numeral.point == numeral.comma:
            return
        kind = "." if numeral.comma is None else "," if numeral.point is None else "?." if "." in text else "?,"
        if kind not in self.found:
            self.found[kind] = f"{text.strip()!r} in {place} {number}"

    def proven(self) -> list[str]:
        """The marks that some cell proves."""
        return [mark for mark in ".," if mark in self.found]

    def mark(self, notation: Notation) -> str:
        """The decimal mark of the file, or an error if it is in doubt."""
        if notation.decimal is not None:
            return notation.decimal
        proven = self.proven()
        if len(proven) == 2:
            raise DataError(
                f"{self.found['.']} needs a decimal point, but {self.found[',']} needs a decimal comma. "
                "Correct the one that is wrong, or pass decimal='.' or decimal=',' (--decimal)."
            )
        if proven:
            return proven[0]
        doubt = self.found.get("?.") or self.found.get("?,")
        if doubt is None or (notation.point_by_default and "?." in self.found):
            return "."
        raise DataError(
            f"{doubt} is ambiguous: its mark may separate decimals or thousands. "
            "Pass decimal='.' or decimal=',' (--decimal), or thousands= (--thousands)."
        )


def convert(
    table: pd.DataFrame, labels: Iterable[Any], notation: Notation, evidence: Evidence, place: str
) -> tuple[dict[Any, pd.Series], str]:
    """Read the numerals in some columns under one decimal mark. Text that is no number stays in its cell."""
    parsed = {}
    for label in labels:
        cells = table[label].to_numpy(dtype=object, copy=True)
        rows = np.flatnonzero([isinstance(cell, str) for cell in cells])
        codes, texts = pd.factorize(cells[rows])
        numerals = [parse(text) for text in texts]
        lines = table.index[rows[np.unique(codes, return_index=True)[1]]].tolist()
        for text, numeral, line in zip(texts, numerals, lines, strict=True):
            evidence.add(text, numeral, place, line)
        parsed[label] = cells, rows, codes, texts, numerals
    mark = evidence.mark(notation)
    columns = {}
    for label, (cells, rows, codes, texts, numerals) in parsed.items():
        currency = next((numeral.currency for numeral in numerals if numeral and numeral.currency), "")
        values = [_cell(text, numeral, mark, currency) for text, numeral in zip(texts, numerals, strict=True)]
        cells[rows] = np.array(values, dtype=object)[codes]
        columns[label] = pd.Series(cells, index=table.index, dtype=object).infer_objects()
    return columns, mark


def _cell(text: str, numeral: Numeral | None, mark: str, currency: str) -> float | str:
    if numeral is None:
        return np.nan if is_missing(text) else text.strip()
    value = numeral.point if mark == "." else numeral.comma
    # Amounts in two currencies are not on one scale.
    if value is None or numeral.currency not in ("", currency):
        return text.strip()
    return numeral.bound + repr(value).removesuffix(".0") if numeral.bound else value
