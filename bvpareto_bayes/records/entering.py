"""Draws of rows from any law, given that they exceed their entry points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bvpareto_bayes.records.sample import Recorded

_ROUNDS = 300
_FAR = 1e300


@np.errstate(all="ignore")
def draw_beyond(law_of: Callable[[np.ndarray], Any], entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One row for each of ``entry``; ``law_of`` gives the laws of the rows at some positions, to draw from.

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


def _invert(law: Any, rows: np.ndarray, margin: int, log_probability: np.ndarray) -> np.ndarray:
    """A quantile of one margin, given those before it at their values, and the rest above theirs.

    The search is among all floats in their order, and so lands exactly on a tie.
    """
    recorded, trial = Recorded(censored=np.arange(rows.shape[1]) >= margin), rows.copy()
    level = law.logprob(rows, recorded) + log_probability
    low, high = _ranked(np.stack([rows[:, margin], np.full(len(rows), _FAR)]).view(np.int64))
    for _ in range(64):
        middle = (low & high) + ((low ^ high) >> 1)
        trial[:, margin] = _ranked(middle).view(float)
        low, high = np.where(law.logprob(trial, recorded) > level, (middle, high), (low, middle))
    return _ranked(high).view(float)


def _ranked(bits: np.ndarray) -> np.ndarray:
    """The bits of floats as integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ (2**63 - 1), bits)
