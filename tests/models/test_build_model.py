import os
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import MethodError, OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.records.grid import round_to
from tests.support import (
    CLAIMS,
    POSTERIORS,
    SIGMAS,
    assert_matches_reference,
    assert_mean,
    assert_same_posterior,
    example,
    reference_arguments,
)

P = bv.priors
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
CASES = {
    "line": ("marshall-olkin", 2, {}),
    "line of three": ("marshall-olkin", 3, {"priors": {"sigma": P.Gamma(2, 1), "mu": P.Flat()}}),
    "line through loc": ("burr3", 2, {"loc": [1, -2], "scale": "estimate"}),
    "shared": ("geometric-block-basu", 2, {"scale": "shared", "priors": {"theta": P.Beta(2, 3)}}),
    "mixed priors": ("block-basu", 2, {"priors": {"alpha": [P.LogNormal(0, 1), P.Normal(1, 2), P.Flat()]}}),
    "jeffreys": ("block-basu", 2, {"loc": [1, -2], "priors": {"alpha": P.Jeffreys()}}),
    "rounded": ("marshall-olkin", 2, {"resolution": 0.125, "priors": {"alpha": P.GammaDirichlet(2, 1, [1, 2, 3])}}),
}
FITS = CASES | {
    "defaults": ("block-basu", 2, {}),
    "reference": ("block-basu", 2, {"loc": [1, -2], "scale": [0.5, 4], "priors": {"alpha": P.Reference()}}),
    "marginal": ("block-basu", 2, {"method": "marginal"}),
    "pymc priors": (
        "marshall-olkin",
        2,
        {"priors": {"alpha": [pm.HalfNormal.dist(3), P.Gamma(2, 1), P.Flat()], "sigma": pm.Uniform.dist(0.1, 9)}},
    ),
}


def arguments_of(case):
    if case in POSTERIORS:
        return reference_arguments(case)
    family, margins, options = FITS[case]
    rows = round_to(example(family, margins).rvs(80, 4), np.array(options.get("resolution", 0)))
    return {"data": rows, "family": family, **options}


@pytest.mark.slow
@pytest.mark.parametrize("case", [*CASES, *POSTERIORS])
def test_the_model_and_the_kernel_have_one_density(case, interpreted):
    model = bv.build_model(**arguments_of(case))
    assert set(model.coords) == {"shock", "margin", "row"}
    step, logp = bv.samplers.CollapsedSlice(model=model), model.compile_logp()
    (target,), rng = model["alpha"].tag.origin.targets(collapse=False), np.random.default_rng(0)

    def model_coordinates(point):
        values = target.parameters(target.evaluate(point[None])[1][0], rng)
        return step._unconstrained(*(values[variable.name] for variable in step.flat.random_variables))

    gaps = []
    for point in target.starts(4, rng)[:4]:
        columns = [
            (model_coordinates(point + h) - model_coordinates(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))
        ]
        in_model = (
            logp(step.flat.leave(model_coordinates(point), model.initial_point())) + np.linalg.slogdet(columns)[1]
        )
        gaps.append(in_model - target.evaluate(point[None])[0][0])
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-5, equal_nan=False)


@pytest.mark.slow
def test_pm_sample_agrees_with_fit_and_feeds_arviz(interpreted):
    with bv.build_model(**CLAIMS):
        trace = pm.sample(1000, tune=10, chains=2, cores=2, **QUIET)
        assert "evaluations" in trace["sample_stats"]
        few = trace.isel(draw=slice(100))
        pm.compute_log_likelihood(few, progressbar=False)
        assert pm.sample_posterior_predictive(few, progressbar=False)["posterior_predictive"]["x"].shape == (
            2,
            100,
            256,
            2,
        )
    idata = bv.fit(**CLAIMS, random_seed=2)
    assert_same_posterior(bv.summary(idata), bv.summary(trace).loc[bv.summary(idata).index])

    assert az.summary(idata).index.tolist() == bv.summary(idata).index.tolist()
    az.plot_trace(idata)
    assert plt.gcf().axes
    plt.close("all")
    ours, theirs = (az.loo(result) for result in (bv.add_log_likelihood(idata), few))
    elpd = "elpd_loo" if hasattr(ours, "elpd_loo") else "elpd"
    # Each is the mean log likelihood over its draws, less a small penalty; that has a variance of half the parameters.
    assert getattr(ours, elpd) == pytest.approx(getattr(theirs, elpd), abs=4.5 * np.sqrt(5 / 2 * 3 / 200) + 0.1)


@pytest.mark.slow
def test_nuts_matches_the_reference():
    """For one family. The others' models have their kernels' densities, and their gradients are tested apart."""
    name = "marshall-olkin"
    idata = bv.fit(
        **reference_arguments(name),
        method="nuts",
        draws=4000,
        tune=500,
        chains=2,
        cores=1,
        random_seed=1,
        progressbar=False,
    )
    assert_matches_reference(idata, name)


@pytest.mark.slow
def test_pymc_priors_give_what_their_twins_do_on_a_tie_line():
    x = example("marshall-olkin").rvs(100, 1)
    theirs = {
        "alpha": pm.Gamma.dist(2, 0.5),
        "sigma": [pm.Gamma.dist(2, 1), P.LogNormal(1, 1)],
        "mu": pm.Uniform.dist(-5, 5),
    }
    ours = {"alpha": P.Gamma(2, 0.5), "sigma": [P.Gamma(2, 1), P.LogNormal(1, 1)], "mu": P.Flat()}
    through_pymc = bv.fit(x, priors=theirs, draws=1500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    assert through_pymc.attrs["method"] == "nuts"
    assert_same_posterior(bv.summary(through_pymc), bv.summary(bv.fit(x, priors=ours, random_seed=1)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")
def test_a_pymc_prior_with_jumps_goes_to_the_slice_sampler(interpreted):
    arguments = reference_arguments("loss_alae")
    ours = bv.fit(**arguments, random_seed=1)
    arguments["priors"]["alpha"] = pm.Gamma.dist(2, 0.5)
    theirs = bv.fit(**arguments, draws=400, tune=200, chains=1, random_seed=1, progressbar=False)
    assert theirs.attrs["method"] == "step-out"
    assert_same_posterior(bv.summary(ours), bv.summary(theirs))


def test_collapsed_slice_refuses_terms_that_it_cannot_see(interpreted):
    with bv.build_model(**CLAIMS) as model:
        pm.Potential("extra", -model["alpha"].sum())
        with pytest.raises(MethodError, match="terms added"):
            bv.samplers.CollapsedSlice()
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(MethodError, match="build_model"):
            bv.samplers.CollapsedSlice()


def assert_pymc_reads(idata, model):
    """PyMC's log likelihood is ours, and its replicates are of the draw at hand, with no parameter drawn afresh."""
    idata, observed = idata.isel(draw=slice(4)), model.observed_RVs[0]
    theirs = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, progressbar=False)
    ours = bv.add_log_likelihood(idata)["log_likelihood"]
    np.testing.assert_allclose(theirs[observed.name], ours[observed.name], rtol=1e-8)
    with warnings.catch_warnings(action="error", category=UserWarning):
        drawn = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    rows = drawn["posterior_predictive"][observed.name].values
    assert rows.shape[2:] == idata["observed_data"][observed.name].shape
    assert {variable.name for variable in model.free_RVs} <= set(idata["posterior"].data_vars)
    assert not model.potentials
    return rows


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.BvparetoWarning")
@pytest.mark.parametrize("case", FITS)
def test_pymc_reads_any_fit(case, interpreted):
    arguments = arguments_of(case)
    x = arguments["data"]
    short = {"method": "step-out", "tune": 10} if case == "pymc priors" else {"tune": 200}
    idata = bv.fit(**arguments, **short, draws=10, chains=1, random_seed=1, progressbar=False)
    model = bv.build_model(**{name: value for name, value in arguments.items() if name != "method"})
    rows = assert_pymc_reads(idata, model)
    # The share of a replicate below the data's median errs by two binomial samples, and the fit's own error by one.
    assert abs(np.mean(rows < np.median(x, axis=0)) - 0.5) < SIGMAS * np.sqrt(3 * 0.25 / len(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.BvparetoWarning")
@pytest.mark.parametrize("name", ["line", "recorded", "lomax"])
def test_pymc_reads_a_stored_fit(name, interpreted):
    idata = bv.load(Path(__file__).parents[1] / "stored" / f"format-1-{name}.nc")
    assert_pymc_reads(idata, results.model_of(idata).pymc())


def test_pymc_reads_a_fit_of_lomax_samples(interpreted):
    rng = np.random.default_rng(0)
    table = {"time": rng.pareto(np.repeat([1.0, 4.0], 40)), "group": np.repeat(["a", "b"], 40)}
    priors = {"alpha": [P.Gamma(2, 1), P.LogNormal()]}
    idata = bv.fit_lomax(*table.values(), stop_after=70, priors=priors, random_seed=1, progressbar=False)
    assert_pymc_reads(idata, bv.build_model(table, "lomax", stop_after=70, priors=priors))


def test_pymc_does_not_sample_the_reference_conditionals(interpreted):
    family, _, options = FITS["reference"]
    with (
        bv.build_model(example(family).rvs(80, 4), family, **options),
        pytest.raises(MethodError, match="conditionals"),
    ):
        pm.sample(5, tune=5, chains=1, **QUIET)


def test_released_names_are_read_off_the_parameters(interpreted):
    x = example("marshall-olkin", mu=0, sigma=1).rvs(80, 4)
    model = bv.build_model(x, "marshall-olkin", scale="shared")
    names = "alpha", "total_rate", "shares", "sigma", "sigma_shared", "mu", "mu_first"
    alpha, total, shares, sigma, shared, mu, first = pm.draw([model[name] for name in names], random_seed=0)
    np.testing.assert_allclose([*alpha, *sigma, mu[0]], [*total * shares, shared, shared, first])
    mixed = bv.build_model(x, "marshall-olkin", priors={"alpha": [P.Gamma(2, 1), P.LogNormal(), P.Gamma(1, 1)]})
    assert {"alpha_0", "alpha_2", "sigma_first"} <= mixed.named_vars.keys()


def test_prior_draws_follow_the_prior_on_the_line_too(interpreted):
    priors = {"alpha": P.GammaDirichlet(6, 2, [1, 2, 3]), "sigma": [P.Gamma(2, 1), P.Gamma(3, 0.5)]}
    model = bv.build_model(example("marshall-olkin").rvs(80, 4), "marshall-olkin", loc=[1, -2], priors=priors)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    alpha, sigma = pm.draw([model["alpha"], model["sigma"]], 300, random_seed=0)
    assert_mean(alpha[:, 2], 1.5)
    np.testing.assert_allclose(sigma[:, 1], 8 * sigma[:, 0])
    # Along the line the density is t exp(-t) times (8 t)**2 exp(-4 t) times t.
    assert stats.kstest(sigma[:, 0], stats.gamma(5, scale=1 / 5).cdf).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "name", "limits"),
    [
        ({"sigma": [pm.Uniform.dist(0.1, 6), pm.Uniform.dist(3, 5)]}, "sigma", [[3 / 8, 3], [5 / 8, 5]]),
        ({"sigma": pm.Uniform.dist([0.1, 40], [6, 50])}, "sigma", [[5, 40], [6, 48]]),
        ({"mu": [P.Flat(), pm.Uniform.dist(-10, -6)]}, "mu", [[0, -10], [0.5, -6]]),
        ({"alpha": pm.Uniform.dist(-5, 5)}, "alpha", [[0] * 3, [5] * 3]),
    ],
)
def test_a_chain_starts_and_stays_where_every_prior_allows(priors, name, limits, interpreted):
    model = bv.build_model(example("marshall-olkin").rvs(80, 4), "marshall-olkin", priors=priors)
    point, key = model.initial_point(), model.rvs_to_values[model[name]].name
    assert np.isfinite(model.compile_logp()(point))
    value = model.compile_fn(
        model.replace_rvs_by_values([model[name]])[0], inputs=model.value_vars, on_unused_input="ignore"
    )
    np.testing.assert_allclose([value(point | {key: 0 * point[key] + far}) for far in (-40, 40)], limits, atol=1e-7)


def test_priors_that_miss_the_tie_line_are_named():
    priors = {"sigma": [pm.Uniform.dist(1, 2), pm.Uniform.dist(1, 2)]}
    with pytest.raises(OptionError, match="priors for sigma allow no value"):
        bv.build_model(example("marshall-olkin").rvs(80, 4), "marshall-olkin", priors=priors)


def with_potential(model):
    with model:
        pm.Potential("extra", -model["alpha"].sum())
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "step"),
    [
        (lambda model: model.copy(), "CollapsedSlice"),
        (freeze_dims_and_data, "CollapsedSlice"),
        (lambda model: cloudpickle.loads(cloudpickle.dumps(model)), "CollapsedSlice"),
        (lambda model: pm.do(model, {"alpha": np.ones(3)}), "StepOutSlice"),
        (lambda model: pm.observe(model, {"alpha": np.ones(3)}), "StepOutSlice"),
        (lambda model: pm.observe(model, {"x": 2 * model["x"].tag.observations.data}), "StepOutSlice"),
        (with_potential, "StepOutSlice"),
    ],
    ids=["copy", "freeze", "pickle", "do", "observe", "other data", "potential"],
)
def test_a_changed_model_gets_the_kernel_only_if_its_posterior_is_the_same(change, step, interpreted):
    model = change(bv.build_model(**CLAIMS))
    chosen = pm.sampling.mcmc.instantiate_steppers(model, *pm.sampling.mcmc.assign_step_methods(model))
    assert type(chosen).__name__ == step
    assert chosen.step(model.initial_point())[0].keys() == model.initial_point().keys()


@pytest.mark.slow
def test_a_script_without_a_guard_ends_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, pymc as pm, bvpareto_bayes as bv\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "print('started')\n"
        "x = bv.distribution('block-basu', [2, 1, 1]).rvs(40, 0)\n"
        "options = dict(loc=0, scale=1, priors={'alpha': pm.Gamma.dist(2, 1)})\n"
        "options |= dict(draws=5, tune=5, chains=2, random_seed=1)\n"
        "a, b = (bv.fit(x, **options, method='step-out', cores=cores, progressbar=False) for cores in (2, 1))\n"
        "print(a['posterior']['alpha'].equals(b['posterior']['alpha']))\n"
    )
    quick = os.environ | {"PYTENSOR_FLAGS": "mode=FAST_COMPILE,cxx="}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=quick, capture_output=True, text=True, timeout=200
    )
    assert done.stdout.split() == ["started", "True"], done.stderr
