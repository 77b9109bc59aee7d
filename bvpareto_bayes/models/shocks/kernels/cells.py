"""Passes over rectangles with counts, which are negative for entry points. Branch-free, so that they vectorise.

With known margins and no compounding, a few sums stand for any number of cells that miss the tie line. Such a cell's
probability is the survival at its corner, times ``1 - exp(-t)`` for the hazard ``t`` over each side. A side has one of
four rates: its margin's own, with the common one added if it is the later margin.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.family import FAR
from bvpareto_bayes.models.shocks.formulas.core import POINT, cell_formula, side_formula
from bvpareto_bayes.models.shocks.kernels.likelihood import State
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.numerics.elementary import expm1, log, log1p, softplus, span

_BLOCK = 32


class Cells(Record):
    """A side is a start, a stop and a length: zero for an exact value, and infinite where either end is open."""

    count: Vector
    takes_ties: Vector
    """1 where the mass on the tie line counts towards the rectangle, and 0 elsewhere."""
    start: Matrix = UNSET
    stop: Matrix = UNSET
    length: Matrix = UNSET
    # With covariates, the factors of each rectangle's rates and of its inverse scales.
    of_alpha: Matrix = UNSET
    of_rate: Matrix = UNSET


@inline
def _where(condition: bool, first: float, second: float) -> float:
    return first if condition else second


@cache
def cell_exposures(burr: bool, by_row: bool = False) -> Callable[[State, Cells], float]:
    """Turns each side of each rectangle into exposures, and returns the log slopes of the exact values."""
    side = side_formula((_where, log, log1p, expm1, softplus), inline, burr)

    def exposure_pass(s: State, cells: Cells) -> float:
        c, counts, total = s.c, cells.count, 0.0
        for j in range(len(cells.start)):
            starts, stops, lengths = cells.start[j], cells.stop[j], cells.length[j]
            lower, width = s.lower[j], s.width[j]
            mu, usual, factors = s.mu[j], 1 / s.sigma[j], cells.of_rate[j] if by_row else counts
            constant = np.log(c * usual / POINT)
            for i in range(len(counts)):
                rate = usual * factors[i] if by_row else usual
                z, stop, length, count = (starts[i] - mu) * rate, stops[i], lengths[i], counts[i]
                reach = 1.0 if stop == np.inf else (stop - mu if z < 0 else length) * rate
                lower[i], width[i], slope = side(z, reach, length == 0, stop == np.inf, c)
                slope += log(factors[i]) if by_row else 0.0
                # A sum under a condition would not vectorise.
                total += (count if length == 0 else 0.0) * (constant + slope)
        return total

    return exposure_pass


@inline
def _log_mass(mass: float) -> float:
    return log(mass) if mass > 1e-300 else -np.inf


@cache
def cell_masses(compound: bool, by_row: bool = False) -> Callable[[State, Cells], float]:
    """The summed log probabilities of `core.log_cell`, less the Block-Basu normaliser."""
    cell = cell_formula(_where, expm1, inline, compound)

    def cell_pass(s: State, cells: Cells) -> float:
        e1, e2, w1, w2 = s.lower[0], s.lower[1], s.width[0], s.width[1]
        counts, takes_ties, theta = cells.count, cells.takes_ties, s.theta
        a0, a1, a2, total = s.alpha[0], s.alpha[1], s.alpha[2], 0.0
        f0, f1, f2 = (cells.of_alpha[0], cells.of_alpha[1], cells.of_alpha[2]) if by_row else (counts, counts, counts)
        for start in range(0, len(counts), _BLOCK):
            stop, meeting = min(start + _BLOCK, len(counts)), 0
            for i in span(start, stop):
                meeting += (e2[i] - e1[i] < w1[i]) & (e1[i] - e2[i] < w2[i])
            # A loop for each kind of block, since a branch inside one would keep it from vectorising.
            for i in span(start, stop if meeting else start):
                rates = (a0 * f0[i], a1 * f1[i], a2 * f2[i]) if by_row else (a0, a1, a2)
                mass, corner = cell(theta, rates, (e1[i], e2[i]), (w1[i], w2[i]), takes_ties[i], True)
                total += counts[i] * (_log_mass(mass) - corner)
            for i in span(start, start if meeting else stop):
                rates = (a0 * f0[i], a1 * f1[i], a2 * f2[i]) if by_row else (a0, a1, a2)
                mass, corner = cell(theta, rates, (e1[i], e2[i]), (w1[i], w2[i]), 0.0, False)
                total += counts[i] * (_log_mass(mass) - corner)
        return total

    return cell_pass


_POWERS = np.array([2, 4, 6, 8, 10, 12])
_SERIES = np.array([1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600, -691 / 15692092416000])
"""Of ``log((1 - exp(-t)) / t) + t / 2``, in `_POWERS` of ``t``. Exact to rounding below `_REACH`."""

_REACH = 0.5


class Band(NamedTuple):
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
    bands: Sequence[Band]
    series: Matrix
    """Each band's summed terms of the series, for a rate of 1."""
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
    bands, series, widths, tallies, stop = [], [], [], [], 0
    for margin, later in product(range(2), (False, True)):
        # A censored side is a factor of one.
        chosen = ((lower[margin] > lower[1 - margin]) == later) & (width[margin] < FAR)
        w, which = np.unique(width[margin, chosen], return_inverse=True)
        n, stop = np.bincount(which, counts[chosen], len(w)), stop + len(w)
        bands.append(Band(margin, later, n.sum(), w.max(initial=0.0), n @ w, n @ np.log(w), stop - len(w), stop))
        series.append(n @ w[:, None] ** _POWERS * _SERIES)
        widths.append(w)
        tallies.append(n)
    corners = np.array([lower.max(axis=0), *lower]) @ counts
    return Sides(
        corners=corners, bands=bands, series=np.array(series), width=np.hstack(widths), count=np.hstack(tallies)
    )


def side_masses(s: State, sides: Sides) -> float:
    """The cells' summed log probabilities, less the Block-Basu normaliser."""
    alpha, corners, width, count = s.alpha, sides.corners, sides.width, sides.count
    total = -(alpha[0] * corners[0] + alpha[1] * corners[1] + alpha[2] * corners[2])
    for k in range(len(sides.bands)):
        band = sides.bands[k]
        rate = alpha[band.margin + 1] + (alpha[0] if band.later else 0.0)
        if rate * band.widest < _REACH:
            series = 0.0
            for term in range(len(_POWERS) - 1, -1, -1):
                series = (series + sides.series[k, term]) * rate * rate
            total += band.sides * math.log(rate) + band.log_widths - rate * band.widths / 2 + series
        else:
            for i in span(band.start, band.stop):
                total += count[i] * _log_mass(-expm1(-rate * width[i]))
    return total
