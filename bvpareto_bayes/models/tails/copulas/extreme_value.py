"""The copulas under which neither value is exceeded with probability ``exp(-V(a, b))``, and those turned about.

The *sizes* ``a`` and ``b`` are ``-log(1 - v)``, where ``v`` is the probability of exceeding the value. All but
Clayton's are extreme value copulas, whose ``V`` is homogeneous, and whose scaled values are ``-log a`` and ``-log b``.
"""

from functools import cache
from typing import Any

import numpy as np

from bvpareto_bayes.models.tails.copulas import (
    FORM,
    TINY,
    Copula,
    Formula,
    Formulas,
    Shape,
    either,
    log_rest,
    odds_ratio,
    unscaled,
)
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.models.tails.positions import gumbel_level, other_side
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

_NODES, _STEPS = 16, 4
_MOST = 144
"""Of Tawn's odds ratio. Ties would take ``r`` beyond any bound."""

_SCORE = 7.2
"""The normal score of Hüsler and Reiss's least ``tau``."""


def _formulas(
    xp: Backend,
    shape: Formula,
    log_density: Formula,
    parts: Formula,
    overlap: Formula = lambda p, q, shape, rough: rough,
    swapped: Formula = tuple,
    by_log: bool = True,
) -> Formulas:
    """``parts`` gives ``V - a`` and the log of ``dV / da``; ``overlap`` mends a ``rough`` difference ``a + b - V``.

    Each is of ``(p, q, shape)``. A scaled value is minus the size, or ``by_log`` minus its log.
    """

    def scale(t: Array, shape: Shape) -> Array:
        return gumbel_level(xp, t) if by_log else -other_side(xp, t)

    def given(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        beyond, log_slope = parts(p, q, shape)
        below = log_slope - beyond
        return xp.where(side < 0, below, log_rest(xp, below))

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        leads, sides = xp.where(side_of_p * side_of_q > 0, q - p, side_of_q) > 0, side_of_p + side_of_q
        p, q, *own = either(xp, leads, (p, q, *shape), (q, p, *swapped(shape)))
        a, b = (xp.exp(-x) if by_log else -x for x in (p, q))
        beyond = parts(p, q, own)[0]
        neither, shared = xp.exp(-a - beyond), overlap(p, q, own, b - beyond)
        both = xp.expm1(-a) * xp.expm1(-b) - neither * xp.expm1(-xp.maximum(shared, 0.0))
        return xp.where(sides > 0, both, xp.where(sides < 0, neither, -xp.exp(-a) * xp.expm1(-beyond)))

    return Formulas(shape, scale, log_density, given, quadrant)


def _copula(
    name: str,
    formulas: Formula,
    sizes: Formula,
    partner: Formula | None = None,
    form: tuple[str, ...] = (),
    **rest: Any,
) -> Copula:
    """From draws of the ``sizes``, and a `Copula.inverse` for them. ``form`` names the parameters besides ``tau``."""

    def draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
        return other_side(np, sizes(shape, rng))

    def inverse(xp: Backend, t: Array, rarity: Array, shape: Shape) -> Array:
        return other_side(xp, partner(xp, other_side(xp, t), other_side(xp, rarity), shape))  # type: ignore[misc]

    return Copula(
        name, kendalls_tau() | dict.fromkeys(form, FORM), formulas, draws, inverse=partner and inverse, **rest
    )


def _turned_about(name: str, upright: Copula, sizes: Formula, partner: Formula | None = None) -> Copula:
    """Both values are exceeded with probability ``exp(-V(t1, t2))``: every scaled value and side changes its sign."""

    def turned(formula: Formula) -> Formula:
        return lambda *arguments: formula(*(-each for each in arguments[:-1]), arguments[-1])

    def formulas(xp: Backend) -> Formulas:
        shape, _, *rest = upright.on(xp)
        return Formulas(shape, unscaled if upright is CLAYTON else lambda t, _: xp.log(t), *map(turned, rest))

    return Copula(name, upright.parameters, formulas, sizes, upright.lower, upright.upper, partner, upright.swapped)


def _lift(xp: Backend, lead: Array, r: Array) -> Array:
    """The logistic copula's ``log(V / a)``, where ``lead`` is ``log(b / a)``."""
    return xp.where(lead > 0, lead, 0.0) + xp.log1p(xp.exp(r * xp.where(lead > 0, -lead, lead))) * (1 / r)


def _logistic(xp: Backend) -> Formulas:
    """Gumbel's: ``V(a, b) = (a**r + b**r) ** (1 / r)``, where ``r = 1 / (1 - tau)``."""

    def parts(p: Array, q: Array, shape: Shape) -> Shape:
        lift = _lift(xp, p - q, shape[0])
        return -xp.exp(lift - p) * xp.expm1(-lift), (1 - shape[0]) * lift

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        (r,) = shape
        log_norm = _lift(xp, p - q, r) - p
        norm = xp.exp(log_norm)
        return xp.exp(-p) + xp.exp(-q) - norm - (r - 1) * (p + q + 2 * log_norm) + xp.log(norm + (r - 1)) - log_norm

    return _formulas(xp, lambda parameters: (1 / (1 - parameters[0]),), log_density, parts)


def _logistic_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """``V`` is a mixture of two gammas, and the share of ``a**r`` in ``V**r`` is uniform (Genest and Rivest, 1993)."""
    (r,) = shape
    norm, share = rng.standard_gamma(1 + (rng.random(r.shape) < 1 / r)), rng.random(r.shape)
    return np.stack([norm * share ** (1 / r), norm * (1 - share) ** (1 / r)], axis=-1)


def _logistic_partner(xp: Backend, a: Array, e: Array, shape: Shape) -> Array:
    """The size that ``b`` exceeds with probability ``exp(-e)``, given ``a``. Newton finds ``log(V / a)``."""
    (r,) = shape
    x = xp.minimum(xp.log1p(e / a), e / (a + (r - 1)))
    for _ in range(5):
        grown = a * xp.expm1(x)
        x = x - (grown + (r - 1) * x - e) / (grown + a + (r - 1))
    return xp.exp(xp.log(a) + x + log_rest(xp, -r * x) / r)


def _clayton(xp: Backend) -> Formulas:
    """``V(a, b) = log(exp(k a) + exp(k b) - 1) / k``, where ``k = 2 tau / (1 - tau)``."""

    def parts(p: Array, q: Array, shape: Shape) -> Shape:
        (k, inverse), (low, high) = shape, either(xp, p < q, (p, q), (q, p))
        beyond = (p - low) + xp.log1p(-xp.exp(k * (low - high)) * xp.expm1(k * high)) * inverse
        return beyond, -k * beyond

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        k = shape[0]
        return xp.log1p(k) - q + k * (p - q) - (1 + 2 * k) * parts(p, q, shape)[0]

    def overlap(p: Array, q: Array, shape: Shape, rough: Array = None) -> Array:
        k, inverse = shape
        product = xp.expm1(k * p) * xp.expm1(k * q)
        return xp.where(product < 0.5, -xp.log1p(-xp.minimum(product, 0.5)) * inverse, rough)

    def shape(parameters: Shape) -> Shape:
        k = 2 * parameters[0] / (1 - parameters[0])
        return k, 1 / k

    return _formulas(xp, shape, log_density, parts, overlap, by_log=False)


def _clayton_partner(xp: Backend, a: Array, e: Array, shape: Shape) -> Array:
    k = shape[0]
    x = k * e / (1 + k)
    return xp.logaddexp(0.0, k * a + x + log_rest(xp, -x)) / k


def _clayton_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    a, e = rng.standard_exponential((2, *shape[0].shape))
    return np.stack([a, _clayton_partner(np, a, e, shape)], axis=-1)


@cache
def _husler_reiss_series() -> np.ndarray:
    """The Chebyshev series of ``k`` over the normal level that is exceeded with probability ``tau / 2``."""
    ndtr, w = arrays(np).ndtr, np.arange(-9, 17, 0.04)[:, None]

    def tau(k: np.ndarray) -> np.ndarray:
        terms = np.exp(-w * w / 2) / (ndtr(w) + np.exp(2 * k * (k - w)) * ndtr(2 * k - w))
        return 0.04 / np.sqrt(2 * np.pi) * terms.sum(axis=0)

    def ratio(s: Array) -> Array:
        z = (s + 1) / 2 * _SCORE
        return root(lambda ratio: np.log(tau(ratio * z) / (2 * ndtr(-z))), 0.5, 1.05)

    return np.polynomial.chebyshev.chebinterpolate(ratio, 28).round(13)


def _husler_reiss(xp: Backend) -> Formulas:
    """Hüsler and Reiss's (1989): ``V(a, b) = a Phi(k + log(a / b) / 2k) + b Phi(k + log(b / a) / 2k)``."""

    def shape(parameters: Shape) -> Shape:
        z = xp.maximum(xp.normal_score(np.log(2) - xp.log(parameters[0])), 1e-12)
        return (z * xp.chebyshev(_husler_reiss_series(), z * (2 / _SCORE) - 1),)

    def scores(p: Array, q: Array, shape: Shape) -> Shape:
        lead = (q - p) * (0.5 / shape[0])
        return shape[0] + lead, shape[0] - lead

    def parts(p: Array, q: Array, shape: Shape) -> Shape:
        x, y = scores(p, q, shape)
        return xp.maximum(xp.exp(-q) * xp.ndtr(y) - xp.exp(-p) * xp.ndtr(-x), 0.0), xp.log_ndtr(x)

    def overlap(p: Array, q: Array, shape: Shape, rough: Array = None) -> Array:
        x, y = scores(p, q, shape)
        return xp.exp(-p) * xp.ndtr(-x) + xp.exp(-q) * xp.ndtr(-y)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        x, y = scores(p, q, shape)
        mixed = q - x * x / 2 - xp.log(shape[0] * np.sqrt(8 * np.pi))
        return overlap(p, q, shape) + xp.logaddexp(xp.log_ndtr(x) + xp.log_ndtr(y), mixed)

    return _formulas(xp, shape, log_density, parts, overlap)


def _husler_reiss_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """By extremal functions (Dombry, Engelke and Oesting, 2016)."""
    k = shape[0].ravel()
    a, arrival = rng.standard_exponential((2, len(k)))
    b = a * np.exp(2 * k * (k - rng.standard_normal(len(k))))
    left = np.flatnonzero(arrival < b)
    while len(left):  # About twice.
        kept = left[arrival[left] * np.exp(2 * k[left] * (k[left] - rng.standard_normal(len(left)))) > a[left]]
        b[kept] = arrival[kept]
        arrival[left] += rng.standard_exponential(len(left))
        left = left[arrival[left] < b[left]]
    return np.stack([a, b], axis=-1).reshape(*shape[0].shape, 2)


def _tawn_swapped(shape: Shape) -> Shape:
    return shape[0], *shape[3:], *shape[1:3]


def _tawn(xp: Backend) -> Formulas:
    """Tawn's (1988): ``V(a, b) = (1 - s1) a + (1 - s2) b + ((s1 a)**r + (s2 b)**r) ** (1 / r)``.

    A common shock, whose own dependence is logistic, makes the shares ``s1`` and ``s2`` of the columns' extremes.
    ``contrast`` says how much stronger that dependence is than the whole pair's, and so gives ``r``. ``balance`` is the
    first column's part of the two odds ``(1 - s) / s``. Their sum is that which gives ``tau``.

    Turned about, it becomes the copula of Marshall and Olkin's Pareto as ``r`` grows.
    """

    def weight(x: Array, total: Array, balance: Array, power: Array) -> Array:
        """Kendall's tau is ``1 - 1 / r`` times the integral of this, in which the nodes crowd at both ends."""
        s, rest = (xp.exp(power * xp.log(y * y * y * (10 - y * (15 - 6 * y)))) for y in (x, 1 - x))
        return 30 * (x * (1 - x)) ** 2 / (1 + total * (balance * s + (1 - balance) * rest))

    def shape(parameters: Shape) -> Shape:
        """``r - 1``; then of each column, the log of its share and the rest."""
        tau, contrast, balance = parameters
        ratio = odds_ratio(contrast, _MOST)
        excess = tau / (1 - tau) * ratio
        power = 1 / (1 + excess)
        wanted = (ratio - 1) * power + 1e-9
        total = wanted * (1 + power)
        for _ in range(_STEPS):  # The integral's inverse is nearly linear in the total.
            found = xp.integral(weight, _NODES, np.float64(0), np.float64(1), total, balance, power)
            total = total * wanted / xp.maximum(1 / found - 1, TINY)
        odds = total * balance, total * (1 - balance)
        return excess, *(x for each in odds for x in (-xp.log1p(each), each / (1 + each)))

    def common(p: Array, q: Array, shape: Shape) -> Shape:
        """The log of the common shock's ``V`` over its first size; their difference; and the log of ``dV / da``."""
        excess, log_share, rest, other, _ = shape
        lift = _lift(xp, (p - log_share) - (q - other), 1 + excess)
        fall = xp.exp(log_share) * xp.expm1(-excess * lift)
        steep = xp.log(xp.maximum(rest + xp.exp(log_share - excess * lift), TINY))
        log_slope = xp.where(fall > -0.5, xp.log1p(xp.maximum(fall, -0.5)), steep)
        return lift, -xp.exp(log_share - p + lift) * xp.expm1(-lift), log_slope

    def parts(p: Array, q: Array, shape: Shape) -> Shape:
        _, beyond, log_slope = common(p, q, shape)
        return shape[4] * xp.exp(-q) + beyond, log_slope

    def overlap(p: Array, q: Array, shape: Shape, rough: Array = None) -> Array:
        """The smaller of the common shock's sizes, less what it adds to the larger."""
        x, y = shape[1] - p, shape[3] - q
        larger, smaller = either(xp, x > y, (x, y), (y, x))
        return xp.exp(smaller) - xp.exp(larger) * xp.expm1(_lift(xp, smaller - larger, 1 + shape[0]))

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        (first, beyond, slope), (second, _, other) = common(p, q, shape), common(q, p, _tawn_swapped(shape))
        mixed = xp.log(shape[0]) + shape[3] + p - first - shape[0] * (first + second)
        return xp.exp(shape[3] - q) - beyond + xp.logaddexp(slope + other, mixed)

    return _formulas(xp, shape, log_density, parts, overlap, _tawn_swapped)


def _tawn_sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    common = _logistic_sizes((1 + shape[0],), rng) * np.exp(-np.stack(shape[1::2], axis=-1))
    own = rng.standard_exponential(common.shape) / np.maximum(np.stack(shape[2::2], axis=-1), 1e-200)
    return np.minimum(common, own)


def _tawn_chi(shape: Shape) -> np.ndarray:
    r, first, second = 1 + shape[0], shape[1], shape[3]
    return np.exp(first) + np.exp(second) - np.exp(np.logaddexp(r * first, r * second) / r)


LOGISTIC = _copula("logistic", _logistic, _logistic_sizes, _logistic_partner, upper=lambda r: 2 - 2 ** (1 / r[0]))
CLAYTON = _copula("clayton", _clayton, _clayton_sizes, _clayton_partner, lower=lambda shape: 2 ** -shape[1])
HUSLER_REISS = _copula("husler-reiss", _husler_reiss, _husler_reiss_sizes, upper=lambda k: 2 * arrays(np).ndtr(-k[0]))
TAWN = _copula(
    "asymmetric-logistic", _tawn, _tawn_sizes, form=("contrast", "balance"), upper=_tawn_chi, swapped=_tawn_swapped
)
INVERTED_LOGISTIC = _turned_about("inverted-logistic", LOGISTIC, _logistic_sizes, _logistic_partner)
MARDIA = _turned_about("mardia", CLAYTON, _clayton_sizes, _clayton_partner)
INVERTED_TAWN = _turned_about("inverted-asymmetric-logistic", TAWN, _tawn_sizes)
