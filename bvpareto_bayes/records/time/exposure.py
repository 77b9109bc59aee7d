"""The options ``exposure`` and ``inflation``: from a user's table by year to the plain lists that a result keeps."""

import os
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import find_column, listing, locate, numbers_view, within
from bvpareto_bayes.reading.numerals import PLAIN, is_real, mostly_numeric
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.reading.tidying import PLACES
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.time.calendar import AMOUNT, YEAR
from bvpareto_bayes.records.time.timeline import times_of

_FALL = 0.7
"""No index of prices falls to this share of an earlier value."""


def _first_named(table: pd.DataFrame, *names: str) -> Hashable | None:
    for name in names:
        with suppress(OptionError):
            return find_column(table, name)
    return None


def _by_year(option: str, given: Any, time: str, column: Any = None, others: Iterable[Covariate] = ()) -> pd.DataFrame:
    """The `YEAR` and the `AMOUNT` of a user's table, with those of the ``others`` that it has."""
    if isinstance(given, Mapping) and not any(map(np.ndim, given.values())):
        given = pd.Series(given).rename(lambda year: int(year) if str(year).isdecimal() else year)
    if isinstance(given, pd.Series):
        given = given.to_frame(option)
    if not isinstance(given, str | os.PathLike | Mapping) and not hasattr(given, "columns"):
        raise OptionError(f"It takes a mapping or a Series by year, a data frame or a file; not {given!r:.60}.")
    table = as_table(given)
    if table.index.name not in PLACES and (any(table.index.names) or table.shape[1] == 1):
        table = table.reset_index(names=[name or time for name in table.index.names], allow_duplicates=True)
        table = table.loc[:, ~table.columns.duplicated(keep="last")]
    when = _first_named(table, time, "year") or find_column(table, time)
    known = {kind: label for kind in others if (label := _first_named(table, kind.name)) not in (None, when)}
    numeric = [label for label in table if label not in (when, *known.values()) and mostly_numeric(table[label])]
    amount = _first_named(table, option, "index") if column is None else find_column(table, column)
    if amount is None:
        if len(numeric) != 1:
            raise OptionError(
                f"Name its column {option!r}; for an exposure, exposure_column= (--exposure-column) may name another. "
                f"The numeric columns are: {listing(numeric)}."
            )
        amount = numeric[0]
    times = times_of(table, when, dated=True)
    years = np.asarray(getattr(times, "year", times), dtype=float)
    if np.any(years % 1 > 0) or times.nunique() > pd.Index(years).nunique():
        raise DataError(f"It must be by whole years, and {when!r} has several times in one. Add up each year's rows.")
    found = pd.DataFrame({YEAR: years, AMOUNT: numbers_view(table, amount)})
    found = found.assign(**{kind.name: kind.plain(table[label]) for kind, label in known.items()})
    for wrong, fault in (
        (found.isna().any(axis=1), "lacks a year, an amount or a covariate. Fill it in, or delete the row"),
        (found[AMOUNT] < 0, "has a negative amount. Correct it"),
        (
            table.drop(columns=amount).duplicated(),
            "repeats an earlier one but for its amount. Add the two up, or add a column that tells them apart",
        ),
    ):
        for row in np.flatnonzero(wrong):
            raise DataError(f"{locate(table.index, row).capitalize()}, of {when} {table[when].iloc[row]}, {fault}.")
    return found


def exposure_in(given: Any, column: Any, time: str, kinds: Iterable[Covariate]) -> dict[str, list]:
    """The amount in each year, and at each setting of those covariates that the table has."""
    with within("exposure (--exposure)"):
        found = _by_year("exposure", given, time, column, kinds)
    found = found[found[AMOUNT] > 0]
    if found.empty:
        raise DataError("Every exposure is zero.")
    return found.groupby([name for name in found if name != AMOUNT], as_index=False).sum().to_dict("list")


def inflation_in(given: Any, time: str) -> float | dict[str, list]:
    """A yearly rate, or an index by year. A command's flags give a number as text."""
    if isinstance(given, str) and PLAIN.fullmatch(number := given.removesuffix("%").strip()):
        given = float(number) / (100 if given.endswith("%") else 1)
    if is_real(given):
        if not -0.5 < given < 1:
            raise OptionError(f"inflation is a yearly rate, such as 0.06 for 6%, or an index by year; not {given!r}.")
        return float(given)
    with within("inflation (--inflation)"):
        found = _by_year("inflation", given, time).drop_duplicates().sort_values(YEAR)
    for year in found[YEAR][found[YEAR].duplicated()]:
        raise DataError(f"inflation has two values for {year:.0f}. Keep one row for each year.")
    index = found[AMOUNT].to_numpy()
    if index.max() < 0.5 or np.any(index <= _FALL * np.maximum.accumulate(index)):
        raise DataError(
            "inflation must be an index of prices, like 100, 106, 112, and this is far smaller or falls. "
            "Of yearly rates, give the running product of 1 + rate; of factors that bring each year to "
            "today's money, their reciprocals. For prices that do fall so far, give a negative yearly rate."
        )
    return found.to_dict("list")
