"""From a user's data and options to the model of any family."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, cast

from bvpareto_bayes.errors import DataWarning, EstimateWarning, OptionError
from bvpareto_bayes.inference.covariates import prepare_with_terms
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.model import Model, noted
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.options import DataOptions, FitOptions, declared, word
from bvpareto_bayes.records.dating import Record, clustering, dated
from bvpareto_bayes.records.formulas import formulas_in
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.support.types import Table

_OF_EVERY_MODEL = ("columns", "missing", "na_values", "read_options", "covariates", *MARKS)


def prepare(data: Table, family: str, options: Mapping[str, Any]) -> Model:
    """The model that the arguments of `fit` or `mle` describe."""
    kind = registry.model_class(family)
    data, options, record = dated(data, options)
    stated = {name: option for name, option in declared(DataOptions).items() if options.get(name) is not None}
    given = [name for name, option in stated.items() if option.default is None or word(name, options) != option.default]
    if foreign := [name for name in given if name not in (*_OF_EVERY_MODEL, *kind.options)]:
        kinds = map(registry.model_class, registry.FAMILIES)
        takers = " and ".join(dict.fromkeys(other.title for other in kinds if foreign[0] in other.options))
        raise OptionError(f"{foreign[0]} does not apply to {kind.title}: it is for {takers} only. Leave it out.")
    if isinstance(bare := options.get("covariates"), str):
        options = {**options, "covariates": dict.fromkeys(kind.following(cast(FitOptions, options)), bare)}
    if formulas_in(options.get("covariates")):
        model = prepare_with_terms(kind, data, family, cast(FitOptions, options))
    else:
        model = kind.prepare(data, family, cast(FitOptions, options))
    if record is not None:
        model = _with_calendar(model, record)
    if not model.sample.is_plain and model.sample.absent.any(axis=1).all():
        note = "No row has both values, so their dependence rests on the prior and on the family's form."
        return noted(model, note, EstimateWarning)
    return model


def _with_calendar(model: Model, record: Record) -> Model:
    if model.sample.group is not None and len(model.names) > 1:
        raise OptionError("time and years apply to one sample, and these groups are separate ones. Fit each alone.")
    model = reduce(noted, record.notes, model.with_sample(replace(model.sample, calendar=record.calendar)))
    doubts = [
        *record.doubts,
        *clustering(model.sample),
        *(Occurrence(model).doubts() if record.calendar else ()),
    ]
    return reduce(lambda each, doubt: noted(each, doubt, DataWarning), doubts, model)
