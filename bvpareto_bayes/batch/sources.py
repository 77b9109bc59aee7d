"""The data sets of a batch: many files or tables, or one table split by a column."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from bvpareto_bayes.batch.fits import File
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import find_column
from bvpareto_bayes.reading.codes import without_codes
from bvpareto_bayes.reading.sizes import check_bytes
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.support.arguments import listed
from bvpareto_bayes.support.types import Column, FilePath, Table

MISSING_GROUP = "(missing)"


class DataSet(NamedTuple):
    """A name, a function that loads the data when their turn comes, and the fit's arguments and ``questions``."""

    name: str
    load: Callable[[], object]
    options: dict[str, Any]


def _is_path(item: object) -> TypeGuard[FilePath]:
    return isinstance(item, str | os.PathLike)


def _is_file(item: object) -> TypeGuard[FilePath]:
    return _is_path(item) and os.path.isfile(os.path.expanduser(item))


def _load(item: Table) -> pd.DataFrame | File:
    if not _is_file(item):
        return as_table(item)  # It is bundled, or the reader says what is wrong.
    path = Path(item).expanduser()
    check_bytes(path.stat().st_size)
    return File(str(item), path.read_bytes())


def _matches(item: Any) -> list[Any]:
    """The files that a pattern matches; anything else, alone."""
    pattern = _is_path(item) and glob.has_magic(str(item)) and not _is_file(item)
    return sorted(glob.glob(os.path.expanduser(item), recursive=True)) if pattern else [item]


def files_among(items: Iterable[Any]) -> list[FilePath]:
    """The files that these paths, patterns and tables name."""
    return [path for item in filter(_is_path, items) for path in _matches(item)]


def named(data: Any) -> list[tuple[str, Any]]:
    """Files or tables, named by a mapping's keys, by their file names, or by their positions."""
    if isinstance(data, Mapping):
        return [(str(name), item) for name, item in data.items()]
    if hasattr(data, "shape"):
        raise OptionError("fit_many takes a list of files or tables; to split one table into groups, pass by=.")
    items = []
    for given in [data] if _is_path(data) else data:
        if not (matches := _matches(given)):
            raise DataError(f"No file matches {given}.")
        items += matches
    found = [(Path(item).stem if _is_path(item) else str(i), item) for i, item in enumerate(items, 1)]
    counts = Counter(name for name, _ in found)
    return [(str(item) if counts[name] > 1 and _is_path(item) else name, item) for name, item in found]


def split(name: str, data: Table, by: Column, where: Mapping[str, Any], options: dict[str, Any]) -> list[DataSet]:
    """The groups of one table's rows, after keeping those that match ``where``. Without ``by`` there is one.

    The fit's ``read_options`` are used up here, as are the ``na_values`` of ``by``.
    """
    if by is None and not where:
        return [DataSet(name, partial(_load, data), options)]
    options = dict(options)
    read_options = options.pop("read_options", None)
    for mark in MARKS:
        flags = options.get(mark)
        given: list[Any] = list(flags.values()) if isinstance(flags, Mapping) else [flags]
        if any(map(np.ndim, given)) and not (mark == "truncated" and np.shape(given) == (1, 2)):
            raise OptionError(f"To split a table, {mark} must name its flag columns, as {{column: flag column}}.")
    from_file = _is_file(data) and isinstance(by, str)
    table = as_table(data, {**(read_options or {}), "text": by} if from_file else read_options)
    for label, wanted in where.items():
        table = table[table[find_column(table, label)].isin(listed(wanted))]
    if by is None:
        return [DataSet(name, lambda: table, options)]
    column = find_column(table, by)
    if isinstance(codes := options.get("na_values"), Mapping) and by in codes:
        options["na_values"] = dict(codes)
        table = without_codes(table, {column: options["na_values"].pop(by)})
    try:
        codes, labels = pd.factorize(table[column], sort=True)
    except TypeError as error:
        raise DataError(f"The column {column!r} cannot name groups ({error}). Use one of text or numbers.") from None
    # Chosen columns may be positions, which dropping one would shift.
    rest = table.drop(columns=column) if options.get("columns") is None else table
    names = [f"{label:.0f}" if isinstance(label, float) and label.is_integer() else str(label) for label in labels]
    names.append(MISSING_GROUP)  # Its code is -1.
    groups = sorted(rest.groupby(codes).indices.items())
    return [DataSet(f"{name}-{names[k]}" if name else names[k], partial(rest.take, x), options) for k, x in groups]


def check_names(names: Sequence[str]) -> None:
    """Refuse an empty batch, and two of its parts under one name."""
    if not names:
        raise DataError("There is no data set to fit.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise OptionError(
            f"The name {name!r} occurs {count} times. Give each model or data set once, under its own name."
        )
