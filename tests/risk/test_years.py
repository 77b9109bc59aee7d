"""From dates to the years observed, the yearly rate, and answers in years."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, DataWarning, OptionError, collected
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.records.time import runs
from tests.risk import fits
from tests.risk.fits import RUN, claims, days
from tests.support import assert_mean

risk = bv.risk
SERIES = {"time": "date", "run_length": 1}


def prepared(data, family="tail", **options):
    """The model, and its warnings in one text."""
    with collected() as warnings:
        return prepare(data, family, options), " ".join(warnings)


def rates(model, size=20_000):
    return Occurrence(model.sample, model.terms).draws(size, np.random.default_rng(0))


@pytest.mark.slow
def test_a_series_and_its_events_give_one_result():
    data = days().assign(b=lambda x: x["b"].mask(x["date"] < "2004"))
    with collected():
        events = bv.decluster(data, run_length="2D", time="date")
        one, other = bv.fit(data, "logistic", time="date", run_length="2D", **RUN), bv.fit(events, "logistic", **RUN)
    assert one["posterior"].equals(other["posterior"])
    years, counted = 16 + 30 / 365, events[events["start"] >= "2003-12-02"]  # The last 30 days before b starts.
    assert events.attrs["years"] == pytest.approx(years, abs=0.01)
    assert_mean(one["posterior"]["yearly_rate"].values, (len(counted) + 0.5) / years)
    assert all(
        (events[name].notna() & (events[name] > level)).sum() >= 7 * 16
        for name, level in events.attrs["threshold"].items()
    )


@given(lost=st.lists(st.integers(1, 18), max_size=6, unique=True), shuffled=st.booleans(), zone=st.booleans())
def test_only_the_time_that_was_observed_counts(lost, shuffled, zone):
    data = days()[lambda x: ~(x["date"].dt.year - 2000).isin(lost)]
    data = data.assign(date=data["date"].dt.tz_localize("Europe/Paris" if zone else None))
    model, _ = prepared(data.sample(frac=1, random_state=0) if shuffled else data, **SERIES)
    assert model.sample.calendar.years == pytest.approx(20 - len(lost), abs=0.02)
    assert sum(model.sample.calendar.months) / 12 == pytest.approx(model.sample.calendar.years, abs=1e-3)


def test_a_gap_hides_only_the_events_that_fit_in_it():
    hours = pd.date_range("2000", "2010", freq="h", inclusive="left")
    storms = np.repeat(np.random.default_rng(0).exponential(size=len(hours) // 24), 24)
    kept = np.random.default_rng(1).random(len(hours)) > 0.2
    with collected():
        long = bv.decluster(pd.Series(storms, hours)[kept], 4, "12h")
        brief = bv.decluster(
            pd.Series(
                np.random.default_rng(2).permutation(storms) * np.random.default_rng(3).random(len(hours)), hours
            )[kept],
            5,
            "1h",
        )
    assert long.attrs["years"] == pytest.approx(10, rel=0.005)
    assert brief.attrs["years"] == pytest.approx(10 * kept.mean(), rel=0.005)


@pytest.mark.parametrize("family", ["tail", "block-basu"])
@pytest.mark.parametrize("how", [{"time": "date"}, {"time": "year"}, {"years": 12}])
def test_each_row_is_an_event_in_any_family(family, how):
    data = claims().assign(year=lambda x: x["date"].dt.year)
    data.loc[:9, "alae"] = np.nan
    model, _ = prepared(data, family, columns=["loss", "alae"], **how)
    assert model.sample.calendar.years == pytest.approx(12, abs=0.1)
    logs = np.log(rates(model)["yearly_rate"] * model.sample.calendar.years / len(data))
    # The years' own variation, which twelve of them leave in doubt, adds to that of a Poisson count.
    assert abs(np.median(logs)) < 0.25 / np.sqrt(len(data))
    assert 0.97 < logs.std() * np.sqrt(len(data)) < (1.05 if "years" in how else 1.6)


@pytest.mark.slow
def test_counts_that_vary_more_than_poisson_s_widen_the_rate():
    covered, spreads = [], []
    for seed in range(100):
        model, _ = prepared(claims(seed=seed, cv=0.4), time="date", threshold=[10, 2], resolution=0, covariates="1")
        drawn = rates(model, 1000)
        covered.append(np.quantile(drawn["yearly_rate"], 0.025) < 40 < np.quantile(drawn["yearly_rate"], 0.975))
        spreads.append(np.median(drawn.get("yearly_rate_cv", 0)))
    assert sum(covered) >= stats.binom(100, 0.95).ppf(1e-3)
    assert np.median(spreads) == pytest.approx(0.4, abs=0.06)


@pytest.mark.slow
def test_the_rate_is_of_the_rows_that_the_law_is_of():
    data = claims(200).assign(entry=lambda x: np.resize([0.0, 15.0], len(x)))
    seen = data[data["loss"] > data["entry"]]
    with collected():
        found = bv.mle(seen, "tail", columns="loss", time="date", truncated="entry", threshold=0.0)
        kept = bv.mle(data, "block-basu", columns=["loss", "alae"], time="date", threshold=[10, 2])
    assert Fitted.of(found).values["yearly_rate"][0] * 12 == pytest.approx(len(data), abs=4.5 * np.sqrt(len(data)))
    assert Fitted.of(kept).values["yearly_rate"][0] * 12 == pytest.approx(kept.problem.sample.rows, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.0, 1.08])
def test_deductibles_make_no_trend_and_no_spread_in_the_counts(growth):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(2000, 2020), rng.poisson(300, 20))
    x = stats.genpareto.rvs(0.3, size=len(year), random_state=rng) * growth ** (year - 2010)
    entry = 2.0 * (year >= 2010 if growth == 1 else rng.random(len(year)) < 0.9)
    data = pd.DataFrame({"year": year, "x": x, "entry": entry})[x > entry]
    with collected() as warnings:
        found = bv.mle(data, "tail", time="year", columns="x", truncated="entry", covariates="year")
    assert "cluster" not in " ".join(warnings)
    assert np.median(Fitted.of(found).values.get("yearly_rate_cv", 0)) < 0.15
    for at in (2000, 2019):
        counts = -np.log(risk.return_period(found, {"x": 8}, at={"year": at}).draws)
        assert abs(counts[0] - np.log(300 * stats.genpareto.sf(8 / growth ** (at - 2010), 0.3))) < 3 * counts.std()
    layer = risk.layer_cost(found, 3, 3, annual=True, draws=8)
    paid = np.clip(x - 3, 0, 3)
    assert layer.observed == pytest.approx(paid.sum() / 20, rel=0.15)
    assert "deductible" in " ".join(risk.layer_cost(found, 3, 3, annual=True, rate=300, draws=8).notes)


@pytest.mark.parametrize("options", [{}, {"run_length": 1}])
def test_weekends_are_no_gaps(options):
    model, warnings = prepared(days()[lambda x: x["date"].dt.day_of_week < 5], time="date", **options)
    assert (model.sample.calendar.years, warnings) == (pytest.approx(20, abs=0.02), "")


@pytest.mark.parametrize("day", ["01-01", "12-31"])
def test_years_that_are_written_as_dates_are_whole_years(day):
    data = claims(200).assign(date=lambda x: x["date"].dt.strftime(f"%Y-{day}"))
    model, warnings = prepared(data, time="date", covariates="date")
    assert (model.sample.calendar.years, warnings) == (pytest.approx(12), "")
    effects = rates(model)["yearly_rate_effect"]
    assert abs(effects.mean()) < 3 * effects.std()


@pytest.mark.slow
def test_a_return_level_is_in_years_unless_a_rate_is_given():
    idata = fits.posterior("events")
    level, rate = risk.return_level(idata, "a", 100), idata["posterior"]["yearly_rate"].values.ravel()
    assert level.name == "The 100-year level of a"
    np.testing.assert_allclose(Fitted.of(idata).law.marginal(0).sf(level.draws) * rate, 0.01)
    assert level.interval()[0] < np.log(36_525) < level.interval()[1]
    np.testing.assert_allclose(risk.return_level(idata, "a", 100, rate=1).draws, risk.quantile(idata, "a", 0.99).draws)
    assert risk.return_period(idata, {"a": level.predictive}).predictive == pytest.approx(100, rel=0.01)
    thinned = risk.return_level(idata.isel(draw=slice(None, None, 5)), "a", 100)
    np.testing.assert_allclose(thinned.draws, level.draws[::5])


def test_annual_maxima_come_exactly_once_a_year():
    x = stats.genextreme.rvs(-0.1, size=60, random_state=0)
    dates = pd.to_datetime([f"{1950 + k}-10-01" for k in range(60)]) + pd.to_timedelta(np.arange(60) * 97 % 360, "D")
    for time in (np.arange(1950, 2010), dates):
        found = bv.mle(pd.DataFrame({"when": time, "x": x}).drop([7, 8]), "tail", time="when", margins="gev")
        np.testing.assert_allclose(risk.return_level(found, "x", 100).draws, risk.quantile(found, "x", 0.99).draws)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["date"], ["year", "month"]])
def test_the_rate_and_the_sizes_follow_a_season_and_a_trend_over_a_whole_year(names):
    data = days(60, season=0.25, trend=0.004).assign(
        year=lambda x: x["date"].dt.year, month=lambda x: x["date"].dt.month
    )
    data = data[~(data["month"].isin([12, 1, 2]) & (data["year"] % 3 > 0))]
    season = "date" if names == ["date"] else "(month - 0.5) / 12"
    formula = f"{names[0]} + sin(2*pi*{season}) + cos(2*pi*{season})"
    with collected() as warnings:
        idata = bv.fit(data, "tail", columns="a", **SERIES, threshold=5, covariates=formula, **RUN)
    assert "one season" not in " ".join(warnings)

    def truth(level, years):
        t = np.add.outer(years, (np.arange(365) + 0.5) / 365)
        return 365.25 * np.exp(-level / np.exp(0.25 * np.cos(2 * np.pi * t) + 0.004 * t)).mean()

    for at, years in ((None, np.arange(60)), ({names[0]: 2050}, [50])):
        for level in (6.5, 11):
            found = -np.log(risk.return_period(idata, {"a": level}, at=at).draws)
            assert abs(found.mean() - np.log(truth(level, years))) < 4 * found.std() < 3
    if names == ["date"]:
        winter, year = (risk.return_level(idata, "a", 10, at={"date": x}) for x in ("2050-01-01", 2050))
        assert year.name.endswith("at date = 2050")
        assert winter.median > year.median


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[:500], SERIES, "Only 1.4 years"),
        (lambda x: x[(x.index > 3000) | (x.index % 3 == 0)], SERIES, "interval changes near 2008"),
        (lambda x: x.assign(date=x["date"] + pd.to_timedelta(x["a"] * 1e4 % 1, "D")), SERIES, "irregular"),
    ],
)
def test_a_doubtful_record_gets_a_warning_that_names_the_cause(change, options, message):
    with pytest.warns(DataWarning) as caught:
        prepare(change(days()), "tail", options | {"covariates": "1"})
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("data", "options", "years"),
    [
        (days().sample(frac=0.7, random_state=0), {"time": "date"}, (20, 14)),
        (days().sample(frac=0.7, random_state=0), SERIES, (20, 14)),
        (days()[lambda x: x["date"].dt.month.between(4, 9)], SERIES, (20, 10)),
        (claims()[lambda x: ~x["date"].dt.year.isin([2004, 2005])], {"time": "date"}, (12, 10)),
    ],
)
def test_dates_with_two_readings_are_refused_with_the_years_of_each(data, options, years):
    with pytest.raises(DataError) as refusal:
        prepare(data, "tail", options)
    offered = [float(x) for x in re.findall(r"years=([\d.]*\d)", str(refusal.value))]
    assert offered == pytest.approx(years, rel=0.04)
    for each in offered:
        model, _ = prepared(data, **options, years=each)
        rate = np.median(rates(model, 2000)["yearly_rate"])
        assert rate == pytest.approx(model.sample.rows / each, rel=0.05)


@pytest.mark.parametrize("season", [0, 0.4])
def test_gaps_in_one_season_are_refused_if_the_seasons_differ(season):
    data = days(season=season)[lambda x: ~x["date"].dt.month.isin([12, 1, 2]) | (x["date"].dt.year % 3 == 0)]
    with pytest.raises(DataError, match=r"one season.*cc\(date") if season else nullcontext():
        prepared(data, columns="a", **SERIES)
    assert prepared(data, columns="a", **SERIES, covariates="cc(date, df=4)")[1] == ""


@pytest.mark.parametrize("options", [SERIES, {"time": "date"}, {"time": "date", "run_length": "auto"}])
def test_a_clean_record_gets_none(options):
    assert prepared(days(), **options)[1] == prepared(claims(), time="date")[1] == ""


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (pd.concat([days(), days()[9:10]]), SERIES, DataError, "is in both"),
        (pd.concat([days(), days()[9:10]]), {"time": "date"}, DataError, "in two rows"),
        (days().assign(date=np.arange(7305.0)), {"time": "date"}, OptionError, "neither dates nor years"),
        (days().assign(date="2001-01-31"), {"time": "date"}, DataError, "no length"),
        (pd.concat([days().drop([50, 90, 200, 300]), days()[9:10]]), {"time": "date"}, DataError, "in two rows"),
        (
            days()[:90].assign(date=1990 + np.arange(90) // 3),
            {"time": "date", "margins": "gev"},
            DataError,
            "in two rows",
        ),
        (days()[lambda x: (x.index > 3000) | (x.index % 3 == 0)], {"time": "date"}, DataError, "spacing changes"),
        (days(), {"years": 0}, OptionError, "positive"),
        (days(), SERIES | {"margins": "gev"}, OptionError, "one maximum a year"),
        (days(), SERIES | {"threshold": 99}, DataError, "no events"),
        (days(), SERIES | {"censored": np.zeros((7305, 2), bool)}, OptionError, "must name a column"),
        (days(), {"time": "date", "run_length": "soon"}, OptionError, "or 'auto'"),
    ],
)
def test_a_bad_record_is_refused(data, options, error, message):
    with pytest.raises(error, match=message):
        prepared(data, **options)


def test_some_of_decluster_s_events_do_not_keep_its_years():
    events = bv.decluster(days(), run_length=1, time="date")
    model, warnings = prepared(events[events["start"] > "2008"])
    assert model.sample.calendar is None
    assert "Give years=" in warnings
    model, warnings = prepared(events[events["start"] > "2008"], years=12)
    assert (model.sample.calendar.years, warnings) == (12, "")


def test_a_peak_keeps_its_own_flag():
    data = days().assign(a=lambda x: x["a"].clip(upper=7), full=lambda x: x["a"] >= 7)
    sample = prepared(data, **SERIES, censored={"a": "full"})[0].sample
    np.testing.assert_array_equal(sample.censored[:, 0], sample.values[:, 0] == 7)


@pytest.mark.parametrize("index", [0.3, 0.6])
def test_clusters_are_found_with_their_extremal_index(index):
    # The max-autoregressive process has this extremal index.
    x = np.log(index) + np.random.default_rng(0).gumbel(size=40_000)
    fall = np.log1p(-index) * np.arange(len(x))
    data = pd.DataFrame({"date": pd.date_range("1900", periods=len(x)), "x": np.maximum.accumulate(x - fall) + fall})
    high = np.flatnonzero(data["x"] > data["x"].quantile(0.98))
    # Its standard error is about twice the index over the root of the clusters.
    assert runs.extremal_index(np.diff(high)) == pytest.approx(index, abs=4 * index / np.sqrt(index * len(high)))
    assert prepared(data, time="date")[0].sample.calendar.run_length
    with pytest.raises(bv.errors.DataError, match="run_length='auto'"):
        prepared(data["x"], years=110)
    for unrelated in (data["x"].sort_values(), data["x"].sample(frac=1, random_state=0)):
        assert prepared(unrelated, years=110)[0].sample.rows == len(data)
    events = bv.decluster(data, None, "auto", time="date", threshold_quantile=0.98)
    assert len(events) == pytest.approx(runs.extremal_index(np.diff(high)) * len(high), rel=0.1)
    assert "Ferro and Segers" in prepared(events)[0].notes[-1]


def test_the_intervals_estimator_is_evd_s():
    x = signal.lfilter([1], [1, -0.7], np.sin(np.arange(1, 2001.0) ** 2))
    # evd::exi(x, 1.5, r = 0)
    assert runs.extremal_index(np.diff(np.flatnonzero(x > 1.5))) == pytest.approx(0.535070093, abs=1e-6)


@given(lag=st.integers(0, 6), seed=st.integers(0, 99))
def test_one_series_makes_the_events_and_the_others_give_their_peaks_nearby(lag, seed):
    data = days(1, seed).set_index("date")
    events = bv.decluster(data, 3, "2D", on="a", lag=f"{24 * lag}h")
    pd.testing.assert_frame_equal(events.drop(columns="b"), bv.decluster(data["a"], 3, "2D"))
    for peak, other in zip(events["a"], events["b"], strict=True):
        at = int(np.argmax(data["a"].to_numpy() == peak))
        assert other == data["b"].iloc[max(at - lag, 0) : at + lag + 1].max()


@pytest.mark.slow
def test_the_commands_and_batches_go_from_a_file_to_a_curve(tmp_path, capsys):
    file, events, result = (str(tmp_path / name) for name in ("days.csv", "events.csv", "fit.nc"))
    days().to_csv(file, index=False)
    assert main(["decluster", file, "--time", "date", "--run-length", "2", "--out", events]) == 0
    suggested = capsys.readouterr().out.partition("bvpareto ")[2].split()
    assert main([*suggested, "--family", "logistic", "--out", result, "--seed", "1"]) == 0
    assert "in 20 observed years" in capsys.readouterr().out
    curves = str(tmp_path / "curves.csv")
    assert main(["risk", result, "--return-curve", "100", "--kind", "or", "--json", "--curves", curves]) == 0
    first, _ = json.loads(capsys.readouterr().out)
    curve = risk.return_curve(bv.load(result), 100, kind="or")
    assert first["curve"]["a"] == curve["a"].tolist() == pytest.approx(pd.read_csv(curves)["a"].tolist())
    assert first["median"] == pytest.approx(curve["a"][curve["most_likely"]].item())
    assert main(["report", result]) == 0
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.index("The 10-year level of a") < page.index("100-year &#x27;and&#x27; curve") < page.index("Checks")
    assert "left out" not in page

    model = f'[data]\nsource = {json.dumps(file)}\ntime = "date"\nrun_length = "2D"\n[model]\nfamily = "logistic"\n'
    (tmp_path / "model.toml").write_text(model + "[[questions]]\nreturn_period = { a = 8, b = 8 }\n")
    assert main(["run", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out"), "--cores", "1"]) == 0
    assert pd.read_csv(tmp_path / "out" / "answers.csv")["question"].item().endswith("in years")


def storms():
    """Days whose values persist, in two columns."""
    table = days()
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 2]], len(table)).T
    return table.assign(**dict(zip("ab", np.exp(signal.lfilter([0.3], [1, -0.8], noise)), strict=True)))


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_empty_rows_between_the_readings_of_a_series_change_none_of_its_events(columns):
    daily = storms()
    fine = daily.set_index("date").asfreq("6h").reset_index()
    fine["b"] = fine["b"].ffill()
    options = {"columns": columns, "time": "date", "threshold": 3}
    assert prepared(fine, **options)[0].sample.calendar.run_length
    # Held for a day, a reading ends 18 hours after its own time.
    sparse, dense = (prepared(x, run_length=run, **options)[0].sample for x, run in ((fine, "54h"), (daily, "3D")))
    np.testing.assert_array_equal(sparse.values, dense.values)
    assert sparse.calendar.years == pytest.approx(dense.calendar.years, rel=0.001)


def test_large_claims_that_share_their_dates_with_many_small_ones_are_warned_of():
    table, rng = claims(rate=300), np.random.default_rng(0)
    struck = rng.random(len(table)) < 0.5
    table.loc[struck, "date"] = rng.choice(table["date"][::400], struck.sum())
    options = {"columns": "loss", "time": "date", "covariates": "1"}
    assert "come together" not in prepared(table, **options)[1]
    table.loc[~struck, "loss"] /= 10
    assert "come together" in prepared(table, **options)[1]


@pytest.mark.slow
def test_an_answer_says_where_events_or_maxima_are_not_the_readings_themselves():
    events, low = fits.posterior("events"), "below those that select the events"
    assert low in repr(risk.return_period(events, {"a": 1, "b": 1}))
    assert low not in repr(risk.return_period(events, {"a": 1, "b": 7}))
    assert "need not come together" in repr(risk.return_level(events, "a + b", 10, draws=20))
    with pytest.raises(OptionError, match="falls as b rises"):
        risk.return_level(events, "a / (1 + b)", 10)
    maxima = bv.fit(days(), "logistic", time="date", margins="gev", **RUN)
    assert "same year" in repr(risk.return_period(maxima, {"a": 7, "b": 7}))
    assert "same year" not in repr(risk.return_period(maxima, {"a": 7}))
