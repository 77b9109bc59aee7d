"""Choice among models, by leave-one-out prediction and by Bayes factor."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.evidence import DRAWS, evidence_of, lacks_evidence
from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.analysis.leave_one_out import leave_one_out
from bvpareto_bayes.errors import MethodError, OptionError, one_of
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.sample import BLANKS
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Seed

_SAME_ROWS = "Fit the same rows and columns, in the same order, with the same threshold and censoring."
_SAME_TREND = " To weigh a term, give both the same formula of the threshold, and leave it out of sigma's and zeta's."
_COMMON_STEP = "Fit both with the same resolution= (the step to which the values were recorded)."
_SNAPPED = 1e-3
"""How far, relative to its size, a tied value may have been moved to put it exactly on its line."""


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.allclose(first, second, rtol=1e-9, atol=0)


def likelihood_obstacle(first: Model, second: Model) -> str | None:
    """Why the two models' likelihoods cannot be compared, with the remedy; None if they can."""
    one, other, own, its = first.sample.floored(), second.sample.floored(), first.measure(), second.measure()
    if (one.group is None) != (other.group is None):
        return f"one is for {first.title} and the other for {second.title}. Compare fits of one kind."
    if one.values.shape != other.values.shape:
        return f"they are fits of different rows (of shapes {one.values.shape} and {other.values.shape}). {_SAME_ROWS}"
    if _differ(one.steps, other.steps):
        return (
            f"their likelihoods are on different measures (resolution {one.steps}, and {other.steps}). {_COMMON_STEP}"
        )
    if _differ(one.row_floors, other.row_floors):
        moving = one.floor_by_row is not None or other.floor_by_row is not None
        return f"their thresholds censor different values. {_SAME_ROWS}{_SAME_TREND * moving}"
    if (one.selected is None) != (other.selected is None):
        return "one is a fit of selected events, and the other of ordinary rows. Give both the same selected=."
    size, tied = np.abs(one.values), np.reshape(own.tied | its.tied, (-1, 1))
    slack = tied * _SNAPPED * (size + np.median(size, axis=0)) + 1e-12 * size
    if np.any((np.abs(one.values - other.values) > slack) & (one.values > one.row_floors) & ~one.absent):
        return f"they are fits of different rows (as many, but with other values). {_SAME_ROWS}"
    for name in BLANKS:
        if _differ(one.mark(name), other.mark(name)):
            fault = "their entry points differ" if name == "truncated" else "different values are censored in them"
            return f"{fault}. {_SAME_ROWS}"
    if not one.is_coarse and own.singular != its.singular:
        return (
            f"of {first.name} and {second.name}, one is singular and the other absolutely continuous, so their "
            f"densities of exact values are on different measures. {_COMMON_STEP}"
        )
    if np.any(own.tied != its.tied):
        return f"they take different rows as ties, so their densities are on different measures. {_COMMON_STEP}"
    return None


def evidence_obstacle(first: Model, second: Model) -> str | None:
    """Why two models with comparable likelihoods have no Bayes factor; None if they have one."""
    if first.views != second.views:
        return "the evidence counts each view of a return level as a datum, and their views differ."
    if first.measure().classes != second.measure().classes:
        return "the evidence of a tail fit that estimates `body` counts how the values lie below the thresholds too."
    if first.measure().free == second.measure().free:
        return None
    return (
        "a tie line found from exact data makes the evidence a density on a measure that depends on which of loc and "
        f"scale are estimated, and they differ in that. Give both the same loc= and scale=. Or: {_COMMON_STEP}"
    )


METHODS = ("both", "loo", "evidence")
_OR_LOO = "Or pass method='loo', which needs no evidence."
_ERROR = 0.02
"""The standard error of a log evidence at which its draws stop."""


@documented()
def compare(
    fits: Mapping[str, Posterior],
    *,
    method: str = "both",
    subsample: int | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same rows, best first.

    Parameters
    ----------
    fits
        Two or more results by name. They are left unchanged.
    method
        ``"loo"`` ranks by PSIS-LOO and ``"evidence"`` by Bayes factor. ``"both"`` gives both, and ranks by the second.
    subsample
        About how many rows LOO takes in full, to correct a cheap guess for each of the others. By default all of up
        to 2,000 rows, and 300 to 1,000 of more.

    Returns
    -------
    pandas.DataFrame
        From LOO: ``elpd_loo`` with its standard error ``se``; ``elpd_diff`` from the best, with its standard error
        ``dse``; ``p_loo``; and the largest ``pareto_k``. A subsample adds its own errors, ``subsampling_se`` and
        ``subsampling_dse``. From the evidence: ``log_evidence``, ``log_evidence_error``,
        ``log_bayes_factor`` against the best, and each model's ``probability`` at equal prior odds.
        ``attrs["notes"]`` lists what qualifies the ranking.

    Raises
    ------
    MethodError
        If the fits are of different rows or on different measures, or an evidence is needed that does not exist.

    Examples
    --------
    >>> x = bv.distribution("logistic", xi=0.2, tau=0.5).rvs(1000, random_state=1)
    >>> fits = {name: bv.fit(x, name, random_seed=1) for name in ("frank", "logistic")}
    >>> bv.compare(fits, method="evidence", random_seed=1).index.tolist()
    ['logistic', 'frank']
    """
    method = one_of("method", method, METHODS)
    if not isinstance(fits, Mapping) or len(fits) < 2 or hasattr(fits.get("posterior"), "data_vars"):
        raise OptionError("compare takes two or more results by name, like {'plain': first, 'geometric': second}.")
    subsample = None if subsample is None else whole_number("subsample", subsample, 50)
    opened, rng = {name: Fitted.of_posterior(idata) for name, idata in fits.items()}, generator(random_seed)
    notes = []
    for name, fitted in opened.items():
        if reason := "its draws are from the prior." if fitted.basis == "prior" else fitted.model.measure().lacking:
            raise MethodError(f"Cannot compare {name!r}: {reason}")
        if method != "loo" and (reason := lacks_evidence(fitted.model)):
            raise MethodError(f"{name!r} has no Bayes factor. {reason} {_OR_LOO}")
        notes += [f"{name}: {caveat}" for caveat in fitted.caveats]
    for first, second in combinations(opened, 2):
        models = opened[first].model, opened[second].model
        if reason := likelihood_obstacle(*models):
            raise MethodError(f"Cannot compare {first!r} and {second!r}: {reason}")
        if method != "loo" and (reason := evidence_obstacle(*models)):
            raise MethodError(f"{first!r} and {second!r} have no Bayes factor: {reason} {_OR_LOO}")
    families = [fitted.warn_of_caveats(f"{name}: ", refuse=False).model.name for name, fitted in opened.items()]
    table = pd.DataFrame({"family": families}, pd.Index(list(fits), tupleize_cols=False))
    with using(cores, progressbar, "Comparing"):
        if method != "evidence":
            table = table.assign(**leave_one_out(opened, subsample, rng, notes))
        if method != "loo":
            found = [evidence_of(fits[name], fitted, DRAWS, _ERROR, rng) for name, fitted in opened.items()]
            factors = np.array(found) - max(found)
            table["log_evidence"], table["log_evidence_error"] = np.array(found), [each.error for each in found]
            table["log_bayes_factor"], table["probability"] = factors, np.exp(factors) / np.exp(factors).sum()
    table = table.sort_values("elpd_loo" if method == "loo" else "log_evidence", ascending=False, kind="stable")
    if method == "both" and table["elpd_loo"].idxmax() != table.index[0]:
        notes.append(f"LOO prefers {table['elpd_loo'].idxmax()}, and the Bayes factor {table.index[0]}.")
    table.attrs = {"notes": notes}
    return table
