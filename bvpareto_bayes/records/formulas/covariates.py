"""The columns that formulas name, as numbers: a date in years, a duration in days, a category by its place."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import find_column, listing, locate, numbers_view
from bvpareto_bayes.reading.numerals import mostly_numeric
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.records.formulas.parsing import formulas_in

MOST_LEVELS = 100
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9]|\.0)?(e-\d+)?")
"""As a number prints, unlike the codes 01 and 1.10."""
_DURATION = re.compile(r"-?\d+ days( \+?\d\d:\d\d:[\d.]+)?")


class Covariate(NamedTuple):
    """A column, under the name that the formulas give it."""

    name: str
    kind: Literal["number", "integer", "date", "duration", "category"]
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, cells: pd.Series) -> "Covariate":
        if isinstance(cells.dtype, pd.CategoricalDtype):
            labels = list(map(label_of, cells.cat.remove_unused_categories().cat.categories))
        elif looks_dated(cells):
            return cls(name, "date")
        elif {isinstance(x, timedelta) or bool(_DURATION.fullmatch(str(x))) for x in cells.dropna().head(20)} == {True}:
            return cls(name, "duration")
        elif mostly_numeric(cells):
            return cls(name, "number")
        else:
            labels = sorted(map(label_of, cells.dropna().unique()))
        if len(levels := tuple(filter(None, dict.fromkeys(labels)))) > MOST_LEVELS:
            raise DataError(
                f"The covariate {name!r} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some."
            )
        return cls(name, "category", levels)

    def read(self, cells: pd.Series) -> np.ndarray:
        """The cells as numbers, with NaN for those that are missing. A number stands for a year, or for days."""
        if self.kind == "category":
            codes, found = pd.factorize(cells)
            return np.array([*map(self._place, map(label_of, found)), np.nan])[codes]
        if self.kind == "date":
            return _years(self.name, cells)
        if self.kind == "duration" and not mostly_numeric(cells):
            return _days(self.name, cells)
        cells = cells.astype(float) if cells.dtype.kind == "b" else cells
        return numbers_view(cells.to_frame(self.name), self.name)

    def plain(self, cells: pd.Series) -> np.ndarray:
        """The cells as a result's tables keep them: a category by its label, and any other as `read` gives it."""
        if self.kind != "category":
            return self.read(cells)
        codes, found = pd.factorize(cells)
        return np.array([*(label_of(cell) or None for cell in found), None], dtype=object)[codes]

    def _place(self, label: str) -> float:
        """That of the level which is this label, or else the same number in another precision."""
        if label in self.levels:
            return self.levels.index(label)
        if not label:
            return np.nan
        for place, level in enumerate(self.levels):
            if (
                _NUMBER.fullmatch(label)
                and _NUMBER.fullmatch(level)
                and as_written(float(label)) == as_written(float(level))
            ):
                return place
        raise DataError(f"No fitted row has the level {label!r} of {self.name!r}, only {listing(self.levels)}.")

    def twins(self) -> list[str]:
        """Some levels that differ only as a slip of typing would make them."""
        folded = [unicodedata.normalize("NFKC", level).casefold().rstrip(". ") for level in self.levels]
        return [level for level, key in zip(self.levels, folded, strict=True) if folded.count(key) > 1]

    def shown(self, value: Any) -> str:
        if self.kind == "date":
            return str(np.datetime_as_string(dates_of(np.array(value)), "D"))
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


def _refuse_unread(name: str, cells: pd.Series, read: np.ndarray, what: str) -> None:
    for row in np.flatnonzero(np.isnan(read) & cells.notna()):
        if label := label_of(cells.iloc[row]):
            raise DataError(f"The covariate {name!r} holds {label!r:.40} in {locate(cells.index, row)}, which {what}.")


def _years(name: str, cells: pd.Series) -> np.ndarray:
    """Numbers that are all below 10,000 are years already, also as text."""
    written = cells
    if cells.dtype.kind != "M" and not isinstance(cells.dtype, pd.PeriodDtype):
        numbers = pd.to_numeric(cells if cells.dtype.kind in "iuf" else cells.astype(str), errors="coerce")
        years, present = numbers.to_numpy(dtype=float, na_value=np.nan), cells.notna().to_numpy()
        if np.all(np.abs(years[present]) < 10_000):
            return years
        if np.isnan(years[present]).any():  # Among written dates, 2027.9 would be read as September.
            written = cells.mask(years % 1 > 0)
    years = years_of(as_dates(written))
    _refuse_unread(name, cells, years, "is not a date that can be read in one way only. Write dates as 2024-12-31")
    return years


def _days(name: str, cells: pd.Series) -> np.ndarray:
    spans = (
        pd.to_timedelta(cells, errors="coerce") if cells.dtype.kind in "mO" else pd.Series(pd.NaT, cells.index, "m8[s]")
    )
    days = (spans / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    _refuse_unread(name, cells, days, "is not a duration. Write '3 days', or a number of days")
    return days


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
        for name in formula.columns:
            try:
                found[name] = find_column(table, name)
            except OptionError as error:
                raise OptionError(f"In the formula of {parameter}, {formula.text!r}: {error}") from None
    return found


def with_used_levels(x: np.ndarray, kinds: Sequence[Covariate]) -> tuple[np.ndarray, tuple[Covariate, ...]]:
    """Without the levels that only rows which were left out had."""
    x, kept = x.copy(), list(kinds)
    for j, kind in enumerate(kinds):
        if kind.levels:
            used, x[:, j] = np.unique(x[:, j].astype(int), return_inverse=True)
            kept[j] = kind._replace(levels=tuple(kind.levels[place] for place in used))
    return x, tuple(kept)
