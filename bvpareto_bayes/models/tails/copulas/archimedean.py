"""What the copulas share under which both values lie on one side of their levels with probability ``exp(-N(a, b))``."""

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import TINY, Formula, Formulas, Shape
from bvpareto_bayes.support.types import Array, Backend


def conditionals_and_quadrant(
    xp: Backend, long: float, size: Formula, beyond: Formula, log_outlasts: Formula
) -> tuple[Formula, Formula, Formula]:
    """The last three `Formulas`, where that side is ``long``.

    ``size`` gives ``a`` for a scaled value, ``beyond`` gives ``N - a``, and ``log_outlasts`` is the log conditional
    probability of the long side.
    """

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        outlasts = log_outlasts(p, q, shape[0])
        return xp.where(side * long > 0, outlasts, xp.log(xp.maximum(-xp.expm1(outlasts), TINY)))

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        longs = (side_of_p + side_of_q) * long
        p_first = xp.where(longs * longs > 0, (p - q) * long, side_of_p * long) > 0
        first, second = xp.where(p_first, p, q), xp.where(p_first, q, p)
        a, b, gap = size(first), size(second), beyond(first, second, shape[0])
        both = xp.exp(-a - gap)
        neither = xp.expm1(-a) * xp.expm1(-b) - both * xp.expm1(xp.minimum(gap - b, 0.0))
        return xp.where(longs > 0, both, xp.where(longs < 0, neither, -xp.exp(-a) * xp.expm1(-gap)))

    return log_side, log_side, quadrant


def lift(xp: Backend, lead: Array, r: Array) -> Array:
    """``log(N / a)`` under `gumbel`, where ``lead`` is ``log(b / a)``."""
    return xp.where(lead > 0, lead, 0.0) + xp.log1p(xp.exp(r * xp.where(lead > 0, -lead, lead))) * (1 / r)


def gumbel(xp: Backend, long: float, scale: Formula) -> Formulas:
    """``N(a, b) = (a**r + b**r) ** (1 / r)``, where ``r = 1 / (1 - tau)`` and ``log a`` is ``long`` times ``p``."""

    def shape(parameters: Shape) -> Shape:
        return (1 / (1 - parameters[0]),)

    def size(p: Array) -> Array:
        return xp.exp(long * p)

    def lifted(p: Array, q: Array, r: Array) -> Array:
        return lift(xp, long * (q - p), r)

    def beyond(p: Array, q: Array, r: Array) -> Array:
        height = lifted(p, q, r)
        return -xp.exp(long * p + height) * xp.expm1(-height)

    def log_outlasts(p: Array, q: Array, r: Array) -> Array:
        return -beyond(p, q, r) - (r - 1) * lifted(p, q, r)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        (r,) = shape
        log_norm = long * p + lifted(p, q, r)
        norm = xp.exp(log_norm)
        return size(p) + size(q) - norm + (r - 1) * (long * (p + q) - 2 * log_norm) + xp.log(norm + (r - 1)) - log_norm

    return Formulas(shape, scale, log_density, *conditionals_and_quadrant(xp, long, size, beyond, log_outlasts))


def gumbel_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """``N`` is a mixture of two gammas, and the share of ``a**r`` in ``N**r`` is uniform (Genest and Rivest, 1993)."""
    (r,) = shape
    norm, share = rng.standard_gamma(1 + (rng.random(r.shape) < 1 / r)), rng.random(r.shape)
    return np.stack([norm * share ** (1 / r), norm * (1 - share) ** (1 / r)], axis=-1)


def gumbel_chi(shape: Shape) -> np.ndarray:
    return 2 - 2 ** (1 / shape[0])
