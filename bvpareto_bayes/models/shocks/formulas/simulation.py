"""Random draws from the families, and the rounding of them."""

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas.likelihood import shape_c
from bvpareto_bayes.models.shocks.formulas.subsets import untied_table


def draw(family: Family, p: Parameters, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Rows of shape ``(*size, margins)``; the parameters' batch axes must broadcast to ``size``."""
    alpha = np.asarray(p.alpha, dtype=float)
    with np.errstate(divide="ignore", over="ignore"):
        if family.singular:
            shocks = rng.standard_exponential((*size, alpha.shape[-1])) / alpha
            e = np.minimum(shocks[..., :1], shocks[..., 1:])
        else:
            e = _untied_exposures(alpha, size, rng)
        if family.compound:
            e = e / np.asarray(rng.geometric(p.theta, size))[..., None]
        return p.mu + p.sigma * family.margin.value(np, e, shape_c(p))


def _untied_exposures(alpha: np.ndarray, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Exposures given that none tie, drawn one shock at a time: rejection would take ever longer as ties get likely.

    The condition tilts which margin is reached next, and leaves the waiting times alone.
    """
    margins = alpha.shape[-1] - 1
    table = np.broadcast_to(untied_table(np, alpha), (*size, 1 << margins))
    bits = 1 << np.arange(margins)
    alive = np.ones((*size, margins), dtype=bool)
    e, now = np.zeros(alive.shape), np.zeros((*size, 1))
    for _ in range(margins):
        rates = alpha[..., 1:] * alive
        now = now + rng.standard_exponential(now.shape) / (alpha[..., :1] + rates.sum(axis=-1, keepdims=True))
        weights = rates * np.take_along_axis(table, (alive @ bits)[..., None] & ~bits, axis=-1)
        race = rng.standard_exponential(alive.shape) / weights
        reached = np.arange(margins) == race.argmin(axis=-1)[..., None]
        e = np.where(reached, now, e)
        alive &= ~reached
    return e
