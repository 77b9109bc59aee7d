"""From an estimate and a request to a table of confidence limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, MethodError, OptionError, unknown, warn
from bvpareto_bayes.inference import intervals, profiles
from bvpareto_bayes.inference.bootstrap import Bootstrap
from bvpareto_bayes.models.estimate import Errors, Estimate, Stopping
from bvpareto_bayes.models.model import Model, components
from bvpareto_bayes.models.parameters import Values, unflatten
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.support.arguments import whole_number

_BOOTSTRAPS = ("percentile", "studentised")
_INTERVALS = ("auto", "profile", "wald", "log-wald", "pivot", *_BOOTSTRAPS)
_SPELLINGS = {"bootstrap": "percentile", "studentized": "studentised", "louis": "wald"}
_RESAMPLING = ("auto", "parametric", "nonparametric")
_NORMAL_DRAWS, _RESAMPLED = 1999, 199
_MAX_REPLICATES = 1_000_000
_PRECISE = 0.03
"""With a smaller relative error, the profile likelihood is as good as quadratic, and slow to follow."""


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

    model: Model
    estimate: Estimate
    method: str
    stopping: Stopping

    @cached_property
    def draws(self) -> tuple[Values, str]:
        return sampling_draws(self)


def confidence_table(solution: Solution, method: object, prob: float, resampling: Resampling) -> pd.DataFrame:
    """The table of `MaximumLikelihood.confint`."""
    model, estimate = solution.model, solution.estimate.reported
    method, labels = _checked(solution, method, resampling.resample), list(components(model))
    supports = [
        model.parameters[name].support if name in model.parameters else POSITIVE for name in components(model).values()
    ]
    least, most = np.transpose(supports)
    pivots = model.pivots(solution.estimate.values, prob)
    pivoted, (se, lower, upper) = np.isin(labels, list(pivots)), np.full((3, len(labels)), np.nan)
    attrs: dict[str, Any] = {"interval": method, "prob": prob}
    if method == "pivot":
        if not pivoted.any():
            raise MethodError("The pivot is for estimated Pareto locations, and this fit has none. Use 'auto'.")
    elif method not in _BOOTSTRAPS:
        errors = solution.estimate.errors()
        if method in ("wald", "log-wald"):
            errors = Errors(errors.se, (least == 0) & (estimate > 0) & (method == "log-wald"))
        se, (lower, upper) = errors.se, intervals.wald(estimate, errors, prob)
        if method in ("auto", "profile") and not np.isnan(estimate).all():
            wanted = ~pivoted & ((method == "profile") | ~(se < _PRECISE * np.abs(estimate)))
            found = _profiled(solution, prob, wanted, method == "profile")
            lower, upper = found if method == "profile" else np.where(np.isnan(found), (lower, upper), found)
    elif not np.isnan(estimate).all():
        fewest = int(np.ceil(2 / (1 - prob) - 1 - 1e-9))
        count = whole_number(f"For prob={prob:g}, replicates", resampling.replicates, fewest, _MAX_REPLICATES)
        job = _bootstrap(solution, resampling.resample, method == "studentised")
        attrs |= {"resample": "parametric" if job.parametric else "nonparametric", "random_seed": resampling.seed}
        results = job.run(count, resampling.seed, resampling.cores, resampling.progressbar)
        se, (lower, upper) = _from_replicates(job, results, prob, ~pivoted & ~np.isnan(estimate))

    if pivots:
        se[pivoted], (lower[pivoted], upper[pivoted]) = np.nan, np.transpose(list(pivots.values()))
    lower, upper = np.clip(lower, least, most), np.clip(upper, least, most)
    table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)
    table.loc[np.isnan(estimate)] = np.nan
    table = table[pivoted] if method == "pivot" else table
    if lacking := list(table.index[table["estimate"].notna() & table[["lower", "upper"]].isna().any(axis=1)]):
        reason = "too few replicates gave one" if method in _BOOTSTRAPS else "the likelihood is too flat"
        warn(f"There is no interval for {', '.join(lacking)}: {reason}. Use a Bayesian fit.", EstimateWarning)
    table.attrs = attrs
    return table


def _profiled(solution: Solution, prob: float, wanted: np.ndarray, demanded: bool) -> np.ndarray:
    """The profile likelihood limits of the ``wanted`` components, and NaN for the rest."""
    found = np.full((2, len(wanted)), np.nan)
    parts = solution.estimate.profiles() if wanted.any() else ()
    if demanded and not parts:
        raise MethodError(
            "This likelihood jumps in too many directions, or has too many effects, to follow its profile. Use 'auto'."
        )
    for part in parts:
        found[:, part.scalars] = profiles.limits(part, prob, wanted[part.scalars])
    return found


def sampling_draws(solution: Solution) -> tuple[Values, str]:
    """The estimate, then draws that show its uncertainty; and where they come from. The seed is fixed."""
    model, estimate = solution.model, solution.estimate
    if estimate.missing.any():
        raise MethodError("This likelihood has no maximum, so there is no estimate to analyse. Use a Bayesian fit.")
    if estimate.maximises:
        draws, source = (
            estimate.normal_approximation(_NORMAL_DRAWS, np.random.default_rng(0)),
            "the observed information",
        )
    if not estimate.maximises or not all(np.isfinite(each).all() for each in draws.values()):
        found = _bootstrap(solution, "auto", False).run(_RESAMPLED, 0, 1, True)[:, 0]
        usable = found[np.isfinite(found).all(axis=1)]
        if len(usable) < 0.9 * len(found):
            raise MethodError("The likelihood is too flat to say how uncertain this estimate is. Use a Bayesian fit.")
        draws, source = unflatten(usable, estimate.values), f"a bootstrap of {len(usable)} replicates"
    return {name: np.concatenate([estimate.values[name][None], draws[name]]) for name in model.parameters}, source


def interval_named(method: object) -> str:
    """A user's choice of interval."""
    method = _SPELLINGS.get(method, method) if isinstance(method, str) else method
    if not isinstance(method, str) or method not in _INTERVALS:
        raise unknown("interval method", method, _INTERVALS)
    return method


def _checked(solution: Solution, given: object, resample: object) -> str:
    method = interval_named(given)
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
    possible = solution.model.can_simulate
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
        errors = job.estimate.errors()
        return errors.se, intervals.studentised(job.estimate.reported, errors, values, their_errors, prob)
    spread = np.where(np.isinf(values).any(axis=0), np.inf, pd.DataFrame(values).std().to_numpy())
    return spread, intervals.percentile(values, prob)
