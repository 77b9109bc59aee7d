"""The tail families as a kind of `Model`: which model some data, or a stored result, call for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models import prior_sets, registry
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.family import AVERAGE, MARGINS, family_named
from bvpareto_bayes.models.tails.preparation import check_selection, margins_asked, prepare, ranking_notes
from bvpareto_bayes.models.tails.problem import QUIET
from bvpareto_bayes.models.tails.trend import Trend
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.priors import Support
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import Table


def _names(family: str, columns: int, averaged: Sequence[str]) -> Sequence[str]:
    return averaged if family == AVERAGE and columns > 1 else [family]


class Tails(TailModel):
    """One or two columns are of this class. More are a `VineModel`, which is slower to import."""

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> TailModel:
        sample, margin, fields = prepare(data, options)
        if sample.margins == 1 and family != AVERAGE:
            raise OptionError(
                f"The {family} family joins two columns, and there is one. Fit it with family={AVERAGE!r}."
            )
        names = _names(family, sample.margins, registry.COPULAS)
        if sample.margins > 2:
            from bvpareto_bayes.models.tails.vine.model import VineModel, unfitted

            return VineModel(sample, unfitted(family, margin, sample.margins, names), **fields).with_priors(
                options.get("priors")
            )
        model = cls(sample, tuple(family_named(name, margin.name) for name in names), **fields)
        if model.is_selected:
            check_selection(model)
            model = replace(model, has_quiet=bool(model.quiet.any()))
        return replace(model, notes=(*model.notes, *ranking_notes(model))).with_priors(options.get("priors"))

    @classmethod
    def restore(cls, sample: Sample, priors: prior_sets.PriorSet, stored: Mapping[str, Any]) -> TailModel:
        names = _names(stored["family"], sample.margins, stored.get("families", ()))
        names = [family for family, _ in stored["vine"]["choices"][1:]] if "vine" in stored else names
        for name in (name for name in names if name not in registry.FAMILIES):
            raise DataError(f"This result averages over the family {name!r}, which this release lacks. Upgrade.")
        levels, margins = tuple(map(tuple, stored["levels"])), stored["margins"]
        fields: dict[str, Any] = {name: np.array(stored[name]) for name in ("knots", "anchor") if name in stored}
        fields |= {"trend": Trend(*map(np.array, stored["trend"]))} if "trend" in stored else {}
        fields |= {"by_copula": stored["by_copula"], "tau_link": stored["tau_link"] and Support(*stored["tau_link"])}
        if "vine" in stored:
            from bvpareto_bayes.models.tails.vine.model import VineModel, restored

            return VineModel(
                sample, restored(MARGINS[stored["margins"]], sample.margins, stored), levels, priors, **fields
            )
        families = tuple(family_named(name, margins) for name in names)
        return cls(sample, families, levels, priors, has_quiet=QUIET in priors, **fields)

    @classmethod
    def following(cls, options: FitOptions) -> tuple[str, ...]:
        return ("mu", "sigma") if margins_asked(options).is_whole else ("threshold", "zeta", "sigma")


MODEL = Tails
