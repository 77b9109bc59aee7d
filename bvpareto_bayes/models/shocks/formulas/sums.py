"""The distribution of one margin, or of the sum of two, by quadrature.

A law is that of ``y``, the sum's excess over the sum of its locations, at a batch of posterior draws.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters, ShockFamily, tail_index, take
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.core import untied_probability
from bvpareto_bayes.models.shocks.formulas.univariate import ShockMarginal
from bvpareto_bayes.numerics.arrays import tanh_sinh
from bvpareto_bayes.numerics.roots import root

_NODES, _WEIGHTS = tanh_sinh(81)
NODES = len(_NODES)
_LONGEST = 500.0
"""The most e-folds of the tail that are integrated; beyond them it is a pure power."""


@dataclass(frozen=True, eq=False)
class Sum:
    """The law of the sum of ``margins``. The locations in ``p`` are zero, and ``floor`` is the sum of the true ones."""

    family: ShockFamily
    p: Parameters
    margins: list[int]
    floor: np.ndarray

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return np.where(level > self.floor, self._sf(np.maximum(level - self.floor, 1e-300)[:, None])[:, 0], 1.0)

    def quantile(self, probability: float) -> np.ndarray:
        """Found on log-log axes."""
        each = self._each_above(probability)
        if len(each) == 1:
            return self.floor + each[0]
        # The sum exceeds each margin, and cannot exceed the sum of their levels unless one exceeds its own.
        low, high = each.max(axis=0) / 4, 4 * self._each_above(probability / 2).sum(axis=0)
        finite = np.isfinite(high)

        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self._sf(np.exp(t)[:, None])[:, 0] / probability, 1e-300))

        found = root(gap, *np.log(np.where(finite, [low, high], 1.0)), xtol=1e-10, ftol=1e-9 * (1 - probability))
        return np.where(finite, self.floor + np.exp(found), np.nan)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        """The integral of the survival function, on a logarithmic scale."""
        total, start = np.clip(self.floor - attachment, 0.0, limit), np.maximum(attachment - self.floor, 0.0)
        index, unit = tail_index(self.family, self.p, self.margins), self._each_above(0.5).sum(axis=0)
        first, length = np.log1p(start / unit), np.log1p((limit - total) / (unit + start))
        # With a small theta, or small rates in Burr III, the power tail starts far beyond the median.
        onset = np.log1p(self.p.sigma[:, self.margins].sum(axis=1) / unit)
        reach = onset + np.minimum(_LONGEST, 8 + 40 / np.maximum(index - 1, 1e-9))
        last = first + np.where((limit == np.inf) | (index > 1.2), np.minimum(length, reach), length)
        # The survival function can turn sharply at both places, so the rule gets an end at each.
        turns = np.clip(np.log(2), first, last), np.clip(np.where(onset > 2.5, onset, np.log(2)), first, last)
        for low, high in pairwise([first, *turns, last]):
            if np.any(high > low):
                t = low[:, None] + np.outer(high - low, _NODES)
                total += unit * (high - low) * ((self._sf(unit[:, None] * np.expm1(t)) * np.exp(t)) @ _WEIGHTS)
        if limit < np.inf:
            return total
        end = unit * np.expm1(last)
        return total + np.where(index > 1, self._sf(end[:, None])[:, 0] * end / (index - 1), np.inf)

    def _each_above(self, probability: float) -> np.ndarray:
        return np.array([ShockMarginal(self.family, self.p, j).isf(probability) for j in self.margins])

    def _sf(self, y: np.ndarray) -> np.ndarray:
        """The probability of exceeding ``y``, which is by draw and point.

        Let the tie line reach a sum of two at ``z``. Either both standardised values exceed ``z``, or one is below it
        and the other makes up the difference. Neither integral then crosses the line.
        """
        family, p = self.family, take(self.p, np.s_[:, None])
        if len(self.margins) == 1:
            return ShockMarginal(family, p, self.margins[0]).sf(y)
        z = y / p.sigma.sum(axis=-1)
        e = family.cumulative_hazard(np, z, p.c)
        if family.burr:
            both = np.exp(likelihood.log_orthant(np, family, p, z[..., None] * p.sigma))
        else:
            theta = 1.0 if p.theta is None else p.theta
            both = theta / (np.expm1(p.alpha.sum(axis=-1) * e) + theta)
        return both + sum(self._side(z[..., None], e[..., None], j, 1 - j) for j in (0, 1))

    def _side(self, z: np.ndarray, e: np.ndarray, j: int, k: int) -> np.ndarray:
        """The probability that margin ``j`` is below ``z``, and the other makes up the difference."""
        family, p = self.family, take(self.p, np.s_[:, None, None])
        common, own, other = np.moveaxis(p.alpha[..., [0, 1 + j, 1 + k]], -1, 0)
        smaller = e - np.log(_NODES) / (common + own) if family.burr else e * _NODES
        ratio = p.sigma[..., j] / p.sigma[..., k]
        larger = family.cumulative_hazard(np, z + ratio * np.maximum(z - family.value(np, smaller, p.c), 0.0), p.c)
        if family.burr:
            return -np.exp(-(common + own) * e)[..., 0] * (np.expm1(-other * larger) @ _WEIGHTS)
        density = np.exp(-own * smaller - (common + other) * larger)
        if family.compound:
            density = p.theta * density / (1 - (1 - p.theta) * density) ** 2
        rate = own if family.singular else own / untied_probability(np, p.alpha)
        return (rate * e)[..., 0] * (density @ _WEIGHTS)
