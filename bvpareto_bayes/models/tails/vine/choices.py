"""The pair copulas among which an edge chooses: each a family, with its parameters besides ``tau`` fixed."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Shape
from bvpareto_bayes.models.tails.family import copula_named

INDEPENDENCE = "independence"

_FORMS = {"df": (3.0, 5.0, 9.0, 16.0), "contrast": (0.5,), "balance": (0.25, 0.75), "share": (0.5,)}


class Choice(NamedTuple):
    family: str
    form: Mapping[str, float]

    @property
    def copula(self) -> Copula:
        return copula_named(self.family)

    @property
    def label(self) -> str:
        """One word, such as ``student_df_5``."""
        return "_".join([self.family, *(f"{name}_{x:g}" for name, x in self.form.items())])

    def shape(self, tau: np.ndarray) -> Shape:
        values = {name: np.full(np.shape(tau), x) for name, x in self.form.items()} | {"tau": tau}
        return tuple(np.ascontiguousarray(x, dtype=float) for x in self.copula.shape(np, values))


def choices_of(families: Sequence[str]) -> tuple[Choice, ...]:
    """Independence first."""
    found = [Choice(INDEPENDENCE, {})]
    for family in families:
        names = list(copula_named(family).parameters)[1:]
        found += [Choice(family, dict(zip(names, x, strict=True))) for x in product(*(_FORMS[name] for name in names))]
    return tuple(found)
