import datetime

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bvpareto_bayes.errors import DataError, DataWarning, OptionError
from bvpareto_bayes.records.time.events import decluster

SERIES = pd.DataFrame({"flow": [1, 9, 2, 7, 1, 5, 8, 1], "rain": [6, 3, 0, 0, 2, 4, 1, 4]})
DAYS = pd.date_range("2020-01-01", periods=8)
DATED = SERIES.set_axis(DAYS)


def peaks(events):
    return events[["flow", "rain"]].to_numpy().tolist()


@pytest.mark.parametrize("run", [1, 2, 5])
def test_events_match_a_walk_through_the_series(run):
    values = np.random.default_rng(run).pareto(2, (400, 3))
    spans = []
    for i in np.flatnonzero((values > [2, 3, 4]).any(axis=1)):
        if spans and i - spans[-1][1] - 1 < run:
            spans[-1][1] = i
        else:
            spans.append([i, i])
    expected = [[*values[start : end + 1].max(axis=0), start, end] for start, end in spans]
    np.testing.assert_array_equal(decluster(values, [2, 3, 4], run), expected)


@pytest.mark.parametrize("run", [2, "2D", "48h", datetime.timedelta(days=2), np.timedelta64(2, "D")])
def test_steps_and_durations_agree(run):
    events = decluster(DATED, 5, run)
    assert peaks(events) == [[9, 6], [8, 1]]
    assert (events["start"].tolist(), events["end"].tolist()) == ([DAYS[0], DAYS[6]], [DAYS[3], DAYS[6]])


def test_the_order_of_the_rows_does_not_matter(tmp_path):
    SERIES.assign(day=DAYS).sample(frac=1, random_state=0).to_csv(tmp_path / "days.csv", index=False)
    assert_frame_equal(decluster(tmp_path / "days.csv", 5, "2D", time="day"), decluster(DATED, 5, 2), check_dtype=False)


def test_months_and_clock_changes_are_single_steps():
    months = SERIES.set_axis(pd.period_range("2020-01", periods=8, freq="M"))
    autumn = SERIES.set_axis(pd.date_range("2020-10-23", periods=8, tz="Europe/Paris"))
    for data, run in [(months, 2), (autumn, 2), (autumn, "2D")]:
        assert peaks(decluster(data, 5, run)) == [[9, 6], [8, 1]]


APART = pd.Timestamp("2021-10-28") + pd.to_timedelta([0, 1, 2, 3, 200, 201, 202, 203], "D")
ZONED = APART.tz_localize("Europe/Oslo")
INDEXES = {
    "date objects": APART.date,
    "ISO text": APART.strftime("%Y-%m-%d"),
    "day first": APART.strftime("%d.%m.%Y"),
    "month first": APART.strftime("%m/%d/%Y %H:%M"),
    "month names": APART.strftime("%d %b %Y"),
    "categories": pd.CategoricalIndex(APART.date),
    "text with offsets": ZONED.astype(str),
    "objects with offsets": pd.Index([datetime.datetime.fromisoformat(text) for text in ZONED.astype(str)], object),
    "periods": APART.to_period("D"),
    "durations": APART - APART[0],
    "one level of two": pd.MultiIndex.from_arrays([["Oslo"] * 8, APART]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
@pytest.mark.parametrize("run", [5, "5D"])
def test_any_index_of_times_is_read_as_times(index, run):
    assert peaks(decluster(SERIES.set_axis(index).iloc[::-1], 5, run)) == [[9, 6], [8, 1]]


def test_dates_that_are_not_used_are_pointed_out(tmp_path):
    SERIES.set_axis(APART).to_csv(tmp_path / "days.csv")
    with pytest.raises(DataError, match="time='x1'"):
        decluster(tmp_path / "days.csv", 5, 5)
    assert len(decluster(SERIES.assign(day=DAYS).set_axis(list("abcdefgh")), 5, 5)) == 1


@pytest.mark.parametrize("start", ["2021-10-29 09:00", "2021-03-26 09:00"])
@pytest.mark.parametrize("hours", [6, 12, 24])
@pytest.mark.parametrize("spell", [lambda times: times, lambda times: times.astype(str)], ids=["zoned", "text"])
def test_a_clock_change_neither_splits_nor_joins_events(start, hours, spell):
    times = pd.date_range(start, periods=20, freq=f"{hours}h").tz_localize("Europe/Oslo")
    flood = pd.DataFrame({"flow": 9, "rain": 0}, spell(times))
    assert len(decluster(flood, 5, f"{hours}h")) == 1
    assert len(decluster(flood, 5, f"{hours * 60 - 1}min")) == 20


@pytest.mark.parametrize("run", [2, "2D"])
def test_a_gap_ends_an_event(run):
    assert peaks(decluster(DATED.drop(DAYS[4:6]), 5, run)) == [[9, 6], [8, 1]]


def test_missing_values_are_reported_and_hide_no_peak():
    events = decluster(SERIES.replace({"rain": {3: np.nan}}), 5, 2)
    assert peaks(events) == [[9, 6], [8, 1]]
    assert "1 missing value(s) in 'rain'" in events.attrs["notes"][0]


def test_a_quantile_stands_for_its_value():
    events = decluster(SERIES, run_length=1, threshold_quantile=0.75)
    assert events.attrs["threshold"] == SERIES.quantile(0.75).to_dict()
    assert_frame_equal(events, decluster(SERIES, events.attrs["threshold"], 1))


def test_no_exceedance_gives_no_events():
    with pytest.warns(DataWarning, match="no events"):
        assert decluster(DATED, 99, 1).shape == (0, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"run_length": run}, "run_length") for run in (None, 0, 1.5, "1.5", "soon", "-1D", True)),
        ({"run_length": "2D"}, "time="),
        ({"threshold": [1, 2, 3]}, "one for each"),
        ({"threshold_quantile": 0.9}, "either"),
        ({"threshold": None, "threshold_quantile": 90}, "between 0 and 1"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(OptionError, match=message):
        decluster(SERIES, **{"threshold": 5, "run_length": 1, **options})


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DAYS.strftime("%d/%m/%Y"), "'01/01/2020' in row 0"),
        ([*APART[:7].strftime("%d-%m-%Y"), "5/19/2022"], "'5/19/2022' in row 7"),
        ([1, 2, 3, 4, 5, 6, 7, 2], "row 1 and row 7"),
    ],
)
def test_ambiguous_and_repeated_times_are_refused(times, message):
    with pytest.raises(DataError, match=message):
        decluster(SERIES.assign(day=times), 5, 1, time="day")


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATED["flow"], {}),
        (SERIES["flow"].to_numpy(), {}),
        (SERIES, {"columns": "flow"}),
        (SERIES.drop(columns="rain").assign(day=DAYS), {"time": "day"}),
    ],
)
def test_one_series_has_events_too(data, options):
    events = decluster(data, 5, 2, **options)
    assert (events.shape, events.iloc[:, 0].tolist()) == ((2, 3), [9, 8])
    kept = {"threshold": {events.columns[0]: 5}, "steps": 8, "largest": {events.columns[0]: 9}}
    assert {name: events.attrs[name] for name in kept} == kept
