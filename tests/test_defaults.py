"""At the defaults an answer is right, or it is refused; and each option that a refusal names gives the right answer."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import ConvergenceWarning, DataError, DataWarning, MethodError, OptionError
from bvpareto_bayes.inference.preparing import prepare

RUN = {"random_seed": 1, "progressbar": False, "cores": 1}
TIED = bv.distribution("marshall-olkin", alpha=[1.7, 1.2, 1.4]).rvs(400, random_state=1)


def holds(answer, truth):
    lower, upper = answer.interval(0.999)
    assert lower <= truth <= upper, (answer, truth)


def refusal(data, family="auto", **options):
    with pytest.raises((DataError, OptionError)) as caught:
        prepare(data, family, options)
    return str(caught.value)


def named(message, option):
    """The value that a message gives an option."""
    return ast.literal_eval(re.search(rf"{option}=(\{{.*?\}}|\[.*?\]|'.*?'|\d+)", message)[1])


def scores(rows, rho, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)


def both_beyond(z, rho):
    return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf([-z, -z])


def storms(steps, index, seed=0):
    """Gumbel readings with this extremal index."""
    x = -1 / np.log(np.random.default_rng(seed).random(steps))
    for t in range(1, steps):
        x[t] = max((1 - index) * x[t - 1], index * x[t])
    return np.log(x)


# The family and the margins


@pytest.mark.parametrize(
    ("data", "options", "family"),
    [
        (np.exp(scores(400, 0.4)), {}, "tail"),
        (np.exp(scores(400, 0.4)), {"threshold": 2}, "tail"),
        (np.exp(scores(400, 0.4))[:, 0], {}, "tail"),
        (TIED, {}, "marshall-olkin"),
        (TIED.round(3), {}, "marshall-olkin"),
        (bv.distribution("marshall-olkin", alpha=[2, 1, 1, 1]).rvs(400, random_state=1), {}, "marshall-olkin"),
        (np.log1p(TIED) ** 0.3, {}, "tail"),
        (TIED, {"margins": "gpd"}, "tail"),
        *(
            (np.exp(scores(400, 0.4)), options, "block-basu")
            for options in (
                {"loc": 0},
                {"scale": "estimate"},
                {"below": "drop"},
                {"method": "em"},
                {"priors": {"alpha": bv.priors.Gamma(2, 1)}},
            )
        ),
    ],
)
@pytest.mark.slow
def test_auto_is_a_tail_unless_the_rows_or_an_argument_call_for_a_shock(data, options, family):
    assert prepare(data, "auto", options).name == family


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "chance"), [(0.5, 0.002), (-0.4, 0.05)])
def test_a_joint_extreme_of_ordinary_data_needs_no_family(rho, chance):
    z, idata = stats.norm.isf(chance), bv.fit(np.exp(scores(2000, rho)), **RUN)
    holds(bv.risk.joint_exceedance(idata, [np.exp(z)] * 2), both_beyond(z, rho))
    assert repr(bv.summary(idata)).startswith("tail fitted to 2,000 rows of x1, x2\n")


def test_a_threshold_does_not_change_the_margins():
    x = np.random.default_rng(0).lognormal(0, 1.5, 20_000)
    holds(bv.risk.return_level(bv.fit(x, threshold_quantile=0.8, **RUN), 0, 1e5), np.exp(1.5 * stats.norm.isf(1e-5)))
    assert "xi_step" not in prepare(x, "auto", {"threshold_quantile": 0.8, "margins": "gpd"}).parameters


def test_damages_that_span_many_decades_need_not_go_on_so():
    law = stats.loguniform(1e3, 1e8)
    x = np.r_[law.rvs(200, np.random.default_rng(0)), np.zeros(300)]
    idata = bv.fit(x, **RUN)
    holds(bv.risk.layer_cost(idata, 1e6, 1e7), 0.4 * law.expect(lambda y: min(y - 1e6, 1e7), lb=1e6))
    holds(bv.risk.quantile(idata, 0, 0.998), law.isf(0.005))


@pytest.mark.parametrize("label", ["year", "Accident Year", "claim_id", "Policy No", "Unnamed: 0"])
def test_years_and_the_rows_own_numbers_are_not_fitted_by_default(label):
    rng = np.random.default_rng(0)
    numbers = rng.integers(2005, 2025, 300) if "ear" in label else rng.permutation(9000)[:300]
    assert prepare(pd.DataFrame({label: numbers, "NO": rng.lognormal(3, 1, 300)}), "auto", {}).names == ("NO",)


@pytest.mark.parametrize("numbers", [np.arange(300), 2000 + np.arange(300) % 20])
def test_a_column_that_may_count_the_rows_must_be_named(numbers):
    table = pd.DataFrame({"a": numbers, "loss": np.random.default_rng(0).lognormal(3, 1, 300)})
    assert "columns=" in refusal(table)
    assert prepare(table, "auto", {"columns": ["a", "loss"]}).names == ("a", "loss")


# Piles, classes and totals


@pytest.mark.slow
@pytest.mark.parametrize("limits", [[2e6], [5e5, 1e6, np.inf], [1e6, 1e6, 5e6]])
def test_caps_are_refused_until_they_are_named(limits, tmp_path, capsys):
    law, rng = stats.lomax(1.5, scale=2e5), np.random.default_rng(0)
    table = pd.DataFrame({"loss": np.minimum(law.rvs(2000, rng).round(2), rng.choice(limits, 2000))})
    message = refusal(table)
    for option in ({"caps": named(message, "caps")}, {"censored": table["loss"].isin(limits)}):
        holds(bv.risk.joint_exceedance(bv.fit(table, **option, **RUN), [3e6]), law.sf(3e6))
    assert prepare(table, "auto", {"caps": "none"}).sample.censored is None
    table.to_csv(path := tmp_path / "claims.csv", index=False)
    assert main(["fit", str(path), *shlex.split(re.search(r"\((--caps.*?)\)", message)[1])]) == 0
    assert "censored values" in capsys.readouterr().out


@pytest.mark.parametrize(("code", "count"), [(77.0, 5), (500.0, 40)])
def test_a_code_of_any_value_is_found_by_its_pile(code, count):
    law = stats.gumbel_r(3, 1)
    x = np.r_[law.rvs(2000, np.random.default_rng(0)).round(1), [code] * count]
    assert "na_values=" in refusal(x)
    holds(bv.risk.return_level(bv.fit(x, na_values=code, **RUN), 0, 1000), law.isf(0.001))


@pytest.mark.slow
def test_wide_classes_are_refused_until_they_have_their_ends():
    law = stats.lognorm(2.2, scale=2e4)
    low = 5 * 10 ** np.floor(np.log10(law.rvs(600, np.random.default_rng(0)) / 5))
    assert "upper=" in refusal(5 * low)
    holds(bv.risk.joint_exceedance(bv.fit(low, upper=10 * low, **RUN), [2e5]), law.sf(2e5))


def test_the_unmarked_end_of_a_life_test_is_refused():
    times = np.minimum(stats.lomax(2, scale=30).rvs(200, np.random.default_rng(0)), 48)
    with pytest.raises(DataError, match="exactly 48"):
        bv.mle_lomax(times)
    assert bv.mle_lomax(times, caps=48).loglik == bv.mle_lomax(times, censored=times == 48).loglik


@pytest.mark.parametrize("subtotals", [False, True])
def test_a_total_among_the_values_is_refused(subtotals):
    years = np.random.default_rng(0).lognormal(8, 1, (5, 60)).round(2)
    rows = np.column_stack([years, years.sum(axis=1)]) if subtotals else years
    x = np.r_[rows.ravel(), years.sum()]
    assert "total" in refusal(x)
    assert prepare(x, "auto", {"na_values": "none"}).sample.rows == len(x)


# Flags, gaps and entry points


@pytest.mark.parametrize("name", ["died", "flag"])
def test_a_reversed_flag_is_refused_and_its_opposite_is_right(name):
    rng = np.random.default_rng(0)
    life, end = rng.lognormal(0, 1, 1000), rng.uniform(2, 9, 1000)
    table = pd.DataFrame({"months": np.minimum(life, end), name: life <= end})
    assert "event=" in refusal(table, censored=name)
    holds(bv.risk.quantile(bv.fit(table, event=name, **RUN), 0, 0.9), stats.lognorm(1).ppf(0.9))
    assert prepare(table.set_axis(["months", "censored"], axis=1), "auto", {"censored": "censored"}).sample.flags.any()


@pytest.mark.slow
def test_a_row_with_a_gap_counts_through_its_other_value():
    table = pd.DataFrame(np.exp(z := scores(2000, 0.5)), columns=["loss", "alae"])
    table.loc[(z[:, 0] > 1.28) & (np.arange(2000) % 3 > 0), "alae"] = np.nan
    holds(bv.risk.joint_exceedance(bv.fit(table, **RUN), {"loss": np.exp(stats.norm.isf(0.02))}), 0.02)
    assert prepare(table, "auto", {"missing": "drop"}).sample.rows == len(table.dropna())


@pytest.mark.parametrize("option", ["covariates", "truncated"])
def test_rows_that_cannot_be_kept_are_left_out_only_if_they_are_like_the_rest(option):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"loss": 1 + rng.lognormal(0, 1, 1000), "other": rng.random(1000)})
    at_random, largest = (table.assign(other=table["other"].mask(x)) for x in (table.index < 50, table["loss"] > 9))
    assert prepare(at_random, "auto", {option: "other"}).sample.rows == 950
    assert "missing='drop'" in refusal(largest, **{option: "other"})
    assert prepare(largest, "auto", {option: "other", "missing": "drop"}).sample.values.max() < 9


def test_a_claim_may_equal_the_reporting_level():
    x = (500 * np.random.default_rng(0).random(3000) ** -0.7).round(-1)
    assert x.min() == 500
    holds(bv.risk.joint_exceedance(bv.fit(x, truncated=500, **RUN), [5005]), 10.01 ** (-1 / 0.7))


@pytest.mark.slow
def test_selected_events_are_refused_with_their_levels():
    z = scores(10_000, 0.3)
    events = np.exp(z[(z > 1.8).any(axis=1)] / 2)
    idata = bv.fit(events, selected=named(refusal(events), "selected"), years=40, **RUN)
    holds(bv.risk.return_period(idata, [np.exp(1.3)] * 2), 1 / (250 * both_beyond(2.6, 0.3)))
    assert prepare(events, "auto", {"selected": "none"}).sample.selected is None


# Series


@pytest.mark.parametrize(("step", "a_year"), [("D", 365.25), ("6h", 1461)])
def test_a_dated_series_that_clusters_is_declustered(step, a_year):
    table = pd.DataFrame({"date": pd.date_range("1980", periods=15_000, freq=step), "flow": storms(15_000, 0.2)})
    holds(bv.risk.return_period(bv.fit(table, time="date", **RUN), [np.log(a_year * 0.2 * 0.5)]), 0.5)
    assert prepare(table, "auto", {"time": "date", "run_length": 0}).sample.rows == 15_000


def test_a_coarse_bounded_series_keeps_some_distinct_values_above_its_level():
    humidity = (100 * stats.beta(2, 2).isf(stats.gumbel_r.sf(storms(15_000, 0.3)))).round(-1)
    sample = prepare(
        pd.DataFrame({"date": pd.date_range("1980", periods=15_000), "x": humidity}), "auto", {"time": "date"}
    ).sample
    assert np.unique(sample.values).tolist() == [80, 90, 100]


def stacked_series(days):
    """Of four sites, whose readings are standard Gumbel and stay the same for so many days."""
    date = pd.date_range("1990", "2019-12-31")
    x = np.random.default_rng(1).gumbel(size=(len(date), 4)).repeat(days, axis=0)[: len(date)]
    return pd.DataFrame(x, columns=list("uvwx")).assign(date=date).melt("date", var_name="site", value_name="level")


@pytest.mark.parametrize("formula", ["site", "(1 | site)"])
def test_series_that_cluster_are_refused_when_they_stand_one_under_another(formula):
    options = {"columns": "level", "time": "date", "covariates": formula}
    with pytest.raises(DataError, match=r"Each site has a series.*margins='gev'.*run_length=0"):
        prepare(stacked_series(3), "auto", options)
    assert prepare(stacked_series(3), "auto", options | {"run_length": 0}).sample.rows == len(stacked_series(3))
    assert prepare(stacked_series(1), "auto", options).sample.rows == len(stacked_series(1))
    idata = bv.fit(stacked_series(3), margins="gev", **options, **RUN)
    holds(bv.risk.return_level(idata, "level", 50, at={"site": "u"}), stats.gumbel_r(np.log(365.25 / 3)).isf(1 / 50))


def test_a_season_is_not_taken_for_clusters():
    days = pd.date_range("1980", periods=15_000)
    rain = np.random.default_rng(0).exponential(np.exp(2 * np.sin(2 * np.pi * days.day_of_year / 365)))
    assert prepare(pd.DataFrame({"date": days, "rain": rain}), "auto", {"time": "date"}).sample.rows == 15_000


@pytest.mark.parametrize("options", [{"years": 41}, {}])
def test_clusters_with_no_time_named_may_be_readings_or_events(options):
    series = pd.Series(storms(15_000, 0.2), None if options else pd.date_range("1980", periods=15_000))
    assert all(part in refusal(series, **options) for part in ("run_length='auto'", "run_length=0"))
    holds(bv.risk.return_period(bv.fit(series, run_length="auto", **options, **RUN), [np.log(365.25 * 0.2)]), 1)
    assert prepare(series, "auto", options | {"run_length": 0}).sample.rows == 15_000


def test_claims_that_come_in_bursts_are_all_kept():
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2000") + pd.to_timedelta(np.sort(rng.choice(7300, 100, replace=False)), "D")
    table = pd.DataFrame({"date": days.repeat(5), "loss": rng.pareto(2, 100).repeat(5) * rng.uniform(0.7, 1.3, 500)})
    with pytest.warns(DataWarning, match="Every row was kept"):
        assert prepare(table, "auto", {"time": "date"}).sample.rows == 500
    assert prepare(table, "auto", {"time": "date", "run_length": 0}).sample.rows == 500


def test_the_intervals_rule_gives_its_number_of_events_on_working_days():
    table = pd.DataFrame({"date": pd.bdate_range("1980", periods=10_000), "loss": storms(10_000, 0.3)})
    events = bv.decluster(table, run_length="auto", time="date", threshold_quantile=0.95)
    index = float(re.search(r"index of (0\.\d+)", events.attrs["notes"][-1])[1])
    assert len(events) == pytest.approx(index * 500, rel=0.05)


@pytest.mark.parametrize("text", ["1,5D", "P1M", "1 5D", "1.000,5h"])
def test_a_duration_that_could_be_misread_is_refused(text):
    with pytest.raises(OptionError, match="run_length"):
        bv.decluster("estuary", run_length=text, time="date")


def daily(lost):
    rng, days = np.random.default_rng(0), pd.date_range("1980", periods=365 * 40)
    table = pd.DataFrame({"date": days, "rain": rng.exponential(5, len(days)), "surge": rng.normal(0, 1, len(days))})
    return table.assign(surge=table["surge"].mask(lost(table, rng)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "lost",
    [
        lambda table, rng: table["rain"].rolling(16, min_periods=1, center=True).max() > 35,
        lambda table, rng: table["rain"].rolling(16, min_periods=1, center=True).max() > 25,
        lambda table, rng: rng.random(len(table)) < 0.4,
        lambda table, rng: table.index < 8000,
    ],
    ids=["the worst storms", "many storms", "at random", "a later start"],
)
def test_gaps_in_one_series_bias_neither(lost):
    idata = bv.fit(table := daily(lost), "gaussian", time="date", run_length=1, **RUN)
    holds(bv.risk.return_level(idata, "rain", 100), 5 * np.log(36_525))
    holds(bv.risk.return_period(idata, {"surge": stats.norm.isf(2 / 365.25)}), 0.5)
    alone = prepare(bv.decluster(table, [20, 2.1], 1, time="date"), "auto", {"columns": "rain"}).sample
    assert (alone.values.max(), round(alone.calendar.years)) == (table["rain"].max(), 40)


def test_a_frames_own_attrs_are_not_taken_for_those_of_decluster():
    table = pd.DataFrame({"flow": storms(300, 1)})
    table.attrs = {"events": "storms", "threshold": {"flow": 1.0}, "steps": "daily"}
    assert prepare(table, "auto", {}).sample.selected is None


# Trends


@pytest.mark.slow
@pytest.mark.parametrize(("dated", "growth"), [(True, 1.08), (False, 0.95)])
def test_a_trend_is_refused_until_it_is_followed_or_declined(dated, growth):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 20, 3000))
    when = pd.Timestamp("2005") + pd.to_timedelta(t * 365.25, "D") if dated else 2005 + t.astype(int)
    table = pd.DataFrame({"when": when, "loss": rng.lognormal(0, 1, 3000) * growth**t})
    assert all(part in refusal(table, time="when") for part in ("covariates='date'", "covariates='1'"))
    followed, declined = (bv.fit(table, time="when", covariates=x, **RUN) for x in ("date", "1"))
    holds(bv.risk.quantile(followed, 0, 0.9, at={"date": 2024}), stats.lognorm(1).ppf(0.9) * growth**19.5)
    holds(bv.risk.mean(declined, annual=True), 150 * np.exp(0.5) * np.mean(growth**t))


def test_a_trend_is_found_beside_another_covariate_and_in_the_events_of_a_series():
    rng, days = np.random.default_rng(0), pd.date_range("1980", periods=15_000)
    table = pd.DataFrame({"day": days, "level": storms(15_000, 0.3) + np.arange(15_000) / 6000})
    assert "number of high values" in refusal(table, time="day")
    table = table.assign(site=rng.choice(["a", "b"], 15_000)).sample(2000, random_state=0)
    assert "rose" in refusal(table, time="day", covariates="site", run_length=0)
    assert prepare(table, "auto", {"time": "day", "covariates": "site + 1", "run_length": 0}).terms


def test_a_formula_of_sigma_alone_is_refused_if_the_share_of_high_values_changes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(2005, 2025, 3000)})
    table["loss"] = rng.lognormal(0, 1, 3000) * 1.08 ** (table["year"] - 2005)
    assert "zeta the formula '1'" in refusal(table, covariates={"sigma": "year"})
    idata = bv.fit(table, covariates=dict.fromkeys(("threshold", "zeta", "sigma"), "year"), **RUN)
    holds(bv.risk.quantile(idata, 0, 0.9, at={"year": 2024}), stats.lognorm(1).ppf(0.9) * 1.08**19)
    assert list(prepare(table, "auto", {"covariates": {"sigma": "year", "zeta": "1"}}).terms.designs) == ["sigma"]


@pytest.mark.parametrize("origin", [1e4, 1e7, 1e9])
def test_a_moving_threshold_does_not_depend_on_the_origin_of_the_values(origin):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(2000, 2025, 2000)})
    table["x"] = rng.gumbel(0.1 * (table["year"] - 2000))
    near, far = (prepare(table.assign(x=table["x"] + x), "auto", {"covariates": "year"}).sample for x in (1e3, origin))
    np.testing.assert_allclose(far.floor_by_row - origin, near.floor_by_row - 1e3, atol=0.02)


# Chains


@pytest.mark.parametrize("seed", range(12))
def test_chains_run_on_for_a_few_maxima(seed):
    maxima = stats.genextreme(-0.2, 500, 100).rvs(12, np.random.default_rng(seed))
    assert bv.fit(maxima, margins="gev", **RUN).attrs["converged"]


@pytest.mark.slow
def test_chains_that_never_mix_give_no_answer_unless_their_length_was_set(tmp_path, monkeypatch):
    x = np.exp(2 * scores(2000, 0.9))
    holds(bv.risk.quantile(bv.fit(x, "tail", **RUN), 0, 0.99), stats.lognorm(2).ppf(0.99))
    monkeypatch.setattr("bvpareto_bayes.samplers.diagnostics.GOOD_ESS", 10**6)
    with pytest.warns(ConvergenceWarning):
        bv.save(bv.fit(x, "block-basu", **RUN), tmp_path / "fit.nc")
    for question in (bv.risk.ask, lambda idata: bv.simulate(idata, 5)):
        with pytest.raises(MethodError, match=r"family='tail'.*draws="):
            question(bv.load(tmp_path / "fit.nc"))
    assert "has no answers" in bv.report(bv.load(tmp_path / "fit.nc"), tmp_path / "fit.html").read_text("utf-8")
    with pytest.warns(ConvergenceWarning):
        assert bv.risk.quantile(bv.fit(x, "block-basu", draws=1000, **RUN), 0, 0.99).median > 0


# The shock families


@pytest.mark.slow
def test_a_threshold_off_the_tie_line_is_refused():
    law = bv.distribution("block-basu", alpha=[1, 0.3, 1.4])
    x, options = law.rvs(20_000, random_state=0), {"family": "block-basu", "threshold_quantile": 0.8}
    levels = [float(bv.risk.quantile(law, j, 0.99)) for j in (0, 1)]
    message = refusal(x, **options)
    idata = bv.fit(x, **options, below=named(message, "below"), **RUN)
    holds(bv.risk.joint_exceedance(idata, levels), float(bv.risk.joint_exceedance(law, levels)))
    model = prepare(x, "block-basu", {"threshold_quantile": 0.8, "loc": named(message, "loc")})
    np.testing.assert_array_equal(model.loc, model.sample.threshold)


@pytest.mark.slow
def test_rounding_that_adds_ties_is_refused_where_it_is_not_modelled():
    law = bv.distribution("marshall-olkin", alpha=[0.3, 1, 1, 1])
    x, fixed = law.rvs(2000, random_state=0).round(1), {"loc": -1e-9, "scale": 1}
    assert "rounded to a step" in refusal(x, "marshall-olkin", **fixed)
    holds(bv.risk.tie_probability(bv.fit(x[:, :2], "marshall-olkin", **fixed, **RUN)), 0.3 / 2.3)
    with pytest.warns(DataWarning, match="one of several"):
        assert prepare(x, "marshall-olkin", fixed | {"resolution": 0}).sample.resolution is None


def test_a_family_without_ties_refuses_a_tie_line():
    assert "family='marshall-olkin'" in refusal(TIED, "block-basu")
    assert prepare(TIED, "block-basu", {"resolution": 0}).name == "block-basu"


def test_burr_refuses_a_default_scale_that_is_far_off():
    law = bv.distribution("burr3", alpha=[1, 1, 1], sigma=1e4, c=2)
    x = law.rvs(500, random_state=0)
    assert "scale='estimate'" in refusal(x, "burr3")
    holds(bv.risk.quantile(bv.fit(x, "burr3", scale="estimate", **RUN), 0, 0.9), law.marginal(0).ppf(0.9))
    assert prepare(x, "burr3", {"scale": 1}).scale.tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_a_users_own_model_may_not_move_the_tie_line_of_exact_rows():
    import pymc as pm

    with pm.Model():
        free, shared = pm.LogNormal("free", shape=2), pm.HalfFlat("shared")
        for moving in ({"sigma": free}, {"mu": free}, {"mu": [0, -1], "sigma": pm.math.stack([shared, 1])}):
            with pytest.raises(OptionError, match="resolution="):
                bv.MarshallOlkinPareto("x", [1, 1, 1], **moving, observed=TIED)
        bv.MarshallOlkinPareto("kept", [1, 1, 1], -shared, shared, observed=TIED)
        bv.MarshallOlkinPareto("rounded", [1, 1, 1], sigma=free, resolution=0.01, observed=TIED.round(2))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("BlockBasuPareto", {"alpha": [2, 1, 1]}), ("GeneralisedPareto", {"xi": 0.2}), ("Lomax", {"alpha": 2, "beta": 1})],
)
def test_a_distribution_ignores_no_keyword(name, arguments):
    with pytest.raises(TypeError, match="scale"):
        getattr(bv, name).dist(**arguments, scale=10)
