"""One tail family as a ``pm.Model``."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from bvpareto_bayes.models.building import free, new_model
from bvpareto_bayes.models.links import Mover
from bvpareto_bayes.models.tails.distributions import BY_FAMILY

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.model import TailModel


def pymc_model(problem: "TailModel", move: Mover) -> pm.Model:
    sample = problem.sample
    with new_model(problem) as model:
        parameters = {name: move(name, free(problem, name), each.support) for name, each in problem.parameters.items()}
        rows = {"observed": np.ascontiguousarray(sample.values), "dims": ("row", "margin")}
        rows |= zip(("beneath", "entered"), problem.placing, strict=True)
        BY_FAMILY[problem.name](problem.observed, problem.threshold, **parameters, **sample.recorded._asdict(), **rows)
    return model
