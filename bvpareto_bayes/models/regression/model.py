"""`Regression`: any `Model`, with some of its parameters moved by covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import MethodError, unknown
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.estimate import DIRECT, Errors, Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.links import Link, Linked, Mover, unmoved
from bvpareto_bayes.models.model import Measure, Model, Stage
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.patches import Patch
from bvpareto_bayes.models.regression.law import Mixed
from bvpareto_bayes.models.regression.population import Population
from bvpareto_bayes.models.replication import Records
from bvpareto_bayes.priors import REAL, Normal, Reference
from bvpareto_bayes.records.designs import Design
from bvpareto_bayes.records.labels import labelled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import PriorChoices

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.models.regression.target import RegressionTarget


def _of_base(name: str) -> Any:
    return property(lambda model: getattr(model.base, name))


@dataclass(frozen=True, eq=False)
class Regression(Model[Mixed]):
    """The parameters of ``plain`` are those at the mean of the terms."""

    plain: Model
    designs: Mapping[str, Design]
    sample: Sample
    priors: prior_sets.PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    title: ClassVar = "models with covariates"
    name, names, observed, remedy = map(_of_base, ("name", "names", "observed", "remedy"))
    power_tails, is_smooth, kept_from, format = map(_of_base, ("power_tails", "is_smooth", "kept_from", "format"))

    @classmethod
    def over(cls, model: Model, stored: Mapping[str, Any]) -> Self:
        """The inverse of `stored`, given the model that was restored from the same."""
        designs = {name: Design.restore(each, model.sample.kinds) for name, each in stored["designs"].items()}
        return cls(model, designs, model.sample, model.priors)

    def stored(self) -> dict[str, Any]:
        designs = {name: design.stored() for name, design in self.designs.items()}
        return self.base.stored() | {"covariates": self.sample.kinds, "designs": designs}

    @cached_property
    def base(self) -> Model:
        """`plain`, with this model's sample and priors."""
        priors = {name: self.priors.get(name, self.plain.priors[name]) for name in self.plain.parameters}
        return replace(self.plain, sample=self.sample, priors=priors, notes=self.notes)  # type: ignore[type-var]

    def coded(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's terms at these settings."""
        return {name: design.code(x) for name, design in self.designs.items()}

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        assert self.sample.covariates is not None
        return self.coded(self.sample.covariates)

    @cached_property
    def links(self) -> dict[str, Link]:
        return {name: link for name, link in self.plain.links.items() if name in self.designs}

    def sets(self, name: str) -> int:
        """How many sets of effects a parameter has."""
        link = self.links[name]
        return 1 if link.shared or not link.dims else len(self.plain.coords[link.dims[0]])

    @cached_property
    def _effects(self) -> dict[str, Parameter]:
        return {
            f"{name}_effect": Parameter(
                REAL, (*self.links[name].dims, f"{name}_term"), self.sets(name) * len(design.terms)
            )
            for name, design in self.designs.items()
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.plain.parameters | self._effects

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.plain.dims | {name: effect.dims for name, effect in self._effects.items()}

    @property
    def coords(self) -> dict[str, list[str]]:
        return self.plain.coords | {f"{name}_term": list(design.terms) for name, design in self.designs.items()}

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        own, defaults = {}, {}
        for name, design in self.designs.items():
            usual = tuple(Normal(0, 1 / spread) for spread in design.spreads)
            defaults[key := f"{name}_effect"] = usual * self.sets(name)
            if (value := (given or {}).get(key)) is not None:
                value = _by_term(value, design.terms, usual)
                own[key] = (
                    list(value) * self.sets(name)
                    if isinstance(value, list | tuple) and len(value) == len(usual)
                    else value
                )
        plain = self.plain.with_priors({name: value for name, value in (given or {}).items() if name not in defaults})
        return replace(self, priors={**plain.priors, **prior_sets.resolve(own, self._effects, self.coords, defaults)})

    def alternatives(self) -> list[Self]:
        found = self.base.alternatives()
        return [replace(self, plain=each) for each in found] if len(found) > 1 else [self]

    def law(self, values: Values) -> Mixed:
        base, effects = self.base.law(values), {name: values[f"{name}_effect"] for name in self.designs}
        return Mixed(base, effects, Population(base, effects, lambda: self.terms, self.sample.group))

    def by_row(self, law: Mixed) -> Law:  # type: ignore[override]
        group, shifts = self.sample.group, {}
        for name, terms in self.terms.items():
            effects = law.effects[name]
            if group is None:
                shifts[name] = np.einsum("d...t,rt->dr...", effects, terms, optimize=True)
            else:
                shifts[name] = np.einsum("drt,rt->dr", effects[:, group], terms)[..., None]
        return self.base.by_row(law.base).moved(shifts)

    def log_prior(self, name: str, x: np.ndarray) -> np.ndarray:
        return super().log_prior(name, x) if name in self._effects else self.base.log_prior(name, x)

    def linked(self, terms: Mapping[str, np.ndarray], priors: bool = True) -> Sequence[Linked]:
        return self.base.linked(terms, priors)

    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[RegressionTarget]":
        from bvpareto_bayes.models.regression.target import RegressionTarget

        return [RegressionTarget(self, each, part, priors) for part, each in enumerate(self.linked(self.terms, priors))]

    def pymc(self, move: Mover = unmoved) -> "pm.Model":
        from bvpareto_bayes.models.regression.building import mover

        return self.base.pymc(mover(self))

    def start(self) -> Values:
        sizes = {name: [len(self.coords[dim]) for dim in effect.dims] for name, effect in self._effects.items()}
        return self.base.start() | {name: np.zeros(size) for name, size in sizes.items()}

    def for_method(self, method: str) -> tuple[Self, str]:
        if method == "marginal" or any(isinstance(group[0], Reference) for group in self.priors.values()):
            raise MethodError("Neither method='marginal' nor Reference() takes covariates. Use the defaults.")
        base, method = self.base.for_method(method)
        return replace(self, notes=base.notes), method

    def joined(self, parts: list[Values]) -> Values:
        if self.sample.group is None:
            return self.base.joined(parts)
        return self.base.joined(parts) | {
            name: np.stack([part[name] for part in parts], axis=-2) for name in self._effects
        }

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        from bvpareto_bayes.models.regression.estimator import maximise

        if method != DIRECT:
            raise MethodError(f"method={method!r} takes no covariates. Leave method out.")
        return maximise(self)

    def errors(self, estimate: Estimate) -> Errors:
        from bvpareto_bayes.models.regression.estimator import standard_errors

        return standard_errors(self, estimate)

    def scatter(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
        from bvpareto_bayes.models.regression.estimator import scatter

        return scatter(self, estimate, count, rng)

    def patches(self, estimate: Estimate) -> Sequence[Patch]:
        from bvpareto_bayes.models.regression.estimator import patches

        return patches(self, estimate)

    def pivots(self, estimate: Estimate, prob: float) -> dict[str, tuple[float, float]]:
        return self.base.pivots(estimate, prob)

    def resampled(self, estimate: Estimate, parametric: bool, rng: np.random.Generator) -> Self:
        if not parametric:
            return replace(self, sample=self.base.resampled(estimate, False, rng).sample)
        copy = self.replicate(self.law({name: value[None] for name, value in estimate.values.items()}), rng)
        return replace(self, sample=replace(self.sample, values=copy.values[0]))

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, plain=self.base.with_sample(sample), sample=sample)

    def replicate_rows(self, rows: Law, rng: np.random.Generator, recorded: bool) -> Records:
        return self.base.replicate_rows(rows, rng, recorded)

    def unmodelled_ties(self) -> float | None:
        return self.base.unmodelled_ties()

    @property
    def negative_dependence(self) -> bool:
        return True  # Covariates can pull the columns apart.

    def measure(self) -> Measure:
        return self.base.measure()

    def raised(self, law: Law, margins: list[int], steps: int, rng: np.random.Generator) -> list[list[Stage]]:
        return self.base.raised_apart(margins, steps, rng)

    def guide_line(self, law: Law) -> tuple[np.ndarray, np.ndarray, str] | None:
        moves = "sigma" in self.links and not self.links["sigma"].shared
        return None if moves else self.base.guide_line(law.base if isinstance(law, Mixed) else law)

    def unrecorded(self, law: Law, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        return self.base.unrecorded(law, levels, given)

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        return name not in self._effects and self.base.diverges(name, index, loss, power)


def _by_term(value: object, terms: Sequence[str], defaults: Sequence[object]) -> object:
    """Priors for some terms by name, as a list with the defaults for the rest."""
    if (named := labelled(value)) is None:
        return value
    for term in (term for term in named.index if term not in terms):
        raise unknown("term in priors:", term, terms)
    return [named.get(term, usual) for term, usual in zip(terms, defaults, strict=True)]
