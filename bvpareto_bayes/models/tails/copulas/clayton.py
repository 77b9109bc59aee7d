"""Clayton's copula, which is Mardia's turned about: ``P(neither exceeded) = (u1**-k + u2**-k - 1) ** (-1 / k)``."""

from functools import partial

import numpy as np

from bvpareto_bayes.models.tails.copulas.archimedean import (
    clayton,
    clayton_chi,
    clayton_partner,
    clayton_sizes,
    turned_about,
)
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.copulas.extreme_value import gumbel_scale
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Backend


def _formulas(xp: Backend) -> Formulas:
    return clayton(xp, -1.0, gumbel_scale(xp), lambda p: xp.exp(-p))


def _draws(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return np.log1p(1 / np.expm1(clayton_sizes(shape, rng)))


COPULA = Copula(
    "clayton", kendalls_tau(), _formulas, _draws, lower=clayton_chi, inverse=partial(turned_about, clayton_partner)
)
