"""Lindley's approximation for a PyMC model: as an estimate of any smooth function, and as a step method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile
from pymc.step_methods.state import dataclass_state
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.samplers.expansion import QUICK, Derivatives, Expansion
from bvpareto_bayes.samplers.steps.base import FlatModel, FlatStep, FlatStepState, Point, Variables, statistics_of
from bvpareto_bayes.support.types import Seed

APPROXIMATION = (
    "The draws come from a transformed normal with Lindley's mean (error of order 1/n²) and covariance; the shape, "
    "and so the intervals, are right for large samples only."
)


class _Lindley:
    """The derivatives of a model's likelihood and prior, and of one expression of its variables."""

    def __init__(self, flat: FlatModel, expression: TensorVariable) -> None:
        model = flat.model
        own = flat.random_variables
        data = [term for term in (*model.basic_RVs, *model.potentials) if term not in own]
        if not data:
            raise MethodError("Lindley's approximation expands a likelihood, and this model has no observed data.")
        (likelihood, prior, self.vector), self.x = flat.graphs(
            [model.logp(data), model.logp(own), pt.flatten(expression)]
        )
        self.likelihood, self.prior = Derivatives(likelihood, self.x), Derivatives(prior, self.x)
        weights = pt.dvector()
        self._weighted = Derivatives((weights * self.vector).sum(), self.x, weights)
        self._values = compile([self.x], self.vector, **QUICK)
        transformed = [model.rvs_to_transforms[variable] is not None for variable in flat.random_variables]
        self._bounded = np.repeat(transformed, [np.size(flat.point[variable.name]) for variable in flat.vars])

    def expand(self, start: np.ndarray) -> tuple[Expansion, np.ndarray, np.ndarray]:
        """The expansion, and the expression's mean and Jacobian."""
        expansion = Expansion.about_maximum(self.likelihood, self.prior, start, self._bounded)
        return expansion, *expansion.moments(self._weighted, len(self._values(start)))


def lindley_estimate(
    function: TensorVariable | str | Callable[[pm.Model], TensorVariable], model: pm.Model | None = None
) -> np.ndarray | float:
    """Lindley's approximation to the posterior mean of a smooth function of a model's parameters.

    Parameters
    ----------
    function
        A PyTensor expression of the model's variables, such as ``model["alpha"][0] / model["alpha"].sum()``; the name
        of a variable; or a callable that is given the model and returns such an expression.
    model
        By default, the model in context.

    Raises
    ------
    MethodError
        Where the expansion does not hold, with the reason.

    Examples
    --------
    >>> x = bv.distribution("marshall-olkin", alpha=[1, 2, 2]).rvs(2000, random_state=1)
    >>> model = bv.build_model(x, "marshall-olkin", loc=0, scale=1)
    >>> share = bv.samplers.lindley_estimate(model["alpha"][0] / model["alpha"].sum(), model)
    >>> round(float(share), 1)
    0.2
    """
    model = pm.modelcontext(model)
    if model.discrete_value_vars:
        raise MethodError("Lindley's approximation needs a model whose parameters are all continuous.")
    expression = pt.as_tensor_variable(
        model[function] if isinstance(function, str) else function(model) if callable(function) else function
    )
    flat = FlatModel(model, None, None)
    start = flat.enter(flat.point)
    shape = np.shape(flat.function(expression, QUICK)(start))
    return _Lindley(flat, expression).expand(start)[1].reshape(shape)[()]


@dataclass_state
class LindleyState(FlatStepState):
    normal: list[np.ndarray]


class Lindley(FlatStep):
    """Independent draws from a distribution with Lindley's mean and covariance. Approximate.

    The distribution is normal on the unconstrained scale, so its draws lie in the parameters' range, and its moments
    are matched on the natural one. Every draw carries the statistic ``approximate``. In a compound step, it
    approximates its variables' conditional, again whenever the others move it.

    Parameters
    ----------
    vars
        The variables to sample; by default, every continuous one.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.

    Raises
    ------
    MethodError
        Where the expansion does not hold: an estimate on the boundary, a likelihood with jumps, a large correction.
    """

    name = "lindley"
    stats_dtypes_shapes = statistics_of(approximate=bool)
    _state_class = LindleyState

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
        super().__init__(vars, model, rng, initial_point)
        self._lindley = lindley = _Lindley(
            self.flat, pt.concatenate([each.ravel() for each in self.flat.random_variables])
        )
        many = pt.tensor(shape=(None, *lindley.x.type.shape))
        self._natural = compile([many], vectorize_graph(lindley.vector, {lindley.x: many}), **QUICK)
        self._approximate(self.flat.enter(self.flat.point))

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """A fingerprint of the conditional, which changes only if the other variables bear on it."""
        return np.concatenate(
            [part.value_and_gradient(x + 0.01)[1] for part in (self._lindley.likelihood, self._lindley.prior)]
        )

    def _approximate(self, start: np.ndarray) -> None:
        expansion, mean, jacobian = self._lindley.expand(start)
        centre, factor = expansion.matching_normal(self._natural, mean, jacobian)
        self.normal = [centre, factor, self._slopes(centre)]

    def forget(self) -> None:
        self.normal = []

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        if not self.normal:
            self._approximate(x)
        elif self.flat.others and not np.array_equal(self._slopes(self.normal[0]), self.normal[2]):
            self._approximate(self.normal[0])
        centre, factor, _ = self.normal
        return centre + factor @ self.rng.standard_normal(len(x)), {"approximate": True}, None
