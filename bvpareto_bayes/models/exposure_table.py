"""The table of exposure: how much was observed in each stretch of time, at each setting of some covariates.

Those covariates are the functions of the time, the columns of the user's table or of a series, and the *segments*: the
categories into which a list of events falls. In every table here, a covariate's column is named by its place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import Covariate, dates_of
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.time.calendar import AMOUNT, SEEN, TIME, YEAR, Calendar

LENGTH = "_length"
"""The column of each stretch's length, in years."""

Clock = Callable[[np.ndarray], np.ndarray]


def _clocks(x: np.ndarray) -> list[tuple[Clock, float]]:
    """What a covariate may be of the time, and to within what: the year, the date, the month, or the year's day."""
    return [
        (lambda t: t // 1 + x[0] % 1, 0.006),
        (lambda t: t, 0.006),
        (lambda t: dates_of(t).astype("datetime64[M]").astype(int) % 12 + 1.0, 0.0),
        (lambda t: t % 1 * 365.25 + 0.5, 1.6),
    ]


def places_of(columns: list, *tables: pd.DataFrame) -> list[np.ndarray]:
    """For each table, which of all their distinct settings of these columns each of its rows has."""
    rows = np.vstack([table[columns] for table in tables])
    places = unique_rows(*rows.T)[1] if columns else np.zeros(len(rows), int)
    return np.split(places, np.cumsum(list(map(len, tables))))[:-1]


@dataclass(frozen=True, eq=False)
class ExposureTable:
    """That of a dated sample, with its model's terms."""

    sample: Sample
    terms: Terms

    @property
    def calendar(self) -> Calendar:
        assert self.sample.calendar is not None
        return self.sample.calendar

    @property
    def covariates(self) -> np.ndarray:
        return np.asarray(self.sample.covariates) if self.terms else self.sample.values[:, :0]

    @cached_property
    def years(self) -> np.ndarray:
        """Each row's. Rows without dates are all of one."""
        if self.sample.times is None:
            return np.zeros(self.sample.rows)
        return np.clip(np.floor(self.sample.times[:, 0]), *self.calendar.span)

    @cached_property
    def events(self) -> pd.DataFrame:
        """The fitted rows' covariates, and their `YEAR`."""
        return pd.DataFrame(self.covariates).assign(**{YEAR: self.years})

    @cached_property
    def clocks(self) -> dict[int, Clock]:
        """The covariates that are functions of the time, by their places."""
        found, times, centres = dict[int, Clock](), self.sample.times, self.calendar.centres
        if not self.terms or times is None:
            return found
        settings = self.covariates[:1].repeat(len(centres), axis=0)
        for j, x in enumerate(self.covariates.T):
            for clock, within in () if self.sample.kinds[j].levels else _clocks(x):
                if j not in found and np.abs(clock(times[:, 0]) - x).max() <= within:
                    found[j], settings[:, j] = clock, clock(centres)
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
        return [j for j, clock in self.clocks.items() if clock(np.array(2000.5)) > 1999]

    @cached_property
    def kinds(self) -> list[Covariate]:
        """The sample's. The pooled groups go on with those that have exposure and no event."""
        found = list(self.sample.kinds)
        if pool := self.terms.pool:
            exposed = (self.calendar.exposure or {}).get(found[pool.group].name, ())
            found[pool.group] = found[pool.group]._replace(levels=tuple(dict.fromkeys((*pool.labels, *exposed))))
        return found

    def _stored(self, lists: Mapping[str, list] | None) -> pd.DataFrame:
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

    @property
    def _has_segments(self) -> bool:
        """Whether it is of a list of events with covariates, whose rate may follow those."""
        return bool(self.terms) and self.calendar.segments and not (self.calendar.regular or self.calendar.run_length)

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """The record's: months, or years where nothing changes within them; with the covariates that each fixes."""
        calendar, centres = self.calendar, self.calendar.centres
        if self.sample.times is None:
            return pd.DataFrame({TIME: [0.5], YEAR: 0.0, LENGTH: calendar.years, SEEN: 1.0})
        found = pd.DataFrame(
            {TIME: centres, YEAR: centres // 1, LENGTH: 1 / 12, SEEN: np.maximum(calendar.months, 0.0)}
        )
        readings = self._stored(calendar.readings)
        if readings.shape[1] > 1:
            month = np.clip((12 * readings.pop(TIME)).astype(int) - calendar.first, 0, len(found) - 1)
            found = found.iloc[month].set_axis(readings.index).join(readings)
            found[LENGTH] /= np.bincount(month)[month]
        elif self.moves_in_year:
            found = found[calendar.seasons[(12 * centres).astype(int) % 12] > 0]
        else:
            found = found.groupby(YEAR, as_index=False).agg({TIME: "mean", LENGTH: "sum", SEEN: "mean"})
        if self._has_segments:  # Any other covariate that has one value in each year is an index of the years.
            given = [*self.clocks, *(() if self.exposure is None else self.exposure)]
            by_year = self.events.groupby(YEAR)
            indexes = by_year.min().where(by_year.min() == by_year.max()).drop(columns=given, errors="ignore")
            found = found.join(indexes, on=YEAR).dropna(axis=1)
        return found.assign(**{SEEN: found[SEEN] * calendar.years / (found[LENGTH] @ found[SEEN])})

    @cached_property
    def segments(self) -> list[int]:
        """The places of the categories that part a list of events."""
        as_levels = {name for design in self.terms.every.values() for name in design.state["levels"]}
        found = [j for j, kind in enumerate(self.sample.kinds) if kind.levels or kind.name in as_levels]
        return [j for j in found if self._has_segments and j not in (*self.clocks, *self.stretches)]

    @property
    def group(self) -> int | None:
        """The place of the pooled groups, if they are among the segments."""
        return pool.group if (pool := self.terms.pool) and pool.group in self.segments else None

    @property
    def descriptors(self) -> list[int]:
        """The covariates that those groups fix."""
        return [] if self.group is None else [j for j in self.terms.pooled.descriptors if j not in self.clocks]

    @cached_property
    def crossed(self) -> pd.DataFrame:
        """The settings of the segments that the user's table does not part. Each has the whole exposure."""
        parted = self.group, *self.descriptors, *(() if self.exposure is None else self.exposure)
        own = [j for j in self.segments if j not in parted]
        return self.events[own].iloc[np.unique(places_of(own, self.events)[0], return_index=True)[1]]

    def joined(self, stretches: pd.DataFrame, exposure: pd.DataFrame | None) -> pd.DataFrame:
        """The table of these stretches. Its `AMOUNT` is the exposure that a row has, were it all observed."""
        table = stretches if exposure is None else stretches.merge(exposure, on=YEAR)
        table = table.merge(self.crossed, how="cross")
        table[AMOUNT] = table.get(AMOUNT, 1) * table[LENGTH]
        if self.group is not None:
            settings = self.terms.pooled.settings
            if self.group not in table:
                groups = pd.DataFrame(settings)[[self.group, *(j for j in self.descriptors if j in table)]]
                table = table.merge(groups, how="inner" if groups.shape[1] > 1 else "cross")
            for j in set(self.descriptors) - set(table):
                table[j] = settings[table[self.group].to_numpy(int) % len(settings), j]
        for j, clock in self.clocks.items():
            table[j] = clock(table[TIME].to_numpy())
        for j in set(self.segments) - {self.group}:
            table = table[table[j].isin(self.events[j])]
        return table.reset_index(drop=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The record's. Events whose values are missing take their share of the exposure with them."""
        table, sample, placed = self.joined(self.stretches, self.exposure), self.sample, 0
        if blanks := self.calendar.blanks:
            counts, placed = self._stored(blanks), sum(blanks[AMOUNT]) - sum(blanks[SEEN])
            keys = [name for name in counts if name in table and name not in (AMOUNT, SEEN)]
            counts = table[keys].join(counts.groupby(keys).sum(), on=keys)
            table[SEEN] *= (counts[SEEN] / counts[AMOUNT]).fillna(1.0)
        table[SEEN] /= 1 + (sample.missing - placed) / (sample.rows + sample.below + placed)
        return table

    @property
    def known(self) -> list[int]:
        """The places of the table's covariates."""
        return [j for j in self.events.columns[:-1] if j in self.table]

    @cached_property
    def cells(self) -> list[np.ndarray]:
        """Which year and segment each row of the table is of, and each event."""
        return places_of([*self.segments, YEAR], self.table, self.events)

    @cached_property
    def observed(self) -> np.ndarray:
        """The exposure that was observed in each row of the table."""
        return (self.table[AMOUNT] * self.table[SEEN]).to_numpy()

    def labels(self, table: pd.DataFrame) -> pd.DataFrame:
        """The ``year`` and the ``segment`` of each row of any table, as a user knows them."""
        parts = [table[j].map(self.kinds[j].shown) for j in self.segments if j not in self.descriptors]
        segments = list(map(", ".join, zip(*parts, strict=True))) or "all"
        return pd.DataFrame({"year": table[YEAR].to_numpy(int), "segment": segments})

    def refuse_unexposed(self) -> None:
        """Refuse events that came where the user's table has no exposure, and exposure that no event can price."""
        if self.exposure is None:
            return
        if len(rows := self.events[~np.isin(self.cells[1], self.cells[0])]):
            cells = [f"{segment}, {year}" for year, segment in self.labels(rows).drop_duplicates().to_numpy()]
            raise DataError(
                f"{len(rows):,} row(s) came where there is no exposure: {listing(cells, 5)}. Add those to exposure=, "
                "or leave the rows out. A segment must be written alike in both tables."
            )
        kept, every = (pd.DataFrame(x).groupby(YEAR)[AMOUNT].sum() for x in (self.exposure, self.calendar.exposure))
        lost = 1 - kept.div(every, fill_value=0)
        if lost.iloc[-1] > 0.01 + 2 * lost[: self.calendar.span[1]].mean():
            raise DataError(
                f"Some exposure in {lost.index[-1]:.0f} is in a new segment that has no fitted row, so nothing can "
                "price it. Give it the name of a like segment, or take it out of exposure=."
            )

    def shared_out(self, numbers: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The sum of a number for each event, shared among the years as each segment's observed exposure is.

        Each row of the table may have a factor on that.
        """
        observed, (first, last) = self.observed * factors, self.calendar.span
        of_table, of_rows = places_of(self.segments, self.table, self.events)
        totals = np.bincount(of_rows, numbers, of_table.max() + 1)[of_table]
        shares = observed / np.maximum(np.bincount(of_table, observed), 1e-300)[of_table]
        return np.bincount(self.table[YEAR].astype(int) - first, totals * shares, last - first + 1)
