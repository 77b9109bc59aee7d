"""A `VineCopula` as the `Dependence` of a tail model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.tails.dependence.base import Dependence
from bvpareto_bayes.models.tails.marginals import TURN, Marginals
from bvpareto_bayes.models.tails.positions import LEAST, MOST
from bvpareto_bayes.models.tails.univariate import Column
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.surfaces import Surfaces
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array, Backend

DRAW = "vine_draw"
"""Among a law's values: which of the copula's draws it is."""

_ROWS, _FAR = 512, 400.0
"""The rows for a probability or a coefficient, where none were asked for; and the exposure that stands for a limit."""


def _column(law: Marginals, j: int) -> Column:
    """With the values below its threshold as they are in the sample, since `OwnRows` reweighs whole rows."""
    return Column.of(replace(law, values=law.values | {TURN: np.zeros_like(law.turn)}), j)


class Vine(Dependence):
    parameters: ClassVar = {}  # type: ignore[misc]

    def __init__(self, name: str, copula: VineCopula) -> None:
        self.name, self.copula, self.columns = name, copula, copula.structure.columns
        self.effort = max(len(copula.structure.dependent), 1)

    @cached_property
    def _surfaces(self) -> Surfaces:
        return Surfaces(self.copula)

    def log_rectangle(self, xp: Backend, values: Mapping[str, Array], low: Array, high: Array, point: Array) -> Array:
        """The records pass up the trees as they are. Of selected events, it is over the chance of being selected."""
        ends = np.stack(np.broadcast_arrays(np.where(low > LEAST, low, 0.0), np.where(point, low, high)), axis=-1)
        shape = np.broadcast_shapes(ends.shape[:-2], values[DRAW].shape)
        ends = np.moveaxis(np.broadcast_to(ends, (*shape, self.columns, 2)).reshape(-1, self.columns, 2), 0, -1)
        ends, draws = np.where(ends < MOST, ends, np.inf), np.broadcast_to(values[DRAW], shape).ravel()
        if (selection := self.copula.selection) is None:
            return self.copula.log_rectangles(draws, ends).reshape(shape)
        points, ends = (
            np.sum(ends[:, 0] == ends[:, 1], axis=0),
            np.array([selection.to_rows(*x) for x in enumerate(ends)]),
        )
        found = self.copula.log_rectangles(draws, ends) + np.log(selection.weights(ends[:, 1] - 1e-9) + 1e-300)
        return (found - selection.rarity * points).reshape(shape)

    def log_exact(self, xp: Backend, values: Mapping[str, Array], start: Array, t: Array, point: Array) -> Array:
        return self.log_rectangle(xp, values, np.where(point, t, 0.0), start, point)

    def _flat(self, values: Mapping[str, Array], levels: dict[int, Array]) -> tuple[tuple, np.ndarray, dict]:
        draws, *own = np.broadcast_arrays(values[DRAW], *levels.values())
        return draws.shape, draws.ravel(), {j: x.ravel() for j, x in zip(levels, own, strict=True)}

    def _beyond(self, values: Mapping[str, Array], levels: dict[int, Array]) -> np.ndarray:
        shape, draws, flat = self._flat(values, levels)
        if len(flat) < 2:
            return np.exp(-sum(flat.values(), np.zeros(len(draws)))).reshape(shape)
        if len(flat) > 2:
            return np.exp(self.copula.log_at_least(draws, flat, len(flat), _ROWS)[0]).reshape(shape)
        if (edge := self.copula.edge_of(*flat)) is None:
            return self._surfaces.both_beyond(draws, flat).reshape(shape)
        high = {j: np.maximum(t, self.copula.starts(j, draws)) for j, t in flat.items()}
        found = self.copula.both_beyond(edge, draws, high)
        if self._any_low(draws, flat):
            found += self._surfaces.both_beyond(draws, flat) - self._surfaces.both_beyond(draws, high)
        return found.clip(0, 1).reshape(shape)

    def _any_low(self, draws: np.ndarray, levels: dict[int, Array]) -> bool:
        return any(np.any(t < self.copula.starts(j, draws)) for j, t in levels.items())

    def orthant(self, xp: Backend, values: Mapping[str, Array], t: Array, side: Array) -> Array:
        assert side > 0
        return self._beyond(values, {j: t[..., j] for j in range(self.columns) if np.any(t[..., j] > LEAST)})

    def _levels(self, law: Marginals, x: np.ndarray) -> dict[int, Array]:
        named = [j for j in range(self.columns) if np.any(x[..., j] > -np.inf)]
        return {j: -_column(law, j).logsf(x[..., j]) for j in named or [0]}

    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        return self._beyond(law.values, self._levels(law, x))

    def log_at_least(self, law: Marginals, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        shape, draws, flat = self._flat(law.values, self._levels(law, x))
        if len(flat) > 2 or self._any_low(draws, flat) or (edge := self.copula.edge_of(*flat)) is None:
            logs, errors = self.copula.log_at_least(draws, flat, count, rows)
            return logs.reshape(shape), errors.reshape(shape)
        both = self.copula.both_beyond(edge, draws, flat)
        found = both if count == 2 else sum(np.exp(-t) for t in flat.values()) - both
        return np.log(found).reshape(shape), np.zeros(shape)

    def exposures(self, values: Mapping[str, Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.copula.random(np.broadcast_to(values[DRAW], size).ravel(), rng).T.reshape(*size, self.columns)

    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        t = self.exposures(law.values, size, rng)
        return np.stack([_column(law, j).isf(np.exp(-t[..., j])) for j in range(self.columns)], axis=-1)

    def leads(self, columns: list[int]) -> list[int]:
        return columns if self.copula.selection is None else list(range(self.columns))

    def weighted(self, law: Marginals, columns: list[int], strata: Strata) -> np.ndarray:
        t, weights = self.copula.weighted(law.values[DRAW][:, 0], columns, strata)
        return np.stack([*(_column(law, j).isf(np.exp(-x)) for j, x in zip(columns, t, strict=True)), weights], -1)

    def measure(self, name: str, values: Mapping[str, Array], j: int, k: int) -> np.ndarray:
        """Exact in the first tree, and else simulated."""
        draws = values[DRAW].ravel()
        found = np.zeros(len(draws))
        if (edge := self.copula.edge_of(j, k)) is not None:
            for choice, shape, own in self.copula.by_choice(edge, draws):
                tau = self.copula.tau[draws[own], edge]
                found[own] = tau if name == "kendall_tau" else getattr(choice.copula, name)(shape)
        elif name == "upper":
            far = dict.fromkeys((j, k), np.full(len(draws), _FAR))
            found = np.exp(self.copula.log_at_least(draws, far, 2, _ROWS // 2)[0] + _FAR).round(3)
        else:
            for block in blocks(len(draws), 16 * _ROWS):
                found[block] = self._of_ranks(name, draws[block], (j, k))
        return found.reshape(values[DRAW].shape)

    def _of_ranks(self, name: str, draws: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
        """Of the vine itself, before any selection. The lower coefficient is that at the 0.005 quantiles."""
        from scipy.stats import kendalltau, spearmanr

        t = self.copula.plain(draws, pair, 8 * _ROWS)
        if name == "lower":
            return np.mean(t.max(axis=0) < 0.005, axis=-1) / 0.005
        return np.array([(kendalltau if name == "kendall_tau" else spearmanr)(*x).statistic for x in t.swapaxes(0, 1)])
