"""The edge: a user's data become a sample with thresholds, and every doubt about them is raised here."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError, warn
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.excesses import chosen_threshold, with_grid
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.selected import check_above_selection, empty_corner, with_selection
from bvpareto_bayes.records.selection import piles, take_sample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.support.types import Table

FEWEST = 10
"""The uncensored values that each column needs above its threshold."""


def prepare(data: Table, family: str, options: FitOptions) -> tuple[Sample, tuple[str, ...]]:
    """The sample, with its thresholds as its ``floor``; and what was decided on the user's behalf."""
    sample, _ = take_sample(data, options, censor=True)
    if sample.margins > 2:
        raise OptionError(
            f"The {family} family takes 1 or 2 columns (margins), not {sample.margins}. Fit them in pairs."
        )
    _refuse_copy(sample)
    sample = with_selection(sample, data, options)
    floor = sample.selected if sample.floor is None else sample.floor
    if chosen := floor is None:
        floor = np.array([_chosen(sample.margin(j)) for j in range(sample.margins)])
    assert floor is not None
    _check_excesses(sample, floor, chosen)
    sample = replace(sample, floor=floor)
    doubts: list[str] = []
    if options.get("resolution") is None:
        sample, doubts = with_grid(sample)
    if sample.missing:
        doubts.insert(0, f"{sample.missing} row(s) with a missing value were left out.")
    sample = replace(sample, floor=sample.cell_edge(floor))
    if sample.selected is not None:
        check_above_selection(sample, floor)
    doubts += [*piles(sample), *_tie_line(sample, family), *empty_corner(sample, options)]
    for doubt in doubts:
        warn(doubt, DataWarning)
    rule = (
        "The thresholds were chosen by the expected quantile discrepancy (Murphy, Tawn and Varty, 2025), and are "
        "then taken as known."
    )
    return sample, (*[rule] * chosen, *doubts, *_entry_notes(sample))


def _chosen(column: Sample) -> float:
    """The rule knows nothing of entry points, so it is given the rows that entered below its lowest candidate."""
    values, entry, there = column.typical[:, 0], column.mark("truncated")[:, 0], ~column.absent[:, 0]
    used = there & (entry <= max(np.quantile(values[there], 0.7), np.median(entry[there])))
    return chosen_threshold(values[used], (column.flags | column.mark("left_censored"))[used, 0], FEWEST)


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
        raise OptionError(
            "Selected events can have neither entry points nor many intervals that begin below a threshold. "
            "Leave those out, or pass selected='none' if the rows were not selected."
        )
    if undecided:
        raise DataError(
            f"The records of {undecided:,} of the selected events do not say whether any value exceeds its threshold. "
            "Leave the thresholds at the levels that selected them, or leave those rows out."
        )


def _entry_notes(sample: Sample) -> Iterator[str]:
    for name, entry, level in zip(sample.columns, sample.mark("truncated").T, sample.floors, strict=True):
        if entry.min() >= level:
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


def _check_excesses(sample: Sample, floor: np.ndarray, chosen: bool) -> None:
    for j, name in enumerate(sample.columns):
        above, largest = sample.ended(j)[sample.ended(j) > floor[j]], sample.typical[:, j].max()
        remedy = "Supply more rows, or fit a shock family." if chosen else "Lower the threshold."
        if largest <= floor[j] and not chosen:
            raise DataError(
                f"The threshold {floor[j]:g} is not below the largest value of {name!r}, {largest:g}. {remedy}"
            )
        if len(above) < FEWEST:
            raise DataError(
                f"Too few exceedances: {len(above)} uncensored value(s) of {name!r} exceed the threshold {floor[j]:g}, "
                f"where a tail needs at least {FEWEST}. {remedy}"
            )
        if above.min() == above.max():
            raise DataError(
                f"Column {name!r} is constant above the threshold {floor[j]:g}, so it shows no tail. {remedy}"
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
