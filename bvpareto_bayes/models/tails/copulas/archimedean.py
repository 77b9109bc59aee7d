"""What the copulas share under which both values lie on one side of their levels with probability ``exp(-N(a, b))``."""

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import TINY, Formula, Formulas, Shape
from bvpareto_bayes.support.types import Array, Backend


def conditionals_and_quadrant(
    xp: Backend, long: float, size: Formula, beyond: Formula, log_outlasts: Formula, near: Formula | None = None
) -> tuple[Formula, Formula, Formula]:
    """The last three `Formulas`, where that side is ``long``.

    ``size`` gives ``a`` for a scaled value, ``beyond`` gives ``N - a``, and ``log_outlasts`` is the log conditional
    probability of the long side. ``near(a, b, rough, shape)`` mends ``N - a - b``, where that difference cancels.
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
        short = xp.minimum(gap - b, 0.0)
        neither = xp.expm1(-a) * xp.expm1(-b) - both * xp.expm1(near(a, b, short, shape[0]) if near else short)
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


def other_side(xp: Backend, t: Array) -> Array:
    """Minus the log of the other side's probability."""
    return xp.log1p(1 / xp.expm1(t))


def _log_expm1(xp: Backend, x: Array) -> Array:
    return x + xp.log(xp.maximum(-xp.expm1(-x), TINY))


def gumbel_partner(xp: Backend, a: Array, e: Array, shape: Shape) -> Array:
    """The size ``b`` whose long side has the probability ``exp(-e)``, given ``a``. Newton finds ``log(N / a)``."""
    (r,) = shape
    x = xp.minimum(xp.log1p(e / a), e / (a + (r - 1)))
    for _ in range(5):
        grown = a * xp.expm1(x)
        x = x - (grown + (r - 1) * x - e) / (grown + a + (r - 1))
    return xp.exp(xp.log(a) + _log_expm1(xp, r * x) / r)


def clayton_partner(xp: Backend, a: Array, e: Array, shape: Shape) -> Array:
    """As `gumbel_partner`."""
    k = shape[0]
    return xp.logaddexp(0.0, k * a + _log_expm1(xp, k * e / (1 + k))) / k


def turned_about(partner: Formula, xp: Backend, t: Array, e: Array, shape: Shape) -> Array:
    """`Copula.inverse`, from the partner of a family whose long side is the lower one."""
    return other_side(xp, partner(xp, other_side(xp, t), other_side(xp, e), shape))


def gumbel_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """``N`` is a mixture of two gammas, and the share of ``a**r`` in ``N**r`` is uniform (Genest and Rivest, 1993)."""
    (r,) = shape
    norm, share = rng.standard_gamma(1 + (rng.random(r.shape) < 1 / r)), rng.random(r.shape)
    return np.stack([norm * share ** (1 / r), norm * (1 - share) ** (1 / r)], axis=-1)


def gumbel_chi(shape: Shape) -> np.ndarray:
    return 2 - 2 ** (1 / shape[0])


def clayton(xp: Backend, long: float, scale: Formula, size: Formula) -> Formulas:
    """``N(a, b) = log(exp(k a) + exp(k b) - 1) / k``, where ``k = 2 tau / (1 - tau)``."""

    def shape(parameters: Shape) -> Shape:
        (tau,) = parameters
        k = 2 * tau / (1 - tau)
        return k, xp.log1p(k)

    def beyond(p: Array, q: Array, k: Array) -> Array:
        a, b = size(p), size(q)
        larger, smaller = xp.where(a > b, a, b), xp.where(a > b, b, a)
        return (larger - a) + xp.log1p(-xp.exp(k * (smaller - larger)) * xp.expm1(-k * smaller)) * (1 / k)

    def log_outlasts(p: Array, q: Array, k: Array) -> Array:
        return -(1 + k) * beyond(p, q, k)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        k, height = shape
        return height + size(q) + k * (size(q) - size(p)) - (1 + 2 * k) * beyond(p, q, k)

    def near(a: Array, b: Array, rough: Array, k: Array) -> Array:
        product = xp.expm1(-k * a) * xp.expm1(-k * b)
        return xp.where(product < 0.5, xp.log1p(-xp.minimum(product, 0.5)) * (1 / k), rough)

    # The difference cancels in the corner of the short sides, which matters only if that is the upper one.
    rest = conditionals_and_quadrant(xp, long, size, beyond, log_outlasts, near if long < 0 else None)
    return Formulas(shape, scale, log_density, *rest)


def clayton_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    k = shape[0]
    first, beyond = rng.standard_exponential((2, *k.shape))
    return np.stack([first, np.logaddexp(0.0, k * first + np.log(np.expm1(k * beyond / (1 + k)))) / k], axis=-1)


def clayton_chi(shape: Shape) -> np.ndarray:
    return 2 ** (-1 / shape[0])
