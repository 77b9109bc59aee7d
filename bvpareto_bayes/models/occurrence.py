"""How many events come in a year: a Poisson process, whose rate follows any terms of the date.

The number of events and their dates are independent of each other and of the sizes, so each has its own posterior.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import Peak, Surface, peak_of
from bvpareto_bayes.records.calendar import Calendar
from bvpareto_bayes.records.covariates import dates_of
from bvpareto_bayes.records.sample import Sample

RATE, EFFECT, SPREAD, TERM = "yearly_rate", "yearly_rate_effect", "yearly_rate_cv", "yearly_rate_term"
DIMS = {RATE: (), EFFECT: (TERM,), SPREAD: ()}
"""The mean number of events in a year of the record; the terms' effects on its log; and, if the counts ask for it, the
coefficient of variation of a gamma factor that each year's rate has."""

_PRIOR = 2.0
"""The prior sd of a term's effect, over one sd of the term."""

_CVS = np.geomspace(0.005, 3, 200)

_CLOCKS: tuple[tuple[Callable[[np.ndarray], np.ndarray], float], ...] = (
    (lambda t: t, 0.006),
    (np.floor, 0.0),
    (lambda t: dates_of(t).astype("datetime64[M]").astype(int) % 12 + 1.0, 0.0),
    (lambda t: t % 1 * 365.25 + 0.5, 1.6),
)
"""What a covariate may be of the time, and to within what: the date, the year, the month, or the day of the year."""


def rate_draws(counts: np.ndarray, means: np.ndarray, spare: int, size: int, rng: np.random.Generator) -> Values:
    """`RATE`, as a factor on the ``means`` that were fitted to yearly counts with ``spare`` degrees of freedom left.

    The counts are Poisson, unless Pearson's test rejects that at 5%. They are then negative binomial, with a `SPREAD`
    whose prior is flat. The factor is gamma, under Jeffreys' prior, and is widened as the counts' variance is.
    """
    from scipy.special import chdtrc, gammaln

    counts, means = counts[means > 0, None], means[means > 0, None]
    total, found, inflation = counts.sum(), Values(), np.ones(size)
    if spare >= 2 and chdtrc(spare, np.sum((counts - means) ** 2 / np.maximum(means, 1))) < 0.05:
        k, typical = _CVS**-2, np.sum(means**2) / means.sum()
        logs = (gammaln(counts + k) - gammaln(k) - counts * np.log(k) - (counts + k) * np.log1p(means / k)).sum(axis=0)
        logs += np.log(_CVS) + (len(counts) - spare) / 2 * np.log1p(typical / k)
        found[SPREAD] = np.interp(rng.random(size), np.cumsum(np.exp(logs - np.logaddexp.reduce(logs))), _CVS)
        inflation += typical * found[SPREAD] ** 2
    return found | {RATE: rng.gamma((total + 0.5) / inflation) * inflation / total}


class _Dates(Surface):
    """The log posterior of the effects, from the months in which the events fell."""

    def __init__(self, sums: np.ndarray, count: int, terms: np.ndarray, observed: np.ndarray) -> None:
        self.sums, self.count, self.terms, self.observed = sums, count, terms, observed

    def heights(self, points: np.ndarray) -> np.ndarray:
        expected = np.exp(points @ self.terms.T) @ self.observed
        return points @ self.sums - self.count * np.log(expected) - np.sum(points**2, axis=1) / (2 * _PRIOR**2)


@dataclass(frozen=True, eq=False)
class Occurrence:
    """``clocks`` are the covariates that are functions of the time, by their places."""

    sample: Sample
    terms: Terms
    calendar: Calendar
    clocks: dict[int, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, terms: Terms) -> "Occurrence":
        assert sample.calendar is not None
        found = cls(sample, terms, sample.calendar)
        if not terms or sample.covariates is None or sample.times is None:
            return found
        for j, (kind, x) in enumerate(zip(sample.kinds, sample.covariates.T, strict=True)):
            alike = (clock for clock, within in _CLOCKS if np.abs(clock(sample.times[:, 0]) - x).max() <= within)
            if not kind.levels and (clock := next(alike, None)) is not None:
                found.clocks[j] = clock
        try:
            terms.coded(found.settings(found.calendar.centres))
        except InputError:  # As a category, a month or a year with no event has no terms.
            return cls(sample, terms, sample.calendar)
        return found

    @property
    def count(self) -> float:
        """The events that the law is of, with their share of those that lacked a value."""
        return self.sample.rows * (1 + self.sample.missing / (self.sample.rows + self.sample.below))

    def settings(self, times: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The covariates of some rows, or else of the first, as they would be at these times."""
        assert self.sample.covariates is not None
        x = self.sample.covariates[np.zeros(len(times), int) if rows is None else rows]
        for j, clock in self.clocks.items():
            x[:, j] = clock(times)
        return x

    def _coded(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(list(self.terms.coded(x).values()))

    @cached_property
    def _chosen(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The terms that change with the time, but for those that others imply; and all terms' means and sds."""
        if not self.clocks or self.calendar.regular:
            return [], np.zeros(0), np.zeros(0)
        z, kept = self._coded(self.settings(self.calendar.centres)), list[int]()
        centres, spreads = z.mean(axis=0), z.std(axis=0)
        for k in np.flatnonzero(spreads > 1e-9 * np.abs(z).max(axis=0)).tolist():
            own = [*kept, k]
            if np.linalg.svd((z[:, own] - centres[own]) / spreads[own], compute_uv=False)[-1] > 1e-3 * len(z) ** 0.5:
                kept = own
        return kept, centres[kept], spreads[kept]

    @property
    def names(self) -> list[str]:
        """Those of the rate's terms."""
        every = [term for design in self.terms.every.values() for term in design.terms]
        return [every[k] for k in self._chosen[0]]

    def own_terms(self, x: np.ndarray) -> np.ndarray:
        """The rate's terms at these settings, less their means over the record. Only the `clocks` count."""
        if not self._chosen[0]:
            return np.zeros((len(x), 0))
        assert self.sample.covariates is not None
        timed = np.isin(np.arange(x.shape[1]), list(self.clocks))
        return self._coded(np.where(timed, x, self.sample.covariates[0]))[:, self._chosen[0]] - self._chosen[1]

    @cached_property
    def monthly(self) -> np.ndarray:
        """`own_terms` in each month of the record."""
        months = self.calendar.centres
        return self.own_terms(self.settings(months)) if self.clocks else np.zeros((len(months), 0))

    @cached_property
    def _peak(self) -> Peak:
        assert self.sample.covariates is not None
        units, size, rows = self._chosen[2], len(self.names), self.sample.rows
        sums = self.own_terms(self.sample.covariates).sum(axis=0) / units
        surface = _Dates(sums, rows, self.monthly / units, np.array(self.calendar.months))
        peak = peak_of(surface, np.zeros(size), np.eye(size) / np.sqrt(rows), 0.3, 1e-4)
        return peak._replace(point=peak.point / units, basis=peak.basis / units[:, None])

    @property
    def effects(self) -> np.ndarray:
        """Their posterior mode."""
        return self._peak.point if self.names else np.zeros(0)

    def draws(self, size: int, rng: np.random.Generator | None = None) -> Values:
        """Of the variables in `DIMS`. With no ``rng`` they are always the same, and the first is the estimate."""
        found, own = {RATE: np.ones(size)}, rng or np.random.default_rng(0)
        if not self.calendar.regular:
            found = rate_draws(*self._yearly_counts(), size, own)
            found[RATE][0] = found[RATE][0] if rng else 1.0
        if self.names:
            inflation = 1 + self.count / self.calendar.years * found.get(SPREAD, np.zeros(size)) ** 2
            errors = own.standard_normal((size, len(self.names))) * np.sqrt(inflation)[:, None]
            errors[0] *= rng is not None
            found[EFFECT] = self.effects + errors @ self._peak.basis.T
            observed = np.array(self.calendar.months)
            found[RATE] *= self.mean_factor(found, self.monthly) / self.mean_factor(found, self.monthly, observed)
        return found | {RATE: found[RATE] * self.count / self.calendar.years}

    def mean_factor(self, values: Values, terms: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """At each draw, the mean of what these rows of terms multiply the rate by."""
        effects = values.get(EFFECT, np.zeros((len(values[RATE]), 0)))
        parts = np.array_split(effects, 1 + effects.shape[0] * len(terms) // 1_000_000)
        return np.concatenate([np.average(np.exp(part @ terms.T), axis=1, weights=weights) for part in parts])

    def _yearly_counts(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The counts, their fitted means, and the degrees of freedom that those leave."""
        if self.sample.times is None:
            return np.array([self.sample.rows]), np.ones(1), 0
        years, observed = self.calendar.centres.astype(int), np.array(self.calendar.months)
        means = np.bincount(years - years[0], observed * np.exp(self.monthly @ self.effects))
        counts = np.bincount(np.clip(self.sample.times[:, 0].astype(int), *years[[0, -1]]) - years[0], None, len(means))
        whole = self.monthly[: len(years) // 12 * 12].reshape(len(years) // 12, 12, len(self.names)).mean(axis=1)
        trends = np.sum(whole.std(axis=0) > 0.1 * self._chosen[2]) if len(whole) else 0
        return counts, means * counts.sum() / means.sum(), int(np.sum(means > 0) - 1 - trends)

    @property
    def is_seasonal(self) -> bool:
        """Whether the model's terms change within a year, by more than a trend would make them."""
        if not self.clocks:
            return False
        z = self._coded(self.settings(self.calendar.centres))
        return bool(np.any(z[:12].std(axis=0) > 0.5 * z.std(axis=0) + 1e-12))

    def doubts(self) -> Iterator[str]:
        calendar = self.calendar
        if calendar.years < 1.95:
            yield (
                f"Only {calendar.years:.2g} years were observed. Under two years cannot show how the years and the "
                "seasons differ, so answers in years may be far off, beyond their intervals."
            )
        elif (uneven := calendar.uneven_seasons()) and (calendar.regular or calendar.run_length):
            if calendar.seasons.min() < 0.1 * calendar.seasons.max():
                yield (
                    f"{uneven} Answers in years take the missing months to be like the others. If no events come in "
                    "them, give the number of calendar years as years=."
                )
            elif not self.is_seasonal:
                yield (
                    f"{uneven} If the seasons differ, answers in years are biased. Let the fit follow them, with "
                    "covariates='cc(date, df=4)' for a column named date."
                )
