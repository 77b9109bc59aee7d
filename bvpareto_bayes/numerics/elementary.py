"""Exponentials, logarithms and the priors' log densities in plain arithmetic, so that kernels' loops vectorise.

They are good to about 1e-15.
"""

import math
from typing import Any

import numpy as np
from numba import float64, int64, uint64
from numba.extending import intrinsic

from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.priors import Terms

LOG2 = math.log(2)
BLOCK = 960
"""How many mantissas, each below 2, can be multiplied without overflow."""

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
MANTISSA, ONE = (1 << 52) - 1, 1023 << 52
ROOT_HALF = 0x3FE6A09E667F3BCD
TWO_52 = 0x4330000000000000


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return cast


as_bits, as_float = _bit_cast(float64, int64), _bit_cast(int64, float64)


@inline
def span(start: int, stop: int) -> range:
    """A range of indices that cannot be negative, and so count from an array's end, which no vector could do."""
    return range(uint64(start), uint64(stop))


@inline
def mantissa(y: float) -> float:
    """``y`` scaled into ``[1, 2)``. A sum of logs is the log of the mantissas' product, plus the exponents' sum."""
    return as_float((as_bits(y) & MANTISSA) | ONE)


@inline
def exponent(y: float) -> int:
    return (as_bits(y) >> 52) - 1023


@inline
def remainder_series(t: float, k: float) -> float:
    """``exp(r) - 1``, where ``r = t - k log 2`` is small."""
    r = t - k * _LOG2_HIGH - k * _LOG2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))))
    return r * odd + s * even


@inline
def _reduced(t: float) -> tuple[float, float]:
    """``2 ** k`` and its `remainder_series`; ``t`` is held within 600 of zero."""
    t = -600.0 if t < -600.0 else (600.0 if t > 600.0 else t)
    k = np.floor(t * (1 / LOG2) + 0.5)
    return as_float(as_bits(k + (2.0**52 + 1023)) << 52), remainder_series(t, k)


@inline
def exp(t: float) -> float:
    scale, rest = _reduced(t)
    return scale * rest + scale


@inline
def expm1(t: float) -> float:
    scale, rest = _reduced(t)
    return scale * rest + (scale - 1)


@inline
def log_series(m: float, k: float) -> float:
    """The log of ``m * 2 ** k``, where ``m`` is near 1."""
    u = (m - 1) / (m + 1)
    s = u * u
    q = s * s
    series = (
        1
        + q * (1 / 5 + q * (1 / 9 + q * (1 / 13 + q * (1 / 17))))
        + s * (1 / 3 + q * (1 / 7 + q * (1 / 11 + q * (1 / 15))))
    )
    return k * LOG2 + 2 * u * series


@inline
def log(y: float) -> float:
    """For positive, normal ``y``."""
    shifted = as_bits(y) + (ONE - ROOT_HALF)
    return log_series(as_float((shifted & MANTISSA) + ROOT_HALF), as_float((shifted >> 52) | TWO_52) - (2.0**52 + 1023))


@inline
def log1p(z: float) -> float:
    y = 1 + z
    return log(y) + (z - (y - 1)) / y


@inline
def softplus(t: float) -> float:
    """``log(1 + exp(t))``."""
    return (t if t > 0 else 0.0) + log1p(exp(-abs(t)))


REACH = 200.0
"""No log or logit coordinate goes further from zero, which keeps every product in a kernel finite."""


@inline
def log_prior(prior: Terms, x: float, log_x: float) -> float:
    """`Terms.log_density`, less a Beta's term in ``1 - x``. Any finite ``log_x`` does for an ``x`` of either sign."""
    if prior.inverse:
        x, log_x = 1 / x, -log_x
    squares = prior.precision * (x - prior.mean) ** 2
    if prior.freedom:
        squares = (prior.freedom + 1) * math.log1p(squares / prior.freedom)
    squares += prior.log_precision * (log_x - prior.log_mean) ** 2
    return prior.constant + prior.power * log_x - prior.rate * x - squares / 2


@inline
def log_prior_of_logit(prior: Terms, logit: float) -> float:
    """The log density of ``logit(x)``, Jacobian included, for a prior on ``x`` in the unit interval."""
    log_x = -math.log1p(math.exp(-logit))
    return log_prior(prior, math.exp(log_x), log_x) + log_x + (prior.complement_power + 1) * (log_x - logit)
