"""Importance sampling from a heavy-tailed proposal that is fitted to the posterior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.threads import Progress

PARTICLES = 16
FREEDOM = 5
_BATCH = 256
_MOST_WEIGHTS = 1_000_000
FEWEST_WEIGHTS = 1024
"""Fewer say too little of their own tail."""


class Weights(NamedTuple):
    """What a set of importance weights says: the log evidence with its standard error, and how far to trust it."""

    log_evidence: float
    error: float
    size: int
    ess: float
    pareto_k: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Weights":
        count, top = len(log_weights), log_weights.max()
        if not np.isfinite(top):
            return cls(-np.inf, np.inf, count, 0.0, np.inf)
        weights = np.exp(log_weights - top)
        error = weights.std() / weights.mean() / np.sqrt(count)
        with np.errstate(all="ignore"):
            k = compat.pareto_k(np.maximum(log_weights - top, -700.0))
        return cls(
            float(top + np.log(weights.mean())), float(error), count, float(weights.sum() ** 2 / (weights @ weights)), k
        )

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


def weigh(
    target: Target, proposal: StudentMixture, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The log weights of ``count`` proposed points, and the target's outputs there."""
    points = proposal.rvs(count, rng)
    heights, outputs = target.evaluate(points)
    return np.nan_to_num(heights - proposal.logpdf(points), nan=-np.inf, neginf=-np.inf), outputs


def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index along the last axis, with probability proportional to its weight."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


def importance_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """Iterated sampling-importance-resampling (Andrieu, Doucet and Holenstein, 2010, JRSS B 72).

    Each draw is chosen by weight among fresh particles and the draw before it, which leaves the posterior invariant
    for any number of particles.
    """
    proposal, warm_up = fit_proposal(target, settings, rng), min(settings.tune, 100)
    length = warm_up + settings.draws
    outputs, chosen_weights = np.empty((settings.chains, length, target.outputs)), np.empty((settings.chains, length))
    seen: list[np.ndarray] = []
    with Progress("Resampling", settings.chains * length, settings.progressbar) as progress:
        for chain in range(settings.chains):
            weight, output = -np.inf, outputs[chain, 0]
            for start in range(0, length, _BATCH):
                count = min(_BATCH, length - start)
                log_weights, found = weigh(target, proposal, count * PARTICLES, rng)
                if len(seen) * _BATCH * PARTICLES < _MOST_WEIGHTS:
                    seen.append(log_weights)
                fresh = log_weights.reshape(count, PARTICLES)
                picks = np.arange(count) * PARTICLES + resample(fresh, rng)
                bars = np.logaddexp.reduce(fresh, axis=1) + rng.logistic(size=count)
                for i in range(count):
                    if bars[i] >= weight:
                        weight, output = log_weights[picks[i]], found[picks[i]]
                    outputs[chain, start + i], chosen_weights[chain, start + i] = output, weight
                progress.advance(count)
    if sum(map(len, seen)) < FEWEST_WEIGHTS:
        seen.append(weigh(target, proposal, FEWEST_WEIGHTS, rng)[0])
    weights = Weights.of(np.concatenate(seen))
    if trouble := weights.complaint():
        warn(trouble, ConvergenceWarning)
    attrs = {"log_evidence": weights.log_evidence, "log_evidence_error": weights.error}
    attrs |= {"importance_ess": weights.ess, "importance_draws": weights.size, "pareto_k": weights.pareto_k}
    return Draws(
        target.parameters(outputs[:, warm_up:], rng), {"particle_log_weight": chosen_weights[:, warm_up:]}, attrs
    )
