"""The priors of a whole model: the defaults, a user's choices checked and spread over the components."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.priors import Beta, Flat, Gamma, GammaDirichlet, LogNormal, Normal, Prior, PyMCPrior, Terms
from bvpareto_bayes.records.sample import Sample

PriorSet = Mapping[str, tuple[Prior, ...]]
"""For each estimated parameter, one prior a component; or one alone that is joint, or a PyMC prior for them all."""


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


def resolve(
    given: Mapping[str, Any] | None, sizes: Mapping[str, int], defaults: PriorSet, names: tuple[str, ...]
) -> PriorSet:
    """The user's priors over the defaults. ``sizes`` has the estimated parameters, ``names`` every known one."""
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"priors must map parameters to priors, like {{'alpha': Gamma(2, 0.5)}}, not {given!r}.")
    chosen = dict(defaults)
    for name, value in (given or {}).items():
        if name not in names:
            raise unknown("parameter in priors:", name, names)
        if name not in sizes:
            raise OptionError(
                f"A prior for {name} does not apply: this model estimates only {', '.join(sizes)}. "
                "Remove the prior, or let the parameter be estimated."
            )
        chosen[name] = _components(name, value, sizes[name])
    return {name: chosen[name] for name in sizes}


def _components(name: str, value: Any, size: int) -> tuple[Prior, ...]:
    value = priors.parse(value) if isinstance(value, str) else value
    if not isinstance(value, list | tuple):
        prior = _one(name, value)
        if isinstance(prior, GammaDirichlet):
            prior.weights(size)
        return (prior,) if prior.joint or isinstance(prior, PyMCPrior) else (prior,) * size
    if len(value) != size:
        raise OptionError(
            f"{name} has {size} component(s), but its list has {len(value)} priors. Give one, or one each."
        )
    listed = tuple(_one(name, item) for item in value)
    if any(prior.joint for prior in listed):
        raise OptionError(
            "GammaDirichlet, Jeffreys and Reference are priors for the whole of alpha; pass one, not a list."
        )
    return listed


def _one(name: str, value: Any) -> Prior:
    value = priors.parse(value) if isinstance(value, str) else value
    if getattr(value, "owner", None) is not None:
        value = PyMCPrior(str(getattr(value.owner.op, "name", None) or value.owner.op), value)
    if not isinstance(value, Prior):
        raise OptionError(f"The prior for {name} must come from bv.priors or be a pm.X.dist(...), not {value!r}.")
    if name not in value.applies_to:
        suitable = [kind for kind in priors.__all__ if name in getattr(priors, kind).applies_to]
        raise OptionError(f"{type(value).__name__} is no prior for {name}. Use {', '.join(suitable)} or a PyMC prior.")
    return Beta() if name == "theta" and isinstance(value, Flat) else value


def is_builtin(chosen: PriorSet) -> bool:
    """Whether the compiled kernel can evaluate every prior."""
    return not any(isinstance(prior, PyMCPrior) for group in chosen.values() for prior in group)


def is_proper(chosen: PriorSet) -> bool:
    return all(prior.proper for group in chosen.values() for prior in group)


def alpha_terms(group: tuple[Prior, ...], shocks: int) -> tuple[list[Terms], Terms]:
    """The log prior of ``alpha`` as terms in each component and in their sum; Jeffreys's factor is apart."""
    prior = group[0]
    if not isinstance(prior, GammaDirichlet):
        return [Terms()] * shocks if prior.joint else [each.terms() for each in group], Terms()
    weights, total = prior.weights(shocks), Gamma(prior.shape, prior.rate).terms()
    each = [Terms(-math.lgamma(weight), weight - 1) for weight in weights]
    return each, Terms(total.constant + math.lgamma(weights.sum()), prior.shape - weights.sum(), prior.rate)


def describe(chosen: PriorSet) -> dict[str, list[str]]:
    """The priors as text that `restore` reads back exactly."""
    return {name: [repr(prior) for prior in group] for name, group in chosen.items()}


def restore(described: Mapping[str, list[str]]) -> PriorSet:
    return {name: tuple(priors.parse(text, stored=True) for text in group) for name, group in described.items()}
