"""How many events come in a year: the table of exposure, the terms that the rate follows, and their posterior.

The table has a row for each stretch of time and each setting of the covariates whose exposure is known. Those
covariates are the functions of the time, the columns of the user's table or of a series, and the *segments*: the
categories into which a list of events falls. The rate follows no other.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.models.counts import Counts, Credibility, mean_count, summed
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.law import Law, by_blocks
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import Covariate, dates_of
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.time.calendar import AMOUNT, SEEN, TIME, YEAR, Calendar
from bvpareto_bayes.records.trend import Counted

RATE, EFFECT, TERM = "yearly_rate", "yearly_rate_effect", "yearly_rate_term"
SPREAD, SEGMENT_SPREAD, GROUP_SPREAD = "yearly_rate_cv", "yearly_rate_segment_cv", "yearly_rate_group_cv"
DIMS = {RATE: (), EFFECT: (TERM,), SPREAD: (), SEGMENT_SPREAD: (), GROUP_SPREAD: ()}
"""The mean number of events in a year of the record; the terms' effects on its log; and the coefficients of variation
of the factors that each year's rate has, each segment's within a year, and each pooled group's in all years."""

LENGTH = "_length"
"""The table's column of each stretch's length, in years. Its covariates go by their places."""

_DRAWS, _ENTRIES, _MOST_SEGMENTS = 9, 100, 200

_DRIFT, _GROWTH = 0.02, 0.1
"""The prior sd of the yearly trend in the number of all events: for each unit of exposure, and with none given."""

Clock = Callable[[np.ndarray], np.ndarray]


def _clocks(x: np.ndarray) -> list[tuple[Clock, float]]:
    """What a covariate may be of the time, and to within what: the year, the date, the month, or the year's day."""
    return [
        (lambda t: np.floor(t) + x[0] % 1, 0.006),
        (lambda t: t, 0.006),
        (lambda t: dates_of(t).astype("datetime64[M]").astype(int) % 12 + 1.0, 0.0),
        (lambda t: t % 1 * 365.25 + 0.5, 1.6),
    ]


def places_of(*tables: np.ndarray) -> list[np.ndarray]:
    """For each table, which of all their distinct rows each of its own is. A table may have no column."""
    rows = np.vstack(tables)
    places = unique_rows(*rows.T)[1] if rows.size else np.zeros(len(rows), int)
    return np.split(places, np.cumsum(list(map(len, tables)))[:-1])


@dataclass(frozen=True, eq=False)
class Occurrence:
    """It needs the ``law`` at some draws only where there are entry points, for the `weights`."""

    sample: Sample
    terms: Terms
    law: Law | None = None

    @property
    def calendar(self) -> Calendar:
        assert self.sample.calendar is not None
        return self.sample.calendar

    @cached_property
    def covariates(self) -> np.ndarray:
        return np.zeros((self.sample.rows, 0)) if not self.terms else np.asarray(self.sample.covariates)

    @cached_property
    def years(self) -> np.ndarray:
        """Each row's. Rows without dates are all of one."""
        if self.sample.times is None:
            return np.zeros(self.sample.rows)
        return np.clip(np.floor(self.sample.times[:, 0]), *self.calendar.span)

    # The table

    @cached_property
    def clocks(self) -> dict[int, Clock]:
        """The covariates that are functions of the time, by their places."""
        found, times = dict[int, Clock](), self.sample.times
        if not self.terms or times is None:
            return found
        settings = self.covariates[np.zeros(len(self.calendar.centres), int)]
        for j, (kind, x) in enumerate(zip(self.sample.kinds, self.covariates.T, strict=True)):
            for clock, within in () if kind.levels else _clocks(x):
                if j not in found and np.abs(clock(times[:, 0]) - x).max() <= within:
                    found[j], settings[:, j] = clock, clock(self.calendar.centres)
        try:
            self.terms.coded(settings)
        except InputError:  # As a category, a month or a year with no event has no terms.
            return {}
        return found

    @property
    def moves_in_year(self) -> set[int]:
        """Those of the `clocks` that are not the year."""
        return {j for j, clock in self.clocks.items() if np.ptp(clock(np.array([2000.1, 2000.9])))}

    @property
    def yearly_clocks(self) -> list[int]:
        """Those that tell the year."""
        return [j for j, clock in self.clocks.items() if np.ptp(clock(np.array([2000.5, 2002.5]))) > 1.9]

    @cached_property
    def kinds(self) -> list[Covariate]:
        """The sample's. The pooled groups go on with those that have exposure and no event."""
        found, pool = list(self.sample.kinds), self.terms.pool
        if pool:
            exposed = (self.calendar.exposure or {}).get(found[pool.group].name, ())
            found[pool.group] = found[pool.group]._replace(levels=tuple(dict.fromkeys((*pool.labels, *exposed))))
        return found

    def _stored(self, lists: Mapping[str, list]) -> pd.DataFrame:
        """One of the calendar's tables, without the rows whose levels no fitted row has."""
        table = pd.DataFrame(lists)
        for j, kind in enumerate(self.kinds):
            if kind.name in table:
                column = table.pop(kind.name)
                table[j] = column.map({x: float(k) for k, x in enumerate(kind.levels)}) if kind.levels else column
        return table.drop(columns=list(self.clocks), errors="ignore").dropna()

    @cached_property
    def exposure(self) -> pd.DataFrame | None:
        """The user's."""
        return None if self.calendar.exposure is None else self._stored(self.calendar.exposure)

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """The record's: months, or years where nothing changes within them; with the covariates that each fixes."""
        calendar, months = self.calendar, np.maximum(self.calendar.months, 0.0)
        if self.sample.times is None:
            return pd.DataFrame({TIME: [0.5], YEAR: 0.0, LENGTH: calendar.years, SEEN: 1.0})
        found = pd.DataFrame({TIME: calendar.centres, YEAR: np.floor(calendar.centres), LENGTH: 1 / 12, SEEN: months})
        readings = self._stored(calendar.readings or {})
        if readings.shape[1] > 1:
            month = np.clip((12 * readings.pop(TIME)).astype(int) - calendar.first, 0, len(found) - 1)
            found = found.iloc[month].set_axis(readings.index).join(readings)
            found[LENGTH] /= np.bincount(month)[month]
        elif self.moves_in_year:
            found = found[calendar.seasons[(12 * calendar.centres).astype(int) % 12] > 0]
        else:
            found = found.groupby(YEAR, as_index=False).agg({TIME: "mean", LENGTH: "sum", SEEN: "mean"})
        first = np.unique(self.years, return_index=True)[1]
        if not (calendar.regular or calendar.run_length) and calendar.segments:
            for j, x in enumerate(self.covariates.T):  # An index that has one value in each year.
                own = found[YEAR].map(dict(zip(self.years[first], x[first], strict=True)))
                given = j in self.clocks or (self.exposure is not None and j in self.exposure)
                if (
                    not given
                    and own.notna().all()
                    and np.array_equal(x, x[first][self.years[first].searchsorted(self.years)])
                ):
                    found[j] = own
        return found.assign(**{SEEN: found[SEEN] * calendar.years / (found[LENGTH] @ found[SEEN])})

    @cached_property
    def segments(self) -> list[int]:
        """The places of the categories that part a list of events."""
        if self.calendar.regular or self.calendar.run_length or not self.calendar.segments:
            return []
        as_levels = {name for design in self.terms.every.values() for name in design.state["levels"]}
        found = [j for j, kind in enumerate(self.sample.kinds) if kind.levels or kind.name in as_levels]
        return [j for j in found if self.terms and j not in self.clocks and j not in self.stretches]

    @property
    def group(self) -> int | None:
        """The place of the pooled groups, if they are among the segments."""
        return self.terms.pool.group if self.terms.pool and self.terms.pool.group in self.segments else None

    @property
    def descriptors(self) -> list[int]:
        """The covariates that those groups fix."""
        return [] if self.group is None else [j for j in self.terms.pooled.descriptors if j not in self.clocks]

    @cached_property
    def _crossed(self) -> pd.DataFrame:
        """The settings of the segments that the user's table does not part. Each has the whole exposure."""
        parted = self.group, *self.descriptors, *(() if self.exposure is None else self.exposure)
        own = [j for j in self.segments if j not in parted]
        first = np.unique(places_of(self.covariates[:, own])[0], return_index=True)[1]
        return pd.DataFrame(self.covariates[first][:, own], columns=own)

    def joined(self, stretches: pd.DataFrame, exposure: pd.DataFrame | None) -> pd.DataFrame:
        """The table of these stretches. Its `AMOUNT` is the exposure that a row has, were it all observed."""
        table = stretches.assign(**{AMOUNT: 1.0}) if exposure is None else stretches.merge(exposure, on=YEAR)
        table = table.merge(self._crossed, how="cross").assign(**{AMOUNT: lambda x: x[AMOUNT] * x[LENGTH]})
        if self.group is not None:
            settings = self.terms.pooled.settings
            if self.group not in table:
                groups = pd.DataFrame(settings)[[self.group, *(j for j in self.descriptors if j in table)]]
                table = table.merge(groups, how="inner" if groups.shape[1] > 1 else "cross")
            for j in (j for j in self.descriptors if j not in table):
                table[j] = settings[table[self.group].to_numpy(int) % len(settings), j]
        for j in set(self.segments) - {self.group}:
            table = table[table[j].isin(self.covariates[:, j])]
        table = table.reset_index(drop=True)
        for j, clock in self.clocks.items():
            table[j] = clock(table[TIME].to_numpy())
        return table

    @cached_property
    def table(self) -> pd.DataFrame:
        """The record's. Events whose values are missing take their share of the exposure with them."""
        table = self.joined(self.stretches, self.exposure)
        if self.calendar.blanks:
            blanks = self._stored(self.calendar.blanks)
            keys = [name for name in blanks if name in table and name not in (AMOUNT, SEEN)]
            counts = blanks.groupby(keys)[[AMOUNT, SEEN]].sum()
            table[SEEN] *= table.join((counts[SEEN] / counts[AMOUNT]).rename("kept"), on=keys)["kept"].fillna(1.0)
        placed = sum(self.calendar.blanks[AMOUNT]) - sum(self.calendar.blanks[SEEN]) if self.calendar.blanks else 0
        table[SEEN] /= 1 + (self.sample.missing - placed) / (self.sample.rows + self.sample.below + placed)
        return table

    @property
    def known(self) -> list[int]:
        """The places of the table's covariates."""
        return [j for j in range(self.covariates.shape[1]) if j in self.table]

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """Which year and segment each row of the table is of, and each event."""
        own = np.column_stack([self.covariates[:, self.segments], self.years])
        return places_of(self.table[[*self.segments, YEAR]].to_numpy(), own)

    @cached_property
    def observed(self) -> np.ndarray:
        """The exposure that was observed in each row of the table."""
        return (self.table[AMOUNT] * self.table[SEEN]).to_numpy()

    def refuse_unexposed(self) -> None:
        """Refuse events that came where the user's table has no exposure, and exposure that no event can price."""
        if self.calendar.exposure is None:
            return
        if len(rows := np.flatnonzero(~np.isin(self.cells[1], self.cells[0]))):
            first = rows[np.unique(self.cells[1][rows], return_index=True)[1]]
            raise DataError(
                f"{len(rows):,} row(s) came where there is no exposure: {listing([self._label(i) for i in first], 5)}. "
                "Add those to exposure=, or leave the rows out. A segment must be written alike in both tables."
            )
        every = pd.DataFrame(self.calendar.exposure).groupby(YEAR)[AMOUNT].sum()
        lost = (1 - self.exposure.groupby(YEAR)[AMOUNT].sum() / every).fillna(1.0)  # type: ignore[union-attr]
        if lost.iloc[-1] > 0.01 + 2 * lost[: self.calendar.span[1]].mean():
            raise DataError(
                f"{lost.iloc[-1]:.0%} of the exposure in {lost.index[-1]:.0f} is in a new segment that has no fitted "
                "row, so nothing can price it. Give it the name of a like segment, or take it out of exposure=."
            )

    def shared_out(self, numbers: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The sum of a number for each event, shared among the years as each segment's observed exposure is.

        Each row of the table may have a factor on that.
        """
        observed = self.observed * factors
        of_table, of_rows = places_of(self.table[self.segments].to_numpy(), self.covariates[:, self.segments])
        totals = np.bincount(of_rows, numbers, of_table.max() + 1)[of_table]
        shares = observed / np.maximum(np.bincount(of_table, observed), 1e-300)[of_table]
        first, last = self.calendar.span
        return np.bincount(self.table[YEAR].astype(int) - first, totals * shares, last - first + 1)

    def _label(self, row: int) -> str:
        """An event's segment and its year."""
        parts = [self.sample.kinds[j].shown(self.covariates[row, j]) for j in self.segments]
        return ", ".join([*parts, f"{self.years[row]:.0f}"])

    # The regression

    def coded(self, settings: np.ndarray) -> dict[str, np.ndarray]:
        """Every term that the rate might follow, at settings of the `known` covariates."""
        x, found = self.covariates[np.zeros(len(settings), int)], dict[str, np.ndarray]()
        x[:, self.known] = settings
        for design in dict.fromkeys(self.terms.every.values() if self.known else ()):
            if not found.keys() >= set(design.terms):
                found = dict(zip(design.terms, design.code(x).T, strict=True)) | found
        # With no exposure of their own, segments differ as the sizes of their books do, and not by a formula.
        for _, own in self._crossed.iterrows() if 1 < len(self._crossed) <= _MOST_SEGMENTS else ():
            name = ":".join(f"{self.sample.kinds[j].name}[{self.sample.kinds[j].shown(x)}]" for j, x in own.items())
            found.setdefault(name, np.all(x[:, own.index] == own.to_numpy(), axis=1) * 1.0)
        return found

    @cached_property
    def _coded_table(self) -> dict[str, np.ndarray]:
        return self.coded(self.table[self.known].to_numpy())

    @cached_property
    def _terms(self) -> dict[str, np.ndarray]:
        """Those that change within the table, but for any that others imply."""
        found, basis = {}, np.full((len(self.table), 1), len(self.table) ** -0.5)
        for name, z in ({} if self.calendar.regular else self._coded_table).items():
            rest = z - basis @ (z @ basis)
            if z.std() > 1e-9 * np.abs(z).max() and rest.std() > 1e-3 * z.std():
                found[name], basis = z, np.column_stack([basis, rest / np.linalg.norm(rest)])
        return found

    @property
    def names(self) -> list[str]:
        """Those of the rate's terms."""
        return list(self._terms)

    def _standardised(self, terms: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
        return np.column_stack(
            [np.ones(rows), *((terms[name] - z.mean()) / z.std() for name, z in self._terms.items())]
        )

    @np.errstate(all="ignore")
    def _stand_for(self, law: Law, rows: np.ndarray) -> np.ndarray:
        """By draw and row, one over the probability of passing the row's entry points."""
        terms, entries = self.terms.over(self.sample.take(rows)), self.sample.mark("truncated")[rows]
        return by_blocks(lambda x: np.exp(-terms.by_row(x, lambda x: x[:, None]).logsf(entries)), law, 4 * len(rows))

    @property
    def _has_entries(self) -> bool:
        return self.sample.truncated is not None and self.law is not None and not self.calendar.regular

    @cached_property
    def weights(self) -> np.ndarray:
        """How many of the rows that the law is of each recorded one stands for."""
        if self.law is None or not self._has_entries:
            return np.ones(self.sample.rows)
        some = self.law[subsample(np.arange(len(self.law)), _DRAWS)]
        return np.median(self._stand_for(some, np.arange(self.sample.rows)), axis=0)

    def _sums(self, groups: np.ndarray, count: int = 0) -> np.ndarray:
        """The events' weighted terms, by group and term."""
        first, place = unique_rows(groups, *self.covariates[:, self.known].T)
        terms = self._standardised(self.coded(self.covariates[first][:, self.known]), len(first))
        return summed(groups[first], terms * np.bincount(place, self.weights)[:, None], count)

    @cached_property
    def _unpooled(self) -> Counts:
        (of_table, of_rows), weights = self.cells, self.weights
        years = np.zeros(max(of_table.max(), of_rows.max()) + 1, int)
        years[of_table], years[of_rows] = (x - self.table[YEAR].min() for x in (self.table[YEAR], self.years))
        # A year's unit leans on that of all years, so that a year with no event has one.
        usual, own = (
            weights @ weights / weights.sum(),
            summed(years[of_rows], np.c_[weights**2, weights], years.max() + 1),
        )
        sums = self._sums(of_rows, len(years)) * (np.bincount(of_table, self.observed, len(years)) > 0)[:, None]
        terms, units = self._standardised(self._terms, len(self.table)), (own[:, 0] + usual) / (own[:, 1] + 1)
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
        cell, parts = self.cells[1], max(_ENTRIES // len(self.counts.year), 1)
        order = np.lexsort((self.weights, cell))
        rank = (np.argsort(order) - cell[order].searchsorted(cell)) / np.bincount(cell)[cell]
        group = np.unique(cell * parts + (rank * parts).astype(int), return_inverse=True)[1]
        rows = order[np.cumsum(sizes := np.bincount(group)) - sizes // 2 - 1]
        errors = np.log(self._stand_for(law, rows) / self.weights[rows]).clip(-10, 10)
        return errors * self.counts.mode.weights[cell[rows]] @ self._sums(group) @ self.counts.mode.inverse

    def draws(self, size: int, rng: np.random.Generator | None = None) -> Values:
        """Of the variables in `DIMS`. With no ``rng`` they are always the same, and the first is the estimate."""
        if self.calendar.regular:
            kept, dropped = self.sample.rows, self.sample.below
            shares = np.ones(size)
            if dropped:
                shares = (rng or np.random.default_rng(0)).beta(kept + 0.5, dropped + 0.5, size)
                shares[0] = shares[0] if rng else kept / (kept + dropped)
            return {RATE: shares * (kept + dropped + self.sample.missing) / self.calendar.years}
        points, spreads = self.counts.draws(size, rng)
        if self.law is not None and self._has_entries:
            points += self._from_entries(self.law)
        found = {RATE: mean_count(points, self.counts.terms, self.credited(self.table)) / self.stretches[LENGTH].sum()}
        if self.group is not None:
            found[GROUP_SPREAD] = self.pooled[1].spreads((rng or np.random.default_rng(0)).random(size))
        found[EFFECT] = points[:, 1:] / [z.std() for z in self._terms.values()]
        found |= dict(zip((SPREAD, SEGMENT_SPREAD), spreads, strict=True))
        return {name: x for name, x in found.items() if x.any()}

    def by_cell(self) -> pd.DataFrame:
        """The exposure, and the observed and the expected count, of each segment in each year."""
        first, counts = np.unique(self.cells[0], return_index=True)[1], self.counts
        table, cells = self.table.iloc[first], self.cells[0][first]
        labels = [table[j].map(self.kinds[j].shown) for j in self.segments if j not in self.descriptors]
        found = {"year": table[YEAR].astype(int), "segment": list(map(", ".join, zip(*labels, strict=True))) or "all"}
        found |= {"exposure": np.bincount(self.cells[0], self.observed)[cells], "observed": counts.sums[cells, 0]}
        return (
            pd.DataFrame(found | {"expected": counts.mode.expected[cells, 0]})
            .query("exposure > 0")
            .reset_index(drop=True)
        )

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

    def terms_of(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        """These terms, by row of any table."""
        coded = self._coded_table if table is self.table else self.coded(table[self.known].to_numpy()) if names else {}
        return np.reshape([coded[name] for name in names], (len(names), len(table))).T

    @property
    def is_seasonal(self) -> bool:
        """Whether the model's terms change within a year, by more than a trend would make them."""
        if not self.moves_in_year:
            return False
        terms = pd.DataFrame(self._coded_table)
        by_month = terms.groupby((12 * self.table[TIME]).astype(int) % 12).mean()
        return bool((by_month.std() > 0.5 * terms.std() + 1e-12).any())
