"""Draws of rows from any law, given that they exceed their entry points."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bvpareto_bayes.records.sample import Recorded

_ROUNDS = 300
_HALVINGS = 64
_SIGN = np.uint64(1 << 63)
_FAR = 1e300


class Drawable(Protocol):
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray: ...

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray: ...


@np.errstate(all="ignore")
def draw_beyond(law_of: Callable[[np.ndarray], Drawable], entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One row for each of ``entry``; ``law_of`` gives the batch of laws of the rows at some positions.

    Rejection serves while it is the cheaper way, and inversion for the rows that it leaves.
    """
    x, left = np.empty(entry.shape), np.arange(len(entry))
    for _ in range(_ROUNDS):
        x[left] = law_of(left).draw((len(left),), rng)
        if not len(left := left[~(x[left] > entry[left]).all(axis=1)]):
            return x
    law, rows = law_of(left), np.maximum(entry[left], -_FAR)
    for margin in range(entry.shape[1]):
        rows[:, margin] = _invert(law, rows, margin, np.log(rng.random(len(left))))
    x[left] = rows
    return x


def _invert(law: Drawable, rows: np.ndarray, margin: int, log_chance: np.ndarray) -> np.ndarray:
    """A quantile of one margin, given those before it at their values, and the rest above theirs.

    The search is among all floats in their order, and so lands exactly on a tie.
    """
    recorded, trial = Recorded(censored=np.arange(rows.shape[1]) >= margin), rows.copy()
    level, keys = law.logprob(rows, recorded) + log_chance, np.zeros(len(rows), np.uint64)

    def value(keys: np.ndarray) -> np.ndarray:
        floats = np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)
        return np.clip(np.where(np.isnan(floats), np.where(keys & _SIGN, _FAR, -_FAR), floats), rows[:, margin], _FAR)

    for bit in np.uint64(1) << np.arange(_HALVINGS, dtype=np.uint64)[::-1]:
        trial[:, margin] = value(keys + bit)
        keys += bit * (law.logprob(trial, recorded) > level)
    return value(keys + np.uint64(1))
