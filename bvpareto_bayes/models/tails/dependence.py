"""How the columns are joined: not at all if there is one, and by a pair copula if there are two. More are in ``vine``.

A last axis runs over the columns.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bvpareto_bayes.models.tails.copulas import TURNS, Copula, Shape, either
from bvpareto_bayes.models.tails.declarations import Declared, Given
from bvpareto_bayes.models.tails.marginals import SELECTED, Marginals
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, NEGLIGIBLE, held
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.numerics.strata import Strata, ratio
from bvpareto_bayes.support.types import Array, Backend


def log_interval(xp: Backend, low: Array, high: Array) -> Array:
    """The log probability of a cumulative hazard between two ends."""
    return xp.where(high > low, xp.log(-xp.expm1(xp.where(high > low, low - high, -1.0))) - low, -np.inf)


def log_of_corners(xp: Backend, masses: Shape, first: Array, second: Array) -> Array:
    """Of a rectangle, from the quadrants at its corners, and the sides that give their alternating sum its sign."""
    return _log(xp, ((masses[0] - masses[1]) - (masses[2] - masses[3])) * first * second)


def _log(xp: Backend, mass: Array) -> Array:
    return xp.where(mass > NEGLIGIBLE, xp.log(xp.maximum(mass, NEGLIGIBLE)), -np.inf)


class Dependence:
    """That of one column, which is joined to nothing. The first four methods are of cumulative hazards alone."""

    name, columns = "tail", 1
    parameters: Mapping[str, Declared] = {}
    copula: Any = None

    def log_rectangle(self, xp: Backend, values: Given, low: Array, high: Array, point: Array) -> Array:
        """The log probability of lying between the ends; for each ``point``, its density by survival probability."""
        return xp.where(point, 0.0, log_interval(xp, low, high))[..., 0]

    def log_exact(self, xp: Backend, values: Given, start: Array, t: Array, point: Array) -> Array:
        """`log_rectangle`, where each value is a point at ``t`` or else is below ``start``."""
        return self.log_rectangle(xp, values, xp.where(point, t, 0.0), start, point)

    def orthant(self, xp: Backend, values: Given, t: Array, side: Array) -> Array:
        """The probability that every cumulative hazard lies on that side of ``t``."""
        return xp.exp(-t[..., 0]) if side > 0 else -xp.expm1(-held(xp, t[..., 0]))

    def cumulative_hazards(self, values: Given, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random rows."""
        return rng.standard_exponential((*size, 1))

    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        """The probability that every column exceeds ``x``."""
        t = np.stack([-law.column(j).logsf(x[..., j]) for j in range(self.columns)], axis=-1)
        return self.orthant(np, law.values, t, ABOVE)

    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random rows."""
        return law.rows_at(self.cumulative_hazards(law.values, size, rng))


class Pair(Dependence):
    """Where one value is above its threshold, the copula says whether the other is too, and how high it ranks if not.

    That rank is among the sample's own such values, and rows below both thresholds are the sample's own. Where
    covariates or the records leave no rows that can stand for themselves, the copula holds at every level.
    """

    columns = 2
    copula: Copula

    def __init__(self, copula: Copula) -> None:
        self.copula, self.name, self.parameters = copula, copula.name, copula.parameters

    def _of_points(
        self, xp: Backend, shape: Shape, point: Array, low: list | None, high: list, log_mass: Array
    ) -> Array:
        """Puts the rows that have a point together with the rest. No ``low`` is the very bottom."""
        own, only_where, first, second = self.copula.on(xp), arrays(xp).only_where, point[..., 0], point[..., 1]
        found = xp.where(first | second, 0.0, log_mass) + only_where(first & second, own.log_density, *high, shape)
        given, other, *turned = either(xp, first, (*high, *shape), (*high[::-1], *self.copula.swapped(shape)))
        if low is None:
            return found + only_where(first ^ second, own.given, given, other, BELOW, tuple(turned))
        between = partial(self.copula.between, xp)
        return found + only_where(first ^ second, between, given, xp.where(first, *low[::-1]), other, tuple(turned))

    def log_exact(self, xp: Backend, values: Given, start: Array, t: Array, point: Array) -> Array:
        shape, corner = self.copula.shape(xp, values), _log(xp, self.orthant(xp, values, start, BELOW))
        return self._of_points(xp, shape, point, None, self.copula.scaled(xp, shape, t[..., 0], t[..., 1]), corner)

    def log_rectangle(self, xp: Backend, values: Given, low: Array, high: Array, point: Array) -> Array:
        copula, shape = self.copula, self.copula.shape(xp, values)
        low, high = (copula.scaled(xp, shape, t[..., 0], t[..., 1]) for t in (low, high))

        def rectangle(ends: Shape, shape: Shape) -> Array:
            low1, low2, high1, high2 = ends
            sides = copula.facing(xp, ends[::2], ends[1::2], tuple(copula.scaled(xp, shape, *TURNS)), shape)
            corners = xp.stack([low1, low1, high1, high1]), xp.stack([low2, high2, low2, high2])
            return log_of_corners(xp, copula.on(xp).quadrant(*corners, *sides, shape), *sides)

        ends = tuple(xp.broadcast_arrays(*low, *high, *shape)[:4])
        log_mass = arrays(xp).only_where(~(point[..., 0] | point[..., 1]), rectangle, ends, shape)
        return self._of_points(xp, shape, point, low, high, log_mass)

    def orthant(self, xp: Backend, values: Given, t: Array, side: Array) -> Array:
        shape = self.copula.shape(xp, values)
        mass = self.copula.on(xp).quadrant(*self.copula.scaled(xp, shape, t[..., 0], t[..., 1]), side, side, shape)
        return xp.where(mass > NEGLIGIBLE, mass, 0.0)

    def cumulative_hazards(self, values: Given, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.copula.draws(tuple(np.broadcast_to(each, size) for each in self.copula.shape(np, values)), rng)

    def partners(self, j: int, values: Given, t: np.ndarray, rarity: np.ndarray) -> np.ndarray:
        """The other column's cumulative hazards that have the conditional ones ``rarity``, given column ``j``'s."""
        from bvpareto_bayes.models.tails.copulas.conditionals import partners

        return partners(self.copula, self._shape(j, values), t, rarity, values.get("tau", 0.0))

    def _shape(self, j: int, values: Given) -> Shape:
        return self.copula.led_by(j, self.copula.shape(np, values))

    def strip(self, law: Marginals, j: int) -> Callable[[np.ndarray], np.ndarray]:
        """The probability that column ``j`` is below a cumulative hazard, and the other is above its threshold."""
        return partial(
            self.copula.beyond, np, second=law.margins.start[..., 1 - j], shape=self._shape(j, law.values), side=BELOW
        )

    def weights(self, law: Marginals) -> tuple[np.ndarray, np.ndarray]:
        """What selection multiplies the probability of a row above some threshold by; and that of any other."""
        corner = self.orthant(np, law.values, law.margins.start, BELOW)
        if SELECTED not in law.values:
            return np.ones_like(corner), corner
        factor = 1 / (1 - corner + law.values[SELECTED])
        return factor, factor * law.values[SELECTED]

    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        if law.ranks.by_copula:
            return super().sf(law, x)
        margins, below = law.margins, x < law.margins.threshold
        t, factor = margins.cumulative_hazard_of(x), self.weights(law)[0] if SELECTED in law.values else 1.0
        if not below.any():
            return factor * self.orthant(np, law.values, t, ABOVE)
        found = self.orthant(np, law.values, margins.start, ABOVE)
        for j, strip in enumerate(law.body.strips):
            alone = np.broadcast_to(below[..., j] & ~below[..., 1 - j], t.shape[:-1])
            if alone.any():
                t[..., j][alone] = self._ranked(law, j, x[..., j], alone)
            found = found + self.strip(law, j)(margins.start[..., j]) * strip.sf(x[..., j], law.turn)
        if below.all(axis=-1).any():
            found = factor * found + self.weights(law)[1] * law.body.corner_sf(x, law.turn)
        return np.where(below.all(axis=-1), np.minimum(found, 1.0), factor * self.orthant(np, law.values, t, ABOVE))

    def _ranked(self, law: Marginals, j: int, x: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The cumulative hazards that rank in column ``j``'s strip as the levels ``x[where]`` do in the sample's."""
        levels, places = np.unique(x, return_inverse=True)
        keys = np.arange(law.turn.size).reshape(law.turn.shape) * len(levels) + places.reshape(x.shape)
        keys, places = np.unique(np.broadcast_to(keys, where.shape)[where], return_inverse=True)
        draws, levels = keys // len(levels), levels[keys % len(levels)]
        law = law[np.unravel_index(draws, law.turn.shape)] if law.turn.ndim else law[None]
        start, mass = law.margins.start[..., j], self.strip(law, j)
        whole, wanted = mass(start), 1 - law.body.strips[j].sf(levels, law.turn)
        found = root(lambda t: wanted - mass(t) / whole, 0.0, start, xtol=1e-8, ftol=1e-7)
        return np.nan_to_num(found)[places]

    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self._selected(law, size, rng) if SELECTED in law.values else self.cumulative_hazards(law.values, size, rng)
        return self._values(law, t, lambda corner: law.body.corner_rows(int(corner.sum()), rng))

    def weighted(self, law: Marginals, strata: Strata) -> np.ndarray:
        """`Law.weighted`, for a law by draw and point. Each row's weight follows its values.

        A leading column starts at its threshold, and the other follows it.
        """
        shape, start = self.copula.shape(np, law.values), law.margins.start
        t, rarity = np.empty((2, len(law), len(strata.lead), 2))
        for j in range(2):
            chosen = np.maximum(strata.lead, 0) == j
            t[:, chosen, j] = first = strata.first[chosen] + start[..., j] * (strata.lead[chosen] == j)
            t[:, chosen, 1 - j] = second = self.partners(j, law.values, first, strata.second[chosen])
            rarity[:, chosen, j] = strata.second[chosen]
            back = self.copula.on(np).given(
                *self.copula.scaled(np, shape, second, first), ABOVE, self.copula.led_by(1 - j, shape)
            )
            rarity[:, chosen, 1 - j] = np.nan_to_num(-back)
        weights = 1 / (1 + np.sum(ratio(t - start) * np.exp(start) * ratio(rarity, second=True), axis=-1))
        if SELECTED in law.values:
            (factor, quiet), corner = self.weights(law), (t <= start).all(axis=-1)
            weights *= np.where(corner, quiet / np.maximum(self.orthant(np, law.values, start, BELOW), 1e-300), factor)

        def corner_rows(corner: np.ndarray) -> np.ndarray:
            draws, points = np.nonzero(corner)
            return law.body.corner_at(strata.uniforms[points, 0], law.turn[draws, 0])

        return np.concatenate([self._values(law, t, corner_rows), weights[..., None]], axis=-1)

    def _values(self, law: Marginals, t: np.ndarray, corner_rows: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The rows at these cumulative hazards. ``corner_rows`` gives those below both thresholds, from their mask."""
        if law.ranks.by_copula:
            return law.rows_at(t)
        margins = law.margins
        x, above = margins.threshold + margins.excess(t), t > margins.start
        for j, strip in enumerate(law.body.strips):
            chosen = ~above[..., j] & above[..., 1 - j]
            if chosen.any():
                own = (
                    self.strip(law, j)(margins.start[..., j]),
                    law.turn,
                    margins.start[..., 1 - j],
                    *self._shape(j, law.values),
                )
                whole, turn, other, *shape = (np.broadcast_to(each, chosen.shape)[chosen] for each in own)
                lower = self.copula.beyond(np, t[..., j][chosen], other, tuple(shape), BELOW)
                x[..., j][chosen] = strip.isf(1 - lower / whole, turn)
        corner = ~above.any(axis=-1)
        x[corner] = corner_rows(corner)
        return x

    def _selected(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Of events: one column exceeds, the other follows, and a row in which both do counts half."""
        t, left, law = np.zeros((*size, 2)), np.asarray(rng.random(size) >= self.weights(law)[1]), law.spread(size)
        while left.any():
            some = law[left]
            start, zeta = some.margins.start, some.margins.zeta
            drawn, second = (
                start + rng.standard_exponential(start.shape),
                rng.random(len(some)) > zeta[:, 0] / zeta.sum(1),
            )
            for j, own in enumerate((~second, second)):
                drawn[own, 1 - j] = self.partners(
                    j, some[own].values, drawn[own, j], rng.standard_exponential(own.sum())
                )
            t[left] = drawn
            left[left.copy()] = (drawn > start).all(axis=1) & (rng.random(len(some)) < 0.5)
        return t

    def measure(self, name: str, values: Given) -> np.ndarray:
        """A rank correlation or a coefficient of tail dependence, as `Law.dependence` names them."""
        return values["tau"] if name == "kendall_tau" else getattr(self.copula, name)(self.copula.shape(np, values))
