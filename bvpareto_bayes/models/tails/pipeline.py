"""A compiled log likelihood as a list of small loops, each compiled once whatever it is later joined to."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.links import Factors, moved
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.numerics.addresses import UNSET, Function, Integers, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.priors import REAL, Support
from bvpareto_bayes.support.types import Array, Backend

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


def _moved(xp: Backend, support: Support, link: Support, unit: Array, x: Array, shift: Array) -> Array:
    return moved(xp, support, x, xp.minimum(unit * shift, 100.0) if support != REAL else unit * shift, link)


def _log_interval(xp: Backend, low: Array, high: Array) -> Array:
    share = -xp.expm1(low - high)
    return xp.where(share > 0, xp.log(share) - low, -np.inf)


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
        self._units = units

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

    def map(self, formula: Callable[..., Any], *arguments: Any, out: Sequence[np.ndarray] = ()) -> Any:
        """``formula(xp, *arguments)``, as of this step. See `loop`."""
        function, found = loop(formula, *arguments, out=out)
        self._steps.append(function)
        return found

    def moves(self, name: str) -> bool:
        """Whether a parameter has covariates."""
        return self.factors is not None and self.factors.moves(name)

    def value(self, name: str, offset: int = 0) -> np.ndarray:
        """One component of a parameter, as a vector."""
        return self.values[self.places[name] + offset :][:1]

    def shifts(self, name: str, rows: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A unit, and in that unit what the covariates add to a parameter in each row."""
        assert self.factors is not None
        return np.array([self._units[name][column] if self._units[name] else 1.0]), self.factors.shifts(
            name, rows, column
        )

    def parameters(
        self, declared: Mapping[str, Declared], rows: np.ndarray | None, column: int = 0
    ) -> tuple[np.ndarray, ...]:
        """Their values: in each of the ``rows``, if they have covariates."""
        found = []
        for name, each in declared.items():
            found.append(self.value(name, column))
            if rows is not None and self.moves(name):
                unit, shifts = self.shifts(name, rows, column)
                found[-1] = self.map(_moved, each.support, each.link or each.support, unit, found[-1], shifts)
        return tuple(found)

    def alone(self, cells: Cells, column: int, heights: np.ndarray | None = None) -> np.ndarray:
        """Fills ``heights`` for the cells of which nothing is known but in one column."""
        heights = scratch(cells.low.shape[1]) if heights is None else heights
        for kinds, own in cells.groups:
            if kinds[column] not in (POINT, ANYWHERE) and kinds.count(ANYWHERE) == len(kinds) - 1:
                ends = self.gathered(cells.exposures, np.array([cells.low[column, own], cells.high[column, own]]))
                self.map(_log_interval, *ends, out=[heights[own]])
        return heights
