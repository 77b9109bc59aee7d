"""The four copulas, each written once for NumPy, PyTensor and the kernels.

A value enters as its exposure ``t = -log v``, where ``v`` is its margin's survival probability, and each copula first
puts that on a ``scale`` of its own. A ``side`` is +1 for above a level and -1 for below it. The textbook forms cancel
far out and near independence, so every probability here is a sum of positive terms.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.support.types import Array, Backend

Formula = Callable[..., Array]

TINY = np.float64(1e-300)


class Copula(NamedTuple):
    """Formulas of the margins' scaled values ``p`` and ``q``, and of the copula's ``shape``.

    Attributes
    ----------
    scale
        ``(t)``: rises with it.
    log_density
        ``(p, q, shape)``: with respect to the margins' survival probabilities.
    log_side
        ``(p, q, side, shape)``: the log probability that the second lies on that side of ``q``, if the first is ``p``.
    quadrant
        ``(p, q, side_of_p, side_of_q, shape)``: the probability that each lies on its side.
    """

    scale: Formula
    log_density: Formula
    log_side: Formula
    quadrant: Formula


def _archimedean(
    xp: Backend, long: float, size: Formula, beyond: Formula, log_outlasts: Formula
) -> tuple[Formula, Formula]:
    """`Copula.log_side` and `Copula.quadrant`, where both lie on the ``long`` side with probability ``exp(-N(a, b))``.

    ``size`` gives ``a`` for a scaled value, ``beyond`` gives ``N - a``, and ``log_outlasts`` is `Copula.log_side` for
    the long side.
    """

    @xp.formula
    def log_side(p: Array, q: Array, side: Array, shape: Array) -> Array:
        outlasts = log_outlasts(p, q, shape)
        return xp.where(side * long > 0, outlasts, xp.log(xp.maximum(-xp.expm1(outlasts), TINY)))

    @xp.formula
    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Array) -> Array:
        longs = (side_of_p + side_of_q) * long
        p_first = xp.where(longs * longs > 0, (p - q) * long, side_of_p * long) > 0
        first, second = xp.where(p_first, p, q), xp.where(p_first, q, p)
        a, b, gap = size(first), size(second), beyond(first, second, shape)
        both = xp.exp(-a - gap)
        neither = xp.expm1(-a) * xp.expm1(-b) - both * xp.expm1(xp.minimum(gap - b, 0.0))
        return xp.where(longs > 0, both, xp.where(longs < 0, neither, -xp.exp(-a) * xp.expm1(-gap)))

    return log_side, quadrant


def _gumbel(xp: Backend, long: float, scale: Formula) -> Copula:
    """``N(a, b) = (a**r + b**r) ** (1 / r)``, where ``log a`` is the scaled value times ``long``."""

    @xp.formula
    def size(p: Array) -> Array:
        return xp.exp(long * p)

    @xp.formula
    def lift(p: Array, q: Array, r: Array) -> Array:
        """``log(N / a)``."""
        lead = long * (q - p)
        return xp.where(lead > 0, lead, 0.0) + xp.log1p(xp.exp(r * xp.where(lead > 0, -lead, lead))) * (1 / r)

    @xp.formula
    def beyond(p: Array, q: Array, r: Array) -> Array:
        lifted = lift(p, q, r)
        return -xp.exp(long * p + lifted) * xp.expm1(-lifted)

    @xp.formula
    def log_outlasts(p: Array, q: Array, r: Array) -> Array:
        return -beyond(p, q, r) - (r - 1) * lift(p, q, r)

    @xp.formula
    def log_density(p: Array, q: Array, r: Array) -> Array:
        log_norm = long * p + lift(p, q, r)
        norm = xp.exp(log_norm)
        return size(p) + size(q) - norm + (r - 1) * (long * (p + q) - 2 * log_norm) + xp.log(norm + (r - 1)) - log_norm

    return Copula(scale, log_density, *_archimedean(xp, long, size, beyond, log_outlasts))


def logistic(xp: Backend) -> Copula:
    """``P(neither exceeded) = exp(-N(a, b))``, with ``a = -log(1 - v)`` and the shape ``r``."""

    @xp.formula
    def scale(t: Array) -> Array:
        return xp.where(t > 40, t, -xp.log(xp.log1p(1 / xp.expm1(xp.minimum(t, 40.0)))))

    return _gumbel(xp, -1.0, scale)


def inverted_logistic(xp: Backend) -> Copula:
    """``P(both exceeded) = exp(-N(t1, t2))``, with the shape ``r``."""
    return _gumbel(xp, 1.0, xp.log)


def mardia(xp: Backend) -> Copula:
    """``P(both exceeded) = (v1**-k + v2**-k - 1) ** (-1 / k)``, with the shape ``k``."""

    @xp.formula
    def unchanged(t: Array) -> Array:
        return t

    @xp.formula
    def beyond(p: Array, q: Array, k: Array) -> Array:
        larger, smaller = xp.where(p > q, p, q), xp.where(p > q, q, p)
        return (larger - p) + xp.log1p(-xp.exp(k * (smaller - larger)) * xp.expm1(-k * smaller)) * (1 / k)

    @xp.formula
    def log_outlasts(p: Array, q: Array, k: Array) -> Array:
        return -(1 + k) * beyond(p, q, k)

    @xp.formula
    def log_density(p: Array, q: Array, k: Array) -> Array:
        return xp.log1p(k) + q + k * (q - p) - (1 + 2 * k) * beyond(p, q, k)

    return Copula(unchanged, log_density, *_archimedean(xp, 1.0, unchanged, beyond, log_outlasts))


def gaussian(xp: Backend) -> Copula:
    """Normal scores with the correlation ``rho``. The shape is ``sqrt((1 - rho) / (1 + rho))``."""

    @xp.formula
    def surprise(p: Array, q: Array, shape: Array) -> Array:
        """``(q - rho p) / sqrt(1 - rho**2)``."""
        return (q - p) * (0.5 / shape) + (q + p) * (0.5 * shape)

    @xp.formula
    def log_density(p: Array, q: Array, shape: Array) -> Array:
        return xp.log((shape + 1 / shape) / 2) + (q * q - surprise(p, q, shape) ** 2) / 2

    @xp.formula
    def log_side(p: Array, q: Array, side: Array, shape: Array) -> Array:
        return xp.log_ndtr(-side * surprise(p, q, shape))

    @xp.formula
    def growth(s: Array, rising: Array, falling: Array, constant: Array) -> Array:
        """The normal density at the corner, as the correlation moves with the shape ``s**2``."""
        x = (s * s) * (s * s)
        return xp.exp(-rising * x - falling / x - constant) * s / (1 + x) * (2 / np.pi)

    grown = xp.integral(growth)

    @xp.formula
    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Array) -> Array:
        """Plackett's (1954) integral over the correlation: from 0, or where that would cancel, from -1."""
        h, k, positive = -side_of_p * p, -side_of_q * q, side_of_p * side_of_q * (1 - shape) > 0
        end = xp.where(shape < 1, shape, 1 / shape) ** 2
        apart, together = (h - k) ** 2 / 8 + 1e-30, (h + k) ** 2 / 8 + 1e-30
        rising, falling = xp.where(positive, together, apart), xp.where(positive, apart, together)
        afresh = ~positive & (h + k < 0) & (falling > end)
        low, high = xp.where(afresh, 0.0, end), xp.where(afresh, end, 1.0)
        # Only the stretch within exp(-25) of the integrand's peak is integrated.
        peak = xp.minimum(xp.maximum(xp.sqrt(falling / rising), low), high)
        level = rising * peak + falling / peak + 25
        reach = level + xp.sqrt(level * level - 4 * rising * falling)
        low, high = xp.maximum(low, 2 * falling / reach), xp.minimum(high, reach / (2 * rising))
        change = grown(xp.sqrt(xp.sqrt(low)), xp.sqrt(xp.sqrt(high)), rising, falling, (h * h + k * k) / 4)
        return xp.where(afresh, change, xp.ndtr(h) * xp.ndtr(k) + xp.where(positive, change, -change))

    return Copula(xp.normal_score, log_density, log_side, quadrant)


class Intervals(NamedTuple):
    """The log probabilities of intervals, for any copula. Each is a difference of the smallest terms that will do.

    Attributes
    ----------
    log_between
        ``(p, low, high, shape)``: that the second lies between the two, if the first is ``p``.
    facing
        ``(low1, high1, low2, high2, shape)``: the two sides of the least likely quadrant that holds the rectangle.
    """

    log_between: Formula
    facing: Formula


@cache
def built(family: Callable[[Backend], Copula], xp: Backend) -> tuple[Copula, Intervals]:
    """A family's formulas on one backend."""
    copula = family(xp)
    log_side, scale = copula.log_side, copula.scale
    up, down = np.float64(1), np.float64(-1)

    @xp.formula
    def log_between(p: Array, low: Array, high: Array, shape: Array) -> Array:
        above, below = log_side(p, low, up, shape), log_side(p, high, down, shape)
        near = xp.where(above < below, above, below)
        far = log_side(p, xp.where(above < below, high, low), xp.where(above < below, up, down), shape)
        return near + xp.log(xp.maximum(-xp.expm1(xp.minimum(far - near, 0.0)), TINY))

    @xp.formula
    def facing(low1: Array, high1: Array, low2: Array, high2: Array, shape: Array) -> tuple[Array, Array]:
        leads = low1 > low2
        low, high = xp.where(leads, low1, low2), xp.where(leads, high1, high2)
        outward = (low > scale(np.float64(0.7))) | (high > scale(np.float64(500)))
        p = xp.where(outward, low, high)
        above = log_side(p, xp.where(leads, low2, low1), up, shape) < log_side(
            p, xp.where(leads, high2, high1), down, shape
        )
        own, other = xp.where(outward, up, down), xp.where(above, up, down)
        return xp.where(leads, own, other), xp.where(leads, other, own)

    return copula, Intervals(log_between, facing)
