import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvpareto_bayes.errors import DataError, DataWarning, OptionError
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.events import decluster
from bvpareto_bayes.records.timeline import times_of

DAYS = pd.date_range("2021-01-20", "2021-02-10")
STORM = pd.DataFrame({"flow": np.where((DAYS >= "2021-01-30") & (DAYS <= "2021-02-02"), 9.0, 1.0), "rain": 0.5})


def serials(times):
    return (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


def parts(times, *names):
    return {name: getattr(times, name) for name in names}


SPELLINGS = {
    "yyyymm": ("M", lambda t: {"t": t.strftime("%Y%m").astype(int)}),
    "yyyymmdd": ("D", lambda t: {"t": t.strftime("%Y%m%d").astype(int)}),
    "yyyymmdd as floats": ("D", lambda t: {"t": t.strftime("%Y%m%d").astype(float)}),
    "yyyymmddhh as text": ("h", lambda t: {"t": t.strftime("%Y%m%d%H")}),
    "yyyymmddhhmm": ("min", lambda t: {"t": t.strftime("%Y%m%d%H%M").astype("int64")}),
    "hour after a dash": ("h", lambda t: {"t": t.strftime("%Y-%m-%d-%H")}),
    "twelve hours": ("min", lambda t: {"t": t.strftime("%d %b %Y %I:%M %p")}),
    "serials": ("min", lambda t: {"Date": np.round(serials(t), 4)}),
    "year and month": ("M", lambda t: parts(t, "year", "month")),
    "five columns": ("min", lambda t: parts(t, "year", "month", "day", "hour", "minute")),
    "date and clock": ("min", lambda t: {"d": t.strftime("%Y-%m-%d"), "c": t.strftime("%H:%M")}),
    "date and time objects": ("min", lambda t: {"d": t.date, "c": t.time}),
    "date and duration": ("min", lambda t: {"d": t.normalize(), "c": t - t.normalize()}),
    "date and hour": ("h", lambda t: {"d": t.strftime("%Y%m%d").astype(int), "h": t.hour}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "spell"), SPELLINGS.values(), ids=SPELLINGS)
@given(st.lists(st.datetimes(pd.Timestamp("1930"), pd.Timestamp("2100")), min_size=1, max_size=8))
def test_times_survive_any_spelling(unit, spell, moments):
    times = pd.DatetimeIndex(moments).to_period(unit).to_timestamp()
    table = pd.DataFrame(spell(times))
    assert times_of(table, list(table)).tolist() == times.tolist()


@pytest.mark.parametrize(
    ("clock", "hours"),
    [([23, 24, None], [23, 24, 0]), ([30, 2330, 2400], [0.5, 23.5, 24]), (["6:30", None, "24:00"], [6.5, 0, 24])],
)
def test_a_time_of_day_runs_from_0_to_24_hours(clock, hours):
    found = times_of(pd.DataFrame({"day": 20210131, "clock": clock}), ["day", "clock"])
    assert ((found - pd.Timestamp("2021-01-31")) / pd.Timedelta(hours=1)).tolist() == hours


@pytest.mark.parametrize("run", [3, "3D"])
@pytest.mark.parametrize("name", ["yyyymmdd", "hour after a dash", "serials", "five columns"])
def test_a_storm_is_not_split_at_the_end_of_a_month(tmp_path, name, run):
    STORM.assign(**(times := SPELLINGS[name][1](DAYS))).to_csv(path := tmp_path / "daily.csv", index=False)
    events = decluster(path, 5, run, time=list(times))
    assert events.to_numpy().tolist() == [[9, 0.5, pd.Timestamp("2021-01-30"), pd.Timestamp("2021-02-02")]]


def test_serials_under_another_name_are_dates_only_where_dates_are_needed():
    table = STORM.assign(t=serials(DAYS))
    assert decluster(table, 5, 3, time="t")["start"].tolist() == [44226]
    with pytest.warns(DataWarning, match="spreadsheet.*2021-01-20 to 2021-02-10"):
        assert decluster(table, 5, "3D", time="t")["start"].tolist() == [pd.Timestamp("2021-01-30")]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("loss", np.random.default_rng(0).integers(18_000_000, 22_000_000, 50)),
        ("loss", [20_000_000, 20_100_000]),
        ("paid_to_date", [12_000, 45_000]),
        ("date", [1999.5, 2020]),
        ("date", ["2027.9"]),
        ("time", 1_701_010_100 + 3600 * np.arange(50)),
    ],
)
def test_other_numbers_are_no_dates(name, cells):
    assert not looks_dated(pd.Series(cells, name=name))


@pytest.mark.skipif(pd.__version__ < "3", reason="Before pandas 3, text is read in nanoseconds, which end in 2262.")
@pytest.mark.parametrize("cell", ["2300-01-01", "2300-01-01-00", 23000101])
def test_a_date_may_lie_beyond_2262(cell):
    assert as_dates(pd.Series([cell])).year.tolist() == [2300]


def test_compact_dates_are_not_chosen_for_fitting():
    assert select(STORM.assign(day=DAYS.strftime("%Y%m%d").astype(int))).columns == ("flow", "rain")


@pytest.mark.parametrize("name", ["yyyymmdd", "five columns"])
def test_the_time_that_a_warning_suggests_works(name):
    table = STORM.assign(**SPELLINGS[name][1](DAYS)).iloc[::-1]
    with pytest.warns(DataWarning, match="out of order") as caught:
        decluster(table, 5, 3, columns="flow")
    time = ast.literal_eval(re.search(r"time=(.*) to use", str(caught[0].message))[1])
    assert decluster(table, 5, 3, columns="flow", time=time)["start"].tolist() == [pd.Timestamp("2021-01-30")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": [20210227, 20210228, 20210229, 20210301, 20210302]}, "20210229 in row 2"),
        ({"y": [2021, 2021], "m": 2, "d": [28, 30]}, "2021, 2, 30 in row 1"),
        ({"y": [96], "m": 2, "d": 1}, "four digits"),
        ({"d": [31], "m": 1, "y": 2021}, "31, 1, 2021 in row 0"),
        ({"d": "2021-01-31", "c": ["06:30", "dusk"]}, "dusk in row 1"),
        ({"d": "2021-01-31", "h": [1, 25]}, "25 in row 1"),
    ],
)
def test_a_date_that_does_not_exist_is_refused(columns, message):
    with pytest.raises(DataError, match=message):
        times_of(pd.DataFrame(columns), list(columns))


def test_times_cannot_be_given_in_place_of_names():
    with pytest.raises(OptionError, match="time must name"):
        times_of(STORM, DAYS)
