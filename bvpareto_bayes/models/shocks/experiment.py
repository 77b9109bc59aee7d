"""Simulation studies of the shock families."""

from typing import Any

import numpy as np

from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.experiment import Experiment
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.shocks.frozen import Distribution
from bvpareto_bayes.models.shocks.preparation import with_margins
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.priors import Beta, GammaDirichlet, LogNormal, Normal, Prior
from bvpareto_bayes.records.sample import Sample


class ShockExperiment(Experiment[Distribution]):
    def usual_options(self) -> dict[str, Any]:
        """Margins that are fixed by default are fixed at the truth; and ``"auto"`` chooses among the shocks."""
        p = self.law.params
        return {"loc": p.mu.tolist(), "scale": p.sigma.tolist()} if self.law.family.standard else {"below": "drop"}

    def _problem(self) -> ShockProblem:
        sample = Sample(np.empty((0, self.law.dim)), self.law.columns)
        return with_margins(sample, self.law.family, self.options.get("loc"), self.options.get("scale"))

    def parameters(self) -> dict[str, Parameter]:
        return self._problem().parameters

    def default_priors(self) -> prior_sets.PriorSet:
        p, problem = self.law.params, self._problem()
        defaults: dict[str, tuple[Prior, ...]] = {
            "alpha": (GammaDirichlet(),),
            "theta": (Beta(),),
            "c": (LogNormal(0, 0.5),),
        }
        defaults["mu"] = tuple(map(Normal, p.mu, p.sigma))
        defaults["sigma"] = tuple(LogNormal(np.log(sigma), 1) for sigma in p.sigma)[: problem.sizes.get("sigma")]
        return defaults

    def truth_at(self, drawn: Values) -> Values:
        return {name: value for name, value in self._problem().completed(drawn)._asdict().items() if value is not None}


EXPERIMENT = ShockExperiment
