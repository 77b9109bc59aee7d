"""Slice within Gibbs, for any continuous variables of any model."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from bvpareto_bayes.samplers.collapsed import STUCK
from bvpareto_bayes.samplers.mixture import whitening
from bvpareto_bayes.samplers.slice_kernel import gap_crossing_width, slice_loops
from bvpareto_bayes.samplers.steps.base import (
    FlatStep,
    Point,
    Variables,
    defined_log_density,
    statistics_of,
)
from bvpareto_bayes.samplers.steps.collapsed import Origin
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.types import Seed

_PATIENCE = 25
"""So many stuck sweeps in a row are no accident of a width that is still being tuned."""


WIDEST = 1e15
"""A width that tuning grows to this says that the density does not fall away."""
_step_out, _shrink = slice_loops(lambda t, path: path(t), np.random.Generator.random, lambda loop: loop)


class Sweeper(NamedTuple):
    """Slice within Gibbs along the coordinates, or along ``directions``. Tuning changes the arrays in place."""

    widths: np.ndarray
    directions: np.ndarray | None
    history: list[np.ndarray]
    gaps: bool = False
    budget: int = 32

    def sweep(
        self, log_density: Callable[[np.ndarray], float], x: np.ndarray, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, dict[str, int]]:
        """The next point; and the steps out, the steps in, and the moves that lost their slice."""
        widths, directions, history, gaps, budget = self
        lp, statistics = defined_log_density(log_density, x), {"nstep_out": 0, "nstep_in": 0, "stuck": 0}

        def path(t: float) -> float:
            return float(log_density(x + t * direction))

        for i, width in enumerate(widths):
            direction = np.arange(len(x)) == i if directions is None else directions[:, i]
            level, reach = lp - rng.standard_exponential(), gap_crossing_width(width, rng.random()) if gaps else width
            left, right, steps_out, outrun = _step_out(path, level, reach, budget, gaps, rng)
            t, found, steps_in = _shrink(path, level, left, right, rng.uniform(left, right), gaps, rng)
            x, lp, before = x + t * direction, found if t else lp, x
            statistics["nstep_out"] += steps_out
            statistics["nstep_in"] += steps_in
            # Shrinkage can close in on the point itself, where nothing around it is defined.
            statistics["stuck"] += outrun or np.array_equal(x, before)
            if tune:  # A running mean of about the slice's length.
                widths[i] = min(width + max(0.03, 1 / (len(history) + 2)) * (3 * abs(t) - width), WIDEST)
        if tune:
            history.append(x)
            # The directions are learnt whenever the history has doubled, from its later half.
            rounds, rest = divmod(len(history), 10 + 4 * len(x))
            if directions is not None and not rest and rounds.bit_count() == 1 and widths.max() < WIDEST:
                directions[:], widths[:] = whitening(np.array(history[len(history) // 2 * (rounds > 1) :]))[1], 3.0
        return x, statistics


class StepOutSlice(FlatStep):
    """Slice sampling, one coordinate at a time, with stepping out and shrinkage (Neal, 2003).

    It needs no gradient, and does not mind jumps in the density.

    Parameters
    ----------
    vars
        The variables to sample; by default, every continuous one.
    w
        The first width of the steps, on the unconstrained scale. It is adapted during tuning.
    max_steps
        The most widths that one interval spans.
    rotate
        Learn directions along the posterior's ridges during tuning, and move along them instead of the coordinates.
        On by default only for a model from `build_model`.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.
    """

    name = "step_out_slice"
    stats_dtypes_shapes = statistics_of(nstep_out=int, nstep_in=int, stuck=int)
    _crosses_gaps = False

    def __init__(
        self,
        vars: Variables = None,
        *,
        w: ArrayLike = 1.0,
        max_steps: int = 32,
        rotate: bool | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, rng, initial_point)
        widths = per_margin("w", w, len(self.flat.start), positive=True)
        if rotate is None:
            rotate = any(map(Origin.of, self.flat.random_variables))
        budget = whole_number("max_steps", max_steps, 1, 100_000)
        self._first = Sweeper(widths, np.eye(len(widths)) if rotate else None, [], self._crosses_gaps, budget)
        self._logp = self.flat.function(self.flat.model.logp(), compile_kwargs)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        sweeper, stuck_for = self.learnt or (deepcopy(self._first), 0)
        x, statistics = sweeper.sweep(self._logp, x, self.rng, self.tune)
        stuck_for = stuck_for + 1 if statistics["stuck"] else 0
        self.learnt = sweeper, stuck_for
        return x, statistics, STUCK if stuck_for >= _PATIENCE or sweeper.widths.max() >= WIDEST else None


class DiscontinuousSlice(StepOutSlice):
    """`StepOutSlice` that also steps across gaps, where the log density is NaN or minus infinity.

    It reaches disjoint pieces of the support up to about ``50 * max_steps`` widths apart, with the right mass in
    each. The step budget is split at random and the tries are capped, so it is reversible and always ends.
    """

    name = "discontinuous_slice"
    _crosses_gaps = True
