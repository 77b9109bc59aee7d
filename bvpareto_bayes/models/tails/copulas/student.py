"""The copula of Student's t, with ``df`` degrees of freedom and the correlation ``rho = sin(pi tau / 2)``.

The shape starts with ``sqrt((1 - rho) / (1 + rho))``, as the Gaussian's does.
"""

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.copulas.gaussian import correlated_normals, surprise, unsurprised
from bvpareto_bayes.models.tails.declarations import Declared, kendalls_tau
from bvpareto_bayes.numerics import student
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.priors import FREEDOM, SIGNED_UNIT, LogNormal
from bvpareto_bayes.support.types import Array, Backend

_NODES, _DEPTH = 56, 21.0
"""The quadrant's integrand is followed until it has fallen by ``exp(-_DEPTH)``."""


def _formulas(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        tau, df = parameters
        ratio = xp.tan(np.pi / 4 * (1 - tau))
        return ratio, df, xp.log((ratio + 1 / ratio) * df / 4) + 2 * (xp.gammaln(df / 2) - xp.gammaln((df + 1) / 2))

    def scale(t: Array, shape: Shape) -> Array:
        return student.score(xp, t, shape[1])

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        ratio, df, height = shape
        given = xp.log1p(surprise(p, q, ratio) ** 2 / (df + p * p))
        return height + ((df + 1) * xp.log1p(q * q * (1 / df)) - xp.log1p(p * p * (1 / df)) - (df + 2) * given) / 2

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        ratio, df, _ = shape
        return student.log_cdf(xp, -side * surprise(p, q, ratio) * xp.sqrt((df + 1) / (df + p * p)), df + 1)

    def arcsinh(x: Array) -> Array:
        return xp.log(x + xp.sqrt(1 + x * x))

    def growth(s: Array, centre: Array, unit: Array, a: Array, b: Array, df: Array, top: Array) -> Array:
        """Plackett's integrand, where the log of ``sqrt((1 + rho) / (1 - rho))`` is ``centre + unit * sinh(s)``."""
        rising = xp.exp(s)
        r = xp.exp(centre + unit * (rising - 1 / rising) / 2)
        return xp.exp(top - df / 2 * xp.log(1 + a / (r * r) + b * r * r)) * (rising + 1 / rising) / (r + 1 / r)

    def quadrant(p: Array, q: Array, side_of_p: Array, side_of_q: Array, shape: Shape) -> Array:
        """Its value at the correlation -1, plus an integral over the correlation whose nodes crowd about the peak."""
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
        found = xp.integral(growth, _NODES, -arcsinh(below / unit), arcsinh(above / unit), centre, unit, a, b, df, top)
        lower, higher = xp.minimum(h, k), xp.maximum(h, k)
        least = xp.exp(student.log_cdf(xp, lower, df)) - xp.exp(student.log_cdf(xp, -higher, df))
        return xp.where(h + k > 0, xp.maximum(least, 0.0), 0.0) + found * unit / (2 * np.pi)

    return Formulas(shape, scale, log_density, log_side, log_side, quadrant)


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    ratio, df, _ = shape
    x = correlated_normals(ratio, rng) * np.sqrt(df / rng.chisquare(df))[..., None]
    # Where all have one value, its series are summed once.
    return -student.log_cdf(arrays(np), x, (df[..., :1] if np.ndim(df) and not df.strides[-1] else df)[..., None])


def _chi(shape: Shape) -> np.ndarray:
    ratio, df, _ = shape
    return 2 * np.exp(student.log_beyond(arrays(np), np.sqrt(df + 1) * ratio, df + 1))


def _inverse(xp: Backend, t: Array, rarity: Array, shape: Shape) -> Array:
    ratio, df, _ = shape
    p = student.score(xp, t, df)
    size = student.score(xp, xp.minimum(rarity, 100.0), df + 1) * xp.sqrt((df + p * p) / (df + 1))
    return -student.log_cdf(xp, -unsurprised(p, size, ratio), df)


_DF = Declared(FREEDOM, LogNormal(np.log(5), 0.7), 4.0, takes_terms=False, closed=FREEDOM)
COPULA = Copula("student", kendalls_tau(SIGNED_UNIT) | {"df": _DF}, _formulas, _draws, _chi, _chi, _inverse)
