"""Replicated data sets, rounded and censored as the real one was."""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.analysis.empirical import kaplan_meier
from bvpareto_bayes.analysis.fitted import take
from bvpareto_bayes.data.sample import Sample
from bvpareto_bayes.families import lomax, simulation
from bvpareto_bayes.families.family import Parameters
from bvpareto_bayes.models.lomax import LomaxProblem
from bvpareto_bayes.models.problem import Problem


class Records(NamedTuple):
    """Data sets on a leading axis, with the level at which each value was, or would have been, censored."""

    values: np.ndarray
    censored: np.ndarray
    limits: np.ndarray


def on_grid(sample: Sample, x: np.ndarray) -> np.ndarray:
    """``x`` rounded as the sample was."""
    if sample.resolution is None:
        return x
    return simulation.round_to(x, sample.resolution, sample.ceiling - sample.steps / 2)


def _limits(values: np.ndarray, known: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Censoring levels for one column: those that were seen, and draws for the rest.

    A value that was not censored shows only that its level was no lower. The level is drawn given that, from the
    product-limit estimate of the levels' distribution.
    """
    if not known.any():
        return np.full((count, len(values)), np.inf)
    curve = kaplan_meier(values, ~known)
    reached = curve.before[np.searchsorted(curve.values, values)] * rng.random((count, len(values)))
    drawn = np.r_[curve.values, np.inf][np.searchsorted(-curve.after, -reached)]
    return np.where(known, values, drawn)


def _shares_follow_up(values: np.ndarray, censored: np.ndarray) -> bool:
    """Whether one level censors the whole of a row, as the end of a patient's follow-up does."""
    at_end = values == values.max(axis=1, keepdims=True)
    return bool(censored.any(axis=0).all() and at_end[censored].all())


def _shock_records(problem: Problem, p: Parameters, rng: np.random.Generator, recorded: bool) -> Records:
    sample, count = problem.sample, len(p.alpha)
    x = simulation.draw(problem.family, take(p, np.s_[:, None]), (count, sample.rows), rng)
    if not recorded or sample.censored is None:
        limits = np.broadcast_to(np.inf, x.shape)
    elif _shares_follow_up(sample.values, sample.censored):
        ends = _limits(sample.values.max(axis=1), sample.censored.max(axis=1), count, rng)
        limits = np.broadcast_to(ends[..., None], x.shape)
    else:
        columns = zip(sample.values.T, sample.censored.T, strict=True)
        limits = np.stack([_limits(values, known, count, rng) for values, known in columns], axis=-1)
    return Records(np.where(x > limits, limits, on_grid(sample, x) if recorded else x), x > limits, limits)


def _lomax_records(problem: LomaxProblem, p: Parameters, rng: np.random.Generator, recorded: bool) -> Records:
    time = lomax.draw(p.alpha[:, 1 + problem.group], 1 / p.sigma[:, problem.group], None, rng)
    limits = np.full(time.shape, np.inf)
    if recorded:
        withdrawn = problem.censored & (problem.time < problem.time.max() if problem.stop_after else True)
        for group in np.unique(problem.group[withdrawn]):
            own = problem.group == group
            limits[:, own] = _limits(problem.time[own], withdrawn[own], len(time), rng)
        if problem.stop_after:
            failures = np.partition(np.where(time > limits, np.inf, time), problem.stop_after - 1, axis=1)
            limits = np.minimum(limits, failures[:, [problem.stop_after - 1]])
    return Records(np.minimum(time, limits), time > limits, limits)


@np.errstate(over="ignore", invalid="ignore")
def replicate(
    problem: Problem | LomaxProblem, p: Parameters, rng: np.random.Generator, recorded: bool = True
) -> Records:
    """One data set for each draw in ``p``; without ``recorded``, neither rounded nor censored."""
    if isinstance(problem, LomaxProblem):
        return _lomax_records(problem, p, rng, recorded)
    return _shock_records(problem, p, rng, recorded)
