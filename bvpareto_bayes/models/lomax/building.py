"""Censored Lomax samples as a ``pm.Model``."""

import numpy as np
import pymc as pm

from bvpareto_bayes.models.building import Builder
from bvpareto_bayes.models.lomax.distributions import Lomax
from bvpareto_bayes.models.lomax.problem import LomaxProblem


def pymc_model(problem: LomaxProblem) -> pm.Model:
    """The model of censored Lomax samples."""
    with pm.Model(coords=problem.coords | {"row": np.arange(len(problem.time))}, model=None) as model:
        build = Builder(model)
        alpha, beta = (build.vector(name, problem.priors[name], "group") for name in ("alpha", "beta"))
        pm.Deterministic("sigma", 1 / beta, dims="group")
        Lomax(
            "time",
            alpha[problem.group],
            beta[problem.group],
            censored=problem.censored,
            observed=problem.time,
            dims="row",
        )
    return model
