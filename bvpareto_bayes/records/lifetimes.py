"""Grouped times: from a user's vectors or table to a checked `Sample` of one column."""

import os
import zlib
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.options import DataOptions, RecordOptions
from bvpareto_bayes.reading.cells import find_column, without_codes
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import reserved_columns, row_labels, take_columns
from bvpareto_bayes.records.formulas.covariates import covariate_labels
from bvpareto_bayes.records.marks import vector
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import check_information, check_units, refuse_low_pile
from bvpareto_bayes.records.suspects import refuse_piles
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.limits import MAX_ROWS, check_shape
from bvpareto_bayes.support.types import Table

MAX_GROUPS = 1000


def take_lifetimes(time: ArrayLike, group: ArrayLike | None, options: RecordOptions) -> tuple[Sample, tuple[str, ...]]:
    """The times as a sample of one column, and the labels of its groups."""
    if np.ndim(time) != 1:
        raise DataError("time must be a vector with one entry for each unit.")
    check_shape(rows := np.size(time))
    table = pd.DataFrame()
    table["time"], index = vector("time", time, rows, None)
    if group is not None:
        table["group"], index = vector("group", group, rows, index)
    table.index = table.index if index is None else index
    return _lifetimes(table, list(table), index, options)


def lifetimes_in(data: Table, options: DataOptions) -> tuple[Sample, tuple[str, ...]]:
    """`take_lifetimes` from a table, whose ``columns`` are the times and then the groups."""
    columns, read_options = options.get("columns"), options.get("read_options")
    names = None if columns is None else np.atleast_1d(np.array(columns, dtype=object)).tolist()
    if isinstance(data, str | os.PathLike) and os.path.isfile(data) and names and len(names) == 2:
        read_options = {**(read_options or {}), "text": names[1]}
    table = as_table(data, read_options)
    if names is None:
        reserved = reserved_columns(table, options)
        names = [name for name in table.columns if name not in reserved]
    if not 1 <= len(names) <= 2:
        raise OptionError("For Lomax samples, columns= (--columns) names the time column, then the group column.")
    return _lifetimes(table, [find_column(table, name) for name in names], row_labels(data, table), options)


def _lifetimes(
    table: pd.DataFrame, columns: list[Hashable], index: pd.Index | None, options: RecordOptions
) -> tuple[Sample, tuple[str, ...]]:
    """``columns`` are that of the times, and any of the groups."""
    if not len(table):
        raise DataError("Too few units: there are none, where a fit needs at least 2.")
    time, *group = columns
    if group and group[0] in covariate_labels(table, options).values():
        raise OptionError(
            f"Each group has parameters of its own, so {group[0]!r} cannot be a covariate too. Choose one."
        )
    whole = {name: "Int64" for name in group if table[name].dtype.kind == "i"}  # Or a gap turns 1 into "1.0".
    table = without_codes(table.astype(whole), options.get("na_values"), kept=group)  # type: ignore[arg-type]
    codes, labels = pd.factorize(table[group[0]] if group else np.full(len(table), "all"), sort=True)
    chosen = take_columns(table, [time], index, options, absent=codes < 0)
    times = chosen.values[:, 0]
    for row in np.flatnonzero(times < 0):
        raise DataError(f"The time in {chosen.where(row)} is below 0, but a Lomax time cannot be negative. Correct it.")
    if len(times) < 2 or not (times.any() or "upper" in chosen.marks):
        raise DataError(f"Too few units: {len(times)} complete, where a fit needs at least 2 and a positive time.")
    used, codes = np.unique(codes[chosen.kept], return_inverse=True)
    if len(used) > MAX_GROUPS:
        raise DataError(f"group has {len(used):,} labels, and the limit is {MAX_GROUPS:,}. Is it the right column?")

    sample = Sample(chosen.values, chosen.columns, missing=chosen.missing, group=codes, **chosen.marks)
    last, withdrawals = scheme_of(options)
    if not sample.is_plain:
        if last:
            raise OptionError(
                "stop_after and withdrawals follow the order of the failures, so take right-censoring alone."
            )
        for row in np.flatnonzero(sample.unseen & (sample.ends[1] <= 0)):
            raise DataError(f"The time in {chosen.where(row)} is at most 0. Give its positive limit.")
        check_information(sample)
    check_units(sample)
    refuse_low_pile(sample, "leave those units out")
    if last:
        sample = stopped(sample, last, withdrawals)
    else:
        refuse_piles(sample, options)
    return replace(sample, columns=("time",)), tuple(map(str, labels[used]))


def scheme_of(options: RecordOptions) -> tuple[int | None, tuple[int, ...]]:
    """The failure at which a life test ends, and its withdrawals."""
    stop_after, given = options.get("stop_after"), options.get("withdrawals")
    counts = np.empty(0) if given is None else per_margin("withdrawals", given, np.size(given), least=0)
    if np.any(counts % 1) or np.any(counts > MAX_ROWS):
        raise OptionError(f"withdrawals must be numbers of units, one for each failure, not {given!r}.")
    last = len(counts) or None if stop_after is None else whole_number("stop_after", stop_after, max(len(counts), 1))
    return last, tuple(map(int, counts))


def stopped(sample: Sample, stop_after: int, withdrawals: tuple[int, ...] = ()) -> Sample:
    """The sample under joint type-II censoring: every unit still alive at that failure is censored then."""
    sample = _withdrawn(sample, withdrawals[: stop_after - 1]) if any(withdrawals) else sample
    times, failures = sample.values[:, 0], np.flatnonzero(~sample.flags)
    if stop_after > len(failures):
        raise OptionError(f"stop_after={stop_after}, but only {len(failures)} units fail. Lower it.")
    first = failures[np.argsort(times[failures], kind="stable")[:stop_after]]
    if not times[first[-1]]:
        raise DataError(f"The first {stop_after} failures are all at time zero. Raise stop_after.")
    alive = ~np.isin(np.arange(len(times)), first)
    return replace(sample, values=np.minimum(sample.values, times[first[-1]]), censored=alive[:, None])


def _withdrawn(sample: Sample, withdrawals: tuple[int, ...]) -> Sample:
    """The sample with survivors censored at each failure: those recorded so, then others by a seed from the data."""
    times, censored = sample.values[:, 0].copy(), sample.flags[:, 0].copy()
    alive, order = np.ones(len(times), dtype=bool), np.lexsort((censored, times))
    recorded = Counter(times[censored].tolist())
    failures = (unit for unit in order if alive[unit] and not censored[unit])
    shuffled = iter(np.random.default_rng(zlib.crc32(times.tobytes())).permutation(len(times)))
    for number, count in enumerate(withdrawals, 1):
        if (failed := next(failures, None)) is None:
            break
        alive[failed], now = False, times[failed]
        wanted = max(count - recorded[now], 0)
        recorded[now] -= count - wanted
        survivors = (unit for unit in shuffled if alive[unit] and (times[unit] > now or not censored[unit]))
        if len(leaving := list(islice(survivors, wanted))) < wanted:
            raise OptionError(f"withdrawals takes {count} units at failure {number}, but fewer are left. Lower it.")
        alive[leaving], censored[leaving], times[leaving] = False, True, now
    return replace(sample, values=times[:, None], censored=censored[:, None])
