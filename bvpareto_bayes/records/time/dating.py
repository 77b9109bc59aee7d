"""The options ``time``, ``run_length`` and ``years``: from data to events, and whether those are alike in time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError, collected
from bvpareto_bayes.reading.cells import find_column, numbers_view, without_codes
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import choose_columns, reserved_columns
from bvpareto_bayes.records.formulas.covariates import covariate_labels, dates_of
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.records.marks import MARKS, is_name, named_columns
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import is_declustered
from bvpareto_bayes.records.suspects import says_none
from bvpareto_bayes.records.time import calendar, runs
from bvpareto_bayes.records.time.calendar import Calendar, Sampling
from bvpareto_bayes.records.time.events import find_events, observed_events
from bvpareto_bayes.records.time.timeline import time_columns, times_of
from bvpareto_bayes.support.arguments import per_margin
from bvpareto_bayes.support.types import Table

Options = dict[str, Any]

_FEWEST = 10
_CLUSTERED = "High readings come in clusters, so the series was reduced to events; run_length=0 keeps every reading."
_TOP = 0.05
"""The share of each column whose clustering is tested."""
_NEIGHBOURED = 0.1
"""The share of the high values that must have a high neighbour, beyond chance, to matter."""
_STRONG = {"values": 1.2, "number": 1.5}
"""The factor by which the end of the record must differ from its average: in high values a row, and a year."""


class Record(NamedTuple):
    """The calendar, if the rows have one; what was decided about it; and what is doubtful."""

    calendar: Calendar | None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def dated(data: Table, given: Mapping[str, Any]) -> tuple[Table, Options, Record | None]:
    """The rows that are the events, and the options to fit them with. ``times`` among those has each row's year."""
    options = dict(given)
    time, run_length, years = (options.pop(name, None) for name in ("time", "run_length", "years"))
    told, record, doubts = years is not None, Record(None), list[str]()
    if time is not None or run_length is not None or is_declustered(data):
        data = _table(data, time, options)
    if run_length is not None and not keeps_every_row(given):
        with collected() as doubts:
            data = _events_of_series(data, time, run_length, options)
        data, record = _of_decluster(data, options, True)
    elif is_declustered(data):
        data, record = _of_decluster(data, options, told or time is not None)
        if time is not None and not record.calendar:
            data, record = _of_rows(data, time, options, told)
    elif time is not None:
        table, again = data, options | {"time": time, "run_length": runs.AUTO, "years": years}
        data, record = _of_rows(table, time, options, told)
        if run_length is None and _is_clustered(data, options, record.calendar):
            try:
                data, options, events = dated(table, again)
            except InputError as error:
                raise type(error)(f"{error} {_CLUSTERED}") from None
            return data, options, events and events._replace(notes=(_CLUSTERED, *events.notes))
    found = record.calendar
    if told:
        found = (found or Calendar(0))._replace(years=per_margin("years", years, 1, positive=True).item())
    if found and options.get("margins") == "gev":
        found = found._replace(regular=True)
    record = Record(found, record.notes, (*doubts, *record.doubts))
    return data, options, record if any(record) else None


def keeps_every_row(options: Mapping[str, Any]) -> bool:
    """Whether ``run_length`` is 0, which a flag gives as text."""
    return str(options.get("run_length")) == "0"


def _table(data: Table, time: Any, options: Options) -> pd.DataFrame:
    """With the times as a column, if a formula names ``date`` or an index of dates, and no column has that name."""
    table = as_table(data, options.pop("read_options", None))
    named = {name for formula in formulas_in(options.get("covariates")).values() for name in formula.columns}
    for name in named & {"date", table.index.name if table.index.dtype.kind == "M" else "date"}:
        if name.casefold() not in (str(label).casefold() for label in table.columns):
            times = times_of(table, "start" if is_declustered(table) and time is None else time, dated=True)
            if not isinstance(times, pd.DatetimeIndex) and (years := calendar.in_years(times)) is not None:
                times = pd.DatetimeIndex(dates_of(np.nan_to_num(years, nan=2000))).where(~np.isnan(years))
            table = table.assign(**{name: times}) if isinstance(times, pd.DatetimeIndex) else table
    return table


def _is_clustered(table: pd.DataFrame, options: Options, found: Calendar | None) -> bool:
    """Whether the rows are the readings of a series, several a year, whose high values follow each other."""
    if found is None or not found.regular or (a_year := round(len(table) / found.years)) < 3:
        return False
    table, order = without_codes(table, options.get("na_values")), np.argsort(options["times"], kind="stable")
    labels = choose_columns(table, options.get("columns"), reserved_columns(table, options))
    numeric = (label for label in labels if table[label].dtype.kind in "iuf")
    return clusters((numbers_view(table, label)[order] for label in numeric), a_year)


def _events_of_series(table: pd.DataFrame, time: Any, run_length: Any, options: Options) -> pd.DataFrame:
    """Thresholds that the user gives select the events too, unless ``selected`` does."""
    selected = options.pop("selected", None)
    if options.get("margins") == "gev":
        raise OptionError("margins='gev' is for one maximum a year, and run_length finds peaks. Leave one of them out.")
    levels = (options.get("threshold"), options.get("threshold_quantile")) if selected is None else (selected, None)
    reading = options.get("columns"), time, options.get("na_values")
    frame, starts, peaks, series = find_events(
        table, run_length, *levels, *reading, others=reserved_columns(table, options)
    )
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
        frame[label] = series.table[label].iloc[series.order].array[own]
    options |= {"columns": list(peaks), "na_values": "none" if says_none(options.get("na_values")) else None}
    return frame


def _of_decluster(events: pd.DataFrame, options: Options, told: bool) -> tuple[pd.DataFrame, Record]:
    """The years that `decluster` left with its result hold only for all of its events. Some series may have more."""
    attrs, notes = events.attrs, tuple(events.attrs["notes"])
    series = [label for label in attrs["largest"] if label in events]
    if options.get("columns") is None and len(series) == len(attrs["largest"]):
        options["columns"] = series
    if "calendar" not in attrs:
        return events, Record(None, notes)
    if len(events) != attrs["events"] or "start" not in events:
        doubt = (
            f"These are not the {attrs['events']:,} events that decluster found, each with its start, so the years "
            "that they span are unknown, and answers are for one event. Give years= to have them in years."
        )
        return events, Record(None, notes, () if told else (doubt,))
    fitted = choose_columns(events, options.get("columns"), reserved_columns(events, options))
    if len(fitted) == 1 and (own := attrs["calendars"].get(fitted[0])):
        events = events[events[fitted[0]].notna()]
    else:
        own, events = attrs["calendar"], observed_events(events)
        if left_out := attrs["events"] - len(events):
            notes += (
                f"{left_out:,} event(s) were left out, from times when not every series was observed. That leaves "
                f"{attrs['years']:.3g} years, so fit a longer series alone for its own levels.",
            )
    options["times"] = calendar.in_years(pd.Index(events["start"]))
    return events, Record(Calendar.restore(own), notes)


def _of_rows(table: pd.DataFrame, time: Any, options: Options, told: bool) -> tuple[pd.DataFrame, Record]:
    """Each row is an event. ``told`` says that the user has given the years."""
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
    return table, Record(found, (), () if told else doubts)


def _of_steps(times: pd.Index, sampling: Sampling, told: bool) -> Record:
    """Rows at fixed steps are the readings of a series."""
    found, doubts = calendar.of_series(times, sampling), list[str]()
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


def clusters(columns: Iterable[np.ndarray], a_year: int = 0) -> bool:
    """Whether high values follow each other more often than chance allows. The columns are in order of time.

    A season or a trend makes neighbours alike too, but no more so than those that are ``a_year`` of rows further on.
    """
    from scipy.special import gammainc

    pairs = expected = count = 0.0
    for x in columns:
        if (known := np.count_nonzero(~np.isnan(x))) < 50:
            continue
        high = x > np.nanquantile(x, 1 - np.clip(30 / known, _TOP, 0.25))
        lags = (a_year - 1, a_year + 1) if 2 < a_year < len(x) / 3 else ()
        later = [np.mean(high[lag:] & high[:-lag]) * len(x) for lag in lags]
        pairs += np.count_nonzero(high[1:] & high[:-1])
        expected += max(np.mean(later or 0), high.sum() ** 2 / known)
        count += high.sum()
    return bool(pairs - expected > _NEIGHBOURED * count and gammainc(pairs, expected) < 0.001)


def rows_cluster(sample: Sample) -> bool:
    """`clusters`, by the rows' times; or else in their own order, unless that is one of size."""
    if sample.truncated is not None and np.ptp(np.maximum(sample.truncated, -1e300), axis=0).any():
        return False  # A spell of high deductibles would look like a cluster.
    x = np.where(sample.absent, np.nan, sample.typical - (0.0 if sample.floor_by_row is None else sample.floor_by_row))
    if sample.times is not None:
        x = x[np.lexsort((np.random.default_rng(0).random(sample.rows), sample.times[:, 0]))]
    else:
        steps = np.diff(np.column_stack([sample.values, sample.values.sum(axis=1)]), axis=0)
        if np.any(~(steps < 0).any(axis=0) | ~(steps > 0).any(axis=0)):
            return False
    return clusters(x.T, round(sample.rows / sample.calendar.years) if sample.calendar else 0)


def refuse_trend(sample: Sample) -> None:
    """Refuse rows whose last years are far from their average, unless a covariate follows the time."""
    if sample.times is None or sample.calendar is None:
        return
    times, years = sample.times[:, 0], sample.calendar.centres.astype(int)
    with np.errstate(all="ignore"):
        covariates = () if sample.covariates is None else sample.covariates.T
        if any(abs(np.corrcoef(x, times)[0, 1]) > 0.5 for x in covariates):
            return
    observed = np.bincount(years - years[0], sample.calendar.months)
    places = np.clip(times.astype(int), years[0], years[-1]) - years[0]
    for j, name in enumerate(sample.columns):
        rows, scores = _scores(sample, j)
        totals = np.bincount(places[rows], scores, len(observed))
        bases = {}
        if sample.selected is None:  # Or else the other columns decide how many rows there are.
            bases["values"] = np.bincount(places[rows], None, len(observed))
        if not sample.calendar.regular and rows.mean() > 0.9:
            bases["number"] = observed
        for what, base in bases.items():
            factor, p_value = _trend(totals, base)
            if p_value < 0.002 / sample.margins and not 1 / _STRONG[what] < factor < _STRONG[what]:
                raise DataError(
                    f"The {what if what == 'values' else 'number of high values'} of {name!r} "
                    f"{'rose' if factor > 1 else 'fell'} from {years[0]} to {years[-1]}, far beyond chance, so an "
                    "average of those years is no guide to the next. Pass covariates='date' to follow the trend, and "
                    "ask at={'date': YEAR}; or covariates='1' for the average all the same. Add either to any formula."
                )


def _scores(sample: Sample, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that any year could have recorded; and how far each ranks above the middle, or whether it is high."""
    x, rows = sample.typical[:, j], ~sample.absent[:, j]
    if sample.truncated is not None:
        entry = np.quantile(np.maximum(sample.truncated[:, j], -1e300), 0.9, method="lower")
        rows = rows & (x > entry) & (sample.truncated[:, j] <= entry)
    if sample.floor_by_row is not None or sample.selected is not None:
        return rows, 1.0 * (x > sample.row_floors[..., j])[rows]
    return rows, np.maximum(np.sort(x[rows]).searchsorted(x[rows]) / max(rows.sum(), 1) - 0.5, 0)


@np.errstate(all="ignore")
def _trend(totals: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    """A line through the yearly ratios: its last value over its mean, and the p-value of its slope.

    The error comes from the years' scatter about the line, so that good and bad years make no trend.
    """
    from scipy.special import stdtr

    if len(years := np.flatnonzero(base > 0)) < 4:
        return 1.0, 1.0
    ratios, weights = totals[years] / base[years], base[years]
    (slope, last), covariance = np.polyfit(years - years[-1], ratios, 1, w=np.sqrt(weights), cov=True)
    return last / np.average(ratios, weights=weights), 2 * stdtr(len(years) - 2, -abs(slope) / covariance[0, 0] ** 0.5)
