"""The tail families and their average as a `Model`. What is slow to import is imported where it is needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.estimate import Errors, Estimate, Stopping
from bvpareto_bayes.models.links import Link, Linked, Mover, unmoved
from bvpareto_bayes.models.model import CHOICE, Measure, Model
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.patches import Patch, smooth_patch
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
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


def families_of(name: str) -> tuple[Family, ...]:
    return tuple(FAMILIES.values()) if name == AVERAGE else (FAMILIES[name],)


def default_priors(spread: np.ndarray, levels: Levels) -> prior_sets.PriorSet:
    sigma = tuple(LogNormal(np.log(each), 2) for each in spread)
    body = tuple(Beta(PRIOR_VALUES * left, PRIOR_VALUES) for own in levels for left in range(len(own), 0, -1))
    return {"zeta": (Beta(),) * 2, "sigma": sigma, "xi": (Normal(0, 1),) * 2, "tau": (Uniform(),), "body": body}


@dataclass(frozen=True, eq=False)
class TailModel(TailProblem, Model[TailLaw]):
    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "below", "resolution")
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
        return cls(sample, families_of(stored["family"]), priors, levels=(tuple(first), tuple(second)))

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        return ()

    def stored(self) -> dict[str, Any]:
        return {"levels": self.levels} if any(self.levels) else {}

    @property
    def name(self) -> str:
        return AVERAGE if len(self.families) > 1 else self.families[0].name

    @property
    def format(self) -> int:
        return 3 if any(self.levels) else 2

    def alternatives(self) -> list[Self]:
        return [replace(self, families=(family,)) for family in self.families] if len(self.families) > 1 else [self]

    @property
    def negative_dependence(self) -> bool:
        return self.parameters["tau"].support.lower < 0

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        usual = default_priors(self.spread, self.levels)
        return replace(self, priors=prior_sets.resolve(given, self.parameters, self.coords, usual, ("body",)))

    def law(self, values: Values) -> TailLaw:
        tau = np.asarray(values["tau"])
        p = Parameters(
            np.broadcast_to(self.threshold, values["xi"].shape), values["zeta"], values["sigma"], values["xi"], tau
        )
        which = values[CHOICE].astype(int) if len(self.families) > 1 else np.zeros(tau.shape, dtype=int)
        turn, breaks = np.arange(tau.size).reshape(tau.shape) % REWEIGHINGS, np.zeros((*tau.shape, 0))
        return TailLaw(self.families, p, which, self.placing, turn, values.get("body", breaks))

    @np.errstate(all="ignore")
    def pointwise(self, law: TailLaw) -> np.ndarray:
        (lower, upper, _, place), entered = self.rectangles, 1 + (self.sample.truncated is not None)
        used, place = np.unique(place[:entered], return_inverse=True)

        def formula(family: Family, own: TailLaw, _: object) -> np.ndarray:
            ends = [end[used] for end in (lower, upper)]
            if any(self.levels):
                ends = [self.placing.placed(np, end, own.breaks[:, None]) for end in ends]
            return likelihood.log_rectangle(np, family, own[:, None].params, *ends) - likelihood.log_unhidden(np, *ends)

        distinct, place = law.by_family(formula), place.reshape(entered, -1)
        return distinct[:, place[0]] - distinct[:, place[1:]].sum(axis=1)

    def unrecorded(self, law: TailLaw, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        lowest = {j: t for j, t in self.lowest_entries.items() if t != 0 and t > given.get(j, -np.inf)}
        late = {j: t for j, t in lowest.items() if t >= self.threshold[j]}
        early, notes = {j: t for j, t in lowest.items() if j not in late}, []
        if late:
            notes.append(f"It extrapolates below every entry point ({self.listed(late)}), by the prior of zeta.")
        if early:
            notes.append(
                f"It is of the rows with {self.listed(early)}: a tail cannot extrapolate below every entry point."
            )
        return notes

    def measure(self) -> Measure:
        return Measure(classes=self.levels if any(self.levels) else ())

    def of_rows(self, rows: np.ndarray) -> Self:
        some = super().of_rows(rows)
        vars(some)["placing"] = self.placing  # A value below its threshold ranks among those of all the rows.
        return some

    def targets(self, collapse: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.tails.target import TailTarget
        from bvpareto_bayes.samplers.target import Shaped

        return [Shaped(TailTarget(self)) if collapse else TailTarget(self)]

    def pymc(self, move: Mover = unmoved) -> "pm.Model":
        if len(self.families) > 1:
            raise MethodError(
                f"{AVERAGE!r} averages four models, each fitted on its own. Build one: {', '.join(FAMILIES)}."
            )
        from bvpareto_bayes.models.tails.building import pymc_model

        return pymc_model(self, move)

    @property
    def links(self) -> dict[str, Link]:
        above = (self.sample.typical > self.threshold) & ~self.sample.absent
        of_tail = Link(("margin",), above & ~self.sample.flags)
        either = above.any(axis=1, keepdims=True)
        return {"zeta": Link(("margin",), above), "sigma": of_tail, "xi": of_tail, "tau": Link((), either)}

    def linked(self, terms: Mapping[str, np.ndarray], priors: bool = True) -> Sequence[Linked]:
        from bvpareto_bayes.models.tails.target import linked

        return [linked(self, terms, priors)]

    def doubts_of(self, terms: Mapping[str, np.ndarray]) -> list[str]:
        """A score test of the other parameters' terms on zeta. What stretches a tail mostly sends more values there."""
        from scipy.special import chdtrc

        if "zeta" in terms or self.sample.truncated is not None:
            return []
        x, found = np.hstack(list(terms.values())), []
        for name, above in zip(self.names, self.links["zeta"].telling.T, strict=True):
            weights, _, rank, _ = np.linalg.lstsq(x / x.std(axis=0), above - above.mean(), rcond=1e-8)
            if chdtrc(rank, len(x) * np.var(x / x.std(axis=0) @ weights) / max(above.var(), 1e-300)) < 0.005:
                found.append(name)
        return [
            f"How often {' and '.join(found)} exceed{'s' * (len(found) == 1)} the threshold changes with the "
            "covariates too, "
            "which this model leaves out, so answers at a setting are biased. Give zeta the same formula."
        ] * bool(found)

    def start(self) -> Values:
        return self.guess()

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.tails.estimator import maximise

        return maximise(self)

    def errors(self, estimate: Estimate) -> Errors:
        from bvpareto_bayes.models.tails.estimator import standard_errors

        return standard_errors(self, estimate)

    def scatter(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
        from bvpareto_bayes.models.tails.estimator import scatter

        return scatter(self, estimate, count, rng)

    def patches(self, estimate: Estimate) -> Sequence[Patch]:
        from bvpareto_bayes.models.tails.estimator import heights

        return [smooth_patch(self.parameters, estimate.values, heights(self))]


MODEL = TailModel
