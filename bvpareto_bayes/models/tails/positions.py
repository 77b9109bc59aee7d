"""The two scales on which a tail model holds a value.

A *position* is the excess over the threshold, where that is positive. Below the threshold the model has no formula, so
a position there is minus the share of the values below the threshold that exceed it: -1 at the very bottom.

A *cumulative hazard* is ``t = -log v``, where ``v`` is the probability of exceeding the value. A margin turns positions
into cumulative hazards, and the dependence sees only those.
"""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

BOTTOM, TOP = np.float64(-1), np.float64(1e300)
"""The positions of the two open ends."""

LEAST, MOST = np.float64(1e-200), np.float64(1e4)
"""Cumulative hazards are held between these, so that every formula and its gradient stay finite."""

NEGLIGIBLE = np.float64(1e-190)
"""A smaller probability is lost in what stands for an open end."""

ABOVE, BELOW = np.float64(1), np.float64(-1)
"""The two sides of a level."""


def held(xp: Backend, t: Array) -> Array:
    """A cumulative hazard, between `LEAST` and `MOST`."""
    return xp.where(t < MOST, xp.where(t > LEAST, t, LEAST), MOST)


def other_side(xp: Backend, t: Array) -> Array:
    """Minus the log of the other side's probability."""
    return xp.log1p(1 / xp.expm1(xp.minimum(t, 600.0)))


def gumbel_level(xp: Backend, t: Array) -> Array:
    """The standard Gumbel level that has a cumulative hazard."""
    return xp.where(t > 40, t, -xp.log(other_side(xp, xp.minimum(t, 40.0))))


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


class Rectangles(NamedTuple):
    """The distinct rows, as the positions of their ends; how many each stands for; and which one each row is.

    A row's likelihood is its first rectangle's probability over its second's, and so on in turn, so ``place`` has a row
    for each, and every other one counts for minus one. Below a threshold the positions are `Ranks`' grades.
    """

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    place: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        return (-1.0) ** np.arange(len(self.place))
