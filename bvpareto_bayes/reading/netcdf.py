"""xarray objects and NetCDF files, as tables with a column for each variable and station."""

from collections.abc import Hashable
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.reading.times import MODEL_CALENDAR, as_dates


def read_netcdf(path: Path) -> pd.DataFrame:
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
