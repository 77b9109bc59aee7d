"""Replicated data sets, rounded and censored as the real one was."""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import take
from bvpareto_bayes.models.lomax import formulas as lomax
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import simulation
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.records.empirical import kaplan_meier
from bvpareto_bayes.records.sample import Sample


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


def _shock_records(model: ShockProblem, p: Parameters, rng: np.random.Generator, recorded: bool) -> Records:
    sample, count = model.sample, len(p.alpha)
    x = simulation.draw(model.family, take(p, np.s_[:, None]), (count, sample.rows), rng)
    if not recorded or sample.censored is None:
        limits = np.broadcast_to(np.inf, x.shape)
    elif _shares_follow_up(sample.values, sample.censored):
        ends = _limits(sample.values.max(axis=1), sample.censored.max(axis=1), count, rng)
        limits = np.broadcast_to(ends[..., None], x.shape)
    else:
        columns = zip(sample.values.T, sample.censored.T, strict=True)
        limits = np.stack([_limits(values, known, count, rng) for values, known in columns], axis=-1)
    return Records(np.where(x > limits, limits, on_grid(sample, x) if recorded else x), x > limits, limits)


def _lomax_records(model: LomaxProblem, p: Parameters, rng: np.random.Generator, recorded: bool) -> Records:
    time = lomax.draw(p.alpha[:, 1 + model.group], 1 / p.sigma[:, model.group], None, rng)
    limits = np.full(time.shape, np.inf)
    if recorded:
        withdrawn = model.censored & (model.time < model.time.max() if model.stop_after else True)
        for group in np.unique(model.group[withdrawn]):
            own = model.group == group
            limits[:, own] = _limits(model.time[own], withdrawn[own], len(time), rng)
        if model.stop_after:
            failures = np.partition(np.where(time > limits, np.inf, time), model.stop_after - 1, axis=1)
            limits = np.minimum(limits, failures[:, [model.stop_after - 1]])
    return Records(np.minimum(time, limits), time > limits, limits)


@np.errstate(over="ignore", invalid="ignore")
def replicate(
    model: ShockProblem | LomaxProblem, p: Parameters, rng: np.random.Generator, recorded: bool = True
) -> Records:
    """One data set for each draw in ``p``; without ``recorded``, neither rounded nor censored."""
    if isinstance(model, LomaxProblem):
        return _lomax_records(model, p, rng, recorded)
    return _shock_records(model, p, rng, recorded)
