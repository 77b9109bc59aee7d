"""`TailRows`: what a tail model holds, and what follows from its rows alone."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.model import Model, View
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.declarations import Excesses
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.margins import KNOTS, Margin
from bvpareto_bayes.models.tails.positions import TOP, UNPLACED, Places, Rectangles, entry_positions, positions
from bvpareto_bayes.models.tails.ranks import LEVEL, UNIT, Levels, Ranks, regressed
from bvpareto_bayes.priors import SIGNED_UNIT, Support
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.trend import Trend


@dataclass(frozen=True, eq=False)
class TailRows(Model):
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
    views: tuple[View, ...] = ()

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
        first, place = unique_rows(*ends.T[::-1])
        counts = np.bincount(place, np.outer((-1.0) ** np.arange(len(sets)), self.row_weights).ravel())
        return Rectangles(*np.hsplit(ends[first], 2), counts, place.reshape(-1, sample.rows))  # type: ignore[call-arg]

    @cached_property
    def _below(self) -> np.ndarray:
        return regressed(self.ranks, self.terms.rows[LEVEL])

    def scaled(self, factor: float) -> Self:
        return replace(
            super().scaled(factor),
            levels=tuple(tuple(level * factor for level in own) for own in self.levels),
            knots=self.knots * factor,
            anchor=None if self.anchor is None else self.anchor * factor,
            trend=self.trend and self.trend.scaled(factor),
        )

    def thresholded(self, sample: Sample) -> Sample:
        if self.trend is None:
            return sample
        terms = self.terms.over(sample).rows["threshold"]
        return replace(sample, floor_by_row=self.trend.moved(self.threshold, terms))

    def scoring(self, sample: Sample) -> Self:
        some = replace(self, sample=sample, weights=None)
        vars(some)["ranks"] = self.ranks  # A value below its threshold ranks among those of all the rows.
        if LEVEL in self.terms.derived:
            vars(some)["_below"] = self._below
        return some
