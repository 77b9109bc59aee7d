"""The censored likelihood (Ledford and Tawn, 1996) of any rectangle, for NumPy and PyTensor alike.

The last axis of every position runs over the two margins; its other axes broadcast against the parameters' batch.
"""

import numpy as np

from bvpareto_bayes.models.tails.copulas import built
from bvpareto_bayes.models.tails.family import Family, Parameters
from bvpareto_bayes.models.tails.margins import BOTTOM, TOP, UNPLACED, Places, entry_positions, margins, positions
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

ABOVE, BELOW = np.float64(1), np.float64(-1)

NEGLIGIBLE = np.float64(1e-190)
"""A smaller probability is lost in what stands for an open end."""

_GAUSS = (1 + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / np.sqrt(3)) / 2


def logprob(
    xp: Backend, family: Family, p: Parameters, x: Array, recorded: Recorded, places: Places = UNPLACED
) -> Array:
    """The log likelihood of rows as they were recorded. See `positions`."""
    if all(field is None for field in recorded):
        return _of_positions(xp, family, p, *positions(xp, x, recorded, p.threshold), exact=True)
    lower, upper = positions(xp, x, recorded, p.threshold, places)
    result = xp.where((lower <= upper).all(axis=-1), log_rectangle(xp, family, p, lower, upper), -np.inf)
    result = result - log_unhidden(xp, lower, upper)
    if recorded.truncated is None:
        return result
    entries = entry_positions(xp, recorded.truncated, p.threshold, places.entered)
    return result - _of_positions(xp, family, p, *entries)


def log_unhidden(xp: Backend, lower: Array, upper: Array) -> Array:
    """What `Places.hidden` takes from the margins' own log probabilities. It is meant for the dependence alone."""
    cut = (upper < 0) & (lower < upper)
    return xp.log1p(-xp.where(cut, upper, 0.0) / xp.where(cut, lower, -1.0)).sum(axis=-1)


def log_rectangle(xp: Backend, family: Family, p: Parameters, lower: Array, upper: Array) -> Array:
    """The log probability of a rectangle, with a derivative for each side that is a point.

    A side so narrow that differences would cancel is integrated instead: at two points, or in a graph at one.
    """
    bounded = (lower >= 0) & (upper < TOP)
    width, top = xp.where(bounded, upper - lower, 0.0), xp.where(bounded, upper, 0.0)
    room = xp.minimum(p.sigma + p.xi * top, top + (1 - p.zeta) * p.sigma)
    narrow = (width > 0) & (width < (2e-3 if xp is np else 1e-4) * room)
    if xp is np and not narrow.any():
        return _of_positions(xp, family, p, lower, upper)
    inner = lower + width * (_GAUSS.reshape(4, *[1] * (narrow.ndim - 1), 2) if xp is np else 0.5)
    found = _of_positions(xp, family, p, xp.where(narrow, inner, lower), xp.where(narrow, inner, upper))
    found = np.logaddexp.reduce(found) - np.log(4) if xp is np else found
    return found + xp.log(xp.where(narrow, width, 1.0)).sum(axis=-1)


def _of_positions(xp: Backend, family: Family, p: Parameters, lower: Array, upper: Array, exact: bool = False) -> Array:
    """``exact`` says that every value is a point, or else is below its threshold."""
    xp = arrays(xp)
    (copula, intervals), margin, shape = built(family.copula, xp), margins(xp), family.shape(xp, p.tau)
    point, rate = (lower > BOTTOM) & (upper <= lower), 1 / p.sigma
    growth = margin.growth(lower, rate, p.xi)
    inside = growth < np.inf
    slopes = xp.where(point, xp.log(p.zeta * rate) - (1 + p.xi) * xp.where(inside, growth, 0.0), 0.0).sum(axis=-1)
    low, high = (margin.exposure(end, p.zeta, rate, p.xi) for end in (lower, upper))
    possible = (inside & (point | (high > low))).all(axis=-1)
    first, second, high = point[..., 0], point[..., 1], copula.scale(high)
    given, other = xp.where(first, high[..., 0], high[..., 1]), xp.where(first, high[..., 1], high[..., 0])
    result = slopes + xp.only_where(first & second, copula.log_density, given, other, shape)
    if exact:
        result += xp.only_where(first ^ second, copula.log_side, given, other, BELOW, shape)
        start = copula.scale(margin.held(-xp.log(p.zeta)))
        mass = copula.quadrant(start[..., 0], start[..., 1], BELOW, BELOW, shape)
    else:
        low = copula.scale(low)
        other_low = xp.where(first, low[..., 1], low[..., 0])
        result += xp.only_where(first ^ second, intervals.log_between, given, other_low, other, shape)

        def rectangle(low1: Array, high1: Array, low2: Array, high2: Array, shape: Array) -> Array:
            side1, side2 = intervals.facing(low1, high1, low2, high2, shape)
            corners = xp.stack([low1, low1, high1, high1]), xp.stack([low2, high2, low2, high2])
            masses = copula.quadrant(*corners, side1, side2, shape)
            return side1 * side2 * ((masses[0] - masses[1]) - (masses[2] - masses[3]))

        sides = xp.broadcast_arrays(low[..., 0], high[..., 0], low[..., 1], high[..., 1], shape)
        mass = xp.only_where(~(first | second), rectangle, *sides)
    result += xp.where(first | second, 0.0, xp.where(mass > NEGLIGIBLE, xp.log(xp.maximum(mass, NEGLIGIBLE)), -np.inf))
    return xp.where(possible, result, -np.inf)


def quadrant(xp: Backend, family: Family, tau: Array, t: Array, side: Array = ABOVE) -> Array:
    """The probability that both exposures lie on that side of ``t``."""
    xp = arrays(xp)
    copula = built(family.copula, xp)[0]
    scaled = copula.scale(margins(xp).held(t))
    mass = copula.quadrant(scaled[..., 0], scaled[..., 1], side, side, family.shape(xp, tau))
    return xp.where(mass > NEGLIGIBLE, mass, 0.0)


def exposures(xp: Backend, p: Parameters, x: Array) -> Array:
    """Of values, under the law that puts all that lies below a threshold at it."""
    position = xp.where(x < p.threshold, BOTTOM, xp.minimum(x - p.threshold, TOP))
    return margins(arrays(xp)).exposure(position, p.zeta, 1 / p.sigma, p.xi)
