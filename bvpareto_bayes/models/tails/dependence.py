"""Two columns, joined by a pair copula. More are in ``vine``."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from bvpareto_bayes.models.tails.copulas import TURNS, Copula, Shape, either
from bvpareto_bayes.models.tails.likelihood import Joint
from bvpareto_bayes.models.tails.marginals import SELECTED
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, NEGLIGIBLE
from bvpareto_bayes.models.tails.ranks import UNIT
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.numerics.strata import Strata, ratio
from bvpareto_bayes.support.types import Array, Backend


def log_of_corners(xp: Backend, masses: Shape, first: Array, second: Array) -> Array:
    """Of a rectangle, from the quadrants at its corners, and the sides that give their alternating sum its sign."""
    return _log(xp, ((masses[0] - masses[1]) - (masses[2] - masses[3])) * first * second)


def _log(xp: Backend, mass: Array) -> Array:
    return xp.where(mass > NEGLIGIBLE, xp.log(xp.maximum(mass, NEGLIGIBLE)), -np.inf)


class Pair(Joint):
    """Where one value is above its threshold, the copula says whether the other is too, and how high it ranks if not.

    That rank is among the sample's own such values, and rows below both thresholds are the sample's own. Where
    covariates or the records leave no rows that can stand for themselves, the copula holds at every level.
    """

    copula: Copula

    @cached_property
    def shape(self) -> Shape:
        return self.copula.shape(self.xp, self.values)

    def scaled(self, t: Array) -> Array:
        """Cumulative hazards, on the copula's scale."""
        return self.copula.scaled(self.xp, self.shape, t)[0]

    def _both(self, t: Array) -> Shape:
        return self.scaled(t[..., 0]), self.scaled(t[..., 1])

    def led_by(self, j: int) -> Shape:
        return self.copula.led_by(j, self.shape)

    def _of_points(self, point: Array, low: Shape | None, high: Shape, log_mass: Array) -> Array:
        """Puts the rows that have a point together with the rest. No ``low`` is the very bottom."""
        xp, first, second = self.xp, point[..., 0], point[..., 1]
        own, only_where = self.copula.on(xp), arrays(xp).only_where
        found = xp.where(first | second, 0.0, log_mass) + only_where(first & second, own.log_density, *high, self.shape)
        (given, other), shape = either(xp, first, high, high[::-1]), either(xp, first, self.shape, self.led_by(1))
        if low is None:
            return found + only_where(first ^ second, own.given, given, other, BELOW, shape)
        between = partial(self.copula.between, xp)
        return found + only_where(first ^ second, between, given, xp.where(first, *low[::-1]), other, shape)

    def log_exact(self, t: Array, point: Array) -> Array:
        return self._of_points(point, None, self._both(t), _log(self.xp, self.corner))

    def log_box(self, low: Array, high: Array, point: Array) -> Array:
        xp, copula, low, high = self.xp, self.copula, self._both(low), self._both(high)

        def rectangle(low1: Array, low2: Array, high1: Array, high2: Array, shape: Shape) -> Array:
            sides = copula.facing(xp, (low1, high1), (low2, high2), copula.scaled(xp, shape, *TURNS), shape)
            corners = xp.stack([low1, low1, high1, high1]), xp.stack([low2, high2, low2, high2])
            return log_of_corners(xp, copula.on(xp).quadrant(*corners, *sides, shape), *sides)

        ends = xp.broadcast_arrays(*low, *high, *self.shape)[:4]
        log_mass = arrays(xp).only_where(~(point[..., 0] | point[..., 1]), rectangle, *ends, self.shape)
        return self._of_points(point, low, high, log_mass)

    def orthant(self, t: Array, side: Array = ABOVE) -> Array:
        mass = self.copula.on(self.xp).quadrant(*self._both(t), side, side, self.shape)
        return self.xp.where(mass > NEGLIGIBLE, mass, 0.0)

    def cumulative_hazards(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.copula.draws(tuple(np.broadcast_to(each, size) for each in self.shape), rng)

    def log_given(self, j: int, scaled: np.ndarray, t: np.ndarray) -> np.ndarray:
        """That the other column exceeds a cumulative hazard, given column ``j``'s scaled one."""
        return self.copula.on(np).given(scaled, self.scaled(t), ABOVE, self.led_by(j))

    def partners(self, j: int, t: np.ndarray, rarity: np.ndarray) -> np.ndarray:
        """The other column's cumulative hazards that have the conditional ones ``rarity``, given column ``j``'s."""
        from bvpareto_bayes.models.tails.copulas.conditionals import partners

        return partners(self.copula, self.led_by(j), t, rarity, self.values.get("tau", 0.0))

    def strip(self, j: int, t: np.ndarray) -> np.ndarray:
        """The probability that column ``j`` is below a cumulative hazard, and the other is above its threshold."""
        return self.copula.beyond(np, t, self.start[..., 1 - j], self.led_by(j), BELOW)

    def sf(self, x: np.ndarray) -> np.ndarray:
        if self.ranks.by_copula:
            return super().sf(x)
        t, below, body = self.margins.cumulative_hazard_of(x), x < self.margins.threshold, self.ranks.body
        if UNIT in self.values and below.any():
            x = np.stack([self.column(j).usual(x[..., j]) for j in range(2)], axis=-1)
        for j in range(2):
            alone = np.broadcast_to(below[..., j] & ~below[..., 1 - j] & (x[..., j] > -np.inf), t.shape[:-1])
            if alone.any():
                t[..., j][alone] = self._ranked(j, x[..., j], alone)
        found, corner = self.factor * self.orthant(t), below.all(axis=-1)
        if not corner.any():
            return found
        strips = (self.strip(j, self.start[..., j]) * body.strips[j].sf(x[..., j], self.turn) for j in range(2))
        own = body.corner_sf(np.where(corner[..., None], x, np.inf), self.turn)
        inner = self.factor * sum(strips, self.orthant(self.start)) + self.quiet * own
        return np.where(corner, np.minimum(inner, 1.0), found)

    def _ranked(self, j: int, x: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The cumulative hazards that rank in column ``j``'s strip as the levels ``x[where]`` do in the sample's."""
        levels, places = np.unique(x, return_inverse=True)
        keys = np.arange(self.turn.size).reshape(self.turn.shape) * len(levels) + places.reshape(x.shape)
        keys, places = np.unique(np.broadcast_to(keys, where.shape)[where], return_inverse=True)
        draws, own = divmod(keys, len(levels))
        law = self[np.unravel_index(draws, self.turn.shape) if self.turn.ndim else None]
        start = law.start[..., j]
        whole, wanted = law.strip(j, start), 1 - self.ranks.body.strips[j].sf(levels[own], law.turn)

        def hazard(share: np.ndarray) -> np.ndarray:
            return -np.log1p(share * np.expm1(-start))

        def gap(share: np.ndarray) -> np.ndarray:
            """It is linear under independence, and known at the two ends."""
            return wanted - (law.strip(j, hazard(share)) / whole if share.ndim else share)

        return np.nan_to_num(hazard(root(gap, 0.0, 1.0, xtol=1e-8, ftol=1e-7)))[places]

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self._selected(size, rng) if SELECTED in self.values else self.cumulative_hazards(size, rng)
        return self._values(t, lambda corner: self.ranks.body.corner_rows(corner.sum(), rng))

    def weighted(self, leads: list[int], strata: Strata) -> np.ndarray:
        """`Law.weighted`, for a batch by draw and point. Each row's weight follows its values.

        A leading column starts at its threshold, and the other follows it.
        """
        start, (t, rarity) = self.start, np.empty((2, len(self), len(strata.lead), 2))
        for j in range(2):
            chosen = np.maximum(strata.lead, 0) == j
            t[:, chosen, j] = first = strata.first[chosen] + start[..., j] * (strata.lead[chosen] == j)
            t[:, chosen, 1 - j] = second = self.partners(j, first, strata.second[chosen])
            rarity[:, chosen, j] = strata.second[chosen]
            rarity[:, chosen, 1 - j] = np.nan_to_num(-self.log_given(1 - j, self.scaled(second), first))
        weights = 1 / (1 + np.sum(ratio(t - start) * np.exp(start) * ratio(rarity, second=True), axis=-1))
        if SELECTED in self.values:
            weights *= np.where((t <= start).all(axis=-1), self.quiet / np.maximum(self.corner, 1e-300), self.factor)

        def corner_rows(corner: np.ndarray) -> np.ndarray:
            draws, points = np.nonzero(corner)
            return self.ranks.body.corner_at(strata.uniforms[points, 0], self.turn[draws, 0])

        return np.dstack([self._values(t, corner_rows), weights])

    def _values(self, t: np.ndarray, corner_rows: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The rows at these cumulative hazards. ``corner_rows`` gives those below both thresholds, from their mask."""
        if self.ranks.by_copula:
            return self.rows_at(t)
        x, above = self.margins.level(t), t > self.start
        for j, strip in enumerate(self.ranks.body.strips):
            chosen = ~above[..., j] & above[..., 1 - j]
            if chosen.any():
                own = self.strip(j, self.start[..., j]), self.turn, self.start[..., 1 - j], *self.led_by(j)
                whole, turn, other, *shape = (np.broadcast_to(each, chosen.shape)[chosen] for each in own)
                lower = self.copula.beyond(np, t[..., j][chosen], other, tuple(shape), BELOW)
                x[..., j][chosen] = strip.isf(1 - lower / whole, turn)
        corner = ~above.any(axis=-1)
        x[corner] = corner_rows(corner)
        for j in range(2) if UNIT in self.values else ():
            x[..., j] = np.where(above[..., j], x[..., j], self.column(j).moved(x[..., j]))
        return x

    def _selected(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Of events: one column exceeds, the other follows, and a row in which both do counts half."""
        t, left, law = np.zeros((*size, 2)), np.asarray(rng.random(size) >= self.quiet), self.spread(size)
        while left.any():
            some = law[left]
            drawn, zeta = some.start + rng.standard_exponential(some.start.shape), some.margins.zeta
            second = rng.random(len(some)) > zeta[:, 0] / zeta.sum(1)
            for j, own in enumerate((~second, second)):
                drawn[own, 1 - j] = some[own].partners(j, drawn[own, j], rng.standard_exponential(own.sum()))
            t[left] = drawn
            left[left.copy()] = (drawn > some.start).all(axis=1) & (rng.random(len(some)) < 0.5)
        return t

    def measure(self, name: str, j: int, k: int) -> np.ndarray:
        """A rank correlation or a coefficient of tail dependence, as `Law.dependence` names them."""
        return self.values["tau"] if name == "kendall_tau" else getattr(self.copula, name)(self.shape)
