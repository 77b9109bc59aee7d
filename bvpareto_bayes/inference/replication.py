"""New data sets from a fitted model."""

from typing import Protocol, runtime_checkable

import numpy as np

from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.entering import draw_beyond
from bvpareto_bayes.records.replicates import Records, censoring_levels, on_grid
from bvpareto_bayes.records.sample import Sample


@runtime_checkable
class Replicating(Protocol):
    """A model whose rows were recorded by a rule of its own."""

    def replicate_rows(self, rows: Law, rng: np.random.Generator, recorded: bool) -> Records:
        """`replicate`, from the law `Model.by_row`."""


def replicate(model: Model, law: Law, rng: np.random.Generator, recorded: bool = True) -> Records:
    """One data set for each draw; without ``recorded``, neither rounded nor censored."""
    if isinstance(model, Replicating):
        return model.replicate_rows(model.by_row(law), rng, recorded)
    return _joint_rows(model.sample, model.by_row(law), rng, recorded)


def _shares_follow_up(values: np.ndarray, censored: np.ndarray) -> bool:
    """Whether one level censors the whole of a row, as the end of a patient's follow-up does."""
    at_end = values == values.max(axis=1, keepdims=True)
    return bool(censored.any(axis=0).all() and at_end[censored].all())


@np.errstate(over="ignore", invalid="ignore")
def _joint_rows(sample: Sample, law: Law, rng: np.random.Generator, recorded: bool) -> Records:
    """One data set of joint rows for each draw of ``law``, whose batch is by draw and row."""
    count, width = law.origin.shape[:2]
    if recorded and sample.truncated is not None:
        entries = np.tile(sample.truncated, (count, 1))
        x = draw_beyond(lambda rows: law[rows // sample.rows, rows % width], entries, rng).reshape(
            count, sample.rows, -1
        )
    else:
        x = law.draw((count, sample.rows), rng)
    known, entry = sample.flags & ~sample.absent, sample.mark("truncated")
    values = np.where(sample.mark("left_censored"), entry, sample.values)  # These say nothing of a level.
    if not recorded or not known.any():
        limits = np.broadcast_to(np.inf, x.shape)
    elif _shares_follow_up(values, known):
        ends = censoring_levels(values.max(axis=1), known.max(axis=1), count, rng, entry.max(axis=1))
        limits = np.broadcast_to(ends[..., None], x.shape)
    else:
        columns = zip(values.T, known.T, entry.T, strict=True)
        limits = np.stack([censoring_levels(own, seen, count, rng, start) for own, seen, start in columns], axis=-1)
    return Records(np.where(x > limits, limits, on_grid(sample, x) if recorded else x), x > limits, limits)
