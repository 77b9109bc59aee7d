"""The maximum likelihood of Lomax samples, by a scan of the profile in ``beta``. A Marshall-Olkin margin is one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.numerics.peaks import derivatives
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

_SPACING = 0.25
_NEARLY_EXPONENTIAL = 1e-6
_BLOCK = 1 << 18
_NEWTON_STEPS = 100
_NONE = np.empty(0)


def cumulative_hazard(xp: Backend, start: Array, length: Array, beta: Array) -> Array:
    """Over a stretch of time, for ``alpha = 1``."""
    return xp.log1p(beta * length / (1 + beta * start))


class Times(NamedTuple):
    """One sample. Each unit lasted from its ``entry`` to its ``time``, and ``failed`` is 1 if it failed just then.

    Those that failed within an interval after it have their times in ``start`` too, with the intervals' ``width``.
    """

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray = np.zeros(1)
    start: np.ndarray = _NONE
    width: np.ndarray = _NONE
    ranged: np.ndarray = _NONE
    """Marks those units."""

    @property
    def failures(self) -> float:
        return float(self.failed.sum() + len(self.start))

    def hazards(self, beta: Array) -> tuple[Array, Array]:
        """For ``alpha = 1``, the hazard that all units lasted through, and that over each interval."""
        beta = np.asarray(beta)[..., None]
        lasted = cumulative_hazard(np, self.entry, self.time - self.entry, beta).sum(axis=-1)
        return lasted, cumulative_hazard(np, self.start, self.width, beta)

    def best_alpha(self, beta: Array) -> Array:
        """``alpha`` times the score is convex and falls, so Newton's method rises to its root from zero."""
        lasted, within = self.hazards(beta)
        alpha = self.failures / (lasted + within.sum(axis=-1) / 2)
        for _ in range(_NEWTON_STEPS if len(self.start) else 0):
            u = alpha[..., None] * within
            ratio = u * _odds(u)
            step = (self.failed.sum() + ratio.sum(axis=-1) - alpha * lasted) / (
                lasted + (ratio * (ratio + u - 1)).sum(axis=-1) / alpha
            )
            alpha = alpha + step
            if np.all(np.abs(step) < 1e-9 * alpha):
                break
        return alpha

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """At each row's ``alpha`` and ``beta``."""
        alpha, beta = points.T
        lasted, within = self.hazards(beta)
        exact = self.failed.sum() * np.log(alpha * beta) - np.log1p(np.outer(beta, self.time)) @ self.failed
        return exact - alpha * lasted + np.log(-np.expm1(-alpha[:, None] * within)).sum(axis=1)

    def slope(self, beta: np.ndarray) -> np.ndarray:
        """Of the profile likelihood, in log ``beta``."""
        alpha, rate = self.best_alpha(beta), beta[:, None]
        lasted = _rise(self.entry, self.time - self.entry, rate).sum(axis=1)
        odds = _odds(alpha[:, None] * cumulative_hazard(np, self.start, self.width, rate))
        within = (_rise(self.start, self.width, rate) * odds).sum(axis=1)
        return (1 / (1 + rate * self.time)) @ self.failed + alpha * (within - lasted)

    def derivatives(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information, at these logs of ``alpha`` and ``beta``."""
        here = self.log_likelihoods(np.exp([logs]))
        (score,), (hessian,) = derivatives(lambda x: self.log_likelihoods(np.exp(x)), logs[None], here, np.arange(2))
        return score, -hessian


def _odds(hazard: np.ndarray) -> np.ndarray:
    """Of lasting through it."""
    return np.exp(-hazard) / -np.expm1(-hazard)


def _rise(start: Array, length: Array, beta: Array) -> Array:
    """The derivative of `cumulative_hazard` in log ``beta``."""
    return beta * length / ((1 + beta * start) * (1 + beta * (start + length)))


class Scan(NamedTuple):
    """The highest local maximum or, where none ``exists``, the end of the scan toward which the likelihood rises."""

    beta: float
    loglik: float
    exists: bool
    steps: int
    exponential: bool = False


def scan_profile(samples: Sequence[Times]) -> Scan:
    """The best ``beta`` for samples that share it, each with its own ``alpha``, a failure and a positive time.

    The profile can have several local maxima, or rise toward the exponential limit at ``beta = 0``. A failure at time
    zero also makes it unbounded as ``beta`` grows; that spike is no estimate, and is passed over.
    """
    positive = np.concatenate([np.r_[sample.time, sample.entry, sample.start + sample.width] for sample in samples])
    positive = positive[positive > 0]
    grid = np.arange(np.log(_NEARLY_EXPONENTIAL / positive.max()), 12 - np.log(positive.min()), _SPACING)

    def slopes(log_beta: np.ndarray) -> np.ndarray:
        return np.sum([sample.slope(np.exp(log_beta)) for sample in samples], axis=0)

    def profile(log_beta: float) -> float:
        beta = np.exp(log_beta)
        return sum(each.log_likelihoods(np.array([[each.best_alpha(beta), beta]]))[0] for each in samples)

    blocks = np.array_split(grid, min(len(grid), 1 + len(grid) * len(positive) // _BLOCK))
    rising = np.concatenate([slopes(block) for block in blocks]) > 0
    turns = np.flatnonzero(rising[:-1] & ~rising[1:])
    roots = root(slopes, grid[turns], grid[turns + 1], xtol=1e-13).tolist()
    limit, best = profile(grid[0] - 25), max(roots, key=profile, default=None)
    # With late entry or intervals the profile also levels off as beta grows, at a Pareto law that starts from zero.
    spike = any(sample.failed[sample.time == 0].any() for sample in samples)
    far = profile(grid[-1] + 25) if rising[-1] and not spike else -np.inf
    if best is not None and profile(best) > max(limit, far):
        return Scan(np.exp(best), profile(best), True, len(grid))
    if far > limit or (rising[0] and best is None):
        return Scan(np.exp(grid[-1]), np.inf if spike else far, False, len(grid))
    return Scan(np.exp(grid[0]), limit, False, len(grid), exponential=True)
