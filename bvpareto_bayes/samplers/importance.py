"""Importance sampling from a heavy-tailed proposal that is fitted to the posterior.

The same points give the evidence, and chains that leave the posterior invariant.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.numerics.smoothing import pareto_smoothed
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture, resample, reshaped
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import Progress

PARTICLES = 16
FREEDOM, FIRST = 5, 600
_BATCH, _MOST_WEIGHTS = 256, 1_000_000
_LAPLACE_FREEDOM, _ROUNDS = 14, 4
"""Of a t about the mode: its freedom, and the most rounds that move it."""
_GUARD, _WIDER = 0.12, 1.3
"""The weight of a second t that guards its tails, and that one's width."""


class Weights(NamedTuple):
    """What a set of importance weights says: the log evidence with its standard error, and how far to trust it."""

    log_evidence: float
    error: float
    size: int
    ess: float
    pareto_k: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, log_weights: np.ndarray) -> "Weights":
        count, top = len(log_weights), log_weights.max()
        if not np.isfinite(top):
            return cls(-np.inf, np.inf, count, 0.0, np.inf)
        weights, k = np.exp(log_weights - top), float(pareto_smoothed(log_weights)[2])
        variance = float(np.var(weights / weights.mean()))
        return cls(float(top + np.log(weights.mean())), math.sqrt(variance / count), count, count / (1 + variance), k)

    def complaint(self) -> str | None:
        # The shape of the tail is scale-free, so it says nothing of weights that hardly vary.
        if self.ess > 0.02 * self.size and (self.pareto_k <= 0.7 or self.ess > 0.5 * self.size):
            return None
        return (
            f"The importance weights are poor: {self.size:,} draws are worth {self.ess:.0f} (effective sample size), "
            f"and Pareto k is {self.pareto_k:.2f}, where it should be below 0.7. The proposal misses part of the "
            "posterior; use a slice sampler, or a wider proposal."
        )


def fit_proposal(target: Target, settings: Settings, rng: np.random.Generator) -> StudentMixture:
    """A proposal fitted to a pilot run of the slice sampler."""
    pilot = replace(settings, method="collapsed", chains=4, tune=max(settings.tune, 400), draws=1000, thin=1)
    draws = run_chains(target, pilot, rng)[0].coordinates.reshape(-1, target.dimension)
    return StudentMixture.fit(subsample(draws), 6, FREEDOM, rng)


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
        centre, factor, shares = target.peak.point, target.peak.basis, np.array([1 - _GUARD, _GUARD])
        count = max(FIRST, 20 * target.dimension)
        for _ in range(_ROUNDS):
            proposal = StudentMixture(shares, np.array([centre] * 2), np.array([factor, _WIDER * factor]), freedom)
            found = cls(target, proposal, count, rng)
            if not 0 < found.efficiency < wanted:
                break
            # No few points may decide the shape.
            cap = np.sort(found.log_weights)[-math.isqrt(count) // 2].clip(-1e300)
            weights = np.exp(np.minimum(found.log_weights - cap, 0.0))
            weights /= weights.sum()
            centre, factor = reshaped(factor, found.points, weights, 1 / (weights @ weights))
        return found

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
        logs, count = self.log_weights[order], chains * draws
        kept = order[_visited(logs, logs + self.rng.standard_exponential(len(logs)))]
        kept = kept[np.arange(1, count + 1) * len(self.lp) // count].reshape(chains, draws)
        counts = {"evaluations": len(self.lp) // count, "stuck": 0}
        statistics = {"lp": self.lp[kept]} | {name: np.full(kept.shape, n, np.int32) for name, n in counts.items()}
        return Draws(self.target.parameters(self.outputs[kept], self.rng), statistics, trouble="")


def _visited(log_weights: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """Where a chain is after each offer of a point, which it takes if the offer's bar is above its own log weight."""
    logs, now, visited = log_weights.tolist(), 0, []
    for i, bar in enumerate(bars.tolist()):
        if bar > logs[now]:
            now = i
        visited.append(now)
    return np.array(visited)


def importance_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Iterated sampling-importance-resampling (Andrieu, Doucet and Holenstein, 2010, JRSS B 72).

    Each draw is chosen by weight among fresh particles and the draw before it, which leaves the posterior invariant
    for any number of particles.
    """
    proposal, total = fit_proposal(target, settings, rng), settings.chains * settings.draws
    seen, offers = [], []
    # The first batch is the warm-up.
    with Progress("Resampling", total + _BATCH, settings.progressbar) as progress:
        for start in range(-_BATCH, total, _BATCH):
            found = Proposals(target, proposal, _BATCH * PARTICLES, rng)
            if start * PARTICLES < _MOST_WEIGHTS:
                seen.append(found.log_weights)
            fresh = found.log_weights.reshape(_BATCH, PARTICLES)
            picks = np.arange(_BATCH) * PARTICLES + resample(fresh, rng)
            bars = np.logaddexp.reduce(fresh, axis=1) + rng.logistic(size=_BATCH)
            offers.append((found.outputs[picks], found.log_weights[picks], bars))
            progress.advance(min(_BATCH, total - start))
    outputs, log_weights, bars = map(np.concatenate, zip(*offers, strict=True))
    kept = _visited(log_weights, bars)[-total:].reshape(settings.chains, -1)
    weights = Weights.of(np.concatenate(seen))
    if trouble := weights.complaint():
        warn(trouble, ConvergenceWarning)
    names = "log_evidence", "log_evidence_error", "importance_draws", "importance_ess", "pareto_k"
    attrs = dict(zip(names, weights, strict=True))
    return Draws(target.parameters(outputs[kept], rng), {"particle_log_weight": log_weights[kept]}, attrs)
