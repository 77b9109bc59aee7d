"""Derivatives by central differences; and from them the delta method, and a log density's mode by Newton's method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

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


_SHORTENINGS = np.r_[2.0, 0.5 ** np.arange(10), 0.0][:, None]


class Surface(ABC):
    """A function to climb."""

    @abstractmethod
    def heights(self, points: np.ndarray) -> np.ndarray:
        """At each row of ``points``."""

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score and the Hessian along the columns of ``basis``, at a point of this height.

        These are central differences over ``step`` columns. A surface that has a cheaper way overrides this.
        """
        size = basis.shape[1]
        (score,), (hessian,) = derivatives(
            lambda u: self.heights(point + u @ basis.T), np.zeros((1, size)), np.array([height]), np.arange(size), step
        )
        return score, hessian


class Separable(Surface):
    """A surface whose Hessian is taken to be diagonal. That is far cheaper, and will do in a basis that nearly fits."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self._surface.heights(points)

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        up, down = (self.heights(point + move * basis.T) for move in (step, -step))
        return (up - down) / (2 * step), np.diag(up + down - 2 * height) / step**2


class Peak(NamedTuple):
    """``basis`` has columns one standard deviation long. ``level`` says that the search ended of itself.

    ``promise`` is the gain that the last step's slope and curvature foretold, which is nil at a stationary point.
    """

    point: np.ndarray
    height: float
    basis: np.ndarray
    steps: int
    level: bool
    promise: float = 0.0


@np.errstate(all="ignore")
def peak_of(
    surface: Surface,
    point: np.ndarray,
    basis: np.ndarray,
    step: float,
    gain: float,
    most: int = 40,
    reach: float = 10.0,
) -> Peak:
    """Moves along the columns of ``basis`` until a step gains less than ``gain``.

    The differences are taken over ``step`` standard deviations; one whole passes over a likelihood's small jumps.
    A flat direction's column grows no longer than ``reach``.
    """
    height, count = surface.heights(point[None])[0], 0
    for count in range(1, most + 1):
        score, hessian = surface.derivatives(point, height, basis, step)
        if not np.isfinite(hessian).all():
            alone = ~np.isfinite(np.diag(hessian))
            basis = basis * np.where(alone if alone.any() else ~np.isfinite(hessian).all(axis=0), 0.4, 1.0)
            continue
        curvatures, axes = np.linalg.eigh(-hessian)
        bends = np.maximum(np.abs(curvatures), 0.1)
        trials = point + _SHORTENINGS * (basis @ axes @ (score @ axes / bends))
        found = np.nan_to_num(surface.heights(trials), nan=-np.inf, neginf=-np.inf)
        point, gained, height = trials[found.argmax()], found.max() - height, found.max()
        basis = basis @ axes / np.sqrt(bends)
        basis /= np.maximum(np.linalg.norm(basis, axis=0) / reach, 1.0)
        if (
            gained < gain
            and bends.max() < 3
            and np.all((curvatures > 0.3) | (np.linalg.norm(basis, axis=0) > 0.99 * reach))
        ):
            return Peak(point, height, basis, count, True, np.sum((score @ axes) ** 2 / bends) / 2)
    return Peak(point, height, basis, count, False)
