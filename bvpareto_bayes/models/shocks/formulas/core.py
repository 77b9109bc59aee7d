"""The shock core: densities and probabilities of the exposures ``e_j = min(E0, Ej)``."""

from functools import reduce

import numpy as np

from bvpareto_bayes.models.shocks.family import Family
from bvpareto_bayes.models.shocks.formulas.subsets import last_axis, untied_from, untied_probability
from bvpareto_bayes.models.shocks.margins import FAR
from bvpareto_bayes.support.types import Array, Backend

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
