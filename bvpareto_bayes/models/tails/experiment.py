"""Simulation studies of the tail families."""

from typing import Any, cast

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.experiment import Experiment
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.frozen import TailDistribution
from bvpareto_bayes.models.tails.problem import parameters_of
from bvpareto_bayes.priors import Beta, LogNormal, Normal, Prior
from bvpareto_bayes.records.labels import per_column

_USUAL_QUANTILE = 0.8


class TailExperiment(Experiment[TailDistribution]):
    def checked_options(self) -> dict[str, Any]:
        """The fit gets the law's own margins, and fixed thresholds: by default a whole law's 0.8 quantile."""
        options, law = {"margins": "gpd"} | dict(self.options), self.law
        if options.get("threshold") is None:
            usual = np.where(law.params.zeta < 1, 1 - law.params.zeta, _USUAL_QUANTILE)
            levels = per_column("threshold_quantile", options.pop("threshold_quantile", usual), law.columns)
            options["threshold"] = [float(law.marginal(j).ppf(level)) for j, level in enumerate(levels)]
        if np.any(per_column("threshold", options["threshold"], law.columns) < law.params.threshold):
            raise OptionError("The model's threshold is below the simulated law's own, where it has no tail. Raise it.")
        return options

    @property
    def _threshold(self) -> np.ndarray:
        return per_column("threshold", self.options["threshold"], self.law.columns)

    def truth(self) -> Values:
        """Above a higher threshold the law is the same family, with a smaller ``zeta`` and another ``sigma``."""
        p = self.law.params
        zeta = np.array([self.law.marginal(j).sf(level) for j, level in enumerate(self._threshold)])
        return {name: self.law.values[name] for name in self.parameters()} | {
            "zeta": zeta,
            "sigma": p.sigma + p.xi * (self._threshold - p.threshold),
        }

    def parameters(self) -> dict[str, Parameter]:
        return parameters_of((self.law.family,))

    def default_priors(self) -> PriorSet:
        """``zeta`` keeps near its true value, since a sample with a handful of exceedances is refused."""
        truth = self.truth()
        zeta = tuple(Beta(10 / (1 - each + 0.01), 10 / each) for each in truth["zeta"])
        return {
            "zeta": zeta,
            "sigma": tuple(LogNormal(np.log(each), 1) for each in truth["sigma"]),
            "xi": (Normal(0, 0.5),) * self.law.dim,
        } | {name: (cast(Prior, each.prior),) for name, each in self.law.family.dependence.parameters.items()}

    def truth_at(self, drawn: Values) -> Values:
        return drawn | {"threshold": self._threshold}


EXPERIMENT = TailExperiment
