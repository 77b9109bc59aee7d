"""Iterated sampling-importance-resampling, for any continuous variables of any model."""

from typing import Any

import numpy as np
import pymc as pm

from bvpareto_bayes.errors import MethodError, OptionError
from bvpareto_bayes.samplers.collapsed import STUCK
from bvpareto_bayes.samplers.importance import FREEDOM, PARTICLES, Weights
from bvpareto_bayes.samplers.mixture import StudentMixture, resample
from bvpareto_bayes.samplers.steps.base import (
    FlatStep,
    Point,
    Variables,
    defined_log_density,
    statistics_of,
)
from bvpareto_bayes.samplers.steps.slices import WIDEST, Sweeper
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Seed

_PILOT = 300
_FEWEST_WEIGHTS, _MOST_WEIGHTS = 1024, 65536
"""Those that are judged. Fewer say too little of their own tail."""


class ImportanceSampling(FlatStep):
    """Iterated sampling-importance-resampling, which is exact for any number of particles.

    Each draw is chosen by weight among fresh particles and the draw before it. The sampler statistics report the
    weights so far: ``weight_ess`` (their effective sample size, as a share of their number), ``pareto_k``, and
    ``log_evidence`` with its error, which is NaN unless this step moves all the model's variables and means nothing
    under an improper prior.

    Parameters
    ----------
    vars
        The variables to sample; by default, every continuous one.
    proposal
        A distribution over their unconstrained values, joined into one vector, with SciPy's ``rvs`` and ``logpdf``:
        ``scipy.stats.multivariate_t(...)``, say. By default, a mixture of Student t fitted to a pilot run.
    particles
        The fresh particles for each draw.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.
    """

    name = "importance_sampling"
    stats_dtypes_shapes = statistics_of(
        moved=bool, weight_ess=float, pareto_k=float, log_evidence=float, log_evidence_error=float
    )

    def __init__(
        self,
        vars: Variables = None,
        *,
        proposal: Any = None,
        particles: int = PARTICLES,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, rng, initial_point)
        if proposal is not None and not (hasattr(proposal, "rvs") and hasattr(proposal, "logpdf")):
            raise OptionError("proposal must have the methods rvs and logpdf, like scipy.stats.multivariate_t(...).")
        self._given = proposal
        self.particles = whole_number("particles", particles, 1, 100_000)
        self._logp = self.flat.function(self.flat.model.logp(), compile_kwargs)

    def _fit(self, x: np.ndarray) -> StudentMixture:
        sweeper, kept = Sweeper(np.ones(len(x)), np.eye(len(x)), []), []
        for step in range(_PILOT + max(_PILOT, 100 * len(x))):
            x, _ = sweeper.sweep(self._logp, x, self.rng, tune=step < _PILOT)
            kept.append(x)
            if sweeper.widths.max() >= WIDEST or (step >= 50 and not np.ptp(kept[-50:], axis=0).all()):
                raise MethodError(f"No proposal can be fitted. {STUCK}")
        return StudentMixture.fit(np.array(kept[_PILOT:]), 3, FREEDOM, self.rng)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        lp = defined_log_density(self._logp, x)
        fitted, seen, weights = self.learnt or (None if self._given else self._fit(x), [], None)
        proposal: Any = self._given or fitted
        count = self.particles if weights else max(self.particles, _FEWEST_WEIGHTS)
        fresh = np.asarray(proposal.rvs(size=count, random_state=self.rng), dtype=float)
        if fresh.size != count * len(x):
            raise OptionError(
                f"The proposal must draw vectors of length {len(x)}, one number for each unconstrained value."
            )
        points = np.vstack([fresh.reshape(count, -1), x])
        with np.errstate(invalid="ignore"):
            logs = [*map(self._logp, points[:-1]), lp] - np.reshape(proposal.logpdf(points), (count + 1, -1)).sum(
                axis=1
            )
        if logs[-1] == np.inf:
            raise MethodError("The proposal has no density at the chain's point. It must cover the whole posterior.")
        logs[~(logs < np.inf)] = -np.inf
        chosen = resample(logs, self.rng)
        if len(seen) < _MOST_WEIGHTS:
            # Other variables shift all the weights between draws, and the chain's own weight follows that shift.
            seen.extend(logs[:-1] - (logs[chosen] if self.flat.others else 0.0))
        if weights is None or len(seen) >= 1.3 * weights.size:
            weights = Weights.of(np.array(seen))
        self.learnt = fitted, seen, weights
        statistics = {"moved": chosen < count, "weight_ess": weights.ess / weights.size, "pareto_k": weights.pareto_k}
        statistics["log_evidence"], statistics["log_evidence_error"] = (
            (np.nan, np.nan) if self.flat.others else weights[:2]
        )
        return points[chosen], statistics, None if self.tune else weights.complaint()
