"""The log evidence (marginal likelihood), by importance sampling."""

import json
from typing import Self

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.analysis.summaries import edge_probabilities
from bvpareto_bayes.errors import EstimateWarning, MethodError, warn
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, unbounded
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.samplers.importance import Proposals, Weights, fit_proposal
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.limits import MAX_DRAWS
from bvpareto_bayes.support.threads import allowed_cores, threaded
from bvpareto_bayes.support.types import Posterior, Seed

_BATCH = 1000


class Evidence(float):
    """A log evidence: a number, which also says how well it is known.

    Attributes
    ----------
    error
        Its Monte Carlo standard error.
    ess, pareto_k
        The effective number of importance draws, and the shape of their weights' tail (best below 0.7).
    """

    error: float
    ess: float
    pareto_k: float

    def __new__(cls, value: float, error: float = np.nan, ess: float = np.nan, pareto_k: float = np.nan) -> Self:
        self = super().__new__(cls, value)
        self.error, self.ess, self.pareto_k = error, ess, pareto_k
        return self

    def __repr__(self) -> str:
        return f"{float(self):.3f} ± {self.error:.3f}"


def lacks_evidence(model: Model) -> str | None:
    """Why the evidence cannot be computed, if it cannot."""
    if model.lacks_density:
        return f"The evidence is for one or two columns with no pooling, since {model.lacks_density}."
    priors = model.priors
    if improper := [name for name, group in priors.items() if not all(prior.proper for prior in group)]:
        return (
            f"The prior of {' and '.join(improper)} is improper, so the evidence has an arbitrary factor. "
            "Fit again with a proper prior, such as the default."
        )
    if not is_builtin(priors):
        return (
            "The evidence needs the prior's density, and a result keeps only the name of a PyMC prior. "
            "Fit again with priors from bv.priors."
        )
    return model.measure().lacking


def _integrate(model: Model, target: Target, draws: int, rng: np.random.Generator) -> tuple[Weights, np.ndarray]:
    """The weights' verdict, and the posterior mean of `_gauge` that they imply."""
    proposal = fit_proposal(target, Settings.of(cores=allowed_cores(), random_seed=0, progressbar=False), rng)

    def batch(job: tuple[int, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        start, own = job
        found = Proposals(target, proposal, min(_BATCH, draws - start), own)
        return found.log_weights, _gauge(model, target.parameters(found.outputs, own))

    starts = range(0, draws, _BATCH)
    with np.errstate(all="ignore"):
        jobs = zip(starts, rng.spawn(len(starts)), strict=True)
        log_weights, gauges = zip(*threaded(batch, jobs, f"The evidence of {model.name}"), strict=True)
        weights = Weights.of(np.concatenate(log_weights))
        shares = np.exp(np.concatenate(log_weights) - weights.log_evidence) / draws
        return weights, shares[shares > 0] @ np.concatenate(gauges)[shares > 0]


def _gauge(model: Model, values: Values) -> np.ndarray:
    """The first parameter's components on the whole line, which tell one mode from another."""
    name, parameter = next(iter(model.parameters.items()))
    return unbounded(parameter.support, values[name].reshape(len(values[name]), -1))[0]


@documented()
def log_evidence(idata: Posterior, *, draws: int = 20_000, random_seed: Seed = None) -> Evidence:
    """The log of the data's probability (or density) under a result's model and priors.

    It is computed afresh from the stored data and specification, so the method of the fit does not affect it.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`, with proper priors from `bvpareto_bayes.priors`.
    draws
        The number of importance draws.

    Returns
    -------
    Evidence
        A float with the attributes ``error``, ``ess`` and ``pareto_k``. Use `compare` to set two side by side: it
        checks that they are densities of the same rows, with respect to the same measure.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.log_evidence(idata, random_seed=1).error < 0.05
    True
    """
    fitted, draws = Fitted.of_posterior(idata), whole_number("draws", draws, 1000, MAX_DRAWS)
    if reason := lacks_evidence(fitted.model):
        raise MethodError(reason)
    if results.specification_of(idata)["sampler"].get("empirical_bayes"):
        warn("The priors were tuned to these data by empirical Bayes, which inflates the evidence.", EstimateWarning)
    rng = generator(random_seed)
    alternatives = fitted.model.alternatives()
    posterior = None if len(alternatives) > 1 or fitted.caveats or fitted.count < 100 else fitted.values
    found, troubles = zip(*(_evidence(each, draws, rng, posterior) for each in alternatives), strict=True)
    total = np.logaddexp.reduce(found)
    weights = np.exp(np.array(found) - total)
    for trouble, weight in zip(troubles, weights, strict=True):
        if trouble and weight > 0.01:
            raise MethodError(f"The evidence cannot be trusted. {trouble} Raise draws, or compare with method='loo'.")
    best, errors = found[weights.argmax()], [each.error for each in found]
    return Evidence(total - np.log(len(found)), float(np.linalg.norm(weights * errors)), best.ess, best.pareto_k)


def _evidence(model: Model, draws: int, rng: np.random.Generator, posterior: Values | None) -> tuple[Evidence, str]:
    """And anything that is wrong with it. ``posterior`` is draws that the importance sample should agree with."""
    parts, means = zip(*(_integrate(model, target, draws, rng) for target in model.targets()), strict=True)
    gauge = None if posterior is None else _gauge(model, posterior)
    trouble = next(filter(None, (part.complaint() for part in parts)), "")
    if gauge is not None and np.any(np.abs(np.concatenate(means) - gauge.mean(axis=0)) > gauge.std(axis=0)):
        trouble = "The importance draws and the fit disagree, so the posterior has several modes."
    error, ess = float(np.linalg.norm([part.error for part in parts])), min(part.ess for part in parts)
    return Evidence(sum(part.log_evidence for part in parts), error, ess, max(part.pareto_k for part in parts)), trouble


def model_probabilities(idata: Posterior) -> "pd.Series | pd.DataFrame":
    """The posterior probability of each family that a result averages over; 1 for a single family.

    The variable ``model`` of ``sample_stats`` is each draw's position in this series. For a tail model of three or more
    columns it is a frame, with a row for each edge of the vine and a column for each family.

    Parameters
    ----------
    idata
        A result from `fit` or `load`.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> weights = bv.model_probabilities(idata)
    >>> len(weights), float(weights.sum().round(6))
    (11, 1.0)
    """
    if "edge" in results.checked_groups(idata)["posterior"].coords:
        return edge_probabilities(Fitted.of_posterior(idata))
    family, attrs = results.specification_of(idata)["family"], results.attributes_of(idata)
    weights = json.loads(attrs["model_probabilities"]) if "model_probabilities" in attrs else {family: 1.0}
    return pd.Series(weights, name="probability").rename_axis("family")
