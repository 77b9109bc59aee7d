"""A shock family's problem as a ``pm.Model``."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import simplex
from pymc.logprob.transforms import Transform
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from bvpareto_bayes import priors
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.building import Within, free, joint, new_model, ranged, register, with_effects
from bvpareto_bayes.models.distributions import RowsDistribution
from bvpareto_bayes.models.shocks.distributions import BY_FAMILY
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.support.types import Array

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_NODES = 4000
_QUICK = {"mode": "FAST_COMPILE"}


class _TotalAndShares(Transform):
    """The rates' log total, which the data know best, apart from their shares."""

    name = "shares"

    def forward(self, value: Array, *inputs: Array) -> Array:
        total = value.sum(axis=-1, keepdims=True)
        return pt.concatenate([pt.log(total), simplex.forward(value / total)], axis=-1)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return pt.exp(value[..., :1]) * simplex.backward(value[..., 1:])

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value.shape[-1] * value[..., 0] + simplex.log_jac_det(value[..., 1:])


class _Along(Transform):
    """One coordinate for a vector on a line: that of its position."""

    name = "line"

    def __init__(self, line: TieLine, position: Within) -> None:
        self.line, self.position = line, position

    def forward(self, value: Array, *inputs: Array) -> Array:
        return self.position.forward(self.line.position(value)[..., 0]).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return self.line.at(self.position.backward(value)[..., None]).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return self.position.log_jac_det(value)


def _alpha(problem: "ShockModel") -> TensorVariable:
    prior, start = problem.priors["alpha"][0], problem.start()["alpha"]

    def jeffreys(x: Array) -> Array:
        return pt.log(priors.information_determinant(x[..., 0], x[..., 1], x[..., 2], problem.family.singular)) / 2

    if isinstance(prior, priors.Jeffreys | priors.Reference):
        improper = jeffreys if isinstance(prior, priors.Jeffreys) else _no_density
        variable = joint(improper, lambda: pm.HalfFlat.dist(shape=3), start)
        return register(problem, "alpha", variable, Within("alpha", 0.0, np.inf, start, joint=True))
    if not isinstance(prior, priors.GammaDirichlet):
        return free(problem, "alpha")
    total, shares = pm.Gamma.dist(prior.shape, prior.rate), pm.Dirichlet.dist(prior.weights(len(start)))

    def log_density(x: Array) -> Array:
        rate = x.sum(axis=-1)
        return pm.logp(total, rate) + pm.logp(shares, x / rate[..., None]) - (len(start) - 1) * pt.log(rate)

    variable = joint(log_density, lambda: total * shares, start)
    alpha = register(problem, "alpha", variable, _TotalAndShares())
    pm.Deterministic("shares", alpha / pm.Deterministic("total_rate", alpha.sum()), dims="shock")
    return alpha


def _no_density(alpha: Array) -> Array:
    """It fails only when evaluated, since the model still serves for a fit's likelihood and predictions."""
    reason = "Reference() is a set of conditionals, which PyMC cannot sample. Use bv.fit, or Jeffreys()."
    return CheckAndRaise(MethodError, reason)(alpha.sum(axis=-1), pt.isnan(alpha).all())


def _along(problem: "ShockModel", name: str, line: TieLine, ceiling: Array = np.inf) -> TensorVariable:
    """A parameter held on a line. Its prior is that of all its components, given that they lie there."""
    margins, start = problem.sample.margins, problem.start()[name]
    shared = name == "sigma" and problem.shared
    prior, lower, upper = ranged(
        name, problem.priors[name], problem.parameters[name].support, () if shared else (margins,)
    )

    def log_density(x: Array) -> Array:
        if shared:
            result = pm.logp(prior, x[..., 0])
        else:
            result = pm.logp(prior, x) if prior.owner.op.ndim_supp else pm.logp(prior, x).sum(axis=-1)
            # The line fixes the scales' ratios, and a ratio's density carries the first scale as a factor.
            result += pt.log(x[..., 1:]).sum(axis=-1) if name == "sigma" else 0.0
        position, error = line.position(x), 1e-6 * (pt.abs(x) + np.abs(line.point)) / line.direction
        return pt.where((position - error).max(axis=-1) <= (position + error).min(axis=-1), result, -np.inf)

    def draw() -> TensorVariable:
        """By quadrature of that density, on nodes that each component's own prior has placed."""
        if shared:
            return prior * line.direction
        nodes = np.unique(
            line.position(pm.draw(change_dist_size(prior, (_NODES,), expand=True), random_seed=0, **_QUICK))
        )
        with np.errstate(all="ignore"):
            logs = log_density(pt.constant(line.at((nodes[1:, None] + nodes[:-1, None]) / 2))).eval(**_QUICK)
        mass = np.r_[0, np.nan_to_num(np.exp(logs - np.nanmax(logs))) * np.diff(nodes)].cumsum()
        return line.at(pt.interp(pm.Uniform.dist(0, mass[-1]), mass, nodes))

    limits = line.position(lower).max(), line.position(np.minimum(upper, ceiling)).min()
    position = Within(name, *limits, line.position(start)[0])
    variable = register(problem, name, joint(log_density, draw, start), _Along(line, position))
    pm.Deterministic(f"{name}_{'shared' if shared else 'first'}", variable[0])
    return variable


def pymc_model(problem: "ShockModel") -> pm.Model:
    sample, line, mu, sigma = problem.sample, problem.line, problem.loc, problem.scale
    with new_model(problem) as model:
        alpha = _alpha(problem)
        if mu is None:
            mu = free(problem, "mu", sample.ceiling) if line is None else _along(problem, "mu", line, sample.ceiling)
        if sigma is None and problem.direction is not None:
            sigma = _along(problem, "sigma", TieLine(np.zeros(sample.margins), problem.direction))
        elif sigma is None:
            sigma = free(problem, "sigma")
        alpha, sigma = (
            with_effects(problem, "alpha", alpha, priors.POSITIVE),
            with_effects(problem, "sigma", sigma, priors.POSITIVE),
        )
        extras = {name: free(problem, name) for name in problem.family.extras}
        rows, recorded = np.ascontiguousarray(sample.values), sample.recorded._asdict()
        # The variables' own transforms keep any tie line fixed, which the shock families' check of it cannot see.
        kind, dims = BY_FAMILY[problem.family.name], ("row", "margin")
        RowsDistribution.__new__(kind, "x", alpha, mu, sigma, **extras, **recorded, observed=rows, dims=dims)
    return model
