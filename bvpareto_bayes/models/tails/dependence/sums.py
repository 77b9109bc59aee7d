"""The distribution of the sum of a pair's two columns, by quadrature.

Levels are followed along the diagonal on which both exposures equal ``t``. The sum exceeds the level there if both
columns do, or if one is below its part and the other makes up the difference. Neither integral then crosses the
diagonal, where strong dependence makes the integrand steep.
"""

from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Shape
from bvpareto_bayes.models.tails.marginals import Marginals
from bvpareto_bayes.models.tails.margins.pareto import box_cox, growth_on
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, held
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.quadrature import gauss_legendre, tanh_sinh
from bvpareto_bayes.numerics.roots import root

_ABOVE, _BELOW, _ALONG = tanh_sinh(31, 2.4), gauss_legendre(20), gauss_legendre(12)

_FARTHEST = 300.0
"""The exposure beyond which the tail is taken for a pure power."""


def strip_mass(copula: Copula, law: Marginals, j: int, t: np.ndarray) -> np.ndarray:
    """The probability that column ``j``'s exposure is below ``t``, and the other column above its threshold."""
    own, shape, order = copula.on(np), copula.shape(np, law.values), 1 - 2 * j
    scaled = [own.scale(held(np, each), shape) for each in (t, law.margins.start[..., 1 - j])]
    return own.quadrant(*scaled[::order], *(BELOW, ABOVE)[::order], shape)


class PairSum:
    """A `Total` at a block of draws, with their `Dependence.weights`.

    Inside, a level is the sum's excess over the sum of the thresholds, and arrays are by draw, point and node.
    """

    simulated = False

    def __init__(self, copula: Copula, law: Marginals, factor: np.ndarray, corner: np.ndarray) -> None:
        self._copula, self._body, self._turn, self._factor, self._corner = (
            copula.on(np),
            law.body,
            law.turn,
            factor,
            corner,
        )
        self._start, self._base, self._xi = law.margins.start, law.margins.threshold.sum(axis=1), law.margins.xi
        self._unit, law = law.margins.sigma.sum(axis=1), law[:, None, None]
        self._shape: Shape = copula.shape(np, law.values)
        self._columns = [law.margins.column(j) for j in range(2)]
        self._strips = [self._strip(copula, law, j) for j in range(2)]

    def _scaled(self, t: np.ndarray) -> np.ndarray:
        return self._copula.scale(held(np, t), self._shape)

    def _strip(self, copula: Copula, law: Marginals, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodes for column ``j`` below its threshold: scaled values, excesses and weights."""
        column = self._columns[j]
        lower = strip_mass(copula, law, j, t := column.start * np.r_[_BELOW[0], 1.0])
        values = self._body.strips[j].isf(1 - lower[..., :-1] / np.maximum(lower[..., -1:], 1e-300), law.turn)
        return self._scaled(t[..., :-1]), values - column.threshold, column.start * _BELOW[1] * np.exp(-t[..., :-1])

    def _level(self, t: np.ndarray) -> np.ndarray:
        return np.add(*(column.excess(t.reshape(len(t), -1, 1)) for column in self._columns)).reshape(t.shape)

    def _outer_sf(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The probability of a larger sum with a column above its threshold, by draw and point.

        ``level`` is that of ``t``, or is negative with ``t`` below both thresholds.
        """
        splits = [np.maximum(t[..., None], column.start) for column in self._columns]
        total = self._copula.quadrant(*map(self._scaled, splits), ABOVE, ABOVE, self._shape)[..., 0]
        for j, (column, other) in enumerate((self._columns, self._columns[::-1])):
            length = splits[j] - column.start
            inner = column.start + length * _ABOVE[0]
            above = self._scaled(inner), column.excess(inner), length * _ABOVE[1] * np.exp(-inner)
            for given, own, weights in (above, self._strips[j]):
                needed = self._scaled(other.at(level[..., None] - own)[0])
                total = total + (weights * np.exp(self._copula.given(j)(given, needed, ABOVE, self._shape))).sum(
                    axis=-1
                )
        return self._factor[:, None] * total

    def _along(self, level: np.ndarray) -> np.ndarray:
        """Where the diagonal reaches a level."""
        wanted = np.log1p(np.clip(level / self._unit, 0.0, 1e300))
        return root(
            lambda t: wanted - np.log1p(self._level(t) / self._unit), self._start.min(axis=1), 0 * wanted + _FARTHEST
        )

    def _beyond(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        inner = self._corner * self._body.corner.sf(self._base + level, self._turn)
        return self._outer_sf(t[:, None], level[:, None])[:, 0] + inner

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self._beyond(np.where(level > self._base, self._along(level - self._base), 0.0), level - self._base)

    def quantile(self, chance: float) -> np.ndarray:
        first = self._start.min(axis=1)
        lowest = sum(each.lowest for each in self._body.margins) - self._base - self._unit

        def level_at(t: np.ndarray) -> np.ndarray:
            return np.where(t < first, (first - t) * lowest, self._level(t))  # Down to the lowest, within 1.

        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self._beyond(t, level_at(t)), 1e-300) / chance)

        last = np.maximum(np.log(2.1 * self._factor / chance), first)
        return self._base + level_at(root(gap, first - 1, last, xtol=1e-10, ftol=1e-7 * (1 - chance)))

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        low, high = attachment - self._base, attachment + limit - self._base
        return self._cost_below(np.minimum(low, 0.0), np.minimum(high, 0.0)) + self._cost_above(low, high)

    def _cost_below(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        if np.all(low == high):
            return np.zeros(len(low))
        corner = self._body.corner
        total = self._corner * (
            corner.stop_loss(self._base + low, self._turn) - corner.stop_loss(self._base + high, self._turn)
        )
        # Every row outside the corner exceeds this.
        certain = np.clip(np.min([values.min(axis=(1, 2)) for _, values, _ in self._strips], axis=0), low, high)
        levels = certain[:, None] + (high - certain)[:, None] * _ALONG[0]
        outer = (high - certain) * (self._outer_sf(np.zeros_like(levels), levels) @ _ALONG[1])
        return total + (certain - low) * (1 - self._corner) + outer

    def _slope(self, t: np.ndarray) -> np.ndarray:
        """The survival function times the level's rise with ``t``."""
        at = t[..., None]
        rise = np.add(*(np.where(at > own.start, own.scale(own.excess(at)), 0.0) for own in self._columns))
        return self._outer_sf(t, self._level(t)) * rise[..., 0]

    def _cost_above(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        start, stop, fall = self._along(low), self._along(high), 1 - self._xi.max(axis=1)
        both = np.clip(self._start.max(axis=1), start, stop)
        turns = [start, both, *(np.minimum(both + length, stop) for length in (3.0, 15.0)), stop]
        total = np.zeros(len(start))
        for begin, end in pairwise(turns):
            if np.any(end - begin > 1e-12):
                # The integrand falls about as exp(-fall * t), so the nodes are even in that.
                span = box_cox(np, end - begin, -fall)[:, None]
                t = growth_on(arrays(np))(span * _ALONG[0], 1.0, -fall[:, None])
                total += (span * np.exp(fall[:, None] * t) * self._slope(begin[:, None] + t)) @ _ALONG[1]
        if np.isinf(high).any():
            total += np.where(fall > 0, self._slope(stop[:, None])[:, 0] / fall, np.inf)
        return total
