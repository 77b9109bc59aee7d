"""A generalised Pareto law whose shape steps at knots, and whose density is continuous (Northrop and Coleman, 2014).

``sigma`` is the scale at the threshold. ``xi`` is the shape beyond the last knot, and so still gives the tail index.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import ClassVar, Self

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared, Excesses
from bvpareto_bayes.models.tails.margins.base import KNOTS, STEP, Formulas
from bvpareto_bayes.models.tails.margins.pareto import Pareto, box_cox, growth_on
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.priors import REAL, Normal
from bvpareto_bayes.records.thresholds import levels_leaving
from bvpareto_bayes.support.types import Array, Backend

_RATIO, _LAST = 3, 12
"""Each knot leaves this many times fewer values above it than the one before, and the last at least so many."""

Stretch = tuple[Array, Array, Array, Array]
"""Where one starts, and its exposure, scale and shape there."""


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
    return lambda column: Normal(0, sd + growth * max(column.reach - 1.4, 0))


class Stepped(Pareto):
    """The knots are positions. They and the steps have an axis of their own before that of the columns."""

    name = "stepped"
    fixed = ("threshold", KNOTS)
    parameters: ClassVar = Pareto.parameters | {
        "xi": Pareto.parameters["xi"]._replace(prior=_prior(0.7, 1.0)),
        STEP: Declared(
            REAL, _prior(0.15, 0.5), 0.0, takes_terms=False, of_excesses=True, dims=("knot",), penalised=True
        ),
    }

    def __init__(self, xp: Backend, values: Mapping[str, Array]) -> None:
        super().__init__(xp, values)
        knots, steps, growth = values[KNOTS], values[STEP], growth_on(arrays(xp))
        self._stretches: list[Stretch] = [(0.0, self.start, self.sigma, self.xi - steps.sum(axis=-2))]
        for k in range((knots.type if hasattr(knots, "type") else knots).shape[-2]):
            before, start, sigma, xi = self._stretches[-1]
            width = knots[..., k, :] - before
            start, sigma = start + growth(width, 1 / sigma, xi), sigma + xi * width
            self._stretches.append((knots[..., k, :], start, xp.where(sigma > 0, sigma, 1.0), xi + steps[..., k, :]))

    @staticmethod
    @cache
    def formulas(xp: Backend) -> Formulas:
        constants, at, _ = Pareto.formulas(xp)

        def advance(constants: tuple[Array, ...], width: Array, step: Array) -> tuple[Array, ...]:
            start, height = at(width, constants)
            return start, constants[1] / (1 + constants[2] * width * constants[1]), constants[2] + step, height

        return Formulas(constants, at, advance)

    @classmethod
    def edge(cls, largest: np.ndarray, knots: np.ndarray) -> dict[str, np.ndarray]:
        return {"sigma": 1 / largest, STEP: -knots / largest} if np.all(knots < 0.999 * largest) else {}

    def column(self, j: int) -> Self:
        found = object.__new__(type(self))
        Pareto.__init__(found, self.xp, {name: x[..., j] for name, x in self.values.items()})
        found._stretches = [tuple(x[..., j] if np.ndim(x) else x for x in each) for each in self._stretches]
        return found

    def _stretch(self, x: Array, by: int) -> Stretch:
        """That in which a position lies, or an exposure."""
        found = self._stretches[0]
        for each in self._stretches[1:]:
            beyond = x > each[by]
            found = tuple(self.xp.where(beyond, *pair) for pair in zip(each, found, strict=True))
        return found

    def at(self, position: Array) -> tuple[Array, Array]:
        xp, (knot, start, sigma, xi) = self.xp, self._stretch(position, 0)
        t = start + (grown := growth_on(arrays(xp))(position - knot, 1 / sigma, xi))
        return t, xp.where(t < np.inf, -t - xp.log(sigma) - xi * xp.where(t < np.inf, grown, 0.0), -np.inf)

    def excess(self, t: Array) -> Array:
        knot, start, sigma, xi = self._stretch(t, 1)
        return knot + sigma * box_cox(self.xp, self.xp.maximum(t - start, 0.0), xi)

    def scale(self, position: Array) -> Array:
        knot, _, sigma, xi = self._stretch(position, 0)
        return sigma + xi * (position - knot)

    def layer(self, low: Array, high: Array) -> Array:
        total, tops = 0.0, [*(each[0] for each in self._stretches[1:]), np.inf]
        for (knot, start, sigma, xi), top in zip(self._stretches, tops, strict=True):
            own = Pareto(np, {"threshold": knot, "zeta": np.exp(-start), "sigma": sigma, "xi": xi})
            total = total + own.layer(*(np.clip(end, knot, top) - knot for end in (low, high)))
        return total
