"""Fits with covariates, against hand-written PyMC models and against changes that should not matter."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import EstimateWarning, MethodError, OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.priors import Gamma, LogNormal, Normal
from tests.covariates import EFFECTS, QUIET, fit, table


def centred(data):
    x = np.column_stack([data["year"], data["region"] == "south", data["region"] == "west"])
    return x - x.mean(axis=0)


def assert_same_density(idata, by_hand, point_of):
    """The two log posteriors differ by a constant, over the fit's own draws."""
    model, logp = results.model_of(idata), by_hand.compile_logp(jacobian=False)
    differences = []
    for draw in range(0, 1000, 200):
        values = {name: idata.posterior[name].values[0, draw] for name in model.parameters}
        batch = {name: x[None] for name, x in values.items()}
        priors = (
            model.log_prior(name, batch[name].reshape(1, -1)[:, : each.size]) for name, each in model.parameters.items()
        )
        differences.append(model.pointwise(model.law(batch)).sum() + sum(priors)[0] - logp(point_of(values)))
    assert np.ptp(differences) < 1e-6


@pytest.mark.slow
def test_a_shock_posterior_is_that_of_a_hand_written_model(interpreted):
    data = table(rows=200)
    idata, x = (
        fit(data, covariates={"alpha": "year + region"}, loc=0, scale=[1, 2], priors={"alpha": Gamma(2, 1)}),
        centred(data),
    )
    with pm.Model() as by_hand:
        alpha = pm.Gamma("alpha", 2, 1, shape=3, default_transform=None)
        effect = pm.Normal("alpha_effect", 0, 1 / x.std(axis=0), shape=(3, 3))
        bv.MarshallOlkinPareto(
            "x", alpha * pm.math.exp(x @ effect.T), [0, 0], [1, 2], observed=data[["a", "b"]].to_numpy()
        )
    assert_same_density(idata, by_hand, dict)


@pytest.mark.slow
def test_a_tail_posterior_is_that_of_a_hand_written_model(interpreted):
    data, formula = table("logistic"), "year + region"
    covariates = dict.fromkeys(("zeta", "sigma", "xi", "tau"), formula)
    idata, x = (
        fit(
            data, "logistic", covariates=covariates, threshold=[1, 2], margins="gpd", priors={"sigma": LogNormal(0, 2)}
        ),
        centred(data),
    )
    with pm.Model() as by_hand:
        shifts = {
            name: x @ pm.Normal(f"{name}_effect", 0, 1 / x.std(axis=0), shape=3 if name == "tau" else (2, 3)).T
            for name in covariates
        }
        zeta, tau = (
            pm.Beta(name, 1, 1, shape=shape, default_transform=None) for name, shape in (("zeta", 2), ("tau", ()))
        )
        bv.LogisticPareto(
            "x",
            [1, 2],
            zeta=pm.math.invlogit(pm.math.logit(zeta) + shifts["zeta"]),
            sigma=pm.LogNormal("sigma", 0, 2, shape=2, default_transform=None) * pm.math.exp(shifts["sigma"]),
            xi=pm.Normal("xi", shape=2) + shifts["xi"],
            tau=pm.math.maximum(pm.math.tanh(pm.math.arctanh(tau) + shifts["tau"] / 2), 0.0),
            observed=data[["a", "b"]].to_numpy(),
        )
    assert_same_density(idata, by_hand, dict)


def test_draws_and_evidence_match_quadrature():
    """Of a Lomax sample with one term, in its own units."""
    data, priors = table(rows=60), {"alpha": Gamma(4, 2), "beta": LogNormal(0, 0.5), "sigma_effect": Normal(0.01, 0.05)}
    idata = fit(data, "lomax", columns="a", covariates={"sigma": "year"}, priors=priors, draws=4000)
    axes = np.linspace(0.3, 8, 70), np.linspace(0.05, 4, 70), np.linspace(-0.1, 0.16, 60)
    alpha, beta, effect = np.meshgrid(*axes, indexing="ij")
    logs = (
        stats.gamma.logpdf(alpha, 4, scale=0.5)
        + stats.lognorm.logpdf(beta, 0.5)
        + stats.norm.logpdf(effect, 0.01, 0.05)
    )
    for time, year in zip(data["a"], centred(data)[:, 0], strict=True):
        rate = beta * np.exp(-effect * year)
        logs += np.log(alpha * rate) - (alpha + 1) * np.log1p(rate * time)
    mass = np.exp(logs) * np.prod([axis[1] - axis[0] for axis in axes])
    row, evidence = bv.summary(idata).loc["sigma_effect[all, year]"], bv.log_evidence(idata, random_seed=1)
    assert row["mean"] == pytest.approx(np.average(effect, weights=mass), abs=4 * row["mcse"])
    assert evidence == pytest.approx(np.log(mass.sum()), abs=4 * evidence.error + 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_effects_are_recovered_and_ties_share_theirs(family):
    idata = fit(table(family, 1000), family)
    found = bv.summary(idata)
    for term, truth in EFFECTS.items():
        row = found.loc[f"sigma_effect[b, {term}]"]
        assert row["mean"] == pytest.approx(truth, abs=4 * row["sd"])
    effects = idata.posterior["sigma_effect"]
    assert effects.dims == ("chain", "draw", "margin", "sigma_term")
    assert np.array_equal(effects.sel(margin="a"), effects.sel(margin="b")) == (family == "marshall-olkin")


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["year * region", "bs(year, df=3) + log(noise)", "poly(year, 2) + year:noise"])
def test_units_origins_and_order_change_no_answer(formula):
    data, at = table(), {"year": 2015.0, "region": "south", "noise": 3e4}
    changed = data.assign(year=(data["year"] - 1900) * 365, noise=data["noise"] / 1e6).sample(frac=1, random_state=0)
    moved = at | {"year": 115 * 365.0, "noise": 0.03}
    first, second = (
        np.log(bv.risk.quantile(fit(rows, covariates={"sigma": formula}), "a", 0.9, at=setting).draws)
        for rows, setting in ((data, at), (changed, moved))
    )
    error = first.std() * np.sqrt(2 / 1000)  # Each fit has over 1,000 effective draws.
    assert first.mean() == pytest.approx(second.mean(), abs=4 * error)
    assert first.std() == pytest.approx(second.std(), abs=4 * error)


def test_priors_replace_the_defaults_for_all_terms_or_for_one():
    data = table()
    every = bv.summary(fit(data, priors={"sigma_effect": Normal(0.01, 1e-5)}))
    one = bv.summary(fit(data, priors={"sigma_effect": {"region[west]": "Normal(0.5, 1e-4)"}}))
    assert every.loc["sigma_effect[a, region[south]]", "mean"] == pytest.approx(0.01, abs=1e-5)
    assert one.loc["sigma_effect[a, region[west]]", "mean"] == pytest.approx(0.5, abs=1e-4)
    assert one.loc["sigma_effect[a, region[south]]", "sd"] > 0.05
    with pytest.raises(OptionError, match="Unknown term in priors: 'west'"):
        fit(data, priors={"sigma_effect": {"west": Normal(0, 1)}})


@pytest.mark.slow
def test_the_average_of_tails_takes_covariates():
    data, options = table("logistic", 600), {"threshold": [1.5, 3], "margins": "gpd"}
    idata = fit(data, "tail", covariates=dict.fromkeys(("zeta", "sigma", "xi", "tau"), "year"), **options)
    assert bv.model_probabilities(idata).sum() == pytest.approx(1)
    early, late = (bv.risk.joint_exceedance(idata, [5, 10], at={"year": year}) for year in (1992, 2018))
    assert late.interval()[0] > early.median


def test_the_maximum_is_scipys():
    data = table(rows=600)
    found, x = bv.mle(data, "lomax", columns="a", covariates={"sigma": "year + region"}), centred(data)

    def loss(p):
        return -stats.lomax.logpdf(data["a"], np.exp(p[0]), scale=np.exp(p[1] + x @ (p[2:] / x.std(axis=0)))).sum()

    best = optimize.minimize(loss, np.zeros(5))
    assert found.status == "converged"
    assert found.loglik == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(found.params["sigma_effect"][0], best.x[2:] / x.std(axis=0), atol=1e-3)
    errors = found.summary()["se"].filter(like="effect")
    np.testing.assert_allclose(errors, np.sqrt(np.diag(best.hess_inv))[2:] / x.std(axis=0), rtol=0.1)
    for limit in found.confint("profile").filter(like="effect", axis=0).iloc[0][["lower", "upper"]]:
        held = optimize.minimize(lambda p, at=limit: loss(np.insert(p, 2, at * x[:, 0].std())), np.delete(best.x, 2))
        assert held.fun - best.fun == pytest.approx(stats.chi2(1).ppf(0.95) / 2, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("marshall-olkin", {}),
        ("block-basu", {}),
        ("logistic", {"threshold": [1, 2], "margins": "gpd", "covariates": dict.fromkeys(("zeta", "sigma"), "year")}),
    ],
)
def test_estimates_lie_near_the_posterior_and_answer_questions(family, options):
    data, options = table(family, 800), {"columns": ["a", "b"], "covariates": {"sigma": "year"}} | options
    found, idata = bv.mle(data, family, **options), fit(data, family, **options)
    row, posterior = found.summary().loc["sigma_effect[a, year]"], bv.summary(idata).loc["sigma_effect[a, year]"]
    assert found.converged
    assert row["estimate"] == pytest.approx(posterior["mean"], abs=1.5 * posterior["sd"])
    assert row["se"] == pytest.approx(posterior["sd"], rel=0.35)
    lower, upper = bv.risk.quantile(idata, "a", 0.95, at={"year": 2010}).interval()
    assert lower < bv.risk.quantile(found, "a", 0.95, at={"year": 2010}).median < upper


@pytest.mark.parametrize("resample", ["parametric", "nonparametric"])
def test_a_bootstrap_keeps_each_rows_covariates(resample):
    found = bv.mle(table(), "lomax", columns="a", covariates={"sigma": "year"})
    wald = found.summary().loc["sigma_effect[all, year]"]
    row = found.confint("percentile", resample=resample, replicates=60, **QUIET).loc["sigma_effect[all, year]"]
    assert row["lower"] < wald["estimate"] < row["upper"]
    assert row["se"] == pytest.approx(wald["se"], rel=4 / np.sqrt(2 * 60))


def test_a_level_with_no_failures_has_no_maximum():
    data = table().assign(alive=lambda rows: rows["region"] == "west")
    with pytest.warns(EstimateWarning) as caught:
        found = bv.mle(data, "lomax", columns="a", censored="alive", covariates={"sigma": "region"})
    assert found.status == "no maximum"
    assert "'region[west]' is constant among the values that tell of sigma" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("marshall-olkin", {"covariates": {"alpha": "region", "sigma": "noise"}}),
        ("logistic", {"threshold": [1, 2], "margins": "gpd", "covariates": {"zeta": "year", "sigma": "region"}}),
        ("lomax", {"columns": ["a", "region"], "covariates": {"alpha": "noise", "sigma": "year"}}),
    ],
)
def test_pymc_reads_a_fit_with_build_model(family, options, interpreted):
    data, options = table(family if family != "lomax" else "marshall-olkin", 150), {"columns": ["a", "b"]} | options
    idata = fit(data, family, **options).isel(draw=slice(2))
    with bv.build_model(data, family, **options) as model:
        theirs = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
        assert np.isfinite(model.compile_logp()(model.initial_point()))
    name = "time" if family == "lomax" else "x"
    np.testing.assert_allclose(theirs[name], bv.add_log_likelihood(idata).log_likelihood[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "marginal"}, MethodError, "takes covariates"),
        ({"empirical_bayes": True}, MethodError, "models with covariates"),
        ({"scale": [1, 2]}, OptionError, "need it to be estimated"),
        (
            {"covariates": {"xi": "year"}},
            OptionError,
            "'xi' takes no covariates in marshall-olkin. These do: alpha, sigma",
        ),
    ],
)
def test_what_takes_no_covariates_says_so(options, error, message):
    with pytest.raises(error, match=message):
        fit(table(), **options)
