import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.samplers import Lindley, lindley_estimate
from tests.support import CLAIMS, REFERENCE, assert_mean

pytestmark = pytest.mark.usefixtures("interpreted")
KNOWN = {"loc": 0, "scale": 1, "priors": {"alpha": bv.priors.Gamma(2, 0.5)}}


@pytest.mark.slow
def test_the_error_against_quadrature_falls_like_one_over_n_squared():
    base, errors = bv.distribution("marshall-olkin", [1.7, 1.2, 1.4]).rvs(50, 0), []
    e, tied = np.log1p(base), base[:, 0] == base[:, 1]
    first, second = np.sum(e[:, 0] < e[:, 1]), np.sum(e[:, 0] > e[:, 1])
    for copies in (4, 16, 64):
        a0, a1, a2 = np.meshgrid(*[np.geomspace(0.3, 5, 200)] * 3, indexing="ij", sparse=True)
        height = tied.sum() * np.log(a0) + first * np.log(a1 * (a0 + a2)) + second * np.log(a2 * (a0 + a1))
        height = copies * (height - a0 * e.max(axis=1).sum() - a1 * e[:, 0].sum() - a2 * e[:, 1].sum())
        mass = np.exp(height - height.max() - (a0 + a1 + a2) / 2) * (a0 * a1 * a2) ** 2
        exact = [np.sum(mass * g) / mass.sum() for g in (a0, a0 * a1)]
        model = bv.build_model(np.tile(base, (copies, 1)), "marshall-olkin", **KNOWN)
        alpha = model["alpha"]
        errors.append(lindley_estimate(pt.stack([alpha[0], alpha[0] * alpha[1]]), model) - exact)
    orders = np.log(np.divide(errors[:-1], errors[1:])) / np.log(4)
    np.testing.assert_allclose(orders, 2, atol=0.1)


@pytest.mark.slow
def test_the_step_has_lindley_s_mean_and_covariance_on_the_support():
    successes, trials = 6, 40
    with pm.Model() as model:
        pm.Binomial("y", trials, pm.Beta("p", 2, 2), observed=successes)
        step, point = Lindley(rng=0), model.initial_point()
    p = 1 / (1 + np.exp(-np.array([step.step(point)[0]["p_logodds__"] for _ in range(20_000)])))
    estimate = successes / trials
    mean = estimate + (2 - 4 * estimate) / trials
    assert lindley_estimate("p", model) == pytest.approx(mean)
    assert_mean(p, mean)
    assert_mean((p - mean) ** 2, estimate * (1 - estimate) / trials)


@pytest.mark.slow
def test_a_fit_is_marked_approximate_and_lies_near_the_exact_one():
    arguments = {"data": REFERENCE / "marshall-olkin.csv", "loc": 0, "scale": 1, "random_seed": 1, "progressbar": False}
    approximate, exact = bv.fit(**arguments, method="lindley"), bv.fit(**arguments)
    assert (approximate.attrs["approximate"], exact.attrs["approximate"]) == (1, 0)
    assert "Lindley" in approximate.attrs["approximation"]
    np.testing.assert_allclose(bv.summary(approximate)[["mean", "sd"]], bv.summary(exact)[["mean", "sd"]], rtol=0.08)


@pytest.mark.slow
def test_it_refuses_where_the_expansion_does_not_hold():
    with pytest.raises(MethodError, match="jumps"):
        bv.fit(**CLAIMS, method="lindley")
    with pytest.raises(MethodError, match="boundary"):
        bv.fit(REFERENCE / "marshall-olkin.csv", method="lindley")
    with pytest.raises(MethodError, match="jump"):
        Lindley(model=bv.build_model(**CLAIMS))
    with pm.Model():
        pm.Binomial("y", 20, pm.Beta("p", 2, 2), observed=0)
        with pytest.raises(MethodError, match="boundary"):
            Lindley()
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 0.05), observed=[3.0, 4.0])
        with pytest.raises(MethodError, match="correction"):
            Lindley()
    with pm.Model():
        pm.Flat("x")
        with pytest.raises(MethodError, match="no observed data"):
            Lindley()
