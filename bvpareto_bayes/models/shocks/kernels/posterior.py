"""The log likelihood and the log posterior, assembled from the passes that the state names."""

import math
from typing import Any

import numpy as np
from numba import types

from bvpareto_bayes.models.shocks.kernels.state import STATE_TYPE
from bvpareto_bayes.numerics.compiling import call, inline
from bvpareto_bayes.priors import information_determinant

DENSITY = types.float64(types.float64[::1], types.float64[::1], STATE_TYPE)

REACH = 200.0
"""No log-scale coordinate goes further from zero, which keeps every product in the passes finite."""

_information = inline(information_determinant)


@inline
def log_terms(table: Any, row: int, x: float, log_x: float) -> float:
    """`Terms.log_density` for a row of coefficients, less the term in ``1 - x``."""
    linear, logarithmic = x - table[row, 3], log_x - table[row, 5]
    squares = table[row, 4] * linear * linear + table[row, 6] * logarithmic * logarithmic
    return table[row, 0] + table[row, 1] * log_x - table[row, 2] * x - squares / 2


@inline
def _untied_probability(s: Any) -> float:
    table, margins = s.scratch, s.margins
    table[0] = 1.0
    for members in range(1, 1 << margins):
        inflow, outflow = 0.0, s.alpha[0]
        for j in range(margins):
            if members >> j & 1:
                inflow += s.alpha[j + 1] * table[members ^ (1 << j)]
                outflow += s.alpha[j + 1]
        table[members] = inflow / outflow if members & (members - 1) else 1.0
    return table[(1 << margins) - 1]


@inline
def _likelihood(s: Any) -> tuple[float, float]:
    """The log likelihood as two parts: all but the exact rows' summed hazard, and that hazard."""
    if s.statistics_pass:
        call(s.statistics_pass, (s.address,))
    common = s.alpha[0]
    result, hazard = s.log_slope + (s.tied * math.log(common) if s.tied else 0.0), common * s.sums[0]
    if s.rows:
        for j in range(s.margins):
            own = s.alpha[j + 1]
            result += s.last[j] * math.log(common + own) + s.earlier[j] * math.log(own)
            hazard += own * s.sums[j + 1]
    if s.compound_pass:
        result += call(s.compound_pass, (s.address,))
    if s.exposure_pass:
        result += call(s.exposure_pass, (s.address,))
    if s.cell_pass:
        result += call(s.cell_pass, (s.address,)) + s.cell_log_slope
    if s.side_pass:
        result += call(s.side_pass, (s.address,))
    if s.conditioned:
        result -= s.conditioned * math.log(_untied_probability(s))
    return result, hazard


def log_likelihood(s: Any) -> float:
    """The log likelihood at the state's parameters."""
    result, hazard = _likelihood(s)
    return result - hazard


def log_posterior(x: Any, out: Any, s: Any) -> float:
    """The log of prior times likelihood at the coordinates ``x``, with every constant.

    ``out`` receives ``alpha``, ``mu``, ``sigma``, ``theta``, ``c`` and the rate of the total's gamma conditional.
    Where the total is integrated out, ``alpha`` is the shares.
    """
    margins, first = s.margins, np.int64(0)  # A literal would have each helper compiled again.
    result, spread = s.constant, 0.0

    if s.sigma_at >= 0:
        for j in range(margins):
            log_sigma = s.log_sigma_unit[j] + x[s.sigma_at + j * s.sigma_stride]
            if abs(log_sigma - s.log_sigma_unit[j]) > REACH:
                return -np.inf
            s.sigma[j] = math.exp(log_sigma)
            if j < s.sigma_priors:
                result += log_terms(s.sigma_prior, j, s.sigma[j], log_sigma) + log_sigma

    if s.mu_at >= 0:
        for j in range(margins):
            if j and s.mu_on_line:
                mu = s.anchor[j] + s.sigma[j] / s.sigma[0] * (s.mu[0] - s.anchor[0])
                if s.mu_offsets:
                    mu += s.mu_unit[j] * x[s.mu_at + j]
            else:
                # The gap below the ceiling is nearly exponential, which makes this coordinate nearly logistic.
                u = x[s.mu_at + j]
                gap = max(u, 0.0) + math.log1p(math.exp(-abs(u)))
                mu = s.ceiling[j] - s.mu_unit[j] * gap
                result += u - gap
            if not mu < s.ceiling[j]:
                return -np.inf
            s.mu[j] = mu
            result += log_terms(s.mu_prior, j, mu, 0.0)

    if s.theta_at >= 0:
        u = x[s.theta_at]
        if abs(u) > REACH:
            return -np.inf
        log_theta = -math.log1p(math.exp(-u))
        s.theta = math.exp(log_theta)
        result += (
            log_terms(s.theta_prior, first, s.theta, log_theta)
            + log_theta
            + (s.theta_prior[0, 7] + 1) * (log_theta - u)
        )
    if s.c_at >= 0:
        s.c = math.exp(x[s.c_at])
        result += log_terms(s.c_prior, first, s.c, x[s.c_at]) + x[s.c_at]

    for j in range(margins):
        if abs(x[j]) > REACH:
            return -np.inf
        s.alpha[j + 1] = math.exp(x[j])
        spread += s.alpha[j + 1]
    log_total = x[s.total_at] if s.total_at >= 0 else 0.0
    if abs(log_total) > REACH:
        return -np.inf
    log_common = log_total - math.log1p(spread)
    total, s.alpha[0] = math.exp(log_total), 1.0
    common = total / (1 + spread)
    rate = s.total_prior[0, 2] * total
    result += log_terms(s.total_prior, first, total, log_total)
    for j in range(margins + 1):
        s.alpha[j] *= common
        log_alpha = log_common + (x[j - 1] if j else 0.0)
        result += log_terms(s.alpha_prior, j, s.alpha[j], log_alpha) + log_alpha
        rate += s.alpha_prior[j, 2] * s.alpha[j]
        out[j] = s.alpha[j]
    if s.jeffreys:
        result += math.log(_information(s.alpha[0], s.alpha[1], s.alpha[2], s.conditioned == 0)) / 2

    rest, hazard = _likelihood(s)
    for j in range(margins):
        out[margins + 1 + j], out[2 * margins + 1 + j] = s.mu[j], s.sigma[j]
    out[3 * margins + 1], out[3 * margins + 2], out[3 * margins + 3] = s.theta, s.c, rate + hazard
    result += rest + (-hazard if s.total_at >= 0 else rate - s.total_shape * math.log(rate + hazard))
    return result if result < np.inf else -np.inf
