"""The distribution of one margin, or of the sum of two, by quadrature.

A law is that of ``y``, the sum's excess over the sum of its locations, at a batch of posterior draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bvpareto_bayes.analysis.fitted import tail_index, take
from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.subsets import untied_probability
from bvpareto_bayes.models.shocks.formulas.univariate import Marginal

# The tanh-sinh rule on (0, 1), whose nodes crowd at both ends, where these integrands have their sharp features.
_STEPS = np.linspace(-2.8, 2.8, 81)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = (_STEPS[1] - _STEPS[0]) * np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1]

NODES = len(_NODES)
_LONGEST = 500.0
"""The most e-folds of the tail that are integrated; beyond them it is a pure power."""


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """The law of the sum of ``margins``. The locations in ``p`` are zero."""

    family: Family
    p: Parameters
    margins: list[int]

    @abstractmethod
    def sf(self, y: np.ndarray) -> np.ndarray:
        """The probability of exceeding ``y``, which is by draw and point."""

    def _each_above(self, chance: float) -> np.ndarray:
        return np.array([Marginal(self.family, self.p, j).isf(chance) for j in self.margins])

    def isf(self, chance: float) -> np.ndarray:
        """The level that is exceeded with this probability, by false position on log-log axes (the Illinois rule)."""
        # The sum exceeds each margin, and cannot exceed the sum of their levels unless one exceeds its own.
        low, high = self._each_above(chance).max(axis=0) / 4, self._each_above(chance / len(self.margins)).sum(axis=0)
        overflowed = ~np.isfinite(4 * high)
        ends = np.log(np.where(overflowed, 1.0, [low, 4 * high]))

        def gap(t: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(self.sf(np.exp(t)[:, None])[:, 0] / chance, 1e-300))

        (old, new), (at_old, at_new) = ends, map(gap, ends)
        for _ in range(200):
            done = overflowed | (np.abs(at_new) < 1e-9 * (1 - chance)) | (np.abs(new - old) < 1e-10)
            if done.all():
                break
            guess = np.where(done, new, new - at_new * (new - old) / (at_new - at_old))
            at_guess = gap(guess)
            crossed = at_guess * at_new < 0
            old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
            new, at_new = guess, at_guess
        return np.where(done & ~overflowed, np.exp(new), np.nan)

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


class Single(Law):
    """One margin."""

    def sf(self, y: np.ndarray) -> np.ndarray:
        (margin,), p = self.margins, take(self.p, np.s_[:, None])
        if self.family.margin.increasing:
            return Marginal(self.family, p, margin).sf(y)
        e = self.family.margin.exposure(np, y / p.sigma[..., margin], p.c)
        return -np.expm1(-(p.alpha[..., 0] + p.alpha[..., 1 + margin]) * e)

    def isf(self, chance: float) -> np.ndarray:
        return self._each_above(chance)[0]


class Pair(Law):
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
