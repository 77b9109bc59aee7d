"""A user's priors, checked against the problem that they are for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.priors import Beta, Flat, GammaDirichlet, Jeffreys, LogNormal, Normal, Prior, Reference
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import PriorChoices

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def default_priors(sample: Sample, loc: np.ndarray | None, sizes: Mapping[str, int]) -> dict[str, tuple[Prior, ...]]:
    """Proper priors that follow the data's units, for the parameters in ``sizes``."""
    chosen: dict[str, tuple[Prior, ...]] = {"alpha": (GammaDirichlet(),), "theta": (Beta(),), "c": (LogNormal(0, 1.5),)}
    if "sigma" in sizes or "mu" in sizes:
        low, median = sample.excess_quantiles(loc, [0.1, 0.5])
        # A very heavy tail puts the median far above sigma, and far above the first decile too.
        centre, spread = np.log(median), np.maximum(2.0, np.log(median / low))
        if sizes.get("sigma") == 1:
            centre, spread = centre.mean(keepdims=True), spread.max(keepdims=True)
        chosen["sigma"] = tuple(map(LogNormal, centre, spread))
        chosen["mu"] = tuple(map(Normal, sample.ceiling, 10 * median))
    return {name: chosen[name] for name in sizes}


def with_priors(problem: "ShockModel", priors: "PriorChoices | None" = None) -> "ShockModel":
    """The problem under the given priors, and the defaults for the rest."""
    defaults = default_priors(problem.sample, problem.loc, problem.sizes)
    chosen = problem.terms.resolve(priors, problem.parameters, problem.coords, defaults, Parameters._fields)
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
