"""Where a shock model's line of equal cumulative hazards lies, and how closely the rows pin it and the locations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvpareto_bayes.models.covariates.terms import NO_TERMS, Terms
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.shocks.family import SUPPORTS, Parameters, ShockFamily, coordinates
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.priors import POSITIVE, REAL
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.ties.search import TieLine


@dataclass(frozen=True, eq=False)
class Geometry:
    """A sample and a family, with what is fixed of their margins and their line.

    Attributes
    ----------
    loc, scale
        The fixed values, or None where they are estimated.
    shared
        One estimated scale serves all margins.
    line
        The tie line of exact rows under a singular family with some margin estimated. ``mu`` lies on it and ``sigma``
        along it, so that each has one free number.
    hints
        For rounded rows under a singular family: lines worth starting from, best first.
    """

    sample: Sample
    family: ShockFamily
    loc: np.ndarray | None
    scale: np.ndarray | None
    shared: bool = False
    line: TieLine | None = None
    hints: tuple[TieLine, ...] = ()
    terms: Terms = NO_TERMS

    @property
    def parameters(self) -> dict[str, Parameter]:
        margins = self.sample.margins
        found = {"alpha": Parameter(POSITIVE, ("shock",), margins + 1, joint=True)}
        if self.loc is None:
            found["mu"] = Parameter(REAL, ("margin",), margins)
        if self.scale is None:
            found["sigma"] = Parameter(POSITIVE, ("margin",), 1 if self.shared else margins)
        found |= {name: Parameter(SUPPORTS[name]) for name in self.family.extras}
        return found | self.terms.parameters

    @property
    def sizes(self) -> dict[str, int]:
        """The family's own estimated parameters, each with its number of priors."""
        return {name: each.size for name, each in self.parameters.items() if name not in self.terms.parameters}

    @property
    def direction(self) -> np.ndarray | None:
        """The scales up to a factor, where their ratios are known."""
        if self.scale is not None:
            return self.scale / self.scale[0]
        if self.shared:
            return np.ones(self.sample.margins)
        return None if self.line is None else self.line.direction

    @property
    def fixed_line(self) -> TieLine | None:
        """The line on which the margins' cumulative hazards are equal, where no parameter moves it."""
        if self.line is not None:
            return self.line
        return None if self.loc is None or self.direction is None else TieLine(self.loc, self.direction)

    @property
    def highest_loc(self) -> np.ndarray:
        """The fixed locations, or else the highest that the rows and their tie line allow."""
        line, ceiling = self.line, self.sample.ceiling
        if self.loc is not None:
            return self.loc
        return ceiling if line is None else np.minimum(line.at(line.position(ceiling).min()), ceiling)

    @property
    def has_jumps(self) -> bool:
        """Whether the likelihood jumps, as it does whenever the line crosses an exact row."""
        return self.fixed_line is None and not self.sample.is_coarse

    @property
    def has_soft_line(self) -> bool:
        """Whether rounded ties hold the line in a narrow valley, rather than exactly."""
        return self.family.singular and self.fixed_line is None

    @property
    def is_smooth(self) -> bool:
        """Whether gradients say all that there is to know of the likelihood."""
        return not (self.has_jumps or self.has_soft_line)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each margin's median excess."""
        return self.sample.excess_quantiles(self.loc, [0.5])[0]

    @property
    def blur(self) -> float:
        """The usual width of a record, relative to the data's spread."""
        return float(min(np.max(self.sample.steps / self.spread), 0.3)) if len(self.sample.complete) else 0.3

    @cached_property
    def hidden(self) -> np.ndarray:
        """The margins whose every row entered so late that they may as well start anywhere below."""
        sample = self.sample
        if sample.truncated is None:
            return np.zeros(sample.margins, dtype=bool)
        # About how many rows would lie below the smallest one, if the margin started below the entry points.
        expected = np.maximum(sample.ceiling - sample.truncated, 0).sum(axis=0) / self.spread
        return (expected < 10) | (self._capped & (expected < np.inf))

    @property
    def _capped(self) -> np.ndarray:
        """The margins whose ceiling is the end of a range, rather than a value that was seen."""
        sample = self.sample
        return (sample.unseen & (sample.ends[1] <= sample.ceiling)).any(axis=0)

    @cached_property
    def loose(self) -> np.ndarray:
        """The estimated locations that no smallest value pins, so that they lie well below their ceilings."""
        if self.loc is not None or self.sample.is_plain:
            return np.zeros(self.sample.margins, dtype=bool)
        loose = self._capped | self.hidden
        return (
            loose if self.line is None else np.full_like(loose, loose[self.line.position(self.sample.ceiling).argmin()])
        )

    @property
    def loc_is_unidentified(self) -> bool:
        """Beyond its entry point a Pareto margin shows only ``mu - sigma``, and the line adds the scales' ratio."""
        return self.loc is None and self.scale is None and not self.family.burr and bool(self.hidden.all())

    @cached_property
    def first_gap(self) -> np.ndarray:
        """The usual gap between each margin's smallest values, which is how well they show its location."""
        sample = self.sample
        gap = sample.excess_quantiles(None, [0.1])[0] / max(0.1 * sample.rows, 1) + sample.steps / 4
        if not self.loose.any():
            return gap
        share = np.where(self.hidden, 0.3, (sample.ends[1] <= sample.ceiling).mean(axis=0))
        return np.maximum(gap, self.loose * share * self.spread)

    def guess(self, line: TieLine | None = None) -> Parameters:
        """Rough parameters under which every row is possible, on ``line`` if one is given."""
        line = line or self.line
        direction = self.direction if line is None else line.direction
        sigma, mu = self.scale, self.loc
        if sigma is None:
            sigma = self.spread if direction is None else direction * np.exp(np.log(self.spread / direction).mean())
        if mu is None:
            mu = self.sample.ceiling - self.first_gap - self.sample.steps / 2
            mu = mu if line is None else line.at(line.position(mu).min())
        c = 1.0 if self.family.burr else None
        e = self.family.cumulative_hazard(np, np.maximum((subsample(self.sample.typical, 256) - mu) / sigma, 1e-12), c)
        rates = 0.5 / e.mean(axis=0)
        return Parameters(np.r_[rates.min(), rates], mu, sigma, 0.6 if self.family.compound else None, c)

    @property
    def coords(self) -> dict[str, list[str]]:
        return coordinates(self.sample.columns) | self.terms.coords

    def estimated(self, p: Parameters) -> Values:
        """The parameters that it leaves open, with any batch axes: the inverse of `completed`."""
        return {name: np.array(getattr(p, name), dtype=float) for name in self.sizes}

    def completed(self, estimated: Mapping[str, np.ndarray]) -> Parameters:
        """The estimated parameters (with any batch axes) completed by the fixed ones."""
        fixed = {"mu": self.loc, "sigma": self.scale}
        return Parameters(**(fixed | {name: estimated[name] for name in self.sizes}))

    def row_likelihoods(self, p: Parameters) -> np.ndarray:
        """Each row's log likelihood, at one set of parameters."""
        with np.errstate(all="ignore"):
            return likelihood.logprob(np, self.family, p, self.sample.values, self.sample.recorded)
