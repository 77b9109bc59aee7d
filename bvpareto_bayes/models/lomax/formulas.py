"""The Lomax distribution, which is every Marshall-Olkin margin, and its failure counts under joint censoring."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Array, Backend

_MAX_STATES = 2_000_000


def logprob(xp: Backend, time: Array, alpha: Array, beta: Array, censored: Array) -> Array:
    """The log density of a failure at ``time``, or the log probability of outliving it where ``censored``."""
    z = beta * xp.maximum(time, 0.0)
    log_hazard = xp.where(time >= 0, xp.log(alpha * beta) - xp.log1p(z), -np.inf)
    return xp.where(censored, 0.0, log_hazard) - alpha * xp.log1p(z)


def draw(alpha: Array, beta: Array, size: Any, rng: np.random.Generator) -> np.ndarray:
    size = np.broadcast_shapes(np.shape(alpha), np.shape(beta)) if size is None else size
    return np.expm1(rng.standard_exponential(size) / alpha) / beta


def failure_counts(sizes: ArrayLike, alpha: ArrayLike, stop_after: int) -> dict[tuple[int, ...], float]:
    """The exact distribution of each group's number of failures, when a test stops at the ``stop_after``-th of all.

    It holds for groups that share ``beta`` (Asar and Arabi Belaghi, 2019, Theorem 1): their hazards are then
    proportional, so the next failure is in a group with probability proportional to its ``alpha`` times its survivors.

    Returns
    -------
    dict
        The probability of each possible tuple of counts.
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
