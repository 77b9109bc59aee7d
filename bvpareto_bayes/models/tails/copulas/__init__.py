"""`Copula`: what a family of pair copulas gives, and all that follows from that.

A copula sees each value as its cumulative hazard, which it first puts on a ``scale`` of its own. The textbook forms
cancel far out and near independence, so every probability is written as a sum of positive terms.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, held
from bvpareto_bayes.numerics.arrays import arrays, gauss_legendre
from bvpareto_bayes.priors import UNIT, Beta
from bvpareto_bayes.support.types import Array, Backend

Formula = Callable[..., Array]
Shape = tuple[Array, ...]

TINY = np.float64(1e-300)
NEAREST = np.float64(1e-12)
"""How near a parameter comes to an end of its range, where the formulas may divide by zero."""

FORM = Declared(UNIT, Beta(2, 2), 0.5, takes_terms=False, closed=UNIT, penalised=True)
"""A parameter of a copula's form, which its ``tau`` leaves open and of which the data often say little."""


TURNS = np.array([0.7, 500.0])
"""The cumulative hazards of about the median, and of a level that only an open end is beyond."""


def odds_ratio(contrast: Array, most: float) -> Array:
    """The odds of a strong part's Kendall's tau over those of a weaker one. It rises from 1 to ``most``."""
    return 1 / (1 - (1 - most**-0.5) * contrast) ** 2


def log_rest(xp: Backend, log_probability: Array) -> Array:
    """The log probability of the complement. It stays finite."""
    return xp.log(xp.maximum(-xp.expm1(log_probability), TINY))


def unscaled(t: Array, shape: Shape) -> Array:
    """The `Formulas.scale` of a family that takes the cumulative hazards as they are."""
    return t


class Formulas(NamedTuple):
    """Of the two columns' scaled values ``p`` and ``q``. Each is written once, for NumPy, PyTensor and the kernels.

    Attributes
    ----------
    shape
        ``(parameters)``, a tuple in the order of their declarations: a tuple of what the other formulas need of them.
    scale
        ``(t, shape)``: rises with the cumulative hazard. It may depend on no parameter that takes covariates.
    log_density
        ``(p, q, shape)``: with respect to the two survival probabilities.
    given
        ``(p, q, side, shape)``: the log probability that the second column lies on that side of ``q``, given the first.
    quadrant
        ``(p, q, side_of_p, side_of_q, shape)``: the probability that each lies on its side.
    """

    shape: Callable[..., Shape]
    scale: Formula
    log_density: Formula
    given: Formula
    quadrant: Formula


def _none(shape: Shape) -> np.ndarray:
    return np.zeros_like(shape[0])


def either(xp: Backend, first: Array, one: Shape, other: Shape) -> Shape:
    """One shape where ``first`` holds, and the other elsewhere."""
    return tuple(a if a is b else xp.where(first, a, b) for a, b in zip(one, other, strict=True))


@dataclass(frozen=True, eq=False)
class Copula:
    """A family.

    Attributes
    ----------
    draws
        ``(shape, rng)``: a pair of cumulative hazards for each entry of the shape's arrays.
    upper, lower
        ``(shape)``: the coefficients of tail dependence.
    inverse
        ``(xp, t, rarity, shape)``: the second column's cumulative hazard that is exceeded with probability
        ``exp(-rarity)``, given the first's. Without it, Newton's method finds that.
    swapped
        ``(shape)``: the same arrays, in the order that swaps the columns. An exchangeable family needs none.
    steepness
        ``(shape)``: about how many of its conditional spreads make one unit of normal score. A family whose quadrants
        are slow gives it, so that the kernel can integrate `across` a thin cell instead.
    """

    name: str
    parameters: Mapping[str, Declared]
    formulas: Callable[[Backend], Formulas]
    draws: Formula
    upper: Formula = _none
    lower: Formula = _none
    inverse: Formula | None = None
    swapped: Callable[[Shape], Shape] = tuple
    steepness: Any = None

    def on(self, xp: Backend) -> Formulas:
        """Its formulas on one backend."""
        return _built(self.formulas, xp)

    def shape(self, xp: Backend, values: Mapping[str, Array]) -> Shape:
        inside = (
            xp.minimum(xp.maximum(values[name], each.support.lower + NEAREST), each.support.upper - NEAREST)
            for name, each in self.parameters.items()
        )
        return self.on(xp).shape(tuple(inside))

    def led_by(self, column: int, shape: Shape) -> Shape:
        """The shape under which this column is the first."""
        return self.swapped(shape) if column else shape

    def scaled(self, xp: Backend, shape: Shape, *cumulative_hazards: Array) -> Shape:
        return tuple(self.on(xp).scale(held(xp, t), shape) for t in cumulative_hazards)

    def beyond(self, xp: Backend, first: Array, second: Array, shape: Shape, side: Array = ABOVE) -> Array:
        """The probability that the first column is on that side of ``first``, and the second above ``second``."""
        return self.on(xp).quadrant(*self.scaled(xp, shape, first, second), side, ABOVE, shape)

    def between(self, xp: Backend, given: Array, low: Array, high: Array, shape: Shape) -> Array:
        """`Formulas.given`, of an interval: from the smallest terms that will do."""
        log_side = self.on(xp).given
        above, below = log_side(given, low, ABOVE, shape), log_side(given, high, BELOW, shape)
        near, end, side = either(xp, above < below, (above, high, ABOVE), (below, low, BELOW))
        return near + log_rest(xp, xp.minimum(log_side(given, end, side, shape) - near, 0.0))

    def within(self, xp: Backend, given: Array, ends: Shape, side: Array, shape: Shape) -> Array:
        """`Formulas.given`: of a side of one end, or else `between` two."""
        if len(ends) == 2:
            return self.between(xp, given, ends[0], ends[1], shape)
        return self.on(xp).given(given, ends[0], side, shape)

    def across(self, xp: Backend, low: Array, high: Array, ends: Shape, side: Array, shape: Shape) -> Array:
        """`within`, where the first column is not given, but lies between two near cumulative hazards."""
        mass = -xp.expm1(low - high)

        def given(share: Array) -> Array:
            return xp.exp(self.within(xp, self.on(xp).scale(low - xp.log1p(-share * mass), shape), ends, side, shape))

        nodes = 1.7 + 8 * self.steepness(shape) * (xp.normal_score(high) - xp.normal_score(low))
        return xp.where(mass > 0, xp.log(mass * xp.integral(given, nodes, 0.0, 1.0)) - low, -np.inf)

    def facing(self, xp: Backend, first: Shape, second: Shape, turns: Shape, shape: Shape) -> Shape:
        """The sides of the least likely quadrant that holds a rectangle, from each column's two scaled ends.

        ``turns`` are `TURNS`, scaled. The column that starts higher decides, and the other follows it.
        """
        leads, log_side = first[0] > second[0], self.on(xp).given
        low, high, other_low, other_high = either(xp, leads, first + second, second + first)
        own, p = either(xp, (low > turns[0]) | (high > turns[1]), (ABOVE, low), (BELOW, high))
        shape = either(xp, leads, shape, self.swapped(shape))
        other = xp.where(log_side(p, other_low, ABOVE, shape) < log_side(p, other_high, BELOW, shape), ABOVE, BELOW)
        return either(xp, leads, (own, other), (other, own))

    def spearman_rho(self, shape: Shape) -> np.ndarray:
        """By quadrature on each side of the diagonal in turn."""
        (nodes, weights), shape = gauss_legendre(24), tuple(np.asarray(each)[..., None, None] for each in shape)
        p, q = self.scaled(np, shape, -np.log(nodes[:, None]), -np.log(nodes[:, None] * nodes))
        both = sum(self.on(np).quadrant(p, q, ABOVE, ABOVE, own) for own in (shape, self.swapped(shape)))
        return 12 * both @ weights @ (weights * nodes) - 3


@cache
def _built(formulas: Callable[[Backend], Formulas], xp: Backend) -> Formulas:
    return formulas(arrays(xp))
