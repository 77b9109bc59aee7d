"""CSV tables written a row at a time, whole or not at all, whose text stays text in a spreadsheet."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from bvpareto_bayes.support.writing import atomic

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CONVERTED = re.compile(rf"\s*([=+\-@'#$€£(.\d]|(true|false)\s*$|({_MONTH})[a-z]*[ ./-]*\d)|[\t\r]", re.IGNORECASE)
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")
# Where the list separator is a semicolon, a spreadsheet begins a new cell there, and does not honour the quotes.
_INNER_FORMULA = re.compile(r"""[;\t\r\n]["\s]*(?=[=+\-@])""")


def as_text(cell: object) -> object:
    """``cell``, behind an apostrophe if a spreadsheet would run it as a formula or change it into a number or date."""
    if not isinstance(cell, str):
        return cell
    risky = _CONVERTED.match(cell) and not _PLAIN_INTEGER.fullmatch(cell)
    return "'" * bool(risky) + _INNER_FORMULA.sub(r"\g<0>'", cell)


@contextmanager
def table_writer(
    folder: Path | None, name: str, columns: Sequence[str]
) -> Iterator[Callable[[Mapping[str, object]], object]]:
    """A function that adds a row to the table; with no folder, it does nothing."""
    if folder is None:
        yield lambda row: None
        return
    # The byte-order mark is how Excel knows UTF-8.
    with atomic(folder / name) as path, path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writerow({column: as_text(column) for column in columns})
        yield lambda row: writer.writerow({column: as_text(cell) for column, cell in row.items()})
