"""One sample with its thresholds, and one or more families: all that the kernel and the estimator need to know."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.declarations import Excesses
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.positions import BOTTOM, UNPLACED, Places, entry_positions, positions
from bvpareto_bayes.models.tails.ranks import BODY, PRIOR_VALUES, Levels, Ranks
from bvpareto_bayes.priors import POSITIVE, UNIT, Beta, LogNormal, Prior
from bvpareto_bayes.records.sample import Sample

QUIET = "quiet"
"""The parameter of selected events: how many exceed no threshold, for each exceedance. It is there if any does."""


class Rectangles(NamedTuple):
    """The distinct rows, as the positions of their ends; how many each stands for; and which one each row is.

    A row's likelihood is its first rectangle's probability over its second's, and so on in turn, so ``place`` has a row
    for each, and every other one counts for minus one. Below a threshold the positions are `Ranks`' grades.
    """

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    place: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        return (-1.0) ** np.arange(len(self.place))


def parameters_of(families: tuple[Family, ...]) -> dict[str, Parameter]:
    """Where the families' ranges differ, the widest."""
    first, found = families[0], dict[str, Parameter]()
    for name, each in first.margin.parameters.items():
        found[name] = Parameter(each.support, ("margin",), first.dependence.columns)
    for name in first.dependence.parameters:
        found[name] = Parameter(min(family.parameters[name].support for family in families))
    return found


@dataclass(frozen=True, eq=False)
class TailProblem:
    """The thresholds are the sample's ``floor``. With several families, the model is their average."""

    sample: Sample
    families: tuple[Family, ...]
    levels: Levels
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    terms: Terms = NO_TERMS
    has_quiet: bool = False

    @property
    def threshold(self) -> np.ndarray:
        assert self.sample.floor is not None
        return self.sample.floor

    @property
    def is_selected(self) -> bool:
        """Whether selection changes the likelihood. For one column it changes only what ``zeta`` is a share of."""
        return self.sample.selected is not None and self.sample.margins > 1

    @property
    def own_parameters(self) -> dict[str, Parameter]:
        found, count = parameters_of(self.families), sum(map(len, self.levels))
        found |= {BODY: Parameter(UNIT, ("level",), count)} if count else {}
        return found | ({QUIET: Parameter(POSITIVE)} if self.has_quiet else {})

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.own_parameters | self.terms.parameters

    @property
    def coords(self) -> dict[str, list[str]]:
        named = zip(self.sample.columns, self.levels, strict=True)
        levels = [f"{name}<={level:g}" for name, own in named for level in own]
        return {"margin": list(self.sample.columns)} | ({"level": levels} if levels else {}) | self.terms.coords

    @cached_property
    def exceedances(self) -> np.ndarray:
        return np.count_nonzero(self.sample.values > self.threshold, axis=0)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each margin's median excess."""
        return np.array([np.median(x[x > u] - u) for x, u in zip(self.sample.typical.T, self.threshold, strict=True)])

    def _declared(self, what: str) -> dict[str, list[Any]]:
        """The ``prior`` or the ``start`` of each component of the families' parameters."""
        rows, family = self.sample.rows, self.families[0]
        rows = np.sqrt(rows * self.sample.series_length) if self.is_selected else rows
        columns = [
            Excesses((count + 1) / (rows + 2), x) for count, x in zip(self.exceedances, self.spread, strict=True)
        ]
        said = {name: getattr(each, what) for name, each in family.parameters.items()}
        return {
            name: [
                each(own) if callable(each) else each
                for own in columns[: None if name in family.margin.parameters else 1]
            ]
            for name, each in said.items()
        }

    def default_priors(self) -> PriorSet:
        """Of selected events, ``zeta`` is a share of rows that nobody saw: more than the events, fewer than the steps.

        The data fix the columns' ratio, so their priors multiply. That product spans the range on a log scale.
        """
        found: dict[str, tuple[Prior, ...]] = {name: tuple(each) for name, each in self._declared("prior").items()}
        if self.is_selected:
            found["zeta"] = tuple(
                Beta(0.5, max(np.sqrt(self.sample.series_length / count) / 4, 1.5)) for count in self.exceedances
            )
        body = (Beta(PRIOR_VALUES * left, PRIOR_VALUES) for own in self.levels for left in range(len(own), 0, -1))
        return found | {BODY: tuple(body), QUIET: (LogNormal(0, 3),)}

    def own_start(self) -> Values:
        """Rough parameters under which every row is possible."""
        dims = self.own_parameters
        found = {name: np.array(x if dims[name].dims else x[0]) for name, x in self._declared("start").items()}
        found |= {BODY: self.ranks.guess()} if any(self.levels) else {}
        return found | ({QUIET: np.array((self.quiet.sum() + 1) / self.exceedances.sum())} if self.has_quiet else {})

    def start(self) -> Values:
        return self.own_start() | self.terms.start()

    @cached_property
    def ranks(self) -> Ranks:
        return Ranks(Body.of(self.sample), self.levels, self.sample)

    @cached_property
    def grades(self) -> Places:
        sample = self.sample
        if sample.is_plain and not any(self.levels) and not np.any(sample.flags & (sample.values < self.threshold)):
            return UNPLACED
        return self.ranks.grades(sample.values, sample.recorded)

    @cached_property
    def quiet(self) -> np.ndarray:
        """Which rows exceed no threshold."""
        return self.rectangles.upper.max(axis=1)[self.rectangles.place[0]] <= 0

    @cached_property
    def rectangles(self) -> Rectangles:
        sample = self.sample
        sets = [np.hstack(positions(np, sample.values, sample.recorded, self.threshold, self.grades))]
        if sample.truncated is not None or any(self.levels):
            sets.append(np.hstack(entry_positions(np, sample.mark("truncated"), self.threshold, self.grades.entered)))
        ends = np.vstack([*sets, *(self.ranks.telling(sample) if any(self.levels) else ())])
        # Most rows are below every threshold, and need no sorting to be counted.
        high = (ends != np.repeat([BOTTOM, 0], sample.margins)).any(axis=1)
        distinct, inverse = np.unique(np.vstack([ends[high], ends[~high][:1]]), axis=0, return_inverse=True)
        place = np.full(len(ends), inverse[-1])
        place[high] = inverse[: np.count_nonzero(high)]
        counts = np.bincount(place, 1.0 - 2 * (np.arange(len(ends)) // sample.rows % 2))
        return Rectangles(*np.hsplit(distinct, 2), counts, place.reshape(-1, sample.rows))  # type: ignore[call-arg]
