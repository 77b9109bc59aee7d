"""Student's t distribution for 2 to 65 degrees of freedom, in plain arithmetic that every backend can run.

Each function is a table of Chebyshev series, in its argument and in the log of the degrees of freedom. The tables are
interpolated here from SciPy's distribution function, on scales on which they are smooth.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array, Backend

FARTHEST = 550.0
"""The cumulative hazard of either tail at which `score` stops, so that its square stays finite."""

_LOW, _HIGH = np.log(1.99), np.log(65.5)
_BEND, _SCORE, _MIDDLE = 2.5, 33.2, 4.0
"""Where the tail's scale turns from the normal's to a power's; the last normal score, and where that scale turns."""


def _table(function: Callable[[np.ndarray, np.ndarray], np.ndarray], rows: int, columns: int) -> np.ndarray:
    s, other = chebyshev.chebpts1(rows), chebyshev.chebpts1(columns)
    values = function(s[:, None], np.exp(_LOW + (other + 1) / 2 * (_HIGH - _LOW)))
    return chebyshev.chebfit(s, chebyshev.chebfit(other, values.T, columns - 1).T, rows - 1)


def _other(xp: Backend, df: Array) -> Array:
    return (xp.log(df) - _LOW) * (2 / (_HIGH - _LOW)) - 1


@cache
def _gamma_ratio() -> np.ndarray:
    return _table(lambda s, df: -np.log(arrays(np).poch(df / 2, 0.5)) + 0 * s, 1, 20)[0]


def log_gamma_ratio(xp: Backend, df: Array) -> Array:
    """``log(Gamma(df / 2) / Gamma((df + 1) / 2))``."""
    return xp.chebyshev(_gamma_ratio(), _other(xp, df))


@cache
def _tail() -> np.ndarray:
    def ratio(s: np.ndarray, df: np.ndarray) -> np.ndarray:
        w = _BEND * (s + 1) / (2 * _BEND + (1 - s) * np.sqrt(df))
        return np.log(arrays(np).stdtr(df, -w * np.sqrt(df / (1 - w * w)))) - df / 2 * np.log1p(-w * w)

    return _table(ratio, 20, 14)


def log_beyond(xp: Backend, size: Array, df: Array) -> Array:
    """The log probability of exceeding a level that is not negative."""
    w = size / xp.sqrt(df + size * size)
    s = 2 * w * (xp.sqrt(df) + _BEND) / (w * xp.sqrt(df) + _BEND) - 1
    return xp.chebyshev(_tail(), s, _other(xp, df)) - df / 2 * xp.log1p(size * size * (1 / df))


def log_cdf(xp: Backend, x: Array, df: Array) -> Array:
    tail = log_beyond(xp, xp.where(x < 0, -x, x), df)
    return xp.where(x < 0, tail, xp.log1p(-xp.exp(tail)))


@cache
@np.errstate(all="ignore")
def _quantile() -> np.ndarray:
    def ratio(s: np.ndarray, df: np.ndarray) -> np.ndarray:
        z = _MIDDLE * _SCORE * (s + 1) / (2 * _MIDDLE + (1 - s) * _SCORE)

        def gap(ratio: np.ndarray) -> np.ndarray:
            return log_beyond(arrays(np), np.sqrt(df * np.expm1((ratio * z) ** 2 / df)), df) - arrays(np).log_ndtr(-z)

        return root(gap, 0.9, np.minimum(1.3, np.sqrt(690 * df) / z))

    return _table(ratio, 44, 22)


def score(xp: Backend, t: Array, df: Array) -> Array:
    """The level that is exceeded with probability ``exp(-t)``."""
    z = xp.normal_score(xp.minimum(t, FARTHEST))
    size = xp.where(z < 0, -z, z)
    s = 2 * (1 + _MIDDLE / _SCORE) * size / (size + _MIDDLE) - 1
    y = z * xp.chebyshev(_quantile(), s, _other(xp, df))
    growth = xp.maximum(y * y * (1 / df), 1e-100)
    return y * xp.sqrt(xp.expm1(growth) / growth)
