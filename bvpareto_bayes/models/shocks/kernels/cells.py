"""Passes over rectangles with counts, which are negative for entry points. Branch-free, so that they vectorise.

With known margins and no compounding, a few sums stand for any number of cells that miss the tie line. Such a cell's
probability is the survival at its corner, times ``1 - exp(-t)`` for the hazard ``t`` over each side. A side has one of
four rates: its margin's own, with the common one added if it is the later margin.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from bvpareto_bayes.models.shocks.family import FAR
from bvpareto_bayes.models.shocks.formulas.core import POINT, cell_formula, side_formula
from bvpareto_bayes.models.shocks.kernels.likelihood import Pass, State
from bvpareto_bayes.numerics.addresses import UNSET, Function, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.elementary import expm1, log, log1p, softplus, span

_BLOCK = 32


class Rectangles(Record):
    """A side is a start, a stop and a length: zero for an exact value, and infinite where either end is open."""

    count: Vector
    takes_ties: Vector
    """1 where the mass on the tie line counts towards the rectangle, and 0 elsewhere."""
    start: Matrix = UNSET
    stop: Matrix = UNSET
    length: Matrix = UNSET
    # The factors by which covariates move each rectangle's rates, and its inverse scales.
    of_alpha: Matrix = UNSET
    of_rate: Matrix = UNSET


@inline
def _where(condition: bool, first: float, second: float) -> float:
    return first if condition else second


@cache
def cell_hazards(burr: bool, by_row: bool) -> Callable[[State, Rectangles], float]:
    """Turns each side of each rectangle into cumulative hazards, and returns the log slopes of the exact values."""
    side = side_formula((_where, log, log1p, expm1, softplus), inline, burr)

    def hazard_pass(s: State, cells: Rectangles) -> float:
        c, counts, total = s.c, cells.count, 0.0
        for j in range(len(cells.start)):
            starts, stops, lengths = cells.start[j], cells.stop[j], cells.length[j]
            lower, width = s.lower[j], s.width[j]
            mu, usual, factors = s.mu[j], 1 / s.sigma[j], cells.of_rate[j]
            constant = np.log(c * usual / POINT)
            for i in range(len(counts)):
                rate = usual * factors[i]
                z, stop, length, count = (starts[i] - mu) * rate, stops[i], lengths[i], counts[i]
                reach = 1.0 if stop == np.inf else (stop - mu if z < 0 else length) * rate
                lower[i], width[i], slope = side(z, reach, length == 0, stop == np.inf, c)
                slope += log(factors[i]) if by_row else 0.0
                # A sum under a condition would not vectorise.
                total += (count if length == 0 else 0.0) * (constant + slope)
        return total

    return hazard_pass


@inline
def _log_mass(mass: float) -> float:
    return log(mass) if mass > 1e-300 else -np.inf


@cache
def cell_masses(compound: bool) -> Callable[[State, Rectangles], float]:
    """The summed log probabilities of `core.log_cell`, less the Block-Basu normaliser."""
    cell = cell_formula(_where, expm1, inline, compound)

    @inline
    def term(s: State, cells: Rectangles, i: int, meets: bool) -> float:
        alpha, factors, lower, width = s.alpha, cells.of_alpha, s.lower, s.width
        rates = alpha[0] * factors[0, i], alpha[1] * factors[1, i], alpha[2] * factors[2, i]
        mass, corner = cell(
            s.theta, rates, (lower[0, i], lower[1, i]), (width[0, i], width[1, i]), cells.takes_ties[i], meets
        )
        return cells.count[i] * (_log_mass(mass) - corner)

    def cell_pass(s: State, cells: Rectangles) -> float:
        total = 0.0
        for start in range(0, len(cells.count), _BLOCK):
            block, meeting = span(start, min(start + _BLOCK, len(cells.count))), 0
            for i in block:
                gap = s.lower[1, i] - s.lower[0, i]
                meeting += (gap < s.width[0, i]) & (-gap < s.width[1, i])
            # A loop for each kind of block, since a branch inside one would keep it from vectorising.
            if meeting:
                for i in block:
                    total += term(s, cells, i, True)
            else:
                for i in block:
                    total += term(s, cells, i, False)
        return total

    return cell_pass


_SERIES = np.array(
    [-691 / 15692092416000, 0, 1 / 479001600, 0, -1 / 9676800, 0, 1 / 181440, 0, -1 / 2880, 0, 1 / 24, -1 / 2]
)
"""Of ``log((1 - exp(-t)) / t)``, from the twelfth power of ``t`` to the first. Exact to rounding below `_REACH`."""
_REACH = 0.5


class Sides(Record):
    """The sides that share a rate, with the distinct widths among them; and the pass over the ``other`` sides."""

    margin: int
    later: bool
    start: float
    """The sum of their lower ends."""
    width: Vector
    count: Vector
    sides: float
    series: Vector
    """The summed terms for a rate of 1."""
    other: Pass


def apart(lower: np.ndarray, width: np.ndarray, takes_ties: np.ndarray) -> np.ndarray:
    """Which cells have that form. The first axis of ``lower`` and ``width`` runs over the two margins.

    So has a whole quadrant with its ties, such as an entry point's: it is the survival at its corner.
    """
    whole = (width >= FAR).all(axis=0) & (takes_ties > 0)
    return (lower[1] - lower[0] >= width[0]) | (lower[0] - lower[1] >= width[1]) | whole


def reduced(lower: np.ndarray, width: np.ndarray, counts: np.ndarray) -> Function:
    """The pass over cells that are `apart`."""
    found = UNSET
    for margin, later in product(range(2), (False, True)):
        chosen = (lower.argmax(axis=0) == margin) == later
        finite = chosen & (width[margin] < FAR)  # A censored side is a factor of one.
        w, which = np.unique(width[margin, finite], return_inverse=True)
        n = np.bincount(which, counts[finite], len(w))
        series = np.r_[n @ np.vander(w, 13)[:, :-1] * _SERIES, n @ np.log(w)]
        start = lower[margin, chosen] @ counts[chosen]
        sides = Sides(
            margin=margin, later=later, start=start, width=w, count=n, sides=n.sum(), series=series, other=found
        )
        found = bind(_side_masses, sides, reorder=True)
    return found


def _side_masses(s: State, sides: Sides) -> float:
    """The cells' summed log probabilities, less the Block-Basu normaliser."""
    rate, width, count = s.alpha[sides.margin + 1] + sides.later * s.alpha[0], sides.width, sides.count
    total = sides.other(s) - rate * sides.start
    if len(width) and rate * width[-1] < _REACH:
        series = 0.0
        for term in sides.series:
            series = series * rate + term
        return total + sides.sides * math.log(rate) + series
    for i in range(len(width)):
        total += count[i] * _log_mass(-expm1(-rate * width[i]))
    return total
