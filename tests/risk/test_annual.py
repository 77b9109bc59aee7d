"""A year's total and its treaties, against Panjer's recursion and plain simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import OptionError
from tests.risk import fits
from tests.support import assert_mean

risk = bv.risk
PAIR = bv.distribution("logistic", sigma=[10, 2], xi=0.3, tau=0.3)


def panjer(severity, rate, top, points=6000):
    """The levels up to ``top``, and the chance that a Poisson total exceeds each. ``severity`` is E[min(X, x)]."""
    x = np.arange(points + 1) * top / points
    slopes = np.diff(severity(x)) / x[1]
    masses, found = -np.diff(slopes, prepend=1.0), np.zeros(points)
    found[0], weighted = np.exp(rate * (masses[0] - 1)), rate * np.arange(points) * masses
    for k in range(1, points):
        found[k] = weighted[k:0:-1] @ found[:k] / k
    return x[:-1], 1 - np.cumsum(found)


def lomax(index):
    return bv.distribution("tail", sigma=1 / index, xi=1 / index), lambda x: (1 - (1 + x) ** (1 - index)) / (index - 1)


@pytest.mark.parametrize("rate", [0.5, 12, 500])
@pytest.mark.parametrize("index", [1.3, 2.2, 5])
@pytest.mark.slow
def test_annual_figures_are_within_one_percent_of_panjer_s_recursion(index, rate):
    (law, limited), options = lomax(index), {"annual": True, "rate": rate, "simulations": 30_000, "random_seed": 1}
    at_risk = risk.value_at_risk(law, 0.995, **options)
    x, beyond = panjer(limited, rate, 1.1 * at_risk)
    assert at_risk == pytest.approx(np.interp(-0.005, -beyond, x + x[1] / 2), rel=0.01)
    start = x[np.argmax(beyond < 0.01)]
    shortfall = start + (rate / (index - 1) - x[1] * beyond[x < start].sum()) / 0.01
    assert risk.expected_shortfall(law, 0.99, **options) == pytest.approx(shortfall, rel=0.01)
    assert risk.exceedance(law, "x1", start + x[1] / 2, **options) == pytest.approx(beyond[x == start][0], rel=0.01)

    low = float(risk.quantile(law, 0, 1 - min(0.5, 2 / rate)))
    x, beyond = panjer(lambda x: limited(low + np.minimum(x, 2 * low)) - limited(low), rate, 8 * low, 2000)
    found = risk.layer_cost(law, low, 2 * low, aggregate_deductible=2 * low, reinstatements=2, **options)
    assert found == pytest.approx(x[1] * beyond[500:].sum(), rel=0.01)
    assert found.reinstatement_premium == pytest.approx(x[1] * beyond[500:1500].sum() / (2 * low), rel=0.01)


def test_a_treaty_s_cost_is_gemact_s():
    # By gemact 1.3.0: benchmarks.treaties.by_gemact(0.5, 0.5, 20, 2, 5, 3, 15).
    law, _ = lomax(2)
    found = risk.layer_cost(law, 2, 5, aggregate_deductible=3, aggregate_limit=15, rate=20, random_seed=1)
    assert found == pytest.approx(2.072692, rel=1e-3)


@pytest.mark.parametrize("counts", [[9, 12, 8, 11, 10, 10], [2, 25, 6, 19, 3, 5]])
@pytest.mark.slow
def test_a_programme_is_that_of_simulated_years(counts):
    years, options = 60_000, {"rate": counts, "simulations": 30_000, "random_seed": 1}
    rows = bv.simulate(PAIR, years=years, rate=counts, random_seed=1)
    variance = rows.groupby("year").size().reindex(range(1, years + 1), fill_value=0).var()
    assert (variance > 30) == (max(counts) > 20)
    loss = np.minimum(rows["x1"], 70)
    own, load = np.clip(loss - 20, 0, 40), 1 + rows["x2"] / loss
    total, so_far = np.bincount(rows["year"], own * load, years + 1)[1:], own.groupby(rows["year"]).cumsum()
    paid = np.clip(so_far - 15, 0, 80) - np.clip(so_far - own - 15, 0, 80)
    terms = {"of": "min(x1, 70)", "pro_rata": "x2", "aggregate_deductible": 15, "reinstatements": 1}
    found = risk.layer_cost(PAIR, 20, 40, **terms, **options)
    assert_mean(np.bincount(rows["year"], paid * load, years + 1)[1:], found)
    assert_mean(np.clip(np.bincount(rows["year"], own, years + 1)[1:] - 15, 0, 40) / 40, found.reinstatement_premium)
    assert_mean(total, risk.layer_cost(PAIR, 20, 40, of="min(x1, 70)", pro_rata="x2", annual=True, **options))
    total = np.bincount(rows["year"], rows["x1"] + rows["x2"], years + 1)[1:]
    assert_mean(total, risk.mean(PAIR, annual=True, **options))
    assert_mean(total <= risk.value_at_risk(PAIR, 0.99, annual=True, **options), 0.99)


@pytest.mark.slow
def test_the_predictive_value_at_risk_has_the_error_of_the_rate_and_of_the_sizes():
    idata = fits.posterior("shocks")
    rows = bv.simulate(idata, years=30_000, random_seed=1)
    assert (rows.groupby("year")["draw"].nunique() == 1).all()
    total = np.bincount(rows["year"], rows["x1"], 30_001)[1:]
    found = risk.value_at_risk(idata, 0.9, columns="x1", annual=True, random_seed=1)
    assert_mean(total <= found.predictive, 0.9)
    per_row, yearly = (risk.layer_cost(idata, 1, 2, annual=annual, draws=4000).draws for annual in (False, True))
    np.testing.assert_allclose(yearly / per_row, idata["posterior"]["yearly_rate"].values.ravel())


@pytest.mark.slow
def test_rows_at_fixed_steps_have_a_fixed_count():
    data = pd.DataFrame(
        {"month": pd.date_range("1980", periods=480, freq="MS"), "x": stats.expon.rvs(size=480, random_state=0)}
    )
    found = bv.mle(data, "tail", time="month", threshold=0.1)
    rows = bv.simulate(found, years=20_000, random_seed=1)
    assert rows.groupby("year").size().value_counts(normalize=True)[12] > 0.99
    at_risk = risk.value_at_risk(found, 0.9, annual=True, draws=200, simulations=2000, random_seed=1)
    assert_mean(rows.groupby("year")["x"].sum() <= at_risk.predictive, 0.9)


@pytest.mark.slow
def test_the_total_of_many_like_rows_keeps_its_small_spread():
    x = stats.norm(100, 3).rvs(3650, random_state=0)
    found = bv.mle(pd.DataFrame({"day": pd.date_range("2001", periods=3650), "x": x}), "tail", time="day")
    low, high = (risk.value_at_risk(found, q, annual=True, draws=20, random_seed=1).median for q in (0.01, 0.99))
    assert high - low == pytest.approx(2 * stats.norm.ppf(0.99) * x.std() * np.sqrt(365), rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is of the rows")
def test_a_share_of_a_fixed_count_is_binomial():
    x = stats.gumbel_r(10, 2).rvs(120, random_state=0)
    found = bv.mle(pd.DataFrame({"year": 1900 + np.arange(120), "x": x}), "tail", time="year", margins="gev")
    yearly = risk.exceedance(found, "x", 14, given={"x": 10}, annual=True, draws=4, simulations=8000, random_seed=1)
    assert yearly.median == pytest.approx(risk.joint_exceedance(found, [14]).median, rel=0.01)

    months = pd.DataFrame(
        bv.distribution("block-basu", [1, 1, 1]).rvs(840, 0),
        pd.date_range("1950", periods=840, freq="MS", name="month"),
    )
    kept = bv.fit(months, "block-basu", time="month", threshold=0.4, random_seed=1)
    counts, share = np.bincount(bv.simulate(kept, years=20_000, random_seed=1)["year"])[1:], Fitted.of(kept).rows / 840
    assert counts.var() == pytest.approx(12 * share * (1 - share), rel=0.06)


@pytest.mark.slow
@settings(max_examples=8)
@given(cuts=st.lists(st.floats(1, 60), min_size=2, max_size=2, unique=True))
@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")
def test_stacked_layers_add_up_at_each_draw(cuts):
    (low, high), idata, options = (
        sorted(cuts),
        fits.posterior("claims"),
        {"draws": 4, "simulations": 300, "random_seed": 1},
    )

    def costs(ends):
        return [ends(a, b - a).draws for a, b in ((low, high), (high, 90), (low, 90))]

    for first, second, both in (
        costs(lambda a, width: risk.layer_cost(idata, a, width, of="min(loss, 70)", pro_rata="alae", **options)),
        costs(lambda a, w: risk.layer_cost(idata, 40, 30, aggregate_deductible=a, aggregate_limit=w, **options)),
    ):
        np.testing.assert_allclose(first + second, both, rtol=1e-9)


@pytest.mark.slow
def test_the_burning_cost_is_the_data_s_own_and_allows_for_caps():
    data, idata = fits.claims(), fits.posterior("claims")
    paid, options = np.clip(data["loss"] + data["alae"] - 30, 0, 50), {"draws": 20, "random_seed": 1}
    assert risk.layer_cost(idata, 30, 50, **options).observed == pytest.approx(paid.mean())
    assert risk.layer_cost(idata, 30, 50, annual=True, **options).observed == pytest.approx(paid.sum() / 12, rel=0.01)
    yearly = np.minimum(paid.groupby(data["date"].dt.year).sum(), 100).mean()
    assert risk.layer_cost(idata, 30, 50, reinstatements=1, **options).observed == pytest.approx(yearly)
    own, year = np.clip(data["loss"] - 20, 0, 30), data["date"].dt.year
    so_far = own.iloc[np.argsort(data["date"], kind="stable")].groupby(year).cumsum()
    with_expenses = (so_far.clip(upper=60) - (so_far - own).clip(upper=60)) * (1 + data["alae"] / data["loss"])
    found = risk.layer_cost(idata, 20, 30, pro_rata="alae", reinstatements=1, **options)
    assert found.observed == pytest.approx(with_expenses.sum() / 12)
    other_years = risk.layer_cost(idata, 30, 50, reinstatements=1, rate=70, **options)
    assert other_years.observed is None
    assert f"Before the aggregate terms, the burning cost is {70 * paid.mean():.4g}." in repr(other_years)
    assert risk.joint_exceedance(idata, [20, 4]).observed == pytest.approx(np.mean((data.loss > 20) & (data.alae > 4)))
    assert "The data themselves show" in repr(risk.exceedance(idata, "loss + alae", 50, **options))

    x = stats.expon.rvs(size=20_000, random_state=0)
    limits = np.resize([1.0, 2.0, np.inf], len(x))
    capped = bv.mle(np.minimum(x, limits), "tail", censored=x > limits, threshold=0.5)
    # A third of the rows can show the whole layer, which bounds the error.
    error = np.clip(x - 1, 0, 2).std() / np.sqrt(len(x) / 3)
    assert risk.layer_cost(capped, 1, 2, draws=2).observed == pytest.approx(np.exp(-1) - np.exp(-3), abs=4.5 * error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"annual": True}, "needs the number of rows in a year"),
        ({"reinstatements": 1}, "needs the number of rows in a year"),
        ({"rate": 3}, "needs annual=True"),
        ({"rate": [1.5, 2], "annual": True}, "whole counts"),
        ({"rate": 3, "reinstatements": 1, "aggregate_limit": 9}, "no aggregate_limit"),
        ({"rate": 3, "aggregate_deductible": -1}, "at least 0"),
        ({"columns": ["x1", "x2"], "pro_rata": "x2"}, "cannot be on it too"),
        ({"columns": "x1", "of": "x1 * 2"}, "not both"),
        ({"pro_rata": "alae"}, "Unknown column"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        risk.layer_cost(PAIR, 1, 2, **options)


def test_a_year_of_negative_rows_and_bad_simulations_are_refused():
    with pytest.raises(OptionError, match="not negative"):
        risk.value_at_risk(PAIR, of="x1 - x2", annual=True, rate=3, simulations=500)
    with pytest.raises(OptionError, match="not negative"):
        risk.value_at_risk(bv.distribution("tail", xi=1.3, threshold=-5), 0.5, annual=True, rate=5, simulations=500)
    for options, message in (({}, "Give size"), ({"years": 5}, "rows in a year"), ({"size": 10**9}, "limit")):
        with pytest.raises(OptionError, match=message):
            bv.simulate(PAIR, **options)


@pytest.mark.slow
def test_the_flags_toml_batches_and_the_report_ask_the_same(tmp_path, capsys):
    idata, path = fits.posterior("claims"), str(tmp_path / "fit.nc")
    bv.save(idata, path)
    terms = {"of": "min(loss, 70)", "pro_rata": "alae", "reinstatements": 1, "draws": 50}
    expected = risk.layer_cost(idata, 20, 40, **terms, random_seed=0)
    flags = [word for name, value in terms.items() for word in (f"--{name.replace('_', '-')}", str(value))]
    assert main(["risk", path, "--layer", "20", "40", "--contributions", "0.9", *flags, "--json"]) == 0
    layer, *parts = json.loads(capsys.readouterr().out)
    assert (layer["median"], layer["observed"]) == (expected.median, expected.observed)
    assert layer["reinstatement_premium"] == expected.reinstatement_premium.median
    assert [part["question"].split()[3] for part in parts] == ["loss", "alae"]

    (tmp_path / "asked.toml").write_text(
        '[[questions]]\nexceedance = ["loss + alae", 900]\nannual = true\ndraws = 50\n'
    )
    assert main(["risk", path, "--questions", str(tmp_path / "asked.toml")]) == 0
    assert "P(a year's total of loss + alae > 900)" in capsys.readouterr().out
    questions = [{"layer": [20, 40], **terms}, {"contributions": 0.9, "draws": 50}]
    table = bv.fit_many([fits.claims()], "logistic", time="date", questions=questions, cores=1, random_seed=1)
    assert table["observed"].tolist()[0] == expected.observed
    assert len(table) == 3
    assert "reinstatement premium" in bv.report(
        fits.posterior("claims").isel(draw=slice(100)), tmp_path / "a.html", questions=questions
    ).read_text("utf-8")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.slow
def test_the_command_writes_what_simulate_gives(suffix, tmp_path):
    idata, out = fits.posterior("trend"), tmp_path / f"rows.{suffix}"
    bv.save(idata, tmp_path / "fit.nc")
    flags = ["--years", "3000", "--at", "date=2030", "--seed", "1", "--out", str(out)]
    assert main(["simulate", str(tmp_path / "fit.nc"), *flags]) == 0
    expected = bv.simulate(idata, years=3000, at={"date": 2030}, random_seed=1)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{suffix}")(out), expected)
    # The scales have grown by 2% a year since the middle of the record, and the low values with them.
    assert expected[["a", "b"]].min(axis=1).median() > 1.25 * idata["observed_data"]["x"].min("margin").median()
    for level in (3, 7):
        found = risk.joint_exceedance(idata, [level, 4], at={"date": 2030})
        share = np.mean((expected["a"] > level) & (expected["b"] > 4))
        assert share == pytest.approx(found.mean, abs=4.5 * np.hypot(found.draws.std() / np.sqrt(1000), 0.003))


def test_a_question_s_name_keeps_a_typed_level_and_shortens_a_computed_one():
    law = bv.distribution("logistic", sigma=1e4, xi=0.2, tau=0.3)
    found = risk.joint_exceedance(law, [1_234_567.89, 1000 * np.pi])
    assert found.name == "P(x1 > 1,234,567.89 and x2 > 3,141.6)"
