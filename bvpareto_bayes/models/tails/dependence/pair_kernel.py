"""`Pair.log_rectangle`, compiled: one loop for each kind of rectangle, made of the formulas that NumPy runs too."""

from itertools import product

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Shape, between, facing
from bvpareto_bayes.models.tails.pipeline import ANYWHERE, BETWEEN, OVER, POINT, Cells, Pipeline
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, NEGLIGIBLE
from bvpareto_bayes.numerics.addresses import scratch
from bvpareto_bayes.support.types import Array, Backend


def _shape(xp: Backend, copula: Copula, *parameters: Array) -> Shape:
    return copula.shape(xp, dict(zip(copula.parameters, parameters, strict=True)))


def _formula(xp: Backend, copula: Copula, name: str, *arguments: Array) -> Array:
    return getattr(copula.on(xp), name)(*arguments)


def _given(xp: Backend, copula: Copula, column: int, *arguments: Array) -> Array:
    return copula.on(xp).given(column)(*arguments)


def _between(xp: Backend, copula: Copula, column: int, *arguments: Array) -> Array:
    return between(copula.on(xp).given(column), xp)(*arguments)


def _facing(xp: Backend, copula: Copula, *arguments: Array) -> tuple[Array, Array]:
    return facing(copula.on(xp).given_first, copula.on(xp).given_second, xp)(*arguments)


def _log_mass(xp: Backend, masses: Shape, first: Array, second: Array) -> Array:
    """Of the quadrants at the corners, and the sides that give their alternating sum its sign."""
    mass = ((masses[0] - masses[1]) - (masses[2] - masses[3])) * first * second
    return xp.where(mass > NEGLIGIBLE, xp.log(mass), -np.inf)


def compiled(copula: Copula, pipeline: Pipeline, cells: Cells) -> np.ndarray:
    """`Dependence.compile`."""
    heights, usual = (
        scratch(cells.low.shape[1]),
        pipeline.map(_shape, copula, *pipeline.parameters(copula.parameters, None)),
    )
    scaled = pipeline.map(_formula, copula, "scale", cells.exposures, usual)
    for column in range(2):
        pipeline.alone(cells, column, heights)

    for kinds, at in cells.groups:
        if ANYWHERE in kinds:
            continue
        shape, out = usual, [heights[at]]
        if cells.rows is not None and any(map(pipeline.moves, copula.parameters)):
            shape = pipeline.map(_shape, copula, *pipeline.parameters(copula.parameters, cells.rows[at]))
        sides = [np.array([ABOVE if kind == OVER else BELOW]) for kind in kinds]
        both = (cells.low[:, at], cells.high[:, at])
        ends = [
            [pipeline.gathered(scaled, end[j]) for end in (both if kind == BETWEEN else [both[kind != OVER]])]
            for j, kind in enumerate(kinds)
        ]
        if kinds == (POINT, POINT):
            pipeline.map(_formula, copula, "log_density", *ends[0], *ends[1], shape, out=out)
        elif POINT in kinds:
            j = kinds.index(POINT)
            formula, side = (_between, []) if kinds[1 - j] == BETWEEN else (_given, [sides[1 - j]])
            pipeline.map(formula, copula, j, *ends[j], *ends[1 - j], *side, shape, out=out)
        else:
            # An open side keeps its own direction, so that it needs only one corner.
            signs, masses = [np.ones(1)] * 2, [np.zeros(1)] * 4
            if BETWEEN in kinds:
                corners = (pipeline.gathered(scaled, end[j]) for j in range(2) for end in both)
                chosen = pipeline.map(_facing, copula, *corners, (scaled[2:3], scaled[3:4]), shape)
                for j in (j for j in range(2) if kinds[j] == BETWEEN):
                    sides[j] = signs[j] = chosen[j]
            for (a, p), (b, q) in product(*map(enumerate, ends)):
                masses[2 * a + b] = pipeline.map(_formula, copula, "quadrant", p, q, *sides, shape)
            pipeline.map(_log_mass, tuple(masses), *signs, out=out)
    return heights
