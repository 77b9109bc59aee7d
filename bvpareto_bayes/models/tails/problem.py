"""One sample with its thresholds, and one or more families: all that the kernel and the estimator need to know."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.declarations import Excesses
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.margins import KNOTS, Margin
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP, UNPLACED, Places, entry_positions, positions
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, PRIOR_VALUES, UNIT, Levels, Ranks
from bvpareto_bayes.models.tails.trend import Trend
from bvpareto_bayes.priors import SIGNED_UNIT, Beta, LogNormal, Support
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample, subsample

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


def parameters_of(families: tuple[Family, ...], knots: int = 0) -> dict[str, Parameter]:
    """Those of any family. Where their ranges differ, the widest."""
    first, found = families[0], dict[str, Parameter]()
    for name, each in first.margin.parameters.items():
        found[name] = Parameter(each.support, (*each.dims, "margin"), first.columns * knots ** len(each.dims))
    for name in dict.fromkeys(name for family in families for name in family.of_copula):
        found[name] = Parameter(min(each.parameters[name].support for each in families if name in each.parameters))
    return found


@dataclass(frozen=True, eq=False)
class TailProblem(Model):
    """The thresholds are the sample's ``floor``. With several families, the model is their average.

    Attributes
    ----------
    knots
        The margins', by knot and column.
    anchor
        What stands for the thresholds, if the margins model every value.
    trend
        How the thresholds follow the terms of the design ``threshold``.
    by_copula
        Whether the copula joins the values below the thresholds too, if the records are not to decide that.
    tau_link
        The range on whose logit the effects on ``tau`` act; None for each family's own.
    weights
        How many times each row counts in the compiled likelihood.
    """

    sample: Sample
    families: tuple[Family, ...]
    levels: Levels
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    terms: Terms = NO_TERMS
    has_quiet: bool = False
    knots: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    anchor: np.ndarray | None = None
    trend: Trend | None = None
    by_copula: bool | None = None
    tau_link: Support | None = SIGNED_UNIT
    weights: np.ndarray | None = None

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(self.sample.rows) if self.weights is None else self.weights

    @property
    def margin(self) -> type[Margin]:
        return self.families[0].margin

    @property
    def threshold(self) -> np.ndarray:
        """At the mean of the terms."""
        return self.sample.floors if self.anchor is None else self.anchor

    @cached_property
    def fixed(self) -> Values:
        """`Margin.fixed` in each row, and any `UNIT`; with no axis of rows, if they do not move."""
        if self.trend is None or self.sample.floor_by_row is None:
            return {"threshold": self.threshold, KNOTS: self.knots}
        units = self.trend.units(self.terms.rows["threshold"])
        return {"threshold": self.sample.floor_by_row, KNOTS: self.knots * units[:, None], UNIT: units}

    @cached_property
    def usual(self) -> Sample:
        """The rows as they would be before rounding, and where the threshold is that at the mean of the terms."""
        if self.trend is not None and UNIT in self.fixed:
            return self.trend.at_mean(self.sample, self.terms.rows["threshold"])
        return unrounded(self.sample)

    @cached_property
    def fitted(self) -> Sample:
        """The rows of the likelihood. A threshold within a rounding cell censors the whole of that cell."""
        if UNIT not in self.fixed or self.sample.resolution is None:
            return self.sample
        floored = self.sample.floored()
        return self.sample.between(*floored.ends, (self.sample.steps > 0) & (floored.ends[1] <= floored.row_floors))

    @property
    def is_selected(self) -> bool:
        """Whether selection changes the likelihood. For one column it changes only what ``zeta`` is a share of."""
        return self.sample.selected is not None and self.sample.margins > 1

    @property
    def own_parameters(self) -> dict[str, Parameter]:
        """Those that all its families have."""
        every, count = parameters_of(self.families, len(self.knots)), sum(map(len, self.levels))
        found = {name: x for name, x in every.items() if all(name in each.parameters for each in self.families)}
        found |= {BODY: Parameter(priors.UNIT, ("level",), count)} if count else {}
        return found | ({QUIET: Parameter(priors.POSITIVE)} if self.has_quiet else {})

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.own_parameters | self.terms.parameters

    @property
    def coords(self) -> dict[str, list[str]]:
        named = zip(self.sample.columns, self.levels, strict=True)
        levels = [f"{name}<={level:g}" for name, own in named for level in own]
        found = {
            "margin": list(self.sample.columns),
            "level": levels,
            "knot": [f"{k + 1}" for k in range(len(self.knots))],
        }
        return {dim: labels for dim, labels in found.items() if labels} | self.terms.coords

    @cached_property
    def exceedances(self) -> np.ndarray:
        return np.count_nonzero(self.sample.values > self.fixed["threshold"], axis=0)

    @cached_property
    def excesses(self) -> list[Excesses]:
        rows, typical = self.sample.rows, (self.usual if UNIT in self.fixed else self.sample).typical
        rows = np.sqrt(rows * self.sample.series_length) if self.is_selected else rows
        found = []
        for count, x, u in zip(self.exceedances, typical.T, self.threshold, strict=True):
            ratios = (x[x > u] - u) / np.median(x[x > u] - u)
            reach = float(np.log(ratios[ratios >= 1]).mean())
            found.append(Excesses((count + 1) / (rows + 2), *self.margin.centre_and_spread(x[x > u], u), reach))
        return found

    @property
    def spread(self) -> np.ndarray:
        return np.array([each.spread for each in self.excesses])

    def _declared(self, what: str) -> dict[str, Any]:
        """The ``prior`` or the ``start`` of each component of the families' parameters."""
        found, sizes = {}, parameters_of(self.families, len(self.knots))
        for family in self.families[::-1]:
            for name, declared in family.parameters.items():
                each, columns = getattr(declared, what), islice(cycle(self.excesses), sizes[name].size)
                found[name] = tuple(each(column) if callable(each) else each for column in columns)
        return found

    def default_priors(self) -> PriorSet:
        """Of selected events, ``zeta`` is a share of rows that nobody saw: more than the events, fewer than the steps.

        The data fix the columns' ratio, so their priors multiply. That product spans the range on a log scale.
        """
        found = self._declared("prior")
        if self.is_selected:
            found["zeta"] = tuple(
                Beta(0.5, max(np.sqrt(self.sample.series_length / count) / 4, 1.5)) for count in self.exceedances
            )
        body = (Beta(PRIOR_VALUES * left, PRIOR_VALUES) for own in self.levels for left in range(len(own), 0, -1))
        return found | {BODY: tuple(body), QUIET: (LogNormal(0, 3),)}

    def own_start(self) -> Values:
        """Rough parameters under which every row is possible."""
        shapes = {name: [len(self.coords[dim]) for dim in each.dims] for name, each in self.own_parameters.items()}
        starts = self._declared("start")
        found = {name: np.reshape(starts[name], shape) for name, shape in shapes.items() if name in starts}
        if "tau" in self.terms.designs and not self.is_selected:
            # From far off, a first step in the effects can take some rows to where tau stops at 0, and nothing slopes.
            from scipy.stats import kendalltau

            rough = np.nan_to_num(kendalltau(*subsample(self.sample.typical).T).statistic)
            found["tau"] = np.array(np.clip(rough, 0.05, 0.9))
        found |= {BODY: self.ranks.guess()} if any(self.levels) else {}
        return found | ({QUIET: np.array((self.quiet.sum() + 1) / self.exceedances.sum())} if self.has_quiet else {})

    def start(self) -> Values:
        return self.own_start() | self.terms.start()

    @cached_property
    def ranks(self) -> Ranks:
        if self.anchor is not None:
            return Ranks(Body.at(self.anchor), self.levels, by_copula=True)
        gaps = self.sample.absent
        few_gaps = self.sample.is_plain or (
            self.sample.take(np.flatnonzero(~gaps.any(axis=1))).is_plain and gaps.mean() < 0.1
        )
        stand_alone = few_gaps and not any(self.levels) and LEVEL not in self.terms.every
        return Ranks(
            Body.of(self.usual),
            self.levels,
            self.usual,
            not (stand_alone or self.is_selected) if self.by_copula is None else self.by_copula,
        )

    @cached_property
    def grades(self) -> Places:
        sample, capped_low = self.fitted, np.any(self.sample.flags & (self.sample.values < self.fixed["threshold"]))
        if self.anchor is not None or (self.sample.is_plain and not any(self.levels) and not capped_low):
            return UNPLACED
        return self.ranks.grades(sample.values, sample.recorded, self.fixed)

    @cached_property
    def quiet(self) -> np.ndarray:
        """Which rows exceed no threshold."""
        return self.rectangles.upper.max(axis=1)[self.rectangles.place[0]] <= 0

    @cached_property
    def rectangles(self) -> Rectangles:
        sample, threshold = self.fitted, self.fixed["threshold"]
        sets = [np.hstack(positions(np, sample.values, sample.recorded, threshold, self.grades))]
        if sample.truncated is not None or any(self.levels):
            sets.append(np.hstack(entry_positions(np, sample.mark("truncated"), threshold, self.grades.entered)))
        units = np.tile(self.fixed.get(UNIT, np.ones(sample.margins)), 2)
        for told in self.ranks.telling(self.usual) if any(self.levels) else ():
            sets.append(told * np.where((told > 0) & (told < TOP), units, 1.0))
        ends = np.vstack(sets)
        # Most rows are below every threshold, and need no sorting to be counted.
        high = (ends != np.repeat([BOTTOM, 0], sample.margins)).any(axis=1)
        distinct, inverse = np.unique(np.vstack([ends[high], ends[~high][:1]]), axis=0, return_inverse=True)
        place = np.full(len(ends), inverse[-1])
        place[high] = inverse[: np.count_nonzero(high)]
        counts = np.bincount(place, np.outer((-1.0) ** np.arange(len(sets)), self.row_weights).ravel())
        return Rectangles(*np.hsplit(distinct, 2), counts, place.reshape(-1, sample.rows))  # type: ignore[call-arg]
