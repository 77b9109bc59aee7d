"""The compiled posterior of one group of censored Lomax times, whose units may have covariates."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.numerics.addresses import UNSET, Function, Record, Vector
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import REACH, expm1, log, log1p, log_prior
from bvpareto_bayes.priors import Terms
from bvpareto_bayes.samplers.target import Target

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


class _Units(Record):
    times: Vector
    failed: Vector
    # The entry times, and the intervals in which units failed, with their counts: with covariates, each unit's own.
    entries: Vector
    entrants: Vector
    starts: Vector
    widths: Vector
    counts: Vector
    # With covariates, the factors of alpha and beta: at the times, and then at the intervals.
    of_alpha: Vector = UNSET
    of_beta: Vector = UNSET
    power: float
    """Of ``alpha * beta``: the exact failures, and one for the Jacobian of a prior."""
    log_unit: float
    alpha_prior: Terms
    beta_prior: Terms
    shape: float
    """Of ``alpha``'s gamma conditional where it is integrated out, and otherwise zero."""


@cache
def _log_posterior(by_row: bool) -> Callable[[Vector, Vector, _Units], float]:
    def log_posterior(x: Vector, out: Vector, group: _Units) -> float:
        log_beta, log_alpha = group.log_unit + x[0], 0.0 if group.shape else x[1]
        if abs(x[0]) > REACH or abs(log_alpha) > REACH:
            return -np.inf
        alpha, beta, of_alpha, of_beta = math.exp(log_alpha), math.exp(log_beta), group.of_alpha, group.of_beta
        times, entries, failed = group.times, group.entries, group.failed
        hazard, result = 0.0, group.power * (log_alpha + log_beta)
        for i in range(len(times)):
            if by_row:
                b = beta * of_beta[i]
                hazard += of_alpha[i] * log1p(b * (times[i] - entries[i]) / (1 + b * entries[i]))
                result += failed[i] * log(of_alpha[i] * of_beta[i] / (1 + b * times[i]))
            else:
                own = log1p(beta * times[i])
                hazard, result = hazard + own, result - failed[i] * own
        for i in range(0 if by_row else len(entries)):
            hazard -= group.entrants[i] * log1p(beta * entries[i])
        starts, widths, counts = group.starts, group.widths, group.counts
        of_alpha, of_beta = of_alpha[len(times) :], of_beta[len(times) :]
        for i in range(len(starts)):
            a, b = (alpha * of_alpha[i], beta * of_beta[i]) if by_row else (alpha, beta)
            mass = -expm1(-a * log1p(b * widths[i] / (1 + b * starts[i])))
            result += counts[i] * (log(mass) if mass > 1e-300 else -np.inf)
        rate = group.alpha_prior.rate + hazard
        out[0], out[1], out[2] = alpha, beta, rate
        result += log_prior(group.alpha_prior, alpha, log_alpha) + log_prior(group.beta_prior, beta, log_beta)
        if group.shape:  # The prior was taken at alpha = 1, so its term in the rate is given back.
            return result + group.alpha_prior.rate + math.lgamma(group.shape) - group.shape * math.log(rate)
        return result - alpha * hazard

    return log_posterior


class LomaxTarget(Target):
    """The coordinates are log ``beta`` and, unless it is integrated out, log ``alpha``."""

    outputs = 3

    def __init__(self, model: "LomaxModel", group: int, collapse: bool, priors: bool) -> None:
        rows, own = np.flatnonzero(model.group == group), model.times(group)
        entries, entrants = np.unique(own.entry[own.entry > 0], return_counts=True)
        ranged = rows[(own.failed == 0) & ~model.censored[rows]]
        keys = np.c_[ranged * bool(model.terms), own.start, own.width]
        _, within, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        self._rows = np.append(rows, ranged[within])
        alpha, beta = (model.priors[name][group].terms() if priors else Terms() for name in ("alpha", "beta"))
        collapse = collapse and not (len(counts) or alpha.precision or alpha.log_precision)
        self._shape = own.failed.sum() + alpha.power + 1 if collapse else 0.0
        self._group = _Units(
            times=own.time,
            failed=own.failed,
            entries=own.entry if model.terms else entries,
            entrants=entrants,
            starts=own.start[within],
            widths=own.width[within],
            counts=counts,
            power=own.failed.sum() + priors,
            log_unit=-np.log(model.typical_time),
            alpha_prior=alpha,
            beta_prior=beta,
            shape=self._shape,
        )
        self.basis = np.eye(1 if collapse else 2)

    def log_density(self, factors: Factors | None = None) -> Function:
        group = self._group  # It is only read, so threads share it.
        if factors:
            group = group.replace(
                of_alpha=factors.of("alpha", self._rows, 1, 1)[0], of_beta=factors.of("sigma", self._rows, 1, -1)[0]
            )
        return bind(_log_posterior(bool(factors)), group, reorder=True)

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.r_[np.log(values["beta"]) - self._group.log_unit, np.log(values["alpha"])][: self.dimension]

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((chains, self.dimension))

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        alpha, beta, rate = np.moveaxis(outputs, -1, 0)
        return {"alpha": rng.standard_gamma(self._shape, rate.shape) / rate if self._shape else alpha, "beta": beta}
