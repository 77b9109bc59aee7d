"""What the copulas share under which neither value is exceeded with probability ``exp(-V(a, b))``.

Here ``a = -log(1 - v)``, and a scaled value is ``-log a``. ``V`` is homogeneous, and at most ``a + b``.
"""

from collections.abc import Callable

from bvpareto_bayes.models.tails.copulas.base import TINY, Formula, Formulas, Shape
from bvpareto_bayes.support.types import Array, Backend


def gumbel_scale(xp: Backend) -> Formula:
    def scale(t: Array, shape: Shape) -> Array:
        return xp.where(t > 40, t, -xp.log(xp.log1p(1 / xp.expm1(xp.minimum(t, 40.0)))))

    return scale


def extreme_value(
    xp: Backend,
    shape: Callable[..., Shape],
    parts: Callable[..., tuple[Array, Array]],
    both: Callable[..., tuple[Array, Array]],
    turned: Callable[[Shape], Shape] | None = None,
) -> Formulas:
    """``parts`` gives ``V - a`` and the log of ``dV / da``; ``both`` gives ``a + b - V`` and the log of minus the mixed
    derivative. Each is of ``(p, q, shape)``. ``turned`` is the shape with the columns swapped, if that differs.
    """
    other = turned or (lambda shape: shape)

    def given_first(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        beyond, log_slope = parts(p, q, shape)
        return xp.where(side < 0, log_slope - beyond, xp.log(xp.maximum(-xp.expm1(log_slope - beyond), TINY)))

    def given_second(q: Array, p: Array, side: Array, shape: Shape) -> Array:
        return given_first(q, p, side, other(shape))

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        overlap, mixed = both(p, q, shape)
        return overlap + xp.logaddexp(parts(p, q, shape)[1] + parts(q, p, other(shape))[1], mixed)

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        a, b, leads = xp.exp(-p), xp.exp(-q), xp.where(side_of_p * side_of_q > 0, q - p, side_of_q) > 0
        own, beyond = xp.where(leads, a, b), xp.where(leads, parts(p, q, shape)[0], parts(q, p, other(shape))[0])
        neither = xp.exp(-own - beyond)
        above = xp.expm1(-a) * xp.expm1(-b) - neither * xp.expm1(-both(p, q, shape)[0])
        sides = side_of_p + side_of_q
        return xp.where(sides > 0, above, xp.where(sides < 0, neither, -xp.exp(-own) * xp.expm1(-beyond)))

    return Formulas(
        shape, gumbel_scale(xp), log_density, given_first, given_second if turned else given_first, quadrant
    )
