"""The published EM algorithms for the shock models: each a choice of counts, of missing data and of scale update.

Had each row shown which shocks struck it, a shock's rate would be estimated by its strikes over its cumulative hazard.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding, Stopping
from bvpareto_bayes.models.mle.iteration import iterate
from bvpareto_bayes.models.shocks.estimators.margins import Margins, Statistics, best_c
from bvpareto_bayes.models.shocks.family import MARSHALL_OLKIN, Parameters, ShockFamily
from bvpareto_bayes.models.shocks.kernels.rows import Rows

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


class Method(NamedTuple):
    """A published estimator for exact rows: a ``closed`` form, or else an EM algorithm.

    Attributes
    ----------
    scales
        How unknown scales follow the rates. Without it, Lomax columns keep their own estimates.
    expected_counts
        The numbers of tied rows and of rows on each side are replaced by their expectations.
    latent_times
        What is missing is the time of every shock, not only which ones struck (Asimit, Furman and Vernic, 2016).
    mean_ties
        A tie that Block-Basu data lack is put at its mean value, rather than given its mean cumulative hazard.
    two_stages
        The rows keep their first sides until the scales have settled.
    uses_ties
        It needs to know which rows are tied.
    """

    families: tuple[ShockFamily, ...] = (MARSHALL_OLKIN,)
    closed: Callable[[Margins], Estimate] | None = None
    scales: Callable[[Margins, np.ndarray, np.ndarray], np.ndarray] | None = None
    expected_counts: bool = False
    latent_times: bool = False
    mean_ties: bool = False
    two_stages: bool = False
    uses_ties: bool = True


def run_em(margins: Margins, method: Method, stopping: Stopping) -> Estimate:
    """Iterate from each column's own fit. With known margins and the exact E-step, it is a true EM."""
    problem, sigma, findings = margins.problem, margins.sigma, margins.findings
    family, shocks = problem.family, len(sigma) + 1
    method = method._replace(expected_counts=method.expected_counts and family.singular)
    # Block-Basu columns are not Lomax, so their scales have no estimate of their own to stay at.
    update = method.scales if family.singular else gradient_step
    if problem.scale is not None:
        update = None
    if findings and update:
        sigma, findings = np.where(margins.rates(sigma) > _EXPONENTIAL, 10 * problem.spread, sigma), ()
    extra = 1 / np.log(margins.excess / sigma[:, None]).std() if family.burr else 0.5
    fixed = margins.statistics(sigma, extra)
    rates = problem.sample.rows / fixed.totals[1:]
    # A state is the rates, the scales, and theta or c if the family has one.
    state = np.r_[rates.min() / 2, rates - rates.min() / 2, sigma, extra]

    def named(x: np.ndarray) -> Parameters:
        sigma, extra = x[..., shocks:-1], x[..., -1][()]
        extras = dict.fromkeys(family.extras, np.minimum(extra, 1.0) if family.compound else extra)
        return Parameters(x[..., :shocks], margins.mu + 0 * sigma, sigma, **extras)

    def runs_away(x: np.ndarray) -> bool:
        return bool(update) and x[:shocks].max() > _EXPONENTIAL and margins.rates(x[shocks:-1]).max() > _EXPONENTIAL

    def step(x: np.ndarray, leaders: np.ndarray | None = None) -> np.ndarray:
        alpha, sigma, extra, data = x[:shocks], x[shocks:-1], x[-1], fixed
        if runs_away(x):
            return x * np.nan  # Which ends the iteration.
        if update:
            sigma = update(margins, alpha, sigma)
            data = margins.statistics(sigma, leaders=leaders)
        strikes, totals, theta = _expectation(
            margins, method, alpha, min(extra, 1.0) if family.compound else None, data
        )
        if margins.roles and family.burr:  # The conditional M-step of Azizi and Sayyareh (2019).
            logs = np.log(margins.excess / sigma[:, None])
            extra = best_c(np.vstack([logs.min(axis=0), logs]), strikes, logs[margins.roles.has_density.T], extra)
            totals = margins.statistics(sigma, extra).totals
        return np.concatenate([strikes / totals, sigma, [theta or extra]])

    def gauge(x: np.ndarray) -> np.ndarray:
        """Shares, not their logarithms, so that an iteration can converge to the boundary."""
        total = x[:shocks].sum()
        return np.concatenate([x[:shocks] / total, np.log(x[shocks:]), [np.log(total)]])

    if findings:
        return margins.estimate(named(state), 0, findings, 0.0)
    steps = 0
    if method.two_stages and update:
        sided = partial(step, leaders=fixed.cumulative_hazards[1:].argmax(axis=0))
        state, steps, *_ = iterate(sided, state, lambda x: np.log(x[shocks:]), stopping, leaps=True)
    true_em = margins.known and not (method.expected_counts or method.mean_ties)
    rows = Rows(problem) if true_em else None
    run = iterate(
        step, state, gauge, stopping, (lambda x: rows.log_likelihoods(named(x))) if rows else None, leaps=True
    )
    findings = (_RUNS_AWAY,) if runs_away(run.end) else run.findings()
    found = margins.estimate(named(run.end), steps + run.steps, findings, min(100 * stopping.tol, 1e-3))
    return replace(found, trace=run.trace, notes=(*found.notes, *run.notes), maximises=true_em)


def _expectation(
    margins: Margins, method: Method, alpha: np.ndarray, theta: float | None, data: Statistics
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The E-step: each shock's expected strikes and total, whose ratio is its next rate; and the next ``theta``."""
    cumulative_hazards, totals, tied, last, earlier = data
    rows = copies = float(cumulative_hazards.shape[1])
    if method.expected_counts:
        first = rows * alpha / alpha.sum()
        tied, last, earlier = first[0], first[:0:-1], first[1:]
    by_common = last * alpha[0] / (alpha[0] + alpha[1:])
    strikes = np.concatenate([[tied + by_common.sum()], earlier + last - by_common])
    if theta and margins.roles:
        # Given a row, N has weights N ** k * odds ** N, where k is the number of strikes that the row shows.
        hazard = alpha @ cumulative_hazards
        odds, rest = (1 - theta) * np.exp(-hazard), theta - (1 - theta) * np.expm1(-hazard)
        each = np.where(margins.roles.tied, 1 + odds, (1 + odds * (4 + odds)) / (1 + odds)) / rest
        totals, copies = cumulative_hazards @ each, each.sum()
    if not margins.problem.family.singular:
        # The rows are those left of a singular sample. Each lost tie had E[N] = 1 / theta and E[N e] = 1 / sum(alpha).
        lost, total = rows * alpha[0] / alpha[1:].sum(), alpha.sum()
        if method.mean_ties and total <= 1:
            raise MethodError(
                "method='em-mean-ties' fails on these data: it came to rates whose sum is at most 1, where a tie has "
                "no mean. Use method='em'."
            )
        strikes[0] += lost
        totals = totals + lost * (np.log1p(1 / (total - 1)) if method.mean_ties else 1 / total)
        rows, copies = rows + lost, copies + lost / (theta or 1.0)
    if method.latent_times:  # A shock that did not strike comes later, by an exponential time with its own rate.
        strikes, totals = np.full(len(alpha), rows), totals + (rows - strikes) / alpha
    return strikes, totals, theta and min(rows / copies, 1.0)
