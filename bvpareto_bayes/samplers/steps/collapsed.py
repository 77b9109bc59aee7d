"""The compiled kernel of `fit`, one transition at a time."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Moves, Runner
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.steps.base import FlatStep, FlatStepState, Point, Variables, statistics_of
from bvpareto_bayes.samplers.steps.origin import Origin
from bvpareto_bayes.support.types import Seed

_PILOT_CHAINS, _PILOT_STEPS = 4, 1000


@dataclass_state
class CollapsedState(FlatStepState):
    moves: dict[str, Any] | None


class CollapsedSlice(FlatStep):
    """The collapsed slice sampler of `fit`, for a model from `build_model` with built-in priors.

    It moves all of that model's parameters at once, with the total rate integrated out where it can be. Its first
    call learns the moves from a pilot run, and they are then frozen.

    Parameters
    ----------
    vars
        All the variables that `build_model` made, which is the default.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.
    """

    name = "collapsed_slice"
    stats_dtypes_shapes = statistics_of(evaluations=int, stuck=int)
    _state_class = CollapsedState

    def __init__(
        self,
        vars: Variables = None,
        *,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if obstacle := self.obstacle(model, vars):
            raise MethodError(obstacle)
        own = [variable for variable in model.free_RVs if Origin.of(variable)]
        super().__init__(vars or own, model, rng, initial_point)
        origin, variables = Origin.of(own[0]), self.flat.random_variables
        assert origin
        assert origin.targets
        self._targets = origin.targets

        # These graphs are a few cheap operations, not worth a compiler's time.
        quick = {"mode": "FAST_COMPILE"}
        self._natural = self.flat.function(variables, quick)
        inputs, transforms = [rv.type() for rv in variables], [model.rvs_to_transforms[rv] for rv in variables]
        values = [
            (transform.forward(value, *variable.owner.inputs) if transform else value).ravel()
            for variable, value, transform in zip(variables, inputs, transforms, strict=True)
        ]
        self._unconstrained = compile(inputs, pt.concatenate(values), allow_input_downcast=True, **quick)
        self._moves: Moves | None = None
        self._runner: Runner | None = None

    @staticmethod
    def obstacle(model: pm.Model, variables: Variables) -> str | None:
        """Why the kernel cannot move these variables of this model, if it cannot."""
        origin = next(filter(None, map(Origin.of, model.free_RVs)), None)
        if origin is None or origin.targets is None or len(origin.targets()) > 1:
            return (
                "CollapsedSlice needs a model of one sample from bv.build_model, with priors from bv.priors. For any "
                "other model, use StepOutSlice(rotate=True)."
            )
        chosen = {model.values_to_rvs[value].name for value in get_value_vars_from_user_vars(variables or [], model)}
        if (chosen and chosen != origin.free.keys()) or not origin.holds_in(model):
            return (
                "CollapsedSlice moves all of build_model's variables together, and cannot see changes to them or "
                "to the data, nor terms added to the model that depend on them. Use StepOutSlice(rotate=True)."
            )
        return None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_runner": None}  # It holds addresses, which mean nothing in another process.

    @property
    def moves(self) -> Any:
        moves = self._moves
        return moves and moves._asdict() | {"mixture": moves.mixture and asdict(moves.mixture)}

    @moves.setter
    def moves(self, fields: Any) -> None:
        if fields and fields["mixture"]:
            fields = fields | {"mixture": StudentMixture(**fields["mixture"])}
        self._moves = fields and Moves(**fields)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        self._runner = runner = self._runner or Runner(self._targets()[0], cores=0)
        now = {rv.name: value for rv, value in zip(self.flat.random_variables, self._natural(x), strict=True)}
        points = runner.target.encode(now)[None]
        if self._moves is None:
            pilot = np.random.default_rng(self.rng.integers(2**63))
            found, self._moves = tuning.tune(runner, pilot, pilot.spawn(_PILOT_CHAINS), _PILOT_STEPS)
            points = found[:1] if self.tune else points
        record = runner.run(points, self._moves, 1, [self.rng])
        drawn = runner.target.parameters(record.outputs[0, 0], self.rng)
        x = self._unconstrained(*(np.reshape(drawn[name], np.shape(value)) for name, value in now.items()))
        return x, {name: int(record.statistics[name][0, 0]) for name in ("evaluations", "stuck")}, None
