"""The number of rows in a year, at each draw: the fit's own, or the user's."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.occurrence import RATE, SPREAD, Occurrence, rate_draws
from bvpareto_bayes.support.arguments import per_margin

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
        The mean that the data themselves show.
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
        rows = float(per_margin("period", period, 1, positive=True)[0]) * self.mean
        if not 1 < np.median(rows) < np.inf:
            raise OptionError(
                f"period times rate must be more than one row, and finite, not {np.median(rows):g}. Change the period."
            )
        return 1 / np.maximum(rows, 1 + 1e-9)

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
        means, size = np.full(len(counts), counts.mean()), max(fitted.count, 1001)
        draws = rate_draws(counts, means, len(counts) - 1, size, np.random.default_rng(0))
        for x in draws.values() if fitted.basis != "posterior" else ():
            x[0] = 1.0 if x is draws[RATE] else np.median(x)
        mean, spread = counts.mean() * draws[RATE][: fitted.count], draws.get(SPREAD, zeros)[: fitted.count]
        return Rate(mean, spread, 0, "years", counts.mean(), _of_entries(fitted))
    if given is not None:
        rate = float(per_margin("rate", given, 1, positive=True)[0])
        return Rate(zeros + rate, zeros, 0, "years" if needed_by else "periods", rate, _of_entries(fitted))
    if RATE not in fitted.values:
        if needed_by:
            raise OptionError(
                f"{needed_by} needs the number of rows in a year. Give it as rate=, or fit with time= or years=."
            )
        return Rate(zeros + 1, zeros, 1, "rows", 1.0)
    own = Occurrence(fitted.model, None if fitted.setting else fitted.law)
    others = [kind.name for j, kind in enumerate(fitted.sample.kinds) if j not in own.clocks]
    others = [name for name in others if f"{name} = " in fitted.setting]
    notes = (f"It takes all of a year's events to come at this {' and '.join(others)}.",) * bool(others)
    spread, usual = fitted.values.get(SPREAD, zeros), own.count / own.calendar.years
    trials = (
        usual * (1 + fitted.sample.below / fitted.rows) * (own.calendar.regular and fitted.sample.truncated is None)
    )
    return Rate(fitted.values[RATE], spread, trials, "years", usual, notes, True)
