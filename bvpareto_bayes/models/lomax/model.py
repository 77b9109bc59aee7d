"""Censored Lomax samples as a `Model`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.covariates.terms import NO_TERMS, Link, Terms
from bvpareto_bayes.models.estimate import Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.lomax import estimators
from bvpareto_bayes.models.lomax.law import LomaxLaw, time_at
from bvpareto_bayes.models.mle.lomax_profile import Times
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.options import FitOptions, RecordOptions
from bvpareto_bayes.priors import POSITIVE, Flat, Gamma, LogNormal
from bvpareto_bayes.records.lifetimes import lifetimes_in, scheme_of, stopped
from bvpareto_bayes.records.replicates import Records, censoring_levels
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


@dataclass(frozen=True, eq=False)
class LomaxModel(Model):
    """A sample of one column, whose groups have these ``labels``."""

    title: ClassVar = "Lomax samples"
    options: ClassVar = ("stop_after", "withdrawals")
    observed: ClassVar = "time"

    sample: Sample
    labels: tuple[str, ...]
    stop_after: int | None = None
    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    withdrawals: tuple[int, ...] = ()
    terms: Terms = NO_TERMS

    @property
    def time(self) -> np.ndarray:
        return self.sample.values[:, 0]

    @property
    def typical_time(self) -> float:
        return float(np.median(self.sample.typical[self.sample.typical > 0]))

    @property
    def group(self) -> np.ndarray:
        assert self.sample.group is not None
        return self.sample.group

    @property
    def censored(self) -> np.ndarray:
        return self.sample.flags[:, 0]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return (
            dict.fromkeys(("alpha", "beta"), Parameter(POSITIVE, ("group",), len(self.labels))) | self.terms.parameters
        )

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"group": list(self.labels)} | self.terms.coords

    def start(self) -> Values:
        own = {"alpha": np.ones(len(self.labels)), "beta": np.full(len(self.labels), 1 / self.typical_time)}
        return own | self.terms.start()

    def times(self, group: int) -> Times:
        """One group's records."""
        own = self.sample.take(self.group == group)
        (lower, upper), entry = np.maximum(own.ends, 0.0)[..., 0], np.maximum(own.mark("truncated")[:, 0], 0.0)
        ranged = (lower < upper) & (upper < np.inf)
        return Times(lower, 1.0 * (lower == upper), entry, lower[ranged], (upper - lower)[ranged])

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> Self:
        return cls.of(*lifetimes_in(data, options), options).with_priors(options.get("priors"))

    @classmethod
    def of(cls, sample: Sample, labels: tuple[str, ...], options: RecordOptions) -> Self:
        """The model of lifetimes that have been taken already, without its priors."""
        (stop_after, withdrawals), note = scheme_of(options), "unit(s) with a missing value were left out."
        model = cls(sample, labels, stop_after, withdrawals=withdrawals)
        if any(withdrawals):
            model = model.noted(
                "Any withdrawals that the data do not record were chosen at random among the survivors."
            )
        return model.noted(f"{sample.missing} {note}") if sample.missing else model

    @classmethod
    def restore(cls, sample: Sample, priors: prior_sets.PriorSet, stored: Mapping[str, Any]) -> Self:
        withdrawals = tuple(stored.get("withdrawals", ()))
        return cls(sample, tuple(stored["groups"]), stored["stop_after"], priors, withdrawals=withdrawals)

    @classmethod
    def of_draws(cls, words: Sequence[str], sample: Sample, values: Values, known: Values) -> Self:
        return cls(replace(sample, group=np.zeros(sample.rows, dtype=int)), sample.columns)

    def stored(self) -> dict[str, Any]:
        return {"groups": self.labels, "stop_after": self.stop_after, "withdrawals": self.withdrawals}

    @property
    def name(self) -> str:
        return "lomax"

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(estimators.VARIABLES, ("group",)) | super().dims

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        beta, count = LogNormal(-np.log(self.typical_time), 2.5), len(self.labels)
        defaults = {"alpha": (Gamma(1, 0.05),) * count, "beta": (beta,) * count}
        chosen = self.terms.resolve(given, self.parameters, self.coords, defaults)
        if any(isinstance(prior, Flat) for prior in chosen["beta"]):
            raise OptionError("A flat prior on beta gives an improper posterior. Use Gamma or LogNormal.")
        return replace(self, priors=chosen)

    def law(self, values: Values) -> Law:
        return self.terms.law(LomaxLaw(values["alpha"], values["beta"]), values)

    def by_row(self, law: Law) -> Law:
        return self.terms.by_row(law, lambda own: cast(LomaxLaw, own).of_units(self.group))

    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.covariates.target import EffectsTarget
        from bvpareto_bayes.models.lomax.kernel import LomaxTarget

        own = [
            LomaxTarget(self, group, collapse and priors and not self.terms, priors)
            for group in range(len(self.labels))
        ]
        if not self.terms:
            return own
        chosen = self.priors if priors else None
        return [EffectsTarget(self.terms, x, self.sample.rows, chosen, k) for k, x in enumerate(own)]

    def pymc(self) -> "pm.Model":
        from bvpareto_bayes.models.lomax.distributions import pymc_model

        return pymc_model(self)

    @property
    def links(self) -> dict[str, Link]:
        return dict.fromkeys(("alpha", "sigma"), Link(("group",), ~self.sample.flags))

    def for_method(self, method: str) -> tuple[Self, str]:
        model, method = super().for_method(method)
        if zeros := int(np.sum((self.time == 0) & ~self.sample.unseen[:, 0])):
            note = (
                f"{zeros} failure(s) are at time 0, where the density grows without bound with beta. If the times were "
                "rounded, mark these with left_censored= at half the step."
            )
            # A few such factors outweigh any log-normal prior, and move the posterior to an absurd beta.
            if zeros > 2:
                raise DataError(note)
            model = model.noted(note, DataWarning)
        for index, label in enumerate(self.labels):
            times = self.times(index)
            if not (times.failures or self.priors["alpha"][min(index, len(self.priors["alpha"]) - 1)].proper):
                raise OptionError(f"Group {label!r} has no failures, so it needs a proper prior on alpha. Use Gamma.")
            seen = np.append(times.time, times.start + times.width)
            faults = {
                "has no failures": not times.failures,
                "has no unit that is known to have lasted": not np.any(times.time > times.entry),
                "was seen at one time only": not times.failed.any() and len(set(seen[seen > times.entry.min()])) < 2,
            }
            if reason := next(filter(faults.get, faults), None):
                model = model.noted(f"Group {label!r} {reason}, so its posterior rests on the prior.", EstimateWarning)
        return model, method

    def joined(self, parts: list[Values]) -> Values:
        found = {name: np.stack([part[name] for part in parts], axis=-len(self.dims[name])) for name in self.parameters}
        return self.with_derived(found)

    def with_derived(self, values: Values) -> Values:
        return values | {"sigma": 1 / values["beta"]}

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        return tuple(estimators.STEPS)

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        if self.terms:
            from bvpareto_bayes.models.mle.smooth import maximise

            return maximise(self)
        return estimators.estimate_lomax(self, method, stopping)

    @property
    def can_simulate(self) -> bool:
        early = np.sum(self.time[self.censored] < self.time.max())
        ended = self.stop_after is not None and bool(early <= sum(self.withdrawals[: self.stop_after - 1]))
        return (ended and not self.terms) or not self.sample.marks

    def resampled(self, values: Values, parametric: bool, rng: np.random.Generator) -> Self:
        if parametric:
            # A group with no failures has no fitted law: its units outlive the test.
            law = self.law({name: np.nan_to_num(x, nan=1e-100)[None] for name, x in values.items()})
            (time,), (censored,), _ = self.replicate(law, rng)
            return replace(
                self, sample=replace(self.sample, values=time.clip(max=1e300), censored=censored | np.isinf(time))
            )
        units = np.arange(self.sample.rows)
        for own in (self.group == group for group in range(len(self.labels))):
            units[own] = rng.choice(units[own], own.sum())
        return replace(self, sample=self.sample.take(units))

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample, stop_after=self.stop_after and int((~sample.flags).sum()), withdrawals=())

    @np.errstate(over="ignore", invalid="ignore")
    def replicate(self, law: Law, rng: np.random.Generator, recorded: bool = True) -> Records:
        rows = cast(LomaxLaw, self.by_row(law))
        entry = np.maximum(self.sample.mark("truncated"), 0.0) * recorded
        time = time_at(np, rng.standard_exponential(rows.alpha.shape), rows.alpha, rows.beta, entry)
        limits = np.full(time.shape, np.inf)
        if recorded and self.stop_after and any(self.withdrawals) and self.can_simulate:
            for row, limit in zip(time, limits, strict=True):
                test = stopped(Sample(row, ("time",)), self.stop_after, self.withdrawals)
                limit[test.flags] = test.values[test.flags]
        elif recorded:
            withdrawn = self.censored & (self.time < self.time.max() if self.stop_after else True)
            for own in (self.group == group for group in np.unique(self.group[withdrawn])):
                limits[:, own, 0] = censoring_levels(self.time[own], withdrawn[own], len(time), rng, entry[own, 0])
            if self.stop_after:
                failures = np.partition(np.where(time > limits, np.inf, time), self.stop_after - 1, axis=1)
                limits = np.minimum(limits, failures[:, [self.stop_after - 1]])
        return Records(np.minimum(time, limits), time > limits, limits)

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        if name != "sigma":
            return super().diverges(name, index, loss, power)
        prior = self.priors["beta"][min(index, len(self.priors["beta"]) - 1)]
        return loss == "linex" and power < 0 and isinstance(prior, Gamma | LogNormal)


MODEL = LomaxModel
