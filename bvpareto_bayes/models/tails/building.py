"""One tail family as a ``pm.Model``."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvpareto_bayes.models.building import free, new_model, with_effects
from bvpareto_bayes.models.building.compiled import Compiled
from bvpareto_bayes.models.tails.distributions import distribution_of
from bvpareto_bayes.models.tails.likelihood import Joint, log_unhidden
from bvpareto_bayes.models.tails.marginals import QUIET
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD
from bvpareto_bayes.models.tails.target import target_of
from bvpareto_bayes.models.tails.views import taken_as_known
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.support.types import Array

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.base import TailModel


def pymc_model(model: "TailModel", compiled: bool = False) -> pm.Model:
    """If it is ``compiled``, the kernel takes the place of the rows."""
    with new_model(model) as built:
        usual = {name: free(model, name) for name in model.own_parameters}
        own = {
            name: with_effects(model, name, usual[name], each.support, each.link)
            for name, each in model.families[0].parameters.items()
        }
        body = {name: with_effects(model, name, 0.0, REAL) for name in (LEVEL, SPREAD) if name in model.terms.designs}
        for k, view in enumerate(model.views):
            level = model.margin(pt, usual | taken_as_known(model), view.column).level(-np.log(view.probability))
            pm.Potential(f"view_{k}", view.prior.terms(REAL).log_density(pt, level))
        if compiled:
            likelihood = Compiled(partial(target_of, model, False, False), model.parameters, model.start())
            pm.Potential("rows", likelihood.of(built.named_vars))
            return built
        sample, (family,) = model.fitted, model.families
        law, places = family.at(usual | own | model.fixed | body, pt), model.grades
        if any(model.levels):
            places = model.ranks.places(pt, sample.values, sample.recorded, law.values)
            pm.Potential("classes", _of_classes(model, law))
        if model.is_selected:  # What events have that their log probabilities as rows lack.
            weight = usual.get(QUIET, 0.0) * usual["zeta"].sum()
            kept = model.quiet * pt.log(weight / law.corner) if model.has_quiet else np.zeros(sample.rows)
            pm.Potential("selection", (kept - pt.log(1 - law.corner + weight)).sum())
        rows = {"observed": np.ascontiguousarray(sample.values), "dims": ("row", "margin"), **places._asdict()}
        fixed = {name: model.fixed[name] for name in family.margin.fixed}
        distribution_of(family.name, family.margin.name)("x", **fixed, **own, **sample.recorded._asdict(), **rows)
    return built


def _of_classes(model: "TailModel", law: Joint) -> Array:
    """What the rows' `Rectangles` have that their own log probabilities lack."""
    rectangles = model.rectangles

    def ends(place: np.ndarray) -> list[Array]:
        return [model.ranks.placed(pt, end[place], law.values) for end in rectangles[:2]]

    place = rectangles.place[2:]
    (lower, upper), whole = ends(place), ((rectangles.lower == BOTTOM) & (rectangles.upper == TOP))[place]
    if np.all(np.sum(~whole, axis=-1) <= 1):  # Each is of one margin alone, which spares a large graph.
        telling = pt.log(pt.where(whole, 1.0, upper - lower)).sum(axis=-1)
    else:
        telling = law.log_rectangle(lower, upper)
    return (telling.sum(axis=-1) * rectangles.signs[2:]).sum() + log_unhidden(pt, *ends(rectangles.place[0])).sum()
