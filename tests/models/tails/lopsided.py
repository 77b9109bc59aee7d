"""A copula for the tests alone, with two parameters and no symmetry, which no code may assume away.

Each column's survival probability is one of the three order statistics of three uniforms. With weight ``same`` the two
take the same one; with ``(1 - same) * ahead`` the second takes the next, in a circle; and else they are independent.
"""

import numpy as np

from bvpareto_bayes.models.tails.copulas import Copula, Formulas
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.priors import UNIT, Beta


def _formulas(xp):
    def shape(parameters):
        same, ahead = parameters
        return same, (1 - same) * ahead, 0 * same, (1 - same) * (1 - ahead)

    def scale(t, shape):
        return t

    def densities(t):
        v, w = xp.exp(-t), -xp.expm1(-t)
        return 3 * w * w, 6 * v * w, 3 * v * v

    def probabilities(t, side):
        v, w = xp.exp(-t), -xp.expm1(-t)
        return (
            xp.where(side > 0, v * (1 + w + w * w), w * w * w),
            xp.where(side > 0, v * v * (1 + 2 * w), w * w * (1 + 2 * v)),
            xp.where(side > 0, v * v * v, w * (1 + v + v * v)),
        )

    def mixed(a, b, shape):
        turns = (shape[k] * a[i] * b[(i + k) % 3] for i in range(3) for k in range(3))
        return (sum(turns) + shape[3] * sum(a) * sum(b) / 3) / 3

    def log_density(p, q, shape):
        return xp.log(mixed(densities(p), densities(q), shape))

    def given(p, q, side, shape):
        return xp.log(xp.maximum(mixed(densities(p), probabilities(q, side), shape), 1e-300))

    def quadrant(p, q, side_of_p, side_of_q, shape):
        return mixed(probabilities(p, side_of_p), probabilities(q, side_of_q), shape)

    return Formulas(shape, scale, log_density, given, quadrant)


def _draws(shape, rng):
    size, reached = shape[0].shape, np.cumsum(shape[:3], axis=0)
    turn, first = np.sum(rng.random(size) > reached, axis=0), rng.integers(3, size=size)
    order = np.stack([first, np.where(turn < 3, (first + turn) % 3, rng.integers(3, size=size))], axis=-1)
    return -np.log(rng.beta(order + 1, 3 - order))


_PARAMETERS = {name: Declared(UNIT, Beta(), 0.5) for name in ("same", "ahead")}
COPULA = Copula(
    "lopsided", _PARAMETERS, _formulas, _draws, swapped=lambda shape: (shape[0], shape[2], shape[1], shape[3])
)
