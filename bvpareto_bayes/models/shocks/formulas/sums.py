"""The distribution of one margin, or of the sum of two, by quadrature.

A law is that of ``y``, the sum's excess over the sum of its locations, at a batch of posterior draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters, tail_index, take
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.subsets import untied_probability
from bvpareto_bayes.models.shocks.formulas.univariate import Marginal
from bvpareto_bayes.numerics.arrays import tanh_sinh
from bvpareto_bayes.numerics.roots import root

_NODES, _WEIGHTS = tanh_sinh(81)
NODES = len(_NODES)
_LONGEST = 500.0
"""The most e-folds of the tail that are integrated; beyond them it is a pure power."""


@dataclass(frozen=True, eq=False)
class Sum(ABC):
    """The law of the sum of ``margins``. The locations in ``p`` are zero, and ``floor`` is the sum of the true ones."""

    family: Family
    p: Parameters
    margins: list[int]
    floor: np.ndarray | float = field(default=0.0, kw_only=True)

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return np.where(level > self.floor, self.sf(np.maximum(level - self.floor, 1e-300)[:, None])[:, 0], 1.0)

    def quantile(self, chance: float) -> np.ndarray:
        return self.floor + self.isf(chance)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        start = np.broadcast_to(attachment - self.floor, len(self.p.alpha))
        certain = np.clip(-start, 0.0, limit)
        return certain + self.layer(np.maximum(start, 0.0), limit - certain)

    @abstractmethod
    def sf(self, y: np.ndarray) -> np.ndarray:
        """The probability of exceeding ``y``, which is by draw and point."""

    def _each_above(self, chance: float) -> np.ndarray:
        return np.array([Marginal(self.family, self.p, j).isf(chance) for j in self.margins])

    def isf(self, chance: float) -> np.ndarray:
        """The level that is exceeded with this probability, found on log-log axes."""
        # The sum exceeds each margin, and cannot exceed the sum of their levels unless one exceeds its own.
        low, high = self._each_above(chance).max(axis=0) / 4, self._each_above(chance / len(self.margins)).sum(axis=0)
        overflowed = ~np.isfinite(4 * high)
        ends = np.log(np.where(overflowed, 1.0, [low, 4 * high]))

        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self.sf(np.exp(t)[:, None])[:, 0] / chance, 1e-300))

        return np.where(overflowed, np.nan, np.exp(root(gap, *ends, xtol=1e-10, ftol=1e-9 * (1 - chance))))

    def layer(self, start: np.ndarray, width: np.ndarray) -> np.ndarray:
        """``E[min((y - start)+, width)]`` for ``start >= 0``: the integral of `sf`, on a logarithmic scale."""
        index, unit = tail_index(self.family, self.p, self.margins), self._each_above(0.5).sum(axis=0)
        first, length = np.log1p(start / unit), np.log1p(width / (unit + start))
        # With a small theta, or small rates in Burr III, the power tail starts far beyond the median.
        onset = np.log1p(self.p.sigma[:, self.margins].sum(axis=1) / unit)
        reach = onset + np.minimum(_LONGEST, 8 + 40 / np.maximum(index - 1, 1e-9))
        endless = np.isinf(width)
        length = np.where(endless | (index > 1.2), np.minimum(length, reach), length)
        # The survival function can turn sharply at both places, so the rule gets an end at each.
        turns = (
            np.clip(np.log(2) - first, 0, length),
            np.clip(np.where(onset > 2.5, onset, np.log(2)) - first, 0, length),
        )
        total = np.zeros(len(unit))
        for low, high in pairwise([np.zeros(len(unit)), *turns, length]):
            begin, span = first + low, high - low
            if span.any():
                t = begin[:, None] + span[:, None] * _NODES
                total += unit * span * ((self.sf(unit[:, None] * np.expm1(t)) * np.exp(t)) @ _WEIGHTS)
        end = unit * np.expm1(first + length)
        rest = np.where(index > 1, self.sf(end[:, None])[:, 0] * end / (index - 1), np.inf)
        return total + np.where(endless, rest, 0.0)


class Single(Sum):
    """One margin."""

    def sf(self, y: np.ndarray) -> np.ndarray:
        (margin,), p = self.margins, take(self.p, np.s_[:, None])
        if self.family.margin.increasing:
            return Marginal(self.family, p, margin).sf(y)
        e = self.family.margin.exposure(np, y / p.sigma[..., margin], p.c)
        return -np.expm1(-(p.alpha[..., 0] + p.alpha[..., 1 + margin]) * e)

    def isf(self, chance: float) -> np.ndarray:
        return self._each_above(chance)[0]


class Pair(Sum):
    """The sum of the two margins of a bivariate family.

    Let the tie line reach the sum at ``z``. Either both standardised values exceed ``z``, or one is below it and the
    other makes up the difference. Neither integral then crosses the line.
    """

    def sf(self, y: np.ndarray) -> np.ndarray:
        family, p = self.family, take(self.p, np.s_[:, None])
        z = y / p.sigma.sum(axis=-1)
        e = family.margin.exposure(np, z, p.c)
        if family.margin.increasing:
            both, side = p.alpha.sum(axis=-1) * e, self._pareto_side
            both = np.exp(-both) if p.theta is None else p.theta / (np.expm1(both) + p.theta)
        else:
            both, side = np.exp(likelihood.logsf(np, family, p, z[..., None] * p.sigma)), self._burr_side
        return both + sum(side(z[..., None], e[..., None], j, 1 - j) for j in (0, 1))

    def _pareto_side(self, z: np.ndarray, e: np.ndarray, j: int, k: int) -> np.ndarray:
        p = take(self.p, np.s_[:, None, None])
        early, late, smaller = p.alpha[..., 1 + j], p.alpha[..., 0] + p.alpha[..., 1 + k], e * _NODES
        larger = np.log1p(z + p.sigma[..., j] / p.sigma[..., k] * np.maximum(z - np.expm1(smaller), 0.0))
        density = np.exp(-early * smaller - late * larger)
        if p.theta is not None:
            density = p.theta * density / (1 - (1 - p.theta) * density) ** 2
        rate = early if self.family.singular else early / untied_probability(np, p.alpha)
        return (rate * e)[..., 0] * (density @ _WEIGHTS)

    def _burr_side(self, z: np.ndarray, e: np.ndarray, j: int, k: int) -> np.ndarray:
        p, margin = take(self.p, np.s_[:, None, None]), self.family.margin
        rate = p.alpha[..., 0] + p.alpha[..., 1 + j]
        smaller = margin.value(np, e - np.log(_NODES) / rate, p.c)
        larger = margin.exposure(np, z + p.sigma[..., j] / p.sigma[..., k] * np.maximum(z - smaller, 0.0), p.c)
        return np.exp(-rate * e)[..., 0] * (-np.expm1(-p.alpha[..., 1 + k] * larger) @ _WEIGHTS)
