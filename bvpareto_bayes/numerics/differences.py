"""Gradients, Hessians and the delta method, by central differences."""

from collections.abc import Callable
from functools import cache

import numpy as np

STEP = 2e-4


@cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = np.triu_indices(size, 1)
    axes = np.eye(size)
    half = np.vstack([axes, axes[first] + axes[second]])
    return np.vstack([half, -half]), first, second


def derivatives(
    function: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    step: float = STEP,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients and Hessians over the ``free`` coordinates, at points where the function has these values."""
    size = len(free)
    stencil, first, second = _stencil(size)
    moves = np.zeros((len(stencil), points.shape[1]))
    moves[:, free] = step * stencil
    around = function((points[:, None] + moves).reshape(-1, points.shape[1])).reshape(len(points), 2, -1)
    bends = (around[:, 0] + around[:, 1] - 2 * values[:, None]) / step**2
    hessians, diagonal = np.empty((len(points), size, size)), np.arange(size)
    hessians[:, diagonal, diagonal] = bends[:, :size]
    hessians[:, first, second] = hessians[:, second, first] = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
    return (around[:, 0, :size] - around[:, 1, :size]) / (2 * step), hessians


def delta_method(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The standard errors of a function's results, where its argument has the covariance ``factor @ factor.T``."""
    steps = np.minimum(1e-3, 1e-4 / np.abs(factor).max(axis=0))[:, None]
    up, down = (function(point + sign * steps * factor.T) for sign in (1, -1))
    return np.linalg.norm((up - down) / (2 * steps), axis=0)
