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

LINE = "file line"
SHEET_ROW = "sheet row"
PLACES = {LINE: "line", SHEET_ROW: "sheet row"}
"""The names of indexes that locate rows in a file, and the word for each in messages."""

_MAX_FOOTER = 50
_NOTE = re.compile(r"```|#( |$)|(sources?|notes?|quelle)( ?:|$)", re.IGNORECASE)
_TOTAL = r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt|totale|totaal|somme|合计|合計|итого"
_SUMMARY = re.compile(rf"({_TOTAL}|mean|average|median|count)( ?\(.*\))? ?:?", re.IGNORECASE)
# A spreadsheet sums the full values and shows them rounded.
_SUM_TOLERANCE = 1e-4


def clean_text(text: str) -> str:
    """A name or label without stray spaces, and with its accents in one form."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\ufeff", "").replace("\u200b", "").split()))


def is_text(column: pd.Series) -> bool:
    """Whether a column is held as strings or as mixed objects."""
    return column.dtype.kind in "OU"


def drop_repeated_headers(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Drop the headers that are left inside files that were joined end to end."""
    named = [(j, name) for j, name in enumerate(layout.names or ()) if name]
    if not named or layout.row_names or not all(is_text(table[j]) for j, _ in named):
        return table
    rows = table
    for j, name in reversed(named):
        rows = rows[rows[j].isin([name, f"{name} ", f"\ufeff{name}"])]
    return table.drop(rows.index) if len(rows) else table


def drop_footer(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Drop notes and labelled totals from the end of a table, with a warning."""
    if not layout.numeric or not any(is_text(column) for _, column in table.items()):
        return table
    tail = table.iloc[-_MAX_FOOTER:]
    lines, rows = tail.index.tolist(), tail.to_numpy(dtype=object).tolist()
    gap = next((lines[i] for i in range(len(lines) - 1, 0, -1) if lines[i] > lines[i - 1] + 1), np.inf)
    dropped = []
    for line, row in zip(lines[:0:-1], rows[:0:-1], strict=True):
        cells = {j: cell for j, cell in enumerate(row) if not pd.isna(cell) and cell != ""}
        j, first = next(iter(cells.items()), (0, None))
        if not isinstance(first, str) or is_number(first):
            break
        text = first.strip()
        wordy = not any(is_number(cell) for cell in cells.values())
        is_prose = j in layout.numeric and len(text.split()) > 2
        is_note = wordy and (line >= gap or text[:1] in "*†" or (len(cells) == 1 and is_prose))
        is_note |= _NOTE.match(text) is not None and (wordy or j in layout.numeric)
        if not (is_note or (_SUMMARY.fullmatch(text) and (table[j] == first).sum() == 1)):
            break
        dropped.append(f"{PLACES[table.index.name]} {line} ({text[:40]!r})")
    if dropped:
        warn(f"Left out as notes or totals below the table: {', '.join(reversed(dropped))}.", DataWarning)
    return table.iloc[: len(table) - len(dropped)]


def named(layout: Layout, name: str | None) -> list[int]:
    """The columns of that name, ignoring case and stray spaces."""
    wanted = name and clean_text(str(name)).casefold()
    return [j for j, each in enumerate(layout.names or ()) if wanted and clean_text(each).casefold() == wanted]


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
    """Name the columns, settle their types, and drop row names and an unlabelled row of totals.

    Among the ``labels``, only an empty cell is missing.
    """
    if table.empty:
        raise DataError("The file has column names but no rows of data.")
    columns = []
    for j, name in enumerate(layout.names or [""] * layout.width):
        column = numbers[j] if j in numbers else _labels(table[j], ("",) if j in labels else MISSING)
        name = "" if re.fullmatch(r"Unnamed: \d+", name) else clean_text(name)
        if name or column.notna().any():
            columns.append((name, column))
    if not columns:
        raise DataError("The file holds only missing values.")
    if _ends_in_totals([column for _, column in columns]):
        place = f"{PLACES[table.index.name]} {table.index[-1]}"
        warn(f"Left out {place} as a row of totals: it holds the sums of the rows above.", DataWarning)
        columns = [(name, column.iloc[:-1]) for name, column in columns]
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
    result = pd.DataFrame({name: column for name, (_, column) in zip(names, columns, strict=True)}, copy=False)
    _refuse_subtotals(result)
    return result


def _labels(column: pd.Series, missing: tuple[str, ...]) -> pd.Series:
    if column.dtype == object:
        column = column.infer_objects()
    if not is_text(column):
        return column
    if column.dtype != object and not column.str.contains(r"[^!-~ ]|^ | $|  ").any():
        return column
    codes, cells = pd.factorize(column)
    cleaned = [clean_text(cell) if isinstance(cell, str) else cell for cell in cells.tolist()]
    values = np.array([np.nan if cell in missing else cell for cell in [*cleaned, ""]], dtype=object)
    return pd.Series(values[codes], index=column.index).infer_objects()


def _narrow(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a blank row does not change the type of a column."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy()
    whole = all(((part == np.rint(part)) & (np.abs(part) < 2**53)).all() for part in (values[:100], values))
    return column.astype(np.int64) if whole else column


def _is_row_names(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and column.is_unique and not looks_dated(column)


def _is_sum(values: np.ndarray, terms: int) -> bool:
    """Whether the last value is the sum of the others, at least `terms` of which are not zero."""
    with np.errstate(all="ignore"):
        total = np.nansum(values[:-1], dtype=float)
        return bool(abs(values[-1] - total) < _SUM_TOLERANCE * abs(total) and np.count_nonzero(values) > terms)


def _ends_in_totals(columns: list[pd.Series]) -> bool:
    numeric = [column.to_numpy() for column in columns if column.dtype.kind in "iuf"]
    # In fewer rows, small integers add up by chance.
    return sum(_is_sum(values, 3) for values in numeric) > 1


def _refuse_subtotals(table: pd.DataFrame) -> None:
    numeric = [column.to_numpy() for _, column in table.items() if column.dtype.kind in "iuf"]
    for _, column in table.items():
        if not is_text(column) or not numeric:
            continue
        rows = np.flatnonzero(column.astype(str).str.contains(rf"(?i)(?:^| )(?:{_TOTAL})(?:$|[ :])", na=False))
        if not len(rows):
            continue
        # "Total" is also a kind of loss, so the label alone proves nothing.
        row = rows[0]
        above = sum(_is_sum(values[: row + 1], 2) for values in numeric)
        below = sum(_is_sum(values[::-1], 2) for values in numeric) if row == 0 else 0
        if max(above, below) >= min(2, len(numeric)):
            raise DataError(
                f"{PLACES[table.index.name].capitalize()} {table.index[row]} ({column.iloc[row]!r}) holds the sums "
                "of other rows. Remove the totals and subtotals from the file."
            )
