"""Cells that miss the tie line, with known margins and no compounding: a few sums stand for any number of them.

Such a cell's probability is the survival at its corner, times ``1 - exp(-t)`` for the hazard ``t`` over each side.
A side has one of four rates: its margin's own, with the common one added if it is the later margin.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.kernels.state import State
from bvpareto_bayes.models.shocks.margins import FAR
from bvpareto_bayes.numerics.addresses import Matrix, Record, Vector
from bvpareto_bayes.numerics.elementary import expm1, log, span

_POWERS = np.array([2, 4, 6, 8, 10, 12])
_SERIES = np.array([1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600, -691 / 15692092416000])
"""Of ``log((1 - exp(-t)) / t) + t / 2``, in `_POWERS` of ``t``. Exact to rounding below `_REACH`."""

_REACH = 0.5


class Group(NamedTuple):
    """The sides that share a rate: their number, widest, summed widths and logs, and place among the widths."""

    margin: int
    later: bool
    sides: float
    widest: float
    widths: float
    log_widths: float
    start: int
    stop: int


class Sides(Record):
    corners: Vector
    """The summed exposures of the corners to each shock."""
    groups: Sequence[Group]
    series: Matrix
    """Each group's summed terms of the series, for a rate of 1."""
    width: Vector
    count: Vector


def apart(lower: np.ndarray, width: np.ndarray, takes_ties: np.ndarray) -> np.ndarray:
    """Which cells have that form. The first axis of ``lower`` and ``width`` runs over the two margins.

    So has a whole quadrant with its ties, such as an entry point's: it is the survival at its corner.
    """
    whole = (width >= FAR).all(axis=0) & (takes_ties > 0)
    return (lower[1] - lower[0] >= width[0]) | (lower[0] - lower[1] >= width[1]) | whole


def reduce_cells(lower: np.ndarray, width: np.ndarray, counts: np.ndarray) -> Sides:
    """What `side_masses` needs of cells that are `apart`."""
    groups, series, widths, tallies, stop = [], [], [], [], 0
    for margin, later in product(range(2), (False, True)):
        # A censored side is a factor of one.
        chosen = ((lower[margin] > lower[1 - margin]) == later) & (width[margin] < FAR)
        w, which = np.unique(width[margin, chosen], return_inverse=True)
        n, stop = np.bincount(which, counts[chosen], len(w)), stop + len(w)
        groups.append(Group(margin, later, n.sum(), w.max(initial=0.0), n @ w, n @ np.log(w), stop - len(w), stop))
        series.append(n @ w[:, None] ** _POWERS * _SERIES)
        widths.append(w)
        tallies.append(n)
    corners = np.array([lower.max(axis=0), *lower]) @ counts
    return Sides(
        corners=corners, groups=groups, series=np.array(series), width=np.hstack(widths), count=np.hstack(tallies)
    )


def side_masses(s: State, sides: Sides) -> float:
    """The cells' summed log probabilities, less the Block-Basu normaliser."""
    alpha, corners, width, count = s.alpha, sides.corners, sides.width, sides.count
    total = -(alpha[0] * corners[0] + alpha[1] * corners[1] + alpha[2] * corners[2])
    for k in range(len(sides.groups)):
        group = sides.groups[k]
        rate = alpha[group.margin + 1] + (alpha[0] if group.later else 0.0)
        if rate * group.widest < _REACH:
            series = 0.0
            for term in range(len(_POWERS) - 1, -1, -1):
                series = (series + sides.series[k, term]) * rate * rate
            total += group.sides * math.log(rate) + group.log_widths - rate * group.widths / 2 + series
        else:
            for i in span(group.start, group.stop):
                chance = -expm1(-rate * width[i])
                total += count[i] * (log(chance) if chance > 1e-300 else -np.inf)
    return total
