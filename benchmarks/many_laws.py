"""Laws of many columns, with the exact probability that all exceed a level. None is written as a vine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_NODES = np.linspace(-12, 12, 2401)


class Copula(NamedTuple):
    """``chances(rows, columns, rng)`` draws each value's chance of being exceeded; ``all_beyond(v, columns)``."""

    chances: Callable[[int, int, np.random.Generator], np.ndarray]
    all_beyond: Callable[[float, int], float]


def _loadings(columns: int, low: float, high: float) -> np.ndarray:
    return np.linspace(low, high, columns)


def _normals(rows: int, loadings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return loadings * rng.standard_normal((rows, 1)) + np.sqrt(1 - loadings**2) * rng.standard_normal(
        (rows, len(loadings))
    )


def _normals_beyond(level: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    scores = (loadings * _NODES[:, None] - np.asarray(level)[..., None, None]) / np.sqrt(1 - loadings**2)
    return np.trapezoid(np.exp(special.log_ndtr(scores).sum(axis=-1)) * stats.norm.pdf(_NODES), _NODES)


def gaussian(low: float, high: float) -> Copula:
    """One common factor, whose loadings run from ``low`` to ``high``."""
    return Copula(
        lambda rows, columns, rng: special.ndtr(-_normals(rows, _loadings(columns, low, high), rng)),
        lambda v, columns: float(_normals_beyond(stats.norm.isf(v), _loadings(columns, low, high))),
    )


def student(df: float, low: float, high: float) -> Copula:
    def chances(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
        x = _normals(rows, _loadings(columns, low, high), rng) * np.sqrt(df / rng.chisquare(df, (rows, 1)))
        return special.stdtr(df, -x)

    def all_beyond(v: float, columns: int) -> float:
        levels = np.geomspace(1e-3, 12, 600)
        squares = df * (levels / stats.t.isf(v, df)) ** 2
        heights = _normals_beyond(levels, _loadings(columns, low, high)) * stats.chi2.pdf(squares, df) * squares
        return float(np.trapezoid(heights, np.log(squares)))

    return Copula(chances, all_beyond)


def logistic(tau: float) -> Copula:
    """By a positive stable frailty (Kanter, 1975)."""
    alpha = 1 - tau

    def chances(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
        angle, e = rng.uniform(0, np.pi, (rows, 1)), rng.standard_exponential((rows, 1))
        stable = np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * (np.sin(tau * angle) / e) ** (tau / alpha)
        return -np.expm1(-((rng.standard_exponential((rows, columns)) / stable) ** alpha))

    def all_beyond(v: float, columns: int) -> float:
        k = np.arange(1, columns + 1)
        return float((-1.0) ** k * special.comb(columns, k) @ np.expm1(k**alpha * np.log1p(-v)))

    return Copula(chances, all_beyond)


def blocks(*parts: Copula) -> Copula:
    """Independent blocks of about equal size."""

    def sizes(columns: int) -> list[int]:
        return [len(own) for own in np.array_split(range(columns), len(parts))]

    return Copula(
        lambda rows, columns, rng: np.hstack(
            [part.chances(rows, size, rng) for part, size in zip(parts, sizes(columns), strict=True)]
        ),
        lambda v, columns: float(
            np.prod([part.all_beyond(v, size) for part, size in zip(parts, sizes(columns), strict=True)])
        ),
    )
