"""The probability that at least so many columns exceed their levels, however rare, by importance sampling.

Each column is drawn given those before it, and on the side of its level that the event needs (Geweke, 1989). If all
must exceed, one column leads. Otherwise each leads in turn, and a row counts for one over the number that exceed (Owen,
Maximov and Chertkov, 2019). A pilot first shifts the random numbers toward the rows that matter, by cross-entropy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri, softmax

from bvpareto_bayes.models.tails.vine.structure import Plan
from bvpareto_bayes.numerics.strata import sobol
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.support.threads import threaded

_POOL, _PILOT, _PILOT_DRAWS, _ROUNDS = 1 << 14, 2048, 8, 5
_EAGERNESS = (0.0, 0.3, 0.9)
_BLOCK = 1 << 14


class _Pool(NamedTuple):
    """Random numbers by step and row: normal scores, those as exponentials, and uniforms; and each row's log weight."""

    scores: np.ndarray
    exponentials: np.ndarray
    uniforms: np.ndarray
    log_weights: np.ndarray


def _pool(size: int, tilt: np.ndarray, rng: np.random.Generator) -> _Pool:
    """The ``tilt`` is the mean, and then the standard deviation, of each step's normal scores."""
    shift, stretch = tilt[..., None]
    u = sobol(size, 2 * len(shift), rng).T
    plain = ndtri(u[::2])
    scores = shift + stretch * plain
    log_weights = np.sum(plain**2 - scores**2, axis=0) / 2 + np.log(stretch).sum()
    return _Pool(scores, np.ascontiguousarray(-log_ndtr(-scores)), np.ascontiguousarray(u[1::2]), log_weights)


@dataclass(frozen=True, eq=False)
class Event:
    """At each of the ``draws``, at least ``count`` columns exceed their ``levels``; a negative one is none.

    There is a plan for each column that leads. ``factor`` weighs whole rows, from their cumulative hazards by column
    and their places among the draws.
    """

    walk: Callable[..., tuple]
    plans: Sequence[Plan]
    draws: np.ndarray
    levels: np.ndarray
    count: int
    factor: Callable[[dict[int, np.ndarray], np.ndarray], np.ndarray] | None = None
    eagerness: float = 0.0

    def _log_weights(self, points: np.ndarray, each: int, pool: _Pool) -> tuple[np.ndarray, np.ndarray]:
        """By point, lead and row; and where each row is in the pool."""
        turns = points[:, None] * len(self.plans) + np.arange(len(self.plans))
        rows = (turns * each % len(pool.log_weights))[..., None] + np.arange(each)
        found = pool.log_weights[rows]
        for k, plan in enumerate(self.plans):
            t, counts, logs = self.walk(
                plan,
                (self.draws[points], rows[:, k, 0], each),
                pool.exponentials,
                self.factor is not None,
                levels=self.levels[points][:, plan.columns],
                fewest=self.count,
                eagerness=self.eagerness,
                uniforms=pool.uniforms,
            )
            if self.factor:
                logs += np.log(self.factor(dict(zip(plan.columns, t, strict=True)), np.repeat(points, each)))
            found[:, k] += (logs - np.log(counts / len(self.plans)) * (len(self.plans) > 1)).reshape(-1, each)
        return found, rows

    def _each(self, rows: int, least: int) -> int:
        return max(1 << round(np.log2(rows / len(self.plans))), least)

    @property
    def _parts(self) -> int:
        return 4 if len(self.draws) >= _PILOT_DRAWS else 32

    def _pilot(self) -> tuple[np.ndarray, int]:
        """Its points, and its rows for each point and lead."""
        points = subsample(np.arange(len(self.draws)), _PILOT_DRAWS)
        return points, self._each(_PILOT // len(points), 8)

    @np.errstate(all="ignore")
    def _estimates(self, points: np.ndarray, each: int, pool: _Pool) -> np.ndarray:
        """The log probability at each point, and then its relative error from the spread of its parts."""
        logs = self._log_weights(points, each, pool)[0].reshape(len(points), len(self.plans), self._parts, -1)
        parts = np.logaddexp.reduce(logs, axis=(1, 3))
        whole = np.logaddexp.reduce(parts, axis=1)
        errors = np.exp(parts - whole[:, None]).std(axis=1, ddof=1) * np.sqrt(self._parts)
        return np.array([whole - np.log(logs[0].size), np.nan_to_num(errors)])

    def _steadiness(self, tilt: np.ndarray, rng: np.random.Generator) -> float:
        """A pilot's log estimate, which is low if it misses the rows that matter, less the log of its error."""
        points, each = self._pilot()
        logs, errors = self._estimates(points, max(each, self._parts), _pool(2 * _PILOT, tilt, rng))
        return float(logs.clip(-1e4).mean() - np.log(np.mean(errors**2) + 1e-12) / 2)

    def _tuned(self, rng: np.random.Generator) -> tuple[Self, np.ndarray]:
        """Where each column leads in turn, a step is not always one column's, and a tilt may do harm."""
        steps = max(len(plan.columns) for plan in self.plans)
        plain = np.outer([0.0, 1.0], np.ones(steps))
        if len(self.plans) == 1:
            return self, self._tilted(plain, rng)
        tried = [replace(self, eagerness=x) for x in (_EAGERNESS if self.count > 1 else [0.0])]
        event = max(tried, key=lambda each: each._steadiness(plain, rng))
        return event, max(plain, event._tilted(plain, rng), key=lambda tilt: event._steadiness(tilt, rng))

    def _tilted(self, tilt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points, each = self._pilot()
        for _ in range(_ROUNDS):
            pool = _pool(_PILOT, tilt, rng)
            logs, rows = self._log_weights(points, each, pool)
            logs = np.nan_to_num(logs - np.logaddexp.reduce(logs, axis=(1, 2), keepdims=True), nan=-np.inf).ravel()
            for power in 0.7 ** np.arange(16):  # No few rows may decide.
                weights = softmax(power * logs)
                error = np.linalg.norm(weights)  # The inverse root of the effective sample size.
                if error**2 < 12 / len(logs):
                    break
            scores = pool.scores[:, rows.ravel()]
            mean = scores @ weights
            variance, moved = (scores - mean[:, None]) ** 2 @ weights, np.abs(mean - tilt[0]).max()
            shift, stretch = (
                mean * np.maximum(1 - (error / mean) ** 2, 0.0),
                np.sqrt(np.clip(variance - 3 * error, 1, 4)),
            )
            tilt = np.array([np.nan_to_num(shift), np.nan_to_num(stretch, nan=1.0)])
            if power == 1 and moved < 0.25:
                break
        return tilt

    @np.errstate(all="ignore")
    def log_probabilities(self, rows: int) -> np.ndarray:
        """`_estimates`, from about so many rows at each draw."""
        rng = np.random.default_rng(rows)
        (event, tilt), each = self._tuned(rng), self._each(rows, max(self._parts, 8))
        size = min(_POOL, 1 << int(np.ceil(np.log2(each * len(self.draws) * len(self.plans)))))
        pool = _pool(max(size, each << min(len(self.plans) // 2, 3)), tilt, rng)
        blocks = np.array_split(np.arange(len(self.draws)), min(len(self.draws) * each // _BLOCK + 1, len(self.draws)))
        return np.hstack(list(threaded(lambda points: event._estimates(points, each, pool), blocks, "Simulating")))
