"""`from_pymc`. Most cases take draws of narrow priors for a trace, and PyMC's own densities for the truth."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, MethodError, OptionError
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support import compat
from tests.support import SIGMAS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")]

ROWS = 120
RNG = np.random.default_rng(0)
SIZE, SITE = RNG.uniform(-1, 1, ROWS), np.arange(ROWS) % 4
MAXIMA = stats.genextreme(-0.1, 10 + SITE + SIZE, 2).rvs(random_state=RNG)
PAIRS = np.exp(0.3 * SIZE)[:, None] * bv.distribution("marshall-olkin", [1, 2, 2]).rvs(ROWS, RNG)
TAILS = np.exp(RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], ROWS))


def near(name, value, sd=0.03, **options):
    return pm.Normal(name, value, sd, **options)


def trace_of(model, draws=200):
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    groups = compat.groups_of(pm.sample_prior_predictive(draws, model, var_names=names, random_seed=1))
    return compat.container(groups | {"posterior": groups["prior"]})


def hierarchy(site=None):
    size, site = pm.Data("size", SIZE), pm.Data("site", SITE) if site is None else site
    level = near("level", 10 + np.arange(5.0), 0.3)
    mu = pm.Deterministic("mu", level[site] + near("slope", 1) * size + pm.math.sin(near("bend", 0.5) * size))
    bv.GeneralisedExtremeValue("flow", mu, near("sigma", 2), near("xi", 0.1), observed=MAXIMA)


def shocks():
    sigma = pm.math.exp(near("slope", 0.3) * pm.Data("size", SIZE))[:, None]
    bv.MarshallOlkinPareto("y", near("alpha", [1, 2, 2]), sigma=sigma, observed=PAIRS)


def shifted():
    mu, theta = near("mu", -0.3) * (1.5 + SIZE[:, None]), pm.math.sigmoid(near("slope", 1) * SIZE)
    bv.GeometricBlockBasuPareto("y", near("alpha", [1, 2, 2]), mu, theta=theta, observed=PAIRS, censored=PAIRS > 2)


def thresholds():
    site, size = pm.Data("site", SITE), pm.Data("size", SIZE)
    u = pm.math.constant(np.array([[1, 1.5], [1.2, 1], [2, 1], TAILS[3]]))[site]
    tau = pm.math.sigmoid(near("slope", 0.3) * size)
    bv.LogisticPareto("y", u, near("zeta", [0.4, 0.4]), near("sigma", 1.2), xi=near("xi", 0.2), tau=tau, observed=TAILS)


def gaps():
    pm.modelcontext(None).add_coords({"storm": range(ROWS), "column": ["a", "b"]})
    rows, margins = np.where(TAILS > 6, np.nan, TAILS), {"xi": near("xi", 0.2), "dims": ("storm", "column")}
    with pytest.warns(UserWarning, match="missing"):
        bv.MardiaPareto("y", 1.0, 0.5, near("sigma", 1.2), tau=near("tau", 0.3), observed=rows, **margins)


def excesses():
    bv.GeneralisedPareto("y", sigma=near("sigma", 1.2), xi=near("xi", 0.2), observed=TAILS[:, :1])


def lifetimes():
    design = pm.Data("design", np.c_[SIZE, SITE])
    sigma = pm.math.exp(design @ near("effects", [0.2, 0.1]))
    bv.Lomax("y", near("alpha", 2), sigma=sigma, observed=TAILS[:, 0], censored=SIZE > 0.8, truncated=0.01)


def grid():
    mu = near("level", 10 + np.arange(4.0))
    bv.GeneralisedExtremeValue("y", mu, 2, near("xi", 0.1), resolution=0.5, observed=np.round(MAXIMA.reshape(-1, 4)))


def latent():
    bv.GeneralisedExtremeValue("y", near("mu", 10 + SITE + SIZE, 0.3), 2, near("xi", 0.1), observed=MAXIMA)


@cache
def built(write):
    with pm.Model() as model:
        write()
    trace = trace_of(model)
    return model, trace, bv.from_pymc(trace, model)


@pytest.fixture(autouse=True)
def _quickly(interpreted):
    pass


EVERY = [hierarchy, shocks, shifted, thresholds, gaps, excesses, lifetimes, grid, latent]


@pytest.mark.parametrize("write", EVERY)
def test_each_row_has_pymcs_own_likelihood_also_when_loaded(write, tmp_path):
    model, trace, result = built(write)
    bv.save(result, tmp_path / "own.nc")
    found = bv.add_log_likelihood(bv.load(tmp_path / "own.nc"))["log_likelihood"]
    (variable,), (name,) = model.observed_RVs, found.data_vars
    point = {x: trace["posterior"][x.name].values[0, 7] for x in model.free_RVs}
    expected = pm.logp(variable, model.rvs_to_values[variable]).eval(point, on_unused_input="ignore")
    np.testing.assert_allclose(found[name][0, 7], expected.ravel(), atol=1e-6)


@pytest.mark.parametrize("write", [hierarchy, shocks, thresholds, excesses, lifetimes, latent])
def test_any_model_goes_to_a_report(write, tmp_path):
    result = built(write)[2]
    page = bv.report(result, tmp_path / "own.html", progressbar=False).read_text()
    assert page.count("<figure>") >= 3
    assert all(name in page for name in result["posterior"].data_vars)
    assert len(bv.simulate(result, 10, random_seed=1)) == 10
    assert len(bv.bayes_estimate(result, "linex", shape=0.1)) == len(bv.summary(result))


def law_of(trace, site, size):
    x = {name: each.values[0] for name, each in trace["posterior"].data_vars.items()}
    mu = x["level"][:, site] + np.outer(x["slope"], size) + np.sin(np.outer(x["bend"], size))
    return stats.genextreme(-x["xi"][:, None], mu, x["sigma"][:, None])


@pytest.mark.parametrize(
    ("at", "site", "size"),
    [
        (None, SITE, SIZE),
        ({"site": 2, "size": SIZE[2]}, [2], [SIZE[2]]),
        ({"site": 4, "size": 3.0}, [4], [3.0]),
        ({"size": -2.0}, [0, 1, 2, 3], [-2.0]),
        ({"site": 1}, [1], SIZE),
    ],
)
def test_at_sets_the_data_and_draws_the_rest_from_the_rows(at, site, size):
    _, trace, result = built(hierarchy)
    found = bv.risk.joint_exceedance(result, {"flow": 18}, at=at)
    np.testing.assert_allclose(found.draws, law_of(trace, site, size).sf(18).mean(axis=1), rtol=2e-3)


def test_a_table_of_settings_follows_the_draws_that_are_left():
    _, trace, result = built(hierarchy)
    at = pd.DataFrame({"site": np.arange(130) % 5, "size": np.linspace(-2, 2, 130)})
    found = bv.risk.quantile(copy.deepcopy(result).isel(draw=slice(3, None, 9)), "flow", 0.99, at=at)
    expected = law_of(trace, at["site"], at["size"]).ppf(0.99)[3::9]
    np.testing.assert_allclose(found["median"], np.median(expected, axis=0))


def test_a_threshold_follows_its_setting():
    _, trace, result = built(thresholds)
    found = bv.risk.joint_exceedance(result, [3, 4], at={"site": 2, "size": 2.5}).draws[5]
    x = {name: each.values[0, 5] for name, each in trace["posterior"].data_vars.items()}
    tau = 1 / (1 + np.exp(-2.5 * x.pop("slope")))
    assert found == pytest.approx(bv.distribution("logistic", threshold=[2, 1], tau=tau, **x).sf([3, 4]))


def test_without_its_model_a_result_answers_at_the_fitted_settings(tmp_path):
    model, _, result = built(hierarchy)
    bv.save(result, tmp_path / "own.nc")
    fitted, new = {"site": 2, "size": SIZE[2]}, {"site": 2, "size": 5}
    for alone in bv.load(tmp_path / "own.nc"), pickle.loads(pickle.dumps(result)):
        for at, asked in (fitted, alone), (new, bv.from_pymc(alone, model)):
            found, expected = (bv.risk.quantile(each, "flow", 0.9, at=at).draws for each in (asked, result))
            np.testing.assert_allclose(found, expected)
        with pytest.raises(DataError, match="needs the PyMC model"):
            bv.risk.quantile(alone, "flow", 0.9, at=new)


def test_what_varies_without_being_data_stays_with_its_row():
    with pm.Model() as model:
        hierarchy(SITE)
    result = bv.from_pymc(trace := trace_of(model), model)
    for at, site, size in ({"size": 2}, SITE, [2]), ({"row": 6, "size": SIZE[6]}, [2], [SIZE[6]]):
        found = bv.risk.joint_exceedance(result, {"flow": 18}, at=at).draws
        np.testing.assert_allclose(found, law_of(trace, site, size).sf(18).mean(axis=1), rtol=2e-3)
    with pytest.raises(DataError, match=r"no pm\.Data"):
        bv.risk.quantile(result, "flow", 0.9, at={"size": 2, "row": 6})


def test_a_later_change_of_the_data_changes_no_answer():
    with pm.Model() as model:
        mu = 11 + near("slope", 1) * pm.Data("size", SIZE) * pm.Data("factor", 1.0)
        bv.GeneralisedExtremeValue("y", mu, 2, observed=MAXIMA)
        result = bv.from_pymc(trace_of(model))
        before = bv.risk.quantile(result, "y", 0.9, at={"size": 2}).draws
        pm.set_data({"size": [1.0, 2.0], "factor": 5.0})
    np.testing.assert_array_equal(bv.risk.quantile(result, "y", 0.9, at={"size": 2}).draws, before)


def test_data_that_the_model_centres_cannot_be_set():
    with pm.Model() as model:
        size = pm.Data("size", SIZE)
        bv.GeneralisedExtremeValue("y", 11 + near("slope", 1) * (size - size.mean()), 2, observed=MAXIMA)
    with pytest.raises(OptionError, match=r"pm\.Data by row: 'size'"):
        bv.risk.quantile(bv.from_pymc(trace_of(model), model), "y", 0.9, at={"size": 2})


def test_prior_draws_of_a_model_say_that_they_are():
    model = built(hierarchy)[0]
    prior = bv.from_pymc(pm.sample_prior_predictive(50, model, random_seed=1), model)
    assert "prior median" in repr(bv.risk.quantile(prior, "flow", 0.9))


@pytest.mark.parametrize(
    ("write", "at", "error", "message"),
    [
        (hierarchy, {"site": 1, "size": 0, "area": 3}, OptionError, r"Unknown pm\.Data by row: 'area'.*size"),
        (excesses, {"area": 3}, OptionError, r"pm\.Data"),
        (hierarchy, {"site": 1.5, "size": 0}, OptionError, "whole numbers"),
        (hierarchy, {"site": 9, "size": 0}, DataError, "no such group"),
        (lifetimes, {"design[0]": -1e9, "design[1]": 0}, DataError, "outside its range"),
    ],
)
def test_a_wrong_setting_is_named(write, at, error, message):
    with pytest.raises(error, match=message):
        bv.risk.quantile(built(write)[2], 0, 0.9, at=at)


def test_a_model_needs_one_distribution_of_ours():
    with pm.Model() as model:
        pm.Normal("z", mu := near("mu", 10), observed=MAXIMA)
        with pytest.raises(OptionError, match="no distribution of this package"):
            bv.from_pymc(trace_of(model))
        for name in "ab":
            bv.GeneralisedExtremeValue(name, mu, 2, observed=MAXIMA)
    with pytest.raises(OptionError, match=r"several.*var_name=: a, b"):
        bv.from_pymc(trace_of(model), model)
    assert bv.from_pymc(trace_of(model), model, var_name="b")["observed_data"]["margin"].item() == "b"


def test_a_threshold_must_be_known():
    with pm.Model() as model:
        bv.GeneralisedPareto("y", near("u", -1), xi=0.1, observed=TAILS[:, :1])
    with pytest.raises(MethodError, match="threshold is a random variable"):
        bv.from_pymc(trace_of(model), model)


def test_the_trace_of_another_model_is_refused():
    model, trace, _ = built(hierarchy)
    with pytest.raises(DataError, match="another model: it has alpha"):
        bv.from_pymc(built(shocks)[1], model)
    with pytest.raises(DataError, match="another model: it lacks the model's level"):
        bv.from_pymc(built(excesses)[1], model)
    with pm.Model() as changed:
        hierarchy()
        pm.set_data({"size": SIZE + 1})
    with pytest.raises(DataError, match="another model: its size has other values"):
        bv.from_pymc(trace, changed)
    with pytest.raises(DataError, match="Expected a result"):
        bv.from_pymc(MAXIMA, model)


def same_shocks():
    rows = bv.distribution("block-basu", [1, 2, 2]).rvs(ROWS, 1)
    bv.BlockBasuPareto("y", pm.Gamma("alpha", 2, 1, shape=3), observed=rows)
    return rows, "block-basu", {"loc": 0, "scale": 1, "priors": {"alpha": "Gamma(2, 1)"}}


def same_tails():
    zeta, sigma, xi = pm.Beta("zeta", 2, 2, shape=2), pm.Gamma("sigma", 2, 1, shape=2), near("xi", 0.2, 0.1, shape=2)
    bv.LogisticPareto("y", 1.0, zeta, sigma, xi=xi, tau=pm.Beta("tau", 2, 2), observed=TAILS)
    priors = {"zeta": "Beta(2, 2)", "sigma": "Gamma(2, 1)", "xi": "Normal(0.2, 0.1)", "tau": "Beta(2, 2)"}
    return TAILS, "logistic", {"threshold": 1.0, "margins": "gpd", "priors": priors}


def same_maxima():
    bv.GeneralisedExtremeValue("y", near("mu", 10, 5), pm.Gamma("sigma", 2, 1), near("xi", 0, 0.2), observed=MAXIMA)
    priors = {"mu": "Normal(10, 5)", "sigma": "Gamma(2, 1)", "xi": "Normal(0, 0.2)"}
    return MAXIMA, "tail", {"margins": "gev", "priors": priors}


@pytest.mark.parametrize("write", [same_shocks, same_tails, same_maxima])
def test_a_model_by_hand_answers_as_a_fit_with_its_priors_does(write):
    import pytensor

    run = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with pytensor.config.change_flags(mode="NUMBA"), pm.Model() as model:
        rows, family, options = write()
        trace = pm.sample(step=bv.samplers.StepOutSlice(rotate=True), compute_convergence_checks=False, **run)
    both = bv.from_pymc(trace, model), bv.fit(rows, family, resolution=0, **options, **run)
    levels = np.atleast_1d(np.quantile(rows, 0.95, axis=0)).tolist()
    questions = [{"return_level": [0, 200]}, {"joint": levels}, {"layer": [levels[0], 5]}]
    for answers in zip(*(bv.risk.ask(each, questions) for each in both), strict=True):
        first, second = (np.log(each.draws).reshape(2, -1) for each in answers)
        for moment in (first, second), ((first - first.mean()) ** 2, (second - second.mean()) ** 2):
            assert abs(moment[0].mean() - moment[1].mean()) < SIGMAS * np.hypot(*map(diagnostics.mcse, moment))
