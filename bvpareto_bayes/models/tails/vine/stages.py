"""The posterior of a vine, in stages: each column alone, and then each tree given those before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.model import Run, scalars
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.vine.columns import ColumnFit
from bvpareto_bayes.models.tails.vine.growing import grow
from bvpareto_bayes.models.tails.vine.structure import Choice, Selection, Structure
from bvpareto_bayes.models.tails.vine.unselected import grow_selected
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.threads import threaded, using

_QUIET = 2000
"""Of the rows below every threshold so many are used, or as many as there are others."""


class Staged(NamedTuple):
    """The draws are on one axis. ``trouble`` is that of the first column whose own chains have any."""

    columns: list[Values]
    structure: Structure
    chosen: np.ndarray
    tau: np.ndarray
    selection: Selection | None
    trouble: str


def _rows(sample: Sample, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to use, and how many each stands for. The quiet ones are spread evenly by their highest rank."""
    from scipy.stats import rankdata

    quiet = np.flatnonzero((sample.ends[1] <= sample.row_floors).all(axis=1) & (sample.selected is None))
    ranks = rankdata(sample.typical[quiet], axis=0).max(axis=1) if len(quiet) else quiet
    kept = subsample(quiet[np.argsort(ranks, kind="stable")], max(_QUIET, sample.rows - len(quiet)))
    shares = np.ones(sample.rows)
    shares[quiet] = 0.0
    shares[kept] = len(quiet) / max(len(kept), 1)
    return np.flatnonzero(shares), (shares * weights)[shares > 0]


def _errors(influences: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws whose covariance is that of the columns of ``influences``."""
    sizes, axes = np.linalg.eigh(influences.T @ influences)
    return rng.standard_normal((count, len(sizes))) @ (axes * np.sqrt(sizes.clip(0))) @ axes.T


def staged(
    sample: Sample,
    columns: Sequence[TailModel],
    choices: Sequence[Choice],
    prior: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    run: Run,
) -> Staged:
    """The columns are taken in an order that their values fix, so that the order of their names changes nothing."""
    order = np.lexsort(subsample(sample.values)[::-1]).tolist()
    rows, weights = _rows(sample, columns[0].row_weights)
    alone = replace(settings, cores=1, progressbar=False)

    def first_stage(job: tuple[int, np.random.Generator]) -> tuple[ColumnFit, str | None]:
        posterior = run(model := columns[job[0]], alone, job[1]).posterior
        return ColumnFit.of(model.of_rows(rows), posterior, weights), diagnostics.verdict(scalars(model, posterior))

    with using(settings.cores, settings.progressbar):
        jobs = zip(order, rng.spawn(len(order)), strict=True)
        fits, troubles = zip(*threaded(first_stage, jobs, "Fitting the margins"), strict=True)
        nodes, selection = {j: each.node for j, each in zip(order, fits, strict=True)}, None
        if sample.selected is None:
            grown = grow(nodes, weights, choices, prior)
        else:
            above, most = (sample.typical > sample.selected) & ~sample.absent, sample.series_length / sample.rows
            grown, selection = grow_selected(nodes, weights, above, most, choices, prior, rng)
        of_edges = np.transpose(grown.influences)
        of_columns = [np.pad(each.influences, ((0, len(of_edges) - len(rows)), (0, 0))) for each in fits]
        errors = _errors(np.hstack([*of_columns, of_edges]), settings.chains * settings.draws, rng)
        *parts, last = np.split(errors, np.cumsum([each.shape[1] for each in of_columns]), axis=1)
        common, matching = rng.standard_normal(len(errors)), zip(fits, parts, strict=True)
        values = list(threaded(lambda job: job[0].matched(job[1], common), matching, "Joining the draws"))
    found = [values[k] for k in np.argsort(order)]
    return Staged(found, grown.structure, *grown.draws(last, rng), selection, next(filter(None, troubles), ""))
