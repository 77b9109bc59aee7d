"""A tail family: a kind of margin for each column, and the dependence that joins them."""

import copyreg
from functools import cache
from typing import NamedTuple

from bvpareto_bayes.models.tails.copulas import Copula
from bvpareto_bayes.models.tails.copulas.elliptical import GAUSSIAN, STUDENT
from bvpareto_bayes.models.tails.copulas.extreme_value import (
    CLAYTON,
    HUSLER_REISS,
    INVERTED_LOGISTIC,
    INVERTED_TAWN,
    LOGISTIC,
    MARDIA,
    TAWN,
)
from bvpareto_bayes.models.tails.copulas.frank import FRANK
from bvpareto_bayes.models.tails.copulas.mixture import MIXTURE
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.dependence import Dependence, Pair
from bvpareto_bayes.models.tails.margins import GeneralisedExtremeValue, Margin, Pareto, Stepped

MARGINS: dict[str, type[Margin]] = {kind.name: kind for kind in (Pareto, Stepped, GeneralisedExtremeValue)}

AVERAGE = "tail"
"""The family that is all the copulas together; or for one column, its margin alone."""


class Family(NamedTuple):
    margin: type[Margin]
    dependence: Dependence

    @property
    def name(self) -> str:
        return self.dependence.name

    @property
    def parameters(self) -> dict[str, Declared]:
        return {**self.margin.parameters, **self.dependence.parameters}

    @property
    def pair(self) -> Pair:
        """Its dependence, which must be of two columns."""
        assert isinstance(self.dependence, Pair)
        return self.dependence

    @property
    def usual(self) -> dict[str, object]:
        """The values of the copula's parameters besides its first, where a user gives none."""
        return {name: each.start for name, each in list(self.dependence.parameters.items())[1:]}


PAIR_COPULAS = {
    each.name: each
    for each in (
        LOGISTIC,
        MARDIA,
        GAUSSIAN,
        INVERTED_LOGISTIC,
        FRANK,
        STUDENT,
        TAWN,
        HUSLER_REISS,
        MIXTURE,
        INVERTED_TAWN,
        CLAYTON,
    )
}


def _copula_named(name: str) -> Copula:
    return PAIR_COPULAS[name]


# A copula goes to another process by name: its formulas are closures, and what is compiled from them is kept.
copyreg.pickle(Copula, lambda copula: (_copula_named, (copula.name,)))


@cache
def family_named(name: str, margins: str = Pareto.name) -> Family:
    """That of one copula, or of one column."""
    return Family(MARGINS[margins], Dependence() if name == AVERAGE else Pair(PAIR_COPULAS[name]))
