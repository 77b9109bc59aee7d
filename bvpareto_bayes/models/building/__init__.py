"""Priors as the free variables of a ``pm.Model``.

The free variables are the posterior's own, so that PyMC's functions work on any result of `fit`. No ``initval`` is
set, which would bar the model from ``pm.compute_log_likelihood``, ``pm.do`` and their kin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform, Transform
from pymc.pytensorf import compile, find_rng_nodes, reseed_rngs
from pytensor.tensor import TensorVariable

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.distributions.rows import NumpyRV, filled, tensor
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.priors import Prior, PyMCPrior, Support, hyperparameters
from bvpareto_bayes.support.types import Array

_ELEMENTWISE = IntervalTransform | LogOddsTransform | LogTransform | None


@dataclass(frozen=True, eq=False)
class Joint:
    """A vector's or a matrix's prior that PyMC has no distribution for: its log density, and the graph of a draw."""

    log_density: Callable[[Array], Array]
    draw: Callable[[], TensorVariable]

    @cached_property
    def sampler(self) -> tuple[Callable[[], np.ndarray], list[Any]]:
        """A function that draws, and its generators."""
        draw = self.draw()
        return compile([], draw, mode="FAST_COMPILE"), find_rng_nodes([draw])

    def variable(self, typical: Array) -> TensorVariable:
        core = "(m,n)" if tensor(typical).ndim == 2 else "(n)"
        op = JointRV(self, signature=f"{core}->{core}")
        return op.make_node(pytensor.shared(np.random.default_rng()), None, tensor(typical)).outputs[1]


class JointRV(NumpyRV):
    """The variable of a `Joint`. Its one input is its support point."""

    name = "joint-prior"
    __props__ = (*NumpyRV.__props__, "joint")

    def __init__(self, joint: Joint, **properties: Any) -> None:
        super().__init__(**properties)
        self.joint = joint

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def rng_fn(self, rng: np.random.Generator, typical: np.ndarray, size: tuple[int, ...] | None) -> np.ndarray:
        batch, core = typical.shape[: -self.ndim_supp], typical.shape[-self.ndim_supp :]
        shape, (sampler, generators) = batch if size is None else tuple(size), self.joint.sampler
        reseed_rngs(generators, int(rng.integers(2**63)))
        return np.reshape([sampler() for _ in np.ndindex(shape)], (*shape, *core))


_logprob.register(JointRV, lambda op, values, *inputs, **_: op.joint.log_density(values[0]))
_support_point.register(JointRV, lambda op, rv, rng, size, typical: filled(rv, typical))


class Within(Transform):
    """Maps each component between its own limits, either of which may be infinite, to the whole line.

    A value outside them, as a prior's own starting point may be, is taken for ``usual`` or else for one inside.
    """

    def __init__(self, name: str, lower: Array, upper: Array, usual: Array, joint: bool = False) -> None:
        if np.any(lower >= upper):
            raise OptionError(f"The priors for {name} allow no value that the model and the data do. Widen them.")
        self.lower, self.upper, self.joint = lower, upper, joint
        self._floored, self._capped = np.isfinite(lower), np.isfinite(upper)
        self._both, self._one = self._floored & self._capped, self._floored ^ self._capped
        self._low, self._high = np.where(self._floored, lower, 0.0), np.where(self._capped, upper, 0.0)
        self._edge, self._side = self._low + self._high * ~self._floored, np.where(self._floored, 1.0, -1.0)
        inside = np.where(
            self._both,
            (self._low + self._high) / 2,
            self._edge + self._side * (np.abs(self._edge) / 2 + (self._edge == 0)),
        )
        self._usual = np.where((lower < usual) & (usual < upper), usual, inside)
        names = {(0, np.inf): "log", (0, 1): "logodds"}
        known = (name for (low, high), name in names.items() if np.all(lower == low) and np.all(upper == high))
        self.name = next(known, "interval" if self._floored.any() else "gap")

    def _by_limits(self, none: Array, one: Array, both: Array) -> Array:
        """Each component's own of the three. A choice made now keeps the others out of the gradient."""
        forms = [
            (mask, form)
            for mask, form in ((self._both, both), (self._one, one), (~self._both & ~self._one, none))
            if mask.any()
        ]
        return reduce(lambda rest, each: pt.where(*each, rest), forms[1:], forms[0][1])

    def forward(self, value: Array, *inputs: Array) -> Array:
        x = pt.where((value > self.lower) & (value < self.upper), value, self._usual)
        gap = pt.log(self._side * (x - self._edge))
        return self._by_limits(x, gap, gap - pt.log(self._high - x)).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        between = self._low + (self._high - self._low) * pt.sigmoid(value)
        return self._by_limits(value, self._edge + self._side * pt.exp(value * self._one), between).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        between = np.log(np.where(self._both, self._high - self._low, 1.0)) - pt.softplus(value) - pt.softplus(-value)
        result = self._by_limits(pt.zeros_like(value), value, between)
        return result.sum(axis=-1) if self.joint else result


class Ranged(NamedTuple):
    """An unnamed variable, and the limits of each component under both its prior and its parameter's support."""

    variable: TensorVariable
    lower: np.ndarray
    upper: np.ndarray


def _distribution(name: str, group: Sequence[Prior], support: Support, shape: tuple[int, ...]) -> TensorVariable:
    """For priors of one kind."""
    first = group[0]
    if isinstance(first, PyMCPrior):
        if first.dist.ndim and tuple(first.dist.shape.eval(mode="FAST_COMPILE")) != shape:
            raise OptionError(f"The PyMC prior for {name} must be a scalar, or have the shape {shape}.")
        return change_dist_size(first.dist, () if first.dist.ndim else shape, expand=True)
    arguments = [np.reshape([getattr(prior, key) for prior in group], shape) for key in hyperparameters(first)]
    limits = {key: value for key, value in support._asdict().items() if np.isfinite(value)}
    if isinstance(first, priors.Normal):
        return (pm.TruncatedNormal if limits else pm.Normal).dist(*arguments, **limits, shape=shape)
    if isinstance(first, priors.Flat | priors.Uniform):
        return (
            pm.Uniform.dist(**limits, shape=shape)
            if len(limits) == 2
            else (pm.HalfFlat if limits else pm.Flat).dist(shape=shape)
        )
    if isinstance(first, priors.LogNormal) and support.lower > 0:
        return pm.Truncated.dist(pm.LogNormal.dist(*arguments), **limits, shape=shape)
    return getattr(pm, type(first).__name__).dist(*arguments, shape=shape)


def ranged(name: str, group: Sequence[Prior], support: Support, shape: tuple[int, ...]) -> Ranged:
    """A parameter's priors: one for all its components, or one each."""
    if len(group) > 1 and (len(set(map(type, group))) > 1 or isinstance(group[0], PyMCPrior)):
        parts, lower, upper = zip(*(ranged(name, [prior], support, ()) for prior in group), strict=True)
        joint = Joint(lambda x: sum(pm.logp(part, x[..., i]) for i, part in enumerate(parts)), lambda: pt.stack(parts))
        typical = pt.stack([support_point(part) for part in parts])
        return Ranged(joint.variable(typical), np.array(lower), np.array(upper))
    variable, ends = _distribution(name, group, support, shape), np.multiply.outer([-np.inf, np.inf], np.ones(shape))
    own = _default_transform(variable.owner.op, variable)
    if not isinstance(group[0], PyMCPrior):
        support = group[0].within(support)
    elif own is not None and isinstance(own, _ELEMENTWISE):
        with np.errstate(all="ignore"):
            ends = np.sort(own.backward(pt.constant(ends), *variable.owner.inputs).eval(mode="FAST_COMPILE"), axis=0)
    return Ranged(variable, np.maximum(ends[0], support.lower), np.minimum(ends[1], support.upper))


def new_model(problem: Model) -> pm.Model:
    """An empty model with the problem's coordinates."""
    return pm.Model(coords=problem.coords | {"row": np.arange(problem.sample.rows)}, model=None)


def register(problem: Model, name: str, variable: TensorVariable, transform: Transform | None) -> TensorVariable:
    """Make ``variable`` the parameter ``name`` of the model in context."""
    dims = problem.parameters[name].dims or None
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=transform)


def free(problem: Model, name: str, ceiling: Array = np.inf) -> TensorVariable:
    """Add a parameter under its priors, on a scale on which it cannot leave their range, nor pass ``ceiling``."""
    parameter, group = problem.parameters[name], problem.priors[name]
    shape = tuple(len(problem.coords[dim]) for dim in parameter.dims)
    variable, lower, upper = ranged(name, group, parameter.support, shape)
    upper, transform = np.minimum(upper, ceiling), _default_transform(variable.owner.op, variable)
    if isinstance(transform, _ELEMENTWISE) and np.isfinite([lower, upper]).any():
        transform = Within(name, lower, upper, problem.start()[name], joint=variable.owner.op.ndim_supp > 0)
    variable = register(problem, name, variable, transform)
    if isinstance(variable.owner.op, JointRV):
        for i in range(shape[0]):
            pm.Deterministic(f"{name}_{i}", variable[i])
    return variable


def log_density(name: str, group: Sequence[Prior], support: Support, x: np.ndarray) -> np.ndarray:
    """A parameter's log prior at the draws ``x``, cut to its support. The mass that is left is found by simulation."""
    variable = ranged(name, group, support, x.shape[1:]).variable
    heights = pt.vectorize(lambda value: pm.logp(variable, value).sum(), "(n)->()" if x.ndim > 1 else "()->()")(
        tensor(x)
    )
    mass = 1.0
    if np.isfinite(support).any():
        try:
            draws = change_dist_size(variable, 1 << 16, expand=True)
            draws = pm.draw(draws, random_seed=0, mode="FAST_COMPILE").reshape(1 << 16, -1)
            mass = np.mean(((draws >= support.lower) & (draws <= support.upper)).all(axis=1))
        except NotImplementedError:  # A flat prior has no draws.
            mass = support.upper - support.lower if np.isfinite(support).all() else 1.0
    return heights.eval(mode="FAST_COMPILE") - np.log(mass)
