"""The edge: which tail model a user's data, or a stored result, call for. Every doubt about the data is raised here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, compress
from typing import Any, Self

import numpy as np

from bvpareto_bayes.errors import DataError, EstimateWarning, MethodError, OptionError, warn
from bvpareto_bayes.models import prior_sets, registry
from bvpareto_bayes.models.model import View
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.family import AVERAGE, MARGINS, family_named
from bvpareto_bayes.models.tails.marginals import QUIET
from bvpareto_bayes.models.tails.margins import KNOTS, Margin, Proportional, Stepped
from bvpareto_bayes.models.tails.maxima import of_maxima
from bvpareto_bayes.models.tails.thresholds import FEWEST, with_thresholds
from bvpareto_bayes.models.tails.views import LEVELS, views_of
from bvpareto_bayes.options import FitOptions, word
from bvpareto_bayes.priors import Support, parse
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.selection import take_sample, with_selection
from bvpareto_bayes.records.time.maxima import OF_MAXIMA
from bvpareto_bayes.records.trend import Trend
from bvpareto_bayes.support.types import Table

_ROWS_A_COLUMN = 2
_NO_ENTRIES = (
    "Selected events can have neither entry points nor many intervals that begin below a threshold. "
    "Leave those out, or pass selected='none' if the rows were not selected."
)


def _margins_asked(options: FitOptions) -> type[Margin]:
    return Stepped if options.get("margins") is None else MARGINS[word("margins", options)]


def _entered_above(sample: Sample) -> np.ndarray:
    """The columns in which every row entered at or above a threshold."""
    return np.flatnonzero(np.all(sample.mark("truncated") >= sample.row_floors, axis=0) & (sample.floors > -np.inf))


def _check_many(sample: Sample) -> None:
    """Refuse what a vine cannot take."""
    if (high := np.count_nonzero(sample.exceeding.any(axis=1))) < (needed := _ROWS_A_COLUMN * sample.margins):
        raise DataError(
            f"Too few exceedances for {sample.margins} columns: {high:,} rows have a value above its threshold, and "
            f"their dependence needs {needed:,}. Fit fewer columns, lower the thresholds, or supply more rows."
        )
    if sample.truncated is None:
        return
    if sample.selected is not None:
        raise OptionError(_NO_ENTRIES)
    if (count := np.count_nonzero(np.isfinite(sample.truncated).any(axis=0))) > 2:
        raise OptionError(f"At most two of the columns can have entry points, not {count}. Fit fewer together.")
    for j in _entered_above(sample):
        raise OptionError(
            f"Every row entered at or above the threshold of {sample.columns[j]!r}. With more than two columns it "
            "must be above the lowest entry point, so raise it."
        )


def _check_selection(model: TailModel) -> None:
    """Refuse records that leave it open what selected their rows."""
    lower, upper, _, place = model.rectangles
    undecided = np.count_nonzero(((lower.max(axis=1) < 0) & (upper.max(axis=1) > 0))[place[0]])
    if model.sample.truncated is not None or any(model.levels):
        raise OptionError(_NO_ENTRIES)
    if undecided:
        raise DataError(
            f"The records of {undecided:,} of the selected events do not say whether any value exceeds its threshold. "
            "Leave the thresholds at the levels that selected them, or leave those rows out."
        )


def _refuse_copy(sample: Sample) -> None:
    ranks = [np.unique(column, return_inverse=True)[1] for column in subsample(sample.values).T]
    for (name, first), (other, second) in combinations(zip(sample.columns, ranks, strict=True), 2):
        if sample.rows > FEWEST and (np.array_equal(first, second) or np.array_equal(first, second.max() - second)):
            raise DataError(
                f"Columns {name!r} and {other!r} rank the rows alike: one duplicates the other, or is a function of "
                "it, so there is no dependence to estimate. Choose different columns."
            )


class Tails(TailModel):
    """One or two columns are of this class. More are a `VineModel`, which is slower to import."""

    @classmethod
    def prepare(cls, data: Table, family: str, options: FitOptions) -> TailModel:
        (sample, _), margin = take_sample(data, options, censor=True), _margins_asked(options)
        _refuse_copy(sample)
        sample, notes = with_selection(sample, data, options), list[str]()
        if margin.is_whole:
            sample, margin, fields = of_maxima(sample, options, notes)
        elif own := [name for name in OF_MAXIMA if options.get(name) is not None]:
            raise OptionError(f"{own[0]} is for annual maxima, and not for margins={margin.name!r}. Leave one out.")
        else:
            sample, margin, fields = with_thresholds(sample, margin, options, notes)
            for j in _entered_above(sample):
                notes.append(
                    f"Every row entered at or above the threshold of {sample.columns[j]!r}, so its zeta rests on the "
                    "prior, as does any answer about the underlying values. Raise the threshold above the lowest entry "
                    "point."
                )
                warn(notes[-1], EstimateWarning)
        if sample.margins == 1 and family != AVERAGE:
            raise OptionError(
                f"The {family} family joins two columns, and there is one. Fit it with family={AVERAGE!r}."
            )
        names = registry.COPULAS if family == AVERAGE and sample.margins > 1 else (family,)
        if sample.margins > 2:
            from bvpareto_bayes.models.tails.vine.model import VineModel, unfitted

            _check_many(sample)
            model: TailModel = VineModel(sample, unfitted(family, margin, sample.margins, names), **fields)
        else:
            model = cls(sample, tuple(family_named(name, margin) for name in names), **fields)
        if model.is_selected:
            _check_selection(model)
            model = replace(model, has_quiet=bool(model.quiet.any()))
        if any(model.levels):
            classed = " and ".join(map(repr, compress(sample.columns, model.levels)))
            notes.append(
                f"Many entry points or intervals of {classed} begin below the threshold, so the fit estimates how the "
                "values lie there (`body`), and takes the family's dependence to hold down to those ends."
            )
            if model.ranks.hiding.any():
                notes[-1] += " The intervals across a threshold make the likelihood approximate."
        model = model.with_priors(given := options.get("priors"))
        views = views_of(model, given[LEVELS]) if given and LEVELS in given else ()
        for view in views:
            where = ", at the mean of the terms" * (sample.covariates is not None)
            notes.append(f"The fit takes in a view of the {view.subject(model)}{where}: {view.prior}.")
        return replace(model, notes=tuple(notes), views=views)

    @classmethod
    def restore(cls, sample: Sample, priors: prior_sets.PriorSet, stored: Mapping[str, Any]) -> TailModel:
        names = stored.get("families", ()) if stored["family"] == AVERAGE and sample.margins > 1 else [stored["family"]]
        if "vine" in stored:
            names = [family for family, _ in stored["vine"]["choices"][1:]]
        for name in names:
            if name not in registry.FAMILIES:
                raise DataError(f"This result averages over the family {name!r}, which this release lacks. Upgrade.")
        fields: dict[str, Any] = {name: np.array(stored[name]) for name in ("knots", "anchor") if name in stored}
        fields |= {
            "levels": tuple(map(tuple, stored["levels"])),
            "priors": priors,
            "trend": Trend(*map(np.array, stored["trend"])) if "trend" in stored else None,
            "by_copula": stored["by_copula"],
            "tau_link": stored["tau_link"] and Support(*stored["tau_link"]),
            "views": tuple(View(j, period, share, parse(text)) for j, period, share, text in stored.get("views", ())),
        }
        margin = Proportional if "multiplies" in stored else MARGINS[stored["margins"]]
        if "vine" in stored:
            from bvpareto_bayes.models.tails.vine.model import VineModel, restored

            return VineModel(sample, restored(margin, sample.margins, stored), **fields)
        return cls(sample, tuple(family_named(name, margin) for name in names), has_quiet=QUIET in priors, **fields)

    @classmethod
    def of_draws(cls, words: Sequence[str], sample: Sample, values: Values, known: Values) -> Self:
        family, knots = family_named(*words), known.get(KNOTS, np.zeros((1, 0, 1)))[0]
        model = cls(sample, (family,), ((),) * sample.margins, knots=knots, tau_link=None)
        if family.margin.is_whole:
            return replace(model, anchor=sample.values.min(axis=0) - 40 * np.ptp(sample.values, axis=0))
        if "threshold" not in known:
            raise MethodError("The threshold is a random variable, and a tail's answers need a known one. Fix it.")
        floor, shift = values["threshold"][0], values.get("threshold_effect", [None])[0]
        if shift is None:
            return model.with_sample(replace(sample, floor=floor))
        # A value that equals its row's threshold must stay below it, whatever the rounding of the terms.
        slack = 1e-11 * np.abs(known["threshold"]).max(axis=0)
        sample = replace(sample, floor=floor + slack, floor_by_row=known["threshold"] + slack)
        return replace(model, sample=sample, trend=Trend(0 * floor, shift, 0 * shift, 0 * shift))

    @classmethod
    def following(cls, options: FitOptions) -> tuple[str, ...]:
        return ("mu", "sigma") if _margins_asked(options).is_whole else ("threshold", "zeta", "sigma")


MODEL = Tails
