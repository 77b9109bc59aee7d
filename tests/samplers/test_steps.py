"""Every exact step method on known targets, and PyMC's protocol for all of them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, MethodError
from bvpareto_bayes.samplers import CollapsedSlice, DiscontinuousSlice, ImportanceSampling, Lindley, StepOutSlice
from tests.support import SIGMAS, assert_mean, example

EXACT = [StepOutSlice, DiscontinuousSlice, ImportanceSampling]


def sample(step, draws=2500, tune=200, chains=1, cores=1, seed=1):
    options = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=tune, chains=chains, cores=cores, step=step, random_seed=seed, **options)


def free(log_density, start=0.5):
    pm.Potential("target", log_density(pm.Flat("x", initval=start)))


def jump(x):
    return -(x**2) / 2 + pt.where(x > 0, np.log(4.0), 0.0)


TARGETS = {
    "normal": (lambda: pm.Normal("x", 300, 0.01), stats.norm(300, 0.01).ppf),
    "skewed": (lambda: pm.Gamma("x", 0.7, 3), stats.gamma(0.7, scale=1 / 3).ppf),
    "jump": (lambda: free(jump), lambda q: stats.norm.ppf(q * 2.5 if q < 0.2 else 0.5 + (q - 0.2) / 1.6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("step", EXACT)
def test_exact_steps_reach_known_targets(step, target):
    build, quantile = TARGETS[target]
    with pm.Model():
        build()
        x = sample(step())["posterior"]["x"].values
    for q in (0.05, 0.2, 0.6, 0.95):
        assert_mean(x < quantile(q), q)


@pytest.mark.slow
@pytest.mark.parametrize("undefined", [-np.inf, np.nan])
@pytest.mark.parametrize("far", [3.0, 25.0])
def test_discontinuous_slice_gives_each_piece_its_mass(undefined, far):
    with pm.Model():
        free(lambda x: pt.where((x > 0) & (x < 1), 0.0, pt.where((x > far) & (x < far + 2), np.log(1.5), undefined)))
        x = sample(DiscontinuousSlice(), 1500)["posterior"]["x"].values
    assert 0 < np.mean(x < 1) < 1
    assert_mean(x < 1, 0.25)
    assert_mean(x > far + 1, 0.375)


def test_rotation_crosses_a_ridge_that_the_axes_crawl_along():
    sizes = []
    for rotate in (False, True):
        with pm.Model():
            pm.Potential("ridge", -((pm.Normal("x") - pm.Normal("y")) ** 2) * 5000)
            sizes.append(bv.summary(sample(StepOutSlice(rotate=rotate), 400, 400))["ess_bulk"].min())
    assert sizes[1] > 10 * sizes[0]


def with_data():
    """A model that every step suits, and beside it a variable for NUTS."""
    model = bv.build_model(
        example("marshall-olkin", mu=0, sigma=1).rvs(60, 0), loc=0, scale=1, priors={"alpha": "Gamma(2, 0.5)"}
    )
    with model:
        pm.Normal("other", 3, 2)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("step", [*EXACT, CollapsedSlice, Lindley])
def test_steps_follow_pymc_s_protocol(step, interpreted):
    with with_data() as model:
        method = step([model["alpha"]], rng=1)
        point, _ = method.step(model.initial_point())
        state = method.sampling_state
        ahead = [method.step(point) for _ in range(3)]
        after = method.sampling_state
        method.sampling_state = state
        for expected, statistics in ahead:
            np.testing.assert_array_equal(method.step(point)[0]["alpha_log__"], expected["alpha_log__"])
            assert statistics[0].keys() == step.stats_dtypes_shapes.keys()
        assert equal_dataclass_values(method.sampling_state, after)
        assert not equal_dataclass_values(state, after)

        # The state now holds the pilot's work, which the chains need not repeat.
        here, apart = (sample(method, 15, 5, chains=2, cores=cores) for cores in (2, 1))
    np.testing.assert_array_equal(here["posterior"]["alpha"], apart["posterior"]["alpha"])
    assert not np.array_equal(*here["posterior"]["alpha"].values)
    assert "tree_depth" in here["sample_stats"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The importance weights are poor")
@pytest.mark.parametrize("step", EXACT)
def test_steps_combine_with_nuts_on_dependent_variables(step):
    """A proposal is fitted at one value of the other variable, so its weights may well be poor. It is still exact."""
    with pm.Model():
        x = pm.Normal("x", pm.Normal("y"), 1)
        posterior = sample([step([x])], 1200)["posterior"]
    assert_mean(posterior["x"].values ** 2, 2)
    assert_mean((posterior["x"] * posterior["y"]).values, 1)


@pytest.mark.parametrize(
    "log_density", [lambda x: 0 * x, lambda x: 2 * x, lambda x: -pt.maximum(x, 0)], ids=["flat", "rising", "one-sided"]
)
@pytest.mark.parametrize("step", EXACT)
def test_an_improper_target_ends_with_a_message(step, log_density, interpreted):
    with pm.Model():
        free(log_density)
        with pytest.raises((ConvergenceWarning, MethodError), match="improper"):
            sample(step(), 100, 300)


@pytest.mark.parametrize("step", EXACT)
def test_an_undefined_target_ends_with_a_message(step, interpreted):
    with pm.Model() as model:
        free(lambda x: pt.where(pt.eq(x, 0.5), 0.0, np.nan))
        with pytest.raises(MethodError, match="log density is nan"):
            step().step(model.initial_point() | {"x": np.array(2.0)})
        with pytest.raises((ConvergenceWarning, MethodError), match="undefined"):
            sample(step(), 60, 60)


@pytest.mark.slow
def test_importance_sampling_estimates_the_evidence_with_any_proposal():
    y = np.array([0.3, 1.9, 1.1])
    expected = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(y)
    for proposal in (None, stats.multivariate_t([0], [[4]], df=3)):
        with pm.Model():
            pm.Normal("y", pm.Normal("x", 0, 2), observed=y)
            found = sample(ImportanceSampling(proposal=proposal), 400, 0)["sample_stats"].isel(chain=0, draw=-1)
        assert abs(found["log_evidence"] - expected) < SIGMAS * found["log_evidence_error"] < 0.15
        assert found["weight_ess"] > 0.2


def test_importance_sampling_warns_of_a_poor_proposal(interpreted):
    with pm.Model():
        pm.Normal("x", 0, 5)
        with pytest.warns(ConvergenceWarning, match="Pareto k"):
            sample(ImportanceSampling(proposal=stats.norm(9, 0.7)), 100, 0)


@pytest.mark.slow
@pytest.mark.parametrize("step", [*EXACT, Lindley])
def test_a_step_used_again_sees_new_data(step, interpreted):
    with pm.Model():
        pm.Exponential("time", pm.Gamma("rate", 2, 0.1), observed=pm.Data("y", np.full(200, 1.0)))
        method = step()
        sample(method, 5, 5)
        pm.set_data({"y": np.full(200, 0.1)})
        assert_mean(sample(method, 100, 20)["posterior"]["rate"].values, 202 / 20.1)
