"""The one slice loop: stepping out and shrinkage (Neal, 2003, Annals of Statistics 31, figures 3 and 5).

It runs as plain Python under the PyMC step methods, and compiled under `fit`.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

Path = TypeVar("Path")
Generator = TypeVar("Generator")

MAX_TRIES = 200
"""Shrinkage gives up after this many points, and stays where it was."""

PATIENT_TRIES = 12
"""When crossing gaps, this many of the first points may be undefined without shrinking the interval."""


def slice_loops(
    height: Callable[[float, Path], float], uniform: Callable[[Generator], float], wrap: Callable[[Callable], Callable]
) -> tuple[Callable[..., tuple[float, float, int, bool]], Callable[..., tuple[float, float, int]]]:
    """The two loops over ``height(t, path)``, a log density along a path whose current point is ``t = 0``.

    ``uniform(rng)`` draws from the unit interval, and ``wrap`` compiles a loop, or not.
    """

    @wrap
    def step_out(
        path: Path, level: float, width: float, budget: int, gaps: bool, rng: Generator
    ) -> tuple[float, float, int, bool]:
        """An interval about zero, the evaluations that it took, and whether the slice outran the whole budget.

        The budget is split at random so that any point of the slice is as likely to find the same interval. With
        ``gaps``, an undefined point does not stop the steps, which leaves that symmetry as it is.
        """
        origin = -width * uniform(rng)
        left, right = origin, origin + width
        share = int(budget * uniform(rng))
        evaluations, outrun = 0, budget > 1
        for side in range(2):
            for _ in range(budget - 1 - share if side else share):
                value = height(right if side else left, path)
                evaluations += 1
                if not value > level:
                    outrun = False
                    if not gaps or value > -np.inf:
                        break
                left, right = (left, right + width) if side else (left - width, right)
        return left, right, evaluations, outrun

    @wrap
    def shrink(
        path: Path, level: float, left: float, right: float, t: float, gaps: bool, rng: Generator
    ) -> tuple[float, float, int]:
        """A point of the slice, trying ``t`` first; its height, NaN if none was found; and the evaluations."""
        for tries in range(1, MAX_TRIES + 1):
            value = height(t, path)
            if level <= value < np.inf:
                return t, value, tries
            if not gaps or value > -np.inf or tries > PATIENT_TRIES:
                left, right = (t, right) if t < 0 else (left, t)
            t = left + (right - left) * uniform(rng)
        return 0.0, np.nan, MAX_TRIES

    return step_out, shrink


def gap_crossing_width(width: float, chance: float) -> float:
    """For a uniform ``chance``: mostly ``width``, but at times up to 100 times it, which brings far pieces in reach."""
    return width * 100.0 ** (4 * chance) if chance < 0.25 else width
