import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.models.shocks.distributions import BY_FAMILY
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.samplers.expansion import QUICK
from tests.support import DENSITIES, SHAPES, assert_mean, example

pytestmark = pytest.mark.usefixtures("interpreted")
FUNCTIONS = {"logpdf": pm.logp, "logprob": pm.logp, "logsf": pm.logccdf, "logcdf": pm.logcdf}


def arguments(law):
    return {name: value for name, value in law.params._asdict().items() if value is not None}


@pytest.mark.parametrize("case", DENSITIES, ids=lambda case: case["family"])
def test_pymc_matches_the_reference(case):
    variable = BY_FAMILY[case["family"]].dist(
        **case["params"], resolution=case.get("resolution"), censored=case.get("censored")
    )
    found = {name: FUNCTIONS[name](variable, np.array(case["x"])).eval() for name in case.keys() & FUNCTIONS}
    assert found
    assert found == pytest.approx({name: case[name] for name in found}, rel=1e-9)


@pytest.mark.parametrize(
    ("family", "margins", "recorded"), [(*shape, False) for shape in SHAPES] + [(*shape, True) for shape in SHAPES[:5]]
)
def test_value_and_gradient_agree_with_numpy_on_tied_rows_too(family, margins, recorded):
    law, rng = example(family, margins, mu=0, sigma=1), np.random.default_rng(0)
    x, record = law.rvs(40, rng), {}
    if recorded:
        record = {"resolution": np.array([0.1, 0.1]), "censored": rng.random(x.shape) < 0.3}
        x = round_to(x, record["resolution"])
    # The last number is a shared scale, which moves every exposure and keeps the ties.
    free, start = pt.vector(shape=(margins + 2,)), np.r_[law.params.alpha, 1.3]
    logp = pm.logp(
        BY_FAMILY[family].dist(**arguments(law) | {"alpha": free[:-1], "sigma": free[-1]}, **record), x
    ).sum()

    def expected(values):
        return (
            bv.distribution(family, **arguments(law) | {"alpha": values[:-1], "sigma": values[-1]})
            .logprob(x, **record)
            .sum()
        )

    differences = [(expected(start + step) - expected(start - step)) / 2e-6 for step in 1e-6 * np.eye(len(start))]
    value, gradient = pm.pytensorf.compile([free], [logp, pt.grad(logp, free)], **QUICK)(start)
    assert value == pytest.approx(expected(start), rel=1e-10)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("family", "margins"), SHAPES)
def test_batched_parameters_give_each_row_its_own_law(family, margins):
    laws = [example(family, margins), example(family, margins, alpha=(0.5, 3, 4, 5, 6), sigma=7)]
    batch = {name: np.stack([arguments(law)[name] for law in laws]) for name in arguments(laws[0])}
    draws = pm.draw(BY_FAMILY[family].dist(**batch, size=(4000, 2)), random_seed=1)
    heights = pm.logp(BY_FAMILY[family].dist(**batch), draws[:5]).eval()
    for i, law in enumerate(laws):
        point = [law.marginal(j).ppf(0.3) for j in range(margins)]
        assert_mean((draws[:, i] > point).all(axis=1), law.sf(point))
        np.testing.assert_allclose(heights[:, i], law.logpdf(draws[:5, i]), rtol=1e-10)


@pytest.mark.parametrize(("family", "margins"), SHAPES)
def test_an_unobserved_row_starts_inside_the_support(family, margins):
    with pm.Model(coords={"row": range(3), "margin": range(margins)}) as model:
        BY_FAMILY[family]("x", **arguments(example(family, margins)), dims=("row", "margin"))
    assert model.initial_point()["x_log_excess__"].shape == (3, margins)
    assert np.isfinite(model.point_logps()["x"])


def test_covariates_and_dims_work_through_predictive_sampling():
    covariate = np.linspace(-1, 1, 30)
    x = np.exp(covariate)[:, None] * example("block-basu", mu=0, sigma=1).rvs(30, 0)
    with pm.Model(coords={"row": range(30), "margin": ["a", "b"], "shock": range(3)}):
        alpha, slope = pm.Gamma("alpha", 4, 2, dims="shock"), pm.Normal("slope")
        sigma = pt.exp(slope * covariate)[:, None]
        bv.BlockBasuPareto(
            "x", alpha, sigma=sigma, resolution=0.25, observed=round_to(x, np.array(0.25)), dims=("row", "margin")
        )
        prior = pm.sample_prior_predictive(7, random_seed=1)["prior_predictive"]["x"]
    assert prior.dims == ("chain", "draw", "row", "margin")
    assert (prior % 0.25 == 0).all()


def test_bad_parameters_have_no_density_and_bad_shapes_are_named():
    with pm.Model() as model:
        bv.MarshallOlkinPareto("x", pm.Normal("alpha", -1, shape=3), observed=[[1.0, 2.0]])
    assert model.point_logps()["x"] == -np.inf
    with pytest.raises(ValueError, match="last axis of sigma"):
        bv.MarshallOlkinPareto.dist([1, 1, 1], sigma=[1, 2, 3])
    with pytest.raises(ValueError, match="exactly 2"):
        bv.BivariateBurrIII.dist([1, 1, 1, 1], c=1)


def test_lomax_is_scipy_s():
    expected, t = stats.lomax(2.5, scale=4), np.array([-1, 0, 0.3, 50])
    variable = bv.Lomax.dist(2.5, sigma=4)
    for name in ("logpdf", "logsf", "logcdf"):
        np.testing.assert_allclose(FUNCTIONS[name](variable, t).eval(), getattr(expected, name)(t))
    np.testing.assert_allclose(
        pm.logp(bv.Lomax.dist(2.5, 0.25, censored=[True, False]), 3.0).eval(), [expected.logsf(3), expected.logpdf(3)]
    )
    assert stats.kstest(pm.draw(bv.Lomax.dist(2.5, 0.25, size=5000), random_seed=0), expected.cdf).pvalue > 1e-5
