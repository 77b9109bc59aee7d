"""`Year`: the year that a dated fit's answers are for, with its exposure, its rate and its mix of events."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.models.counts import mean_count
from bvpareto_bayes.models.covariates.law import Mixed, Population
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.exposure_table import LENGTH, places_of
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.occurrence import EFFECT, GROUP_SPREAD, RATE, SEGMENT_SPREAD, SPREAD, Occurrence
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.time.calendar import AMOUNT, TIME, YEAR

_SETTINGS = 2400
"""About how many stand for a year's events, where the table lacks some of their covariates."""


@dataclass(frozen=True, eq=False)
class Year:
    """With nothing given, an average year of the record, in which each month counts however well it was observed.

    Attributes
    ----------
    values, names
        The draws of the rate's variables, and the terms that they have effects of.
    given
        Covariates by their places. A segment's chooses its part of the exposure, and any other holds all year.
    number, amount
        The year of the calendar, and its exposure, if they are given.
    as_if
        Gives the fitted rows as they would have been in it, if that can be said.
    is_new
        The given group stands for one that has no record.
    policies
        A table in place of the user's exposure. It may have any other covariates, and a deductible and a limit.
    shared
        What all the years of one fit work out alike.
    """

    occurrence: Occurrence
    values: Values
    names: list[str]
    given: Mapping[int, float] = field(default_factory=dict)
    number: int | None = None
    amount: float | None = None
    as_if: Callable[[], Sample] | None = None
    is_new: bool = False
    policies: pd.DataFrame | None = None
    shared: Values = field(default_factory=dict)

    @property
    def chosen(self) -> list[int]:
        """The segments' places among the given covariates."""
        implied = self.occurrence.descriptors if self.occurrence.group in self.given else []
        return [j for j in self.occurrence.segments if j in self.given and j not in implied]

    def _within(self, table: pd.DataFrame) -> pd.DataFrame:
        for j in set(self.chosen) & set(table):
            table = table[table[j] == self.given[j]]
        return table

    @cached_property
    def exposure(self) -> pd.DataFrame | None:
        """The user's in this year, or else in the nearest before it."""
        table = self.occurrence.exposure if self.policies is None else self.policies
        if table is None or self.number is None:
            return table
        year = table[YEAR].where(table[YEAR] <= self.number, table[YEAR].min()).max()
        own = self._within(table[table[YEAR] == year])
        if self.amount is not None:  # A segment that has left the book has the mix of its own last year.
            own = own if len(own) else self._within(table).pipe(lambda x: x[x[YEAR] == x[YEAR].max()])
            own = own.assign(**{AMOUNT: own[AMOUNT] * self.amount / own[AMOUNT].sum()})
        return own.assign(**{YEAR: self.number})

    @cached_property
    def table(self) -> pd.DataFrame:
        """Its table of exposure."""
        occurrence, stretches = self.occurrence, self.occurrence.stretches.copy()
        if self.number is not None:
            within = (stretches[TIME] % 1 * 12 // 1 + 0.5) / 12 if occurrence.moves_in_year else 0.5
            stretches[TIME], stretches[YEAR] = self.number + within, self.number
            stretches[LENGTH] /= stretches.groupby(TIME)[LENGTH].transform("sum")
        stretches[LENGTH] /= stretches[LENGTH].sum()
        table = self._within(occurrence.joined(stretches, self.exposure)).copy()
        if table.empty:
            raise DataError("That segment has no exposure in that year. Give it some, as 'exposure' in at.")
        for j in self.given.keys() & set(occurrence.known):
            table[j] = -1.0 if self.is_new and j == occurrence.group else self.given[j]
        own = [] if self.policies is None else self.policies.columns.drop([AMOUNT, YEAR])
        keys = list(dict.fromkeys([*occurrence.known, *own]))
        # With as_index=False, pandas would take a whole-number label for a position.
        return table.groupby(keys)[[AMOUNT]].sum().reset_index() if keys else table

    @property
    def _effects(self) -> np.ndarray:
        return self.values.get(EFFECT, np.zeros((len(self.values[RATE]), 0)))

    @cached_property
    def _terms(self) -> np.ndarray:
        return self.occurrence.terms_of(self.table, self.names)

    def _expected(self, table: pd.DataFrame, terms: np.ndarray) -> np.ndarray:
        """What each row of a table brings to the count, at the mean of the effects and up to a factor."""
        return self.occurrence.credited(table) * np.exp(terms @ self._effects.mean(axis=0))

    @property
    def _usual(self) -> np.ndarray:
        return self._expected(self.table, self._terms)

    def departures(self, draws: np.ndarray, rows: pd.Index) -> np.ndarray:
        """The factor on that, at some draws and in some rows of its table."""
        found = np.exp((self._effects[draws] - self._effects.mean(axis=0)) @ self._terms[rows].T)
        return found if self.occurrence.group is None else found * self._errors[0][draws][:, self._errors[1][rows]]

    @property
    def factors(self) -> np.ndarray:
        """The same as `_usual`, for a unit of exposure, in each row of the record's table."""
        table = self.occurrence.table
        return self._expected(table, self.occurrence.terms_of(table, self.names)) / table[AMOUNT].to_numpy()

    @property
    def is_average(self) -> bool:
        return not self.given and self.number is None

    @property
    def rate(self) -> np.ndarray:
        """Its mean number of events, by draw."""
        occurrence = self.occurrence
        if self.is_average or occurrence.calendar.regular:
            return self.values[RATE]
        if RATE not in self.shared:  # For a unit of exposure, where the terms are zero.
            terms = occurrence.terms_of(occurrence.table, self.names)
            whole = mean_count(self._effects, terms, occurrence.credited(occurrence.table))
            self.shared[RATE] = self.values[RATE] * occurrence.stretches[LENGTH].sum() / whole
        found = self.shared[RATE] * mean_count(self._effects, self._terms, occurrence.credited(self.table))
        if occurrence.group is None or not (self.chosen or self.policies is not None):
            return found  # The error of a whole book's groups is in that of its rate.
        errors, place = self._errors
        return found * (errors @ np.bincount(place, self._usual)) / self._usual.sum()

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """By draw and group, its rate's factor over the usual one; and which group each row of the table is of."""
        _, credibility, usual = self.occurrence.pooled
        groups, place = np.unique(self.table[self.occurrence.group].to_numpy(int), return_inverse=True)
        k, rng = self.values[GROUP_SPREAD][:, None] ** -2, np.random.default_rng(groups[0] + 1)
        return rng.gamma(k + credibility.counts[groups]) / (k + credibility.means[groups]) / usual[groups], place

    @property
    def spread(self) -> np.ndarray:
        """The coefficient of variation of its own mean number, by draw. A part of a book varies more than the whole."""
        whole = self.values.get(SPREAD, 0 * self.values[RATE])
        if not self.chosen:
            return whole
        shares = np.bincount(places_of(self.occurrence.segments, self.table)[0], self._usual)
        return np.hypot(whole, self.values.get(SEGMENT_SPREAD, 0) * np.linalg.norm(shares) / shares.sum())

    @property
    def settings(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of its events, and their weights. A covariate that the table lacks is that of a row of the segment."""
        occurrence, x, weights = self.occurrence, self.occurrence.covariates, self.occurrence.weights
        known = [j for j in range(x.shape[1]) if j in self.table]
        drawn = [j for j in range(x.shape[1]) if j not in (*known, *self.given)]
        each = max(_SETTINGS // len(self.table), 1) if drawn else 1
        of_table, of_rows = places_of(occurrence.segments, self.table, occurrence.events)
        order = np.lexsort([*x[:, drawn].T, of_rows])
        totals = np.r_[0.0, np.cumsum(weights[order])]
        low, high = (totals[of_rows[order].searchsorted(of_table, side)][:, None] for side in ("left", "right"))
        within = (np.arange(each) + (0.5 + np.arange(len(low))[:, None] * (np.sqrt(5) - 1) / 2) % 1) / each
        found = x[order[np.clip(totals.searchsorted(low + (high - low) * within).ravel() - 1, 0, len(x) - 1)]]
        found[:, known] = self.table[known].to_numpy().repeat(each, axis=0)
        if occurrence.group is not None:  # A group with no event takes the sizes of another.
            found[:, occurrence.group] %= len(occurrence.terms.pooled.labels)
        found[:, list(self.given)] = list(self.given.values())
        return found, self._usual.repeat(each)

    def law(self, law: Mixed, terms: Terms) -> Law:
        """That of one of its events."""
        if self.is_average and not self.occurrence.is_seasonal:
            coded, weights = terms.rows, self.occurrence.weights
        else:
            settings, weights = self.settings
            coded = terms.coded(settings)
        if len(weights) == 1:
            return law.at({name: x[0] for name, x in coded.items()})
        return replace(law, rows=Population(law.base, law.effects, lambda: coded, None, weights))

    @cached_property
    def footing(self) -> np.ndarray:
        """For each fitted row: its segment's expected count in this year, over that in all that was observed."""
        record = self.occurrence
        wanted, seen, rows = places_of(record.segments, self.table, record.table, record.events)
        past = np.bincount(seen, record.observed * self.factors, rows.max() + 1)
        return np.bincount(wanted, self._usual, len(past))[rows] / past[rows]
