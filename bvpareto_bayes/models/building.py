"""A problem as a ``pm.Model``.

Each free variable is tagged with ``read``, which gives its value for a set of `Parameters`. That gives samplers a
starting point, and lets the compiled kernel act as a step method. The model sets no ``initval``, which would bar it
from ``pm.compute_log_likelihood``, ``pm.do`` and their kin.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.priors import Prior, PyMCPrior, hyperparameters

PRIOR_SUFFIX = "_prior"
"""Ends the name of a potential that is part of the prior."""


def _distribution(group: Sequence[Prior], name: str, shape: tuple[int, ...]) -> Any:
    """One unnamed variable of the given shape, for priors of one kind."""
    first = group[0]
    if isinstance(first, PyMCPrior):
        if first.dist.ndim and tuple(first.dist.shape.eval(mode="FAST_COMPILE")) != shape:
            raise OptionError(f"The PyMC prior for {name} must be a scalar, or have the shape {shape}.")
        return change_dist_size(first.dist, () if first.dist.ndim else shape, expand=True)
    arguments = {key: np.reshape([getattr(prior, key) for prior in group], shape) for key in hyperparameters(first)}
    if isinstance(first, priors.Gamma | priors.Beta):
        return (pm.Gamma if isinstance(first, priors.Gamma) else pm.Beta).dist(*arguments.values(), shape=shape)
    if isinstance(first, priors.LogNormal):
        return pm.LogNormal.dist(**arguments, shape=shape)
    if isinstance(first, priors.Normal):
        return (
            pm.Normal.dist(**arguments, shape=shape)
            if name == "mu"
            else pm.TruncatedNormal.dist(**arguments, lower=0.0, shape=shape)
        )
    return (pm.Flat if name == "mu" else pm.HalfFlat).dist(shape=shape)


def _is_one_kind(group: Sequence[Prior]) -> bool:
    return len(group) == 1 or (len(set(map(type, group))) == 1 and not isinstance(group[0], PyMCPrior))


class _BelowCeiling(Transform):
    """The log of a location's gap below its ceiling. A prior's own starting point may lie above, and gets ``gap``."""

    name = "gap"

    def __init__(self, ceiling: Any, gap: Any) -> None:
        self.ceiling, self.gap = ceiling, gap

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.where(value < self.ceiling, self.ceiling - value, self.gap))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.ceiling - pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value


class Builder:
    """Adds free variables to a model. A ``ceiling`` is a location's upper limit, and its usual gap below that."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def free(
        self, label: str, name: str, dist: Any, read: Callable[[Any], Any], dims: Any = None, ceiling: Any = None
    ) -> Any:
        """Register ``dist``, on a scale on which it cannot leave the range of the parameter ``name``."""
        options = {}
        if ceiling is not None:
            options["default_transform"] = _BelowCeiling(*ceiling)
        elif transforms._default_transform(dist.owner.op, dist) is None:
            options["default_transform"] = transforms.logodds if name == "theta" else transforms.log
        variable = self.model.register_rv(dist, label, dims=dims and (dims,), **options)
        variable.tag.read = read
        return variable

    def vector(self, name: str, group: Sequence[Prior], dim: str, ceiling: np.ndarray | None = None) -> Any:
        """A parameter with one component for each label of ``dim``."""
        labels = self.model.coords[dim]
        if _is_one_kind(group):
            return self.free(
                name, name, _distribution(group, name, (len(labels),)), lambda p: getattr(p, name), dim, ceiling
            )
        parts = [
            self.component(f"{name}_{i}", name, prior, i, None if ceiling is None else ceiling[:, i])
            for i, prior in enumerate(group)
        ]
        return pm.Deterministic(name, pt.stack(parts), dims=dim)

    def component(self, label: str, name: str, prior: Prior, index: int, ceiling: Any = None) -> Any:
        def read(p: Any) -> Any:
            return np.atleast_1d(getattr(p, name))[index]

        return self.free(label, name, _distribution([prior], name, ()), read, ceiling=ceiling)

    def along_line(self, name: str, group: Sequence[Prior], spread: Callable[[Any], Any], ceiling: Any = None) -> Any:
        """A parameter whose first component decides the others; their priors enter as a potential."""
        margins = len(self.model.coords["margin"])
        whole = isinstance(group[0], PyMCPrior) and group[0].dist.ndim > 0
        first = self.component(f"{name}_first", name, priors.Flat() if whole else group[0], 0, ceiling)
        values = pm.Deterministic(name, spread(first), dims="margin")
        if whole:
            rest = pm.logp(_distribution(group, name, (margins,)), values).sum()
        else:
            rest = sum(pm.logp(_distribution([group[j % len(group)]], name, ()), values[j]) for j in range(1, margins))
        # The line fixes the scales' ratios, and a ratio's density carries the first scale as a factor.
        pm.Potential(name + PRIOR_SUFFIX, rest + (pt.log(values[1:]).sum() if name == "sigma" else 0.0))
        return values
