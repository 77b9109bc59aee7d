"""From a user's data and options to the model of any family."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any, cast

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, InputError, OptionError, collected
from bvpareto_bayes.inference.advice import REPLICATES, misfits
from bvpareto_bayes.inference.covariates import prepare_with_terms
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.estimate import DIRECT, Stopping
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.models.parameters import flatten
from bvpareto_bayes.options import DataOptions, FitOptions, declared, word
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.formulas.parsing import formula_of, formulas_in
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.records.time import steadiness
from bvpareto_bayes.records.time.dating import dated, keeps_every_row
from bvpareto_bayes.records.time.maxima import are_asked
from bvpareto_bayes.support.limits import MAX_MARGINS
from bvpareto_bayes.support.types import Table

_OF_SHOCKS = {"alpha", "alpha_effect", "theta", "c"}
_OF_ANY_FAMILY = (None, "auto", "collapsed", "nuts", DIRECT)
_TIES = "Many rows lie exactly on one line: they are ties, which {} only imitates with strong dependence."


def usual_family(family: str, options: Mapping[str, Any]) -> str:
    """``"tail"`` for ``"auto"``, unless an argument belongs to the shock families, which then choose."""
    named = {name for key in ("priors", "covariates") if isinstance(options.get(key), Mapping) for name in options[key]}
    for_shocks = (
        any(options.get(name) is not None for name in ("loc", "scale", "below"))
        or options.get("empirical_bayes")
        or options.get("method") not in _OF_ANY_FAMILY
        or named & {*_OF_SHOCKS, *["mu"] * (np.size(options.get("columns") or [0, 1]) > 1)}
    )
    return (
        registry.TAIL
        if family == registry.AUTO and (options.get("margins") or are_asked(options) or not for_shocks)
        else family
    )


def with_ties(tail: Model, prepare: Callable[[str], Model] | None) -> Model:
    """A tail model, with a word on any tie line; or a shock model that it may ``prepare``, if that fits the rows."""
    if tail.sample.margins > (MAX_MARGINS if prepare else 2) or not _has_tie_line(tail.sample):
        return tail
    note = _TIES.format(tail.name)
    if prepare is None:
        return tail.noted(f"{note} A common shock makes ties: try family='marshall-olkin'.", DataWarning)
    with suppress(InputError), collected():
        tied = prepare(registry.AUTO)
        values = tied.estimate(DIRECT, Stopping(1e-4, 2000)).values
        draws = {name: np.broadcast_to(x, (REPLICATES, *np.shape(x))) for name, x in values.items()}
        if np.isfinite(flatten(values)).all() and not any(misfits(tied, draws)):
            return tied
    return tail.noted(f"{note} The family that has ties, marshall-olkin, does not fit these rows.")


def _has_tie_line(sample: Sample) -> bool:
    if sample.margins < 2:
        return False
    recordings = [grid.inspect(sample.observed(j)) for j in range(sample.margins)]
    return rivals.join(subsample(sample.complete, 500), recordings, None, None, anchors=(8, 120)) is not None


_OF_EVERY_MODEL = ("columns", "missing", "na_values", "read_options", "covariates", "caps", *MARKS)


def prepare(data: Table, family: str, options: Mapping[str, Any]) -> Model:
    """The model that the arguments of `fit` or `mle` describe."""
    chosen = usual_family(family, options)
    kind = registry.model_class(chosen)
    if not kind.power_tails and are_asked(options):
        options = {**options, "margins": "gev"}
    if isinstance(bare := options.get("covariates"), str):
        options = {**options, "covariates": _spread(kind, options, bare)}
    rows, own, record = dated(data, options, of_tail=not kind.power_tails)
    if isinstance(bare, str):  # The rows may have turned out to be maxima.
        own["covariates"] = _spread(kind, own, bare)
    model = _model(rows, own, chosen)
    if not kind.power_tails:
        shocks = own | {"covariates": {"sigma": bare}} if isinstance(bare, str) else own
        model = with_ties(model, partial(_model, rows, shocks) if chosen != family else None)
    model = reduce(Model.noted, record.notes, model)
    for doubt in record.doubts:
        model = model.noted(doubt, DataWarning)
    if record.calendar is not None:
        model = _with_steadiness(model, options)
    if not keeps_every_row(options):
        model = _with_independence(model, isinstance(getattr(data, "index", None), pd.DatetimeIndex))
    if model.sample.missing and model.sample.group is None:
        model = model.noted(f"{model.sample.missing:,} row(s) with a missing value were left out.")
    if not model.sample.is_plain and model.sample.absent.any(axis=1).all():
        note = "No row has all its values, so their dependence rests on the prior and on the family's form."
        return model.noted(note, EstimateWarning)
    return model


def _spread(kind: type[Model], options: Mapping[str, Any], bare: str) -> dict[str, str]:
    """A bare formula, by parameter."""
    found, pooling = dict.fromkeys(kind.following(cast(FitOptions, options)), bare), formula_of(bare).pooling
    return found | dict.fromkeys(kind.shapes if pooling.group else (), pooling.text)


def _model(data: Table, options: Mapping[str, Any], family: str) -> Model:
    kind = registry.model_class(family)
    for name, option in declared(DataOptions).items():
        is_given = word(name, options) != option.default if option.default else options.get(name) is not None
        if is_given and name not in (*_OF_EVERY_MODEL, *kind.options):
            kinds = map(registry.model_class, registry.FAMILIES)
            takers = " and ".join(dict.fromkeys(other.title for other in kinds if name in other.options))
            raise OptionError(f"{name} does not apply to {kind.title}: it is for {takers} only. Leave it out.")
    if formulas_in(options.get("covariates")):
        return prepare_with_terms(kind, data, family, cast(FitOptions, options))
    return kind.prepare(data, family, cast(FitOptions, options))


def _with_steadiness(model: Model, options: Mapping[str, Any]) -> Model:
    """Refuse a record from which a year's rows cannot be told. The term ``1`` takes it as it is."""
    sample, occurrence = model.sample, Occurrence(model.sample, model.terms)
    calendar, formulas = occurrence.calendar, formulas_in(options.get("covariates")).values()
    if sample.group is not None and len(model.names) > 1:
        raise OptionError("time and years apply to one sample, and these groups are separate ones. Fit each alone.")
    occurrence.refuse_unexposed()
    if calendar.run_length and len(occurrence.known) < occurrence.covariates.shape[1] and sample.times is not None:
        raise OptionError(
            "These events were selected by fixed levels, and their list does not show how often each value of a "
            "covariate came. Fit the series itself, with time=, run_length= and the covariates among its columns."
        )
    is_series = calendar.regular or calendar.run_length
    if is_series and options.get("years") is None:
        steadiness.refuse_lost_seasons(sample)
    if not any(re.search(r"(^|\+) *1 *($|\+)", each.code) for each in formulas if not each.pooling.is_alone):
        if is_series and not occurrence.is_seasonal:
            steadiness.refuse_uneven_seasons(sample)
        steadiness.refuse_trend(sample, occurrence.shared_out, occurrence.known)
    if calendar.years >= 1.95:
        return model
    doubt = (
        f"Only {calendar.years:.2g} years were observed. Under two years cannot show how the years and the seasons "
        "differ, so answers in years may be far off, beyond their intervals."
    )
    return model.noted(doubt, DataWarning)


def _with_independence(model: Model, has_dates: bool) -> Model:
    """A series with a ``time`` has been declustered by now. Other rows that cluster may be readings, or events."""
    sample = model.sample
    calendar = sample.calendar
    is_series = calendar is not None and (calendar.run_length or (calendar.regular and sample.times is not None))
    if is_series or sample.selected is not None or not (has_dates or calendar) or not steadiness.rows_cluster(sample):
        return model
    if sample.times is None:
        raise DataError(
            "High values follow each other far more often than chance allows. If the rows are the readings of a "
            "series, pass run_length='auto' to fit the peaks of its events. If each is an event, as in a list that is "
            "sorted by another column, pass run_length=0."
        )
    note = (
        "High values come together in time. Every row was kept as an event, so the intervals are too narrow, and the "
        "chance that a year has any is too high. For that, and for the risk of one storm or accident, add up its rows "
        "first; run_length=0 confirms them as they are."
    )
    return model.noted(note, DataWarning)
