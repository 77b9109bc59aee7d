"""From a dated table to annual maxima, with the years of history as censored records."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.records.time import maxima

LAW = stats.genextreme(-0.1, 500, 100)


def prepared(data, **options):
    return prepare(data, "auto", options)


def peaks(first=1980, count=40, seed=0):
    return pd.DataFrame({"year": first + np.arange(count), "flow": LAW.rvs(count, random_state=seed)})


def days(seed=0):
    """Thirty years whose high values come in spring."""
    dates = pd.date_range("1990-01-01", "2019-12-31")
    values = np.random.default_rng(seed).gumbel(5, 1, (len(dates), 2)) + 10 * dates.month.isin([4, 5])[:, None]
    return pd.DataFrame(values, columns=["a", "b"]).assign(date=dates)


def with_history():
    return pd.concat([pd.DataFrame({"year": [1850, 1910], "flow": [1500.0, 1250.0]}), peaks()], ignore_index=True)


@pytest.mark.parametrize(("start", "rule"), [(None, "YE"), ("October", "YE-SEP"), ("apr", "YE-MAR"), (7, "YE-JUN")])
def test_a_series_gives_the_maxima_that_pandas_does(start, rule):
    table = days()
    sample = prepared(table.sample(frac=1, random_state=0), time="date", margins="gev", year_start=start).sample
    expected = table.set_index("date").resample(rule).max()
    np.testing.assert_array_equal(sample.values, expected)
    np.testing.assert_array_equal(sample.times[:, 0] // 1, expected.index.year)
    assert sample.calendar.years == sample.rows


def test_a_series_is_seen_to_be_one_though_no_time_is_named():
    table = days()
    for data, options in ((table, {"columns": "a"}), (table.set_index("date")["a"], {})):
        assert prepared(data, margins="gev", **options).sample.rows == 30


def test_only_a_year_that_lacks_its_season_gives_a_lower_bound():
    table = days()
    year, month = table["date"].dt.year, table["date"].dt.month
    table.loc[((year == 1995) & month.between(4, 5)) | ((year == 2000) & (month > 6)), "a"] = np.nan
    table.loc[year == 2005, "b"] = np.nan
    model = prepared(table, time="date", margins="gev")
    assert np.argwhere(model.sample.flags & ~model.sample.absent).tolist() == [[5, 0]]
    assert np.argwhere(model.sample.absent).tolist() == [[15, 1]]
    assert any("lower bound" in note and "1995" in note for note in model.notes)


def test_a_note_says_that_a_gauge_was_read_in_one_season():
    notes = prepared(days()[lambda x: x["date"].dt.month.between(3, 6)], time="date", margins="gev").notes
    assert any("about 4 months a year" in note for note in notes)


def test_a_capped_reading_makes_its_year_a_lower_bound():
    table = days()
    sample = prepared(
        table.assign(a=table["a"].clip(upper=21)), columns="a", time="date", margins="gev", caps=21
    ).sample
    np.testing.assert_array_equal(sample.flags[:, 0], table.groupby(table["date"].dt.year)["a"].max() > 21)


def test_a_list_of_wet_days_is_refused_with_the_option_that_takes_it():
    table = days()[["date", "a"]].sample(frac=0.6, random_state=0)
    with pytest.raises(DataError, match="years=30"):
        prepared(table, time="date", margins="gev")
    assert prepared(table, time="date", margins="gev", years=30).sample.marks == {}


@pytest.mark.parametrize("seed", range(5))
def test_one_row_a_year_is_maxima_and_random_events_are_not(seed):
    rng, table = np.random.default_rng(seed), peaks(seed=seed)
    floods = pd.to_datetime(table["year"].astype(str) + "-10-01") + pd.to_timedelta(rng.integers(0, 360, 40), "D")
    assert prepared(table.drop([3, 17]), time="year").is_of_maxima
    assert prepared(table.set_index("year")["flow"], time="year").is_of_maxima
    assert prepared(table.assign(year=floods), time="year").is_of_maxima
    assert maxima.annual(table.assign(year=rng.uniform(1980, 2020, 40)), {"time": "year"}, {}) is None


@pytest.mark.parametrize("options", [{"margins": "stepped"}, {"threshold": 500}, {"run_length": 0}])
def test_an_option_of_events_keeps_one_row_a_year_as_events(options):
    assert not prepared(peaks(), time="year", **options).is_of_maxima


@pytest.mark.parametrize("periods", [[(1800, 1899, 1400), (1900, 1979, 1200)], ["1800,1899,1400", "1900..1979:1200"]])
def test_history_has_the_likelihood_of_its_floods_and_of_the_years_below_its_levels(periods):
    table = with_history().assign(top=lambda x: x["flow"].mask(x["year"] == 1910, 1600))
    found = bv.mle(table, columns="flow", upper="top", time="year", historical=periods)
    law = stats.genextreme(-found.params["xi"], found.params["mu"], found.params["sigma"])
    expected = law.logpdf(table["flow"].drop(1)).sum() + np.log(law.cdf(1600) - law.cdf(1250))
    assert found.loglik == pytest.approx((expected + 99 * law.logcdf(1400) + 79 * law.logcdf(1200)).item())
    np.testing.assert_allclose(bv.risk.return_level(found, 0, 100).median, law.isf(0.01))


def test_history_may_be_of_one_column_and_go_back_before_the_year_1000():
    table = peaks().assign(rain=LAW.rvs(40, random_state=9))
    sample = prepared(table, columns=["flow", "rain"], time="year", historical={"rain": [(900, 999, 2000)]}).sample
    assert sample.absent.sum(axis=0).tolist() == [100, 0]
    assert sample.values[:100, 1].tolist() == [2000] * 100


def test_a_trend_is_followed_through_the_years_of_history():
    sample = prepared(with_history(), time="year", historical=[(1800, 1979, 1200)], covariates="date").sample
    np.testing.assert_allclose(sample.covariates[:, 0], np.arange(1800, 2020) + 0.5)


def test_floods_that_stand_alone_are_refused_with_an_option_for_each_reading():
    with pytest.raises(DataError, match=r"historical=\[\(1850, 1979, 1250\)\].*'none'"):
        prepared(with_history(), time="year")
    assert prepared(with_history(), time="year", historical=[(1850, 1979, 1250)]).sample.rows == 170
    assert prepared(with_history(), time="year", historical="none", covariates="1").sample.rows == 42


def sites():
    """The larger catchments were gauged first."""
    parts = [peaks(1900 + 20 * k, 120 - 20 * k, k).assign(site=f"s{k}", area=3.0 ** (5 - k)) for k in range(5)]
    return pd.concat(parts, ignore_index=True).assign(flow=lambda x: x["flow"] * x["area"])


@pytest.mark.parametrize("formula", ["site", "log(area)"])
def test_each_site_of_a_long_table_has_its_own_years(formula):
    table, options = sites(), {"columns": "flow", "time": "year", "covariates": formula}
    model = prepared(table, **options)
    assert model.is_of_maxima
    assert model.sample.calendar.years == len(table)
    with pytest.raises(DataError, match=r"maximum of 1907 at .* row 7 and row 400"):
        prepared(pd.concat([table, table[7:8]], ignore_index=True), **options)


def test_history_is_of_the_site_that_it_names():
    options = {"columns": "flow", "time": "year", "covariates": "site"}
    sample = prepared(sites(), historical={"s4": [(1900, 1979, 4000)]}, **options).sample
    assert sample.covariates[sample.mark("left_censored")[:, 0], 0].tolist() == [4] * 80
    with pytest.raises(OptionError, match="s0"):
        prepared(sites(), historical=[(1800, 1850, 4000)], **options)


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (peaks(), {"historical": [(1800, 1900, 9e3), (1890, 1950, 9e3)]}, OptionError, "1890 to 1950.* overlaps"),
        (with_history(), {"historical": [(1800, 1979, 1300)]}, DataError, "in 1910 is under .* 1300"),
        (peaks(), {"historical": [(1900, 1800, 5)]}, OptionError, "first year, its last, and a level"),
        (peaks(), {"historical": [(1800, 1900)]}, OptionError, "first year, its last, and a level"),
        (peaks(), {"historical": [(1800, 1900, np.nan)]}, OptionError, "finite"),
        (peaks(), {"historical": {"rain": [(1800, 1900, 5)]}}, OptionError, "flow"),
        (peaks()["flow"], {"historical": [(1800, 1900, 5)], "time": None}, OptionError, "time="),
        (peaks(), {"historical": [(1800, 1900, 9e3)], "margins": "gpd"}, OptionError, "for annual maxima"),
        (peaks().assign(z=np.sin(range(40))), {"historical": (1800, 1900, 9e3), "covariates": "z"}, DataError, "1800"),
        (peaks().replace({"year": {1991: 1990}}), {}, DataError, "maximum of 1990 is in two rows: row 10 and row 11"),
        (peaks(), {"year_start": "Octember"}, OptionError, "October"),
    ],
)
def test_bad_input_is_named(data, options, error, message):
    with pytest.raises(error, match=message):
        prepared(data, **{"time": "year"} | options)


def test_a_shock_family_takes_no_history():
    with pytest.raises(OptionError, match="for the tail families"):
        prepare(peaks().assign(b=np.sin(range(40))), "block-basu", {"time": "year", "historical": [(1800, 1900, 9e3)]})


def test_periods_that_skip_the_floods_are_the_same_record_as_one_that_holds_them():
    for seed in range(20):
        table = peaks(1600, 400, seed).query("year >= 1950 or flow > 1100")
        ends = [1599, *table["year"][table["year"] <= 1950]]
        parts = [(first + 1, last - 1, 1100) for first, last in pairwise(ends) if last - first > 1]
        split, whole = (prepared(table, time="year", historical=x).sample for x in (parts, [(1600, 1949, 1100)]))
        np.testing.assert_array_equal(split.ends, whole.ends)


def test_a_record_that_begins_before_the_year_1000_can_follow_the_date():
    table = with_history().replace({"year": {1850: 300}})
    sample = prepared(table, time="year", historical=[(1, 1979, 1200)], covariates="date").sample
    np.testing.assert_allclose(sample.covariates[:, 0], np.arange(1, 2020) + 0.5, atol=0.01)


@pytest.mark.parametrize("historical", [None, {"s1": [(1900, 1979, 4000)]}])
def test_floods_that_stand_decades_before_one_of_many_sites_are_refused(historical):
    table = pd.concat([peaks(seed=k).assign(site=f"s{k}") for k in range(30)], ignore_index=True)
    floods = pd.DataFrame({"year": [1770, 1830, 1860], "site": "s0", "flow": table["flow"][:40].nlargest(4)[1:] + 1})
    options = {"columns": "flow", "time": "year", "covariates": "(1 | site)"}
    with pytest.raises(DataError, match=r"historical=\{'s0': \[\(1770, 1979, "):
        prepared(pd.concat([table, floods]), historical=historical, **options)
    assert prepared(pd.concat([table, floods]), historical="none", **options).sample.rows == 1203
