"""Tawn's copula, turned about: ``P(both exceeded) = exp(-V(t1, t2))``.

As its ``r`` grows, it becomes the copula of Marshall and Olkin's Pareto: strong along one curve, yet independent in the
far tail.
"""

from bvpareto_bayes.models.tails.copulas import asymmetric_logistic
from bvpareto_bayes.models.tails.copulas.base import Copula, Formula, Formulas, Shape
from bvpareto_bayes.support.types import Array, Backend

_UPRIGHT = asymmetric_logistic.COPULA


def _formulas(xp: Backend) -> Formulas:
    def scale(t: Array, shape: Shape) -> Array:
        return xp.log(t)

    def turned(formula: Formula) -> Formula:
        """Every value and every side changes its sign."""
        return lambda *arguments: formula(*(-each for each in arguments[:-1]), arguments[-1])

    shape, _, *rest = _UPRIGHT.on(xp)
    return Formulas(shape, scale, *map(turned, rest))


COPULA = Copula(
    "inverted-asymmetric-logistic", _UPRIGHT.parameters, _formulas, asymmetric_logistic.sizes, lower=_UPRIGHT.upper
)
