"""The maximum likelihood of right-censored Lomax samples, by a scan of the profile in ``beta``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SPACING = 0.25
_NEARLY_EXPONENTIAL = 1e-6
_BLOCK = 1 << 18


class Times(NamedTuple):
    """One sample: each unit's time, and 1 where it failed then or 0 where it was censored."""

    time: np.ndarray
    failed: np.ndarray

    def log_likelihood(self, alpha: float, beta: float) -> float:
        e = np.log1p(beta * self.time)
        return float(self.failed.sum() * np.log(alpha * beta) - alpha * e.sum() - e @ self.failed)

    def best_alpha(self, beta: float) -> float:
        return float(self.failed.sum() / np.log1p(beta * self.time).sum())

    def derivatives(self, alpha: float, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information, in log ``alpha`` and log ``beta``."""
        z = beta * self.time
        share, exposure, weights = z / (1 + z), alpha * np.log1p(z).sum(), alpha + self.failed
        cross = alpha * share.sum()
        score = self.failed.sum() - np.array([exposure, weights @ share])
        return score, np.array([[exposure, cross], [cross, weights @ (share / (1 + z))]])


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
    from scipy.optimize import brentq

    positive = np.concatenate([sample.time[sample.time > 0] for sample in samples])
    grid = np.arange(np.log(_NEARLY_EXPONENTIAL / positive.max()), 12 - np.log(positive.min()), _SPACING)

    def slopes(log_beta: np.ndarray) -> np.ndarray:
        total = np.zeros(len(log_beta))
        for time, failed in samples:
            z = np.exp(log_beta)[:, None] * time
            share = z / (1 + z)
            total += failed.sum() * (1 - share.sum(axis=1) / np.log1p(z).sum(axis=1)) - share @ failed
        return total

    def height(log_beta: float) -> float:
        beta = float(np.exp(log_beta))
        return sum(sample.log_likelihood(sample.best_alpha(beta), beta) for sample in samples)

    blocks = np.array_split(grid, min(len(grid), 1 + len(grid) * len(positive) // _BLOCK))
    rising = np.concatenate([slopes(block) for block in blocks]) > 0
    roots = [
        brentq(lambda at: slopes(np.array([at]))[0], grid[i], grid[i + 1], xtol=1e-13)
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    limit = sum(float(failed.sum() * (np.log(failed.sum() / time.sum()) - 1)) for time, failed in samples)
    best = max(roots, key=height, default=None)
    if best is not None and height(best) > limit:
        return Peak(float(np.exp(best)), height(best), True, len(grid))
    if rising[0] and best is None:
        return Peak(float(np.exp(grid[-1])), np.inf, False, len(grid))
    return Peak(float(np.exp(grid[0])), limit, False, len(grid), exponential=True)
