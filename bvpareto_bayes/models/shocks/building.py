"""A shock family's problem as a ``pm.Model``."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvpareto_bayes import priors
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.building import PRIOR_SUFFIX, Builder
from bvpareto_bayes.models.shocks.distributions import BY_FAMILY
from bvpareto_bayes.models.shocks.problem import ShockProblem


def _alpha(build: Builder, problem: ShockProblem) -> Any:
    prior, shocks = problem.priors["alpha"][0], problem.sample.margins + 1
    if isinstance(prior, priors.Reference):
        raise MethodError(
            "Reference() is a set of conditionals, which no pm.Model can hold. Use bv.fit, or Jeffreys()."
        )
    if isinstance(prior, priors.GammaDirichlet):
        total = build.free("total_rate", "alpha", pm.Gamma.dist(prior.shape, prior.rate), lambda p: p.alpha.sum())
        shares = build.free(
            "shares", "alpha", pm.Dirichlet.dist(prior.weights(shocks)), lambda p: p.alpha / p.alpha.sum(), "shock"
        )
        return pm.Deterministic("alpha", total * shares, dims="shock")
    alpha = build.vector("alpha", problem.priors["alpha"], "shock")
    if isinstance(prior, priors.Jeffreys):
        determinant = priors.information_determinant(alpha[0], alpha[1], alpha[2], problem.family.singular)
        pm.Potential("alpha" + PRIOR_SUFFIX, pt.log(determinant) / 2)
    return alpha


def _margins(build: Builder, problem: ShockProblem) -> tuple[Any, Any]:
    mu, sigma, line, sample = problem.loc, problem.scale, problem.line, problem.sample
    if mu is None and line is None:
        mu = build.vector("mu", problem.priors["mu"], "margin", np.array([sample.ceiling, problem.first_gap]))
    elif mu is None and line is not None:
        ceiling = line.at(line.position(sample.ceiling).min())[0], problem.first_gap[0]
        mu = build.along_line(
            "mu", problem.priors["mu"], lambda first: (first - line.point[0]) * line.direction + line.point, ceiling
        )
    if problem.shared:
        shared = build.component("sigma_shared", "sigma", problem.priors["sigma"][0], 0)
        sigma = pm.Deterministic("sigma", shared * np.ones(sample.margins), dims="margin")
    elif sigma is None and line is None:
        sigma = build.vector("sigma", problem.priors["sigma"], "margin")
    elif sigma is None and line is not None:
        sigma = build.along_line("sigma", problem.priors["sigma"], lambda first: first * line.direction)
    return mu, sigma


def pymc_model(problem: ShockProblem) -> pm.Model:
    """The model of a shock family, with its rows under the name ``x``."""
    sample = problem.sample
    with pm.Model(coords=problem.coords | {"row": np.arange(sample.rows)}, model=None) as model:
        build = Builder(model)
        alpha, (mu, sigma) = _alpha(build, problem), _margins(build, problem)
        extras = {name: build.component(name, name, problem.priors[name][0], 0) for name in problem.family.extras}
        recorded = {"resolution": sample.resolution, "censored": sample.censored}
        rows = np.ascontiguousarray(sample.values)
        BY_FAMILY[problem.family.name](
            "x", alpha, mu, sigma, **extras, **recorded, observed=rows, dims=("row", "margin")
        )
    return model
