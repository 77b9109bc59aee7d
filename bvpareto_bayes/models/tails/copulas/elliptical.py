"""The copulas of normal scores and of Student's t, with the correlation ``rho = sin(pi tau / 2)``.

Each one's shape starts with ``sqrt((1 - rho) / (1 + rho))``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bvpareto_bayes.models.tails.copulas import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.declarations import Declared, kendalls_tau
from bvpareto_bayes.numerics import student
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.priors import FREEDOM, SIGNED_UNIT, LogNormal
from bvpareto_bayes.support.types import Array, Backend


def _surprise(p: Array, q: Array, ratio: Array) -> Array:
    """``(q - rho p) / sqrt(1 - rho**2)``."""
    return (q - p) * (0.5 / ratio) + (q + p) * (0.5 * ratio)


_MANY = 2000
"""Beyond so many quadrants, NumPy hands them to a compiled loop, which gives each only the nodes that it needs."""


def _quadrant(xp: Backend, formulas: Callable[[Backend], Formulas], *x: Array) -> Array:
    return formulas(xp).quadrant(*x[:4], x[4:])


def _quickly(formulas: Callable[[Backend], Formulas], xp: Backend) -> Formulas:
    def quadrant(*arguments: Array) -> Array:
        every = np.broadcast_arrays(*arguments[:-1], *arguments[-1])
        if every[0].size <= _MANY:
            return found.quadrant(*arguments)
        from bvpareto_bayes.numerics.loops import loop

        function, masses = loop(_quadrant, formulas, *(x.astype(float, "C").ravel() for x in every))
        function()
        return masses.reshape(every[0].shape)

    found = formulas(xp)
    return found._replace(quadrant=quadrant) if xp is arrays(np) else found


def _gaussian(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        ratio = xp.tan(np.pi / 4 * (1 - parameters[0]))
        return ratio, xp.log((ratio + 1 / ratio) / 2)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        ratio, constant = shape
        return constant + (q * q - _surprise(p, q, ratio) ** 2) / 2

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        return xp.log_ndtr(-side * _surprise(p, q, shape[0]))

    def growth(s: Array, rising: Array, falling: Array, constant: Array) -> Array:
        """The normal density at the corner, as the correlation moves with the shape ``s**2``."""
        x = (s * s) * (s * s)
        inverse = 1 / (x + x * x)
        return xp.exp(-rising * x - falling * (1 + x) * inverse - constant) * s * x * inverse

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        """Plackett's (1954) integral over the correlation: from 0, or where that would cancel, from -1."""
        ratio = shape[0]
        h, k, positive = -side_of_p * p, -side_of_q * q, side_of_p * side_of_q * (1 - ratio) > 0
        end = xp.where(ratio < 1, ratio, 1 / ratio) ** 2
        apart, together = (h - k) ** 2 / 8 + 1e-30, (h + k) ** 2 / 8 + 1e-30
        rising, falling = xp.where(positive, together, apart), xp.where(positive, apart, together)
        afresh = ~positive & (h + k < 0) & (falling > end)
        low, high = xp.where(afresh, 0.0, end), xp.where(afresh, end, 1.0)
        # Only the stretch within exp(-25) of the integrand's mode is integrated.
        mode = xp.minimum(xp.maximum(xp.sqrt(falling / rising), low), high)
        level = rising * mode + falling / mode + 25
        reach = level + xp.sqrt(level * level - 4 * rising * falling)
        low, high = xp.maximum(low, 2 * falling / reach), xp.minimum(high, reach / (2 * rising))
        base, sign = xp.where(afresh, 0.0, xp.ndtr(h) * xp.ndtr(k)), xp.where(afresh | positive, 2 / np.pi, -2 / np.pi)
        nodes = 6.7 + xp.sqrt(high / low) + (rising + falling / (low * high)) * (high - low) / 2
        nodes, ends = xp.minimum(nodes, 32.0), (xp.sqrt(xp.sqrt(low)), xp.sqrt(xp.sqrt(high)))
        return base + sign * xp.integral(growth, nodes, *ends, rising, falling, (h * h + k * k) / 4)

    return Formulas(shape, lambda t, _: xp.normal_score(t), log_density, log_side, quadrant)


def _correlated_normals(ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    common, own = rng.standard_normal((2, *ratio.shape)) / np.sqrt(1 + ratio**2)
    return np.stack([common + ratio * own, common - ratio * own], axis=-1)


def _gaussian_draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return -arrays(np).log_ndtr(_correlated_normals(shape[0], rng))


def _unsurprised(p: Array, size: Array, ratio: Array) -> Array:
    """The inverse of `_surprise`."""
    return (2 * ratio * size + (1 - ratio * ratio) * p) / (1 + ratio * ratio)


def _gaussian_inverse(xp: Backend, t: Array, rarity: Array, shape: Shape) -> Array:
    return -xp.log_ndtr(-_unsurprised(xp.normal_score(t), xp.normal_score(rarity), shape[0]))


GAUSSIAN = Copula(
    "gaussian", kendalls_tau(SIGNED_UNIT), partial(_quickly, _gaussian), _gaussian_draws, inverse=_gaussian_inverse
)


_NODES, _DEPTH = 56, 21.0
"""The quadrant's integrand is followed until it has fallen by ``exp(-_DEPTH)``."""


def _student(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        tau, df = parameters
        ratio = xp.tan(np.pi / 4 * (1 - tau))
        return ratio, df, xp.log((ratio + 1 / ratio) * df / 4) + 2 * student.log_gamma_ratio(xp, df)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        ratio, df, constant = shape
        given = xp.log1p(_surprise(p, q, ratio) ** 2 / (df + p * p))
        return constant + ((df + 1) * xp.log1p(q * q * (1 / df)) - xp.log1p(p * p * (1 / df)) - (df + 2) * given) / 2

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        ratio, df, _ = shape
        return student.log_cdf(xp, -side * _surprise(p, q, ratio) * xp.sqrt((df + 1) / (df + p * p)), df + 1)

    def arcsinh(x: Array) -> Array:
        return xp.log(x + xp.sqrt(1 + x * x))

    def growth(s: Array, centre: Array, unit: Array, a: Array, b: Array, df: Array, top: Array) -> Array:
        """Plackett's integrand, where the log of ``sqrt((1 + rho) / (1 - rho))`` is ``centre + unit * sinh(s)``."""
        rising = xp.exp(s)
        r = xp.exp(centre + unit * (rising - 1 / rising) / 2)
        return xp.exp(top - df / 2 * xp.log(1 + a / (r * r) + b * r * r)) * (rising + 1 / rising) / (r + 1 / r)

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        """Its value at the correlation -1, plus an integral over the correlation whose nodes crowd about the mode."""
        ratio, df, _ = shape
        h, k, last = -side_of_p * p, -side_of_q * q, -side_of_p * side_of_q * xp.log(ratio)
        whole = 4 * df + 2 * (h * h + k * k)
        a, b = (h + k) ** 2 / whole + 1e-60, (h - k) ** 2 / whole + 1e-60
        centre = xp.minimum(xp.log((1 + df * a) / (1 + df * b)) / 2, last)
        square = xp.exp(2 * centre)
        level = 1 + a / square + b * square
        unit = 1 / (1 + df * xp.maximum(a / square - b * square, 0.0) / level + xp.sqrt(df * (1 - 1 / level) + 1e-9))
        reach = level * xp.exp(2 * _DEPTH / df)
        below = xp.minimum(centre - xp.log(a / reach) / 2, _DEPTH + xp.maximum(centre, 0.0))
        above = xp.minimum(xp.log(reach / b) / 2, last) - centre
        top = -df / 2 * xp.log(whole / (4 * df))
        nodes = xp.minimum(16.5 + 2.5 * below + 15 * above, _NODES)  # For a relative error under 1e-8.
        found = xp.integral(growth, nodes, -arcsinh(below / unit), arcsinh(above / unit), centre, unit, a, b, df, top)
        lower, higher = xp.minimum(h, k), xp.maximum(h, k)
        least = xp.exp(student.log_cdf(xp, lower, df)) - xp.exp(student.log_cdf(xp, -higher, df))
        return xp.where(h + k > 0, xp.maximum(least, 0.0), 0.0) + found * unit / (2 * np.pi)

    return Formulas(shape, lambda t, shape: student.score(xp, t, shape[1]), log_density, log_side, quadrant)


def _student_draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    ratio, df, _ = shape
    x = _correlated_normals(ratio, rng) * np.sqrt(df / rng.chisquare(df))[..., None]
    # Where all have one value, its series are summed once.
    return -student.log_cdf(arrays(np), x, (df[..., :1] if np.ndim(df) and not df.strides[-1] else df)[..., None])


def _student_chi(shape: Shape) -> np.ndarray:
    ratio, df, _ = shape
    return 2 * np.exp(student.log_beyond(arrays(np), np.sqrt(df + 1) * ratio, df + 1))


def _student_inverse(xp: Backend, t: Array, rarity: Array, shape: Shape) -> Array:
    ratio, df, _ = shape
    p = student.score(xp, t, df)
    size = student.score(xp, xp.minimum(rarity, 100.0), df + 1) * xp.sqrt((df + p * p) / (df + 1))
    return -student.log_cdf(xp, -_unsurprised(p, size, ratio), df)


_DF = Declared(FREEDOM, LogNormal(np.log(5), 0.7), 4.0, takes_terms=False, closed=FREEDOM)
STUDENT = Copula(
    "student",
    kendalls_tau(SIGNED_UNIT) | {"df": _DF},
    partial(_quickly, _student),
    _student_draws,
    _student_chi,
    _student_chi,
    _student_inverse,
    steepness=lambda shape: (shape[0] + 1 / shape[0]) / 2,
)
