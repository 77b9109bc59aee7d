"""How much the posterior owes to the prior: the draws, reweighted so that the prior counts twice."""

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.prior_sets import alpha_terms, is_builtin
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.priors import Jeffreys, Reference, information_determinant

_NOTABLE_SHIFT = 0.5
_NOTABLE_RATIO = 0.8
"""A normal posterior that is all prior has the ratio 0.71, and one that owes it nothing has 1."""


def obstacle(fitted: Fitted) -> str | None:
    """Why the prior's density is not to be had, if it is not."""
    if isinstance(fitted.model.priors["alpha"][0], Reference):
        return "Reference() has no joint density"
    return None if is_builtin(fitted.model.priors) else "a result keeps only the name of a PyMC prior"


def _unbounded(name: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A parameter on the whole line, and the log Jacobian of the way back."""
    if name == "mu":
        return x, np.zeros_like(x)
    rest = np.log1p(-x) if name == "theta" else 0.0
    return np.log(x) - rest, np.log(x) + rest


def _log_prior(fitted: Fitted, name: str, x: np.ndarray) -> np.ndarray:
    """The log prior of one parameter's components, which are the columns of ``x``, on the unbounded scale."""
    group = fitted.model.priors[name]
    x, result = x if group[0].joint else x[:, : len(group)], np.zeros(len(x))
    if name == "alpha":
        each, total = alpha_terms(group, x.shape[1])
        result += total.log_density(np, x.sum(axis=1))
        if isinstance(group[0], Jeffreys):
            result += np.log(information_determinant(x[:, 0], x[:, 1], x[:, 2], fitted.family.singular)) / 2
    else:
        each = [prior.terms(positive=name != "mu") for prior in group]
    for terms, column in zip(each, x.T, strict=True):
        result += terms.log_density(np, column) + _unbounded(name, column)[1]
    return result


def prior_sensitivity(fitted: Fitted) -> pd.DataFrame:
    """For each parameter, the ``shift`` of its mean and the ``sd_ratio`` if the prior counted twice.

    The shift is in posterior standard deviations. Positive parameters are on the log scale, and ``theta`` on the logit.
    """
    if obstacle(fitted):
        return pd.DataFrame(columns=["shift", "sd_ratio"], dtype=float)
    model, p = fitted.model, fitted.params
    arrays = p._asdict() if isinstance(model, ShockProblem) else {"alpha": p.alpha[:, 1:], "beta": 1 / p.sigma}
    draws = {name: arrays[name].reshape(fitted.count, -1) for name in model.sizes}
    if "theta" in draws:
        draws["theta"] = np.minimum(draws["theta"], 1 - 1e-16)
    log_prior = np.sum([_log_prior(fitted, name, x) for name, x in draws.items()], axis=0)
    weights, rows = np.exp(log_prior - np.logaddexp.reduce(log_prior)), {}
    for name, x in draws.items():
        labels = [f"{name}[{label}]" for dim in model.dims[name] for label in model.coords[dim]] or [name]
        for label, column in zip(labels, _unbounded(name, x)[0].T, strict=True):
            z = (column - column.mean()) / (column.std() or np.nan)
            rows[label] = [weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["shift", "sd_ratio"])


def leaning(table: pd.DataFrame) -> list[str]:
    """The parameters of a `prior_sensitivity` table that the prior moves or narrows markedly."""
    return list(table.index[(table["shift"].abs() > _NOTABLE_SHIFT) | (table["sd_ratio"] < _NOTABLE_RATIO)])
