"""Random draws from the families, plain and weighted."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters, ShockFamily
from bvpareto_bayes.models.shocks.formulas.core import untied_table
from bvpareto_bayes.models.shocks.formulas.likelihood import shape_c
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array


def _shock_by_shock(
    family: ShockFamily, p: Parameters, size: tuple[int, ...], step: Callable[..., tuple[Array, Array]]
) -> np.ndarray:
    """Cumulative hazards, shock by shock. ``step(k, odds)`` gives a standard wait, and the margins that it spares.

    That none may tie tilts the odds, and leaves the waits alone; rejection would take ever longer as ties get likely.
    """
    alpha, margins = np.asarray(p.alpha, dtype=float), np.shape(p.alpha)[-1] - 1
    table = untied_table(np, alpha) if not family.singular else np.ones(1 << margins)
    starts = (np.arange(table.size >> margins) << margins).reshape(table.shape[:-1])
    # The margins are on the first axis here, since NumPy is slow over a short last one.
    alive, e = np.ones((margins, *size), dtype=bool), np.zeros((margins, *size))
    for k in range(margins):
        odds = np.array([alpha[..., 1 + j] * alive[j] for j in range(margins)])
        rate = alpha[..., 0] + odds.sum(axis=0)
        if not family.singular:
            place = starts + sum(alive[j] << j for j in range(margins))
            for j in range(margins):
                odds[j] *= table.take(place & ~(1 << j))
        wait, spared = step(k, odds)
        e += alive * (wait / rate)
        alive &= spared
    return np.stack(list(e), axis=-1)


@np.errstate(divide="ignore", over="ignore")
def draw(family: ShockFamily, p: Parameters, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Rows of shape ``(*size, margins)``; the parameters' batch axes must broadcast to ``size``."""

    def race(_: int, odds: np.ndarray) -> tuple[Array, Array]:
        wait, clocks = rng.standard_exponential(size), rng.standard_exponential((*size, len(odds)))
        times = np.divide(np.moveaxis(clocks, -1, 0), odds, order="C")
        return wait, times > times.min(axis=0)

    if family.singular:
        shocks = rng.standard_exponential((*size, np.shape(p.alpha)[-1])) / p.alpha
        e = np.minimum(shocks[..., :1], shocks[..., 1:])
    else:
        e = _shock_by_shock(family, p, size, race)
    if family.compound:
        e = e / np.asarray(rng.geometric(p.theta, size))[..., None]
    return p.mu + p.sigma * family.value(np, e, shape_c(p))


def weighted(family: ShockFamily, p: Parameters, strata: Strata) -> tuple[np.ndarray, np.ndarray]:
    """`Law.weighted`, for parameters by draw and point. A far tail is reached through one long wait between shocks."""
    waits, weights = strata.exponentials()
    waits = -np.log1p(-np.exp(-waits)) if family.burr else waits

    def choose(k: int, odds: np.ndarray) -> tuple[Array, Array]:
        reach, u = np.cumsum(odds, axis=0), strata.uniforms[:, strata.leads + k]
        struck = np.sum(reach <= u * (reach[-1] + p.alpha[..., 0] * family.singular), axis=0)
        # The last choice is the common shock.
        return waits[:, k], (struck < len(odds)) & (struck != np.arange(len(odds))[:, None, None])

    e = _shock_by_shock(family, p, (len(p.alpha), len(waits)), choose)
    if family.compound:
        e /= np.maximum(np.ceil(np.log1p(-strata.uniforms[:, -2]) / np.log1p(-p.theta)), 1)[..., None]
    return p.mu + p.sigma * family.value(np, e, shape_c(p)), weights
