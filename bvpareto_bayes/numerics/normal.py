"""The normal distribution's tail and its inverse in plain arithmetic, for compiled loops.

Each is a Chebyshev series, interpolated here from SciPy's function on a scale on which it is smooth.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import special

from bvpareto_bayes.numerics.elementary import LOG2
from bvpareto_bayes.support.types import Array, Backend

_NEAR, _FAR = math.log(2 * LOG2) / 2, math.log(150.0)
"""The range of the log of ``sqrt(-2 log p)``, from the median outwards."""


def _scaled_erfc(s: Array) -> Array:
    x = 3.75 * (1 + s) / (1 - s)
    return (1 + 2 * x) * special.erfcx(x)


def _shortfall(s: Array) -> Array:
    radius = np.exp(_NEAR + (s + 1) / 2 * (_FAR - _NEAR))
    return radius * (radius + special.ndtri_exp(-(radius**2) / 2))


_ERFC, _SHORTFALL = chebinterpolate(_scaled_erfc, 21), chebinterpolate(_shortfall, 31)


def _tail_ratio(xp: Backend, z: Array) -> Array:
    """The probability beyond ``|z|``, over ``exp(-z**2 / 2)``."""
    x = xp.abs(z) * math.sqrt(0.5)
    return xp.chebyshev(_ERFC, (x - 3.75) / (x + 3.75)) / (2 + 4 * x)


def ndtr(xp: Backend, z: Array) -> Array:
    """The standard normal CDF."""
    tail = _tail_ratio(xp, z) * xp.exp(-z * z / 2)
    return xp.where(z < 0, tail, 1 - tail)


def log_ndtr(xp: Backend, z: Array) -> Array:
    ratio = _tail_ratio(xp, z)
    return xp.where(z < 0, xp.log(ratio) - z * z / 2, xp.log1p(-ratio * xp.exp(-z * z / 2)))


def normal_score(xp: Backend, t: Array) -> Array:
    """The level that a standard normal exceeds with probability ``exp(-t)``, for ``t`` up to 10,000."""
    square = 2 * xp.where(t > LOG2, t, -xp.log(-xp.expm1(-t)))
    shortfall = xp.chebyshev(_SHORTFALL, (xp.log(square) - 2 * _NEAR) * (1 / (_FAR - _NEAR)) - 1)
    return (square - shortfall) / xp.sqrt(square) * xp.where(t > LOG2, 1.0, -1.0)
