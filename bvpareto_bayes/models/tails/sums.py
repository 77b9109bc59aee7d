"""The distribution of the sum of a tail model's two margins, by quadrature.

Levels are followed along the diagonal on which both exposures equal ``t``. The sum exceeds the level there if both
margins do, or if one is below its part and the other makes up the difference. Neither integral then crosses the
diagonal, where strong dependence makes the integrand steep.
"""

from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.tails import likelihood
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.copulas import built
from bvpareto_bayes.models.tails.family import Family, Parameters
from bvpareto_bayes.models.tails.margins import excess, margins
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.quadrature import gauss_legendre, tanh_sinh
from bvpareto_bayes.numerics.roots import root

_ABOVE, _BELOW, _ALONG = tanh_sinh(31, 2.4), gauss_legendre(20), gauss_legendre(12)
NUMBERS = len(_ABOVE[0]) * len(_ALONG[0])
"""The size of the arrays for one draw."""

_FARTHEST = 300.0
"""The exposure beyond which the tail is taken for a pure power."""


class Pair:
    """The sum at a block of draws. Inside, a level is the sum's excess over the sum of the thresholds."""

    simulated = False

    def __init__(self, family: Family, p: Parameters, body: Body, turn: np.ndarray) -> None:
        self._p, self._body, self._turn = p, body, turn
        self._copula, self._margin = built(family.copula, arrays(np))[0], margins(arrays(np))
        self._shape, self._start, self._base = family.shape(np, p.tau), -np.log(p.zeta), p.threshold.sum(axis=1)
        self._corner = likelihood.quadrant(np, family, p.tau, self._start, likelihood.BELOW)
        self._strips = [self._strip(j) for j in range(2)]

    def _scaled(self, t: np.ndarray) -> np.ndarray:
        return self._copula.scale(self._margin.held(t))

    def _strip(self, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodes for margin ``j`` below its threshold: scaled values, excesses and weights, by draw and node."""
        start, other = self._start[:, [j]], self._scaled(self._start[:, [1 - j]])
        t = start * np.r_[_BELOW[0], 1.0]
        lower = self._copula.quadrant(self._scaled(t), other, likelihood.BELOW, likelihood.ABOVE, self._shape[:, None])
        values = self._body.strips[j].isf(1 - lower[:, :-1] / np.maximum(lower[:, -1:], 1e-300), self._turn[:, None])
        return self._scaled(t[:, :-1]), values - self._p.threshold[:, [j]], start * _BELOW[1] * np.exp(-t[:, :-1])

    def _excess(self, j: int, t: np.ndarray) -> np.ndarray:
        start, sigma, xi = (
            each[:, j].reshape(-1, *[1] * (t.ndim - 1)) for each in (self._start, self._p.sigma, self._p.xi)
        )
        return excess(np, np.maximum(t - start, 0.0), sigma, xi)

    def _level(self, t: np.ndarray) -> np.ndarray:
        return self._excess(0, t) + self._excess(1, t)

    def _outer_sf(self, t: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The probability of a larger sum with a margin above its threshold, by draw and point.

        ``level`` is that of ``t``, or is negative with ``t`` below both thresholds.
        """
        p, shape, split = self._p, self._shape[:, None], np.maximum(t[..., None], self._start[:, None])
        scaled = self._scaled(split)
        total = self._copula.quadrant(scaled[..., 0], scaled[..., 1], likelihood.ABOVE, likelihood.ABOVE, shape)
        for j, k in ((0, 1), (1, 0)):
            length = split[..., [j]] - self._start[:, None, [j]]
            inner = self._start[:, None, [j]] + length * _ABOVE[0]
            above = self._scaled(inner), self._excess(j, inner), length * _ABOVE[1] * np.exp(-inner)
            for given, own, weights in (above, [each[:, None] for each in self._strips[j]]):
                needed = self._margin.growth(level[..., None] - own, 1 / p.sigma[:, None, [k]], p.xi[:, None, [k]])
                other = self._scaled(needed + self._start[:, None, [k]])
                chances = np.exp(self._copula.log_side(given, other, likelihood.ABOVE, shape[..., None]))
                total = total + (weights * chances).sum(axis=-1)
        return total

    def _along(self, level: np.ndarray) -> np.ndarray:
        """Where the diagonal reaches a level, by bisection."""
        low, high = self._start.min(axis=1), np.full(len(level), _FARTHEST)
        for _ in range(56):
            short = self._level(middle := (low + high) / 2) < level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    def beyond(self, level: np.ndarray) -> np.ndarray:
        t = np.where(level > self._base, self._along(level - self._base), 0.0)
        inner = self._corner * self._body.corner.sf(level, self._turn)
        return self._outer_sf(t[:, None], (level - self._base)[:, None])[:, 0] + inner

    def quantile(self, chance: float) -> np.ndarray:
        first, unit = self._start.min(axis=1), self._p.sigma.sum(axis=1)
        lowest = sum(each.isf(np.ones(1), np.zeros(1, dtype=int)) for each in self._body.margins) - self._base - unit

        def level_at(t: np.ndarray) -> np.ndarray:
            return np.where(t < first, (first - t) * lowest, self._level(t))  # Down to the lowest, within 1.

        def gap(t: np.ndarray) -> np.ndarray:
            level = level_at(t)
            inner = self._corner * self._body.corner.sf(self._base + level, self._turn)
            return np.log(np.maximum(self._outer_sf(t[:, None], level[:, None])[:, 0] + inner, 1e-300) / chance)

        ends = np.array([first - 1, np.maximum(np.log(2.1 / chance), first)])
        return self._base + level_at(root(gap, *ends, xtol=1e-10, ftol=1e-7 * (1 - chance)))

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
        certain = np.clip(np.min([values.min(axis=1) for _, values, _ in self._strips], axis=0), low, high)
        levels = certain[:, None] + (high - certain)[:, None] * _ALONG[0]
        outer = (high - certain) * (self._outer_sf(np.zeros_like(levels), levels) @ _ALONG[1])
        return total + (certain - low) * (1 - self._corner) + outer

    def _slope(self, t: np.ndarray) -> np.ndarray:
        """The survival function times the level's rise with ``t``."""
        growth = t[..., None] - self._start[:, None]
        rise = np.where(growth > 0, self._p.sigma[:, None] * np.exp(self._p.xi[:, None] * growth), 0.0).sum(axis=-1)
        return self._outer_sf(t, self._level(t)) * rise

    def _cost_above(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        start, stop, fall = self._along(low), self._along(high), 1 - self._p.xi.max(axis=1)
        both = np.clip(self._start.max(axis=1), start, stop)
        turns = [start, both, *(np.minimum(both + length, stop) for length in (3.0, 15.0)), stop]
        total = np.zeros(len(start))
        for begin, end in pairwise(turns):
            if np.any(end - begin > 1e-12):
                # The integrand falls about as exp(-fall * t), so the nodes are even in that.
                span = excess(np, end - begin, 1.0, -fall)[:, None]
                t = self._margin.growth(span * _ALONG[0], 1.0, -fall[:, None])
                total += (span * np.exp(fall[:, None] * t) * self._slope(begin[:, None] + t)) @ _ALONG[1]
        if np.isinf(high).any():
            total += np.where(fall > 0, self._slope(stop[:, None])[:, 0] / fall, np.inf)
        return total
