"""What lies below the thresholds, and thresholds that move: against simulated truths, within posterior spread."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from benchmarks import trends
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import at_each
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import MethodError, collected
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample
from tests.models.tails.cases import RUN
from tests.support import SIGMAS, assert_mean

LAW, STRETCH = bv.distribution("logistic", sigma=[3, 40], xi=[0.4, 0.15], tau=0.5), np.exp(1.2)
BY_GROUP = {"threshold": [16, 160], "margins": "gpd", "covariates": {"zeta": "g", "sigma": "g"}}
pytestmark = pytest.mark.slow


def rows(count, rng):
    return pd.DataFrame(LAW.rvs(count, rng), columns=["a", "b"])


def grouped(count, rng):
    high = rng.random(count) < 0.5
    return rows(count, rng).mul(np.where(high, STRETCH, 1.0), axis=0).assign(g=np.where(high, "hi", "lo"))


def fit(data, **options):
    with collected():
        return bv.fit(data, "logistic", columns=["a", "b"], draws=500, **RUN, **options)


def assert_near(answer, truth):
    assert abs(answer.median - truth) < SIGMAS * answer.draws.std(), (answer, truth)


def test_deductibles_below_the_threshold_do_not_bias_an_effect():
    rng = np.random.default_rng(1)
    data = grouped(16_000, rng).assign(entry=rng.choice([0, 4, 10], 16_000, p=[0.1, 0.45, 0.45]))
    idata = fit(data[data.a > data.entry], truncated={"a": "entry"}, **BY_GROUP)
    for group, unit in (("lo", 1), ("hi", STRETCH)):
        for level in (6, 30):
            assert_near(
                bv.risk.joint_exceedance(idata, {"a": level}, at={"g": group}), LAW.marginal(0).sf(level / unit)
            )


@pytest.mark.parametrize("options", [BY_GROUP, {"covariates": "g"}])
def test_answers_below_the_thresholds_are_those_of_the_setting(options):
    rng = np.random.default_rng(2)
    idata, many = fit(grouped(6000, rng), **options), LAW.rvs(500_000, rng)
    assert_near(
        bv.risk.layer_cost(idata, 50, 100, at={"g": "lo"}, draws=100), np.clip(many.sum(axis=1) - 50, 0, 100).mean()
    )
    assert_near(bv.risk.joint_exceedance(idata, [5, 60], at={"g": "hi"}), LAW.sf(np.array([5, 60]) / STRETCH))
    assert_near(bv.risk.mean(idata, columns="b", at={"g": "lo"}), LAW.mean()[1])


def test_a_settings_probabilities_sums_and_draws_are_of_one_law():
    rng = np.random.default_rng(7)
    data = grouped(3000, rng).assign(entry=rng.choice([0, 2], 3000))
    idata = fit(data[data.a > data.entry], truncated={"a": "entry"}, covariates="g")
    law = next(at_each(Fitted.of(idata), pd.DataFrame({"g": ["hi"]}))).law[5:6]
    x, ((_, total),) = law[:, None].draw((1, 100_000), rng)[0], law.totals([0, 1])
    for level in ([3.0, 50.0], [60.0, 50.0]):
        assert_mean((x > level).all(axis=1), np.exp(law.logsf(np.array(level)))[0])
    for level in (40.0, 200.0, 900.0):
        assert_mean(x.sum(axis=1) > level, total.beyond(np.array([level]))[0])
        assert_mean(np.clip(x.sum(axis=1) - level, 0, 300), total.cost(level, 300.0)[0])
    assert_mean(x.sum(axis=1) > total.quantile(0.6)[0], 0.6)
    assert_mean(x[:, 1], law.mean(1)[0])


def test_a_probability_below_the_threshold_is_of_the_values_before_rounding():
    step = np.array([2.0, 20.0])
    idata = fit(
        (rows(4000, np.random.default_rng(3)) / step).round() * step, threshold=[9, 90], margins="gpd", resolution=step
    )
    for level in (5, 15, 40):
        assert_near(bv.risk.joint_exceedance(idata, {"b": level}), LAW.marginal(1).sf(level))


@given(st.lists(st.integers(0, 12), min_size=5, max_size=60), st.integers(0, 100))
def test_unrounding_keeps_each_value_in_its_cell_whatever_the_order(cells, seed):
    x = 0.5 * np.array(cells)[:, None]
    found = [
        unrounded(Sample(each, ("x",), resolution=np.array([0.5]), floor=np.array([4.25]))).values
        for each in (x, np.random.default_rng(seed).permutation(x))
    ]
    assert np.all((np.abs(found[0] - x) <= 0.25) & (found[0] >= 0))
    np.testing.assert_array_equal(*np.sort(found, axis=1))


def test_detection_limits_do_not_weaken_the_dependence_below_the_thresholds():
    rng = np.random.default_rng(4)
    data, limit = rows(8000, rng), rng.choice([10, 40, 150], 8000)
    data = data.assign(under=data.b < limit, b=np.maximum(data.b, limit))
    answer = bv.risk.joint_exceedance(
        fit(data, threshold=[9, 90], margins="gpd", left_censored={"b": "under"}), [2, 20]
    )
    assert_near(answer, LAW.sf([2, 20]))
    assert any("to hold below the thresholds" in note for note in answer.notes)


def test_a_rare_probability_over_many_settings_is_their_mean():
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, 1500))
    xi = (-0.1 + 0.15 * x)[:, None]
    values = np.exp(0.3 * z)[:, None] * np.expm1(xi * bv.distribution("logistic", xi=0, tau=0.5).rvs(1500, rng)) / xi
    data = pd.DataFrame(values, columns=["a", "b"]).assign(x=x, z=z)
    idata = fit(data, threshold=0, margins="gpd", covariates={"xi": "x", "sigma": "z"})
    zeta, sigma, xi, on_sigma, on_xi = (
        idata["posterior"][name].sel(margin="a").values.reshape(-1, 1)
        for name in ("zeta", "sigma", "xi", "sigma_effect", "xi_effect")
    )
    for level in (5, 300):
        chances = stats.genpareto.sf(level, xi + on_xi * (x - x.mean()), 0, sigma * np.exp(on_sigma * (z - z.mean())))
        with collected():
            found = bv.risk.joint_exceedance(idata, {"a": level}).median
        assert found == pytest.approx(np.median((zeta * chances).mean(axis=1)), rel=0.01)


def test_check_accepts_the_true_model_of_values_seen_between_visits():
    rng = np.random.default_rng(5)
    data, gap = rows(1500, rng), rng.uniform(20, 80, 1500)
    last = (np.floor(data.b / gap - (phase := rng.random(1500))) + phase) * gap
    idata = fit(
        data.assign(b=np.maximum(last, 0), next=last + gap), threshold=[9, 90], margins="gpd", upper={"b": "next"}
    )
    assert bv.check(idata, random_seed=1, cores=1, replicates=200).passed


def test_check_accepts_the_true_model_with_covariates_and_caps_below_the_threshold():
    rng = np.random.default_rng(6)
    data, cap = grouped(3000, rng), rng.choice([2, 8, 20, 60, 1e9], 3000)
    idata = fit(data.assign(capped=data.a > cap, a=np.minimum(data.a, cap)), censored={"a": "capped"}, **BY_GROUP)
    assert bv.check(idata, random_seed=1, cores=1, replicates=200).passed


def inflated(count, rng, dry=0.0):
    year = rng.uniform(2010, 2020, count)
    x = stats.lognorm(1).rvs(count, random_state=rng) * 1.08 ** (year - 2015) * (rng.random(count) > dry)
    return pd.DataFrame({"x": x, "year": year})


@pytest.mark.parametrize("step", [0, 0.5])
def test_inflation_is_read_from_the_summary(step):
    data = inflated(8000, np.random.default_rng(0))
    data["x"] = (data["x"] / step).round() * step if step else data["x"]
    idata = bv.fit(data, "tail", columns="x", covariates="year", resolution=step, **RUN)
    effect = bv.summary(idata).loc["sigma_effect[x, year]"]
    assert abs(effect["mean"] - np.log(1.08)) < SIGMAS * effect["sd"]
    assert effect["sd"] < 0.012
    for q in (0.5, 0.99):
        assert_near(bv.risk.quantile(idata, "x", q, at={"year": 2022}), stats.lognorm(1).ppf(q) * 1.08**7)
    assert bv.check(idata, level=0.002, random_seed=0).passed


@pytest.mark.parametrize("covariates", [None, "year"])
@pytest.mark.parametrize("dry", [0.4, 0.9])
def test_a_pile_at_zero_stays_there(covariates, dry):
    data = inflated(5000, np.random.default_rng(1), dry).round({"x": 2})
    with collected():
        idata = bv.fit(data, "tail", columns="x", covariates=covariates, **RUN)
    at = covariates and {"year": 2019}
    assert np.all(bv.risk.quantile(idata, "x", 0.2, at=at).draws == 0)
    assert_near(bv.risk.joint_exceedance(idata, 0, at=at), 1 - dry)
    assert_near(bv.risk.mean(idata), (1 - dry) * np.exp(0.5) * np.mean(1.08 ** (data["year"] - 2015)))


@pytest.mark.parametrize("name", trends.COLUMNS)
def test_quantiles_at_a_setting_follow_a_trend_and_a_season_above_deductibles(name):
    data = trends.simulate(name, np.random.default_rng(0))
    idata = bv.fit(data, "tail", columns="x", covariates=trends.FORMULA, truncated={"x": "entry"}, **RUN)
    for q in trends.CHANCES:
        assert_near(bv.risk.quantile(idata, "x", q, at={"year": trends.AT}), trends.COLUMNS[name][0](q, trends.AT))


def test_a_common_deductible_is_a_condition_that_moves_with_the_threshold():
    data = inflated(6000, np.random.default_rng(2)).query("x > 0.5")
    idata = bv.fit(data, "tail", columns="x", covariates="year", truncated=0.5, draws=4000, **RUN)
    answer = bv.risk.joint_exceedance(idata, 3, at={"year": 2025})
    level, law = float(answer.condition.split(">")[1]), stats.lognorm(1, scale=1.08**10)
    assert level == pytest.approx(0.5 * 1.08**5, rel=0.15)
    assert_near(answer, law.sf(3) / law.sf(level))


def test_the_threshold_alone_may_move_and_then_terms_can_be_compared():
    data = inflated(3000, np.random.default_rng(3))
    alone, whole, fixed = (
        bv.fit(data, "tail", columns="x", covariates=covariates, threshold_quantile=0.8, margins="gpd", **RUN)
        for covariates in ({"threshold": "year"}, "year", None)
    )
    assert list(alone["posterior"].data_vars) == ["zeta", "sigma", "xi"]
    above = data["x"] > alone["constant_data"]["threshold"].values[:, 0]
    for early in (data["year"] < 2013, data["year"] > 2017):
        assert_mean(above[early], 0.2)
    assert bv.compare({"alone": alone, "whole": whole}).index[0] == "whole"
    with pytest.raises(MethodError, match="same formula of the threshold"):
        bv.compare({"fixed": fixed, "whole": whole})


def test_a_bare_formula_works_in_the_command_in_batches_and_for_shocks(tmp_path, capsys):
    data = inflated(800, np.random.default_rng(4))
    data.assign(y=data["x"] ** 0.5 + data["x"].to_numpy()[::-1], site=np.arange(800) % 2).to_csv(
        path := tmp_path / "x.csv", index=False
    )
    main(["fit", str(path), "--family", "tail", "--columns", "x", "--covariates", "bs(year, df=3)", "--seed", "1"])
    assert "the threshold of x moves by" in capsys.readouterr().out
    options = {"columns": "x", "by": "site", "covariates": "year", "margins": "stepped"}
    table = bv.fit_many(path, "tail", **options, **RUN)
    assert {"sigma_effect[x, year]", "xi_step[1, x]"} <= set(table.reset_index()["parameter"])
    with collected():
        assert "sigma_effect" in bv.mle(path, "block-basu", columns=["x", "y"], loc=0, covariates="year").params
