"""CSV tables written a row at a time, whole or not at all, whose text stays text in a spreadsheet."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bvpareto_bayes.support.writing import atomic

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CONVERTED = re.compile(rf"\s*([=+\-@'#$€£(.\d]|(true|false)\s*$|({_MONTH})[a-z]*[ ./-]*\d)|[\t\r]", re.IGNORECASE)
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")


def as_text(cell: Any) -> Any:
    """``cell``, behind an apostrophe if a spreadsheet would run it as a formula or change it into a number or date."""
    risky = isinstance(cell, str) and _CONVERTED.match(cell) and not _PLAIN_INTEGER.fullmatch(cell)
    return f"'{cell}" if risky else cell


@contextmanager
def table_writer(
    folder: Path | None, name: str, columns: Sequence[str]
) -> Iterator[Callable[[Mapping[str, Any]], Any]]:
    """A function that adds a row to the table; with no folder, it does nothing."""
    if folder is None:
        yield lambda row: None
        return
    # The byte-order mark is how Excel knows UTF-8.
    with atomic(folder / name) as path, path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        yield lambda row: writer.writerow({column: as_text(cell) for column, cell in row.items()})
