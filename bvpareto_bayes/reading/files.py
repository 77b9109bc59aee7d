"""One reader for CSV, TSV, whitespace tables, xlsx, Parquet and NetCDF."""

import os
import re
from collections.abc import Hashable, Mapping
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import ReadOptions, chosen, declared
from bvpareto_bayes.reading.cells import listing, without_codes
from bvpareto_bayes.reading.delimited import has_sections, read_delimited, read_section, read_text
from bvpareto_bayes.reading.tidying import PLACES, clean_text, folded, is_text
from bvpareto_bayes.reading.times import MODEL_CALENDAR, as_dates, looks_dated
from bvpareto_bayes.reading.workbooks import read_workbook
from bvpareto_bayes.signatures import takes
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import check_bytes, check_shape
from bvpareto_bayes.support.types import FilePath

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " ", "whitespace": " "}
_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh91AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "is compressed. Unpack it first",
    rb"\xd0\xcf\x11\xe0": "is an xls workbook, or one with a password. Save it as plain xlsx or CSV",
    rb"%PDF": "is a PDF, not a table. Save the table as CSV, xlsx or Parquet",
}


@takes(ReadOptions)
def read_table(path: FilePath, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read a table from a CSV, TSV, whitespace, xlsx, Parquet or NetCDF file.

    The format and every option are found from the contents. Pass an option where the file is ambiguous.

    Parameters
    ----------
    path : str or path-like
        A local file.

    Returns
    -------
    pandas.DataFrame
        Numbers are read exactly. Text in a numeric column stays in its cell, for `fit` to report.

    Raises
    ------
    DataError
        If the file is missing, damaged, ambiguous or too large.
    OptionError
        If an option is invalid, or does not apply to the format.

    Warns
    -----
    DataWarning
        If rows of totals are left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("claims.csv").write_text("loss;alae\\n1.250,5;300\\n980;12,5\\n")
    >>> bv.read_table("claims.csv")
         loss   alae
    0  1250.5  300.0
    1   980.0   12.5
    """
    table = read_located(path, options)
    return table.reset_index(drop=True) if table.index.name in PLACES else table


def read_located(path: FilePath, given: Mapping[str, Any]) -> pd.DataFrame:
    """As `read_table`, but the index holds the line of each row in a text file, or its row in a sheet."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    options, file = _checked(given), Path(os.path.expanduser(path))
    try:
        table = _read(file, options)
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.") from None
    except DataError as error:
        hint = " Python's other functions take the options of read_table in read_options={...}." * ("(--" in str(error))
        raise DataError(f"Cannot read {file}. {error}{hint}") from error.__cause__
    text, order = options["text"], options["date_order"]
    table = without_codes(table, options["na_values"], [x for x in table if text and folded(x) == folded(text)])
    for label, column in table.items():
        if order and is_text(column) and looks_dated(column):
            dates = as_dates(column, order)
            table[label] = dates if dates.notna().sum() == column.count() else column
    return table


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, with ``sep`` as one character and ``decimal`` as ``thousands`` implies it."""
    options = chosen(ReadOptions, given)
    for name, option in declared(ReadOptions).items():
        allowed, value = (True, False) if name == "header" else option.words, options[name]
        if allowed and (value not in (None, *allowed) or type(value) is int):
            raise OptionError(f"{name}= must be one of {listing(allowed)}, not {value!r}.")
    decimal, thousands = options["decimal"], options["thousands"]
    if thousands and thousands == decimal:
        raise OptionError("decimal and thousands cannot be the same mark.")
    if options["skip_rows"] is not None:
        whole_number("skip_rows", options["skip_rows"], 0)
    sep = _SEPARATOR_NAMES.get(str(options["sep"]), options["sep"])
    if sep is not None and not re.fullmatch(r'[^a-zA-Z\d".\r\n\0\x80-\U0010ffff]', str(sep)):
        raise OptionError(f"sep (--sep) must be one character such as ';', or 'tab' or 'whitespace', not {sep!r}.")
    return options | {"sep": sep, "decimal": decimal or {",": ".", ".": ","}.get(thousands)}


def _read(file: Path, options: dict[str, Any]) -> pd.DataFrame:
    def refuse(*names: str) -> None:
        for name in names:
            if options[name] is not None:
                raise OptionError(f"The option {name} does not apply to a file of this format.")

    if not file.is_file():
        raise DataError("There is no such file. A directory, a pipe or a device cannot be read.")
    check_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(8)
    for signature, remedy in _OTHER_FORMATS.items():
        if re.match(signature, start):
            raise DataError(f"The file {remedy}.")
    if re.match(rb"PAR1[^\w,;\t ]|\x89HDF|CDF[\x01\x02]", start):
        refuse(*options.keys() - {"text", "na_values", "date_order"})
        return _read_parquet(file) if start.startswith(b"PAR1") else _read_netcdf(file)
    if start.startswith(b"PK\x03\x04"):
        refuse("sep", "encoding")
        return read_workbook(file, options)
    text = read_text(file, options["encoding"])
    if has_sections(text):
        return read_section(text, options)
    refuse("sheet")
    return read_delimited(text, options)


def _read_parquet(file: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(file) as source:
            check_shape(source.metadata.num_rows, source.metadata.num_columns)
            table = source.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError("The Parquet file is damaged or cut short. Export it again.") from error
    if not isinstance(table.index, pd.DatetimeIndex):
        table = table.reset_index(drop=not all(table.index.names), allow_duplicates=True)
    return table.rename(columns=lambda name: clean_text(name) if isinstance(name, str) else name)


def _read_netcdf(path: Path) -> pd.DataFrame:
    """The variables of a file that lie along its time."""
    import xarray as xr

    try:
        with path.open("rb") as file, xr.open_dataset(file, decode_coords="all", decode_timedelta=False) as dataset:
            return from_xarray(dataset)
    except (OSError, ValueError, LookupError) as error:
        raise DataError(f"The NetCDF file is damaged, or cannot be made into a table: {error}") from None


def row_dimension(data: Any) -> Hashable:
    """The dimension of dates; failing that, the longest."""
    if not data.sizes or not all(data.sizes.values()):
        raise DataError("The data have no rows.")
    dated = [dim for dim, index in data.indexes.items() if index.dtype.kind == "M" or hasattr(index, "calendar")]
    return max(data.sizes, key=lambda dim: (dim in dated, data.sizes[dim]))


def from_xarray(data: Any) -> pd.DataFrame:
    """A Dataset's columns are named like ``rain_Oslo``, and a DataArray's like ``Oslo``; one station goes unnamed."""
    rows, is_dataset = row_dimension(data), hasattr(data, "data_vars")
    arrays = dict(data.data_vars) if is_dataset else {data.name: data}
    arrays |= {name: each for name, each in data.coords.items() if each.dims == (rows,) and each.dtype.kind in "MO"}
    arrays = {name: array for name, array in arrays.items() if rows in array.dims and name != rows}
    count = data.sizes[rows]
    check_shape(count, sum(array.size for array in arrays.values()) // count)
    columns = {}
    for name, array in arrays.items():
        others = [dim for dim in array.dims if dim != rows and (data.sizes[dim] > 1 or name is None)]
        prefix = [name or 0] if is_dataset or not others else []
        values = array.transpose(..., rows).to_numpy().reshape(-1, count)
        for labels, column in zip(product(*(_labels(data, dim) for dim in others)), values, strict=True):
            parts = [*prefix, *labels]
            columns["_".join(map(str, parts)) if len(parts) > 1 else parts[0]] = column
    table = pd.DataFrame(columns, data.indexes.get(rows))
    if hasattr(table.index, "calendar"):
        table.index = as_dates(table.index.to_series()).rename(rows)
        table.attrs[MODEL_CALENDAR] = True
    return table


def _labels(data: Any, dim: Hashable) -> list[Hashable]:
    """The stations along a dimension: by their names, where a variable has those."""
    for variable in (*data.coords.values(), *getattr(data, "data_vars", {}).values()):
        if variable.dims == (dim,) and variable.dtype.kind in "OSU" and variable.to_index().is_unique:
            return [x.decode(errors="replace").strip() if isinstance(x, bytes) else x for x in variable.values.tolist()]
    return list(data[dim].values)
