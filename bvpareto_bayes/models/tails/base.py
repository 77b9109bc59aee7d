"""The tail families and their average as a `Model`. What is slow to import is imported where it is needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models import prior_sets, registry
from bvpareto_bayes.models.covariates.terms import Link
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Measure
from bvpareto_bayes.models.parameters import Values, unbounded
from bvpareto_bayes.models.tails.body import REWEIGHINGS
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.family import AVERAGE, Family
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.likelihood import Joint, log_unhidden
from bvpareto_bayes.models.tails.marginals import SELECTED, TURN
from bvpareto_bayes.models.tails.margins import KNOTS, STEP
from bvpareto_bayes.models.tails.problem import QUIET, TailProblem, parameters_of
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, SPREAD, UNIT
from bvpareto_bayes.models.tails.trend import ORIGIN, regressed
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import PriorChoices

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


@dataclass(frozen=True, eq=False)
class TailModel(TailProblem):
    law_class: ClassVar = TailLaw
    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "margins", "below", "resolution", "selected")
    power_tails: ClassVar = False
    remedy: ClassVar = "Try higher thresholds, with bv.plots.parameter_stability and bv.plots.chi as guides."

    def stored(self) -> dict[str, Any]:
        own = {"knots": self.knots if len(self.knots) else None, "anchor": self.anchor, "trend": self.trend}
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
        priors = self.terms.resolve(given, every, self.coords, self.default_priors(), (BODY, QUIET, STEP))
        return replace(self, priors=priors)

    def law(self, values: Values) -> Law:
        return self.law_of(self.families, values)

    def law_of(self, families: tuple[Family, ...], values: Values) -> Law:
        own, shape = (
            {name: np.asarray(x) for name, x in values.items() if name not in self.terms.parameters},
            values["xi"].shape,
        )
        own |= {TURN: np.arange(np.prod(shape[:-1], dtype=int)).reshape(shape[:-1]) % REWEIGHINGS}
        own |= {SELECTED: own.pop(QUIET, 0.0) * own["zeta"].sum(axis=-1)} if self.is_selected else {}
        fixed, derived = {"threshold": self.threshold} | ({KNOTS: self.knots} if len(self.knots) else {}), Values()
        if self.trend is not None:
            fixed |= {ORIGIN: self.trend.origin, UNIT: np.ones(shape[-1])}
            derived |= {"threshold": self.trend.shift, UNIT: self.trend.stretch}
        derived = {name: np.broadcast_to(x, shape[:-1] + x.shape) for name, x in derived.items()}
        if LEVEL in self.terms.designs:
            fixed |= dict.fromkeys((LEVEL, SPREAD), np.zeros(shape[-1]))
        elif LEVEL in self.terms.derived:
            fixed |= self._below[0]
            derived |= {name: x[own[TURN]] for name, x in self._below[1].items()}
        own |= {name: np.broadcast_to(x, shape[:-1] + x.shape) for name, x in fixed.items()}
        return self.terms.law(self.law_class(self.margin, own, self.ranks, families, self.tau_link), values, **derived)

    @cached_property
    def _below(self) -> tuple[Values, Values]:
        return regressed(self.ranks, self.terms.rows[LEVEL])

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
        for j, name in enumerate(self.names) if self.trend else ():
            assert self.trend is not None
            changes = zip(self.trend.changes(j, self.threshold[j]), self.terms.derived["threshold"].terms, strict=True)
            lines.append(f"the threshold of {name} moves by: {'; '.join(f'{x} for {term}' for x, term in changes)}")
        return lines

    def measure(self) -> Measure:
        return Measure(classes=self.levels if any(self.levels) else ())

    def of_rows(self, rows: np.ndarray) -> Self:
        some = replace(self, sample=self.sample.take(rows), weights=None)
        vars(some)["ranks"] = self.ranks  # A value below its threshold ranks among those of all the rows.
        vars(some).update({"_below": self._below} if LEVEL in self.terms.derived else {})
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
        above, family = (self.sample.typical > self.sample.row_floors) & ~self.sample.absent, self.families[0]
        below = {LEVEL: 1.0, SPREAD: 0.3} if any(self.levels) else {}
        return {
            name: Link(("margin",), above & ~(self.sample.flags & each.of_excesses), units=self._units(each))
            if name in family.margin.parameters
            else Link((), above.any(axis=1, keepdims=True))
            for name, each in family.parameters.items()
            if each.takes_terms
        } | {name: Link(("margin",), ~above, units=(unit,) * len(self.names)) for name, unit in below.items()}

    def _units(self, declared: Declared) -> tuple[float, ...]:
        return tuple((2 * self.spread).tolist()) if declared.is_location else ()

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.mle.smooth import maximise

        found, closing, notes = maximise(self), [], []
        with np.errstate(all="ignore"):
            margins = self.margin(np, found.values | {"threshold": self.threshold, KNOTS: self.knots})
            room = margins.scale(self.sample.ends[0].max(axis=0) - self.threshold) / found.values["sigma"]
        for name in (kept := [name for name, each in self.families[0].parameters.items() if each.penalised]):
            x, support = np.ravel(found.values[name]), self.parameters[name].support
            penalty = prior_sets.log_density(self.priors[name], support, x) + unbounded(support, x)[1].sum()
            found = replace(found, loglik=found.loglik - float(penalty))
        if kept:
            notes.append(f"This maximises the likelihood penalised by the prior of {' and '.join(kept)}.")
        for name, xi, left in zip(self.names, found.values["xi"], room, strict=True):
            if (xi < -1 and left < 1e-3) or abs(left) < 1e-12:  # The search may stall at the end on its way there.
                message = f"xi[{name}] falls below -1, where the tail's end closes in on the largest value."
                closing.append(Finding(NO_MAXIMUM, f"The likelihood has no maximum: {message} Use a Bayesian fit."))
            elif xi < -0.5:
                notes.append(
                    f"xi[{name}] is below -1/2, where intervals from the information do not hold (Smith, 1985)."
                )
        independent = ": tau is 0.", ": tau is 0, so the tails show no positive dependence."
        findings = closing or [Finding(status, message.replace(*independent)) for status, message in found.findings]
        if self.sample.selected is not None:  # Every event of one series exceeds the level that selected it.
            findings = [each for each in findings if not each.message.endswith(f": zeta[{self.names[0]}] is 1.")]
        return replace(found, findings=tuple(findings), notes=(*found.notes, *notes))
