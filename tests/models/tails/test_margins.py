"""Every kind of margin, held to its own hazard by quadrature; and through every function."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import bvpareto_bayes as bv
from benchmarks.recorded import recorded
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, OptionError, collected
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.tails.family import MARGINS
from bvpareto_bayes.models.tails.target import target_of
from tests.models.tails.cases import RUN, of_classes
from tests.support import SIGMAS, assert_mean

every_margin = pytest.mark.parametrize("margins", MARGINS)
KNOTS, STEPS = np.array([1.0, 2.5]), np.array([0.2, -0.3])


def margin(name, xi):
    values = {"threshold": -50.0 * (name == "gev"), "zeta": 0.3, "mu": 1.0, "sigma": 2.0, "xi": xi}
    values = {key: np.array([x]) for key, x in values.items()} | {"knots": KNOTS[:, None], "xi_step": STEPS[:, None]}
    return MARGINS[name](np, values, 0)


def survival(name, xi, position):
    if name != "stepped":
        return (
            stats.genextreme(-xi, 51, 2).sf(position) if name == "gev" else 0.3 * stats.genpareto(xi, 0, 2).sf(position)
        )

    def hazard(x):
        return 1 / (2 + (xi - STEPS.sum()) * x + STEPS @ np.maximum(x - KNOTS, 0))

    return 0.3 * np.exp(-integrate.quad(hazard, 0, position, points=KNOTS, epsabs=1e-13)[0])


@every_margin
@given(xi=st.floats(-0.3, 0.9).map(lambda x: round(x, 9)), excess=st.floats(0.01, 5))
def test_its_survival_density_quantile_and_scale_agree_with_the_reference(margins, xi, excess):
    own, position = margin(margins, xi), np.float64(excess + 50 * (margins == "gev"))
    t, log_density = own.at(position)
    assert np.exp(-t) == pytest.approx(survival(margins, xi, position), rel=1e-7)
    slope = (survival(margins, xi, position - 1e-4) - survival(margins, xi, position + 1e-4)) / 2e-4
    assert np.exp(log_density) == pytest.approx(slope, rel=1e-4)
    assert own.excess(t) == pytest.approx(position, rel=1e-8)
    assert own.scale(position) == pytest.approx(np.exp(-t - log_density), rel=1e-8)


@every_margin
@pytest.mark.parametrize("xi", [-0.4, 0.0, 0.6])
@pytest.mark.parametrize("ends", [(0.0, 1.5), (0.5, 70.0), (2.0, np.inf)])
def test_a_layer_is_the_integral_of_its_survival(margins, xi, ends):
    own, (low, high) = margin(margins, xi), np.add(ends, 45 * (margins == "gev"))
    cuts = np.unique(np.clip([low, 1, 2.5, 8, 51, 60, 200, high], low, high))
    pieces = pairwise(cuts)
    with np.errstate(all="ignore"):
        expected = sum(integrate.quad(lambda x: np.exp(-own.at(np.float64(x))[0]), a, b)[0] for a, b in pieces)
        assert own.layer(low, min(high, 1e300)) == pytest.approx(expected, rel=1e-6)


def arguments(kind, columns, covariates=None):
    law, rng = bv.distribution("logistic", sigma=[1, 2], xi=[0.2, 0.1], tau=0.4), np.random.default_rng(0)
    options = recorded(law, kind, 700, rng) if kind != "rounded" else {"data": law.rvs(700, rng).round(1)}
    names = ["a", "b"][:columns]
    data = pd.DataFrame(options.pop("data")[:, :columns], columns=names).assign(z=rng.normal(size=700))
    options = {key: x if key == "missing" else dict(zip(names, x.T, strict=False)) for key, x in options.items()}
    return data, "logistic" if columns == 2 else "tail", options | {"columns": names, "covariates": covariates}


@pytest.mark.slow
@every_margin
@pytest.mark.parametrize("covariates", [None, "z"])
@pytest.mark.parametrize(("kind", "columns"), [("rounded", 2), ("mixed", 2), ("truncated", 1), ("upper", 1)])
def test_the_kernel_is_the_formulas_likelihood(margins, covariates, kind, columns):
    data, family, options = arguments(kind, columns, covariates)
    with collected():
        model = prepare(data, family, options | {"margins": margins, "resolution": 0.1 * (kind == "rounded")})
    target, rng = target_of(model, False, False), np.random.default_rng(1)
    peak = model.targets()[0].peak
    heights, outputs = target.evaluate(points := peak.point + rng.normal(size=(3, len(peak.point))) @ peak.basis.T)
    values = target.parameters(outputs, rng)
    np.testing.assert_allclose(target.encode(values), points, atol=1e-8)
    classes = of_classes(model, values, penalised=False)
    np.testing.assert_allclose(heights, model.pointwise(model.law(values)).sum(axis=1) + classes, rtol=1e-6)


@every_margin
def test_the_posterior_density_is_the_likelihood_times_the_priors_on_its_coordinates(margins):
    model = prepare(stats.lognorm(0.5, scale=300).rvs(600, random_state=0), "tail", {"margins": margins})
    (target,), likelihood, rng = model.targets(), target_of(model, False, False), np.random.default_rng(0)
    for point in target.peak.point + rng.normal(size=(2, target.dimension)) @ target.peak.basis.T:
        (height,), outputs = target.evaluate(point[None])
        slopes = (target.evaluate(point + 1e-6 * np.eye(len(point)))[1] - outputs) / 1e-6
        priors = [
            each.terms(model.parameters[name].support) for name in model.parameters for each in model.priors[name]
        ]
        log_prior = sum(each.log_density(np, x) for each, x in zip(priors, outputs[0], strict=True))
        expected = likelihood.heights(point[None])[0] + log_prior + np.linalg.slogdet(slopes)[1]
        assert height == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["stepped", "gev"])
@pytest.mark.parametrize(("columns", "covariates"), [(1, "z"), (2, None)])
def test_pymc_has_the_same_likelihood_and_can_draw(margins, columns, covariates, interpreted):
    import pymc as pm

    data, family, options = arguments("left_censored", columns, covariates)
    model, built = (
        prepare(data, family, options | {"margins": margins}),
        bv.build_model(data, family, margins=margins, **options),
    )
    values = {name: x + 0.03 * name.endswith(("effect", "step")) for name, x in model.start().items()}
    rows = pm.do(built, values)
    assert rows.compile_logp([rows["x"]])({}) == pytest.approx(
        model.pointwise(model.law({name: x[None] for name, x in values.items()})).sum()
    )
    assert pm.draw(rows["x"], random_seed=0).shape == (700, columns)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["stepped", "gev"])
@pytest.mark.parametrize("covariates", [None, "z"])
def test_answers_are_free_of_units_and_are_stored(margins, covariates, tmp_path):
    data, family, options = arguments("left_censored", 2, covariates)
    one, other = (bv.mle(data.assign(a=data["a"] * unit), family, margins=margins, **options) for unit in (1.0, 1e6))
    levels = [bv.risk.return_level(each, "a", 1000).draws[0] for each in (one, other)]
    assert levels[1] == pytest.approx(1e6 * levels[0], rel=1e-4)
    idata = bv.fit(data.assign(a=data["a"] * 1e6), family, margins=margins, **options, **RUN)
    found = bv.risk.return_level(idata, "a", 1000)
    assert abs(found.median - levels[1]) < found.draws.std()
    bv.save(idata, tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    for question in (lambda fit: bv.risk.quantile(fit, "b", 0.6), lambda fit: bv.risk.layer_cost(fit, 2e6, draws=20)):
        np.testing.assert_array_equal(question(loaded).draws, question(idata).draws)
    assert "left out" not in bv.report(loaded, tmp_path / "fit.html", progressbar=False).read_text(encoding="utf-8")


def test_the_default_is_stepped_with_any_threshold():
    x = stats.lognorm(1).rvs(2000, random_state=0)
    model = prepare(x, "tail", {})
    assert model.margin.name == "stepped"
    assert [np.sum(x > level) for level in model.threshold + np.r_[0, model.knots[:, 0]]] == [500, 167, 56, 19]
    for options in ({"threshold": 2}, {"threshold_quantile": 0.8}):
        assert prepare(x, "tail", options).margin.name == "stepped"
        assert list(prepare(x, "tail", options | {"margins": "gpd"}).parameters) == ["zeta", "sigma", "xi"]


def test_few_values_get_a_simpler_rule_and_a_note_or_an_error():
    x = stats.lognorm(1).rvs(40, random_state=0)
    model = prepare(x, "tail", {})
    assert model.margin.name == "gpd"
    assert any("too few exceedances" in note for note in model.notes)
    for margins in MARGINS:
        with pytest.raises(DataError, match="Too few"):
            prepare(x[:9], "tail", {"margins": margins})


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("tail", {"margins": "gumbel"}, "stepped"),
        ("tail", {"margins": "gev", "threshold": 1}, "takes no threshold"),
        ("tail", {"margins": "gev", "covariates": {"threshold": "z"}}, "These do: mu, sigma, xi, tau"),
        ("block-basu", {"margins": "gpd"}, "for the tail families only"),
    ],
)
def test_what_cannot_be_is_refused(family, options, message):
    with pytest.raises(OptionError, match=message):
        prepare(arguments("rounded", 2)[0], family, options | {"columns": ["a", "b"], "resolution": 0})


@pytest.mark.slow
def test_a_far_level_of_a_lognormal_column_is_covered_where_one_pareto_misses_it():
    law = stats.lognorm(1.5)
    x, truth = law.rvs(20_000, random_state=0), law.isf(1e-5)
    stepped, single = (
        np.log(bv.risk.return_level(bv.fit(x, "tail", **options, **RUN), 0, 1e5).draws / truth)
        for options in ({}, {"threshold_quantile": 0.75, "margins": "gpd"})
    )
    assert abs(stepped.mean()) < 3 * stepped.std()
    assert single.mean() > SIGMAS * single.std()


@pytest.mark.parametrize("xi", [-0.25, 0.0, 0.3])
def test_the_maximum_and_the_errors_of_maxima_are_scipys(xi):
    x = stats.genextreme(-xi, 5, 2).rvs(80, random_state=1)

    def deviance(p):
        return -stats.genextreme.logpdf(x, -p[2], p[0], p[1]).sum()

    best = optimize.minimize(deviance, [5, 2, 0.01], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    steps = 1e-4 * np.eye(3)
    information = [
        [
            deviance(best.x + a + b) - deviance(best.x + a - b) - deviance(best.x - a + b) + deviance(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    estimate = bv.mle(x, "tail", margins="gev")
    table = estimate.confint("wald")
    assert estimate.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(table["estimate"], best.x, atol=1e-4)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(np.linalg.inv(np.divide(information, 4e-8)))), rtol=1e-3)
    level = bv.risk.return_level(estimate, 0, 100).draws[0]
    assert level == pytest.approx(stats.genextreme(-best.x[2], *best.x[:2]).isf(0.01), rel=1e-4)


@pytest.mark.slow
def test_joint_maxima_with_gaps_and_a_trend_are_recovered_and_checked():
    rng, year = np.random.default_rng(0), np.arange(300)
    law = stats.genextreme(np.array([-0.1, 0.2]), [1000, -5], [300, 2])
    x = law.isf(np.exp(-bv.distribution("logistic", xi=0, tau=0.5).rvs(300, rng))) + np.outer(year - 149.5, [2, 0])
    data = pd.DataFrame(np.where(rng.random(x.shape) < [0.2, 0], np.nan, x), columns=["a", "b"]).assign(year=year)
    idata = bv.fit(data, "tail", columns=["a", "b"], margins="gev", missing="keep", covariates={"mu": "year"}, **RUN)
    table = bv.summary(idata)
    truths = {"mu[a]": 1000, "mu[b]": -5, "sigma[a]": 300, "xi[b]": -0.2, "tau": 0.5, "mu_effect[a, year]": 2}
    for label, truth in truths.items():
        assert abs(table.loc[label, "mean"] - truth) < SIGMAS * table.loc[label, "sd"], label
    assert idata.attrs["converged"]
    assert bv.check(idata, level=0.002, random_seed=0).passed
    one = Fitted.of(idata).law[:1]
    rows, ((_, total),) = one[:, None].draw((1, 40_000), rng)[0].sum(axis=1), one.totals([0, 1])
    assert_mean(rows > 1500, total.beyond(np.array([1500.0]))[0])
    assert_mean(np.clip(rows - 800, 0, 1500), total.cost(800.0, 1500.0)[0])


def test_the_check_fails_maxima_that_are_not_of_that_law():
    x = stats.norm.rvs(size=300, random_state=0) + 8 * (np.arange(300) % 3 == 0)
    assert not bv.check(bv.fit(x, "tail", margins="gev", **RUN), random_seed=0).passed


def test_the_summary_and_the_command_show_each_threshold_and_what_it_leaves(tmp_path, capsys):
    table = pd.DataFrame({"x": stats.lognorm(1).ppf(np.arange(0.5, 400) / 400)})
    summary = bv.summary(bv.fit(table, "tail", **RUN)).round(2)
    for shown in (repr(summary), summary._repr_html_(), repr(bv.mle(table, "tail"))):
        assert "(100 rows)" in shown
        assert "steps above" in shown
    table.to_csv(path := tmp_path / "x.csv", index=False)
    main(["fit", str(path), "--family", "tail", "--margins", "stepped", "--threshold", "1", "--json", "--seed", "1"])
    printed = json.loads(capsys.readouterr().out)
    assert (printed["margins"], printed["exceedances"]) == ("stepped", [200])


def test_the_stability_plot_draws_the_shape_of_each_stretch():
    from matplotlib.figure import Figure

    estimate = bv.mle(stats.lognorm(1.5).rvs(3000, random_state=0), "tail")
    (line,) = (
        x for x in bv.plots.parameter_stability(estimate, ax=Figure().add_subplot()).lines if len(x.get_xdata()) == 200
    )
    xi, steps = estimate.params["xi"][0], estimate.params["xi_step"][:, 0]
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], [xi - steps.sum(), xi], atol=1e-5)
