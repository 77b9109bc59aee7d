"""The shock families, frozen."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.frozen import Frozen, columns_of
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.shocks.family import FAMILIES, Parameters, ShockFamily, all_tied, coordinates
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.core import untied_probability
from bvpareto_bayes.models.shocks.formulas.moments import standard_moment
from bvpareto_bayes.models.shocks.formulas.univariate import ShockConditional
from bvpareto_bayes.models.shocks.law import ShockLaw
from bvpareto_bayes.models.shocks.model import ShockModel
from bvpareto_bayes.models.shocks.preparation import with_margins
from bvpareto_bayes.numerics.arrays import tanh_sinh
from bvpareto_bayes.priors import Beta, GammaDirichlet, LogNormal, Normal
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.arguments import per_margin
from bvpareto_bayes.support.types import Array


class Distribution(Frozen[ShockLaw]):
    """A frozen shock family."""

    takes = Parameters._fields

    @classmethod
    def of(cls, family: str, given: Mapping[str, object]) -> Self:
        chosen, alpha = FAMILIES[family], given.get("alpha")
        if alpha is None:
            raise OptionError(f"The {family} family needs alpha.")
        count = len(alpha) if isinstance(alpha, Mapping) else np.size(alpha)  # type: ignore[arg-type]
        chosen.check_margins(count - 1)
        columns = columns_of([given.get(name) for name in ("alpha", "mu", "sigma")], count - 1, "common")
        rates = per_column("alpha", alpha, coordinates(columns)["shock"])
        if rates[0] < 0 or np.any(rates[1:] <= 0):
            raise OptionError(f"alpha must be positive (the common shock's may be zero), not {rates.tolist()}.")
        values = {"alpha": rates, "mu": per_column("mu", given.get("mu", 0.0), columns)}
        values["sigma"] = per_column("sigma", given.get("sigma", 1.0), columns, positive=True)
        for name in ("theta", "c"):
            if (name in given) != (name in chosen.extras):
                raise OptionError(f"The {family} family {'has no parameter' if name in given else 'needs'} {name}.")
        values |= {name: per_margin(name, given[name], 1, positive=True)[0] for name in chosen.extras}
        if values.get("theta", 1) > 1:
            raise OptionError(f"theta must be above 0 and at most 1, not {given['theta']}.")
        return cls(family, columns, values, ShockLaw(chosen, Parameters(**values)))

    @property
    def family(self) -> ShockFamily:
        return self.law.family

    @property
    def params(self) -> Parameters:
        return self.law.params

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return super().dims | {"alpha": ("shock",)}

    @property
    def coords(self) -> dict[str, list[str]]:
        return coordinates(self.columns)

    def study_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return super().study_options({"below": "drop", **options})  # So "auto" chooses among the shocks.

    def fixed_options(self) -> dict[str, Any]:
        return {"loc": self.params.mu.tolist(), "scale": self.params.sigma.tolist()} if self.family.burr else {}

    def _model(self, options: Mapping[str, Any]) -> ShockModel:
        sample = Sample(np.empty((0, self.dim)), self.columns)
        return with_margins(ShockModel, sample, self.family, options.get("loc"), options.get("scale"))

    def calibration(self, options: Mapping[str, Any]) -> tuple[dict[str, Parameter], PriorSet]:
        p, model = self.params, self._model(options)
        return model.parameters, {
            "alpha": (GammaDirichlet(),),
            "theta": (Beta(),),
            "c": (LogNormal(0, 0.5),),
            "mu": tuple(map(Normal, p.mu, p.sigma)),
            "sigma": tuple(LogNormal(np.log(sigma), 1) for sigma in p.sigma)[: model.sizes.get("sigma")],
        }

    def at_draw(self, drawn: Values, options: Mapping[str, Any]) -> Values:
        return {name: x for name, x in self._model(options).completed(drawn)._asdict().items() if x is not None}

    def logcdf(self, x: ArrayLike) -> Array:
        """The log probability that no margin exceeds ``x``."""
        if self.dim > 2:
            return self._rows(partial(_logcdf_by_quadrature, self.family, self.params), x)
        return self._rows(partial(likelihood.log_orthant, np, self.family, self.params, upper=False), x)

    def _conditional(self, own: int, other: int, side: str, value: float) -> ShockConditional:
        if side != "above" and value <= self.params.mu[other]:
            raise OptionError(f"{side}={value:g} is not above the margin's location, {self.params.mu[other]}.")
        return ShockConditional(self.family, self.params, own, other, value, side)

    def standardised(self) -> Self:
        """The distribution of ``(x - mu) / sigma``."""
        return self._changed(self.family, mu=np.zeros(self.dim), sigma=np.ones(self.dim))

    def continuous_part(self) -> Self:
        """The distribution of the rows without a tie, whose weight is one less `tie_probability`."""
        named = (each for each in FAMILIES.values() if not each.singular and each.extras == self.family.extras)
        return self._changed(next(named, replace(self.family, singular=False, name="burr3 without ties")))

    def singular_part(self) -> Self:
        """The distribution of the tied rows of two margins, in which one shock has the rate of all three."""
        if not self.family.singular or self.dim > 2:
            raise OptionError("Only a family with ties has a singular part, and it is a distribution for two margins.")
        return self._changed(self.family, alpha=all_tied(self.params).alpha)

    def _changed(self, family: ShockFamily, **changes: np.ndarray) -> Self:
        return type(self)(
            family.name, self.columns, self.values | changes, ShockLaw(family, self.params._replace(**changes))
        )

    def cov(self) -> np.ndarray:
        """The covariance matrix: infinite where the tail says so, and NaN where a mean is infinite."""

        family, p = self.family, self.params

        def covariance(j: int, k: int) -> float:
            means = standard_moment(family, p, j) * standard_moment(family, p, k)
            return p.sigma[j] * p.sigma[k] * (standard_moment(family, p, j, k) - means) if means < np.inf else np.nan

        return self._matrix(covariance, self.var())

    def is_tied(self, x: ArrayLike) -> Array:
        """Whether each row lies on the tie line, allowing for floating-point error."""
        law = np, self.family, self.params
        return self._rows(lambda rows: likelihood.largest(*law, likelihood.retied(*law, rows)).sum(axis=-1), x) > 1


FROZEN = Distribution


def _logcdf_by_quadrature(family: ShockFamily, p: Parameters, x: np.ndarray) -> np.ndarray:
    """The CDF of more than two margins, which are independent given the common shock."""
    common, own, (nodes, weights) = p.alpha[0], p.alpha[1:], tanh_sinh(121, 3.0)

    def one_row(e: np.ndarray) -> float:
        """Over the common shock's time, in a piece up to each margin's ``e``."""
        ends = np.sort(np.minimum(e, 80 / (common + own)))
        lengths = np.diff(ends, prepend=0)[:, None]
        shock = (ends[:, None] - lengths * nodes)[..., None]
        early, late = -np.expm1(-own * np.minimum(shock, e)), np.exp(-own * shock) * (shock <= e)
        # Unless ties are kept, it may end one margin at the most.
        mass = (early + late).prod(-1) if family.singular else early.prod(-1) * (1 + np.sum(late / early, -1))
        before = np.nansum(common * np.exp(-common * shock[..., 0]) * mass * lengths * weights)
        return before + np.exp(-common * ends[-1]) * np.prod(-np.expm1(-own * e))

    mass = np.apply_along_axis(one_row, -1, likelihood.cumulative_hazards(np, family, p, x))
    return np.log(mass if family.singular else mass / untied_probability(np, p.alpha))
