"""Sends a model to the method that was asked for, or that suits it."""

from collections.abc import Callable
from dataclasses import replace
from math import hypot

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.inference.averaging import averaged
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.prior_sets import is_builtin, is_proper
from bvpareto_bayes.priors import Reference
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import importance_draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import MAX_DRAWS

_COMPILED: dict[str, Callable[[Target, Settings, np.random.Generator], Draws]] = {
    "collapsed": slice_draws,
    "step-out": slice_draws,
    "discontinuous": slice_draws,
    "importance": importance_draws,
}


def resolve(model: Model, settings: Settings) -> tuple[Model, Settings]:
    """The model and the settings, with ``auto`` decided. Refuses a method that does not hold for the model."""
    method, builtin = settings.method, is_builtin(model.priors)
    if model.terms and (method == "marginal" or any(isinstance(each[0], Reference) for each in model.priors.values())):
        raise MethodError("Neither method='marginal' nor Reference() takes covariates. Use the defaults.")
    model, method = model.for_method(method)
    if method == "auto":
        method = "collapsed" if builtin else "nuts" if model.is_smooth else "step-out"
    if method == "collapsed" and not builtin:
        raise MethodError("method='collapsed' needs priors from bv.priors. Leave method out to use a PyMC prior.")
    return model, replace(settings, method=method)


def run(model: Model, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws by the resolved method."""
    if len(model.alternatives()) > 1:
        return averaged(model, settings, rng, run)
    compiled = settings.method in _COMPILED and is_builtin(model.priors)
    if (thin := settings.thin or 1) > 1 and not (compiled and _COMPILED[settings.method] is slice_draws):
        return _thinned(model, settings, thin, rng)
    if compiled:
        targets = model.targets(collapse=settings.method in ("collapsed", "importance"))
        draws = _joined(model, [_COMPILED[settings.method](target, settings, rng) for target in targets])
    else:
        from bvpareto_bayes.inference.through_pymc import pymc_draws

        draws = pymc_draws(model, settings, rng)
    if not is_proper(model.priors):  # The evidence then has an arbitrary factor.
        draws.attrs = {name: value for name, value in draws.attrs.items() if not name.startswith("log_evidence")}
    return draws


def _thinned(model: Model, settings: Settings, thin: int, rng: np.random.Generator) -> Draws:
    """By a method that keeps every sweep."""
    total = whole_number("thin times draws times chains", thin * settings.draws * settings.chains, 1, MAX_DRAWS)
    draws = run(model, replace(settings, draws=total // settings.chains, thin=1), rng)
    for arrays in (draws.posterior, draws.statistics):
        arrays |= {name: array[:, thin - 1 :: thin].copy() for name, array in arrays.items()}
    draws.attrs["thin"] = thin
    return draws


def _joined(model: Model, parts: list[Draws]) -> Draws:
    """The draws of independent parts as one posterior's."""
    first, combine = (
        parts[0],
        {"log_evidence": sum, "log_evidence_error": lambda errors: hypot(*errors), "pareto_k": max, "thin": max},
    )
    statistics = {name: sum((part.statistics[name] for part in parts[1:]), x) for name, x in first.statistics.items()}
    attrs = {name: combine.get(name, min)([part.attrs[name] for part in parts]) for name in first.attrs}  # type: ignore[operator]
    return Draws(model.joined([part.posterior for part in parts]), statistics, attrs)
