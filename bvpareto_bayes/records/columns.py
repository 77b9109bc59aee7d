"""From a table to the numbers of the columns to fit, with what is said of each."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import word
from bvpareto_bayes.reading.cells import find_column, listing, locate, without_codes
from bvpareto_bayes.reading.numerals import TEXT_CODES, is_number, mostly_numeric
from bvpareto_bayes.reading.tables import as_table, default_names, has_row_labels
from bvpareto_bayes.reading.tidying import PLACES
from bvpareto_bayes.reading.times import looks_dated
from bvpareto_bayes.records.empirical import are_unlike
from bvpareto_bayes.records.formulas.covariates import covariate_labels, covariates_in
from bvpareto_bayes.records.marks import named_columns, read_marked, reconciled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.suspects import refuse_codes, refuse_piles, refuse_reporting_level, refuse_total
from bvpareto_bayes.support import limits
from bvpareto_bayes.support.limits import check_shape
from bvpareto_bayes.support.types import Array, Columns, Table

_CELLS_SEEN = 2000
_LABEL = re.compile(r"year|\byr\b|^unnamed|^index$|^$|(^|[\W_])id$|[\W_](no|nr|num|number)\.?$", re.IGNORECASE)
"""The names of columns of years, and of the rows' own numbers."""


@dataclass(frozen=True, eq=False)
class UsableRows:
    """The usable rows of the columns to fit.

    Attributes
    ----------
    values
        A fresh float64 array of shape ``(n, d)``, in Fortran order. A missing value that was kept is NaN.
    columns
        Their names.
    marks
        Arrays of the same shape, by the attribute of `Sample` that each fills; and the covariates with their kinds.
    table, kept
        The whole table, and which of its rows these are.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    marks: dict[str, Array]
    table: pd.DataFrame
    kept: np.ndarray

    @property
    def missing(self) -> int:
        return len(self.kept) - len(self.values)

    def where(self, i: int | np.integer) -> str:
        """Where kept row `i` is in the user's data, such as ``"row 17"`` or ``"line 19"``."""
        return locate(self.table.index, np.flatnonzero(self.kept)[i])


def choose_columns(table: pd.DataFrame, columns: "Columns | None", reserved: Sequence[Hashable] = ()) -> list[Hashable]:
    """The labels of the margins: those in `columns`, or else the only sensible choice outside `reserved`."""
    if not len(table):
        raise DataError("The data have no rows.")
    names: Any = _default_columns(table, reserved) if columns is None else columns
    names = names if pd.api.types.is_list_like(names, allow_sets=False) else [names]
    labels = [find_column(table, label) for name in names for label in _named(table, name)]
    if len(set(map(str, labels))) < len(labels):
        raise OptionError(f"columns (--columns) names a column twice: {listing(labels)}.")
    if not 1 <= len(labels) <= limits.MAX_COLUMNS:
        raise OptionError(f"columns (--columns) must name 1 to {limits.MAX_COLUMNS} columns, not {len(labels)}.")
    return labels


def _named(table: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """One column; or for ``"first..last"``, those two and all between them."""
    labels = table.columns.tolist()
    if not isinstance(name, str) or name.count("..") != 1 or name in labels or not all(name.split("..")):
        return [name]
    first, last = sorted(labels.index(find_column(table, each)) for each in name.split(".."))
    return labels[first : last + 1]


def _default_columns(table: pd.DataFrame, reserved: Sequence[Hashable]) -> list[Hashable]:
    labels = [label for label in table.columns.tolist() if label not in reserved]
    if not labels:
        raise DataError(f"No column is left to fit. The data have: {listing(table.columns)}.")
    variables = [column for label, column in table.items() if label not in reserved and not _describes_rows(column)]
    numeric = [column.name for column in variables if mostly_numeric(column)]
    unnamed = default_names(table.shape[1]) == table.columns.tolist() or default_names(len(labels)) == labels
    few = len(labels) <= 2 or (unnamed and len(labels) <= min(max(len(table), limits.MAX_MARGINS), limits.MAX_COLUMNS))
    chosen = numeric if len(numeric) == 2 or len(numeric) == len(variables) == 1 else labels if few else []
    if not chosen or (len(chosen) > 1 and any(map(_counts_rows, variables))):
        hint = " If each observation is a column, transpose the data." * (len(labels) > len(table))
        raise OptionError(
            f"Say which columns to use, with columns= (--columns). The numeric columns are: {listing(numeric)}.{hint}"
        )
    return chosen


def _counts_rows(column: pd.Series) -> bool:
    """Whether its numbers are calendar years, or count the rows."""
    x = column.iloc[:_CELLS_SEEN].dropna().to_numpy()
    if x.dtype.kind not in "iuf" or len(x) < 10 or np.any(x != np.rint(x)):
        return False
    return bool(1500 <= x.min() <= x.max() <= 2200 or np.all(np.diff(x) == 1))


def _describes_rows(column: pd.Series) -> bool:
    """Whether a column holds dates, years, flags or labels, and so is no second variable that was spoilt by text."""
    if looks_dated(column):
        return True
    if column.dtype.kind in "iufc":
        name = str(column.name)
        numbers = "year" not in name.casefold() and column.dtype.kind in "iu"
        return bool(_LABEL.search(name)) and (numbers or _counts_rows(column))
    cells = column.dropna().iloc[:_CELLS_SEEN]
    return not cells.isin(TEXT_CODES).all() and not any(map(is_number, cells))


def select(
    data: Table,
    columns: "Columns | None" = None,
    read_options: Mapping[str, object] | None = None,
    **options: Any,
) -> UsableRows:
    """The usable rows of these columns: by default the one or two numeric ones, or all if they have no names.

    Of the ``options``, those in `MARKS`, ``caps``, ``missing``, ``na_values`` and ``covariates`` are read; and
    ``times``, a vector of years, with their ``calendar``.
    """
    table = without_codes(as_table(data, read_options), options.get("na_values"))
    labels = choose_columns(table, columns, reserved_columns(table, options))
    return take_columns(table, labels, row_labels(data, table), options)


def reserved_columns(table: pd.DataFrame, options: Mapping[str, object]) -> list[Hashable]:
    """The columns to which the options give another part than being fitted."""
    return [*named_columns(table, options), *covariate_labels(table, options).values()]


def row_labels(data: Table, table: pd.DataFrame) -> pd.Index | None:
    """The labels by which the user knows the rows, if any. Those of a file are the ones that `read_table` gives."""
    if not has_row_labels(data):
        return None
    return pd.RangeIndex(len(table)) if table.index.name in PLACES else table.index


def take_columns(
    table: pd.DataFrame,
    labels: Sequence[Hashable],
    index: pd.Index | None,
    options: Mapping[str, Any],
    absent: np.ndarray | bool = False,
) -> UsableRows:
    """Read the columns and their marks, and drop the rows that are ``absent`` or lack too much."""
    check_shape(len(table), len(labels))
    codes, caps, names = options.get("na_values"), options.get("caps"), tuple(map(str, labels))
    values, marks, incomplete = read_marked(table, labels, index, options)
    if caps is not None:
        at_caps = without_codes(table, caps, option="caps")[list(labels)].isna().to_numpy() & ~np.isnan(values)
        marks["censored"] = np.asfortranarray(marks.get("censored", False) | at_caps)
    for j, label in enumerate(labels):
        flags = [marks[field][:, j] for field in ("censored", "left_censored") if field in marks]
        refuse_codes(values[~np.any(flags, axis=0), j] if flags else values[:, j], label, codes)
        refuse_total(values[:, j], label, codes)
    if marks.keys() - {"censored"}:
        values, marks = reconciled(values, marks, lambda i, j: f"{labels[j]!r} in {locate(table.index, i)}")
    gaps, keep = np.isnan(values), word("missing", options) == "keep"
    incomplete |= absent | (gaps.all(axis=1) if keep else gaps.any(axis=1))
    if keep and gaps.any():
        marks |= {field: marks.get(field, False) | gaps for field in ("censored", "left_censored")}
    for name in compress(names, gaps.all(axis=0)):
        raise DataError(f"Column {name!r} has no values, so no rows are left.")
    del gaps

    kinds, covariates = covariates_in(table, options), []
    for kind, cells in kinds.items():
        if cells.name in labels:
            raise OptionError(f"{kind.name!r} is a column to fit, so it cannot be in the formula too. Take it out.")
        covariates.append(x := kind.read(cells))
        if kind.kind == "number":
            refuse_codes(x, kind.name, codes)
        incomplete |= np.isnan(x)
    if kinds:
        marks["covariates"] = np.column_stack(covariates)
    if (times := options.get("times")) is not None:
        marks["times"] = times[:, None]
        incomplete |= np.isnan(times)

    if incomplete.all():
        raise DataError("Every row has a missing value, flag, covariate or time, so no rows are left.")
    calendar: Any = options.get("calendar")
    if incomplete.any():
        for name, x in zip(names, values.T, strict=True):
            if keep and are_unlike(x, incomplete):
                raise DataError(
                    f"Some rows have a value of {name!r} but lack a flag, an entry point, a covariate or a time, such "
                    f"as {locate(table.index, np.argmax(incomplete & ~np.isnan(x)))}. Their values are unlike the "
                    "rest, so leaving them out would bias the fit. Fill in what they lack, or pass missing='drop' to "
                    "leave them out all the same."
                )
        values, marks = _rows(values, ~incomplete), {field: _rows(x, ~incomplete) for field, x in marks.items()}
        if times is not None and not calendar.regular:
            categories = {kind.name: kind.plain(cells) for kind, cells in kinds.items() if kind.levels}
            calendar = calendar.with_blanks(times, categories, ~incomplete)
    if times is not None and calendar.inflation is not None:
        values, marks = _deflated(values, names, marks, calendar.prices(marks["times"]), options)
    fields = {name: x for name, x in (("kinds", tuple(kinds)), ("calendar", calendar)) if x}
    return UsableRows(values, names, marks | fields, table, ~incomplete)


def _deflated(
    values: np.ndarray, names: tuple[str, ...], marks: dict[str, Any], prices: np.ndarray, options: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """In the last year's money. That would hide a fixed limit or reporting level, so those are looked for first."""
    recorded = Sample(values, names, **marks)
    refuse_piles(recorded, options)
    if options.get("truncated") is None:
        refuse_reporting_level(recorded, prices)
    marks = marks | {name: marks[name] / prices[:, None] for name in ("upper", "truncated") if name in marks}
    found, entry = values / prices[:, None], marks.get("truncated", -np.inf)
    above = (values > recorded.mark("truncated")) & (found <= entry)
    return np.asfortranarray(np.where(above, np.nextafter(entry, np.inf), found)), marks


def _rows(array: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The kept rows in Fortran order. A mask of the whole shape needs no array of indices."""
    return array.T[np.broadcast_to(kept, array.T.shape)].reshape(array.shape[1], -1).T
