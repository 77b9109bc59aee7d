"""Joint laws with exact joint tails, whose margins are not generalised Pareto. Most are in no fitted family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import ndtr

import bvpareto_bayes as bv

_MARGINS = stats.lognorm(1.0), stats.weibull_min(1.5)


class Law(NamedTuple):
    """``corner`` gives the levels that each column exceeds with a probability, and the probability that both do."""

    draw: Callable[[int, np.random.Generator], np.ndarray]
    corner: Callable[[float], tuple[list[float], float]]


def _copula(draw: Callable[[int, np.random.Generator], np.ndarray], both: Callable[[float], float]) -> Law:
    """From pairs of survival probabilities, and the chance that both are below one."""

    def rows(count: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([margin.isf(v) for margin, v in zip(_MARGINS, draw(count, rng).T, strict=True)])

    return Law(rows, lambda v: ([margin.isf(v) for margin in _MARGINS], both(v)))


def _family(name: str, **parameters: float) -> Law:
    law = bv.distribution(name, xi=0, **parameters)  # type: ignore[arg-type]
    return _copula(lambda count, rng: np.exp(-law.rvs(count, rng)), lambda v: float(law.sf([-np.log(v)] * 2)))


def _either(share: float, first: Law, second: Law) -> Law:
    return Law(
        lambda count, rng: np.where(rng.random((count, 1)) < share, first.draw(count, rng), second.draw(count, rng)),
        lambda v: (first.corner(v)[0], share * first.corner(v)[1] + (1 - share) * second.corner(v)[1]),
    )


def _joe(theta: float) -> Law:
    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        chance = rng.beta(1 / theta, 1 - 1 / theta, (count, 1)).clip(1e-100, 1 - 1e-16)
        frailty = np.ceil(rng.standard_exponential((count, 1)) / -np.log1p(-chance))
        return (-np.expm1(-rng.standard_exponential((count, 2)) / frailty)) ** (1 / theta)

    return _copula(draw, lambda v: v * (2 - (2 - v**theta) ** (1 / theta)))


def _bb1(theta: float, delta: float) -> Law:
    """With ``delta`` 1 it is Clayton's."""

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        sizes = bv.distribution("inverted-logistic", xi=0, tau=1 - 1 / delta).rvs(count, rng)
        return -np.expm1(-np.log1p(sizes / rng.gamma(1 / theta, size=(count, 1))) / theta)

    return _copula(draw, lambda v: 2 * v - 1 + (1 + 2 ** (1 / delta) * ((1 - v) ** -theta - 1)) ** (-1 / theta))


def _marshall_olkin(common: float) -> Law:
    """A shock with this share of each column's rate ends both."""

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.standard_exponential((count, 3)) / [common, 1 - common, 1 - common]
        return np.exp(-np.minimum(shocks[:, :1], shocks[:, 1:]))

    return _copula(draw, lambda v: v ** (2 - common))


def _normal_mixture(
    mean: Callable[[np.ndarray], np.ndarray], sd: Callable[[np.ndarray], np.ndarray], rho: float
) -> Law:
    """Normal rows, given a standard exponential that they share. The first column is then exponentiated."""
    w = np.arange(0.025, 40, 0.05)
    weights, means, sds = np.exp(-w) / np.exp(-w).sum(), mean(w) + 0 * w, sd(w) + 0 * w

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        own = rng.choice(len(w), (count, 1), p=weights)
        x = means[own] + sds[own] * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], count)
        return np.column_stack([np.exp(x[:, 0] / 2), x[:, 1]])

    def corner(v: float) -> tuple[list[float], float]:
        level = optimize.brentq(lambda x: weights @ ndtr((means - x) / sds) - v, 0, 100)
        h = (level - means) / sds

        def growth(angle: float) -> float:
            return weights @ np.exp(-h * h / (1 + np.sin(angle))) / (2 * np.pi)

        return [np.exp(level / 2), level], weights @ ndtr(-h) ** 2 + integrate.quad(
            growth, 0, np.arcsin(rho), epsabs=0
        )[0]

    return Law(draw, corner)


FITTED = {
    "Logistic, `tau` 0.3": _family("logistic", tau=0.3),
    "Gaussian, `tau` 0.4": _family("gaussian", tau=0.4),
    "Frank, 5": _family("frank", tau=0.4567),
    "Student t, 4 degrees, `tau` 0.4": _family("student", tau=0.4, df=4),
    "Hüsler-Reiss, `tau` 0.3": _family("husler-reiss", tau=0.3),
    "A fifth logistic 0.75, the rest Gaussian 0.1": _either(
        0.2, _family("logistic", tau=0.75), _family("gaussian", tau=0.1)
    ),
    "Clayton, `tau` 0.4": _bb1(4 / 3, 1),
}
OUTSIDE = {
    "Joe, 1.8": _joe(1.8),
    "Marshall-Olkin, with 25% ties": _marshall_olkin(0.4),
    "Normal noise about an exponential factor": _normal_mixture(lambda w: 0.7 * w, np.ones_like, 0.2),
    "Gaussian 0.6 or 0.1, half each": _either(0.5, _family("gaussian", tau=0.6), _family("gaussian", tau=0.1)),
}
UNTUNED = {
    "BB1 (0.7, 1.25)": _bb1(0.7, 1.25),
    "Elliptical Laplace, correlation 0.4": _normal_mixture(np.zeros_like, np.sqrt, 0.4),
    "Skewed variance-gamma": _normal_mixture(lambda w: 0.5 * w, np.sqrt, 0.1),
}
"""These had no part in any choice of the design."""

LAWS = FITTED | OUTSIDE | UNTUNED
