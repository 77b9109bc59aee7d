"""Exposure, segments and inflation: from a list of claims to a year's price."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, InputError, OptionError, collected
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.counts import Counts
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.records.time.calendar import of_events
from tests.risk.fits import RUN

risk = bv.risk
LAWS = {"fire": stats.lomax(1.8, scale=60), "motor": stats.lomax(2.5, scale=40)}
RATES, LEVEL, LAYER = {"fire": 2.0, "motor": 4.0}, 50.0, (300, 500)
EXPOSURE = pd.DataFrame(
    [
        (year, line, 100 * growth ** (year - 2015))
        for year in range(2015, 2026)
        for line, growth in zip(LAWS, (1, 1.15), strict=True)
    ],
    columns=["year", "line", "exposure"],
)
BOOK = {
    "columns": "loss",
    "time": "year",
    "truncated": LEVEL,
    "exposure": EXPOSURE,
    "inflation": 0.06,
    "covariates": "line",
}


def book(seed=0):
    """To 2024, with 6% inflation. The laws are those of 2025, and only the claims above one level are listed."""
    rng, parts = np.random.default_rng(seed), []
    for year, line, amount in EXPOSURE[:-2].itertuples(index=False):
        loss = LAWS[line].rvs(rng.poisson(RATES[line] * amount), rng) * 1.06 ** (year - 2025)
        parts.append(pd.DataFrame({"year": year, "line": line, "loss": loss}))
    return pd.concat(parts, ignore_index=True).query("loss > @LEVEL")


CLAIMS = book()


def cost(line, year=2025, amount=None):
    amount = amount or EXPOSURE.set_index(["year", "line"]).loc[(min(year, 2025), line)].item()
    ends = np.cumsum(LAYER) / (prices := 1.06 ** (year - 2025))
    return amount * RATES[line] * prices * integrate.quad(LAWS[line].sf, *ends)[0]


def assert_holds(answer, truth, width=3):
    lower, upper = answer.interval(0.999)
    assert lower < truth < upper
    assert np.divide(*answer.interval()[::-1]) < width


def prepared(data=CLAIMS, **options):
    with collected():
        return prepare(data, "tail", BOOK | options)


@pytest.fixture(scope="module")
def idata():
    return bv.fit(CLAIMS, "tail", **BOOK, **RUN)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["known", "index", "estimated", "mle"])
def test_each_segment_is_priced_in_its_own_year_s_money_and_at_its_own_exposure(how, idata):
    index = {year: 87 * 1.06 ** (year - 2015) for year in range(2015, 2031)}
    options = {"index": {"inflation": index}, "estimated": {"inflation": None, "covariates": "year + line"}}
    if how != "known":
        idata = bv.mle(CLAIMS, "tail", **BOOK) if how == "mle" else bv.fit(CLAIMS, "tail", **BOOK | options[how], **RUN)
    whole = risk.layer_cost(idata, *LAYER, annual=True)
    assert whole.name.endswith("at year = 2025 and exposure = 504.6")
    assert_holds(whole, sum(map(cost, LAWS)))
    for line in LAWS:
        assert_holds(risk.layer_cost(idata, *LAYER, annual=True, at={"line": line}), cost(line))
    assert_holds(risk.layer_cost(idata, *LAYER, annual=True, at={"line": "fire", "year": 2016}), cost("fire", 2016))
    later = risk.layer_cost(idata, *LAYER, annual=True, at={"line": "motor", "year": 2027, "exposure": 900})
    assert_holds(later, cost("motor", 2027, 900), 3)
    assert later.observed == pytest.approx(later.median, rel=0.3)
    if how == "estimated":
        lower, upper = np.quantile(idata["posterior"]["sigma_effect"].sel(sigma_term="year"), [0.001, 0.999])
        assert lower < np.log(1.06) < upper < lower + 0.2


def test_the_burning_cost_is_on_the_footing_of_its_price(idata):
    at = {"line": "motor", "year": 2026, "exposure": 500}
    motor, amounts = (
        CLAIMS.query("line == 'motor'"),
        EXPOSURE[:-2].query("line == 'motor'").set_index("year")["exposure"],
    )
    paid = np.clip(motor["loss"] * 1.06 ** (2026 - motor["year"]) - LAYER[0], 0, LAYER[1])
    found = risk.layer_cost(idata, *LAYER, annual=True, at=at, draws=8)
    assert found.observed == pytest.approx(paid.sum() * 500 / amounts.sum(), rel=1e-6)
    yearly = np.minimum(paid.groupby(motor["year"]).sum() * 500 / amounts, 3 * LAYER[1])
    assert risk.layer_cost(idata, *LAYER, reinstatements=2, at=at, draws=8).observed == pytest.approx(yearly.mean())


def test_the_segments_add_up_to_the_book_and_follow_their_exposure(idata):
    ask = {"annual": True, "draws": 200}
    whole, *parts = (risk.layer_cost(idata, *LAYER, **ask, at=at) for at in (None, *({"line": x} for x in LAWS)))
    assert whole.median == pytest.approx(sum(part.median for part in parts), rel=0.02)
    doubled = risk.layer_cost(idata, *LAYER, **ask, at={"line": "fire", "exposure": 200})
    np.testing.assert_allclose(doubled.draws, 2 * parts[0].draws)
    with collected():
        rows = bv.simulate(idata, years=2000, at={"line": "fire"}, random_seed=1)
    paid = np.clip(rows["loss"] - LAYER[0], 0, LAYER[1]).groupby(rows["year"]).sum()
    assert paid.mean() == pytest.approx(parts[0].mean, abs=4.5 * np.hypot(paid.sem(), stats.sem(parts[0].draws)))


@pytest.mark.parametrize(
    ("family", "options"),
    [("tail", {"columns": ["a", "b"], "margins": "gpd"}), ("block-basu", {"loc": 0}), ("lomax", {"columns": "a"})],
)
def test_in_any_family_a_later_year_is_the_same_law_in_other_money(family, options):
    rows = pd.DataFrame(bv.distribution("block-basu", [1, 2, 2]).rvs(300, 0), columns=["a", "b"])
    year = np.random.default_rng(0).integers(2010, 2020, len(rows))
    data = rows.mul(1.1 ** (year - 2019), axis=0).assign(year=year)
    with collected():
        found, plain = bv.mle(data, family, time="year", inflation=0.1, **options), bv.mle(rows, family, **options)
        now, later = (risk.quantile(found, 0, 0.99, at={"year": year}) for year in (2019, 2022))
        assert now.median == pytest.approx(risk.quantile(plain, 0, 0.99).median, rel=1e-3)
        np.testing.assert_allclose(later.draws, 1.1**3 * now.draws)
        if family != "lomax":
            now, later = (risk.value_at_risk(found, 0.5, at={"year": year}, draws=4).draws for year in (2019, 2022))
            np.testing.assert_allclose(later, 1.1**3 * now, rtol=1e-3)


def test_the_regression_is_the_negative_binomial_one():
    rng = np.random.default_rng(0)
    z, exposure = rng.normal(size=200), rng.lognormal(3, 1, 200)
    z = (z - z.mean()) / z.std()
    counts = rng.poisson(exposure * np.exp(0.3 * z) * rng.gamma(4, 0.25, 200))

    def deviance(x):
        size = np.exp(-2 * x[2])
        return -stats.nbinom.logpmf(counts, size, size / (size + exposure * np.exp(x[0] + x[1] * z))).sum()

    best = optimize.minimize(deviance, [0.0, 0.0, -1.0])
    terms, places = np.column_stack([np.ones(200), z]), np.arange(200)
    points, spreads = Counts(terms, exposure, places, terms * counts[:, None], places, np.ones(200)).draws(20_000, rng)
    steps = 0.01 * np.eye(3)
    bends = [
        [deviance(best.x + a + b) - deviance(best.x + a) - deviance(best.x + b) + best.fun for a in steps]
        for b in steps
    ]
    draws, errors = np.column_stack([points, np.log(spreads[0])]), 0.01 * np.sqrt(np.diag(np.linalg.inv(bends)))
    # A posterior's centre differs from a maximum by a share of its error that falls as the root of the number.
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - best.x), 3 * errors / np.sqrt(200))
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.15)


@given(share=st.floats(0.1, 0.9), line=st.sampled_from(list(LAWS)), last=st.integers(2015, 2020))
def test_blank_amounts_change_no_segment_s_rate(share, line, last):
    whole = book().assign(loss=lambda x: np.random.default_rng(0).exponential(size=len(x)))
    blank = (whole["line"] == line) & (whole["year"] <= last) & (np.arange(len(whole)) % 10 < 10 * share)
    plain = {"truncated": None, "inflation": None, "covariates": {"xi": "line + 1"}, "margins": "gpd", "threshold": 1}
    models = (prepared(data, **plain) for data in (whole, whole.assign(loss=whole["loss"].mask(blank))))
    first, second = (Occurrence(x.sample, x.terms).by_cell().groupby("segment").sum() for x in models)
    np.testing.assert_allclose(second["expected"] / second["exposure"], first["expected"] / first["exposure"], rtol=0.2)


def test_a_table_of_policies_is_added_up_and_a_series_is_by_year():
    halves = pd.concat([EXPOSURE.assign(policy=k, exposure=EXPOSURE["exposure"] / 2) for k in range(2)])
    policies = halves.rename(columns={"exposure": "Premium", "year": "Year "})
    expected = prepared().sample.calendar.exposure
    assert prepared(exposure=policies, exposure_column="premium").sample.calendar.exposure == expected
    assert prepared(exposure=EXPOSURE.set_index(["year", "line"])["exposure"]).sample.calendar.exposure == expected
    yearly = EXPOSURE.groupby("year")["exposure"].sum()
    ways = yearly, yearly.to_dict(), yearly.rename(index=str).to_dict(), yearly.rename_axis(None).rename(None)
    ways += (yearly.set_axis(pd.to_datetime(yearly.index.astype(str), format="%Y")),)
    first, *rest = (prepared(exposure=each, covariates="line + 1").sample.calendar.exposure for each in ways)
    assert all(each == first for each in rest)


FEW = pd.DataFrame({"year": np.arange(60) // 3 + 2000, "loss": stats.lomax(2).rvs(60, 0)})
PLAIN = {"truncated": None, "inflation": None, "covariates": None}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLAIMS, {"exposure": EXPOSURE.query("year != 2018")}, "no exposure: .*fire, 2018"),
        (CLAIMS, {"exposure": EXPOSURE.query("line == 'fire' or year > 2015")}, "no exposure: 'motor, 2015'"),
        (CLAIMS, {"exposure": EXPOSURE.replace({"line": {"motor": "Motor"}})}, "written alike"),
        (
            CLAIMS,
            {"exposure": EXPOSURE.assign(exposure=lambda x: x["exposure"] - 110)},
            "Row 0, of year 2015.*negative",
        ),
        (CLAIMS, {"exposure": EXPOSURE.iloc[np.r_[:22, 4]].reset_index(drop=True)}, "Row 22, of year 2017, repeats"),
        (CLAIMS, {"exposure": EXPOSURE.mask(EXPOSURE == 100)}, "lacks a year, an amount"),
        (CLAIMS, {"exposure": EXPOSURE.assign(cover=1.0).rename(columns={"exposure": "x"})}, "exposure_column="),
        (CLAIMS, {"exposure": pd.concat([EXPOSURE, EXPOSURE[-1:].assign(line="cyber")])}, "2025 is in a new segment"),
        (CLAIMS, {"exposure": [1, 2]}, "a mapping or a Series by year"),
        (CLAIMS, {"time": None}, "with time="),
        (CLAIMS, {"inflation": {year: 100 + year % 100 for year in range(2016, 2025)}}, "lacks 2015"),
        (CLAIMS, {"inflation": dict.fromkeys(range(2015, 2025), 0.06)}, "running product"),
        (CLAIMS, {"inflation": {year: 1.06 ** (2025 - year) for year in range(2015, 2025)}}, "reciprocals"),
        (CLAIMS, {"inflation": 6}, "0.06 for 6%"),
        (CLAIMS, {"truncated": None}, "fixed reporting level.*truncated=50"),
        (CLAIMS, {"exposure": None}, "number of high values"),
        (FEW, PLAIN | {"exposure": dict.fromkeys(range(2000, 2021), 1)}, "observed, pass years=21.*to come, years=20"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        prepared(data, **options)


@pytest.mark.parametrize("years", [20, 21])
def test_the_years_say_whether_a_last_year_with_no_claim_is_past(years):
    calendar = prepared(FEW, **PLAIN, exposure=dict.fromkeys(range(2000, 2021), 1), years=years).sample.calendar
    assert (calendar.span, calendar.latest) == ((2000, 1999 + years), 2020)


def test_a_part_of_a_year_has_that_part_of_its_exposure():
    dates = pd.Timestamp("2015") + pd.to_timedelta(np.random.default_rng(0).random(1100) * 5.5 * 365.25, "D")
    data = pd.DataFrame({"date": dates, "loss": stats.lomax(2).rvs(1100, 0)})
    model = prepared(data, **PLAIN, time="date", exposure=dict.fromkeys(range(2015, 2021), 10))
    assert Occurrence(model.sample, model.terms).observed.sum() == pytest.approx(55, rel=0.01)


def test_a_setting_that_the_fit_cannot_answer_is_named(idata):
    with pytest.raises(OptionError, match=r"Unknown covariate 'premium'.*exposure"):
        risk.mean(idata, at={"premium": 3})
    with pytest.raises(OptionError, match="exposure must be positive"):
        risk.mean(idata, at={"exposure": 0})
    found = bv.mle(CLAIMS, "tail", **BOOK | {"inflation": {year: 1.06 ** (year - 2015) for year in range(2015, 2025)}})
    with pytest.raises(DataError, match="index of inflation lacks 2025"):
        risk.mean(found)


@pytest.mark.slow
def test_check_finds_a_mix_that_the_exposure_lacks_and_a_year_that_is_not_whole(idata):
    sound = bv.check(idata, random_seed=1)
    assert sound.table.loc[["count", "trend in counts"], "passed"].all()
    assert sound.counts["exposure"].sum() == pytest.approx(EXPOSURE["exposure"][:-2].sum())
    yearly = {"exposure": EXPOSURE.groupby("year")["exposure"].sum(), "covariates": "line + 1"}
    assert "The counts of motor have a trend" in repr(bv.check(bv.fit(CLAIMS, **BOOK | yearly, **RUN), random_seed=1))
    late = CLAIMS[(CLAIMS["year"] < 2024) | (CLAIMS.index % 3 == 0)]
    found = bv.check(bv.fit(late, **BOOK | {"covariates": "line + 1"}, **RUN), random_seed=1)
    assert "The year 2024 has" in " ".join(found.faults)
    dots = bv.plots.counts(idata, ax=Figure().add_subplot()).collections[2].get_offsets()
    np.testing.assert_allclose(dots, sound.counts.query("segment == 'fire'")[["exposure", "observed"]])


@pytest.mark.slow
def test_the_quantile_plot_of_a_book_shows_its_claims_above_the_threshold(idata):
    model, seen = np.log(bv.plots.qq(idata, ax=Figure().add_subplot()).collections[0].get_offsets().data).T
    assert len(seen) > 50
    assert np.median(np.abs(seen - model)) < 3 / np.sqrt(len(seen))


@pytest.mark.slow
def test_the_command_batches_and_toml_take_them_as_files(idata, tmp_path, capsys):
    claims, amounts, result = (str(tmp_path / name) for name in ("claims.csv", "exposure.csv", "fit.nc"))
    CLAIMS.to_csv(claims, index=False)
    EXPOSURE.to_csv(amounts, index=False, sep=";", decimal=",")
    flags = ["--columns", "loss", "--time", "year", "--truncated", "50", "--covariates", "line", "--seed", "1"]
    assert main(["fit", claims, *flags, "--exposure", amounts, "--inflation", "6%", "--out", result]) == 0
    capsys.readouterr()
    question = ["--layer", "300", "500", "--annual", "--lifetime", "loss=5000", "--years", "2025..2029"]
    assert main(["risk", result, *question, "--at", "line=fire", "exposure=120", "--json"]) == 0
    layer, life = json.loads(capsys.readouterr().out)
    assert layer["median"] == risk.layer_cost(idata, *LAYER, annual=True, at={"line": "fire", "exposure": 120}).median
    assert life["lower"] < -np.expm1(-240 * LAWS["fire"].sf(5000 / 1.06 ** np.arange(5)).sum()) < life["upper"]
    assert main(["report", result]) == 0
    assert "should lie within their bars" in (tmp_path / "fit.html").read_text("utf-8")

    data = 'source = "claims.csv"\nby = "line"\ncolumns = "loss"\ntime = "year"\ntruncated = 50\ninflation = 0.06\n'
    asked = "[[questions]]\nlayer = [300, 500]\nannual = true\n"
    (tmp_path / "book.toml").write_text(f'[data]\n{data}exposure = "exposure.csv"\n{asked}')

    def run():
        assert main(["run", str(tmp_path / "book.toml"), "--out", str(tmp_path / "out"), "--cores", "1"]) == 0
        return pd.read_csv(tmp_path / "out" / "answers.csv")

    before = run()
    np.testing.assert_allclose(before["median"], [cost(line) for line in LAWS], rtol=0.5)
    EXPOSURE.assign(exposure=EXPOSURE["exposure"] * (1 + (EXPOSURE["year"] == 2025))).to_csv(amounts, index=False)
    np.testing.assert_allclose(run()["median"], 2 * before["median"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [["level"], ["level", "wave"]])
def test_the_events_of_a_series_follow_any_covariate_through_a_design_life(columns):
    days, law, rng = pd.date_range("1970", "2019-12-31"), stats.gumbel_r(1, 0.1), np.random.default_rng(0)
    mean = 0.6 * (np.arange(len(days)) / len(days)) ** 2
    series = pd.DataFrame({"date": days, "mean": mean, "level": mean + law.rvs(len(days), rng)})
    series["wave"] = rng.exponential(size=len(days))
    family = "tail" if len(columns) == 1 else "gaussian"
    idata = bv.fit(series, family, columns=columns, time="date", run_length="1D", covariates="mean", **RUN)
    years = idata["constant_data"]["year"].values
    assert 0.4 < np.mean(years < 1995) < 0.6  # A fixed level would select the late years alone.
    for rise in (0, 0.7):
        assert_holds(risk.return_level(idata, "level", 20, at={"mean": rise}), rise + law.isf(1 / 365.25 / 20), 1.3)
    path = np.linspace(0.5, 0.7, 10)
    found = risk.lifetime_exceedance(idata, {"level": 2.4}, pd.DataFrame({"mean": path}))
    assert_holds(found, -np.expm1(365.25 * law.logcdf(2.4 - path).sum()), np.inf)


@pytest.mark.parametrize("rate", [3, [0, 9, 1, 2, 14, 0, 3]])
def test_a_lifetime_is_that_of_simulated_years(rate):
    law = bv.distribution("tail", xi=0.1)
    rows = bv.simulate(law, years=100_000, rate=rate, random_seed=1)
    share = ((rows["year"][rows["x1"] > 2] - 1) // 4).nunique() / 25_000
    assert risk.lifetime_exceedance(law, [2], 4, rate=rate) == pytest.approx(share, abs=4.5 * 0.5 / np.sqrt(25_000))


def test_the_lifetime_of_annual_maxima_follows_their_trend():
    years = np.arange(1960, 2020)
    data = pd.DataFrame({"year": years, "x": stats.gumbel_r.rvs(5 + 0.02 * (years - 1960), size=60, random_state=0)})
    found = bv.mle(data, "tail", time="year", margins="gev", covariates={"mu": "year"})
    each = [risk.joint_exceedance(found, [10], at={"year": year}).draws for year in range(2020, 2030)]
    for life in (10, range(2020, 2030), "2020..2029"):
        answer = risk.lifetime_exceedance(found, [10], life)
        np.testing.assert_allclose(answer.draws, 1 - np.prod(1 - np.array(each), axis=0), atol=1e-12)
    assert answer.name == "P(x > 10, at least once in the 10 years from 2020 to 2029)"
    assert Fitted.of(found).year.occurrence.calendar.regular


@pytest.mark.parametrize("whole", [True, False])
def test_years_with_no_event_are_no_gap_where_events_are_rare(whole):
    for seed in range(20):
        times = np.sort(np.random.default_rng(seed).uniform(1920, 2020, 100))
        assert of_events(np.floor(times) + 0.5 if whole else times, None).years == pytest.approx(100, abs=10)


def test_policies_are_of_the_year_that_their_table_names(idata):
    policies = pd.DataFrame(
        {"line": ["fire"], "exposure": 450, "deductible": LAYER[0], "limit": LAYER[1], "Year": 2032}
    )
    options = {"policies": policies, "draws": 200, "random_seed": 1}
    for at, year in ((None, 2032), ({"year": 2026}, 2026)):
        found = risk.mean(idata, at=at, **options)
        assert f"year = {year}" in found.name
        assert_holds(found, cost("fire", year, 450))


@pytest.mark.parametrize("name", ["year", "Year"])
def test_under_a_trend_a_quote_is_for_the_last_year_and_other_answers_say_that_they_are_not(name):
    years = np.repeat(np.arange(2015, 2025), 200)
    claims = pd.DataFrame({name: years, "loss": LAWS["fire"].rvs(len(years), 0) * 1.2 ** (years - 2025)})
    idata = bv.fit(claims, "tail", columns="loss", time=name, covariates=name, **RUN)
    quotes = risk.price(idata, [dict(zip(("attachment", "limit"), LAYER, strict=True))], draws=200, random_seed=1)
    last, average = (risk.layer_cost(idata, *LAYER, annual=True, at=at, draws=200) for at in ({name: 2024}, None))
    assert quotes["cost"].iloc[0] == pytest.approx(last.predictive, rel=0.01)
    assert "year = 2024" in " ".join(quotes.attrs["notes"]).lower()
    assert last.median > 1.2 * average.median
    assert "an average year of 2015 to 2024" in repr(average)
