"""From the cells below a header to a table: no repeated headers, footnotes, totals or row names."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, warn
from bvpareto_bayes.reading.layout import TOTAL, Layout
from bvpareto_bayes.reading.numerals import MISSING, is_number, mostly_numeric
from bvpareto_bayes.reading.times import looks_dated
from bvpareto_bayes.support.writing import unescaped

LINE = "file line"
SHEET_ROW = "sheet row"
PLACES = {LINE: "line", SHEET_ROW: "sheet row"}
"""The names of indexes that locate rows in a file, and the word for each in messages."""

_MAX_FOOTER = 50
_UNNAMED = re.compile(r"^Unnamed: \d+$")
_NOTE = re.compile(r"```|#( |$)|(sources?|notes?|quelle)( ?:|$)", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"(grand |sub-? ?)?({TOTAL}|mean|average|median|count|max(imum)?|min(imum)?)( ?\(.*\))?(?P<more> .*?)? ?:?",
    re.IGNORECASE,
)
# A spreadsheet sums the full values and shows them rounded.
_TOLERANCE = 1e-4
_KEYS = 8
"""The first columns, in which a blank may set a row of totals apart."""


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
    if not layout.numeric or not any(is_text(table[j]) for j in table):
        return table
    headers = table
    for j, name in layout.named.items():
        headers = headers[headers[j].isin([name, f"{name} ", f"\ufeff{name}"])] if is_text(table[j]) else table[:0]
    if 0 < len(headers) < len(table):
        table = table.drop(headers.index)

    tail = table.tail(_MAX_FOOTER)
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
        elif not (is_marked or is_prose or (is_wordy and (line >= gap or text.startswith(("*", "†"))))):
            break
        end -= 1
    _report_totals(pd.Index(totals, name=table.index.name))
    return table.iloc[:end]


def _report_totals(lines: pd.Index) -> None:
    if len(lines):
        warn(f"Left out {len(lines):,} row(s) of totals, the first in {PLACES[lines.name]} {lines.min()}.", DataWarning)


def named(layout: Layout, name: str | None) -> set[int]:
    """The columns of that name, ignoring case and stray spaces."""
    return {j for j, each in layout.named.items() if name and folded(unescaped(each)) == folded(name)}


def finish(table: pd.DataFrame, numbers: dict[int, pd.Series], layout: Layout, labels: set[int]) -> pd.DataFrame:
    """Name the columns, settle their types, and drop row names and rows of totals.

    Among the ``labels``, only an empty cell is missing.
    """
    names = [clean_text(unescaped(_UNNAMED.sub("", layout.named.get(j, "")))) for j in table]
    columns = {j: numbers[j] if j in numbers else _labels(table[j], ("",) if j in labels else MISSING) for j in table}
    table = pd.DataFrame({j: column for j, column in columns.items() if names[j] or column.count()}, copy=False)
    if table.empty:
        raise DataError("The file has column names but no rows of data.")
    while len(rows := _find_totals(table)):
        _report_totals(rows)
        table = table.drop(rows).infer_objects()
    table = pd.DataFrame({j: narrowed(column) for j, column in table.items()}, copy=False)
    first = table.iloc[:, 0]
    is_unnamed = layout.named and table.shape[1] > 1 and not names[first.name]
    if is_unnamed and first.dtype.kind != "f" and first.is_unique and not looks_dated(first):
        del table[first.name]  # It names the rows.
    table.columns = [names[j] or f"x{place}" for place, j in enumerate(table, 1)]
    for name in table.columns[table.columns.duplicated()]:
        raise DataError(
            f"Two columns are named {name!r}. Rename them, or pass skip_rows={layout.start - 1} (--skip-rows) "
            "to read the rows without names."
        )
    return table


def _labels(column: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    column = column.infer_objects()
    if not is_text(column) or (column.dtype != object and not column.str.contains(r"[^ -&(-~]|^ | $|  ").any()):
        return column
    cleaned = {cell: clean_text(unescaped(cell)) if isinstance(cell, str) else cell for cell in column.unique()}
    column = column.map(cleaned)
    return column.mask(column.isin(missing))


def narrowed(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a blank row does not change the type of a column."""
    if column.dtype.kind != "f":
        return column
    return (
        column.astype(np.int64) if column.equals(column.round()) and np.abs(column.to_numpy()).max() < 2**53 else column
    )


def _find_totals(table: pd.DataFrame) -> pd.Index:
    """The lines of one kind of totals: rows that are set apart alike, and mostly sum the rows between them."""
    index, columns = table.index, [table[j] for j in table]
    numeric = [pd.to_numeric(column.to_numpy(), errors="coerce") for column in columns if mostly_numeric(column)]
    highest = list(map(np.fmax.reduce, numeric))
    for rows, needed in _set_apart(columns):
        if not 0 < 2 * len(rows) <= len(index):
            continue
        terms, explained = 0, np.zeros(len(rows), dtype=bool)
        for values, high in zip(numeric, highest, strict=True):
            for equal, count in _sums(values, rows) if np.fmax.reduce(values[rows]) >= high / 2 else ():
                terms += count
                explained |= equal
        if terms < needed:
            continue
        # A total of totals stands beside one of them, or at an end.
        explained |= (np.diff(rows, prepend=-1) == 1) | (np.diff(rows, append=len(index)) == 1)
        if not explained.all():
            raise DataError(
                f"{PLACES[index.name].capitalize()} {index[rows[explained.argmin()]]} is set apart as the subtotals "
                "are, but is not the sum of its rows. Remove the totals and subtotals from the file."
            )
        return index[rows]
    return index[:0]


def _set_apart(columns: list[pd.Series]) -> Iterator[tuple[np.ndarray, int]]:
    """Rows that may be totals, and the number of terms in their sums that would rule out chance."""
    for column in columns:
        if is_text(column):
            yield np.flatnonzero(column.astype(str).str.contains(f"(?i){TOTAL}", na=False)), 3
    for column in columns[:_KEYS]:
        yield np.flatnonzero(column.isna()), 6
    for end in (len(columns[0]) - 1, 0):
        yield np.array([end]), 6


@np.errstate(all="ignore")
def _sums(values: np.ndarray, rows: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """If most of the rows sum the others above them, or those below: which do, and the number of their terms."""
    others, starts, found = np.nan_to_num(values), np.r_[0, rows], []
    own, others[rows] = others[rows], 0
    sums, largest = np.add.reduceat(others, starts), np.maximum.reduceat(others, starts)
    terms = np.add.reduceat(others != 0, starts)
    for side in (np.s_[:-1], np.s_[1:]):
        equal = np.isclose(sums[side], own, _TOLERANCE, 0)
        # A value that merely comes twice proves nothing.
        telling = equal & ~np.isclose(largest[side], own, _TOLERANCE, 0)
        if 2 * equal.sum() >= len(rows) and 4 * telling.sum() >= len(rows):
            found.append((equal, terms[side][telling].sum()))
    return found
