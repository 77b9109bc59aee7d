"""Answers that a fit or a simulation cannot give, and the options that their refusals name."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, OptionError, collected
from bvpareto_bayes.risk import quantities
from tests.risk.fits import RUN
from tests.support import SIGMAS

risk = bv.risk
QUICK = {"draws": 100, "random_seed": 1}
INDEPENDENT = bv.distribution("gaussian", xi=0, tau=0)


def fit(data, family="tail", **options):
    with collected():
        return bv.fit(data, family, **options, **RUN)


def assert_near(answer, truth):
    assert abs(np.log(answer.median / truth)) < SIGMAS * np.log(answer.draws).std(), (answer, truth)


@pytest.mark.parametrize(
    ("law", "of"),
    [
        (INDEPENDENT, "x1 / x2"),
        (INDEPENDENT, lambda rows: rows["x2"] / rows["x1"] ** 2),
        (bv.distribution("frank", xi=0.1, zeta=0.9, tau=0.3), "(1 + x1) / x2"),
        (bv.distribution("tail", xi=0.1), "1 / x1"),
        (bv.distribution("block-basu", [1, 3, 3]), "x2 / x1"),
    ],
)
def test_a_ratio_has_no_mean_if_its_divisor_comes_down_to_zero(law, of):
    for question in (risk.mean, risk.expected_shortfall):
        found = question(law, of=of, simulations=1000, random_seed=1)
        assert (found, found.probability_infinite) == (np.inf, 1)


@pytest.mark.slow
def test_a_milder_pole_or_a_capped_one_has_its_mean():
    for of, wanted in (("x1 / x2**0.25", 1.2254167), ("-log(x1)", np.euler_gamma), ("min(x1 / x2, 9)", np.log(10))):
        found = risk.mean(INDEPENDENT, of=of, random_seed=1)
        assert found == pytest.approx(wanted, abs=stats.t(7).isf(1e-5) * found.simulation_error)
    assert abs(risk.mean(INDEPENDENT, of="x1 - x2", random_seed=1)) < SIGMAS * np.sqrt(2 / 2**15)
    with pytest.raises(OptionError, match="minus infinity"):
        risk.mean(INDEPENDENT, of="-x1 / x2", simulations=1000)
    with pytest.raises(OptionError, match=r"cap it with min"):
        risk.mean(bv.distribution("tail", xi=0), of="1 / abs(x1 - 1)", random_seed=1)


@cache
def returns():
    data = pd.DataFrame({"a": stats.t(4).rvs(1000, random_state=0)})
    return data, fit(data)


@pytest.mark.parametrize(
    "question",
    [
        lambda idata: risk.value_at_risk(idata, 0.99999, of="-a", **QUICK),
        lambda idata: risk.expected_shortfall(idata, 0.9999, of=lambda rows: -100 * rows["a"], **QUICK),
        lambda idata: risk.exceedance(idata, "a < -40", 0.5, **QUICK),
        lambda idata: risk.layer_cost(idata, 40, 10, of="-a", **QUICK),
        lambda idata: risk.value_at_risk(idata, 0.999999, of="max(-a, 0)", annual=True, rate=20, **QUICK),
    ],
)
@pytest.mark.slow
def test_a_question_that_turns_on_a_lower_tail_is_refused(question):
    with pytest.raises(OptionError, match="how far a falls below its smallest value"):
        question(returns()[1])


@pytest.mark.slow
def test_a_lower_tail_is_answered_within_the_rows_or_by_the_negated_column_or_a_floor():
    data, idata = returns()
    assert_near(risk.value_at_risk(idata, 0.95, of="-a", **QUICK), stats.t(4).isf(0.05))
    assert_near(risk.value_at_risk(idata, 0.9999, of="2 * a", **QUICK), 2 * stats.t(4).isf(1e-4))
    assert_near(risk.value_at_risk(fit(-data), 0.99999, **QUICK), stats.t(4).isf(1e-5))
    lowest = data["a"].min()
    assert risk.value_at_risk(idata, 0.99999, of=f"-max(a, {lowest})", **QUICK).median == pytest.approx(-lowest)


@pytest.mark.slow
def test_the_default_simulation_runs_on_and_a_longer_one_can_be_asked_for(monkeypatch):
    idata = fit(bv.distribution("gaussian", xi=0.2, tau=0.3).rvs(20_000, 1), "gaussian")
    exact = np.log(risk.joint_exceedance(idata, [25, 25]).draws)

    def assert_exact(found):
        logs = np.log(found.draws)
        assert abs(logs.mean() - exact.mean()) < SIGMAS * exact.std() / np.sqrt(len(logs))
        assert logs.std() == pytest.approx(exact.std(), rel=SIGMAS / np.sqrt(2 * len(logs)))

    assert_exact(risk.exceedance(idata, "min(x1, x2)", 25, random_seed=1))
    monkeypatch.setattr(quantities, "_IN_ALL", 1024)
    with pytest.raises(OptionError, match="set simulations="):
        risk.exceedance(idata, "min(x1, x2)", 25, random_seed=1)
    assert_exact(risk.exceedance(idata, "min(x1, x2)", 25, simulations=20_000, **QUICK))


@pytest.mark.slow
def test_a_rare_condition_lengthens_the_default_simulation():
    idata, level = fit(INDEPENDENT.rvs(20_000, 0), "gaussian", priors={"xi": bv.priors.Normal(0, 0.001)}), 30
    with pytest.raises(OptionError, match="too rare to simulate"):
        risk.mean(idata, columns="x1", given={"x2": level}, simulations=300, **QUICK)
    assert_near(risk.mean(idata, columns="x2", given={"x2": level}, **QUICK), level + 1)


@pytest.mark.slow
def test_a_pair_with_covariates_does_not_contradict_its_rows_and_a_gap_changes_nothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.exponential(size=(4000, 2)) * (rng.random((4000, 1)) < 0.5), columns=["a", "b"])
    data["z"], data["sum"] = rng.normal(size=4000), data["a"] + data["b"]
    idata = fit(data, "gaussian", columns=["a", "b"], covariates="z")
    for question in (
        lambda: risk.any_exceedance(idata, [0.01, 0.01]),
        lambda: risk.exceedance(idata, "a + b", 0.01, draws=20),
        lambda: risk.layer_cost(idata, 0, 0.5, draws=20),
    ):
        with pytest.raises(DataError, match="the rows show"):
            question()
    assert_near(risk.exceedance(fit(data, columns="sum", covariates="z"), "sum", 0.01), 0.5)
    data.loc[:20, "a"] = np.nan
    assert_near(risk.any_exceedance(fit(data, "gaussian", columns=["a", "b"], missing="keep"), [0.01, 0.01]), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("each", [{}, {"each": "line"}])
def test_a_question_takes_no_list_of_settings(each):
    rng = np.random.default_rng(0)
    data = {"loss": rng.pareto(3, 900), "line": rng.choice(list("abc"), 900), "size": rng.random(900)}
    idata = bv.fit(data, columns="loss", covariates="line + size", random_seed=1)
    with pytest.raises(OptionError, match="not lists"):
        bv.risk.ask(idata, {"quantile": ["loss", 0.99], "at": {"size": [0.1, 0.5, 0.9]}, **each})
