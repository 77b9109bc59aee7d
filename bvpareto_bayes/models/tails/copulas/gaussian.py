"""Normal scores with the correlation ``rho = sin(pi tau / 2)``. The shape is ``sqrt((1 - rho) / (1 + rho))``."""

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.priors import SIGNED_UNIT
from bvpareto_bayes.support.types import Array, Backend


def surprise(p: Array, q: Array, ratio: Array) -> Array:
    """``(q - rho p) / sqrt(1 - rho**2)``."""
    return (q - p) * (0.5 / ratio) + (q + p) * (0.5 * ratio)


def _formulas(xp: Backend) -> Formulas:
    def shape(parameters: Shape) -> Shape:
        ratio = xp.tan(np.pi / 4 * (1 - parameters[0]))
        return ratio, xp.log((ratio + 1 / ratio) / 2)

    def scale(t: Array, shape: Shape) -> Array:
        return xp.normal_score(t)

    def log_density(p: Array, q: Array, shape: Shape) -> Array:
        ratio, height = shape
        return height + (q * q - surprise(p, q, ratio) ** 2) / 2

    def log_side(p: Array, q: Array, side: Array, shape: Shape) -> Array:
        return xp.log_ndtr(-side * surprise(p, q, shape[0]))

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
        # Only the stretch within exp(-25) of the integrand's peak is integrated.
        peak = xp.minimum(xp.maximum(xp.sqrt(falling / rising), low), high)
        level = rising * peak + falling / peak + 25
        reach = level + xp.sqrt(level * level - 4 * rising * falling)
        low, high = xp.maximum(low, 2 * falling / reach), xp.minimum(high, reach / (2 * rising))
        base, sign = xp.where(afresh, 0.0, xp.ndtr(h) * xp.ndtr(k)), xp.where(afresh | positive, 2 / np.pi, -2 / np.pi)
        nodes = 6.7 + xp.sqrt(high / low) + (rising + falling / (low * high)) * (high - low) / 2
        nodes, ends = xp.minimum(nodes, 32.0), (xp.sqrt(xp.sqrt(low)), xp.sqrt(xp.sqrt(high)))
        return base + sign * xp.integral(growth, nodes, *ends, rising, falling, (h * h + k * k) / 4)

    return Formulas(shape, scale, log_density, log_side, log_side, quadrant)


def correlated_normals(ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    common, own = rng.standard_normal((2, *ratio.shape)) / np.sqrt(1 + ratio**2)
    return np.stack([common + ratio * own, common - ratio * own], axis=-1)


def draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    from scipy.special import log_ndtr

    return -log_ndtr(correlated_normals(shape[0], rng))


def unsurprised(p: Array, size: Array, ratio: Array) -> Array:
    """The inverse of `surprise`."""
    return (2 * ratio * size + (1 - ratio * ratio) * p) / (1 + ratio * ratio)


def _inverse(xp: Backend, t: Array, rarity: Array, shape: Shape) -> Array:
    return -xp.log_ndtr(-unsurprised(xp.normal_score(t), xp.normal_score(rarity), shape[0]))


COPULA = Copula("gaussian", kendalls_tau(SIGNED_UNIT), _formulas, draws, inverse=_inverse)
