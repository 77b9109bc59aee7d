"""The effects as variables of a ``pm.Model``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bvpareto_bayes.models.building import Joint, ranged, register
from bvpareto_bayes.models.covariates.terms import moved
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.priors import REAL, Support
from bvpareto_bayes.support.types import Array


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
    prior = ranged(key, model.priors[key], REAL, (size,)).variable

    def log_density(x: Array) -> Array:
        heights = pm.logp(prior, _flat(x, start.shape)[..., :size])
        return heights if prior.owner.op.ndim_supp else heights.sum(axis=-1)

    variable = Joint(log_density, lambda: _spread(prior, start.shape, size)).variable(start)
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
