"""The priors of a whole model: the defaults, a user's choices checked and spread over the components."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models.parameters import Parameter
from bvpareto_bayes.priors import (
    UNIT,
    Beta,
    Flat,
    Gamma,
    GammaDirichlet,
    Prior,
    PyMCPrior,
    Support,
    Terms,
    Uniform,
)
from bvpareto_bayes.records.labels import in_order
from bvpareto_bayes.support.types import PriorChoices

PriorSet = Mapping[str, tuple[Prior, ...]]
"""For each estimated parameter, one prior a component; or one alone that is joint, or a PyMC prior for them all."""


def resolve(
    given: "PriorChoices | None",
    parameters: Mapping[str, Parameter],
    coords: Mapping[str, list[str]],
    defaults: PriorSet,
    fixed: tuple[str, ...] = (),
) -> PriorSet:
    """The user's priors over the defaults. ``fixed`` names what other models of this kind estimate."""
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"priors must map parameters to priors, like {{'alpha': Gamma(2, 0.5)}}, not {given!r}.")
    chosen = dict(defaults)
    for name, value in (given or {}).items():
        if one_of("parameter in priors:", name, dict.fromkeys((*parameters, *fixed))) not in parameters:
            raise OptionError(
                f"A prior for {name} does not apply: this model estimates only {', '.join(parameters)}. "
                "Remove the prior, or let the parameter be estimated."
            )
        labels = [label for dim in parameters[name].dims for label in coords[dim]]
        chosen[name] = _components(name, in_order(f"priors[{name!r}]", value, labels), parameters[name])
    return {name: chosen[name] for name in parameters}


def _components(name: str, value: object, parameter: Parameter) -> tuple[Prior, ...]:
    value, size = priors.parse(value) if isinstance(value, str) else value, parameter.size
    if not isinstance(value, list | tuple):
        prior = _one(name, value, parameter)
        if isinstance(prior, GammaDirichlet):
            prior.weights(size)
        return (prior,) if prior.joint or isinstance(prior, PyMCPrior) else (prior,) * size
    if len(value) != size:
        raise OptionError(
            f"{name} has {size} component(s), but its list has {len(value)} priors. Give one, or one each."
        )
    listed = tuple(_one(name, item, parameter) for item in value)
    if any(prior.joint for prior in listed):
        raise OptionError(
            f"GammaDirichlet, Jeffreys and Reference are priors for the whole of {name}; pass one, not a list."
        )
    return listed


def _one(name: str, value: Any, parameter: Parameter) -> Prior:
    def suits(kind: Prior) -> bool:
        return parameter.support in kind.applies_to and (parameter.joint or not kind.joint)

    value = priors.parse(value) if isinstance(value, str) else value
    if getattr(value, "owner", None) is not None:
        value = PyMCPrior(str(getattr(value.owner.op, "name", None) or value.owner.op), value)
    if not isinstance(value, Prior):
        raise OptionError(f"The prior for {name} must come from bv.priors or be a pm.X.dist(...), not {value!r}.")
    if not suits(value):
        suitable = ", ".join(kind for kind in priors.__all__ if suits(getattr(priors, kind)))
        what = f"a prior for shocks, not for this {name}" if value.joint else f"no prior for {name}"
        raise OptionError(f"{type(value).__name__} is {what}. Use {suitable} or a PyMC prior.")
    if isinstance(value, Flat | Uniform) and parameter.support in Uniform.applies_to:
        return Beta() if parameter.support == UNIT else Uniform()
    return value


def log_density(group: tuple[Prior, ...], support: Support, x: np.ndarray) -> np.ndarray:
    """The log prior of one parameter, whose components are on the last axis. Jeffreys's factor is apart."""
    each, total = alpha_terms(group, x.shape[-1]) if group[0].joint else ([p.terms(support) for p in group], Terms())
    return total.log_density(np, x.sum(axis=-1)) + sum(terms.log_density(np, x[..., i]) for i, terms in enumerate(each))


def draw(prior: Prior, parameter: Parameter, count: int, rng: np.random.Generator) -> np.ndarray:
    """From a built-in prior, by draw and by the components that it is of. It is cut off where their range ends."""
    if isinstance(prior, GammaDirichlet):
        total = rng.gamma(prior.shape, 1 / prior.rate, (count, 1))
        return total * rng.dirichlet(prior.weights(parameter.size), count)
    if isinstance(prior, priors.TailIndex):
        return 1 / draw(prior.prior, parameter._replace(support=priors.POSITIVE), count, rng)
    if isinstance(prior, Uniform):
        return rng.uniform(*parameter.support, (count, 1))
    if (law := prior.law()) is None:
        raise OptionError(f"The prior {prior} has no draws. Give a proper one.")
    low, high = law.cdf(parameter.support)
    if high - low < 1e-10:
        raise OptionError(f"A prior has hardly any mass in its parameter's range, {tuple(parameter.support)}. Move it.")
    return law.ppf(rng.uniform(low, high, (count, 1)))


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
