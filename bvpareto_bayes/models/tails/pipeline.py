"""A compiled log likelihood as a list of small loops, each compiled once whatever it is later joined to."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.models.covariates.terms import moved
from bvpareto_bayes.models.tails.copulas import Copula, Shape
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.dependence import log_of_corners
from bvpareto_bayes.models.tails.likelihood import log_interval
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW
from bvpareto_bayes.numerics.addresses import Function, Integers, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.priors import REAL, Support
from bvpareto_bayes.support.types import Array, Backend

POINT, UNDER, OVER, ANYWHERE, BETWEEN, THIN = range(6)
"""What is known of a value: itself, an upper end, a lower end, nothing, both ends, or two ends that are near."""


class Cells(NamedTuple):
    """Rectangles, sorted by kind. Their ends are places among the ``cumulative_hazards``, by column and cell.

    The first cumulative hazards are those of the two open ends, and then `TURNS`. With covariates, ``rows`` are those
    whose terms the cells have.
    """

    cumulative_hazards: np.ndarray
    low: np.ndarray
    high: np.ndarray
    groups: list[tuple[tuple[int, ...], slice]]
    rows: np.ndarray = np.zeros(0)

    @staticmethod
    def grouped(kinds: np.ndarray) -> Iterator[tuple[tuple[int, ...], slice]]:
        """Each run of cells of the same kinds, given by cell and column."""
        edges = np.flatnonzero(np.r_[True, np.diff(kinds, axis=0).any(axis=1), True]).tolist()
        return ((tuple(kinds[a].tolist()), slice(a, b)) for a, b in pairwise(edges))


class _Gather(Record):
    source: Vector
    index: Integers
    found: Vector


def _gather(job: _Gather) -> float:
    source, index, found = job.source, job.index, job.found
    for i in range(len(found)):
        found[i] = source[np.uint64(index[i])]
    return 0.0


class _Dot(Record):
    logs: Vector
    counts: Vector


def _dot(job: _Dot) -> float:
    logs, counts, total = job.logs, job.counts, 0.0
    for i in range(len(counts)):
        total += counts[i] * logs[i]
    return total


def _moved(xp: Backend, support: Support, link: Support | None, x: Array, shift: Array) -> Array:
    return moved(xp, support, x, shift if (link or support) == REAL else xp.minimum(shift, 100.0), link)


class Pipeline:
    """One thread's ``steps``, which read the parameters from ``values``. ``places`` says where each starts there."""

    def __init__(self, places: Mapping[str, int], values: np.ndarray, factors: Factors | None = None) -> None:
        self.places, self.values, self.factors, self.steps = places, values, factors, list[Function]()

    def add(self, step: Callable[..., float], record: Record, reorder: bool = False) -> None:
        self.steps.append(bind(step, record, reorder))

    def gathered(self, source: np.ndarray, index: np.ndarray) -> np.ndarray:
        """``source[index]``, as of this step."""
        found = scratch(*index.shape)
        self.add(_gather, _Gather(source=source, index=index.ravel(), found=found.reshape(-1)))
        return found

    def count(self, logs: np.ndarray, counts: np.ndarray) -> None:
        """Adds each of the ``logs`` so many times to the result."""
        self.add(_dot, _Dot(logs=logs, counts=counts), reorder=True)

    def map(self, formula: Callable[..., Any], *arguments: Any, out: Sequence[np.ndarray] = ()) -> Any:
        """``formula(xp, *arguments)``, as of this step. See `loop`."""
        function, found = loop(formula, *arguments, out=out)
        self.steps.append(function)
        return found

    def moves(self, name: str) -> bool:
        """Whether a parameter has covariates."""
        return self.factors is not None and self.factors.moves(name)

    def value(self, name: str, offset: int = 0) -> np.ndarray:
        """One component of a parameter, as a vector."""
        return self.values[self.places[name] + offset :][:1]

    def shifts(self, name: str, rows: np.ndarray, column: int) -> np.ndarray:
        """What the covariates add to a parameter in each row."""
        assert self.factors is not None
        return self.factors.of(name, rows, 1, first=column)[0]

    def parameter(self, name: str, declared: Declared, rows: np.ndarray | None, column: int = 0) -> np.ndarray:
        """Its value: in each of the ``rows``, if it has covariates."""
        found = self.value(name, column)
        if rows is None or not self.moves(name):
            return found
        return self.map(_moved, declared.support, declared.link, found, self.shifts(name, rows, column))

    def joined(self, cells: Cells, copula: Copula | None) -> np.ndarray:
        """Adds `Joint.log_box`, one loop for each kind of cell, and gives the vector that it fills."""
        logs, together = scratch(cells.low.shape[1]), []
        for kinds, at in cells.groups:
            known = [j for j, kind in enumerate(kinds) if kind != ANYWHERE]
            if len(known) == 2:
                together.append((kinds, at))
            elif known and POINT not in kinds:
                ends = self.gathered(
                    cells.cumulative_hazards, np.array([cells.low[known[0], at], cells.high[known[0], at]])
                )
                self.map(log_interval, *ends, out=[logs[at]])
        if copula:
            usual = self._shape(copula, None)
            scaled = self.map(_formula, copula, "scale", cells.cumulative_hazards, usual)
            for kinds, at in together:
                shape = self._shape(copula, cells.rows[at]) if any(map(self.moves, copula.parameters)) else usual
                self._add_pairs(
                    copula,
                    shape,
                    (cells.cumulative_hazards, scaled),
                    kinds,
                    (cells.low[:, at], cells.high[:, at]),
                    [logs[at]],
                )
        return logs

    def _shape(self, copula: Copula, rows: np.ndarray | None) -> Shape:
        return self.map(_shape, copula, *(self.parameter(*each, rows) for each in copula.parameters.items()))

    def _add_pairs(self, copula: Copula, shape: Shape, scales: Shape, kinds: tuple, both: tuple, out: list) -> None:
        """Cells of the same kinds. ``both`` of their ends are places among the cumulative hazards, and those scaled."""
        (hazards, scaled), sides = scales, [np.array([ABOVE if kind == OVER else BELOW]) for kind in kinds]
        ends = [
            tuple(self.gathered(scaled, end[j]) for end in (both if kind >= BETWEEN else [both[kind != OVER]]))
            for j, kind in enumerate(kinds)
        ]
        if kinds == (POINT, POINT):
            self.map(_formula, copula, "log_density", *ends[0], *ends[1], shape, out=out)
        elif POINT in kinds:
            j = kinds.index(POINT)
            self.map(copula.within, *ends[j], ends[1 - j], sides[1 - j], copula.led_by(j, shape), out=out)
        elif THIN in kinds:
            j = kinds.index(THIN)
            own = (self.gathered(hazards, end[j]) for end in both)
            self.map(copula.across, *own, ends[1 - j], sides[1 - j], copula.led_by(j, shape), out=out)
        else:
            # An open side keeps its own direction, so that it needs only one corner.
            signs, masses = [np.ones(1)] * 2, [np.zeros(1)] * 4
            if BETWEEN in kinds:
                corners = (tuple(self.gathered(scaled, end[j]) for end in both) for j in range(2))
                for j, side in enumerate(self.map(copula.facing, *corners, (scaled[2:3], scaled[3:4]), shape)):
                    if kinds[j] == BETWEEN:
                        sides[j] = signs[j] = side
            for (a, p), (b, q) in product(*map(enumerate, ends)):
                masses[2 * a + b] = self.map(_formula, copula, "quadrant", p, q, *sides, shape)
            self.map(log_of_corners, tuple(masses), *signs, out=out)


def _shape(xp: Backend, copula: Copula, *parameters: Array) -> Shape:
    return copula.shape(xp, dict(zip(copula.parameters, parameters, strict=True)))


def _formula(xp: Backend, copula: Copula, name: str, *arguments: Array) -> Array:
    return getattr(copula.on(xp), name)(*arguments)
