"""Independent, right-censored Lomax samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.lomax import formulas as lomax
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.priors import Flat, Gamma, LogNormal


@dataclass(frozen=True, eq=False)
class LomaxProblem:
    """Each unit's time, the index of its group in ``labels``, and whether it outlived that time."""

    time: np.ndarray
    group: np.ndarray
    censored: np.ndarray
    labels: tuple[str, ...]
    stop_after: int | None = None
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def sizes(self) -> dict[str, int]:
        return dict.fromkeys(("alpha", "beta"), len(self.labels))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(("alpha", "beta", "sigma"), ("group",))

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"group": list(self.labels)}

    @property
    def failures(self) -> np.ndarray:
        """The number of failures in each group."""
        return np.bincount(self.group[~self.censored], minlength=len(self.labels))

    def pointwise(self, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Each unit's log likelihood, on a last axis in place of the parameters' groups."""
        return lomax.logprob(np, self.time, alpha[..., self.group], beta[..., self.group], self.censored)

    def with_priors(self, given: Mapping[str, Any] | None = None) -> "LomaxProblem":
        """Under the given priors; by default, proper ones that follow the unit of time."""
        beta = LogNormal(-np.log(np.median(self.time[self.time > 0])), 2.5)
        defaults = {"alpha": (Gamma(1, 0.05),) * len(self.labels), "beta": (beta,) * len(self.labels)}
        chosen = prior_sets.resolve(given, self.sizes, defaults, ("alpha", "beta"))
        if chosen["alpha"][0].joint:
            raise OptionError(
                f"{chosen['alpha'][0]!r} is a prior for shocks. For Lomax samples use Gamma, one or one a group."
            )
        if any(isinstance(prior, Flat) for prior in chosen["beta"]):
            raise OptionError("A flat prior on beta gives an improper posterior. Use Gamma or LogNormal.")
        return replace(self, priors=chosen)
