"""Estimators for independent Lomax samples (Asar and Arabi Belaghi, 2019)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import FAR, NO_MAXIMUM, Errors, Estimate, Finding, Profile, Stopping
from bvpareto_bayes.models.mle.iteration import iterate
from bvpareto_bayes.models.mle.lomax_profile import Scan, Times, scan_profile
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import STEP, delta_method, peak_of
from bvpareto_bayes.samplers.mixture import covariance_factor

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


VARIABLES = ("alpha", "beta", "sigma")

_WIDEST = 30.0
"""About the largest standard error of a log that Newton's method allows for."""


def em_step(sample: Times, logs: np.ndarray) -> np.ndarray:
    """An E-step over the censored lifetimes before each of the updates of ``alpha`` and of ``beta``."""
    (alpha, beta), alive = np.exp(logs), 1 - sample.failed
    z = beta * sample.time
    alpha = 1 / np.mean(np.log1p(z) + alive / alpha)
    return np.log([alpha, beta / np.mean(((alpha + 1) * z + alive) / (1 + z))])


def newton_step(sample: Times, logs: np.ndarray) -> np.ndarray:
    """Newton-Raphson, turned uphill, at the best of several lengths."""
    return peak_of(sample, logs, _WIDEST * np.eye(2), STEP / _WIDEST, 0.0, most=1).point


STEPS = {"em": em_step, "newton": newton_step}


def _named(logs: np.ndarray) -> np.ndarray:
    """``alpha``, ``beta`` and ``sigma`` on a last axis, from the logs of the first two."""
    return np.exp(logs @ [[1, 0, 0], [0, 1, -1]])


def _factor(sample: Times, logs: np.ndarray) -> np.ndarray:
    """Of the inverse of the observed information."""
    return covariance_factor(-sample.derivatives(logs, sample.heights(logs[None])[0], np.eye(2), STEP)[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class LomaxEstimate(Estimate):
    modes: dict[Times, np.ndarray]
    """Each group's log ``alpha`` and log ``beta``; NaN where it has no maximum."""

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        se = [delta_method(_named, x, _factor(sample, x)) for sample, x in self.modes.items()]
        return super().errors()._replace(se=np.ravel(se, order="F"))

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        draws = [_named(x + rng.standard_normal((count, 2)) @ _factor(each, x).T) for each, x in self.modes.items()]
        return dict(zip(self.values, np.transpose(draws), strict=True))

    def profiles(self) -> list[Profile]:
        def evaluate(sample: Times, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return sample.heights(points), _named(points)

        return [
            Profile(partial(evaluate, sample), x[None], x - FAR, x + FAR, scalars=np.s_[k :: len(self.modes)])
            for k, (sample, x) in enumerate(self.modes.items())
            if not self.missing[k]
        ]


@np.errstate(all="ignore")
def estimate_lomax(problem: "LomaxModel", method: str, stopping: Stopping) -> Estimate:
    """Each group's maximum, by a method of `STEPS` or directly. The profile decides first whether there is one."""
    if method == "em" and not problem.sample.is_plain:
        raise MethodError("method='em' takes right-censoring alone. Use method='newton' or 'auto'.")
    points, modes, loglik, steps = np.full((len(problem.labels), 2), np.nan), {}, 0.0, 0
    findings, notes, traces = [], [], []
    for k, label in enumerate(problem.labels):
        sample, lack = problem.times(k), f"The likelihood of group {label!r} has no maximum"
        modes[sample] = points[k].copy()
        if not (sample.failures and np.any(sample.time > sample.entry)):
            findings.append(Finding(NO_MAXIMUM, f"{lack}: it has no failures, or no positive time."))
            loglik += np.inf if sample.failed.any() else 0.0
            continue
        scan = scan_profile([sample])
        points[k], loglik = _best(sample, scan.log_beta), loglik + scan.loglik
        if not scan.exists:
            findings.append(Finding(NO_MAXIMUM, f"{lack}. It keeps rising {_way(points[k], scan)}. Use fit_lomax()."))
            continue
        modes[sample] = points[k]
        if sample.failed[sample.time == 0].any():
            notes.append(f"Group {label!r} has a failure at time 0, so its maximum is a local one.")
        if method not in STEPS:
            steps += scan.steps
            continue
        start = _best(sample, -np.log(np.median(sample.time[sample.time > 0])))
        run = iterate(partial(STEPS[method], sample), start, np.asarray, stopping, sample.heights)
        shortfall = scan.loglik - run.trace[-1]
        modes[sample] = points[k] = run.end
        loglik, steps = loglik - shortfall, max(steps, run.steps)
        traces.append(run.trace - run.trace[-1])
        # It may also have stopped at a lesser maximum.
        reached = run.converged and shortfall < max(1e-4, 10 * stopping.tol * len(sample.time))
        findings += run._replace(converged=reached).findings(f"The iteration for group {label!r}")
    trace = loglik + np.sum([np.pad(each, (0, steps + 1 - len(each))) for each in traces], 0) if traces else np.empty(0)
    values, absent = dict(zip(VARIABLES, _named(points).T, strict=True)), np.isnan([x[0] for x in modes.values()])
    return LomaxEstimate(values, loglik, steps, tuple(findings), tuple(notes), trace=trace, absent=absent, modes=modes)


def _best(sample: Times, log_beta: float) -> np.ndarray:
    return np.append(sample.log_likelihoods(np.array([log_beta]))[1], log_beta)


def _way(logs: np.ndarray, scan: Scan) -> str:
    if scan.exponential:
        return f"toward an exponential distribution of rate alpha * beta = {np.exp(logs.sum()):.4g}"
    if scan.loglik < np.inf:
        return "as beta grows, since the records begin too late to show the scale"
    return "without bound as beta grows, because of the failures at time 0"
