"""One column's cumulative hazard given the other's record, and the inverse of that, compiled.

A partner that is known only to lie in an interval gives that interval's conditional distribution (Panagiotelis, Czado
and Joe, 2012). An open end is 0 or infinity, and the two ends of a point are equal. The partner is the copula's first
column.
"""

import numpy as np

from bvpareto_bayes.models.tails.copulas import TINY, Copula, Formula, Shape, either
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.support.types import Array, Backend

NEAREST, FARTHEST = 1e-15, 550.0
"""A conditional cumulative hazard is held between these, within which its formulas have any precision."""

ITERATIONS, CLOSE = 50, 0.01
"""Newton's last step starts within `CLOSE` in normal score, and squares that error."""


def _bounded(xp: Backend, t: Array) -> Array:
    return xp.maximum(xp.minimum(t, FARTHEST), NEAREST)


def given_point(xp: Backend, copula: Copula, shape: Shape, partner: Array, t: Array) -> Array:
    """The cumulative hazard of ``t``, given its partner's value."""
    return _bounded(xp, -copula.on(xp).given(*copula.scaled(xp, shape, partner, t), ABOVE, shape))


def _given_interval(xp: Backend, copula: Copula, shape: Shape, low: Array, high: Array, t: Array) -> Array:
    side = xp.where((low > np.log(2)) | (high > FARTHEST), ABOVE, BELOW)
    mass = side * (copula.beyond(xp, low, t, shape, side) - copula.beyond(xp, high, t, shape, side))
    return _bounded(xp, -xp.log(xp.maximum(mass / (-xp.exp(-low) * xp.expm1(low - high)), TINY)))


def _log_density(xp: Backend, copula: Copula, shape: Shape, first: Array, second: Array) -> Array:
    return copula.on(xp).log_density(*copula.scaled(xp, shape, first, second), shape)


def first_guess(xp: Backend, copula: Copula, shape: Shape, partner: Array, rarity: Array, tau: Array) -> Shape:
    """Of what `given_point` takes to ``rarity``: the family's own inverse, or else the Gaussian's.

    Newton's state follows it: the normal score that is wanted, the guess's own, a bracket, and the error left.
    """
    if copula.inverse:
        return _bounded(xp, copula.inverse(xp, partner, rarity, shape)), *[0 * rarity] * 5
    rho, wanted = xp.sin(np.pi / 2 * tau), xp.normal_score(rarity)
    score = xp.minimum(xp.maximum(rho * xp.normal_score(partner) + xp.sqrt(1 - rho * rho) * wanted, -7.9), 32.0)
    return -xp.log_ndtr(-score), wanted, score, *(0 * rarity + x for x in (-8.0, 33.0, 1.0))


def newton_step(xp: Backend, copula: Copula, shape: Shape, *state: Array) -> Shape:
    """From the partner and all but the last of a `first_guess`, to a better one."""
    partner, t, wanted, score, low, high = state
    found = xp.normal_score(given_point(xp, copula, shape, partner, t))
    log_slope = _log_density(xp, copula, shape, partner, t) + (found * found - score * score) / 2
    low, high = either(xp, found < wanted, (score, high), (low, score))
    step = score + xp.minimum(xp.maximum((wanted - found) * xp.exp(-log_slope), -3.0), 3.0)
    gap = xp.maximum(xp.abs(found - wanted), xp.abs(step - score))
    # A step that crosses most of the bracket may be one of a cycle.
    inside = (step >= low) & (step <= high) & ((xp.abs(step - score) < 0.7 * (high - low)) | (gap < CLOSE))
    score, gap = either(xp, inside, (step, gap), ((low + high) / 2, 1.0))
    return _bounded(xp, -xp.log_ndtr(-score)), wanted, score, low, high, xp.where(high - low < 1e-6, 0.0, gap)


def _at(formula: Formula, copula: Copula, shape: Shape, rows: np.ndarray, *x: np.ndarray) -> np.ndarray:
    """Compiled, at some ``rows`` of the shape. A lone value is doubled, or it would compile as a constant."""
    if not len(rows):
        return np.zeros(0)
    some = np.s_[:] if len(rows) > 1 else [0, 0]
    shape = tuple(each[rows[some]] if len(each) > 1 else each for each in shape)
    function, found = loop(formula, copula, shape, *(np.ascontiguousarray(each[some]) for each in x))
    function()
    return np.asarray(found)[..., : len(rows)]


def partners(copula: Copula, shape: Shape, t: Array, rarity: Array, tau: Array) -> np.ndarray:
    """The second column's cumulative hazards that are exceeded with probability ``exp(-rarity)``, given the first's."""
    arguments = np.broadcast_arrays(t, rarity, tau, *shape)
    t, rarity, tau, *flat = (x.ravel() for x in arguments)
    left, shape = np.arange(len(t)), tuple(flat)
    state = _at(first_guess, copula, shape, left, t, rarity, tau).reshape(6, -1)
    for _ in range(ITERATIONS):
        left = left[state[5, left] > CLOSE]
        state[:, left] = _at(newton_step, copula, shape, left, t[left], *state[:5, left]).reshape(6, -1)
        if not len(left):
            break
    return state[0].reshape(arguments[0].shape)


def conditioned(copula: Copula, shape: Shape, side: int, ends: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """``ends`` are by lower or upper end and row, after any other axes; ``partner`` is by end and row.

    Each of the shape's arrays has one entry, or one for each row.
    """
    found, (low, high) = ends.copy(), partner
    points = ends[..., 0, :] == ends[..., 1, :]
    inner = (ends > 0) & (ends < np.inf) & ((low > 0) | (high < np.inf))
    inner[..., 0, :] &= ~points
    for formula, given, own in ((given_point, [low], low == high), (_given_interval, [low, high], low < high)):
        rows = (at := np.flatnonzero(inner & own)) % len(low)
        found.flat[at] = _at(
            formula, copula, copula.led_by(1 - side, shape), rows, *(x[rows] for x in given), ends.ravel()[at]
        )
    found[..., 0, :] = np.where(points, found[..., 1, :], np.minimum(found[..., 0, :], found[..., 1, :] * (1 - 1e-12)))
    return found


@np.errstate(all="ignore")
def log_mass(ends: np.ndarray) -> np.ndarray:
    """Of an interval; zero for a point."""
    low, high = ends
    return np.where(low < high, np.log(-np.expm1(low - high)) - low, 0.0)


def passed_up(copula: Copula, shape: Shape, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each record given the other; and the log likelihood of the two, beside that under independence."""
    one, other = conditioned(copula, shape, 0, first, second), conditioned(copula, shape, 1, second, first)
    gain = np.where(first[0] < first[1], log_mass(one) - log_mass(first), log_mass(other) - log_mass(second))
    rows = np.flatnonzero((first[0] == first[1]) & (second[0] == second[1]))
    gain[rows] = _at(_log_density, copula, shape, rows, first[0, rows], second[0, rows])
    return one, other, gain
