"""Empirical Bayes: the hyperparameters climb the marginal likelihood during tuning, and are then frozen.

By Fisher's identity the marginal likelihood's gradient is the posterior mean of the gradient of the log prior, so
each posterior draw gives one stochastic RMSprop step (the thesis, section 6.6).
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.prior_sets import is_builtin, log_density
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.priors import Prior, Reference, Support, hyperparameters
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.chains import Runner

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


MOST_STEPS = 1000
"""On one data set the optimum is a prior shrunk to a point, so the climb is stopped early."""

_RATE, _DECAY, _DIFFERENCE = 0.001, 0.9, 1e-5


def _nudged(prior: Any, steps: np.ndarray) -> Any:
    """The prior with each hyperparameter moved: by a factor, or for a mean by standard deviations, free of units."""
    moved = {
        name: value + step * prior.sigma if name == "mu" else np.multiply(value, np.exp(step))
        for (name, value), step in zip(hyperparameters(prior).items(), steps, strict=True)
    }
    return type(prior)(**moved)


def log_prior_gradient(prior: Prior, value: np.ndarray, support: Support) -> np.ndarray:
    """The gradient of the log prior at ``value``, in the steps that `_nudged` takes."""

    def log_prior(steps: np.ndarray) -> float:
        return float(log_density((_nudged(prior, steps),), support, np.atleast_1d(value)))

    steps = _DIFFERENCE * np.eye(len(hyperparameters(prior)))
    return np.array([(log_prior(step) - log_prior(-step)) / (2 * _DIFFERENCE) for step in steps])


def tune_priors(problem: "ShockModel", steps: int, rng: np.random.Generator) -> "ShockModel":
    """The problem with its hyperparameters after ``steps`` steps."""
    if not is_builtin(problem.priors) or isinstance(problem.priors["alpha"][0], Reference):
        raise MethodError(
            "empirical_bayes tunes the hyperparameters of bv.priors; it cannot use Reference() or PyMC priors."
        )
    # Without its tie line, a singular family has no joint posterior to draw from; its continuous part stands in.
    lineless = problem.has_soft_line and not problem.sample.is_coarse
    target = ShockTarget(replace(problem, family=replace(problem.family, singular=False)) if lineless else problem)
    priors, runner = dict(problem.priors), Runner(target, [rng])
    squares: dict[tuple[str, int], np.ndarray] = {}
    points, moves = tuning.tune(runner, rng, 600)
    for _ in range(min(steps, MOST_STEPS)):
        trace = runner.run(points, moves, 1)
        points = trace.coordinates[:, 0]
        for name, drawn in target.parameters(trace.outputs[0, 0], rng).items():
            group = []
            for i, prior in enumerate(priors[name]):
                value = drawn if prior.joint else np.atleast_1d(drawn)[i]
                gradient = log_prior_gradient(prior, value, problem.parameters[name].support)
                squares[name, i] = _DECAY * squares.get((name, i), gradient**2) + (1 - _DECAY) * gradient**2
                group.append(_nudged(prior, _RATE * gradient / np.sqrt(squares[name, i] + 1e-8)))
            priors[name] = tuple(group)
        target.set_priors(priors)
    return replace(problem, priors=priors)
