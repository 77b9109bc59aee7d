"""Points from a heavy-tailed proposal, with their weights: for the evidence, and as a chain."""

import math
from typing import Self

import numpy as np

from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture, resample, reshaped
from bvpareto_bayes.samplers.target import Target

FIRST = 600
_LAPLACE_FREEDOM, _ROUNDS = 14, 4
"""Of a t about the mode: its freedom, and the most rounds that move it."""
_GUARD, _WIDER = 0.12, 1.3
"""The weight of a second t that guards its tails, and that one's width."""


def guarded(centre: np.ndarray, factor: np.ndarray, freedom: int) -> StudentMixture:
    """A t, and a wider one that guards its tails."""
    return StudentMixture(
        np.array([1 - _GUARD, _GUARD]), np.array([centre] * 2), np.array([factor, _WIDER * factor]), freedom
    )


class Proposals:
    """Points that were drawn from ``proposal``: the target's log density at each, its log weight and its outputs."""

    def __init__(self, target: Target, proposal: StudentMixture, count: int, rng: np.random.Generator) -> None:
        self.target, self.proposal, self.rng = target, proposal, rng
        self.points = proposal.rvs(count, rng)
        self.lp, self.outputs = target.evaluate(self.points)
        self.log_weights = np.fmax(self.lp - proposal.logpdf(self.points), -np.inf)

    @classmethod
    def about_mode(
        cls, target: Target, wanted: float, rng: np.random.Generator, freedom: int = _LAPLACE_FREEDOM
    ) -> Self:
        """From the Laplace approximation, moved toward the weighted points' moments for a ``wanted`` efficiency."""
        centre, factor = target.peak.point, target.peak.basis
        for _ in range(_ROUNDS):
            found = cls(target, guarded(centre, factor, freedom), max(FIRST, 20 * target.dimension), rng)
            if not 0 < found.efficiency < wanted:
                break
            centre, factor = found.shape()
        return found

    def shape(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's mean, and a square root of its covariance. No few points may decide them."""
        cap = np.sort(self.log_weights)[-math.isqrt(len(self.lp)) // 2].clip(-1e300)
        weights = np.exp(np.minimum(self.log_weights - cap, 0.0))
        weights /= weights.sum()
        return reshaped(self.proposal.factors[0], self.points, weights, 1 / (weights @ weights))

    def extend(self, count: int) -> None:
        """Adds points until there are so many."""
        if count > len(self.lp):
            more = Proposals(self.target, self.proposal, count - len(self.lp), self.rng)
            for name in ("points", "lp", "outputs", "log_weights"):
                setattr(self, name, np.concatenate([getattr(self, name), getattr(more, name)]))

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def efficiency(self) -> float:
        """The effective share of the points; zero if none has any weight."""
        return float(np.nan_to_num(1 / np.mean(np.exp(2 * (self.log_weights - self.log_evidence)))))

    @property
    def largest_share(self) -> float:
        """Of the weight, that one point has."""
        return float(np.exp(self.log_weights.max() - self.log_evidence) / len(self.lp))

    def chain(self, chains: int, draws: int) -> Draws:
        """An independence Metropolis chain through the points, from one drawn by weight; thinned, and cut in pieces."""
        order = np.r_[resample(self.log_weights, self.rng), : len(self.lp)]
        logs, count = self.log_weights[order].tolist(), chains * draws
        bars = (logs + self.rng.standard_exponential(len(logs))).tolist()
        visited = [0]
        for offer, bar in enumerate(bars):
            visited.append(offer if bar > logs[visited[-1]] else visited[-1])
        kept = order[visited[1:]]
        kept = kept[np.arange(1, count + 1) * len(self.lp) // count].reshape(chains, draws)
        counts = {"evaluations": len(self.lp) // count, "stuck": 0}
        statistics = {"lp": self.lp[kept]} | {name: np.full(kept.shape, n, np.int32) for name, n in counts.items()}
        return Draws(self.target.parameters(self.outputs[kept], self.rng), statistics, trouble="")
