"""The normal distribution's tail and its inverse in plain arithmetic, so that loops over them vectorise.

Each is a Chebyshev series, interpolated here from SciPy's function on a scale on which it is smooth.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import special

from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.numerics.elementary import LOG2, exp, expm1, log, log1p
from bvpareto_bayes.support.types import Array

_NEAR, _FAR = math.log(2 * LOG2) / 2, math.log(150.0)
"""The range of the log of ``sqrt(-2 log p)``, from the median outwards."""


def _scaled_erfc(s: Array) -> Array:
    x = 3.75 * (1 + s) / (1 - s)
    return (1 + 2 * x) * special.erfcx(x)


def _shortfall(s: Array) -> Array:
    radius = np.exp(_NEAR + (s + 1) / 2 * (_FAR - _NEAR))
    return radius * (radius + special.ndtri_exp(-(radius**2) / 2))


_ERFC, _SHORTFALL = chebinterpolate(_scaled_erfc, 21), chebinterpolate(_shortfall, 31)


@inline
def _tail_ratio(z: float) -> float:
    """The probability beyond ``|z|``, over ``exp(-z**2 / 2)``."""
    x = abs(z) * math.sqrt(0.5)
    s, later, last = (x - 3.75) / (x + 3.75), 0.0, 0.0
    for k in range(21, 0, -1):
        later, last = 2 * s * later + (_ERFC[k] - last), later
    return (s * later + (_ERFC[0] - last)) / (2 + 4 * x)


@inline
def ndtr(z: float) -> float:
    """The standard normal CDF."""
    tail = _tail_ratio(z) * exp(-z * z / 2)
    return tail if z < 0 else 1 - tail


@inline
def log_ndtr(z: float) -> float:
    ratio = _tail_ratio(z)
    return log(ratio) - z * z / 2 if z < 0 else log1p(-ratio * exp(-z * z / 2))


@inline
def normal_score(t: float) -> float:
    """The level that a standard normal exceeds with probability ``exp(-t)``, for ``t`` up to 10,000."""
    square = 2 * (t if t > LOG2 else -log(-expm1(-t)))
    s, later, last = (log(square) - 2 * _NEAR) * (1 / (_FAR - _NEAR)) - 1, 0.0, 0.0
    for k in range(31, 0, -1):
        later, last = 2 * s * later + (_SHORTFALL[k] - last), later
    size = (square - (s * later + (_SHORTFALL[0] - last))) / math.sqrt(square)
    return size if t > LOG2 else -size
