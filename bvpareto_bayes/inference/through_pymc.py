"""The route through ``pm.sample``: for NUTS, for Lindley's approximation, and for any prior of PyMC's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.lomax.building import pymc_model as lomax_model
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.models.shocks.building import pymc_model as shock_model
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.samplers import steps, tuning
from bvpareto_bayes.samplers.chains import Runner
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.steps.lindley import APPROXIMATION
from bvpareto_bayes.support import compat

_STEPS = {
    "step-out": steps.StepOutSlice,
    "discontinuous": steps.DiscontinuousSlice,
    "importance": steps.ImportanceSampling,
    "lindley": steps.Lindley,
}


def _start(problem: ShockProblem | LomaxProblem) -> Any:
    """A starting point; where the line is free, one on the line that the compiled sampler finds."""
    if isinstance(problem, LomaxProblem):
        ones = np.ones(len(problem.labels))
        return SimpleNamespace(alpha=ones, beta=ones / np.median(problem.time[problem.time > 0]))
    if problem.is_smooth:
        return problem.guess()
    target = ShockTarget(problem.with_priors())
    rng = np.random.default_rng(0)
    with Runner(target) as runner:
        outputs = target.evaluate(tuning.climb(runner, rng, rng.spawn(1))[0])[1]
    return problem.completed(target.parameters(outputs[0], rng))


def model_of(problem: ShockProblem | LomaxProblem) -> Any:
    """The problem's model, tagged so that ``pm.sample`` does not choose NUTS where that would fail."""
    if isinstance(problem, LomaxProblem):
        return lomax_model(problem)
    model = shock_model(problem)
    model.bvpareto_problem, model.bvpareto_terms = problem, [*model.basic_RVs, *model.potentials]
    if not problem.is_smooth:
        for variable in model.free_RVs:
            variable.tag.step_method = (steps.CollapsedSlice if is_builtin(problem.priors) else steps.StepOutSlice).name
    return model


def _initial_values(model: Any, problem: ShockProblem | LomaxProblem) -> dict[str, Any]:
    """Starting values, but for variables whose prior rules the guess out, and so knows better."""
    start = _start(problem)
    values = {variable: np.asarray(variable.tag.read(start)) for variable in model.free_RVs}
    return {rv.name: x for rv, x in values.items() if np.isfinite(pm.logp(rv, x).eval(mode="FAST_COMPILE")).all()}


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def pymc_draws(problem: ShockProblem | LomaxProblem, settings: Settings, rng: np.random.Generator) -> results.Draws:
    """Draws by ``pm.sample``."""
    lindley = settings.method == "lindley"
    with model_of(problem) as model, _quiet_pymc():
        initial = _initial_values(model, problem)
        options = (
            compat.pymc_result_options() | {"target_accept": 0.9}
            if settings.method == "nuts"
            else {
                "step": _STEPS[settings.method](initial_point=make_initial_point_fn(model=model, overrides=initial)(0))
            }
        )
        try:
            trace = pm.sample(
                settings.draws,
                tune=0 if lindley else settings.tune,
                chains=settings.chains,
                cores=1 if lindley else settings.cores,
                random_seed=rng,
                initvals=initial,
                progressbar=settings.progressbar,
                var_names=list(problem.dims),
                compute_convergence_checks=False,
                **options,
            )
        except pm.exceptions.SamplingError as error:
            raise MethodError(
                f"The posterior is zero at the starting point; check the priors' ranges. {error}"
            ) from None
    posterior = results.posterior_arrays(trace)
    if posterior["alpha"].shape[:2] != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC has caught it, and returned what it had.
    statistics = {
        name: values.values
        for name, values in compat.groups_of(trace)["sample_stats"].data_vars.items()
        if values.ndim == 2
    }
    if divergences := int(np.sum(statistics.get("diverging", 0))):
        warn(
            f"NUTS diverged {divergences} time(s), so the draws may be biased. Use method='step-out'.",
            ConvergenceWarning,
        )
    attrs = {}
    if settings.method == "importance":
        last = {name: values[:, -1] for name, values in statistics.items()}
        attrs = {"log_evidence": last["log_evidence"].mean(), "pareto_k": last["pareto_k"].max()}
        attrs["log_evidence_error"] = np.linalg.norm(last["log_evidence_error"]) / settings.chains
    return results.Draws(posterior, statistics, attrs, APPROXIMATION if lindley else "")
