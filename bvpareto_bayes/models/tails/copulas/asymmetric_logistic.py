"""Tawn's (1988) copula: ``V(a, b) = (1 - s1) a + (1 - s2) b + ((s1 a)**r + (s2 b)**r) ** (1 / r)``.

A common shock, whose own dependence is logistic, makes the shares ``s1`` and ``s2`` of the columns' extremes.
``contrast`` says how much stronger that dependence is than the whole pair's, and so gives ``r``. ``balance`` is the
first column's part of the two odds ``(1 - s) / s``. Their sum is that which gives ``tau``.
"""

import numpy as np

from bvpareto_bayes.models.tails.copulas.archimedean import gumbel_sizes, lift
from bvpareto_bayes.models.tails.copulas.base import FORM, TINY, Copula, Formulas, Shape, odds_ratio
from bvpareto_bayes.models.tails.copulas.extreme_value import extreme_value
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Array, Backend

_NODES, _STEPS = 16, 4
_MOST = 144
"""Of the odds ratio. Ties would take ``r`` beyond any bound."""


def _formulas(xp: Backend) -> Formulas:
    def weight(x: Array, total: Array, balance: Array, power: Array) -> Array:
        """Kendall's tau is ``1 - 1 / r`` times the integral of this, in which the nodes crowd at both ends."""
        s, rest = (y * y * y * (10 - y * (15 - 6 * y)) for y in (x, 1 - x))
        mixed = balance * xp.exp(power * xp.log(s)) + (1 - balance) * xp.exp(power * xp.log(rest))
        return 30 * (x * (1 - x)) ** 2 / (1 + total * mixed)

    def shape(parameters: Shape) -> Shape:
        """``r - 1``; then of each column, the log of its share and the rest."""
        tau, contrast, balance = parameters
        excess = tau / (1 - tau) * odds_ratio(contrast, _MOST)
        power, wanted = 1 / (1 + excess), (odds_ratio(contrast, _MOST) - 1) / (1 + excess) + 1e-9
        total, zero = wanted * (1 + power), 0 * (tau + contrast + balance)
        for _ in range(_STEPS):  # The integral's inverse is nearly linear in the total.
            total = (
                total
                * wanted
                / xp.maximum(1 / xp.integral(weight, _NODES, zero, 1 + zero, total, balance, power) - 1, TINY)
            )
        odds = total * balance, total * (1 - balance)
        return excess, *(x for each in odds for x in (-xp.log1p(each), each / (1 + each)))

    def turned(shape: Shape) -> Shape:
        return shape[0], *shape[3:], *shape[1:3]

    def common(p: Array, q: Array, shape: Shape) -> tuple[Array, Array]:
        """The log of the common shock's ``V`` over its first size; and their difference."""
        lifted = lift(xp, (p - shape[1]) - (q - shape[3]), 1 + shape[0])
        return lifted, -xp.exp(shape[1] - p + lifted) * xp.expm1(-lifted)

    def parts(p: Array, q: Array, shape: Shape) -> tuple[Array, Array]:
        (lifted, beyond), (excess, log_share, rest, _, other) = common(p, q, shape), shape
        fall = xp.exp(log_share) * xp.expm1(-excess * lifted)
        steep = xp.log(xp.maximum(rest + xp.exp(log_share - excess * lifted), TINY))
        return other * xp.exp(-q) + beyond, xp.where(fall > -0.5, xp.log1p(xp.maximum(fall, -0.5)), steep)

    def both(p: Array, q: Array, shape: Shape) -> tuple[Array, Array]:
        (first, beyond), (second, behind) = common(p, q, shape), common(q, p, turned(shape))
        overlap = xp.where(first < second, xp.exp(shape[3] - q) - beyond, xp.exp(shape[1] - p) - behind)
        return xp.maximum(overlap, 0.0), xp.log(shape[0]) + shape[3] + p - first - shape[0] * (first + second)

    return extreme_value(xp, shape, parts, both, turned)


def sizes(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Draws of ``a`` and ``b``."""
    common = gumbel_sizes((1 + shape[0],), rng) * np.exp(-np.stack(shape[1::2], axis=-1))
    own = rng.standard_exponential(common.shape) / np.maximum(np.stack(shape[2::2], axis=-1), 1e-200)
    return np.minimum(common, own)


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return -np.log(-np.expm1(-sizes(shape, rng)))


def _chi(shape: Shape) -> np.ndarray:
    r, first, second = 1 + shape[0], shape[1], shape[3]
    return np.exp(first) + np.exp(second) - np.exp(np.logaddexp(r * first, r * second) / r)


_PARAMETERS = kendalls_tau() | {"contrast": FORM, "balance": FORM}
COPULA = Copula("asymmetric-logistic", _PARAMETERS, _formulas, _draws, upper=_chi)
