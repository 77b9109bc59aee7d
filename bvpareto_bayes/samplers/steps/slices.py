"""Slice within Gibbs, for any continuous variables of any model."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.step_methods.state import dataclass_state

from bvpareto_bayes.samplers.collapsed import STUCK
from bvpareto_bayes.samplers.slice_update import WIDEST, Sweeper
from bvpareto_bayes.samplers.steps.base import FlatStep, FlatStepState, Point, Variables, defined_height, statistics_of
from bvpareto_bayes.samplers.steps.origin import Origin
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.types import Seed

_PATIENCE = 25
"""So many stuck sweeps in a row are no accident of a width that is still being tuned."""


@dataclass_state
class SliceState(FlatStepState):
    tuning: dict[str, Any]
    stuck_for: int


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
    _state_class = SliceState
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
        widths = per_margin("w", w, len(self.flat.enter(self.flat.point)), positive=True)
        rotate = any(map(Origin.of, self.flat.random_variables)) if rotate is None else rotate
        self._sweeper = Sweeper(widths, self._crosses_gaps, whole_number("max_steps", max_steps, 1, 100_000), rotate)
        self._logp, self.stuck_for = self.flat.function(self.flat.model.logp(), compile_kwargs), 0

    @property
    def tuning(self) -> dict[str, Any]:
        return asdict(self._sweeper)

    @tuning.setter
    def tuning(self, fields: dict[str, Any]) -> None:
        self._sweeper = Sweeper(**fields)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        x, moves = self._sweeper.sweep(self._logp, x, defined_height(self._logp, x), self.rng, self.tune)
        _, _, steps_out, steps_in, stuck = map(sum, zip(*moves, strict=True))
        self.stuck_for = self.stuck_for + 1 if stuck else 0
        hopeless = self.stuck_for >= _PATIENCE or self._sweeper.widths.max() >= WIDEST
        return x, {"nstep_out": steps_out, "nstep_in": steps_in, "stuck": stuck}, STUCK if hopeless else None


class DiscontinuousSlice(StepOutSlice):
    """`StepOutSlice` that also steps across gaps, where the log density is NaN or minus infinity.

    It reaches disjoint pieces of the support up to about ``50 * max_steps`` widths apart, with the right mass in
    each. The step budget is split at random and the tries are capped, so it is reversible and always ends.
    """

    name = "discontinuous_slice"
    _crosses_gaps = True
