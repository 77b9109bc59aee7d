"""The tail families and their average as a `Model`. What is slow to import is imported where it is needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import DataError, MethodError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.covariates.links import Link
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import CHOICE, Measure, Model
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails import likelihood
from bvpareto_bayes.models.tails.body import REWEIGHINGS
from bvpareto_bayes.models.tails.family import AVERAGE, FAMILIES, Family, Parameters
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.placing import NO_LEVELS, PRIOR_VALUES, Levels, levels_for
from bvpareto_bayes.models.tails.preparation import placing_notes, prepare
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.priors import Beta, LogNormal, Normal, Uniform
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


_FIRST_AVERAGED = ("logistic", "mardia", "gaussian", "inverted-logistic")
"""What the draws of a stored average are of, if it does not say."""


def families_of(name: str) -> tuple[Family, ...]:
    return tuple(FAMILIES.values()) if name == AVERAGE else (FAMILIES[name],)


def default_priors(spread: np.ndarray, levels: Levels) -> prior_sets.PriorSet:
    sigma = tuple(LogNormal(np.log(each), 2) for each in spread)
    body = tuple(Beta(PRIOR_VALUES * left, PRIOR_VALUES) for own in levels for left in range(len(own), 0, -1))
    return {"zeta": (Beta(),) * 2, "sigma": sigma, "xi": (Normal(0, 1),) * 2, "tau": (Uniform(),), "body": body}


@dataclass(frozen=True, eq=False)
class TailModel(TailProblem, Model):
    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "below", "resolution")
    observed: ClassVar = "x"
    power_tails: ClassVar = False
    remedy: ClassVar = "Try higher thresholds, with bv.plots.parameter_stability and bv.plots.chi as guides."

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> Self:
        sample, notes = prepare(data, family, options)
        model = cls(sample, families_of(family), levels=levels_for(sample))
        return replace(model, notes=(*notes, *placing_notes(model))).with_priors(options.get("priors"))

    @classmethod
    def restore(cls, sample: Sample, priors: prior_sets.PriorSet, stored: Mapping[str, Any]) -> Self:
        first, second = stored.get("levels", NO_LEVELS)
        names = stored.get("families", _FIRST_AVERAGED) if stored["family"] == AVERAGE else [stored["family"]]
        for name in (name for name in names if name not in FAMILIES):
            raise DataError(f"This result averages over the family {name!r}, which this release lacks. Upgrade.")
        return cls(sample, tuple(FAMILIES[name] for name in names), priors, levels=(tuple(first), tuple(second)))

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        return ()

    def stored(self) -> dict[str, Any]:
        return {"levels": self.levels, "format": 3} if any(self.levels) else {}

    @property
    def name(self) -> str:
        return AVERAGE if len(self.families) > 1 else self.families[0].name

    def alternatives(self) -> list[Self]:
        return [replace(self, families=(family,)) for family in self.families] if len(self.families) > 1 else [self]

    @property
    def negative_dependence(self) -> bool:
        return self.parameters["tau"].support.lower < 0

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        usual = default_priors(self.spread, self.levels)
        return replace(self, priors=self.terms.resolve(given, self.parameters, self.coords, usual, ("body",)))

    def law(self, values: Values) -> Law:
        tau = np.asarray(values["tau"])
        p = Parameters(
            np.broadcast_to(self.threshold, values["xi"].shape), values["zeta"], values["sigma"], values["xi"], tau
        )
        which = values[CHOICE].astype(int) if len(self.families) > 1 else np.zeros(tau.shape, dtype=int)
        turn, breaks = np.arange(tau.size).reshape(tau.shape) % REWEIGHINGS, np.zeros((*tau.shape, 0))
        return self.terms.law(TailLaw(self.families, p, which, self.placing, turn, values.get("body", breaks)), values)

    @np.errstate(all="ignore")
    def pointwise(self, law: Law) -> np.ndarray:
        if not isinstance(law, TailLaw):
            return super().pointwise(law)
        (lower, upper, _, place), entered = self.rectangles, 1 + (self.sample.truncated is not None)
        used, place = np.unique(place[:entered], return_inverse=True)

        def formula(family: Family, own: TailLaw, _: object) -> np.ndarray:
            ends = [end[used] for end in (lower, upper)]
            if any(self.levels):
                ends = [self.placing.placed(np, end, own.breaks[:, None]) for end in ends]
            return likelihood.log_rectangle(np, family, own[:, None].params, *ends) - likelihood.log_unhidden(np, *ends)

        distinct, place = law.by_family(formula), place.reshape(entered, -1)
        return distinct[:, place[0]] - distinct[:, place[1:]].sum(axis=1)

    def unrecorded(self, law: Law, given: Mapping[int, float], usual: list[str]) -> list[str]:
        lowest = {
            j: t
            for j, t in lowest_entries(self.sample, len(self.names)).items()
            if t != 0 and t > given.get(j, -np.inf)
        }
        late = {j: t for j, t in lowest.items() if t >= self.threshold[j]}
        early, notes = {j: t for j, t in lowest.items() if j not in late}, []
        if late:
            notes.append(
                f"It extrapolates below every entry point ({exceeding(self.names, late)}), by the prior of zeta."
            )
        if early:
            rows = exceeding(self.names, early)
            notes.append(f"It is of the rows with {rows}: a tail cannot extrapolate below every entry point.")
        return notes

    def measure(self) -> Measure:
        return Measure(classes=self.levels if any(self.levels) else ())

    def of_rows(self, rows: np.ndarray) -> Self:
        some = self.with_sample(self.sample.take(rows))
        vars(some)["placing"] = self.placing  # A value below its threshold ranks among those of all the rows.
        return some

    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.covariates.target import EffectsTarget
        from bvpareto_bayes.models.tails.target import TailTarget, linked
        from bvpareto_bayes.samplers.target import Shaped

        if self.terms:
            own = linked(self, self.terms.rows, priors)
            return [EffectsTarget(self.terms, own, self.sample.rows, self.priors if priors else None)]
        return [Shaped(TailTarget(self)) if collapse and priors else TailTarget(self, priors)]

    def pymc(self) -> "pm.Model":
        if len(self.families) > 1:
            raise MethodError(
                f"{AVERAGE!r} averages several models, each fitted on its own. Build one: {', '.join(FAMILIES)}."
            )
        from bvpareto_bayes.models.tails.building import pymc_model

        return pymc_model(self)

    @property
    def links(self) -> dict[str, Link]:
        above = (self.sample.typical > self.threshold) & ~self.sample.absent
        of_tail = Link(("margin",), above & ~self.sample.flags)
        either = above.any(axis=1, keepdims=True)
        return {"zeta": Link(("margin",), above), "sigma": of_tail, "xi": of_tail, "tau": Link((), either)}

    def doubts_of_terms(self) -> list[str]:
        """A score test of the other parameters' terms on zeta. What stretches a tail mostly sends more values there."""
        from scipy.special import chdtrc

        if "zeta" in self.terms.designs or self.sample.truncated is not None:
            return []
        x, found = np.hstack(list(self.terms.rows.values())), []
        for name, above in zip(self.names, self.links["zeta"].telling.T, strict=True):
            weights, _, rank, _ = np.linalg.lstsq(x / x.std(axis=0), above - above.mean(), rcond=1e-8)
            if chdtrc(rank, len(x) * np.var(x / x.std(axis=0) @ weights) / max(above.var(), 1e-300)) < 0.005:
                found.append(name)
        return [
            f"How often {' and '.join(found)} exceed{'s' * (len(found) == 1)} the threshold changes with the "
            "covariates too, "
            "which this model leaves out, so answers at a setting are biased. Give zeta the same formula."
        ] * bool(found)

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.estimation.smooth import maximise

        found, closing, notes = maximise(self), [], []
        room = 1 + found.values["xi"] * (self.sample.ends[0].max(axis=0) - self.threshold) / found.values["sigma"]
        for name, xi, left in zip(self.names, found.values["xi"], room, strict=True):
            if xi < -1 and left < np.exp(-12):
                message = f"xi[{name}] falls below -1, where the tail's end closes in on the largest value."
                closing.append(Finding(NO_MAXIMUM, f"The likelihood has no maximum: {message} Use a Bayesian fit."))
            elif xi < -0.5:
                notes.append(
                    f"xi[{name}] is below -1/2, where intervals from the information do not hold (Smith, 1985)."
                )
        independent = ": tau is 0.", ": tau is 0, so the tails show no positive dependence."
        findings = closing or [Finding(status, message.replace(*independent)) for status, message in found.findings]
        return replace(found, findings=tuple(findings), notes=(*found.notes, *notes))


MODEL = TailModel
