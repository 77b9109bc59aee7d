"""From the pooled terms of formulas to a `Pool`. Every doubt about the groups is raised here."""

from collections.abc import Mapping

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.covariates.pool import Part, Pool
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.formulas.parsing import Pooling, formula_of

_OF_SLOPES = 0.2
"""The scale of the prior of a slope's spread over that of its parameter's, for one sd of its term."""
_FEWEST, _MOST_PARTS = 3, 12


def pool_of(model: Model, pooled: Mapping[str, Pooling], designs: Mapping[str, Design]) -> Pool:
    """That of a model that has no terms yet."""
    sample, parts = model.sample, []
    names, x = [kind.name for kind in sample.kinds], sample.covariates
    assert x is not None
    if reason := model.cannot_pool:
        raise OptionError(reason)
    (group, *others), places = {each.group for each in pooled.values()}, {each.place for each in pooled.values()} - {()}
    if others or len(places) > 1:
        raise OptionError("All the formulas must pool by one column of groups, and have the same gp if they have any.")
    if (count := len(sample.kinds[names.index(group)].levels)) < _FEWEST:
        raise DataError(
            f"{group!r} has {count} level(s), and pooling needs {_FEWEST}. Leave it out, or add it as a plain term."
        )
    for name, pooling in pooled.items():
        link, slopes = model.links[name], {"": 1.0}
        if name in designs and group in designs[name].formula.columns:
            raise OptionError(f"{group!r} is both a group and a plain term in the formula of {name}. Keep one.")
        if pooling.slopes:
            spreads = dict(zip(designs[name].terms, designs[name].spreads, strict=True))
            slopes |= {
                term: _OF_SLOPES / spreads[term]
                for term in Design.of(formula_of(pooling.slopes), x, sample.kinds).terms
            }
        labels = model.coords[link.dims[0]] if link.dims and not link.shared else [""]
        for term, share in slopes.items():
            for label, unit in zip(labels, link.units or [1.0] * len(labels), strict=True):
                scale = unit * share * link.among_groups
                parts.append(Part(name, label, term, scale, bool(pooling.place) and not term))
    if len(parts) > _MOST_PARTS:
        raise DataError(
            f"Each group would have {len(parts)} effects, and the limit is {_MOST_PARTS}. Pool fewer terms."
        )
    pool = Pool.of(sample, model.links, names.index(group), parts, map(names.index, next(iter(places), ())))
    for j in pool.place:
        if sample.kinds[j].kind != "number":
            raise DataError(f"gp takes coordinates, and {names[j]!r} does not hold numbers.")
    groups = x[:, pool.group].astype(int)
    rows = np.bincount(groups)
    for j, changes in enumerate(np.isnan(pool.settings).T):
        # A column that is fixed in nearly every group describes the groups, so the rest are slips.
        if changes.any() and (j in pool.place or changes.sum() < 0.1 * np.sum(rows > 4)):
            raise DataError(
                f"{names[j]!r} changes between the rows of {group} {pool.labels[changes.argmax()]!r}, and describes "
                f"the {group}. Give it one value there; or if the {group} has moved or changed, give each part a name."
            )
    if sample.floor is not None:
        above = sample.exceeding.any(axis=1)
        high = np.bincount(groups, above)
        if (whole := (rows >= 20) & (high > np.maximum(0.9, 2 * above.mean()) * rows)).any():
            raise DataError(
                f"Nearly all the rows of {group} {pool.labels[whole.argmax()]!r} exceed the threshold, so they are no "
                "tail. Add a term for the groups' sizes, such as log(area), which the threshold will follow."
            )
    if pool.place and len(pool.knots) < _FEWEST:
        raise DataError(f"gp needs {_FEWEST} different places, and there are {len(pool.knots)}. Leave it out.")
    return pool
