"""One sample with its thresholds, and one or more families: all that the kernel and the estimator need to know."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.margins import positions
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.records.sample import Sample


class Rectangles(NamedTuple):
    """The distinct rows, as the positions of their ends; how many each stands for; and which one each row is."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    place: np.ndarray


def parameters_of(families: tuple[Family, ...]) -> dict[str, Parameter]:
    supports = {"zeta": UNIT, "sigma": POSITIVE, "xi": REAL}
    own = {name: Parameter(support, ("margin",), 2) for name, support in supports.items()}
    return own | {"tau": Parameter(min(family.taus for family in families))}


@dataclass(frozen=True, eq=False)
class TailProblem:
    """The thresholds are the sample's ``floor``. With several families, the model is their average."""

    sample: Sample
    families: tuple[Family, ...]
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def threshold(self) -> np.ndarray:
        assert self.sample.floor is not None
        return self.sample.floor

    @property
    def parameters(self) -> dict[str, Parameter]:
        return parameters_of(self.families)

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"margin": list(self.sample.columns)}

    @cached_property
    def spread(self) -> np.ndarray:
        """Each margin's median excess."""
        return np.array([np.median(x[x > u] - u) for x, u in zip(self.sample.values.T, self.threshold, strict=True)])

    def guess(self) -> Values:
        """Rough parameters under which every row is possible."""
        zeta = (np.count_nonzero(self.sample.values > self.threshold, axis=0) + 1) / (self.sample.rows + 2)
        return {"zeta": zeta, "sigma": 1.3 * self.spread, "xi": np.full(2, 0.1), "tau": np.array(0.2)}

    @cached_property
    def body(self) -> Body:
        return Body.of(self.sample)

    @cached_property
    def beneath(self) -> np.ndarray | float:
        """What `positions` needs to place the values that are known only to exceed a level below their threshold."""
        lower = self.sample.recorded.ends(np, self.sample.values)[0]
        return self.body.beneath(lower) if np.any(self.sample.flags & (lower < self.threshold)) else 1.0

    @cached_property
    def rectangles(self) -> Rectangles:
        sample = self.sample
        ends = np.hstack(positions(np, sample.values, sample.recorded, self.threshold, self.beneath))
        # Most rows are below both thresholds, and need no sorting to be counted.
        high = ends[:, 2:].any(axis=1)
        distinct, inverse = np.unique(np.vstack([ends[high], ends[~high][:1]]), axis=0, return_inverse=True)
        place = np.full(sample.rows, inverse[-1])
        place[high] = inverse[: np.count_nonzero(high)]
        return Rectangles(distinct[:, :2], distinct[:, 2:], np.bincount(place).astype(float), place)
