"""The published moment and EM estimators solve their own equations, and the true EMs climb to the maximum."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import fmin, minimize, minimize_scalar

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, DataError, DataWarning, EstimateWarning, MethodError
from bvpareto_bayes.models.estimate import Stopping
from bvpareto_bayes.models.mle import iteration
from bvpareto_bayes.models.mle.iteration import iterate
from bvpareto_bayes.models.shocks.estimators import PUBLISHED
from tests.support import SIGMAS

KNOWN = {"loc": 0, "scale": 1}
ALPHA = np.array([2.0, 1.5, 2.5])
SINGULAR = bv.distribution("marshall-olkin", ALPHA, [1, 2], [2, 3])


@pytest.mark.parametrize(
    ("family", "method", "alpha", "extras"),
    [
        ("marshall-olkin", "em", [1, 0.5, 1.4], {}),
        ("marshall-olkin", "em", [1, 0.5, 1.4, 2], {}),
        ("marshall-olkin", "em-adapted", [1, 0.5, 1.4], {}),
        ("marshall-olkin", "em-adapted", [1, 0.5, 1.4, 2], {}),
        ("block-basu", "em", [2, 0.4, 0.5], {}),
        ("block-basu", "em", [0.2, 0.1, 0.3], {}),
        ("geometric-marshall-olkin", "em", [0.1, 0.2, 0.4], {"theta": 0.2}),
        ("geometric-block-basu", "em", [0.1, 0.2, 0.4], {"theta": 0.2}),
        ("burr3", "ecm", [0.8, 0.5, 1.2], {"c": 0.6}),
    ],
)
def test_a_true_em_never_descends_and_agrees_with_scipy(family, method, alpha, extras):
    x = bv.distribution(family, alpha, **extras).rvs(500, 1)
    fit = bv.mle(x, family, method=method, **KNOWN)

    def loss(logs):
        v = np.exp(logs)
        return -bv.distribution(family, v[: len(alpha)], **dict.fromkeys(extras, v[-1])).logpdf(x).sum()

    bounds = [(None, None)] * len(alpha) + [(None, 0.0)] * len(extras)
    best = minimize(loss, np.log([*alpha, *extras.values()]), bounds=bounds, tol=1e-14)
    assert fit.status == "converged"
    assert len(fit.trace) == fit.n_iter + 1
    assert fit.trace[-1] > fit.trace[0]
    assert np.diff(fit.trace).min() > -1e-10
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(np.hstack(list(fit.params.values())), np.exp(best.x), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The iteration had not converged")
@pytest.mark.parametrize("margins", [{}, {"loc": [1, 2]}, {"loc": [1, 2], "scale": [2, 2]}, {"scale": "shared"}])
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_the_default_is_never_below_a_published_estimator(family, margins):
    x = bv.distribution(family, [2, 3, 2.5], [1, 2], 2).rvs(1000, 2)
    best = bv.mle(x, family, **margins).loglik
    for name, method in PUBLISHED.items():
        if family in [each.name for each in method.families] and (len(margins) == 2 or not method.mean_ties):
            height = bv.mle(x, family, method=name, max_iter=300, **margins).loglik
            assert best - 60 < height <= best + 1e-8, name


def marginal_fits(x):
    """SciPy's tail index and scale of each column, with the location at its minimum."""
    options = {"xtol": 1e-9, "ftol": 1e-12, "disp": 0}

    def simplex(function, start, args=(), disp=0):
        return fmin(function, start, args, **options)

    fits = [stats.lomax.fit(column, 3, floc=-1e-300, scale=2, optimizer=simplex) for column in (x - x.min(axis=0)).T]
    return np.array(fits).T[[0, 2]]


@pytest.mark.parametrize("name", ["pearson", "spearman", "kendall"])
def test_moments_keep_the_marginal_fits_and_match_the_coefficient(name):
    x = SINGULAR.rvs(2000, 3)
    fit = bv.mle(x, method=f"moments-{name}")
    law, (rates, scales) = bv.distribution("marshall-olkin", **fit.params), marginal_fits(x)
    implied = {"pearson": law.corr()[0, 1], "spearman": law.spearman_rho(), "kendall": law.kendall_tau()}[name]
    observed = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}[name](*x.T)
    assert implied == pytest.approx(observed.statistic, rel=1e-9)
    np.testing.assert_allclose(fit.params["alpha"][0] + fit.params["alpha"][1:], rates, rtol=1e-5)
    np.testing.assert_allclose(fit.params["sigma"], scales, rtol=1e-5)


def test_marginal_then_joint_maximises_over_the_common_rate_alone():
    x = bv.distribution("marshall-olkin", ALPHA).rvs(400, 4)
    rates = 1 / np.log1p(x).mean(axis=0)

    def loss(common):
        return -bv.distribution("marshall-olkin", [common, *(rates - common)]).logpdf(x).sum()

    best = minimize_scalar(loss, bounds=(0.01, rates.min() - 0.01), options={"xatol": 1e-9})
    fit = bv.mle(x, method="marginal-then-joint", **KNOWN)
    np.testing.assert_allclose(fit.params["alpha"], [best.x, *(rates - best.x)], rtol=1e-6)


@pytest.mark.parametrize("method", ["em-expected-counts", "em-gradient", "em-fixed-point", "em-two-stage"])
def test_expected_counts_match_the_mean_exposures(method):
    x = SINGULAR.rvs(600, 5)
    params = bv.mle(x, method=method).params
    alpha, e = params["alpha"], np.log1p((x - params["mu"]) / params["sigma"])
    np.testing.assert_allclose(params["sigma"], marginal_fits(x)[1], rtol=1e-4)
    np.testing.assert_allclose(e.mean(axis=0), 1 / (alpha[0] + alpha[1:]), rtol=1e-5)
    assert e.min(axis=1).mean() == pytest.approx(1 / alpha.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("family", "method", "alpha"),
    [
        ("marshall-olkin", "em-adapted", [2, 2, 2]),
        ("marshall-olkin", "em-adapted", [1, 1, 2, 1]),
        ("block-basu", "em", [1, 1, 1]),
    ],
)
def test_moving_scales_end_at_each_columns_best_given_the_rates(family, method, alpha):
    x = bv.distribution(family, alpha, 1, 2).rvs(500, 6)
    params = bv.mle(x, family, method=method).params
    for j, column in enumerate(x.T):

        def loss(sigma, j=j, column=column):
            law = bv.distribution(family, params["alpha"], params["mu"] - 1e-12, sigma)
            return -law.marginal(j).logpdf(column).sum()

        best = minimize_scalar(loss, bounds=(0.2, 20), options={"xatol": 1e-8})
        assert params["sigma"][j] == pytest.approx(best.x, rel=1e-4)


def test_mean_ties_end_at_their_published_fixed_point():
    x = bv.distribution("block-basu", [2, 4, 5]).rvs(500, 1)
    a0, a1, a2 = bv.mle(x, "block-basu", method="em-mean-ties", **KNOWN).params["alpha"]
    e, lost, below = np.log1p(x), len(x) * a0 / (a1 + a2), np.sum(x[:, 0] < x[:, 1])
    strikes = lost + below * a0 / (a0 + a2) + (len(x) - below) * a0 / (a0 + a1)
    assert a0 == pytest.approx(strikes / (lost * np.log1p(1 / (a0 + a1 + a2 - 1)) + e.max(axis=1).sum()), rel=1e-6)


def test_the_geometric_block_basu_em_is_unbiased_at_large_n():
    law, rng = bv.distribution("geometric-block-basu", [0.1, 0.2, 0.4], theta=0.2), np.random.default_rng(0)
    fits = [bv.mle(law.rvs(2000, rng), law.family.name, method="em", tol=1e-3, **KNOWN) for _ in range(30)]
    common = np.array([fit.params["alpha"][0] for fit in fits])
    error = stats.sem(common)
    assert abs(common.mean() - 0.1) < 3.5 * error < common.mean() - 0.063


def test_the_driver_is_not_fooled_by_small_steps():
    state, *_ = run = iterate(lambda x: 0.999 * x, np.ones(1), np.asarray, Stopping(1e-3, 100_000))
    assert run.converged
    assert 0.99e-3 < state[0] <= 1.01e-3


def test_an_iteration_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="after 3 steps"):
        fit = bv.mle(SINGULAR.rvs(300, 0), method="em-adapted", max_iter=3)
    assert (fit.status, fit.converged, fit.n_iter) == ("not converged", False, 3)


def test_an_em_that_ends_on_the_boundary_says_so():
    u = np.random.default_rng(0).random(200)
    with pytest.warns(EstimateWarning, match="boundary"):
        fit = bv.mle(np.column_stack([u, 1 - u]) ** -0.5 - 1, "block-basu", method="em", **KNOWN)
    assert fit.status == "boundary"


def test_a_column_without_a_marginal_maximum_gives_no_estimate():
    shocks = np.random.default_rng(0).random((300, 3))
    with pytest.warns(EstimateWarning, match="has no maximum"):
        fit = bv.mle(np.minimum(shocks[:, :1], shocks[:, 1:]), method="moments-kendall")
    assert np.isnan(fit.params["sigma"]).all()


def test_only_the_methods_that_ignore_ties_do_without_a_tie_line():
    x = bv.distribution("block-basu", [2, 1, 1]).rvs(400, 0)
    with pytest.warns(DataWarning, match="no tie line"):
        assert bv.mle(x, "marshall-olkin", method="em-expected-counts").converged
    with pytest.raises(DataError, match="no tie line"):
        bv.mle(x, "marshall-olkin", method="em-adapted")


@pytest.mark.parametrize(
    ("family", "alpha", "options", "message"),
    [
        ("block-basu", [1, 1, 1], {"method": "em-adapted"}, "is for marshall-olkin"),
        ("block-basu", [1, 1, 1], {"method": "em", "resolution": 0.01}, "resolution=0"),
        ("block-basu", [1, 1, 1], {"method": "em", "censored": np.eye(200, 2, dtype=bool)}, "censored"),
        ("block-basu", [1, 1, 1, 1], {"method": "em"}, "two columns"),
        ("block-basu", [0.2, 0.2, 0.2], {"method": "em-mean-ties", **KNOWN}, "at most 1"),
        ("geometric-block-basu", [1, 1, 1], {"method": "em"}, "known margins"),
        ("marshall-olkin", [0.5, 0.5, 0.5], {"method": "moments-pearson"}, "above 2"),
    ],
)
def test_a_method_refuses_what_it_does_not_hold_for(family, alpha, options, message):
    x = bv.distribution(family.removeprefix("geometric-"), alpha).rvs(200, 0)
    with pytest.raises(MethodError, match=message):
        bv.mle(x, family, **options)


def test_the_univariate_burr_fits_are_scipys_and_give_the_shocks_rates():
    x = bv.distribution("burr3", [1.5, 0.8, 1.2], c=0.9).rvs(4000, 0)
    fit, best = bv.mle(x, "burr3", method="univariate"), bv.mle(x, "burr3").confint("wald")
    for note, values in zip(fit.notes, (*x.T, x.max(axis=1)), strict=False):
        c, k = stats.burr.fit(values, 1, 2, floc=0, fscale=1)[:2]
        distance = stats.kstest(values, stats.burr(c, k).cdf).statistic
        assert list(map(float, re.findall(r"\d+\.\d+", note))) == pytest.approx([c, k, distance], abs=5e-4)
    # An estimator at most twice as variable as the maximum differs from it by at most one of its errors, on average.
    assert ((fit.estimates()["estimate"] - best["estimate"]).abs() < 4.5 * best["se"]).all()


def test_a_crawling_iteration_leaps_to_its_limit():
    rates, limit = np.array([0.9, 0.9999]), np.array([2.0, 0.5])
    arguments = lambda x: limit + rates * (x - limit), np.ones(2), lambda x: x, Stopping(1e-7, 20_000)
    run = iterate(*arguments, leaps=True)
    assert run.converged
    assert run.notes
    np.testing.assert_allclose(run.end, limit, atol=1e-6)
    assert not iterate(*arguments).converged


@pytest.mark.slow
def test_a_slow_em_ends_where_the_plain_one_would(monkeypatch):
    x = bv.distribution("block-basu", [2, 0.4, 0.5], 0.1, 0.8).rvs(450, 40)
    quick = bv.mle(x, "block-basu", method="em")
    monkeypatch.setattr(iteration, "PLAIN_STEPS", 10**6)
    plain = bv.mle(x, "block-basu", method="em", max_iter=10**5)
    assert quick.converged
    assert quick.n_iter < 20_000 < plain.n_iter
    np.testing.assert_allclose(quick.estimates(), plain.estimates(), rtol=1e-5)


def test_an_em_that_runs_to_the_exponential_limit_has_no_estimate():
    shocks = np.random.default_rng(0).weibull(1.2, (200, 3))
    x = np.minimum(shocks[:, :1], shocks[:, 1:])
    with pytest.warns(EstimateWarning, match="grow without end"):
        assert bv.mle(x, "marshall-olkin", method="em-fixed-point").status == "no maximum"


def test_compounding_explains_dependence_without_ties():
    x = bv.distribution("geometric-marshall-olkin", [0, 1.3, 1.4], theta=0.3).rvs(2000, 0)
    with pytest.warns(Warning, match="theta alone joins the margins"):
        found = bv.fit(x, "geometric-marshall-olkin", **KNOWN, random_seed=0, progressbar=False)["posterior"]["theta"]
    assert abs(found.mean() - 0.3) < SIGMAS * found.std()
