"""From any container of data to a pandas data frame."""

import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes import datasets
from bvpareto_bayes.errors import DataError, OptionError, unknown
from bvpareto_bayes.options import ReadOptions, declared
from bvpareto_bayes.reading.files import from_xarray, read_located, row_dimension
from bvpareto_bayes.support.limits import check_shape
from bvpareto_bayes.support.types import Table


def default_names(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"x{j + 1}" for j in range(count)]


def as_table(data: Table, read_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The data as a data frame, which may share memory with them and must not be written to.

    Parameters
    ----------
    data : path, array, list of rows, dict of columns, or a pandas, polars or xarray table
        A string that names no file may name a bundled data set.
    read_options : mapping, optional
        Keywords of `read_table`, for a path. Those that are None are ignored.

    Returns
    -------
    pandas.DataFrame
        Unnamed columns are ``x1, x2, ...``. The index of a table from a file holds each row's line there.
    """
    if not isinstance(read_options, Mapping | None):
        raise OptionError("read_options must be a dict of the keywords of read_table.")
    options = {name: value for name, value in (read_options or {}).items() if value is not None}
    for name in options.keys() - declared(ReadOptions):
        raise unknown("read option", name, declared(ReadOptions))
    if isinstance(data, str) and data in datasets.NAMES and not os.path.isfile(data):
        data = datasets.load(data)
    if isinstance(data, str | os.PathLike):
        table = read_located(data, options)
    elif options:
        raise OptionError(f"Reading options ({', '.join(options)}) apply only to files, and these data are not one.")
    else:
        table = _from_memory(data)
    if table.columns.dtype.kind == "i" and table.columns.equals(pd.RangeIndex(table.shape[1])):
        table = table.copy(deep=False)
        table.columns = default_names(table.shape[1])
    return table


def has_row_labels(data: Any) -> bool:
    """Whether the index of `as_table` stands for labels that the user sees, rather than for positions alone."""
    if hasattr(type(data), "coords"):
        return row_dimension(data) in data.indexes
    if isinstance(data, Mapping):
        return any(map(has_row_labels, data.values()))
    return isinstance(data, pd.DataFrame | pd.Series | str | os.PathLike)


def _from_memory(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or 0)
    if isinstance(data, pd.DataFrame):
        check_shape(len(data))
        return data
    if hasattr(type(data), "coords"):
        return from_xarray(data)
    if isinstance(data, Mapping):
        return _from_columns(data)
    if type(data).__name__ == "LazyFrame":  # A lazy frame of polars.
        check_shape(data.select(sys.modules["polars"].len()).collect().item(), len(data.collect_schema()))
        data = data.collect()
    if hasattr(data, "to_pandas"):
        check_shape(*data.shape)
        return _from_memory(data.to_pandas())
    if hasattr(data, "shape"):
        return _from_array(np.asanyarray(data))
    if isinstance(data, Sequence) and not isinstance(data, bytes | bytearray):
        return _from_rows(data)
    raise DataError(
        f"Cannot use a {type(data).__name__} as data. Pass a path, an array, a list of rows, a dict of columns, "
        "or a pandas, polars or xarray table."
    )


def _from_array(array: np.ndarray) -> pd.DataFrame:
    if array.dtype.names:
        return _from_columns({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2):
        raise DataError(f"The data have shape {array.shape}. Pass a table with a row for each observation.")
    array = array[:, None] if array.ndim == 1 else array
    is_view = array.dtype.kind in "iufb" and array.dtype.isnative and not np.ma.isMaskedArray(array)
    check_shape(*array.shape, copied=not is_view)
    return pd.DataFrame(array, copy=False) if is_view else _from_columns(dict(enumerate(array.T)))


def _from_columns(columns: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Series are aligned on their indexes, and other columns go by position."""
    columns = {name: each.to_series() if getattr(each, "indexes", None) else each for name, each in columns.items()}
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if len(indexes) < len(columns) and not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("The series differ in their indexes, and other columns have none. Make every column a series.")
    check_shape(max(map(length_hint, columns.values()), default=0), len(columns))
    try:
        aligned = {name: x if isinstance(x, pd.Series) else as_series(x).array for name, x in columns.items()}
        return pd.DataFrame(aligned, copy=False)
    except (ValueError, TypeError) as error:
        raise DataError(f"The columns are no vectors, differ in length, or cannot be aligned: {error}.") from None


def as_series(column: Any) -> pd.Series:
    """One column, with its rows numbered from 0 and its masked cells missing."""
    if isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | Sequence):
        try:
            return pd.Series(column).reset_index(drop=True)
        except OverflowError:
            return pd.Series(column, dtype=object)
    values = np.asarray(column)
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    series = pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)
    return series.mask(np.ma.getmaskarray(column)) if np.ma.is_masked(column) else series


def _from_rows(rows: Sequence[Any]) -> pd.DataFrame:
    is_table = rows and _is_row(rows[0])
    check_shape(len(rows), width := len(rows[0]) if is_table else 1)
    if not is_table:
        return as_series(rows).to_frame()
    if all(isinstance(row, Mapping) for row in rows):
        return pd.DataFrame(map(dict, rows))
    for i, row in enumerate(rows):
        if not _is_row(row) or isinstance(row, Mapping) or len(row) != width:
            raise DataError(f"Row {i} is not a sequence of {width} values, as row 0 is. Use None for a missing value.")
    names = getattr(rows[0], "_fields", range(width))
    return _from_columns(dict(zip(names, zip(*rows, strict=True), strict=True)))


def _is_row(row: object) -> bool:
    return isinstance(row, list | tuple | Mapping | range | np.void) or getattr(row, "ndim", 0) == 1
