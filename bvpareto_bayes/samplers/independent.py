"""Independent proposals that are fitted to a posterior. The same ones give its evidence and a Metropolis chain."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bvpareto_bayes.numerics.peaks import Peak
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.target import Target

_FREEDOM, _ROUNDS, _GOOD = 14, 4, 0.45
"""Of the proposal's t; the most rounds that move it; and the efficiency that needs no more of them."""

_GUARD, _WIDER = 0.12, 1.3
"""The weight of a second t that guards the tails, and its width."""


def laplace(peak: Peak) -> float:
    """The log evidence of a posterior that is normal about its peak."""
    return float(peak.height + np.linalg.slogdet(peak.basis)[1] + len(peak.point) * np.log(2 * np.pi) / 2)


def _guarded(centre: np.ndarray, factor: np.ndarray) -> StudentMixture:
    return StudentMixture(
        np.array([1 - _GUARD, _GUARD]), np.array([centre] * 2), np.array([factor, _WIDER * factor]), _FREEDOM
    )


@dataclass(eq=False)
class Proposals:
    """Points that were drawn from ``proposal``: the target's log density at each, its log weight and its outputs."""

    target: Target
    proposal: StudentMixture
    rng: np.random.Generator
    heights: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    outputs: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def about_peak(cls, target: Target, count: int, rng: np.random.Generator) -> Self:
        """From the Laplace approximation; which is moved toward the weighted points' moments, while that is needed."""
        centre, factor, size = target.peak.point, target.peak.basis, target.dimension
        for _ in range(_ROUNDS):
            points = (found := cls(target, _guarded(centre, factor), rng)).extend(count)
            if not 0 < found.efficiency < _GOOD:
                break
            # No few points may decide the shape.
            weights = np.exp(found.log_weights - np.sort(found.log_weights)[-int(np.sqrt(count) / 2)].clip(-1e300))
            weights = np.minimum(weights, 1.0) / np.minimum(weights, 1.0).sum()
            white, worth = np.linalg.solve(factor, (points - centre).T), 1 / (weights @ weights)
            white -= (shift := white @ weights)[:, None]
            change = (white * weights) @ white.T - np.eye(size)
            trust = np.clip(1 - size * (size + 1) / (2 * worth * np.sum(change**2)), 0.1, worth / (worth + size))
            centre, factor = centre + factor @ shift, factor @ np.linalg.cholesky(np.eye(size) + trust * change)
        return found

    def extend(self, count: int) -> np.ndarray:
        """Adds points until there are so many, and gives those."""
        points = self.proposal.rvs(max(count - len(self.heights), 0), self.rng)
        if len(points):
            heights, outputs = self.target.evaluate(points)
            heights = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf)
            self.heights, self.outputs = np.r_[self.heights, heights], [*self.outputs, outputs]
            self.log_weights = np.r_[self.log_weights, heights - self.proposal.logpdf(points)]
        return points

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def efficiency(self) -> float:
        """The effective share of the points."""
        if not np.isfinite(self.log_evidence):
            return 0.0
        return float(1 / np.mean(np.exp(2 * (self.log_weights - self.log_evidence))))

    def chain(self, chains: int, draws: int) -> Draws:
        """Independence Metropolis chains, each through its share of the points, and thinned evenly.

        Each starts at a point that is drawn by weight.
        """
        each = len(self.heights) // chains
        kept, logs = np.empty((chains, each), dtype=int), self.log_weights.tolist()
        bars = (self.log_weights + self.rng.standard_exponential(len(logs))).tolist()
        for c in range(chains):
            now = int(np.argmax(self.log_weights + self.rng.gumbel(size=len(logs))))
            for i in range(each):
                kept[c, i] = now = c * each + i if bars[c * each + i] > logs[now] else now
        kept = kept[:, (np.arange(1, draws + 1) * each) // draws - 1]
        counts = {"evaluations": each // draws, "stuck": 0}
        statistics = {"lp": self.heights[kept]} | {name: np.full(kept.shape, n, np.int32) for name, n in counts.items()}
        return Draws(self.target.parameters(np.concatenate(self.outputs)[kept], self.rng), statistics, trouble="")
