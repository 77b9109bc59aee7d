"""The generalised extreme value law of block maxima: ``P(X <= x) = exp(-(1 + xi (x - mu) / sigma) ** (-1 / xi))``.

It models every value. Positions are counted from a level far below them all, which stands in for the threshold.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import ClassVar

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.margins.base import Formulas, Margin
from bvpareto_bayes.models.tails.margins.pareto import box_cox
from bvpareto_bayes.models.tails.positions import LEAST, TOP
from bvpareto_bayes.numerics.quadrature import gauss_legendre
from bvpareto_bayes.priors import POSITIVE, REAL, LogNormal, Normal
from bvpareto_bayes.support.types import Array, Backend

_CERTAIN, _SERIES = -3.6, 2.0
"""The Gumbel levels below which a value is sure to be exceeded, and above which that chance has a quick series."""


def _gumbel(xp: Backend, t: Array) -> Array:
    """The standard Gumbel level that has an exposure."""
    return xp.where(t > 40, t, -xp.log(xp.log1p(1 / xp.expm1(xp.minimum(xp.maximum(t, LEAST), 40.0)))))


class GeneralisedExtremeValue(Margin):
    name, is_whole = "gev", True
    parameters: ClassVar = {
        "mu": Declared(
            REAL,
            lambda column: Normal(column.centre, 10 * column.spread),
            lambda column: column.centre - column.spread / 2,
            of_excesses=True,
            is_location=True,
        ),
        "sigma": Declared(
            POSITIVE,
            lambda column: LogNormal(np.log(column.spread), 2),
            lambda column: 2 * column.spread,
            of_excesses=True,
        ),
        "xi": Declared(REAL, Normal(0, 0.5), 0.0, of_excesses=True),
    }

    def __init__(self, xp: Backend, values: Mapping[str, Array]) -> None:
        super().__init__(xp, values)
        self._mode = values["mu"] - self.threshold

    @property
    def zeta(self) -> Array:
        return self.xp.ones_like(self.sigma)

    @property
    def origin(self) -> Array:
        return self.threshold + self.excess(np.float64(1e-6))

    @staticmethod
    def centre_and_spread(values: np.ndarray, threshold: float) -> tuple[float, float]:
        distances = np.abs(values - np.median(values))
        return float(np.median(values)), float(np.median(distances[distances > 0]))

    @staticmethod
    @cache
    def formulas(xp: Backend) -> Formulas:
        def constants(parameters: tuple[Array, ...]) -> tuple[Array, ...]:
            mu, sigma, xi = parameters
            return mu, 1 / sigma, xi, -xp.log(sigma)

        def at(x: Array, constants: tuple[Array, ...]) -> tuple[Array, Array]:
            mu, rate, xi, height = constants
            z = xp.where(x < TOP, x - mu, 0.0) * rate
            u = xi * z
            small, inside = u * u < 1e-10, (u > -1) & (x < TOP)
            plain = xp.where(small | ~inside, 1.0, u)
            level = xp.maximum(z * xp.where(small, 1 - u * (1 / 2 - u * (1 / 3)), xp.log1p(plain) / plain), -300.0)
            count = xp.exp(-xp.minimum(level, 40.0))
            t = xp.where(level > 40, level, xp.log1p(1 / xp.expm1(xp.minimum(count, 400.0))))
            density = height - (1 + xi) * level - count
            return xp.where(inside, t, xp.where(z < 0, 0.0, np.inf)), xp.where(inside, density, -np.inf)

        return Formulas(constants, at)

    def excess(self, t: Array) -> Array:
        return self.xp.maximum(self._mode + self.sigma * box_cox(self.xp, _gumbel(self.xp, t), self.xi), 0.0)

    def scale(self, position: Array) -> Array:
        level, own = _gumbel(self.xp, self.at(position)[0]), self.sigma + self.xi * (position - self._mode)
        count = self.xp.exp(-self.xp.minimum(level, 40.0))
        return own * self.xp.expm1(count) / count

    def layer(self, low: Array, high: Array) -> Array:
        xi, (nodes, weights) = self.xi, gauss_legendre(32)
        sure = self._mode + self.sigma * box_cox(np, _CERTAIN, xi)
        first, last = (_gumbel(np, self.at(end)[0]) for end in (low, high))
        start, stop = (np.clip(end, _CERTAIN, _SERIES)[..., None] for end in (first, last))
        at = start + (stop - start) * nodes
        total = ((stop - start) * -np.expm1(-np.exp(-at)) * np.exp(np.asarray(xi)[..., None] * at)) @ weights
        start, stop = np.maximum(first, _SERIES), np.maximum(last, _SERIES)
        for k in range(1, 10):
            term = np.exp((xi - k) * start) * box_cox(np, stop - start, xi - k) / math.factorial(k)
            total = total - (-1) ** k * np.where(np.isinf(start), 0.0, term)
        return np.minimum(high, sure) - np.minimum(low, sure) + self.sigma * total
