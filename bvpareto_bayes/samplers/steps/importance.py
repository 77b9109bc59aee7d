"""Iterated sampling-importance-resampling, for any continuous variables of any model."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.state import dataclass_state

from bvpareto_bayes.errors import MethodError, OptionError
from bvpareto_bayes.samplers.collapsed import STUCK
from bvpareto_bayes.samplers.importance import FEWEST_WEIGHTS, FREEDOM, PARTICLES, Weights, resample
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.slice_update import WIDEST, Sweeper
from bvpareto_bayes.samplers.steps.base import FlatStep, FlatStepState, Point, Variables, defined_height, statistics_of
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Seed

_PILOT = 300
_MOST_WEIGHTS = 65536


@dataclass_state
class ImportanceState(FlatStepState):
    fitted: dict[str, Any] | None
    log_weights: list[np.ndarray]
    report: tuple[Any, ...] | None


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
    _state_class = ImportanceState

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
        self._mixture: StudentMixture | None = None
        self.particles = whole_number("particles", particles, 1, 100_000)
        self._logp = self.flat.function(self.flat.model.logp(), compile_kwargs)
        self.log_weights: list[np.ndarray] = []
        self.report: tuple[Any, ...] | None = None

    @property
    def fitted(self) -> dict[str, Any] | None:
        return None if self._mixture is None else asdict(self._mixture)

    @fitted.setter
    def fitted(self, fields: dict[str, Any] | None) -> None:
        self._mixture = None if fields is None else StudentMixture(**fields)

    def forget(self) -> None:
        self._mixture, self.log_weights, self.report = None, [], None

    def _fit(self, x: np.ndarray) -> StudentMixture:
        sweeper, height, kept = Sweeper(np.ones(len(x)), rotate=True), defined_height(self._logp, x), []
        for step in range(_PILOT + max(_PILOT, 100 * len(x))):
            x, moves = sweeper.sweep(self._logp, x, height, self.rng, tune=step < _PILOT)
            height = moves[-1].height
            kept.append(x)
            if sweeper.widths.max() >= WIDEST or np.ptp(kept[-50:], axis=0).min() == 0 < step // 50:
                raise MethodError(f"No proposal can be fitted. {STUCK}")
        return StudentMixture.fit(np.array(kept[_PILOT:]), 3, FREEDOM, self.rng)

    def _weigh(self, count: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``count`` fresh points and then ``x``, with their log weights."""
        proposal: Any = self._given or self._mixture
        points = np.asarray(proposal.rvs(size=count, random_state=self.rng), dtype=float)
        if points.size != count * len(x):
            raise OptionError(
                f"The proposal must draw vectors of length {len(x)}, one number for each unconstrained value."
            )
        points = np.vstack([points.reshape(count, len(x)), x])
        heights = np.array([self._logp(point) for point in points])
        with np.errstate(invalid="ignore"):
            log_weights = heights - np.reshape(proposal.logpdf(points), (count + 1, -1)).sum(axis=1)
        if log_weights[-1] == np.inf:
            raise MethodError("The proposal has no density at the chain's point. It must cover the whole posterior.")
        return points, np.where(log_weights < np.inf, log_weights, -np.inf)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        defined_height(self._logp, x)
        if self._given is None and self._mixture is None:
            self._mixture = self._fit(x)
        points, log_weights = self._weigh(self.particles if self.report else max(self.particles, FEWEST_WEIGHTS), x)
        chosen = int(resample(log_weights, self.rng))

        # Other variables shift all the weights between draws, and the chain's own weight follows that shift.
        self.log_weights += [log_weights[:-1] - (log_weights[chosen] if self.flat.others else 0.0)] * (
            len(self.log_weights) * self.particles < _MOST_WEIGHTS
        )
        if self.report is None or sum(map(len, self.log_weights)) >= 1.3 * Weights(*self.report).size:
            self.report = tuple(Weights.of(np.concatenate(self.log_weights)))
        weights = Weights(*self.report)
        evidence = (np.nan, np.nan) if self.flat.others else weights[:2]
        statistics = {
            "moved": chosen < len(points) - 1,
            "weight_ess": weights.ess / weights.size,
            "pareto_k": weights.pareto_k,
        }
        statistics |= dict(zip(("log_evidence", "log_evidence_error"), evidence, strict=True))
        return points[chosen], statistics, None if self.tune else weights.complaint()
