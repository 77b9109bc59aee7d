"""Rows that hold the sums of other rows, whatever their labels and places."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.numerals import mostly_numeric

TOTAL = r"total[es]?|totaal|\bsum\b|summe|somme|gesamt|ergebnis|\ball\b|合计|合計|小计|小計|итого"

# A spreadsheet sums the full values and shows them rounded.
_TOLERANCE = 1e-4
_KEYS = 8
"""The first columns, in which a blank may set a row of totals apart."""


def find_totals(table: pd.DataFrame, place: str) -> pd.Index:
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
                f"{place.capitalize()} {index[rows[explained.argmin()]]} is set apart as the subtotals are, but is not "
                "the sum of its rows. Remove the totals and subtotals from the file."
            )
        return index[rows]
    return index[:0]


def _set_apart(columns: list[pd.Series]) -> Iterator[tuple[np.ndarray, int]]:
    """Rows that may be totals, and the number of terms in their sums that would rule out chance."""
    for column in columns:
        if column.dtype.kind in "OU":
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
