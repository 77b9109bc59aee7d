"""How many events come in a year: a Poisson process, whose rate follows any terms of the date.

The number of events and their dates are independent of each other and of the sizes, so each has its own posterior.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.law import Law, by_blocks
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import Peak, Surface, peak_of
from bvpareto_bayes.records.formulas.covariates import dates_of
from bvpareto_bayes.records.sample import subsample

RATE, EFFECT, SPREAD, TERM = "yearly_rate", "yearly_rate_effect", "yearly_rate_cv", "yearly_rate_term"
DIMS = {RATE: (), EFFECT: (TERM,), SPREAD: ()}
"""The mean number of events in a year of the record; the terms' effects on its log; and, if the counts ask for it, the
coefficient of variation of a gamma factor that each year's rate has."""

_PRIOR = 2.0
"""The prior sd of a term's effect, over one sd of the term."""

_CVS = np.geomspace(0.005, 3, 200)

_DRAWS, _ENTRIES = 9, 100

Clock = Callable[[np.ndarray], np.ndarray]


def _clocks(x: np.ndarray) -> list[tuple[Clock, float]]:
    """What a covariate may be of the time, and to within what: the year, the date, the month, or the year's day."""
    return [
        (lambda t: np.floor(t) + x[0] % 1, 0.006),
        (lambda t: t, 0.006),
        (lambda t: dates_of(t).astype("datetime64[M]").astype(int) % 12 + 1.0, 0.0),
        (lambda t: t % 1 * 365.25 + 0.5, 1.6),
    ]


def _at_times(x: np.ndarray, clocks: dict[int, Clock], times: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    x = x[np.zeros(len(times), int) if rows is None else rows]
    for j, clock in clocks.items():
        x[:, j] = clock(times)
    return x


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

    def __init__(self, sums: np.ndarray, count: float, terms: np.ndarray, observed: np.ndarray) -> None:
        self.sums, self.count, self.terms, self.observed = sums, count, terms, observed

    def heights(self, points: np.ndarray) -> np.ndarray:
        expected = np.exp(points @ self.terms.T) @ self.observed
        return points @ self.sums - self.count * np.log(expected) - np.sum(points**2, axis=1) / (2 * _PRIOR**2)


@np.errstate(all="ignore")
def _stand_for(model: Model, law: Law, rows: np.ndarray) -> np.ndarray:
    """By draw and row, one over the chance of passing the row's entry points."""
    terms, entries = model.terms.over(model.sample.take(rows)), model.sample.mark("truncated")[rows]
    return by_blocks(lambda some: np.exp(-terms.by_row(some, lambda x: x[:, None]).logsf(entries)), law, 4 * len(rows))


@dataclass(frozen=True, eq=False)
class Occurrence:
    """It needs the ``law`` at some draws only where there are entry points, for the `weights`."""

    model: Model
    law: Law | None = None

    sample, terms, calendar = (property(attrgetter(f"model.{x}")) for x in ("sample", "terms", "sample.calendar"))

    @cached_property
    def clocks(self) -> dict[int, Clock]:
        """The covariates that are functions of the time, by their places."""
        sample, found = self.sample, dict[int, Clock]()
        if not self.terms or sample.covariates is None or sample.times is None:
            return found
        for j, (kind, x) in enumerate(zip(sample.kinds, sample.covariates.T, strict=True)):
            alike = (clock for clock, within in _clocks(x) if np.abs(clock(sample.times[:, 0]) - x).max() <= within)
            if not kind.levels and (clock := next(alike, None)) is not None:
                found[j] = clock
        try:
            self.terms.coded(_at_times(sample.covariates, found, self.calendar.centres))
        except InputError:  # As a category, a month or a year with no event has no terms.
            return {}
        return found

    @cached_property
    def weights(self) -> np.ndarray:
        """How many of the rows that the law is of each recorded one stands for."""
        if self.sample.truncated is None or self.law is None:
            return np.ones(self.sample.rows)
        some = self.law[subsample(np.arange(len(self.law)), _DRAWS)]
        return np.median(_stand_for(self.model, some, np.arange(self.sample.rows)), axis=0)

    @property
    def count(self) -> float:
        """The events that the law is of, with their share of those that lacked a value."""
        return self.weights.sum() * (1 + self.sample.missing / (self.sample.rows + self.sample.below))

    def settings(self, times: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The covariates of some rows, or else of the first, as they would be at these times."""
        return _at_times(self.sample.covariates, self.clocks, times, rows)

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

    @property
    def _counts(self) -> np.ndarray:
        """The `weights`, scaled so that their sums vary as Poisson counts do."""
        return self.weights * self.weights.sum() / (self.weights @ self.weights)

    @cached_property
    def _peak(self) -> Peak:
        assert self.sample.covariates is not None
        units, size, rows = self._chosen[2], len(self.names), self._counts.sum()
        sums = self._counts @ self.own_terms(self.sample.covariates) / units
        surface = _Dates(sums, rows, self.monthly / units, np.array(self.calendar.months))
        peak = peak_of(surface, np.zeros(size), np.eye(size) / np.sqrt(rows), 0.3, 1e-4)
        return peak._replace(point=peak.point / units, basis=peak.basis / units[:, None])

    @property
    def _effects(self) -> np.ndarray:
        """Their posterior mode."""
        return self._peak.point if self.names else np.zeros(0)

    def draws(self, size: int, rng: np.random.Generator | None = None) -> Values:
        """Of the variables in `DIMS`. With no ``rng`` they are always the same, and the first is the estimate."""
        found, own = {RATE: np.ones(size)}, rng or np.random.default_rng(0)
        if not self.calendar.regular:
            found = rate_draws(*self._yearly_counts(), size, own)
        elif self.sample.below:
            kept, dropped = self.sample.rows, self.sample.below
            found = {RATE: own.beta(kept + 0.5, dropped + 0.5, size) * (kept + dropped) / kept}
        found[RATE][0] = found[RATE][0] if rng else 1.0
        if self.sample.truncated is not None and self.law is not None:
            order = np.argsort(self.weights)
            rows = order[((np.arange(_ENTRIES) + 0.5) * len(order) / _ENTRIES).astype(int)]
            found[RATE] *= _stand_for(self.model, self.law, rows).mean(axis=1) / self.weights[rows].mean()
        if self.names:
            inflation = 1 + self._counts.sum() / self.calendar.years * found.get(SPREAD, np.zeros(size)) ** 2
            errors = own.standard_normal((size, len(self.names))) * np.sqrt(inflation)[:, None]
            errors[0] *= rng is not None
            found[EFFECT] = self._effects + errors @ self._peak.basis.T
            observed = np.array(self.calendar.months)
            found[RATE] *= self.mean_factor(found, self.monthly) / self.mean_factor(found, self.monthly, observed)
        return found | {RATE: found[RATE] * self.count / self.calendar.years}

    @staticmethod
    def usual_factors(values: Values, terms: np.ndarray) -> np.ndarray:
        """What each of these rows of terms multiplies the rate by, at the mean of the effects."""
        return np.exp(terms @ values[EFFECT].mean(axis=0)) if EFFECT in values else np.ones(len(terms))

    def mean_factor(self, values: Values, terms: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """At each draw, the mean of what these rows of terms multiply the rate by."""
        effects = values.get(EFFECT, np.zeros((len(values[RATE]), 0)))
        parts = np.array_split(effects, 1 + effects.shape[0] * len(terms) // 1_000_000)
        return np.concatenate([np.average(np.exp(part @ terms.T), axis=1, weights=weights) for part in parts])

    def _yearly_counts(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The counts, their fitted means, and the degrees of freedom that those leave."""
        if self.sample.times is None:
            return np.array([self._counts.sum()]), np.ones(1), 0
        years, observed = self.calendar.centres.astype(int), np.array(self.calendar.months)
        means = np.bincount(years - years[0], observed * np.exp(self.monthly @ self._effects))
        counts = np.bincount(
            np.clip(self.sample.times[:, 0].astype(int), *years[[0, -1]]) - years[0], self._counts, len(means)
        )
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
