"""The shock core: densities and probabilities of the exposures ``e_j = min(E0, Ej)``.

Shocks have no memory, so what happens next depends only on the set of margins that none has reached yet. Recursions
over those sets have positive terms, which inclusion and exclusion cannot offer.
"""

from functools import cache, reduce
from itertools import combinations

import numpy as np

from bvpareto_bayes.models.shocks.family import FAR, Family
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


POINT = np.float64(1e-60)
"""The width of a cell that stands for an exact value: its probability over its width is the density."""

SMALL_SQUARE = 3e-5
"""Below this relative side, the centroid rule beats the rounding error of a triangle's closed form."""


def hazard(xp: Backend, alpha: Array, e: Array) -> Array:
    """Minus the log survival function, with ties kept and no compounding."""
    # PyTensor's max would count the gradient once for each tied margin.
    largest = reduce(xp.maximum, (e[..., j] for j in range(last_axis(alpha) - 1)))
    return alpha[..., 0] * largest + (alpha[..., 1:] * e).sum(axis=-1)


def _damping(xp: Backend, theta: Array, total: Array) -> Array:
    """``1 - (1 - theta) S`` for ``S = exp(-total)``, exact for ``theta`` near 0 or 1."""
    return 1.0 if theta is None else theta - (1 - theta) * xp.expm1(-total)


def log_density(xp: Backend, family: Family, alpha: Array, theta: Array, e: Array, top: Array) -> Array:
    """The log density of exposures; ``top`` marks the largest in each row, which are several in a tied row."""
    common, own = alpha[..., 0], alpha[..., 1:]
    tied = top.sum(axis=-1) > 1
    total = hazard(xp, alpha, e)
    last_rate = common + xp.where(tied, 0.0, (own * top).sum(axis=-1))
    result = xp.log(last_rate) + xp.log(xp.where(top, 1.0, own)).sum(axis=-1) - total
    if family.compound:
        damping = _damping(xp, theta, total)
        result = result + xp.log(theta) - 2 * xp.log(damping) + xp.where(tied, 0.0, xp.log(2 / damping - 1))
    return result if family.singular else result - xp.log(untied_probability(xp, alpha))


def log_survival(xp: Backend, family: Family, alpha: Array, theta: Array, e: Array) -> Array:
    """The log probability that every exposure exceeds ``e``."""
    total = hazard(xp, alpha, e)
    if family.singular:
        return -total - xp.log1p((1 - 1 / theta) * xp.expm1(-total)) if family.compound else -total
    if family.compound:
        return log_cell(xp, family, alpha, theta, e, xp.zeros_like(e) + FAR)
    return xp.log(untied_from(xp, alpha, _alive(xp, alpha, e)) / untied_probability(xp, alpha)) - total


def _alive(xp: Backend, alpha: Array, e: Array) -> Array:
    """The chance of each margin's own shock, known to be after ``e``, also being after the largest of ``e``."""
    return xp.exp(-alpha[..., 1:] * (e.max(axis=-1, keepdims=True) - e))


def log_survival_slope(xp: Backend, family: Family, alpha: Array, theta: Array, e: Array, margin: int) -> Array:
    """The log density of one exposure at its value in ``e``, jointly with the others exceeding theirs."""
    chosen = xp.arange(last_axis(alpha) - 1) == margin
    if family.compound:
        width = xp.zeros_like(e) + xp.where(chosen, POINT, FAR)
        return log_cell(xp, family, alpha, theta, e, width, off_line=(e[..., 0] == e[..., 1])) - xp.log(POINT)
    common, own = alpha[..., 0], alpha[..., 1 + margin]
    last = e[..., margin] > xp.where(chosen, -1.0, e).max(axis=-1)
    if family.singular:
        return xp.log(own + common * last) - hazard(xp, alpha, e)
    alive = xp.where(chosen, 0.0, _alive(xp, alpha, e))
    rate = own * untied_from(xp, alpha, alive) + common * last * (1 - alive).prod(axis=-1)
    return xp.log(rate / untied_probability(xp, alpha)) - hazard(xp, alpha, e)


def log_cell(
    xp: Backend, family: Family, alpha: Array, theta: Array, lower: Array, width: Array, off_line: Array = np.False_
) -> Array:
    """The log probability of a rectangle of two exposures. ``off_line`` leaves out the mass on the tie line.

    The rectangle is cut into a square on the line, and up to four rectangles beside it. Each piece has a closed form
    that is a product, so that nothing cancels however small the rectangle is.
    """
    common, first, second = alpha[..., 0], alpha[..., 1], alpha[..., 2]
    rate = common + first + second
    width1, width2 = width[..., 0], width[..., 1]
    gap = lower[..., 1] - lower[..., 0]
    # What is zero is chosen and not subtracted, since an exact value's width would magnify its gradient's error.
    before1, before2 = xp.where(gap > 0, xp.minimum(gap, width1), 0), xp.where(gap < 0, xp.minimum(-gap, width2), 0)
    rest1, rest2 = xp.where(before1 < width1, width1 - before1, 0), xp.where(before2 < width2, width2 - before2, 0)
    side = xp.where(rest1 < rest2, rest1, rest2)
    corner = hazard(xp, alpha, lower)
    lead = first * before1 + second * before2

    def box(start: Array, across: Array, along: Array) -> Array:
        """A rectangle off the line, given the hazard from the cell's corner to its own, and over its two sides."""
        mass = xp.exp(-start) * xp.expm1(-across) * xp.expm1(-along)
        if not family.compound:
            return mass
        near, left, right, far = (_damping(xp, theta, corner + start + h) for h in (0.0, across, along, across + along))
        return mass * theta * (near + far - near * far) / (near * left * right * far)

    def drop(start: Array, length: Array) -> Array:
        """The fall of the survival function over a stretch of hazard."""
        mass = -xp.exp(-start) * xp.expm1(-length)
        if not family.compound:
            return mass
        return mass * theta / (_damping(xp, theta, corner + start) * _damping(xp, theta, corner + start + length))

    diagonal = drop(lead, rate * side) / rate
    small = rate * side < SMALL_SQUARE * _damping(xp, theta, corner + lead)

    def one_side(early: Array, late: Array, before: Array, late_width: Array, late_rest: Array) -> Array:
        """Everything on the side of the line where the margin with rate ``early`` has the smaller exposure."""
        # Each form cancels where the other rate is much the smaller.
        inner = xp.where(
            early < late,
            early * diagonal - drop(lead + late * side, early * side),
            drop(lead, late * side) - late * diagonal,
        )
        centroid = lead + (early + 2 * late) * side / 3
        damping = _damping(xp, theta, corner + centroid)
        density = early * late * xp.exp(-centroid) * (theta * (2 - damping) / damping**3 if family.compound else 1.0)
        triangle = xp.where(small, density * side * side / 2, xp.maximum(inner, 0.0))
        after = xp.where(late_rest > side, late_rest - side, 0.0)
        return (
            box(0.0, early * before, late * late_width) + triangle + box(lead + late * side, early * side, late * after)
        )

    mass = one_side(first, common + second, before1, width2, rest2)
    mass = mass + one_side(second, common + first, before2, width1, rest1)
    if family.singular:
        return xp.log(mass + xp.where(off_line, 0.0, common * diagonal)) - corner
    return xp.log(mass / untied_probability(xp, alpha)) - corner


def placed(margins: int, *entries: tuple[int, Array]) -> np.ndarray:
    """Rows of exposures that are zero, but for the given ``(margin, exposure)`` entries."""
    # Each margin is contiguous, since NumPy is slow over a short last axis that is.
    rows = np.moveaxis(np.zeros((margins, *np.broadcast_shapes(*(np.shape(e) for _, e in entries)))), 0, -1)
    for j, e in entries:
        rows[..., j] += e
    return rows
