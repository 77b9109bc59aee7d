"""One sample with its thresholds, and one or more families: all that the kernel and the estimator need to know."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.margins import BOTTOM, UNPLACED, Places, entry_positions, positions
from bvpareto_bayes.models.tails.placing import NO_LEVELS, Levels, Placing
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.records.sample import Sample


class Rectangles(NamedTuple):
    """The distinct rows, as the positions of their ends; how many each stands for; and which one each row is.

    A row's likelihood is its first rectangle's probability over its second's, and so on in turn, so ``place`` has a row
    for each, and every other one counts for minus one. Below a threshold the positions are `Placing`'s grades.
    """

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    place: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        return (-1.0) ** np.arange(len(self.place))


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
    levels: Levels = NO_LEVELS
    terms: Terms = NO_TERMS

    @property
    def threshold(self) -> np.ndarray:
        assert self.sample.floor is not None
        return self.sample.floor

    @property
    def parameters(self) -> dict[str, Parameter]:
        count = sum(map(len, self.levels))
        body = {"body": Parameter(UNIT, ("level",), count)} if count else {}
        return parameters_of(self.families) | body | self.terms.parameters

    @property
    def coords(self) -> dict[str, list[str]]:
        named = zip(self.sample.columns, self.levels, strict=True)
        levels = [f"{name}<={level:g}" for name, own in named for level in own]
        return {"margin": list(self.sample.columns)} | ({"level": levels} if levels else {}) | self.terms.coords

    @cached_property
    def spread(self) -> np.ndarray:
        """Each margin's median excess."""
        return np.array([np.median(x[x > u] - u) for x, u in zip(self.sample.typical.T, self.threshold, strict=True)])

    def start(self) -> Values:
        """Rough parameters under which every row is possible."""
        zeta = (np.count_nonzero(self.sample.values > self.threshold, axis=0) + 1) / (self.sample.rows + 2)
        found = {"zeta": zeta, "sigma": 1.3 * self.spread, "xi": np.full(2, 0.1), "tau": np.array(0.2)}
        return found | ({"body": self.placing.guess()} if any(self.levels) else {}) | self.terms.start()

    @cached_property
    def placing(self) -> Placing:
        return Placing(Body.of(self.sample), self.levels, self.sample)

    @cached_property
    def grades(self) -> Places:
        sample = self.sample
        if sample.is_plain and not any(self.levels) and not np.any(sample.flags & (sample.values < self.threshold)):
            return UNPLACED
        return self.placing.grades(sample.values, sample.recorded)

    @cached_property
    def rectangles(self) -> Rectangles:
        sample = self.sample
        sets = [np.hstack(positions(np, sample.values, sample.recorded, self.threshold, self.grades))]
        if sample.truncated is not None or any(self.levels):
            sets.append(np.hstack(entry_positions(np, sample.mark("truncated"), self.threshold, self.grades.entered)))
        ends = np.vstack([*sets, *(self.placing.telling(sample) if any(self.levels) else ())])
        # Most rows are below both thresholds, and need no sorting to be counted.
        high = (ends != [BOTTOM, BOTTOM, 0, 0]).any(axis=1)
        distinct, inverse = np.unique(np.vstack([ends[high], ends[~high][:1]]), axis=0, return_inverse=True)
        place = np.full(len(ends), inverse[-1])
        place[high] = inverse[: np.count_nonzero(high)]
        counts = np.bincount(place, 1.0 - 2 * (np.arange(len(ends)) // sample.rows % 2))
        return Rectangles(distinct[:, :2], distinct[:, 2:], counts, place.reshape(-1, sample.rows))
