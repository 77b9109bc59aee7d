"""`Pair.log_rectangle`, compiled: one loop for each kind of rectangle, made of the formulas that NumPy runs too."""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import (
    MOST_NODES,
    RULES,
    Copula,
    Formula,
    Integral,
    between,
    built,
    facing,
)
from bvpareto_bayes.models.tails.pipeline import ANYWHERE, BETWEEN, OVER, POINT, Cells, Pipeline, reader
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, NEGLIGIBLE
from bvpareto_bayes.numerics import scalars
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.elementary import log

Loop = Callable[["_Job"], float]

_BLOCK = 256


class _Job(Record):
    """``ends`` are scaled values and ``shapes`` the copula's, by cell; or one shape for all. Then come their sides."""

    ends: Matrix
    shapes: Matrix
    found: Vector = UNSET
    first: Vector = UNSET
    second: Vector = UNSET
    work: Vector = UNSET


@cache
def _loop(formula: Formula, count: int, by_row: bool, ends: int, sides: int = 0) -> Loop:
    """Of a formula of so many ends; then of so many sides; and then of a shape."""
    shape_of, ends_of = reader(count), reader(ends)

    def loop(job: _Job) -> float:
        found, at, shapes, first, second = job.found, job.ends, job.shapes, job.first, job.second
        usual, side = shape_of(shapes, 0), second[0] if sides else 0.0
        for i in range(len(found)):
            shape = shape_of(shapes, i) if by_row else usual
            if sides == 0:
                found[i] = formula(*(ends_of(at, i) + (shape,)))  # noqa: RUF005
            elif sides == 1:
                found[i] = formula(at[0, i], at[1, i], side, shape)
            else:
                found[i] = formula(at[0, i], at[1, i], first[i], second[i], shape)
        return 0.0

    return loop


@cache
def _integral(integral: Integral, count: int, by_row: bool) -> Loop:
    """Of a quadrant, a block of cells at a time. The rows of ``work`` are a fixed way apart, so cannot overlap."""
    shape_of, parts, integrand = reader(count), integral.parts, integral.integrand

    def loop(job: _Job) -> float:
        found, shapes, work, usual = job.found, job.shapes, job.work, shape_of(job.shapes, 0)
        for start in range(0, len(found), _BLOCK):
            p, q, first, second = job.ends[0, start:], job.ends[1, start:], job.first[start:], job.second[start:]
            size, own = min(_BLOCK, len(found) - start), found[start:]
            for i in range(size):
                shape = shape_of(shapes, np.uint64(start + i)) if by_row else usual
                own[i], factor, work[6 * _BLOCK + i], low, high, a, b, c = parts(p[i], q[i], first[i], second[i], shape)
                work[i], work[_BLOCK + i], work[2 * _BLOCK + i] = factor * (high - low), low, high - low
                work[3 * _BLOCK + i], work[4 * _BLOCK + i], work[5 * _BLOCK + i] = a, b, c
            needed = 1.0
            for i in range(size):
                needed = max(needed, work[6 * _BLOCK + i])
            nodes = int(needed) + 1 if needed < MOST_NODES else MOST_NODES
            for k in range(nodes):
                node, weight = RULES[nodes, 0, k], RULES[nodes, 1, k]
                for i in range(size):
                    s = work[_BLOCK + i] + work[2 * _BLOCK + i] * node
                    height = integrand(s, work[3 * _BLOCK + i], work[4 * _BLOCK + i], work[5 * _BLOCK + i])
                    own[i] += weight * work[i] * height
        return 0.0

    return loop


@cache
def _facing(formula: Callable[..., tuple[float, float]], count: int, by_row: bool) -> Loop:
    shape_of = reader(count)

    def loop(job: _Job) -> float:
        at, shapes, turns = job.ends, job.shapes, (job.work[2], job.work[3])
        first, second, usual = job.first, job.second, shape_of(shapes, 0)
        for i in range(len(first)):
            shape = shape_of(shapes, i) if by_row else usual
            first[i], second[i] = formula(at[0, i], at[1, i], at[2, i], at[3, i], turns, shape)
        return 0.0

    return loop


class _Corners(Record):
    """The quadrants' masses at the corners, and the sides that give their alternating sum its sign."""

    masses: Matrix
    first: Vector
    second: Vector
    heights: Vector


def _log_mass(job: _Corners) -> float:
    masses, first, second, heights = job.masses, job.first, job.second, job.heights
    for i in range(len(heights)):
        mass = ((masses[0, i] - masses[1, i]) - (masses[2, i] - masses[3, i])) * first[i] * second[i]
        heights[i] = log(mass) if mass > NEGLIGIBLE else -np.inf
    return 0.0


def compiled(copula: Copula, pipeline: Pipeline, cells: Cells) -> np.ndarray:
    """`Dependence.compile`."""
    own, by_row, heights = built(copula, scalars), pipeline.moves(copula.parameters), scratch(cells.low.shape[1])
    count = len(copula.shape(np, {name: each.start for name, each in copula.parameters.items()}))
    usual, scaled = (
        pipeline.constants(own.shape, pipeline.parameters(copula.parameters, None), count),
        scratch(len(cells.exposures)),
    )
    pipeline.add(_loop(own.scale, count, False, 1), _Job(ends=cells.exposures[None], shapes=usual, found=scaled))
    staged, work = isinstance(own.quadrant, Integral), scratch(7 * _BLOCK)
    quadrant = _integral(own.quadrant, count, by_row) if staged else _loop(own.quadrant, count, by_row, 2, 2)
    for column in range(2):
        pipeline.alone(cells, column, heights)

    for kinds, at in cells.groups:
        if ANYWHERE in kinds:
            continue
        shapes = usual
        if by_row:
            assert cells.rows is not None
            shapes = pipeline.constants(own.shape, pipeline.parameters(copula.parameters, cells.rows[at]), count)
        low, high, side = cells.low[:, at], cells.high[:, at], [ABOVE if kind == OVER else BELOW for kind in kinds]
        ends = [
            [low[j], high[j]] if kind == BETWEEN else [low[j] if kind == OVER else high[j]]
            for j, kind in enumerate(kinds)
        ]

        def run(loop: Loop, *index: np.ndarray, shapes: np.ndarray = shapes, **fields: object) -> None:
            pipeline.add(loop, _Job(ends=pipeline.gathered(scaled, np.array(index)), shapes=shapes, **fields))  # type: ignore[arg-type]

        if kinds == (POINT, POINT):
            run(_loop(own.log_density, count, by_row, 2), *high, found=heights[at])
        elif POINT in kinds:
            j = kinds.index(POINT)
            if kinds[1 - j] == BETWEEN:
                loop = _loop(between(own.given(j), scalars), count, by_row, 3)
            else:
                loop = _loop(own.given(j), count, by_row, 2, 1)
            run(loop, high[j], *ends[1 - j], second=np.array([side[1 - j]]), found=heights[at])
        else:
            size = low.shape[1]
            masses, chosen = scratch(4, size), scratch(2, size)
            if BETWEEN in kinds:
                loop = _facing(facing(own.given_first, own.given_second, scalars), count, by_row)
                run(loop, low[0], high[0], low[1], high[1], first=chosen[0], second=chosen[1], work=scaled)
            # An open side keeps its own direction, so that it needs only one corner.
            sides, signs = (
                [chosen[j] if kind == BETWEEN else np.full(size, other[j]) for j, kind in enumerate(kinds)]
                for other in (side, (1.0, 1.0))
            )
            for (a, p), (b, q) in product(*map(enumerate, ends)):
                run(quadrant, p, q, first=sides[0], second=sides[1], found=masses[2 * a + b], work=work)
            pipeline.add(_log_mass, _Corners(masses=masses, first=signs[0], second=signs[1], heights=heights[at]))
    return heights
