"""Two columns of a vine at many pairs of levels, as a curve or a plot needs: one table of simulated rows a draw."""

from dataclasses import dataclass, field

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.numerics.strata import Strata

_LOW, _STEP, _NODES = -6.0, 0.2, 121
"""Of the logit of a level's rank."""

_ROWS, _KEPT = 3072, 1500


@dataclass(frozen=True, eq=False)
class Surfaces:
    copula: VineCopula
    _tables: dict[tuple[int, int, int], np.ndarray] = field(default_factory=dict)

    def _made(self, draws: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
        """By draw and the two nodes, the log of the chance that both are exceeded over that of the rarer alone."""
        strata = Strata.of(_ROWS, 2, np.random.default_rng(int(draws[0])))
        t, weights = self.copula.weighted(draws, pair, strata)
        first, second = np.clip(np.floor((_logit(t) - _LOW) / _STEP) + 1, 0, _NODES).astype(int)
        cells = (np.arange(len(draws))[:, None] * (_NODES + 1) + first) * (_NODES + 1) + second
        masses = np.bincount(cells.ravel(), weights.ravel(), len(draws) * (_NODES + 1) ** 2)
        beyond = masses.reshape(len(draws), _NODES + 1, -1)[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2)[:, ::-1, ::-1]
        rarer = np.where(np.tri(_NODES, dtype=bool), beyond[:, 1:, :1], beyond[:, :1, 1:])
        return np.log(np.fmax(beyond[:, 1:, 1:] / rarer, 1e-12)).astype(np.float32)

    @np.errstate(all="ignore")
    def both_beyond(self, draws: np.ndarray, levels: dict[int, np.ndarray]) -> np.ndarray:
        """Between the nodes it is linear on each side of the diagonal, and beyond them it goes straight on."""
        (j, k), (distinct, places) = [j for j in self.copula.structure.order if j in levels], _distinct(draws)
        found = {draw: self._tables.get((j, k, draw)) for draw in distinct.tolist()}
        lacking = np.array([draw for draw, table in found.items() if table is None], dtype=int)
        for block in blocks(len(lacking), 2 * _ROWS):
            found |= zip(lacking[block].tolist(), self._made(lacking[block], (j, k)), strict=True)
        if len(self._tables) > _KEPT:
            self._tables.clear()
        self._tables.update({(j, k, draw): table for draw, table in found.items() if table is not None})
        tables, x = np.array(list(found.values())), (_logit(np.array([levels[j], levels[k]])) - _LOW) / _STEP
        over = np.maximum(x.clip(0, 1e4).min(axis=0) - (_NODES - 1), 0)
        (a, b), (p, q) = (cell := np.clip(x - over, 0, _NODES - 1.001)).astype(int), cell % 1
        corner, far, side = (tables[places, a + m, b + n] for m, n in ((0, 0), (1, 1), (p > q, p <= q)))
        inside = corner + np.maximum(p, q) * (side - corner) + np.minimum(p, q) * (far - side)
        slope = np.minimum(tables[:, -1, -1] - tables[:, -31, -31], 0)[places] / 30
        return np.exp(inside + over * slope - np.maximum(levels[j], levels[k]))


def _distinct(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = np.bincount(draws) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[draws]


def _logit(t: np.ndarray) -> np.ndarray:
    return t + np.log(-np.expm1(-np.maximum(t, 1e-300)))
