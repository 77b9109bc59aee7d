"""Slice updates of a log density that is a Python function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.samplers.mixture import whitening
from bvpareto_bayes.samplers.slice_loop import gap_crossing_width, slice_loops


def _height(t: float, path: Callable[[float], float]) -> float:
    return path(t)


_step_out, _shrink = slice_loops(_height, np.random.Generator.random, lambda loop: loop)

WIDEST = 1e15
"""A width that tuning grows to this says that the density does not fall away."""


class Move(NamedTuple):
    """One update: how far it went, the log density there, its cost, and whether it lost the slice."""

    distance: float
    height: float
    steps_out: int
    steps_in: int
    stuck: bool


def slice_move(
    path: Callable[[float], float],
    height: float,
    width: float,
    rng: np.random.Generator,
    gaps: bool = False,
    budget: int = 32,
) -> Move:
    """One update along ``path(t)``, a log density that is ``height`` at zero."""
    level = height - rng.standard_exponential()
    width = gap_crossing_width(width, rng.random()) if gaps else width
    left, right, steps_out, outrun = _step_out(path, level, width, budget, gaps, rng)
    t, found, steps_in = _shrink(path, level, left, right, left + (right - left) * rng.random(), gaps, rng)
    return Move(t, height if found != found else found, steps_out, steps_in, outrun or found != found)


def tuned_width(width: float, move: Move, count: int) -> float:
    """The width after the ``count``-th tuning move: a running mean of about the slice's length."""
    return width + max(0.03, 1 / (count + 2)) * (3 * abs(move.distance) - width)


def _along(log_density: Callable[[np.ndarray], float], x: np.ndarray, direction: np.ndarray, t: float) -> float:
    return float(log_density(x + t * direction))


@dataclass
class Sweeper:
    """Slice within Gibbs along fixed directions, whose widths (and, with ``rotate``, themselves) are tuned."""

    widths: np.ndarray
    gaps: bool = False
    budget: int = 32
    rotate: bool = False
    count: int = 0
    directions: np.ndarray | None = None
    history: list[np.ndarray] = field(default_factory=list)

    def sweep(
        self,
        log_density: Callable[[np.ndarray], float],
        x: np.ndarray,
        height: float,
        rng: np.random.Generator,
        tune: bool,
    ) -> tuple[np.ndarray, list[Move]]:
        """The next point, and the move along each direction."""
        moves = []
        for i in range(len(x)):
            direction = (np.arange(len(x)) == i) * 1.0 if self.directions is None else self.directions[:, i]
            path = partial(_along, log_density, x, direction)
            move = slice_move(path, height, self.widths[i], rng, self.gaps, self.budget)
            x, height, before = x + move.distance * direction, move.height, x
            # Shrinkage can close in on the point itself, where nothing around it is defined.
            moves.append(move._replace(stuck=move.stuck or np.array_equal(x, before)))
            if tune:
                self.widths[i] = min(tuned_width(self.widths[i], move, self.count), WIDEST)
        self.count += tune
        if tune and self.rotate and self.widths.max() < WIDEST:
            self.history.append(x)
            if len(self.history) >= max(self.count // 2, 10 + 4 * len(x)):
                self.directions, self.history = whitening(np.array(self.history))[1], []
                self.widths[:] = 3.0
        return x, moves
