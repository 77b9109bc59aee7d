"""The logistic (Gumbel) copula: ``P(neither exceeded) = exp(-(a1**r + a2**r) ** (1 / r))``, ``a = -log(1 - v)``."""

import numpy as np

from bvpareto_bayes.models.tails.copulas.archimedean import gumbel, gumbel_chi, gumbel_sizes
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Array, Backend


def _formulas(xp: Backend) -> Formulas:
    @xp.formula
    def scale(t: Array, shape: Shape) -> Array:
        return xp.where(t > 40, t, -xp.log(xp.log1p(1 / xp.expm1(xp.minimum(t, 40.0)))))

    return gumbel(xp, -1.0, scale)


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return np.log1p(1 / np.expm1(gumbel_sizes(shape, rng)))


COPULA = Copula("logistic", kendalls_tau(), _formulas, _draws, upper=gumbel_chi)
