"""The edge: a user's data become a sample with thresholds, and every doubt about them is raised here."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, InputError, OptionError, warn
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.tails.family import MARGINS
from bvpareto_bayes.models.tails.margins.base import Margin
from bvpareto_bayes.models.tails.margins.pareto import Pareto
from bvpareto_bayes.models.tails.margins.stepped import Stepped, knots_for
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT, levels_for
from bvpareto_bayes.models.tails.trend import Trend
from bvpareto_bayes.options import FitOptions, word
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.covariates import with_used_levels
from bvpareto_bayes.records.designs import Design
from bvpareto_bayes.records.excesses import chosen_threshold, levels_leaving, with_grid
from bvpareto_bayes.records.formulas import formula_of, formulas_in
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.selected import check_above_selection, empty_corner, with_selection
from bvpareto_bayes.records.selection import piles, take_sample
from bvpareto_bayes.records.ties import rivals
from bvpareto_bayes.support.types import Table

FEWEST = 10
"""The uncensored values that each column needs above its threshold."""

_THRESHOLDS = ("threshold", "threshold_quantile")
_FAR = 40
"""How far below the maxima their anchor is, in their own spread."""

_DISCREPANCY = (
    "The thresholds were chosen by the expected quantile discrepancy (Murphy, Tawn and Varty, 2025), and are then "
    "taken as known."
)
_NO_KNOTS = (
    "There are too few exceedances for the tail's shape to change, so each margin is one generalised Pareto law, and "
    "the intervals take that form as known."
)


def margins_asked(options: FitOptions) -> type[Margin]:
    if options.get("margins") is not None:
        return MARGINS[word("margins", options)]
    return Pareto if any(options.get(name) is not None for name in _THRESHOLDS) else Stepped


def prepare(data: Table, family: str, options: FitOptions) -> tuple[Sample, type[Margin], dict[str, Any]]:
    """The sample, with any thresholds as its ``floor``; the kind of its margins; and more fields of a `TailProblem`."""
    (sample, _), margin = take_sample(data, options, censor=True), margins_asked(options)
    if sample.margins > 2:
        raise OptionError(
            f"The {family} family takes 1 or 2 columns (margins), not {sample.margins}. Fit them in pairs."
        )
    _refuse_copy(sample)
    sample, notes = with_selection(sample, data, options), list[str]()
    if margin.is_whole:
        sample, doubts, fields = _of_maxima(sample, options)
    else:
        sample, margin, doubts, fields = _of_tails(sample, margin, options, notes)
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


def _of_tails(
    sample: Sample, margin: type[Margin], options: FitOptions, notes: list[str]
) -> tuple[Sample, type[Margin], list[str], dict[str, Any]]:
    """It adds to the ``notes``."""
    sample, designs = _with_designs(sample, options, notes)
    terms, trend, usual, doubts = Terms(derived=designs).over(sample), None, sample, list[str]()
    if "threshold" in designs:
        trend = Trend.of(_gridded(sample, options), z := terms.rows["threshold"])
        usual = trend.at_mean(_gridded(sample, options), z)
    floor = sample.selected if sample.floor is None else sample.floor
    if trend and (shares := options.get("threshold_quantile")) is not None:
        named = labelled(shares)
        levels = per_column("threshold_quantile", shares, sample.columns, spare=() if named is None else named.index)
        floor = np.array([np.quantile(usual.values[~usual.absent[:, j], j], q) for j, q in enumerate(levels)])
    if chosen := floor is None:
        floor = np.array([_chosen(usual.margin(j), margin) for j in range(sample.margins)])
    assert floor is not None
    _check_excesses(usual, floor, chosen)
    sample = replace(sample, floor=floor)
    if options.get("resolution") is None:
        sample, doubts = with_grid(sample)
    if trend:
        sample = replace(sample, floor_by_row=trend.moved(floor, z))
        usual = trend.at_mean(sample, z)
    else:
        sample = usual = replace(sample, floor=sample.cell_edge(floor))
    if sample.selected is not None:
        check_above_selection(sample, floor)
    fields: dict[str, Any] = {"terms": terms, "trend": trend, "levels": levels_for(usual, LEVEL in designs)}
    if margin is Stepped:
        excess, absent = (usual.typical - usual.floors).T, usual.absent.T
        above = [x[(x > 0) & ~lacking] for x, lacking in zip(excess, absent, strict=True)]
        fields["knots"] = knots_for(above, [usual.ended(j) - level for j, level in enumerate(usual.floors)])
        if not len(fields["knots"]):
            margin = Pareto
            notes.append(_NO_KNOTS)
    elif chosen:
        notes.append(_DISCREPANCY)
    return sample, margin, doubts, fields


def _gridded(sample: Sample, options: FitOptions) -> Sample:
    """Rounded as the whole of each column seems to be, unless the user has said how."""
    if options.get("resolution") is not None:
        return sample
    return replace(sample, resolution=np.array([grid.inspect(sample.observed(j)).step for j in range(sample.margins)]))


def _with_designs(sample: Sample, options: FitOptions, notes: list[str]) -> tuple[Sample, dict[str, Design]]:
    """The designs of the threshold, and of the values below it. Those follow every formula of the margins."""
    formulas = formulas_in(options.get("covariates"))
    formulas = {
        name: each for name, each in formulas.items() if each.columns and name in ("threshold", *Pareto.parameters)
    }
    if sample.selected is not None and "threshold" in formulas:
        del formulas["threshold"]
        notes.append("The thresholds do not follow the covariates, since fixed levels selected the events.")
    if not formulas or sample.covariates is None:
        return sample, {}
    x, kinds = with_used_levels(sample.covariates, sample.kinds)
    made = {formula: Design.of(formula, x, kinds) for formula in dict.fromkeys(formulas.values())}
    joint = max(made.values(), key=lambda design: len(design.terms))
    if any(not set(design.terms) <= set(joint.terms) for design in made.values()):
        with suppress(InputError):  # Together they may be too many.
            joint = Design.of(formula_of(" + ".join(f"({each.text.lstrip('~ ')})" for each in made)), x, kinds)
    designs = dict.fromkeys((LEVEL, SPREAD), joint)
    if "threshold" in formulas:
        designs |= dict.fromkeys(("threshold", UNIT), own := made[formulas["threshold"]])
        own.doubt(own.code(x))
    return replace(sample, covariates=x, kinds=kinds), designs


def _chosen(column: Sample, margin: type[Margin]) -> float:
    """The rules know nothing of entry points, so they are given the rows that entered below their lowest candidate."""
    values, entry, there = column.typical[:, 0], column.mark("truncated")[:, 0], ~column.absent[:, 0]
    used = there & (entry <= max(np.quantile(values[there], 0.7), np.median(entry[there])))
    values, unended = values[used], (column.flags | column.mark("left_censored"))[used, 0]
    if margin is Pareto:
        return chosen_threshold(values, unended, FEWEST)
    # Where many values are censored, the threshold goes lower, until enough that are not lie above it.
    wanted = max(len(values) / 4, min(len(values) / 2, 40))
    levels = levels_leaving(values, np.linspace(wanted / len(values), 0.8, 12))[::-1]
    enough = (level for level in levels if np.sum((values > level) & ~unended) >= min(wanted / 2, 40))
    level, (lower, upper) = float(next(enough, levels.min(initial=values.max()))), column.ends

    def across(x: float) -> np.ndarray:
        return lower[column.unseen & (-np.inf < lower) & (lower < x) & (x < upper) & (upper < np.inf)]

    # Classes that many rows share are not split.
    edge = float(across(level).max(initial=-np.inf))
    return edge if edge > lower.min() and 4 * len(across(edge)) < len(across(level)) else level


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
