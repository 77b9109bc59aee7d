"""The posterior of one tree's edges, which share a prior that they estimate together.

One edge says little of its family, or of whether a weak dependence is there at all. Left to itself each would mostly be
taken as independent, and many weak edges together can change a joint probability many times over. So a tree has a
favourite family, a share of independent edges, and beyond the first tree a typical size and sign of ``tau``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.vine.choices import Choice
from bvpareto_bayes.models.tails.vine.edges import REACH, lowest

_STEP = 0.005
_EDGES = np.arange(-round(REACH / _STEP), round(REACH / _STEP) + 1) * _STEP
GRID = _EDGES[:-1] + _STEP / 2
"""Of ``arctanh(tau)``."""

_LOYALTIES = np.array([0.6, 0.95, 0.99])
"""The share of the edges that take the favourite family for being that."""

_INDEPENDENT = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_BRIDGES = 0.15
"""The first tree's least share of independent edges. It must join every column, related or not."""

_SIZES, _POSITIVE = np.array([0.05, 0.1, 0.2, 0.4]), np.array([0.5, 0.99])

_TEMPER = 0.6
"""The power of an edge's odds between families, which take the stages before as known. Its neighbours share its rows,
so the favourite's odds count for the root of the number of edges."""

_FAR, _LEANING = 5.0, 3.0
"""An exposure, and the power of the chance of both exceeding it by which the first tree's favourite is weighed.
Margins that were fitted alone take up some of the joint extremes, and leave the dependence looking weaker far out."""

_MEMORY = 0.6
"""How much of its prior a tree takes from the posterior of the one before, from the third tree on."""


class Habits(NamedTuple):
    """The probabilities of a tree's favourite family, its loyalty, its independent share and its prior of ``tau``."""

    favourite: np.ndarray
    loyalty: np.ndarray
    independent: np.ndarray
    slab: np.ndarray


def _slabs(first: np.ndarray | None) -> np.ndarray:
    """The priors of ``tau`` on the grid, up to factors."""
    tau = np.tanh(GRID)
    sides = np.where(tau > 0, _POSITIVE[:, None], 1 - _POSITIVE[:, None])
    if first is not None:
        return sides * first * (1 - tau**2)
    return (sides[:, None] * (1 + (tau / _SIZES[:, None]) ** 2 / 6) ** -3.5 * (1 - tau**2)).reshape(-1, len(GRID))


@dataclass(frozen=True, eq=False)
class Tree:
    """``weights`` are the shared priors', from the weakest far out. ``chances`` are by those, edge and choice."""

    peaks: np.ndarray
    priors: np.ndarray
    weights: np.ndarray
    chances: np.ndarray
    habits: Habits
    log_odds: float
    """The log Bayes factor against every edge being independent."""

    @classmethod
    def of(
        cls,
        choices: Sequence[Choice],
        peaks: np.ndarray,
        handicaps: np.ndarray,
        first: np.ndarray | None,
        before: Habits | None,
    ) -> "Tree":
        """``first`` is the prior density of ``tau`` on the grid, for the first tree.

        The ``handicaps`` are taken from the edges' log odds of being dependent.
        """
        slabs = _slabs(first)[:, None] * np.array([lowest(each) < GRID for each in choices[1:]])
        slabs /= slabs.sum(axis=-1, keepdims=True).clip(1e-300)
        logs = _log_likelihoods(peaks, np.where(slabs.any(axis=0), 0.0, -np.inf)) - handicaps[:, None, None]
        top = np.maximum(logs.max(axis=(1, 2)), 0.0)
        evidence = np.einsum("ecg,scg->sec", np.exp(logs - top[:, None, None]), slabs) + 1e-300
        evidence = evidence**_TEMPER * (evidence.sum(axis=-1) / np.sum(evidence**_TEMPER, axis=-1))[..., None]

        names = [each.family for each in choices[1:]]
        members = np.array([np.equal(names, name) / names.count(name) for name in dict.fromkeys(names)])
        shares = _LOYALTIES[:, None] * members[:, None] + (1 - _LOYALTIES[:, None]) * members.mean(axis=0)
        apart = _INDEPENDENT.clip(0.0 if first is None else _BRIDGES)[:, None, None, None]
        joined = (1 - apart) * shares[:, :, None, None, None] * evidence
        alone = np.broadcast_to(apart * np.exp(-top)[:, None], (*joined.shape[:-1], 1))
        chances = np.concatenate([alone, joined], axis=-1) + 1e-300
        totals = chances.sum(axis=-1, keepdims=True)
        heights, chances = np.log(totals).sum(axis=(-1, -2)), chances / totals
        strengths = np.einsum("...ec,ec", chances, _log_both_far(choices, peaks)) / len(peaks)
        overall = np.logaddexp.reduce(heights, axis=0)
        heights = (heights - overall) / np.sqrt(len(peaks)) + _LEANING * strengths * (first is not None)
        heights += overall - np.logaddexp.reduce(heights, axis=0)
        for axis, size in enumerate(heights.shape):
            prior = _MEMORY * before[axis] + (1 - _MEMORY) / size if before else np.full(size, 1 / size)
            heights += np.log(prior).reshape(-1, *[1] * (3 - axis))
        weights = np.exp(heights - (total := np.logaddexp.reduce(heights, axis=None)))
        habits = Habits(*(np.einsum(weights, range(4), [axis]) for axis in range(4)))
        order = np.argsort(strengths.round(9), axis=None, kind="stable")
        chances = chances.reshape(-1, *chances.shape[-2:])[order]
        return cls(
            peaks, np.tensordot(habits.slab, slabs, 1), weights.ravel()[order], chances, habits, total + top.sum()
        )

    @property
    def probabilities(self) -> np.ndarray:
        """By edge and choice."""
        return np.tensordot(self.weights, self.chances, 1)

    def quantiles(self, edge: int, choice: int, chances: np.ndarray, wider: float = 1.0) -> np.ndarray:
        """Of ``arctanh(tau)`` under a dependent choice, whose likelihood is so many times ``wider``."""
        with np.errstate(divide="ignore"):
            logs = _log_likelihoods(self.peaks[edge, choice - 1] * [1, wider, 0], np.log(self.priors[choice - 1]))
        total = np.r_[0.0, np.cumsum(np.exp(logs - logs.max()))]
        return np.interp(chances.clip(1e-9, 1 - 1e-9) * total[-1], total, _EDGES)

    def draws(self, ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The choices, by draw and edge. A draw with a high rank takes a shared prior that is strong far out."""
        shared = np.cumsum(self.weights)[:-1].searchsorted(ranks)
        reached = np.cumsum(self.chances, axis=-1)[shared, :, :-1]
        return np.sum(reached < rng.random((*reached.shape[:2], 1)), axis=-1)


def _log_both_far(choices: Sequence[Choice], peaks: np.ndarray) -> np.ndarray:
    """By edge and choice, at its peak."""
    found = np.full((len(peaks), len(choices)), -2 * _FAR)
    for k, choice in enumerate(choices[1:]):
        own, shape = choice.copula.on(np), choice.shape(np.tanh(peaks[:, k, 0].clip(lowest(choice), REACH)))
        level = own.scale(np.full(len(peaks), _FAR), shape)
        found[:, k + 1] = np.log(np.fmax(own.quadrant(level, level, 1.0, 1.0, shape), np.exp(-3 * _FAR)))
    return found


def _log_likelihoods(peaks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    centre, spread, height = np.moveaxis(peaks, -1, 0)[..., None]
    return height - ((GRID - centre) / np.maximum(spread, _STEP / 2)) ** 2 / 2 + offsets
