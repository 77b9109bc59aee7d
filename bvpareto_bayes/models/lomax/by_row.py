"""The compiled posterior of one group whose units have shapes and scales of their own, as covariates make them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors, Linked
from bvpareto_bayes.models.lomax.kernel import LomaxTarget
from bvpareto_bayes.numerics.addresses import Function, Record, Vector
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import REACH, expm1, log, log1p, log_prior
from bvpareto_bayes.priors import Terms

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


class _Units(Record):
    """Each lasted from its entry to its start, and failed within its width: zero if exact, and infinite if censored."""

    entries: Vector
    starts: Vector
    widths: Vector
    ranged: bool
    of_alpha: Vector
    of_beta: Vector
    log_unit: float
    alpha_prior: Terms
    beta_prior: Terms
    with_priors: bool


def _log_posterior(x: Vector, out: Vector, units: _Units) -> float:
    log_beta, log_alpha = units.log_unit + x[0], x[1]
    if abs(x[0]) > REACH or abs(log_alpha) > REACH:
        return -np.inf
    out[0], out[1] = usual_alpha, usual_beta = math.exp(log_alpha), math.exp(log_beta)
    entries, starts, widths, of_alpha, of_beta = (
        units.entries,
        units.starts,
        units.widths,
        units.of_alpha,
        units.of_beta,
    )
    total = 0.0
    for i in range(len(starts)):
        alpha, beta = usual_alpha * of_alpha[i], usual_beta * of_beta[i]
        total += log(alpha * beta / (1 + beta * starts[i]) if widths[i] == 0 else 1.0)
        total -= alpha * log1p(beta * (starts[i] - entries[i]) / (1 + beta * entries[i]))
    for i in range(len(starts) if units.ranged else 0):
        alpha, beta = usual_alpha * of_alpha[i], usual_beta * of_beta[i]
        chance = -expm1(-alpha * log1p(beta * widths[i] / (1 + beta * starts[i])))
        total += (log(chance) if chance > 1e-300 else -np.inf) if (widths[i] > 0) & (widths[i] < np.inf) else 0.0
    if units.with_priors:
        total += log_prior(units.alpha_prior, usual_alpha, log_alpha) + log_alpha
        total += log_prior(units.beta_prior, usual_beta, log_beta) + log_beta
    return total


def linked(problem: "LomaxModel", group: int, priors: bool) -> Linked:
    rows = np.flatnonzero(problem.group == group)
    own = problem.sample.take(rows)
    (lower, upper), entries = np.maximum(own.ends, 0.0)[..., 0], np.maximum(own.mark("truncated")[:, 0], 0.0)

    def log_density(factors: Factors) -> Function:
        units = _Units(
            entries=entries,
            starts=lower,
            widths=upper - lower,
            ranged=bool(np.any((lower < upper) & (upper < np.inf))),
            of_alpha=factors.of("alpha", rows, 1, 1)[0],
            of_beta=factors.of("sigma", rows, 1, -1)[0],
            log_unit=-np.log(problem.typical_time),
            alpha_prior=problem.priors["alpha"][group].terms(),
            beta_prior=problem.priors["beta"][group].terms(),
            with_priors=priors,
        )
        return bind(_log_posterior, units, reorder=True)

    return Linked(LomaxTarget(problem, group, collapse=False), log_density)
