"""Random draws from the families, plain and weighted."""

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas.likelihood import shape_c
from bvpareto_bayes.models.shocks.formulas.subsets import untied_table
from bvpareto_bayes.numerics.strata import Strata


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


def weighted(family: Family, p: Parameters, strata: Strata) -> tuple[np.ndarray, np.ndarray]:
    """`Law.weighted`, for parameters by draw and point. A far tail is reached through one long wait between shocks."""
    (waits, weights), margins = strata.exponentials(), strata.leads
    waits = waits if family.margin.increasing else -np.log1p(-np.exp(-waits))
    alpha, size = np.asarray(p.alpha, dtype=float), (len(p.alpha), len(waits))
    table = None if family.singular else untied_table(np, alpha)[:, 0]
    alive, e, now = np.full(size, (1 << margins) - 1), np.zeros((margins, *size)), np.zeros(size)
    for wait, u in zip(waits.T, strata.uniforms.T[margins:], strict=False):
        odds = np.array([alpha[..., 1 + j] * (alive >> j & 1) for j in range(margins)])
        now = now + wait / (alpha[..., 0] + odds.sum(axis=0))
        if table is not None:
            odds *= [np.take_along_axis(table, alive & ~(1 << j), axis=1) for j in range(margins)]
        reach = np.cumsum(odds, axis=0)
        struck = np.sum(reach <= u * (reach[-1] + alpha[..., 0] * family.singular), axis=0)
        ended = alive & np.where(struck < margins, 1 << struck, -1)  # The last choice is the common shock.
        e, alive = np.where([ended >> j & 1 for j in range(margins)], now, e), alive & ~ended
    if family.compound:
        e = e / np.maximum(np.ceil(np.log1p(-strata.uniforms[:, -2]) / np.log1p(-p.theta)), 1)
    return p.mu + p.sigma * family.margin.value(np, np.moveaxis(e, 0, -1), shape_c(p)), weights
