"""The default estimator reaches the maximum, and says so when there is none."""

import warnings
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import bvpareto_bayes as bv
from benchmarks.mle import profile_search
from bvpareto_bayes.errors import BvparetoWarning, EstimateWarning
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels.rows import Rows

ALPHA = [1.0, 0.5, 1.4]
EXTRAS = {
    "marshall-olkin": {},
    "block-basu": {},
    "geometric-marshall-olkin": {"theta": 0.3},
    "geometric-block-basu": {"theta": 0.3},
    "burr3": {"c": 1.7},
}


def height(family, x, resolution=None, censored=None, **params):
    """The log likelihood by the NumPy formulas, which share no code with the compiled ones."""
    return bv.distribution(family, **params).logprob(x, resolution, censored).sum()


def scipy_maximum(function, start):
    return -minimize(lambda logs: -function(np.exp(logs)), np.log(start), method="BFGS").fun


@pytest.mark.slow
@pytest.mark.parametrize("recorded", ["exact", "rounded", "censored"])
@pytest.mark.parametrize("family", EXTRAS)
def test_with_a_shared_scale_it_agrees_with_scipy(family, recorded):
    extras = EXTRAS[family]
    x = bv.distribution(family, ALPHA, 0, 2, **extras).rvs(300, 1)
    limit = np.quantile(x, 0.9, axis=0)
    how = {"exact": {}, "rounded": {"resolution": 0.05}, "censored": {"censored": x > limit}}[recorded]
    x = {"exact": x, "rounded": np.round(x / 0.05) * 0.05, "censored": np.minimum(x, limit)}[recorded]
    fit = bv.mle(x, family, loc=0, scale="shared", **how)

    def function(v):
        rest = {name: v[4] / (1 + v[4]) if name == "theta" else v[4] for name in extras}
        return height(family, x, **how, alpha=v[:3], sigma=v[3], **rest)

    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(height(family, x, **how, **fit.params), abs=1e-7)
    assert fit.loglik == pytest.approx(scipy_maximum(function, [*ALPHA, 2, *extras.values()]), abs=1e-4)


@pytest.mark.parametrize("alpha", [[1.0, 0.5, 1.4], [1.0, 0.5, 1.4, 0.8]])
def test_singular_estimates_lie_on_the_tie_line_at_its_highest_point(alpha):
    mu, sigma = np.array([3.0, -2.0, 0.5])[: len(alpha) - 1], np.array([2.0, 0.3, 7.0])[: len(alpha) - 1]
    x = bv.distribution("marshall-olkin", alpha, mu, sigma).rvs(300, 2)
    fit, z = bv.mle(x), (x - mu) / sigma
    tied_away = (z == z.max(axis=1, keepdims=True)) | np.isclose(z, z.max(axis=1, keepdims=True), rtol=1e-11, atol=0)
    z = np.where(tied_away, z.max(axis=1, keepdims=True), z)
    follows = tied_away & (tied_away.cumsum(axis=1) > 1)
    best = scipy_maximum(lambda v: height("marshall-olkin", z, alpha=v[1:], mu=z.min(), sigma=v[0]), [1, *alpha])
    assert fit.family == "marshall-olkin"
    np.testing.assert_allclose(fit.params["mu"], mu + sigma * z.min(), atol=1e-9)
    assert fit.loglik == pytest.approx(best - (np.log(sigma) * ~follows).sum(), abs=1e-4)


def best_on_line(y, ratio, sides):
    """The Block-Basu maximum for excesses ``y``, over the counts of rows below the line in ``sides``."""

    def function(v, below):
        a0, a1, a2, sigma = v
        e = np.log1p(y / [sigma, ratio * sigma])
        rates = below * np.log(a1 * (a0 + a2)) + (len(y) - below) * np.log(a2 * (a0 + a1))
        hazard = a0 * e.max(axis=1).sum() + e.sum(axis=0) @ [a1 + 1, a2 + 1]
        return rates - hazard + len(y) * np.log((a0 + a1 + a2) / (a1 + a2) / (ratio * sigma**2))

    with np.errstate(all="ignore"):
        return np.nanmax([scipy_maximum(lambda v, k=k: function(v, k), [1, 1, 1, 1]) for k in sides])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate is on the boundary")
@pytest.mark.parametrize("seed", range(2))
def test_the_ratio_search_matches_a_fit_on_either_side_of_every_row(seed):
    x = bv.distribution("block-basu", [1.0, 0.2, 1.0]).rvs(60, seed)
    ratios = np.sort(x[:, 1] / x[:, 0])[::-1]
    exhaustive = max(best_on_line(x, ratio, (k, k + 1)) for k, ratio in enumerate(ratios))
    assert bv.mle(x, "block-basu", loc=0).loglik == pytest.approx(exhaustive, abs=1e-3)


def test_no_line_through_two_rows_beats_the_seven_parameter_maximum():
    lowered = 0
    for seed in range(8):
        x = bv.distribution("block-basu", [1.0, 0.2, 1.4], 5, [1, 3]).rvs(200, seed)
        fit = bv.mle(x, "block-basu")
        alpha, sigma, least = fit.params["alpha"], fit.params["sigma"], x.min(axis=0)
        first, second = x[np.transpose(list(combinations(range(len(x)), 2)))]
        slopes = (second - first)[:, 1] / (second - first)[:, 0]
        first, slopes = first[slopes > 0], slopes[slopes > 0]
        run = np.minimum(least[0] - first[:, 0], (least[1] - first[:, 1]) / slopes)
        mu = np.minimum(first + run[:, None] * np.column_stack([np.ones(len(slopes)), slopes]), least)
        scales = np.sqrt(sigma.prod() * np.column_stack([1 / slopes, slopes]))
        rates, likelihood = np.tile(alpha, (len(mu), 1)), Rows(fit.problem).log_likelihoods
        rival = max(likelihood(Parameters(rates, mu - nudge, scales)).max() for nudge in 1e-10 * np.eye(2))
        assert fit.loglik >= rival - 1e-3
        assert fit.loglik == pytest.approx(height("block-basu", x, **fit.params), abs=1e-7)
        lowered += np.any(fit.params["mu"] < least - 1e-6)
    assert lowered, "No sample needed a location below its minimum, so that part of the search went untested."


def test_few_rows_reach_a_maximum_that_looks_poor_before_its_rates_are_refitted():
    x = bv.distribution("block-basu", alpha=[1, 2, 3], sigma=[1, 2]).rvs(200, 2)
    with pytest.warns(bv.errors.EstimateWarning, match="boundary"):
        assert bv.mle(x, "block-basu").loglik > -152.08


def test_it_is_not_below_a_scipy_profile_search():
    x = bv.distribution("block-basu", [2.0, 0.4, 0.5], 0.1, 0.8).rvs(1000, 0)
    assert bv.mle(x, "block-basu").loglik >= profile_search(x, ratios=41)


@pytest.mark.parametrize("step", [0.1, 0.001])
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_with_rounded_rows_the_simplex_method_finds_nothing_higher_from_the_truth(family, step):
    x = np.round(bv.distribution(family, ALPHA, [1, 2], [1, 1.7]).rvs(200, 3) / step) * step
    fit = bv.mle(x, family, resolution=step)
    likelihood = Rows(fit.problem).log_likelihoods

    def loss(v):
        return min(-likelihood(Parameters(np.exp(v[None, :3]), v[None, 3:5], np.exp(v[None, 5:])))[0], 1e100)

    truth = np.r_[np.log(ALPHA), 1, 2, np.log([1, 1.7])]
    simplex = truth + np.vstack([np.zeros(7), np.diag([0.1] * 3 + [-step] * 2 + [step] * 2)])
    rival = minimize(loss, truth, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 3000})
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(height(family, x, step, **fit.params), abs=1e-6)
    assert fit.loglik >= -rival.fun - 1e-4


def test_three_block_basu_columns_reach_the_best_fit_on_the_true_line():
    alpha, sigma = [1.0, 0.3, 1.4, 0.8], np.array([1.0, 2.0, 0.5])
    x = bv.distribution("block-basu", alpha, 0, sigma).rvs(300, 4)
    fit = bv.mle(x, "block-basu", loc=0)
    assert fit.loglik >= scipy_maximum(lambda v: height("block-basu", x, alpha=v[1:], sigma=v[0] * sigma), [1, *alpha])
    assert any("cannot rule out" in note for note in fit.notes)


def test_negatively_dependent_columns_put_the_common_shock_on_the_boundary():
    u = np.random.default_rng(0).random(200)
    x = np.column_stack([u, 1 - u]) ** -0.5 - 1
    with pytest.warns(EstimateWarning, match=r"alpha\[common\] is 0"):
        fit = bv.mle(x, "block-basu", loc=0, scale=1)
    assert (fit.status, fit.converged) == ("boundary", True)
    np.testing.assert_allclose(fit.params["alpha"], [0, *(1 / np.log1p(x).mean(axis=0))], rtol=1e-5)
    limits = fit.confint().loc["alpha[common]"]
    assert limits["lower"] == 0 < limits["upper"] < np.inf


def test_light_tails_put_theta_on_the_boundary():
    x = np.random.default_rng(0).random((200, 2)).cumsum(axis=1)
    x[::2] = x[::2, ::-1]
    with pytest.warns(EstimateWarning, match="boundary"):
        fit = bv.mle(x, "geometric-block-basu", loc=0, scale=1)
    assert fit.params["theta"] == 1
    assert any("theta is 1" in note for note in fit.notes)


@pytest.mark.parametrize("family", ["block-basu", "marshall-olkin"])
def test_light_tails_with_free_scales_have_no_maximum(family):
    shocks = np.random.default_rng(0).random((300, 3))
    x = np.minimum(shocks[:, :1], shocks[:, 1:]) if family == "marshall-olkin" else shocks[:, 1:]
    with pytest.warns(EstimateWarning, match="no maximum.*exponential"):
        fit = bv.mle(x, family)
    assert (fit.status, fit.converged) == ("no maximum", False)
    assert np.isnan(fit.params["alpha"]).all()
    assert fit.confint().isna().all(axis=None)


def test_a_burr_density_with_a_pole_at_its_location_has_no_maximum():
    x = bv.distribution("burr3", [0.3, 0.3, 0.3], c=0.8).rvs(200, 0)
    with pytest.warns(EstimateWarning, match="without bound as mu"):
        assert bv.mle(x, "burr3", loc="estimate").status == "no maximum"


@pytest.mark.slow
@settings(derandomize=True, max_examples=20, deadline=None)
@given(
    family=st.sampled_from(list(EXTRAS)),
    alpha=st.lists(st.floats(0.3, 3), min_size=3, max_size=3),
    unit=st.floats(-6, 6).map(lambda power: 10**power),
    seed=st.integers(0, 1000),
)
def test_the_maximum_beats_the_truth_and_follows_the_units(family, alpha, unit, seed):
    law = bv.distribution(family, alpha, **EXTRAS[family])
    x = law.rvs(150, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BvparetoWarning)
        plain, scaled = (bv.mle(x * k, family, loc=0, scale="estimate", resolution=0) for k in (1, unit))
    factors = 2 * len(x) - law.is_tied(x).sum()
    assert plain.loglik >= law.logpdf(x).sum()
    assert scaled.loglik + factors * np.log(unit) == pytest.approx(plain.loglik, abs=1e-3)
