"""One tail family as a ``pm.Model``."""

from collections.abc import Mapping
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
from bvpareto_bayes.models.tails.views import level_of, taken_as_known
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.support.types import Array

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.base import TailModel


def pymc_model(model: "TailModel") -> pm.Model:
    sample, (family,) = model.fitted, model.families
    with new_model(model) as built:
        usual = {name: free(model, name) for name in model.own_parameters}
        _add_views(model, usual)
        own = {
            name: with_effects(model, name, usual[name], each.support, each.link)
            for name, each in family.parameters.items()
        }
        law, places = family.at(usual | own | model.fixed | _of_the_body(model), pt), model.grades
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


def compiled_model(model: "TailModel") -> pm.Model:
    """The same posterior, with the kernel in place of the rows."""
    with new_model(model) as built:
        for name, each in model.own_parameters.items():
            with_effects(model, name, free(model, name), each.support)
        _of_the_body(model)
        _add_views(model, built.named_vars)
        likelihood = Compiled(partial(target_of, model, False, False), model.parameters, model.start())
        pm.Potential("rows", likelihood.of(built.named_vars))
    return built


def _add_views(model: "TailModel", parameters: Mapping[str, Array]) -> None:
    for k, view in enumerate(model.views):
        level = level_of(
            pt, model.margin, {**parameters, **taken_as_known(model)}, view.column, -np.log(view.probability)
        )
        pm.Potential(f"view_{k}", view.prior.terms(REAL).log_density(pt, level))


def _of_the_body(model: "TailModel") -> dict[str, Array]:
    """What the covariates do below the thresholds, if their effects there are sampled."""
    return {name: with_effects(model, name, 0.0, REAL) for name in (LEVEL, SPREAD) if name in model.terms.designs}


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
