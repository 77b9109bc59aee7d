"""The built-in priors' log densities, for kernels."""

import math

from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.priors import Terms

REACH = 200.0
"""No log or logit coordinate goes further from zero, which keeps every product in a kernel finite."""


@inline
def log_prior(prior: Terms, x: float, log_x: float) -> float:
    """`Terms.log_density`, less a Beta's term in ``1 - x``. Any finite ``log_x`` does for an ``x`` of either sign."""
    squares = prior.precision * (x - prior.mean) ** 2 + prior.log_precision * (log_x - prior.log_mean) ** 2
    return prior.constant + prior.power * log_x - prior.rate * x - squares / 2


@inline
def log_prior_of_logit(prior: Terms, logit: float) -> float:
    """The log density of ``logit(x)``, Jacobian included, for a prior on ``x`` in the unit interval."""
    log_x = -math.log1p(math.exp(-logit))
    return log_prior(prior, math.exp(log_x), log_x) + log_x + (prior.complement_power + 1) * (log_x - logit)
