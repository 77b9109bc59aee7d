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
from bvpareto_bayes.models.shocks.formulas.core import POINT, SMALL_SQUARE
from bvpareto_bayes.models.shocks.kernels.likelihood import State
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.numerics.elementary import expm1, log, log1p, softplus, span

_BLOCK = 32
_LOG_POINT = float(np.log(POINT))


class Rectangles(Record):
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


@cache
def cell_exposures(burr: bool, by_row: bool = False) -> Callable[[State, Rectangles], float]:
    """Turns each side of each rectangle into exposures, and returns the log slopes of the exact values."""

    def exposure_pass(s: State, cells: Rectangles) -> float:
        c, counts, total = s.c, cells.count, 0.0
        for j in range(len(cells.start)):
            starts, stops, lengths = cells.start[j], cells.stop[j], cells.length[j]
            lower, width = s.lower[j], s.width[j]
            mu, usual, factors = s.mu[j], 1 / s.sigma[j], cells.of_rate[j] if by_row else counts
            constant = np.log(c * usual if burr else usual) - _LOG_POINT
            for i in range(len(counts)):
                rate = usual * factors[i] if by_row else usual
                z, stop, length, count = (starts[i] - mu) * rate, stops[i], lengths[i], counts[i]
                exact, censored = length == 0, stop == np.inf
                reach = 1.0 if censored else (stop - mu if z < 0 else length) * rate
                if burr:
                    inside = z > 0
                    log_top = log((z if inside else 0.0) + (0.0 if censored and inside else reach))
                    e = softplus(-c * log_top)
                    side = log1p(-expm1(c * log1p(reach / (z if inside else 1.0))) * expm1(-e))
                    side = (e if censored else side) if inside else FAR
                    slope = -e - (c + 1) * log_top
                    e = 0.0 if censored else e
                else:
                    z = z if z > 0 else 0.0
                    e = log1p(z)
                    side = FAR if censored else log1p(reach / (1 + z))
                    slope = -e
                slope += log(factors[i]) if by_row else 0.0
                lower[i], width[i] = e, POINT if exact else side
                total += (count if exact else 0.0) * (constant + slope)  # A sum under a condition would not vectorise.
        return total

    return exposure_pass


@inline
def _union(p: float, q: float) -> float:
    """The probability of one or both of two independent events."""
    return p + q * (1 - p)


@inline
def _damping(compound: bool, theta: float, probability: float) -> float:
    return theta + (1 - theta) * probability if compound else 1.0


@inline
def _drop(compound: bool, theta: float, before: float, along: float) -> float:
    return (
        along / (_damping(compound, theta, before) * _damping(compound, theta, _union(before, along)))
        if compound
        else along
    )


@inline
def _box(compound: bool, theta: float, before: float, across: float, along: float) -> float:
    if not compound:
        return across * along
    near, far = _damping(compound, theta, before), _damping(compound, theta, _union(before, _union(across, along)))
    sides = _damping(compound, theta, _union(before, across)) * _damping(compound, theta, _union(before, along))
    return across * along * _union(near, far) / (near * far * sides)


@inline
def _sliver(compound: bool, theta: float, before: float, early: float, late: float) -> float:
    """A small triangle, by the density at its centroid; ``early`` and ``late`` are the hazards over its sides."""
    centroid = (early + 2 * late) * (1 / 3)
    level = _damping(compound, theta, _union(before, centroid))
    return early * late * 0.5 * (1 - centroid) * ((2 - level) / (level * level * level) if compound else 1.0)


@inline
def _oriented(
    common: float, first: float, second: float, e1: float, e2: float, w1: float, w2: float
) -> tuple[float, ...]:
    """Rates and widths with the earlier margin's first, the gap between the margins, and the hazard at the corner."""
    ahead, hazard = e1 <= e2, first * e1 + second * e2
    return (
        first if ahead else second,
        second if ahead else first,
        w1 if ahead else w2,
        w2 if ahead else w1,
        abs(e2 - e1),
        hazard + common * (e2 if ahead else e1),
    )


@inline
def _rates(by_row: bool, usual: tuple[float, ...], factors: tuple[Vector, ...], i: int) -> tuple[float, ...]:
    return (usual[0] * factors[0][i], usual[1] * factors[1][i], usual[2] * factors[2][i]) if by_row else usual


@inline
def _log_mass(mass: float) -> float:
    return log(mass) if mass > 1e-300 else -np.inf


@cache
def cell_masses(compound: bool, by_row: bool = False) -> Callable[[State, Rectangles], float]:
    """The summed log probabilities of `core.log_cell`, less the Block-Basu normaliser.

    Each stretch of hazard is carried as the probability of a shock in it, so that a few exponentials serve all pieces.
    A block in which no cell meets the line needs only two.
    """

    def cell_pass(s: State, cells: Rectangles) -> float:
        lower1, lower2, width1, width2 = s.lower[0], s.lower[1], s.width[0], s.width[1]
        counts, takes_ties, theta = cells.count, cells.takes_ties, s.theta
        usual, total = (s.alpha[0], s.alpha[1], s.alpha[2]), 0.0
        factors = (cells.of_alpha[0], cells.of_alpha[1], cells.of_alpha[2]) if by_row else (counts, counts, counts)
        for start in range(0, len(counts), _BLOCK):
            stop, meeting = min(start + _BLOCK, len(counts)), 0
            for i in span(start, stop):
                ahead = lower2[i] - lower1[i]
                meeting += (ahead < width1[i]) & (-ahead < width2[i])
            if not meeting:
                for i in span(start, stop):
                    e1, e2, w1, w2 = lower1[i], lower2[i], width1[i], width2[i]
                    common, first, second = _rates(by_row, usual, factors, i)
                    own, other, own_width, other_width, gap, corner = _oriented(common, first, second, e1, e2, w1, w2)
                    reached = -expm1(-corner) if compound else 0.0
                    mass = _box(
                        compound, theta, reached, -expm1(-own * own_width), -expm1(-(common + other) * other_width)
                    )
                    total += counts[i] * (_log_mass(mass * theta) - corner)
                continue
            for i in span(start, stop):
                e1, e2, w1, w2 = lower1[i], lower2[i], width1[i], width2[i]
                common, first, second = _rates(by_row, usual, factors, i)
                rate = common + first + second
                own, other, own_width, other_width, gap, corner = _oriented(common, first, second, e1, e2, w1, w2)
                before = gap if gap < own_width else own_width
                rest = own_width - before
                own_longer = rest > other_width
                side = other_width if own_longer else rest
                reached = -expm1(-corner) if compound else 0.0
                lead = -expm1(-own * before)
                square = _union(reached, lead)
                by_own, by_other, by_common = -expm1(-own * side), -expm1(-other * side), -expm1(-common * side)
                late_own, late_other = _union(by_own, by_common), _union(by_other, by_common)

                diagonal = _drop(compound, theta, square, _union(by_own, late_other)) / rate
                triangles = (
                    (own + other) * diagonal
                    - (1 - late_other) * _drop(compound, theta, _union(square, late_other), by_own)
                    - (1 - late_own) * _drop(compound, theta, _union(square, late_own), by_other)
                )
                thin = side if side < 1 else 1.0
                slivers = _sliver(compound, theta, square, own * thin, (rate - own) * thin)
                slivers += _sliver(compound, theta, square, other * thin, (rate - other) * thin)
                small = rate * side < SMALL_SQUARE * _damping(compound, theta, square)
                late = late_own if own_longer else late_other
                after = -expm1(
                    -(common + own) * (rest - side) if own_longer else -(common + other) * (other_width - side)
                )
                inner = (slivers if small else (triangles if triangles > 0 else 0.0)) + takes_ties[
                    i
                ] * common * diagonal
                inner += (1 - late) * _box(
                    compound, theta, _union(square, late), by_other if own_longer else by_own, after
                )
                mass = (
                    _box(compound, theta, reached, lead, -expm1(-(common + other) * other_width)) + (1 - lead) * inner
                )
                total += counts[i] * (_log_mass(mass * theta) - corner)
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
