"""The options ``time``, ``run_length`` and ``years``: from data to events, and whether those are alike in time."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError, collected
from bvpareto_bayes.reading.cells import find_column, numbers_view, says_none, without_codes
from bvpareto_bayes.reading.tables import as_table, has_row_labels
from bvpareto_bayes.reading.tidying import folded
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.columns import choose_columns, reserved_columns
from bvpareto_bayes.records.formulas.covariates import (
    Covariate,
    covariate_labels,
    covariates_in,
    dates_of,
    described,
    group_in,
)
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.records.marks import MARKS, is_name, named_columns
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import is_declustered
from bvpareto_bayes.records.time import calendar, maxima, runs
from bvpareto_bayes.records.time.calendar import TIME, Calendar, Sampling
from bvpareto_bayes.records.time.events import Series, find_events, observed_events
from bvpareto_bayes.records.time.exposure import exposure_in, inflation_in
from bvpareto_bayes.records.time.steadiness import clusters
from bvpareto_bayes.records.time.timeline import time_columns, times_of, without_times
from bvpareto_bayes.records.trend import Trend
from bvpareto_bayes.support.arguments import one_number
from bvpareto_bayes.support.types import Table

Options = dict[str, Any]

_FEWEST = 10
_REGRESSED, _READINGS = 10_000, 3000
"""The readings that show how a series follows its covariates, and those that stand for its exposure."""
_CLUSTERED = "High readings come in clusters, so the series was reduced to events; run_length=0 keeps every reading."
_STACKED = (
    "Pass margins='gev' to fit each one's annual maxima, or list the events that decluster finds in each. "
    "run_length=0 counts every reading as an event."
)


class Record(NamedTuple):
    """The calendar, if the rows have one; what was decided about it; and what is doubtful."""

    calendar: Calendar | None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def dated(data: Table, given: Mapping[str, Any], of_tail: bool = False) -> tuple[Any, Options, Record]:
    """The rows that are the events, and the options to fit them with. Those gain ``times`` and ``calendar``.

    For a fit ``of_tail``, they may be annual maxima.
    """
    options = dict(given)
    time, run_length, years = (options.pop(name, None) for name in ("time", "run_length", "years"))
    told = None if years is None else one_number("years", years, positive=True)
    asked, finds_events = options.get("margins") == "gev", run_length is not None and not keeps_every_row(given)
    if (
        time is not None
        or run_length is not None
        or is_declustered(data)
        or group_in(options)
        or (asked and has_row_labels(data))
    ):
        data = described(_table(data, time, options), options)
    fields = _of_book(data, time, options, finds_events or is_declustered(data))
    record, doubts = Record(None), list[str]()
    if finds_events:
        with collected() as doubts:
            data, fields["readings"] = _events_of_series(data, time, run_length, options, told)
        data, record = _of_decluster(data, options, True)
        if told and not record.calendar:
            told *= data.attrs["observed"] / data.attrs["steps"]
    elif is_declustered(data):
        data, record = _of_decluster(data, options, told is not None or time is not None)
        if time is not None and not record.calendar:
            data, record = _of_rows(data, time, options, told, fields)
    elif of_tail and (asked or time is not None) and (yearly := maxima.annual(data, given, options)):
        data, record, told = yearly[0], Record(*yearly[1:]), None
    elif time is not None:
        table, again = data, options | {"time": time, "run_length": runs.AUTO, "years": years}
        data, record = _of_rows(table, time, options, told, fields)
        if run_length is None and record.calendar and not record.calendar.regular:
            _refuse_stacked(table, time, options)
        if run_length is None and _is_clustered(data, options, record.calendar):
            try:
                data, options, events = dated(table, again)
            except InputError as error:
                raise type(error)(f"{error} {_CLUSTERED}") from None
            return data, options, events._replace(notes=(_CLUSTERED, *events.notes))
    found = (record.calendar or Calendar(0))._replace(years=told) if told else record.calendar
    if found:
        options["calendar"] = found = found._replace(regular=found.regular or options.get("margins") == "gev", **fields)
    return data, options, Record(found, record.notes, (*doubts, *record.doubts))


def _of_book(table: Any, time: Any, options: Options, is_series: bool) -> dict[str, Any]:
    """The fields of a `Calendar` that the name of the time, the exposure and the inflation fill."""
    exposure, column, inflation = (options.pop(name, None) for name in ("exposure", "exposure_column", "inflation"))
    if column is not None and exposure is None:
        raise OptionError("exposure_column names a column of the table in exposure=. Give that too.")
    if (exposure is not None or inflation is not None) and (time is None or is_series):
        raise OptionError("exposure and inflation are for a list of events, with time= and with no run_length.")
    if exposure is not None and options.get("margins") == "gev":
        raise OptionError("exposure does not apply to annual maxima, which come once a year. Leave it out.")
    if time is None:
        return {}
    name = str(next(iter(time_columns(table, time)), time))
    found: dict[str, Any] = {"time": name}
    if exposure is not None:
        kinds = [kind for kind in covariates_in(table, options) if kind.kind != "date"]
        found["exposure"] = exposure_in(exposure, column, name, kinds)
    return found if inflation is None else found | {"inflation": inflation_in(inflation, name)}


def keeps_every_row(options: Mapping[str, Any]) -> bool:
    """Whether ``run_length`` is 0, which a flag gives as text."""
    return str(options.get("run_length")) == "0"


def _table(data: Table, time: Any, options: Options) -> pd.DataFrame:
    """With the times as a column, if a formula names ``date`` or an index of dates, and no column has that name."""
    table = as_table(data, options.pop("read_options", None))
    named = {name for formula in formulas_in(options.get("covariates")).values() for name in formula.columns}
    for name in named & {"date", table.index.name if table.index.dtype.kind == "M" else "date"}:
        if folded(name) not in map(folded, table):
            times = times_of(table, "start" if is_declustered(table) and time is None else time, dated=True)
            years = calendar.in_years(times, options.get("historical"))
            if not isinstance(times, pd.DatetimeIndex) and years is not None:
                times = pd.DatetimeIndex(dates_of(years))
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


def _refuse_stacked(table: pd.DataFrame, time: Any, options: Options) -> None:
    """Refuse series that cluster, if each level of a category has its own. The longest stands for all."""
    for kind, cells in covariates_in(table, options).items():
        own, clustered = dict(options), False
        with suppress(InputError), collected():
            if kind.levels:
                rows, record = _of_rows(table[(cells == cells.mode()[0]).to_numpy()], time, own, None, {})
                clustered = _is_clustered(rows, own, record.calendar)
        if clustered:
            raise DataError(f"Each {kind.name} has a series whose high readings come in clusters. {_STACKED}")


def _settings(series: Series, options: Options, most: int) -> tuple[tuple[Covariate, ...], np.ndarray, np.ndarray]:
    """The kinds of a series' covariates; their values, by reading; and at most so many readings that lack nothing.

    Each of those is from a stretch of its own, at random. A fixed step could fall in time with a tide.
    """
    kinds = covariates_in(series.table, options)
    x = np.column_stack([kind.read(cells)[series.order] for kind, cells in kinds.items()])
    if not len(whole := np.flatnonzero(~np.isnan([*x.T, *series.values.values()]).any(axis=0))):
        raise DataError("Every reading lacks a value or a covariate.")
    places = (np.arange(most) + np.random.default_rng(0).random(most)) * len(whole) / most
    return tuple(kinds), x, np.unique(whole[places.astype(int)])


def _levelled(series: Series, options: Options) -> Series:
    """With each reading moved to the mean of the threshold's terms. The options gain the ``trend`` and its design."""
    (kinds, x, some), names = _settings(series, options, _REGRESSED), tuple(map(str, series.values))
    design = Design.of(formulas_in(options["covariates"])["threshold"], x[some], kinds)
    values = np.column_stack(list(series.values.values()))
    steps = np.array([grid.inspect(column).step for column in values[some].T])
    trend = Trend.of(Sample(values[some], names, resolution=steps), design.code(x[some]))
    lacking = np.isnan(x).any(axis=1)
    values[lacking], values[~lacking] = np.nan, trend.usual(values[~lacking], design.code(x[~lacking]))
    options["trend"] = trend, design
    return series._replace(values=dict(zip(series.values, values.T, strict=True)))


def _readings(series: Series, options: Options) -> dict[str, list] | None:
    """`Calendar.readings`, if a covariate is not a date."""
    kinds, x, some = _settings(series, options, _READINGS)
    if (times := calendar.in_years(series.times[some])) is None or all(kind.kind == "date" for kind in kinds):
        return None
    columns = {kind.name: kind.written(own) if kind.levels else own for kind, own in zip(kinds, x[some].T, strict=True)}
    return pd.DataFrame({TIME: times} | columns).to_dict("list")


def _events_of_series(
    table: pd.DataFrame, time: Any, run_length: Any, options: Options, told: float | None
) -> tuple[pd.DataFrame, dict[str, list] | None]:
    """And its `_readings`. Thresholds that the user gives select the events too, unless ``selected`` does."""
    selected = options.pop("selected", None)
    if options.get("margins") == "gev":
        raise OptionError("margins='gev' is for one maximum a year, and run_length finds peaks. Leave one of them out.")
    levels = (options.get("threshold"), options.get("threshold_quantile")) if selected is None else (selected, None)
    if group_in(options):
        raise OptionError(f"Pooling takes events or annual maxima, and not series. {_STACKED}")
    reading = options.get("columns"), time, options.get("na_values")
    formula = formulas_in(options.get("covariates")).get("threshold")
    levelled = partial(_levelled, options=options) if formula and formula.columns else None
    frame, starts, peaks, series = find_events(
        table, run_length, *levels, *reading, others=reserved_columns(table, options), levelled=levelled
    )
    if told is None and (found := Sampling(series.times).calendar()):
        calendar.refuse_scattered_gaps(found)
    if (count := frame.attrs["events"]) < _FEWEST:
        raise DataError(
            f"The series have {count or 'no'} events, and a fit needs at least {_FEWEST}. Use a longer record, "
            "a shorter run_length, or lower thresholds."
        )
    if options.get("threshold_quantile") is not None:
        if selected is not None:
            raise OptionError("With run_length and selected, give the thresholds as levels, with threshold=.")
        options |= {"threshold_quantile": None, "threshold": list(frame.attrs["threshold"].values())}
    rows = dict.fromkeys(covariate_labels(table, options).values(), starts)
    readings = _readings(series, options) if rows else None
    for option in (option for option in MARKS if options.get(option) is not None):
        marks = options[option] if isinstance(options[option], Mapping) else dict.fromkeys(peaks, options[option])
        if not all(is_name(each) and named_columns(table, {option: each}) for each in marks.values()):
            raise OptionError(f"With run_length, {option} must name a column of the table for each series.")
        options[option] = {find_column(table, name): find_column(table, each) for name, each in marks.items()}
        rows |= {flag: peaks.get(label, starts) for label, flag in options[option].items()}
    for label, own in rows.items():
        frame[label] = series.table[label].iloc[series.order].array[own]
    options |= {"columns": list(peaks), "na_values": "none" if says_none(options.get("na_values")) else None}
    return frame, readings


def _of_decluster(events: pd.DataFrame, options: Options, told: bool) -> tuple[pd.DataFrame, Record]:
    """The years that `decluster` left with its result hold only for all of its events. Some series may have more."""
    attrs, notes = events.attrs, tuple(events.attrs["notes"])
    if options.get("columns") is None and attrs["largest"].keys() <= set(events):
        options["columns"] = list(attrs["largest"])
    if "calendar" not in attrs:
        return events, Record(None, notes)
    if len(events) != attrs["events"] or "start" not in events:
        doubt = (
            "These are not all the events that decluster found, each with its start, so the years "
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


def _of_rows(
    table: pd.DataFrame, time: Any, options: Options, told: float | None, fields: Mapping[str, Any]
) -> tuple[pd.DataFrame, Record]:
    """Each row is an event. The user may have ``told`` the years, and given the ``fields`` of `_of_book`."""
    times, exposure = times_of(table, time, dated=True), fields.get("exposure")
    table, known = without_times(table, time, options), times.dropna().sort_values()
    if not len(known):
        raise DataError("Every time is missing.")
    if len(distinct := known.unique()) < 2 and exposure is None:
        raise DataError(f"Every row has the time {known[0]}, so the record has no length. Give years= in its place.")
    if (years := calendar.in_years(times)) is None:
        years = _counted(times, time, told, len(fields) > 1)
    options["times"] = years
    sampling = Sampling(distinct)
    stepped = len(distinct) > 0.99 * len(known) and np.mean(np.abs(sampling.spacing / sampling.steps - 1) < 0.12) > 0.5
    if stepped and exposure is None:
        for twice in known[known.duplicated()]:
            raise DataError(f"The time {twice} is in two rows of a regular series. Keep one row for each time.")
        if found := _of_steps(sampling, told):
            return table, found
    if np.ptp(years[times.notna()] % 1) < 0.006:  # Only the year is known.
        options["times"] = years = np.floor(years) + 0.5
    return table, Record(calendar.of_events(years[times.notna()], told, exposure))


def _counted(times: pd.Index, time: Any, told: float | None, are_years: bool) -> np.ndarray:
    """Numbers in some unit, as years: spread over those that were ``told``, unless they ``are_years`` already."""
    numbers, step = times.to_numpy(dtype=float), np.diff(times.dropna().unique().sort_values()).min(initial=1)
    if are_years and not np.any(numbers % 1 > 0):
        return numbers + 0.5
    if told is None:
        raise OptionError(
            f"time={time!r} holds numbers which are neither dates nor years of the calendar. "
            "Give dates, or the length of the record as years=."
        )
    unit = told / (times.max() - times.min() + step)
    # Whole numbers that are about years are years, even if the first or the last had no event.
    return numbers + 0.5 if step == 1 <= unit < 1.5 else (numbers - times.min() + step / 2) * unit


def _of_steps(sampling: Sampling, told: float | None) -> Record | None:
    """Rows at fixed steps are the readings of a series; unless the user has said that their gaps were observed."""
    if (found := sampling.calendar()) is None:
        return None
    if sampling.change is not None:
        raise DataError(
            f"The rows' spacing changes near {sampling.change}, so a year has more of them after than before. "
            "Resample them to one step, or pass run_length= to fit the peaks of their events."
        )
    if told is None:
        calendar.refuse_scattered_gaps(found)
    elif len(sampling.gaps) > 2 * told and told > 1.1 * found.years:
        return None
    lost = 1 - 12 * found.years / max(len(found.months) - 2, 1)
    note = f"The rows were taken as the readings of a series, with gaps for {lost:.0%} of the time."
    return Record(found._replace(regular=True), (note,) * (lost > 0.03 and told is None))
