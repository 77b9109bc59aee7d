"""Lists of events, each of which was kept because some column exceeded its level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.support.types import Table

NONE = "none"

_STEPS_AN_EVENT = 100
"""How long a series is taken to have been, at the most, where only its events are known."""

_EXPECTED = 9.0
"""A corner that should hold so many rows is empty by chance about once in a thousand samples, among all its shapes."""
_HARM = 0.02
"""A corner that lacks a smaller share of the rows changes no answer."""


def is_declustered(data: object) -> bool:
    """Whether this is a result of `decluster`. Any frame may have attributes of its own."""
    return isinstance(data, pd.DataFrame) and {"events", "largest", "steps", "threshold"} <= data.attrs.keys()


def with_selection(sample: Sample, data: Table, options: DataOptions) -> Sample:
    """With the levels that selected its rows: the user's, or else those that `decluster` left with its result."""
    given, attrs = options.get("selected"), getattr(data, "attrs", {}) if is_declustered(data) else {}
    if given is False or (isinstance(given, str) and given == NONE):
        return sample
    if given is None:
        levels = _of_decluster(data) if attrs else None
        if levels is None or not set(sample.columns) <= levels.keys():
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
    steps = attrs.get("steps") or _STEPS_AN_EVENT * sample.rows
    return replace(sample, selected=found, series_length=max(int(steps), 2 * sample.rows))


def _of_decluster(data: Any) -> dict[str, float] | None:
    """The levels that `decluster` used, unless the values have been changed since, as into other units."""
    levels, largest = data.attrs["threshold"], data.attrs["largest"]
    there = [name for name in levels if name in data]
    peaks = data[there].apply(pd.to_numeric, errors="coerce")
    grown = any(peaks[name].max() > largest.get(name, np.inf) + 1e-3 * np.ptp(peaks[name].dropna()) for name in there)
    shrunk = len(there) == len(levels) and (peaks < pd.Series(levels)).all(axis=1).mean() > 0.1
    return None if grown or shrunk else {str(name): float(level) for name, level in levels.items()}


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
    # Copies of a row are no further evidence.
    if not expected * len(np.unique(rows, axis=0)) / len(rows) > _EXPECTED or expected < _HARM * len(rows):
        return
    edges = np.sort(rows, axis=0)[counts - 1, np.arange(sample.margins)]
    corner = " and ".join(f"{name} up to {edge:,.6g}" for name, edge in zip(sample.columns, edges, strict=True))
    raise DataError(
        f"No row has {corner}, where about {expected:,.0f} or more would be expected. If these are events that were "
        "kept because some column exceeded its level, give a tail family those levels, which seem to be "
        f"selected=[{', '.join(f'{edge:.6g}' for edge in edges)}]. If they are not, pass selected={NONE!r}."
    )
