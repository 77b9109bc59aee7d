"""Sends a model to the method that was asked for, or that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.lomax.kernel import LomaxTarget
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.prior_sets import is_builtin, is_proper
from bvpareto_bayes.models.shocks.conditionals import conditional_draws
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.priors import Reference
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import importance_draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target

_COMPILED: dict[str, Callable[[Target, Settings, np.random.Generator], Draws]] = {
    "collapsed": slice_draws,
    "step-out": slice_draws,
    "discontinuous": slice_draws,
    "importance": importance_draws,
}


def _is_reference(model: ShockProblem | LomaxProblem) -> bool:
    return isinstance(model.priors["alpha"][0], Reference)


def resolve(model: ShockProblem | LomaxProblem, settings: Settings) -> Settings:
    """The settings with ``auto`` decided. Refuses a method that does not hold for the model."""
    method, builtin = settings.method, is_builtin(model.priors)
    smooth = isinstance(model, LomaxProblem) or model.is_smooth
    if method == "auto":
        method = (
            "discontinuous" if _is_reference(model) else "collapsed" if builtin else "nuts" if smooth else "step-out"
        )
    if _is_reference(model) and method not in ("step-out", "discontinuous", "marginal"):
        raise MethodError(
            f"Reference() gives no joint posterior for method={method!r}. Use method='discontinuous', or Jeffreys()."
        )
    if method == "collapsed" and not builtin:
        raise MethodError("method='collapsed' needs priors from bv.priors. Leave method out to use a PyMC prior.")
    if method in ("nuts", "lindley") and not smooth:
        raise MethodError(
            f"method={method!r} needs a smooth likelihood, but this one jumps whenever the line through loc with the "
            "slope of the scales crosses a row. Fix loc and scale, or use the default method."
        )
    if isinstance(model, LomaxProblem):
        if method == "marginal":
            raise MethodError("method='marginal' is for bivariate data. Use the default method, or 'importance'.")
    elif method == "lindley" and model.loc is None and model.sample.resolution is None:
        raise MethodError(
            "Lindley's approximation does not hold: the maximum likelihood estimate of loc is the sample's minimum, "
            "on the boundary. Fix loc, or use the default method."
        )
    return replace(settings, method=method)


def targets(model: ShockProblem | LomaxProblem, collapse: bool = True) -> list[Target]:
    """The compiled posteriors of the model's independent parts."""
    if isinstance(model, LomaxProblem):
        return [LomaxTarget(model, group, collapse) for group in range(len(model.labels))]
    return [ShockTarget(model, collapse)]


def run(model: ShockProblem | LomaxProblem, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws by the resolved method."""
    if isinstance(model, ShockProblem) and (settings.method == "marginal" or _is_reference(model)):
        return conditional_draws(model, settings, rng)
    if settings.method not in _COMPILED or not is_builtin(model.priors):
        from bvpareto_bayes.inference.through_pymc import pymc_draws

        draws = pymc_draws(model, settings, rng)
    else:
        collapse = settings.method in ("collapsed", "importance")
        parts = [_COMPILED[settings.method](target, settings, rng) for target in targets(model, collapse)]
        draws = _by_group(parts) if isinstance(model, LomaxProblem) else parts[0]
    if not is_proper(model.priors):  # The evidence then has an arbitrary factor.
        draws.attrs = {name: value for name, value in draws.attrs.items() if not name.startswith("log_evidence")}
    return draws


def _by_group(parts: list[Draws]) -> Draws:
    posterior = {name: np.stack([part.posterior[name] for part in parts], axis=-1) for name in parts[0].posterior}
    statistics = {name: np.sum([part.statistics[name] for part in parts], axis=0) for name in parts[0].statistics}
    combine = {"log_evidence": np.sum, "log_evidence_error": np.linalg.norm, "pareto_k": np.max}
    attrs = {name: float(combine.get(name, np.min)([part.attrs[name] for part in parts])) for name in parts[0].attrs}  # type: ignore[operator]
    return Draws(posterior | {"sigma": 1 / posterior["beta"]}, statistics, attrs)
