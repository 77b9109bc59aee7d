"""Cells that miss the tie line, with known margins and no compounding: a few sums stand for any number of them.

Such a cell's probability is the survival at its corner, times ``1 - exp(-t)`` for the hazard ``t`` over each side.
A side has one of four rates: its margin's own, with the common one added if it is the later margin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.formulas.margins import FAR
from bvpareto_bayes.numerics.compiling import doubles
from bvpareto_bayes.numerics.elementary import expm1, log

POWERS = np.array([1, 2, 4, 6, 8, 10, 12])
_SERIES = np.array([-1 / 2, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600, -691 / 15692092416000])
"""Of ``log((1 - exp(-t)) / t)``, in `POWERS` of ``t``. It is exact to rounding while ``t`` is below `_REACH`."""

_REACH = 0.5


class Sides(NamedTuple):
    """The reduced cells.

    Attributes
    ----------
    corners
        The summed exposures of the corners to each shock.
    sums
        For each rate: the count of sides, the widest, the summed log widths, then the summed terms of the series.
    widths
        Each rate's distinct widths between its ``segments``, and after them all their counts.
    """

    corners: np.ndarray
    sums: np.ndarray
    segments: np.ndarray
    widths: np.ndarray


def apart(lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Which cells miss the line. The first axis of each array runs over the two margins."""
    return (lower[1] - lower[0] >= width[0]) | (lower[0] - lower[1] >= width[1])


def reduce_cells(lower: np.ndarray, width: np.ndarray, counts: np.ndarray) -> Sides:
    """What `side_masses` needs of cells that are `apart`."""
    sums, distinct, tallies = [], [], []
    for margin in range(2):
        later = lower[margin] > lower[1 - margin]
        for chosen in (~later, later):
            chosen = chosen & (width[margin] < FAR)  # A censored side is a factor of one.
            w, which = np.unique(width[margin, chosen], return_inverse=True)
            n = np.bincount(which, counts[chosen], len(w))
            sums.append([n.sum(), w.max(initial=0.0), n @ np.log(w), *(n @ w[:, None] ** POWERS * _SERIES)])
            distinct.append(w)
            tallies.append(n)
    corners = np.array([lower.max(axis=0), *lower]) @ counts
    return Sides(corners, np.array(sums), np.cumsum([0, *map(len, distinct)]), np.concatenate(distinct + tallies))


def side_masses(s: Any) -> float:
    """The cells' summed log probabilities, less the Block-Basu normaliser."""
    widths, counts = doubles(s.side_widths), doubles(s.side_widths + 8 * s.side_segments[4])
    total = -(s.alpha[0] * s.corners[0] + s.alpha[1] * s.corners[1] + s.alpha[2] * s.corners[2])
    for k in range(4):
        rate = s.alpha[1 + k // 2] + (s.alpha[0] if k % 2 else 0.0)
        if rate * s.side_sums[k, 1] < _REACH:
            even = 0.0
            for term in range(9, 3, -1):
                even = (even + s.side_sums[k, term]) * rate * rate
            total += s.side_sums[k, 0] * math.log(rate) + s.side_sums[k, 2] + rate * s.side_sums[k, 3] + even
        else:
            for i in range(s.side_segments[k], s.side_segments[k + 1]):
                chance = -expm1(-rate * widths[i])
                total += counts[i] * (log(chance) if chance > 1e-300 else -np.inf)
    return total
