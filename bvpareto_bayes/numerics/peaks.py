"""The peak of a log density and its shape there, by Newton's method on differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.numerics.differences import derivatives

_SHORTENINGS = np.r_[2.0, 0.5 ** np.arange(10), 0.0][:, None]


class Peak(NamedTuple):
    """``basis`` has columns one standard deviation long. ``level`` says that the search ended of itself."""

    point: np.ndarray
    height: float
    basis: np.ndarray
    steps: int
    level: bool


@np.errstate(all="ignore")
def peak_of(
    heights: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    basis: np.ndarray,
    step: float,
    gain: float,
    most: int = 40,
) -> Peak:
    """Moves along the columns of ``basis`` until a step gains less than ``gain``.

    The differences are taken over ``step`` standard deviations; one whole passes over a likelihood's small jumps.
    """
    size, height, count = basis.shape[1], heights(point[None])[0], 0
    for count in range(1, most + 1):

        def along(u: np.ndarray, point: np.ndarray = point, basis: np.ndarray = basis) -> np.ndarray:
            return heights(point + u @ basis.T)

        (score,), (hessian,) = derivatives(along, np.zeros((1, size)), np.array([height]), np.arange(size), step)
        if not np.isfinite(hessian).all():
            alone = ~np.isfinite(np.diag(hessian))
            basis = basis * np.where(alone if alone.any() else ~np.isfinite(hessian).all(axis=0), 0.4, 1.0)
            continue
        curvatures, axes = np.linalg.eigh(-hessian)
        bends = np.maximum(np.abs(curvatures), 0.1)
        trials = point + _SHORTENINGS * (basis @ axes @ (score @ axes / bends))
        found = np.nan_to_num(heights(trials), nan=-np.inf, neginf=-np.inf)
        point, gained, height = trials[found.argmax()], found.max() - height, found.max()
        basis = basis @ axes / np.sqrt(bends)
        basis /= np.maximum(np.linalg.norm(basis, axis=0) / 10, 1.0)  # A flat direction stays within reach.
        if gained < gain and bends.max() < 3 and np.all((curvatures > 0.3) | (np.linalg.norm(basis, axis=0) > 9.9)):
            return Peak(point, height, basis, count, True)
    return Peak(point, height, basis, count, False)
