"""The distribution of the sum of a pair's two columns, by quadrature.

Levels are followed along the diagonal on which both exposures equal ``t``. The sum exceeds the level there if both
columns do, or if one is below its part and the other makes up the difference. Neither integral then crosses the
diagonal, where strong dependence makes the integrand steep.

Inside, a level is the sum's excess over the sum of the thresholds, and arrays are by draw, point and node.
"""

from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Shape
from bvpareto_bayes.models.tails.marginals import Marginals
from bvpareto_bayes.models.tails.margins.pareto import box_cox, growth_on
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, held
from bvpareto_bayes.models.tails.univariate import Column
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.quadrature import gauss_legendre, tanh_sinh
from bvpareto_bayes.numerics.roots import root

_ABOVE, _BELOW, _ALONG = tanh_sinh(31, 2.4), gauss_legendre(20), gauss_legendre(12)
_RUNGS = np.linspace(0, 1, 33) ** 2

_FARTHEST = 300.0
"""The exposure beyond which the tail is taken for a pure power."""

Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Of one column: scaled values, excesses and weights."""


def below_beside(copula: Copula, shape: Shape, j: int, t: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The probability that column ``j``'s exposure is below ``t``, and the other column's above ``other``."""
    own, order = copula.on(np), 1 - 2 * j
    scaled = [own.scale(held(np, each), shape) for each in (t, other)]
    return own.quadrant(*scaled[::order], *(BELOW, ABOVE)[::order], shape)


def strip_mass(copula: Copula, law: Marginals, j: int, t: np.ndarray) -> np.ndarray:
    """`below_beside`, where the other column is above its threshold."""
    return below_beside(copula, copula.shape(np, law.values), j, t, law.margins.start[..., 1 - j])


class PairSum:
    """A `Total` at a block of draws, where the copula holds at every level."""

    def __init__(self, copula: Copula, law: Marginals) -> None:
        self._start, self._base, self._xi = law.margins.start, law.margins.threshold.sum(axis=1), law.margins.xi
        self._copula, self._unit, law = copula.on(np), law.margins.sigma.sum(axis=1), law[:, None, None]
        self._shape: Shape = copula.shape(np, law.values)
        self._whole = copula
        self._columns = [Column.of(law, j) for j in range(2)]
        self._margins, self._first = [column.margin for column in self._columns], np.zeros(len(law))

    def _scaled(self, t: np.ndarray) -> np.ndarray:
        return self._copula.scale(held(np, t), self._shape)

    def _excess(self, j: int, t: np.ndarray) -> np.ndarray:
        return self._columns[j].isf(np.exp(-t)) - self._margins[j].threshold

    def _level(self, t: np.ndarray) -> np.ndarray:
        return np.add(*(self._excess(j, t.reshape(len(t), -1, 1)) for j in range(2))).reshape(t.shape)

    def _high_nodes(self, j: int, split: np.ndarray) -> Nodes:
        margin = self._margins[j]
        length = np.maximum(split - margin.start, 0.0)
        t = margin.start + length * _ABOVE[0]
        return self._scaled(t), margin.excess(t), length * _ABOVE[1] * np.exp(-t)

    def _makes_up(self, j: int, nodes: Nodes, needed: np.ndarray) -> np.ndarray:
        """The probability that column ``j`` is among the nodes, and the other above the exposure ``needed`` there."""
        return (nodes[2] * np.exp(self._copula.given(j)(nodes[0], self._scaled(needed), ABOVE, self._shape))).sum(
            axis=-1
        )

    def _missed(self, j: int, nodes: Nodes, needed: np.ndarray, end: np.ndarray) -> np.ndarray:
        """What `_makes_up` misses, of nodes up to the exposure ``end``.

        A very high value may go with a very low one, as under Student's t, and then lies below the lowest node.
        """
        whole = below_beside(self._whole, self._shape, j, end, needed[..., :1])[..., 0]
        return whole - self._makes_up(j, nodes, needed[..., :1])

    def _sf(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The probability of a larger sum, by draw and point. The diagonal reaches ``level`` at ``t``."""
        t = t[..., None]
        total = self._copula.quadrant(self._scaled(t), self._scaled(t), ABOVE, ABOVE, self._shape)[..., 0]
        for j, other in enumerate(self._columns[::-1]):
            low = (length := np.minimum(t, self._margins[j].start)) * _BELOW[0]
            below = (
                [(self._scaled(low), self._excess(j, low), length * _BELOW[1] * np.exp(-low))] if length.any() else []
            )
            for nodes in (self._high_nodes(j, t), *below):
                needed = np.maximum(-other.logsf(other.threshold + level[..., None] - nodes[1]), t)
                total = total + self._makes_up(j, nodes, needed)
            total = total + self._missed(j, nodes, needed, length) if below else total
        return total

    def _along(self, level: np.ndarray) -> np.ndarray:
        """Where the diagonal reaches a level."""
        wanted = np.arcsinh(np.clip(level / self._unit, -1e300, 1e300))
        return root(
            lambda t: wanted - np.arcsinh(self._level(t) / self._unit), self._first, _FARTHEST + self._first, xtol=1e-9
        )

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self._sf(self._along(level - self._base)[:, None], (level - self._base)[:, None])[:, 0]

    def quantile(self, chance: float) -> np.ndarray:
        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self._sf(t[:, None], self._level(t)[:, None])[:, 0], 1e-300) / chance)

        last = np.log(2.1 / chance) + self._first
        return self._base + self._level(root(gap, self._first, last, xtol=1e-6, ftol=1e-7 * (1 - chance)))

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        low, high = attachment - self._base, attachment + limit - self._base
        turn = np.maximum(self._start.max(axis=1), 1.0)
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
        chances = self._sf(t, levels)
        fine, coarse = (np.trapezoid(chances[:, ::k], levels[:, ::k]) for k in (1, 2))
        return levels[:, 0] - low + (4 * fine - coarse) / 3

    def _slope(self, t: np.ndarray) -> np.ndarray:
        """The survival function times the level's rise with ``t``."""
        at = t[..., None]
        rise = np.add(*(np.where(at > own.start, own.scale(own.excess(at)), 0.0) for own in self._margins))
        return self._sf(t, self._level(t)) * rise[..., 0]

    def _cost_above(self, start: np.ndarray, stop: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Of the levels between two exposures, the second of which is that of ``high``."""
        both, fall = np.clip(self._start.max(axis=1), start, stop), 1 - self._xi.max(axis=1)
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


class OwnRowsSum(PairSum):
    """The same, where the values below the thresholds are the sample's own rows; with the `Dependence.weights`."""

    def __init__(self, copula: Copula, law: Marginals, factor: np.ndarray, corner: np.ndarray) -> None:
        super().__init__(copula, law)
        self._body, self._turn, self._factor, self._corner = law.body, law.turn, factor, corner
        self._first, self._strips = (
            self._start.min(axis=1),
            [self._strip(copula, law[:, None, None], j) for j in range(2)],
        )

    def _strip(self, copula: Copula, law: Marginals, j: int) -> Nodes:
        """For column ``j`` below its threshold."""
        margin = self._margins[j]
        lower = strip_mass(copula, law, j, t := margin.start * np.r_[_BELOW[0], 1.0])
        values = self._body.strips[j].isf(1 - lower[..., :-1] / np.maximum(lower[..., -1:], 1e-300), law.turn)
        return self._scaled(t[..., :-1]), values - margin.threshold, margin.start * _BELOW[1] * np.exp(-t[..., :-1])

    def _excess(self, j: int, t: np.ndarray) -> np.ndarray:
        return self._margins[j].excess(t)

    def _sf(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Of the rows with a column above its threshold. A negative ``level`` goes with a ``t`` below both."""
        splits = [np.maximum(t[..., None], margin.start) for margin in self._margins]
        total = self._copula.quadrant(*map(self._scaled, splits), ABOVE, ABOVE, self._shape)[..., 0]
        for j, other in enumerate(self._margins[::-1]):
            for nodes in (self._high_nodes(j, splits[j]), self._strips[j]):
                needed = other.at(np.maximum(level[..., None] - nodes[1], 0.0))[0]
                total = total + self._makes_up(j, nodes, needed)
            total = total + self._missed(j, nodes, needed, self._margins[j].start)
        return self._factor[:, None] * total

    def _beyond(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        inner = self._corner * self._body.corner.sf(self._base + level, self._turn)
        return self._sf(t[:, None], level[:, None])[:, 0] + inner

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self._beyond(self._along(level - self._base), level - self._base)

    def quantile(self, chance: float) -> np.ndarray:
        first, lowest = self._first, sum(each.lowest for each in self._body.margins) - self._base - self._unit

        def level_at(t: np.ndarray) -> np.ndarray:
            return np.where(t < first, (first - t) * lowest, self._level(t))  # Down to the lowest, within 1.

        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self._beyond(t, level_at(t)), 1e-300) / chance)

        last = np.maximum(np.log(2.1 * self._factor / chance), first)
        return self._base + level_at(root(gap, first - 1, last, xtol=1e-10, ftol=1e-7 * (1 - chance)))

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        low, high = attachment - self._base, attachment + limit - self._base
        above = self._cost_above(self._along(low), self._along(high), high)
        return self._cost_below(np.minimum(low, 0.0), np.minimum(high, 0.0)) + above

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
        outer = (high - certain) * (self._sf(np.zeros_like(levels), levels) @ _ALONG[1])
        return total + (certain - low) * (1 - self._corner) + outer
