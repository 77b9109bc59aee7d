"""One tail family as a ``pm.Model``."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvpareto_bayes.models.building import free, new_model, with_effects
from bvpareto_bayes.models.building.compiled import Compiled
from bvpareto_bayes.models.tails.distributions import distribution_of
from bvpareto_bayes.models.tails.likelihood import Joint, log_unhidden
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP
from bvpareto_bayes.models.tails.problem import QUIET, TailProblem
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD
from bvpareto_bayes.models.tails.target import target_of
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.support.types import Array


def pymc_model(problem: TailProblem) -> pm.Model:
    sample, (family,) = problem.fitted, problem.families
    with new_model(problem) as model:
        usual = {name: free(problem, name) for name in problem.own_parameters}
        own = {
            name: with_effects(problem, name, usual[name], each.support, each.link)
            for name, each in family.parameters.items()
        }
        law, places = family.at(usual | own | problem.fixed | _of_the_body(problem), pt), problem.grades
        if any(problem.levels):
            places = problem.ranks.places(pt, sample.values, sample.recorded, law.values)
            pm.Potential("classes", _of_classes(problem, law))
        if problem.is_selected:  # What events have that their log probabilities as rows lack.
            weight = usual.get(QUIET, 0.0) * usual["zeta"].sum()
            kept = problem.quiet * pt.log(weight / law.corner) if problem.has_quiet else np.zeros(sample.rows)
            pm.Potential("selection", (kept - pt.log(1 - law.corner + weight)).sum())
        rows = {"observed": np.ascontiguousarray(sample.values), "dims": ("row", "margin"), **places._asdict()}
        fixed = {name: problem.fixed[name] for name in family.margin.fixed}
        distribution_of(family)("x", **fixed, **own, **sample.recorded._asdict(), **rows)
    return model


def compiled_model(problem: TailProblem) -> pm.Model:
    """The same posterior, with the kernel in place of the rows."""
    with new_model(problem) as model:
        for name, each in problem.own_parameters.items():
            with_effects(problem, name, free(problem, name), each.support)
        _of_the_body(problem)
        likelihood = Compiled(partial(target_of, problem, False, False), problem.parameters, problem.start())
        pm.Potential("rows", likelihood.of(model.named_vars))
    return model


def _of_the_body(problem: TailProblem) -> dict[str, Array]:
    """What the covariates do below the thresholds, if their effects there are sampled."""
    return {name: with_effects(problem, name, 0.0, REAL) for name in (LEVEL, SPREAD) if name in problem.terms.designs}


def _of_classes(problem: TailProblem, law: Joint) -> Array:
    """What the rows' `Rectangles` have that their own log probabilities lack."""
    rectangles = problem.rectangles

    def ends(place: np.ndarray) -> list[Array]:
        return [problem.ranks.placed(pt, end[place], law.values) for end in rectangles[:2]]

    place = rectangles.place[2:]
    (lower, upper), whole = ends(place), ((rectangles.lower == BOTTOM) & (rectangles.upper == TOP))[place]
    if np.all(np.sum(~whole, axis=-1) <= 1):  # Each is of one margin alone, which spares a large graph.
        telling = pt.log(pt.where(whole, 1.0, upper - lower)).sum(axis=-1)
    else:
        telling = law.log_rectangle(lower, upper)
    return (telling.sum(axis=-1) * rectangles.signs[2:]).sum() + log_unhidden(pt, *ends(rectangles.place[0])).sum()
