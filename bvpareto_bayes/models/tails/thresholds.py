"""Where each tail starts: its threshold, how that moves, its knots, and the levels below it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.models.tails.margins import Margin, Pareto, Stepped, knots_for
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT, levels_for
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.formulas.covariates import with_used_levels
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.formulas.parsing import formula_of, formulas_in
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import check_above_selection
from bvpareto_bayes.records.thresholds import chosen_threshold, levels_leaving, with_grid
from bvpareto_bayes.records.trend import Trend

FEWEST = 10
"""The uncensored values that each column needs above its threshold."""

_JOINT = 22

_DISCREPANCY = (
    "The thresholds were chosen by the expected quantile discrepancy (Murphy, Tawn and Varty, 2025), and are then "
    "taken as known."
)
_NO_KNOTS = (
    "There are too few exceedances for the tail's shape to change, so each margin is one generalised Pareto law, and "
    "the intervals take that form as known."
)


def with_thresholds(
    sample: Sample, margin: type[Margin], options: FitOptions, notes: list[str]
) -> tuple[Sample, type[Margin], dict[str, Any]]:
    """The sample with its thresholds; the kind of margin that it can bear; and fields of a `TailModel`.

    It adds to the ``notes``.
    """
    sample, designs = _with_designs(sample, options, notes)
    terms, trend, usual = Terms(derived=designs).over(sample), None, sample
    if "threshold" in designs:
        gridded, z, counted = _gridded(sample, options), terms.rows["threshold"], None
        if sample.times is not None and sample.truncated is not None:
            counted = Occurrence(sample, terms).counted(designs["threshold"].terms)
        trend = options["trend"][0] if "trend" in options else Trend.of(gridded, z, counted)  # type: ignore[typeddict-item]
        usual = trend.at_mean(gridded, z)
        for j, k in np.argwhere(trend.error):
            beyond = sample.calendar is not None and sample.calendar.inflation is not None
            notes.append(
                f"{sample.columns[j]} changes by about {np.expm1(trend.stretch[j, k]):+.1%} a year"
                f"{' beyond the known inflation' * beyond}, give or take {trend.error[j, k]:.1%}. That is from the "
                "counts and the sizes together."
            )
    floor = sample.selected if sample.floor is None else sample.floor
    if trend and (shares := options.get("threshold_quantile")) is not None:
        named = labelled(shares)
        levels = per_column("threshold_quantile", shares, sample.columns, spare=() if named is None else named.index)
        floor = np.array([np.quantile(usual.values[~usual.absent[:, j], j], q) for j, q in enumerate(levels)])
    if chosen := floor is None:
        floor = np.array(
            [_chosen(usual.margin(j), margin, _most_above(sample, designs)) for j in range(sample.margins)]
        )
    assert floor is not None
    check_enough(usual, floor, 2, "Supply more rows, or name a shock family." if chosen else "Lower the threshold.")
    sample = replace(sample, floor=floor)
    if options.get("resolution") is None:
        sample = with_grid(sample, notes)
    if trend:
        sample = replace(sample, floor_by_row=trend.moved(floor, z))
        usual = trend.at_mean(sample, z)
    else:
        sample = usual = replace(sample, floor=sample.cell_edge(floor))
    if sample.selected is not None:
        check_above_selection(sample, floor)
    classes = levels_for(usual, LEVEL in designs) if sample.margins <= 2 else ((),) * sample.margins
    fields: dict[str, Any] = {"terms": terms, "trend": trend, "levels": classes}
    if margin is Stepped:
        excess, absent = (usual.typical - usual.floors).T, usual.absent.T
        above = [x[(x > 0) & ~lacking] for x, lacking in zip(excess, absent, strict=True)]
        fields["knots"] = knots_for(above, [usual.ended(j) - level for j, level in enumerate(usual.floors)])
        if not len(fields["knots"]):
            margin = Pareto
            notes.append(_NO_KNOTS)
    elif chosen:
        notes.append(_DISCREPANCY)
    return sample, margin, fields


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
    of_series = options.get("trend")
    if sample.selected is not None and "threshold" in formulas and not of_series:
        del formulas["threshold"]
        notes.append("The thresholds do not follow the covariates, since fixed levels selected the events.")
    if not formulas or sample.covariates is None:
        return sample, {}
    x, kinds = with_used_levels(sample.covariates, sample.kinds)
    made = {formula: Design.of(formula, x, kinds) for formula in dict.fromkeys(formulas.values())}
    if of_series:  # The terms that moved the levels which selected the events.
        made[formulas["threshold"]] = replace(design := of_series[1], fitted=None)  # type: ignore[index]
        for kind in set(design.kinds) - set(kinds):
            raise DataError(f"Some level of {kind.name!r} has no event. Merge it with another, or lower the threshold.")
    joint = max(made.values(), key=lambda design: len(design.terms))
    if any(not set(design.terms) <= set(joint.terms) for design in made.values()):
        with suppress(InputError):  # Together they may be too many.
            joint = Design.of(formula_of(" + ".join(f"({each.text.lstrip('~ ')})" for each in made)), x, kinds)
    designs = dict.fromkeys((LEVEL, SPREAD), joint)
    if "threshold" in formulas:
        designs |= dict.fromkeys(("threshold", UNIT), own := made[formulas["threshold"]])
        own.doubt(own.code(x))
    return replace(sample, covariates=x, kinds=kinds), designs


def _most_above(sample: Sample, designs: dict[str, Design]) -> float:
    """How many values a threshold may leave. No copula is right far from the corner, and more rows only show that."""
    terms = len(designs[LEVEL].terms) if designs else 0
    return _JOINT * np.cbrt(sample.rows) * (1 + terms) if sample.margins > 1 else np.inf


def _chosen(column: Sample, margin: type[Margin], most: float) -> float:
    """The rules know nothing of entry points, so they are given the rows that entered below their lowest candidate."""
    values, entry, there = column.typical[:, 0], column.mark("truncated")[:, 0], ~column.absent[:, 0]
    used = there & (entry <= max(np.quantile(values[there], 0.7), np.median(entry[there])))
    values, unended = values[used], (column.flags | column.mark("left_censored"))[used, 0]
    if margin is Pareto:
        return chosen_threshold(values, unended, FEWEST)
    # Where many values are censored, the threshold goes lower, until enough that are not lie above it.
    wanted = max(min(len(values) / 4, most), min(len(values) / 2, 40))
    levels = levels_leaving(values, np.linspace(wanted / len(values), 0.8, 12))[::-1]
    enough = (level for level in levels if np.sum((values > level) & ~unended) >= min(wanted / 2, 40))
    level, lower = float(next(enough, levels.min(initial=values.max()))), column.ends[0]

    def across(x: float) -> np.ndarray:
        return lower[column.across(x) & (lower > -np.inf)]

    # Classes that many rows share are not split.
    edge = float(across(level).max(initial=-np.inf))
    return edge if edge > lower.min() and 4 * len(across(edge)) < len(across(level)) else level


def check_enough(sample: Sample, floor: np.ndarray, distinct: int, remedy: str) -> None:
    """Each column needs `FEWEST` uncensored values above its floor, and so many that differ."""
    for j, (name, level) in enumerate(zip(sample.columns, floor, strict=True)):
        above = sample.ended(j)[sample.ended(j) > level]
        if len(above) < FEWEST or len(np.unique(above)) < distinct:
            what, where = ("exceedances", f" exceed the threshold {level:g}") if level > -np.inf else ("maxima", "")
            raise DataError(
                f"Too few {what}: {len(above)} uncensored value(s) of {name!r}{where}, {len(np.unique(above))} of them "
                f"distinct, where a tail needs {FEWEST}, and {distinct} distinct. Its largest value is "
                f"{sample.typical[:, j].max():g}. {remedy}"
            )
