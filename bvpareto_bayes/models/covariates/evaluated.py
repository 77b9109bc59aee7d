"""The `Terms` of a user's own PyMC model, whose parameters may follow its data in any way at all.

On the scale of its link, a parameter is a matrix by draw and setting. That is the product of effects by draw and terms
by setting, with as many terms as its rank: a few for a regression, and one more for each group of a hierarchy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.models.covariates.law import Mixed
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.priors import REAL


@dataclass(frozen=True, eq=False)
class Evaluated(Terms):
    """They have no designs.

    Attributes
    ----------
    table
        A data set of the distinct fitted ``settings``, and of each parameter's effects and terms.
    evaluate
        `Evaluator.factors` at the result's posterior, if the PyMC model is at hand.
    """

    is_own: ClassVar = True

    table: Any = None
    evaluate: Callable | None = None

    @classmethod
    def of_table(cls, table: Any, evaluate: Callable | None = None) -> Self:
        parameters = {
            name: Parameter(REAL, tuple(dim for dim in x.dims if dim not in ("chain", "draw")))
            for name, x in table.items()
            if name.endswith("_effect")
        }
        return cls(parameters=parameters, table=table, evaluate=evaluate)

    @property
    def coords(self) -> dict[str, list[str]]:
        return {each.dims[-1]: list(self.table[each.dims[-1]].values) for each in self.parameters.values()}

    def coded(self, x: np.ndarray) -> Values:
        fitted, asked = (pd.MultiIndex.from_arrays(each.T) for each in (self.table["settings"].values, x))
        if (places := fitted.get_indexer(asked)).min() < 0:
            raise DataError(
                "No fitted row has this setting, so it needs the PyMC model. Give every pm.Data as in a fitted row, "
                "or have the model again by bv.from_pymc(result, model). To score new rows, use pm.set_data and "
                "pm.compute_log_likelihood."
            )
        return {name: self._terms(name)[places] - self._terms(name).mean(axis=0) for name in self.moving}

    def _terms(self, name: str) -> np.ndarray:
        return self.table[f"{name}_terms"].values

    def reaching(self, x: np.ndarray, law: Mixed) -> tuple[Values, Values]:
        try:
            return super().reaching(x, law)
        except DataError:
            if not self.evaluate:
                raise
        effects, terms = Values(), Values()
        for name in self.moving:
            own, basis = self.evaluate(name, x, len(law))
            effects[name] = np.concatenate([own, law.effects[name]], axis=-1)
            terms[name] = np.c_[basis, np.tile(-self._terms(name).mean(axis=0), (len(x), 1))]
        return effects, terms
