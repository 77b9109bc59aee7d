"""Grouped, right-censored times: from a user's vectors to checked arrays."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions, RecordOptions
from bvpareto_bayes.records.columns import as_table, find_column, flag_column, numeric_column
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import MAX_ROWS
from bvpareto_bayes.support.types import Table

MAX_GROUPS = 1000


def take_lifetimes(time: Any, group: Any, options: RecordOptions) -> tuple[Sample, tuple[str, ...]]:
    """The times as a sample of one column, and the labels of its groups."""
    censored, stop_after = options.get("censored"), options.get("stop_after")
    vectors = {"time": time, "group": group, "censored": censored}
    vectors = {name: vector for name, vector in vectors.items() if vector is not None}
    for name, vector in vectors.items():
        if np.ndim(vector) != 1 or len(vector) != len(time):
            raise DataError(f"{name} must be a vector with one entry for each unit, as long as time.")
    if len(time) > MAX_ROWS:
        raise DataError(f"There are {len(time):,} times, and the limit is {MAX_ROWS:,}. Fit a subset.")
    table = pd.DataFrame({name: pd.Series(vector).reset_index(drop=True) for name, vector in vectors.items()})
    times = numeric_column(table, "time")
    flags = np.zeros(len(times)) if censored is None else flag_column(table, "censored")
    codes, labels = pd.factorize(table["group"] if group is not None else np.full(len(times), "all"), sort=True)
    if np.any(times < 0):
        row = int(np.argmax(times < 0))
        raise DataError(
            f"The time in row {row + 1} is {times[row]:g}, but a Lomax time cannot be negative. Correct or drop it."
        )
    kept = ~(np.isnan(times) | np.isnan(flags)) & (codes >= 0)
    used, codes = np.unique(codes[kept], return_inverse=True)
    times, flags = times[kept], flags[kept] > 0
    if len(times) < 2 or not times.any():
        raise DataError(f"Too few units: {len(times)} complete, where a fit needs at least 2 and a positive time.")
    if len(used) > MAX_GROUPS:
        raise DataError(f"group has {len(used):,} labels, and the limit is {MAX_GROUPS:,}. Is it the right column?")

    sample = Sample(times[:, None], ("time",), flags[:, None], missing=int((~kept).sum()), group=codes)
    return sample if stop_after is None else stopped(sample, stop_after), tuple(str(labels[i]) for i in used)


def stopped(sample: Sample, stop_after: int) -> Sample:
    """The sample under joint type-II censoring: every unit still alive at that failure is censored then."""
    times, failures = sample.values[:, 0], np.flatnonzero(~sample.flags)
    if whole_number("stop_after", stop_after, 1) > len(failures):
        raise OptionError(f"stop_after={stop_after}, but only {len(failures)} units fail. Lower it.")
    first = failures[np.argsort(times[failures], kind="stable")[:stop_after]]
    if not times[first[-1]]:
        raise DataError(f"The first {stop_after} failures are all at time zero. Raise stop_after.")
    alive = ~np.isin(np.arange(len(times)), first)
    return replace(sample, values=np.minimum(sample.values, times[first[-1]]), censored=alive[:, None])


def lifetimes_in(data: Table, options: DataOptions) -> tuple[Sample, tuple[str, ...]]:
    """`take_lifetimes` from a table, whose ``columns`` are the times and then the groups."""
    columns: Any = options.get("columns")
    censored, read_options = options.get("censored"), options.get("read_options")
    given: Any = dict(options)
    if isinstance(data, str | os.PathLike) and os.path.isfile(data) and np.size(columns) == 2:
        read_options = {**(read_options or {}), "text": columns[1]}
    table = as_table(data, read_options)
    flag = next(iter(censored.values())) if isinstance(censored, Mapping) and len(censored) == 1 else censored
    if isinstance(flag, str):
        flag = find_column(table, flag)
        given["censored"] = flag_column(table, flag)
    elif flag is not None:
        given["censored"], flag = flag, None
    names = [name for name in table.columns if name != flag] if columns is None else np.atleast_1d(columns).tolist()
    if not 1 <= len(names) <= 2:
        raise OptionError("For Lomax samples, columns= (--columns) names the time column, then the group column.")
    time, *group = (find_column(table, name) for name in names)
    return take_lifetimes(numeric_column(table, time), table[group[0]] if group else None, given)
