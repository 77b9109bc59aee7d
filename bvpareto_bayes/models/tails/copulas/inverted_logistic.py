"""The logistic copula, turned about: ``P(both exceeded) = exp(-(t1**r + t2**r) ** (1 / r))``."""

from bvpareto_bayes.models.tails.copulas.archimedean import gumbel, gumbel_chi, gumbel_partner, gumbel_sizes
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas, Shape
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Array, Backend


def _formulas(xp: Backend) -> Formulas:
    def scale(t: Array, shape: Shape) -> Array:
        return xp.log(t)

    return gumbel(xp, 1.0, scale)


COPULA = Copula("inverted-logistic", kendalls_tau(), _formulas, gumbel_sizes, lower=gumbel_chi, inverse=gumbel_partner)
