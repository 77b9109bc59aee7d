"""The number of rows in a year, at each draw: the fit's own, or the user's."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.counts import Counts
from bvpareto_bayes.support.arguments import one_number, per_margin

Given: TypeAlias = "ArrayLike | None"
"""A number of rows a year, or the counts of some years."""


class Rate(NamedTuple):
    """By draw: the ``mean`` count, and the coefficient of variation of each year's own mean.

    Attributes
    ----------
    trials
        If the rows come at fixed steps, their number, of which the mean is a share; else zero.
    unit
        ``"years"``; ``"periods"``, of a length that only the user knows; or ``"rows"``.
    usual
        A typical value of the mean.
    is_own
        It is the fit's.
    """

    mean: np.ndarray
    spread: np.ndarray
    trials: float
    unit: str
    usual: float
    notes: tuple[str, ...] = ()
    is_own: bool = False

    def at(self, draws: np.ndarray | slice) -> "Rate":
        return self._replace(mean=self.mean[draws], spread=self.spread[draws])

    def thinned(self, most: int) -> "Rate":
        """At the draws of `Fitted.thinned`."""
        return self.at(evenly(len(self.mean), most))

    def probabilities(self, period: float) -> np.ndarray:
        """The probability, for one row, of what happens once in a period."""
        rows = one_number("period", period, positive=True) * self.mean
        if not 1 < np.median(rows) < np.inf:
            raise OptionError(
                f"period times rate must be more than one row, and finite, not {np.median(rows):g}. Change the period."
            )
        return 1 / np.maximum(rows, 1 + 1e-9)

    @np.errstate(divide="ignore")
    def log_generating(self, change: np.ndarray) -> np.ndarray:
        """The log of the count's probability generating function, at one plus the ``change``: by draw and point."""
        mean, variance, trials = self.mean[:, None], self.spread[:, None] ** 2, self.trials
        if trials:
            change = change * np.minimum(mean / trials, 1 - 1e-14)
            return np.floor(trials) * np.log1p(change) + np.log1p(trials % 1 * change)
        return -np.log1p(-mean * variance * change) / variance if variance.all() else mean * change

    def log_none(self, probabilities: np.ndarray) -> np.ndarray:
        """The log probability that a year has none of the rows that have these probabilities."""
        return self.log_generating(-probabilities[:, None])[:, 0]

    def counts(self, rng: np.random.Generator) -> np.ndarray:
        """One year's number of rows, at each draw."""
        if self.trials:
            trials = np.floor(self.trials + rng.random(len(self.mean))).astype(int)
            return rng.binomial(trials, np.minimum(self.mean / self.trials, 1))
        variance = np.maximum(self.spread**2, 1e-12)
        return rng.poisson(self.mean * rng.gamma(1 / variance) * variance)


def _of_entries(fitted: Fitted) -> tuple[str, ...]:
    note = "It takes rate to count every row that the answer is of, also those that a higher deductible would hide."
    return (note,) * (fitted.basis != "fixed" and fitted.sample.truncated is not None)


def rate_of(fitted: Fitted, given: Given, needed_by: str = "") -> Rate:
    """Without a rate the unit is one row, unless it is ``needed_by`` something."""
    zeros = np.zeros(fitted.count)
    if given is not None and np.ndim(given):
        counts = per_margin("rate", given, np.size(given), least=0)
        if not counts.any() or np.any(counts % 1):
            raise OptionError(
                f"rate is one number, or the whole counts of some years, not all zero; not {given!r:.60}."
            )
        points, spreads = Counts.of_years(counts).draws(fitted.count)
        return Rate(np.exp(points[:, 0]), spreads[0], 0, "years", counts.mean(), _of_entries(fitted))
    if given is not None:
        rate = one_number("rate", given, positive=True)
        return Rate(zeros + rate, zeros, 0, "years" if needed_by else "periods", rate, _of_entries(fitted))
    if (year := fitted.year) is None:
        if needed_by:
            raise OptionError(
                f"{needed_by} needs the number of rows in a year. Give it as rate=, or fit with time= or years=."
            )
        return Rate(zeros + 1, zeros, 1, "rows", 1.0)
    own, sample = year.occurrence, fitted.sample
    others = [sample.kinds[j].name for j in year.given if j not in (*own.known, *own.clocks)]
    is_shared = bool(others) and not fitted.model.is_of_maxima
    notes = (f"It takes all of a year's events to come at this {' and '.join(others)}.",) * is_shared
    if own.calendar.regular:
        trials = (sample.rows + sample.below + sample.missing) / own.calendar.years
        return Rate(year.rate, zeros, trials, "years", trials * sample.rows / (sample.rows + sample.below), notes, True)
    return Rate(year.rate, year.spread, 0, "years", float(np.median(year.rate)), notes, True)
