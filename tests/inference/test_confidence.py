"""Confidence intervals: against analytic information, and by their coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, MethodError, OptionError

KNOWN = {"loc": 0, "scale": 1}
ALPHA = [1.0, 0.5, 1.4]
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}


@pytest.fixture(scope="module")
def singular():
    x = bv.distribution("marshall-olkin", ALPHA).rvs(600, 0)
    return x, bv.mle(x, **KNOWN)


def test_errors_equal_those_of_the_missing_information_principle(singular):
    x, fit = singular
    alpha, tied = fit.params["alpha"], np.sum(x[:, 0] == x[:, 1])
    strikes, missing = np.array([tied, np.sum(x[:, 0] < x[:, 1]), np.sum(x[:, 1] < x[:, 0])], float), np.zeros((3, 3))
    for j, last in ((1, strikes[2]), (2, strikes[1])):
        share, score = alpha[0] / (alpha[0] + alpha[j]), np.eye(3)[0] / alpha[0] - np.eye(3)[j] / alpha[j]
        strikes[[0, j]] += last * np.array([share, 1 - share])
        missing += last * share * (1 - share) * np.outer(score, score)
    se = np.sqrt(np.diag(np.linalg.inv(np.diag(strikes / alpha**2) - missing)))
    reach = stats.norm.ppf(0.95) * se
    np.testing.assert_allclose(fit.confint("wald", 0.9), np.c_[alpha, se, alpha - reach, alpha + reach], rtol=1e-4)
    np.testing.assert_allclose(fit.confint("log-wald", 0.9)["upper"], alpha * np.exp(reach / alpha), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "extras", "margins", "replications"),
    [
        ("marshall-olkin", {}, {}, 100),
        ("block-basu", {}, {}, 50),
        ("geometric-block-basu", {"theta": 0.3}, {"loc": 1, "scale": 2}, 100),
        ("burr3", {"c": 0.7}, {"loc": 1, "scale": 2}, 100),
    ],
)
def test_default_intervals_cover_neither_too_seldom_nor_too_often(family, extras, margins, replications):
    truth = {"alpha": ALPHA, "mu": [1, 1], "sigma": [2, 2], **extras}
    law, rng, covered = bv.distribution(family, **truth), np.random.default_rng(0), 0
    for _ in range(replications):
        fit = bv.mle(law.rvs(500, rng), family, **margins)
        table, values = fit.confint(prob=0.7), np.hstack([truth[name] for name in fit.params])
        covered += (table["lower"] <= values) & (values <= table["upper"])
    low, high = stats.binom.interval(0.999, replications, 0.7)
    assert covered.between(low, high).all(), covered


def test_profile_limits_are_where_scipys_profile_has_fallen_by_the_chi_squared_quantile():
    x = bv.distribution("geometric-block-basu", [1.0, 0.8, 1.4], theta=0.4).rvs(400, 0)
    fit = bv.mle(x, "geometric-block-basu", **KNOWN)
    table = fit.confint("profile", 0.8)
    pd.testing.assert_frame_equal(table, fit.confint(prob=0.8))

    def fall(free, k, limit):
        *alpha, theta = np.insert(np.exp(free), k, limit)
        return fit.loglik - bv.distribution(fit.family, alpha, theta=min(theta, 1)).logpdf(x).sum()

    for k, (_, row) in enumerate(table.iterrows()):
        for limit in row[["lower", "upper"]]:
            least = optimize.minimize(fall, np.log(np.delete(table["estimate"], k)), (k, limit)).fun
            assert least == pytest.approx(stats.chi2.ppf(0.8, 1) / 2, abs=0.01)


def test_a_profile_that_never_falls_far_enough_has_no_limit():
    data = bv.datasets.bladder()
    table = bv.mle_lomax(data["months"], data["group"]).confint()
    assert (table.loc["alpha[X]", "upper"], table.loc["beta[X]", "lower"]) == (np.inf, 0)
    assert table.loc["sigma[X]", "lower"] == pytest.approx(1 / table.loc["beta[X]", "upper"], rel=1e-3)
    x = data.query("group == 'X'")["months"]
    fits = (stats.lomax.fit(x, floc=0), stats.lomax.fit(x, fc=table.loc["alpha[X]", "lower"], floc=0))
    best, held = (stats.lomax.logpdf(x, *each).sum() for each in fits)
    assert best - held == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.01)


def test_a_profile_is_refused_where_the_line_moves_in_many_ways():
    fit = bv.mle(bv.distribution("marshall-olkin", ALPHA).rvs(200, 0).round(1), "marshall-olkin", resolution=0.1)
    with pytest.raises(MethodError, match="too many directions"):
        fit.confint("profile")
    assert fit.confint()["lower"].notna().all()


def test_information_that_is_singular_gives_no_interval_and_says_so():
    x = np.random.default_rng(0).pareto(2, (50, 2)).cumsum(axis=1)
    with pytest.warns(EstimateWarning, match="boundary"):
        fit = bv.mle(x, "block-basu", **KNOWN)
    with pytest.warns(EstimateWarning, match="no interval"):
        assert fit.confint("wald")["lower"].isna().all()
    assert (fit.confint()["lower"] > 0).tolist() == [True, False, False]


def test_the_pivot_is_the_quantile_of_simulated_minima():
    x = bv.distribution("block-basu", [2, 0.4, 0.5], [1, 2], [1, 3]).rvs(100, 0)
    fit = bv.mle(x, "block-basu", scale=[1, 3])
    table = fit.confint("pivot", 0.9)
    minima = bv.distribution("block-basu", fit.params["alpha"], 0, [1, 3]).rvs((4000, 100), 0).min(axis=1)
    np.testing.assert_array_equal(table["upper"], x.min(axis=0))
    inside = (minima < (table["upper"] - table["lower"]).to_numpy()).mean(axis=0)
    np.testing.assert_allclose(inside, 0.9, atol=3.5 * np.sqrt(0.09 / 4000))


@pytest.mark.parametrize(("method", "resample"), [("percentile", "nonparametric"), ("studentised", "parametric")])
def test_bootstraps_agree_with_the_information_in_a_large_sample(singular, method, resample):
    fit = singular[1]
    table, normal = fit.confint(method, 0.8, resample=resample, replicates=199, **QUIET), fit.confint(prob=0.8)
    error = np.sqrt(0.1 * 0.9 / 199) / stats.norm.pdf(stats.norm.ppf(0.9)) * normal["se"]
    assert (table - normal)[["lower", "upper"]].abs().lt(3.5 * error, axis=0).all(axis=None)


def test_a_lomax_bootstrap_repeats_the_joint_censoring():
    time, group = stats.lomax.rvs(0.5, size=2000, random_state=0), np.arange(2000) % 2
    fit = bv.mle_lomax(time, group, stop_after=1400)
    table = fit.confint("percentile", replicates=199, **QUIET)
    assert table.attrs["resample"] == "parametric"
    np.testing.assert_allclose(table["se"], fit.confint()["se"], rtol=3.5 / np.sqrt(2 * 199))


def test_one_seed_gives_one_interval_whatever_the_cores():
    fit = bv.mle(bv.distribution("marshall-olkin", ALPHA, [1, 2], [2, 3]).rvs(400, 0))
    one, two = (fit.confint("percentile", replicates=39, random_seed=1, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert not one.equals(fit.confint("percentile", replicates=39, random_seed=2, cores=1))
    pd.testing.assert_frame_equal(one.loc[["mu[x1]", "mu[x2]"]], fit.confint("pivot"))
    assert ((one["lower"] < one["estimate"]) & (one["estimate"] <= one["upper"])).all()


def test_replicates_without_a_maximum_open_the_interval():
    fit = bv.mle("bladder", "lomax", columns=["months", "group"])
    with pytest.warns(ConvergenceWarning, match="had no maximum"):
        table = fit.confint("percentile", replicates=99, **QUIET)
    assert table.loc["alpha[Y]", "upper"] == np.inf
    assert table.loc["beta[Y]", "lower"] == 0


def test_censored_rows_are_resampled_whole():
    x = bv.distribution("block-basu", [1, 2, 2]).rvs(800, 0)
    fit = bv.mle(np.minimum(x, 0.8), "block-basu", censored=x > 0.8, **KNOWN)
    with pytest.raises(MethodError, match="nonparametric"):
        fit.confint("percentile", resample="parametric")
    table = fit.confint("percentile", replicates=99, **QUIET)
    np.testing.assert_allclose(table["se"], fit.confint()["se"], rtol=3.5 / np.sqrt(2 * 99))


def test_an_estimator_that_does_not_maximise_gets_a_bootstrap_and_no_information(singular):
    fit = bv.mle(singular[0], method="moments-kendall", **KNOWN)
    assert fit.confint(replicates=39, **QUIET).attrs["interval"] == "percentile"
    assert list(fit.summary().columns) == ["estimate"]
    with pytest.raises(MethodError, match="observed information"):
        fit.confint("wald")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "wlad"}, OptionError, "Did you mean 'wald'"),
        ({"prob": 95}, OptionError, "between 0 and 1"),
        ({"method": "pivot"}, MethodError, "locations"),
        ({"resample": "parametric"}, OptionError, "applies to a bootstrap"),
        ({"method": "percentile", "replicates": 20}, OptionError, "from 39"),
    ],
)
def test_bad_requests_name_the_cause(singular, options, error, message):
    with pytest.raises(error, match=message):
        singular[1].confint(**options)
