"""Locations and scales from each column alone, as the published estimators take them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding
from bvpareto_bayes.models.estimation.lomax_profile import Times, find_peak
from bvpareto_bayes.models.shocks.estimators.expectation import Counts, Exposures
from bvpareto_bayes.models.shocks.estimators.values import boundaries, estimated
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_NEWTON_STEPS = 100

_MARGINAL = "The margins come from each column alone, so this estimate is not the maximum of the joint likelihood."
_OFF_THE_LINE = (
    "These margins miss the tie line, under which the tied rows are impossible. loglik is taken with them moved onto "
    "it, at the same geometric mean scale."
)


class Margins:
    """Exact rows, less the fixed locations or else the column minima. Arrays run over margins, then rows."""

    def __init__(self, problem: "ShockModel") -> None:
        self.problem = problem
        self.mu = problem.sample.ceiling if problem.loc is None else problem.loc
        self.excess = np.ascontiguousarray((problem.sample.values - self.mu).T)
        self.known = problem.loc is not None and problem.scale is not None

    @cached_property
    def fitted(self) -> tuple[np.ndarray, tuple[Finding, ...]]:
        """The scales that maximise each column's Lomax likelihood, and a finding for those that have no maximum."""
        problem = self.problem
        if problem.scale is not None:
            return problem.scale, ()
        samples = [Times(column, np.ones(len(column))) for column in self.excess]
        peaks = [find_peak(samples)] * len(samples) if problem.shared else [find_peak([each]) for each in samples]
        findings = tuple(
            Finding(
                NO_MAXIMUM,
                f"The Lomax likelihood of column {name!r} has no maximum, so this method has no scale for it. "
                "Fix scale, or use method='auto'.",
            )
            for name, peak in zip(problem.sample.columns, peaks, strict=True)
            if not peak.exists
        )
        return np.array([1 / peak.beta for peak in peaks]), findings

    def rates(self, sigma: np.ndarray) -> np.ndarray:
        """Each column's own estimate of its tail index, ``alpha0 + alpha_j``."""
        return 1 / np.log1p(self.excess / sigma[:, None]).mean(axis=1)

    @cached_property
    def top(self) -> np.ndarray | None:
        """Marks each row's last margins, where a line that no parameter moves decides them."""
        line, family = self.problem.fixed_line, self.problem.family
        if line is None:
            return None
        on_line = Parameters(None, line.point, line.direction)
        top = likelihood.largest(
            np, family, on_line, self.problem.sample.values, likelihood.TIE_TOLERANCE * family.singular
        )
        return top if family.singular else top & (top.cumsum(axis=1) == 1)

    @cached_property
    def _fixed_counts(self) -> tuple[Counts, np.ndarray] | None:
        return None if self.top is None else (Counts.of(self.top), self.top.sum(axis=1) > 1)

    def exposures(self, sigma: np.ndarray, c: float | None = None, leaders: np.ndarray | None = None) -> Exposures:
        """The rows as the E-step needs them. ``leaders`` holds each row's last margin, whatever the scales say."""
        margins, rows = self.excess.shape
        values = np.empty((margins + 1, rows))
        values[1:] = self.problem.family.margin.exposure(np, self.excess / sigma[:, None], c)
        values[0] = values[1:].max(axis=0) if leaders is None else values[1 + leaders, np.arange(rows)]
        if self._fixed_counts is not None:
            return Exposures(values, *self._fixed_counts)
        first = np.count_nonzero(values[1] >= values[2])
        last = np.array([first, rows - first])
        return Exposures(values, Counts(0.0, last, rows - last))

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

    def estimate(
        self, p: Parameters, steps: int, findings: tuple[Finding, ...], within: float, maximises: bool = False
    ) -> Estimate:
        """The record of a published estimator that ended at ``p``; ``within`` is its distance from its limit."""
        problem = self.problem
        notes: tuple[str, ...] = () if self.known else (_MARGINAL,)
        judged = p
        if problem.line is not None:
            direction, notes = problem.line.direction, (*notes, _OFF_THE_LINE)
            mu = p.mu if problem.loc is not None else problem.line.at(problem.line.position(p.mu).min())
            sigma = direction * np.exp(np.log(p.sigma / direction).mean())
            judged = p._replace(mu=np.minimum(mu, p.mu), sigma=sigma)
        estimate = Estimate(estimated(problem, p), float(problem.row_likelihoods(judged).sum()), steps, findings, notes)
        return replace(estimate, findings=findings or boundaries(problem, p, within), maximises=maximises)
