"""Priors and effects as the free variables of a ``pm.Model``.

The free variables are the posterior's own, so that PyMC's functions work on any result of `fit`. No ``initval`` is
set, which would bar the model from ``pm.compute_log_likelihood``, ``pm.do`` and their kin.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform, Transform
from pymc.pytensorf import compile, find_rng_nodes, reseed_rngs
from pytensor.tensor import TensorVariable

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.terms import moved
from bvpareto_bayes.models.distributions.rows import NumpyRV, filled, tensor
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Parameter
from bvpareto_bayes.priors import REAL, Prior, PyMCPrior, Support, hyperparameters
from bvpareto_bayes.support.types import Array

_ELEMENTWISE = IntervalTransform | LogOddsTransform | LogTransform | None
_SIMULATED = 1 << 16


class JointRV(NumpyRV):
    """A vector's or a matrix's prior that PyMC has no distribution for. Its one input is its support point."""

    name = "joint-prior"
    __props__ = (*NumpyRV.__props__, "log_density", "draw")

    def __init__(
        self, log_density: Callable[[Array], Array], draw: Callable[[], TensorVariable], **properties: Any
    ) -> None:
        super().__init__(**properties)
        self.log_density, self.draw = log_density, draw

    def __str__(self) -> str:
        return f"{self.name}_rv"

    @cached_property
    def _sampler(self) -> tuple[Callable[[], np.ndarray], list[Any]]:
        """A function that draws, and its generators."""
        draw = self.draw()
        return compile([], draw, mode="FAST_COMPILE"), find_rng_nodes([draw])

    def rng_fn(self, rng: np.random.Generator, typical: np.ndarray, size: tuple[int, ...] | None) -> np.ndarray:
        batch, core = typical.shape[: -self.ndim_supp], typical.shape[-self.ndim_supp :]
        shape, (sampler, generators) = batch if size is None else tuple(size), self._sampler
        reseed_rngs(generators, int(rng.integers(2**63)))
        return np.reshape([sampler() for _ in np.ndindex(shape)], (*shape, *core))


_logprob.register(JointRV, lambda op, values, *inputs, **_: op.log_density(values[0]))
_support_point.register(JointRV, lambda op, rv, rng, size, typical: filled(rv, typical))


def joint(log_density: Callable[[Array], Array], draw: Callable[[], TensorVariable], typical: Array) -> TensorVariable:
    """The variable of a `JointRV`, from its log density and the graph of a draw."""
    op = JointRV(log_density, draw, signature="(m,n)->(m,n)" if tensor(typical).ndim == 2 else "(n)->(n)")
    return op.make_node(pytensor.shared(np.random.default_rng()), None, tensor(typical)).outputs[1]


class Within(Transform):
    """Maps each component between its own limits, either of which may be infinite, to the whole line.

    A value outside them, as a prior's own starting point may be, is taken for ``usual`` or else for one inside.
    """

    def __init__(self, name: str, lower: Array, upper: Array, usual: Array, joint: bool = False) -> None:
        if np.any(lower >= upper):
            raise OptionError(f"The priors for {name} allow no value that the model and the data do. Widen them.")
        self.lower, self.upper, self.joint = lower, upper, joint
        # A component lies to one side of its edge, by a gap that is below its width: 1 / gap = exp(-u) + 1 / width.
        floored, self._limited = np.isfinite(lower), np.isfinite(lower) | np.isfinite(upper)
        self._edge, self._side = np.where(floored, lower, np.where(self._limited, upper, 0.0)), 2.0 * floored - 1
        self._narrowness = np.asarray(1 / (upper - lower))
        inside = self._edge + self._side / (1 / (1 + np.abs(self._edge)) + 2 * self._narrowness)
        self._usual = np.where((lower < usual) & (usual < upper), usual, inside)
        self.name = "log" if np.all((lower == 0) & (upper == np.inf)) else "interval"

    def forward(self, value: Array, *inputs: Array) -> Array:
        x = pt.where((value > self.lower) & (value < self.upper), value, self._usual)
        return pt.where(self._limited, -pt.log(self._side / (x - self._edge) - self._narrowness), x).astype(value.dtype)

    def _gap(self, value: Array) -> Array:
        return 1 / (pt.exp(-value * self._limited) + self._narrowness)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return pt.where(self._limited, self._edge + self._side * self._gap(value), value).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        result = 2 * pt.log(self._gap(value)) - value * self._limited
        return result.sum(axis=-1) if self.joint else result


def _distribution(name: str, group: Sequence[Prior], support: Support, shape: tuple[int, ...]) -> TensorVariable:
    """For priors of one kind."""
    first = group[0]
    if isinstance(first, PyMCPrior):
        if first.dist.ndim and tuple(first.dist.shape.eval(mode="FAST_COMPILE")) != shape:
            raise OptionError(f"The PyMC prior for {name} must be a scalar, or have the shape {shape}.")
        return change_dist_size(first.dist, () if first.dist.ndim else shape, expand=True)
    if isinstance(first, priors.TailIndex):

        def inverse(size: Any) -> TensorVariable:
            index = _distribution(name, [first.prior], priors.POSITIVE, ())
            return 1 / (index if rv_size_is_none(size) else change_dist_size(index, size))

        return pm.CustomDist.dist(dist=inverse, support_point=lambda rv, size: filled(rv, tensor(0.2)), shape=shape)
    arguments = [np.reshape([getattr(prior, key) for prior in group], shape) for key in hyperparameters(first)]
    limits = {key: value for key, value in support._asdict().items() if np.isfinite(value)}
    if isinstance(first, priors.Normal):
        return (pm.TruncatedNormal if limits else pm.Normal).dist(*arguments, **limits, shape=shape)
    if isinstance(first, priors.StudentT):
        return pm.StudentT.dist(*arguments[:2], sigma=arguments[2], shape=shape)
    if isinstance(first, priors.Flat | priors.Uniform):
        return (
            pm.Uniform.dist(**limits, shape=shape)
            if len(limits) == 2
            else (pm.HalfFlat if limits else pm.Flat).dist(shape=shape)
        )
    if isinstance(first, priors.LogNormal) and support.lower > 0:
        return pm.Truncated.dist(pm.LogNormal.dist(*arguments), **limits, shape=shape)
    return getattr(pm, type(first).__name__).dist(*arguments, shape=shape)


def ranged(
    name: str, group: Sequence[Prior], support: Support, shape: tuple[int, ...]
) -> tuple[TensorVariable, np.ndarray, np.ndarray]:
    """An unnamed variable with a parameter's priors; and each component's limits, under those and its support."""
    if len(group) > 1 and (len(set(map(type, group))) > 1 or isinstance(group[0], PyMCPrior | priors.TailIndex)):
        parts, lower, upper = zip(*(ranged(name, [prior], support, ()) for prior in group), strict=True)
        typical = pt.stack([support_point(part) for part in parts])
        variable = joint(
            lambda x: sum(pm.logp(part, x[..., i]) for i, part in enumerate(parts)), lambda: pt.stack(parts), typical
        )
        return variable, np.array(lower), np.array(upper)
    variable, ends = _distribution(name, group, support, shape), np.multiply.outer([-np.inf, np.inf], np.ones(shape))
    own = _default_transform(variable.owner.op, variable)
    if not isinstance(group[0], PyMCPrior):
        support = group[0].within(support)
    elif own is not None and isinstance(own, _ELEMENTWISE):
        with np.errstate(all="ignore"):
            ends = np.sort(own.backward(pt.constant(ends), *variable.owner.inputs).eval(mode="FAST_COMPILE"), axis=0)
    return variable, np.maximum(ends[0], support.lower), np.minimum(ends[1], support.upper)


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


def _draws_within(variable: TensorVariable, support: Support, count: int, seed: Any) -> np.ndarray:
    """Those of so many draws that lie in the support, by draw and component."""
    x = pm.draw(change_dist_size(variable, count, expand=True), random_seed=seed, mode="FAST_COMPILE").reshape(
        count, -1
    )
    return x[np.all((support.lower < x) & (x < support.upper), axis=1)]


def log_density(name: str, group: Sequence[Prior], support: Support, x: np.ndarray) -> np.ndarray:
    """A parameter's log prior at the draws ``x``, cut to its support. The mass that is left is found by simulation."""
    variable = ranged(name, group, support, x.shape[1:])[0]
    logs = pt.vectorize(lambda value: pm.logp(variable, value).sum(), "(n)->()" if x.ndim > 1 else "()->()")(tensor(x))
    try:
        mass = len(_draws_within(variable, support, _SIMULATED, 0)) / _SIMULATED if np.isfinite(support).any() else 1.0
    except NotImplementedError:  # A flat prior has no draws.
        mass = np.nan_to_num(support.upper - support.lower, posinf=1.0)
    return logs.eval(mode="FAST_COMPILE") - np.log(mass)


def pymc_draws(
    name: str, group: Sequence[Prior], parameter: Parameter, count: int, rng: np.random.Generator
) -> np.ndarray:
    """From a parameter's priors, cut to its support, by draw and component."""
    variable = ranged(name, group, parameter.support, (parameter.size,))[0]
    x = _draws_within(variable, parameter.support, 20 * count + 1000, rng)
    if len(x) < count:
        raise OptionError(f"Most of the prior of {name} lies outside its range. Cut it there, with pm.Truncated.")
    return x[:count]


class _Scaled(Transform):
    """The free effects, on a scale on which a sampler's first steps are small whatever the covariates' units."""

    name = "scaled"

    def __init__(self, units: np.ndarray, shape: tuple[int, ...]) -> None:
        self.units, self.shape = units, shape

    def forward(self, value: Array, *inputs: Array) -> Array:
        return (_flat(value, self.shape)[..., : len(self.units)] / self.units).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return _spread(value * self.units, self.shape, len(self.units)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value.sum(axis=-1)) + np.log(self.units).sum()


def _flat(x: Array, shape: tuple[int, ...]) -> Array:
    return x if len(shape) == 1 else pt.concatenate([x[..., k, :] for k in range(shape[0])], axis=-1)


def _spread(free: Array, shape: tuple[int, ...], size: int) -> Array:
    """The inverse of `_flat`; one set of effects serves every component."""
    return free[..., np.arange(np.prod(shape)).reshape(shape) % size]


def _effects(model: Model, name: str) -> Array:
    key, start = f"{name}_effect", model.terms.start()[f"{name}_effect"]
    size = model.parameters[key].size
    prior = ranged(key, model.priors[key], REAL, (size,))[0]

    def log_density(x: Array) -> Array:
        logs = pm.logp(prior, _flat(x, start.shape)[..., :size])
        return logs if prior.owner.op.ndim_supp else logs.sum(axis=-1)

    variable = joint(log_density, lambda: _spread(prior, start.shape, size), start)
    units = 0.05 / model.terms.spreads(name)
    return register(model, key, variable, _Scaled(units, start.shape))


def with_effects(model: Model, name: str, x: Array, support: Support, link: Support | None = None) -> Array:
    """A parameter's value in each row, given ``x`` at the mean of the terms. It adds any effects to the PyMC model."""
    if name not in model.terms.designs:
        return x
    effects, terms, group = _effects(model, name), model.terms.rows[name], model.sample.group
    return moved(
        pt, support, x, pt.dot(terms, effects.T) if group is None else (effects[group] * terms).sum(axis=-1), link
    )
