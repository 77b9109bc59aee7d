"""The tail families, frozen."""

from collections import namedtuple
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.frozen import Frozen, columns_of
from bvpareto_bayes.models.law import Univariate
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import AVERAGE, Family, family_named, parameters_of
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.likelihood import Joint
from bvpareto_bayes.models.tails.marginals import TURN
from bvpareto_bayes.models.tails.positions import BELOW, BOTTOM, MOST, TOP, positions
from bvpareto_bayes.models.tails.ranks import Ranks
from bvpareto_bayes.numerics.arrays import tanh_sinh
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.priors import Beta, LogNormal, Normal
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.arguments import per_margin

_WHOLE = {"threshold": 0.0, "zeta": 1.0, "sigma": 1.0}


class TailDistribution(Frozen[TailLaw]):
    """A frozen tail family. With ``zeta`` below 1, a value that is not above its threshold is at it."""

    takes = ("threshold", *{name: None for each in COPULAS for name in family_named(each).parameters})

    @classmethod
    def of(cls, family: str, given: Mapping[str, object]) -> Self:
        given = _WHOLE | (chosen := family_named(family)).usual | dict(given)
        extra, count = sorted(given.keys() - {"threshold", *chosen.parameters}), chosen.columns
        if family == AVERAGE and (extra or any(np.asarray(each).size > 1 for each in given.values())):
            raise OptionError(
                f"Of two columns, {family!r} is an average of fits, with no law of its own. Use {', '.join(COPULAS)}."
            )
        if extra or (lacking := [name for name in chosen.parameters if name not in given]):
            fault = f"has no parameter {', '.join(extra)}" if extra else f"needs {' and '.join(lacking)}"
            raise OptionError(f"The {family} family {fault}.")
        if len(columns := columns_of(list(given.values()), count)) != count:
            raise OptionError(f"The {family} family takes exactly {count} columns (margins), not {len(columns)}.")
        values = {name: per_column(name, given[name], columns) for name in ("threshold", *chosen.margin.parameters)}
        values |= {name: per_margin(name, given[name], 1)[0] for name in chosen.of_copula}
        for name, declared in chosen.parameters.items():
            if not np.all(declared.allows(values[name])):
                raise OptionError(
                    f"{name} is {given[name]}, but the {family} family needs {declared.requirement(name)}."
                )
        ranks = Ranks(Body.at(values["threshold"]), ((),) * count)
        return cls(
            family, columns, values, TailLaw(chosen.margin, values | {TURN: np.zeros((), int)}, ranks, (chosen,))
        )

    @property
    def family(self) -> Family:
        return self.law.families[0]

    @property
    def params(self) -> Any:
        """`values`, as a named tuple."""
        return namedtuple("Parameters", self.values)(**self.values)

    def study_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The fit gets the law's own margins, and fixed thresholds: by default a whole law's 0.8 quantile."""
        found = {"margins": "gpd", **options}
        if found.get("threshold") is None:
            usual = np.where(self.params.zeta < 1, 1 - self.params.zeta, 0.8)
            levels = per_column("threshold_quantile", found.pop("threshold_quantile", usual), self.columns)
            found["threshold"] = [float(self.marginal(j).ppf(level)) for j, level in enumerate(levels)]
        if np.any(per_column("threshold", found["threshold"], self.columns) < self.params.threshold):
            raise OptionError("The model's threshold is below the simulated law's own, where it has no tail. Raise it.")
        return found

    def truth(self, options: Mapping[str, Any]) -> Values:
        """Above a higher threshold the law is the same family, with a smaller ``zeta`` and another ``sigma``."""
        p, threshold = self.params, per_column("threshold", options["threshold"], self.columns)
        zeta = np.array([self.marginal(j).sf(level) for j, level in enumerate(threshold)])
        return self.values | {"threshold": threshold, "zeta": zeta, "sigma": p.sigma + p.xi * (threshold - p.threshold)}

    def calibration(self, options: Mapping[str, Any]) -> tuple[dict[str, Parameter], PriorSet]:
        """``zeta`` keeps near its true value, since a sample with a handful of exceedances is refused."""
        truth = self.truth(options)
        priors: dict[str, Any] = {name: (each.prior,) for name, each in self.family.of_copula.items()}
        priors["zeta"] = tuple(Beta(10 / (1 - each + 0.01), 10 / each) for each in truth["zeta"])
        priors["sigma"] = tuple(LogNormal(np.log(each), 1) for each in truth["sigma"])
        return parameters_of((self.family,)), priors | {"xi": (Normal(0, 0.5),) * self.dim}

    def at_draw(self, drawn: Values, options: Mapping[str, Any]) -> Values:
        return self.truth(options) | drawn

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        return self._rows(lambda rows: self.law.joint().log_orthant(rows, BELOW), x)

    def _conditional(self, own: int, other: int, side: str, value: float) -> "Conditional":
        threshold = self.values["threshold"][other]
        lower, upper = positions(np, value, Recorded(), threshold)
        lower = BOTTOM if value < threshold or side == "below" else upper if side == "above" else lower
        return Conditional(self.law.joint(), own, lower, TOP if side == "above" else upper)

    @np.errstate(all="ignore")
    def cov(self) -> np.ndarray:
        """The covariance matrix, by Hoeffding's integral; NaN off the diagonal unless both variances are finite."""
        if self.dim == 1:
            return self.var()[None]
        p, variances, (nodes, weights) = self.params, self.var(), tanh_sinh(121, 3.2)
        start, fall, total = -np.log(p.zeta), 1 - max(p.xi.sum(), p.xi.max(), 0.0), 0.0
        for j, k in ((0, 1), (1, 0)):  # Margin j has the larger cumulative hazard.
            t = np.empty((len(nodes), len(nodes), 2))
            t[..., j] = start.max() - np.log(nodes[:, None]) / fall
            t[..., k] = start[k] + (t[..., j] - start[k]) * nodes
            slopes = (
                np.exp(np.minimum((p.xi * (t - start)).sum(axis=-1), 700)) * (t[..., j] - start[k]) / nodes[:, None]
            )
            total += weights @ (self.law.joint().orthant(t) * slopes) @ weights * p.sigma.prod() / fall
        means = p.zeta * p.sigma / (1 - p.xi)
        return self._matrix(lambda j, k: total - means.prod() if np.isfinite(variances).all() else np.nan, variances)


@dataclass(frozen=True, eq=False)
class Conditional(Univariate):
    """The distribution of one margin, given that the other's position lies between two ends, which may be equal."""

    law: Joint
    margin: int
    lower: float
    upper: float

    @np.errstate(all="ignore")
    def _log_probability(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        def joint(low: ArrayLike, high: ArrayLike) -> np.ndarray:
            ends = np.empty((2, *np.broadcast(low, high).shape, 2))
            ends[0], ends[1] = self.lower, self.upper
            ends[0, ..., self.margin], ends[1, ..., self.margin] = low, high
            return self.law.log_rectangle(*ends)

        return (joint(lower, upper) - joint(BOTTOM, TOP))[()]

    def _position(self, x: ArrayLike) -> np.ndarray:
        position = np.asarray(x, dtype=float) - self.law.values["threshold"][self.margin]
        return np.where(position < 0, BOTTOM, np.minimum(position, TOP))

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        return self._log_probability(self._position(x), TOP)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of not exceeding ``x``."""
        return self._log_probability(BOTTOM, self._position(x))

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density above the threshold."""
        return self._log_probability(self._position(x), self._position(x))

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""
        own = self.law.column(self.margin).margin
        t = root(lambda t: self.logsf(own.level(t)) - np.log(q), own.start, MOST)
        return own.level(t)[()]

    def mean(self) -> float:
        """The conditional mean. It is taken as infinite if the margin's own is."""
        own, (nodes, weights) = self.law.column(self.margin), tanh_sinh(241, 3.5)
        return float(weights @ self.isf(nodes)) if own.xi < 1 else np.inf


FROZEN = TailDistribution
