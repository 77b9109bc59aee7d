"""One margin of a family: on its own, or given another."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Univariate, checked_probability
from bvpareto_bayes.models.shocks.family import FAR, Parameters, ShockFamily
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.models.shocks.formulas.moments import standard_moment
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.support.types import Array


def _log1mexp(log_p: Array) -> Array:
    log_p = np.minimum(log_p, 0.0)
    return np.where(log_p < -0.7, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


@dataclass(frozen=True, eq=False)
class _OneMargin(Univariate):
    """What follows from the law of one margin's cumulative hazard."""

    family: ShockFamily
    params: Parameters
    index: int

    def _log_joint(self, slope: int | None, *entries: tuple[int, Array]) -> Array:
        """The log probability that some margins' ``e`` exceed these, with the density of the margin ``slope``."""
        law = np, self.family, self.params.alpha, self.params.theta, core.placed(self.params.mu.shape[-1], *entries)
        return core.log_survival(*law) if slope is None else core.log_survival_slope(*law, slope)

    def _log_beyond(self, e: Array) -> Array:
        """The log probability that the cumulative hazard exceeds ``e``."""
        return self._log_joint(None, (self.index, e))

    def _log_density(self, e: Array) -> Array:
        return self._log_joint(self.index, (self.index, e))

    def _standard(self, x: ArrayLike) -> np.ndarray:
        return (np.asarray(x, dtype=float) - self.params.mu[..., self.index]) / self.params.sigma[..., self.index]

    def _hazard(self, x: ArrayLike) -> np.ndarray:
        z = self._standard(x)
        e = np.minimum(self.family.cumulative_hazard(np, np.maximum(z, 0.0), self.params.c), FAR)
        return np.where(np.isnan(z), np.nan, e)

    def _value(self, e: Array) -> Array:
        z = self.family.value(np, e, self.params.c)
        return self.params.mu[..., self.index] + self.params.sigma[..., self.index] * z

    @np.errstate(all="ignore")
    def _log_tail(self, x: ArrayLike, upper: bool) -> Array:
        e = self._hazard(x)
        beyond = np.where(e >= FAR, -np.inf, np.minimum(self._log_beyond(e), 0.0))
        return (beyond if upper != self.family.burr else _log1mexp(beyond))[()]

    def logsf(self, x: ArrayLike) -> Array:
        """The log probability of exceeding ``x``."""
        return self._log_tail(x, upper=True)

    def logcdf(self, x: ArrayLike) -> Array:
        """The log probability of not exceeding ``x``."""
        return self._log_tail(x, upper=False)

    @np.errstate(all="ignore")
    def logpdf(self, x: ArrayLike) -> Array:
        """The log density."""
        z = self._standard(x)
        slope = self.family.log_slope(np, z, self.params.c) - np.log(self.params.sigma[..., self.index])
        inside = self.family.supports(z) | np.isnan(z)
        return np.where(inside, self._log_density(self._hazard(x)) + slope, -np.inf)[()]

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile with probability ``q`` below it."""
        return self._quantile(q, upper=False)

    def isf(self, q: ArrayLike) -> Array:
        """The quantile with probability ``q`` above it."""
        return self._quantile(q, upper=True)

    @np.errstate(all="ignore")
    def _quantile(self, q: ArrayLike, upper: bool) -> Array:
        q = checked_probability(q)
        target = np.log(q) if upper != self.family.burr else np.log1p(-q)
        e = np.where(target == 0, 0.0, np.where(np.isfinite(target), self._solve(target), -target))
        return self._value(e)[()]

    def _solve(self, target: np.ndarray) -> np.ndarray:
        """The cumulative hazard that is exceeded with log probability ``target``."""
        return np.exp(root(lambda t: self._log_beyond(np.exp(t)) - target, -64.0, 16.0))


class ShockMarginal(_OneMargin):
    """The distribution of one margin. All but its moments broadcast over batched parameters."""

    def _solve(self, target: np.ndarray) -> np.ndarray:
        alpha, theta = self.params.alpha, self.params.theta
        total = -target if theta is None else np.log1p((1 - theta) * np.expm1(target)) - target
        e = total / (alpha[..., 0] + alpha[..., 1 + self.index])
        if self.family.singular:
            return e
        # The cumulative hazard is nearly straight on log-log axes, so the secant rule needs few steps from there.
        step, last = np.ones_like(e), None
        for _ in range(12):
            beyond = self._log_beyond(e)
            gap = np.where(np.abs(beyond - target) > 1e-15 - 1e-14 * target, np.log(beyond / target), 0.0)
            if not (gap.any() or np.isnan(beyond[np.isfinite(e)]).any()):
                return e
            step = np.where(gap == 0, 0.0, np.clip(-gap if last is None else step * gap / (last - gap), -3, 3))
            e, last = np.where(np.isfinite(step), e * np.exp(step), e), gap
        return super()._solve(target)

    def mean(self) -> float:
        """The mean, infinite where the tail says so."""
        first = standard_moment(self.family, self.params, self.index)
        return float(self.params.mu[self.index] + self.params.sigma[self.index] * first)

    def var(self) -> float:
        """The variance: infinite where the tail says so, and NaN where the mean is infinite too."""
        first, second = (standard_moment(self.family, self.params, *[self.index] * order) for order in (1, 2))
        return float(self.params.sigma[self.index] ** 2 * (second - first * first))


@dataclass(frozen=True, eq=False)
class ShockConditional(_OneMargin):
    """The distribution of one margin, given that another is ``"at"``, ``"above"`` or ``"below"`` a ``value``.

    Given an exact value, a singular family has an `atom` on the tie line, and `pdf` is the density of the rest.
    """

    given: int
    value: float
    side: str

    @property
    def exact(self) -> bool:
        return self.side == "at"

    @cached_property
    def _other(self) -> Array:
        return replace(self, index=self.given)._hazard(self.value)

    @cached_property
    def _log_condition(self) -> Array:
        return self._log_with_condition(0.0)

    def _log_with_condition(self, e: Array, slope: int | None = None) -> Array:
        """The log probability of the condition with a cumulative hazard above ``e``, or with the density there."""
        other = self._other
        if self.exact:
            return self._log_joint(self.given, (self.index, e), (self.given, other))
        joint = self._log_joint(slope, (self.index, e), (self.given, other))
        if self.family.burr == (self.side == "below"):
            return joint
        alone = self._log_joint(slope, (self.index, e))
        return alone + _log1mexp(joint - alone)

    def _log_beyond(self, e: Array) -> Array:
        return self._log_with_condition(e) - self._log_condition

    def _log_pair(self, e: Array, tied: bool) -> Array:
        """The log density of the cumulative hazard given the other's exact one, on the tie line or off it."""
        p, pair = self.params, core.placed(2, (0, e), (1, self._other))
        top = (np.arange(2) == pair.argmax(axis=-1)[..., None]) | tied
        alpha = p.alpha[[0, 1 + self.index, 1 + self.given]]
        return core.log_density(np, self.family, alpha, p.theta, pair, top) - self._log_condition

    def _log_density(self, e: Array) -> Array:
        if not self.exact:
            return self._log_with_condition(e, self.index) - self._log_condition
        if len(self.params.mu) > 2 and not self.family.singular:
            raise OptionError("The conditional density of a Block-Basu margin needs two margins; use sf instead.")
        return self._log_pair(e, False)

    @np.errstate(all="ignore")
    def atom(self) -> tuple[float, float]:
        """The value that ties with the given one, and its probability."""
        ties = self.exact and self.family.singular
        return float(self._value(self._other)), float(np.exp(self._log_pair(self._other, True))) if ties else 0.0

    @np.errstate(all="ignore")
    def mean(self) -> float:
        """The conditional mean, infinite where the tail says so."""
        from scipy.integrate import quad

        if np.isinf(standard_moment(self.family, self.params, self.index)):
            return np.inf
        p, (tied, atom) = self.params, self.atom()

        def integrand(t: float) -> float:
            # On the log scale of the cumulative hazard, both ends decay at least exponentially. Burr III's far tail is
            # the complement of `_log_beyond`, which would lose its digits.
            e = np.exp(t)
            if self.family.burr:
                return np.exp(self._log_density(e) + t) * self.family.value(np, e, p.c)
            return np.exp(self._log_beyond(e) + e + t)

        edges = sorted({-700.0, -40.0, np.clip(np.log(self._other), -30, 10), 0.0, 5.0, 25.0})
        excess = sum(quad(integrand, a, b, epsabs=0, epsrel=1e-9, limit=200)[0] for a, b in pairwise(edges))
        mu = p.mu[self.index]
        return float(mu + p.sigma[self.index] * excess + self.family.burr * atom * (tied - mu))
