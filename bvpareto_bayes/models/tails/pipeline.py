"""A compiled log likelihood as a list of small loops, each compiled once whatever it is later joined to."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.links import Factors
from bvpareto_bayes.models.tails.copulas.base import NEAREST
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.numerics.addresses import UNSET, Function, Integers, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.elementary import exp, expm1, log

POINT, UNDER, OVER, BETWEEN, ANYWHERE = range(5)
"""What is known of a value: itself, an upper end, a lower end, both ends, or nothing."""


class Cells(NamedTuple):
    """Rectangles, sorted by their ``kinds``. Their ends are places among the ``exposures``, by column and cell.

    The first exposures are those of the two open ends, and then `TURNS`. With covariates, ``rows`` are those whose
    terms the cells have.
    """

    exposures: np.ndarray
    low: np.ndarray
    high: np.ndarray
    groups: list[tuple[tuple[int, ...], slice]]
    rows: np.ndarray | None

    @staticmethod
    def grouped(kinds: np.ndarray) -> Iterator[tuple[tuple[int, ...], slice]]:
        """Each run of cells of the same kinds, given by cell and column."""
        edges = np.flatnonzero(np.r_[True, np.diff(kinds, axis=0).any(axis=1), True]).tolist()
        return ((tuple(kinds[a].tolist()), slice(a, b)) for a, b in pairwise(edges))


@cache
def reader(count: int) -> Callable[..., tuple[float, ...]]:
    """``(matrix, i)``: a column of a matrix of ``count`` rows, as a tuple."""
    if count == 1:
        return inline(lambda matrix, i: (matrix[0, i],))
    before = reader(count - 1)
    return inline(lambda matrix, i: before(matrix, i) + (matrix[count - 1, i],))  # noqa: RUF005


class _Steps(Record):
    first: Callable[[], float] = UNSET
    second: Callable[[], float] = UNSET


def _both(steps: _Steps) -> float:
    total = steps.first()
    return total + steps.second()


class _Gather(Record):
    source: Vector
    index: Integers
    found: Vector


def _gather(job: _Gather) -> float:
    source, index, found = job.source, job.index, job.found
    for i in range(len(found)):
        found[i] = source[np.uint64(index[i])]
    return 0.0


class _Sum(Record):
    heights: Vector
    counts: Vector


def _sum(job: _Sum) -> float:
    heights, counts, total = job.heights, job.counts, 0.0
    for i in range(len(counts)):
        total += counts[i] * heights[i]
    return total


class _Move(Record):
    values: Vector
    place: int
    lower: float
    upper: float
    unit: float
    shifts: Vector
    found: Vector


def _move(job: _Move) -> float:
    """`links.moved`."""
    x, lower, upper, shifts, found = job.values[job.place], job.lower, job.upper, job.shifts, job.found
    if lower == -np.inf:
        for i in range(len(found)):
            found[i] = x + job.unit * shifts[i]
        return 0.0
    bounded = upper < np.inf
    for i in range(len(found)):
        odds = (x - lower) * exp(min(shifts[i], 100.0))
        found[i] = lower + (
            min((upper - lower) * odds / (odds + (upper - x)), upper - lower - NEAREST) if bounded else odds
        )
    return 0.0


class _Constants(Record):
    parameters: Matrix
    found: Matrix


@cache
def _constants(formula: Callable[..., tuple[float, ...]], count: int) -> Callable[[_Constants], float]:
    read = reader(count)

    def constants(job: _Constants) -> float:
        parameters, found = job.parameters, job.found
        for i in range(found.shape[1]):
            own = formula(read(parameters, i))
            for k in range(len(own)):
                found[k, i] = own[k]
        return 0.0

    return constants


class _Interval(Record):
    ends: Matrix
    heights: Vector


def _interval(job: _Interval) -> float:
    low, high, heights = job.ends[0], job.ends[1], job.heights
    for i in range(len(heights)):
        share = -expm1(low[i] - high[i])
        heights[i] = log(share) - low[i] if share > 0 else -np.inf
    return 0.0


class Pipeline:
    """One thread's steps, which read the parameters from ``values``. ``places`` says where each starts there.

    The ``factors`` give shifts in the `Link.units`, of the parameters that have any.
    """

    def __init__(
        self,
        places: Mapping[str, int],
        values: np.ndarray,
        factors: Factors | None,
        units: Mapping[str, Sequence[float]],
    ) -> None:
        self.places, self.values, self.factors, self._steps = places, values, factors, list[Function]()
        self.units = units

    def add(self, step: Callable[..., float], record: Record, reorder: bool = False) -> None:
        self._steps.append(bind(step, record, reorder))

    def function(self) -> Function:
        """Runs the steps in turn, and sums what they return."""
        return reduce(lambda first, second: bind(_both, _Steps(first=first, second=second)), self._steps)

    def gathered(self, source: np.ndarray, index: np.ndarray) -> np.ndarray:
        """``source[index]``, as of this step."""
        found = scratch(*index.shape)
        self.add(_gather, _Gather(source=source, index=index.ravel(), found=found.reshape(-1)))
        return found

    def count(self, heights: np.ndarray, counts: np.ndarray) -> None:
        """Adds each of the ``heights`` so many times to the result."""
        self.add(_sum, _Sum(heights=heights, counts=counts), reorder=True)

    def moves(self, parameters: Mapping[str, Declared]) -> bool:
        """Whether any of them has covariates."""
        return self.factors is not None and any(map(self.factors.moves, parameters))

    def parameters(self, declared: Mapping[str, Declared], rows: np.ndarray | None, column: int = 0) -> np.ndarray:
        """By parameter and row, their values. Without ``rows``, or if none of them moves, there is one row."""
        count = len(rows) if rows is not None and self.moves(declared) else 1
        moving = [name for name in declared if rows is not None and self.moves({name: declared[name]})]
        places = np.array([self.places[name] + column for name in declared])
        if len(moving) < len(declared):
            found = self.gathered(self.values, places[:, None].repeat(count, axis=1))
        else:
            found = scratch(len(declared), count)
        for k, (name, each) in enumerate(declared.items()):
            if name in moving:
                assert self.factors is not None
                assert rows is not None
                shifts, (lower, upper) = self.factors.shifts(name, rows, column), each.support
                unit = self.units[name][column] if self.units[name] else 1.0
                move = _Move(
                    values=self.values,
                    place=places[k],
                    lower=lower,
                    upper=upper,
                    unit=unit,
                    shifts=shifts,
                    found=found[k],
                )
                self.add(_move, move)
        return found

    def constants(self, formula: Callable[..., tuple[float, ...]], parameters: np.ndarray, count: int) -> np.ndarray:
        """The ``count`` numbers that a formula makes of each row of `parameters`."""
        found = scratch(count, parameters.shape[1])
        self.add(_constants(formula, len(parameters)), _Constants(parameters=parameters, found=found))
        return found

    def alone(self, cells: Cells, column: int, heights: np.ndarray | None = None) -> np.ndarray:
        """Fills ``heights`` for the cells of which nothing is known but in one column."""
        heights = scratch(cells.low.shape[1]) if heights is None else heights
        for kinds, own in cells.groups:
            if kinds[column] not in (POINT, ANYWHERE) and kinds.count(ANYWHERE) == len(kinds) - 1:
                ends = self.gathered(cells.exposures, np.array([cells.low[column, own], cells.high[column, own]]))
                self.add(_interval, _Interval(ends=ends, heights=heights[own]))
        return heights
