"""Alignment by labels. Whatever is given for each column or row, and carries labels, is put in order here."""

import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.support.arguments import per_margin

_Rows = TypeVar("_Rows", pd.Series, pd.DataFrame)


def labelled(value: object) -> pd.Series | None:
    """A Series, a dict, a frame of one row or column, or a DataArray with coordinates, as a Series; else None."""
    if isinstance(value, Mapping):  # An xarray Dataset is one too.
        return pd.Series(list(value.values()), pd.Index(list(value), tupleize_cols=False), dtype=object)
    if isinstance(value, pd.DataFrame):
        return value.iloc[0] if len(value) == 1 else value.iloc[:, 0] if value.shape[1] == 1 else None
    if (xarray := sys.modules.get("xarray")) and isinstance(value, xarray.DataArray):
        line = value if value.ndim == 1 else value.squeeze(drop=True)
        return line.to_series() if line.ndim == 1 and line.dims[0] in line.indexes else None
    return value if isinstance(value, pd.Series) else None


def places(
    name: str, given: Iterable[Hashable], wanted: Iterable[Hashable], spare: Collection[Hashable] = ()
) -> np.ndarray:
    """Where each wanted label is among the given ones, so that ``values[places(...)]`` is in the wanted order.

    Labels are compared as text, as results store them. Whole numbers that are no labels count as positions. Only
    ``spare`` labels may be given and not wanted.
    """
    labels, names = list(given), [str(label) for label in wanted]
    keys, allowed = [str(label) for label in labels], {*names, *map(str, spare)}
    if not set(keys) & set(names) and all(isinstance(label, Integral) for label in labels):
        unnamed = [f"x{int(key) + 1}" if key.isdecimal() else key for key in keys]
        if set(names) <= set(unnamed) <= allowed:
            keys = unnamed
        elif set(keys) == set(map(str, range(len(names)))):
            keys = [names[int(key)] for key in keys]
    if faults := _faults(pd.Index(keys), pd.Index(names), allowed):
        raise OptionError(f"The labels of {name} must be {listing(names)}, in any order, but {faults}.")
    return np.array([keys.index(label) for label in names], dtype=int)


def in_order(name: str, value: object, wanted: Sequence[Hashable], spare: Collection[Hashable] = ()) -> object:
    """The entries of a labelled value as a list in the wanted order. Any other value comes back as it is."""
    series = labelled(value)
    if series is None or (len(series) == 1 and isinstance(series.index, pd.RangeIndex)):
        return value
    return list(series.iloc[places(name, series.index, wanted, spare)])


def per_column(
    name: str,
    value: object,
    columns: Sequence[Hashable],
    *,
    positive: bool = False,
    least: float | None = None,
    spare: Collection[Hashable] = (),
) -> np.ndarray:
    """A finite number for each column, from one for all, a sequence in order, or anything `labelled`."""
    return per_margin(name, in_order(name, value, columns, spare), len(columns), positive=positive, least=least)


def per_row(name: str, rows: _Rows, index: pd.Index | None) -> _Rows:
    """``rows`` in the order of the data's ``index``. Data without labels, whose index is None, go by position."""
    if index is None or rows.index.equals(index):
        return rows
    remedy = "Give both the same index, or pass .to_numpy() to match them by position."
    if not index.is_unique:
        raise OptionError(f"The index of {name} differs from the data's, whose labels repeat. {remedy}")
    if faults := _faults(rows.index, index, index):
        raise OptionError(f"The index of {name} differs from the data's: {faults}. {remedy}")
    return rows.iloc[rows.index.get_indexer(index)]


def _faults(given: pd.Index, wanted: pd.Index, allowed: Collection[Hashable]) -> str:
    found = {
        "it lacks": wanted[~wanted.isin(given)],
        "it has the unknown": given[~given.isin(allowed)],
        "it repeats": given[given.duplicated()],
    }
    return "; ".join(f"{verb} {listing(some, 5)}" for verb, some in found.items() if len(some))
