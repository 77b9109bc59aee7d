"""From a table to the numbers of the columns to fit, with what is said of each."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import word
from bvpareto_bayes.reading.cells import locate, numbers_view
from bvpareto_bayes.reading.codes import without_codes
from bvpareto_bayes.reading.numerals import TEXT_CODES, is_number, mostly_numeric
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.reading.tables import as_table, default_names, find_column, has_row_labels, listing
from bvpareto_bayes.reading.tidying import PLACES
from bvpareto_bayes.reading.times import looks_dated
from bvpareto_bayes.records.covariates import covariate_labels, take_covariates
from bvpareto_bayes.records.empirical import are_unlike
from bvpareto_bayes.records.marks import MARKS, named_columns, sources
from bvpareto_bayes.records.rectangles import reconciled
from bvpareto_bayes.records.sample import BLANKS
from bvpareto_bayes.records.suspects import refuse_codes, refuse_total, says_none
from bvpareto_bayes.support import limits
from bvpareto_bayes.support.types import Array, Columns, Table

_CELLS_SEEN = 2000
_LABEL = re.compile(r"year|\byr\b|^unnamed|^index$|^$|(^|[\W_])id$|[\W_](no|nr|num|number)\.?$", re.IGNORECASE)
"""The names of columns of years, and of the rows' own numbers."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The usable rows of the columns to fit.

    Attributes
    ----------
    values
        A fresh float64 array of shape ``(n, d)``, in Fortran order. A missing value that was kept is NaN.
    columns, others
        The names of its columns, and of the table's other ones.
    marks
        Arrays of the same shape, by the attribute of `Sample` that each fills; and the covariates with their kinds.
    index, dropped
        The table's index, and the positions in it of the rows with a missing value.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    others: tuple[str, ...]
    marks: dict[str, Array]
    index: pd.Index
    dropped: np.ndarray

    @property
    def missing(self) -> int:
        return len(self.dropped)

    def where(self, i: int) -> str:
        """Where kept row `i` is in the user's data, such as ``"row 17"`` or ``"line 19"``."""
        kept_before = self.dropped - np.arange(self.missing)
        return locate(self.index, int(i + np.searchsorted(kept_before, i, side="right")))


def choose_columns(table: pd.DataFrame, columns: "Columns | None", reserved: Sequence[Hashable] = ()) -> list[Hashable]:
    """The labels of the margins: those in `columns`, or else the only sensible choice outside `reserved`."""
    if columns is None:
        return _default_columns(table, reserved)
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    if isinstance(columns, set | frozenset):
        raise OptionError("columns must be a list, since their order matters.")
    labels = [label for name in columns for label in _named(table, name)]
    if len({str(label) for label in labels}) < len(labels):
        raise OptionError(f"columns (--columns) names a column twice: {listing(labels)}.")
    if not 1 <= len(labels) <= limits.MAX_COLUMNS:
        raise OptionError(f"columns (--columns) must name 1 to {limits.MAX_COLUMNS} columns, not {len(labels)}.")
    return labels


def _named(table: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """One column; or for ``"first..last"``, those two and all between them."""
    labels = table.columns.tolist()
    if not isinstance(name, str) or name.count("..") != 1 or name in labels or not all(name.split("..")):
        return [find_column(table, name)]
    first, last = sorted(labels.index(find_column(table, each)) for each in name.split(".."))
    return [find_column(table, label) for label in labels[first : last + 1]]


def _default_columns(table: pd.DataFrame, reserved: Sequence[Hashable]) -> list[Hashable]:
    labels = [label for label in table.columns.tolist() if label not in reserved]
    if not labels:
        raise DataError(f"No column is left to fit. The data have: {listing(table.columns)}.")
    free = [(label, column) for label, column in table.items() if label not in reserved]
    numeric = [label for label, column in free if mostly_numeric(column) and not _describes_rows(column)]
    counting = any(_counts_rows(column) for label, column in free if label in numeric)
    unnamed = default_names(table.shape[1]) == table.columns.tolist() or default_names(len(labels)) == labels
    alone = len(numeric) == 1 and sum(_describes_rows(column) for _, column in free) == len(free) - 1
    few = len(labels) <= 2 or (unnamed and len(labels) <= min(max(len(table), limits.MAX_MARGINS), limits.MAX_COLUMNS))
    chosen = numeric if len(numeric) == 2 or alone else labels if few else []
    if not chosen or (counting and len(chosen) > 1):
        hint = " If each observation is a column, transpose the data." if len(labels) > len(table) else ""
        raise OptionError(
            f"Say which columns to use (1 to {limits.MAX_COLUMNS}) with columns= (--columns). "
            f"The numeric columns are: {listing(numeric)}.{hint}"
        )
    return [find_column(table, label) for label in chosen]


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
) -> Selection:
    """The usable rows of these columns: by default the one or two numeric ones, or all if they have no names.

    Of the ``options``, those in `MARKS`, ``caps``, ``missing``, ``na_values`` and ``covariates`` are read; and
    ``times``, a vector of years.
    """
    table = as_table(data, read_options)
    if not len(table):
        raise DataError("The data have no rows.")
    if not says_none(options.get("na_values")):
        table = without_codes(table, options.pop("na_values", None))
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
) -> Selection:
    """Read the columns and their marks, and drop the rows that are ``absent`` or lack too much."""
    check_shape(len(table), len(labels))
    table = without_codes(table, options.get("na_values"))
    values, given = np.empty((len(table), len(labels)), order="F"), list(sources(table, labels, index, options))
    for j, label in enumerate(labels):
        values[:, j] = numbers_view(table, label, "".join(each.sign for each in given if each.column == label))
    incomplete = np.zeros(len(table), dtype=bool) | absent
    marks: dict[str, np.ndarray] = {}
    filled: dict[tuple[str, int], str] = {}
    for source in given:
        (field, read, _), j = MARKS[source.option], labels.index(source.column)
        if (field, j) in filled:
            raise OptionError(
                f"{filled[field, j]} and {source.option} both speak of column {source.column!r}. Give one."
            )
        filled[field, j] = source.option
        numbers = read(source, values[:, j], table.index)
        marks.setdefault(field, np.full(values.shape, BLANKS[field], order="F"))[:, j] = np.where(
            np.isnan(numbers), BLANKS[field], numbers
        )
        incomplete |= np.isnan(numbers) & ~np.isnan(values[:, j])
    if options.get("caps") is not None and not says_none(options["caps"]):
        marks["censored"] = marks.get("censored", False) | _at_caps(table, labels, values, options["caps"])
    for j, label in enumerate(labels):
        flags = [marks[field][:, j] for field in ("censored", "left_censored") if field in marks]
        refuse_codes(values[~np.any(flags, axis=0), j] if flags else values[:, j], label, options.get("na_values"))
        refuse_total(values[:, j], label, options.get("na_values"))
    if marks.keys() - {"censored"}:
        values, marks = reconciled(values, marks, lambda i, j: f"{labels[j]!r} in {locate(table.index, i)}")
    keep = word("missing", options) == "keep"
    incomplete |= (np.all if keep else np.any)(np.isnan(values), axis=1)
    if keep and np.isnan(values).any():
        marks |= {field: marks.get(field, False) | np.isnan(values) for field in ("censored", "left_censored")}

    names = tuple(map(str, labels))
    if (empty := [name for j, name in enumerate(names) if np.isnan(values[:, j]).all()]) or incomplete.all():
        cause = f"Column {empty[0]!r} has no values" if empty else "Every row has a missing value or flag"
        raise DataError(f"{cause}, so no rows are left.")
    covariates, kinds = take_covariates(table, labels, options)
    if covariates is not None:
        for column, kind in zip(covariates.T, kinds, strict=True):
            if kind.kind == "number":
                refuse_codes(column, kind.name, options.get("na_values"))
        marks["covariates"], lacking = covariates, np.isnan(covariates)
        if (incomplete := incomplete | lacking.any(axis=1)).all():
            raise DataError(
                f"The covariate {kinds[lacking.sum(axis=0).argmax()].name!r} is missing too often: no rows are left."
            )
    if options.get("times") is not None:
        marks["times"], incomplete = options["times"][:, None], incomplete | np.isnan(options["times"])
    if incomplete.any():
        for j in (j for j in range(len(names)) if keep and are_unlike(values[:, j], incomplete)):
            first = locate(table.index, int(np.argmax(incomplete & ~np.isnan(values[:, j]))))
            raise DataError(
                f"Some rows have a value of {names[j]!r} but lack a flag, an entry point, a covariate or a time, such "
                f"as {first}. Their values are unlike the rest, so leaving them out would bias the fit. Fill in "
                "what they lack, or pass missing='drop' to leave them out all the same."
            )
        values, marks = _rows(values, ~incomplete), {field: _rows(each, ~incomplete) for field, each in marks.items()}
    others = tuple(str(label) for label in table.columns if label not in labels)
    return Selection(
        values, names, others, marks | {"kinds": kinds} if kinds else marks, table.index, np.flatnonzero(incomplete)
    )


def _at_caps(table: pd.DataFrame, labels: Sequence[Hashable], values: np.ndarray, caps: Any) -> np.ndarray:
    """Which values equal one of the caps, which are written as codes are."""
    try:
        found = without_codes(table, caps)[list(labels)].isna().to_numpy() & ~np.isnan(values)
    except OptionError as error:
        raise OptionError(str(error).replace("na_values", "caps").replace("na-values", "caps")) from None
    return np.asfortranarray(found)


def _rows(array: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept rows in Fortran order, by blocks so that no third copy is made."""
    result = np.empty((np.count_nonzero(keep), array.shape[1]), dtype=array.dtype, order="F")
    filled, step = 0, 1 << 14
    for start in range(0, len(array), step):
        block = array[start : start + step][keep[start : start + step]]
        result[filled : filled + len(block)] = block
        filled += len(block)
    return result
