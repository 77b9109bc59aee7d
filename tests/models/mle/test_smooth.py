"""The smooth estimator needs only a target and its parameters' supports."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

import bvpareto_bayes as bv
from bvpareto_bayes.errors import EstimateWarning
from bvpareto_bayes.models.mle import profiles
from bvpareto_bayes.models.mle.smooth import maximise
from bvpareto_bayes.models.parameters import Parameter
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.samplers.target import Target
from tests.models.tails.cases import rows

PARAMETERS = {"mean": Parameter(REAL), "share": Parameter(UNIT), "rate": Parameter(POSITIVE)}
ORDERS = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]


class Three(Target):
    """A normal mean of error 2, a share seen with error 0.1, and a Poisson count of 25, on shuffled coordinates."""

    basis, outputs = np.eye(3), 3
    log_density = encode = None

    def __init__(self, order, seen):
        self.order, self.seen = list(order), seen

    def evaluate(self, points):
        mean, logit, log_rate = points[:, self.order].T
        heights = -(((mean - 7) / 2) ** 2 + ((expit(logit) - self.seen) / 0.1) ** 2) / 2
        return heights + 25 * log_rate - np.exp(log_rate), np.c_[mean, expit(logit), np.exp(log_rate)]

    def starts(self, chains, rng):
        return rng.standard_normal((chains, 3))

    def parameters(self, outputs, rng):
        return dict(zip(PARAMETERS, outputs.T, strict=True))


def maximum_of(target):
    declared = {"parameters": PARAMETERS, "dims": dict.fromkeys(PARAMETERS, ()), "terms": None}
    declared["components"] = lambda: {name: name for name in PARAMETERS}
    return maximise(SimpleNamespace(**declared, is_smooth=True, targets=lambda **_: [target], joined=lambda x: x[0]))


@pytest.mark.parametrize("order", ORDERS)
def test_an_interior_maximum_has_its_known_errors_wherever_its_parameters_sit(order):
    found = maximum_of(Three(order, 0.5))
    assert found.status == "converged"
    np.testing.assert_allclose(found.reported, [7, 0.5, 25], rtol=1e-5)
    np.testing.assert_allclose(found.errors().se, [2, 0.1, 5], rtol=1e-3)
    draws = found.normal_approximation(4000, np.random.default_rng(0))
    assert stats.kstest(draws["mean"], stats.norm(7, 2).cdf).pvalue > 1e-4
    assert stats.kstest(np.log(draws["rate"]), stats.norm(np.log(25), 0.2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("seen", "end"), [(-0.15, 0), (1.15, 1)])
def test_a_bounded_parameter_may_end_at_either_end_and_keeps_its_profile(order, seen, end):
    found, z = maximum_of(Three(order, seen)), stats.norm.ppf(0.975)
    assert found.findings == (("boundary", f"The estimate is on the boundary: share is {end}."),)
    np.testing.assert_allclose(found.reported, [7, end, 25], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.errors().se[[0, 2]], [2, 5], rtol=1e-3)
    (profile,) = found.profiles()
    limits = profiles.limits(profile, 0.95, np.ones(3, dtype=bool))
    np.testing.assert_allclose(limits[:, 0], [7 - 2 * z, 7 + 2 * z], rtol=1e-3)
    assert abs(limits[1 - end, 1] - end) == pytest.approx(np.hypot(0.15, 0.1 * z) - 0.15, rel=1e-2)


def test_the_optimiser_asks_the_target_for_its_derivatives():
    class Counting(Three):
        asked = 0

        def derivatives(self, *arguments):
            self.asked += 1
            return super().derivatives(*arguments)

    assert maximum_of(target := Counting(ORDERS[0], 0.5)).n_iter == target.asked > 0


def test_it_converges_under_nearly_perfect_dependence():
    rho = np.sin(np.pi * 0.999 / 2)
    chances = ndtr(np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 2000))
    found = bv.mle(
        stats.genpareto.isf(chances, [0.3, 0.1], scale=[1, 5]), "gaussian", threshold_quantile=0.7, margins="gpd"
    )
    row = found.summary().loc["tau"]
    assert found.status == "converged"
    assert abs(row["estimate"] - 0.999) < 4 * row["se"] < 0.001


def test_a_short_tail_is_irregular_below_minus_a_half_and_has_no_maximum_below_minus_one():
    def estimate(xi, seed=0):
        return bv.mle(
            bv.distribution("logistic", xi=[0.2, xi], tau=0.4).rvs(1000, seed),
            "logistic",
            threshold_quantile=0.7,
            margins="gpd",
        )

    assert "xi[x2] is below -1/2" in estimate(-0.7).notes[0]
    for seed in range(12):
        with pytest.warns(EstimateWarning, match=r"xi\[x2\] falls below -1"):
            assert estimate(-1.5, seed).status == "no maximum"


@pytest.mark.parametrize("family", COPULAS)
def test_an_estimate_can_be_sent_to_another_process(family):
    table = (found := bv.mle(rows(), family, threshold_quantile=0.8)).confint("wald")
    assert pickle.loads(pickle.dumps(found)).confint("wald").equals(table)
