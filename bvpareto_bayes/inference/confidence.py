"""From an estimate and a request to a table of confidence limits: by its errors, its profile or a bootstrap."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import (
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    MethodError,
    OptionError,
    one_of,
    warn,
)
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Errors, Estimate, Stopping
from bvpareto_bayes.models.mle import profiles
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, flatten, unflatten
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.parallel import share
from bvpareto_bayes.support.threads import Progress, allowed_cores

_BOOTSTRAPS = ("percentile", "studentised")
_INTERVALS = ("auto", "profile", "wald", "log-wald", "pivot", *_BOOTSTRAPS)
_RESAMPLING = ("auto", "parametric", "nonparametric")
_NORMAL_DRAWS, _RESAMPLED = 1999, 199
_MAX_REPLICATES = 1_000_000
_PRECISE = 0.03
"""With a smaller relative error, the profile likelihood is as good as quadratic, and slow to follow."""
_CHUNK = 8
_FAR = 100.0
_FEWEST = 0.5
"""With less than this share of the replicates usable, the rest say nothing of the estimator."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, with all that is needed to make it again from other data."""

    model: Model
    estimate: Estimate
    method: str
    stopping: Stopping

    @cached_property
    def draws(self) -> tuple[Values, str]:
        """The estimate, then draws that show its uncertainty; and where they come from. The seed is fixed."""
        estimate = self.estimate
        if estimate.missing.any():
            raise MethodError("This likelihood has no maximum, so there is no estimate to analyse. Use a Bayesian fit.")
        draws = estimate.normal_approximation(_NORMAL_DRAWS, np.random.default_rng(0)) if estimate.maximises else {}
        source = "the observed information"
        if not (draws and np.isfinite(flatten(draws)).all()):
            found = self.bootstrap(self.model.can_simulate, False, _RESAMPLED, 0, 1)[0]
            usable = found[np.isfinite(found).all(axis=1)]
            if len(usable) < 0.9 * _RESAMPLED:
                raise MethodError("The likelihood is too flat to say how uncertain this estimate is. Use bv.fit.")
            draws, source = unflatten(usable, estimate.values), f"a bootstrap of {len(usable)} replicates"
        return {
            name: np.insert(draws[name], 0, estimate.values[name], axis=0) for name in self.model.parameters
        }, source

    def bootstrap(self, parametric: bool, studentised: bool, count: int, seed: int, cores: int) -> np.ndarray:
        """The replicates' estimates; their errors if ``studentised``; and 1 for those without a maximum or convergence.

        Each has its own seed, so the result is the same whatever ``cores`` is. One that fails is NaN.
        """
        seeds, parts = np.random.SeedSequence(seed).spawn(count), []
        chunks = [seeds[start : start + _CHUNK] for start in range(0, count, _CHUNK)]
        with Progress("Bootstrap", len(chunks)) as progress:
            for part in share(partial(self._replicates, parametric, studentised), chunks, cores):
                parts.append(part)
                progress.advance()
        return np.concatenate(parts).swapaxes(0, 1)

    @np.errstate(all="ignore")
    def _replicates(self, parametric: bool, studentised: bool, seeds: list[np.random.SeedSequence]) -> np.ndarray:
        centre = flatten(self.estimate.values)
        results = np.full((len(seeds), 3, len(centre)), np.nan)
        for result, seed in zip(results, seeds, strict=True):
            try:
                model = self.model.resampled(self.estimate.values, parametric, np.random.default_rng(seed))
                found = model.estimate(self.method, self.stopping)
            except InputError:
                continue
            values = flatten(found.values)
            # Without a maximum, what has run far off stands for its limit, which ranks beyond every estimate.
            result[0] = np.where(found.missing & (centre > 0) & (values > _FAR * centre), np.inf, values)
            result[0, found.missing & (values > 0) & (values < centre / _FAR)] = 0.0
            result[2] = found.missing if found.status == NO_MAXIMUM else found.status == NOT_CONVERGED
            if studentised:
                result[1] = found.errors().se
        return results


@np.errstate(all="ignore")
def confidence_table(
    solution: Solution, method: str, prob: float, resample: str, replicates: int, seed: int
) -> pd.DataFrame:
    """The table of `MaximumLikelihood.confint`."""
    from scipy.special import ndtri

    model, found, method = solution.model, solution.estimate, _checked(solution, method, resample)
    estimate, labels, pivots = found.reported, list(model.components()), model.pivots(found.values, prob)
    if method == "pivot" and not pivots:
        raise MethodError("The pivot is for estimated Pareto locations, and this fit has none. Use 'auto'.")
    least, most = profiles.supports(model)
    pivoted, se, limits = np.isin(labels, list(pivots)), np.nan * estimate, np.full((2, len(labels)), np.nan)
    wanted, attrs = ~pivoted & ~np.isnan(estimate), {"interval": method, "prob": prob}
    if method in _BOOTSTRAPS and wanted.any():
        fewest = int(np.ceil(2 / (1 - prob) - 1 - 1e-9))
        count = whole_number(f"For prob={prob:g}, replicates", replicates, fewest, _MAX_REPLICATES)
        parametric = model.can_simulate and resample != "nonparametric"
        attrs |= {"resample": "parametric" if parametric else "nonparametric", "random_seed": seed}
        results = solution.bootstrap(parametric, method == "studentised", count, seed, allowed_cores())
        se, limits = _from_replicates(found, results, method == "studentised", prob, wanted)
    elif method != "pivot" and wanted.any():
        errors = found.errors()
        if method in ("wald", "log-wald"):
            errors = Errors(errors.se, (least == 0) & (estimate > 0) & (method == "log-wald"))
        se = errors.se
        if method != "profile":
            limits = _stepped(estimate, errors, ndtri([[(1 - prob) / 2], [(1 + prob) / 2]]))
            wanted &= (method == "auto") & ~(se < _PRECISE * np.abs(estimate))
        parts = found.profiles() if wanted.any() else ()
        if method == "profile" and not parts:
            raise MethodError(
                "This likelihood jumps in too many directions, or has too many effects, to follow its profile. "
                "Use 'auto'."
            )
        for part in parts:
            ends = profiles.limits(part, prob, wanted[part.scalars])
            limits[:, part.scalars] = np.where(np.isnan(ends), limits[:, part.scalars], ends)
    if pivots:
        se[pivoted], limits[:, pivoted] = np.nan, np.transpose(list(pivots.values()))
    lower, upper = np.clip(limits, least, most)
    table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index=labels)
    table.loc[np.isnan(estimate)] = np.nan
    table = table[pivoted] if method == "pivot" else table
    if lacking := ", ".join(table.index[table["estimate"].notna() & table[["lower", "upper"]].isna().any(axis=1)]):
        reason = "too few replicates gave one" if method in _BOOTSTRAPS else "the likelihood is too flat"
        warn(f"There is no interval for {lacking}: {reason}. Use a Bayesian fit.", EstimateWarning)
    table.attrs = attrs
    return table


def interval_named(method: object) -> str:
    """A user's choice of interval."""
    return one_of("interval method", method, _INTERVALS)


def _checked(solution: Solution, given: str, resample: str) -> str:
    method, resample = interval_named(given), one_of("resample", resample, _RESAMPLING)
    if not solution.estimate.maximises and method not in ("pivot", "percentile"):
        if method != "auto":
            raise MethodError(
                f"{method!r} needs the observed information, which describes only the maximum of the likelihood, and "
                f"{solution.method!r} does not reach it here. Use 'percentile', or estimate with method='auto'."
            )
        method = "percentile"
    if resample != "auto" and method not in _BOOTSTRAPS:
        raise OptionError("resample applies to a bootstrap. Ask for a 'percentile' or 'studentised' interval with it.")
    if resample == "parametric" and not solution.model.can_simulate:
        raise MethodError(
            "A parametric bootstrap must censor its samples as the data were, and the rule is not known. "
            "Use resample='nonparametric'."
        )
    return method


def _stepped(estimate: np.ndarray, errors: Errors, multiples: np.ndarray) -> np.ndarray:
    """The estimates moved by so many standard errors, each on its own scale."""
    move = multiples * errors.se
    return np.where(errors.logarithmic, estimate * np.exp(move / estimate), estimate + move)


def _percentiles(replicates: np.ndarray, prob: float) -> np.ndarray:
    """Each column's equal-tailed order statistics, without interpolation since some may be infinite."""
    counts = np.sum(~np.isnan(replicates), axis=0)
    ranks = np.maximum((counts + 1) * (1 - prob) / 2 + 1e-9, 1).astype(int)
    limits = np.take_along_axis(np.sort(replicates, axis=0), np.array([ranks - 1, counts - ranks]), axis=0)
    return np.where(counts >= _FEWEST * len(replicates), limits, np.nan)


def _from_replicates(
    found: Estimate, results: np.ndarray, studentised: bool, prob: float, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors, and the limits."""
    values, their_errors, doubtful = results
    failed = np.isnan(their_errors if studentised else values)[:, used].any(axis=1)
    unsettled = (doubtful[:, used] > 0).any(axis=1) & ~failed
    if failed.any() or unsettled.any():
        warn(
            f"Of {len(values)} bootstrap replicates, {failed.sum()} gave no estimate or standard error and were left "
            f"out; {unsettled.sum()} had no maximum or did not converge, and count where they were heading.",
            ConvergenceWarning,
        )
    if not studentised:
        return np.where(np.isinf(values).any(axis=0), np.inf, pd.DataFrame(values).std()), _percentiles(values, prob)
    errors, estimate = found.errors(), found.reported
    pivots = np.where(errors.logarithmic, values * np.log(values / estimate), values - estimate) / their_errors
    return errors.se, _stepped(estimate, errors, -_percentiles(pivots, prob)[::-1])
