"""One column of a tail model, over all its values."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Univariate
from bvpareto_bayes.models.tails.below import Below
from bvpareto_bayes.models.tails.margins import Margin
from bvpareto_bayes.models.tails.positions import TOP


@dataclass(frozen=True, eq=False)
class Column(Univariate):
    """The ``margin`` above the threshold, and what lies ``below`` it. A `Marginal`, and its own `Total`."""

    margin: Margin
    below: Below

    threshold, zeta, sigma, xi = (
        property(attrgetter(f"margin.{name}")) for name in ("threshold", "zeta", "sigma", "xi")
    )

    def _position(self, x: ArrayLike) -> np.ndarray:
        return np.clip(x - self.threshold, 0.0, TOP)

    @np.errstate(all="ignore")
    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        x = np.asarray(x, dtype=float)
        lower = (
            np.log(np.minimum(self.zeta + (1 - self.zeta) * self.below.sf(x), 1)) if np.any(x < self.threshold) else x
        )
        return np.where(x >= self.threshold, -self.margin.at(self._position(x))[0], np.where(np.isnan(x), x, lower))[()]

    @np.errstate(all="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density above the threshold."""
        found = self.margin.at(self._position(x := np.asarray(x, dtype=float)))[1]
        return np.where(np.isnan(x), x, np.where(x < self.threshold, -np.inf, found))[()]

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""
        q = np.asarray(q, dtype=float)
        if np.any((q < 0) | (q > 1)):
            raise OptionError("A quantile's probability must lie between 0 and 1.")
        above = self.threshold + self.margin.excess(-np.log(q))
        if not np.any(q > self.zeta):
            return above[()]
        return np.where(q > self.zeta, self.below.isf(np.nan_to_num((q - self.zeta) / (1 - self.zeta))), above)[()]

    @np.errstate(all="ignore")
    def scale_and_shape(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the generalised Pareto law that it follows just above ``x``: the inverse hazard, and its slope."""
        scale, step = self.margin.scale(position := self._position(x)), 1e-6 * self.sigma
        return scale, np.nan_to_num((self.margin.scale(position + step) - scale) / step)

    @np.errstate(all="ignore")
    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        above = self.margin.layer(self._position(attachment), self._position(attachment + limit))
        low, high = (np.minimum(level, self.threshold) for level in (attachment, attachment + limit))
        below = self.below.stop_loss(low) - self.below.stop_loss(high) if np.any(low < high) else 0.0
        return above + self.zeta * (high - low) + (1 - self.zeta) * below

    def mean(self) -> np.ndarray:
        """The mean, infinite where the tail says so."""
        return (self.below.lowest + self.cost(self.below.lowest, np.inf))[()]

    def var(self) -> float:
        """The variance of a frozen margin: infinite where the tail says so, and NaN where the mean is infinite too."""
        if self.xi >= 0.5:
            return np.inf if self.xi < 1 else np.nan
        mean = self.sigma / (1 - self.xi)
        return float(self.zeta * mean * (2 * self.sigma / (1 - 2 * self.xi) - self.zeta * mean))
