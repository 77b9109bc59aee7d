from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc import testing
from pymc.exceptions import ImputationWarning
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, MethodError, OptionError
from bvpareto_bayes.models.shocks.distributions import BY_FAMILY
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.sample import BLANKS
from bvpareto_bayes.samplers.steps.lindley import QUICK
from tests.support import DENSITIES, SHAPES, assert_mean, example

pytestmark = pytest.mark.usefixtures("interpreted")
FUNCTIONS = {"logpdf": pm.logp, "logprob": pm.logp, "logsf": pm.logccdf, "logcdf": pm.logcdf}
# PyMC 5 has no checker of survival functions.
CHECKERS = [
    (getattr(testing, f"check_{name}"), method)
    for name, method in [("logp", "logpdf"), ("logcdf", "logcdf"), ("logccdf", "logsf")]
    if name != "logccdf" or hasattr(testing, "check_logccdf")
]
MIXED = [("marshall-olkin", [1, 1]), ("marshall-olkin", [1, 3]), ("block-basu", [1, 1])]


def arguments(law):
    return {name: value for name, value in law.params._asdict().items() if value is not None}


@pytest.mark.slow
@pytest.mark.parametrize("case", DENSITIES, ids=lambda case: case["family"])
def test_pymc_matches_the_reference(case):
    variable = BY_FAMILY[case["family"]].dist(
        **case["params"], resolution=case.get("resolution"), censored=case.get("censored")
    )
    found = {name: FUNCTIONS[name](variable, np.array(case["x"])).eval() for name in case.keys() & FUNCTIONS}
    assert found
    assert found == pytest.approx({name: case[name] for name in found}, rel=1e-9)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("family", "margins"), SHAPES)
def test_an_unobserved_row_starts_inside_the_support(family, margins):
    with pm.Model(coords={"row": range(3), "margin": range(margins)}) as model:
        BY_FAMILY[family]("x", **arguments(example(family, margins)), dims=("row", "margin"))
    assert model.initial_point()["x_excess__"].shape == (3, margins)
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


def domain(*values, edges=(0, np.inf)):
    return testing.Domain(values, edges=edges if np.ndim(values[0]) == 0 else (None, None))


@pytest.mark.slow
def test_lomax_passes_pymc_s_checkers():
    parameters = {"alpha": domain(0.3, 1, 20), "beta": domain(0.01, 1, 7)}

    def scipy_s(method):
        return lambda alpha, beta, value=None, q=None: method(q if value is None else value, alpha, scale=1 / beta)

    for check, method in CHECKERS:
        check(bv.Lomax, testing.Rplus, parameters, scipy_s(getattr(stats.lomax, method)))
    testing.check_icdf(bv.Lomax, parameters | {"alpha": domain(0.9, 1, 20)}, scipy_s(stats.lomax.ppf))
    testing.check_selfconsistency_icdf(bv.Lomax, parameters)
    with pm.Model() as model:
        bv.Lomax("x", [1.0, 2.0], sigma=3.0, size=(4, 2))
    testing.assert_support_point_is_expected(model, np.tile(stats.lomax.median([1, 2], scale=3), (4, 1)))


class TestLomaxDraws(testing.BaseTestDistributionRandom):
    pymc_dist, pymc_dist_params = bv.Lomax, {"alpha": 2.5, "sigma": 4.0}
    expected_rv_op_params: ClassVar = {"alpha": 2.5, "beta": 0.25, "resolution": 0.0, **BLANKS}
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")


@pytest.mark.slow
@pytest.mark.parametrize("family", BY_FAMILY)
def test_each_family_passes_pymc_s_checkers(family):
    law, distribution = example(family), BY_FAMILY[family]
    extras = {"theta": domain(0.3, 1, edges=(0, 1)), "c": domain(0.5, 2)}
    parameters = {"alpha": domain([1.7, 1.2, 0.4], [0.1, 3, 9]), "mu": domain([1, -2]), "sigma": domain(0.5, 4)}
    parameters |= {name: extras[name] for name in extras.keys() & arguments(law)}
    rows = domain([1.5, -1.5], [9, 0], [1.1, 40], [0, 1])
    for check, method in CHECKERS:

        def frozen(value, method=method, **given):
            return getattr(bv.distribution(family, **given), method)(value)

        check(distribution, rows, parameters, frozen, n_samples=-1)

    class Draws(testing.BaseTestDistributionRandom):
        pymc_dist, pymc_dist_params, checks_to_run = distribution, arguments(law), ("check_rv_size",)
        sizes_to_check, sizes_expected = [None, (), 1, (4, 5)], [(2,), (2,), (1, 2), (4, 5, 2)]

    Draws().test_distribution()
    with pm.Model() as model:
        distribution("x", **arguments(law), size=3)
    point = pm.distributions.distribution.support_point(model["x"]).eval()
    testing.assert_support_point_is_expected(model, point)
    assert all(0.05 < law.marginal(j).cdf(point[0, j]) < 0.95 for j in range(2))


@pytest.mark.parametrize(
    "variable",
    [
        lambda: bv.Lomax.dist(-2.0, sigma=3.0),
        lambda: bv.Lomax.dist(2.0, sigma=-3.0),
        lambda: bv.BlockBasuPareto.dist([1, np.nan, 1]),
        lambda: bv.GeometricMarshallOlkinPareto.dist([1, 1, 1], theta=1.5),
    ],
)
def test_bad_parameters_give_no_draws(variable):
    with pytest.raises(ValueError, match="must satisfy"):
        pm.draw(variable())


@pytest.mark.slow
def test_one_column_is_never_taken_for_a_pair():
    column, variable = np.ones((10, 1)), bv.MarshallOlkinPareto.dist([1, 1, 1])
    for function in (pm.logp, pm.logcdf, pm.logccdf):
        with pytest.raises(OptionError, match="2 margins"):
            function(variable, column)
    with pm.Model() as model:
        with pytest.raises(OptionError, match="2 margins"):
            bv.BlockBasuPareto("x", [1, 1, 1], observed=column)
        bv.BlockBasuPareto("y", [1, 1, 1], observed=pm.Data("column", column))
    with pytest.raises((AssertionError, ValueError), match=r"(?i)shape"):
        model.compile_logp()({})


@pytest.mark.slow
@pytest.mark.parametrize(("family", "margins"), SHAPES)
def test_single_precision_keeps_the_ties(family, margins):
    law = example(family, margins, mu=0, sigma=[1, 3.7, 0.3, 11][:margins])
    x = law.rvs(200, 1)
    with pm.Model() as model:
        for name, rows in {"x": x.astype("float32"), "y": pm.Data("rows", x.astype("float32"))}.items():
            BY_FAMILY[family](name, **arguments(law), observed=rows)
    for found in (*model.compile_logp(sum=False)({}), law.logpdf(x.astype("float32"))):
        np.testing.assert_allclose(found, law.logpdf(x), atol=1e-5)


def test_single_precision_moves_no_rounded_row():
    law, x, step = example("marshall-olkin"), np.array([1, -2 + 2.0**-22]), 2.0**-26
    variable = bv.MarshallOlkinPareto.dist(**arguments(law), resolution=step)
    # The cell is off the line, and the first margin's half of it inside the support.
    expected = law.logpdf([1 + 1e-9, -2 + 1e-6]) + np.log(step**2 / 2)
    assert pm.logp(variable, x).eval() == pytest.approx(law.logprob(x, resolution=step), rel=1e-12)
    assert pm.logp(variable, x).eval() == pytest.approx(expected, abs=1e-4)


def test_single_precision_keeps_the_ties_of_large_amounts():
    law = example("marshall-olkin", mu=1e8, sigma=[1e8, 3.7e8])
    x = law.rvs(50, 1)
    found = pm.logp(bv.MarshallOlkinPareto.dist(**arguments(law)), x.astype("float32")).eval()
    np.testing.assert_allclose(found, law.logpdf(x), atol=1e-5)


def test_large_whole_numbers_are_not_taken_for_ties():
    law, x = example("marshall-olkin", mu=1e7, sigma=1), 1e7 + np.array([[3.0, 4.0]])
    assert pm.logp(bv.MarshallOlkinPareto.dist(**arguments(law)), x).eval() == pytest.approx(law.logpdf(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "margins", "record"),
    [*((*shape, {}) for shape in SHAPES), ("marshall-olkin", 2, {"resolution": 0.5, "censored": [True, False]})],
)
def test_free_rows_have_the_law_of_the_draws(family, margins, record):
    """The coordinates' density, by importance sampling: it integrates to one, and gives ties their mass."""
    law, count = example(family, margins, alpha=(1.7, 1.2, 0.9, 1.0, 2.0)), 40_000
    with pm.Model() as model:
        x = BY_FAMILY[family]("x", **arguments(law), **record, size=count)
    proposal = stats.multivariate_t(np.full(margins, -0.8), 2 + 1.5 * np.eye(margins), df=4)
    u = proposal.rvs(count, random_state=0)
    with np.errstate(all="ignore"):
        rows, heights = model.compile_fn(model.replace_rvs_by_values([x]) + model.logp(sum=False))({"x_excess__": u})
    weights = np.nan_to_num(np.exp(heights - proposal.logpdf(u)))
    point = np.array([law.marginal(j).ppf(0.3) for j in range(margins)])
    assert_mean(weights, 1)
    if record:
        point = round_to(point, np.array(0.5)) + 0.25
        assert (rows[weights > 0] % 0.5 == 0).all()
    else:
        assert_mean(weights * law.is_tied(rows), law.tie_probability())
    assert_mean(weights * (rows > point).all(axis=1), law.sf(point))


@given(st.sampled_from(SHAPES), st.integers(0, 1000))
def test_free_rows_come_back_from_their_coordinates(shape, seed):
    law = example(*shape)
    op, p = BY_FAMILY[shape[0]].rv_op, BY_FAMILY[shape[0]].dist(**arguments(law)).owner.inputs[2:6]
    x = law.rvs(10, seed)
    np.testing.assert_allclose(
        op.constrain(p, op.unconstrain(p, pt.constant(x)))[0].eval(mode=QUICK["mode"]), x, rtol=1e-9
    )


def test_a_free_time_is_not_censored():
    with pm.Model() as model:
        bv.Lomax("t", 2.5, 0.25, censored=[True, False])
    found = model.compile_logp(sum=False)({"t_log__": np.log([3.0, 3.0])})[0]
    np.testing.assert_allclose(found, stats.lomax.logpdf(3, 2.5, scale=4) + np.log(3))


@pytest.mark.slow
def test_pm_sample_gives_free_rows_to_a_slice_sampler():
    with pm.Model() as model:
        bv.MarshallOlkinPareto("x", [2, 1, 1])
        trace = pm.sample(500, tune=50, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    assert "nstep_out" in trace["sample_stats"]
    found = pm.stats.compute_log_prior(trace, model=model, extend_inferencedata=False, progressbar=False)["x"]
    np.testing.assert_allclose(
        found, bv.distribution("marshall-olkin", [2, 1, 1]).logpdf(trace["posterior"]["x"].values)
    )
    assert_mean(np.equal(*np.moveaxis(trace["posterior"]["x"].values, -1, 0)), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("family", BY_FAMILY)
def test_missing_values_integrate_out_and_follow_their_conditional_law(family):
    law, count = example(family), 200
    seen = law.marginal(0).ppf(0.6), law.marginal(1).ppf(0.4)
    x = np.repeat([[seen[0], np.nan], [np.nan, seen[1]], [np.nan, np.nan], seen], count, axis=0)
    with pm.Model() as model, pytest.warns(ImputationWarning):
        BY_FAMILY[family]("x", **arguments(law), observed=x)
    expected = [law.marginal(0).logpdf(seen[0]), law.marginal(1).logpdf(seen[1]), 0, law.logpdf(seen)]
    heights = model.compile_logp(model.observed_RVs, sum=False)(model.initial_point())[0]
    np.testing.assert_allclose(heights[::count], expected, atol=1e-10)

    ranks = np.r_[np.tile((np.arange(count) + 0.5) / count, 2), np.random.default_rng(0).random(2 * count)]
    filled = model["x"].eval({"x_rank": ranks, "x_observed": x}).reshape(4, count, 2)
    np.testing.assert_array_equal(filled.reshape(-1, 2)[~np.isnan(x)], x[~np.isnan(x)])
    for known in range(2):
        conditional = law.conditional(1 - known, at=seen[known])
        np.testing.assert_allclose(filled[known, :, 1 - known], conditional.ppf(ranks[:count]), rtol=1e-7, atol=1e-9)
        assert law.is_tied(filled[known]).any() == (law.tie_probability() > 0)
    assert_mean((filled[2] > seen).all(axis=1), law.sf(seen))


def test_a_missing_tie_among_three_margins_is_refused():
    with pm.Model(), pytest.raises(DataError, match="two margins only"):
        bv.MarshallOlkinPareto("x", [1, 1, 1, 1], observed=np.array([[1, 2, np.nan], [1, 2, 3]]))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_tied_row_of_a_mixture_belongs_to_the_component_with_that_line(unit):
    laws = [example(family, mu=0, sigma=unit * np.array(sigma)) for family, sigma in MIXED]
    x, weights = np.vstack([law.rvs(30, 0) for law in laws]), pt.constant([0.2, 0.3, 0.5]).type()
    tied = np.transpose([law.is_tied(x) & (law.tie_probability() > 0) for law in laws])
    parts = np.transpose([law.pdf(x) for law in laws]) * (tied | ~tied.any(axis=1, keepdims=True))
    components = [BY_FAMILY[family].dist(**arguments(law)) for (family, _), law in zip(MIXED, laws, strict=True)]
    logp, given = pm.logp(pm.Mixture.dist(weights, components), x), np.array([0.2, 0.3, 0.5])
    value, gradient = pm.pytensorf.compile([weights], [logp, pt.grad(logp.sum(), weights)], **QUICK)(given)
    np.testing.assert_allclose(value, np.log(parts @ given))
    np.testing.assert_allclose(np.diff(gradient), np.diff((parts / (parts @ given)[:, None]).sum(axis=0)))

    batch = bv.MarshallOlkinPareto.dist(laws[0].params.alpha, sigma=np.array([law.params.sigma for law in laws[:2]]))
    np.testing.assert_allclose(pm.logp(pm.Mixture.dist([0.4, 0.6], batch), x).eval(), np.log(parts[:, :2] @ [0.4, 0.6]))


@pytest.mark.slow
def test_a_mixture_with_ties_is_drawn_from_but_not_sampled():
    with pm.Model() as model:
        x = pm.Mixture(
            "x", [0.5, 0.5], [bv.MarshallOlkinPareto.dist([2, 1, 1]), bv.BlockBasuPareto.dist([1, 1, 1])], size=2000
        )
    assert_mean(np.equal(*pm.draw(x, random_seed=0).T), 0.25)
    with pytest.raises(MethodError, match="unless it is observed"):
        model.logp()
