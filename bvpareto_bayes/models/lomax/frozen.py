"""Lomax groups, frozen."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.frozen import Frozen, columns_of
from bvpareto_bayes.models.lomax.law import Group, LomaxLaw
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.priors import POSITIVE, Gamma, LogNormal
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.records.sample import Sample


class Groups(Frozen[LomaxLaw]):
    """Independent Lomax lifetimes, one from each group."""

    takes = ("alpha", "beta")

    @classmethod
    def of(cls, family: str, given: Mapping[str, object]) -> Self:
        if lacking := [name for name in cls.takes if name not in given]:
            raise OptionError(f"The {family} family needs {' and '.join(lacking)}.")
        count = len(given["alpha"]) if labelled(given["alpha"]) is not None else np.size(given["alpha"])  # type: ignore[arg-type]
        numbered = [f"g{i + 1:0{len(str(count))}}" for i in range(count)]  # In sorted order, as a fit has them.
        groups = columns_of([*given.values(), dict.fromkeys(numbered)], count)
        values = {name: per_column(name, given[name], groups, positive=True) for name in cls.takes}
        return cls(family, groups, values, LomaxLaw(**values))

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys((*self.takes, "sigma"), ("group",))

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"group": list(self.columns)}

    def data_set(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        """``rows`` units in each group."""
        return pd.DataFrame({"time": self.rvs(rows, rng).ravel(), "group": np.tile(self.columns, rows)})

    def truth(self, options: Mapping[str, Any]) -> Values:
        return self.values | {"sigma": 1 / self.values["beta"]}

    def calibration(self, options: Mapping[str, Any]) -> tuple[dict[str, Parameter], PriorSet]:
        rates = tuple(LogNormal(np.log(beta), 1) for beta in self.values["beta"])
        priors: PriorSet = {"alpha": (Gamma(1, 0.05),) * self.dim, "beta": rates}
        return dict.fromkeys(priors, Parameter(POSITIVE, ("group",), self.dim)), priors

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        return self._rows(lambda rows: Group(**self.values).logcdf(rows).sum(axis=-1), x)

    def sample(self, rows: int, rng: np.random.Generator) -> Sample:
        return Sample(self.rvs(rows, rng).reshape(-1, 1), ("time",), group=np.tile(np.arange(self.dim), rows))


FROZEN = Groups
