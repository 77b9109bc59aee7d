"""Censored Lomax samples as a ``pm.Model``."""

from typing import TYPE_CHECKING

import pymc as pm

from bvpareto_bayes.models.building import free, new_model
from bvpareto_bayes.models.building.effects import with_effects
from bvpareto_bayes.models.lomax.distributions import Lomax
from bvpareto_bayes.priors import POSITIVE

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


def pymc_model(problem: "LomaxModel") -> pm.Model:
    with new_model(problem) as model:
        alpha, beta = free(problem, "alpha"), free(problem, "beta")
        pm.Deterministic("sigma", 1 / beta, dims="group")
        each = (
            with_effects(problem, "alpha", alpha[problem.group], POSITIVE),
            beta[problem.group] / with_effects(problem, "sigma", 1.0, POSITIVE),
        )
        marks = {name: array[:, 0] for name, array in problem.sample.marks.items()}
        Lomax("time", *each, **marks, observed=problem.time, dims="row")
    return model
