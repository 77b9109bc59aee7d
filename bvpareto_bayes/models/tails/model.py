"""The tail families as a `Kind`: which model some data, or a stored result, call for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models import prior_sets, registry
from bvpareto_bayes.models.tails.base import FIRST_AVERAGED, TailModel
from bvpareto_bayes.models.tails.family import AVERAGE, MARGINS, family_named
from bvpareto_bayes.models.tails.margins import Pareto
from bvpareto_bayes.models.tails.preparation import check_selection, margins_asked, prepare, ranking_notes
from bvpareto_bayes.models.tails.problem import QUIET
from bvpareto_bayes.models.tails.trend import Trend
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.types import Table


def _names(family: str, columns: int, averaged: Sequence[str]) -> Sequence[str]:
    return averaged if family == AVERAGE and columns > 1 else [family]


class Tails(TailModel):
    """One or two columns are of this class. More are a `VineModel`, which is slower to import."""

    title: ClassVar = "the tail families"
    options: ClassVar = ("threshold", "threshold_quantile", "margins", "below", "resolution", "selected")
    observed: ClassVar = "x"
    power_tails: ClassVar = False
    remedy: ClassVar = "Try higher thresholds, with bv.plots.parameter_stability and bv.plots.chi as guides."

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
        names = _names(stored["family"], sample.margins, stored.get("families", FIRST_AVERAGED))
        names = [family for family, _ in stored["vine"]["choices"][1:]] if "vine" in stored else names
        for name in (name for name in names if name not in registry.FAMILIES):
            raise DataError(f"This result averages over the family {name!r}, which this release lacks. Upgrade.")
        levels, margins = tuple(map(tuple, stored.get("levels", [()] * sample.margins))), stored.get("margins")
        fields: dict[str, Any] = {name: np.array(stored[name]) for name in ("knots", "anchor") if name in stored}
        fields |= {"trend": Trend(*map(np.array, stored["trend"]))} if "trend" in stored else {}
        if "vine" in stored:
            from bvpareto_bayes.models.tails.vine.model import VineModel, restored

            return VineModel(
                sample, restored(MARGINS[stored["margins"]], sample.margins, stored), levels, priors, **fields
            )
        families = tuple(family_named(name, margins or Pareto.name) for name in names)
        return cls(sample, families, levels, priors, has_quiet=QUIET in priors, raw_body=margins is None, **fields)

    @classmethod
    def following(cls, options: FitOptions) -> tuple[str, ...]:
        return ("mu", "sigma") if margins_asked(options).is_whole else ("threshold", "zeta", "sigma")

    @classmethod
    def estimators(cls) -> tuple[str, ...]:
        return ()


MODEL = Tails
