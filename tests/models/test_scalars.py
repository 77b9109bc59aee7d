"""The distributions of one column, held to PyMC's own checks against SciPy."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc import testing
from pymc.testing import Domain, R, Rplus
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.records.sample import BLANKS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("ignore")]

SCALES, SHAPES = Domain([0, 0.5, 1, 2.1, 100, np.inf]), Domain([-np.inf, -0.7, -0.1, 0, 1e-7, 0.3, 2.1, np.inf])
LEVELS = Domain([-np.inf, -1, 0, 2.1, np.inf])
MAXIMA = bv.GeneralisedExtremeValue, {"mu": LEVELS, "sigma": SCALES, "xi": SHAPES}
LOMAX = bv.Lomax, {"alpha": SCALES, "beta": SCALES}


def maxima(mu, sigma, xi):
    return stats.genextreme(-xi, mu, sigma)


def lomax(alpha, beta):
    return stats.lomax(alpha, scale=1 / beta)


def excesses(threshold, sigma, xi):
    return stats.genpareto(xi, threshold, sigma)


@pytest.mark.parametrize(("kind", "domains", "values", "law"), [(*MAXIMA, R, maxima), (*LOMAX, Rplus, lomax)])
def test_densities_and_probabilities_pass_pymcs_checks(kind, domains, values, law):
    testing.check_logp(kind, values, domains, lambda value, **p: law(**p).logpdf(value), n_samples=-1)
    testing.check_logcdf(kind, values, domains, lambda value, **p: law(**p).logcdf(value), n_samples=-1)
    point = dict.fromkeys(domains, 0.5)
    np.testing.assert_allclose(pm.logccdf(kind.dist(**point), [-9, 1, 1e9]).eval(), law(**point).logsf([-9, 1, 1e9]))


@pytest.mark.parametrize(
    ("kind", "domains", "law"),
    [
        (*MAXIMA, maxima),
        (*LOMAX, lomax),
        (bv.GeneralisedPareto, {"threshold": LEVELS, "sigma": SCALES, "xi": SHAPES}, excesses),
    ],
)
def test_quantiles_pass_pymcs_checks(kind, domains, law):
    testing.check_icdf(kind, domains, lambda q, **p: law(**p).ppf(q), n_samples=-1)


class TestDrawsOfMaxima(testing.BaseTestDistributionRandom):
    pymc_dist = bv.GeneralisedExtremeValue
    pymc_dist_params: ClassVar = {"mu": 1.0, "sigma": 2.0, "xi": 0.2}
    expected_rv_op_params: ClassVar = pymc_dist_params | {"resolution": 0.0} | BLANKS
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")


def test_the_support_point_is_the_median():
    with pm.Model() as model:
        bv.GeneralisedExtremeValue("x", [1, 2], 2, 0.2, size=(3, 2))
    testing.assert_support_point_is_expected(model, np.tile(maxima(np.array([1, 2]), 2, 0.2).median(), (3, 1)))


@pytest.mark.parametrize(
    "variable",
    [
        lambda: bv.GeneralisedExtremeValue.dist(1, 2, -0.2, truncated=2),
        lambda: bv.GeneralisedPareto.dist(1, 0.2, 2, xi=0.3, truncated=2),
        lambda: bv.GeneralisedPareto.dist(1, 0.95, 2, xi=0.3),
        lambda: bv.Lomax.dist(2, 3, truncated=2),
    ],
)
def test_a_quantile_inverts_the_distribution_function_given_entry(variable):
    for q in (0.1, 0.999):
        assert np.exp(pm.logcdf(variable(), pm.icdf(variable(), q).eval()).eval()) == pytest.approx(q)


def test_two_columns_have_no_quantile():
    with pytest.raises(NotImplementedError, match="several columns"):
        pm.icdf(bv.LogisticPareto.dist(xi=0.1, tau=0.3), 0.5)


@pytest.mark.parametrize("xi", [-0.3, 0.0, 0.4])
def test_maxima_take_every_record_with_finite_gradients(xi):
    law, point = maxima(1, 2, xi), pt.vector()
    x, upper = np.array([2.0, 3, 0.5, 1, 2, 1.5]), [-np.inf, -np.inf, -np.inf, 4, -np.inf, 90]
    records = {"censored": x == 3, "left_censored": x == 0.5, "upper": upper, "truncated": [-np.inf] * 4 + [1, -90]}
    logs = pm.logp(bv.GeneralisedExtremeValue.dist(point[0], point[1], point[2], **records), x)
    between = -np.diff(law.sf([1, 4, 1.5, 90]))[::2]
    expected = [law.pdf(2), law.sf(3), law.cdf(0.5), between[0], law.pdf(2) / law.sf(1), between[1]]
    np.testing.assert_allclose(logs.eval({point: [1, 2, xi]}), np.log(expected))
    assert np.isfinite(pt.grad(logs.sum(), point).eval({point: [1, 2, xi]})).all()
    rounded = bv.GeneralisedExtremeValue.dist(1, 2, xi, resolution=0.5)
    assert np.exp(pm.logp(rounded, 2).eval()) == pytest.approx(law.cdf(2.25) - law.cdf(1.75))
    assert not np.any(pm.draw(rounded, 20, random_seed=1) % 0.5)
    draws = pm.draw(bv.GeneralisedExtremeValue.dist(1, 2, xi, truncated=2, size=4000), random_seed=1)
    assert stats.kstest(law.sf(draws) / law.sf(2), "uniform").pvalue > 1e-4


def test_a_tails_predictive_draws_are_like_its_rows_below_the_threshold_too():
    rows = np.random.default_rng(0).lognormal(size=(2000, 2))
    with pm.Model():
        x = bv.LogisticPareto("x", 2.0, np.mean(rows > 2, axis=0), xi=0.2, tau=0.3, observed=rows)
    for draws, own in zip(pm.draw(x, random_seed=1).T, rows.T, strict=True):
        assert stats.ks_2samp(draws[draws <= 2], own[own <= 2]).pvalue > 1e-4
