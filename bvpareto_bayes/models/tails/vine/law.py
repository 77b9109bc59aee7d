"""A `VineCopula` as the `Dependence` and the `Law` of a tail model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bvpareto_bayes.models.law import Law, blocks
from bvpareto_bayes.models.tails.declarations import Given
from bvpareto_bayes.models.tails.dependence import Dependence
from bvpareto_bayes.models.tails.law import TailLaw
from bvpareto_bayes.models.tails.marginals import TURN, Marginals
from bvpareto_bayes.models.tails.positions import LEAST, MOST
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array, Backend

DRAW = "vine_draw"
"""Among a law's values: which of the copula's draws it is."""

_ROWS, _FAR = 512, 400.0
"""The rows of a simulation that was given no length; and the cumulative hazard that stands for a limit."""


_LOW, _STEP, _NODES = -6.0, 0.2, 121
"""Of the logit of a level's rank."""

_TABLE_ROWS, _KEPT = 3072, 1500
_WORK, _FEWEST = 10_000, 300


def _node(t: np.ndarray) -> np.ndarray:
    """Where a cumulative hazard lies among a table's nodes."""
    return (t + np.log(-np.expm1(-np.maximum(t, 1e-300))) - _LOW) / _STEP


def _flat(values: Given, levels: dict[int, Array]) -> tuple[tuple, np.ndarray, dict]:
    """The shape to which the draws and the levels broadcast, and both as vectors."""
    draws, *own = np.broadcast_arrays(values[DRAW], *levels.values())
    return draws.shape, draws.ravel(), dict(zip(levels, map(np.ravel, own), strict=True))


class Vine(Dependence):
    copula: VineCopula

    def __init__(self, name: str, copula: VineCopula) -> None:
        self.name, self.copula, self.columns = name, copula, copula.structure.columns
        self._tables: dict[tuple, np.ndarray] = {}

    def log_rectangle(self, xp: Backend, values: Given, low: Array, high: Array, point: Array) -> Array:
        """The records pass up the trees as they are. Of selected events, it is over the probability of selection."""
        low, high = np.where(low > LEAST, low, 0.0), np.where(point, low, high)
        *ends, draws = np.broadcast_arrays(low, high, values[DRAW][..., None])
        t, selection = np.reshape(ends, (2, -1, self.columns)).transpose(2, 0, 1), self.copula.selection
        t, extra = np.where(t < MOST, t, np.inf), 0.0
        if selection:
            points = np.sum(t[:, 0] == t[:, 1], axis=0)
            t = np.array([selection.to_rows(*x) for x in enumerate(t)])
            extra = np.log(selection.weights(t[:, 1] - 1e-9) + 1e-300) - selection.rarity * points
        return (self.copula.log_rectangles(draws[..., 0].ravel(), t) + extra).reshape(draws.shape[:-1])

    def orthant(self, xp: Backend, values: Given, t: Array, side: Array) -> Array:
        assert side > 0
        return self.beyond(values, {j: t[..., j] for j in range(self.columns) if np.any(t[..., j] > LEAST)})

    def beyond(self, values: Given, levels: dict[int, Array]) -> np.ndarray:
        """The probability that these columns all exceed their cumulative hazards."""
        shape, draws, flat = _flat(values, levels)
        if len(flat) < 2:
            found = np.exp(-sum(flat.values(), np.zeros(len(draws))))
        elif len(flat) > 2:
            found = np.exp(self.copula.log_at_least(draws, flat, len(flat), _ROWS)[0])
        elif (edge := self.copula.edge_of(*flat)) is None:
            found = self.tabulated(draws, flat)
        else:
            high = {j: np.maximum(t, self.copula.starts(j, draws)) for j, t in flat.items()}
            found = self.copula.both_beyond(edge, draws, high)
            if self.copula.any_low(draws, flat):
                found += self.tabulated(draws, flat) - self.tabulated(draws, high)
        return found.clip(0, 1).reshape(shape)

    def _tables_at(self, draws: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
        """By draw and two nodes, the log of the probability that both are exceeded over that of the rarer alone."""
        t, weights = self.copula.weighted(draws, pair, Strata.of(_TABLE_ROWS, 2, np.random.default_rng(int(draws[0]))))
        first, second = np.clip(np.floor(_node(t)) + 1, 0, _NODES).astype(int)
        masses = np.zeros((len(draws), _NODES + 1, _NODES + 1))
        np.add.at(masses, (np.arange(len(draws))[:, None], first, second), weights)
        beyond = masses[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2)[:, ::-1, ::-1]
        rarer = np.where(np.tri(_NODES, dtype=bool), beyond[:, 1:, :1], beyond[:, :1, 1:])
        return np.log(np.fmax(beyond[:, 1:, 1:] / rarer, 1e-12)).astype(np.float32)

    @np.errstate(all="ignore")
    def tabulated(self, draws: np.ndarray, levels: dict[int, np.ndarray]) -> np.ndarray:
        """`beyond`, for two columns at many levels, as a curve or a plot needs: one table of simulated rows a draw.

        Between the nodes it is linear on each side of the diagonal, and beyond them it goes straight on.
        """
        (j, k), present = self.copula.in_order(levels), np.bincount(draws) > 0
        if len(self._tables) > _KEPT:
            self._tables = {}
        kept, distinct, places = self._tables, np.flatnonzero(present), (np.cumsum(present) - 1)[draws]
        lacking = np.array([draw for draw in distinct if (j, k, draw) not in kept], dtype=int)
        for block in blocks(len(lacking), 2 * _TABLE_ROWS):
            for draw, table in zip(lacking[block], self._tables_at(lacking[block], (j, k)), strict=True):
                kept[j, k, draw] = table
        tables, x = np.array([kept[j, k, draw] for draw in distinct]), _node(np.array([levels[j], levels[k]]))
        over = np.maximum(x.clip(0, 1e4).min(axis=0) - (_NODES - 1), 0)
        cell = np.clip(x - over, 0, _NODES - 1.001)
        (a, b), (p, q) = cell.astype(int), cell % 1
        corner, far, side = (tables[places, a + m, b + n] for m, n in ((0, 0), (1, 1), (p > q, p <= q)))
        inside = corner + np.maximum(p, q) * (side - corner) + np.minimum(p, q) * (far - side)
        slope = np.minimum(tables[:, -1, -1] - tables[:, -31, -31], 0)[places] / 30
        return np.exp(inside + over * slope - np.maximum(levels[j], levels[k]))


class VineLaw(TailLaw):
    is_simulated = True
    pair_density = Law.pair_density

    @property
    def _vine(self) -> Any:
        return self.families[0].dependence

    @cached_property
    def _plain(self) -> Marginals:
        """With the values below the thresholds as they are in the sample, since `OwnRows` reweighs whole rows."""
        return replace(self, values=self.values | {TURN: np.zeros_like(self.turn)})

    def affordable(self, draws: int) -> int:
        return min(draws, max(_WORK // len(self._vine.copula.structure.dependent), _FEWEST))

    def _levels(self, x: np.ndarray) -> dict[int, Array]:
        named = [j for j in range(x.shape[-1]) if np.any(x[..., j] > -np.inf)]
        return {j: -self._plain.column(j).logsf(x[..., j]) for j in named or [0]}

    @np.errstate(all="ignore")
    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.log(self._vine.beyond(self.values, self._levels(x)))

    @np.errstate(all="ignore")
    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        (shape, draws, flat), copula = _flat(self.values, self._levels(x)), self._vine.copula
        if len(flat) > 2 or copula.any_low(draws, flat) or (edge := copula.edge_of(*flat)) is None:
            logs, errors = copula.log_at_least(draws, flat, count, rows)
            return logs.reshape(shape), errors.reshape(shape)
        both = copula.both_beyond(edge, draws, flat)
        found = both if count == 2 else sum(np.exp(-t) for t in flat.values()) - both
        return np.log(found).reshape(shape), np.zeros(shape)

    @np.errstate(all="ignore")
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self._vine.copula.random(np.broadcast_to(self.values[DRAW], size).ravel(), rng)
        return self._plain.rows_at(t.T.reshape(*size, len(t)))

    def leads(self, margins: list[int]) -> list[int]:
        return super().leads(margins) if self._vine.copula.selection else margins

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        (t, weights), law = self._vine.copula.weighted(self.values[DRAW], leads, strata), self._plain[:, None]
        return np.stack([law.column(j).isf(np.exp(-x)) for j, x in zip(leads, t, strict=True)], axis=-1), weights

    def has_totals(self, margins: list[int]) -> bool:
        return len(margins) == 1

    def _measure(self, name: str, j: int, k: int) -> np.ndarray:
        """Exact in the first tree, and else simulated.

        All but the upper coefficient are those before any selection. The lower one is that at the 0.005 quantiles.
        """
        draws, copula = self.values[DRAW], self._vine.copula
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
