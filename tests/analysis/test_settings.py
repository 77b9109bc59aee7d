"""The analysis of fits with covariates: answers at a setting or over the rows, checks, plots and files."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.questions import QUESTIONS
from tests.covariates import QUIET, fit, table

AT = {"year": 2012.0, "region": "south"}
DATA, OF_TAILS = table(rows=600), table("logistic", 1200)
ASKED = [
    {"joint": [3, 6]},
    {"any": [3, 6]},
    {"conditional": {"a": 3}, "given": {"b": 6}},
    {"quantile": ["a", 0.99]},
    {"return_level": ["b", 200]},
    {"layer": [5, 10], "draws": 3},
    {"value_at_risk": 0.99, "draws": 3},
    {"expected_shortfall": 0.99, "draws": 3},
    {"mean": True, "draws": 3},
    {"tail_index": True},
    {"kendall_tau": True, "draws": 3},
    {"spearman_rho": True, "draws": 3},
    {"tail_dependence": "upper"},
    {"tie_probability": True},
    {"return_period": [3, 6], "kind": "kendall", "draws": 3},
    {"lifetime": [3, 6], "years": 5, "rate": 2},
    {"return_curve": 50, "draws": 1},
    {"exceedance": ["a * b", 30], "draws": 3, "simulations": 3000},
    {"contributions": 0.9, "draws": 3, "simulations": 3000},
    {"price": [{"attachment": 5, "limit": 10}], "rate": 2, "draws": 3, "simulations": 300},
]


@pytest.fixture(scope="module")
def shocks():
    return fit(DATA, covariates={"alpha": "year", "sigma": "year + region"}, loc=0)


@pytest.fixture(scope="module")
def tails():
    covariates = {"zeta": "year + region", "sigma": "year + region", "xi": "year", "tau": "year"}
    return fit(OF_TAILS, "logistic", covariates=covariates, threshold=[1.5, 3], margins="gpd")


def frozen_at(idata, data, year, region):
    """The first draw at a setting, worked out by hand."""
    first = {name: x.values[0, 0] for name, x in idata.posterior.data_vars.items()}
    x = np.array(
        [
            year - data["year"].mean(),
            *((region == level) - (data["region"] == level).mean() for level in ("south", "west")),
        ]
    )
    shift = {name[:-7]: effect @ x[: effect.shape[-1]] for name, effect in first.items() if "effect" in name}
    sigma = pd.Series(first["sigma"] * np.exp(shift["sigma"]), ["a", "b"])
    if "alpha" in first:
        return bv.distribution("marshall-olkin", first["alpha"] * np.exp(shift["alpha"]), sigma=sigma)
    zeta = 1 / (1 + (1 / first["zeta"] - 1) * np.exp(-shift["zeta"]))
    tau = max(np.tanh(np.arctanh(first["tau"]) + shift["tau"] / 2), 0.0)
    return bv.distribution(
        "logistic", threshold=[1.5, 3], zeta=zeta, sigma=sigma, xi=first["xi"] + shift["xi"], tau=tau
    )


@pytest.mark.filterwarnings("ignore:.*is infinite", "ignore:.*Raise simulations")
@pytest.mark.parametrize("question", ASKED, ids=lambda question: next(iter(question)))
def test_every_answer_at_a_setting_is_that_of_its_own_distribution(shocks, question):
    (found, *_), (wanted, *_) = (
        bv.risk.ask(shocks, question | {"at": AT}, random_seed=1),
        bv.risk.ask(frozen_at(shocks, DATA, **AT), question, random_seed=1),
    )
    assert found.draws[0] == pytest.approx(float(wanted), rel=1e-9)
    assert found.name.endswith("at year = 2012 and region = south")


def test_those_are_all_the_questions():
    assert {next(iter(question)) for question in ASKED} == QUESTIONS.keys() - {"threshold_probability"}


@pytest.mark.slow
def test_every_parameter_of_a_tail_moves(tails):
    wanted = frozen_at(tails, OF_TAILS, **AT)
    assert bv.risk.joint_exceedance(tails, [9, 20], at=AT).draws[0] == pytest.approx(float(wanted.sf([9, 20])))
    assert bv.risk.threshold_probability(tails, at=AT).draws[0] == pytest.approx(float(wanted.sf([1.5, 3])))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shocks", "tails"])
def test_without_a_setting_the_answer_is_the_mean_over_the_rows(name, request):
    idata, data = request.getfixturevalue(name), DATA if name == "shocks" else OF_TAILS
    idata = idata.isel(draw=slice(None, None, 20))
    laws = [frozen_at(idata, data, year, region) for year, region in zip(data["year"], data["region"], strict=True)]
    found = bv.risk.joint_exceedance(idata, [8, 16])
    assert found.draws[0] == pytest.approx(np.mean([law.sf([8, 16]) for law in laws]), rel=0.005)
    assert "drawn from the fitted ones" in str(found)
    level = bv.risk.quantile(idata, "b", 0.999).draws[0]
    assert np.mean([law.marginal(1).sf(level) for law in laws]) == pytest.approx(0.001, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shocks", "tails"])
def test_sums_over_the_rows_match_simulation(name, request):
    idata = request.getfixturevalue(name)
    first = idata.isel(chain=[0], draw=[0] * 300)
    first.posterior["draw"] = np.arange(300)
    sums = bv.risk.posterior_predictive(first, random_seed=1).posterior_predictive["x"].sum("margin").values.ravel()
    paid, level = np.clip(sums - 10, 0, 20), bv.risk.value_at_risk(idata, 0.98, draws=1).draws[0]
    assert bv.risk.layer_cost(idata, 10, 20, draws=1).draws[0] == pytest.approx(
        paid.mean(), abs=4 * paid.std() / np.sqrt(len(sums))
    )
    assert np.mean(sums > level) == pytest.approx(0.02, abs=4 * np.sqrt(0.02 / len(sums)))


def test_a_frame_gives_a_table_and_a_setting_out_of_range_a_note(shocks):
    at = pd.DataFrame({"region": ["north", "west"], "year": [2000, 2027], "unused": 1}, index=["then", "next"])
    found = bv.risk.quantile(shocks, "a", 0.9, at=at)
    assert found.loc["next", "median"] == bv.risk.quantile(shocks, "a", 0.9, at={"year": 2027, "region": "west"}).median
    assert found["notes"].str.contains("extrapolates: the fitted rows have year from 199").tolist() == [False, True]
    assert found["year"].tolist() == [2000, 2027]


def test_a_covariate_that_is_left_out_is_drawn_from_the_rows(shocks):
    shares = DATA["region"].value_counts(normalize=True)
    each = [
        bv.risk.joint_exceedance(shocks, [3, 6], at={"year": 2000, "region": region}).draws for region in shares.index
    ]
    found = bv.risk.joint_exceedance(shocks, [3, 6], at={"year": 2000})
    np.testing.assert_allclose(found.draws, shares.to_numpy() @ each)
    assert "drawn from the fitted ones, with year = 2000" in str(found)


@pytest.mark.parametrize(
    ("at", "error", "message"),
    [
        ({"year": 2000, "region": "east"}, DataError, "level 'east' of 'region'"),
        ({"yaer": 2000}, OptionError, "Unknown covariate 'yaer'. Did you mean 'year'"),
        ({"year": np.nan}, DataError, "lacks a value of 'year'"),
        ({"year": "soon"}, DataError, "'year' holds 'soon'"),
        ({"year": [2000, 2001]}, OptionError, "data frame"),
        (2000, OptionError, "at takes a setting"),
    ],
)
def test_a_bad_setting_is_named(shocks, at, error, message):
    with pytest.raises(error, match=message):
        bv.risk.quantile(shocks, "a", 0.9, at=at)


def test_a_setting_needs_covariates_and_has_no_share_of_dropped_rows():
    with pytest.raises(OptionError, match="needs a fit with covariates"):
        bv.risk.quantile(fit(DATA, covariates=None), "a", 0.9, at=AT)
    above = fit(DATA, threshold=[0.2, 0.4])
    assert bv.risk.joint_exceedance(above, [3, 6]).unconditional is not None
    assert bv.risk.joint_exceedance(above, [3, 6], at=AT).unconditional is None


def test_each_lomax_group_is_answered_over_its_own_rows():
    data = DATA.assign(late=DATA["year"] > 2005)
    idata = fit(data, "lomax", columns=["a", "late"], covariates={"sigma": "C(region)"})
    shares = data.loc[data["late"], "region"].value_counts(normalize=True)
    each = [bv.risk.joint_exceedance(idata, {"True": 2}, at={"region": region}).draws for region in shares.index]
    np.testing.assert_allclose(bv.risk.joint_exceedance(idata, {"True": 2}).draws, shares.to_numpy() @ each)
    assert bv.check(idata, replicates=120, **QUIET).passed


@pytest.mark.slow
def test_checks_pass_the_true_model_and_fail_another(shocks, tails):
    assert bv.check(shocks, replicates=120, **QUIET).passed
    assert bv.check(tails, replicates=120, **QUIET).passed
    light = DATA.assign(a=np.random.default_rng(0).gamma(9, size=len(DATA)))
    assert not bv.check(fit(light, "lomax", columns="a"), **QUIET).passed


def test_three_margins_are_checked():
    assert bv.check(fit(table(margins=3), columns=list("abc")), replicates=240, **QUIET).passed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_compare_tells_whether_a_term_earns_its_place():
    formulas = {
        "none": None,
        "true": {"sigma": "year + region"},
        "more": {"sigma": "year + region + poly(log(noise), 3)"},
    }
    found = bv.compare(
        {name: fit(DATA, covariates=each, loc=0, draws=500) for name, each in formulas.items()}, random_seed=1
    )
    assert found.index[0] == "true"
    assert found.loc["none", "elpd_diff"] < -5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shocks", "tails"])
def test_every_plot_draws(name, request):
    idata = request.getfixturevalue(name).isel(draw=slice(5))
    of_answers = {"effect", "site_map", "pooling", "prior_and_posterior", "annual_loss"}
    for plot in set(bv.plots.__all__) - of_answers - {"densities", "surface", "events", "counts", "tree"}:
        assert getattr(bv.plots, plot)(idata, ax=Figure().add_subplot()).has_data()


def test_the_quantile_plot_is_on_each_rows_own_scale():
    """Two regions a hundredfold apart have no Lomax margin together, but each row is an ordinary one of its own."""
    data = DATA.assign(a=DATA["a"] * np.where(DATA["region"] == "west", 100, 1))
    ax = bv.plots.qq(fit(data, "lomax", columns="a"), ax=Figure().add_subplot())
    model, seen = np.log(ax.collections[0].get_offsets()[50:-50]).T
    assert np.abs(seen - model).max() < 0.4
    assert "at the mean of the terms" in ax.get_title("left")


def test_rows_on_one_scale_exceed_a_threshold_as_often_as_the_mean_row_does(tails):
    share, zeta = (
        np.mean(alike(Fitted.of(tails)).sample.values > [1.5, 3], axis=0),
        tails.posterior["zeta"].values.mean(axis=(0, 1)),
    )
    np.testing.assert_allclose(share, zeta, atol=3 * np.sqrt(0.25 / len(OF_TAILS)))


def test_the_effect_plot_shows_the_answers(shocks):
    ax = bv.plots.effect(shocks, "year", bv.risk.quantile, "a", 0.9, at={"region": "west"}, ax=Figure().add_subplot())
    years, levels = ax.lines[0].get_data()
    wanted = bv.risk.quantile(shocks, "a", 0.9, at={"year": years[-1], "region": "west"})
    assert levels[-1] == pytest.approx(wanted.median, abs=4 * 1.25 * wanted.draws.std() / np.sqrt(500))
    ax = bv.plots.effect(shocks, "region", bv.risk.tie_probability, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["north", "south", "west"]


def test_a_stored_result_codes_new_settings_alike(tmp_path):
    data = DATA.assign(day=pd.date_range("2001-01-01", periods=len(DATA), freq="9D").astype(str))
    idata, at = fit(data, covariates={"sigma": "cr(year, df=3) + region + sin(2*pi*day)"}), AT | {"day": "2020-03-01"}
    bv.save(idata, tmp_path / "fit.nc")
    before, after = (bv.risk.quantile(each, "a", 0.9, at=at) for each in (idata, bv.load(tmp_path / "fit.nc")))
    np.testing.assert_array_equal(before.draws, after.draws)

    stored = json.loads(idata.posterior.attrs["specification"])
    stored["designs"]["sigma"]["formula"] = f"open('{tmp_path}/written', 'w')"
    idata.posterior.attrs["specification"] = json.dumps(stored)
    with pytest.raises(OptionError, match="may not hold"):
        bv.risk.quantile(idata, "a", 0.9, at=at)


@pytest.mark.slow
def test_the_report_has_the_effects(shocks, tmp_path):
    page = bv.report(shocks.isel(draw=slice(50)), tmp_path / "page.html", progressbar=False).read_text()
    assert "<h3>Effects</h3>" in page
    assert "sigma_effect[a, region[south]]" in page
    assert page.count("with any other covariates at their usual values") == 2 * 4


@pytest.mark.slow
def test_batches_and_the_command_take_formulas(tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    many = bv.fit_many(
        tmp_path / "rows.csv", "marshall-olkin", by="region", columns=["a", "b"], covariates={"sigma": "year"}, **QUIET
    )
    assert (many["parameter"] == "sigma_effect[a, year]").sum() == 3
    (tmp_path / "model.toml").write_text(
        '[data]\nsource = "rows.csv"\ncolumns = ["a", "b"]\n[model]\nfamily = "marshall-olkin"\n'
        'covariates = { sigma = "year + region" }\n'
        '[priors]\nsigma_effect = { year = "Normal(0, 0.1)" }\n'
    )

    def run(*words):
        command = [sys.executable, "-m", "bvpareto_bayes", *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    rows, fitted = str(tmp_path / "rows.csv"), str(tmp_path / "fit.nc")
    assert "covariates of sigma: year + region" in run(
        "fit",
        rows,
        "--family",
        "marshall-olkin",
        "--columns",
        "a",
        "b",
        "--covariates",
        "sigma=year + region",
        "--out",
        fitted,
    )
    assert "at year = 2027 and region = west" in run(
        "risk", fitted, "--quantile", "a", "0.9", "--at", "year=2027", "region=west"
    )
    run("run", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out"), "--cores", "1")
    assert "sigma_effect[a, region[south]]" in (tmp_path / "out" / "summary.csv").read_text()
