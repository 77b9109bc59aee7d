"""Pooled groups, against exact posteriors and against the laws that made the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bvpareto_bayes as bv
from bvpareto_bayes import cli
from bvpareto_bayes.errors import DataError, MethodError, OptionError

RUN = {"random_seed": 1, "progressbar": False}
MAXIMA = {"columns": "flow", "time": "year", **RUN}
FORMULA = "(1 | site) + gp(east, north) + log(area)"
NEW = {"site": None, "area": 120, "east": 80, "north": 60}


def region(levels, years=30, correlation=0.0, seed=0):
    rng = np.random.default_rng(seed)
    scores = np.sqrt(correlation) * rng.normal(size=years) + np.sqrt(1 - correlation) * rng.normal(
        size=(len(levels), years)
    )
    flows = stats.genextreme(-0.1, 1, 0.3).ppf(special.ndtr(scores)) * np.c_[levels]
    table = pd.DataFrame(
        flows, pd.Index([f"s{k:02}" for k in range(len(levels))], name="site"), 1990 + np.arange(years)
    )
    return table.rename_axis(columns="year").stack().rename("flow").reset_index()


def level(idata, at):
    return bv.risk.return_level(idata, "flow", 100, at=at)


@pytest.fixture(scope="module")
def rivers():
    return bv.fit("rivers", covariates=FORMULA, **MAXIMA)


def test_the_posterior_is_that_of_quadrature():
    """Only the scale is pooled, and the priors pin the rest, so each site's likelihood is a curve."""
    rows = region(np.exp(np.linspace(-0.4, 0.4, 8)), 12)
    rows["flow"] += 1 - rows["site"].map(
        dict(zip(rows["site"].unique(), np.exp(np.linspace(-0.4, 0.4, 8)), strict=True))
    )
    priors = {"mu": "Normal(1, 0.0001)", "xi": "Normal(0, 0.0001)", "sigma": "LogNormal(-1, 1)"}
    options = {"covariates": {"sigma": "(1 | site)"}, "margins": "gev", "low_outliers": "none", "priors": priors}
    posterior = bv.fit(rows, columns="flow", **options, **RUN)["posterior"]
    drawn = np.log(posterior["sigma"].values) + posterior["group_effect"].values[..., 0]

    logs, usual, sds = np.linspace(-3, 1, 801), np.linspace(-2.5, 0.5, 121)[:, None], np.geomspace(0.005, 3, 80)
    curves = np.exp(stats.gumbel_r.logpdf(rows["flow"].to_numpy().reshape(8, 12, 1), 1, np.exp(logs)).sum(axis=1))
    kernel = stats.norm.pdf(logs, usual[..., None], sds[:, None])
    evidence, first, second = (kernel @ (curves * logs**power).T + 1e-300 for power in range(3))
    masses = evidence.prod(axis=-1) * stats.norm.pdf(usual, -1) * stats.halfcauchy.pdf(sds, scale=0.5) * sds
    mean, square = (np.tensordot(masses / masses.sum(), x / evidence) for x in (first, second))
    spread = np.sqrt(square - mean**2)
    # The last round has 256 draws, so its error is 1 / 16 of an sd.
    assert np.abs(drawn.mean(axis=(0, 1)) - mean).max() < 0.25 * spread.mean()
    assert drawn.std(axis=(0, 1)) == pytest.approx(spread, rel=0.18)
    assert posterior["group_sd"].mean().item() == pytest.approx(masses.sum(axis=0) @ sds / masses.sum(), rel=0.12)


@pytest.mark.parametrize("spread", [0.0, 0.3, 2.5])
def test_sites_are_covered_however_much_they_differ(spread):
    levels = np.exp(spread * np.random.default_rng(1).normal(size=30))
    idata = bv.fit(region(levels), covariates="(1 | site)", **MAXIMA)
    found, truth = level(idata, "site"), levels * stats.genextreme(-0.1, 1, 0.3).isf(0.01)
    assert idata["posterior"].attrs["converged"]
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) >= stats.binom.ppf(0.001, 30, 0.95) / 30
    assert idata["posterior"]["group_sd"].median(["chain", "draw"])[0] == pytest.approx(
        np.log(levels).std(), rel=0.1, abs=0.04
    )


def test_shared_storms_leave_the_shared_level_as_uncertain_as_one_site_does():
    rows = region(np.ones(30), correlation=0.9)
    fits = [
        bv.fit(rows, covariates="(1 | site)", **MAXIMA),
        bv.fit(rows.query("site == 's00'"), **MAXIMA),
        bv.fit(rows, columns="flow", margins="gev", covariates="(1 | site)", **RUN),
    ]
    dated, alone, undated = (each["posterior"]["mu"].std().item() for each in fits)
    assert 0.7 * alone < dated < 1.6 * alone
    assert undated < 0.3 * alone
    assert ["sandwich" in each["posterior"].attrs["notes"] for each in fits] == [True, False, False]


def test_a_new_site_follows_its_area_and_is_less_sure_than_a_gauge(rivers):
    first = bv.datasets.rivers().iloc[0]
    gauged, new = level(rivers, {"site": first["site"]}), level(rivers, first[["east", "north", "area"]])
    assert np.divide(*new.interval()) < np.divide(*gauged.interval())
    assert "site = new" in new.name
    assert level(rivers, NEW | {"area": 1200}).median / level(rivers, NEW).median == pytest.approx(10**0.8, rel=0.25)


def test_the_field_reaches_a_place_with_no_gauge():
    east = np.linspace(0, 100, 25)
    rows = region(np.exp(np.sin(east / 15))).assign(east=east.repeat(30)).query("site != 's06'")
    found = bv.risk.quantile(bv.fit(rows, covariates="(1 | site) + gp(east)", **MAXIMA), "flow", 0.5, at={"east": 25})
    low, high = found.interval() / stats.genextreme(-0.1, 1, 0.3).median() / np.exp(np.sin(25 / 15))
    assert 0.6 < low < 1 < high < 1.6


def test_each_site_can_have_its_own_trend():
    rows, slopes = region(np.ones(12), 50), np.linspace(-0.02, 0.02, 12)
    rows["flow"] *= np.exp(slopes.repeat(50) * (rows["year"] - 2015))
    idata = bv.fit(rows, covariates="(year | site)", **MAXIMA)
    at = pd.DataFrame({"site": ["s00", "s00", "s11", "s11"], "year": [1995, 2035] * 2})
    medians = bv.risk.quantile(idata, "flow", 0.5, at=at)["median"].to_numpy()
    assert np.log(medians[1::2] / medians[::2]) / 40 == pytest.approx([-0.02, 0.02], abs=3 * 0.3 / 14 / 7)


def test_a_network_that_gains_large_rivers_has_no_trend_but_a_rise_at_every_site_is_one():
    rows = region(np.geomspace(1, 100, 20), 60)
    rows = rows[rows["year"] >= 1990 + 2 * rows["site"].str[1:].astype(int)]
    assert bv.fit(rows, covariates="(1 | site)", **MAXIMA)["posterior"].attrs["converged"]
    with pytest.raises(DataError, match="rose from"):
        bv.fit(rows.assign(flow=rows["flow"] * 1.02 ** (rows["year"] - 1990)), covariates="(1 | site)", **MAXIMA)


def test_history_narrows_its_own_site(rivers):
    top = 1.2 * bv.datasets.rivers().query("site == 's03'")["flow"].max()
    idata = bv.fit("rivers", covariates=FORMULA, historical={"s03": [(1500, 1984, top)]}, **MAXIMA)
    assert level(idata, {"site": "s03"}).interval()[1] < 1.02 * top < level(rivers, {"site": "s03"}).interval()[1]


def test_the_check_names_a_site_in_other_units():
    levels = np.exp(0.2 * np.random.default_rng(2).normal(size=20))
    clean, wrong = (
        bv.fit(region(levels * x), covariates="(1 | site)", **MAXIMA) for x in (1, np.r_[35.3, np.ones(19)])
    )
    assert not any("belong" in text for text in bv.check(clean, random_seed=1).faults)
    assert "rest: s00 (high" in bv.check(wrong, random_seed=1).faults[0]


def test_a_rate_is_given_its_credibility():
    """With 300 trades, the gamma law of their rates is about that of SciPy's fit. Some of them have no claim."""
    rng, names = np.random.default_rng(3), [f"t{k:03}" for k in range(300)]
    exposure = pd.MultiIndex.from_product([names, range(2020, 2025)], names=["trade", "year"]).to_frame(index=False)
    counts = rng.poisson(rng.gamma(2, 0.5, 300).repeat(5))
    claims = exposure.loc[exposure.index.repeat(counts)].assign(loss=rng.pareto(3, counts.sum()))
    options = {"columns": "loss", "time": "year", "exposure": exposure.assign(exposure=1.0), **RUN}
    idata, totals = bv.fit(claims, "tail", covariates="(1 | trade)", **options), counts.reshape(300, 5).sum(axis=1)

    def rate(at):
        return 1 / bv.risk.return_period(idata, [1e-9], at=at).draws

    usual = totals.mean()
    k = optimize.minimize_scalar(lambda k: -stats.nbinom.logpmf(totals, k, k / (k + usual)).sum(), bounds=(0.1, 20)).x
    for total in (1, 12):
        found, exact = (
            rate({"trade": names[np.argmax(totals == total)]}),
            stats.gamma(k + total, scale=1 / (5 * k / usual + 5)),
        )
        assert (found.mean(), found.std()) == pytest.approx((exact.mean(), exact.std()), rel=0.08)
    new = rate({"trade": None, "exposure": 10})
    assert (new.mean(), new.std()) == pytest.approx((2 * usual, 2 * usual / np.sqrt(k)), rel=0.08)
    assert rate(None).mean() == pytest.approx(counts.sum() / 5, rel=0.02)
    with pytest.raises(OptionError, match="needs its exposure"):
        rate({"trade": None})


def test_a_pooled_book_is_priced_by_trade_and_by_policy():
    rng, sizes = np.random.default_rng(4), {"a": 300, "b": 100, "c": 30, "d": 10, "e": 3, "none": 0}
    trades = np.repeat(list(sizes), list(sizes.values()))
    claims = pd.DataFrame({"trade": trades, "year": rng.integers(2020, 2025, 443), "loss": rng.pareto(4, 443)})
    exposure = pd.MultiIndex.from_product([sizes, range(2020, 2025)], names=["trade", "year"]).to_frame(index=False)
    options = {"columns": "loss", "time": "year", "exposure": exposure.assign(exposure=1.0), **RUN}
    idata, layer = bv.fit(claims, "tail", covariates="(1 | trade)", **options), (0.2, 1.0)
    parts = bv.risk.layer_cost(idata, *layer, annual=True, at="trade").set_index("trade")["predictive"]
    assert parts.sum() == pytest.approx(bv.risk.layer_cost(idata, *layer, annual=True).predictive, rel=0.04)
    policies = pd.DataFrame({"trade": ["b", "none"], "exposure": [2.0, 1.0], "deductible": 0.2, "limit": 1.0})
    assert bv.risk.mean(idata, annual=True, policies=policies).predictive == pytest.approx(2 * parts["b"], rel=0.08)
    assert list(bv.risk.contributions(idata, 0.5, of="min(loss, 5)", by="trade", random_seed=1)) == list(sizes)


def test_a_shock_family_is_pooled():
    scales = np.geomspace(0.3, 3, 10)
    laws = [bv.distribution("marshall-olkin", alpha=[1, 1.5, 2], sigma=[x, x]) for x in scales]
    rows = pd.concat(pd.DataFrame(law.rvs(100, k)).assign(plant=k) for k, law in enumerate(laws))
    options = {"columns": [0, 1], "covariates": "(1 | plant)", **RUN}
    idata = bv.fit(rows, "marshall-olkin", loc=0, scale="shared", **options)
    found = bv.risk.joint_exceedance(idata, [0.3, 0.3], at="plant")
    truth = (1 + 0.3 / scales) ** -4.5
    assert np.sum((found["lower"] < truth) & (truth < found["upper"])) >= 8
    with pytest.raises(OptionError, match="fix loc="):
        bv.fit(rows, "marshall-olkin", **options)


def _changed(name, rows, value):
    table = bv.datasets.rivers()
    return table.assign(**{name: table[name].mask(table.eval(rows), value)})


@pytest.mark.parametrize(
    ("table", "formula", "message"),
    [
        (_changed("east", "index == 5", 1.0), FORMULA, "'east' changes between the rows of site 's00'"),
        (_changed("area", "index == 5", 1.0), FORMULA, "'area' changes between the rows of site 's00'"),
        (_changed("north", "site == 's04'", np.nan), FORMULA, "'north' is missing for the site 's04'"),
        (bv.datasets.rivers().query("site == 's00'"), "(1 | site)", "'site' has 1 level"),
        (bv.datasets.rivers(), "gp(east, north)", r"\(1 \| group\)"),
        (bv.datasets.rivers(), "(1 | site) + site", "both a group and a plain term"),
        (region(np.ones(10_001), 1), "(1 | site)", "the limit is 10,000"),
    ],
)
def test_bad_groups_are_named(table, formula, message):
    with pytest.raises((DataError, OptionError), match=message):
        bv.fit(table, covariates=formula, **MAXIMA)


def test_a_descriptor_typed_once_serves_for_its_site(rivers):
    idata = bv.fit(_changed("area", "site == site.shift()", np.nan), covariates=FORMULA, **MAXIMA)
    assert level(idata, NEW).median == level(rivers, NEW).median


def test_two_sites_at_one_place_keep_their_own_levels():
    rows = region([1, 3, *np.geomspace(1, 3, 8)]).assign(east=np.r_[0, 0, 1:9].repeat(30))
    found = level(bv.fit(rows, covariates="(1 | site) + gp(east)", **MAXIMA), "site")["median"]
    assert found[1] / found[0] == pytest.approx(3, rel=0.3)


def test_what_needs_one_density_is_refused(rivers):
    for call in (bv.mle, bv.build_model, bv.sample_prior):
        with pytest.raises(MethodError, match=r"[Pp]ool"):
            call("rivers", "tail", columns="flow", time="year", covariates="(1 | site)")
    with pytest.raises(DataError, match="No fitted row has the level 's3'"):
        level(rivers, {"site": "s3"})
    with pytest.raises(DataError, match="lacks a value of 'east'"):
        level(rivers, {"site": None, "area": 3})


def test_the_plots_show_the_answers(rivers):
    found, question = level(rivers, "site"), (bv.risk.return_level, "flow", 100)
    (dots,) = bv.plots.site_map(rivers, *question).collections
    assert np.array_equal(dots.get_offsets(), found[["east", "north"]])
    assert np.asarray(dots.get_array()) == pytest.approx(found["median"], rel=0.04)
    own, rows = bv.plots.pooling(rivers, *question).lines[1].get_ydata(), bv.datasets.rivers()
    for place in np.argsort(rows.groupby("site").size().to_numpy())[-3:]:
        x = rows["flow"][rows["site"] == found["site"][place]]
        alone = stats.genextreme(*stats.genextreme.fit(x, -0.1, loc=x.median(), scale=x.std())).isf(0.01)
        assert np.abs(np.log(own / alone)).min() < 0.1


@pytest.mark.slow
def test_the_command_fits_stores_answers_and_reports(rivers, tmp_path, capsys):
    path = str(tmp_path / "rivers.nc")
    assert not cli.main(
        ["fit", "rivers", "--columns=flow", "--time=year", "--covariates", FORMULA, "--seed=1", "--out", path]
    )
    assert level(bv.load(path), NEW).median == pytest.approx(level(rivers, NEW).median)
    capsys.readouterr()
    assert not cli.main(["risk", path, "--return-level", "flow", "50", "--each", "site"])
    assert capsys.readouterr().out.count("50-year level") == 40
    assert not cli.main(["risk", path, "--return-level", "flow", "50", "--at", "area=120", "east=80", "north=60"])
    assert "site = new" in capsys.readouterr().out
    page = bv.report(bv.load(path), tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("site = s39", "at each site", "own estimate"))
