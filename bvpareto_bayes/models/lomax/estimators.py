"""Estimators for independent Lomax samples (Asar and Arabi Belaghi, 2019)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Estimate, Finding, Stopping, covariance_from
from bvpareto_bayes.models.iteration import Run, iterate
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.lomax.profile import Peak, Times, find_peak

Step = Callable[[Times, np.ndarray], np.ndarray]

_HALVINGS = 30


def groups_of(problem: LomaxProblem) -> list[Times]:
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


@np.errstate(all="ignore")
def estimate_lomax(problem: LomaxProblem, stopping: Stopping, step: Step | None = None) -> Estimate:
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
    return Estimate(values, sum(heights), steps, tuple(findings), tuple(notes), trace=np.asarray(trace), absent=absent)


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


@np.errstate(all="ignore")
def log_covariances(problem: LomaxProblem, estimate: Estimate) -> np.ndarray:
    """Each group's covariance of log ``alpha`` and log ``beta``, from the observed information."""
    found = np.full((len(problem.labels), 2, 2), np.nan)
    for group, sample in enumerate(groups_of(problem)):
        if not estimate.missing[group]:
            peak = estimate.values["alpha"][group], estimate.values["beta"][group]
            found[group] = covariance_from(sample.derivatives(*peak)[1])
    return found
