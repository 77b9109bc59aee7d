"""One column, through every function. SciPy's generalised Pareto is the reference."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.recorded import recorded
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.inference.preparing import prepare
from tests.models.tails.cases import RUN, of_classes
from tests.support import SIGMAS, assert_mean

TRUTH = stats.genpareto(0.25, scale=2)
X = pd.Series(TRUTH.rvs(1500, random_state=0), name="rain")
LEVEL = TRUTH.isf(0.3)


@pytest.fixture(scope="module")
def idata():
    return bv.fit(X, "tail", threshold=LEVEL, margins="gpd", **RUN)


def test_the_maximum_is_scipys_whatever_holds_the_column():
    xi, _, sigma = stats.genpareto.fit(X[X > LEVEL] - LEVEL, floc=0)
    for data, options in ((X, {}), (X.to_numpy(), {}), (pd.DataFrame({"a": -X, "b": X}), {"columns": "b"})):
        found = bv.mle(data, "tail", threshold=LEVEL, margins="gpd", **options).params
        assert list(found) == ["zeta", "sigma", "xi"]
        np.testing.assert_allclose(np.hstack(list(found.values())), [np.mean(X > LEVEL), sigma, xi], atol=2e-4)


def test_the_posterior_is_that_of_quadrature(idata):
    excess, (log_sigma, xi) = X[X > LEVEL].to_numpy() - LEVEL, np.mgrid[0.5:1.5:80j, -0.05:0.7:80j]
    heights = stats.genpareto.logpdf(excess, xi[..., None], scale=np.exp(log_sigma)[..., None]).sum(axis=-1)
    heights += stats.norm(np.log(np.median(excess)), 2).logpdf(log_sigma) + stats.norm.logpdf(xi)
    weights = np.exp(heights - heights.max())
    assert_mean(idata["posterior"]["xi"].values[..., 0], np.average(xi, weights=weights))
    assert_mean(np.log(idata["posterior"]["sigma"].values[..., 0]), np.average(log_sigma, weights=weights))
    assert_mean(idata["posterior"]["zeta"].values[..., 0], (len(excess) + 1) / (len(X) + 2))


def test_the_answers_are_near_the_truth(idata):
    answers = {
        bv.risk.return_level(idata, "rain", 1000): TRUTH.isf(0.001),
        bv.risk.value_at_risk(idata, 0.5): TRUTH.median(),
        bv.risk.any_exceedance(idata, 20): TRUTH.sf(20),
        bv.risk.threshold_probability(idata): 0.3,
        bv.risk.mean(idata): TRUTH.mean(),
        bv.risk.layer_cost(idata, 1, 10): TRUTH.expect(lambda x: np.clip(x - 1, 0, 10)),
    }
    for answer, truth in answers.items():
        assert abs(answer.median - truth) < SIGMAS * answer.draws.std(), answer


@pytest.mark.parametrize(
    "function", [bv.risk.kendall_tau, bv.risk.tail_dependence, bv.risk.tie_probability, bv.plots.chi, bv.plots.data]
)
def test_what_needs_two_columns_says_so(idata, function):
    with pytest.raises(OptionError, match="needs two columns"):
        function(idata)


@pytest.mark.parametrize("family", ["block-basu", "logistic"])
def test_a_joint_family_names_the_one_that_will_do(family):
    with pytest.raises(OptionError, match="family='tail'"):
        bv.fit(X, family)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["left_censored", "upper", "truncated", "mixed"])
@pytest.mark.parametrize("covariates", [None, {"zeta": "z", "sigma": "z"}])
def test_every_record_has_the_formulas_likelihood_and_the_right_maximum(kind, covariates):
    law, rng = bv.distribution("mardia", sigma=2, xi=0.25, tau=1e-9), np.random.default_rng(0)
    options = {name: x[:, 0] for name, x in recorded(law, kind, 3000, rng).items() if name != "missing"}
    data = pd.DataFrame({"x": options.pop("data"), "z": rng.normal(size=3000)})
    options = {name: {"x": x} for name, x in options.items()} | {
        "columns": "x",
        "threshold": LEVEL,
        "margins": "gpd",
        "resolution": 0,
    }
    with collected():
        model, estimate = (each(data, "tail", options | {"covariates": covariates}) for each in (prepare, _mle))
    values = {name: x[None] for name, x in estimate.params.items()}
    assert estimate.loglik == pytest.approx(model.pointwise(model.law(values)).sum() + of_classes(model, values))
    table = estimate.confint("wald")[:3]
    np.testing.assert_array_less(np.abs(table["estimate"] - [0.3, 2 + 0.25 * LEVEL, 0.25]), SIGMAS * table["se"])


def _mle(data, family, options):
    return bv.mle(data, family, **options)


@pytest.mark.slow
def test_it_is_stored_checked_replicated_and_reported(idata, tmp_path):
    bv.save(idata, tmp_path / "one.nc")
    loaded = bv.load(tmp_path / "one.nc")
    assert bv.check(loaded, level=0.002, random_seed=0).passed
    copies = bv.posterior_predictive(loaded, random_seed=0)["posterior_predictive"]["x"].values
    assert_mean((copies > 1.0).mean(axis=(2, 3)), np.mean(X > 1.0))
    page = bv.report(loaded, tmp_path / "one.html", progressbar=False).read_text(encoding="utf-8")
    assert "left out" not in page
    assert page.count("<figure>") >= 3


def test_the_check_fails_a_tail_that_is_not_pareto():
    x = np.r_[X, np.random.default_rng(0).normal(12, 0.5, 100)]
    assert not bv.check(bv.fit(x, "tail", threshold=LEVEL, margins="gpd", **RUN), random_seed=0).passed


@pytest.mark.slow
def test_a_frozen_column_and_its_pymc_twin_are_scipys(interpreted):
    law, points = bv.distribution("tail", sigma=2, xi=0.25), np.array([[0.5], [40.0]])
    np.testing.assert_allclose([law.pdf(points), law.cdf(points)], [TRUTH.pdf(points.T[0]), TRUTH.cdf(points.T[0])])
    assert stats.kstest(law.rvs(2000, 0)[:, 0], TRUTH.cdf).pvalue > 1e-5
    variable = bv.GeneralisedPareto.dist(sigma=2, xi=0.25, censored=[[False], [True]], truncated=0.2)
    expected = [TRUTH.logpdf(0.5), TRUTH.logsf(40)] - TRUTH.logsf(0.2)
    np.testing.assert_allclose(pm.logp(variable, points).eval(), expected)
    built = bv.build_model(X, "tail", threshold=LEVEL, margins="gpd")
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_the_command_batches_and_studies_take_it(tmp_path, capsys):
    table = X.to_frame().assign(site=np.arange(len(X)) % 2)
    table.to_csv(path := tmp_path / "rain.csv", index=False)
    assert main(["fit", str(path), "--family", "tail", "--columns", "rain", "--threshold", "3", "--seed", "1"]) == 0
    assert "xi[rain]" in capsys.readouterr().out
    many = bv.fit_many(table, "tail", by="site", columns="rain", threshold=3, margins="gpd", **RUN)
    assert set(many["parameter"]) == {"zeta[rain]", "sigma[rain]", "xi[rain]"}
    design = {"simulate": {"family": "tail", "sigma": 2, "xi": 0.25, "rows": 500}, "model": {"family": "tail"}}
    found = bv.study(design, {"mle": {"confint": "wald"}}, replications=20, **RUN).table
    np.testing.assert_array_less(np.abs(found["average"] - found["truth"]), SIGMAS * found["average_se"])
