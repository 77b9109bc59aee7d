"""The log evidence (marginal likelihood), by importance sampling."""

import json
import math
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.analysis.summaries import edge_probabilities
from bvpareto_bayes.errors import EstimateWarning, MethodError, warn
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, unbounded
from bvpareto_bayes.models.prior_sets import is_builtin, is_proper
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.importance import FREEDOM, Weights, fit_proposal
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.proposals import Proposals
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.limits import MAX_DRAWS
from bvpareto_bayes.support.threads import allowed_cores, threaded, using
from bvpareto_bayes.support.types import Posterior, Seed

DRAWS, _BATCH = 20_000, 1000
_GOOD = 0.4
"""The efficiency of a proposal that needs no pilot run."""
_SLIGHT = 0.01
"""The weight of a family whose errors do not matter."""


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
    if not is_proper(model.priors):
        return (
            "A prior is improper, so the evidence has an arbitrary factor. Fit again with proper ones, or the defaults."
        )
    if not is_builtin(model.priors):
        return (
            "The evidence needs the prior's density, and a result keeps only the name of a PyMC prior. "
            "Fit again with priors from bv.priors."
        )
    return model.measure().lacking


def _first_batch(target: Target, posterior: Values | None, rng: np.random.Generator) -> Proposals:
    """From the proposal that is quickest to make: about the mode, or fitted to the ``posterior``'s draws."""
    if target.peaked and target.peak.level:
        return Proposals.about_mode(target, _GOOD, rng)
    if not posterior:
        return _piloted(target, rng)
    draws = zip(*map(subsample, posterior.values()), strict=True)
    points = np.array([target.encode(dict(zip(posterior, draw, strict=True))) for draw in draws])
    return Proposals(target, StudentMixture.fit(points, 6, FREEDOM, rng), _BATCH, rng)


def _piloted(target: Target, rng: np.random.Generator) -> Proposals:
    return Proposals(target, fit_proposal(target, Settings.of(cores=allowed_cores(), random_seed=0), rng), _BATCH, rng)


def _integrate(model: Model, first: Proposals, share: float, most: int, error: float) -> tuple[Weights, np.ndarray]:
    """As `_weighed`, for a ``share`` of the total. If the first proposal proves poor, a pilot run gives another."""
    if first.efficiency > (_GOOD if share > _SLIGHT / 10 else 0):
        needed = min(most, (1 / first.efficiency - 1) / error**2)
        weights, mean = _weighed(model, first, max(math.ceil(share * needed), _BATCH))
        if share < _SLIGHT or not weights.complaint():
            return weights, mean
    return _weighed(model, _piloted(first.target, first.rng), most)


def _weighed(model: Model, like: Proposals, count: int) -> tuple[Weights, np.ndarray]:
    """The verdict on the weights of so many new points, and the posterior mean of `_gauge` that they imply."""

    def batch(job: tuple[int, np.random.Generator]) -> np.ndarray:
        start, own = job
        found = Proposals(like.target, like.proposal, min(_BATCH, count - start), own)
        return np.c_[found.log_weights, _gauge(model, like.target.parameters(found.outputs, own))]

    starts = range(0, count, _BATCH)
    found = np.vstack(list(threaded(batch, zip(starts, like.rng.spawn(len(starts)), strict=True), "Weighing")))
    weights = Weights.of(found[:, 0])
    shares = np.exp(found[:, 0] - weights.log_evidence) / count
    return weights, shares[shares > 0] @ found[shares > 0, 1:]


def _gauge(model: Model, values: Values) -> np.ndarray:
    """The first parameter's components on the whole line, which tell one mode from another."""
    name, parameter = next(iter(model.parameters.items()))
    return unbounded(parameter.support, values[name].reshape(len(values[name]), -1))[0]


@documented()
def log_evidence(
    idata: Posterior, *, draws: int = DRAWS, random_seed: Seed = None, progressbar: bool = True
) -> Evidence:
    """The log of the data's probability (or density) under a result's model and priors.

    It is computed from the stored data and specification, so the method of the fit does not affect it.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`, with proper priors from `bvpareto_bayes.priors`.
    draws
        The number of importance draws, which the families of an average share by their weights.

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
    with using(None, progressbar, "The evidence"):
        return evidence_of(idata, fitted, draws, 1e-9, generator(random_seed))


@np.errstate(all="ignore")
def evidence_of(idata: Posterior, fitted: Fitted, most: int, error: float, rng: np.random.Generator) -> Evidence:
    """From at ``most`` so many draws; or fewer, if they give that standard error."""
    run, models = results.specification_of(idata)["sampler"], fitted.model.alternatives()
    if run.get("empirical_bayes"):
        warn("The priors were tuned to these data by empirical Bayes, which inflates the evidence.", EstimateWarning)
    is_sound = len(models) == 1 and not fitted.caveats and fitted.count >= 100
    # Another method's chains may have missed a mode, which a pilot run would then show.
    guides = is_sound and run["method"] == "collapsed" and len(fitted.model.targets()) == 1
    firsts = [[_first_batch(each, fitted.values if guides else None, rng) for each in x.targets()] for x in models]
    logs, found = np.array([sum(each.log_evidence for each in own) for own in firsts]), []
    for model, own, share in zip(models, firsts, np.nan_to_num(softmax(logs), nan=1.0), strict=True):
        parts, means = zip(*(_integrate(model, each, share, most, error) for each in own), strict=True)
        trouble = next(filter(None, map(Weights.complaint, parts)), "")
        if is_sound:
            gauge = _gauge(model, fitted.values)
            if np.any(np.abs(np.concatenate(means) - gauge.mean(axis=0)) > gauge.std(axis=0)):
                trouble = "The importance draws and the fit disagree, so the posterior has several modes."
        if trouble and share > _SLIGHT:
            raise MethodError(f"The evidence cannot be trusted. {trouble} Raise draws, or compare with method='loo'.")
        values, errors, _, sizes, shapes = zip(*parts, strict=True)
        found.append([sum(values), math.hypot(*errors), min(sizes), max(shapes)])
    logs, errors, sizes, shapes = np.transpose(found)
    mean, best = np.logaddexp.reduce(logs) - np.log(len(logs)), logs.argmax()
    return Evidence(mean, math.hypot(*softmax(logs) * errors), sizes[best], shapes[best])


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
