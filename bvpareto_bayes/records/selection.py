"""From a user's table and options to a checked `Sample`."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions
from bvpareto_bayes.records.columns import Selection, select
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample, glance
from bvpareto_bayes.support.types import Table

MIN_ROWS = 5
_DECADES = 100
"""Priors and variances square the data's size, which must stay within the range of a double."""


def take_sample(data: Table, options: DataOptions, censor: bool = False) -> tuple[Sample, Callable[[int], str]]:
    """The rows to fit, and a function that names a row's place in the input. A threshold drops, or censors."""
    chosen = select(data, **options)
    values, marks = chosen.values, chosen.marks
    steps, threshold = _per_column("resolution", options, chosen, 0.0), _threshold(chosen, options)
    threshold, floor = (None, threshold) if censor else (threshold, None)
    kept = None if threshold is None else np.flatnonzero((values > threshold).all(axis=1))
    if kept is not None:
        values, marks = values[kept], {field: array[kept] for field, array in marks.items()}
    below = len(chosen.values) - len(values)
    sample = Sample(
        values,
        chosen.columns,
        resolution=steps,
        threshold=threshold,
        missing=chosen.missing,
        below=below,
        floor=floor,
        **marks,
    )
    _check(sample)
    return sample, lambda row: chosen.where(row if kept is None else int(kept[row]))


def _per_column(name: str, options: DataOptions, chosen: Selection, least: float | None = None) -> np.ndarray | None:
    value = options.get(name)
    return None if value is None else per_column(name, value, chosen.columns, least=least, spare=chosen.others)


def _threshold(chosen: Selection, options: DataOptions) -> np.ndarray | None:
    threshold = _per_column("threshold", options, chosen)
    if (levels := _per_column("threshold_quantile", options, chosen, 0.0)) is None:
        return threshold
    if threshold is not None:
        raise OptionError("Give threshold or threshold_quantile, not both.")
    if np.any(levels >= 1):
        raise OptionError(f"threshold_quantile must be below 1 (0.9 for the top tenth), not {levels.max():g}.")
    return np.array([np.quantile(column, level) for column, level in zip(chosen.values.T, levels, strict=True)])


def _check(sample: Sample) -> None:
    if sample.rows < MIN_ROWS:
        lost = [f"{sample.missing} had a missing value"] * bool(sample.missing)
        lost += [f"{sample.below} did not exceed the threshold in every column"] * bool(sample.below)
        raise DataError(
            f"Too few rows: {sample.rows}, where a fit needs at least {MIN_ROWS}"
            + (f" ({' and '.join(lost)}). " if lost else ". ")
            + ("Lower the threshold." if sample.below else "Supply more rows.")
        )
    if sample.margins > 2 and (sample.resolution is not None or sample.censored is not None):
        raise OptionError(
            f"resolution and censored apply to two columns, not {sample.margins}. Fit the columns in pairs."
        )
    for j, name in enumerate(sample.columns):
        column = sample.values[:, j]
        if column.min() == column.max():
            raise DataError(f"Column {name!r} is constant ({column[0]:g} in every row). Choose columns that vary.")
        if len(sample.observed(j)) == 0:
            raise DataError(
                f"Every value of column {name!r} is censored. True marks the censored values in censored=, and the "
                "seen ones in event=."
            )
    check_units(sample)


def check_units(sample: Sample) -> None:
    """Refuse a column whose typical size is too extreme to compute with."""
    for name, column in zip(sample.columns, glance(sample.values).T, strict=True):
        size = np.quantile(np.abs(column[column != 0]), 0.5, method="lower") if column.any() else 1.0
        if abs(np.log10(size)) > _DECADES:
            raise DataError(
                f"Column {name!r} has values of about {size:.0e}, outside 1e-{_DECADES} to 1e{_DECADES}. Give it in "
                "other units: the shapes do not depend on them."
            )


def refuse_zeros(sample: Sample, remedy: str = "pass threshold=0 to fit the rows without them") -> None:
    """Refuse a pile of exact zeros, for a model that has no atom there. Rounding alone makes no pile."""
    for j, name in enumerate(sample.columns):
        column = sample.observed(j)
        if (zeros := np.count_nonzero(column == 0)) < max(5, 0.01 * len(column)):
            continue
        values, counts = np.unique(column[column != 0], return_counts=True)
        nearest = counts[np.argsort(np.abs(values))[:3]]
        # On a coarse grid the counts fall steeply from each cell to the next.
        if len(nearest) == 3 and zeros >= 5 * nearest.max() * max(1, nearest[0] / nearest[1]):
            raise DataError(
                f"Column {name!r} is exactly zero in {zeros:,} of {sample.rows:,} rows, which a continuous model "
                f"cannot fit. If the zeros are real, {remedy}, and count their share apart. If they stand for "
                "unknown values, mark them as missing."
            )
