"""The compiled log likelihood: each column's distinct ends become exposures, and the dependence joins those."""

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import TURNS, Shape
from bvpareto_bayes.models.tails.margins.base import KNOTS, STEP, Margin
from bvpareto_bayes.models.tails.pipeline import ANYWHERE, BETWEEN, OVER, POINT, UNDER, Cells, Pipeline
from bvpareto_bayes.models.tails.positions import BOTTOM, LEAST, MOST, TOP, held
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT, warped
from bvpareto_bayes.numerics.addresses import Record, Vector, scratch
from bvpareto_bayes.numerics.elementary import expm1, log
from bvpareto_bayes.support.types import Array, Backend

_NARROW = 1e-3
"""A side that is narrower, beside its margin's spread there, counts as its midpoint: a difference would be noisy."""

IMPOSSIBLE = -1e250
"""A log density beyond a tail's end. It is finite, since an interval that ends there counts it no times."""

_FIXED = np.r_[LEAST, MOST, TURNS]


def _constants(xp: Backend, margin: type[Margin], parameters: Shape) -> Shape:
    return margin.formulas(xp).constants(parameters)


def _advance(xp: Backend, margin: type[Margin], constants: Shape, width: Array, *steps: Array) -> Shape:
    """Past one knot; or with all the ``steps`` and no ``width``, from the last shape back to the first."""
    advance = margin.formulas(xp).advance
    assert advance is not None
    return advance(constants, 0.0, -sum(steps)) if width is None else advance(constants, width, *steps)


def _above(xp: Backend, margin: type[Margin], position: Array, constants: Shape) -> tuple[Array, Array]:
    t, height = margin.formulas(xp).at(position, constants)
    return held(xp, t), xp.where(t < np.inf, height, IMPOSSIBLE)


def _warped(xp: Backend, share: Array, level: Shape, spread: Shape) -> Array:
    return warped(xp, share, level[0] * level[1], spread[0] * spread[1])


def _below(xp: Backend, share: Array, zeta: Array) -> Array:
    return xp.maximum(-xp.log(zeta + (1 - zeta) * share), LEAST)


class _Classes(Record):
    grades: Vector
    breaks: Vector
    above: Vector
    shares: Vector


def _classes(job: _Classes) -> float:
    """`Ranks.share`."""
    above, left, count = job.above, 1.0, len(job.breaks) + 1
    for k in range(count):
        left *= job.breaks[k] if k + 1 < count else 0.0
        above[k + 1] = 1 - left
    for i in range(len(job.grades)):
        depth = job.grades[i] * count
        k = min(int(depth), count - 1)
        job.shares[i] = above[k] + (depth - k) * (above[k + 1] - above[k])
    return 0.0


class _Selection(Record):
    """``corners`` are the log probabilities of exceeding no threshold, and ``quiet`` counts the events that did not."""

    corners: Vector
    zeta: Vector
    ratio: Vector
    quiet: float
    heights: Vector


def _selection(job: _Selection) -> float:
    weight = 0.0
    for j in range(len(job.zeta) if len(job.ratio) else 0):
        weight += job.ratio[0] * job.zeta[j]
    for i in range(len(job.heights)):
        job.heights[i] = -log(weight - expm1(job.corners[i]))
    return job.quiet * log(weight) if job.quiet else 0.0


class _Ends(NamedTuple):
    """One column's distinct ends on one side of its threshold; a row with the terms of each; how many knots
    each lies beyond; and where they go.
    """

    positions: np.ndarray
    rows: np.ndarray
    stretch: np.ndarray
    at: slice


def _distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct combination first is, in order of the last key; and which one each is."""
    order = np.lexsort(keys)
    fresh = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)][: len(order)]
    return order[fresh], (np.cumsum(fresh) - 1)[np.argsort(order)]


def _patterns(problem: TailProblem) -> dict[str, tuple[np.ndarray, bool]]:
    """For all that moves: numbers that are alike where the rows' terms are, and if it matters below a threshold."""
    declared, rows, found = problem.families[0].parameters, problem.terms.rows, {}
    for name in (*problem.terms.designs, *problem.fixed.keys() & {UNIT}):
        of_excesses = declared[name].of_excesses if name in declared else name == UNIT
        found[name] = _distinct(*rows[name].T)[1], not of_excesses
    return found


class Kernel:
    """The log probabilities of rectangles, whose ends are positions by rectangle and column.

    Each of ``which`` is a rectangle, and counts so many times. With covariates it has the terms of its row in ``rows``.
    """

    def __init__(
        self,
        problem: TailProblem,
        ends: tuple[np.ndarray, np.ndarray],
        which: np.ndarray,
        counts: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        (family,), (lower, upper), patterns = problem.families, ends, _patterns(problem)
        self.family, self._problem = family, problem
        width = np.where((lower >= 0) & (upper < TOP), upper - lower, 0.0)
        centre = np.array([each.centre for each in problem.excesses]) - problem.threshold
        narrow = (width > 0) & (width < _NARROW * (problem.spread + np.abs(lower - centre)))
        self.constant = counts @ np.log(np.where(narrow, width, 1.0)).sum(axis=1)[which]
        lower, upper = (np.where(narrow, lower + width / 2, end) for end in ends)
        open_low, open_high = lower == BOTTOM, upper == TOP
        kinds = np.select(
            [lower == upper, open_low & open_high, open_low, open_high], [POINT, ANYWHERE, UNDER, OVER], BETWEEN
        )
        high = [((end > 0) & (end < TOP)) | (kinds == POINT) for end in (lower, upper)]

        def keys(without: Container[str], rows: np.ndarray, high: np.ndarray | bool) -> list[np.ndarray]:
            return [
                own[rows] * (high | any_value) for name, (own, any_value) in patterns.items() if name not in without
            ]

        any_high = np.any(high, axis=(0, 2))[which]
        first, self.cell = _distinct(*keys((), rows, any_high), which, *kinds[which].T)
        self.counts, which, self._rows = np.bincount(self.cell, counts), which[first], rows[first]
        self._groups, self._ends, self.size = (
            list(Cells.grouped(kinds[which])),
            list[tuple[_Ends, _Ends]](),
            len(_FIXED),
        )
        self._places = np.zeros((2, family.dependence.columns, len(which)), dtype=int)
        for j in range(family.dependence.columns):
            at, is_high = (np.array([end[which, j] for end in pair]) for pair in ((lower, upper), high))
            self._places[:, j], sides = at == TOP, []
            for side, own in ((True, is_high), (False, ~is_high & (at > BOTTOM) & (at < TOP))):
                own_rows = np.broadcast_to(self._rows, at.shape)[own]
                stretch = np.sum(at[own] > self._knots(own_rows, j), axis=0)
                first, place = _distinct(*keys(family.dependence.parameters, own_rows, side), at[own], stretch)
                span = slice(self.size, self.size + len(first))
                sides.append(_Ends(at[own][first], own_rows[first], stretch[first], span))
                self._places[:, j][own], self.size = self.size + place, self.size + len(first)
            self._ends.append((sides[0], sides[1]))
        self._points = np.where(kinds[which].T == POINT, self._places[1], 0)

    def _knots(self, rows: np.ndarray, j: int) -> np.ndarray:
        """One column's, by knot and row; with one row, if they do not move."""
        knots = self._problem.fixed[KNOTS]
        return knots[rows, :, j].T if knots.ndim == 3 else knots[:, j * bool(len(knots)), None]

    def _add_above(self, pipeline: Pipeline, j: int, ends: _Ends, exposures: np.ndarray, heights: np.ndarray) -> None:
        margin, columns = self.family.margin, self.family.dependence.columns
        steps = [pipeline.value(STEP, j + columns * k) for k in range(len(self._problem.knots))]
        for (stretch,), own in Cells.grouped(ends.stretch[:, None]):
            rows, positions = ends.rows[own], ends.positions[own] + self._problem.threshold[j] * margin.is_whole
            constants = pipeline.map(_constants, margin, pipeline.parameters(margin.scalars(), rows, j))
            if steps:
                constants, start = pipeline.map(_advance, margin, constants, None, *steps), 0.0
                for knot, step in zip(self._knots(rows, j)[:stretch], steps, strict=False):
                    constants, start = pipeline.map(_advance, margin, constants, knot - start, step), knot
                positions = positions - start
            pipeline.map(_above, margin, positions, constants, out=[exposures[own], heights[own]])

    def _add_below(self, pipeline: Pipeline, j: int, ends: _Ends, exposures: np.ndarray, breaks: np.ndarray) -> None:
        shares = -ends.positions
        if len(breaks):
            grades, shares = shares, scratch(len(shares))
            pipeline.add(
                _classes, _Classes(grades=grades, breaks=breaks, above=scratch(len(breaks) + 2), shares=shares)
            )
        if pipeline.moves(LEVEL):
            shares = pipeline.map(_warped, shares, *(pipeline.shifts(name, ends.rows, j) for name in (LEVEL, SPREAD)))
        zeta = pipeline.parameters({"zeta": self.family.parameters["zeta"]}, ends.rows, j)
        pipeline.map(_below, shares, *zeta, out=[exposures])

    def compile(self, pipeline: Pipeline, breaks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Adds the steps that fill two vectors: the ends' log densities, and what the dependence gives each cell.

        ``breaks`` are each column's part of the parameter ``body``.
        """
        exposures, densities = scratch(self.size), scratch(self.size)
        exposures[: len(_FIXED)] = _FIXED
        for j, (above, below) in enumerate(self._ends):
            if len(above.rows):
                self._add_above(pipeline, j, above, exposures[above.at], densities[above.at])
            if len(below.rows):
                self._add_below(pipeline, j, below, exposures[below.at], breaks[j])
        cells = Cells(exposures, self._places[0], self._places[1], self._groups, self._rows)
        return densities, self.family.exact.compile(pipeline, cells)

    def summed(self, pipeline: Pipeline, breaks: Sequence[np.ndarray]) -> Callable[[], np.ndarray]:
        """Adds the log likelihood, less `constant`, to a pipeline. Gives a function that reads each rectangle's."""
        densities, heights = self.compile(pipeline, breaks)
        counts = np.bincount(self._points.ravel(), np.tile(self.counts, len(self._points)), self.size)
        pipeline.count(densities[: (last := self._points.max() + 1)], counts[:last])
        pipeline.count(heights, self.counts)
        return lambda: (heights + densities[self._points].sum(axis=0))[self.cell]

    def selected(self, pipeline: Pipeline, ratio: np.ndarray, quiet: int) -> Callable[[], np.ndarray]:
        """`summed`, of what selection adds to events, if the rectangles are the corner below every threshold."""
        columns, heights = self.family.dependence.columns, scratch(len(self.counts))
        corners, zeta = self.compile(pipeline, [ratio[:0]] * columns)[1], pipeline.values[pipeline.places["zeta"] :]
        pipeline.add(
            _selection, _Selection(corners=corners, zeta=zeta[:columns], ratio=ratio, quiet=quiet, heights=heights)
        )
        pipeline.count(heights, self.counts)
        return lambda: heights[self.cell]
