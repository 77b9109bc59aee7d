"""A mixture of Student t distributions fitted to draws: the heavy-tailed proposal of the samplers."""

import math
from typing import NamedTuple

import numpy as np

_ITERATIONS = 12
_DRAWS_PER_ENTRY = 6
_GUARD_WEIGHT, _GUARD_WIDTH = 0.08, 1.5


class StudentMixture(NamedTuple):
    """Components ``centres[k] + factors[k] @ t``, where ``t`` is standard multivariate t."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray
    freedom: int

    @classmethod
    def fit(cls, draws: np.ndarray, components: int, freedom: int, rng: np.random.Generator) -> "StudentMixture":
        """Up to ``components`` by Gaussian EM, and a wide one over all the draws that guards the tails."""
        count, size = draws.shape
        centre, factor = whitening(draws)
        white = np.linalg.solve(factor, (draws - centre).T)
        components = max(1, min(components, 2 * count // (_DRAWS_PER_ENTRY * size * (size + 3))))
        means = white[:, rng.choice(count, components, replace=False)].T / 2
        factors = np.eye(size) * np.linspace(0.6, 1.2, components)[:, None, None]
        weights = np.full(components, 1 / components)
        for _ in range(_ITERATIONS if components > 1 else 1):
            radii = _radii(white, means, factors)
            lp = (np.log(weights) - np.linalg.slogdet(factors)[1])[:, None] - radii / 2
            shares = np.exp(lp - lp.max(axis=0))
            shares /= shares.sum(axis=0)
            # A few imagined draws from the whole keep a small component from collapsing.
            totals = shares.sum(axis=1) + size
            weights, means = totals / totals.sum(), shares @ white.T / totals[:, None]
            offsets = white - means[:, :, None]
            scatter = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1) + 0.5 * size * np.eye(size)
            factors = np.linalg.cholesky(scatter / totals[:, None, None])
        return cls(
            np.r_[(1 - _GUARD_WEIGHT) * weights, _GUARD_WEIGHT],
            np.vstack([centre + means @ factor.T, centre]),
            factor @ np.vstack([factors * np.sqrt(1 - 1 / freedom), _GUARD_WIDTH * np.eye(size)[None]]),
            freedom,
        )

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        """``size`` points, one a row."""
        which = random_state.choice(len(self.weights), size, p=self.weights)
        points = random_state.standard_normal((size, self.centres.shape[1]))
        points *= np.sqrt(self.freedom / random_state.chisquare(self.freedom, size))[:, None]
        for k, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            points[which == k] = centre + points[which == k] @ factor.T
        return points

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """The log density at each row of ``x``."""
        power = (self.freedom + x.shape[1]) / 2
        constant = (
            math.lgamma(power) - math.lgamma(self.freedom / 2) - x.shape[1] / 2 * math.log(math.pi * self.freedom)
        )
        at_modes = constant + np.log(self.weights) - np.linalg.slogdet(self.factors)[1]
        return np.logaddexp.reduce(
            at_modes[:, None] - power * np.log1p(_radii(x.T, self.centres, self.factors) / self.freedom)
        )


def _radii(columns: np.ndarray, centres: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The squared Mahalanobis distance of each column from each component."""
    white = np.linalg.inv(factors) @ (columns - centres[:, :, None])
    return np.einsum("kin,kin->kn", white, white)


def whitening(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws' mean, and a square root of their covariance by QR, which loses no digits to a narrow ridge."""
    centre = draws.mean(axis=0)
    offsets = draws - centre
    floor = np.diag(1e-12 * np.abs(offsets).max(axis=0) + 1e-15 * np.abs(centre) + 1e-100)
    return centre, np.transpose(np.linalg.qr(np.vstack([offsets / np.sqrt(len(draws)), floor]), mode="r"))


def reshaped(factor: np.ndarray, points: np.ndarray, weights: np.ndarray, ess: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of weighted points, and a square root of their covariance, given their effective sample size.

    It is found where ``factor`` makes them round, which loses no digits. The correlations there are shrunk by the
    share of them that chance explains (Ledoit and Wolf, 2004).
    """
    centre, size = weights @ points, len(factor)
    white = np.linalg.solve(factor, (points - centre).T)
    covariance = (white * weights) @ white.T
    variances = np.diag(covariance) + 1e-8
    across = covariance - np.diag(np.diag(covariance))
    signal = ess * np.sum(across**2 / np.outer(variances, variances))
    trust = np.clip(1 - size * (size - 1) / (signal + 1e-9), 0.0, ess / (ess + size))
    return centre, factor @ np.linalg.cholesky(np.diag(variances) + trust * across)


def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index along the last axis, with probability proportional to its weight."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


def covariance_factor(information: np.ndarray) -> np.ndarray:
    """The Cholesky factor of an information matrix's inverse; NaN unless that is positive definite."""
    if np.isfinite(information).all():
        values, axes = np.linalg.eigh(information)
        if values[0] > 1e-14 * values[-1]:
            return np.linalg.cholesky((axes / values) @ axes.T)
    return np.full(information.shape, np.nan)
