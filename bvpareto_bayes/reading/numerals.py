"""Numbers as people write them: decimal marks, digit groups, currency signs, thousands and millions."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import filterfalse, islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
"""Missing in any column."""
TEXT_CODES = frozenset(["MM", "M", "-", "--", "---", "?", "*", "**", "***", "****", "n.a.", "n.d.", "missing"])
"""What publishers often write among numbers for a missing one. These are missing only where a user says so."""
PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)

# "None" is a fair group label, so these are missing only among numbers. A dash is not: accountants write it for zero.
_MISSING_NUMBER = {word.casefold() for word in MISSING} | {"none", ".", "-nan"}
# Unicode's own folding would turn a footnote mark, as in 12², into a digit.
_FOLD = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '"
)
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$£¥\u20a0-\u20bf\uffe5]|USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|INR|CNY|HKD|SGD|SEK|NOK|DKK|PLN|CZK|ZAR|BRL"
    r"|MXN|kr\.?|Rs\.?|zł|Kč)"
)
_SCALE = (
    r"(?i:(?P<e3>k|thousand|tsd\.?)|(?P<e5>lakhs?)|(?P<e6>m|(?-i:MM)|mn|mln|mio\.?|mill?|millions?)|(?P<e7>crores?)"
    r"|(?P<e9>b|bn|bln|mrd\.?|billions?)|(?P<e12>tn|trillions?))"
)
"""Each group is named for the exponent that it stands for."""
_DRESSED = re.compile(
    rf"(?P<lead>[+-]?) ?(?:(?P<before>{_CURRENCY}) *)?(?P<sign>[+(-]?) *"
    r"(?P<digits>[.,]?\d(?:[\d.,'_ ]*\d)?\.?(?:[eE][+-]?\d+)?)"
    rf"(?P<scale> ?{_SCALE})?(?P<trail>[)-]?)(?: *(?P<after>{_CURRENCY}))?",
    re.ASCII,
)
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_NIL = re.compile(rf"({_CURRENCY}) *-+|-+ *({_CURRENCY})")
_BRACKETED = re.compile(r"^\((.*)\)$")
_NO_CENTS = re.compile(r"(?<=\d[.,])-+")
_UNITS = ("m", " m", " K")
"""Millions and thousands in a column of money, but elsewhere metres and kelvins."""
_GROUPED = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other} '_])\d{{3}}(?:(?P=group)\d{{3}})*"
        rf"|[1-9]\d?(?P<lakh>[{other}])(?:\d\d(?P=lakh))+\d{{3}})(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
BOUND = re.compile(r"\s*(?:(?P<below><=?|\u2264)|>=?|\u2265)\s*(?P<number>[^<>\u2264\u2265]+)")
_CLASS = re.compile(rf"{BOUND.pattern}|\d+[A-Z]")
FLOAT_ERROR = 2.0**-47
"""The relative error of a value that was computed in doubles and written with 15 digits."""
_LONGEST = 400
_SAMPLE = 200


class Numeral(NamedTuple):
    """The value of a text under each decimal mark; None where that mark does not fit. ``<5`` has a ``bound``."""

    point: float | None
    comma: float | None
    currency: str = ""
    scale: str = ""
    bound: str = ""


def parse(text: str) -> Numeral | None:
    """Both readings of a text, or None if it is no number."""
    if len(text) > _LONGEST:
        return None
    text = text.translate(_FOLD).strip()
    if match := BOUND.fullmatch(text):
        numeral = parse(match["number"])
        return numeral and numeral._replace(bound="<" if match["below"] else ">")
    if PLAIN.fullmatch(text):
        value = float(text)
        if text[-4:-3] != ".":
            return Numeral(value, None if "." in text else value)
    if match := _NIL.fullmatch(text):
        return Numeral(0.0, 0.0, match[1] or match[2])
    match = _DRESSED.fullmatch(_NO_CENTS.sub("00", _BRACKETED.sub(r"-\1", text)))
    if match is None or (sign := _SIGNS.get("".join(match.group("lead", "sign", "trail")))) is None:
        return None
    exponent = "".join(filter(match.group, ("e3", "e5", "e6", "e7", "e9", "e12")))
    point, comma = (_value(sign, match["digits"] + exponent, mark) for mark in ".,")
    if point is None and comma is None:
        return None
    if match["before"] in ("$", "£", "¥") and point is not None and "," in match["digits"]:
        comma = None
    return Numeral(point, comma, match["before"] or match["after"] or "", match["scale"] or "")


def _value(sign: str, digits: str, mark: str) -> float | None:
    match = _GROUPED[mark].fullmatch(digits)
    if match is None:
        return None
    return float(sign + digits.replace(match["group"] or match["lakh"] or " ", "").replace(mark, "."))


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
            low, high = sorted([held * (1 - FLOAT_ERROR), held * (1 + FLOAT_ERROR)])
            found |= (low <= values) & (values <= high)
    return found


def sample_of(column: pd.Series) -> pd.Series:
    """Enough cells to show what a column holds."""
    sample = column.iloc[:: len(column) // _SAMPLE + 1].dropna()
    return sample if len(sample) else column.dropna().head(_SAMPLE)


def mostly_numeric(column: pd.Series) -> bool:
    """Whether a column is meant to hold numbers, although some of its cells may be text."""
    if column.dtype.kind in "iufbmMc":
        return column.dtype.kind in "iuf"
    sample = sample_of(column[column.notna() & ~column.isin(TEXT_CODES)])
    votes = [is_number(cell) for cell in sample if not is_missing(str(cell))]
    # With other text and no plain number, such cells as <5 and 2B are the labels of classes.
    plain = all(votes) or any(is_number(cell) and not _CLASS.fullmatch(str(cell)) for cell in sample)
    return plain and 2 * sum(votes) >= max(len(votes), 1)


class Notation:
    """How a file writes numbers: what the user has said, and what the cells seen so far show.

    ``place`` is the word for a row of the file. Without ``na_values``, a dash among amounts of money is zero.
    """

    def __init__(self, place: str, options: Mapping[str, Any], point_by_default: bool = False) -> None:
        self.place, self.point_by_default = place, point_by_default
        self.decimal, self.dash_is_nil = options["decimal"], options["na_values"] is None
        self.lines: dict[str, dict[str, int]] = defaultdict(dict)
        """The first line of each text that proves a mark, or that could be read either way ("?." and "?,")."""

    def read(self, text: str, line: int) -> Numeral | None:
        """Parse one cell, and take note of what it shows."""
        numeral = parse(text)
        if numeral and numeral.point != numeral.comma:
            kind = "." if numeral.comma is None else "," if numeral.point is None else "?." if "." in text else "?,"
            self.lines[kind].setdefault(text.strip(), line)
        return numeral

    def proven(self) -> str | None:
        """The mark that more cells prove. Those that need the other are no numbers, but such as lists of codes."""
        points, commas = len(self.lines["."]), len(self.lines[","])
        return self.decimal or (None if points == commas else "." if points > commas else ",")

    def mark(self) -> str:
        """The decimal mark of the file, or an error if it is in doubt."""
        if mark := self.proven():
            return mark
        if self.point_by_default and self.lines["?."] and not self.lines["."]:
            return "."
        firsts = [next(iter(lines.items())) for lines in self.lines.values() if lines]
        if found := " and ".join(f"{text!r} in {self.place} {line}" for text, line in firsts):
            raise DataError(
                f"The decimal mark may be a point or a comma, given {found}. "
                "Pass decimal='.' or decimal=',' (--decimal), or thousands= (--thousands)."
            )
        return "."

    def convert(self, table: pd.DataFrame, labels: set[int]) -> dict[int, pd.Series]:
        """Read the columns of numerals, but for the ``labels``, under one decimal mark. Other text stays as it is."""
        parsed = {}
        for label, column in table.items():
            if label in labels or column.dtype.kind not in "OU":
                continue
            distinct = column.dropna().unique()
            # Numbers with one word among them count too, since na_values may yet declare that missing.
            words = list(islice(filterfalse(is_number, distinct), 2))
            if mostly_numeric(column) or (len(distinct) > 3 and len(words) == 1):
                firsts = column.drop_duplicates().items()
                parsed[label] = {cell: self.read(cell, line) for line, cell in firsts if isinstance(cell, str)}
        mark, columns = self.mark(), {}
        for label, numerals in parsed.items():
            values = self._values(numerals, mark)
            cells = [values.get(cell, cell) for cell in table[label].tolist()]
            columns[label] = pd.Series(cells, table.index, object).infer_objects()
        return columns

    def _values(self, numerals: dict[str, Numeral | None], mark: str) -> dict[str, float | str]:
        """What each text of one column stands for."""
        found = list(filter(None, numerals.values()))
        currency = next((numeral.currency for numeral in found if numeral.currency), "")
        is_money = currency or any(numeral.scale not in ("", *_UNITS) for numeral in found)
        values: dict[str, float | str] = {}
        for text, numeral in numerals.items():
            value = numeral and (numeral.point if mark == "." else numeral.comma)
            if is_money and self.dash_is_nil and text.translate(_FOLD).strip() == "-":
                values[text] = 0.0
            elif numeral is None or value is None:
                values[text] = np.nan if is_missing(text) else text.strip()
            # Amounts in two currencies are not on one scale.
            elif numeral.currency not in ("", currency) or (numeral.scale and not is_money):
                values[text] = text.strip()
            else:
                values[text] = numeral.bound + repr(value).removesuffix(".0") if numeral.bound else value
        return values
