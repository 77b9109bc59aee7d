"""The four tail families: each a copula, its shape for a Kendall's tau, its far tail, and its draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails import copulas
from bvpareto_bayes.priors import SIGNED_UNIT, UNIT, Support
from bvpareto_bayes.support.types import Array, Backend

AVERAGE = "tail"
"""The family that is the four together."""

_NEAREST = np.float64(1e-12)
"""How near tau comes to an end of its range, where the formulas divide by zero."""


class Parameters(NamedTuple):
    """Leading axes, if any, are a batch. All but ``tau`` have a last axis over the two margins."""

    threshold: Array
    zeta: Array
    sigma: Array
    xi: Array
    tau: Array


@dataclass(frozen=True)
class Family:
    """A choice of dependence.

    Attributes
    ----------
    shape_at
        The copula's own parameter at a tau. Plain arithmetic, so that Numba compiles it too.
    exposures
        Pairs of exposures, for an array of shapes and a generator.
    upper, lower
        The coefficients of tail dependence at a shape.
    """

    name: str
    copula: Callable[[Backend], copulas.Copula]
    shape_at: Callable[[Backend, Array], Array]
    exposures: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    upper: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    lower: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    taus: Support = UNIT

    def shape(self, xp: Backend, tau: Array) -> Array:
        return self.shape_at(xp, xp.minimum(xp.maximum(tau, self.taus.lower + _NEAREST), 1 - _NEAREST))


def _gumbel_shape(xp: Backend, tau: Array) -> Array:
    return 1 / (1 - tau)


def _mardia_shape(xp: Backend, tau: Array) -> Array:
    return 2 * tau / (1 - tau)


def _gaussian_shape(xp: Backend, tau: Array) -> Array:
    return xp.tan(np.pi / 4 * (1 - tau))


def _gumbel_sizes(r: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``N`` is a mixture of two gammas, and the share of ``a**r`` in ``N**r`` is uniform (Genest and Rivest, 1993)."""
    norm, share = rng.standard_gamma(1 + (rng.random(r.shape) < 1 / r)), rng.random(r.shape)
    return np.stack([norm * share ** (1 / r), norm * (1 - share) ** (1 / r)], axis=-1)


def _logistic_exposures(r: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.log1p(1 / np.expm1(_gumbel_sizes(r, rng)))


def _mardia_exposures(k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    first, beyond = rng.standard_exponential((2, *k.shape))
    return np.stack([first, np.logaddexp(0.0, k * first + np.log(np.expm1(k * beyond / (1 + k)))) / k], axis=-1)


def _gaussian_exposures(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    from scipy.special import log_ndtr

    common, own = rng.standard_normal((2, *shape.shape)) / np.sqrt(1 + shape**2)
    return -log_ndtr(np.stack([common + shape * own, common - shape * own], axis=-1))


def _gumbel_chi(r: np.ndarray) -> np.ndarray:
    return 2 - 2 ** (1 / r)


def _mardia_chi(k: np.ndarray) -> np.ndarray:
    return 2 ** (-1 / k)


FAMILIES = {
    family.name: family
    for family in (
        Family("logistic", copulas.logistic, _gumbel_shape, _logistic_exposures, upper=_gumbel_chi),
        Family("mardia", copulas.mardia, _mardia_shape, _mardia_exposures, upper=_mardia_chi),
        Family("gaussian", copulas.gaussian, _gaussian_shape, _gaussian_exposures, taus=SIGNED_UNIT),
        Family("inverted-logistic", copulas.inverted_logistic, _gumbel_shape, _gumbel_sizes, lower=_gumbel_chi),
    )
}
