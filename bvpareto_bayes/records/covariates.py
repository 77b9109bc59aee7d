"""The columns that formulas name, as numbers: a date in years, and a category by the place of its level."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import locate, numbers_view
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.tables import find_column, listing
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.records.formulas import formulas_in

MOST_LEVELS = 100


class Covariate(NamedTuple):
    """A column, under the name that the formulas give it."""

    name: str
    kind: Literal["number", "date", "category"]
    levels: tuple[str, ...] = ()

    def read(self, cells: pd.Series) -> np.ndarray:
        """The cells as numbers, with NaN for those that are missing. A number is a year where dates are wanted."""
        if self.kind == "category":
            codes, found = pd.factorize(cells)
            labels = [label_of(cell) for cell in found]
            for label in sorted(set(labels) - {"", *self.levels})[:1]:
                raise DataError(f"No fitted row has the level {label!r} of {self.name!r}, only {listing(self.levels)}.")
            return np.array([*(self.levels.index(label) if label else np.nan for label in labels), np.nan])[codes]
        if self.kind == "date" and cells.dtype.kind not in "iuf":
            return _years(self.name, cells)
        cells = cells.astype(float) if cells.dtype.kind == "b" else cells
        return numbers_view(cells.to_frame(self.name), self.name)

    def twins(self) -> list[str]:
        """Some levels that differ only as a slip of typing would make them."""
        folded = [unicodedata.normalize("NFKC", level).casefold().rstrip(". ") for level in self.levels]
        return [level for level, key in zip(self.levels, folded, strict=True) if folded.count(key) > 1]

    def shown(self, value: float) -> str:
        if self.kind == "date":
            return str(np.datetime_as_string(dates_of(np.array(value)), "D"))
        return self.levels[int(value)] if self.levels else f"{value:.6g}"


def label_of(cell: object) -> str:
    """A level as text. A whole number is the same level, whatever its type."""
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _years(name: str, cells: pd.Series) -> np.ndarray:
    dates = as_dates(cells).tz_localize(None)
    if (unread := dates.isna() & cells.notna().to_numpy() & (cells.astype(str).str.strip() != "").to_numpy()).any():
        row = int(unread.argmax())
        raise DataError(
            f"The covariate {name!r} holds {cells.iloc[row]!r:.40} in {locate(cells.index, row)}, which is not a date "
            "that can be read in one way only. Write dates as 2024-12-31."
        )
    days = dates.day_of_year - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
    return np.asarray(dates.year + days / (365 + dates.is_leap_year), dtype=float)


def dates_of(years: np.ndarray) -> np.ndarray:
    """The inverse of reading dates."""
    start, stop = ((np.floor(years) - 1970 + k).astype("datetime64[Y]").astype("datetime64[s]") for k in (0, 1))
    return start + np.rint((stop - start).astype(float) * (years % 1)).astype("timedelta64[s]")


def _described(name: str, cells: pd.Series) -> Covariate:
    ordered = isinstance(cells.dtype, pd.CategoricalDtype)
    if not ordered and looks_dated(cells):
        return Covariate(name, "date")
    if not ordered and mostly_numeric(cells):
        return Covariate(name, "number")
    labels = map(label_of, cells.cat.remove_unused_categories().cat.categories if ordered else cells.dropna().unique())
    levels = [label for label in dict.fromkeys(labels) if label]
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some."
        )
    return Covariate(name, "category", tuple(levels if ordered else sorted(levels)))


def covariate_labels(table: pd.DataFrame, options: Mapping[str, object]) -> dict[str, Hashable]:
    """The table's label of each column that the option ``covariates`` names."""
    found = {}
    for parameter, formula in formulas_in(options.get("covariates")).items():
        for name in formula.columns:
            try:
                found[name] = find_column(table, name)
            except OptionError as error:
                raise OptionError(f"In the formula of {parameter}, {formula.text!r}: {error}") from None
    return found


def take_covariates(
    table: pd.DataFrame, fitted: Sequence[Hashable], options: Mapping[str, object]
) -> tuple[np.ndarray | None, tuple[Covariate, ...]]:
    """The covariates by row and column, or None; and what each column is."""
    labels = covariate_labels(table, options)
    for name in (name for name, label in labels.items() if label in fitted):
        raise OptionError(f"{name!r} is a column to fit, so it cannot be a covariate too. Take it out of the formula.")
    kinds = tuple(_described(name, table[label]) for name, label in labels.items())
    return np.column_stack([kind.read(table[labels[kind.name]]) for kind in kinds]) if kinds else None, kinds


def with_used_levels(x: np.ndarray, kinds: Sequence[Covariate]) -> tuple[np.ndarray, tuple[Covariate, ...]]:
    """Without the levels that only rows which were left out had."""
    x, kept = x.copy(), list(kinds)
    for j, kind in enumerate(kinds):
        if kind.levels:
            used, x[:, j] = np.unique(x[:, j].astype(int), return_inverse=True)
            kept[j] = kind._replace(levels=tuple(kind.levels[place] for place in used))
    return x, tuple(kept)
