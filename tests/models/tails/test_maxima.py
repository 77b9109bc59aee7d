"""The law of annual maxima: its prior, dry years, covariates that multiply, and experts' views of any tail."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import MethodError, OptionError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.priors import REAL, Gamma, LogNormal, Normal, StudentT, TailIndex
from bvpareto_bayes.records.empirical import hirsch_stedinger
from tests.support import SIGMAS, assert_mean

RUN = {"random_seed": 1, "progressbar": False, "cores": 1}
LAW = stats.genextreme(-0.1, 500, 100)
X = LAW.rvs(30, random_state=3)
TABLE = pd.DataFrame({"year": np.r_[1900, 1990:2020], "flow": np.r_[1400, X]})
HISTORY = {"time": "year", "historical": [(1850, 1989, 1200)]}


@pytest.mark.parametrize("step", [0.0, 1e-7, 1e-3, 0.1, 25.0])
def test_maxima_with_covariates_have_scipys_likelihood_however_they_are_rounded(step):
    rows = pd.DataFrame({"flow": X, "z": np.linspace(-1, 1, len(X)), "over": np.arange(len(X)) == 3})
    options = {"columns": "flow", "margins": "gev", "censored": "over", "resolution": step, "low_outliers": "none"}
    model = prepare(rows, "tail", options | {"covariates": {"xi": "z"}})
    values = {"mu": [[500.0]], "sigma": [[100.0]], "xi": [[0.1]], "xi_effect": [[[0.05]]]}
    law, (nodes, weights) = stats.genextreme(-0.1 - 0.05 * rows["z"], 500, 100), np.polynomial.legendre.leggauss(12)
    cells = weights @ law.pdf(X + nodes[:, None] * step / 2) / 2 * (step or 1)
    found = model.pointwise(model.law({name: np.array(x) for name, x in values.items()}))[0]
    spacing = np.spacing(X.max() - model.threshold[0]) / (step or np.inf)  # Of the cells' own ends.
    np.testing.assert_allclose(found, np.log(np.where(rows["over"], law.sf(X), cells)), atol=1e-8 + 2 * spacing)


def test_the_new_priors_have_scipys_densities():
    x = np.linspace(0.05, 2, 9)
    np.testing.assert_allclose(StudentT(3, 0.1, 0.2).terms(REAL).log_density(np, x), stats.t(3, 0.1, 0.2).logpdf(x))
    np.testing.assert_allclose(TailIndex(Gamma(4, 2)).terms().log_density(np, x), stats.invgamma(4, scale=2).logpdf(x))


@pytest.mark.parametrize(
    ("priors", "of_shape", "of_level"),
    [
        (None, stats.t(3, 0.06, 0.16), None),
        ({"return_level": {500: Normal(1500, 150)}}, stats.t(3, 0.06, 0.16), stats.norm(1500, 150)),
        ({"tail_index": Gamma(8, 2)}, stats.invgamma(8, scale=2), None),
    ],
)
def test_the_posterior_with_history_is_that_of_quadrature(priors, of_shape, of_level):
    mu, sigma, xi = np.meshgrid(np.linspace(400, 620, 36), np.linspace(40, 230, 36), np.linspace(-0.3, 0.8, 50))
    law, middle = stats.genextreme(-xi, mu, sigma), np.median(np.r_[TABLE["flow"], [1200] * 139])
    spread = np.median(np.abs(TABLE["flow"] - middle))
    logs = sum(map(law.logpdf, TABLE["flow"])) + 139 * law.logcdf(1200) + of_shape.logpdf(xi)
    logs += stats.norm(middle, 10 * spread).logpdf(mu) + stats.lognorm(2, scale=spread).logpdf(sigma)
    weights = np.exp(logs - logs.max()) * (of_level.pdf(law.isf(1 / 500)) if of_level else 1)
    posterior = bv.fit(TABLE, priors=priors, **HISTORY, **RUN)["posterior"]
    for name, x in {"mu": mu, "sigma": sigma, "xi": xi}.items():
        assert_mean(posterior[name].values[..., 0], np.average(x, weights=weights))


def test_claims_keep_their_prior_and_the_events_of_a_series_have_that_of_maxima():
    series = prepare("estuary", "tail", {"columns": "rain", "time": "date", "run_length": "3D"})
    assert series.priors["xi"] == prepare(X, "tail", {"margins": "gev"}).priors["xi"] == (StudentT(3, 0.06, 0.16),)
    assert prepare("loss_alae", "tail", {"columns": "alae", "years": 10, "run_length": 0}).priors["xi"] == (
        Normal(0, 0.7),
    )


@pytest.mark.parametrize("low", [[0, 0], [3, 20], [100], [0, 0, 0, 0, 2, 10, 40, 90, 200]])
def test_dry_years_count_only_as_being_below_the_rest(low):
    found = bv.mle(np.r_[low, X], margins="gev")
    law = stats.genextreme(-found.params["xi"], found.params["mu"], found.params["sigma"])
    assert found.loglik == pytest.approx(law.logpdf(X).sum() + len(low) * law.logcdf(X.min()).item())
    assert any(note.startswith(f"{len(low)} zero(s)") for note in found.notes)


def test_low_outliers_may_be_kept_or_set_and_signed_values_have_none():
    def censored(x, **options):
        return prepare(x, "tail", {"margins": "gev"} | options).sample.mark("left_censored").sum()

    assert censored(np.r_[3, X], low_outliers="none") == censored(np.r_[0, X - 450]) == 0
    assert censored(X, low_outliers=480) == np.sum(X < 480)
    assert sum(censored(LAW.rvs(50, random_state=seed)) > 0 for seed in range(40)) <= 1


def catchments():
    rng = np.random.default_rng(0)
    area = np.exp(rng.uniform(2, 8, 300))
    return pd.DataFrame({"area": area, "flow": area**0.7 * LAW.rvs(300, random_state=rng)})


def test_covariates_multiply_floods_and_shift_a_rising_sea():
    table = catchments()
    found = bv.mle(table, columns="flow", margins="gev", covariates="log(area)")
    p, z = found.params, np.log(table["area"]) - np.log(table["area"]).mean()
    mu, sigma = (p[name] * np.exp(p[f"{name}_effect"].item() * z) for name in ("mu", "sigma"))
    assert found.loglik == pytest.approx(stats.genextreme(-p["xi"], mu, sigma).logpdf(table["flow"]).sum())
    assert bv.risk.quantile(found, "flow", 0.01, at={"area": 1}).median > 0
    sea = pd.DataFrame({"year": np.arange(1800, 2020), "level": LAW.rvs(220, random_state=0) + 8 * np.arange(220)})
    row = bv.mle(sea, time="year", covariates="date").confint("wald").loc["mu_effect[level, date]"]
    assert abs(row["estimate"] - 8) < SIGMAS * row["se"]


@pytest.mark.slow
def test_a_stored_fit_keeps_its_history_its_views_and_what_multiplies(tmp_path):
    priors = {"return_level": {100: LogNormal(10.4, 0.2)}, "tail_index": Gamma(20, 2)}
    idata = bv.fit(catchments(), columns="flow", margins="gev", covariates="log(area)", priors=priors, **RUN)
    bv.save(idata, tmp_path / "fit.nc")
    found = bv.risk.return_level(loaded := bv.load(tmp_path / "fit.nc"), "flow", 100, at={"area": 5})
    assert abs(found.median - 5**0.7 * LAW.isf(0.01)) < SIGMAS * found.draws.std()
    assert bv.check(loaded, random_seed=0, level=0.002).table.loc["prior", "passed"].tolist() == [True, True]


def claims(columns):
    return np.random.default_rng(0).pareto(4, (1500, 1)) + np.random.default_rng(1).pareto(4, (1500, columns))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "column"),
    [
        (claims(1), {}, "x1"),
        (claims(1), {"margins": "gpd", "threshold": 1.5, "years": 30}, "x1"),
        (claims(2), {"family": "logistic"}, "x2"),
        (claims(3), {"family": "gaussian"}, "x2"),
        ("estuary", {"family": "logistic", "time": "date", "run_length": "3D"}, "rain"),
    ],
    ids=["stepped", "years", "pair", "vine", "events"],
)
def test_a_view_reweights_the_return_level_of_any_tail(data, options, column):
    """A fifth of a posterior sd allows for the Monte Carlo error, and for the rate that the view takes as known."""
    logs = np.log(bv.risk.return_level(bv.fit(data, **options, **RUN), column, 2000).draws)
    view = stats.norm(logs.mean() + logs.std(), logs.std() / 1.5)
    priors = {"return_level": {2000: {column: LogNormal(*view.args)}}}
    found = np.log(bv.risk.return_level(bv.fit(data, priors=priors, **options, **RUN), column, 2000).draws)
    assert abs(found.mean() - np.average(logs, weights=view.pdf(logs) / np.exp(logs))) < 0.2 * found.std()


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["gev", "stepped"])
@pytest.mark.parametrize("priors", [{"return_level": {500: Gamma(30, 4)}}, {"tail_index": LogNormal(1, 0.3)}, {}])
def test_pymc_has_the_kernels_posterior(margins, priors):
    options = {"margins": margins, "priors": priors, "low_outliers": "none" if margins == "gev" else None}
    model, built = prepare(claims(1)[:200], "tail", options), bv.build_model(claims(1)[:200], "tail", **options)
    (target,), logp = model.targets(), built.compile_logp(jacobian=False, mode="FAST_COMPILE")
    points = target.peak.point + np.random.default_rng(0).normal(size=(3, target.dimension)) @ target.peak.basis.T / 2

    def flat(point):
        return np.concatenate([x.ravel() for x in target.values(point[None]).values()])

    for point, height in zip(points, target.heights(points), strict=True):
        slopes = [(flat(point + step) - flat(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
        values = {}
        for name, x in target.values(point[None]).items():
            transform = built.rvs_to_transforms[built[name]]
            own = x[0] if transform is None else transform.forward(x[0], *built[name].owner.inputs).eval()
            values[built.rvs_to_values[built[name]].name] = own
        assert logp(values) + np.linalg.slogdet(slopes)[1] == pytest.approx(height, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priors", "passes"),
    [
        ({"return_level": {100: Normal(LAW.isf(0.01), 100)}}, True),
        ({"return_level": {100: Normal(5000, 300)}}, False),
        ({"tail_index": Gamma(100, 100)}, False),
    ],
)
def test_the_check_says_when_a_view_and_the_data_conflict(priors, passes):
    found = bv.check(bv.fit(TABLE, priors=priors, **HISTORY, **RUN), random_seed=0)
    assert found.table.loc["prior", "passed"].item() == passes
    assert any("conflict" in fault for fault in found.faults) != passes


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"return_level": {100: Normal(1500, 50), 500: Normal(1000, 50)}}, "contradict.* 500 .* 100"),
        ({"tail_index": Gamma(4, 1), "xi": Normal()}, "Give one"),
        ({"tail_index": bv.priors.Flat()}, "Normal, LogNormal, Gamma"),
        ({"return_level": Normal(900, 50)}, "by period"),
        ({"return_level": {1: Normal(900, 50)}}, "too short"),
        ({"return_level": {100: {"rain": Normal(900, 50)}}}, "rain"),
        ({"return_levels": {100: Normal(900, 50)}}, "return_level"),
    ],
)
def test_bad_views_are_named(priors, message):
    with pytest.raises(OptionError, match=message):
        prepare(X, "tail", {"margins": "gev", "priors": priors})


def test_fits_with_different_views_have_no_bayes_factor():
    views = {"none": None, "one": {"return_level": {100: Normal(1100, 100)}}}
    with pytest.raises(MethodError, match="views differ"):
        bv.compare({name: bv.fit(X, margins="gev", priors=each, **RUN) for name, each in views.items()})


def test_a_level_beyond_a_bounded_tail_is_given_as_the_probability_of_reaching_it():
    idata = bv.fit(stats.genextreme(0.4).rvs(80, random_state=0), margins="gev", **RUN)
    mu, sigma, xi = (idata["posterior"][name].values for name in ("mu", "sigma", "xi"))
    found, reached = bv.risk.return_period(idata, [3.2]), np.mean((xi > 0) | (mu - sigma / xi > 3.2))
    assert 0.01 < reached < 0.5
    assert f"can be reached at all with posterior probability {reached:.2g}" in repr(found).splitlines()[0]
    assert "infinite" not in repr(found) + found._repr_html_()


def test_the_positions_are_hirsch_and_stedingers():
    """Of 10 years, 3 passed 10; and of the 5 below it that could show it, 2 passed 5."""
    found = hirsch_stedinger(np.array([12.0, 1, 30, 6, 11, 2, 7]), np.array([10.0, 10, 5]))
    above_5 = 0.3 + 0.7 * 2 / 5
    expected = [
        0.15,
        1 - (1 - above_5) / 3,
        0.075,
        0.3 + 0.28 * 2 / 3,
        0.225,
        1 - (1 - above_5) * 2 / 3,
        0.3 + 0.28 / 3,
    ]
    np.testing.assert_allclose(found, expected)


@pytest.mark.slow
def test_the_plots_show_only_values_that_were_seen():
    table = TABLE.assign(top=TABLE["flow"].mask(TABLE["year"] == 2000, 1100))
    idata = bv.fit(table, columns="flow", upper="top", **HISTORY, **RUN)
    seen = np.sort(table.query("year != 2000")["flow"])
    for plot, label in ((bv.plots.events, "events"), (bv.plots.return_levels, "data")):
        (points,) = (each.get_offsets() for each in plot(idata).collections if each.get_label() == label)
        np.testing.assert_array_equal(np.sort(points[:, 1]), seen)
    assert points[-1, 0] == pytest.approx(2 * 170)


@pytest.mark.slow
def test_the_command_and_toml_take_history_and_views(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("floods.csv", index=False)
    expected = bv.fit("floods.csv", priors={"return_level": {500: Normal(1500, 150)}}, **HISTORY, **RUN)
    flags = ["--time", "year", "--historical", "1850", "1989", "1200"]
    view = ["--prior", "return_level={500: Normal(1500, 150)}"]
    assert not main(["fit", "floods.csv", *flags, *view, "--seed", "1", "--out", "fit.nc"])
    np.testing.assert_array_equal(bv.load("fit.nc")["posterior"]["xi"], expected["posterior"]["xi"])
    assert not main(["mle", "floods.csv", *flags])
    assert not main(["report", "fit.nc"])
    assert "view of the return level of flow at 500" in (tmp_path / "fit.html").read_text()
    (tmp_path / "floods.toml").write_text(
        '[data]\nsource = "floods.csv"\ntime = "year"\nhistorical = [[1850, 1989, 1200]]\n'
        '[priors.return_level]\n500 = { flow = "Normal(1500, 150)" }\n'
    )
    assert not main(["run", "floods.toml", "--out", "out", "--seed", "1", "--cores", "1"])
    row, xi = pd.read_csv("out/summary.csv").iloc[2], expected["posterior"]["xi"]
    assert abs(row["mean"] - xi.mean()) < SIGMAS * xi.std() / np.sqrt(400)


def test_the_prior_of_a_tail_index_is_drawn_and_a_view_is_refused():
    options = {"columns": "alae", "margins": "gpd", "random_seed": 1}
    prior = bv.sample_prior("loss_alae", "tail", priors={"tail_index": "LogNormal(1, 0.2)"}, **options)
    logs = np.log(bv.risk.tail_index(prior).draws)
    assert (logs.mean(), logs.std()) == pytest.approx((1, 0.2), abs=4 * 0.2 / np.sqrt(len(logs)))
    with pytest.raises(bv.errors.MethodError, match="has no draws"):
        bv.sample_prior("loss_alae", "tail", priors={"return_level": {1000: "Normal(4e5, 1e5)"}}, **options)
