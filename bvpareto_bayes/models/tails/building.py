"""One tail family as a ``pm.Model``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvpareto_bayes.models.building import free, new_model
from bvpareto_bayes.models.building.effects import with_effects
from bvpareto_bayes.models.tails.distributions import BY_FAMILY
from bvpareto_bayes.models.tails.family import Parameters
from bvpareto_bayes.models.tails.likelihood import log_rectangle, log_unhidden
from bvpareto_bayes.models.tails.margins import BOTTOM, TOP
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.support.types import Array


def pymc_model(problem: TailProblem) -> pm.Model:
    sample = problem.sample
    with new_model(problem) as model:
        own = {name: each for name, each in problem.parameters.items() if name not in problem.terms.parameters}
        parameters = {name: with_effects(problem, name, free(problem, name), own[name].support) for name in own}
        places = problem.grades
        if (breaks := parameters.pop("body", None)) is not None:
            places = problem.placing.places(pt, sample.values, sample.recorded, breaks)
            pm.Potential("classes", _of_classes(problem, Parameters(problem.threshold, **parameters), breaks))
        rows = {"observed": np.ascontiguousarray(sample.values), "dims": ("row", "margin"), **places._asdict()}
        BY_FAMILY[problem.families[0].name]("x", problem.threshold, **parameters, **sample.recorded._asdict(), **rows)
    return model


def _of_classes(problem: TailProblem, p: Parameters, breaks: Array) -> Array:
    """What the rows' `Rectangles` have that their own log probabilities lack."""
    rectangles, (family,) = problem.rectangles, problem.families

    def ends(place: np.ndarray) -> list[Array]:
        return [problem.placing.placed(pt, end[place], breaks) for end in rectangles[:2]]

    place = rectangles.place[2:]
    (lower, upper), whole = ends(place), ((rectangles.lower == BOTTOM) & (rectangles.upper == TOP))[place]
    if whole.any(axis=-1).all():  # Each is of one margin alone, which spares a large graph.
        telling = pt.log(pt.where(whole, 1.0, upper - lower)).sum(axis=-1)
    else:
        telling = log_rectangle(pt, family, p, lower, upper)
    return (telling.sum(axis=-1) * rectangles.signs[2:]).sum() + log_unhidden(pt, *ends(rectangles.place[0])).sum()
