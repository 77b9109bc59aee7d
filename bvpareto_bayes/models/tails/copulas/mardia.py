"""The copula of Mardia's Pareto: ``P(both exceeded) = (v1**-k + v2**-k - 1) ** (-1 / k)``."""

import numpy as np

from bvpareto_bayes.models.tails.copulas.archimedean import conditionals_and_quadrant
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Array, Backend


def _formulas(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        (tau,) = parameters
        k = 2 * tau / (1 - tau)
        return k, xp.log1p(k)

    def scale(t: Array, shape: Shape) -> Array:
        return t

    def size(p: Array) -> Array:
        return p

    def beyond(p: Array, q: Array, k: Array) -> Array:
        larger, smaller = xp.where(p > q, p, q), xp.where(p > q, q, p)
        return (larger - p) + xp.log1p(-xp.exp(k * (smaller - larger)) * xp.expm1(-k * smaller)) * (1 / k)

    def log_outlasts(p: Array, q: Array, k: Array) -> Array:
        return -(1 + k) * beyond(p, q, k)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        k, height = shape
        return height + q + k * (q - p) - (1 + 2 * k) * beyond(p, q, k)

    return Formulas(shape, scale, log_density, *conditionals_and_quadrant(xp, 1.0, size, beyond, log_outlasts))


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    k = shape[0]
    first, beyond = rng.standard_exponential((2, *k.shape))
    return np.stack([first, np.logaddexp(0.0, k * first + np.log(np.expm1(k * beyond / (1 + k)))) / k], axis=-1)


def _chi(shape: Shape) -> np.ndarray:
    return 2 ** (-1 / shape[0])


COPULA = Copula("mardia", kendalls_tau(), _formulas, _draws, upper=_chi)
