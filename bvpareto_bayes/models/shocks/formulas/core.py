"""The shock core: densities and probabilities of the cumulative hazards ``e_j = min(E0, Ej)``.

Shocks have no memory, so what happens next depends only on the set of margins that none has reached yet. Recursions
over those sets have positive terms, which inclusion and exclusion cannot offer.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np

from bvpareto_bayes.models.shocks.family import FAR, ShockFamily
from bvpareto_bayes.support.types import Array, Backend


def last_axis(array: Array) -> int:
    """The length of the last axis, which a PyTensor variable must know statically."""
    return int(array.type.shape[-1] if hasattr(array, "type") else np.shape(array)[-1])


@cache
def _levels(margins: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """By size, each set's members and the places of the sets one smaller; and the order that sorts by bit mask."""
    levels, masks = [], np.arange(1 << margins)
    sizes = np.bitwise_count(masks)
    for size in range(1, margins + 1):
        sets = masks[sizes == size, None]
        members = np.nonzero(sets >> np.arange(margins) & 1)[1].reshape(-1, size)
        levels.append((members, masks[sizes == size - 1].searchsorted(sets - (1 << members))))
    return levels, sizes.argsort(kind="stable").argsort()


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

_SMALL_SQUARE = 3e-5
"""Below this relative side, the centroid rule beats the rounding error of a triangle's closed form."""


def hazard(xp: Backend, alpha: Array, e: Array) -> Array:
    """Minus the log survival function, with ties kept and no compounding."""
    # PyTensor's max would count the gradient once for each tied margin.
    largest = reduce(xp.maximum, (e[..., j] for j in range(last_axis(alpha) - 1)))
    return alpha[..., 0] * largest + (alpha[..., 1:] * e).sum(axis=-1)


def log_density(xp: Backend, family: ShockFamily, alpha: Array, theta: Array, e: Array, top: Array) -> Array:
    """The log density of cumulative hazards; ``top`` marks the largest in each row, which are several in a tied row."""
    common, own = alpha[..., 0], alpha[..., 1:]
    tied = top.sum(axis=-1) > 1
    total = hazard(xp, alpha, e)
    last_rate = common + xp.where(tied, 0.0, (own * top).sum(axis=-1))
    result = xp.log(last_rate) + xp.log(xp.where(top, 1.0, own)).sum(axis=-1) - total
    if family.compound:
        damping = theta - (1 - theta) * xp.expm1(-total)  # 1 - (1 - theta) S, exact for theta near 0 or 1.
        result = result + xp.log(theta) - 2 * xp.log(damping) + xp.where(tied, 0.0, xp.log(2 / damping - 1))
    return result if family.singular else result - xp.log(untied_probability(xp, alpha))


def log_survival(xp: Backend, family: ShockFamily, alpha: Array, theta: Array, e: Array) -> Array:
    """The log probability that every cumulative hazard exceeds ``e``."""
    total = hazard(xp, alpha, e)
    if family.singular:
        return -total - xp.log1p((1 - 1 / theta) * xp.expm1(-total)) if family.compound else -total
    if family.compound:
        return log_cell(xp, family, alpha, theta, e, xp.zeros_like(e) + FAR)
    return xp.log(untied_from(xp, alpha, _alive(xp, alpha, e)) / untied_probability(xp, alpha)) - total


def _alive(xp: Backend, alpha: Array, e: Array) -> Array:
    """The probability of each margin's own shock, known to be after ``e``, also being after the largest of ``e``."""
    return xp.exp(-alpha[..., 1:] * (e.max(axis=-1, keepdims=True) - e))


def log_survival_slope(xp: Backend, family: ShockFamily, alpha: Array, theta: Array, e: Array, margin: int) -> Array:
    """The log density of one cumulative hazard at its value in ``e``, jointly with the others exceeding theirs."""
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


def cell_formula(
    where: Callable, expm1: Callable, wrap: Callable, compound: bool
) -> Callable[..., tuple[Array, Array]]:
    """The probability of a rectangle of two ``e``, in a back end's functions. ``wrap`` compiles a part, or not.

    The rectangle is cut into a square on the tie line, and up to two rectangles beside it. Each piece has a closed form
    that is a product, so that nothing cancels however small the rectangle is. Each stretch of hazard is carried as the
    probability of a shock within it, so that a few exponentials serve all pieces.
    """

    @wrap
    def union(p: Array, q: Array) -> Array:
        return p + q * (1 - p)

    @wrap
    def damping(theta: Array, before: Array) -> Array:
        return theta + (1 - theta) * before if compound else 1.0

    @wrap
    def drop(theta: Array, before: Array, along: Array) -> Array:
        """The fall of the survival function over one stretch, after another."""
        return along / (damping(theta, before) * damping(theta, union(before, along))) if compound else along

    @wrap
    def box(theta: Array, before: Array, across: Array, along: Array) -> Array:
        """A rectangle off the line."""
        if not compound:
            return across * along
        near, far = damping(theta, before), damping(theta, union(before, union(across, along)))
        sides = damping(theta, union(before, across)) * damping(theta, union(before, along))
        return across * along * union(near, far) / (near * far * sides)

    @wrap
    def triangle(theta: Array, before: Array, side: Array, diagonal: Array, rates: tuple, stretches: tuple) -> Array:
        """Half of the square: that in which the first of the two ``rates`` is of the smaller cumulative hazard."""
        (early, late), (by_early, by_late) = rates, stretches
        # Each form cancels where the other rate is much the smaller.
        whole = where(
            early < late,
            early * diagonal - (1 - by_late) * drop(theta, union(before, by_late), by_early),
            drop(theta, before, by_late) - late * diagonal,
        )
        small = (early + late) * side < _SMALL_SQUARE * damping(theta, before)
        side = where(small, side, 0.0)
        centroid = (early + 2 * late) * side * (1 / 3)
        level = damping(theta, union(before, centroid))
        sliver = early * late * side * side * 0.5 * (1 - centroid) * (2 - level) / (level * level * level)
        return where(small, sliver, where(whole > 0, whole, 0.0))

    @wrap
    def cell(
        theta: Array, rates: tuple, lower: tuple, width: tuple, takes_ties: Array, meets: bool
    ) -> tuple[Array, Array]:
        """The probability but for a factor, and minus the log of that. It is quicker if it never ``meets`` the line."""
        (common, first, second), (e1, e2), (w1, w2) = rates, lower, width
        # The earlier margin's rate and width are its own.
        own, other = where(e1 <= e2, first, second), where(e1 <= e2, second, first)
        own_width, other_width = where(e1 <= e2, w1, w2), where(e1 <= e2, w2, w1)
        gap, corner = abs(e2 - e1), first * e1 + second * e2 + common * where(e1 <= e2, e2, e1)
        reached = -expm1(-corner) if compound else 0.0
        # What is zero is chosen and not subtracted, since an exact value's width would magnify its gradient's error.
        before = where(gap < own_width, gap, own_width) if meets else own_width
        lead = -expm1(-own * before)
        mass = box(theta, reached, lead, -expm1(-(common + other) * other_width))
        if not meets:
            return mass * theta, corner
        rest = where(gap < own_width, own_width - gap, 0.0)
        longer, square = rest > other_width, union(reached, lead)
        side = where(longer, other_width, rest)
        by_own, by_other, by_common = -expm1(-own * side), -expm1(-other * side), -expm1(-common * side)
        late_own, late_other = union(by_own, by_common), union(by_other, by_common)
        diagonal = drop(theta, square, union(by_own, late_other)) / (common + own + other)
        inner = takes_ties * common * diagonal
        inner = inner + triangle(theta, square, side, diagonal, (own, common + other), (by_own, late_other))
        inner = inner + triangle(theta, square, side, diagonal, (other, common + own), (by_other, late_own))
        after = where(
            longer,
            (common + own) * (rest - side),
            (common + other) * where(other_width > side, other_width - side, 0.0),
        )
        late = where(longer, late_own, late_other)
        inner = inner + (1 - late) * box(theta, union(square, late), where(longer, by_other, by_own), -expm1(-after))
        return (mass + (1 - lead) * inner) * theta, corner

    return cell


def side_formula(
    functions: Sequence[Callable], wrap: Callable, burr: bool
) -> Callable[..., tuple[Array, Array, Array]]:
    """One side of a rectangle as cumulative hazards, without cancellation, in the manner of `cell_formula`."""
    where, log, log1p, expm1, softplus = functions

    @wrap
    def side(z: Array, reach: Array, exact: Array, endless: Array, c: Array) -> tuple[Array, Array, Array]:
        """The lower end and the width for ``[z, z + reach]``; and at an exact ``z``, ``log |de / dz / c|``."""
        inside = z > 0
        if not burr:
            z = where(inside, z, 0.0)
            e = log1p(z)
            return e, where(exact, POINT, where(endless, FAR, log1p(reach / (1 + z)))), -e
        log_top = log(where(inside, z, 0.0) + where(endless & inside, 0.0, reach))
        e, power = softplus(-c * log_top), c * log1p(reach / where(inside, z, 1.0))
        width = where(endless, e, log1p(-expm1(where(power < 700, power, 700.0)) * expm1(-e)))
        return where(endless, 0.0, e), where(exact, POINT, where(inside, width, FAR)), -e - (c + 1) * log_top

    return side


def log_cell(
    xp: Backend,
    family: ShockFamily,
    alpha: Array,
    theta: Array,
    lower: Array,
    width: Array,
    off_line: Array = np.False_,
) -> Array:
    """The log probability of a rectangle of two ``e``. ``off_line`` leaves out the mass on the tie line."""
    cell = cell_formula(xp.where, xp.expm1, lambda part: part, family.compound)
    parts = (tuple(x[..., j] for j in range(size)) for x, size in ((alpha, 3), (lower, 2), (width, 2)))
    mass, corner = cell(1.0 if theta is None else theta, *parts, xp.where(off_line, 0.0, 1.0 * family.singular), True)
    return xp.log(mass if family.singular else mass / untied_probability(xp, alpha)) - corner


def placed(margins: int, *entries: tuple[int, Array]) -> np.ndarray:
    """Rows of cumulative hazards that are zero, but for the given ``(margin, cumulative hazard)`` entries."""
    # Each margin is contiguous, since NumPy is slow over a short last axis that is.
    rows = np.moveaxis(np.zeros((margins, *np.broadcast_shapes(*(np.shape(e) for _, e in entries)))), 0, -1)
    for j, e in entries:
        rows[..., j] += e
    return rows
