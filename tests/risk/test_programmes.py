"""Quote tables, net figures, contributions and policies, against plain simulation and exact compounding."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.programmes import by_package, by_simulation, plain_years
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import as_asked
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, OptionError, collected
from bvpareto_bayes.risk.book import with_policies
from bvpareto_bayes.risk.layers import layers_in, retained
from tests.risk import fits
from tests.support import assert_mean

risk = bv.risk
LOMAX = bv.distribution("tail", sigma=0.5, xi=0.5)
TOWER = [
    {"attachment": 2, "limit": 5, "aggregate_deductible": 3, "aggregate_limit": 15},
    {"attachment": 7, "limit": 8, "reinstatements": 1, "share": 0.7},
    {"attachment": 15, "limit": 30, "name": "top"},
]
QUICK = {"rate": 20, "simulations": 4000, "random_seed": 1}
short = pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")


@cache
def book():
    """Two lines, of which the smaller has the larger claims. They grow with the sum insured, which has no exposure."""
    rng = np.random.default_rng(0)
    exposure = pd.DataFrame({"year": np.repeat(range(2015, 2025), 2), "line": ["a", "b"] * 10, "exposure": [6, 2] * 10})
    claims = exposure.loc[exposure.index.repeat(rng.poisson(10 * exposure["exposure"])), ["year", "line"]]
    claims["size"] = rng.integers(3, size=len(claims))
    claims["loss"] = rng.pareto(4, len(claims)) * np.where(claims["line"] == "a", 3, 9) * 1.5 ** claims["size"]
    with collected():
        options = {"columns": "loss", "time": "year", "covariates": "line + size", "margins": "gpd"}
        return bv.fit(claims, "tail", exposure=exposure, **options, **fits.RUN).isel(draw=slice(None, None, 40))


def assert_agree(ours, plain, error):
    found = pd.DataFrame({"ours": ours, "plain": plain, "error": error}).dropna()
    off = found.query("abs(ours - plain) > 4.5 * error and abs(ours - plain) > 0.01 * plain + 1e-5")
    assert off.empty, off.to_string()


@short
@pytest.mark.slow
@pytest.mark.parametrize(("index", "rate", "years"), [(1.3, 0.5, 4000), (5, [38, 50, 62, 45], 500)])
def test_every_figure_is_that_of_plain_years(index, rate, years):
    law, rng = bv.distribution("logistic", sigma=[1, 0.4], xi=1 / index, tau=0.3), np.random.default_rng(0)
    layers = [*TOWER[:2], {"attachment": 15, "limit": np.inf if index < 2 else 30}]

    def batch():
        rows = bv.simulate(law, years=years, rate=rate, random_seed=rng)
        return plain_years(np.bincount(rows["year"] - 1, minlength=years), rows[["x1", "x2"]].to_numpy(), layers)

    ours = by_package(law, layers, 0.98, rate=rate, simulations=20_000, random_seed=1)
    if index < 2:  # The top layer has no variance, and so its plain mean has no standard error.
        assert np.isinf(ours["sd"][2:]).all()
        ours = ours.drop([(name, k) for name in ("cost", "sd", "premium") for k in (2, 3)])
    assert_agree(ours, *by_simulation(batch, 0.98))


@pytest.mark.slow
@pytest.mark.parametrize(("index", "rate"), [(1.3, 500), (5, 50_000)])
def test_simulated_years_are_compounded_ones_where_the_aggregate_terms_never_bite(index, rate):
    law, options = bv.distribution("tail", sigma=1, xi=1 / index), {"rate": rate, "simulations": 30_000}
    layer = {"attachment": 3, "limit": 20}
    simulated, compounded = (
        risk.expected_shortfall(law, 0.995, net_of=[each], random_seed=1, **options)
        for each in (layer | {"aggregate_limit": 1e9}, layer)
    )
    assert simulated == pytest.approx(compounded, rel=0.01)


@pytest.mark.slow
def test_a_programme_is_gemact_s():
    # By gemact 1.3.0: benchmarks.treaties.by_gemact(0.5, 0.5, 20, attachment, limit, kept, most).
    table = risk.price(LOMAX, TOWER, rate=20, loading=0.25, random_seed=1)
    np.testing.assert_allclose(table["cost"][:3], [2.072692, 0.7 * 1.246697, 0.815217], rtol=1e-3)
    assert list(table) == ["cost", "sd", "attaches", "exhausts", "premium", "lower", "upper", "burning_cost"]
    assert list(table.index[1:]) == ["70% of 8 xs 7, 1 reinstatement", "top", "total"]
    assert table.loc["top", "premium"] == pytest.approx(1.25 * table.loc["top", "cost"])
    assert table.loc["top", ["attaches", "exhausts"]].tolist() == pytest.approx(
        -np.expm1(-20 * stats.lomax(2).sf([15, 45])), rel=0.005
    )


@short
def test_one_layer_is_layer_cost_and_its_own_total():
    terms = {"attachment": 2, "limit": 5, "aggregate_deductible": 3, "reinstatements": 1}
    table, alone = risk.price(LOMAX, [terms], **QUICK), risk.layer_cost(LOMAX, **terms, **QUICK)
    assert table["cost"].iloc[0] == alone
    assert table["premium"].iloc[0] == pytest.approx(alone / (1 + alone.reinstatement_premium))
    np.testing.assert_allclose(*table.to_numpy())
    assert len(table.attrs["notes"]) == 1


@short
def test_the_net_mean_is_the_gross_less_the_total_cost():
    cost = risk.price(LOMAX, TOWER, **QUICK).loc["total", "cost"]
    assert risk.mean(LOMAX, net_of=TOWER, **QUICK) == pytest.approx(20 - cost, rel=1e-3)
    level = risk.value_at_risk(LOMAX, 0.9, net_of=TOWER, **QUICK)
    assert risk.exceedance(LOMAX, "x1", level, net_of=TOWER, **QUICK) == pytest.approx(0.1, rel=0.01)


@short
def test_ceding_the_whole_tail_leaves_a_net_that_has_a_mean():
    law, ceded = bv.distribution("tail", xi=1.5), [{"attachment": 4, "share": x} for x in (0.7, 0.2, 0.1)]
    expected = 20 * stats.genpareto(1.5).expect(lambda x: x, ub=4) + 80 * stats.genpareto(1.5).sf(4)
    assert risk.mean(law, net_of=ceded, **QUICK) == pytest.approx(expected, rel=1e-3)
    assert risk.mean(law, net_of=[{"attachment": 4, "aggregate_limit": 50}], **QUICK) == np.inf


@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(0, 50), st.floats(0.1, 50), st.floats(0, 0.25)), min_size=1, max_size=4))
def test_what_is_kept_and_what_is_ceded_make_the_loss(terms):
    layers, x = layers_in(pd.DataFrame(terms, columns=["attachment", "limit", "share"])), np.linspace(0, 120, 50)
    np.testing.assert_allclose(retained(layers, x) + sum(each.share * each.paid(x) for each in layers), x, atol=1e-6)


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([{"attachment": 1, "limit": 5}, {"attachment": 5, "limit": 9}], "5 xs 1 and 9 xs 5 overlap, and pay 200%"),
        ([TOWER[0], {"attachment": 9, "share": 60}], "In layer 2: share must lie between 0 and 1"),
        ([{"attachment": 9, "limt": 6, "name": "cat"}], "In layer cat: Unknown key 'limt'. Did you mean 'limit'"),
        ([{"limit": 6}], "In layer 1: attachment must be a number"),
        ([{"attachment": -1, "limit": 6}], "In layer 1: attachment must be at least 0"),
        ([{"attachment": 1, "limit": 6, "reinstatements": 1.5}], "In layer 1: reinstatements must be a whole"),
        ([TOWER[0], {"attachment": 9}], "The layer unlimited xs 9 has no price"),
        ([], "at least one layer"),
    ],
)
def test_a_bad_layer_is_named(layers, message):
    with pytest.raises(OptionError, match=message):
        risk.price(bv.distribution("tail", xi=1.1), layers, rate=3)


def test_each_policy_has_its_own_deductible_and_limit():
    policies = pd.DataFrame({"Exposure": [9, 1, 0], "Deductible": [0.5, 2, 0], "Limit": [1, np.nan, 3]})
    expected = 20 * (0.9 * (1 / 1.5 - 1 / 2.5) + 0.1 / 3)
    options = {"policies": policies, "rate": 20, "random_seed": 1}
    assert risk.mean(LOMAX, **options) == pytest.approx(expected, rel=0.005)
    assert risk.layer_cost(LOMAX, 1, 4, **options) == pytest.approx(2 * (1 / 4 - 1 / 8), rel=0.005)
    assert "no column 'limit'" in repr(risk.mean(LOMAX, **options | {"policies": {"deductible": [1]}}))


def simulated_book(policies, years):
    """Years of those policies, by line. Each takes a draw, at which a policy's claims are as its setting's."""
    idata, rng, parts = book(), np.random.default_rng(0), []
    draws, spread = rng.integers(100, size=years), idata["posterior"]["yearly_rate_cv"].values.ravel()
    factors = rng.gamma(spread[draws] ** -2, spread[draws] ** 2)
    for row in policies.to_dict("records"):
        at = {"line": row["line"], "size": row["size"], "exposure": row["exposure"]}
        fitted = next(as_asked(Fitted.of(idata), at))
        year = np.repeat(np.arange(years), rng.poisson(fitted.year.rate[draws] * factors))
        loss = fitted.law[draws[year]].draw((len(year),), rng)[:, 0]
        paid = np.clip(loss - row["deductible"], 0, row["limit"])
        parts.append(pd.DataFrame({"year": year, "a": paid * (row["line"] == "a"), "b": paid * (row["line"] == "b")}))
    rows = pd.concat(parts).sort_values("year")
    return np.bincount(rows["year"], minlength=years), rows[["a", "b"]].to_numpy()


POLICIES = pd.DataFrame(
    {"line": list("aabb"), "size": [0, 2, 0, 2], "exposure": [2, 0.5, 0.3, 0.7], "deductible": [0, 1, 0.5, 3]}
).assign(limit=[4, 60, 10, 80])


@short
@pytest.mark.slow
def test_a_posterior_s_figures_for_next_year_s_policies_are_those_of_plain_years():
    years = plain_years(*simulated_book(POLICIES, 40_000), TOWER)
    batches = iter([{name: x[k::20] for name, x in years.items()} for k in range(20)])
    ours = by_package(book(), TOWER, 0.98, policies=POLICIES, simulations=1000, random_seed=1)
    assert_agree(ours, *by_simulation(batches.__next__, 0.98))
    one = risk.mean(book(), policies=POLICIES, at={"line": "b"}, random_seed=1)
    assert_mean(years["gross"][:, 1], one.mean)
    assert one.name.endswith("exposure = 1")


@short
@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "terms", "names"),
    [(book, {"net_of": TOWER, "by": "line"}, ["a", "b"]), (lambda: fits.posterior("claims"), {}, ["loss", "alae"])],
)
def test_a_year_s_contributions_add_up_at_each_draw(source, terms, names):
    options = {"annual": True, "draws": 20, "simulations": 500, "random_seed": 1}
    parts = risk.contributions(source(), 0.99, **terms, **options)
    whole = risk.expected_shortfall(source(), 0.99, net_of=terms.get("net_of"), **options)
    assert list(parts) == names
    np.testing.assert_allclose(sum(x.draws for x in parts.values()), whole.draws)
    assert sum(x.predictive for x in parts.values()) == pytest.approx(whole.predictive)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": POLICIES.drop(columns="line")}, "row 0 needs a value of 'line'"),
        ({"policies": POLICIES.drop(columns="exposure")}, "'exposure'"),
        ({"policies": POLICIES.assign(deductible=[0, -1, 0, 0])}, "row 1 .* 'deductible'"),
        ({"policies": POLICIES.assign(line="c")}, "No fitted row has the level 'c'"),
        ({"policies": POLICIES.assign(year=[2024, 2024, 2025, 2025])}, "several years"),
        ({"by": "size"}, "Unknown category 'size'"),
        ({"by": "line", "rate": 3}, "its own rate"),
    ],
)
def test_bad_policies_and_segments_are_refused(options, message):
    with pytest.raises((DataError, OptionError), match=message):
        risk.price(book(), TOWER, **options)


@short
@pytest.mark.slow
def test_the_flags_toml_and_the_report_give_the_same_table(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "terms").mkdir()
    pd.DataFrame(TOWER).assign(name=["=A1", "<b>", "top"]).to_csv("terms/layers.csv", index=False)
    bv.save(book(), "fit.nc")
    expected = risk.price(book(), "terms/layers.csv", by="line", draws=4, simulations=500, random_seed=0)
    assert expected.index[[0, -1]].tolist() == [("a", "=A1"), ("all", "total")]
    framed = risk.price(
        book(), "terms/layers.csv", at=pd.DataFrame({"line": ["a", "b"]}), draws=4, simulations=500, random_seed=0
    )
    pd.testing.assert_frame_equal(framed.set_index(["line", "layer"]), expected[:8])
    assert framed.attrs["notes"]

    flags = ["fit.nc", "--price", "terms/layers.csv", "--by", "line", "--draws", "4", "--simulations", "500"]
    assert main(["risk", *flags, "--quotes", "terms/layers.csv"]) == 2
    assert main(["report", *flags, "--quotes", "quotes.xlsx"]) == 0
    written = pd.read_excel("quotes.xlsx", index_col=[0, 1])
    assert written.pop("notes").count() == 1
    pd.testing.assert_frame_equal(written, expected)
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert all(text in page for text in ("Exhausts", "&lt;b&gt;", "what the layers take off"))

    (tmp_path / "terms/asked.toml").write_text(
        '[[questions]]\nprice = "layers.csv"\ndraws = 4\nsimulations = 500\n[[questions]]\nmean = true\ndraws = 4\n'
        "net_of = [{attachment = 2, limit = 5}]\n"
    )
    capsys.readouterr()
    assert main(["risk", "fit.nc", "--questions", "terms/asked.toml", "--json"]) == 0
    *rows, net = json.loads(capsys.readouterr().out)
    assert [row["premium"] for row in rows] == expected.loc["all", "premium"].tolist()
    assert "net of 5 xs 2" in net["question"]


@pytest.mark.slow
def test_a_batch_prices_again_when_its_file_of_layers_changes(tmp_path):
    def premiums(limit):
        pd.DataFrame([{"attachment": 20, "limit": limit}]).to_csv(tmp_path / "layers.csv", index=False)
        options = {"columns": "loss", "time": "date", "out": tmp_path / "out", "cores": 1, **fits.RUN}
        asked = {"price": tmp_path / "layers.csv", "draws": 10, "simulations": 2000}
        return bv.fit_many([fits.claims()], "tail", questions=asked, **options)["premium"]

    assert (premiums(10) < premiums(40)).tolist() == [True, True]


@short
def test_the_plot_s_curves_are_the_values_at_risk():
    gross, net = bv.plots.annual_loss(LOMAX, TOWER, **QUICK).lines
    for line, terms in ((gross, {"annual": True}), (net, {"net_of": TOWER})):
        assert dict(line.get_xydata())[200] == pytest.approx(risk.value_at_risk(LOMAX, 0.995, **terms, **QUICK))


@pytest.mark.slow
def test_a_year_s_table_keeps_each_covariate_under_its_own_place():
    fitted, _ = with_policies(Fitted.of(book()), POLICIES)
    table = next(as_asked(fitted, None)).year.table
    np.testing.assert_array_equal(table[[1, "deductible"]], POLICIES[["size", "deductible"]])
