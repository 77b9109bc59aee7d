"""The Bayesian workflow on every kind of result: prior draws, ArviZ's own calls, and held-out rows."""

import copy
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.workflow import PRIORS, ranks
from bvpareto_bayes.errors import DataError, MethodError, OptionError
from tests.inference.test_own_models import built, hierarchy
from tests.support import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

RUN = {"draws": 150, "tune": 200, "chains": 2, "random_seed": 1, "cores": 1, "progressbar": False}
NEWER = not az.__version__.startswith("0.")
RNG = np.random.default_rng(0)
SIZE = RNG.uniform(-1, 1, 200)
TABLE = pd.DataFrame(np.exp(RNG.normal(size=(200, 3)) + RNG.normal(size=(200, 1))), columns=list("abc")).assign(
    size=SIZE, kind=RNG.choice(["u", "v"], 200), capped=SIZE > 0.9, year=2000 + np.arange(200) % 10
)
PAIR, MARSHALL = {"columns": ["a", "b"]}, bv.distribution("marshall-olkin", [1, 2, 2]).rvs(200, 1)
KINDS = {
    "shocks": (MARSHALL, "marshall-olkin", {"scale": "shared"}),
    "kept": (TABLE, "block-basu", PAIR | {"threshold": 0.3, "loc": 0}),
    "censoring": (TABLE, "block-basu", PAIR | {"threshold": 0.3, "below": "censor", "loc": 0}),
    "column": (TABLE, "tail", {"columns": "a", "censored": "capped"}),
    "maxima": (TABLE, "tail", {"columns": "size", "margins": "gev"}),
    "average": (TABLE, "tail", PAIR),
    "covariates": (TABLE, "logistic", PAIR | {"covariates": "size + kind", "threshold_quantile": 0.6}),
    "dated": (TABLE, "tail", {"columns": "a", "time": "year"}),
    "vine": (TABLE, "tail", {"columns": list("abc")}),
    "lomax": (TABLE, "lomax", {"columns": ["a", "kind"], "censored": "capped"}),
}


@cache
def _fitted(kind):
    if kind == "own":
        model, trace, _ = built(hierarchy)
        draws = {name: x.values.reshape(2, 100, *x.shape[2:]) for name, x in trace["posterior"].data_vars.items()}
        return bv.from_pymc(az.from_dict({"posterior": draws}) if NEWER else az.from_dict(draws), model)
    data, family, options = KINDS[kind]
    return bv.fit(data, family, **options, **RUN)


def fitted(kind):
    return copy.deepcopy(_fitted(kind))


@pytest.mark.parametrize("kind", [*sorted(KINDS.keys() - {"kept", "censoring", "column"}), "own"])
def test_arvizs_usual_calls_work(kind):
    idata = bv.posterior_predictive(bv.add_log_prior(bv.add_log_likelihood(fitted(kind))), random_seed=1)
    (name,), first = idata["observed_data"].data_vars, list(idata["posterior"].data_vars)[:1]
    assert len(az.summary(idata)) == len(bv.summary(idata))
    az.plot_trace(idata, var_names=first), az.plot_rank(idata, var_names=first), az.plot_forest(idata)
    az.plot_pair(idata, var_names=list(idata["posterior"].data_vars)[: 3 if kind in ("maxima", "dated") else 2][-2:])
    az.plot_ppc_dist(idata, num_samples=3) if NEWER else az.plot_ppc(idata, num_pp_samples=3)
    pyplot.close("all")
    loo = az.loo(idata)
    assert loo.n_data_points == idata["observed_data"].sizes["row"]
    assert len(az.compare({"one": idata, "other": idata.isel(draw=slice(100))})) == 2
    assert np.isfinite((az.psense if NEWER else az.psens)(idata)[first[0]]).all()
    bv.add_log_likelihood(idata, by_value=True)
    shares = az.loo_pit(idata)[name] if NEWER else az.loo_pit(idata, y=name)
    assert shares.shape == idata["observed_data"][name].shape
    if kind not in ("maxima", "own"):
        assert_mean(np.ravel(np.reshape(np.asarray(shares), (200, -1))[:, 0]), 0.5)


def test_a_label_is_no_parameter_but_keeps_its_weights():
    idata, vine = _fitted("average"), _fitted("vine")
    assert "model" not in idata["posterior"]
    assert "pair_copula" not in vine["posterior"]
    weights = bv.model_probabilities(idata)
    assert_mean(idata["sample_stats"]["model"].values == weights.argmax(), weights.max())
    np.testing.assert_allclose(bv.model_probabilities(vine).sum(axis=1), 1)


def test_the_log_prior_is_the_priors_density():
    priors = {"mu": "Normal(0, 2)", "sigma": "Gamma(2, 3)", "xi": "Normal(0, 0.3)"}
    idata = bv.add_log_prior(bv.fit(SIZE, margins="gev", priors=priors, **RUN))
    for name, law in {"mu": stats.norm(0, 2), "sigma": stats.gamma(2, scale=1 / 3), "xi": stats.norm(0, 0.3)}.items():
        np.testing.assert_allclose(idata["log_prior"][name], law.logpdf(idata["posterior"][name][..., 0]))


def test_a_pymc_prior_has_draws_and_needs_its_model_for_a_density():
    options = {"loc": 0, "scale": 1, "priors": {"alpha": pm.Normal.dist(0, 2)}}
    prior = bv.sample_prior(MARSHALL, "marshall-olkin", **options, random_seed=1)
    assert stats.kstest(prior["prior"]["alpha"].values.ravel(), stats.halfnorm(0, 2).cdf).pvalue > 1e-4
    with pytest.raises(MethodError, match="from_pymc"):
        bv.add_log_prior(prior)
    again = bv.add_log_prior(bv.from_pymc(prior.isel(draw=[0]), bv.build_model(MARSHALL, "marshall-olkin", **options)))
    np.testing.assert_allclose(again["log_prior"]["alpha"], stats.norm(0, 2).logpdf(again["posterior"]["alpha"]))


@pytest.mark.parametrize("kind", KINDS)
def test_fitted_rows_score_as_they_did_when_they_are_given_as_new(kind):
    idata, (data, _, options) = fitted(kind), KINDS[kind]
    whole = bv.add_log_likelihood(idata)["log_likelihood"][next(iter(idata["observed_data"].data_vars))]
    given = {name: options[name] for name in ("columns", "censored") if name in options}
    given |= {"censored": None} if kind in ("kept", "censoring") else {}
    (found,) = bv.add_log_likelihood(idata, data=data[:40], **given)["log_likelihood"].data_vars.values()
    kept = np.flatnonzero((TABLE[["a", "b"]][:40] > 0.3).all(axis=1)) if kind == "kept" else np.arange(40)
    np.testing.assert_array_equal(found["row"], kept)
    np.testing.assert_allclose(found, whole[..., : len(kept)], atol=1e-8)


def test_a_new_row_has_its_density_at_each_draw():
    idata = bv.add_log_likelihood(fitted("maxima"), data=pd.DataFrame({"size": [0.3]}))
    mu, sigma, xi = (idata["posterior"][name].values for name in ("mu", "sigma", "xi"))
    np.testing.assert_allclose(idata["log_likelihood"]["x"], stats.genextreme(-xi, mu, sigma).logpdf(0.3))


@pytest.mark.parametrize(
    ("kind", "given", "error", "message"),
    [
        ("column", {"data": TABLE}, OptionError, "censored=None"),
        ("lomax", {"data": TABLE, "censored": None}, OptionError, "groups"),
        ("covariates", {"data": TABLE.assign(size=np.nan)}, DataError, "lack a covariate"),
        ("covariates", {"data": TABLE.drop(columns="size")}, OptionError, "size"),
        ("average", {"data": TABLE, "threshold": 3}, OptionError, "does not apply"),
        ("kept", {"data": TABLE[["a", "b"]] / 1e6, "censored": None}, DataError, "No new row"),
    ],
)
def test_new_rows_that_cannot_be_scored_are_refused(kind, given, error, message):
    with pytest.raises(error, match=message):
        bv.add_log_likelihood(fitted(kind), **given)


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"vine"}))
def test_prior_draws_answer_as_a_fit_does(kind, tmp_path):
    data, family, options = KINDS[kind]
    bv.save(bv.sample_prior(data, family, **options, **RUN), tmp_path / "prior.nc")
    prior, idata = bv.load(tmp_path / "prior.nc"), _fitted(kind)
    assert bv.summary(prior).index.equals(bv.summary(idata).index)
    before, after = (bv.risk.quantile(each, 0, 0.99) for each in (prior, idata))
    assert "prior median" in repr(before)
    assert np.ptp(before.interval()) > np.ptp(after.interval())
    ax = bv.plots.prior_and_posterior(before, after)
    assert [line.get_label() for line in ax.lines] == ["prior", "posterior"]
    pyplot.close(ax.figure)
    assert bv.posterior_predictive(prior, random_seed=1)["prior_predictive"].sizes["draw"] == RUN["draws"]


def test_prior_draws_have_the_priors_law():
    priors = {"xi": "Normal(0.2, 0.1)", "sigma": ["Gamma(2, 1)", "LogNormal(0, 1)"]}
    prior = bv.sample_prior(TABLE, "tail", **PAIR, priors=priors, random_seed=1)
    x, chosen = prior["prior"], prior["sample_stats"]["model"].values
    names = bv.model_probabilities(prior).index
    laws = [
        (x["xi"][..., 1], stats.norm(0.2, 0.1)),
        (x["sigma"][..., 0], stats.gamma(2)),
        (x["sigma"][..., 1], stats.lognorm(1)),
        (x["tau"].values[chosen == names.get_loc("gaussian")], stats.uniform(-1, 2)),
        (x["tau"].values[chosen == names.get_loc("logistic")], stats.uniform()),
    ]
    assert min(stats.kstest(np.ravel(draws), law.cdf).pvalue for draws, law in laws) > 1e-4


@pytest.mark.parametrize("kind", PRIORS)
def test_prior_draws_pass_simulation_based_calibration(kind):
    for shares in ranks(kind, 30).values():
        assert stats.kstest(shares, "uniform").pvalue > 1e-4


def test_a_prior_without_draws_is_refused():
    with pytest.raises(OptionError, match="no draws"):
        bv.sample_prior(MARSHALL, "marshall-olkin", priors={"alpha": "Jeffreys"})
    with pytest.raises(MethodError, match="one or two columns"):
        bv.sample_prior(TABLE, columns=list("abc"))
    with pytest.raises(MethodError, match="from the prior"):
        bv.compare({"prior": bv.sample_prior(SIZE, margins="gev"), "fit": _fitted("maxima")})
