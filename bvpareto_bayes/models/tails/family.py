"""A tail family: a kind of margin for each column, and the copula that joins them."""

import copyreg
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Parameter, Values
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
from bvpareto_bayes.models.tails.dependence import Pair
from bvpareto_bayes.models.tails.likelihood import Joint
from bvpareto_bayes.models.tails.margins import BlockMaximum, Margin, Pareto, Stepped
from bvpareto_bayes.support.types import Backend

MARGINS: dict[str, type[Margin]] = {kind.name: kind for kind in (Pareto, Stepped, BlockMaximum)}

AVERAGE = "tail"
"""The family that is all the copulas together; or for one column, its margin alone."""


class Family(NamedTuple):
    name: str
    margin: type[Margin]
    columns: int = 1
    copula: Any = None
    joint: type[Any] = Joint

    @property
    def of_copula(self) -> Mapping[str, Declared]:
        """The parameters of a pair's copula."""
        return self.copula.parameters if self.columns == 2 else {}

    @property
    def parameters(self) -> dict[str, Declared]:
        return {**self.margin.parameters, **self.of_copula}

    @property
    def usual(self) -> dict[str, object]:
        """The values of the copula's parameters besides ``tau``, where a user gives none."""
        return {name: each.start for name, each in self.of_copula.items() if name != "tau"}

    def at(self, values: Values, xp: Backend = np, ranks: object = None) -> Any:
        """Its `Joint` law. That needs the ``ranks`` only for values below the thresholds."""
        return self.joint(self.margin, values, ranks, self.copula, xp)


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


def family_named(name: str, margins: str | type[Margin] = Pareto) -> Family:
    """That of one copula, or of one column."""
    margin = MARGINS[margins] if isinstance(margins, str) else margins
    if name == AVERAGE:
        return Family(name, margin)
    return Family(name, margin, 2, PAIR_COPULAS[name], Pair)


def parameters_of(families: tuple[Family, ...], knots: int = 0) -> dict[str, Parameter]:
    """Those of any family. Where their ranges differ, the widest."""
    first, found = families[0], dict[str, Parameter]()
    for name, each in first.margin.parameters.items():
        found[name] = Parameter(each.support, (*each.dims, "margin"), first.columns * knots ** len(each.dims))
    for name in dict.fromkeys(name for family in families for name in family.of_copula):
        found[name] = Parameter(min(each.parameters[name].support for each in families if name in each.parameters))
    return found
