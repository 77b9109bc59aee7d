"""What a user may say about how a file is to be read."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bvpareto_bayes.errors import DataError, OptionError, unknown
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.reading.numerals import GROUP_MARKS
from bvpareto_bayes.reading.tidying import folded
from bvpareto_bayes.reading.times import ORDERS
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Codes

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " ", "whitespace": " "}
_CHOICES: dict[str, tuple] = {
    "decimal": (".", ","),
    "thousands": GROUP_MARKS,
    "header": (True, False),
    "date_order": tuple(ORDERS),
}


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
        for name, allowed in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *allowed) or type(value) is int:
                raise OptionError(f"{name}= must be one of {listing(allowed)}, not {value!r}.")
        if self.thousands and self.thousands == self.decimal:
            raise OptionError("decimal and thousands cannot be the same mark.")
        if self.skip_rows is not None:
            whole_number("skip_rows", self.skip_rows, 0)
        sep = _SEPARATOR_NAMES.get(str(self.sep), self.sep)
        if sep is not None and not re.fullmatch(r'[^a-zA-Z\d".\r\n\0\x80-\U0010ffff]', str(sep)):
            raise OptionError(f"sep (--sep) must be one character such as ';', or 'tab' or 'whitespace', not {sep!r}.")
        decimal = self.decimal or {",": ".", ".": ","}.get(str(self.thousands))
        return self._replace(sep=sep, decimal=decimal, header=None if self.header is None else bool(self.header))

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse those options, which do not apply to this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise OptionError(f"The option {name} does not apply to {kind} files.")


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
