"""The tail families, frozen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.frozen import Frozen, columns_of
from bvpareto_bayes.models.tails import likelihood
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import FAMILIES, Family, Parameters
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.margins import BOTTOM, MOST, TOP, excess, positions
from bvpareto_bayes.models.tails.placing import Placing
from bvpareto_bayes.models.tails.univariate import Margin
from bvpareto_bayes.numerics.quadrature import tanh_sinh
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.arguments import per_margin


def fixed_law(family: Family, p: Parameters) -> TailLaw:
    """The law with no sample behind it, which puts whatever is not above a threshold at it."""
    return TailLaw(
        (family,), p, np.zeros((), dtype=int), Placing(Body.at(p.threshold)), np.zeros((), dtype=int), np.zeros(0)
    )


class TailDistribution(Frozen[TailLaw]):
    """A frozen tail family. With ``zeta`` below 1, a value that is not above its threshold is at it."""

    takes = Parameters._fields

    @classmethod
    def of(cls, family: str, given: Mapping[str, object]) -> Self:
        if family not in FAMILIES:
            raise OptionError(f"{family!r} is an average of fits, with no law of its own. Use {', '.join(FAMILIES)}.")
        if lacking := [name for name in ("xi", "tau") if name not in given]:
            raise OptionError(f"The {family} family needs {' and '.join(lacking)}.")
        columns, chosen = columns_of(list(given.values()), 2), FAMILIES[family]
        if len(columns) != 2:
            raise OptionError(f"The {family} family takes exactly 2 columns (margins), not {len(columns)}.")
        given = {"threshold": 0.0, "zeta": 1.0, "sigma": 1.0} | dict(given)
        values = {
            name: per_column(name, given[name], columns, positive=name in ("zeta", "sigma")) for name in cls.takes[:4]
        }
        values["tau"] = per_margin("tau", given["tau"], 1)[0]
        if np.any(values["zeta"] > 1):
            raise OptionError(f"zeta is the probability of exceeding the threshold, so at most 1, not {given['zeta']}.")
        if not (max(chosen.taus.lower, -1 + 1e-15) <= values["tau"] < 1):
            span = (
                "from 0 to below 1; only 'gaussian' has negative dependence"
                if chosen.taus.lower == 0
                else "between -1 and 1"
            )
            raise OptionError(f"tau is {values['tau']:g}, but under {family} it must be {span}.")
        return cls(family, columns, values, fixed_law(chosen, Parameters(**values)))

    @property
    def family(self) -> Family:
        return self.law.families[0]

    @property
    def params(self) -> Parameters:
        return self.law.params

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        p = self.params
        return self._rows(
            lambda rows: np.log(
                likelihood.quadrant(np, self.family, p.tau, likelihood.exposures(np, p, rows), likelihood.BELOW)
            ),
            x,
        )

    def marginal(self, margin: int | str) -> Margin:
        """The distribution of one margin, counted from 0."""
        return self.law.marginal(self._place("margin", margin))

    def conditional(
        self, margin: int | str, *, at: float | None = None, above: float | None = None, below: float | None = None
    ) -> "Conditional":
        """The distribution of ``margin`` when the other one is ``at`` a value, ``above`` it or ``below`` it."""
        margin, known = self._place("margin", margin), [each for each in (at, above, below) if each is not None]
        if len(known) != 1:
            raise OptionError("Condition on the other margin with one of at=, above= and below=.")
        value = per_margin("The given value", known[0], 1)[0]
        lower, upper = positions(np, value, Recorded(), self.params.threshold[1 - margin])
        lower = BOTTOM if value < self.params.threshold[1 - margin] else upper if above is not None else lower
        return Conditional(self, margin, BOTTOM if below is not None else lower, TOP if above is not None else upper)

    def var(self) -> np.ndarray:
        """The variances: infinite where the tail says so, and NaN where the mean is infinite too."""
        return np.array([self.marginal(j).var() for j in range(2)])

    @np.errstate(all="ignore")
    def cov(self) -> np.ndarray:
        """The covariance matrix, by Hoeffding's integral; NaN off the diagonal unless both variances are finite."""
        p, variances, (nodes, weights) = self.params, self.var(), tanh_sinh(121, 3.2)
        start, fall, total = -np.log(p.zeta), 1 - max(p.xi.sum(), p.xi.max(), 0.0), 0.0
        for j, k in ((0, 1), (1, 0)):  # Margin j has the larger exposure.
            t = np.empty((len(nodes), len(nodes), 2))
            t[..., j] = start.max() - np.log(nodes[:, None]) / fall
            t[..., k] = start[k] + (t[..., j] - start[k]) * nodes
            slopes = (
                np.exp(np.minimum((p.xi * (t - start)).sum(axis=-1), 700)) * (t[..., j] - start[k]) / nodes[:, None]
            )
            total += (
                weights @ (likelihood.quadrant(np, self.family, p.tau, t) * slopes) @ weights * p.sigma.prod() / fall
            )
        means = p.zeta * p.sigma / (1 - p.xi)
        return self._matrix(lambda j, k: total - means.prod() if np.isfinite(variances).all() else np.nan, variances)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of one margin, given that the other's position lies between two ends, which may be equal."""

    frozen: TailDistribution
    margin: int
    lower: float
    upper: float

    @np.errstate(all="ignore")
    def _log_chance(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        def joint(*ends: ArrayLike) -> np.ndarray:
            own = np.arange(2) == self.margin
            sides = (
                np.where(own, np.asarray(end)[..., None], other)
                for end, other in zip(ends, (self.lower, self.upper), strict=True)
            )
            return likelihood.log_rectangle(np, self.frozen.family, self.frozen.params, *np.broadcast_arrays(*sides))

        return (joint(lower, upper) - joint(BOTTOM, TOP))[()]

    def _position(self, x: ArrayLike) -> np.ndarray:
        position = np.asarray(x, dtype=float) - self.frozen.params.threshold[self.margin]
        return np.where(position < 0, BOTTOM, np.minimum(position, TOP))

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        return self._log_chance(self._position(x), TOP)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of not exceeding ``x``."""
        return self._log_chance(BOTTOM, self._position(x))

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density above the threshold."""
        return self._log_chance(self._position(x), self._position(x))

    def sf(self, x: ArrayLike) -> np.ndarray:
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return np.exp(self.logcdf(x))

    def pdf(self, x: ArrayLike) -> np.ndarray:
        return np.exp(self.logpdf(x))

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it, by bisection on the margin's own exposure."""
        own, low, high = self.frozen.marginal(self.margin), np.zeros(np.shape(q)), np.full(np.shape(q), MOST)
        for _ in range(70):
            short = self.sf(own.threshold + excess(np, middle := (low + high) / 2, own.sigma, own.xi)) > q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (own.threshold + excess(np, low, own.sigma, own.xi))[()]

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` below it."""
        return self.isf(1 - np.asarray(q))


FROZEN = TailDistribution
