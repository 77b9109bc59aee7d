import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.records.grid import round_to
from tests.support import (
    CLAIMS,
    POSTERIORS,
    assert_matches_reference,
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


@pytest.mark.parametrize("case", CASES)
def test_the_model_and_the_kernel_have_one_density(case, interpreted):
    family, margins, options = CASES[case]
    x = example(family, margins).rvs(80, 4)
    model = bv.build_model(round_to(x, np.array(options.get("resolution", 0))), family, **options)
    assert set(model.coords) == {"shock", "margin", "row"}
    problem, step, logp = model.bvpareto_problem, bv.samplers.CollapsedSlice(model=model), model.compile_logp()
    target, rng = ShockTarget(problem, collapse=False), np.random.default_rng(0)

    def model_coordinates(point):
        p = problem.completed(target.parameters(target.evaluate(point[None])[1][0], rng))
        return step._unconstrained(*(variable.tag.read(p) for variable in step.flat.random_variables))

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


@pytest.mark.parametrize("name", [name for name, case in POSTERIORS.items() if case["scale"]])
def test_nuts_matches_the_reference(name):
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


def test_pymc_priors_give_what_their_twins_do_on_a_tie_line():
    x = example("marshall-olkin").rvs(100, 1)
    theirs = {
        "alpha": pm.Gamma.dist(2, 0.5),
        "sigma": [pm.Gamma.dist(2, 1), P.LogNormal(1, 1)],
        "mu": pm.Uniform.dist(-5, 5),
    }
    ours = {"alpha": P.Gamma(2, 0.5), "sigma": [P.Gamma(2, 1), P.LogNormal(1, 1)], "mu": P.Flat()}
    through_pymc = bv.fit(x, priors=theirs, draws=3000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert through_pymc.attrs["method"] == "nuts"
    assert_same_posterior(bv.summary(through_pymc), bv.summary(bv.fit(x, priors=ours, random_seed=1)))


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
