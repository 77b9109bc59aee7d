"""Two columns, joined by a pair copula.

Where one value is above its threshold, the copula says whether the other is too, and how high it ranks if it is not.
That rank is among the sample's own such values, and rows below both thresholds are the sample's own. Where covariates
or the records leave no rows that can stand for themselves, the copula holds at every level.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.law import Total
from bvpareto_bayes.models.tails.copulas.base import TURNS, Copula, between, facing
from bvpareto_bayes.models.tails.dependence.base import Exact
from bvpareto_bayes.models.tails.dependence.sums import OwnRowsSum, PairSum, below_beside, strip_mass
from bvpareto_bayes.models.tails.marginals import SELECTED, Marginals
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, NEGLIGIBLE, held
from bvpareto_bayes.models.tails.univariate import Column
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.numerics.strata import Strata, ratio
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.pipeline import Cells, Pipeline

_ROUNDS = 100
"""Of a rejection that accepts at least half."""


class Pair(Exact):
    columns = 2

    def __init__(self, copula: Copula) -> None:
        self.copula, self.name, self.parameters = copula, copula.name, copula.parameters

    def _scaled(self, xp: Backend, t: Array, shape: tuple[Array, ...]) -> list[Array]:
        return [self.copula.on(xp).scale(held(xp, t[..., j]), shape) for j in range(2)]

    def _of_points(self, xp: Backend, shape: tuple, point: Array, low: list | None, high: list, mass: Array) -> Array:
        """Puts the rows that have a point together with the ``mass`` of the rest. No ``low`` is the very bottom."""
        own, only_where, first, second = self.copula.on(xp), arrays(xp).only_where, point[..., 0], point[..., 1]
        log_mass = xp.where(mass > NEGLIGIBLE, xp.log(xp.maximum(mass, NEGLIGIBLE)), -np.inf)
        found = xp.where(first | second, 0.0, log_mass) + only_where(first & second, own.log_density, *high, shape)
        # An exchangeable copula takes both ways round at once, which halves a graph.
        ways = [first ^ second] if own.given_first is own.given_second else [first & ~second, second & ~first]
        given, other = xp.where(first, *high), xp.where(first, *high[::-1])
        for j, needed in enumerate(ways):
            if low is None:
                found += only_where(needed, own.given(j), given, other, BELOW, shape)
            else:
                interval = xp.where(first, *low[::-1]), other
                found += only_where(needed, between(own.given(j), arrays(xp)), given, *interval, shape)
        return found

    def log_exact(self, xp: Backend, values: Mapping[str, Array], start: Array, t: Array, point: Array) -> Array:
        shape = self.copula.shape(xp, values)
        return self._of_points(
            xp, shape, point, None, self._scaled(xp, t, shape), self.orthant(xp, values, start, BELOW)
        )

    def log_rectangle(self, xp: Backend, values: Mapping[str, Array], low: Array, high: Array, point: Array) -> Array:
        own, shape = self.copula.on(xp), self.copula.shape(xp, values)
        low, high = self._scaled(xp, low, shape), self._scaled(xp, high, shape)

        def rectangle(ends: tuple[Array, ...], shape: tuple[Array, ...]) -> Array:
            low1, high1, low2, high2 = ends
            turns = tuple(own.scale(turn, shape) for turn in TURNS)
            side1, side2 = facing(own.given_first, own.given_second, arrays(xp))(*ends, turns, shape)
            corners = xp.stack([low1, low1, high1, high1]), xp.stack([low2, high2, low2, high2])
            masses = own.quadrant(*corners, side1, side2, shape)
            return side1 * side2 * ((masses[0] - masses[1]) - (masses[2] - masses[3]))

        ends = tuple(xp.broadcast_arrays(low[0], high[0], low[1], high[1], *shape)[:4])
        mass = arrays(xp).only_where(~(point[..., 0] | point[..., 1]), rectangle, ends, shape)
        return self._of_points(xp, shape, point, low, high, mass)

    def orthant(self, xp: Backend, values: Mapping[str, Array], t: Array, side: Array) -> Array:
        shape = self.copula.shape(xp, values)
        mass = self.copula.on(xp).quadrant(*self._scaled(xp, t, shape), side, side, shape)
        return xp.where(mass > NEGLIGIBLE, mass, 0.0)

    def exposures(self, values: Mapping[str, Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        shape = tuple(np.broadcast_to(each, size) for each in self.copula.shape(np, values))
        if self.copula.draws is not None:
            return self.copula.draws(shape, rng)
        first = rng.standard_exponential(size)
        return np.stack([first, self.copula.partners(0, np.asarray(first), shape, rng)], axis=-1)

    def compile(self, pipeline: "Pipeline", cells: "Cells") -> np.ndarray:
        from bvpareto_bayes.models.tails.dependence.pair_kernel import compiled

        return compiled(self.copula, pipeline, cells)

    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        if law.ranks.by_copula:
            t = np.stack(np.broadcast_arrays(*(-Column.of(law, j).logsf(x[..., j]) for j in range(2))), axis=-1)
            return self.orthant(np, law.values, t, ABOVE)
        margins, below = law.margins, x < law.margins.threshold
        t, factor = margins.exposure_of(x), self.weights(law)[0] if SELECTED in law.values else 1.0
        if not below.any():
            return factor * self.orthant(np, law.values, t, ABOVE)
        found = self.orthant(np, law.values, margins.start, ABOVE)
        for j, strip in enumerate(law.body.strips):
            if (alone := np.broadcast_to(below[..., j] & ~below[..., 1 - j], t.shape[:-1])).any():
                t[..., j][alone] = self._ranked(law, j, x[..., j], alone)
            found = found + strip_mass(self.copula, law, j, margins.start[..., j]) * strip.sf(x[..., j], law.turn)
        if below.all(axis=-1).any():
            found = factor * found + self.weights(law)[1] * law.body.corner_sf(x, law.turn)
        return np.where(below.all(axis=-1), np.minimum(found, 1.0), factor * self.orthant(np, law.values, t, ABOVE))

    def _ranked(self, law: Marginals, j: int, x: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The exposures that rank in column ``j``'s strip as the levels ``x[where]`` do in the sample's."""
        levels, places = np.unique(x, return_inverse=True)
        keys = np.arange(law.turn.size).reshape(law.turn.shape) * len(levels) + places.reshape(x.shape)
        keys, places = np.unique(np.broadcast_to(keys, where.shape)[where], return_inverse=True)
        draws, levels = keys // len(levels), levels[keys % len(levels)]
        law = law[np.unravel_index(draws, law.turn.shape)] if law.turn.ndim else law[None]
        start = law.margins.start[..., j]
        mass = partial(
            below_beside, self.copula, self.copula.shape(np, law.values), j, other=law.margins.start[..., 1 - j]
        )
        whole, wanted = mass(start), 1 - law.body.strips[j].sf(levels, law.turn)
        found = root(lambda t: wanted - mass(t) / whole, 0.0, start, xtol=1e-8, ftol=1e-7)
        return np.nan_to_num(found)[places]

    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self._selected(law, size, rng) if SELECTED in law.values else self.exposures(law.values, size, rng)
        return self._values(law, t, lambda corner: law.body.corner_rows(int(corner.sum()), rng))

    def weighted(self, law: Marginals, columns: list[int], strata: Strata) -> np.ndarray:
        """A leading column starts at its threshold, and the other follows it."""
        own, shape, start = self.copula.on(np), self.copula.shape(np, law.values), law.margins.start
        t, rarity = np.empty((2, len(law), len(strata.lead), 2))
        for j in range(2):
            chosen = np.maximum(strata.lead, 0) == j
            t[:, chosen, j] = first = strata.first[chosen] + start[..., j] * (strata.lead[chosen] == j)
            t[:, chosen, 1 - j] = self.copula.partners_alike(j, first, strata.second[chosen], shape)
            rarity[:, chosen, j] = strata.second[chosen]
            scaled = [own.scale(held(np, t[:, chosen, k]), shape) for k in (1 - j, j)]
            rarity[:, chosen, 1 - j] = np.nan_to_num(-own.given(1 - j)(*scaled, ABOVE, shape))
        weights = 1 / (1 + np.sum(ratio(t - start) * np.exp(start) * ratio(rarity, second=True), axis=-1))
        if SELECTED in law.values:
            (factor, quiet), corner = self.weights(law), (t <= start).all(axis=-1)
            weights *= np.where(corner, quiet / np.maximum(self.orthant(np, law.values, start, BELOW), 1e-300), factor)

        def corner_rows(corner: np.ndarray) -> np.ndarray:
            draws, points = np.nonzero(corner)
            return law.body.corner_at(strata.uniforms[points, 0], law.turn[draws, 0])

        return np.concatenate([self._values(law, t, corner_rows), weights[..., None]], axis=-1)

    def _values(self, law: Marginals, t: np.ndarray, corner_rows: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The rows that have these exposures. ``corner_rows`` gives those below both thresholds, from their mask."""
        size = t.shape[:-1]
        if law.ranks.by_copula:
            return np.stack([Column.of(law, j).isf(np.exp(-t[..., j])) for j in range(2)], axis=-1)
        margins = law.margins
        x, above = margins.threshold + margins.excess(t), t > margins.start
        for j, strip in enumerate(law.body.strips):
            if (chosen := ~above[..., j] & above[..., 1 - j]).any():
                whole = strip_mass(self.copula, law, j, margins.start[..., j])
                own = whole, law.turn, margins.start[..., 1 - j], *self.copula.shape(np, law.values)
                whole, turn, other, *shape = (np.broadcast_to(each, size)[chosen] for each in own)
                lower = below_beside(self.copula, tuple(shape), j, t[..., j][chosen], other)
                x[..., j][chosen] = strip.isf(1 - lower / whole, turn)
        corner = ~above.any(axis=-1)
        x[corner] = corner_rows(corner)
        return x

    def _selected(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """The exposures of events: one column exceeds, the other follows, and a row in which both do counts half."""
        t, left, law = np.zeros((*size, 2)), np.asarray(rng.random(size) >= self.weights(law)[1]), law.spread(size)
        for _ in range(_ROUNDS):
            if not left.any():
                break
            some = law[left]
            start, zeta, shape = some.margins.start, some.margins.zeta, self.copula.shape(np, some.values)
            drawn, second = (
                start + rng.standard_exponential(start.shape),
                rng.random(len(some)) > zeta[:, 0] / zeta.sum(1),
            )
            for j, own in enumerate((~second, second)):
                drawn[own, 1 - j] = self.copula.partners(j, drawn[own, j], tuple(x[own] for x in shape), rng)
            t[left] = drawn
            left[left.copy()] = (drawn > start).all(axis=1) & (rng.random(len(some)) < 0.5)
        return t

    def total(self, law: Marginals, columns: list[int]) -> Total:
        return PairSum(self.copula, law) if law.ranks.by_copula else OwnRowsSum(self.copula, law, *self.weights(law))

    def measure(self, name: str, values: Mapping[str, Array], j: int, k: int) -> np.ndarray:
        if name == "kendall_tau" and "tau" in self.parameters:
            return values["tau"]
        return getattr(self.copula, name)(self.copula.shape(np, values))
