"""The compiled log likelihood: each column's distinct ends become cumulative hazards, which the dependence joins."""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.tails.copulas import TURNS, Shape
from bvpareto_bayes.models.tails.marginals import QUIET
from bvpareto_bayes.models.tails.margins import KNOTS, STEP, Margin
from bvpareto_bayes.models.tails.pipeline import ANYWHERE, BETWEEN, OVER, POINT, THIN, UNDER, Cells, Pipeline
from bvpareto_bayes.models.tails.positions import BOTTOM, LEAST, MOST, TOP, held
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, SPREAD, UNIT, breaks_of, class_share, warped
from bvpareto_bayes.models.tails.rows import TailRows
from bvpareto_bayes.numerics.addresses import scratch
from bvpareto_bayes.support.types import Array, Backend

_NARROW, _THIN = 1e-3, 0.25
"""Widths of a side, beside its margin's spread there. A narrow one counts as its midpoint, as differences are noisy."""

IMPOSSIBLE = -1e250
"""A log density beyond a tail's end. It is finite, since an interval that ends there counts it no times."""

_FIXED = np.r_[LEAST, MOST, TURNS]


def _above(xp: Backend, margin: type[Margin], *arguments: Array) -> tuple[Array, Array]:
    t, log_density = margin.formula(xp, *arguments)
    return held(xp, t), xp.where(t < np.inf, log_density, IMPOSSIBLE)


def _below(xp: Backend, grade: Array, zeta: Array, breaks: Shape, *warp: Array) -> Array:
    """`Ranks.share`, as a cumulative hazard. Any ``warp`` is the `LEVEL` and the `SPREAD`."""
    share = class_share(xp, grade, breaks)
    return xp.maximum(-xp.log(zeta + (1 - zeta) * (warped(xp, share, *warp) if warp else share)), LEAST)


def _selection(xp: Backend, corners: Array, ratio: Array, zeta: Shape) -> Shape:
    """From the log probabilities of exceeding no threshold: what every event has, and what a quiet one has besides."""
    weight = ratio * sum(zeta)
    return -xp.log(weight - xp.expm1(corners)), xp.log(weight)


class _Ends(NamedTuple):
    """One column's distinct ends on one side of its threshold; a row with the terms of each; how many knots
    each lies beyond; and where they go.
    """

    positions: np.ndarray
    rows: np.ndarray
    stretch: np.ndarray
    at: slice


def _patterns(model: TailRows) -> dict[str, tuple[np.ndarray, bool]]:
    """For all that moves: numbers that are alike where the rows' terms are, and if it matters below a threshold."""
    declared, rows, found = model.families[0].parameters, model.terms.rows, {}
    for name in (*model.terms.designs, *model.fixed.keys() & {UNIT}):
        of_excesses = declared[name].of_excesses if name in declared else name == UNIT
        found[name] = unique_rows(*rows[name].T)[1], not of_excesses
    return found


class Kernel:
    """The log probabilities of rectangles, whose ends are positions by rectangle and column.

    Each of ``which`` is a rectangle, and counts so many times. With covariates it has the terms of its row in ``rows``.
    """

    def __init__(
        self,
        model: TailRows,
        ends: tuple[np.ndarray, np.ndarray],
        which: np.ndarray,
        counts: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        (family,), (lower, upper), patterns = model.families, ends, _patterns(model)
        self.family, self._model = family, model
        width = np.where((lower >= 0) & (upper < TOP), upper - lower, 0.0)
        centre = np.array([each.centre for each in model.excesses]) - model.threshold
        spreads = np.where(width > 0, width / (model.spread + np.abs(lower - centre)), np.inf)
        narrow, thin = spreads < _NARROW, (spreads < _THIN) & bool(family.copula and family.copula.steepness)
        self.constant = counts @ np.log(np.where(narrow, width, 1.0)).sum(axis=1)[which]
        lower, upper = (np.where(narrow, lower + width / 2, end) for end in ends)
        open_low, open_high = lower == BOTTOM, upper == TOP
        kinds = np.select(
            [lower == upper, open_low & open_high, open_low, open_high, thin],
            [POINT, ANYWHERE, UNDER, OVER, THIN],
            BETWEEN,
        )
        high = [((end > 0) & (end < TOP)) | (kinds == POINT) for end in (lower, upper)]

        def keys(without: Container[str], rows: np.ndarray, high: np.ndarray | bool) -> list[np.ndarray]:
            return [
                own[rows] * (high | any_value) for name, (own, any_value) in patterns.items() if name not in without
            ]

        any_high = np.any(high, axis=(0, 2))[which]
        first, self.cell = unique_rows(*keys((), rows, any_high), which, *kinds[which].T)
        self.counts, which, self._rows = np.bincount(self.cell, counts), which[first], rows[first]
        self._groups, self.size = list(Cells.grouped(kinds[which])), len(_FIXED)
        self._ends: list[list[_Ends]] = []
        self._places = np.zeros((2, family.columns, len(which)), dtype=int)
        for j in range(family.columns):
            at, is_high = (np.array([end[which, j] for end in pair]) for pair in ((lower, upper), high))
            self._places[:, j], sides = at == TOP, []
            for side, own in ((True, is_high), (False, ~is_high & (at > BOTTOM) & (at < TOP))):
                own_rows = np.broadcast_to(self._rows, at.shape)[own]
                stretch = np.sum(at[own] > self._knots(own_rows, j), axis=0)
                first, place = unique_rows(*keys(family.of_copula, own_rows, side), at[own], stretch)
                span = slice(self.size, self.size + len(first))
                sides.append(_Ends(at[own][first], own_rows[first], stretch[first], span))
                self._places[:, j][own], self.size = self.size + place, self.size + len(first)
            self._ends.append(sides)
        self._points = np.where(kinds[which].T == POINT, self._places[1], 0)

    def _knots(self, rows: np.ndarray, j: int) -> np.ndarray:
        """One column's, by knot and row; with one row, if they do not move."""
        knots = self._model.fixed[KNOTS]
        return knots[rows, :, j].T if knots.ndim == 3 else knots[:, j * bool(len(knots)), None]

    def _add_above(
        self, pipeline: Pipeline, j: int, ends: _Ends, cumulative_hazards: np.ndarray, logs: np.ndarray
    ) -> None:
        margin, columns = self.family.margin, self.family.columns
        steps = tuple(pipeline.value(STEP, j + columns * k) for k in range(len(self._model.knots)))
        for (stretch,), own in Cells.grouped(ends.stretch[:, None]):
            rows, positions = ends.rows[own], ends.positions[own] + self._model.threshold[j] * margin.is_whole
            parameters = tuple(
                pipeline.parameter(name, x, rows, j) for name, x in margin.parameters.items() if not x.dims
            )
            knots = tuple(self._knots(rows, j)[:stretch].copy())
            pipeline.map(_above, margin, positions, parameters, knots, steps, out=[cumulative_hazards[own], logs[own]])

    def _add_below(self, pipeline: Pipeline, j: int, ends: _Ends, cumulative_hazards: np.ndarray) -> None:
        breaks = tuple(pipeline.value(BODY, k) for k in breaks_of(self._model.levels, j))
        warp = (pipeline.shifts(name, ends.rows, j) for name in (LEVEL, SPREAD) if pipeline.moves(LEVEL))
        zeta = pipeline.parameter("zeta", self.family.parameters["zeta"], ends.rows, j)
        pipeline.map(_below, -ends.positions, zeta, breaks, *warp, out=[cumulative_hazards])

    def _compile(self, pipeline: Pipeline) -> tuple[np.ndarray, np.ndarray]:
        """Adds the steps that fill two vectors: the ends' log densities, and what the dependence gives each cell."""
        cumulative_hazards, densities = scratch(self.size), scratch(self.size)
        cumulative_hazards[: len(_FIXED)] = _FIXED
        for j, (above, below) in enumerate(self._ends):
            if len(above.rows):
                self._add_above(pipeline, j, above, cumulative_hazards[above.at], densities[above.at])
            if len(below.rows):
                self._add_below(pipeline, j, below, cumulative_hazards[below.at])
        cells = Cells(cumulative_hazards, self._places[0], self._places[1], self._groups, self._rows)
        return densities, pipeline.joined(cells, self.family.copula)

    def summed(self, pipeline: Pipeline) -> Callable[[], np.ndarray]:
        """Adds the log likelihood, less `constant`, to a pipeline. Gives a function that reads each rectangle's."""
        densities, logs = self._compile(pipeline)
        pipeline.count(densities, np.bincount(self._points.ravel(), np.tile(self.counts, len(self._points))))
        pipeline.count(logs, self.counts)
        return lambda: (logs + densities[self._points].sum(axis=0))[self.cell]

    def selected(self, pipeline: Pipeline) -> Callable[[], np.ndarray]:
        """`summed`, of what selection adds to events, if the rectangles are the corner below every threshold."""
        ratio = pipeline.value(QUIET) if self._model.has_quiet else np.zeros(1)
        zeta = pipeline.value("zeta"), pipeline.value("zeta", 1)
        logs, quiet = pipeline.map(_selection, self._compile(pipeline)[1], ratio, zeta)
        pipeline.count(logs, self.counts)
        pipeline.count(quiet, self._model.quiet.sum(keepdims=True))
        return lambda: logs[self.cell]
