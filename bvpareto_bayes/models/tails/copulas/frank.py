"""Frank's copula: ``P(both exceeded) = -log(1 - f(v1) f(v2) / f(1)) / k``, where ``f(v) = 1 - exp(-k v)``.

Turning one column about changes the sign of ``k``, so every formula is written for a positive one.
"""

from functools import cache

import numpy as np

from bvpareto_bayes.models.tails.copulas import TINY, Copula, Formulas, Shape, log_rest, unscaled
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.models.tails.positions import ABOVE
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.priors import SIGNED_UNIT
from bvpareto_bayes.support.types import Array, Backend

_DEGREE = 64


def _tau(k: np.ndarray) -> np.ndarray:
    """``1 - 4 (1 - D(k)) / k``, where ``D`` is Debye's function; by its series where that would cancel."""
    series = k / 9 - k**3 / 900 + k**5 / 52_920 - k**7 / 2_721_600 + k**9 / 131_725_440
    integral = np.pi**2 / 6 + k * np.log(-np.expm1(-k)) - arrays(np).spence(-np.expm1(-k))
    return np.where(k < 0.4, series, 1 - 4 / k + 4 * integral / k**2)


@cache
def _inverse() -> np.ndarray:
    """The Chebyshev series of ``k (1 - tau) / tau``, which falls from 9 to 4 as tau rises from 0 to 1."""

    def ratio(s: Array) -> Array:
        tau = (s + 1) / 2
        return root(lambda ratio: tau - _tau(ratio * tau / (1 - tau)), 3.9, 9.1)

    return np.polynomial.chebyshev.chebinterpolate(ratio, _DEGREE).round(14)


def _formulas(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        """The size of ``k``, its sign, and ``f(1)``."""
        sign = xp.where(parameters[0] < 0, -1.0, 1.0)
        tau = xp.maximum(sign * parameters[0], 1e-14)
        k = xp.chebyshev(_inverse(), 2 * tau - 1) * tau / (1 - tau)
        return k, sign, -xp.expm1(-k)

    def probability(t: Array, side: Array) -> Array:
        return xp.where(side > 0, xp.exp(-t), -xp.expm1(-t))

    def softplus(x: Array) -> Array:
        return xp.where(x > 0, x, 0.0) + xp.log1p(xp.exp(xp.where(x > 0, -x, x)))

    def log_against(k: Array, a: Array, b: Array, rest: Array) -> Array:
        """The log odds against the side whose probability is ``b``, or ``1 - rest``, given the other value's ``a``."""
        return k * (a - b) + log_rest(xp, -k * rest) - log_rest(xp, -k * b)

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        k, sign, _ = shape
        return -softplus(log_against(k, probability(p, side * sign), probability(q, side), probability(q, -side)))

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        k, sign, whole = shape
        a, b = probability(p, sign), probability(q, ABOVE)
        terms = xp.exp(-k * xp.maximum(a - b, 0.0)) * xp.expm1(-k * b)
        terms += xp.exp(-k * xp.maximum(b - a, 0.0)) * xp.expm1(-k * probability(q, -ABOVE))
        return xp.log(k * whole / xp.maximum(terms * terms, TINY)) - k * xp.maximum(a - b, b - a)

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        k, sign, whole = shape
        a, b, rest = probability(p, side_of_p), probability(q, side_of_q), probability(q, -side_of_q)
        product = xp.expm1(-k * a) * xp.expm1(-k * b) / whole
        large = k * a + xp.log(whole) - log_rest(xp, -k * b) - softplus(log_against(k, a, b, rest))
        together = xp.where(product < 0.5, -xp.log1p(-xp.minimum(product, 0.5)), large)
        apart = softplus(k * (a - rest) + xp.log(xp.maximum(product, TINY)))
        return xp.where(side_of_p * side_of_q * sign > 0, together, apart) / k

    return Formulas(shape, unscaled, log_density, log_side, quadrant)


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    k, sign, whole = shape
    first, odds = rng.standard_exponential(k.shape), rng.logistic(size=k.shape)
    lead = odds + k * np.where(sign > 0, np.exp(-first), -np.expm1(-first))
    second = np.logaddexp(0.0, lead + np.log(whole) - np.logaddexp(0.0, lead - k)) / k
    return np.stack([first, -np.log(second)], axis=-1)


FRANK = Copula("frank", kendalls_tau(SIGNED_UNIT), _formulas, _draws)
