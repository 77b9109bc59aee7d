"""Replicated data sets, rounded and censored as the real one was."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.records.empirical import kaplan_meier
from bvpareto_bayes.records.grid import round_to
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
    return round_to(x, sample.resolution, sample.ceiling - sample.steps / 2)


def censoring_levels(values: np.ndarray, known: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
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


@np.errstate(over="ignore", invalid="ignore")
def replicate(sample: Sample, law: Law, rng: np.random.Generator, recorded: bool) -> Records:
    """One data set of joint rows for each draw of ``law``."""
    count = len(law)
    x = law[:, None].draw((count, sample.rows), rng)
    if not recorded or sample.censored is None:
        limits = np.broadcast_to(np.inf, x.shape)
    elif _shares_follow_up(sample.values, sample.censored):
        ends = censoring_levels(sample.values.max(axis=1), sample.censored.max(axis=1), count, rng)
        limits = np.broadcast_to(ends[..., None], x.shape)
    else:
        columns = zip(sample.values.T, sample.censored.T, strict=True)
        limits = np.stack([censoring_levels(values, known, count, rng) for values, known in columns], axis=-1)
    return Records(np.where(x > limits, limits, on_grid(sample, x) if recorded else x), x > limits, limits)


def bootstrap(sample: Sample, law: Law | None, rng: np.random.Generator) -> Sample:
    """New joint rows: from a law of one draw, rounded as the sample was; or with none, from the sample's own."""
    if law is None:
        sample = sample.take(rng.integers(sample.rows, size=sample.rows))
    else:
        sample = replace(sample, values=round_to(law[0].draw((sample.rows,), rng), sample.steps, sample.values[0]))
    varied = all(len(np.unique(sample.observed(j))) > 1 for j in range(sample.margins))
    if not (varied and np.isfinite(sample.values).all()):
        raise InputError("The replicate has a constant column, or one that overflows.")
    return sample
