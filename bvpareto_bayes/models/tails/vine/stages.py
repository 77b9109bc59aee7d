"""The posterior of a vine, in stages: each column alone, and then each tree given those before it.

Columns that are extreme together err together. Their draws are therefore put in an order in which they do: that of a
bootstrap that reweighs whole rows, to first order (Giordano and Broderick, 2023).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import polar
from scipy.special import ndtri, ndtri_exp

from bvpareto_bayes.models.model import Run
from bvpareto_bayes.models.parameters import Values, flatten, pooled_chains
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.copulas.conditionals import NEAREST
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.edges import CENSORED, Node
from bvpareto_bayes.models.tails.vine.growing import grow
from bvpareto_bayes.models.tails.vine.structure import Choice
from bvpareto_bayes.models.tails.vine.unselected import grow_selected
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.threads import threaded, using

_DIRECTIONS, _SMALL = 3, 0.3
"""The errors of a margin that are followed into the first tree, and their size in standard errors."""

_NARROW = 0.1
"""A record that is narrower in normal score counts as its midpoint."""

_COMMON = 0.6
"""The share of the variance of a tail's far end that all columns have in common. They share a prior and a form, which
err alike; taken as independent, those errors would seem to cancel in a sum."""

_TOGETHER = 128
"""The most draws that are matched at once."""


@np.errstate(all="ignore")
def _cumulative_hazards(model: TailModel, values: Values) -> np.ndarray:
    """`Node.ends`, by draw; but an open upper end is NaN."""
    ends = np.array([model.sample.floored().ends, model.sample.ends])[..., 0]
    nudge = 1e-9 * model.spread * np.array([[-1], [1]])  # It takes in every tie.
    margin = model.by_row(model.law(values)).marginal(0)
    found = np.stack([-margin.logsf(end) for end in (ends + nudge).clip(-1e300, 1e300).reshape(4, -1)], axis=1)
    found = np.where(ends < np.inf, found.reshape(-1, *ends.shape).clip(0, 40), np.nan)
    low, high = found.mean(axis=0).swapaxes(0, 1)
    narrow = (ndtri_exp(-low) - ndtri_exp(-high) < _NARROW) | (high - low < 0.01)
    return np.where(narrow[:, None], found.mean(axis=2, keepdims=True).clip(NEAREST), found)


@dataclass(frozen=True, eq=False)
class ColumnFit:
    """``scores`` are the draws as standard normals, and ``influences`` are the rows' on those, by row and score.

    ``stress`` weighs the combinations of them that move the tail, and ``far`` is the one that moves its far end.
    """

    values: Values
    node: Node
    scores: np.ndarray
    influences: np.ndarray
    stress: np.ndarray
    far: np.ndarray

    @classmethod
    def of(cls, model: TailModel, posterior: Values, weights: np.ndarray) -> Self:
        """The model has some of the rows, each of which stands for so many."""
        from scipy.stats import rankdata

        values = pooled_chains(posterior)
        count = len(values["xi"])
        scores = polar(ndtri((rankdata(flatten(values, (count,)), axis=0) - 0.5) / count))[0] * np.sqrt(count)
        some = subsample(np.arange(count), max(64, 5 * scores.shape[1]))
        few, slopes = {name: x[some] for name, x in values.items()}, np.linalg.pinv(scores[some] - scores[some].mean(0))
        logs = np.nan_to_num(model.pointwise(model.law(few)), neginf=-50.0)
        influences = polar((slopes @ logs * np.sqrt(weights)).T)[0]  # The nearest orthonormal columns.

        t, there = _cumulative_hazards(model, few), ~model.sample.absent[:, 0]
        moves = np.tensordot(slopes, t, 1)
        ends = t.mean(axis=0) - np.tensordot(scores[some].mean(axis=0), moves, 1)
        ends = np.where(np.isnan(ends), np.inf, np.where(t.max(axis=0) > 1e-9, ends.clip(NEAREST), 0.0))
        # The levels that matter are spread evenly in cumulative hazard, from the threshold out.
        known = np.flatnonzero(ends[CENSORED, 1] < np.inf)
        tops = ends[CENSORED, 1, known]
        spread = known[np.abs(tops - np.linspace(tops.min(), tops.max(), 12)[:, None]).argmin(axis=1)]
        typical = moves[:, CENSORED, 1, spread]
        axes, sizes, _ = np.linalg.svd(typical / np.linalg.norm(typical, axis=0).clip(1e-300), full_matrices=False)
        errors = [
            (ends[CENSORED] * np.exp(change), influences @ axis / _SMALL)
            for axis in axes.T[:_DIRECTIONS]
            for change in [np.nan_to_num(_SMALL * np.tensordot(axis, moves[:, CENSORED], 1) / (ends[CENSORED] + 1e-9))]
        ]
        stress = np.eye(len(axes)) + 3 * (axes * sizes**2) @ axes.T
        return cls(
            values,
            Node(ends, there, errors),
            scores,
            influences,
            stress,
            typical[:, -1] / max(np.linalg.norm(typical[:, -1]), 1e-300),
        )

    def matched(self, errors: np.ndarray, common: np.ndarray) -> Values:
        """The draws, in the order that brings their scores nearest to these and to the error ``common`` to all."""
        from scipy.optimize import linear_sum_assignment

        errors = errors + np.outer((np.sqrt(1 - _COMMON) - 1) * errors @ self.far + np.sqrt(_COMMON) * common, self.far)
        order, axes = np.empty(len(errors), dtype=int), np.linalg.eigh(self.stress)[1][:, ::-1]
        for part, own in zip(_alike(errors @ axes), _alike(self.scores @ axes), strict=True):
            scores = self.scores[own]
            costs = np.sum(scores @ self.stress * scores, axis=1) / 2 - errors[part] @ self.stress @ scores.T
            order[part] = own[linear_sum_assignment(costs)[1]]
        return {name: x[order] for name, x in self.values.items()}


def _alike(points: np.ndarray) -> list[np.ndarray]:
    """Small sets of neighbours, by halving along one axis after another."""
    parts = [np.arange(len(points))]
    for k in range(int(np.ceil(np.log2(len(points) / _TOGETHER)))):
        parts = [half for own in parts for half in np.array_split(own[np.argsort(points[own, k % 3])], 2)]
    return parts


_QUIET = 2000
"""Of the rows below every threshold so many are used, or as many as there are others."""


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
) -> tuple[Values, VineCopula, str]:
    """The columns' draws, the vine at those, and the trouble of the first column whose own chains have any.

    The columns are taken in an order that their values fix, so that the order of their names changes nothing.
    """
    order = np.lexsort(subsample(sample.values)[::-1]).tolist()
    rows, weights = _rows(sample, columns[0].row_weights)
    alone = replace(settings, cores=1, progressbar=False)

    def first_stage(job: tuple[int, np.random.Generator]) -> tuple[ColumnFit, str | None]:
        posterior = run(model := columns[job[0]], alone, job[1]).posterior
        return ColumnFit.of(model.of_rows(rows), posterior, weights), diagnostics.verdict(model.scalars(posterior))

    with using(settings.cores, settings.progressbar):
        jobs = zip(order, rng.spawn(len(order)), strict=True)
        fits, troubles = zip(*threaded(first_stage, jobs, "Fitting the margins"), strict=True)
        nodes, selection = {j: each.node for j, each in zip(order, fits, strict=True)}, None
        if sample.selected is None:
            grown = grow(nodes, weights, choices, prior)
        else:
            above, most = (sample.typical > sample.selected) & ~sample.absent, sample.series_length / sample.rows
            grown, selection = grow_selected(nodes, weights, above, most, choices, prior, rng)
        of_edges = np.transpose([edge.influence for _, edges in grown.trees for edge in edges])
        of_columns = [np.pad(each.influences, ((0, len(of_edges) - len(rows)), (0, 0))) for each in fits]
        errors = _errors(np.hstack([*of_columns, of_edges]), settings.chains * settings.draws, rng)
        *parts, last = np.split(errors, np.cumsum([each.shape[1] for each in of_columns]), axis=1)
        common, matching = rng.standard_normal(len(errors)), zip(fits, parts, strict=True)
        values = list(threaded(lambda job: job[0].matched(job[1], common), matching, "Joining the draws"))
    found = {
        name: np.concatenate([values[k][name] for k in np.argsort(order)], axis=1 + dims.index("margin"))
        for name, dims in columns[0].dims.items()
    }
    return found, grown.at(last, rng, selection), next(filter(None, troubles), "")
