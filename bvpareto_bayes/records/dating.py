"""The options ``time``, ``run_length`` and ``years``: from a user's data to events, and the time that they span."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError, collected
from bvpareto_bayes.reading.tables import as_table, find_column
from bvpareto_bayes.records import calendar, runs
from bvpareto_bayes.records.calendar import Calendar, Sampling
from bvpareto_bayes.records.columns import reserved_columns
from bvpareto_bayes.records.covariates import covariate_labels
from bvpareto_bayes.records.events import Series
from bvpareto_bayes.records.marks import MARKS, is_name, named_columns
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.timeline import time_columns, times_of
from bvpareto_bayes.support.arguments import per_margin
from bvpareto_bayes.support.types import Table

Options = dict[str, Any]

_OF_TIME = ("time", "run_length", "years")
_FEWEST = 10
_TOP = 0.05
"""The share of each column whose clustering is tested."""


class Record(NamedTuple):
    """The calendar, if the rows have one; what was decided about it; and what is doubtful."""

    calendar: Calendar | None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def dated(data: Table, given: Mapping[str, Any]) -> tuple[Table, Options, Record | None]:
    """The rows that are the events, and the options to fit them with. ``times`` among those has each row's year."""
    (time, run_length, years), options = map(given.get, _OF_TIME), {k: x for k, x in given.items() if k not in _OF_TIME}
    years = None if years is None else float(per_margin("years", years, 1, positive=True)[0])
    doubts: list[str] = []
    if run_length is not None:
        with collected() as doubts:
            data = _events_of_series(data, time, run_length, options)
    if isinstance(data, pd.DataFrame) and "events" in data.attrs:
        data, record = _of_decluster(data, options, years is not None or time is not None)
        time = None if run_length is not None or record.calendar else time
    else:
        record = Record(None)
    if time is not None:
        data, record = _of_rows(data, time, options, years is not None)
    found = record.calendar
    if years is not None:
        found = (found or Calendar(years))._replace(years=years)
    if found is not None and options.get("margins") == "gev":
        found = found._replace(regular=True)
    record = Record(found, record.notes, (*doubts, *record.doubts))
    return data, options, record if any(record) else None


def _table(data: Table, options: Options) -> pd.DataFrame:
    """With an index of dates among its columns, if a formula may name it."""
    table = as_table(data, options.pop("read_options", None))
    named = table.index.name is not None and table.index.name not in table.columns and table.index.dtype.kind == "M"
    return table.assign(**{str(table.index.name): table.index}) if named and options.get("covariates") else table


def _events_of_series(data: Table, time: Any, run_length: Any, options: Options) -> pd.DataFrame:
    """Thresholds that the user gives select the events too, unless ``selected`` does."""
    table, selected = _table(data, options), options.pop("selected", None)
    if options.get("margins") == "gev":
        raise OptionError("margins='gev' is for one maximum a year, and run_length finds peaks. Leave one of them out.")
    others = tuple(reserved_columns(table, options))
    series = Series.of(table, options.get("columns"), time, options.get("na_values"), run_length, others)
    levels = (options.get("threshold"), options.get("threshold_quantile")) if selected is None else (selected, None)
    frame, starts, peaks = series.events(run_length, *levels, None, None)
    if (count := frame.attrs["events"]) < _FEWEST:
        span = f" in {frame.attrs['years']:.2g} years" if "years" in frame.attrs else ""
        raise DataError(
            f"The series have {count or 'no'} events{span}, and a fit needs at least {_FEWEST}. Use a longer record, "
            "a shorter run_length, or lower thresholds."
        )
    if options.get("threshold_quantile") is not None:
        if selected is not None:
            raise OptionError("With run_length and selected, give the thresholds as levels, with threshold=.")
        options |= {"threshold_quantile": None, "threshold": list(frame.attrs["threshold"].values())}
    rows = dict.fromkeys(covariate_labels(table, options).values(), starts)
    for option in (option for option in MARKS if options.get(option) is not None):
        marks = options[option] if isinstance(options[option], Mapping) else dict.fromkeys(peaks, options[option])
        if not all(is_name(each) and named_columns(table, {option: each}) for each in marks.values()):
            raise OptionError(f"With run_length, {option} must name a column of the table for each series.")
        options[option] = {find_column(table, name): find_column(table, each) for name, each in marks.items()}
        rows |= {flag: peaks.get(label, starts) for label, flag in options[option].items()}
    for label, own in rows.items():
        frame[label] = series.cells(label, own)
    options |= {"columns": list(peaks), "na_values": None}
    return frame


def _of_decluster(events: pd.DataFrame, options: Options, told: bool) -> tuple[pd.DataFrame, Record]:
    """The years that `decluster` left with its result hold only for all of its events, and those that are complete."""
    attrs, notes = events.attrs, tuple(events.attrs["notes"])
    series = [label for label in attrs["largest"] if label in events]
    if options.get("columns") is None and len(series) == len(attrs["largest"]):
        options["columns"] = series
    if "calendar" not in attrs:
        return events, Record(None, notes)
    complete = events[series].notna().all(axis=1)
    years = calendar.in_years(pd.Index(events["start"][complete])) if "start" in events and complete.any() else None
    if complete.sum() != attrs["events"] or years is None:
        doubt = (
            f"These are not the {attrs['events']:,} events that decluster found, each with its start, so the years "
            "that they span are unknown, and answers are for one event. Give years= to have them in years."
        )
        return events, Record(None, notes, () if told else (doubt,))
    if not complete.all():
        left = f" That leaves {attrs['years']:.3g} years, so fit a longer series alone for its own levels."
        notes += (
            f"{np.sum(~complete):,} event(s) were left out, from times when not every series was observed.{left}",
        )
    options["times"] = years
    return events[complete], Record(Calendar.restore(attrs["calendar"]), notes)


def _of_rows(data: Table, time: Any, options: Options, told: bool) -> tuple[pd.DataFrame, Record]:
    """Each row is an event. ``told`` says that the user has given the years."""
    table = _table(data, options)
    times, labels = times_of(table, time, dated=True), time_columns(table, time)
    if not times.notna().any():
        raise DataError("Every time is missing.")
    if options.get("columns") is None:
        table = table.drop(columns=[x for x in labels if x not in covariate_labels(table, options).values()])
    if (years := calendar.in_years(times)) is None:
        if told:
            return table, Record(None)
        raise OptionError(
            f"time={time!r} holds numbers from {times.min():g} to {times.max():g}, which are neither dates nor years "
            "of the calendar. Give dates, or the length of the record as years=."
        )
    options["times"], known = years, times.dropna().sort_values()
    if len(distinct := known.unique()) < 2:
        raise DataError(f"Every row has the time {known[0]}, so the record has no length. Give years= in its place.")
    sampling, rising = Sampling.of(distinct), np.sort(years[~np.isnan(years)])
    stepped = len(distinct) > 0.99 * len(known) and np.mean(np.abs(sampling.spacing / sampling.steps - 1) < 0.12) > 0.5
    if len(distinct) < len(known) and (stepped or options.get("margins") == "gev"):
        raise DataError(
            f"The time {known[known.duplicated()][0]} is in two rows of a regular series. Keep one row for each time."
        )
    if stepped and options.get("margins") != "gev":
        return table, _of_steps(distinct, sampling, told)
    if np.ptp(rising % 1) < 0.006:  # Only the year is known.
        options["times"], rising = np.floor(years) + 0.5, np.floor(rising) + 0.5
    found, doubts = calendar.of_events(rising)
    if options.get("margins") == "gev":  # A maximum may be dated by its peak.
        return table, Record(found._replace(years=len(years) / max(round(1 / np.median(np.diff(rising))), 1)))
    return table, Record(found, (), () if told else tuple(doubts))


def _of_steps(times: pd.Index, sampling: Sampling, told: bool) -> Record:
    """Rows at fixed steps are the readings of a series."""
    found, doubts = calendar.of_series(times, sampling, np.zeros(0)), list[str]()
    assert found is not None
    if sampling.change is not None:
        doubts.append(f"The rows' spacing changes near {times[sampling.change]}, so they are not alike. Resample them.")
    lost = 1 - 12 * found.years / max(len(found.months) - 2, 1)
    if lost > 0.03 and found.years < 0.9 * len(times) and not told:
        doubts.append(
            f"The rows were taken as {len(times) / found.years:,.0f} readings a year, with gaps for {lost:.0%} of the "
            "time. If they are events, and none came in those gaps, give the length of the record as years=."
        )
    return Record(found._replace(regular=True), (), tuple(doubts))


def clustering(sample: Sample) -> Iterator[str]:
    """A warning if the rows are taken as events, though high ones follow each other more often than chance allows.

    Rows that have years but no dates are taken in their own order, unless that is one of size.
    """
    from scipy.special import bdtrc

    if sample.calendar is None or sample.calendar.run_length or sample.rows < 50:
        return
    if sample.truncated is not None and np.ptp(np.maximum(sample.truncated, -1e300), axis=0).any():
        return  # A spell of high deductibles would look like a cluster.
    x = sample.typical - (0.0 if sample.floor_by_row is None else sample.floor_by_row)
    if sample.times is not None:
        x = x[np.lexsort((np.random.default_rng(0).random(sample.rows), sample.times[:, 0]))]
    elif _is_sorted(sample.values):
        return
    high = np.flatnonzero(np.any(x > np.quantile(x, 1 - np.clip(30 / len(x), _TOP, 0.25), axis=0), axis=1))
    waits = np.diff(high)
    if len(waits) < 10 or bdtrc(np.sum(waits == 1) - 1, len(waits), len(high) / len(x)) > 0.001:
        return
    if (index := runs.extremal_index(waits)) < 0.9:
        yield (
            f"{'High' if sample.times is not None else 'If the rows are in order of time, high'} values cluster in "
            f"time (the extremal index is {index:.2f}), so the rows are not independent events: the intervals are too "
            "narrow, return periods too short, and a year's total too steady. For a series, try "
            f"run_length={runs.intervals_rule(waits)}, or 'auto'."
        )


def _is_sorted(values: np.ndarray) -> bool:
    """By a column or by the rows' sums, either way."""
    steps = np.diff(np.column_stack([values, values.sum(axis=1)]), axis=0)
    return bool(np.any(~(steps < 0).any(axis=0) | ~(steps > 0).any(axis=0)))
