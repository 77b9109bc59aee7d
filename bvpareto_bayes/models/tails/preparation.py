"""The edge: a user's data become a sample with thresholds, and every doubt about them is raised here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError, warn
from bvpareto_bayes.models.tails.family import MARGINS
from bvpareto_bayes.models.tails.margins.base import Margin
from bvpareto_bayes.models.tails.margins.pareto import Pareto
from bvpareto_bayes.models.tails.margins.stepped import Stepped
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.models.tails.thresholds import FEWEST, with_thresholds
from bvpareto_bayes.options import FitOptions, word
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.excesses import with_grid
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.selected import empty_corner, with_selection
from bvpareto_bayes.records.selection import piles, take_sample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.support.types import Table

_THRESHOLDS = ("threshold", "threshold_quantile")
_ROWS_A_COLUMN = 2
_NO_ENTRIES = (
    "Selected events can have neither entry points nor many intervals that begin below a threshold. "
    "Leave those out, or pass selected='none' if the rows were not selected."
)
_FAR = 40
"""How far below the maxima their anchor is, in their own spread."""


def margins_asked(options: FitOptions) -> type[Margin]:
    if options.get("margins") is not None:
        return MARGINS[word("margins", options)]
    return Pareto if any(options.get(name) is not None for name in _THRESHOLDS) else Stepped


def prepare(data: Table, family: str, options: FitOptions) -> tuple[Sample, type[Margin], dict[str, Any]]:
    """The sample, with any thresholds as its ``floor``; the kind of its margins; and more fields of a `TailProblem`."""
    (sample, _), margin = take_sample(data, options, censor=True), margins_asked(options)
    _refuse_copy(sample)
    sample, notes = with_selection(sample, data, options), list[str]()
    if margin.is_whole:
        sample, doubts, fields = _of_maxima(sample, options)
    else:
        sample, margin, doubts, fields = with_thresholds(sample, margin, options, notes)
    if sample.margins > 2:
        _check_many(sample)
    if sample.missing:
        doubts.insert(0, f"{sample.missing} row(s) with a missing value were left out.")
    doubts += [*piles(sample), *_tie_line(sample, family), *empty_corner(sample, options)]
    for doubt in doubts:
        warn(doubt, DataWarning)
    return sample, margin, fields | {"notes": (*notes, *doubts, *(() if margin.is_whole else _entry_notes(sample)))}


def _of_maxima(sample: Sample, options: FitOptions) -> tuple[Sample, list[str], dict[str, Any]]:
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
    lowest, doubts = sample.values.min(axis=0), list[str]()
    if options.get("resolution") is None:
        sample, doubts = with_grid(replace(sample, floor=lowest))
    anchor = lowest - _FAR * (np.quantile(sample.typical, 0.9, axis=0) - lowest + sample.typical.std(axis=0) / 10)
    return replace(sample, floor=None), doubts, {"anchor": anchor, "levels": ((),) * sample.margins}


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


def _tie_line(sample: Sample, family: str) -> list[str]:
    if sample.margins != 2:
        return []
    recordings = [grid.inspect(sample.observed(j)) for j in range(2)]
    if rivals.join(subsample(sample.complete, 500), recordings, None, None, anchors=(8, 120)) is None:
        return []
    return [
        f"Many rows lie exactly on one line: they are ties, which {family} cannot produce, so it only imitates "
        "them with strong dependence. A common shock makes ties: try family='marshall-olkin'."
    ]
