from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, InputError
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.shocks.conditionals import SchemeTarget, reference_square
from bvpareto_bayes.models.shocks.empirical_bayes import log_prior_gradient
from bvpareto_bayes.priors import information_determinant
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.samplers.settings import MOST_THIN
from tests.support import (
    POSTERIORS,
    REFERENCE,
    SIGMAS,
    assert_matches_reference,
    assert_mean,
    assert_recovers,
    assert_same_posterior,
    example,
    reference_arguments,
)

unmixed = pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")
P = bv.priors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [
        *product(["collapsed", "importance", "step-out"], POSTERIORS),
        *product(["discontinuous"], ["marshall-olkin", "block-basu-seven"]),
    ],
)
def test_exact_methods_match_the_reference(method, name):
    draws = 2500 if method in ("collapsed", "importance") else 1500
    idata = bv.fit(**reference_arguments(name), method=method, draws=draws, random_seed=1, progressbar=False)
    assert_matches_reference(idata, name)
    assert not idata.attrs["approximate"]
    if method == "importance":
        assert idata.attrs.get("log_evidence") == pytest.approx(POSTERIORS[name].get("log_evidence"), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [P.Jeffreys(), P.GammaDirichlet(3, 2, [0.7, 2, 5]), P.LogNormal(0, 0.5)], ids=repr)
def test_alpha_priors_match_quadrature(prior):
    x = bv.distribution("marshall-olkin", [1.7, 1.2, 1.4]).rvs(12, 1)
    grid = np.stack(np.meshgrid(*[np.geomspace(0.003, 15, 50)] * 3, indexing="ij"), axis=-1).reshape(-1, 3)
    idata = bv.fit(x, loc=0, scale=1, priors={"alpha": prior}, draws=4000, random_seed=1)
    problem, total = results.model_of(idata), grid.sum(axis=1)
    log_prior = {
        P.Jeffreys: lambda: np.log(information_determinant(*grid.T, True)) / 2,
        P.GammaDirichlet: lambda: (
            stats.gamma(3, scale=0.5).logpdf(total)
            + stats.dirichlet([0.7, 2, 5]).logpdf(grid.T / total)
            - 2 * np.log(total)
        ),
        P.LogNormal: lambda: stats.lognorm(0.5).logpdf(grid).sum(axis=1),
    }[type(prior)]()
    mass = np.exp(problem.pointwise(problem.law({"alpha": grid})).sum(axis=1) + log_prior) * grid.prod(axis=1)
    for j, expected in enumerate(mass @ grid / mass.sum()):
        assert_mean(idata["posterior"]["alpha"].values[..., j], expected)


def test_thinning_keeps_every_so_many_sweeps_of_the_raw_chain():
    arguments = {"data": REFERENCE / "block-basu.csv", "loc": 0, "scale": 1, "method": "step-out", "random_seed": 1}
    with pytest.warns(ConvergenceWarning):
        raw, thinned = bv.fit(**arguments, thin=1, draws=600), bv.fit(**arguments, thin=3, draws=200)
    np.testing.assert_array_equal(thinned["posterior"]["alpha"], raw["posterior"]["alpha"][:, 2::3])
    chosen = bv.fit(**arguments)
    assert chosen.attrs["converged"]
    assert (raw.attrs["thin"], thinned.attrs["thin"]) == (1, 3)
    assert 1 < chosen.attrs["thin"] == results.specification_of(chosen)["sampler"]["thin"] <= MOST_THIN
    assert bv.fit(**arguments | {"method": "importance"}, thin=2)["posterior"].sizes["draw"] == 1000


def test_draws_that_fail_the_diagnostics_are_made_again_further_apart(monkeypatch):
    monkeypatch.setattr(tuning, "_PER_MEMORY", 30.0)
    arguments = {"data": REFERENCE / "block-basu.csv", "loc": 0, "scale": 1, "method": "step-out", "random_seed": 1}
    with pytest.warns(ConvergenceWarning):
        once = bv.fit(**arguments, draws=400)  # Too few to be made again.
    for again in (bv.fit(**arguments), bv.fit(**arguments, draws=1000)):
        assert again.attrs["converged"]
        assert again.attrs["thin"] > once.attrs["thin"]


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "jumps_alone"), [(3000, True), (80, False)])
def test_jumps_serve_only_a_nearly_normal_posterior_and_are_exact(rows, jumps_alone):
    x = bv.distribution("mardia", xi=0.3, tau=0.4 if jumps_alone else 0.02).rvs(rows, 0)
    arguments = {
        "data": x,
        "family": "mardia",
        "threshold_quantile": 0.75,
        "margins": "gpd",
        "random_seed": 1,
        "progressbar": False,
    }
    ours, plain = bv.fit(**arguments, draws=4000), bv.fit(**arguments, method="step-out", draws=4000, thin=2)
    assert (np.median(ours["sample_stats"]["evaluations"]) == 1) == jumps_alone
    assert_same_posterior(bv.summary(ours), bv.summary(plain))
    for name in ("xi", "tau"):
        first, second = (each["posterior"][name].values.reshape(4, 4000, -1)[..., 0] for each in (ours, plain))
        assert_mean(np.abs(first - second.mean()) - np.abs(second - second.mean()), 0)


@settings(max_examples=8)
@given(st.integers(3, 40), st.integers(0, 1000))
def test_the_spacing_follows_the_autocorrelation_time(time, seed):
    noise = np.random.default_rng(seed).standard_normal((4, 20_000, 1))
    # Over 80,000 steps the estimate's relative error is at most 6%.
    assert tuning.spacing(signal.lfilter([1], [1, -np.exp(-2 / time)], noise, axis=1), 1) == pytest.approx(
        time / 2.5, rel=SIGMAS * 0.06
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_the_marginal_scheme_is_marked_and_finds_the_locations(family):
    law = example(family)
    idata = bv.fit(law.rvs(200, 0), family, method="marginal", random_seed=1)
    assert idata.attrs["converged"]
    assert idata.attrs["approximate"]
    assert "no joint posterior" in idata.attrs["approximation"]
    assert_recovers(idata, law)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_the_schemes_formulas_are_the_families(family):
    law = example(family, mu=0, sigma=1)
    x, alpha = law.rvs(50, 0), law.params.alpha
    priors = {"sigma": P.Flat()}
    target = SchemeTarget(prepare(x, family, {"method": "marginal", "loc": 0, "priors": priors}), marginal=True)
    density = target.log_density()
    target.log_density, scheme = lambda: density, density.owner
    scheme.axis, scheme.posterior.rows = 4, scheme.of_margins
    heights = target.evaluate(np.array([target.encode({"alpha": alpha, "sigma": np.array([1, s])}) for s in (1, 2)]))[0]
    wide = example(family, mu=0, sigma=2).marginal(1)
    assert heights[1] - heights[0] - np.log(2) == pytest.approx(
        (wide.logpdf(x[:, 1]) - law.marginal(1).logpdf(x[:, 1])).sum()
    )
    counts = [np.sum(x[:, 0] == x[:, 1]), np.sum(x[:, 0] < x[:, 1]), np.sum(x[:, 0] > x[:, 1])]
    for shock, step in enumerate(1e-4 * np.eye(3)):
        down, here, up = (bv.distribution(family, alpha + k * step).logpdf(x).sum() for k in (-1, 0, 1))
        assert reference_square(alpha.tolist(), shock, counts, law.family.singular) == pytest.approx(
            (2 * here - down - up) / 1e-8, rel=1e-4
        )


def test_the_schemes_rates_match_quadrature_where_their_conditionals_are_a_posteriors():
    # With the scales all but fixed by their prior, the marginal scheme is an exact Gibbs sampler of the rates.
    case = reference_arguments("block-basu")
    priors = case["priors"] | {"sigma": P.LogNormal(0, 1e-5)}
    idata = bv.fit(**case | {"scale": "shared", "priors": priors}, method="marginal", random_seed=1)
    assert_matches_reference(idata, "block-basu")


def test_the_reference_prior_is_marked_and_is_swamped_by_many_rows():
    law = example("marshall-olkin")
    idata = bv.fit(law.rvs(1000, 0), loc=[1, -2], priors={"alpha": P.Reference()}, random_seed=1)
    assert idata.attrs["approximate"]
    assert_recovers(idata, law)


@unmixed
def test_the_reference_prior_warns_when_a_chain_drifts_to_zero():
    x = bv.distribution("block-basu", [3, 0.01, 0.01]).rvs(200, 0)
    with pytest.warns(ConvergenceWarning, match="drifted to zero"):
        idata = bv.fit(x, "block-basu", loc=0, scale=1, priors={"alpha": P.Reference()}, thin=5, random_seed=1)
    assert not idata.attrs["converged"]


def test_empirical_bayes_moves_a_poor_prior_towards_the_data_and_says_so():
    arguments = {"data": REFERENCE / "marshall-olkin.csv", "loc": 0, "scale": 1, "random_seed": 1}
    idata = bv.fit(**arguments, priors={"alpha": P.Gamma(2, 10)}, empirical_bayes=True)
    tuned = results.model_of(idata).priors["alpha"]
    assert all(0.6 < prior.shape / prior.rate < 2 and prior.shape < 6 for prior in tuned)
    assert "empirical Bayes" in idata.attrs["approximation"]
    assert_same_posterior(bv.summary(idata), bv.summary(bv.fit(**arguments, priors={"alpha": list(tuned)})))
    np.testing.assert_allclose(log_prior_gradient(P.Normal(1, 2), 5.0, P.REAL), [2, 3], rtol=1e-6)


BLADDER = pd.read_csv(REFERENCE / "bladder.csv")


@pytest.mark.slow
@pytest.mark.parametrize("stop_after", BLADDER["stop_after"].unique())
@pytest.mark.parametrize("method", ["auto", "importance", "step-out"])
def test_lomax_means_match_quadrature(method, stop_after):
    data, expected = bv.datasets.bladder(), BLADDER[BLADDER["stop_after"] == stop_after]
    priors = {
        name: list(map(P.Gamma, expected[f"{name}_shape"], expected[f"{name}_rate"])) for name in ("alpha", "beta")
    }
    idata = bv.fit_lomax(
        data["months"], data["group"], stop_after=stop_after, priors=priors, method=method, draws=4000, random_seed=1
    )
    for name in ("alpha", "beta"):
        for group, mean in zip(expected["group"], expected[f"{name}_mean"], strict=True):
            assert_mean(idata["posterior"][name].sel(group=group).values, mean)
    np.testing.assert_allclose(idata["posterior"]["sigma"] * idata["posterior"]["beta"], 1)


@pytest.mark.slow
@unmixed
def test_lomax_through_pymc_agrees(interpreted):
    data = bv.datasets.bladder()
    arguments = {"stop_after": 40, "priors": {"alpha": P.Gamma(40, 10)}, "random_seed": 1, "progressbar": False}
    compiled = bv.fit_lomax(data["months"], data["group"], **arguments)
    nuts = bv.fit_lomax(data["months"], data["group"], method="nuts", draws=400, tune=200, chains=1, **arguments)
    assert_same_posterior(bv.summary(compiled), bv.summary(nuts))


def test_a_group_without_failures_rests_on_its_prior():
    with pytest.warns(EstimateWarning, match="'b' has no failures"):
        idata = bv.fit_lomax(
            [1, 2, 3, 1e-9, np.nan],
            list("aaabb"),
            censored=[0, 0, 1, 1, 0],
            priors={"alpha": P.Gamma(4, 2)},
            random_seed=1,
        )
    assert_mean(idata["posterior"]["alpha"].sel(group="b").values, 2)


def test_failure_counts_follow_simulated_tests():
    sizes, alpha, rng = [4, 6, 2], [2.0, 0.7, 3.0], np.random.default_rng(0)
    group = np.repeat(range(3), sizes)
    first = group[np.argsort(stats.lomax(np.repeat(alpha, sizes)).rvs((20_000, 12), rng), axis=1)[:, :5]]
    counts, law = (first[..., None] == range(3)).sum(axis=1), bv.failure_counts(sizes, alpha, 5)
    assert sum(law.values()) == pytest.approx(1)
    for outcome, p in law.items():
        assert abs((counts == outcome).all(axis=1).mean() - p) < SIGMAS * np.sqrt(p / len(counts))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": [1, -2, 3]}, "negative"),
        ({"time": [1, "soon", 3]}, "soon"),
        ({"time": [0, 0, 0, 1], "group": None}, "at time 0"),
        ({"group": ["a"]}, "one entry for each of 3 rows"),
        ({"stop_after": 4}, "only 3 units fail"),
        ({"method": "marginal"}, "bivariate"),
        ({"priors": {"beta": P.Flat()}}, "improper"),
        ({"priors": {"alpha": P.Jeffreys()}}, "shocks"),
    ],
)
def test_bad_lomax_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        bv.fit_lomax(**{"time": [1, 2, 3], "group": list("aab")} | changes)


@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")
def test_one_draw_by_importance_still_judges_its_weights():
    short = {"draws": 1, "tune": 0, "chains": 1, "random_seed": 1}
    idata = bv.fit(example("block-basu").rvs(100, 0), "block-basu", loc=[1, -2], method="importance", **short)
    assert idata["posterior"].sizes["draw"] == 1
    assert np.isfinite(idata.attrs["pareto_k"])
