"""The compiled log likelihood: passes over the distinct rectangles, made of the formulas that NumPy runs too."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.links import Factors
from bvpareto_bayes.models.tails.copulas import built
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.likelihood import ABOVE, BELOW, NEGLIGIBLE
from bvpareto_bayes.models.tails.margins import BOTTOM, TOP, margins
from bvpareto_bayes.numerics import scalars
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, helper, inline, summing
from bvpareto_bayes.numerics.elementary import log

_growth, _held, _exposure = margins(scalars)

_NARROW = 1e-3
"""A side that is narrower, beside its margin's spread there, counts as its midpoint: a difference would be noisy."""


class Point(Record):
    """The parameters being evaluated: ``rate`` is ``1 / sigma``, and ``shape`` the copula's."""

    zeta: Vector
    rate: Vector
    xi: Vector
    classes: Vector
    shares: Matrix
    """By margin, those of the values below the threshold that lie in the first so many of its ``classes``."""
    tau: float = 0.0
    shape: float = 0.0


class Group(Record):
    """Rectangles of one kind, by margin and rectangle. The ends' scaled values go to ``low`` and ``high``."""

    lower: Matrix
    upper: Matrix
    counts: Vector
    low: Matrix
    high: Matrix
    sides: Matrix
    masses: Matrix
    exact: int
    """The margin that is a point, where only one is; or the only one of which anything is known."""
    # What any covariates do to each one's odds of zeta, rates, xi and odds of tau; and the shape that follows.
    of_zeta: Matrix = UNSET
    of_rate: Matrix = UNSET
    of_xi: Matrix = UNSET
    of_tau: Vector = UNSET
    shapes: Vector = UNSET
    tau_moves: bool = False


class Likelihood(Record):
    """The passes that a sample needs, each with its own rectangles."""

    point: Point
    constant: float
    both_exact: Callable[[Point], float] = UNSET
    first_exact: Callable[[Point], float] = UNSET
    second_exact: Callable[[Point], float] = UNSET
    both_below: Callable[[Point], float] = UNSET
    first_beside_interval: Callable[[Point], float] = UNSET
    second_beside_interval: Callable[[Point], float] = UNSET
    intervals: Callable[[Point], float] = UNSET
    first_low: Callable[[Point], float] = UNSET
    second_low: Callable[[Point], float] = UNSET


@inline
def log_likelihood(rows: Likelihood) -> float:
    point = rows.point
    plain = rows.both_exact(point) + rows.first_exact(point) + rows.second_exact(point) + rows.both_below(point)
    recorded = rows.first_beside_interval(point) + rows.second_beside_interval(point) + rows.intervals(point)
    return rows.constant + plain + recorded + rows.first_low(point) + rows.second_low(point)


class _Passes(NamedTuple):
    both_exact: Callable[..., float]
    one_exact: Callable[..., float]
    both_below: Callable[..., float]
    beside_interval: Callable[..., float]
    intervals: Callable[..., float]
    low_alone: Callable[..., float]


@inline
def _shifted(chance: float, odds: float) -> float:
    return chance * odds / (chance * odds + (1 - chance))


@helper
def _place_grades(point: Point, graded: Vector, found: Vector, j: int) -> None:
    """`Placing.placed`."""
    classes, shares = point.classes[j], point.shares[j]
    for i in range(len(graded)):
        found[i] = graded[i]
    for i in range(len(graded) if classes > 1 else 0):
        if BOTTOM < graded[i] < 0:
            depth = -graded[i] * classes
            k = int(depth)
            found[i] = -(shares[k] + (depth - k) * (shares[k + 1] - shares[k]))


@cache
def _passes(family: Family, by_row: bool) -> _Passes:
    """``by_row`` is for rows that have parameters of their own."""
    (scale, log_density, log_side, quadrant), (log_between, facing) = built(family.copula, scalars)
    shape_at, least = inline(family.shape_at), family.taus.lower

    @helper
    def place_shapes(point: Point, group: Group) -> None:
        if by_row:
            share, odds, shapes = (point.tau - least) / (1 - least), group.of_tau, group.shapes
            for i in range(len(shapes)):
                shapes[i] = point.shape
            for i in range(len(shapes) if group.tau_moves else 0):
                shapes[i] = shape_at(np, least + (1 - least) * min(max(_shifted(share, odds[i]), 1e-12), 1 - 1e-12))

    @summing
    def place_points(point: Point, group: Group, j: int) -> float:
        """Scales one margin's exact values, and gives their summed log densities."""
        excess, scaled, counts, (of_zeta, of_rate, of_xi) = (
            group.lower[j],
            group.low[j],
            group.counts,
            (group.of_zeta[j], group.of_rate[j], group.of_xi[j]),
        )
        zeta, rate, xi = point.zeta[j], point.rate[j], point.xi[j]
        usual_start, log_rate, total = -math.log(zeta), math.log(rate), 0.0
        for i in range(len(counts)):
            start, shape = (
                -log(_shifted(zeta, of_zeta[i])) if by_row else usual_start,
                xi + of_xi[i] if by_row else xi,
            )
            growth = _growth(excess[i], rate * of_rate[i] if by_row else rate, shape)
            scaled[i] = scale(_held(start + growth))
            height = (log_rate + log(of_rate[i]) if by_row else log_rate) - start - (1 + shape) * growth
            total += counts[i] * (height if growth < np.inf else -np.inf)
        return total

    @helper
    def place_ends(point: Point, group: Group, positions: Vector, scaled: Vector, j: int) -> None:
        zeta, rate, xi, (of_zeta, of_rate, of_xi) = (
            point.zeta[j],
            point.rate[j],
            point.xi[j],
            (group.of_zeta[j], group.of_rate[j], group.of_xi[j]),
        )
        _place_grades(point, positions, scaled, j)
        for i in range(len(positions)):
            chance, shape = _shifted(zeta, of_zeta[i]) if by_row else zeta, xi + of_xi[i] if by_row else xi
            scaled[i] = scale(_exposure(scaled[i], chance, rate * of_rate[i] if by_row else rate, shape))

    @helper
    def place_threshold(point: Point, group: Group, j: int) -> float:
        """Gives the scaled threshold; or where each row has its own, puts those in ``high``."""
        if by_row:
            zeta, odds, scaled = point.zeta[j], group.of_zeta[j], group.high[j]
            for i in range(len(scaled)):
                scaled[i] = scale(_held(-log(_shifted(zeta, odds[i]))))
        return scale(_held(-math.log(point.zeta[j])))

    def both_exact(point: Point, group: Group) -> float:
        place_shapes(point, group)
        total = place_points(point, group, np.int64(0)) + place_points(point, group, np.int64(1))
        first, second, counts, shape, shapes = (
            group.low[0],
            group.low[1],
            group.counts,
            point.shape,
            group.shapes,
        )
        for i in range(len(counts)):
            total += counts[i] * log_density(first[i], second[i], shapes[i] if by_row else shape)
        return total

    def one_exact(point: Point, group: Group) -> float:
        """The other value is below its threshold."""
        place_shapes(point, group)
        total, other = place_points(point, group, group.exact), place_threshold(point, group, 1 - group.exact)
        given, others, counts = group.low[group.exact], group.high[1 - group.exact], group.counts
        shape, shapes = point.shape, group.shapes
        for i in range(len(counts)):
            total += counts[i] * log_side(
                given[i], others[i] if by_row else other, BELOW, shapes[i] if by_row else shape
            )
        return total

    @helper
    def place_masses(group: Group) -> None:
        """Apart from its caller, within which this loop takes the compiler half a minute."""
        first, second, shapes, masses = group.high[0], group.high[1], group.shapes, group.masses[0]
        for i in range(len(masses)):
            masses[i] = quadrant(first[i], second[i], BELOW, BELOW, shapes[i])

    def both_below(point: Point, group: Group) -> float:
        first, second = place_threshold(point, group, np.int64(0)), place_threshold(point, group, np.int64(1))
        if not by_row:
            return group.counts[0] * math.log(quadrant(first, second, BELOW, BELOW, point.shape))
        place_shapes(point, group)
        place_masses(group)
        counts, masses, total = group.counts, group.masses[0], 0.0
        for i in range(len(counts)):
            total += counts[i] * (log(masses[i]) if masses[i] > 1e-300 else -np.inf)
        return total

    def beside_interval(point: Point, group: Group) -> float:
        place_shapes(point, group)
        total, k = place_points(point, group, group.exact), 1 - group.exact
        given, low, high, counts, shape = group.low[group.exact], group.low[k], group.high[k], group.counts, point.shape
        place_ends(point, group, group.lower[k], low, k)
        place_ends(point, group, group.upper[k], high, k)
        shapes = group.shapes
        for i in range(len(counts)):
            total += counts[i] * log_between(given[i], low[i], high[i], shapes[i] if by_row else shape)
        return total

    def intervals(point: Point, group: Group) -> float:
        place_shapes(point, group)
        for j in range(2):
            place_ends(point, group, group.lower[j], group.low[j], j)
            place_ends(point, group, group.upper[j], group.high[j], j)
        low1, high1, low2, high2, counts = group.low[0], group.high[0], group.low[1], group.high[1], group.counts
        side1, side2, shape, shapes = group.sides[0], group.sides[1], point.shape, group.shapes
        for i in range(len(counts)):
            side1[i], side2[i] = facing(low1[i], high1[i], low2[i], high2[i], shapes[i] if by_row else shape)
        bottom, top = scale(_held(0.0)), scale(_held(np.inf))
        for corner in range(4):
            first, second, mass = high1 if corner // 2 else low1, high2 if corner % 2 else low2, group.masses[corner]
            for i in range(len(counts)):
                empty = (first[i] == (top if side1[i] == ABOVE else bottom)) | (
                    second[i] == (top if side2[i] == ABOVE else bottom)
                )
                mass[i] = (
                    0.0 if empty else quadrant(first[i], second[i], side1[i], side2[i], shapes[i] if by_row else shape)
                )
        low_low, low_high, high_low, high_high = group.masses[0], group.masses[1], group.masses[2], group.masses[3]
        total = 0.0
        for i in range(len(counts)):
            inside = _alternating(low_low[i], low_high[i], high_low[i], high_high[i]) * side1[i] * side2[i]
            total += counts[i] * (log(inside) if inside > NEGLIGIBLE else -np.inf)
        return total

    def low_alone(point: Point, group: Group) -> float:
        """One value lies between two ends below its threshold, and the other anywhere."""
        j, total = group.exact, 0.0
        low, high, counts, zeta, odds = group.low[j], group.high[j], group.counts, point.zeta[j], group.of_zeta[j]
        _place_grades(point, group.lower[j], low, j)
        _place_grades(point, group.upper[j], high, j)
        for i in range(len(counts)):
            mass = (1 - (_shifted(zeta, odds[i]) if by_row else zeta)) * (high[i] - low[i])
            total += counts[i] * (log(mass) if mass > NEGLIGIBLE else -np.inf)
        return total

    return _Passes(both_exact, one_exact, both_below, beside_interval, intervals, low_alone)


@inline
def _alternating(a: float, b: float, c: float, d: float) -> float:
    """Apart from its caller, whose sums may be reordered."""
    return (a - b) - (c - d)


class Rows:
    """A sample's rectangles, sorted into the groups that the passes take.

    With covariates, ``places`` are the rows whose terms the rectangles have.
    """

    def __init__(
        self,
        family: Family,
        lower: np.ndarray,
        upper: np.ndarray,
        counts: np.ndarray,
        spread: np.ndarray,
        places: np.ndarray | None = None,
    ) -> None:
        width = np.where((lower >= 0) & (upper < TOP), upper - lower, 0.0)
        narrow = (width > 0) & (width < _NARROW * (spread + lower))
        self._constant = counts @ np.log(np.where(narrow, width, 1.0)).sum(axis=1)
        lower, upper = (np.where(narrow, lower + width / 2, end) for end in (lower, upper))
        exact, below, passes = (
            (lower == upper).T,
            ((lower == BOTTOM) & (upper == 0)).T,
            _passes(family, places is not None),
        )
        whole = ((lower == BOTTOM) & (upper == TOP)).T
        alone = (upper <= 0).T & (lower < upper).T & whole[::-1]
        neither = ~exact.any(axis=0) & ~below.all(axis=0) & ~alone.any(axis=0) & ~whole.all(axis=0)
        kinds = {
            "both_exact": (passes.both_exact, 0, exact[0] & exact[1]),
            "first_exact": (passes.one_exact, 0, exact[0] & below[1]),
            "second_exact": (passes.one_exact, 1, exact[1] & below[0]),
            "both_below": (passes.both_below, 0, below[0] & below[1]),
            "first_beside_interval": (passes.beside_interval, 0, exact[0] & ~exact[1] & ~below[1]),
            "second_beside_interval": (passes.beside_interval, 1, exact[1] & ~exact[0] & ~below[0]),
            "intervals": (passes.intervals, 0, neither),
            "first_low": (passes.low_alone, 0, alone[0]),
            "second_low": (passes.low_alone, 1, alone[1]),
        }
        self._places = {name: places[own] for name, (_, _, own) in kinds.items() if places is not None}
        self._groups = {
            name: (
                function,
                {"lower": lower[own].T.copy(), "upper": upper[own].T.copy(), "counts": counts[own], "exact": j},
            )
            for name, (function, j, own) in kinds.items()
            if own.any()
        }

    def likelihood(self, classes: Sequence[int], factors: Factors | None = None) -> Likelihood:
        """For one thread, with work space of its own."""
        passes = {}
        for name, (function, fields) in self._groups.items():
            sizes = {"low": 2, "high": 2, "sides": 2, "masses": 4}
            work: dict[str, Any] = {field: scratch(size, len(fields["counts"])) for field, size in sizes.items()}
            if factors is not None:
                rows = self._places[name]
                work |= {"of_zeta": factors.of("zeta", rows, 2, 1), "of_rate": factors.of("sigma", rows, 2, -1)}
                work |= {"of_xi": factors.of("xi", rows, 2), "of_tau": factors.of("tau", rows, 1, 1)[0]}
                work |= {"shapes": scratch(len(rows)), "tau_moves": factors.moves("tau")}
            passes[name] = bind(function, Group(**fields, **work), reorder=True)
        shares = scratch(2, max(classes) + 2)
        point = Point(zeta=scratch(2), rate=scratch(2), xi=scratch(2), classes=np.array(classes, float), shares=shares)
        return Likelihood(point=point, constant=self._constant, **passes)
