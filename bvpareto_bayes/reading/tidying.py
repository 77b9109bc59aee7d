"""From the cells below a header to a table: no repeated headers, footnotes, totals or row names."""

import re
import unicodedata
from collections import Counter
from itertools import islice

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, warn
from bvpareto_bayes.reading.layout import Layout
from bvpareto_bayes.reading.numerals import MISSING, is_number, mostly_numeric
from bvpareto_bayes.reading.times import looks_dated
from bvpareto_bayes.reading.totals import TOTAL, find_totals
from bvpareto_bayes.support.writing import unescaped

LINE = "file line"
SHEET_ROW = "sheet row"
PLACES = {LINE: "line", SHEET_ROW: "sheet row"}
"""The names of indexes that locate rows in a file, and the word for each in messages."""

_MAX_FOOTER = 50
_NOTE = re.compile(r"```|[*†]+ ?[^\W\d]|#( |$)|(sources?|notes?|quelle)( ?:|$)", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"(grand |sub-? ?)?({TOTAL}|mean|average|median|count|max(imum)?|min(imum)?)( ?\(.*\))?(?P<more> .*?)? ?:?",
    re.IGNORECASE,
)


def clean_text(text: str) -> str:
    """A name or label without stray spaces, and with its accents in one form."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\ufeff", "").replace("\u200b", "").split()))


def folded(name: object) -> str:
    """A name in the form in which names are compared."""
    return clean_text(str(name)).casefold()


def is_text(column: pd.Series) -> bool:
    """Whether a column is held as strings or as mixed objects."""
    return column.dtype.kind in "OU"


def drop_other_rows(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Drop the headers left inside files that were joined end to end, and notes and summaries below the table."""
    words = [j for j, column in table.items() if is_text(column)]
    if not words:
        return table
    headers = table
    for j, name in enumerate(layout.names or ()):
        if name:
            headers = headers[headers[j].isin([name, f"{name} ", f"\ufeff{name}"])] if j in words else headers[:0]
    table = table.drop(headers.index) if layout.names and len(headers) else table

    tail = table.tail(_MAX_FOOTER if layout.numeric else 0)
    gap = tail.index[1:][np.diff(tail.index) > 1].max()
    end, totals = len(table), []
    for line, row in tail.iloc[:0:-1].iterrows():
        cells = row.dropna()
        first = next(iter(cells), None)
        if not isinstance(first, str) or is_number(first):
            break
        j, text, is_wordy = cells.index[0], first.strip(), not any(map(is_number, cells))
        is_prose = len(cells) == 1 and j in layout.numeric and len(text.split()) > 2
        is_marked = _NOTE.match(text) and (is_wordy or j in layout.numeric)
        summary = _SUMMARY.fullmatch(text)
        # "Total loss" is also a kind of claim, whose row has no more blanks than the others.
        if summary and (table[j] == first).sum() == 1 and (not summary["more"] or len(cells) < tail.iloc[0].count()):
            totals.append(line)
        elif not (is_marked or is_prose or (is_wordy and line >= gap)):
            break
        end -= 1
    _report_totals(table.index.name, totals)
    return table.iloc[:end]


def _report_totals(place: str, lines: list[int]) -> None:
    if lines:
        warn(f"Left out {len(lines):,} row(s) of totals, the first in {PLACES[place]} {min(lines)}.", DataWarning)


def named(layout: Layout, name: str | None) -> list[int]:
    """The columns of that name, ignoring case and stray spaces."""
    return [j for j, each in enumerate(layout.names or ()) if name and folded(unescaped(each)) == folded(name)]


def numeral_columns(table: pd.DataFrame, labels: list[int]) -> list[int]:
    """The columns that hold numbers as text, but for those that are ``labels``."""
    return [j for j, column in table.items() if j not in labels and is_text(column) and _holds_numbers(column)]


def _holds_numbers(column: pd.Series) -> bool:
    """Whether a column is mostly numbers, or is numbers and one word, which `na_values` may yet declare missing."""
    if mostly_numeric(column):
        return True
    distinct = column.dropna().unique()
    return len(distinct) > 3 and len(list(islice((cell for cell in distinct if not is_number(cell)), 2))) == 1


def finish(table: pd.DataFrame, numbers: dict[int, pd.Series], layout: Layout, labels: list[int]) -> pd.DataFrame:
    """Name the columns, settle their types, and drop row names and rows of totals.

    Among the ``labels``, only an empty cell is missing.
    """
    if table.empty:
        raise DataError("The file has column names but no rows of data.")
    columns = []
    for j, name in enumerate(layout.names or [""] * layout.width):
        column = numbers[j] if j in numbers else _labels(table[j], ("",) if j in labels else MISSING)
        name = "" if re.fullmatch(r"Unnamed: \d+", name) else clean_text(unescaped(name))
        if name or column.notna().any():
            columns.append((name, column))
    if not columns:
        raise DataError("The file holds only missing values.")
    while len(rows := find_totals([column for _, column in columns], PLACES[table.index.name])):
        _report_totals(table.index.name, rows.tolist())
        columns = [(name, column.drop(rows).infer_objects()) for name, column in columns]
    columns = [(name, _narrow(column)) for name, column in columns]
    if layout.names and len(columns) > 1 and not columns[0][0] and _is_row_names(columns[0][1]):
        columns = columns[1:]
    names = [name or f"x{j + 1}" for j, (name, _) in enumerate(columns)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(
            f"{count} columns are named {name!r}. Rename them, or pass skip_rows={layout.start - 1} (--skip-rows) "
            "to read the rows without names."
        )
    return pd.DataFrame({name: column for name, (_, column) in zip(names, columns, strict=True)}, copy=False)


def _labels(column: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    column = column.infer_objects()
    if not is_text(column) or (column.dtype != object and not column.str.contains(r"[^ -&(-~]|^ | $|  ").any()):
        return column
    codes, cells = pd.factorize(column)
    cleaned = [clean_text(unescaped(cell)) if isinstance(cell, str) else cell for cell in cells.tolist()]
    values = np.array([np.nan if cell in missing else cell for cell in [*cleaned, ""]], dtype=object)
    return pd.Series(values[codes], index=column.index).infer_objects()


def _narrow(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a blank row does not change the type of a column."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy()
    whole = all(np.all((part == np.rint(part)) & (np.abs(part) < 2**53)) for part in (values[:100], values))
    return column.astype(np.int64) if whole else column


def _is_row_names(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and column.is_unique and not looks_dated(column)
