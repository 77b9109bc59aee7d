"""The published EM algorithms for the shock models: each a choice of counts, of missing data and of scale update."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding, Stopping
from bvpareto_bayes.models.estimation.iteration import Chart, iterate
from bvpareto_bayes.models.shocks.estimators.expectation import Counts, Expectation, Exposures, expect
from bvpareto_bayes.models.shocks.estimators.margins import Margins
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels.rows import Rows

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


ScaleUpdate = Callable[[Margins, np.ndarray, np.ndarray], np.ndarray]

_WIDENINGS = 12
_EXPONENTIAL = 1e3
"""A tail index that only an iteration on its way to the exponential limit reaches."""

_RUNS_AWAY = Finding(
    NO_MAXIMUM,
    "This method has no estimate: a scale and its rate grow without end, as a column is no heavier than exponential. "
    "Fix scale, or use method='auto'.",
)


def gradient_step(margins: Margins, alpha: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """One step up each column's mean log likelihood. Its curvature in the log scale is below 1, so rate 1 is safe."""
    return sigma * np.exp(np.clip(margins.score(alpha, sigma), -1, 1))


def fixed_point_step(margins: Margins, alpha: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """One round of each column's likelihood equation for its scale."""
    return sigma * (1 + margins.score(alpha, sigma))


@dataclass(frozen=True)
class Scheme:
    """One EM algorithm.

    Attributes
    ----------
    scales
        How unknown scales follow the rates. Without it, they stay at each column's own estimate.
    expected_counts
        The numbers of tied rows and of rows on each side are replaced by their expectations.
    latent_times
        What is missing is the time of every shock, not only which ones struck (Asimit, Furman and Vernic, 2016).
    mean_ties
        A tie that Block-Basu data lack is put at its mean value, rather than given its mean exposure.
    two_stages
        The rows keep their first sides until the scales have settled.
    """

    scales: ScaleUpdate | None = None
    expected_counts: bool = False
    latent_times: bool = False
    mean_ties: bool = False
    two_stages: bool = False


@np.errstate(all="ignore")
def run_em(problem: "ShockModel", stopping: Stopping, scheme: Scheme) -> Estimate:
    """Iterate a scheme from each column's own fit. With known margins and the exact E-step, it is a true EM."""
    margins, family = Margins(problem), problem.family
    sigma, findings = margins.fitted
    update = scheme.scales if problem.scale is None else None
    if findings and update is not None:
        sigma, findings = np.where(margins.rates(sigma) > _EXPONENTIAL, 10 * problem.spread, sigma), ()
    c = 1 / float(np.log(margins.excess / sigma[:, None]).std()) if "c" in family.extras else None
    fixed = margins.exposures(sigma, c)
    rates = 1 / fixed.values[1:].mean(axis=1)
    p = Parameters(
        np.r_[rates.min() / 2, rates - rates.min() / 2], margins.mu, sigma, 0.5 if family.compound else None, c
    )
    if findings:
        return margins.estimate(p, 0, findings, 0.0)

    def runs_away(p: Parameters) -> bool:
        return update is not None and p.alpha.max() > _EXPONENTIAL and margins.rates(p.sigma).max() > _EXPONENTIAL

    def step(p: Parameters, leaders: np.ndarray | None = None) -> Parameters:
        data = fixed
        if update is not None:
            if runs_away(p):
                return p._replace(sigma=p.sigma * np.nan)  # Which ends the iteration.
            p = p._replace(sigma=update(margins, p.alpha, p.sigma))
            data = margins.exposures(p.sigma, leaders=leaders)
        expected = _expectation(problem, scheme, p, data)
        if p.c is not None:
            c = _best_c(margins, expected.strikes, p.c)
            return p._replace(alpha=expected.strikes / margins.exposures(p.sigma, c).totals, c=c)
        return p._replace(alpha=expected.rates, theta=p.theta and min(expected.rows / expected.copies, 1.0))

    first_steps = 0
    if scheme.two_stages and update is not None:
        leaders = fixed.values[1:].argmax(axis=0)
        p, first = iterate(lambda p: step(p, leaders), p, lambda p: np.log(p.sigma), stopping, chart=_CHART)
        first_steps = first.steps
    true_em = margins.known and not (scheme.expected_counts or scheme.mean_ties)
    p, run = iterate(step, p, _gauge, stopping, Rows(problem).log_likelihood if true_em else None, _CHART)
    findings = (_RUNS_AWAY,) if runs_away(p) else run.findings()
    estimate = margins.estimate(p, first_steps + run.steps, findings, min(100 * stopping.tol, 1e-3), true_em)
    return replace(estimate, trace=run.trace, notes=(*estimate.notes, *run.notes))


def _logs(p: Parameters) -> np.ndarray:
    return np.log(np.maximum(np.r_[p.alpha, p.sigma, p.theta or 1.0, p.c or 1.0], 1e-300))


def _from_logs(logs: np.ndarray, like: Parameters) -> Parameters:
    alpha, sigma, (theta, c) = np.split(np.exp(logs), [len(like.alpha), -2])
    moved = not np.allclose(sigma, like.sigma, rtol=1e-13, atol=0)
    extras = {"theta": like.theta and min(theta, 1.0), "c": like.c and c}
    return like._replace(alpha=alpha, sigma=sigma if moved else like.sigma, **extras)


_CHART = Chart(_logs, _from_logs)


def _gauge(p: Parameters) -> np.ndarray:
    """Shares, not their logarithms, so that an iteration can converge to the boundary."""
    total = p.alpha.sum()
    return np.concatenate([p.alpha / total, np.log(p.sigma), np.log([total, p.theta or 1.0, p.c or 1.0])])


def _expectation(problem: "ShockModel", scheme: Scheme, p: Parameters, data: Exposures) -> Expectation:
    rows, tie_exposure = problem.sample.rows, None
    if scheme.expected_counts:
        data = replace(data, counts=Counts.expected(p.alpha, rows))
    if scheme.mean_ties:
        if p.alpha.sum() <= 1:
            raise MethodError(
                "method='em-mean-ties' fails on these data: it came to rates whose sum is at most 1, where a tie has "
                "no mean. Use method='em'."
            )
        tie_exposure = np.log1p(1 / (p.alpha.sum() - 1))
    expected = expect(problem.family, p.alpha, p.theta, data, tie_exposure)
    if not scheme.latent_times:
        return expected
    # A shock that did not strike comes later, by an exponential time with its own rate.
    waiting = (rows - expected.strikes) / p.alpha
    return expected._replace(strikes=np.full(len(p.alpha), float(rows)), exposure=expected.exposure + waiting)


def _best_c(margins: Margins, strikes: np.ndarray, c: float) -> float:
    """Burr III's conditional M-step: the ``c`` that is best when the rates follow it (Azizi and Sayyareh, 2019)."""
    from scipy.optimize import brentq
    from scipy.special import expit

    assert margins.top is not None
    logs = np.log(margins.excess / margins.fitted[0][:, None])
    logs = np.vstack([logs.min(axis=0), logs])
    # A tied row has one density factor, where any other has two.
    counted = (~margins.top | (margins.top.cumsum(axis=1) == 1)).T

    def slope(log_c: float) -> float:
        power = -np.exp(log_c) * logs
        growth = power * expit(power)
        of_rates = strikes @ (growth.sum(axis=1) / np.logaddexp(0.0, power).sum(axis=1))
        return float((1 + power[1:] - growth[1:])[counted].sum() - of_rates)

    here = np.log(c)
    uphill = np.copysign(0.01, slope(here))
    for widening in range(_WIDENINGS):
        there = here + uphill * 2**widening
        if slope(there) * uphill < 0:
            return float(np.exp(brentq(slope, here, there, xtol=1e-14)))
    return np.nan
