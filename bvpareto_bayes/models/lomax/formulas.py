"""The Lomax distribution, which is every Marshall-Olkin margin, and its failure counts under joint censoring."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.estimation.lomax_profile import exposure
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Array, Backend

_MAX_STATES = 2_000_000


def logsf(xp: Backend, time: Array, alpha: Array, beta: Array) -> Array:
    return -alpha * xp.log1p(beta * xp.maximum(time, 0.0))


def logprob(xp: Backend, time: Array, alpha: Array, beta: Array, recorded: Recorded) -> Array:
    """The log likelihood of times as they were recorded: of lasting to the lower end, and then of failing."""
    lower, upper = recorded.ends(xp, time)
    start, entry = xp.maximum(lower, 0.0), 0.0 if recorded.truncated is None else xp.maximum(recorded.truncated, 0.0)
    ranged = (upper > start) & (upper < np.inf)
    within = xp.log(-xp.expm1(-alpha * exposure(xp, start, xp.where(ranged, upper - start, 1.0), beta)))
    at = xp.where((lower >= 0) & (upper >= lower), xp.log(alpha * beta) - xp.log1p(beta * start), -np.inf)
    ending = xp.where(ranged, within, xp.where(upper < np.inf, at, 0.0))
    return ending - alpha * exposure(xp, entry, start - entry, beta)


def draw(alpha: Array, beta: Array, size: Any, rng: np.random.Generator, entry: Array = 0.0) -> np.ndarray:
    """Times beyond ``entry``, from which a unit goes on as a Lomax one of a larger scale."""
    size = np.broadcast_shapes(np.shape(alpha), np.shape(beta)) if size is None else size
    return entry + np.expm1(rng.standard_exponential(size) / alpha) * (1 + beta * entry) / beta


def failure_counts(sizes: ArrayLike, alpha: ArrayLike, stop_after: int) -> dict[tuple[int, ...], float]:
    """The exact distribution of each group's number of failures, when a test stops at the ``stop_after``-th of all.

    It holds for groups that share ``beta`` (Asar and Arabi Belaghi, 2019, Theorem 1): their hazards are then
    proportional, so the next failure is in a group with probability proportional to its ``alpha`` times its survivors.

    Parameters
    ----------
    sizes
        The units in each group.
    alpha
        Each group's shape.
    stop_after
        The number of failures, over all groups, at which the test ends.

    Returns
    -------
    dict
        The probability of each possible tuple of counts.

    Examples
    --------
    >>> {counts: round(p, 2) for counts, p in bv.failure_counts([1, 1], [3, 1], 1).items()}
    {(0, 1): 0.25, (1, 0): 0.75}
    """
    groups = labelled(sizes)
    units = [whole_number("Each size", size, 1) for size in (np.atleast_1d(sizes) if groups is None else groups)]
    rates = per_column("alpha", alpha, range(len(units)) if groups is None else groups.index, positive=True).tolist()
    law, visited = {(0,) * len(units): 1.0}, 0
    for _ in range(whole_number("stop_after", stop_after, 1, sum(units))):
        visited += len(law) * len(units)
        if visited > _MAX_STATES:
            raise OptionError("These groups have too many possible counts to list. Use fewer groups, or simulate.")
        following: dict[tuple[int, ...], float] = defaultdict(float)
        for counts, probability in law.items():
            hazards = [rate * (size - failed) for rate, size, failed in zip(rates, units, counts, strict=True)]
            for group in np.flatnonzero(hazards):
                following[(*counts[:group], counts[group] + 1, *counts[group + 1 :])] += (
                    probability * hazards[group] / sum(hazards)
                )
        law = following
    return dict(sorted(law.items()))
