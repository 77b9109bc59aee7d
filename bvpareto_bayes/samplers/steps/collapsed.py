"""The compiled kernel of `fit`, one transition at a time; and the mark by which a built model leads to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Runner
from bvpareto_bayes.samplers.steps.base import FlatStep, Point, Variables, statistics_of
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.types import Seed


@dataclass(frozen=True, eq=False)
class Origin:
    """A model as it was built. It is kept on the tags of the free variables, which copies of the model keep.

    Attributes
    ----------
    free, observed
        Its variables by name, the observed ones with their data.
    jumps
        Its likelihood is not smooth.
    targets
        Gives the same posterior compiled, over the free variables by name; None if there is no such thing.
    """

    free: dict[str, TensorVariable]
    observed: dict[str, tuple[TensorVariable, TensorVariable]]
    jumps: bool
    targets: Callable[[], Sequence[Target]] | None

    @classmethod
    def mark(cls, model: pm.Model, jumps: bool, targets: Callable[[], Sequence[Target]] | None) -> pm.Model:
        observed = {variable.name: (variable, model.rvs_to_values[variable]) for variable in model.observed_RVs}
        origin = cls({variable.name: variable for variable in model.free_RVs}, observed, jumps, targets)
        for variable in model.free_RVs:
            for carrier in _carriers(variable):
                carrier.tag.origin = origin
        return model

    @staticmethod
    def of(variable: TensorVariable) -> "Origin | None":
        return next((each.tag.origin for each in _carriers(variable) if hasattr(each.tag, "origin")), None)

    def holds_in(self, model: pm.Model) -> bool:
        """Whether ``model`` still gives these variables the posterior that they were built with."""
        free = {variable.name: variable for variable in model.free_RVs if variable.name in self.free}
        terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in free.values()]
        observed = {term.name: term for term in terms if set(ancestors([term])) & set(free.values())}
        if free.keys() != self.free.keys() or observed.keys() != self.observed.keys():
            return False
        for name, (_, data) in self.observed.items():
            found = model.rvs_to_values.get(observed[name])
            if not (isinstance(found, Constant) and found.signature() == data.signature()):
                return False
        old = self.free | {name: variable for name, (variable, _) in self.observed.items()}
        inputs = [free[name] for name in self.free], list(self.free.values())
        return all(
            new.owner.op == old[name].owner.op and equal_computations(_parameters(new), _parameters(old[name]), *inputs)
            for name, new in (free | observed).items()
        )


def _carriers(variable: TensorVariable) -> list[TensorVariable]:
    """Freezing a model makes its variables anew, but from the same generators."""
    return [variable, *(given for given in variable.owner.inputs if isinstance(given.type, RandomType))]


def _parameters(variable: TensorVariable) -> list[TensorVariable]:
    """Without the generator and the size, which copying and freezing replace."""
    return list(variable.owner.op.dist_params(variable.owner))


_PILOT_CHAINS, _PILOT_STEPS = 4, 1000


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
        natural, vector = self.flat.graphs(variables)
        self._natural = compile([vector], natural, **quick)
        inputs, transforms = [rv.type() for rv in variables], [model.rvs_to_transforms[rv] for rv in variables]
        values = [
            (transform.forward(value, *variable.owner.inputs) if transform else value).ravel()
            for variable, value, transform in zip(variables, inputs, transforms, strict=True)
        ]
        self._unconstrained = compile(inputs, pt.concatenate(values), allow_input_downcast=True, **quick)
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

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        self._runner = runner = self._runner or Runner(self._targets()[0], [])
        now = {rv.name: value for rv, value in zip(self.flat.random_variables, self._natural(x), strict=True)}
        points = runner.target.encode(now)[None]
        if self.learnt is None:
            pilot = np.random.default_rng(self.rng.integers(2**63))
            runner.rngs = pilot.spawn(_PILOT_CHAINS)
            found, self.learnt = tuning.tune(runner, pilot, _PILOT_STEPS)
            points = found[:1] if self.tune else points
        runner.rngs = [self.rng]
        trace = runner.run(points, self.learnt, 1)
        drawn = runner.target.parameters(trace.outputs[0, 0], self.rng)
        x = self._unconstrained(*(np.reshape(drawn[name], np.shape(value)) for name, value in now.items()))
        return x, {name: int(trace.statistics[name][0, 0]) for name in ("evaluations", "stuck")}, None
