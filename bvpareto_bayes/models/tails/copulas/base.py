"""`Copula`: what a family of pair copulas gives, and all that follows from that.

A copula sees each value as its exposure, which it first puts on a ``scale`` of its own. The textbook forms cancel far
out and near independence, so every probability is written as a sum of positive terms.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, held
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.quadrature import gauss_legendre
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.priors import UNIT, Beta
from bvpareto_bayes.support.types import Array, Backend

Formula = Callable[..., Array]
Shape = tuple[Array, ...]

TINY = np.float64(1e-300)
NEAREST = np.float64(1e-12)
"""How near a parameter comes to an end of its range, where the formulas may divide by zero."""

FORM = Declared(UNIT, Beta(2, 2), 0.5, takes_terms=False, closed=UNIT, penalised=True)
"""A parameter of a copula's form, which its ``tau`` leaves open and of which the data often say little."""

_WITHIN, _SECANTS = 1e-2, 2

TURNS = np.array([0.7, 500.0])
"""The exposures of about the median, and of a level that only an open end is beyond."""


def odds_ratio(contrast: Array, most: float) -> Array:
    """The odds of a strong part's Kendall's tau over those of a weaker one. It rises from 1 to ``most``."""
    return 1 / (1 - (1 - most**-0.5) * contrast) ** 2


class Formulas(NamedTuple):
    """Of the two columns' scaled values ``p`` and ``q``. Each is written once, for NumPy, PyTensor and the kernels.

    Attributes
    ----------
    shape
        ``(parameters)``, a tuple in the order of their declarations: a tuple of what the other formulas need of them.
    scale
        ``(t, shape)``: rises with the exposure. It may depend on no parameter that takes covariates.
    log_density
        ``(p, q, shape)``: with respect to the two survival probabilities.
    given_first, given_second
        ``(given, other, side, shape)``: the log probability that the other column lies on that side of ``other``.
    quadrant
        ``(p, q, side_of_p, side_of_q, shape)``: the probability that each lies on its side.
    """

    shape: Callable[..., Shape]
    scale: Formula
    log_density: Formula
    given_first: Formula
    given_second: Formula
    quadrant: Formula

    def given(self, column: int) -> Formula:
        return self.given_second if column else self.given_first


def _none(shape: Shape) -> np.ndarray:
    return np.zeros(np.broadcast_shapes(*map(np.shape, shape)))


@dataclass(frozen=True, eq=False)
class Copula:
    """A family.

    Attributes
    ----------
    draws
        ``(shape, rng)``: a pair of exposures for each entry of the shape's arrays. Without it, they are found by
        inverting a conditional distribution.
    upper, lower
        ``(shape)``: the coefficients of tail dependence.
    inverse
        ``(xp, t, rarity, shape)``: a formula for the `partner` of an exchangeable family, which speeds up a vine.
    """

    name: str
    parameters: Mapping[str, Declared]
    formulas: Callable[[Backend], Formulas]
    draws: Callable[[Shape, np.random.Generator], np.ndarray] | None = None
    upper: Callable[[Shape], np.ndarray] = _none
    lower: Callable[[Shape], np.ndarray] = _none
    inverse: Formula | None = None

    def on(self, xp: Backend) -> Formulas:
        """Its formulas for NumPy, or for ``pytensor.tensor``."""
        return built(self, arrays(xp))

    def shape(self, xp: Backend, values: Mapping[str, Array]) -> Shape:
        inside = (
            xp.minimum(xp.maximum(values[name], each.support.lower + NEAREST), each.support.upper - NEAREST)
            for name, each in self.parameters.items()
        )
        return self.on(xp).shape(tuple(inside))

    def _mean(self, integrand: Formula, shape: Shape) -> np.ndarray:
        """Of a formula of ``(p, q, shape)`` over the unit square, on each side of the diagonal in turn."""
        (nodes, weights), shape = gauss_legendre(24), tuple(np.asarray(each)[..., None, None] for each in shape)
        p, q = (self.on(np).scale(-np.log(v), shape) for v in (nodes[:, None], nodes[:, None] * nodes))
        return (integrand(p, q, shape) + integrand(q, p, shape)) @ weights @ (weights * nodes)

    def spearman_rho(self, shape: Shape) -> np.ndarray:
        return 12 * self._mean(lambda p, q, shape: self.on(np).quadrant(p, q, ABOVE, ABOVE, shape), shape) - 3

    def kendall_tau(self, shape: Shape) -> np.ndarray:
        first, second = map(self.on(np).given, range(2))
        return 1 - 4 * self._mean(lambda p, q, s: np.exp(first(p, q, ABOVE, s) + second(q, p, ABOVE, s)), shape)

    def partners(self, column: int, t: np.ndarray, shape: Shape, rng: np.random.Generator) -> np.ndarray:
        """Draws of the other column's exposure, given this one's."""
        return self.partner(column, t, np.logaddexp(0.0, -rng.logistic(size=t.shape)), shape)

    def _gap(self, column: int, t: np.ndarray, rarity: np.ndarray, shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
        """Of the logit of the other column's rank. It is nearly a straight line, and is zero at the `partner`."""
        own, side = self.on(np), np.where(rarity > np.log(2), ABOVE, BELOW)
        given, wanted = own.scale(held(np, t), shape), np.log(np.where(side > 0, rarity, -np.log(-np.expm1(-rarity))))

        def gap(logit: np.ndarray) -> np.ndarray:
            found = own.given(column)(given, own.scale(np.logaddexp(0.0, logit), shape), side, shape)
            return side * (wanted - np.log(np.maximum(-found, TINY)))

        return gap

    def partner(self, column: int, t: np.ndarray, rarity: np.ndarray, shape: Shape, within: float = 1e-7) -> np.ndarray:
        """The other column's exposure that is exceeded with probability ``exp(-rarity)``, given this one's."""
        gap, reach = self._gap(column, t, rarity, shape), 20 + t + rarity
        return np.logaddexp(0.0, root(gap, -reach, reach, xtol=within / 100, ftol=within / (1 + rarity)))

    def partners_alike(self, column: int, t: np.ndarray, rarity: np.ndarray, shape: Shape) -> np.ndarray:
        """`partner`, to `_WITHIN`, for draws on the first axis. From those of one draw, secants soon reach the rest."""
        shape = tuple(np.broadcast_to(each, (len(t), 1)) for each in shape)
        first = tuple(each[:1] for each in shape)
        near, guess = self._gap(column, t[:1], rarity, first), self.partner(column, t[:1], rarity, first, _WITHIN)
        gap, x = self._gap(column, t, rarity, shape), guess + np.log(-np.expm1(-guess))
        at, slope = gap(x), (near(x + 0.05) - near(x - 0.05)) / 0.1
        for _ in range(_SECANTS):
            step = np.clip(np.nan_to_num(-at / slope), -5, 5)
            x, before = x + step, at
            slope = ((at := gap(x)) - before) / step
        found, left = np.logaddexp(0.0, x), ~(np.abs(at) <= _WITHIN / (1 + rarity))
        t, rarity, *rest = (np.broadcast_to(each, left.shape)[left] for each in (t, rarity, *shape))
        found[left] = self.partner(column, t, rarity, tuple(rest), _WITHIN) if left.any() else 0.0
        return found


@cache
def built(copula: Copula, xp: Backend) -> Formulas:
    """A family's formulas on one backend."""
    return copula.formulas(xp)


@cache
def between(log_side: Formula, xp: Backend) -> Formula:
    """``(given, low, high, shape)``: the log probability of an interval, from the smallest terms that will do."""

    def log_between(given: Array, low: Array, high: Array, shape: Shape) -> Array:
        above, below = log_side(given, low, ABOVE, shape), log_side(given, high, BELOW, shape)
        near = xp.where(above < below, above, below)
        far = log_side(given, xp.where(above < below, high, low), xp.where(above < below, ABOVE, BELOW), shape)
        return near + xp.log(xp.maximum(-xp.expm1(xp.minimum(far - near, 0.0)), TINY))

    return log_between


@cache
def facing(given_first: Formula, given_second: Formula, xp: Backend) -> Callable[..., tuple[Array, Array]]:
    """``(low1, high1, low2, high2, turns, shape)``: the sides of the least likely quadrant that holds a rectangle.

    ``turns`` are `TURNS`, scaled. The column that starts higher decides, and the other follows it.
    """

    def side_given(log_side_above: Array, log_side_below: Array) -> Array:
        return xp.where(log_side_above < log_side_below, ABOVE, BELOW)

    def sides(low1: Array, high1: Array, low2: Array, high2: Array, turns: Shape, shape: Shape) -> tuple[Array, Array]:
        leads = low1 > low2
        low, high = xp.where(leads, low1, low2), xp.where(leads, high1, high2)
        outward = (low > turns[0]) | (high > turns[1])
        own, p = xp.where(outward, ABOVE, BELOW), xp.where(outward, low, high)
        low, high = xp.where(leads, low2, low1), xp.where(leads, high2, high1)
        other = side_given(given_first(p, low, ABOVE, shape), given_first(p, high, BELOW, shape))
        if asymmetric:
            turned = side_given(given_second(p, low, ABOVE, shape), given_second(p, high, BELOW, shape))
            other = xp.where(leads, other, turned)
        return xp.where(leads, own, other), xp.where(leads, other, own)

    asymmetric = given_first is not given_second
    return sides
