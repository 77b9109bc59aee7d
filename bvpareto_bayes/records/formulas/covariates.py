"""The columns that formulas name, as numbers: a date in years, a duration in days, a category by its place."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.cells import find_column, listing, locate, numbers_view, within
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.records.formulas.parsing import formulas_in

MOST_LEVELS, MOST_GROUPS = 100, 10_000
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9]|\.0)?(e-\d+)?")
"""As a number prints, unlike the codes 01 and 1.10."""
_DURATION = re.compile(r"-?\d+ days( \+?\d\d:\d\d:[\d.]+)?")


class Covariate(NamedTuple):
    """A column, under the name that the formulas give it."""

    name: str
    kind: Literal["number", "integer", "date", "duration", "category"]
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, cells: pd.Series, is_group: bool = False) -> "Covariate":
        """A column of pooled groups is a category, whatever it holds."""
        is_ordered = isinstance(cells.dtype, pd.CategoricalDtype)
        if not (is_ordered or is_group):
            if looks_dated(cells):
                return cls(name, "date")
            if {isinstance(x, timedelta) or bool(_DURATION.fullmatch(str(x))) for x in cells.dropna().head(20)} == {
                True
            }:
                return cls(name, "duration")
            if mostly_numeric(cells):
                return cls(name, "number")
        labels = dict.fromkeys(filter(None, map(label_of, pd.factorize(cells, sort=is_ordered)[1])))
        if len(labels) > (most := MOST_GROUPS if is_group else MOST_LEVELS):
            raise DataError(
                f"The covariate {name!r} has {len(labels):,} levels, and the limit is {most:,}. Merge some; or pool "
                f"up to {MOST_GROUPS:,}, with (1 | {name})."
            )
        return cls(name, "category", tuple(labels if is_ordered else sorted(labels)))

    def read(self, cells: pd.Series) -> np.ndarray:
        """The cells as numbers, with NaN for those that are missing. A number stands for a year, or for days."""
        if self.kind == "category":
            codes, found = pd.factorize(cells)
            places = {level: place for place, level in enumerate(self.levels)} | {"": np.nan}
            return np.append([places[x] if x in places else self._place(x) for x in map(label_of, found)], np.nan)[
                codes
            ]
        if self.kind == "date":
            return self._checked(cells, _years(cells), "is not a date with one reading. Write dates as 2024-12-31")
        if self.kind == "duration" and not mostly_numeric(cells):
            days = (pd.to_timedelta(cells.astype(object), errors="coerce") / pd.Timedelta(days=1)).to_numpy(
                float, na_value=np.nan
            )
            return self._checked(cells, days, "is not a duration. Write '3 days', or a number of days")
        cells = cells.astype(float) if cells.dtype.kind == "b" else cells
        return numbers_view(cells.to_frame(self.name), self.name)

    def _checked(self, cells: pd.Series, read: np.ndarray, fault: str) -> np.ndarray:
        for row in np.flatnonzero(np.isnan(read) & cells.notna()):
            if label := label_of(cells.iloc[row]):
                raise DataError(
                    f"The covariate {self.name!r} holds {label!r:.40} in {locate(cells.index, row)}, which {fault}."
                )
        return read

    def plain(self, cells: pd.Series) -> np.ndarray:
        """The cells as a result's tables keep them: a category by its label, and any other as `read` gives it."""
        if self.kind != "category":
            return self.read(cells)
        codes, found = pd.factorize(cells)
        return np.array([*(label_of(cell) or None for cell in found), None], dtype=object)[codes]

    def _place(self, label: str) -> float:
        """That of the level which is the same number as this label, in another precision."""
        for place, level in enumerate(self.levels if _NUMBER.fullmatch(label) else ()):
            if _NUMBER.fullmatch(level) and as_written(float(label)) == as_written(float(level)):
                return place
        raise DataError(f"No fitted row has the level {label!r} of {self.name!r}, only {listing(self.levels, 12)}.")

    def written(self, x: np.ndarray) -> np.ndarray:
        """Its numbers as a user gives them. A date as a whole number would mean a whole year."""
        if self.levels:
            return np.take(self.levels, x.astype(int))
        return dates_of(x) if self.kind == "date" else x

    def twins(self) -> list[str]:
        """Some levels that differ only as a slip of typing would make them."""
        folded = [unicodedata.normalize("NFKC", level).casefold().rstrip(". ") for level in self.levels]
        return list(compress(self.levels, pd.Index(folded).duplicated(keep=False)))

    def shown(self, value: Any) -> str:
        if self.kind == "date":
            return str(dates_of(np.array(value)).astype("datetime64[D]"))
        return self.levels[int(value)] if self.levels else f"{value:.6g}" + " days" * (self.kind == "duration")


def label_of(cell: object) -> str:
    """A level as text. A whole number is the same level, whatever its type."""
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


@np.errstate(over="ignore")
def as_written(value: float) -> float:
    """Without the error that single precision, or a little arithmetic, has left in its last digits."""
    if value.is_integer():
        return value
    return float(str(np.float32(value)) if float(np.float32(value)) == value else f"{value:.14g}")


def _years(cells: pd.Series) -> np.ndarray:
    """Numbers that are all below 10,000 are years already, also as text."""
    if cells.dtype.kind != "M" and not isinstance(cells.dtype, pd.PeriodDtype):
        numbers = pd.to_numeric(cells if cells.dtype.kind in "iuf" else cells.astype(str), errors="coerce")
        years = numbers.to_numpy(dtype=float, na_value=np.nan)
        if np.all(np.abs(years[cells.notna()]) < 10_000):
            return years
        if numbers.count() < cells.count():  # Among written dates, 2027.9 would be read as September.
            cells = cells.mask(years % 1 > 0)
    return years_of(as_dates(cells))


def years_of(dates: pd.DatetimeIndex) -> np.ndarray:
    """By the wall clock."""
    dates = dates.tz_localize(None)
    days = dates.day_of_year - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
    return np.asarray(dates.year + days / (365 + dates.is_leap_year), dtype=float)


def dates_of(years: np.ndarray) -> np.ndarray:
    """The inverse of `years_of`."""
    start, stop = ((np.floor(years) - 1970 + k).astype("datetime64[Y]").astype("datetime64[s]") for k in (0, 1))
    return start + np.rint((stop - start).astype(float) * (years % 1)).astype("timedelta64[s]")


def covariate_labels(table: pd.DataFrame, options: Mapping[str, object]) -> dict[str, Hashable]:
    """The table's label of each column that the option ``covariates`` names."""
    found = {}
    for parameter, formula in formulas_in(options.get("covariates")).items():
        for name in (*formula.columns, *formula.pooling.columns):
            with within(f"the formula of {parameter}, {formula.text!r}"):
                found[name] = find_column(table, name)
    return found


def covariates_in(table: pd.DataFrame, options: Mapping[str, object]) -> dict[Covariate, pd.Series]:
    """Each of those columns, by what it is."""
    labels = covariate_labels(table, options).items()
    return {Covariate.of(name, table[label], name == group_in(options)): table[label] for name, label in labels}


def described(table: pd.DataFrame, options: Mapping[str, object]) -> pd.DataFrame:
    """With each pooled group's descriptors in all its rows, where some have them. A group with none is refused."""
    labels, group = covariate_labels(table, options), group_in(options)
    for name, label in labels.items():
        if group in ("", name) or not table[label].isna().any():
            continue
        by_group = table[label].groupby(table[labels[group]], observed=True)
        if (counts := by_group.nunique()).max() > 1:
            continue
        if not counts.all() and options.get("missing") != "drop":
            raise DataError(
                f"{name!r} is missing for the {group} {listing(counts.index[counts == 0], 5)}. Fill it in, or pass "
                "missing='drop' to leave those rows out."
            )
        table = table.copy()
        table[label] = by_group.transform("first")
    return table


def group_in(options: Mapping[str, object]) -> str:
    """The column that the formulas among the options pool by, if any does."""
    return max((each.pooling.group for each in formulas_in(options.get("covariates")).values()), default="")


def with_used_levels(x: np.ndarray, kinds: Sequence[Covariate]) -> tuple[np.ndarray, tuple[Covariate, ...]]:
    """Without the levels that only rows which were left out had."""
    x, kept = x.copy(), list(kinds)
    for j, kind in enumerate(kinds):
        if kind.levels:
            used, x[:, j] = np.unique(x[:, j].astype(int), return_inverse=True)
            kept[j] = kind._replace(levels=tuple(kind.levels[place] for place in used))
    return x, tuple(kept)
