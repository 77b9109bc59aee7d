"""Sends a problem to the method that was asked for, or that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.kernels.lomax import LomaxTarget
from bvpareto_bayes.kernels.target import ShockTarget, Target
from bvpareto_bayes.models.lomax import LomaxProblem
from bvpareto_bayes.models.prior_sets import is_builtin, is_proper
from bvpareto_bayes.models.priors import Reference
from bvpareto_bayes.models.problem import Problem
from bvpareto_bayes.results import Draws
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.conditionals import conditional_draws
from bvpareto_bayes.samplers.importance import importance_draws
from bvpareto_bayes.samplers.settings import Settings

_COMPILED: dict[str, Callable[[Target, Settings, np.random.Generator], Draws]] = {
    "collapsed": slice_draws,
    "step-out": slice_draws,
    "discontinuous": slice_draws,
    "importance": importance_draws,
}


def _is_reference(problem: Problem | LomaxProblem) -> bool:
    return isinstance(problem.priors["alpha"][0], Reference)


def resolve(problem: Problem | LomaxProblem, settings: Settings) -> Settings:
    """The settings with ``auto`` decided. Refuses a method that does not hold for the problem."""
    method, builtin = settings.method, is_builtin(problem.priors)
    smooth = isinstance(problem, LomaxProblem) or problem.is_smooth
    if method == "auto":
        method = (
            "discontinuous" if _is_reference(problem) else "collapsed" if builtin else "nuts" if smooth else "step-out"
        )
    if _is_reference(problem) and method not in ("step-out", "discontinuous", "marginal"):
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
    if isinstance(problem, LomaxProblem):
        if method == "marginal":
            raise MethodError("method='marginal' is for bivariate data. Use the default method, or 'importance'.")
    elif method == "lindley" and problem.loc is None and problem.sample.resolution is None:
        raise MethodError(
            "Lindley's approximation does not hold: the maximum likelihood estimate of loc is the sample's minimum, "
            "on the boundary. Fix loc, or use the default method."
        )
    return replace(settings, method=method)


def targets(problem: Problem | LomaxProblem, collapse: bool = True) -> list[Target]:
    """The compiled posteriors of the problem's independent parts."""
    if isinstance(problem, LomaxProblem):
        return [LomaxTarget(problem, group, collapse) for group in range(len(problem.labels))]
    return [ShockTarget(problem, collapse)]


def run(problem: Problem | LomaxProblem, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws by the resolved method."""
    if isinstance(problem, Problem) and (settings.method == "marginal" or _is_reference(problem)):
        return conditional_draws(problem, settings, rng)
    if settings.method not in _COMPILED or not is_builtin(problem.priors):
        from bvpareto_bayes.samplers.through_pymc import pymc_draws

        draws = pymc_draws(problem, settings, rng)
    else:
        collapse = settings.method in ("collapsed", "importance")
        parts = [_COMPILED[settings.method](target, settings, rng) for target in targets(problem, collapse)]
        draws = _by_group(parts) if isinstance(problem, LomaxProblem) else parts[0]
    if not is_proper(problem.priors):  # The evidence then has an arbitrary factor.
        draws.attrs = {name: value for name, value in draws.attrs.items() if not name.startswith("log_evidence")}
    return draws


def _by_group(parts: list[Draws]) -> Draws:
    posterior = {name: np.stack([part.posterior[name] for part in parts], axis=-1) for name in parts[0].posterior}
    statistics = {name: np.sum([part.statistics[name] for part in parts], axis=0) for name in parts[0].statistics}
    combine = {"log_evidence": np.sum, "log_evidence_error": np.linalg.norm, "pareto_k": np.max}
    attrs = {name: float(combine.get(name, np.min)([part.attrs[name] for part in parts])) for name in parts[0].attrs}  # type: ignore[operator]
    return Draws(posterior | {"sigma": 1 / posterior["beta"]}, statistics, attrs)
