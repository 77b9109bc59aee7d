"""Bayes estimates under squared-error, LINEX and general-entropy loss."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.summaries import checked_weights, summary
from bvpareto_bayes.errors import EstimateWarning, OptionError, one_of, warn
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import labelled_components
from bvpareto_bayes.numerics.smoothing import pareto_smoothed
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support.arguments import one_number
from bvpareto_bayes.support.types import Posterior

LOSSES = ("squared-error", "linex", "general-entropy")


class Loss(NamedTuple):
    """One of the `LOSSES`, with its asymmetry."""

    name: str
    shape: float

    @classmethod
    def of(cls, loss: object, shape: object = None) -> "Loss":
        name = one_of("loss", loss, LOSSES)
        if name == "squared-error" and shape is not None:
            raise OptionError("shape does not apply to squared-error loss. Leave it out, or choose another loss.")
        power = one_number("shape", 1.0 if shape is None else shape)
        if power == 0:
            raise OptionError("shape must not be zero: its sign says which way the loss is steeper.")
        return cls(name, power)

    @classmethod
    def parse(cls, text: str) -> "Loss":
        """An asymmetric one, from text such as ``"linex=-0.5"``."""
        name, _, shape = str(text).partition("=")
        try:
            power = float(shape)
        except ValueError:
            raise OptionError(f"A loss is written like linex=-0.5 or general-entropy=0.5, not {text!r}.") from None
        return cls.of(name, power)

    def __str__(self) -> str:
        return f"{self.name}({self.shape:g})"

    @np.errstate(all="ignore")
    def incurred(self, estimate: float, truth: float) -> float:
        """What an estimate costs, under an asymmetric loss."""
        error = self.shape * (estimate - truth if self.name == "linex" else np.log(np.divide(estimate, truth)))
        return float(np.expm1(error) - error)


def bayes_estimate(
    idata: Posterior, loss: str = "squared-error", *, shape: float | None = None, weights: ArrayLike | None = None
) -> pd.Series:
    """The estimate of each parameter that has the least posterior expected loss.

    Parameters
    ----------
    idata
        Any ArviZ result.
    loss
        ``"squared-error"`` gives ``E[t]``, ``"linex"`` gives ``-log(E[exp(-shape t)]) / shape``, and
        ``"general-entropy"`` gives ``E[t ** -shape] ** (-1 / shape)``.
    shape
        The asymmetry of the last two, 1 by default. Above zero, an overestimate costs more than an underestimate.
    weights
        Importance weights, as in `summary`.

    Warns
    -----
    EstimateWarning
        Where the expectation does not exist, as the model's tails show or the draws suggest. The estimate is then
        NaN in the first case, and unreliable in the second.

    Examples
    --------
    >>> x = bv.distribution("marshall-olkin", alpha=[1, 2, 2]).rvs(20_000, random_state=1)
    >>> idata = bv.fit(x, "marshall-olkin", loc=0, scale=1, random_seed=1)
    >>> bv.bayes_estimate(idata, "linex", shape=0.5).round().tolist()
    [1.0, 2.0, 2.0]
    """
    from scipy.special import logsumexp

    name, power = Loss.of(loss, shape)
    groups = results.checked_groups(idata)
    posterior, shares = groups["posterior"], checked_weights(weights, groups["posterior"])
    is_fit = "specification" in posterior.attrs and results.FAMILY not in groups
    infinite = _divergent(results.model_of(idata), name, power) if is_fit and name != "squared-error" else []
    estimates, shaky = {}, []
    for label, draws in diagnostics.components(posterior):
        t = draws.ravel()
        if label in infinite or (name == "general-entropy" and t.min() <= 0):
            estimates[label] = np.nan
            continue
        if name == "squared-error":
            estimates[label], log_terms = np.average(t, weights=shares), np.log(np.abs(t - np.median(t)) + 1e-300)
        else:
            log_terms = -power * (t if name == "linex" else np.log(t))
            centre = -logsumexp(log_terms, b=1 / len(t) if shares is None else shares) / power
            estimates[label] = centre if name == "linex" else np.exp(centre)
        if len(t) >= 100 and _rests_on_few(log_terms):
            shaky.append(label)
    found = pd.Series(estimates, name=name, dtype=float)
    if missing := ", ".join(found.index[found.isna()]):
        warn(f"The expectation for {name} loss does not exist for {missing}, so the estimate is NaN.", EstimateWarning)
    if shaky:
        warn(
            f"The expectation for {name} loss may not exist for {', '.join(shaky)}: a few extreme draws decide its "
            "estimate. Use a shape nearer zero, or the median.",
            EstimateWarning,
        )
    return found


def with_losses(idata: Posterior, prob: float, losses: Iterable[Loss]) -> pd.DataFrame:
    """The `summary`, with a column of the Bayes estimates under each loss."""
    return summary(idata, prob).assign(**{str(x): bayes_estimate(idata, x.name, shape=x.shape) for x in losses})


def _rests_on_few(log_terms: np.ndarray) -> bool:
    """Whether the terms of a mean have so heavy a tail that it may be infinite."""
    terms, _, pareto_k = pareto_smoothed(log_terms)
    return terms.mean() ** 2 < 0.5 * np.mean(terms**2) and float(pareto_k) >= 0.7


def _divergent(model: Model, loss: str, power: float) -> list[str]:
    """The components whose expectation is infinite by the priors' tails, which no finite set of draws would show."""
    return [
        label
        for name, dims in model.dims.items()
        for i, label in enumerate(labelled_components({name: dims}, model.coords))
        if dims and model.diverges(name, i, loss, power)
    ]
