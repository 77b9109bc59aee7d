"""Censored Lomax samples."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import bvpareto_bayes as bv
from bvpareto_bayes.errors import EstimateWarning

BLADDER = bv.datasets.bladder()


@pytest.mark.parametrize("method", ["auto", "em", "newton"])
def test_every_method_agrees_with_scipy_under_joint_censoring(method):
    group = np.repeat([0, 1], 200)
    time = stats.lomax.rvs(np.array([0.8, 1.5])[group], scale=np.array([2.0, 5.0])[group], random_state=0)
    fit, end = bv.mle_lomax(time, group, stop_after=340, method=method), np.sort(time)[339]

    def loss(logs, own):
        law = stats.lomax(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.where(own <= end, law.logpdf(own), law.logsf(end)).sum()

    best = [minimize(loss, [0.0, 1.0], args=(time[group == j],), method="L-BFGS-B", tol=1e-14) for j in (0, 1)]
    assert fit.loglik == pytest.approx(-sum(each.fun for each in best), abs=1e-6)
    np.testing.assert_allclose([fit.params["alpha"], fit.params["sigma"]], np.exp([b.x for b in best]).T, rtol=1e-4)
    if method != "auto":
        assert np.diff(fit.trace).min() > -1e-10
        assert fit.trace[0] < fit.trace[-1] == pytest.approx(fit.loglik)


def test_the_bladder_samples_have_their_checked_maximum():
    fit = bv.mle("bladder", "lomax", columns=["months", "group"])
    assert fit.params["alpha"][1] == pytest.approx(17.50, abs=0.005)
    assert fit.params["beta"][1] == pytest.approx(0.00663, abs=5e-6)
    assert list(fit.confint().index) == [f"{name}[{j}]" for name in ("alpha", "beta", "sigma") for j in "XY"]


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_six_of_the_eight_censored_bladder_samples_have_no_maximum(method):
    with pytest.warns(EstimateWarning, match="exponential"):
        fits = [bv.mle_lomax(BLADDER.months, BLADDER.group, stop_after=r, method=method) for r in (10, 20, 30, 40)]
    assert sum(np.isnan(fit.params["alpha"]).sum() for fit in fits) == 6
    assert {fit.status for fit in fits} == {"no maximum"}
    assert fits[0].confint()["lower"].notna().tolist() == [True, False] * 3


@pytest.mark.parametrize("first", [1e-3, 1e-6])
def test_the_higher_of_two_peaks_is_found(first):
    time = np.array([first, 2 * first, 4.0, 6.0, 9.0, 14.0, 20.0, 30.0, 70.0, 300.0])
    beta = np.geomspace(1e-4, 1e8, 30_000)[:, None]
    profile = stats.lomax.logpdf(time, 1 / np.log1p(beta * time).mean(axis=1, keepdims=True), scale=1 / beta).sum(
        axis=1
    )
    rising = np.diff(profile) > 0
    assert np.count_nonzero(rising[:-1] & ~rising[1:]) == 2
    assert bv.mle_lomax(time).loglik == pytest.approx(profile.max(), abs=1e-6)


def test_a_group_without_failures_has_no_estimate_and_spares_the_others():
    time = np.r_[stats.lomax.rvs(1.0, size=60, random_state=0), 1.0, 2.0]
    with pytest.warns(EstimateWarning, match="no failures"):
        fit = bv.mle_lomax(time, ["a"] * 60 + ["b"] * 2, censored=np.arange(62) >= 60)
    np.testing.assert_array_equal(fit.params["alpha"], [bv.mle_lomax(time[:60]).params["alpha"][0], np.nan])


def test_errors_match_the_fisher_information_of_a_large_sample():
    fit = bv.mle_lomax(stats.lomax.rvs(1.5, scale=2, size=20_000, random_state=0))
    (alpha,), (beta,) = fit.params["alpha"], fit.params["beta"]
    cross = 1 / (beta * (alpha + 1))
    information = 20_000 * np.array([[1 / alpha**2, cross], [cross, alpha / (beta**2 * (alpha + 2))]])
    # The observed information's inverse differs from the expected one's by about 1.5 / sqrt(n) here.
    np.testing.assert_allclose(fit.confint()["se"][:2], np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.04)
