"""``pm.Mixture`` of laws with ties, whose densities are not all by area."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.distributions.rows import RowsRV
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array


def _ties(variable: TensorVariable, value: Array) -> Array:
    """How many dimensions each row has lost under a variable's law; None if no row can lose any."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, MixtureRV):
        lost = _ties_by_component(value, inputs[1], inputs[2:])
        return None if lost is None else lost.max(axis=-1)
    if not (isinstance(op, RowsRV) and op.singular):
        return None
    p, records = op.split(inputs[2:])
    return op.ties(p, value) * (Recorded(**records).widths(pt, value) <= 0).all(axis=-1)


def _ties_by_component(value: Array, weights: Array, components: Sequence[TensorVariable]) -> Array:
    """`_ties` with a last axis over the components, and zero for one that cannot give the row."""
    batched = len(components) == 1
    value = pt.expand_dims(value, -components[0].owner.op.ndim_supp - 1) if batched else value
    found = [_ties(component, value) for component in components]
    if all(lost is None for lost in found):
        return None
    parts = [
        (0 if lost is None else lost) * (pm.logp(component, value) > -np.inf)
        for lost, component in zip(found, components, strict=True)
    ]
    return (parts[0] if batched else pt.stack(pt.broadcast_arrays(*parts), axis=-1)) * (weights > 0)


_plain_mixture_logp = _logprob.dispatch(MixtureRV)
_plain_mixture_transform = _default_transform.dispatch(MixtureRV)


@_logprob.register(MixtureRV)
def _mixture_logp(
    op: MixtureRV, values: Sequence[Array], rng: Array, weights: Array, *parts: Array, **kw: Any
) -> Array:
    """A row on one component's tie line comes from no component that spreads its mass over more dimensions.

    PyMC would add a density by length to one by area, so that the weights would depend on the data's units. Mixtures
    with no singular component are left to it.
    """
    lost = _ties_by_component(values[0], weights, parts)
    if lost is None:
        return _plain_mixture_logp(op, values, rng, weights, *parts, **kw)
    kept = weights * pt.eq(lost, lost.max(axis=-1, keepdims=True))
    share = kept.sum(axis=-1) / weights.sum(axis=-1)
    # The log of a zero weight has no gradient, and `where` keeps that from the others.
    scaled = pt.where(pt.eq(kept, 0), 0.0, kept / share[..., None])
    return pt.log(share) + _plain_mixture_logp(op, values, rng, scaled, *parts, **kw)


class _Unreachable(Transform):
    """Lets a mixture with ties be drawn from, and stops a sampler that would never land on a tie."""

    name = "tied"

    def forward(self, value: Array, *inputs: Array) -> Array:
        return value

    backward = forward

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        raise MethodError(
            "A mixture with ties cannot be sampled unless it is observed. Give each component a variable of its own "
            "and choose with pm.Categorical, or draw it afterwards with pm.sample_posterior_predictive."
        )


@_default_transform.register(MixtureRV)
def _mixture_transform(op: MixtureRV, rv: TensorVariable) -> Transform | None:
    return _plain_mixture_transform(op, rv) if _ties(rv, rv.type()) is None else _Unreachable()
