"""One sample with its thresholds, and one or more families: all that the kernel and the estimator need to know."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.margins import BOTTOM, entry_positions, positions
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.records.sample import Sample


class Rectangles(NamedTuple):
    """The distinct rows, as the positions of their ends; how many each stands for; and which one each row is.

    An entry point counts for minus one, and a second row of ``place`` says which each row's is.
    """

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
        return np.array([np.median(x[x > u] - u) for x, u in zip(self.sample.typical.T, self.threshold, strict=True)])

    def guess(self) -> Values:
        """Rough parameters under which every row is possible."""
        zeta = (np.count_nonzero(self.sample.values > self.threshold, axis=0) + 1) / (self.sample.rows + 2)
        return {"zeta": zeta, "sigma": 1.3 * self.spread, "xi": np.full(2, 0.1), "tau": np.array(0.2)}

    @cached_property
    def body(self) -> Body:
        return Body.of(self.sample)

    @cached_property
    def placing(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """What `positions` needs to place the lower ends and the entry points that are below their threshold."""
        sample = self.sample
        if sample.is_plain and not np.any(sample.flags & (sample.values < self.threshold)):
            return 1.0, 1.0
        return self.body.placing(sample.values, sample.recorded)

    @cached_property
    def rectangles(self) -> Rectangles:
        sample = self.sample
        ends = np.hstack(positions(np, sample.values, sample.recorded, self.threshold, *self.placing))
        if sample.truncated is not None:
            ends = np.vstack([ends, np.hstack(entry_positions(np, sample.truncated, self.threshold, self.placing[1]))])
        # Most rows are below both thresholds, and need no sorting to be counted.
        high = (ends != [BOTTOM, BOTTOM, 0, 0]).any(axis=1)
        distinct, inverse = np.unique(np.vstack([ends[high], ends[~high][:1]]), axis=0, return_inverse=True)
        place = np.full(len(ends), inverse[-1])
        place[high] = inverse[: np.count_nonzero(high)]
        counts = np.bincount(place, np.where(np.arange(len(ends)) < sample.rows, 1.0, -1.0))
        return Rectangles(distinct[:, :2], distinct[:, 2:], counts, place.reshape(-1, sample.rows))
