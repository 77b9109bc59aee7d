"""The log posterior: each parameter from its coordinates, with its prior and Jacobian, and then the likelihood."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, State, split_likelihood
from bvpareto_bayes.numerics.addresses import UNSET, Record, Vector
from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.numerics.elementary import REACH, log_prior, log_prior_of_logit
from bvpareto_bayes.priors import Terms, information_determinant

ABSENT = -1

_information = inline(information_determinant)


class Offsets(NamedTuple):
    """Where each parameter starts among the coordinates, or `ABSENT`."""

    alpha: int
    total: int
    sigma: int
    mu: int
    theta: int
    c: int


class Priors(Record):
    alpha: Sequence[Terms] = UNSET
    total: Terms = UNSET
    sigma: Sequence[Terms] = UNSET
    mu: Sequence[Terms] = UNSET
    theta: Sequence[Terms] = UNSET
    c: Sequence[Terms] = UNSET
    jeffreys: bool = False
    singular: bool = False
    total_shape: float = 0.0
    """Of the total rate's gamma conditional, where that is integrated out."""


class Posterior(Record):
    state: State
    rows: Likelihood
    priors: Priors
    coordinates: Offsets
    separate: bool
    """The rates' coordinates are their own logarithms."""
    # The scales are multiples of their units: each its own, or all the same.
    free_ratio: bool
    log_sigma_unit: Vector = UNSET
    # The locations lie below their ceilings. On a line through the anchor the first sets the others, up to offsets.
    ceiling: Vector = UNSET
    mu_unit: Vector = UNSET
    on_line: bool = False
    anchor: Vector = UNSET
    offsets: bool = False
    log_jacobian: float = 0.0
    # Where no smallest value pins the locations, the rows know best the sum of a scale and its location's gap. The
    # coordinates are then the log of that sum, and the log of the gap over the scale.
    loose: bool = False
    with_priors: bool = True


@inline
def _softplus(u: float) -> float:
    return (u if u > 0 else 0.0) + math.log1p(math.exp(-abs(u)))


@inline
def _scales(x: Vector, p: Posterior) -> float:
    sigma, result = p.state.sigma, 0.0
    for j in range(len(sigma)):
        u = x[p.coordinates.sigma + (j if p.free_ratio else 0)]
        if abs(u) > REACH:
            return -np.inf
        log_sigma = p.log_sigma_unit[j] + u
        if p.loose:
            log_sigma -= _softplus(x[p.coordinates.mu + (0 if p.on_line else j)])
        sigma[j] = math.exp(log_sigma)
        if j < len(p.priors.sigma):
            result += log_prior(p.priors.sigma[j], sigma[j], log_sigma) + log_sigma
    return result


@inline
def _locations(x: Vector, p: Posterior) -> float:
    mu, sigma, result = p.state.mu, p.state.sigma, p.log_jacobian
    for j in range(len(mu)):
        if j and p.on_line:
            mu[j] = p.anchor[j] + sigma[j] / sigma[0] * (mu[0] - p.anchor[0])
            if p.offsets:
                mu[j] += p.mu_unit[j] * x[p.coordinates.mu + j]
        elif p.loose:
            gap = sigma[j] * math.exp(x[p.coordinates.mu + j])
            mu[j] = p.ceiling[j] - gap
            result += math.log(gap / p.mu_unit[j])
        else:
            # The gap below the ceiling is nearly exponential, which makes this coordinate nearly logistic.
            u = x[p.coordinates.mu + j]
            gap = _softplus(u)
            mu[j] = p.ceiling[j] - p.mu_unit[j] * gap
            result += u - gap
        if not mu[j] < p.ceiling[j]:
            return -np.inf
        result += log_prior(p.priors.mu[j], mu[j], 0.0)
    return result


@inline
def _rates(x: Vector, p: Posterior) -> float:
    alpha, at, ratios = p.state.alpha, p.coordinates, 1.0
    alpha[0], first, origin = 1.0, at.alpha + p.separate - 1, x[at.alpha] if p.separate else 0.0
    for j in range(1, len(alpha)):
        if abs(x[first + j] - origin) > REACH:
            return -np.inf
        alpha[j] = math.exp(x[first + j] - origin)
        ratios += alpha[j]
    log_total = origin + math.log(ratios) if p.separate else 0.0 if at.total == ABSENT else x[at.total]
    if abs(log_total) > REACH:
        return -np.inf
    total, log_common = math.exp(log_total), log_total - math.log(ratios)
    result = log_prior(p.priors.total, total, log_total)
    for j in range(len(alpha)):
        alpha[j] *= total / ratios
        log_alpha = log_common + (x[first + j] - origin if j else 0.0)
        result += log_prior(p.priors.alpha[j], alpha[j], log_alpha) + log_alpha
    if p.priors.jeffreys:
        result += math.log(_information(alpha[0], alpha[1], alpha[2], p.priors.singular)) / 2
    return result


def log_posterior(x: Vector, out: Vector, p: Posterior) -> float:
    """The log of prior times likelihood at the coordinates ``x``, with every constant.

    It writes ``theta``, ``c``, the rate of the total's gamma conditional, and then ``alpha``, ``mu`` and ``sigma`` in
    turns. Where the total is integrated out, ``alpha`` is the shares.
    """
    s, priors, at = p.state, p.priors, p.coordinates
    result = _rates(x, p)
    if at.sigma != ABSENT:
        result += _scales(x, p)
    if at.mu != ABSENT:
        result += _locations(x, p)
    if at.theta != ABSENT:
        s.theta = 1 / (1 + math.exp(-x[at.theta]))
        result += log_prior_of_logit(priors.theta[0], x[at.theta]) if abs(x[at.theta]) <= REACH else -np.inf
    if at.c != ABSENT:
        s.c = math.exp(x[at.c])
        result += log_prior(priors.c[0], s.c, x[at.c]) + x[at.c]
    if not result > -np.inf:
        return -np.inf

    result = result if p.with_priors else 0.0
    rest, hazard = split_likelihood(s, p.rows)
    prior_rate = priors.total.rate
    for j in range(len(s.alpha)):
        prior_rate += priors.alpha[j].rate * s.alpha[j]
        out[3 + 3 * j] = s.alpha[j]
    for j in range(len(s.mu)):
        out[4 + 3 * j], out[5 + 3 * j] = s.mu[j], s.sigma[j]
    out[0], out[1], out[2] = s.theta, s.c, prior_rate + hazard
    if at.total == ABSENT:  # The priors were taken at a total of 1, so their term in the rate is given back.
        result += rest + prior_rate - priors.total_shape * math.log(prior_rate + hazard)
    else:
        result += rest - hazard
    return result if result < np.inf else -np.inf
