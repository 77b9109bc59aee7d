"""Two kinds of event: a ``share`` of the rows has the logistic copula, and the rest a weaker Gaussian one.

``contrast`` says how much stronger the first is. Their two Kendall's taus are those that give the whole its ``tau``.
"""

from operator import itemgetter

import numpy as np

from bvpareto_bayes.models.tails.copulas import FORM, Copula, Formula, Formulas, Shape, odds_ratio, unscaled
from bvpareto_bayes.models.tails.copulas.elliptical import GAUSSIAN
from bvpareto_bayes.models.tails.copulas.extreme_value import LOGISTIC
from bvpareto_bayes.models.tails.declarations import kendalls_tau
from bvpareto_bayes.support.types import Array, Backend

_STEPS, _NUDGE, _MOST = 4, 1e-4, 49
_UNLIKE = 0.0085
"""Fitted to quadrature. With it, ``tau`` is the mixture's Kendall's tau to within 0.001."""


def _formulas(xp: Backend) -> Formulas:
    first, second = LOGISTIC.on(xp), GAUSSIAN.on(xp)

    def logit_of_tau(x: Array, ratio: Array, share: Array) -> Array:
        """The whole's, given the rest's. Two rows of unlike kinds concord nearly as those of two Gaussian laws do."""
        strong, weak = 1 / (1 + ratio * xp.exp(x)), 1 / (1 + xp.exp(x))  # Each is one less its tau.
        mean = (xp.sin(np.pi / 4 * strong) ** 2 + xp.sin(np.pi / 4 * weak) ** 2) / 2
        unlike = 4 / np.pi * xp.arcsin(xp.sqrt(mean)) + _UNLIKE * strong * (1 - strong) * weak
        left = share * share * strong + (1 - share) ** 2 * weak + 2 * share * (1 - share) * unlike
        return xp.log(xp.maximum(1 - left, 1e-15) / left)

    def shape(parameters: Shape) -> Shape:
        """The share, the logistic's shape, and the Gaussian's."""
        tau, contrast, share = parameters
        ratio, wanted = odds_ratio(contrast, _MOST), xp.log(tau / (1 - tau))
        x = wanted - share * xp.log(ratio)
        for _ in range(_STEPS):  # Newton's.
            found = logit_of_tau(x, ratio, share)
            slope = xp.maximum((logit_of_tau(x + _NUDGE, ratio, share) - found) / _NUDGE, 0.2)
            x = xp.minimum(xp.maximum(x - (found - wanted) / slope, wanted - xp.log(ratio) - 0.01), wanted + 0.01)
        return share, 1 + ratio * xp.exp(x), *second.shape((1 / (1 + xp.exp(-x)),))

    def each(name: str, p: Array, q: Array, *rest: Array) -> list[Array]:
        *sides, shape = rest
        parts = (first, shape[1:2]), (second, shape[2:])
        return [getattr(kind, name)(kind.scale(p, own), kind.scale(q, own), *sides, own) for kind, own in parts]

    def of_logs(name: str) -> Formula:
        def mixed(*arguments: Array) -> Array:
            (one, other), share = each(name, *arguments), arguments[-1][0]
            top = xp.maximum(one, other)
            return top + xp.log1p(share * xp.expm1(one - top) + (1 - share) * xp.expm1(other - top))

        return mixed

    def quadrant(*arguments: Array) -> Array:
        (one, other), share = each("quadrant", *arguments), arguments[-1][0]
        return share * one + (1 - share) * other

    return Formulas(shape, unscaled, of_logs("log_density"), of_logs("given"), quadrant)


def _draws(shape: Shape, rng: np.random.Generator) -> Array:
    chosen = (rng.random(shape[0].shape) < shape[0])[..., None]
    return np.where(chosen, LOGISTIC.draws(shape[1:2], rng), GAUSSIAN.draws(shape[2:], rng))


MIXTURE = Copula(
    "mixture",
    kendalls_tau() | {"contrast": FORM, "share": FORM},
    _formulas,
    _draws,
    lambda shape: shape[0] * LOGISTIC.upper(shape[1:2]),
    steepness=itemgetter(1),
)
