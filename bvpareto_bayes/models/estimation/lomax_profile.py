"""The maximum likelihood of Lomax samples, by a scan of the profile in ``beta``. A Marshall-Olkin margin is one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

_SPACING = 0.25
_NEARLY_EXPONENTIAL = 1e-6
_BLOCK = 1 << 18
_NEWTON_STEPS = 100
_NONE = np.empty(0)


def exposure(xp: Backend, start: Array, length: Array, beta: Array) -> Array:
    """The hazard over a stretch of time, for ``alpha = 1``."""
    return xp.log1p(beta * length / (1 + beta * start))


class Times(NamedTuple):
    """One sample. Each unit lasted from its ``entry`` to its ``time``, and ``failed`` is 1 if it failed just then.

    Those that failed within an interval after it have their times in ``start`` too, with the intervals' ``width``.
    """

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray | float = 0.0
    start: np.ndarray = _NONE
    width: np.ndarray = _NONE

    @property
    def failures(self) -> float:
        return float(self.failed.sum() + len(self.start))

    def exposures(self, beta: Array) -> tuple[Array, Array]:
        """For ``alpha = 1``, the hazard that all units lasted through, and that over each interval."""
        beta = np.asarray(beta)[..., None]
        lasted = exposure(np, self.entry, self.time - self.entry, beta).sum(axis=-1)
        return lasted, exposure(np, self.start, self.width, beta)

    def log_likelihood(self, alpha: float, beta: float) -> float:
        lasted, within = self.exposures(beta)
        exact = self.failed.sum() * np.log(alpha * beta) - np.log1p(beta * self.time) @ self.failed
        return float(exact - alpha * lasted + np.log(-np.expm1(-alpha * within)).sum())

    def best_alpha(self, beta: Array) -> Array:
        """``alpha`` times the score is convex and falls, so Newton's method rises to its root from zero."""
        lasted, within = self.exposures(beta)
        alpha = self.failures / (lasted + within.sum(axis=-1) / 2)
        for _ in range(_NEWTON_STEPS * bool(len(self.start))):
            u = alpha[..., None] * within
            ratio = u * _odds(u)
            step = (self.failed.sum() + ratio.sum(axis=-1) - alpha * lasted) / (
                lasted + (ratio * (ratio + u - 1)).sum(axis=-1) / alpha
            )
            alpha = alpha + step
            if np.all(np.abs(step) < 1e-9 * alpha):
                break
        return alpha

    def slope(self, beta: np.ndarray) -> np.ndarray:
        """Of the profile likelihood, in log ``beta``."""
        alpha, rate = self.best_alpha(beta), beta[:, None]
        lasted = _rise(self.entry, self.time - self.entry, rate)[0].sum(axis=1)
        odds = _odds(alpha[:, None] * exposure(np, self.start, self.width, rate))
        within = (_rise(self.start, self.width, rate)[0] * odds).sum(axis=1)
        return (1 / (1 + rate * self.time)) @ self.failed + alpha * (within - lasted)

    def derivatives(self, alpha: float, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information, in log ``alpha`` and log ``beta``."""
        z, (lasted, within) = beta * self.time, self.exposures(beta)
        # The hazard that was lasted through counts against the likelihood, and that of an interval by its odds.
        odds, rises = _odds(alpha * within), np.array(_rise(self.start, self.width, beta))
        net = alpha * (np.r_[lasted, np.sum(_rise(self.entry, self.time - self.entry, beta), axis=1)])
        net -= alpha * np.vstack([within, rises]) @ odds
        score = np.array([self.failed.sum(), self.failed @ (1 / (1 + z))]) - net[:2]
        slopes = alpha * np.array([within, rises[0]])
        information = np.array([[net[0], net[1]], [net[1], net[2] + self.failed @ (z / (1 + z) ** 2)]])
        return score, information + (slopes * odds * (1 + odds)) @ slopes.T


def _odds(hazard: np.ndarray) -> np.ndarray:
    """Of lasting through it."""
    return np.exp(-hazard) / -np.expm1(-hazard)


def _rise(start: Array, length: Array, beta: Array) -> tuple[Array, Array]:
    """The first and second derivatives of `exposure` in log ``beta``."""
    before, after = 1 / (1 + beta * start), 1 / (1 + beta * (start + length))
    first = beta * length * before * after
    return first, first * (before + after - 1)


class Peak(NamedTuple):
    """The highest local maximum or, where none ``exists``, the end of the scan toward which the likelihood rises."""

    beta: float
    loglik: float
    exists: bool
    steps: int
    exponential: bool = False


def find_peak(samples: Sequence[Times]) -> Peak:
    """The best ``beta`` for samples that share it, each with its own ``alpha``, a failure and a positive time.

    The profile can have several local maxima, or rise toward the exponential limit at ``beta = 0``. A failure at time
    zero also makes it unbounded as ``beta`` grows; that spike is no estimate, and is passed over.
    """
    positive = np.concatenate([np.r_[sample.time, sample.entry, sample.start + sample.width] for sample in samples])
    positive = positive[positive > 0]
    grid = np.arange(np.log(_NEARLY_EXPONENTIAL / positive.max()), 12 - np.log(positive.min()), _SPACING)

    def slopes(log_beta: np.ndarray) -> np.ndarray:
        return np.sum([sample.slope(np.exp(log_beta)) for sample in samples], axis=0)

    def height(log_beta: float) -> float:
        beta = float(np.exp(log_beta))
        return sum(sample.log_likelihood(sample.best_alpha(beta), beta) for sample in samples)

    blocks = np.array_split(grid, min(len(grid), 1 + len(grid) * len(positive) // _BLOCK))
    rising = np.concatenate([slopes(block) for block in blocks]) > 0
    turns = np.flatnonzero(rising[:-1] & ~rising[1:])
    roots = root(slopes, grid[turns], grid[turns + 1], xtol=1e-13).tolist()
    limit, best = height(grid[0] - 25), max(roots, key=height, default=None)
    # With late entry or intervals the profile also levels off as beta grows, at a Pareto law that starts from zero.
    spike = any(sample.failed[sample.time == 0].any() for sample in samples)
    far = height(grid[-1] + 25) if rising[-1] and not spike else -np.inf
    if best is not None and height(best) > max(limit, far):
        return Peak(float(np.exp(best)), height(best), True, len(grid))
    if far > limit or (rising[0] and best is None):
        return Peak(float(np.exp(grid[-1])), np.inf if spike else far, False, len(grid))
    return Peak(float(np.exp(grid[0])), limit, False, len(grid), exponential=True)
