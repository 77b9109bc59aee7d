"""Choice among models, by leave-one-out prediction and by Bayes factor."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.evidence import lacks_evidence, log_evidence
from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.analysis.leave_one_out import leave_one_out
from bvpareto_bayes.errors import ConvergenceWarning, MethodError, OptionError, unknown, warn
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.sample import BLANKS, Sample
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Seed

_SAME_ROWS = "Fit the same rows and columns, in the same order, with the same threshold and censoring."
_SAME_TREND = " To weigh a term, give both the same formula of the threshold, and leave it out of sigma's and zeta's."
_COMMON_STEP = "Fit both with the same resolution= (the step to which the values were recorded)."
_SNAPPED = 1e-3
"""How far, relative to its size, a tied value may have been moved to put it exactly on its line."""


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.allclose(first, second, rtol=1e-9, atol=0)


def _steps(sample: Sample) -> str:
    return "exact values" if sample.resolution is None else f"resolution {', '.join(f'{x:g}' for x in sample.steps)}"


def likelihood_obstacle(first: Model, second: Model) -> str | None:
    """Why the two models' likelihoods cannot be compared, with the remedy; None if they can."""
    one, other, measures = first.sample.floored(), second.sample.floored(), (first.measure(), second.measure())
    if (one.group is None) != (other.group is None):
        titles = [model.title for model in (first, second)]
        return f"one is for {titles[0]} and the other for {titles[1]}, whose rows differ. Compare fits of one kind."
    different = f"they are fits of different {'rows' if one.group is None else 'times'}"
    if one.values.shape != other.values.shape:
        shapes = (f"{sample.rows:,} rows of {sample.margins} columns" for sample in (one, other))
        return f"{different} ({' and '.join(shapes)}). {_SAME_ROWS}"
    moving = one.floor_by_row is not None or other.floor_by_row is not None
    if _same(one.resolution, other.resolution) and not _same(*np.broadcast_arrays(one.row_floors, other.row_floors)):
        return f"their thresholds censor different values. {_SAME_ROWS}{_SAME_TREND * moving}"
    if (one.selected is None) != (other.selected is None):
        return "one is a fit of selected events, and the other of ordinary rows. Give both the same selected=."
    tied = [np.broadcast_to(measure.tied, one.rows) for measure in measures]
    size = np.abs(one.values)
    slack = np.where((tied[0] | tied[1])[:, None], _SNAPPED * (size + np.median(size, axis=0)), 0.0)
    if np.any((np.abs(one.values - other.values) > slack + 1e-12 * size) & (one.values > one.row_floors) & ~one.absent):
        return f"{different} (as many, but with other values). {_SAME_ROWS}"
    for name in BLANKS:
        if not _same(getattr(one, name), getattr(other, name)):
            fault = "their entry points differ" if name == "truncated" else "different values are censored in them"
            return f"{fault}. {_SAME_ROWS}"
    if not _same(one.resolution, other.resolution):
        return f"their likelihoods are on different measures ({_steps(one)}, and {_steps(other)}). {_COMMON_STEP}"
    if not one.is_coarse and measures[0].singular != measures[1].singular:
        singular, continuous = (first, second) if measures[0].singular else (second, first)
        return (
            f"{singular.name} is singular and {continuous.name} is absolutely continuous, so their "
            f"densities of exact values are on different measures. {_COMMON_STEP}"
        )
    if not np.array_equal(tied[0], tied[1]):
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
_GOOD_K = 0.7
_SLIGHT = 0.05
"""A row with a smaller part in ``p_loo`` has weights that hardly vary, and their shape is free of scale."""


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
        to 2,000 rows, and 1,000 of more.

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
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not isinstance(fits, Mapping) or len(fits) < 2 or hasattr(fits.get("posterior"), "data_vars"):
        raise OptionError("compare takes two or more results by name, like {'plain': first, 'geometric': second}.")
    subsample = None if subsample is None else whole_number("subsample", subsample, 50)
    opened, rng = {name: Fitted.of_posterior(idata) for name, idata in fits.items()}, generator(random_seed)
    _refuse_unlike(opened, method != "loo")
    notes = [f"{name}: {caveat}" for name, fitted in opened.items() for caveat in fitted.caveats]
    for name, fitted in opened.items():
        fitted.warn_of_caveats(f"{name}: ", refuse=False)

    columns: dict[str, object] = {"family": [fitted.model.name for fitted in opened.values()]}
    with using(cores, progressbar):
        columns |= _by_loo(opened, subsample, rng, notes) if method != "evidence" else {}
        found = [log_evidence(idata, random_seed=rng) for idata in fits.values() if method != "loo"]
    if found:
        factors = np.array(found) - max(found)
        columns |= {"log_evidence": np.array(found), "log_evidence_error": [each.error for each in found]}
        columns |= {"log_bayes_factor": factors, "probability": np.exp(factors) / np.exp(factors).sum()}
    table = pd.DataFrame(columns, pd.Index(list(fits), tupleize_cols=False))
    table = table.sort_values("elpd_loo" if method == "loo" else "log_evidence", ascending=False, kind="stable")
    if method == "both" and table["elpd_loo"].idxmax() != table.index[0]:
        notes.append(f"LOO prefers {table['elpd_loo'].idxmax()}, and the Bayes factor {table.index[0]}.")
    table.attrs = {"notes": notes}
    return table


def _refuse_unlike(opened: Mapping[str, Fitted], by_evidence: bool) -> None:
    for name, fitted in opened.items():
        if reason := "its draws are from the prior." if fitted.basis == "prior" else fitted.model.measure().lacking:
            raise MethodError(f"Cannot compare {name!r}: {reason}")
    pairs = list(combinations(opened, 2))
    for first, second in pairs:
        if reason := likelihood_obstacle(opened[first].model, opened[second].model):
            raise MethodError(f"Cannot compare {first!r} and {second!r}: {reason}")
    if not by_evidence:
        return
    for name, fitted in opened.items():
        if reason := lacks_evidence(fitted.model):
            raise MethodError(f"{name!r} has no Bayes factor. {reason} {_OR_LOO}")
    for first, second in pairs:
        if reason := evidence_obstacle(opened[first].model, opened[second].model):
            raise MethodError(f"{first!r} and {second!r} have no Bayes factor: {reason} {_OR_LOO}")


def _by_loo(
    opened: Mapping[str, Fitted],
    size: int | None,
    rng: np.random.Generator,
    notes: list[str],
) -> dict[str, object]:
    for name, fitted in opened.items():
        if fitted.count < 100:
            raise OptionError(f"LOO needs at least 100 draws, and {name!r} has {fitted.count}. Raise draws.")
    chosen, found = leave_one_out(opened, size, rng)
    for (name, fitted), terms in zip(opened.items(), found, strict=True):
        if poor := np.count_nonzero((terms.pareto_k > _GOOD_K) & (terms.penalty > _SLIGHT)):
            notes.append(
                f"{name}: {poor} row(s) have a Pareto k above {_GOOD_K}: each moves the posterior so much that its "
                "LOO term is unreliable, and probably too high. Prefer the Bayes factor."
            )
            warn(notes[-1], ConvergenceWarning)
        if "mu" in fitted.model.parameters and fitted.sample.floor is None:
            notes.append(
                f"{name}: no draw has a location above a column's smallest value, as a fit without that row would, "
                "so elpd_loo may be too high by about 1 a column."
            )
    elpd, errors = np.transpose([chosen.total(terms.guess, terms.elpd) for terms in found])
    best = found[elpd.argmax()]
    differences = [(terms.guess - best.guess, terms.elpd - best.elpd) for terms in found]
    columns: dict[str, object] = {
        "elpd_loo": elpd,
        "se": [chosen.spread(terms.guess, terms.elpd) for terms in found],
        "elpd_diff": elpd - elpd.max(),
        "dse": [chosen.spread(*each) for each in differences],
        "p_loo": [chosen.total(terms.guessed_penalty, terms.penalty)[0] for terms in found],
        "pareto_k": [terms.pareto_k.max() for terms in found],
    }
    if len(chosen.rows) == len(best.guess):
        return columns
    notes.append(
        f"LOO is estimated from {len(chosen.rows):,} of the {len(best.guess):,} rows. If subsampling_dse is not small "
        "beside elpd_diff or dse, raise subsample."
    )
    return columns | {"subsampling_se": errors, "subsampling_dse": [chosen.total(*each)[1] for each in differences]}
