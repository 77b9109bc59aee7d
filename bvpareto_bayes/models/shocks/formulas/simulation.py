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
    table = untied_table(np, alpha)
    starts = (np.arange(table.size >> margins) << margins).reshape(table.shape[:-1])
    # The margins are on the first axis here, since NumPy is slow over a short last one.
    alive, e, now = np.full(size, (1 << margins) - 1), np.zeros((margins, *size)), np.zeros(size)
    for _ in range(margins):
        rates = [alpha[..., 1 + j] * (alive >> j & 1) for j in range(margins)]
        now = now + rng.standard_exponential(size) / (alpha[..., 0] + sum(rates))
        clocks, first, soonest = rng.standard_exponential((*size, margins)), np.zeros(size, int), np.inf
        for j, rate in enumerate(rates):
            time = clocks[..., j] / (rate * table.take(starts + (alive & ~(1 << j))))
            first, soonest = np.where(time < soonest, j, first), np.minimum(time, soonest)
        np.put_along_axis(e, first[None], now[None], axis=0)
        alive = alive & ~(1 << first)
    return np.stack(list(e), axis=-1)
