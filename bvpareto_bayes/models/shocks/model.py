"""The shock families as a `Model`. What is slow to import is imported by the method that needs it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, MethodError, OptionError, collected
from bvpareto_bayes.models.covariates.terms import Link
from bvpareto_bayes.models.estimate import DIRECT, Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Measure, Model, Run
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.shocks import checks
from bvpareto_bayes.models.shocks.family import (
    FAMILIES,
    MARSHALL_OLKIN,
    Parameters,
    all_tied,
    take,
)
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.models.shocks.law import ShockLaw
from bvpareto_bayes.models.shocks.preparation import prepare
from bvpareto_bayes.models.shocks.preparation.ties import count_ties, with_exact_ties
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.priors import (
    Beta,
    Flat,
    GammaDirichlet,
    Jeffreys,
    LogNormal,
    Normal,
    Prior,
    Reference,
    information_determinant,
)
from bvpareto_bayes.records import grid, thresholds
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.replicates import Measured, Records
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.types import PriorChoices, Table

if TYPE_CHECKING:
    import pymc as pm

    from bvpareto_bayes.samplers.target import Target

_CONTRADICTED = 5.0
"""The gain in log likelihood by which one location is ruled out for another."""
_UNIDENTIFIED = (
    "Every row entered above the locations, so the records cannot tell mu from sigma. Each rests on the prior, as "
    "does any answer about the underlying values. Fix loc (0 for amounts and durations)."
)


@dataclass(frozen=True, eq=False)
class ShockModel(Geometry, Model):
    """A `Geometry` with its priors."""

    title: ClassVar = "the shock families"
    shapes: ClassVar = ("alpha",)
    remedy: ClassVar = "For joint extremes and layers, fit family='tail', which uses every row."
    options: ClassVar = ("threshold", "threshold_quantile", "below", "loc", "scale", "resolution", "selected")

    priors: PriorSet = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def start(self) -> Values:
        return self.estimated(self.guess()) | self.terms.start()

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> "ShockModel":
        method = options.get("method", "auto")
        if "sigma" in (options.get("covariates") or ()):
            if not isinstance(scale := options.get("scale"), str | None):
                raise OptionError("Covariates on sigma need it to be estimated. Leave scale out, or pass 'shared'.")
            options = options | {"scale": scale or "estimate"}
        try:
            found = prepare(cls, data, family, use_ties=method != "marginal", **options)
        except DataError:
            from bvpareto_bayes.models.shocks.estimators import PUBLISHED

            if family != MARSHALL_OLKIN.name or method not in PUBLISHED or PUBLISHED[method].uses_ties:
                raise
            # This raises again unless the fault was a missing tie line, which these methods do without.
            note = "The data have no tie line, which marshall-olkin requires and this method ignores."
            return prepare(cls, data, family, use_ties=False, **options).noted(note, DataWarning)
        model = replace(found, line=None) if method == "marginal" else found
        if options.get("loc") is None and model.sample.below and not (model.family.singular or model.family.burr):
            model._refuse_other_origin(data, options)
        return model

    def _refuse_other_origin(self, data: Table, options: FitOptions) -> None:
        """Rows of a family keep it above a threshold only if that lies on their tie line. Refuse those that show it."""
        assert self.sample.threshold is not None
        if self.sample.margins > 2 or self.scale is not None or self.sample.kinds:
            return
        lowest = np.nanmin(select(data, **options).values, axis=0)
        lowest = np.minimum(lowest, self.sample.threshold) - 1e-9 * self.spread
        whole = replace(self, loc=lowest, sample=self.sample.entering_at(self.sample.cell_edge(self.sample.threshold)))
        with collected():
            gain = whole.estimate(DIRECT, Stopping()).loglik - self.estimate(DIRECT, Stopping()).loglik
        if gain > _CONTRADICTED:
            raise DataError(
                f"The rows above the threshold do not start there, as {self.name} takes them to: its tie line passes "
                "elsewhere, which would bias joint risks. Pass below='censor' to fit all rows. For the excesses all "
                f"the same, pass loc={self.sample.threshold.tolist()}."
            )

    @classmethod
    def restore(cls, sample: Sample, priors: PriorSet, stored: Mapping[str, Any]) -> Self:
        loc, scale = (stored[name] and np.array(stored[name], dtype=float) for name in ("loc", "scale"))
        line, *hints = (
            each and TieLine(*np.array([each["point"], each["direction"]]))
            for each in [stored["line"], *stored["hints"]]
        )
        return cls(sample, FAMILIES[stored["family"]], loc, scale, stored["shared"], line, tuple(hints), priors=priors)

    @classmethod
    def of_draws(cls, words: Sequence[str], sample: Sample, values: Values, known: Values) -> Self:
        fixed, sigma = {name: x[0] for name, x in known.items() if len(x) == 1}, values["sigma"][0]
        family = FAMILIES[words[0]]
        line = TieLine(values["mu"][0], sigma / sigma[0]) if family.singular and not sample.is_coarse else None
        return cls(sample, family, fixed.get("mu"), fixed.get("sigma"), line=line)

    def stored(self) -> dict[str, Any]:
        lines = {"line": self.line and vars(self.line), "hints": list(map(vars, self.hints))}
        return {"loc": self.loc, "scale": self.scale, "shared": self.shared} | lines

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def cannot_pool(self) -> str:
        needs = "To pool a shock family, fix loc= (0 for amounts and durations). If the rows are exact, pass "
        return "" if self.loc is not None and self.is_smooth else f"{needs}scale='shared' too, or their resolution=."

    def scaled(self, factor: float) -> Self:
        fixed = {name: x * factor for name in ("loc", "scale") if (x := getattr(self, name)) is not None}
        return replace(super().scaled(factor), **fixed)

    def thresholded(self, sample: Sample) -> Sample:
        """The threshold is a detection limit if it censors, and an entry point if it lies above a fixed loc."""
        sample = sample.floored()
        if sample.threshold is not None and self.loc is not None and sample.margins == 2:
            edge = sample.cell_edge(sample.threshold)
            if np.any(self.loc < np.minimum(edge, sample.threshold)):
                return sample.entering_at(edge)
        return sample

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        """The defaults are proper, and follow the data's units."""
        defaults: dict[str, tuple[Prior, ...]] = {
            "alpha": (GammaDirichlet(),),
            "theta": (Beta(),),
            "c": (LogNormal(0, 1.5),),
        }
        if self.loc is None or self.scale is None:
            low, median = self.sample.excess_quantiles(self.loc, [0.1, 0.5])
            # A very heavy tail puts the median far above sigma, and far above the first decile too.
            centre, spread = np.log(median), np.maximum(2.0, np.log(median / low))
            defaults["sigma"] = (
                (LogNormal(centre.mean(), spread.max()),) if self.shared else tuple(map(LogNormal, centre, spread))
            )
            defaults["mu"] = tuple(map(Normal, self.sample.ceiling, 10 * median))
        chosen = self.terms.resolve(given, self.parameters, self.coords, defaults, Parameters._fields)
        alpha = chosen["alpha"][0]
        if isinstance(alpha, Jeffreys | Reference) and (self.sample.margins > 2 or self.family.compound):
            raise OptionError(
                f"{type(alpha).__name__}() is defined for two margins without compounding. Use GammaDirichlet."
            )
        if not all(each.proper for each in chosen["alpha"]) and Flat in map(type, chosen.get("sigma", ())):
            raise OptionError(
                "Improper priors on both alpha and sigma give an improper posterior, since the likelihood levels off "
                "as they grow together. Give one of them a proper prior."
            )
        return replace(self, priors=chosen)

    def law(self, values: Values) -> Law:
        p = self.completed(values)
        shape = (*p.alpha.shape[:-1], self.sample.margins)
        p = p._replace(mu=np.broadcast_to(p.mu, shape), sigma=np.broadcast_to(p.sigma, shape))
        return self.terms.law(ShockLaw(self.family, p), values)

    def log_prior(self, name: str, x: np.ndarray) -> np.ndarray:
        if isinstance(self.priors[name][0], Jeffreys):
            return np.log(information_determinant(x[:, 0], x[:, 1], x[:, 2], self.family.singular)) / 2
        return super().log_prior(name, x)

    def targets(self, collapse: bool = True, priors: bool = True) -> "Sequence[Target]":
        from bvpareto_bayes.models.covariates.target import EffectsTarget
        from bvpareto_bayes.models.shocks.kernels.target import ShockTarget

        if priors and not self.terms:
            return [ShockTarget(self, collapse)]
        own = ShockTarget(self, priors=priors)
        pinned = not (self.family.burr or self.sample.is_coarse or self.loose.any())
        edges = tuple(range(own.dimension)[own.places["mu"]]) if pinned else ()
        return [EffectsTarget(self.terms, own, self.sample.rows, self.priors if priors else None, edges=edges)]

    def pymc(self) -> "pm.Model":
        from bvpareto_bayes.models.shocks.building import pymc_model

        return pymc_model(self)

    @property
    def links(self) -> dict[str, Link]:
        telling = ~self.sample.flags & (self.sample.values > self.sample.floors)
        scales = {"sigma": Link(("margin",), telling, self.direction is not None)} if self.scale is None else {}
        return {"alpha": Link(("shock",), telling)} | scales

    @property
    def _has_reference_prior(self) -> bool:
        return isinstance(self.priors["alpha"][0], Reference)

    def for_method(self, method: str) -> tuple[Self, str]:
        if self._has_reference_prior and method not in ("auto", "step-out", "discontinuous", "marginal"):
            raise MethodError(
                f"Reference() gives no joint posterior for method={method!r}. Use method='discontinuous', or "
                "Jeffreys()."
            )
        if method in ("nuts", "lindley") and not self.is_smooth:
            raise MethodError(
                f"method={method!r} needs a smooth likelihood, but this one jumps whenever the line through loc with "
                "the slope of the scales crosses a row. Fix loc and scale, or use the default method."
            )
        model = self.noted(_UNIDENTIFIED, EstimateWarning) if self.loc_is_unidentified else self
        return model, "discontinuous" if method == "auto" and self._has_reference_prior else method

    def sampled(self, settings: Settings, rng: np.random.Generator, run: Run) -> tuple[Self, Draws]:
        if settings.method != "marginal" and not self._has_reference_prior:
            return self, run(self, settings, rng)
        from bvpareto_bayes.models.shocks.conditionals import conditional_draws

        return self, conditional_draws(self, settings, rng)

    def tuned(self, steps: int, rng: np.random.Generator) -> Self:
        from bvpareto_bayes.models.shocks.empirical_bayes import tune_priors

        return super().tuned(steps, rng) if self.terms else cast(Self, tune_priors(self, steps, rng))

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        from bvpareto_bayes.models.shocks.estimators import PUBLISHED

        return tuple(PUBLISHED)

    def estimate(self, method: str, stopping: Stopping) -> Estimate:
        if self.terms:
            from bvpareto_bayes.models.mle.smooth import maximise

            return maximise(self)
        from bvpareto_bayes.models.shocks.estimators import run

        return run(self, method, stopping)

    def pivots(self, values: Values, prob: float) -> dict[str, tuple[float, float]]:
        """The shortest intervals for Pareto locations: each ends at the highest one that the rows allow.

        ``(min x - mu) / sigma`` is the least of n standardised values, whose law is free of ``mu`` and ``sigma``. On a
        tie line the least of all the columns bounds every location. Rounding widens the interval by one step.
        """
        if self.loc is not None or self.family.burr:
            return {}
        p, sample = self.completed(values)._replace(mu=np.zeros(len(self.names))), self.sample
        watched = ~sample.absent & (sample.mark("truncated") < sample.ceiling)
        if self.line is not None:
            p, watched = all_tied(p), watched & watched.all(axis=1, keepdims=True)
        law, beyond = ShockLaw(self.family, p), (1 - prob) ** (1 / np.maximum(watched.sum(axis=0), 1))
        lower = self.highest_loc - sample.steps - [law.marginal(j).isf(q) for j, q in enumerate(beyond)]
        return {f"mu[{self.names[j]}]": (lower[j], self.highest_loc[j]) for j in np.flatnonzero(~self.loose)}

    def resampled(self, values: Values, parametric: bool, rng: np.random.Generator) -> Self:
        p = self.completed(values)
        line = TieLine(p.mu, p.sigma / p.sigma[0])
        found = super().resampled(values, parametric, rng)
        return replace(
            found, line=self.line and (line if parametric else self.line), hints=(line,) * self.has_soft_line
        )

    def discrepancies(self, law: Any, data: Records) -> Measured:
        return checks.discrepancies(self, take(law.params, np.s_[:, None]), data)

    def unmodelled_ties(self) -> float | None:
        if not self.has_jumps or self.family.singular:
            return None
        recordings = [grid.inspect(self.sample.observed(j)) for j in range(self.sample.margins)]
        tied = with_exact_ties(replace(self, family=MARSHALL_OLKIN), recordings)
        return 0.0 if tied is None else count_ties(tied) / self.sample.rows

    def measure(self) -> Measure:
        line, sample = self.fixed_line, self.sample
        if not self.family.singular or sample.is_coarse:
            return Measure(self.family.singular)
        if line is None:
            reason = f"method='marginal' ignores the ties, and without them {self.name} has no likelihood."
            return Measure(True, lacking=f"{reason} Fit it by the default method.")
        tied = Roles.of(self.family, line, sample.values).tied
        fixed = [None if given is None else [f"{x:.9g}" for x in given] for given in (self.loc, self.scale)]
        return Measure(True, tied & ~sample.unseen.any(axis=1), self.line and (fixed, self.shared))

    def guide_line(self, law: Any) -> tuple[np.ndarray, np.ndarray, str]:
        mu, sigma, label = law.guide_line()
        # Every draw is on a line that the data fix, but the medians of its parameters need not be.
        line = self.fixed_line
        return (mu, sigma, label) if line is None else (line.at(line.position(mu)[0]), line.direction, label)

    def above_thresholds(self, law: Any, steps: int, rng: np.random.Generator) -> list[tuple[np.ndarray, Self]] | None:
        return None if self.family.burr else list(self._along_line(law, steps, rng))

    def _along_line(self, law: ShockLaw, steps: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Self]]:
        """The rows beyond points on the line. Shocks have no memory, so they follow the same family and rates."""
        sample, family, kind = self.sample, self.family, type(self)
        point, direction, _ = law.guide_line()
        line = self.fixed_line or TieLine(point, direction / direction[0])
        depths = line.position(sample.complete).min(axis=1)
        for share in thresholds.shares(len(depths), steps):
            loc = line.at(np.quantile(depths, 1 - share, method="midpoint"))
            if sample.resolution is not None:
                loc = round_to(loc, sample.steps, sample.origin + sample.steps / 2)
            if sample.across(loc).any():
                continue
            rows = thresholds.some(((sample.values > loc + 1e-9 * self.spread) & ~sample.absent).all(axis=1), rng)
            above = replace(sample.take(rows), threshold=loc, floor=None)
            if len(above.complete) < thresholds.FEWEST / 2 or not np.ptp(above.values, axis=0).all():
                return
            if family.singular and sample.resolution is not None:
                # The corner of a cell is not on the line, so the location cannot be fixed there.
                raised = kind(above, family, None, None, hints=(TieLine(loc, line.direction),))
            elif family.singular and self.fixed_line is not None:
                raised = kind(above, family, loc, None, line=TieLine(loc, line.direction))
            else:
                raised = kind(above, replace(family, singular=False), loc, None)
            yield loc, raised.with_priors()

    @property
    def kept_from(self) -> np.ndarray | None:
        floor = self.sample.threshold
        if floor is None or self.loc is None:
            return floor
        if self.sample.truncated is not None and np.any(self.loc < self.sample.cell_edge(floor) - 1e-9 * self.spread):
            return None  # The threshold is an entry point, and the law is that of all rows.
        return np.where(self.loc >= floor - self.sample.steps, np.minimum(floor, self.loc), floor)  # By rounding.

    def low_notes(self, law: Law, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        notes, sample = super().low_notes(law, levels, given), self.sample
        if not notes or sample.threshold is None or not sample.below or self.kept_from is not None:
            return notes
        # The rows that the threshold dropped were counted, which tests the extrapolation unless others never entered.
        edge, counted = sample.cell_edge(sample.threshold), sample.rows / (sample.rows + sample.below)
        logs = law[:: 1 + len(law) // 200].logsf(edge)
        error = np.sqrt(logs.var() + (1 - counted) / sample.rows)
        if np.all(sample.truncated == edge) and abs(np.median(logs) - np.log(counted)) > 3 * error:
            raise DataError(
                f"This needs the rows below the threshold, where the model is wrong: it puts "
                f"{np.exp(np.median(logs)):.2%} of the rows above it, and the data {counted:.2%}. Use below='censor'."
            )
        return notes

    def diverges(self, name: str, index: int, loss: str, power: float) -> bool:
        usual = super().diverges(name, index, loss, power)
        if name != "alpha":
            return usual
        if loss == "linex":
            # The likelihood levels off as the rates and the scales grow together, unless the scales cannot.
            scales = self.priors.get("sigma", ())
            free = not self.family.burr and scales and all(isinstance(each, LogNormal) for each in scales)
            return bool(free) and usual
        # Without ties, the likelihood outlives the common shock, or the rest.
        group, shocks = self.priors["alpha"], self.sample.margins + 1
        if isinstance(group[0], GammaDirichlet):
            shapes = group[0].weights(shocks).tolist()
        else:
            shapes = [
                1.0 if isinstance(each, Flat | Normal) else getattr(each, "shape", np.inf) for each in group * shocks
            ]
        return not self.family.singular and power >= (shapes[0] if index == 0 else sum(shapes[1:shocks]))


MODEL = ShockModel
