"""The compiled posterior of one group of censored Lomax times."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.numerics.addresses import Function, Record, Vector
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import REACH, expm1, log, log1p, log_prior
from bvpareto_bayes.priors import Terms
from bvpareto_bayes.samplers.target import Target

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


class _Group(Record):
    times: Vector
    failed: Vector
    failures: float
    # The distinct entry times and intervals, with their counts.
    entries: Vector
    entrants: Vector
    starts: Vector
    widths: Vector
    counts: Vector
    log_unit: float
    alpha_prior: Terms
    beta_prior: Terms
    shape: float
    """Of ``alpha``'s gamma conditional where it is integrated out, and otherwise zero."""
    log_gamma_of_shape: float


def _log_posterior(x: Vector, out: Vector, group: _Group) -> float:
    log_beta, log_alpha = group.log_unit + x[0], 0.0 if group.shape else x[1]
    if abs(x[0]) > REACH or abs(log_alpha) > REACH:
        return -np.inf
    alpha, beta = math.exp(log_alpha), math.exp(log_beta)
    times, failed = group.times, group.failed
    exposure = slopes = 0.0
    for i in range(len(times)):
        e = log1p(beta * times[i])
        exposure += e
        slopes += e * failed[i]
    entries, entrants, starts, widths, counts = group.entries, group.entrants, group.starts, group.widths, group.counts
    for i in range(len(entries)):
        exposure -= entrants[i] * log1p(beta * entries[i])
    for i in range(len(starts)):
        chance = -expm1(-alpha * log1p(beta * widths[i] / (1 + beta * starts[i])))
        slopes -= counts[i] * (log(chance) if chance > 1e-300 else -np.inf)
    rate = group.alpha_prior.rate + exposure
    out[0], out[1], out[2] = alpha, beta, rate
    result = (group.failures + 1) * (log_alpha + log_beta) - slopes
    result += log_prior(group.alpha_prior, alpha, log_alpha) + log_prior(group.beta_prior, beta, log_beta)
    if group.shape:  # The prior was taken at alpha = 1, so its term in the rate is given back.
        return result + group.alpha_prior.rate + group.log_gamma_of_shape - group.shape * math.log(rate)
    return result - alpha * exposure


class LomaxTarget(Target):
    """The coordinates are log ``beta`` and, unless it is integrated out, log ``alpha``."""

    outputs = 3

    def __init__(self, problem: "LomaxModel", group: int, collapse: bool = True) -> None:
        own = problem.times(group)
        entries, entrants = np.unique(np.compress(own.entry > 0, own.entry), return_counts=True)
        (starts, widths), counts = np.unique([own.start, own.width], axis=1, return_counts=True)
        alpha, beta = (problem.priors[name][group].terms() for name in ("alpha", "beta"))
        failures, collapse = own.failed.sum(), collapse and not len(counts)
        self._shape = (failures + alpha.power + 1) * (collapse and not (alpha.precision or alpha.log_precision))
        self._group = _Group(
            times=own.time,
            failed=own.failed,
            entries=entries,
            entrants=entrants,
            starts=starts,
            widths=widths,
            counts=counts,
            failures=failures,
            log_unit=-np.log(problem.typical_time),
            alpha_prior=alpha,
            beta_prior=beta,
            shape=self._shape,
            log_gamma_of_shape=math.lgamma(self._shape) if self._shape else 0.0,
        )
        self.basis = np.eye(1 if self._shape else 2)

    def log_density(self) -> Function:
        return bind(_log_posterior, self._group, reorder=True)  # The record is only read, so threads share it.

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.r_[np.log(values["beta"]) - self._group.log_unit, np.log(values["alpha"])][: self.dimension]

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((chains, self.dimension))

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        alpha, beta, rate = np.moveaxis(outputs, -1, 0)
        return {"alpha": rng.standard_gamma(self._shape, rate.shape) / rate if self._shape else alpha, "beta": beta}
