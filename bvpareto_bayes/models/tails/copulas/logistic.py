"""The logistic (Gumbel) copula: ``P(neither exceeded) = exp(-(a1**r + a2**r) ** (1 / r))``, ``a = -log(1 - v)``."""

from functools import partial

import numpy as np

from bvpareto_bayes.models.tails.copulas.archimedean import (
    gumbel,
    gumbel_chi,
    gumbel_partner,
    gumbel_sizes,
    turned_about,
)
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.copulas.extreme_value import gumbel_scale
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Backend


def _formulas(xp: Backend) -> Formulas:
    return gumbel(xp, -1.0, gumbel_scale(xp))


def draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return np.log1p(1 / np.expm1(gumbel_sizes(shape, rng)))


COPULA = Copula(
    "logistic", kendalls_tau(), _formulas, draws, upper=gumbel_chi, inverse=partial(turned_about, gumbel_partner)
)
