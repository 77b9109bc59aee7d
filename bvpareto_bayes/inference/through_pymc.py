"""The route through ``pm.sample``: for NUTS, for Lindley's approximation, and for any prior of PyMC's."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Runner
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.steps.collapsed import Origin
from bvpareto_bayes.samplers.steps.importance import ImportanceSampling
from bvpareto_bayes.samplers.steps.lindley import APPROXIMATION, Lindley
from bvpareto_bayes.samplers.steps.slices import DiscontinuousSlice, StepOutSlice
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.parallel import Processes
from bvpareto_bayes.support.threads import Progress

_STEPS = {
    "step-out": StepOutSlice,
    "discontinuous": DiscontinuousSlice,
    "importance": ImportanceSampling,
    "lindley": Lindley,
}


def _start(problem: Model) -> Values:
    """A starting point; where the likelihood jumps, one that the compiled sampler finds under the default priors."""
    if problem.is_smooth:
        return problem.start()
    rng, parts = np.random.default_rng(0), []
    for target in problem.with_priors().targets():
        points, _ = tuning.climb(Runner(target, rng.spawn(1)), rng)
        parts.append(target.values(points))
    return {name: x[0] for name, x in problem.joined(parts).items()}


def model_of(problem: Model, quick: bool = False) -> pm.Model:
    """The problem's model, marked so that ``pm.sample`` does not choose NUTS where that would fail."""
    model = problem.quick_pymc() if quick else problem.pymc()
    return Origin.mark(model, not problem.is_smooth, problem.targets if is_builtin(problem.priors) else None)


def _initial_values(model: pm.Model, problem: Model) -> Values:
    """Starting values, but for variables whose prior rules the guess out, and so knows better."""
    start = _start(problem)
    values = {variable: np.asarray(start[variable.name]) for variable in model.free_RVs}
    return {rv.name: x for rv, x in values.items() if np.isfinite(pm.logp(rv, x).eval(mode="FAST_COMPILE")).all()}


@contextmanager
def _quietly() -> Iterator[None]:
    """Without PyMC's log, and with the user's script hidden.

    A spawned process would run the script again, and without a guard in it PyMC would wait for ever. The chains need
    nothing of it: PyMC sends them what it defines by value.
    """
    logger, script = logging.getLogger("pymc"), sys.modules["__main__"]
    level = logger.level
    logger.setLevel(logging.WARNING)
    if hasattr(script, "__file__"):
        sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        logger.setLevel(level)
        sys.modules["__main__"] = script


def pymc_draws(problem: Model, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws by ``pm.sample``."""
    lindley = settings.method == "lindley"
    tune = 0 if lindley else settings.tune
    progress = Progress("Sampling", settings.chains * (tune + settings.draws), settings.progressbar)
    with model_of(problem, quick=not lindley) as model, _quietly(), progress:
        initial = _initial_values(model, problem)
        options = (
            compat.OWN_NUTS | {"target_accept": 0.9}
            if settings.method == "nuts"
            else {
                "step": _STEPS[settings.method](initial_point=make_initial_point_fn(model=model, overrides=initial)(0))
            }
        )
        try:
            trace = pm.sample(
                settings.draws,
                tune=tune,
                chains=settings.chains,
                cores=settings.cores if Processes.allowed() and not lindley else 1,
                random_seed=rng,
                initvals=initial,
                progressbar=False,
                callback=lambda **_: progress.advance(),
                var_names=list(problem.dims),
                compute_convergence_checks=False,
                **options,
            )
        except pm.exceptions.SamplingError as error:
            raise MethodError(
                f"The posterior is zero at the starting point; check the priors' ranges. {error}"
            ) from None
    posterior = {name: trace["posterior"][name].values for name in problem.dims}
    statistics = {name: x.values for name, x in trace["sample_stats"].data_vars.items() if x.ndim == 2}
    if next(iter(posterior.values())).shape[:2] != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC has caught it, and returned what it had.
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
    return Draws(posterior, statistics, attrs, APPROXIMATION if lindley else "")
