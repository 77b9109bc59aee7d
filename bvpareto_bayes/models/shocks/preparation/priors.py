"""A user's priors, checked against the problem that they are for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.priors import Flat, Jeffreys, Reference


def with_priors(problem: ShockProblem, priors: Mapping[str, Any] | None = None) -> ShockProblem:
    """The problem under the given priors, and the defaults for the rest."""
    defaults = prior_sets.default_priors(problem.sample, problem.loc, problem.sizes)
    chosen = prior_sets.resolve(priors, problem.sizes, defaults, Parameters._fields)
    alpha = chosen["alpha"][0]
    if isinstance(alpha, Jeffreys | Reference) and (problem.sample.margins > 2 or problem.family.compound):
        raise OptionError(
            f"{type(alpha).__name__}() is defined for two margins without compounding. Use GammaDirichlet."
        )
    if not prior_sets.is_proper({"alpha": chosen["alpha"]}) and any(
        isinstance(p, Flat) for p in chosen.get("sigma", ())
    ):
        raise OptionError(
            "Improper priors on both alpha and sigma give an improper posterior, since the likelihood levels off as "
            "they grow together. Give one of them a proper prior."
        )
    return replace(problem, priors=chosen)
