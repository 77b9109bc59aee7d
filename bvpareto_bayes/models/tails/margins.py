"""The laws of single columns above their thresholds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared, Excesses
from bvpareto_bayes.models.tails.positions import BOTTOM, LEAST, TOP, gumbel_level, held, other_side
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT, Beta, LogNormal, Normal, StudentT
from bvpareto_bayes.records.thresholds import levels_leaving
from bvpareto_bayes.support.types import Array, Backend

KNOTS, STEP = "knots", "xi_step"
"""Of a margin whose shape steps: the positions at which it does, and the parameter that says by how much."""


NATURAL_SHAPE = StudentT(3, 0.06, 0.16)
"""The default prior of ``xi`` for annual maxima and for the events of a series. See ``benchmarks/maxima.py``."""

VAST = 1.4
"""The `Excesses.reach` of a shape of 1."""


class Margin(ABC):
    """The columns' laws at a batch of values, each of which has the batch's axes and last an axis over the columns.

    Every argument broadcasts against those. It may be of one ``column`` alone, and then has no last axis.

    Attributes
    ----------
    fixed
        The values that are not estimated.
    is_whole
        Whether it models every value. Its threshold is then an anchor far below them all, and `formula` takes the
        values themselves.
    """

    name: ClassVar[str]
    fixed: ClassVar[tuple[str, ...]] = ("threshold",)
    is_whole: ClassVar = False
    parameters: ClassVar[Mapping[str, Declared]]

    def __init__(self, xp: Backend, values: Mapping[str, Array], column: int | slice = np.s_[:]) -> None:
        self.xp, self.values, self.column = xp, values, column
        self.threshold, self.sigma, self.xi = map(self.own, ("threshold", "sigma", "xi"))

    def own(self, name: str) -> Array:
        return self.values[name][..., self.column]

    @property
    def zeta(self) -> Array:
        return self.own("zeta")

    @property
    def origin(self) -> Array:
        """Where its values begin."""
        return self.threshold

    @staticmethod
    def centre_and_spread(values: np.ndarray, threshold: float) -> tuple[float, float]:
        """Of a column's values above its threshold, for `Excesses`."""
        return threshold, float(np.median(values - threshold))

    @staticmethod
    @abstractmethod
    def formula(xp: Backend, position: Array, parameters: tuple, knots: tuple, steps: tuple) -> tuple[Array, Array]:
        """`at`, for a kernel: from the parameters that are one number a column, and the knots below the position."""

    @abstractmethod
    def at(self, position: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the log density, infinite beyond a tail's end. A negative position counts as 0."""

    @abstractmethod
    def excess(self, t: Array) -> Array:
        """The position at a cumulative hazard; zero if that is below the threshold's."""

    @abstractmethod
    def scale(self, position: Array) -> Array:
        """The inverse of the hazard, which is how fast the position rises with the cumulative hazard."""

    @abstractmethod
    def layer(self, low: Array, high: Array) -> Array:
        """The integral of the survival function between two positions, neither of them negative."""

    @property
    def start(self) -> Array:
        """The threshold's cumulative hazard."""
        return -self.xp.log(self.zeta)

    def level(self, t: Array) -> Array:
        """The value at a cumulative hazard; the threshold if that is below its own."""
        return self.threshold + self.excess(t)

    def anywhere(self, position: Array) -> tuple[Array, Array]:
        """`at`, where a negative position has a cumulative hazard of its own. Each is `held`."""
        xp, zeta, (t, log_density) = self.xp, self.zeta, self.at(position)
        survival = xp.where(position > BOTTOM, zeta - (1 - zeta) * xp.minimum(position, 0.0), 1.0)
        return held(xp, xp.where(position < 0, -xp.log(survival), t)), log_density

    def cumulative_hazard_of(self, x: Array) -> Array:
        """Of values, under the law that puts all that lies below a threshold at it."""
        return self.anywhere(self.xp.where(x < self.threshold, BOTTOM, self.xp.minimum(x - self.threshold, TOP)))[0]


def growth(xp: Backend, excess: Array, sigma: Array, xi: Array) -> Array:
    """``log(1 + xi * excess / sigma) / xi``, smooth through ``xi = 0``; infinite beyond an end."""
    z = xp.where(excess < TOP, excess, 0.0) * (1 / sigma)
    u = xi * z
    small, inside = u * u < 1e-10, (u > -1) & (excess < TOP)
    plain = xp.where(small | ~inside, 1.0, u)
    return xp.where(inside, z * xp.where(small, 1 - u * (1 / 2 - u * (1 / 3)), xp.log1p(plain) / plain), np.inf)


def box_cox(xp: Backend, growth: Array, xi: Array) -> Array:
    """``expm1(xi * growth) / xi``: the excess, in scales, that has this growth."""
    flat = xp.abs(xi) < 1e-100
    return xp.where(flat, growth, xp.expm1(xi * growth) / xp.where(flat, 1.0, xi))


def _stretches(xp: Backend, parameters: tuple, knots: Iterable[Array], steps: Sequence[Array]) -> list[tuple]:
    """From the threshold and from each knot on: where it starts, and the cumulative hazard, scale and shape there."""
    zeta, sigma, xi = parameters
    found = [(0.0, -xp.log(zeta), sigma, xi - sum(steps))]
    for knot, step in zip(knots, steps, strict=False):
        before, start, sigma, xi = found[-1]
        end = sigma + xi * (knot - before)
        found.append((knot, start + growth(xp, knot - before, sigma, xi), xp.where(end > 0, end, 1.0), xi + step))
    return found


def _within(xp: Backend, position: Array, stretch: tuple) -> tuple[Array, Array]:
    knot, start, sigma, xi = stretch
    grown = growth(xp, xp.maximum(position - knot, 0.0), sigma, xi)
    t = start + grown
    return t, xp.where(t < np.inf, -start - xp.log(sigma) - (1 + xi) * xp.where(t < np.inf, grown, 0.0), -np.inf)


class Pareto(Margin):
    """A generalised Pareto law above the threshold, which is exceeded with probability ``zeta``."""

    name = "gpd"
    parameters: ClassVar = {
        "zeta": Declared(UNIT, Beta(), lambda column: column.share, closed=(1.0,), among_groups=1.0),
        "sigma": Declared(
            POSITIVE,
            lambda column: LogNormal(np.log(column.spread), 2),
            lambda column: 1.3 * column.spread,
            of_excesses=True,
        ),
        "xi": Declared(REAL, Normal(0, 1), 0.1, of_excesses=True, among_groups=0.1),
    }

    @staticmethod
    def formula(xp: Backend, position: Array, parameters: tuple, knots: tuple, steps: tuple) -> tuple[Array, Array]:
        return _within(xp, position, _stretches(xp, parameters, knots, steps)[-1])

    @cached_property
    def _all_stretches(self) -> list[tuple]:
        given: Any = self.values.get(KNOTS)  # A tensor's type knows its shape.
        count = getattr(given, "type", given).shape[-2] if KNOTS in self.fixed else 0
        knots, steps = ([self.values[name][..., k, self.column] for k in range(count)] for name in (KNOTS, STEP))
        return _stretches(self.xp, (self.zeta, self.sigma, self.xi), knots, steps)

    def _stretch(self, x: Array, by: int) -> tuple:
        """That in which a position lies, or a cumulative hazard."""
        found, *later = self._all_stretches
        for each in later:
            beyond = x > each[by]
            if self.xp is np and not np.any(beyond):
                break
            found = tuple(self.xp.where(beyond, *pair) for pair in zip(each, found, strict=True))
        return found

    def at(self, position: Array) -> tuple[Array, Array]:
        return _within(self.xp, position, self._stretch(position, 0))

    def excess(self, t: Array) -> Array:
        knot, start, sigma, xi = self._stretch(t, 1)
        return knot + sigma * box_cox(self.xp, self.xp.maximum(t - start, 0.0), xi)

    def scale(self, position: Array) -> Array:
        knot, _, sigma, xi = self._stretch(position, 0)
        return sigma + xi * (position - knot)

    def layer(self, low: Array, high: Array) -> Array:
        total, top = np.zeros(()), np.inf
        for knot, start, sigma, xi in self._all_stretches[::-1]:
            first, last = (growth(np, np.clip(end, knot, top) - knot, sigma, xi) for end in (low, high))
            own = sigma * np.exp((xi - 1) * first - start) * box_cox(np, last - first, xi - 1)
            total, top = total + np.where(np.isinf(first + start), 0.0, own), knot
        return total


_RATIO, _LAST = 3, 12
"""Each knot leaves this many times fewer values above it than the one before, and the last at least so many."""


def knots_for(excesses: list[np.ndarray], ended: list[np.ndarray]) -> np.ndarray:
    """By knot and column: as many in each, at which enough of the excesses that ``ended`` are left in all."""
    found: list[list[float]] = []
    for k in range(1, 20):
        levels = [levels_leaving(x, np.array([_RATIO**-k])) for x in excesses]
        if not all(
            len(at) and np.sum(x > at) >= _LAST and np.ptp(x[x > at]) for at, x in zip(levels, ended, strict=True)
        ):
            break
        found.append([at[0] for at in levels])
    return np.reshape(found, (-1, len(excesses)))


def _prior(sd: float, growth: float) -> Callable[[Excesses], Normal]:
    """A shape far above 1, as of damages that span many decades, may or may not last, so it gets wider priors."""
    return lambda column: Normal(0, sd + growth * max(column.reach - VAST, 0))


class Stepped(Pareto):
    """One whose shape steps at knots, and whose density is continuous (Northrop and Coleman, 2014).

    ``sigma`` is the scale at the threshold. ``xi`` is the shape beyond the last knot, and so gives the tail index. The
    knots are positions. They and the steps have an axis of their own before that of the columns.
    """

    name = "stepped"
    fixed = ("threshold", KNOTS)
    parameters: ClassVar = Pareto.parameters | {
        "xi": Pareto.parameters["xi"]._replace(prior=_prior(0.7, 1.0)),
        STEP: Declared(
            REAL, _prior(0.15, 0.5), 0.0, takes_terms=False, of_excesses=True, dims=("knot",), penalised=True
        ),
    }


_CERTAIN, _RARE = -3.6, 20.0
"""The Gumbel levels below which a value is sure to be exceeded, and above which that probability is a pure power."""


class BlockMaximum(Margin):
    """The generalised extreme value law: ``P(X <= x) = exp(-(1 + xi (x - mu) / sigma) ** (-1 / xi))``."""

    name, is_whole = "gev", True
    parameters: ClassVar = {
        "mu": Declared(
            REAL,
            lambda column: Normal(column.centre, 10 * column.spread),
            lambda column: column.centre - column.spread / 2,
            of_excesses=True,
            is_location=True,
            among_groups=1.0,
        ),
        "sigma": Declared(
            POSITIVE,
            lambda column: LogNormal(np.log(column.spread), 2),
            lambda column: 2 * column.spread,
            of_excesses=True,
        ),
        "xi": Declared(REAL, NATURAL_SHAPE, 0.02, of_excesses=True, among_groups=0.1),
    }

    @property
    def zeta(self) -> Array:
        return self.xp.ones_like(self.sigma)

    @property
    def origin(self) -> Array:
        return self.level(np.float64(1e-6))

    @staticmethod
    def centre_and_spread(values: np.ndarray, threshold: float) -> tuple[float, float]:
        distances = np.abs(values - np.median(values))
        return float(np.median(values)), float(np.median(distances[distances > 0]))

    @property
    def _mode(self) -> Array:
        return self.own("mu") - self.threshold

    @staticmethod
    def formula(xp: Backend, x: Array, parameters: tuple, knots: tuple = (), steps: tuple = ()) -> tuple[Array, Array]:
        mu, sigma, xi = parameters
        level = growth(xp, x - mu, sigma, xi)
        inside = level < np.inf
        level = xp.maximum(xp.where(inside, level, 0.0), -300.0)
        count = xp.exp(-xp.minimum(level, 40.0))
        t = xp.where(level > 40, level, other_side(xp, xp.minimum(count, 400.0)))
        density = -xp.log(sigma) - (1 + xi) * level - count
        return xp.where(inside, t, xp.where(x < mu, 0.0, np.inf)), xp.where(inside, density, -np.inf)

    def at(self, position: Array) -> tuple[Array, Array]:
        x = self.threshold + self.xp.maximum(position, 0.0)
        return self.formula(self.xp, x, (self.own("mu"), self.sigma, self.xi))

    def excess(self, t: Array) -> Array:
        return self.xp.maximum(
            self._mode + self.sigma * box_cox(self.xp, gumbel_level(self.xp, self.xp.maximum(t, LEAST)), self.xi), 0.0
        )

    def scale(self, position: Array) -> Array:
        t, log_density = self.at(position)
        return self.xp.where(t < np.inf, self.xp.exp(-t - log_density), 0.0)

    def layer(self, low: Array, high: Array) -> Array:
        xi, sure = self.xi, self._mode + self.sigma * box_cox(np, _CERTAIN, self.xi)
        ends = [gumbel_level(np, self.at(end)[0]) for end in (low, high)]
        near = arrays(np).integral(
            lambda y, xi: -np.expm1(-np.exp(-y)) * np.exp(xi * y),
            64,
            *(np.clip(end, _CERTAIN, _RARE) for end in ends),
            xi,
        )
        start, stop = (np.maximum(end, _RARE) for end in ends)
        far = np.where(np.isinf(start), 0.0, np.exp((xi - 1) * start) * box_cox(np, stop - start, xi - 1))
        return np.minimum(high, sure) - np.minimum(low, sure) + self.sigma * (near + far)


class Proportional(BlockMaximum):
    """One whose covariates multiply ``mu`` as they do ``sigma``, so that its levels keep their sign."""

    parameters: ClassVar = {
        name: each if name == "xi" else each._replace(link=POSITIVE) for name, each in BlockMaximum.parameters.items()
    }
