"""The compiled kernel of `fit`, one transition at a time."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile
from pymc.step_methods.state import dataclass_state
from pytensor.graph.traversal import ancestors

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Moves, Runner
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.steps.base import FlatStep, FlatStepState, statistics_of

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
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self.problem = getattr(model, "bvpareto_problem", None)
        if self.problem is None or not is_builtin(self.problem.priors):
            raise MethodError(
                "CollapsedSlice needs a model from bv.build_model with priors from bv.priors. For any other model, "
                "use StepOutSlice(rotate=True)."
            )
        own = [variable for variable in model.free_RVs if hasattr(variable.tag, "read")]
        super().__init__(vars or own, model, rng, initial_point)
        added = [term for term in (*model.basic_RVs, *model.potentials) if term not in model.bvpareto_terms]
        if set(self.flat.random_variables) != set(own) or set(ancestors(added)) & set(own):
            raise MethodError(
                "CollapsedSlice moves all of build_model's variables together, and cannot see terms added to the model "
                "that depend on them. Use StepOutSlice(rotate=True)."
            )

        # These graphs are a few cheap operations, not worth a compiler's time.
        quick = {"mode": "FAST_COMPILE"}
        self._natural = self.flat.function([model[name] for name in self.problem.sizes], quick)
        inputs = [variable.type() for variable in self.flat.random_variables]
        values = [
            model.rvs_to_transforms[variable].forward(value, *variable.owner.inputs).ravel()
            for variable, value in zip(self.flat.random_variables, inputs, strict=True)
        ]
        self._unconstrained = compile(inputs, pt.concatenate(values), **quick)
        self._moves: Moves | None = None
        self._runner: Runner | None = None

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
        problem = self.problem
        assert problem is not None
        self._runner = runner = self._runner or Runner(ShockTarget(problem), cores=0)
        target: Any = runner.target
        points = target.encode(dict(zip(problem.sizes, self._natural(x), strict=True)))[None]
        if self._moves is None:
            pilot = np.random.default_rng(self.rng.integers(2**63))
            found, self._moves = tuning.tune(runner, pilot, pilot.spawn(_PILOT_CHAINS), _PILOT_STEPS)
            points = found[:1] if self.tune else points
        record = runner.run(points, self._moves, 1, [self.rng])
        p = problem.completed(target.parameters(record.outputs[0, 0], self.rng))
        x = self._unconstrained(*(variable.tag.read(p) for variable in self.flat.random_variables))
        return x, {name: int(record.statistics[name][0, 0]) for name in ("evaluations", "stuck")}, None
