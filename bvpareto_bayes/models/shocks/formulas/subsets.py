"""Recursions over the set of margins that no shock has reached yet.

Shocks have no memory, so what happens next depends on that set alone. Every term is positive, which inclusion and
exclusion cannot offer.
"""

from functools import cache
from itertools import combinations

import numpy as np

from bvpareto_bayes.support.types import Array, Backend


def last_axis(array: Array) -> int:
    """The length of the last axis, which a PyTensor variable must know statically."""
    return int(array.type.shape[-1] if hasattr(array, "type") else np.shape(array)[-1])


@cache
def _levels(margins: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """By size, each set's members and the places of the sets one smaller; and the order that sorts by bit mask."""
    levels, masks = [], [0]
    places: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, margins + 1):
        sets = list(combinations(range(margins), size))
        smaller = [[places[members[:i] + members[i + 1 :]] for i in range(size)] for members in sets]
        levels.append((np.array(sets), np.array(smaller)))
        places = {members: place for place, members in enumerate(sets)}
        masks += [sum(1 << j for j in members) for members in sets]
    return levels, np.argsort(masks)


def untied_table(xp: Backend, alpha: Array, tilt: Array = None, keep_ties: bool = False) -> Array:
    """For each set of margins, by bit mask on the last axis, the probability that they end without a tie.

    With ``tilt``, ``E[exp(tilt . e); no tie]`` instead, infinite where it diverges; with ``keep_ties``, the same over
    all outcomes.
    """
    levels, order = _levels(last_axis(alpha) - 1)
    common, own = alpha[..., :1], alpha[..., 1:]
    tables = [xp.ones_like(common)]
    for members, smaller in levels:
        rates = own[..., members]
        inflow = (rates * tables[-1][..., smaller]).sum(axis=-1)
        if keep_ties or members.shape[1] == 1:
            inflow = inflow + common
        outflow = common + rates.sum(axis=-1)
        if tilt is None:
            tables.append(inflow / outflow)
        else:
            outflow = outflow - tilt[members].sum(axis=-1)
            tables.append(xp.where(outflow > 0, inflow / xp.where(outflow > 0, outflow, 1.0), np.inf))
    return xp.concatenate(tables, axis=-1)[..., order]


def untied_probability(xp: Backend, alpha: Array) -> Array:
    """The probability of a row without a tie: the Block-Basu normaliser."""
    if last_axis(alpha) == 3:
        return (alpha[..., 1] + alpha[..., 2]) / alpha.sum(axis=-1)
    return untied_table(xp, alpha)[..., -1]


def untied_from(xp: Backend, alpha: Array, alive: Array) -> Array:
    """The probability of no tie, when each margin is still unreached with the probability in ``alive``."""
    table = untied_table(xp, alpha)
    for j in reversed(range(last_axis(alpha) - 1)):
        share = alive[..., j, None]
        table = (1 - share) * table[..., : 1 << j] + share * table[..., 1 << j :]
    return table[..., 0]
