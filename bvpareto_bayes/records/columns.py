"""From a table to the numbers and censoring flags of the columns to fit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import as_flags, flag_column, locate, numbers_view, numeric_column, refuse_infinite
from bvpareto_bayes.reading.decoding import refuse_undecoded
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.reading.tables import as_series, as_table, default_names
from bvpareto_bayes.reading.tidying import clean_text
from bvpareto_bayes.support import limits

__all__ = ["as_table", "flag_column", "numeric_column"]

_LISTED = 30


@dataclass(frozen=True, eq=False)
class Selection:
    """The complete rows of the columns to fit.

    Attributes
    ----------
    values : numpy.ndarray
        A fresh float64 array of shape ``(n, d)``, in Fortran order.
    columns : tuple of str
        The names of its columns.
    censored : numpy.ndarray or None
        Booleans of the same shape, if censoring was given.
    missing : int
        The number of rows dropped for a missing value or flag.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    censored: np.ndarray | None
    missing: int
    _index: pd.Index | None = field(default=None, repr=False)
    _dropped: np.ndarray | None = field(default=None, repr=False)

    def where(self, i: int) -> str:
        """Where kept row `i` is in the user's data, such as ``"row 17"`` or ``"line 19"``."""
        if self._dropped is not None:
            kept_before = self._dropped - np.arange(len(self._dropped))
            i += int(np.searchsorted(kept_before, i, side="right"))
        return locate(self._index, int(i))


def find_column(table: pd.DataFrame, name: Any) -> Hashable:
    """The label of a column.

    Parameters
    ----------
    table : pandas.DataFrame
    name : str or int
        A label; failing that, a label in another case or spacing; failing that, a position from 0.

    Returns
    -------
    hashable
    """
    labels = table.columns.tolist()
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_):
        raise OptionError(f"A column is named by its label or its position, not by a {type(name).__name__}.")
    key = _fold(name)
    matches = [label for label in labels if label == name] or [label for label in labels if _fold(label) == key]
    if not matches and key.isdecimal() and int(key) < len(labels):
        matches = [label for label in labels if label is labels[int(key)] or label == labels[int(key)]]
    if len(matches) > 1:
        raise OptionError(f"{name!r} matches several columns: {_listing(matches)}. Give them distinct names.")
    refuse_undecoded(table, matches or labels)
    if not matches:
        raise OptionError(f"There is no column {name!r}. The columns are: {_listing(labels)}.")
    return matches[0]


def _fold(name: object) -> str:
    return clean_text(str(name)).casefold()


def _listing(labels: Sequence[Any]) -> str:
    more = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(map(repr, labels[:_LISTED])) + more if labels else "none"


def choose_columns(table: pd.DataFrame, columns: Any, reserved: Sequence[Hashable] = ()) -> list[Hashable]:
    """The labels of the margins: those in `columns`, or else the only sensible choice outside `reserved`."""
    if columns is None:
        return _default_columns(table, reserved)
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    if isinstance(columns, set | frozenset):
        raise OptionError("columns must be a list, since their order matters.")
    labels = [find_column(table, name) for name in columns]
    if len({str(label) for label in labels}) < len(labels):
        raise OptionError(f"columns (--columns) names a column twice: {_listing(labels)}.")
    if not 2 <= len(labels) <= limits.MAX_MARGINS:
        raise OptionError(f"columns (--columns) must name 2 to {limits.MAX_MARGINS} columns, not {len(labels)}.")
    return labels


def _default_columns(table: pd.DataFrame, reserved: Sequence[Hashable]) -> list[Hashable]:
    free = [(label, column) for label, column in table.items() if label not in reserved]
    labels = [label for label, _ in free]
    if len(labels) < 2:
        raise DataError(f"At least two columns are needed, but the data have {len(labels)}: {_listing(labels)}.")
    numeric = [label for label, column in free if mostly_numeric(column)]
    unnamed = default_names(table.shape[1]) == table.columns.tolist() or default_names(len(labels)) == labels
    if len(numeric) == 2:
        chosen = numeric
    elif len(labels) == 2 or (unnamed and len(labels) <= limits.MAX_MARGINS):
        chosen = labels
    else:
        hint = " If each observation is a column, transpose the data." if len(labels) > len(table) else ""
        raise OptionError(
            f"Say which columns to use (2 to {limits.MAX_MARGINS}) with columns= (--columns). "
            f"The numeric columns are: {_listing(numeric)}.{hint}"
        )
    return [find_column(table, label) for label in chosen]


def select(
    data: Any, columns: Any = None, censored: Any = None, read_options: Mapping[str, Any] | None = None
) -> Selection:
    """Take the columns to fit from the data, and drop the rows with a missing value or flag.

    Parameters
    ----------
    data : path, array or table
        Anything that `as_table` takes.
    columns : sequence of str or int, optional
        By default, the two numeric columns, or every column of a table without names.
    censored : array of bool, or mapping, optional
        An array shaped like the selected columns, or ``{column: flag column or vector of flags}``.
    read_options : mapping, optional
        Keywords of `read_table`, for a path.

    Returns
    -------
    Selection
    """
    index = None
    if columns is None and not read_options and not isinstance(censored, Mapping) and _is_plain(data):
        check_shape(*data.shape)
        labels: Sequence[Hashable] = default_names(data.shape[1])
        values = np.array(data, dtype=np.float64, order="F")
        for j, label in enumerate(labels):
            refuse_infinite(values[:, j], label, None)
    else:
        table = as_table(data, read_options)
        if not len(table):
            raise DataError("The data have no rows.")
        index = table.index
        sources = censored.values() if isinstance(censored, Mapping) else ()
        labels = choose_columns(table, columns, [find_column(table, name) for name in sources if _is_name(name)])
        check_shape(len(table), len(labels))
        values = np.empty((len(table), len(labels)), order="F")
        for j, label in enumerate(labels):
            values[:, j] = numbers_view(table, label)

    incomplete = np.asarray(np.isnan(values).any(axis=1))
    flags = None
    if censored is not None:
        flags = np.zeros(values.shape, dtype=bool, order="F")
        if isinstance(censored, Mapping):
            vectors = _named_flags(table, labels, censored)
        else:
            vectors = _array_flags(censored, values.shape, labels, index)
        for j, vector in vectors:
            flags[:, j] = vector == 1
            incomplete |= np.isnan(vector)

    names = tuple(map(str, labels))
    missing = int(np.count_nonzero(incomplete))
    if not missing:
        return Selection(values, names, flags, 0, index)
    if missing == len(values):
        empty = [name for j, name in enumerate(names) if np.isnan(values[:, j]).all()]
        cause = f"Column {empty[0]!r} has no values" if empty else "Every row has a missing value or flag"
        raise DataError(f"{cause}, so no rows are left.")
    keep = ~incomplete
    flags = None if flags is None else _rows(flags, keep)
    return Selection(_rows(values, keep), names, flags, missing, index, np.flatnonzero(incomplete))


def _is_plain(data: Any) -> bool:
    is_matrix = type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind in "iuf"
    return is_matrix and len(data) > 0 and 2 <= data.shape[1] <= limits.MAX_MARGINS


def _is_name(source: Any) -> bool:
    return isinstance(source, str | int | np.integer)


def _rows(array: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept rows in Fortran order, by blocks so that no third copy is made."""
    result = np.empty((np.count_nonzero(keep), array.shape[1]), dtype=array.dtype, order="F")
    filled, step = 0, 1 << 14
    for start in range(0, len(array), step):
        block = array[start : start + step][keep[start : start + step]]
        result[filled : filled + len(block)] = block
        filled += len(block)
    return result


def _named_flags(
    table: pd.DataFrame, labels: Sequence[Hashable], censored: Mapping[Any, Any]
) -> Iterable[tuple[int, np.ndarray]]:
    seen = set()
    for name, source in censored.items():
        label = find_column(table, name)
        if label not in labels:
            raise OptionError(f"censored names {name!r}, which is not among the columns to fit: {_listing(labels)}.")
        if label in seen:
            raise OptionError(f"censored names column {label!r} twice.")
        seen.add(label)
        if _is_name(source):
            flag = find_column(table, source)
            if flag in labels:
                raise OptionError(f"Column {flag!r} cannot be both fitted and a censoring flag.")
            yield labels.index(label), flag_column(table, flag)
        elif _shape(source) == (len(table),):
            yield labels.index(label), as_flags(as_series(source), f"censored[{name!r}]", table.index)
        else:
            raise OptionError(
                f"censored[{name!r}] must name a column, or hold one flag for each of {len(table):,} rows."
            )


def _array_flags(
    censored: Any, shape: tuple[int, ...], labels: Sequence[Hashable], index: pd.Index | None
) -> Iterable[tuple[int, np.ndarray]]:
    if _shape(censored) != shape:
        raise OptionError(
            f"censored must be a boolean array of shape {shape}, like the data, or a dict {{column: flag column}}."
        )
    if type(censored) is np.ndarray and censored.dtype == bool:
        yield from enumerate(censored.T)
        return
    table = as_table(censored)
    by_name = set(table.columns) == set(labels)
    for j, label in enumerate(labels):
        yield j, as_flags(table[label] if by_name else table.iloc[:, j], "censored", index)


def _shape(values: Any) -> tuple[int, ...] | None:
    try:
        return tuple(np.shape(values))
    except ValueError:
        return None
