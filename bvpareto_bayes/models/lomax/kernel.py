"""The compiled posterior of one group of censored Lomax times."""

import math
from typing import Any

import numba
import numpy as np

from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.kernels.posterior import DOUBLES, REACH, log_terms
from bvpareto_bayes.numerics.compiling import c_kernel, doubles
from bvpareto_bayes.numerics.elementary import log1p
from bvpareto_bayes.priors import Terms
from bvpareto_bayes.samplers.target import Target

_STATE = np.dtype(
    [
        *((name, "i8") for name in ("times", "failed", "units", "failures")),
        *((name, "f8") for name in ("log_unit", "shape", "constant")),
        ("priors", "f8", (2, len(Terms._fields))),
    ]
)
_DENSITY = numba.float64(DOUBLES, DOUBLES, numba.from_dtype(_STATE))


def _log_posterior(x: Any, out: Any, s: Any) -> float:
    log_beta, log_alpha = s.log_unit + x[0], 0.0 if s.shape else x[1]
    if abs(x[0]) > REACH or abs(log_alpha) > REACH:
        return -np.inf
    alpha, beta = math.exp(log_alpha), math.exp(log_beta)
    times, failed = doubles(s.times), doubles(s.failed)
    exposure = slopes = 0.0
    for i in range(s.units):
        e = log1p(beta * times[i])
        exposure += e
        slopes += e * failed[i]
    rate = s.priors[0, 2] + exposure
    out[0], out[1], out[2] = alpha, beta, rate
    result = s.constant + (s.failures + 1) * (log_alpha + log_beta) - slopes
    result += log_terms(s.priors, 0, alpha, log_alpha) + log_terms(s.priors, 1, beta, log_beta)
    return result + (s.priors[0, 2] - s.shape * math.log(rate) if s.shape else -alpha * exposure)


class LomaxTarget(Target):
    """The coordinates are log ``beta`` and, unless it is integrated out, log ``alpha``."""

    outputs = 3

    def __init__(self, problem: LomaxProblem, group: int, collapse: bool = True) -> None:
        own = problem.group == group
        self._times, self._failed = problem.time[own], 1.0 * ~problem.censored[own]
        alpha, beta = (problem.priors[name][group].terms() for name in ("alpha", "beta"))
        failures = problem.failures[group]
        self._shape = (failures + alpha.power + 1) * (collapse and not (alpha.precision or alpha.log_precision))
        log_unit = -np.log(np.median(problem.time[problem.time > 0]))
        constant = math.lgamma(self._shape) if self._shape else 0.0
        addresses = self._times.ctypes.data, self._failed.ctypes.data
        self._record = np.array(
            [(*addresses, len(self._times), failures, log_unit, self._shape, constant, [alpha, beta])], _STATE
        )
        self.address = self._record.ctypes.data
        self.basis = np.eye(1 if self._shape else 2)
        self.density = c_kernel(_log_posterior, _DENSITY, True).address

    def new_state(self) -> "LomaxTarget":
        return self  # The record is only read.

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((chains, self.dimension))

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        alpha, beta, rate = np.moveaxis(outputs, -1, 0)
        return {"alpha": rng.standard_gamma(self._shape, rate.shape) / rate if self._shape else alpha, "beta": beta}
