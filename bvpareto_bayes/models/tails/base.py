"""The tail families and their average as a `Model`. What is slow to import is imported where it is needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.covariates.law import Mixed, at_settings
from bvpareto_bayes.models.estimate import Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Measure
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.body import REWEIGHINGS
from bvpareto_bayes.models.tails.family import AVERAGE, Family
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.likelihood import Joint, log_unhidden
from bvpareto_bayes.models.tails.marginals import QUIET, SELECTED, TURN
from bvpareto_bayes.models.tails.margins import KNOTS, Proportional
from bvpareto_bayes.models.tails.parameters import TailParameters
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries
from bvpareto_bayes.records.time.maxima import OF_MAXIMA
from bvpareto_bayes.records.trend import ORIGIN
from bvpareto_bayes.support.markup import number

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


class TailModel(TailParameters):
    """It adds the law, the ways to fit it, and what its answers must say."""

    law_class: ClassVar = TailLaw
    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "margins", "below", "resolution", "selected", *OF_MAXIMA)
    shapes: ClassVar = ("xi",)
    power_tails: ClassVar = False
    remedy: ClassVar = "Try higher thresholds, with bv.plots.parameter_stability and bv.plots.chi as guides."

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
            for name, x in zip((LEVEL, SPREAD), self._below, strict=True):
                fixed[name], derived[name] = x[0, :, 0], x[own[TURN], :, 1:]
        own |= {name: np.broadcast_to(x, batch + x.shape) for name, x in fixed.items()}
        return self.terms.law(self.law_class(self.margin, own, self.ranks, families, self.tau_link), values, **derived)

    @cached_property
    def _by_record(self) -> list[tuple]:
        """The rows whose values are all exact or merely below their thresholds, which cost far less; and the others.

        Of each kind: where they are, their terms, their values and how those were recorded.
        """
        sample, (lower, upper) = self.fitted, self.fitted.ends
        low = upper <= self.fixed["threshold"]
        plain = np.where(low, not any(self.levels), lower == upper) & np.isinf(sample.mark("truncated"))
        exact = plain.all(axis=1)
        kinds = [
            (exact, np.where(low, -np.inf, lower), Recorded()),
            (~exact, sample.values, sample.take(~exact).recorded),
        ]
        return [
            (rows, {name: terms[rows] for name, terms in self.terms.rows.items()}, x[rows], recorded)
            for rows, x, recorded in kinds
            if rows.any()
        ]

    @np.errstate(all="ignore")
    def pointwise(self, law: Law) -> np.ndarray:
        if isinstance(law, Mixed):
            found = np.empty((len(law), self.sample.rows))
            for rows, terms, *record in self._by_record:
                found[:, rows] = at_settings(law.base, law.effects, terms).logprob(*record)
            return found
        assert isinstance(law, TailLaw)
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
        from bvpareto_bayes.models.tails.building import pymc_model

        if self.sample.resolution is None and not self.sample.marks:
            return self.pymc()
        return pymc_model(self, compiled=True)

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.tails.estimating import estimated

        return estimated(self)
