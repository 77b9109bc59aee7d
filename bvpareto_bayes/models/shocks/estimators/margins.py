"""Locations and scales from each column alone, as the published estimators take them, and those that do not iterate.

The Marshall-Olkin ones are of Asimit, Furman and Vernic (2016). They choose only the common shock's share of each rate.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding
from bvpareto_bayes.models.mle.lomax_profile import Times, scan_profile
from bvpareto_bayes.models.shocks.estimators.surface import boundaries
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.numerics.roots import root

_NEWTON_STEPS = 100

_MARGINAL = "The margins come from each column alone, so this estimate is not the maximum of the joint likelihood."
_OFF_THE_LINE = (
    "These margins miss the tie line, under which the tied rows are impossible. loglik is taken with them moved onto "
    "it, at the same geometric mean scale."
)

_SHORT_OF_ALL = 1 - 1e-12


class Statistics(NamedTuple):
    """Each shock's cumulative hazards, by row and in all; and the `Roles.counts`."""

    cumulative_hazards: np.ndarray
    totals: np.ndarray
    tied: float
    last: np.ndarray
    earlier: np.ndarray


class Margins:
    """Exact rows, less the fixed locations or else the column minima. Arrays run over margins, then rows.

    Attributes
    ----------
    sigma, findings
        The fixed scales, or those that maximise each column's Lomax likelihood; and a finding for any without one.
    roles
        Where a line that no parameter moves decides them.
    """

    def __init__(self, problem: Geometry) -> None:
        self.problem, sample = problem, problem.sample
        self.mu = sample.ceiling if problem.loc is None else problem.loc
        self.excess = np.ascontiguousarray((sample.values - self.mu).T)
        self.known = problem.loc is not None and problem.scale is not None
        self.roles = Roles.of(problem.family, problem.fixed_line, sample.values) if problem.fixed_line else None
        self._counts = self.roles.counts() if self.roles else None
        self.findings: tuple[Finding, ...] = ()
        if problem.scale is not None:
            self.sigma = problem.scale
            return
        samples = [Times(column, np.ones(len(column))) for column in self.excess]
        scans = [scan_profile(samples)] * len(samples) if problem.shared else [scan_profile([each]) for each in samples]
        self.sigma = np.exp([-scan.log_beta for scan in scans])
        for name, scan in zip(sample.columns, scans, strict=True):
            if not scan.exists:
                lack = f"The Lomax likelihood of column {name!r} has no maximum, so this method has no scale for it."
                self.findings += (Finding(NO_MAXIMUM, f"{lack} Fix scale, or use method='auto'."),)

    def rates(self, sigma: np.ndarray) -> np.ndarray:
        """Each column's own estimate of its tail index, ``alpha0 + alpha_j``."""
        return 1 / np.log1p(self.excess / sigma[:, None]).mean(axis=1)

    def statistics(self, sigma: np.ndarray, c: float | None = None, leaders: np.ndarray | None = None) -> Statistics:
        """``leaders`` holds each row's last margin, whatever the scales say."""
        own, rows = self.problem.family.cumulative_hazard(np, self.excess / sigma[:, None], c), self.problem.sample.rows
        cumulative_hazards = np.concatenate(
            [[own.max(axis=0) if leaders is None else own[leaders, np.arange(rows)]], own]
        )
        counts = self._counts
        if counts is None:
            first = np.count_nonzero(own[0] >= own[1])
            counts = 0, np.array([first, rows - first]), np.array([rows - first, first])
        return Statistics(cumulative_hazards, cumulative_hazards.sum(axis=1), *counts)

    def _pooled(self, each: np.ndarray) -> np.ndarray:
        return np.full(len(each), each.mean()) if self.problem.shared else each

    def score(self, alpha: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The slope of each column's mean log likelihood in its log scale."""
        share, decay = self.excess / (self.excess + sigma[:, None]), (alpha[0] + alpha[1:])[:, None]
        if not self.problem.family.singular:
            own, other = alpha[1:, None], alpha[:0:-1, None]
            gone = -np.expm1(-other * np.log1p(self.excess / sigma[:, None]))
            decay = decay - alpha[0] * other * (1 - gone) / (own + alpha[0] * gone)
        return self._pooled(((decay + 1) * share).mean(axis=1) - 1)

    def solved(self, alpha: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The scales at which a singular family's `score` is zero, by Newton's method from ``sigma``."""
        weights = (alpha[0] + alpha[1:] + 1) / self.excess.shape[1]
        for _ in range(_NEWTON_STEPS):
            share = self.excess / (self.excess + sigma[:, None])
            total = share.sum(axis=1)
            slope = self._pooled(weights * (total - np.einsum("ij,ij->i", share, share)))
            move = np.clip(self._pooled(weights * total - 1) / slope, -1, 1)
            sigma = sigma * np.exp(move)
            if np.abs(move).max() < 1e-7:
                break
        return sigma

    def estimate(self, p: Parameters, steps: int, findings: tuple[Finding, ...], within: float) -> Estimate:
        """The record of a published estimator that ended at ``p``; ``within`` is its distance from its limit."""
        problem, judged = self.problem, p
        notes: tuple[str, ...] = () if self.known else (_MARGINAL,)
        if problem.line is not None:
            direction, notes = problem.line.direction, (*notes, _OFF_THE_LINE)
            judged = p._replace(mu=problem.highest_loc, sigma=direction * np.exp(np.log(p.sigma / direction).mean()))
        loglik, findings = problem.row_likelihoods(judged).sum(), findings or boundaries(problem, p, within)
        return Estimate(problem.estimated(p), loglik, steps, findings, notes, maximises=False)

    def with_common(self, common: float) -> Estimate:
        """The estimate that keeps each column's own fit, and gives the common shock this much of its rate."""
        rates = self.rates(self.sigma)
        common = min(common, _SHORT_OF_ALL * rates.min())
        return self.estimate(Parameters(np.r_[common, rates - common], self.mu, self.sigma), 0, self.findings, 1e-9)


def pearson(pair: np.ndarray, rates: np.ndarray) -> float:
    if rates.min() <= 2:
        raise MethodError(
            f"Pearson's coefficient needs tail indices above 2, and a column has {rates.min():.3g}. "
            "Use method='moments-kendall' or 'moments-spearman'."
        )
    scaled = max(np.corrcoef(pair)[0, 1], 0.0) * np.sqrt(np.prod(rates / (rates - 2)))
    return float(scaled * (rates.sum() - 2) / (1 + scaled))


def spearman(pair: np.ndarray, rates: np.ndarray) -> float:
    from scipy.stats import rankdata

    rho = max(np.corrcoef(rankdata(pair, axis=1))[0, 1], 0.0)
    return float(2 * rates.sum() * rho / (3 + rho))


def kendall(pair: np.ndarray, rates: np.ndarray) -> float:
    from scipy.stats import kendalltau

    tau = max(kendalltau(*pair).statistic, 0.0)
    return float(rates.sum() * tau / (1 + tau))


def by_moments(matching: Callable[[np.ndarray, np.ndarray], float], margins: Margins) -> Estimate:
    """The common rate that matches a coefficient of two columns with their tail indices, averaged over the pairs."""
    rates = margins.rates(margins.sigma)
    pairs = map(list, combinations(range(len(rates)), 2))
    return margins.with_common(fmean([matching(margins.excess[pair], rates[pair]) for pair in pairs]))


def marginal_then_joint(margins: Margins) -> Estimate:
    """The common rate that maximises the joint likelihood, with each column's own tail index held."""
    data, rates = margins.statistics(margins.sigma), margins.rates(margins.sigma)
    saved, low = data.totals[1:].sum() - data.totals[0], 1e-14 * rates.min()

    def slope(rate: np.ndarray) -> np.ndarray:
        return data.tied / rate + saved - (data.earlier / (rates - rate)).sum()

    found = float(root(slope, low, _SHORT_OF_ALL * rates.min(), xtol=low))
    return margins.with_common(found if found > low else 0.0)


def best_c(logs: np.ndarray, strikes: np.ndarray, densities: np.ndarray, c: float) -> float:
    """Burr III's ``c`` of greatest likelihood when the rates follow it, sought from ``c``; NaN if there is none.

    ``logs`` are those of the standardised values that are exposed to each shock, and ``densities`` those of the values
    that have a density.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    def slope(log_c: float) -> float:
        power, own = -np.exp(log_c) * logs, np.exp(log_c) * densities
        of_rates = strikes @ (np.sum(power * expit(power), axis=1) / np.logaddexp(0.0, power).sum(axis=1))
        return np.sum(1 - own * expit(own)) - of_rates

    here = np.log(c)
    for step in np.copysign(0.01 * 2 ** np.arange(11), slope(here)):
        if slope(here + step) * np.sign(step) < -1e-9:
            return np.exp(brentq(slope, here, here + step, xtol=1e-14))
    return np.nan


def by_univariate_fits(margins: Margins) -> Estimate:
    """Burr III, fitted to each column and to the row maximum alone (Azizi and Sayyareh, 2019, section 5).

    ``c`` is the mean of the three fits' own. Given it, each has a rate that is a sum of the shocks' rates.
    """
    from scipy.stats import kstest

    logs = np.log(margins.excess / margins.sigma[:, None])
    series = np.vstack([logs, logs.max(axis=0)])
    shapes, notes, findings = [], [], []
    for name, each in zip((*margins.problem.sample.columns, "The row maximum"), series, strict=True):
        c = best_c(each[None], np.array([len(each)]), each, 1 / np.abs(each).mean())
        shapes.append(c)
        if np.isnan(c):
            findings.append(Finding(NO_MAXIMUM, f"{name} has no Burr III maximum on its own. Use method='auto'."))
            continue
        e = np.logaddexp(0.0, -c * each)
        distance = kstest(np.exp(-e / e.mean()), "uniform").statistic
        notes.append(f"{name} alone: c = {c:.6g}, k = {1 / e.mean():.6g}; Kolmogorov-Smirnov distance {distance:.4f}.")
    c = float(np.nan_to_num(np.mean(shapes), nan=1.0))
    *own, total = 1 / np.logaddexp(0.0, -c * series).mean(axis=1)
    common = np.clip(sum(own) - total, 0.0, _SHORT_OF_ALL * min(own))
    p = Parameters(np.r_[common, own - common], margins.mu, margins.sigma, c=c)
    estimate = margins.estimate(p, 0, tuple(findings), 1e-9)
    return replace(estimate, notes=(*notes, *estimate.notes))
