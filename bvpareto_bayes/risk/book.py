"""`Book`: the policies that a year's rows come from, each with its covariates, exposure, deductible and limit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import DataError, OptionError, one_of
from bvpareto_bayes.models.covariates.law import Mixed, unique_rows
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.weighted import Rows, weighted_rows
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.reading.cells import locate, numbers_view
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.time.calendar import AMOUNT, YEAR
from bvpareto_bayes.risk.expressions import Expression
from bvpareto_bayes.support.types import Table

POLICY = -1
"""The key, among simulated `Rows`, of each one's place in the book."""


def with_policies(fitted: Fitted, given: Table) -> tuple[Fitted, pd.DataFrame]:
    """The fit, with the policies in place of any exposure; and their table, which has covariates by their places."""
    table = as_table(given).rename(columns=lambda name: str(name).strip().lower()).replace(np.inf, np.nan)
    exposure, found = fitted.year.occurrence.exposure if fitted.year else None, pd.DataFrame(index=range(len(table)))
    if exposure is None and fitted.sample.kinds:
        raise OptionError("With covariates, policies needs to know how often claims come. Fit with exposure=.")
    if "year" in table and table["year"].nunique() > 1:
        raise DataError("The policies are of several years. Give only those of the year that is asked about.")
    if "year" in table and table["year"].count() and fitted.year and fitted.year.occurrence.calendar.latest:
        number = int(Covariate("year", "date").read(table["year"].dropna())[0])
        fitted = replace(fitted, year=replace(fitted.year, number=number))
    lacking = [name for name in ("deductible", "limit") if name not in table]
    for name, blank in {"exposure": 1.0 if exposure is None else np.nan, "deductible": 0.0, "limit": np.inf}.items():
        found[name] = pd.Series(numbers_view(table, name) if name in table else np.nan, found.index).fillna(blank)
        for row in np.flatnonzero(~(found[name] >= 0)):
            raise DataError(f"In policies, {locate(table.index, row)} needs 0 or more in a column named {name!r}.")
    if not found["exposure"].any():
        raise DataError("No policy has any exposure.")
    found = found.rename(columns={"exposure": AMOUNT})
    if fitted.year is not None and exposure is not None:
        occurrence = fitted.year.occurrence
        for j, kind in enumerate(occurrence.kinds):
            name = kind.name.lower()
            if j in occurrence.segments and j not in exposure and name in table:
                raise DataError(
                    f"The fit's exposure is not by {kind.name!r}. Add that to it, or drop it from policies."
                )
            if j in exposure or (name in table and j not in occurrence.known):
                found[j] = kind.read(table[name]) if name in table else np.nan
                for row in np.flatnonzero(found[j].isna()):
                    raise DataError(f"In policies, {locate(table.index, row)} needs a value of {kind.name!r}.")
        policies = found[found[AMOUNT] > 0].assign(**{YEAR: occurrence.calendar.latest})
        fitted = replace(fitted, year=replace(fitted.year, policies=policies))
    notes = (f"The policies have no column {name!r}, so none applies." for name in lacking)
    return replace(fitted, remarks=(*fitted.remarks, *notes)), found


def segment_named(fitted: Fitted, by: str) -> tuple[int, dict[str, float]]:
    """The place of a category among the covariates; and the code of each of its levels that the fit's year has."""
    year, kinds = fitted.year, fitted.year.occurrence.kinds if fitted.year else []
    places = {kinds[j].name: j for j in year.occurrence.segments} if year else {}
    if year is None or not places:
        raise OptionError("by needs a fit with time= or years=, and a category in covariates=.")
    j = places[one_of("category", by, places)]
    return j, {kinds[j].shown(x): x for x in np.unique(year.table[j])}


class Book(NamedTuple):
    """Its ``table`` has a row for each of its ``settings``, whose expected numbers of rows are as the ``weights``."""

    fitted: Fitted
    table: pd.DataFrame
    settings: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, policies: pd.DataFrame | None = None) -> "Book":
        """Of the fit's year; or of policies, where the fit has no exposure."""
        year = fitted.year
        if policies is not None and (year is None or year.policies is None):
            return cls(fitted, policies, np.zeros((len(policies), 0)), policies[AMOUNT].to_numpy())
        assert year is not None
        settings, weights = year.settings
        return cls(fitted, year.table.loc[year.table.index.repeat(len(weights) // len(year.table))], settings, weights)

    def paying(self, loss: Expression) -> Expression:
        """What each row's policy pays of it. A row with no policy has the one with the largest limit."""
        deductibles, limits = self.table[["deductible", "limit"]].to_numpy().T

        def paid(rows: Rows) -> np.ndarray:
            own = rows.get(POLICY, limits.argmax())
            return np.clip(loss.values(rows) - deductibles[own], 0, limits[own])

        return Expression(f"what the policies pay of {loss.name}", loss.margins, paid)

    def rows(self, law: Law, draws: np.ndarray, margins: list[int], strata: Strata) -> tuple[Rows, np.ndarray]:
        """As `weighted_rows` gives them, at some draws. Each point chooses a policy.

        Small policies are chosen more often than is their due, and so are those whose limits let them pay most.
        """
        limits = np.asarray(self.table.get("limit", np.inf))
        large = np.sqrt(self.weights * np.minimum(limits, limits.max(where=limits < np.inf, initial=1)))
        shares = np.sqrt(self.weights) / np.sqrt(self.weights).sum() + 2 * large / large.sum()
        chosen = np.cumsum(shares)[:-1].searchsorted(strata.uniforms[:, -1] * shares.sum())
        own, factors, year = law[draws], self.weights[chosen] / shares[chosen], self.fitted.year
        if not (isinstance(own, Mixed) and year):
            rows, weights = weighted_rows(own, margins, strata)
        else:
            factors = factors * year.departures(evenly(self.fitted.count, len(law))[draws], self.table.index[chosen])
            distinct, places = unique_rows(*self.settings[chosen].T)
            terms = self.fitted.model.terms.coded(self.settings[chosen[distinct]])
            rows, weights = weighted_rows(own, margins, strata, (terms, places))
        return {**rows, POLICY: np.broadcast_to(chosen, weights.shape)}, weights * factors
