"""From an estimate and a request to a table of confidence limits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, MethodError, OptionError, unknown, warn
from bvpareto_bayes.inference import intervals
from bvpareto_bayes.inference.bootstrap import Bootstrap, can_simulate
from bvpareto_bayes.models.estimate import Estimate, Stopping, components
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.estimators import pivots
from bvpareto_bayes.models.shocks.estimators.information import Errors, standard_errors
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.support.arguments import whole_number

_BOOTSTRAPS = ("percentile", "studentised")
_INTERVALS = ("auto", "wald", "log-wald", "pivot", *_BOOTSTRAPS)
_SPELLINGS = {"bootstrap": "percentile", "studentized": "studentised", "louis": "wald"}
_RESAMPLING = ("auto", "parametric", "nonparametric")
_MAX_REPLICATES = 1_000_000


class Resampling(NamedTuple):
    """How a bootstrap is to be run."""

    resample: str
    replicates: int
    seed: int
    cores: int
    progressbar: bool


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, with all that is needed to make it again from other data."""

    model: ShockProblem | LomaxProblem
    estimate: Estimate
    method: str
    stopping: Stopping


def confidence_table(solution: Solution, method: Any, prob: float, resampling: Resampling) -> pd.DataFrame:
    """The table of `MaximumLikelihood.confint`."""
    model, estimate = solution.model, solution.estimate.reported
    method, (names, labels) = _checked(solution, method, resampling.resample), components(model)
    pivoted = (names == "mu") & (isinstance(model, ShockProblem) and pivots.has_pivot(model))
    se, lower, upper = np.full((3, len(names)), np.nan)
    attrs: dict[str, Any] = {"interval": method, "prob": prob}
    if method == "pivot":
        if not pivoted.any():
            raise MethodError("The pivot is for estimated Pareto locations, and this fit has none. Use 'auto'.")
    elif method not in _BOOTSTRAPS:
        errors = standard_errors(model, solution.estimate)
        if method != "auto":
            errors = Errors(errors.se, (names != "mu") & (estimate > 0) & (method == "log-wald"))
        se, (lower, upper) = errors.se, intervals.wald(estimate, errors, prob)
    elif not np.isnan(estimate).all():
        fewest = int(np.ceil(2 / (1 - prob) - 1 - 1e-9))
        count = whole_number(f"For prob={prob:g}, replicates", resampling.replicates, fewest, _MAX_REPLICATES)
        job = _bootstrap(solution, resampling.resample, method == "studentised")
        attrs |= {"resample": "parametric" if job.parametric else "nonparametric", "random_seed": resampling.seed}
        results = job.run(count, resampling.seed, resampling.cores, resampling.progressbar)
        se, (lower, upper) = _from_replicates(job, results, prob, ~pivoted & ~np.isnan(estimate))

    if isinstance(model, ShockProblem) and pivoted.any() and not np.isnan(estimate).all():
        p = model.parameters(solution.estimate.values)
        se[pivoted], (lower[pivoted], upper[pivoted]) = np.nan, pivots.location_limits(model, p, prob)
    lower, upper = intervals.within_range(names, (lower, upper))
    table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)
    table.loc[np.isnan(estimate)] = np.nan
    table = table[pivoted] if method == "pivot" else table
    if lacking := list(table.index[table["estimate"].notna() & table["lower"].isna()]):
        reason = "too few replicates gave one" if method in _BOOTSTRAPS else "the likelihood is too flat"
        warn(f"There is no interval for {', '.join(lacking)}: {reason}. Use a Bayesian fit.", EstimateWarning)
    table.attrs = attrs
    return table


def _checked(solution: Solution, method: Any, resample: Any) -> str:
    method = _SPELLINGS.get(method, method) if isinstance(method, str) else method
    if not isinstance(method, str) or method not in _INTERVALS:
        raise unknown("interval method", method, _INTERVALS)
    if not isinstance(resample, str) or resample not in _RESAMPLING:
        raise unknown("resample", resample, _RESAMPLING)
    if not solution.estimate.maximises and method not in ("pivot", "percentile"):
        if method != "auto":
            raise MethodError(
                f"{method!r} needs the observed information, which describes only the maximum of the likelihood, and "
                f"{solution.method!r} does not reach it here. Use 'percentile', or estimate with method='auto'."
            )
        method = "percentile"
    if resample != "auto" and method not in _BOOTSTRAPS:
        raise OptionError("resample applies to a bootstrap. Ask for a 'percentile' or 'studentised' interval with it.")
    return method


def _bootstrap(solution: Solution, resample: str, studentised: bool) -> Bootstrap:
    possible = can_simulate(solution.model)
    if resample == "parametric" and not possible:
        raise MethodError(
            "A parametric bootstrap must censor its samples as the data were, and the rule is not known. "
            "Use resample='nonparametric'."
        )
    parametric = possible and resample != "nonparametric"
    return Bootstrap(solution.model, solution.estimate, solution.method, solution.stopping, parametric, studentised)


@np.errstate(all="ignore")
def _from_replicates(
    job: Bootstrap, results: np.ndarray, prob: float, used: np.ndarray
) -> tuple[np.ndarray, intervals.Limits]:
    values, their_errors, doubtful = results.transpose(1, 0, 2)
    failed = np.isnan(their_errors if job.studentised else values)[:, used].any(axis=1)
    unsettled = (doubtful[:, used] > 0).any(axis=1) & ~failed
    troubles = {
        f"gave no {'standard error' if job.studentised else 'estimate'} and were left out": failed.sum(),
        "had no maximum or did not converge, and count where they were heading": unsettled.sum(),
    }
    if seen := [f"{count} {trouble}" for trouble, count in troubles.items() if count]:
        warn(f"Of {len(values)} bootstrap replicates, {'; '.join(seen)}.", ConvergenceWarning)
    if job.studentised:
        errors = standard_errors(job.model, job.estimate)
        return errors.se, intervals.studentised(job.estimate.reported, errors, values, their_errors, prob)
    spread = np.where(np.isinf(values).any(axis=0), np.inf, pd.DataFrame(values).std().to_numpy())
    return spread, intervals.percentile(values, prob)
