"""Estimators for independent Lomax samples (Asar and Arabi Belaghi, 2019)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import (
    FAR,
    NO_MAXIMUM,
    NOT_CONVERGED,
    Errors,
    Estimate,
    Finding,
    Profile,
    Stopping,
    covariance_factor,
)
from bvpareto_bayes.models.estimation.iteration import Run, iterate
from bvpareto_bayes.models.estimation.lomax_profile import Peak, Times, find_peak
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import delta_method

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


Step = Callable[[Times, np.ndarray], np.ndarray]

_HALVINGS = 30


def groups_of(problem: "LomaxModel") -> list[Times]:
    return [problem.times(group) for group in range(len(problem.labels))]


def em_step(sample: Times, current: np.ndarray) -> np.ndarray:
    """An E-step over the censored lifetimes before each of the updates of ``alpha`` and of ``beta``."""
    (alpha, beta), units, alive = current, len(sample.time), 1 - sample.failed
    z = beta * sample.time
    alpha = units / (np.log1p(z).sum() + alive.sum() / alpha)
    return np.array([alpha, units * beta / (((alpha + 1) * z + alive) / (1 + z)).sum()])


def newton_step(sample: Times, current: np.ndarray) -> np.ndarray:
    """Newton-Raphson on the logarithms, turned uphill and halved until the likelihood does not fall."""
    score, information = sample.derivatives(*current)
    curvatures, axes = np.linalg.eigh(information)
    move = axes @ np.clip(score @ axes / np.maximum(np.abs(curvatures), 1e-12), -2, 2)
    height = sample.log_likelihood(*current)
    for _ in range(_HALVINGS):
        if sample.log_likelihood(*(current * np.exp(move))) >= height - 1e-14 * abs(height):
            return current * np.exp(move)
        move /= 2
    return current


STEPS = {"em": em_step, "newton": newton_step}


def _named(logs: np.ndarray) -> np.ndarray:
    """``alpha``, ``beta`` and ``sigma`` on a last axis, from the logs of the first two."""
    return np.exp(logs @ [[1, 0, 0], [0, 1, -1]])


@dataclass(frozen=True, eq=False, kw_only=True)
class LomaxEstimate(Estimate):
    groups: list[Times]

    def _peaks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each group's log ``alpha`` and log ``beta``, and a factor of their covariance."""
        for group, (sample, *peak) in enumerate(
            zip(self.groups, self.values["alpha"], self.values["beta"], strict=True)
        ):
            information = np.full((2, 2), np.nan) if self.missing[group] else sample.derivatives(*peak)[1]
            yield np.log(peak), covariance_factor(information)

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        se = np.ravel([delta_method(_named, *each) for each in self._peaks()], order="F")
        return Errors(se, np.ones(len(se), dtype=bool))

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        draws = [_named(peak + rng.standard_normal((count, 2)) @ factor.T) for peak, factor in self._peaks()]
        return dict(zip(self.values, np.transpose(draws), strict=True))

    def profiles(self) -> list[Profile]:
        def of_group(group: int) -> Profile:
            def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return np.array([self.groups[group].log_likelihood(*x) for x in np.exp(points)]), _named(points)

            peak, places = np.log([self.values[name][group] for name in ("alpha", "beta")]), np.arange(3)
            return Profile(evaluate, group + len(self.groups) * places, peak[None], places[:2], peak - FAR, peak + FAR)

        return [of_group(group) for group in range(len(self.groups)) if not self.missing[group]]


@np.errstate(all="ignore")
def estimate_lomax(problem: "LomaxModel", stopping: Stopping, step: Step | None = None) -> Estimate:
    """Each group's maximum, by ``step`` if one is given. The profile decides first whether there is one."""
    if step is em_step and not problem.sample.is_plain:
        raise MethodError("method='em' takes right-censoring alone. Use method='newton' or 'auto'.")
    groups = groups_of(problem)
    points, absent, heights, steps = np.zeros((len(groups), 2)), np.ones(len(groups), dtype=bool), [], 0
    findings: list[Finding] = []
    notes, traces = [], []
    for index, (label, sample) in enumerate(zip(problem.labels, groups, strict=True)):
        if not (sample.failures and np.any(sample.time > sample.entry)):
            lack = "no positive time" if sample.failures else "no failures"
            findings.append(Finding(NO_MAXIMUM, f"Group {label!r} has {lack}, so its likelihood has no maximum."))
            points[index] = np.nan
            heights.append(np.inf if sample.failed.any() else 0.0)
            continue
        peak = find_peak([sample])
        points[index], height, absent[index] = (sample.best_alpha(peak.beta), peak.beta), peak.loglik, not peak.exists
        if not peak.exists:
            findings.append(_no_maximum(label, sample, peak))
        elif step is None:
            steps = max(steps, peak.steps)
        else:
            points[index], run = _iterate(sample, step, stopping)
            height, steps = sample.log_likelihood(*points[index]), max(steps, run.steps)
            traces.append(run.trace - height)
            findings += run.findings(f"The iteration for group {label!r}")
            if run.converged and height < peak.loglik - max(1e-4, 10 * stopping.tol * len(sample.time)):
                message = f"The iteration for group {label!r} stopped below the highest maximum. Use method='auto'."
                findings.append(Finding(NOT_CONVERGED, message))
        if peak.exists and sample.failed[sample.time == 0].any():
            notes.append(f"Group {label!r} has a failure at time 0, so its maximum is a local one.")
        heights.append(height)

    alpha, beta = points.T
    trace = sum(np.pad(each, (0, steps + 1 - len(each))) for each in traces) + sum(heights) if traces else np.empty(0)
    values = {"alpha": alpha, "beta": beta, "sigma": 1 / beta}
    record = values, sum(heights), steps, tuple(findings), tuple(notes)
    return LomaxEstimate(*record, trace=np.asarray(trace), absent=absent, groups=groups)


def _iterate(sample: Times, step: Step, stopping: Stopping) -> tuple[np.ndarray, Run]:
    beta = 1 / float(np.median(sample.time[sample.time > 0]))
    start = np.array([sample.best_alpha(beta), beta])
    return iterate(partial(step, sample), start, np.log, stopping, lambda point: sample.log_likelihood(*point))


def _no_maximum(label: str, sample: Times, peak: Peak) -> Finding:
    way = "without bound as beta grows, because of the failures at time 0"
    if peak.loglik < np.inf:
        way = "as beta grows, since the records begin too late to show the scale"
    if peak.exponential:
        way = (
            f"toward an exponential distribution of rate alpha * beta = {sample.best_alpha(peak.beta) * peak.beta:.4g}"
        )
    return Finding(
        NO_MAXIMUM,
        f"The likelihood of group {label!r} has no maximum. It keeps rising {way}. Use a prior: fit_lomax().",
    )
