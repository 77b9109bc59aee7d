"""A tail family: a kind of margin for each column, and the dependence that joins them."""

from functools import cache
from importlib import import_module
from typing import NamedTuple

from bvpareto_bayes.models.tails.copulas.base import Copula
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.dependence.base import Dependence, Exact
from bvpareto_bayes.models.tails.dependence.pair import Pair
from bvpareto_bayes.models.tails.dependence.single import SINGLE
from bvpareto_bayes.models.tails.margins.base import Margin
from bvpareto_bayes.models.tails.margins.gev import GeneralisedExtremeValue
from bvpareto_bayes.models.tails.margins.pareto import Pareto
from bvpareto_bayes.models.tails.margins.stepped import Stepped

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
    def exact(self) -> Exact:
        """Its dependence, which must be of one or two columns."""
        assert isinstance(self.dependence, Exact)
        return self.dependence

    @property
    def usual(self) -> dict[str, object]:
        """The values of the copula's parameters besides its first, where a user gives none."""
        return {name: each.start for name, each in list(self.dependence.parameters.items())[1:]}


def copula_named(name: str) -> Copula:
    return import_module(f"{__package__}.copulas.{name.replace('-', '_')}").COPULA


@cache
def family_named(name: str, margins: str = Pareto.name) -> Family:
    """That of one copula, or of one column."""
    if name == AVERAGE:
        return Family(MARGINS[margins], SINGLE)
    return Family(MARGINS[margins], Pair(copula_named(name)))
