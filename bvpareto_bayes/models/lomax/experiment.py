"""Simulation studies of Lomax samples."""

import numpy as np
import pandas as pd

from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.experiment import Experiment
from bvpareto_bayes.models.lomax.frozen import Groups
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.priors import Gamma, LogNormal
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import Table


class LomaxExperiment(Experiment[Groups]):
    def simulate(self, rows: int, rng: np.random.Generator) -> Table:
        """``rows`` units in each group."""
        return pd.DataFrame({"time": self.law.rvs(rows, rng).ravel(), "group": np.tile(self.law.columns, rows)})

    def truth(self) -> Values:
        return self.law.values | {"sigma": 1 / self.law.values["beta"]}

    def parameters(self) -> dict[str, Parameter]:
        return LomaxProblem(Sample(np.empty((0, 1)), ("time",)), self.law.columns).parameters

    def default_priors(self) -> prior_sets.PriorSet:
        rates = tuple(LogNormal(np.log(beta), 1) for beta in self.law.values["beta"])
        return {"alpha": (Gamma(1, 0.05),) * self.law.dim, "beta": rates}


EXPERIMENT = LomaxExperiment
