"""Estimators for independent Lomax samples (Asar and Arabi Belaghi, 2019)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import FAR, NO_MAXIMUM, NOT_CONVERGED, Errors, Estimate, Finding, Profile, Stopping
from bvpareto_bayes.models.mle.iteration import iterate
from bvpareto_bayes.models.mle.lomax_profile import Scan, Times, scan_profile
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import delta_method
from bvpareto_bayes.samplers.mixture import covariance_factor

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


Step = Callable[[Times, np.ndarray], np.ndarray]

_HALVINGS = 30


def em_step(sample: Times, current: np.ndarray) -> np.ndarray:
    """An E-step over the censored lifetimes before each of the updates of ``alpha`` and of ``beta``."""
    (alpha, beta), units, alive = current, len(sample.time), 1 - sample.failed
    z = beta * sample.time
    alpha = units / (np.log1p(z).sum() + alive.sum() / alpha)
    return np.array([alpha, units * beta / (((alpha + 1) * z + alive) / (1 + z)).sum()])


def newton_step(sample: Times, current: np.ndarray) -> np.ndarray:
    """Newton-Raphson on the logarithms, turned uphill and halved until the likelihood does not fall."""
    score, information = sample.derivatives(np.log(current))
    curvatures, axes = np.linalg.eigh(information)
    move = axes @ np.clip(score @ axes / np.maximum(np.abs(curvatures), 1e-12), -2, 2)
    for ahead in current * np.exp(np.outer(0.5 ** np.arange(_HALVINGS), move)):
        here, there = sample.log_likelihoods(np.array([current, ahead]))
        if there >= here - 1e-14 * abs(here):
            return ahead
    return current


STEPS = {"em": em_step, "newton": newton_step}


def _named(logs: np.ndarray) -> np.ndarray:
    """``alpha``, ``beta`` and ``sigma`` on a last axis, from the logs of the first two."""
    return np.exp(logs @ [[1, 0, 0], [0, 1, -1]])


@dataclass(frozen=True, eq=False, kw_only=True)
class LomaxEstimate(Estimate):
    groups: list[Times]
    logs: np.ndarray
    """Each group's log ``alpha`` and log ``beta``; NaN where it has no maximum."""

    def _modes(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each group's `logs`, and a factor of their covariance."""
        return ((x, covariance_factor(each.derivatives(x)[1])) for each, x in zip(self.groups, self.logs, strict=True))

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        return (
            super().errors()._replace(se=np.ravel([delta_method(_named, *each) for each in self._modes()], order="F"))
        )

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        draws = [_named(mode + rng.standard_normal((count, 2)) @ factor.T) for mode, factor in self._modes()]
        return dict(zip(self.values, np.transpose(draws), strict=True))

    def profiles(self) -> list[Profile]:
        def evaluate(sample: Times, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return sample.log_likelihoods(np.exp(points)), _named(points)

        return [
            Profile(partial(evaluate, self.groups[k]), x[None], x - FAR, x + FAR, scalars=np.s_[k :: len(self.logs)])
            for k, x in enumerate(self.logs)
            if not self.missing[k]
        ]


@np.errstate(all="ignore")
def estimate_lomax(problem: "LomaxModel", stopping: Stopping, step: Step | None = None) -> Estimate:
    """Each group's maximum, by ``step`` if one is given. The profile decides first whether there is one."""
    if step is em_step and not problem.sample.is_plain:
        raise MethodError("method='em' takes right-censoring alone. Use method='newton' or 'auto'.")
    groups = list(map(problem.times, range(len(problem.labels))))
    points, absent, loglik, steps = np.full((len(groups), 2), np.nan), np.ones(len(groups), dtype=bool), 0.0, 0
    findings, notes, traces = [], [], []
    for index, (label, sample) in enumerate(zip(problem.labels, groups, strict=True)):
        if not (sample.failures and np.any(sample.time > sample.entry)):
            lack = "no positive time" if sample.failures else "no failures"
            findings.append(Finding(NO_MAXIMUM, f"Group {label!r} has {lack}, so its likelihood has no maximum."))
            loglik += np.inf if sample.failed.any() else 0.0
            continue
        scan = scan_profile([sample])
        points[index], own, absent[index] = (sample.best_alpha(scan.beta), scan.beta), scan.loglik, not scan.exists
        if not scan.exists:
            findings.append(_no_maximum(label, points[index].prod(), scan))
        elif step is None:
            steps = max(steps, scan.steps)
        else:
            beta = 1 / np.median(sample.time[sample.time > 0])
            start = np.array([sample.best_alpha(beta), beta])
            run = iterate(partial(step, sample), start, np.log, stopping, sample.log_likelihoods)
            points[index], own, steps = run.end, run.trace[-1], max(steps, run.steps)
            traces.append(run.trace - own)
            findings += run.findings(f"The iteration for group {label!r}")
            if run.converged and own < scan.loglik - max(1e-4, 10 * stopping.tol * len(sample.time)):
                message = f"The iteration for group {label!r} stopped below the highest maximum. Use method='auto'."
                findings.append(Finding(NOT_CONVERGED, message))
        if scan.exists and sample.failed[sample.time == 0].any():
            notes.append(f"Group {label!r} has a failure at time 0, so its maximum is a local one.")
        loglik += own
    alpha, beta = points.T
    trace = loglik + np.sum([np.pad(each, (0, steps + 1 - len(each))) for each in traces], 0) if traces else np.empty(0)
    record = {"alpha": alpha, "beta": beta, "sigma": 1 / beta}, loglik, steps, tuple(findings), tuple(notes)
    logs = np.where(absent[:, None], np.nan, np.log(points))
    return LomaxEstimate(*record, trace=trace, absent=absent, groups=groups, logs=logs)


def _no_maximum(label: str, rate: float, scan: Scan) -> Finding:
    way = "without bound as beta grows, because of the failures at time 0"
    if scan.exponential:
        way = f"toward an exponential distribution of rate alpha * beta = {rate:.4g}"
    elif scan.loglik < np.inf:
        way = "as beta grows, since the records begin too late to show the scale"
    message = f"The likelihood of group {label!r} has no maximum. It keeps rising {way}. Use a prior: fit_lomax()."
    return Finding(NO_MAXIMUM, message)
