"""A `VineCopula` with its margins: as a `Joint`, and as the `Law` of a tail model."""

from dataclasses import replace
from typing import Self

import numpy as np

from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.likelihood import Joint
from bvpareto_bayes.models.tails.marginals import TURN, Column
from bvpareto_bayes.models.tails.positions import ABOVE, LEAST, MOST
from bvpareto_bayes.models.tails.vine.copula import Levels, VineCopula
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array

DRAW = "vine_draw"
"""Among a law's values: which of the copula's draws it is."""

_ROWS, _FAR = 512, 400.0
"""The rows of a simulation that was given no length; and the cumulative hazard that stands for a limit."""


_WORK, _FEWEST = 10_000, 300


class Vine(Joint):
    copula: VineCopula

    def column(self, j: int) -> Column:
        """With the values below the threshold as they are in the sample, since `OwnRows` reweighs whole rows."""
        return Column(self.kind, self.values | {TURN: 0 * self.turn}, self.ranks, j)

    def log_box(self, low: Array, high: Array, point: Array) -> Array:
        """The records pass up the trees as they are. Of selected events, it is over the probability of selection."""
        low, high = np.where(low > LEAST, low, 0.0), np.where(point, low, high)
        *ends, draws = np.broadcast_arrays(low, high, self.values[DRAW][..., None])
        t, selection = np.reshape(ends, (2, -1, low.shape[-1])).transpose(2, 0, 1), self.copula.selection
        t, extra = np.where(t < MOST, t, np.inf), 0.0
        if selection:
            points = np.sum(t[:, 0] == t[:, 1], axis=0)
            t = np.array([selection.to_rows(*x) for x in enumerate(t)])
            extra = np.log(selection.weights(t[:, 1] - 1e-9) + 1e-300) - selection.rarity * points
        return (self.copula.log_rectangles(draws[..., 0].ravel(), t) + extra).reshape(draws.shape[:-1])

    def _flat(self, levels: Levels) -> tuple[tuple, np.ndarray, Levels]:
        """The shape to which the draws and the levels broadcast, and both as vectors."""
        draws, *own = np.broadcast_arrays(self.values[DRAW], *levels.values())
        return draws.shape, draws.ravel(), dict(zip(levels, map(np.ravel, own), strict=True))

    def _levels(self, x: np.ndarray) -> Levels:
        return {j: -self.column(j).logsf(x[..., j]) for j in range(x.shape[-1]) if np.any(x[..., j] > -np.inf)}

    def orthant(self, t: Array, side: Array = ABOVE) -> Array:
        assert side > 0
        return self._beyond({j: t[..., j] for j in range(t.shape[-1]) if np.any(t[..., j] > LEAST)})

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._beyond(self._levels(x) or {0: np.zeros(x.shape[:-1])})

    def _beyond(self, levels: Levels) -> np.ndarray:
        """The probability that these columns all exceed their cumulative hazards."""
        (shape, draws, flat), copula = self._flat(levels), self.copula
        if len(flat) < 2:
            found = np.exp(-sum(flat.values(), np.zeros(len(draws))))
        elif len(flat) > 2:
            found = np.exp(copula.log_at_least(draws, flat, len(flat), _ROWS)[0])
        elif (edge := copula.edge_of(*flat)) is None:
            found = copula.tabulated(draws, flat)
        else:
            high = {j: np.maximum(t, copula.starts(j, draws)) for j, t in flat.items()}
            found = copula.both_beyond(edge, draws, high)
            if copula.any_low(draws, flat):
                found += copula.tabulated(draws, flat) - copula.tabulated(draws, high)
        return found.clip(0, 1).reshape(shape)

    @np.errstate(all="ignore")
    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        (shape, draws, flat), copula = self._flat(self._levels(x)), self.copula
        if len(flat) > 2 or copula.any_low(draws, flat) or (edge := copula.edge_of(*flat)) is None:
            logs, errors = copula.log_at_least(draws, flat, count, rows)
            return logs.reshape(shape), errors.reshape(shape)
        both = copula.both_beyond(edge, draws, flat)
        found = both if count == 2 else sum(np.exp(-t) for t in flat.values()) - both
        return np.log(found).reshape(shape), np.zeros(shape)

    def cumulative_hazards(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self.copula.random(np.broadcast_to(self.values[DRAW], size).ravel(), rng)
        return t.T.reshape(*size, len(t))

    def weighted(self, leads: list[int], strata: Strata) -> np.ndarray:
        t, weights = self.copula.weighted(self.values[DRAW][:, 0], leads, strata)
        return np.dstack([*(self.column(j).isf(np.exp(-x)) for j, x in zip(leads, t, strict=True)), weights])

    def measure(self, name: str, j: int, k: int) -> np.ndarray:
        """Exact in the first tree, and else simulated.

        All but the upper coefficient are those before any selection. The lower one is that at the 0.005 quantiles.
        """
        draws, copula = self.values[DRAW], self.copula
        found, edge = np.zeros(len(draws)), copula.edge_of(j, k)
        if edge is not None:
            for choice, shape, own in copula.by_choice(edge, draws):
                found[own] = (
                    copula.tau[draws[own], edge] if name == "kendall_tau" else getattr(choice.copula, name)(shape)
                )
            return found
        if name == "upper":
            return np.exp(
                copula.log_at_least(draws, dict.fromkeys((j, k), found + _FAR), 2, _ROWS // 2)[0] + _FAR
            ).round(3)
        t = copula.plain(draws, (j, k), 8 * _ROWS)
        if name == "lower":
            return np.mean(t.max(axis=0) < 0.005, axis=-1) / 0.005
        from scipy.stats import kendalltau, spearmanr

        return np.array([(kendalltau if name == "kendall_tau" else spearmanr)(*x).statistic for x in t.swapaxes(0, 1)])


class VineLaw(TailLaw):
    is_simulated = True
    pair_density = Law.pair_density

    def upper_part(self) -> Self:
        family = self.families[0]._replace(copula=replace(self.families[0].copula, own_rows=None))
        return replace(super().upper_part(), families=(family,))

    def affordable(self, draws: int) -> int:
        return min(draws, max(_WORK // len(self.joint().copula.structure.dependent), _FEWEST))

    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        return self.joint().log_at_least(x, count, rows)

    def leads(self, margins: list[int]) -> list[int]:
        return super().leads(margins) if self.joint().copula.selection else margins

    def has_totals(self, margins: list[int]) -> bool:
        return len(margins) == 1
