"""How much the posterior owes to the prior: the draws, reweighted so that the prior counts twice."""

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.parameters import unbounded
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.priors import Reference

_NOTABLE_SHIFT = 0.5
_NOTABLE_RATIO = 0.8
"""A normal posterior that is all prior has the ratio 0.71, and one that owes it nothing has 1."""


def obstacle(fitted: Fitted) -> str | None:
    """Why the prior's density is not to be had, if it is not."""
    if any(isinstance(group[0], Reference) for group in fitted.model.priors.values()):
        return "Reference() has no joint density"
    return None if is_builtin(fitted.model.priors) else "a result keeps only the name of a PyMC prior"


def prior_sensitivity(fitted: Fitted) -> pd.DataFrame:
    """For each parameter, the ``shift`` of its mean and the ``sd_ratio`` if the prior counted twice.

    The shift is in posterior standard deviations. Each parameter is on the log or the logit scale, if it is bounded.
    """
    if fitted.basis != "posterior" or obstacle(fitted):
        return pd.DataFrame(columns=["shift", "sd_ratio"], dtype=float)
    model, log_prior = fitted.model, np.zeros(fitted.count)
    columns: list[tuple[str, np.ndarray]] = []
    for name, parameter in model.parameters.items():
        x = np.minimum(fitted.values[name].reshape(fitted.count, -1), np.nextafter(parameter.support.upper, 0))
        line, log_jacobian = unbounded(parameter.support, x)
        log_prior += model.log_prior(name, x[:, : parameter.size]) + log_jacobian[:, : parameter.size].sum(axis=1)
        columns += zip((label for label, of in model.components.items() if of == name), line.T, strict=True)
    weights, rows = np.exp(log_prior - np.logaddexp.reduce(log_prior)), {}
    for label, column in columns:
        z = (column - column.mean()) / (column.std() or np.nan)
        rows[label] = [weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["shift", "sd_ratio"])


def leaning(table: pd.DataFrame) -> list[str]:
    """The parameters of a `prior_sensitivity` table that the prior moves or narrows markedly."""
    return list(table.index[(table["shift"].abs() > _NOTABLE_SHIFT) | (table["sd_ratio"] < _NOTABLE_RATIO)])
