"""From a user's table and options to a checked `Sample`, with the levels that selected its rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions
from bvpareto_bayes.reading.cells import says_none
from bvpareto_bayes.reading.numerals import is_written_as
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.suspects import refuse_piles
from bvpareto_bayes.support.types import Table

MIN_ROWS = 5
_DECADES = 100
"""Priors and variances square the data's size, which must stay within the range of a double."""

_STEPS_AN_EVENT = 100
"""How long a series is taken to have been, at the most, where only its events are known."""

_EXPECTED = 9.0
"""A corner that should hold so many rows is empty by chance about once in a thousand samples, among all its shapes."""
_HARM, _OF_COVARIATES = 0.02, 0.05
"""A corner that lacks a smaller share of the rows changes no answer. Opposite effects of a covariate can empty more."""


def take_sample(data: Table, options: DataOptions, censor: bool = False) -> tuple[Sample, Callable[[int], str]]:
    """The rows to fit, and a function that names a row's place in the input. A threshold drops, or censors."""
    chosen = select(data, **options)

    def given(name: str, least: float | None = None) -> np.ndarray | None:
        value = options.get(name)
        return (
            None if value is None else per_column(name, value, chosen.columns, least=least, spare=chosen.table.columns)
        )

    steps, threshold, shares = given("resolution", 0.0), given("threshold"), given("threshold_quantile", 0.0)
    if shares is not None:
        if threshold is not None:
            raise OptionError("Give threshold or threshold_quantile, not both.")
        if shares.max() >= 1:
            raise OptionError("threshold_quantile must be below 1 (0.9 for the top tenth).")
        threshold = np.array(list(map(np.nanquantile, chosen.values.T, shares)))
    sample = Sample(chosen.values, chosen.columns, resolution=steps, missing=chosen.missing, **chosen.marks)
    kept: Any = range(sample.rows)
    if threshold is not None:
        threshold = np.array(list(map(_over_ties, chosen.values.T, threshold.tolist())))
        if censor:
            sample = replace(sample, floor=threshold)
        else:
            kept, undecided = _above(sample, threshold, chosen.where)
            below, missing = sample.rows - len(kept) - undecided, chosen.missing + undecided
            sample = replace(sample.take(kept), threshold=threshold, below=below, missing=missing)
    _check(sample)
    refuse_piles(sample, options)
    return sample, lambda row: chosen.where(kept[row])


def _above(sample: Sample, threshold: np.ndarray, where: Callable[[int], str]) -> tuple[np.ndarray, int]:
    """The rows above the threshold, and how many of the others lack a value, and so count on neither side."""
    above = sample.values > threshold
    if sample.is_plain:
        return np.flatnonzero(above.all(axis=1)), 0
    above = np.where(sample.unseen, sample.ends[0] >= threshold, above)
    across, gaps = sample.across(threshold), sample.absent.any(axis=1)
    for row, j in np.argwhere(across & (above | across).all(axis=1, keepdims=True)):
        raise DataError(
            f"The record of {sample.columns[j]!r} in {where(row)} lies on both sides of the threshold {threshold[j]:g}"
            ", so it can be neither kept nor dropped. Move the threshold to an end of it, or pass below='censor'."
        )
    return np.flatnonzero(above.all(axis=1) & ~gaps), int(gaps.sum())


def _over_ties(column: np.ndarray, level: float) -> float:
    """Raised to the values that exceed it by rounding error alone, as 9.8 in single precision does 9.8."""
    return column.max(where=is_written_as(column, [level]), initial=level)


def _check(sample: Sample) -> None:
    if sample.rows < MIN_ROWS:
        raise DataError(
            f"Too few rows: {sample.rows}, where a fit needs at least {MIN_ROWS} ({sample.missing} lacked a value, "
            f"and {sample.below} did not exceed a threshold in every column). Lower the threshold, or supply more rows."
        )
    for column, name in zip(sample.typical.T, sample.columns, strict=True):
        if column.min() == column.max():
            raise DataError(f"Column {name!r} is constant ({column[0]:g} in every row). Choose columns that vary.")
    check_information(sample)
    check_units(sample)


def check_information(sample: Sample) -> None:
    """Refuse a column whose values are all bounded on one side only: any law far enough out would fit it."""
    for j, name in enumerate(sample.columns):
        if sample.flags[:, j].all():
            raise DataError(
                f"Every value of column {name!r} is censored. True marks the censored values in censored=, and the "
                "seen ones in event=."
            )
        if sample.mark("left_censored")[:, j].all():
            raise DataError(
                f"Every value of column {name!r} is below a limit or missing, so it holds no information. Lower any "
                "threshold. In left_censored=, true marks the values below their limit."
            )


def straddle_note(sample: Sample) -> str | None:
    """The note on records that begin below a censoring threshold and end above it, if they are many."""
    if sample.floor is None or not sample.marks:
        return None
    lower, upper = sample.recorded._replace(truncated=None).ends(np, sample.values)
    across = (sample.unseen & (-np.inf < lower) & (lower < sample.floor) & (upper > sample.floor)).sum(axis=0)
    if np.all(across <= 0.5 * np.sqrt((lower >= sample.floor).sum(axis=0))):  # Half a standard error of the count.
        return None
    return (
        f"{across.sum():,} censored values or intervals begin below the threshold and end above it. They lean on the "
        "law below it, so the fit is approximate. Lower the threshold, or move it to an end that they share."
    )


def check_units(sample: Sample) -> None:
    """Refuse a column whose typical size is too extreme to compute with."""
    for name, column in zip(sample.columns, subsample(sample.values).T, strict=True):
        size = np.quantile(np.abs(column[column != 0]), 0.5, method="lower") if column.any() else 1.0
        if abs(np.log10(size)) > _DECADES:
            raise DataError(
                f"Column {name!r} has values of about {size:.0e}, outside 1e-{_DECADES} to 1e{_DECADES}. Give it in "
                "other units: the shapes do not depend on them."
            )


def refuse_low_pile(sample: Sample, remedy: str = "pass threshold={:g} to fit the rows without them") -> None:
    """Refuse a pile at zero or at the smallest value, for a model that has no atom. Rounding alone makes no pile."""
    for j, name in enumerate(sample.columns):
        column = sample.observed(j)
        if len(column) >= 8 and sample.steps[j] == 0 and (distinct := len(np.unique(subsample(column)))) <= 3:
            raise DataError(f"Column {name!r} has only {distinct} distinct values. If it is rounded, pass resolution=.")
        for level in {0.0, column.min(initial=np.inf)}:
            if (count := np.count_nonzero(column == level)) < max(5, 0.01 * len(column)):
                continue
            values, counts = np.unique(column[column != level], return_counts=True)
            nearest = counts[np.argsort(np.abs(values - level))[:3]]
            # On a coarse grid the counts fall steeply from each cell to the next.
            if len(nearest) == 3 and count >= 5 * nearest.max() * max(1, nearest[0] / nearest[1]):
                raise DataError(
                    f"Column {name!r} is exactly {f'{level:g}' if level else 'zero'} in {count:,} of {sample.rows:,} "
                    f"rows, which a continuous model cannot fit. If those are real, {remedy.format(level)}, and count "
                    "their share apart. If they lie below a detection limit, put the limit in their place and mark "
                    "them with left_censored=. If they stand for unknown values, pass them as na_values=."
                )


def is_declustered(data: object) -> bool:
    """Whether this is a result of `decluster`. Any frame may have attributes of its own."""
    return isinstance(data, pd.DataFrame) and {"events", "largest", "steps", "threshold"} <= data.attrs.keys()


def with_selection(sample: Sample, data: Any, options: DataOptions) -> Sample:
    """With the levels that selected its rows: the user's, or else those that `decluster` left with its result."""
    given, attrs = options.get("selected"), data.attrs if is_declustered(data) else {}
    if given is False or says_none(given):
        return sample
    if given is None:
        levels = _of_decluster(data, "trend" in options) if attrs else {}
        if not set(sample.columns) <= levels.keys():
            _refuse_empty_corner(sample)
            return sample
        found = np.array([levels[name] for name in sample.columns])
    else:
        found = per_column("selected", given, sample.columns, spare=getattr(data, "columns", ()))
        if (low := np.all(np.where(sample.flags, np.inf, sample.ends[1]) < found, axis=1)).mean() > 0.5:
            raise DataError(
                f"{low.sum():,} of the {sample.rows:,} rows exceed none of the levels in selected=, so those did not "
                "select them. Give the levels that were used, in the columns' units."
            )
    steps = attrs.get("steps", _STEPS_AN_EVENT * sample.rows)
    return replace(sample, selected=found, series_length=max(steps, 2 * sample.rows))


def _of_decluster(data: Any, moving: bool) -> dict[str, float]:
    """The levels that `decluster` used, unless the values have been changed since, as into other units."""
    levels, largest = data.attrs["threshold"], data.attrs["largest"]
    peaks = data.reindex(columns=list(levels)).apply(pd.to_numeric, errors="coerce")
    grown = (peaks.max() - pd.Series(largest)).gt(1e-3 * (peaks.max() - peaks.min())).any()
    shrunk = (peaks < pd.Series(levels)).all(axis=1).mean() > 0.1
    return {} if (grown or shrunk) and not moving else {str(name): level for name, level in levels.items()}


def check_above_selection(sample: Sample, threshold: np.ndarray) -> None:
    """Refuse a tail's threshold that is below its column's level, where the list lacks rows."""
    assert sample.selected is not None
    for j in np.flatnonzero(sample.cell_edge(threshold) < sample.selected - sample.steps):
        raise OptionError(
            f"The threshold of {sample.columns[j]!r}, {threshold[j]:g}, is below the level that selected the events, "
            f"{sample.selected[j]:g}, so not all of its exceedances are among them. Raise it, or leave it out."
        )


def _refuse_empty_corner(sample: Sample) -> None:
    """Refuse rows of which none is low in every column, though many should be: they were probably selected.

    They are expected as under independence, or under normal scores with the sample's correlation if that is negative.
    """
    from scipy.special import ndtr, ndtri

    rows = subsample(sample.typical[~sample.absent.any(axis=1)], 20_000)
    if sample.margins < 2 or len(rows) < 4 * _EXPECTED:
        return
    frame = pd.DataFrame(rows)
    ranks = frame.rank(method="max").to_numpy()
    if sample.margins == 2:
        # Each row on the lower frontier closes a corner, whose other side is the lowest of the rows before it.
        first, second = ranks[np.argsort(ranks[:, 0])].T
        corners = [first[1:], np.minimum.accumulate(second)[:-1]]
    else:
        corners = [ranks.max(axis=1).min(keepdims=True)] * sample.margins
    below = np.array(list(map(np.searchsorted, np.sort(ranks.T), corners)))
    counts = below[:, np.prod(below / len(rows), axis=0).argmax()]
    shares = counts / len(rows)
    if (expected := len(rows) * shares.prod()) > _EXPECTED and sample.margins == 2:
        rho = np.clip(ndtri((frame.rank() - 0.5) / len(rows)).corr().iloc[0, 1], -0.999, 0)
        inner = ndtri(shares[0] * np.linspace(0.005, 0.995, 100))
        expected = counts[0] * ndtr((ndtri(shares[1]) - rho * inner) / np.sqrt(1 - rho**2)).mean()
    harm = _HARM if sample.covariates is None else _OF_COVARIATES
    # Copies of a row are no further evidence.
    if not expected * len(np.unique(rows, axis=0)) / len(rows) > _EXPECTED or expected < harm * len(rows):
        return
    edges = np.sort(rows, axis=0)[counts - 1, np.arange(sample.margins)]
    raise DataError(
        f"No row is low in every column, where about {expected:,.0f} or more would be expected. If these are events "
        "that were kept because some column exceeded its level, give a tail family those levels, which seem to be "
        f"selected=[{', '.join(f'{edge:.6g}' for edge in edges)}]. If they are not, pass selected='none'."
    )
