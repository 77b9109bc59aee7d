"""The copula of Mardia's Pareto: ``P(both exceeded) = (v1**-k + v2**-k - 1) ** (-1 / k)``."""

from bvpareto_bayes.models.tails.copulas.archimedean import clayton, clayton_chi, clayton_partner, clayton_sizes
from bvpareto_bayes.models.tails.copulas.base import Copula, Formulas
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Backend


def _formulas(xp: Backend) -> Formulas:
    return clayton(xp, 1.0, lambda t, shape: t, lambda p: p)


COPULA = Copula("mardia", kendalls_tau(), _formulas, clayton_sizes, upper=clayton_chi, inverse=clayton_partner)
