"""Any function of a row, against quadrature, closed forms and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import ConvergenceWarning, DataError, OptionError
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.risk.expressions import expression_of
from tests.analysis.cases import TRUTHS
from tests.risk import fits
from tests.support import SIGMAS, assert_mean

risk = bv.risk
LAWS = {name: bv.distribution(name, sigma=[1, 3], xi=[0.5, 0.2], zeta=[0.3, 0.6], tau=0.4) for name in COPULAS}
LAWS |= {"negative": bv.distribution("gaussian", sigma=[1, 3], xi=[0.5, 0.2], zeta=[0.3, 0.6], tau=-0.5)}
LAWS |= {name: bv.distribution(name, **truth, sigma=[1, 7]) for name, truth in TRUTHS.items()}
QUICK = {"simulations": 12_000, "random_seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.ConvergenceWarning")


def whole(rows):
    return rows.sum(axis=1)


def assert_close(found, exact, floor=2e-3):
    """The error is estimated from eight copies, so its quantiles are Student's. Quadrature has the ``floor``."""
    assert abs(found - exact) < stats.t(7).isf(1e-5) * found.simulation_error + floor * abs(exact)
    assert found.simulation_error < 0.05 * abs(exact)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_a_simulated_sum_is_the_quadrature_s_far_beyond_brute_force(name):
    law, options = LAWS[name], QUICK if name not in TRUTHS else {"random_seed": 1}
    level = risk.value_at_risk(law, 1 - 1e-6)
    assert_close(risk.value_at_risk(law, 1 - 1e-6, of=whole, **options), level)
    assert_close(risk.layer_cost(law, level, of=whole, **options), risk.layer_cost(law, level))
    assert_close(risk.mean(law, of=whole, **options), risk.mean(law))


@pytest.mark.parametrize("name", ["gaussian", "frank", "asymmetric-logistic", "marshall-olkin", "burr3"])
@pytest.mark.slow
def test_the_lesser_column_is_a_joint_exceedance_and_a_condition_a_ratio(name):
    law = LAWS[name]
    x, y = (float(risk.quantile(law, j, 0.999)) for j in range(2))
    options = {"simulations": 50_000, "random_seed": 1}
    assert_close(risk.exceedance(law, f"min(x1 / {x}, x2 / {y})", 1, **options), risk.joint_exceedance(law, [x, y]))
    conditional = risk.conditional_exceedance(law, {"x1": x / 3}, {"x2": y})
    assert_close(risk.exceedance(law, "x1", x / 3, given={"x2": y}, **options), conditional)


@pytest.mark.slow
def test_a_one_in_100_000_quantile_is_within_two_percent():
    # One plus a unit Pareto excess is exp(E), so under independence the product's log is gamma.
    law = bv.distribution("gaussian", sigma=0.5, xi=0.5, tau=0)
    found = risk.quantile(law, "(1 + x1) * (1 + x2)", 1 - 1e-5, random_seed=1)
    assert found == pytest.approx(np.exp(0.5 * stats.gamma(2).isf(1e-5)), rel=0.02)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_seeds():
    found = [risk.layer_cost(LAWS["logistic"], 50, 100, of=whole, simulations=800, random_seed=s) for s in range(60)]
    ratio = np.std(found, ddof=1) ** 2 / np.mean([each.simulation_error**2 for each in found])
    assert stats.f(59, 420).ppf(1e-4) < ratio < stats.f(59, 420).isf(1e-4)


@pytest.mark.parametrize("name", ["claims", "events", "trend", "shocks"])
@pytest.mark.slow
def test_weighted_rows_are_those_that_simulate_draws(name):
    idata = fits.posterior(name).isel(chain=[0], draw=[0])
    first, second = Fitted.of(idata).names
    rows = bv.simulate(idata, 100_000, random_seed=1)
    values, text = np.sqrt(np.abs(rows[first] * rows[second])), f"sqrt(abs({first} * {second}))"
    for q in (0.3, 0.99):
        found = risk.quantile(idata, text, q, simulations=50_000, random_seed=1)
        assert_mean(values <= found.median, q)
    level = rows[first].quantile(0.9)
    found = risk.mean(idata, of=f"min({text}, {values.quantile(0.999)})", given={first: level}, random_seed=1)
    assert_mean(np.minimum(values, values.quantile(0.999))[rows[first] > level], found.median)


@pytest.mark.parametrize(
    ("of", "finite"),
    [("x1 * x2", False), ("x1**2", False), ("x1**1.9", True), ("sqrt(x1 * x2)", True), ("min(x1, 1e9)**3", True)],
)
@pytest.mark.slow
def test_an_infinite_mean_is_never_a_large_number(of, finite):
    law = bv.distribution("logistic", xi=[0.5, 0.6], tau=0.3)
    for question in (risk.mean, risk.expected_shortfall):
        found = question(law, of=of, simulations=1000, random_seed=1)
        assert (np.isfinite(found), found.probability_infinite) == (finite, not finite)
    with pytest.raises(OptionError, match="minus infinity"):
        risk.mean(law, of="-x1**3", simulations=1000)


@pytest.mark.parametrize("name", ["claims", "three"])
@pytest.mark.slow
def test_contributions_add_up_to_the_shortfall_at_each_draw(name):
    idata, options = fits.posterior(name), {"draws": 40, "random_seed": 1}
    parts, total = risk.contributions(idata, 0.95, **options), risk.expected_shortfall(idata, 0.95, **options)
    np.testing.assert_allclose(sum(part.draws for part in parts.values()), total.draws, rtol=1e-9)
    assert sum(part.predictive for part in parts.values()) == pytest.approx(total.predictive)
    assert list(risk.table(parts).index) == list(Fitted.of(idata).names)


def test_a_contribution_is_the_column_s_mean_in_the_largest_rows():
    law = bv.distribution("asymmetric-logistic", sigma=[1, 2], xi=[0.2, 0.1], tau=0.3, balance=0.8)
    x, parts = law.rvs(200_000, 0), risk.contributions(law, 0.95, **QUICK)
    for j, part in enumerate(parts.values()):
        assert_mean(x[x.sum(axis=1) > risk.value_at_risk(law, 0.95), j], part)


@pytest.mark.slow
def test_the_predictive_value_is_that_of_simulated_rows():
    idata = fits.posterior("few")
    rows = bv.simulate(idata, 400_000, random_seed=1)
    total, options = rows["x1"] + rows["x2"], {"draws": 4000, "random_seed": 1}
    assert rows["draw"].nunique() == Fitted.of(idata).count
    level = risk.quantile(idata, "x1", 0.998)
    assert_mean(rows["x1"] <= level.predictive, 0.998)
    assert np.mean(rows["x1"] > level.median) > 0.002 + SIGMAS * np.sqrt(0.002 / len(rows))
    assert_mean(total <= (start := risk.value_at_risk(idata, 0.99, **options).predictive), 0.99)
    assert_mean(start + np.maximum(total - start, 0) / 0.01, risk.expected_shortfall(idata, 0.99, **options).predictive)
    assert_mean(total > 9, risk.exceedance(idata, "x1 + x2", 9, **options).predictive)
    assert_mean(rows["x1"][rows["x2"] > 4] > 3, risk.conditional_exceedance(idata, {0: 3}, {1: 4}).predictive)


@pytest.mark.slow
def test_lists_give_a_table():
    law = LAWS["logistic"]
    table = risk.layer_cost(law, [1, 3], [2, None])
    assert table["attachment"].tolist() == [1, 3]
    assert table["median"].sum() == pytest.approx(risk.layer_cost(law, 1), rel=1e-3)
    assert risk.return_level(law, "x1", [10, 100])["median"].tolist() == pytest.approx(
        [float(risk.quantile(law, 0, q)) for q in (0.9, 0.99)]
    )
    at = pd.DataFrame({"date": [2001, 2010]})
    assert risk.quantile(fits.posterior("trend"), "a", [0.9, 0.99], at=at)[["date", "q"]].to_numpy().tolist() == [
        [year, q] for year in (2001, 2010) for q in (0.9, 0.99)
    ]
    with pytest.raises(OptionError, match="one length"):
        risk.layer_cost(law, [1, 2], [1, 2, 3])


@given(x=st.floats(0.1, 9), y=st.floats(-9, 9))
def test_an_expression_means_what_python_s_would(x, y):
    fitted = Fitted.of(LAWS["logistic"])
    texts = {
        "-x1 ** 2 / 4 + 3 * (x2 - 1)": -(x**2) / 4 + 3 * (y - 1),
        "max(x1, `x2`, 2) - min(x1, 1e0)": max(x, y, 2) - min(x, 1),
        "where(x1 > 2 and not x2 <= 0, log(x1), pi)": np.log(x) if x > 2 and y > 0 else np.pi,
        "(x1 > 1) - (x2 > 1)": float(x > 1) - (y > 1),
        "x1 + x1": 2 * x,
    }
    for text, value in texts.items():
        assert expression_of(fitted, text).values({0: np.array([x]), 1: np.array([y])}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("of", "error", "message"),
    [
        ("x1 + loss", OptionError, "Unknown column 'loss'"),
        ("loss", OptionError, "Unknown column 'loss'"),
        ("x1 ^ 2", OptionError, r"write \*\*"),
        ("print(x1)", OptionError, "may not hold"),
        ("x1.sum()", OptionError, "may not hold"),
        ("[x1 for x1 in x2]", OptionError, "may not hold"),
        ("x1 + 'a'", OptionError, "may not hold"),
        ("x1 +", OptionError, "that syntax"),
        ("(" * 300 + "x1" + ")" * 300, OptionError, "that syntax"),
        ("min(x1)", OptionError, "1 argument"),
        ("1 + 2", OptionError, "numbers alone"),
        ("log(x1 - 1)", DataError, "NaN where x1 is"),
        (lambda rows: rows, OptionError, "one real number for each"),
        (lambda rows: min(rows["x1"], 5), OptionError, "np.minimum"),
        (lambda rows: 1.0, OptionError, "one real number for each"),
        (lambda rows: rows["loss"], OptionError, "columns x1, x2"),
    ],
    ids=lambda each: str(each)[:12] if isinstance(each, str) else "",
)
def test_a_bad_function_is_refused_by_its_cause(of, error, message):
    with pytest.raises(error, match=message):
        risk.value_at_risk(LAWS["logistic"], of=of, simulations=200)


def test_a_condition_too_rare_is_refused_and_a_large_error_is_warned_of():
    with pytest.raises(OptionError, match="too rare to simulate"):
        risk.mean(LAWS["frank"], columns="x1", given={"x2": 1e30}, simulations=1000)
    with pytest.warns(ConvergenceWarning, match="Raise simulations"):
        risk.exceedance(LAWS["frank"], "min(x1, x2)", 60, simulations=100, random_seed=1)
