"""How many events come in a year: the terms that the rate follows over a table of exposure, and their posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bvpareto_bayes.models.counts import Counts, Credibility, mean_count, summed
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.exposure_table import LENGTH, ExposureTable
from bvpareto_bayes.models.law import Law, by_blocks
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.time.calendar import AMOUNT, TIME, YEAR
from bvpareto_bayes.records.trend import Counted

RATE, EFFECT, TERM = "yearly_rate", "yearly_rate_effect", "yearly_rate_term"
SPREAD, SEGMENT_SPREAD, GROUP_SPREAD = "yearly_rate_cv", "yearly_rate_segment_cv", "yearly_rate_group_cv"
DIMS = {RATE: (), EFFECT: (TERM,), SPREAD: (), SEGMENT_SPREAD: (), GROUP_SPREAD: ()}
"""The mean number of events in a year of the record; the terms' effects on its log; and the coefficients of variation
of the factors that each year's rate has, each segment's within a year, and each pooled group's in all years."""

_DRAWS, _ENTRIES, _MOST_SEGMENTS = 9, 100, 200

_DRIFT, _GROWTH = 0.02, 0.1
"""The prior sd of the yearly trend in the number of all events: for each unit of exposure, and with none given."""


@dataclass(frozen=True, eq=False)
class Occurrence(ExposureTable):
    """It needs the ``law`` at some draws only where there are entry points, for the `weights`."""

    law: Law | None = None

    def coded(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Every term that the rate might follow, in the rows of any table."""
        x, found = self.covariates[:1].repeat(len(table), axis=0), dict[str, np.ndarray]()
        x[:, self.known] = table[self.known]
        for design in self.terms.every.values() if self.known else ():
            if not found.keys() >= set(design.terms):
                found = dict(zip(design.terms, design.code(x).T, strict=True)) | found
        # With no exposure of their own, segments differ as the sizes of their books do, and not by a formula.
        for _, own in self.crossed.iterrows() if 1 < len(self.crossed) <= _MOST_SEGMENTS else ():
            name = ":".join(f"{self.kinds[j].name}[{self.kinds[j].shown(x)}]" for j, x in own.items())
            found.setdefault(name, np.all(x[:, list(own.index)] == own.to_numpy(), axis=1) * 1.0)
        return found

    @cached_property
    def _coded_table(self) -> dict[str, np.ndarray]:
        return self.coded(self.table)

    def terms_of(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        """These terms, by row of any table."""
        coded = self._coded_table if table is self.table else self.coded(table) if names else {}
        return np.reshape([coded[name] for name in names], (len(names), len(table))).T

    @cached_property
    def names(self) -> list[str]:
        """The rate's terms: those that change within the table, but for any that others imply."""
        found, basis = [], np.full((len(self.table), 1), len(self.table) ** -0.5)
        for name, z in () if self.calendar.regular else self._coded_table.items():
            rest = z - basis @ (z @ basis)
            if z.std() > 1e-9 * np.abs(z).max() and rest.std() > 1e-3 * z.std():
                found.append(name)
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        return found

    @cached_property
    def _terms(self) -> np.ndarray:
        return self.terms_of(self.table, self.names)

    def _standardised(self, table: pd.DataFrame) -> np.ndarray:
        z = (self.terms_of(table, self.names) - self._terms.mean(axis=0)) / self._terms.std(axis=0)
        return np.insert(z, 0, 1.0, axis=1)

    @np.errstate(all="ignore")
    def _stand_for(self, law: Law, rows: np.ndarray) -> np.ndarray:
        """By draw and row, one over the probability of passing the row's entry points."""
        terms, entries = self.terms.over(self.sample.take(rows)), self.sample.mark("truncated")[rows]
        return by_blocks(lambda x: np.exp(-terms.by_row(x, lambda x: x[:, None]).logsf(entries)), law, 4 * len(rows))

    @cached_property
    def weights(self) -> np.ndarray:
        """How many of the rows that the law is of each recorded one stands for."""
        if self.law is None or self.sample.truncated is None or self.calendar.regular:
            return np.ones(self.sample.rows)
        some = self.law[subsample(np.arange(len(self.law)), _DRAWS)]
        return np.median(self._stand_for(some, np.arange(self.sample.rows)), axis=0)

    def _sums(self, groups: np.ndarray, count: int = 0) -> np.ndarray:
        """The events' weighted terms, by group and term."""
        first, place = unique_rows(groups, *self.covariates[:, self.known].T)
        terms = self._standardised(self.events.iloc[first])
        return summed(groups[first], terms * np.bincount(place, self.weights)[:, None], count)

    @cached_property
    def _unpooled(self) -> Counts:
        (of_table, of_rows), weights = self.cells, self.weights
        years = np.zeros(max(map(np.max, self.cells)) + 1, int)
        years[of_table], years[of_rows] = self.table[YEAR], self.years
        years -= int(self.table[YEAR].min())
        # A year's unit leans on that of all years, so that a year with no event has one.
        squares, totals = summed(years[of_rows], np.c_[weights**2, weights], years.max() + 1).T
        units = (squares + squares.sum() / totals.sum()) / (totals + 1)
        sums = self._sums(of_rows, len(years)) * (np.bincount(of_table, self.observed, len(years)) > 0)[:, None]
        terms = self._standardised(self.table)
        return Counts(terms, self.observed, of_table, sums, years, units, self.sample.times is not None)

    @cached_property
    def pooled(self) -> tuple[Counts, Credibility, np.ndarray]:
        """See `Counts.pooled`."""
        assert self.group is not None
        return self._unpooled.pooled(self.table[self.group].to_numpy(int), len(self.kinds[self.group].levels))

    @property
    def counts(self) -> Counts:
        return self._unpooled if self.group is None else self.pooled[0]

    def credited(self, table: pd.DataFrame) -> np.ndarray:
        """The exposure in each row of any table, times its group's factor."""
        return table[AMOUNT].to_numpy() * (1 if self.group is None else self.pooled[2][table[self.group].to_numpy(int)])

    def _from_entries(self, law: Law) -> np.ndarray:
        """What the error of the `weights` adds to the coefficients, by draw. A few rows stand for each cell's."""
        cell, mode = self.cells[1], self.counts.mode
        order, parts = np.lexsort((self.weights, cell)), max(_ENTRIES // len(mode.weights), 1)
        rank = np.argsort(order) - cell[order].searchsorted(cell)
        group = unique_rows(rank * parts // np.bincount(cell)[cell], cell)[1]
        rows = order[np.cumsum(sizes := np.bincount(group)) - sizes // 2 - 1]
        errors = np.log(self._stand_for(law, rows) / self.weights[rows]).clip(-10, 10)
        return errors * mode.weights[cell[rows]] @ self._sums(group) @ mode.inverse

    def draws(self, size: int, rng: np.random.Generator | None = None) -> Values:
        """Of the variables in `DIMS`. With no ``rng`` they are always the same, and the first is the estimate."""
        own = rng or np.random.default_rng(0)
        if self.calendar.regular:
            kept, dropped = self.sample.rows, self.sample.below
            shares = own.beta(kept + 0.5, dropped + 0.5, size) if dropped else np.ones(size)
            if rng is None:
                shares[0] = kept / (kept + dropped)
            return {RATE: shares * (kept + dropped + self.sample.missing) / self.calendar.years}
        points, spreads = self.counts.draws(size, rng)
        if self.law is not None and self.sample.truncated is not None:
            points += self._from_entries(self.law)
        found = {RATE: mean_count(points, self.counts.terms, self.credited(self.table)) / self.stretches[LENGTH].sum()}
        if self.group is not None:
            found[GROUP_SPREAD] = self.pooled[1].spreads(own.random(size))
        found[EFFECT] = points[:, 1:] / self._terms.std(axis=0)
        found[SPREAD], found[SEGMENT_SPREAD] = spreads
        return {name: x for name, x in found.items() if x.any()}

    def by_cell(self) -> pd.DataFrame:
        """The exposure, and the observed and the expected count, of each segment in each year."""
        cells, first = np.unique(self.cells[0], return_index=True)
        found = self.labels(self.table.iloc[first]).assign(
            exposure=np.bincount(self.cells[0], self.observed)[cells],
            observed=self.counts.sums[cells, 0],
            expected=self.counts.mode.expected[cells, 0],
        )
        return found.query("exposure > 0").reset_index(drop=True)

    def counted(self, names: Sequence[str]) -> Counted | None:
        """The trend of the recorded counts, if the time is among these terms.

        Its error allows for a trend that the sizes do not make. With no exposure, that may be the growth of a book.
        """
        for j in self.yearly_clocks:
            if (name := self.sample.kinds[j].name) in names and name in self.names:
                slopes = self.draws(1000)[EFFECT][:, self.names.index(name)]
                own = _GROWTH if self.exposure is None else _DRIFT
                return Counted(names.index(name), slopes[0], np.hypot(slopes.std(), own))
        return None

    @property
    def is_seasonal(self) -> bool:
        """Whether the model's terms change within a year, by more than a trend would make them."""
        if not self.moves_in_year:
            return False
        terms = pd.DataFrame(self._coded_table)
        by_month = terms.groupby((12 * self.table[TIME]).astype(int) % 12).mean()
        return bool((by_month.std() > 0.5 * terms.std() + 1e-12).any())
