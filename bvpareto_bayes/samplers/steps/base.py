"""What the step methods share: a flat vector of their variables, and one way to complain."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import compile, join_nonshared_inputs, make_shared_replacements
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.support.types import Seed

Variables: TypeAlias = Sequence[TensorVariable] | None
Point: TypeAlias = dict[str, np.ndarray]


class FlatModel:
    """A model as a function of one vector: the unconstrained values of ``variables``, the others held fixed."""

    def __init__(self, model: pm.Model | None, variables: Variables, point: Point | None) -> None:
        self.model = model = pm.modelcontext(model)
        chosen = model.continuous_value_vars if variables is None else get_value_vars_from_user_vars(variables, model)
        if not chosen or any(variable in model.discrete_value_vars for variable in chosen):
            raise MethodError("This step method moves continuous variables only. Name them with vars=.")
        self.vars, self.point = list(chosen), point or model.initial_point()
        self.start, self._layout = DictToArrayBijection.map({each.name: self.point[each.name] for each in self.vars})
        self.random_variables = [model.values_to_rvs[variable] for variable in self.vars]
        self.others = make_shared_replacements(self.point, self.vars, model)
        terms = graph_inputs([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
        self._data = [variable for variable in terms if isinstance(variable, TensorSharedVariable)]

    def checksum(self) -> int:
        """Of the data that ``pm.set_data`` can change."""
        return zlib.crc32(b"".join(variable.get_value(borrow=True).tobytes() for variable in self._data))

    def graphs(self, expressions: Sequence[TensorVariable]) -> tuple[list[TensorVariable], TensorVariable]:
        """The expressions, of random or value variables, in terms of the vector; and that vector."""
        in_values = self.model.replace_rvs_by_values(list(expressions))
        return join_nonshared_inputs(point=self.point, outputs=in_values, inputs=self.vars, shared_inputs=self.others)

    def function(self, expression: TensorVariable, options: dict[str, Any] | None) -> Callable[[np.ndarray], Any]:
        """The expression, compiled."""
        (output,), vector = self.graphs([expression])
        return compile([vector], output, trust_input=True, **{"on_unused_input": "ignore"} | (options or {}))

    def enter(self, point: Point) -> np.ndarray:
        """Hold the other variables at ``point``, and return the vector there."""
        for variable, shared in self.others.items():
            shared.set_value(point[variable.name], borrow=True)
        return np.concatenate([np.ravel(point[variable.name]) for variable in self.vars])

    def leave(self, x: np.ndarray, point: Point) -> Point:
        """``point`` with the vector put back."""
        return DictToArrayBijection.rmap(RaveledVars(x, self._layout), point)


@dataclass_state
class FlatStepState(StepMethodState):
    tune: bool
    complained: bool
    checksum: int
    learnt: Any


class FlatStep(BlockedStep):
    """A step on a `FlatModel`. Subclasses give `move`, and keep all that they have ``learnt`` in that field."""

    default_blocked = True
    learnt: Any = None
    _state_class = FlatStepState

    def __new__(cls, vars: Variables = None, **kwargs: Any) -> Any:
        return super().__new__(cls, *([] if vars is None else [vars]), **kwargs)

    def __init__(self, vars: Variables, model: pm.Model | None, rng: Seed, initial_point: Point | None) -> None:
        self.flat = FlatModel(model, vars, initial_point)
        self.vars, self.blocked, self.rng = self.flat.vars, True, get_random_generator(rng)
        self.tune, self.complained, self.checksum = True, False, self.flat.checksum()

    @abstractmethod
    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        """The next vector, the sampler statistics, and anything that is wrong."""

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if (checksum := self.flat.checksum()) != self.checksum:
            self.checksum, self.complained, self.learnt = checksum, False, None
        x, statistics, trouble = self.move(self.flat.enter(point))
        statistics["warning"] = None
        if trouble and not self.complained:
            self.complained = True
            # PyMC logs this statistic in the main process, which a worker's Python warning does not reach.
            statistics["warning"] = SamplerWarning(WarningType.BAD_PARAMS, trouble, "warn")
            warn(trouble, ConvergenceWarning)
        return self.flat.leave(x, point), [statistics]


def statistics_of(**types: type) -> dict[str, tuple[type, Any]]:
    """A step's ``stats_dtypes_shapes``, for scalar statistics."""
    return {name: (kind, []) for name, kind in types.items()} | {"warning": (SamplerWarning, None)}


def defined_log_density(log_density: Callable[[np.ndarray], Any], x: np.ndarray) -> float:
    """The log density at the chain's point, which must be finite."""
    lp = float(log_density(x))
    if not np.isfinite(lp):
        raise MethodError(f"The log density is {lp} at the chain's point. Start where it is finite (initvals=).")
    return lp
