"""Censored Lomax samples as a `Model`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError
from bvpareto_bayes.models import prior_sets, stages
from bvpareto_bayes.models.estimate import Errors, Estimate, Stopping, normal_draws
from bvpareto_bayes.models.links import Link, Linked, Mover, unmoved
from bvpareto_bayes.models.lomax import estimators, formulas
from bvpareto_bayes.models.lomax.law import LomaxLaw
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.lomax.profile import Times
from bvpareto_bayes.models.model import Model, Stage
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.models.patches import Patch
from bvpareto_bayes.models.replication import Records, censoring_levels
from bvpareto_bayes.options import FitOptions, RecordOptions
from bvpareto_bayes.priors import Flat, Gamma, LogNormal
from bvpareto_bayes.records.lifetimes import lifetimes_in, scheme_of, stopped
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target


@dataclass(frozen=True, eq=False)
class LomaxModel(LomaxProblem, Model[LomaxLaw]):
    title: ClassVar = "Lomax samples"
    options: ClassVar = ("stop_after", "withdrawals")
    observed: ClassVar = "time"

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
        return model.noted(f"{sample.missing} {note}", DataWarning) if sample.missing else model

    @classmethod
    def restore(cls, sample: Sample, priors: prior_sets.PriorSet, stored: Mapping[str, Any]) -> Self:
        withdrawals = tuple(stored.get("withdrawals", ()))
        return cls(sample, tuple(stored["groups"]), stored["stop_after"], priors, withdrawals=withdrawals)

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
        return super().dims | {"sigma": ("group",)}

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        beta, count = LogNormal(-np.log(self.typical_time), 2.5), len(self.labels)
        defaults = {"alpha": (Gamma(1, 0.05),) * count, "beta": (beta,) * count}
        chosen = prior_sets.resolve(given, self.parameters, self.coords, defaults)
        if any(isinstance(prior, Flat) for prior in chosen["beta"]):
            raise OptionError("A flat prior on beta gives an improper posterior. Use Gamma or LogNormal.")
        return replace(self, priors=chosen)

    def law(self, values: Values) -> LomaxLaw:
        return LomaxLaw(values["alpha"], values["beta"])

    def by_row(self, law: LomaxLaw) -> LomaxLaw:
        return law.of_units(self.group)

    def targets(self, collapse: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.lomax.kernel import LomaxTarget

        return [LomaxTarget(self, group, collapse) for group in range(len(self.labels))]

    def pymc(self, move: Mover = unmoved) -> "pm.Model":
        from bvpareto_bayes.models.lomax.building import pymc_model

        return pymc_model(self, move)

    @property
    def links(self) -> dict[str, Link]:
        return dict.fromkeys(("alpha", "sigma"), Link(("group",), ~self.sample.flags))

    def linked(self, terms: Mapping[str, np.ndarray], priors: bool = True) -> Sequence[Linked]:
        from bvpareto_bayes.models.lomax.by_row import linked

        return [linked(self, group, priors) for group in range(len(self.labels))]

    def start(self) -> Values:
        return {"alpha": np.ones(len(self.labels)), "beta": np.full(len(self.labels), 1 / self.typical_time)}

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
        for index in np.flatnonzero(self.failures == 0).tolist():
            label = self.labels[index]
            if not self.priors["alpha"][min(index, len(self.priors["alpha"]) - 1)].proper:
                raise OptionError(f"Group {label!r} has no failures, so it needs a proper prior on alpha. Use Gamma.")
            model = model.noted(
                f"Group {label!r} has no failures, so its posterior rests on the prior.", EstimateWarning
            )
        for index, label in enumerate(self.labels if not self.sample.is_plain else ()):
            if reason := _unidentified(self.times(index)):
                model = model.noted(f"Group {label!r} {reason}, so its posterior rests on the prior.", EstimateWarning)
        return model, method

    def joined(self, parts: list[Values]) -> Values:
        found = {name: np.stack([part[name] for part in parts], axis=-1) for name in self.parameters}
        return found | {"sigma": 1 / found["beta"]}

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        return tuple(estimators.STEPS)

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        return estimators.estimate_lomax(self, stopping, estimators.STEPS.get(method))

    def errors(self, estimate: Estimate) -> Errors:
        spreads = np.sqrt(np.diagonal(estimators.log_covariances(self, estimate), axis1=1, axis2=2))
        values = flatten(estimate.values)
        return Errors(values * spreads.T[[0, 1, 1]].ravel(), np.ones(len(values), dtype=bool))

    def patches(self, estimate: Estimate) -> Sequence[Patch]:
        def of_group(group: int) -> Patch:
            own = self.sample.take(self.group == group)
            alone = LomaxModel(replace(own, group=np.zeros(own.rows, dtype=int)), ("all",))
            peak = replace(estimate, values={name: x[[group]] for name, x in estimate.values.items()})
            (patch,) = Model.patches(alone, peak)

            def with_sigma(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                heights, values = patch.evaluate(points)
                return heights, np.c_[values, 1 / values[:, 1]]

            return patch._replace(evaluate=with_sigma, scalars=group + len(self.labels) * np.arange(3))

        return [of_group(group) for group in range(len(self.labels)) if not estimate.missing[group]]

    def scatter(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
        factors = np.exp([normal_draws(each, count, rng) for each in estimators.log_covariances(self, estimate)]).T
        return {name: estimate.values[name] * factor for name, factor in zip(self.parameters, factors, strict=True)}

    @property
    def can_simulate(self) -> bool:
        early = np.sum(self.time[self.censored] < self.time.max())
        ended = self.stop_after is not None and bool(early <= sum(self.withdrawals[: self.stop_after - 1]))
        return ended or not self.sample.marks

    def resampled(self, estimate: Estimate, parametric: bool, rng: np.random.Generator) -> Self:
        if not parametric:
            units = np.arange(self.sample.rows)
            for own in (np.flatnonzero(self.group == group) for group in range(len(self.labels))):
                units[own] = rng.choice(own, len(own))
            return replace(self, sample=self.sample.take(units))
        # A group with no failures has no fitted law: its units outlive the test.
        law = self.law(estimate.values).of_units(self.group)
        times = np.nan_to_num(law.draw((self.sample.rows,), rng), nan=1e300, posinf=1e300)
        sample = replace(self.sample, values=times, censored=np.isnan(law.alpha))
        return replace(self, sample=stopped(sample, self.stop_after, self.withdrawals) if self.stop_after else sample)

    def with_sample(self, sample: Sample) -> Self:
        return replace(self, sample=sample, stop_after=self.stop_after and int((~sample.flags).sum()), withdrawals=())

    @np.errstate(over="ignore", invalid="ignore")
    def replicate_rows(self, rows: LomaxLaw, rng: np.random.Generator, recorded: bool) -> Records:
        entry = np.maximum(self.sample.mark("truncated"), 0.0) * recorded
        time = formulas.draw(rows.alpha, rows.beta, None, rng, entry)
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

    def raised_apart(self, margins: list[int], steps: int, rng: np.random.Generator) -> list[list[Stage]]:
        return [raised_excesses(self.sample, j, steps, rng) for j in margins]

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        if name != "sigma":
            return super().diverges(name, index, loss, power)
        prior = self.priors["beta"][min(index, len(self.priors["beta"]) - 1)]
        return loss == "linex" and power < 0 and isinstance(prior, Gamma | LogNormal)


def _unidentified(times: Times) -> str | None:
    """Why records with a failure cannot show both of a group's parameters, if they cannot."""
    if times.failures and not np.any(times.time > times.entry):
        return "has no unit that is known to have lasted"
    ends = np.unique(np.r_[0.0, times.time, times.start + times.width])
    if times.failures and not times.failed.any() and np.sum(ends > np.min(times.entry)) < 2:
        return "was seen at one time only"
    return None


def raised_excesses(sample: Sample, margin: int, steps: int, rng: np.random.Generator) -> list[Stage]:
    """One column's excesses over rising levels, as Lomax samples."""
    column, found = sample.margin(margin), []
    ended = column.ended(0)
    for share in stages.shares(len(ended), steps):
        level = np.quantile(ended, 1 - share, method="lower") + sample.step(margin) / 2
        above = column.take(stages.some((column.values > level)[:, 0] & ~column.absent[:, 0], rng))
        if np.sum(~above.flags) < stages.FEWEST / 2:
            break
        if stages.straddled(column, level):
            continue
        moved = {name: above.mark(name) - level for name in ("upper", "truncated")}
        excesses = Sample(above.values - level, ("time",), above.censored, group=np.zeros(above.rows, int), **moved)
        found.append(Stage(level, LomaxModel(excesses, ("all",)).with_priors(), 0))
    return found


MODEL = LomaxModel
