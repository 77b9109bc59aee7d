"""How a record passes up the trees: as the exposures of its ends, given its partner's record.

A partner that is known only to lie in an interval gives that interval's conditional distribution (Panagiotelis, Czado
and Joe, 2012). An open end is 0 or infinity, and the two ends of a point are equal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import TINY, Copula, Shape
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, held
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.support.types import Array, Backend

NEAREST, FARTHEST = 1e-15, 550.0
"""A conditional exposure is held between these, within which its formulas have any precision."""


def bounded(xp: Backend, t: Array) -> Array:
    return xp.where(t < FARTHEST, xp.where(t > NEAREST, t, NEAREST), FARTHEST)


def given_point(xp: Backend, copula: Copula, side: int, partner: Array, t: Array, shape: Shape) -> Array:
    """The exposure of ``t`` in the column on this ``side``, given its partner's value."""
    own = copula.on(xp)
    return bounded(xp, -own.given(1 - side)(own.scale(partner, shape), own.scale(t, shape), ABOVE, shape))


def _given_interval(xp: Backend, copula: Copula, side: int, low: Array, high: Array, t: Array, shape: Shape) -> Array:
    own, facing = copula.on(xp), xp.where((low > np.log(2)) | (high > FARTHEST), ABOVE, BELOW)

    def beyond(end: Array) -> Array:
        p, q = own.scale(held(xp, end), shape), own.scale(t, shape)
        return own.quadrant(p, q, facing, ABOVE, shape) if side else own.quadrant(q, p, ABOVE, facing, shape)

    mass = -xp.exp(-low) * xp.expm1(low - high)
    return bounded(xp, -xp.log(xp.maximum(facing * (beyond(low) - beyond(high)) / mass, TINY)))


def _log_density(xp: Backend, copula: Copula, first: Array, second: Array, shape: Shape) -> Array:
    own = copula.on(xp)
    return own.log_density(own.scale(first, shape), own.scale(second, shape), shape)


def _at(formula: Callable[..., Array], fixed: tuple[Any, ...], shape: Shape, rows: np.ndarray, *x: np.ndarray) -> Array:
    """Compiled, at some ``rows`` of the shape. A lone value is doubled, or it would compile as a constant."""
    if not len(rows):
        return np.zeros(0)
    some = np.s_[:] if len(rows) > 1 else [0, 0]
    shape = tuple(each[rows[some]] if len(each) > 1 else each for each in shape)
    function, found = loop(formula, *fixed, *(np.ascontiguousarray(each[some]) for each in x), shape)
    function()
    return found[: len(rows)]


def conditioned(copula: Copula, shape: Shape, side: int, ends: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """``ends`` are by lower or upper end and row, after any other axes; ``partner`` is by end and row.

    Each of the shape's arrays has one entry, or one for each row.
    """
    found, (low, high) = ends.copy(), partner
    points = ends[..., 0, :] == ends[..., 1, :]
    inner = (ends > 0) & (ends < np.inf) & ((low > 0) | (high < np.inf))
    inner[..., 0, :] &= ~points
    for formula, given, own in ((given_point, [low], low == high), (_given_interval, [low, high], low < high)):
        rows = (at := np.flatnonzero(inner & own)) % len(low)
        found.flat[at] = _at(formula, (copula, side), shape, rows, *(x[rows] for x in given), ends.ravel()[at])
    found[..., 0, :] = np.where(points, found[..., 1, :], np.minimum(found[..., 0, :], found[..., 1, :] * (1 - 1e-12)))
    return found


@np.errstate(all="ignore")
def log_mass(ends: np.ndarray) -> np.ndarray:
    """Of an interval; zero for a point."""
    low, high = ends
    return np.where(low < high, np.log(-np.expm1(low - high)) - low, 0.0)


def passed_up(copula: Copula, shape: Shape, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each record given the other; and the log likelihood of the two, beside that under independence."""
    one, other = conditioned(copula, shape, 0, first, second), conditioned(copula, shape, 1, second, first)
    gain = np.where(first[0] < first[1], log_mass(one) - log_mass(first), log_mass(other) - log_mass(second))
    rows = np.flatnonzero((first[0] == first[1]) & (second[0] == second[1]))
    gain[rows] = _at(_log_density, (copula,), shape, rows, first[0, rows], second[0, rows])
    return one, other, gain
