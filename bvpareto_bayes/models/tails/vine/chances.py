"""The probability that at least so many columns exceed their levels, however rare, by importance sampling.

Each column is drawn given those before it, and on the side of its level that the event needs (Geweke, 1989). If all
must exceed, one column leads. Otherwise each leads in turn, and a row counts for one over the number that exceed (Owen,
Maximov and Chertkov, 2019). A pilot first shifts the random numbers toward the rows that matter, by cross-entropy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bvpareto_bayes.models.tails.vine.structure import Plan
from bvpareto_bayes.models.tails.vine.walking import Beyond, Walker, batches_of
from bvpareto_bayes.numerics.strata import sobol
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.support.threads import threaded

_POOL, _PILOT, _PILOT_DRAWS, _ROUNDS = 1 << 14, 2048, 8, 5
_EAGERNESS = (0.0, 0.3, 0.9)
_BLOCK = 1 << 14


def _log_mean(logs: np.ndarray, axis: int = -1) -> np.ndarray:
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    return np.squeeze(top, axis) + np.log(np.exp(logs - top).mean(axis=axis))


class _Pool(NamedTuple):
    """Random numbers by step and row: normal scores, those as exponentials, and uniforms; and each row's log weight."""

    scores: np.ndarray
    exponentials: np.ndarray
    uniforms: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def of(cls, size: int, shift: np.ndarray, stretch: np.ndarray, rng: np.random.Generator) -> Self:
        from scipy.special import log_ndtr, ndtri

        u = sobol(size, 2 * len(shift), rng).T
        scores = shift[:, None] + stretch[:, None] * (plain := ndtri(u[::2]))
        log_weights = np.sum(plain**2 - scores**2, axis=0) / 2 + np.log(stretch).sum()
        return cls(scores, np.ascontiguousarray(-log_ndtr(-scores)), np.ascontiguousarray(u[1::2]), log_weights)


@dataclass(frozen=True, eq=False)
class Event:
    """At each of the ``draws``, at least ``count`` columns exceed their ``levels``; a negative one is none.

    There is a plan for each column that leads. ``factor`` weighs whole rows, by column and row.
    """

    walker: Walker
    plans: Sequence[Plan]
    draws: np.ndarray
    levels: np.ndarray
    count: int
    factor: Callable[[np.ndarray], np.ndarray] | None = None
    eagerness: float = 0.0

    def _log_weights(self, points: np.ndarray, each: int, pool: _Pool) -> tuple[np.ndarray, np.ndarray]:
        """By point, lead and row; and where each row is in the pool."""
        turns = points[:, None] * len(self.plans) + np.arange(len(self.plans))
        rows = (turns * each % len(pool.log_weights))[..., None] + np.arange(each)
        found = pool.log_weights[rows]
        for k, plan in enumerate(self.plans):
            batches, runs = batches_of(self.draws[points], rows[:, k, 0], each)
            beyond = Beyond(self.levels[np.ix_(points[runs], plan.columns)], self.count, self.eagerness, pool.uniforms)
            t, counts, logs = self.walker.walk(plan, batches, pool.exponentials, beyond, self.factor is not None)
            logs += np.log(self.factor(t[np.argsort(plan.columns)])) if self.factor else 0.0
            found[:, k] += (logs - np.log(counts / len(self.plans)) * (len(self.plans) > 1)).reshape(-1, each)
        return found, rows

    def _each(self, rows: int, least: int) -> int:
        return max(1 << round(np.log2(rows / len(self.plans))), least)

    def _tuned(self, rng: np.random.Generator) -> tuple[Self, np.ndarray, np.ndarray]:
        steps, points = max(len(plan.columns) for plan in self.plans), np.arange(len(self.draws))
        points, shift, stretch = subsample(points, _PILOT_DRAWS), np.zeros(steps), np.ones(steps)
        each = self._each(_PILOT // len(points), 8)

        def steadiness(event: Event) -> float:
            """The mean log of small estimates, which is highest where they vary least."""
            logs = event._log_weights(points, each, _Pool.of(2 * _PILOT, shift, stretch, rng))[0]
            return float(_log_mean(_log_mean(logs, 1).reshape(-1, 4)).clip(-1e4).mean())

        tried = [replace(self, eagerness=x) for x in _EAGERNESS]
        event = max(tried, key=steadiness) if len(self.plans) > 1 and self.count > 1 else self
        for _ in range(_ROUNDS):
            logs, rows = event._log_weights(points, each, pool := _Pool.of(_PILOT, shift, stretch, rng))
            logs = np.nan_to_num(logs - _log_mean(logs.reshape(len(points), -1))[:, None, None], nan=-np.inf).ravel()
            for power in 0.7 ** np.arange(16):  # No few rows may decide.
                weights = np.exp(power * (logs - logs.max()))
                if (worth := weights.sum() ** 2 / (weights @ weights)) > len(logs) / 12:
                    break
            scores, error = pool.scores[:, rows.ravel()], worth**-0.5
            mean = scores @ weights / weights.sum()
            variance = (scores - mean[:, None]) ** 2 @ weights / weights.sum()
            moved, shift = np.abs(mean - shift).max(), mean * np.maximum(1 - (error / mean) ** 2, 0.0)
            stretch = np.sqrt(np.clip(variance - 3 * error, 1, 4))
            if power == 1 and moved < 0.25:
                break
        return event, np.nan_to_num(shift), np.nan_to_num(stretch, nan=1.0)

    @np.errstate(all="ignore")
    def log_chances(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """From about so many rows at each draw; with each one's relative error, from the spread of its parts."""
        rng, parts = np.random.default_rng(rows), 4 if len(self.draws) >= 8 else 32
        (event, shift, stretch), each = self._tuned(rng), self._each(rows, max(parts, 8))
        size = min(_POOL, 1 << int(np.ceil(np.log2(each * len(self.draws) * len(self.plans)))))
        pool = _Pool.of(max(size, each << min(len(self.plans) // 2, 3)), shift, stretch, rng)

        def some(points: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return _log_mean(
                    _log_mean(event._log_weights(points, each, pool)[0], 1).reshape(len(points), parts, -1)
                )

        blocks = np.array_split(np.arange(len(self.draws)), min(len(self.draws) * each // _BLOCK + 1, len(self.draws)))
        logs = np.concatenate(list(threaded(some, blocks, "Simulating")))
        found = _log_mean(logs)
        return found, np.nan_to_num(np.exp(logs - found[:, None]).std(axis=1, ddof=1) / np.sqrt(parts))
