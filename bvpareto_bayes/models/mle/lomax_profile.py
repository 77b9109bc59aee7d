"""The maximum likelihood of Lomax samples, by a scan of the profile in ``beta``. A Marshall-Olkin margin is one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.numerics.peaks import STEP, Surface
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

_SPACING = 0.25
_NEARLY_EXPONENTIAL = 1e-6
_NEWTON_STEPS = 100


def cumulative_hazard(xp: Backend, start: Array, length: Array, beta: Array) -> Array:
    """Over a stretch of time, for ``alpha = 1``."""
    return xp.log1p(beta * length / (1 + beta * start))


@dataclass(frozen=True, eq=False)
class Times(Surface):
    """One sample. Each unit lasted from its ``entry`` to its ``time``, and ``failed`` is 1 if it failed just then.

    Those that failed within an interval after it have their times in ``start`` too, with the intervals' ``width``.
    """

    time: np.ndarray
    failed: np.ndarray
    entry: Array = 0.0
    start: Array = ()
    width: Array = ()

    @property
    def failures(self) -> float:
        return float(self.failed.sum() + len(self.start))

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The log likelihoods at the logs of ``alpha`` and ``beta``."""
        return self.log_likelihoods(points[:, 1], points[:, 0])[0]

    def log_likelihoods(self, log_beta: np.ndarray, log_alpha: Array = None) -> tuple[np.ndarray, np.ndarray]:
        """At each pair of logs; and the ``log_alpha``, which by default is the best for its ``beta``."""
        beta, exact = np.exp(log_beta)[:, None], self.failed.sum()
        lasted = cumulative_hazard(np, self.entry, self.time - self.entry, beta).sum(axis=1)
        within = cumulative_hazard(np, self.start, self.width, beta).T
        alpha = self.failures / (lasted + within.sum(axis=0) / 2) if log_alpha is None else np.exp(log_alpha)
        # alpha times the score is convex and falls, so Newton's method rises to its root.
        for _ in range(_NEWTON_STEPS if log_alpha is None and len(within) else 0):
            ratio = alpha * within / np.expm1(alpha * within)
            slope = alpha * lasted + np.sum(ratio * (ratio + alpha * within - 1), axis=0)
            step = (exact + ratio.sum(axis=0) - alpha * lasted) / slope
            alpha *= 1 + step
            if np.all(np.abs(step) < 1e-6):
                break
        densities = exact * (np.log(alpha) + log_beta) - np.log1p(beta * self.time) @ self.failed
        return densities - alpha * lasted + np.log(-np.expm1(-alpha * within)).sum(axis=0), np.log(alpha)


class Scan(NamedTuple):
    """The highest local maximum or, where none ``exists``, the end of the scan toward which the likelihood rises."""

    log_beta: float
    loglik: float
    exists: bool
    steps: int
    exponential: bool = False


def scan_profile(samples: Sequence[Times]) -> Scan:
    """The best ``beta`` for samples that share it, each with its own ``alpha``, a failure and a positive time.

    The profile can have several local maxima, or rise toward the exponential limit at ``beta = 0``. A failure at time
    zero also makes it unbounded as ``beta`` grows; that spike is no estimate, and is passed over.
    """
    positive = np.concatenate(
        [np.r_[sample.time, sample.entry, np.add(sample.start, sample.width)] for sample in samples]
    )
    positive = positive[positive > 0]
    grid = np.arange(np.log(_NEARLY_EXPONENTIAL / positive.max()), 12 - np.log(positive.min()), _SPACING)

    def profile(log_beta: np.ndarray) -> np.ndarray:
        return np.sum([sample.log_likelihoods(log_beta)[0] for sample in samples], axis=0)

    rising = np.diff(np.concatenate([profile(grid[block]) for block in blocks(len(grid), len(positive))])) > 0
    turns = np.flatnonzero(rising[:-1] & ~rising[1:])
    peaks = root(lambda t: profile(t + STEP) - profile(t - STEP), grid[turns], grid[turns + 2], xtol=1e-8)
    limit, far, *logs = profile(np.r_[grid[0] - 25, grid[-1] + 25, peaks])
    # With late entry or intervals the profile also levels off as beta grows, at a Pareto law that starts from zero.
    spike = any(sample.failed[sample.time == 0].any() for sample in samples)
    far = far if rising[-1] and not spike else -np.inf
    if logs and max(logs) > max(limit, far):
        return Scan(peaks[np.argmax(logs)], max(logs), True, len(grid))
    if far > limit or rising.all():
        return Scan(grid[-1], np.inf if spike else far, False, len(grid))
    return Scan(grid[0], limit, False, len(grid), exponential=True)
