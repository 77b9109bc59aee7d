"""The censored likelihood (Ledford and Tawn, 1996) of any rectangle, for NumPy and PyTensor alike.

The last axis of every position runs over the columns; its other axes broadcast against the batch of the ``values``.
"""

from itertools import product

import numpy as np

from bvpareto_bayes.models.tails.declarations import Given
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.marginals import SELECTED
from bvpareto_bayes.models.tails.positions import (
    ABOVE,
    BELOW,
    BOTTOM,
    TOP,
    UNPLACED,
    Places,
    entry_positions,
    held,
    positions,
)
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

_GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


def logprob(
    xp: Backend, family: Family, values: Given, x: Array, recorded: Recorded, places: Places = UNPLACED
) -> Array:
    """The log likelihood of rows as they were recorded. See `positions`."""
    threshold = values["threshold"]
    if all(field is None for field in recorded) and SELECTED not in values:
        return _of_positions(xp, family, values, *positions(xp, x, recorded, threshold), exact=True)
    lower, upper = positions(xp, x, recorded, threshold, places)
    result = xp.where((lower <= upper).all(axis=-1), log_rectangle(xp, family, values, lower, upper), -np.inf)
    result = result - log_unhidden(xp, lower, upper)
    if recorded.truncated is None:
        return result
    entry = family.margin(xp, values).cumulative_hazard(
        entry_positions(xp, recorded.truncated, threshold, places.entered)[0]
    )
    return result - xp.log(family.dependence.orthant(xp, values, entry, ABOVE))


def log_unhidden(xp: Backend, lower: Array, upper: Array) -> Array:
    """What `Places.hidden` takes from the margins' own log probabilities. It is meant for the dependence alone."""
    cut = (upper < 0) & (lower < upper)
    return xp.log1p(-xp.where(cut, upper, 0.0) / xp.where(cut, lower, -1.0)).sum(axis=-1)


def log_rectangle(xp: Backend, family: Family, values: Given, lower: Array, upper: Array) -> Array:
    """The log probability of a rectangle, with a derivative for each side that is a point; of an event, if selected."""
    found = _of_any_row(xp, family, values, lower, upper)
    if SELECTED not in values:
        return found
    corner = family.dependence.orthant(xp, values, family.margin(xp, values).start, BELOW)
    meets, within, kept = (lower < 0).all(axis=-1), (upper <= 0).all(axis=-1), values[SELECTED] / corner
    if (meets & ~within).any():
        low = _of_any_row(xp, family, values, np.minimum(lower, 0.0), np.minimum(upper, 0.0))
        found = found + np.log1p((kept - 1) * np.where(meets & ~within, np.exp(np.minimum(low - found, 0.0)), 0.0))
    return found + np.log(np.where(within, kept, 1.0) / (1 - corner + values[SELECTED]))


def _of_any_row(xp: Backend, family: Family, values: Given, lower: Array, upper: Array) -> Array:
    """A side so narrow that differences would cancel is integrated instead: at two points, or else at one."""
    margins, bounded = family.margin(xp, values), (lower >= 0) & (upper < TOP)
    width, top = xp.where(bounded, upper - lower, 0.0), xp.where(bounded, upper, 0.0)
    room = xp.minimum(margins.scale(top), top + (1 - margins.zeta) * margins.sigma)
    narrow = (width > 0) & (width < (2e-3 if xp is np else 1e-4) * room)
    if xp is np and not narrow.any():
        return _of_positions(xp, family, values, lower, upper)
    columns = family.dependence.columns
    nodes = np.array(list(product(_GAUSS, repeat=columns))) if columns <= 2 else np.full((1, columns), 0.5)
    inner = lower + width * (nodes.reshape(len(nodes), *[1] * (narrow.ndim - 1), -1) if xp is np else 0.5)
    found = _of_positions(xp, family, values, xp.where(narrow, inner, lower), xp.where(narrow, inner, upper))
    found = np.logaddexp.reduce(found) - np.log(len(nodes)) if xp is np else found
    return found + xp.log(xp.where(narrow, width, 1.0)).sum(axis=-1)


def _of_positions(xp: Backend, family: Family, values: Given, lower: Array, upper: Array, exact: bool = False) -> Array:
    """``exact`` says that every value is a point, or else is below its threshold."""
    margins, point = family.margin(xp, values), (lower > BOTTOM) & (upper <= lower)
    t, log_density = margins.at(lower)
    if exact:
        possible = point | (margins.zeta < 1)
        joint = family.dependence.log_exact(xp, values, margins.start, held(xp, t), point)
    else:
        low, high = margins.cumulative_hazard(lower), margins.cumulative_hazard(upper)
        possible, joint = point | (high > low), family.dependence.log_rectangle(xp, values, low, high, point)
    result = xp.where(point & (t < np.inf), log_density, 0.0).sum(axis=-1) + joint
    return xp.where((possible & (t < np.inf)).all(axis=-1), result, -np.inf)
