"""From a user's table and options to a checked `Sample`."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.arguments import per_margin
from bvpareto_bayes.support.types import Table

MIN_ROWS = 5


def take_sample(data: Table, options: DataOptions) -> tuple[Sample, Callable[[int], str]]:
    """The rows to fit, and a function that names a row's place in the input."""
    threshold, threshold_quantile = options.get("threshold"), options.get("threshold_quantile")
    resolution = options.get("resolution")
    chosen = select(data, options.get("columns"), options.get("censored"), options.get("read_options"))
    values, flags = chosen.values, chosen.censored
    margins = values.shape[1]
    steps = None if resolution is None else per_margin("resolution", resolution, margins, least=0.0)
    if threshold is not None and threshold_quantile is not None:
        raise OptionError("Give threshold or threshold_quantile, not both.")
    if threshold_quantile is not None and len(values):
        levels = per_margin("threshold_quantile", threshold_quantile, margins, least=0.0)
        if np.any(levels >= 1):
            raise OptionError(
                f"threshold_quantile must be below 1 (0.9 for the top tenth), not {threshold_quantile!r}."
            )
        threshold = [np.quantile(column, level) for column, level in zip(values.T, levels, strict=True)]

    kept, below = None, 0
    if threshold is not None:
        threshold = per_margin("threshold", threshold, margins)
        kept = np.flatnonzero((values > threshold).all(axis=1))
        below = len(values) - len(kept)
        values, flags = values[kept], None if flags is None else flags[kept]
    sample = Sample(values, chosen.columns, flags, steps, threshold, chosen.missing, below)
    _check(sample)
    return sample, lambda row: chosen.where(row if kept is None else int(kept[row]))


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
            raise DataError(f"Every value of column {name!r} is censored. Check that true marks the censored values.")
