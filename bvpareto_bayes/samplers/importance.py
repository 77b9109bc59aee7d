"""Importance sampling from a heavy-tailed proposal that is fitted to the posterior.

The same points give the evidence, and chains that leave the posterior invariant.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, warn
from bvpareto_bayes.numerics.smoothing import pareto_smoothed
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.proposals import Proposals
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target

PARTICLES = 16
FREEDOM = 5
_MOST_POINTS = 1_000_000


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


def importance_draws(target: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    """An independence chain through `PARTICLES` proposals for each draw, or fewer for very many draws."""
    total = settings.chains * settings.draws
    count = int(np.clip(PARTICLES * total, 4096, max(_MOST_POINTS, 2 * total)))
    found = Proposals(target, fit_proposal(target, settings, rng), count, rng)
    weights = Weights.of(found.log_weights)
    if trouble := weights.complaint():
        warn(trouble, ConvergenceWarning)
    names = "log_evidence", "log_evidence_error", "importance_draws", "importance_ess", "pareto_k"
    return replace(
        found.chain(settings.chains, settings.draws), attrs=dict(zip(names, weights, strict=True)), trouble=None
    )
