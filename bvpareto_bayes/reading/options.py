"""What a user may say about how a file is to be read."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

from bvpareto_bayes.errors import DataError, OptionError, unknown
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.reading.numerals import GROUP_MARKS
from bvpareto_bayes.reading.tidying import folded
from bvpareto_bayes.reading.times import ORDERS
from bvpareto_bayes.support.types import Codes

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " ", "whitespace": " "}


class ReadOptions(NamedTuple):
    """The keywords of `read_table`. None leaves one to be found from the contents."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: bool | None = None
    skip_rows: int | None = None
    text: str | None = None
    na_values: "Codes | None" = None
    date_order: str | None = None

    def checked(self) -> "ReadOptions":
        """These options, with `sep` as one character and `decimal` as `thousands` implies it."""
        header, skip = self.header, self.skip_rows
        if header not in (None, True, False) or type(header) is int:
            raise OptionError(f"header must be True, False or None, not {header!r}. Use skip_rows= to pass over lines.")
        if skip is not None and (isinstance(skip, bool) or not isinstance(skip, Integral) or skip < 0):
            raise OptionError(f"skip_rows (--skip-rows) must be a number of lines, 0 or more, not {skip!r}.")
        if self.date_order not in (None, *ORDERS):
            raise unknown("date_order", self.date_order, ORDERS)
        return self._replace(
            sep=_separator(self.sep),
            decimal=_decimal_mark(self.decimal, self.thousands),
            header=None if header is None else bool(header),
        )

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse those options, which do not apply to this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise OptionError(f"{name}= (--{name.replace('_', '-')}) does not apply to {kind} files.")


def choose_sheet(titles: Sequence[str], wanted: str | int | None, tables: Sequence[str]) -> str:
    """The title of the sheet or section that is wanted, by name or position; else of the only one among `tables`."""
    if wanted is None:
        if len(tables) > 1:
            raise DataError(f"Several parts hold data: {listing(tables)}. Choose one with sheet= (--sheet).")
        return tables[0]
    key = folded(wanted)
    for title in titles:
        if isinstance(wanted, str) and folded(title) == key:
            return title
    if key.isdecimal() and int(key) < len(titles):
        return titles[int(key)]
    raise unknown("sheet", wanted, titles)


def _separator(sep: str | None) -> str | None:
    if sep is None:
        return None
    mark = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '".\r\n\0':
        raise OptionError(f"sep (--sep) must be one character such as ';', or 'tab' or 'whitespace', not {sep!r}.")
    return mark


def _decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal (--decimal) must be '.' or ',', not {decimal!r}.")
    if thousands is not None and thousands not in GROUP_MARKS:
        raise OptionError(f"thousands (--thousands) must be one of {GROUP_MARKS}, not {thousands!r}.")
    if thousands is not None and thousands == decimal:
        raise OptionError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or {",": ".", ".": ","}.get(thousands or "")
