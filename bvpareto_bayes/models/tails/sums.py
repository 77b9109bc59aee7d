"""The distribution of the sum of a pair's two columns, by quadrature.

Levels are followed along the diagonal on which both cumulative hazards equal ``t``. The sum exceeds the level there if
both columns do, or if one is below its part and the other makes up the difference. Neither integral then crosses the
diagonal, where strong dependence makes the integrand steep.

Inside, a level is the sum's excess over the sum of the thresholds, and arrays are by draw, point and node.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.tails.dependence import Pair
from bvpareto_bayes.models.tails.margins import box_cox, growth
from bvpareto_bayes.models.tails.positions import BELOW
from bvpareto_bayes.numerics.arrays import gauss_legendre, tanh_sinh
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array

_ABOVE, _BELOW, _ALONG = tanh_sinh(31, 2.4), gauss_legendre(20), gauss_legendre(12)
_RUNGS = np.linspace(0, 1, 33) ** 2

_FARTHEST = 300.0
"""The cumulative hazard beyond which the tail is taken for a pure power."""

Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Of one column: scaled values, excesses and weights."""


class PairSum:
    """A `Total` at a block of draws, where the copula holds at every level."""

    def __init__(self, law: Pair) -> None:
        self._law, self._pair, self._first = law, law[:, None, None], np.zeros(len(law))
        self._base, self._unit = law.margins.threshold.sum(axis=1), law.margins.sigma.sum(axis=1)
        self._columns = [self._pair.column(j) for j in range(2)]
        self._margins = [column.margin for column in self._columns]

    def _excess(self, j: int, t: np.ndarray) -> np.ndarray:
        return self._columns[j].isf(np.exp(-t)) - self._margins[j].threshold

    def _cumulative_hazard(self, j: int, excess: np.ndarray) -> np.ndarray:
        return -self._columns[j].logsf(self._margins[j].threshold + excess)

    def _level(self, t: np.ndarray) -> np.ndarray:
        return np.add(*(self._excess(j, t.reshape(len(t), -1, 1)) for j in range(2))).reshape(t.shape)

    def _low_nodes(self, j: int, end: np.ndarray) -> Nodes:
        """Of column ``j`` below a cumulative hazard, which is not above its threshold's."""
        t = end * _BELOW[0]
        return self._pair.scaled(t), self._excess(j, t), end * _BELOW[1] * np.exp(-t)

    def _makes_up(self, j: int, nodes: Nodes, needed: np.ndarray) -> np.ndarray:
        """The probability that column ``j`` is among the nodes, and the other above what is ``needed`` there."""
        return np.sum(nodes[2] * np.exp(self._pair.log_given(j, nodes[0], needed)), axis=-1)

    def _splits(self, t: np.ndarray) -> list[np.ndarray]:
        """Each column's cumulative hazard at a point of the diagonal."""
        return [t, t]

    def _sf(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The probability of a larger sum, by draw and point. The diagonal reaches ``level`` at ``t``."""
        pair, splits = self._pair, self._splits(t[..., None])
        total = pair.copula.beyond(np, splits[0], splits[1], pair.shape)[..., 0]
        for j, own in enumerate(self._margins):
            end = np.minimum(splits[j], own.start)
            high = own.start + (splits[j] - end) * _ABOVE[0]
            parts = [(pair.scaled(high), own.excess(high), (splits[j] - end) * _ABOVE[1] * np.exp(-high))]
            if end.any():
                parts.append(self._low_nodes(j, end))
            for nodes in parts:
                needed = np.maximum(self._cumulative_hazard(1 - j, level[..., None] - nodes[1]), splits[1 - j])
                total = total + self._makes_up(j, nodes, needed)
            if end.any():  # A very high value may go with one below the lowest node, as under Student's t.
                whole = pair.copula.beyond(np, end, needed[..., :1], pair.led_by(j), BELOW)
                total = total + whole[..., 0] - self._makes_up(j, nodes, needed[..., :1])
        return total

    def _along(self, level: np.ndarray) -> np.ndarray:
        """Where the diagonal reaches a level."""
        wanted = np.arcsinh(np.clip(level / self._unit, -1e300, 1e300))
        return root(
            lambda t: wanted - np.arcsinh(self._level(t) / self._unit), self._first, _FARTHEST + self._first, xtol=1e-9
        )

    def _beyond(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """`_sf` of all rows, at one point a draw."""
        return self._sf(t[:, None], level[:, None])[:, 0]

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self._beyond(self._along(level - self._base), level - self._base)

    def _quantile(
        self, q: float, level: Callable[[np.ndarray], np.ndarray], low: Array, high: Array, xtol: float
    ) -> np.ndarray:
        t = root(
            lambda t: np.log(np.maximum(self._beyond(t, level(t)), 1e-300) / q),
            low,
            high,
            xtol=xtol,
            ftol=1e-7 * (1 - q),
        )
        return self._base + level(t)

    def quantile(self, q: float) -> np.ndarray:
        return self._quantile(q, self._level, self._first, np.log(2.1 / q) + self._first, 1e-6)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        low, high = attachment - self._base, attachment + limit - self._base
        turn = np.maximum(self._law.start.max(axis=1), 1.0)
        start, stop = (np.maximum(self._along(x), turn) for x in (low, high))
        return self._cost_within(low, high, turn) + self._cost_above(start, stop, high)

    def _cost_within(self, low: np.ndarray, high: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Of the levels up to that at ``turn``, by Richardson's extrapolation of the trapezium rule."""
        low, high = (np.minimum(x, self._level(turn)) for x in (low, high))
        if np.all(low == high):
            return np.zeros(len(low))
        start, stop = self._along(low)[:, None], self._along(high)[:, None]
        t = np.maximum(start + (stop - start) * _RUNGS, 1e-9)
        levels = np.clip(self._level(t), low[:, None], high[:, None])
        levels[:, -1], levels[:, 0] = high, np.where(start[:, 0] > 1e-9, low, levels[:, 0])
        probabilities = self._sf(t, levels)
        fine, coarse = (np.trapezoid(probabilities[:, ::k], levels[:, ::k]) for k in (1, 2))
        return levels[:, 0] - low + (4 * fine - coarse) / 3

    def _slope(self, t: np.ndarray) -> np.ndarray:
        """The survival function times the level's rise with ``t``."""
        at = t[..., None]
        rise = np.add(*(np.where(at > own.start, own.scale(own.excess(at)), 0.0) for own in self._margins))
        return self._sf(t, self._level(t)) * rise[..., 0]

    def _cost_above(self, start: np.ndarray, stop: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Of the levels between two cumulative hazards, the second of which is that of ``high``."""
        both, fall = np.clip(self._law.start.max(axis=1), start, stop), 1 - self._law.margins.xi.max(axis=1)
        turns = [start, both, *(np.minimum(both + length, stop) for length in (3.0, 15.0)), stop]
        total = np.zeros(len(start))
        for begin, end in pairwise(turns):
            if np.any(end - begin > 1e-12):
                # The integrand falls about as exp(-fall * t), so the nodes are even in that.
                span = box_cox(np, end - begin, -fall)[:, None]
                t = growth(np, span * _ALONG[0], 1.0, -fall[:, None])
                total += (span * np.exp(fall[:, None] * t) * self._slope(begin[:, None] + t)) @ _ALONG[1]
        if np.isinf(high).any():
            total += np.where(fall > 0, self._slope(stop[:, None])[:, 0] / fall, np.inf)
        return total


class OwnRowsSum(PairSum):
    """The same, where the values below the thresholds are the sample's own rows, and the rows may be selected."""

    def __init__(self, law: Pair) -> None:
        super().__init__(law)
        self._body, self._first, self._strips = law.ranks.body, law.start.min(axis=1), list[Nodes]()
        for j, margin in enumerate(self._margins):
            lower = self._pair.strip(j, margin.start * np.r_[_BELOW[0], 1.0])
            shares = 1 - lower[..., :-1] / np.maximum(lower[..., -1:], 1e-300)
            values = self._body.strips[j].isf(shares, self._pair.turn)
            scaled, _, weights = super()._low_nodes(j, margin.start)
            self._strips.append((scaled, values - margin.threshold, weights))

    def _low_nodes(self, j: int, end: np.ndarray) -> Nodes:
        return self._strips[j]

    def _splits(self, t: np.ndarray) -> list[np.ndarray]:
        """So `_sf` is of the rows with a column above its threshold. A negative level goes with a ``t`` below both."""
        return [np.maximum(t, margin.start) for margin in self._margins]

    def _cumulative_hazard(self, j: int, excess: np.ndarray) -> np.ndarray:
        return self._margins[j].at(excess)[0]

    def _excess(self, j: int, t: np.ndarray) -> np.ndarray:
        return self._margins[j].excess(t)

    def _beyond(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        law = self._law
        return law.factor * super()._beyond(t, level) + law.quiet * self._body.corner.sf(self._base + level, law.turn)

    def quantile(self, q: float) -> np.ndarray:
        first, lowest = self._first, sum(each.lowest for each in self._body.margins) - self._base - self._unit

        def level(t: np.ndarray) -> np.ndarray:
            return np.where(t < first, (first - t) * lowest, self._level(t))  # Down to the lowest, within 1.

        return self._quantile(q, level, first - 1, np.maximum(np.log(2.1 * self._law.factor / q), first), 1e-10)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        low, high = attachment - self._base, attachment + limit - self._base
        above = self._law.factor * self._cost_above(self._along(low), self._along(high), high)
        return self._cost_below(np.minimum(low, 0.0), np.minimum(high, 0.0)) + above

    def _cost_below(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        if np.all(low == high):
            return np.zeros(len(low))
        law = self._law
        start, stop = (self._body.corner.stop_loss(self._base + x, law.turn) for x in (low, high))
        # Every row outside the corner exceeds this.
        certain = np.clip(np.min([values.min(axis=(1, 2)) for _, values, _ in self._strips], axis=0), low, high)
        levels = certain[:, None] + (high - certain)[:, None] * _ALONG[0]
        outer = law.factor * (high - certain) * (self._sf(np.zeros_like(levels), levels) @ _ALONG[1])
        return law.quiet * (start - stop) + (certain - low) * (1 - law.quiet) + outer
