"""One generalised Pareto law above the threshold, which is exceeded with probability ``zeta``."""

from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.margins.base import Formulas, Margin
from bvpareto_bayes.models.tails.positions import TOP
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT, Beta, LogNormal, Normal
from bvpareto_bayes.support.types import Array, Backend


@cache
def growth_on(xp: Backend) -> Callable[..., Array]:
    """``(excess, 1 / sigma, xi)``: ``log(1 + xi * excess / sigma) / xi``, smooth through ``xi = 0``."""

    def growth(excess: Array, rate: Array, xi: Array) -> Array:
        z = xp.where((excess > 0) & (excess < TOP), excess, 0.0) * rate
        u = xi * z
        small, inside = u * u < 1e-10, (u > -1) & (excess < TOP)
        plain = xp.where(small | ~inside, 1.0, u)
        return xp.where(inside, z * xp.where(small, 1 - u * (1 / 2 - u * (1 / 3)), xp.log1p(plain) / plain), np.inf)

    return growth


def box_cox(xp: Backend, growth: Array, xi: Array) -> Array:
    """``expm1(xi * growth) / xi``: the excess, in scales, that has this growth."""
    flat = xp.abs(xi) < 1e-100
    return xp.where(flat, growth, xp.expm1(xi * growth) / xp.where(flat, 1.0, xi))


class Pareto(Margin):
    name = "gpd"
    parameters: ClassVar = {
        "zeta": Declared(UNIT, Beta(), lambda column: column.share, closed=(1.0,)),
        "sigma": Declared(
            POSITIVE,
            lambda column: LogNormal(np.log(column.spread), 2),
            lambda column: 1.3 * column.spread,
            of_excesses=True,
        ),
        "xi": Declared(REAL, Normal(0, 1), 0.1, of_excesses=True),
    }

    @staticmethod
    @cache
    def formulas(xp: Backend) -> Formulas:
        growth = growth_on(xp)

        def constants(parameters: tuple[Array, ...]) -> tuple[Array, ...]:
            zeta, sigma, xi = parameters
            return -xp.log(zeta), 1 / sigma, xi, xp.log(zeta / sigma)

        def at(position: Array, constants: tuple[Array, ...]) -> tuple[Array, Array]:
            start, rate, xi, height = constants
            grown = growth(position, rate, xi)
            inside = grown < np.inf
            return start + grown, xp.where(inside, height - (1 + xi) * xp.where(inside, grown, 0.0), -np.inf)

        return Formulas(constants, at)

    @classmethod
    def edge(cls, largest: np.ndarray, knots: np.ndarray) -> dict[str, np.ndarray]:
        return {"sigma": 1 / largest}

    def excess(self, t: Array) -> Array:
        return self.sigma * box_cox(self.xp, self.xp.maximum(t - self.start, 0.0), self.xi)

    def scale(self, position: Array) -> Array:
        return self.sigma + self.xi * position

    def layer(self, low: Array, high: Array) -> Array:
        (first, _), (last, _) = self.at(low), self.at(high)
        height = self.sigma * np.exp(self.xi * (first - self.start) - first)
        return np.where(np.isinf(first), 0.0, height * box_cox(np, last - first, self.xi - 1))
