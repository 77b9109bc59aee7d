"""Hüsler and Reiss's (1989) copula: ``V(a, b) = a Phi(k + log(a / b) / 2k) + b Phi(k + log(b / a) / 2k)``."""

from functools import cache

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.copulas.extreme_value import extreme_value
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

_SCORE, _ROUNDS = 7.2, 500
"""The normal score of the least ``tau``; and a bound on a simulation that takes about two rounds."""


@cache
def _inverse() -> np.ndarray:
    """The Chebyshev series of ``k`` over the normal level that is exceeded with probability ``tau / 2``."""
    from scipy.special import ndtr

    def tau(k: np.ndarray) -> np.ndarray:
        w, k = np.arange(-9, 17, 0.04), k[:, None]
        return (
            0.04
            / np.sqrt(2 * np.pi)
            * (np.exp(-w * w / 2) / (ndtr(w) + np.exp(2 * k * (k - w)) * ndtr(2 * k - w))).sum(axis=1)
        )

    def ratio(s: Array) -> Array:
        z = (s + 1) / 2 * _SCORE
        return root(lambda ratio: np.log(tau(ratio * z) / (2 * ndtr(-z))), 0.5 + 0 * z, 1.05 + 0 * z)

    return np.polynomial.chebyshev.chebinterpolate(ratio, 28).round(13)


def _formulas(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        z = xp.maximum(xp.normal_score(np.log(2) - xp.log(parameters[0])), 1e-12)
        k = z * xp.chebyshev(_inverse(), z * (2 / _SCORE) - 1)
        return k, 0.5 / k, -xp.log(k * np.sqrt(8 * np.pi))

    def parts(p: Array, q: Array, shape: Shape) -> tuple[Array, Array]:
        k, lead = shape[0], (q - p) * shape[1]
        beyond = xp.exp(-q) * xp.ndtr(k - lead) - xp.exp(-p) * xp.ndtr(-(k + lead))
        return xp.maximum(beyond, 0.0), xp.log_ndtr(k + lead)

    def both(p: Array, q: Array, shape: Shape) -> tuple[Array, Array]:
        k, lead = shape[0], (q - p) * shape[1]
        return xp.exp(-p) * xp.ndtr(-(k + lead)) + xp.exp(-q) * xp.ndtr(lead - k), shape[2] + q - (k + lead) ** 2 / 2

    return extreme_value(xp, shape, parts, both)


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """By extremal functions (Dombry, Engelke and Oesting, 2016)."""
    k = shape[0].ravel()
    a, arrival = rng.standard_exponential((2, len(k)))
    b = a * np.exp(2 * k * (k - rng.standard_normal(len(k))))
    left = np.flatnonzero(arrival < b)
    for _ in range(_ROUNDS):
        if not len(left):
            break
        kept = arrival[left] * np.exp(2 * k[left] * (k[left] - rng.standard_normal(len(left)))) > a[left]
        b[left[kept]] = arrival[left[kept]]
        arrival[left] += rng.standard_exponential(len(left))
        left = left[arrival[left] < b[left]]
    return -np.log(-np.expm1(-np.stack([a, b], axis=-1))).reshape(*shape[0].shape, 2)


def _chi(shape: Shape) -> np.ndarray:
    return 2 * arrays(np).ndtr(-shape[0])


COPULA = Copula("husler-reiss", kendalls_tau(), _formulas, _draws, upper=_chi)
