"""A year's total at its atoms, and at huge rates and limits, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import OptionError
from tests.risk import fits
from tests.support import SIGMAS, assert_mean

risk = bv.risk
UNIT, HEAVY = bv.distribution("tail", xi=0), bv.distribution("tail", xi=0.2)
YEARLY = {"annual": True, "random_seed": 1}
GRID = 2e-3
"""The relative error of the grid, and of the quasi-random rows."""


@pytest.mark.parametrize("mean", [0.02, 0.5, 30, 20_000])
@pytest.mark.parametrize("payment", [1, 0.1, 1_234_567.89])
@pytest.mark.slow
def test_a_count_is_poisson_at_and_near_whole_numbers(mean, payment):
    of, options = f"{payment} * (x1 > {np.log(2)})", YEARLY | {"rate": 2 * mean}
    count = stats.poisson(risk.mean(UNIT, of=of, **options) / payment)  # That of the same simulated rows.
    assert count.mean() == pytest.approx(mean, rel=GRID)
    k = count.ppf(0.99)
    for level in (k - 1e-4, k, k + 1e-4, k + 0.5):
        assert risk.exceedance(UNIT, of, level * payment, **options) == pytest.approx(count.sf(level), rel=GRID)
    assert risk.value_at_risk(UNIT, 0.99, of=of, **options) == pytest.approx(k * payment, rel=1e-9)
    shortfall = k + count.sf(k + np.arange(2000)).sum() / 0.01
    assert risk.expected_shortfall(UNIT, 0.99, of=of, **options) == pytest.approx(shortfall * payment, rel=GRID)


@pytest.mark.parametrize("of", ["clip(x1 - 1, 0, 0.7)", "0.3 * (x1 > 1) + 0.4 * (x1 > 2)", "min(x1, 0.7) * (x1 > 0.5)"])
@pytest.mark.slow
def test_limits_and_steps_are_atoms_of_simulated_years(of):
    rows = bv.simulate(UNIT, years=200_000, rate=1.5, random_seed=1)
    paid = eval(of, {"clip": np.clip, "min": np.minimum, "x1": rows["x1"].to_numpy()})
    total = np.bincount(rows["year"], paid, 200_001)[1:].round(9)
    for level in (0.3, 0.6999, 0.7, 0.7001, 1.0, 1.4):
        assert_mean(total > level, risk.exceedance(UNIT, of, level, rate=1.5, **YEARLY))
    inside = (np.mean(total < 1.4) + np.mean(total <= 1.4)) / 2
    assert risk.value_at_risk(UNIT, inside, of=of, rate=1.5, **YEARLY) == pytest.approx(1.4, rel=1e-9)


@pytest.mark.slow
def test_a_posterior_s_count_is_poisson_at_each_draw():
    idata, options = fits.posterior("few"), {"draws": 30, "simulations": 20_000, "random_seed": 1}
    means = 3 * risk.exceedance(idata, "x1 > 1", 0.5, **options).draws
    found = risk.exceedance(idata, "x1 > 1", 2, annual=True, rate=3, **options)
    np.testing.assert_allclose(found.draws, stats.poisson(means).sf(2), atol=SIGMAS * found.simulation_error)


@pytest.mark.parametrize("rate", [300, 1e5, 1e7])
@pytest.mark.slow
def test_capital_above_the_mean_is_right_at_a_huge_rate(rate):
    # The cumulants of exponential rows are rate * k!, and the expansion is Cornish and Fisher's.
    z, spread = stats.norm.ppf(0.995), np.sqrt(2 * rate)
    wanted = spread * (z + (z * z - 1) * rate / spread**3)
    found = risk.value_at_risk(UNIT, 0.995, rate=rate, **YEARLY)
    assert found - rate == pytest.approx(wanted, abs=0.005 * wanted + SIGMAS * found.simulation_error)
    stop_loss = risk.layer_cost(UNIT, 0, aggregate_deductible=rate, aggregate_limit=1e18, rate=rate, random_seed=1)
    assert stop_loss == pytest.approx(spread * stats.norm.pdf(0), abs=0.005 * spread + SIGMAS * found.simulation_error)


def test_what_is_too_many_or_too_rare_is_refused_and_the_mean_is_not():
    with pytest.raises(OptionError, match="too many to compound"):
        risk.value_at_risk(UNIT, rate=1e12, **YEARLY)
    assert risk.mean(UNIT, rate=1e12, **YEARLY) == pytest.approx(1e12)
    with pytest.raises(OptionError, match="too rare to compute"):
        risk.value_at_risk(UNIT, 1 - 1e-14, rate=5, **YEARLY)
    for options in ({"years": 10**13, "rate": 1e-10}, {"years": 1, "rate": 1e10}):
        with pytest.raises(OptionError, match="at most 50,000,000"):
            bv.simulate(UNIT, **options)


@pytest.mark.parametrize("huge", [1e6, 1e18, 1e300])
@pytest.mark.slow
def test_a_huge_limit_is_none_and_a_huge_deductible_leaves_nothing(huge):
    options = {"rate": 50, "random_seed": 1}
    for limit in (5, None, huge):
        wanted = 50 * risk.layer_cost(HEAVY, 5, limit)
        assert risk.layer_cost(HEAVY, 5, limit, aggregate_limit=huge, **options) == pytest.approx(wanted, rel=GRID)
    restored = risk.layer_cost(HEAVY, 5, 5, reinstatements=int(min(huge, 1e15)), **options)
    assert restored.reinstatement_premium == pytest.approx(10 * risk.layer_cost(HEAVY, 5, 5), rel=GRID)
    assert risk.layer_cost(HEAVY, 5, 5, aggregate_deductible=huge, **options) < 1e-8
    assert risk.exceedance(HEAVY, "min(x1, 5)", huge, annual=True, **options) == 0
    pair = bv.distribution("logistic", xi=0.2, tau=0.3)
    assert risk.layer_cost(pair, 5, huge) == pytest.approx(risk.layer_cost(pair, 5), rel=GRID)


def test_a_tiny_rate_gives_the_tail_of_one_row():
    assert risk.exceedance(UNIT, "x1", 3, rate=1e-14, **YEARLY) == pytest.approx(1e-14 * np.exp(-3), rel=GRID, abs=0)


def test_expenses_with_no_mean_make_a_limited_treaty_infinite():
    law, terms = bv.distribution("logistic", xi=[0.3, 1.5], tau=0.0), {"rate": 3, "random_seed": 1, "simulations": 2000}
    assert risk.layer_cost(law, 1, 2, pro_rata="x2", reinstatements=1, **terms) == np.inf
    assert risk.layer_cost(law, 1, pro_rata="x1", aggregate_limit=5, **terms) < np.inf


@pytest.mark.slow
def test_a_series_has_no_total_but_that_of_its_peaks_or_of_its_years():
    data, idata = fits.days(), fits.posterior("events")
    for question in (
        lambda: risk.mean(idata, columns="a", annual=True),
        lambda: risk.value_at_risk(idata, of="a / 25.4", annual=True),
        lambda: risk.layer_cost(idata, 0, 1, columns="a", annual=True),
    ):
        with pytest.raises(OptionError, match=r"only the peak of each event.*given=\{'a'"):
            question()
    peaks = idata["observed_data"]["x"].values[:, 0]
    found = risk.mean(idata, columns="a", given={"a": 5}, draws=200, **YEARLY)
    assert "over the events' peaks" in found.name
    assert abs(found.median - peaks[peaks > 5].sum() / 20) < SIGMAS * found.draws.std()

    totals = data.groupby(data["date"].dt.year)["a"].sum().to_numpy()
    found = risk.mean(bv.fit(totals, "tail", margins="gev", **fits.RUN))
    assert abs(found.median - 365.25) < SIGMAS * found.draws.std()


@pytest.mark.slow
def test_readings_that_persist_are_not_compounded_as_independent_ones():
    x = stats.expon.rvs(size=483, random_state=0)
    data = pd.DataFrame({"month": pd.date_range("1980", periods=480, freq="MS"), "x": x[3:] + x[2:-1] + x[:-3] / 9})
    with bv.errors.collected():
        found = bv.mle(data, "tail", time="month", threshold=0.5, run_length=0)
    with pytest.raises(OptionError, match="not that of independent ones"):
        risk.value_at_risk(found, 0.9, draws=20, **YEARLY)
    mean = risk.mean(found, draws=200, **YEARLY)
    assert abs(mean.median - 12 * data["x"].mean()) < SIGMAS * mean.draws.std()
