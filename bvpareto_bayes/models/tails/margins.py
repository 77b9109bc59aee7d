"""Generalised Pareto margins: between a value's position and its exposure ``t = -log v``.

A position is the excess over the threshold, where that is positive. Below the threshold the model has no scale, so a
position there is minus the share of the values below the threshold that exceed it: -1 at the very bottom.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

BOTTOM, TOP = np.float64(-1), np.float64(1e300)
"""The positions of the two open ends."""

LEAST, MOST = np.float64(1e-200), np.float64(1e4)
"""Exposures are held between these, so that every formula and its gradient stay finite."""


class Margins(NamedTuple):
    """Formulas of a position, ``zeta``, ``1 / sigma`` and ``xi``.

    Attributes
    ----------
    growth
        ``(position, rate, xi)``: ``log(1 + xi * excess / sigma) / xi``, smooth through ``xi = 0``; infinite beyond a
        bounded tail's end. The exposure is that less ``log zeta``, and the log density ``log(zeta / sigma)`` less
        ``1 + xi`` times it.
    held
        ``(t)``: the exposure, between `LEAST` and `MOST`.
    exposure
        ``(position, zeta, rate, xi)``: held likewise, for any position.
    """

    growth: Callable[..., Array]
    held: Callable[..., Array]
    exposure: Callable[..., Array]


@cache
def margins(xp: Backend) -> Margins:
    @xp.formula
    def growth(position: Array, rate: Array, xi: Array) -> Array:
        z = xp.where((position > 0) & (position < TOP), position, 0.0) * rate
        u = xi * z
        small, inside = u * u < 1e-10, (u > -1) & (position < TOP)
        plain = xp.where(small | ~inside, 1.0, u)
        return xp.where(inside, z * xp.where(small, 1 - u * (1 / 2 - u * (1 / 3)), xp.log1p(plain) / plain), np.inf)

    @xp.formula
    def held(t: Array) -> Array:
        return xp.where(t < MOST, xp.where(t > LEAST, t, LEAST), MOST)

    @xp.formula
    def exposure(position: Array, zeta: Array, rate: Array, xi: Array) -> Array:
        survival = xp.where(position > BOTTOM, zeta - (1 - zeta) * xp.minimum(position, 0.0), 1.0)
        return held(growth(position, rate, xi) - xp.log(survival))

    return Margins(growth, held, exposure)


def excess(xp: Backend, growth: Array, sigma: Array, xi: Array) -> Array:
    """The inverse of `Margins.growth`."""
    flat = xp.abs(xi) < 1e-100
    return sigma * xp.where(flat, growth, xp.expm1(xi * growth) / xp.where(flat, 1.0, xi))


class Places(NamedTuple):
    """For ends below their threshold, the shares of the values below it that exceed them.

    Attributes
    ----------
    beneath
        Of a lower end, where the upper one is above the threshold.
    entered
        Of an entry point.
    hidden
        Of the level that a value is taken to be below, where it is known to be below the threshold.
    """

    beneath: Array = 1.0
    entered: Array = 1.0
    hidden: Array = 0.0


UNPLACED = Places()


def positions(
    xp: Backend, x: Array, recorded: Recorded, threshold: Array, places: Places = UNPLACED
) -> tuple[Array, Array]:
    """The positions of each value's two ends. One that is at most its threshold counts only as being there."""
    beneath, entered, hidden = places
    lower, upper = (xp.minimum(xp.maximum(end - threshold, -TOP), TOP) for end in recorded.ends(xp, x))
    slack = xp.where(upper - lower < TOP / 2, 1e-6 * (upper - lower), 0.0)  # A cell's edge may be the threshold.
    below = upper <= slack
    lower = xp.where(lower >= -slack, xp.maximum(lower, 0.0), xp.where(lower > -TOP, -beneath, BOTTOM))
    start = BOTTOM if recorded.truncated is None else entry_positions(xp, recorded.truncated, threshold, entered)[0]
    # A value below its threshold, whose entry point is not, is impossible: its ends are then the wrong way round.
    return xp.where(below, xp.where(start < 0, start, 1.0), lower), xp.where(below, 0.0 - hidden, upper)


def entry_positions(xp: Backend, entry: Array, threshold: Array, entered: Array) -> tuple[Array, Array]:
    """The positions of the ends of all that lies beyond each entry point."""
    lower = xp.where(
        entry >= threshold, xp.maximum(entry, threshold) - threshold, xp.where(entry > -TOP, -entered, BOTTOM)
    )
    return lower, xp.zeros_like(lower) + TOP
