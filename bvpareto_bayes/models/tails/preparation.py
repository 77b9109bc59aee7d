"""The edge: a user's data become a sample with thresholds, and every doubt about them is raised here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, EstimateWarning, OptionError, warn
from bvpareto_bayes.models.tails.family import MARGINS
from bvpareto_bayes.models.tails.margins import Margin, Stepped
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.models.tails.thresholds import FEWEST, with_thresholds
from bvpareto_bayes.options import FitOptions, word
from bvpareto_bayes.records.excesses import with_grid
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.selected import with_selection
from bvpareto_bayes.records.selection import refuse_low_pile, take_sample
from bvpareto_bayes.support.types import Table

_ROWS_A_COLUMN = 2
_NO_ENTRIES = (
    "Selected events can have neither entry points nor many intervals that begin below a threshold. "
    "Leave those out, or pass selected='none' if the rows were not selected."
)
_FAR = 40
"""How far below the maxima their anchor is, in their own spread."""


def margins_asked(options: FitOptions) -> type[Margin]:
    return Stepped if options.get("margins") is None else MARGINS[word("margins", options)]


def prepare(data: Table, options: FitOptions) -> tuple[Sample, type[Margin], dict[str, Any]]:
    """The sample, with any thresholds as its ``floor``; the kind of its margins; and more fields of a `TailProblem`."""
    (sample, _), margin = take_sample(data, options, censor=True), margins_asked(options)
    _refuse_copy(sample)
    sample, notes = with_selection(sample, data, options), list[str]()
    if margin.is_whole:
        sample, fields = _of_maxima(sample, options, notes)
    else:
        sample, margin, fields = with_thresholds(sample, margin, options, notes)
        notes += _entry_notes(sample)
    if sample.margins > 2:
        _check_many(sample)
    return sample, margin, fields | {"notes": tuple(notes)}


def _of_maxima(sample: Sample, options: FitOptions, notes: list[str]) -> tuple[Sample, dict[str, Any]]:
    if sample.floor is not None or sample.selected is not None:
        what = "threshold" if sample.floor is not None else "selected events"
        raise OptionError(
            f"margins='gev' models every value, as of annual maxima, so it takes no {what}. Use 'stepped'."
        )
    for j, name in enumerate(sample.columns):
        if len(own := sample.ended(j)) < FEWEST or len(np.unique(own)) < 3:
            raise DataError(
                f"Too few maxima: {name!r} has {len(own)} uncensored value(s), {len(np.unique(own))} of them distinct, "
                f"where margins='gev' needs {FEWEST}, and 3 distinct. Supply more rows."
            )
    refuse_low_pile(sample, "leave those rows out")
    lowest = sample.values.min(axis=0)
    if options.get("resolution") is None:
        sample = with_grid(replace(sample, floor=lowest), notes)
    anchor = lowest - _FAR * (np.quantile(sample.typical, 0.9, axis=0) - lowest + sample.typical.std(axis=0) / 10)
    return replace(sample, floor=None), {"anchor": anchor, "levels": ((),) * sample.margins}


def _check_many(sample: Sample) -> None:
    """Refuse what a vine cannot take."""
    above = (sample.typical > sample.row_floors) & ~sample.absent
    if (high := np.count_nonzero(above.any(axis=1))) < (needed := _ROWS_A_COLUMN * sample.margins):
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
    for j in np.flatnonzero(np.all(sample.truncated >= sample.row_floors, axis=0))[:1]:
        raise OptionError(
            f"Every row entered at or above the threshold of {sample.columns[j]!r}. With more than two columns it "
            "must be above the lowest entry point, so raise it."
        )


def ranking_notes(problem: TailProblem) -> Iterator[str]:
    if names := [repr(name) for name, own in zip(problem.sample.columns, problem.levels, strict=True) if own]:
        yield (
            f"Many entry points or intervals of {' and '.join(names)} begin below the threshold, so the fit estimates "
            "how the values lie there (`body`), and takes the family's dependence to hold down to those ends."
        ) + " The intervals across a threshold make the likelihood approximate." * bool(problem.ranks.hiding.any())


def check_selection(problem: TailProblem) -> None:
    """Refuse records that leave it open what selected their rows."""
    lower, upper, _, place = problem.rectangles
    undecided = np.count_nonzero(((lower.max(axis=1) < 0) & (upper.max(axis=1) > 0))[place[0]])
    if problem.sample.truncated is not None or any(problem.levels):
        raise OptionError(_NO_ENTRIES)
    if undecided:
        raise DataError(
            f"The records of {undecided:,} of the selected events do not say whether any value exceeds its threshold. "
            "Leave the thresholds at the levels that selected them, or leave those rows out."
        )


def _entry_notes(sample: Sample) -> Iterator[str]:
    for name, late in zip(sample.columns, np.all(sample.mark("truncated") >= sample.row_floors, axis=0), strict=True):
        if late:
            note = (
                f"Every row entered at or above the threshold of {name!r}, so its zeta rests on the prior, as does any "
                "answer about the underlying values. Raise the threshold above the lowest entry point."
            )
            warn(note, EstimateWarning)
            yield note


def _refuse_copy(sample: Sample) -> None:
    ranks = [np.unique(column, return_inverse=True)[1] for column in subsample(sample.values).T]
    for (name, first), (other, second) in combinations(zip(sample.columns, ranks, strict=True), 2):
        if sample.rows > FEWEST and (np.array_equal(first, second) or np.array_equal(first, second.max() - second)):
            raise DataError(
                f"Columns {name!r} and {other!r} rank the rows alike: one duplicates the other, or is a function of "
                "it, so there is no dependence to estimate. Choose different columns."
            )
