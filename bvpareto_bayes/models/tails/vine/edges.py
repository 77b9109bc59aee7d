"""One edge's likelihood: that of its two censored records, given where the columns between them lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from bvpareto_bayes.models.tails.copulas import TURNS
from bvpareto_bayes.models.tails.copulas.conditionals import log_mass
from bvpareto_bayes.models.tails.pipeline import BETWEEN, OVER, POINT, UNDER, Cells, Pipeline
from bvpareto_bayes.models.tails.positions import LEAST, MOST
from bvpareto_bayes.models.tails.vine.structure import Choice
from bvpareto_bayes.numerics.addresses import scratch
from bvpareto_bayes.numerics.compiling import chained

CENSORED, WHOLE = range(2)
"""A record as the likelihood counts it, and as well as it is known."""

REACH = 2.6
"""The furthest ``arctanh(tau)``."""

_CELL = 1 / 3
"""Rows that are below both thresholds count together, in cells of this size in the thresholds' normal scores."""

_ROUNDS, _HOPELESS = 8, 25.0


@dataclass(frozen=True, eq=False)
class Node:
    """One column given some others.

    Attributes
    ----------
    ends
        Cumulative hazards, by `CENSORED` or `WHOLE`, lower or upper end, and row.
    usable
        The rows that have the column, and all those that it is given.
    errors
        Each way in which the stage that made it may be wrong: the censored ends after a small error, and the rows'
        influences on the number of such errors.
    belief
        The probability that the edge that made it is dependent.
    """

    ends: np.ndarray
    usable: np.ndarray
    errors: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    belief: float = 1.0

    @cached_property
    @np.errstate(all="ignore")
    def scores(self) -> np.ndarray:
        """The mean normal score within each censored record."""
        low, high = z = -ndtri_exp(-self.ends[CENSORED])
        densities = np.exp(-z * z / 2 - log_mass(self.ends[CENSORED])) / np.sqrt(2 * np.pi)
        return np.where(self.usable, np.where(high - low > 1e-3, densities[0] - densities[1], high), 0.0)


class Parabola(NamedTuple):
    """A log likelihood beside that of independence, as a parabola in ``arctanh(tau)``."""

    centre: float
    spread: float
    top: float


class Pairs:
    """The rows of two nodes, each standing for so many, in the cells of a kernel."""

    def __init__(self, first: Node, second: Node, weights: np.ndarray) -> None:
        self.nodes, self.rows = (first, second), np.flatnonzero(first.usable & second.usable)
        low, high = np.stack([node.ends[CENSORED][:, self.rows] for node in self.nodes], axis=1)
        kinds = np.select([low == high, low <= 0, high == np.inf], [POINT, UNDER, OVER], BETWEEN)
        quiet = (kinds == UNDER).all(axis=0)
        steps = np.floor(np.clip(-ndtri_exp(-high), -4, 3.1) / _CELL).astype(int) + 32
        keys = np.where(quiet, steps[0] * 64 + steps[1], np.arange(len(self.rows))) + ((8 * kinds[0] + kinds[1]) << 32)
        _, firsts, self.cell = np.unique(keys, return_index=True, return_inverse=True)
        self.weights, self.kinds = weights, kinds[:, firsts]
        self.counts = np.bincount(self.cell, weights[self.rows])

    def _cells(self, records: Sequence[np.ndarray]) -> tuple[Cells, float]:
        """With their log likelihood under independence."""
        ends = np.stack([each[:, self.rows] for each in records], axis=1)
        shares = self.weights[self.rows] / self.counts[self.cell]
        with np.errstate(divide="ignore"):
            means = [-np.log1p(np.bincount(self.cell, shares * np.expm1(-x)).clip(-1, 0)) for x in ends[1]]
        quiet, found = (self.kinds == UNDER).all(axis=0), np.empty((2, 2, len(self.counts)))
        found[..., self.cell] = ends
        found[1] = np.where(quiet, np.minimum(means, 36.0), found[1])
        read = np.array([(self.kinds == OVER) | (self.kinds == BETWEEN), self.kinds != OVER])
        places = np.where(read, np.cumsum(read).reshape(read.shape) + 3, np.arange(2)[:, None, None])
        groups = list(Cells.grouped(self.kinds.T))
        cells = Cells(np.r_[LEAST, MOST, TURNS, found[read]], places[0], places[1], groups)
        return cells, float(self.counts @ log_mass(found).sum(axis=0))

    def likelihood(
        self, choice: Choice, cells: tuple[Cells, float]
    ) -> tuple[Callable[[float, Choice], float], np.ndarray]:
        """Of ``arctanh(tau)`` and any choice of this family; and the cells' parts of its last value."""
        names, (own, independent) = list(choice.copula.parameters), cells
        values = scratch(len(names))
        pipeline = Pipeline({name: k for k, name in enumerate(names)}, values)
        logs = pipeline.joined(own, choice.copula)
        pipeline.count(logs, self.counts)
        function = chained(pipeline.steps)

        def gain(y: float, form: Choice) -> float:
            values[:] = np.tanh(y), *form.form.values()
            return max(-1e12, function() - independent)

        return gain, logs

    @cached_property
    def cells(self) -> tuple[Cells, float]:
        return self._cells([node.ends[CENSORED] for node in self.nodes])

    def parabolas(self, choices: Sequence[Choice]) -> list[Parabola]:
        """Each choice starts from the best before it."""
        if len(self.counts) < 2:
            return [Parabola(0.0, 10.0, 0.0)] * len(choices)
        first, second = (node.scores * np.sqrt(self.weights) for node in self.nodes)
        size = max(float(np.linalg.norm(first) * np.linalg.norm(second)), 1e-9)
        near = Parabola(float(np.clip(first @ second / size, -0.9, 0.9)), 0.05, -np.inf)
        found, functions = list[Parabola](), {}
        for choice in choices:
            if choice.family not in functions:
                functions[choice.family] = self.likelihood(choice, self.cells)[0]
            found.append(_parabola(functions[choice.family], choice, near))
            near = max(near, found[-1], key=lambda parabola: parabola.top)
        return found

    def influence(self, choice: Choice, parabola: Parabola) -> np.ndarray:
        """Each row's on the parabola's centre: by its own score, and through the stages before."""
        found, step = np.zeros(len(self.weights)), min(parabola.spread, 0.1) / 2
        y = np.clip(parabola.centre, max(lowest(choice), -REACH) + 1.01 * step, REACH) + np.array([-step, step])
        if len(self.counts) < 2:
            return found

        def scores(cells: tuple[Cells, float]) -> np.ndarray:
            gain, logs = self.likelihood(choice, cells)
            before, after = ((gain(each, choice), logs.clip(-1e3))[1] for each in y)
            return (after - before) / (2 * step)

        found[self.rows] = (usual := scores(self.cells))[self.cell] * np.sqrt(self.weights[self.rows])
        spread = min(parabola.spread, 0.3)
        found *= spread / max(float(np.linalg.norm(found)), 1e-300)
        for k, node in enumerate(self.nodes):
            for moved, influence in node.errors:
                records = [moved if j == k else each.ends[CENSORED] for j, each in enumerate(self.nodes)]
                found += spread**2 * (self.counts @ (scores(self._cells(records)) - usual)) * influence
        return found


def lowest(choice: Choice) -> float:
    """Its least ``arctanh(tau)``."""
    return -REACH if choice.copula.parameters["tau"].support.lower < 0 else 0.0


def _parabola(gain: Callable[[float, Choice], float], choice: Choice, near: Parabola) -> Parabola:
    """Parabolas through three points, until they lie about the mode and a standard error or two apart."""
    centre, step, least = near.centre, 1.3 * min(near.spread, 0.2), lowest(choice)
    for _ in range(_ROUNDS):
        middle = min(max(centre, least + step), REACH - step)
        below, at, above = (gain(middle + k * step, choice) for k in (-1, 0, 1))
        slope, bend = (above - below) / 2, max(2 * at - below - above, 0.02, abs(above - below) / 60)
        found = Parabola(middle + step * slope / bend, step / bend**0.5, at + slope**2 / bend / 2)
        inside = min(max(found.centre, least + step), REACH - step)
        settled = abs(inside - middle) < 1.2 * step and bend < 9 and (bend > 0.3 or step >= 0.2)
        if settled or (at + slope**2 / bend < near.top - _HOPELESS and abs(slope) < 5 * bend):
            break
        centre, step = min(max(inside, middle - 0.4), middle + 0.4), min(max(1.3 * found.spread, step / 4), 0.2)
    return found
