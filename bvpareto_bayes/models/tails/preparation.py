"""The edge: a user's data become a sample with thresholds, and every doubt about them is raised here."""

from dataclasses import replace

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, OptionError, warn
from bvpareto_bayes.models.shocks.preparation import rivals
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.excesses import chosen_threshold
from bvpareto_bayes.records.sample import Sample, glance
from bvpareto_bayes.records.selection import piles, take_sample
from bvpareto_bayes.support.types import Table

FEWEST = 10
"""The uncensored values that each column needs above its threshold."""


def prepare(data: Table, family: str, options: FitOptions) -> tuple[Sample, tuple[str, ...]]:
    """The sample, with its thresholds as its ``floor``; and what was decided on the user's behalf."""
    sample, _ = take_sample(data, options, censor=True)
    if sample.margins != 2:
        raise OptionError(
            f"The {family} family takes exactly 2 columns (margins), not {sample.margins}. Fit them in pairs."
        )
    _refuse_copy(sample)
    floor, chosen = sample.floor, sample.floor is None
    if floor is None:
        floor = np.array(
            [chosen_threshold(*column, FEWEST) for column in zip(sample.values.T, sample.flags.T, strict=True)]
        )
    _check_excesses(sample, floor, chosen)
    above = [column[column > level] for column, level in zip(map(sample.observed, range(2)), floor, strict=True)]
    recordings, doubts = [grid.inspect(column) for column in above], []
    if sample.missing:
        doubts.append(f"{sample.missing} row(s) with a missing value were left out.")
    if options.get("resolution") is None and (steps := _steps_that_matter(above, floor, recordings)).any():
        sample = replace(sample, resolution=steps)
        doubts.append(
            f"The values sit on a grid of step {', '.join(f'{step:g}' for step in steps)}, so they were fitted as "
            "rounded to it. Pass resolution= to confirm, or 0 if exact."
        )
    sample = replace(sample, floor=_on_edges(floor, above, sample.steps))
    doubts += [*piles(sample), *_tie_line(sample, family)]
    for doubt in doubts:
        warn(doubt, DataWarning)
    rule = (
        "The thresholds were chosen by the expected quantile discrepancy (Murphy, Tawn and Varty, 2025), and are "
        "then taken as known."
    )
    return sample, (*[rule] * chosen, *doubts)


def _refuse_copy(sample: Sample) -> None:
    first, second = (np.unique(column, return_inverse=True)[1] for column in glance(sample.values).T)
    if sample.rows > FEWEST and (np.array_equal(first, second) or np.array_equal(first, second.max() - second)):
        raise DataError(
            f"Columns {' and '.join(map(repr, sample.columns))} rank the rows alike: one duplicates the other, or is "
            "a function of it, so there is no dependence to estimate. Choose two different columns."
        )


def _check_excesses(sample: Sample, floor: np.ndarray, chosen: bool) -> None:
    for j, name in enumerate(sample.columns):
        above, largest = sample.observed(j)[sample.observed(j) > floor[j]], sample.values[:, j].max()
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


def _steps_that_matter(above: list[np.ndarray], floor: np.ndarray, recordings: list[grid.Recording]) -> np.ndarray:
    """A grid can misplace the threshold by half a step. That matters from about a tenth of the scale's error."""
    steps = np.array([recording.step for recording in recordings])
    tolerable = [0.3 * np.median(x - level) / np.sqrt(len(x)) for x, level in zip(above, floor, strict=True)]
    return np.where(steps > tolerable, steps, 0.0)


def _on_edges(floor: np.ndarray, above: list[np.ndarray], steps: np.ndarray) -> np.ndarray:
    """Thresholds moved to the edge between the last cell at or below them and the first above."""
    lowest, step = np.array([column.min() for column in above]), np.where(steps > 0, steps, 1.0)
    return np.where(steps > 0, lowest - (np.ceil((lowest - floor) / step - 1e-6) - 0.5) * step, floor)


def _tie_line(sample: Sample, family: str) -> list[str]:
    rows = glance(sample.complete[(sample.complete > sample.floor).any(axis=1)], 300)
    recordings = [grid.inspect(sample.observed(j)) for j in range(2)]
    if rivals.join(rows, recordings, None, None, anchors=(8, 48)) is None:
        return []
    return [
        f"Many large rows lie exactly on one line: they are ties, which {family} cannot produce, so it only imitates "
        "them with strong dependence. A common shock makes ties: try family='marshall-olkin'."
    ]
