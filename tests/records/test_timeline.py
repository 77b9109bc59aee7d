import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.time.events import decluster
from bvpareto_bayes.records.time.timeline import times_of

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
    with pytest.raises(DataError, match=r"'date' in its name.*to_timedelta"):
        decluster(table, 5, "3D", time="t")
    named = table.rename(columns={"t": "LossDate"})
    assert decluster(named, 5, "3D", time="LossDate")["start"].tolist() == [pd.Timestamp("2021-01-30")]
    hours = table.assign(t=pd.to_timedelta(table["t"], "h"))
    assert decluster(hours, 5, "3h", time="t")["start"].tolist() == [pd.Timedelta(hours=44226)]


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
def test_the_time_that_a_refusal_suggests_works(name):
    table = STORM.assign(**SPELLINGS[name][1](DAYS)).iloc[::-1]
    with pytest.raises(DataError, match="out of order") as caught:
        decluster(table, 5, 3, columns="flow")
    time = ast.literal_eval(re.search(r"time=(.*) to use", str(caught.value))[1])
    assert decluster(table, 5, 3, columns="flow", time=time)["start"].tolist() == [pd.Timestamp("2021-01-30")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": [20210227, 20210228, 20210229, 20210301, 20210302]}, "20210229 in row 2"),
        ({"y": [2021, 2021], "m": 2, "d": [28, 30]}, "2021, 2, 30 in row 1"),
        ({"y": [196], "m": 2, "d": 1}, "four digits"),
        ({"d": [31], "m": 1, "y": 2021}, "31, 1, 2021 in row 0"),
        ({"d": "2021-01-31", "c": ["06:30", "dusk"]}, "'dusk' in row 1"),
        ({"d": "2021-01-31", "h": [1, 25]}, "25 in row 1"),
    ],
)
def test_a_date_that_does_not_exist_is_refused(columns, message):
    with pytest.raises(DataError, match=message):
        times_of(pd.DataFrame(columns), list(columns))


def test_times_cannot_be_given_in_place_of_names():
    with pytest.raises(OptionError, match="time must name"):
        times_of(STORM, DAYS)


@pytest.mark.parametrize(
    "form", ["%d-%b-%y", "%m/%d/%y", "%d.%m.%y %H:%M", "%y-%m-%d", "%d%b%Y", "%A, %B %d, %Y", "%Y %b %d", "%b %d %y"]
)
def test_written_dates_are_read_in_any_order_and_century(form):
    dates = pd.date_range("1962-01-20", "2020", freq="97D")
    assert as_dates(pd.Series(dates.strftime(form))).tolist() == dates.tolist()


def test_a_year_of_two_digits_may_have_its_own_column():
    assert times_of(pd.DataFrame({"y": [96, 3], "m": 2}), ["y", "m"]).year.tolist() == [1996, 2003]


def test_a_century_in_doubt_is_refused():
    with pytest.raises(DataError, match="century"):
        times_of(pd.DataFrame({"t": [f"15-Jan-{year:02}" for year in range(100)]}), "t")


@pytest.mark.parametrize(("order", "first"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")])
def test_dates_with_several_readings_take_their_order(tmp_path, order, first):
    (path := tmp_path / "claims.csv").write_text("date,loss\n01/02/03,5\n04/05/06,7\n")
    with pytest.raises(DataError, match="date_order"):
        times_of(as_table(path), "date")
    assert times_of(as_table(path, {"date_order": order}), "date")[0] == pd.Timestamp(first)
    flags = f"--time date --date-order {order} --threshold 1 --run-length 1D --out".split()
    assert main(["decluster", str(path), *flags, str(tmp_path / "events.csv")]) == 0
    assert as_table(tmp_path / "events.csv")["start"].iloc[0] == first


@pytest.mark.parametrize(
    ("columns", "dates"),
    [
        ({"t": ["1980-00-00", "1981-03-00", "1982-04-05"]}, ["1980-07-15", "1981-03-15", "1982-04-05"]),
        ({"t": ["1980", "1981-03", "1982-04-XX"]}, ["1980-07-15", "1981-03-15", "1982-04-15"]),
        ({"t": ["00/03/1981", "25/04/1982"]}, ["1981-03-15", "1982-04-25"]),
        ({"t": [19810300, 19820405, 19830405, 19840405, 19850405]}, ["1981-03-15", "1982-04-05"]),
        ({"y": [1980, 1981], "m": [0, 3], "d": 0}, ["1980-07-15", "1981-03-15"]),
        ({"d": "2000-01-02", "c": ["--:--", "6:30 PM"]}, ["2000-01-02", "2000-01-02 18:30"]),
        ({"t": ["2000-01-02 --:--", "2000-01-02 24:00"]}, ["2000-01-02", "2000-01-03"]),
        ({"t": ["2001/02", "2002/03"]}, ["2001-07-01", "2002-07-01"]),
        ({"t": ["FY1999-2000", "FY2015-16"]}, ["1999-07-01", "2015-07-01"]),
        ({"t": ["2001/02", "2001/03"]}, ["2001-02-01", "2001-03-01"]),
        ({"t": ["Jan-21", "Feb-21"]}, ["2021-01-01", "2021-02-01"]),
        ({"t": ["01/2021", "02/2021"]}, ["2021-01-01", "2021-02-01"]),
        ({"t": [1970.09, 1970.1, 1970.12]}, ["1970-09-01", "1970-10-01", "1970-12-01"]),
        ({"t": [1970.1, 1970.2, 1970.3, 1970.4]}, ["1970-01-01", "1970-04-01"]),
        ({"t": ["2000-03-25 12:00:00+01", "2000-03-26 12:00:00+02"]}, ["2000-03-25 11:00Z", "2000-03-26 10:00Z"]),
    ],
)  # fmt: skip
def test_a_time_that_is_partly_known_lies_within_what_is_known(columns, dates):
    assert times_of(pd.DataFrame(columns), list(columns))[: len(dates)].tolist() == list(map(pd.Timestamp, dates))


def test_fractions_of_a_year_stay_so():
    assert times_of(pd.DataFrame({"t": [1970.0, 1970.08, 1970.17]}), "t").tolist() == [1970.0, 1970.08, 1970.17]
