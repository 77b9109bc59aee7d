"""The smallest or the largest value in a row, for any frozen distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Law, Univariate
from bvpareto_bayes.numerics.roots import root

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Extreme(Univariate):
    """The distribution of a row's maximum if ``largest``, and else of its minimum.

    ``log_all`` gives, for rows, the log probability that no margin exceeds them; or for a minimum, that all do.
    """

    law: Law
    log_all: Callable[[np.ndarray], np.ndarray]
    largest: bool

    def _log_tail(self, x: ArrayLike, upper: bool) -> np.ndarray:
        every = np.minimum(self.log_all(np.multiply.outer(x, np.ones(len(self.law.origin)))), 0.0)
        with np.errstate(divide="ignore"):
            return np.log(-np.expm1(every)) if upper == self.largest else every

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        return self._log_tail(x, upper=True)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of not exceeding ``x``."""
        return self._log_tail(x, upper=False)

    @np.errstate(divide="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density, by a central difference of the smaller tail."""
        x = np.asarray(x, dtype=float)
        step = np.maximum(_STEP * np.abs(x - self._pick(self.law.origin)), 4 * np.spacing(np.abs(x)))
        low, high = x - step, x + step
        mass = np.where(self.sf(x) < 0.5, self.sf(low) - self.sf(high), self.cdf(high) - self.cdf(low))
        return np.log(np.maximum(mass, 0.0) / (high - low))

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` below it."""
        return self._quantile(np.asarray(q, dtype=float), upper=False)

    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""
        return self._quantile(np.asarray(q, dtype=float), upper=True)

    def _pick(self, values: ArrayLike) -> np.ndarray:
        return np.max(values, axis=0) if self.largest else np.min(values, axis=0)

    @np.errstate(all="ignore")
    def _quantile(self, q: np.ndarray, upper: bool) -> np.ndarray:
        """Sought on the log of the excess, between the margins' own quantiles and Bonferroni's bound."""
        if np.any((q < 0) | (q > 1)):
            raise OptionError("A quantile's probability must lie between 0 and 1.")
        margins, origin = list(map(self.law.marginal, range(len(self.law.origin)))), self._pick(self.law.origin)
        beyond = (q if upper == self.largest else 1 - q) / len(margins)
        own = self._pick([each.isf(q) if upper else each.ppf(q) for each in margins])
        bound = self._pick([each.isf(beyond) if self.largest else each.ppf(beyond) for each in margins])
        low, high = np.log(np.clip(np.sort([own, bound], axis=0) - origin, 1e-300, 1e300))
        found = root(lambda t: (self._log_tail(origin + np.exp(t), upper) - np.log(q)) * (2 * upper - 1), low, high)
        return np.where((q > 0) & (q < 1), origin + np.exp(found), own)[()]
