"""The tail families and their average as a `Model`. What is slow to import is imported where it is needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.covariates.terms import NO_TERMS, Link, Terms
from bvpareto_bayes.models.estimate import Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Measure, Model, View
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.body import REWEIGHINGS, Body
from bvpareto_bayes.models.tails.declarations import Excesses
from bvpareto_bayes.models.tails.family import AVERAGE, Family, family_named, parameters_of
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.likelihood import Joint, log_unhidden
from bvpareto_bayes.models.tails.marginals import QUIET, SELECTED, TURN
from bvpareto_bayes.models.tails.margins import KNOTS, NATURAL_SHAPE, STEP, VAST, Margin, Proportional
from bvpareto_bayes.models.tails.positions import TOP, UNPLACED, Places, Rectangles, entry_positions, positions
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, PRIOR_VALUES, SPREAD, UNIT, Levels, Ranks, regressed
from bvpareto_bayes.models.tails.views import INDEX, LEVELS, with_index
from bvpareto_bayes.priors import SIGNED_UNIT, Beta, LogNormal, Support
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries
from bvpareto_bayes.records.time.maxima import OF_MAXIMA
from bvpareto_bayes.records.trend import ORIGIN, Trend
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import PriorChoices

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target

_APART = 0.015
"""The prior sd of how far the yearly trend of some sizes lies from that of all."""


@dataclass(frozen=True, eq=False)
class TailModel(Model):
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

    law_class: ClassVar = TailLaw
    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "margins", "below", "resolution", "selected", *OF_MAXIMA)
    shapes: ClassVar = ("xi",)
    power_tails: ClassVar = False
    remedy: ClassVar = "Try higher thresholds, with bv.plots.parameter_stability and bv.plots.chi as guides."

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

    @property
    def own_parameters(self) -> dict[str, Parameter]:
        """Those that all its families have."""
        every, count = parameters_of(self.families, len(self.knots)), sum(map(len, self.levels))
        found = {name: x for name, x in every.items() if all(name in each.parameters for each in self.families)}
        if count:
            found[BODY] = Parameter(priors.UNIT, ("level",), count)
        if self.has_quiet:
            found[QUIET] = Parameter(priors.POSITIVE)
        return found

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
        if self.sample.calendar and self.sample.calendar.run_length:
            found["xi"] = tuple(
                NATURAL_SHAPE if x.reach < VAST else own for x, own in zip(self.excesses, found["xi"], strict=True)
            )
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
        if any(self.levels):
            found[BODY] = self.ranks.guess()
        if self.has_quiet:
            found[QUIET] = np.array((self.quiet.sum() + 1) / self.exceedances.sum())
        return found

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
        first, place = unique_rows(*ends.T[::-1])
        counts = np.bincount(place, np.outer((-1.0) ** np.arange(len(sets)), self.row_weights).ravel())
        return Rectangles(*np.hsplit(ends[first], 2), counts, place.reshape(-1, sample.rows))  # type: ignore[call-arg]

    @classmethod
    def of_draws(cls, words: Sequence[str], sample: Sample, values: Values, known: Values) -> Self:
        family, knots = family_named(*words), known.get(KNOTS, np.zeros((1, 0, 1)))[0]
        model = cls(sample, (family,), ((),) * sample.margins, knots=knots, tau_link=None)
        if family.margin.is_whole:
            return replace(model, anchor=sample.values.min(axis=0) - 40 * np.ptp(sample.values, axis=0))
        if "threshold" not in known:
            raise MethodError("The threshold is a random variable, and a tail's answers need a known one. Fix it.")
        floor, shift = values["threshold"][0], values.get("threshold_effect", [None])[0]
        if shift is None:
            return model.with_sample(replace(sample, floor=floor))
        # A value that equals its row's threshold must stay below it, whatever the rounding of the terms.
        slack = 1e-11 * np.abs(known["threshold"]).max(axis=0)
        sample = replace(sample, floor=floor + slack, floor_by_row=known["threshold"] + slack)
        return replace(model, sample=sample, trend=Trend(0 * floor, shift, 0 * shift, 0 * shift))

    def stored(self) -> dict[str, Any]:
        own: dict[str, Any] = {
            "knots": self.knots if len(self.knots) else None,
            "anchor": self.anchor,
            "trend": self.trend,
        }
        own["multiplies"] = self.margin is Proportional or None
        own["views"] = [(*view[:-1], repr(view.prior)) for view in self.views] or None
        usual = {
            "margins": self.margin.name,
            "levels": self.levels,
            "by_copula": self.by_copula,
            "tau_link": self.tau_link,
        }
        return usual | {key: x for key, x in own.items() if x is not None}

    @property
    def name(self) -> str:
        return AVERAGE if len(self.families) > 1 else self.families[0].name

    def alternatives(self) -> list[Self]:
        return self._alternatives if len(self.families) > 1 else [self]

    @cached_property
    def _alternatives(self) -> list[Self]:
        found = [replace(self, families=(family,)) for family in self.families]
        for each in found:  # They share what depends on the rows alone.
            vars(each).update({name: getattr(self, name) for name in ("excesses", "usual", "ranks")})
        return found

    @property
    def negative_dependence(self) -> bool:
        return "tau" not in self.parameters or self.parameters["tau"].support.lower < 0

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        every = parameters_of(self.families, len(self.knots)) | self.parameters
        own = (
            {name: x for name, x in given.items() if name not in (LEVELS, INDEX)}
            if isinstance(given, Mapping)
            else given
        )
        resolved = self.terms.resolve(
            own, every, self.coords, self.default_priors(), (BODY, QUIET, STEP, LEVELS, INDEX)
        )
        resolved = with_index(resolved, given or {}, self.names)
        return replace(self, priors={**resolved, **self._inflation_priors(resolved, given or {})})

    def _inflation_priors(self, usual: PriorSet, given: PriorChoices) -> PriorSet:
        """Where the counts have told of the inflation, the values of every size are likely to follow it."""
        found: dict[str, list] = {}
        for j, k in np.argwhere(self.trend.error) if self.trend else ():
            assert self.trend is not None
            term, spread = self.terms.derived["threshold"].terms[k], np.hypot(_APART, self.trend.error[j, k] / 2)
            for name, design in self.terms.designs.items():
                if name in ("sigma", "zeta", LEVEL, SPREAD) and term in design.terms and f"{name}_effect" not in given:
                    own = found.setdefault(f"{name}_effect", list(usual[f"{name}_effect"]))
                    centre = self.trend.stretch[j, k] * (name == "sigma")
                    own[j * len(design.terms) + design.terms.index(term)] = priors.Normal(centre, spread)
        return {name: tuple(each) for name, each in found.items()}

    @property
    def added_errors(self) -> Values:
        """``sigma_effect`` is of the scale at a threshold that moves with the true inflation, not its estimate."""
        if self.trend is None or not self.trend.error.any() or "sigma" not in self.terms.designs:
            return {}
        errors = dict(zip(self.terms.derived["threshold"].terms, self.trend.error.T, strict=True))
        nothing = np.zeros(self.sample.margins)
        return {"sigma_effect": np.transpose([errors.get(term, nothing) for term in self.terms.designs["sigma"].terms])}

    def scaled(self, factor: float) -> Self:
        return replace(
            super().scaled(factor),
            levels=tuple(tuple(level * factor for level in own) for own in self.levels),
            knots=self.knots * factor,
            anchor=None if self.anchor is None else self.anchor * factor,
            trend=self.trend and self.trend.scaled(factor),
        )

    def law(self, values: Values) -> Law:
        return self.law_of(self.families, values)

    def law_of(self, families: tuple[Family, ...], values: Values) -> Law:
        own = {name: np.asarray(x) for name, x in values.items() if name not in self.terms.dims}
        batch, zeros = own["xi"].shape[:-1], np.zeros(self.sample.margins)
        own[TURN] = np.arange(math.prod(batch)).reshape(batch) % REWEIGHINGS
        if self.is_selected:
            own[SELECTED] = own.pop(QUIET, 0.0) * own["zeta"].sum(axis=-1)
        fixed, derived = {"threshold": self.threshold}, Values()
        if len(self.knots):
            fixed[KNOTS] = self.knots
        if self.trend is not None:
            fixed |= {ORIGIN: self.trend.origin, UNIT: zeros + 1}
            derived |= {"threshold": self.trend.shift, UNIT: self.trend.stretch}
        derived = {name: np.broadcast_to(x, batch + x.shape) for name, x in derived.items()}
        if LEVEL in self.terms.designs:
            fixed |= {LEVEL: zeros, SPREAD: zeros}
        elif LEVEL in self.terms.derived:
            fixed |= self._below[0]
            derived |= {name: x[own[TURN]] for name, x in self._below[1].items()}
        own |= {name: np.broadcast_to(x, batch + x.shape) for name, x in fixed.items()}
        return self.terms.law(self.law_class(self.margin, own, self.ranks, families, self.tau_link), values, **derived)

    @cached_property
    def _below(self) -> tuple[Values, Values]:
        return regressed(self.ranks, self.terms.rows[LEVEL])

    @np.errstate(all="ignore")
    def pointwise(self, law: Law) -> np.ndarray:
        if not isinstance(law, TailLaw):
            return self.by_row(law).logprob(self.fitted.values, self.fitted.recorded)
        (lower, upper, _, place), entered = self.rectangles, 1 + (self.sample.truncated is not None)
        used, place = np.unique(place[:entered], return_inverse=True)

        def formula(own: Joint) -> np.ndarray:
            ends = [self.ranks.placed(np, end[used], own.values) for end in (lower, upper)]
            return own.log_rectangle(*ends) - log_unhidden(np, *ends)

        distinct, place = law[:, None].by_family(formula), place.reshape(entered, -1)
        return distinct[:, place[0]] - distinct[:, place[1:]].sum(axis=1)

    def _entries(self, law: Law, given: Mapping[int, float], early: bool) -> dict[int, float]:
        """The lowest entry points that are below their thresholds, or else the others; unless ``given`` is higher.

        Where the threshold moves, so does the level down to which the rows show the law.
        """
        found = {}
        for j, entry in lowest_entries(self.sample, len(self.names)).items():
            usual = shown = level = entry
            if UNIT in self.fixed:
                usual = shown = float(self.usual.mark("truncated")[:, j].min())
                if isinstance(law, TailLaw):
                    shown = level = float(np.median(law.marginal(j).moved(np.array(usual))))
            if entry != 0 and level > given.get(j, -np.inf) and (usual < self.threshold[j]) == early:
                found[j] = shown
        return found

    def conditional_on(self, law: Law, given: Mapping[int, float]) -> str:
        if self.margin.is_whole or not (text := exceeding(self.names, self._entries(law, given, early=True))):
            return ""
        return text + " at the mean of the terms" * (UNIT in self.fixed and not isinstance(law, TailLaw))

    @property
    def cannot_pool(self) -> str:
        if self.sample.margins > 2 or self.views or self.is_selected:
            return "Pooling is for one or two columns, with no view of a return level and no selected pairs."
        return "To pool two columns, name their family, such as 'logistic'." * (len(self.families) > 1)

    @property
    def is_of_maxima(self) -> bool:
        return self.margin.is_whole

    @property
    def joins_low_values(self) -> bool:
        return self.ranks.by_copula and self.sample.unseen.mean() < 0.05

    def low_notes(self, law: Law, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        notes = []
        if late := exceeding(self.names, self._entries(law, given, early=False)):
            how = "the form of the law" if self.margin.is_whole else "the prior of zeta"
            notes.append(f"It extrapolates below every entry point ({late}), by {how}.")
        if early := self.conditional_on(law, given):
            notes.append(f"It is of the rows with {early}: a tail cannot extrapolate below every entry point.")
        thresholds = np.median(law.origin, axis=0)
        if len(levels) > 1 and not self.margin.is_whole and all(-np.inf < x < thresholds[j] for j, x in levels.items()):
            if self.ranks.by_copula:
                notes.append("It takes the dependence of the tails to hold below the thresholds too.")
            elif self.terms:
                notes.append("Below both thresholds it rests on the sample's own rows, whatever their covariates.")
        return notes

    def margin_lines(self) -> list[str]:
        lines, usual = [f"margins: {self.margin.name}"], self.usual if UNIT in self.fixed else self.sample
        for j, name in enumerate(self.names if len(self.knots) else ()):
            own = usual.typical[~usual.absent[:, j], j]
            knots = (f"{number(x)} ({np.sum(own > x):,} rows)" for x in self.threshold[j] + self.knots[:, j])
            lines.append(f"the shape of {name} steps above: {'; '.join(knots)}")
        lines += ["zeta and tau are those of all the rows from which the events were selected"] * self.is_selected
        if self.trend is None or "threshold" not in self.terms.derived:
            return lines
        for j, name in enumerate(self.names):
            changes = zip(self.trend.changes(j, self.threshold[j]), self.terms.derived["threshold"].terms, strict=True)
            lines.append(f"the threshold of {name} moves by: {'; '.join(f'{x} for {term}' for x, term in changes)}")
        return lines

    def measure(self) -> Measure:
        return Measure(classes=self.levels if any(self.levels) else ())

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

    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.tails.target import target_of

        return [target_of(self, priors)]

    def pymc(self) -> "pm.Model":
        if len(self.families) > 1:
            raise MethodError(
                f"{AVERAGE!r} averages models that are fitted one by one. Build one: {', '.join(registry.COPULAS)}."
            )
        from bvpareto_bayes.models.tails.building import pymc_model

        return pymc_model(self)

    def quick_pymc(self) -> "pm.Model":
        from bvpareto_bayes.models.tails.building import compiled_model

        return self.pymc() if self.sample.resolution is None and not self.sample.marks else compiled_model(self)

    @property
    def links(self) -> dict[str, Link]:
        above, found = (self.sample.typical > self.sample.row_floors) & ~self.sample.absent, {}
        for name, each in self.families[0].parameters.items():
            if each.takes_terms and name in self.margin.parameters:
                units = tuple((2 * self.spread).tolist()) if each.is_location and not each.link else ()
                found[name] = Link(
                    ("margin",),
                    above & ~(self.sample.flags & each.of_excesses),
                    False,
                    units,
                    each.link == priors.POSITIVE,
                )
            elif each.takes_terms:
                found[name] = Link((), above.any(axis=1, keepdims=True))
        if any(self.levels):
            for name, unit in ((LEVEL, 1.0), (SPREAD, 0.3)):
                found[name] = Link(("margin",), ~above, units=(unit,) * len(self.names))
        return found

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.tails.estimating import estimated

        return estimated(self)
