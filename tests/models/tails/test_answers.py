import numpy as np
import pytest
from scipy import integrate, stats

import bvpareto_bayes as bv
from bvpareto_bayes import risk
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import EstimateWarning, OptionError
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.body import REWEIGHINGS, Empirical
from bvpareto_bayes.risk.asking import as_record
from tests.models.tails.cases import RUN, fitted, rows
from tests.support import SIGMAS, assert_mean

LAWS = [
    *({"family": family, "xi": [0.25, -0.2], "tau": 0.5} for family in COPULAS),
    {"family": "gaussian", "xi": [0.0, 0.1], "tau": -0.6, "threshold": [3, -2], "zeta": [0.3, 0.6]},
    {"family": "logistic", "xi": [-0.4, -0.6], "tau": 0.92, "threshold": 1, "zeta": [0.1, 0.4]},
]


def assert_totals(law, total):
    """``law`` has one draw, and ``total`` is sums simulated from it."""
    ((_, pair),) = law.totals([0, 1])
    for probability in (0.04, 0.002):
        assert_mean(total > pair.quantile(probability), probability)
    for start, width in (
        (total.min() - 1, np.inf),
        (np.median(total), total.std()),
        (np.quantile(total, 0.99), np.inf),
    ):
        assert_mean(np.clip(total - start, 0, width), pair.cost(start, width)[0])


@pytest.mark.slow
@pytest.mark.parametrize("given", LAWS, ids=lambda given: f"{given['family']}{given['tau']}")
def test_a_frozen_laws_answers_are_those_of_its_draws(given):
    law = bv.distribution(**given, sigma=[1, 3])
    x = law.rvs(200_000, 0)
    levels = np.quantile(x, 0.95, axis=0)
    assert_mean((x > (low := np.quantile(x, 0.65, axis=0))).all(axis=1), risk.joint_exceedance(law, low))
    assert_mean((x > levels).any(axis=1), risk.any_exceedance(law, levels))
    assert_mean(x[:, 0], law.mean()[0])
    assert_mean(np.prod(x - law.mean(), axis=1), law.cov()[0, 1])
    assert_mean((x[:, 1] - law.mean()[1]) ** 2, law.var()[1])
    assert_mean(x[x[:, 0] <= levels[0], 1] > law.conditional(1, below=levels[0]).isf(0.05), 0.05)
    assert_totals(law.law[None], x.sum(axis=1))


@pytest.mark.parametrize("family", COPULAS)
def test_the_dependence_measures_are_those_of_the_draws(family):
    law = bv.distribution(family, xi=0.2, tau=0.35)
    x = law.rvs((20, 2000), 0)
    assert_mean([stats.kendalltau(*part.T).statistic for part in x], 0.35)
    assert_mean([stats.spearmanr(*part.T).statistic for part in x], law.spearman_rho())
    far = law.marginal(0).isf(1e-60)
    assert law.sf([far, far]) / 1e-60 == pytest.approx(law.tail_dependence(), abs=1e-6)
    at = law.conditional(1, at=2.0)
    assert integrate.quad(at.pdf, 0, 3)[0] == pytest.approx(at.cdf(3.0), rel=1e-7)


@pytest.mark.parametrize("xi", [-0.3, 0.0, 0.6, 0.97, 1.5])
def test_the_sums_layers_match_quadrature_under_independence(xi):
    law, margin = bv.distribution("inverted-logistic", xi=xi, tau=0), stats.genpareto(xi)

    def paid(x):
        return margin.pdf(x) * law.marginal(0).cost(3 - x, 40.0)

    expected = integrate.quad(paid, 0, min(43, margin.support()[1]), points=[3])[0] + 40 * margin.sf(43)
    assert risk.layer_cost(law, 3, 40) == pytest.approx(expected, rel=1e-4)
    assert risk.layer_cost(law, 0) == pytest.approx(2 * margin.mean() if xi < 1 else np.inf, rel=1e-3)


@pytest.mark.parametrize("family", ["logistic", "gaussian"])
def test_a_fitted_laws_answers_are_those_of_its_draws_below_the_thresholds_too(family):
    law = Fitted.of(fitted("bounded", family)).law[:1]
    x = law[0].draw((100_000,), np.random.default_rng(0))
    for levels in ([0.5, 0.1], [0.5, 1.0], [4.0, 0.2], [-np.inf, 0.3], [3.0, 0.6]):
        assert_mean((x > levels).all(axis=1), np.exp(law.logsf(np.array(levels)))[0])
    assert_totals(law, x.sum(axis=1))
    assert_mean(x.sum(axis=1) > next(law.totals([0, 1]))[1].quantile(0.5), 0.5)


def test_below_the_thresholds_the_answers_are_the_samples_with_its_error():
    claims, idata = bv.datasets.loss_alae(), fitted("claims", "tail")
    questions = {
        risk.joint_exceedance(idata, {"loss": 10_000}): claims["loss"] > 10_000,
        risk.joint_exceedance(idata, [5000, 3000]): (claims["loss"] > 5000) & (claims["alae"] > 3000),
        risk.layer_cost(idata, 5000, 20_000): np.clip(claims["loss"] + claims["alae"] - 5000, 0, 20_000),
        risk.layer_cost(idata, 1000, 5000, columns="alae"): np.clip(claims["alae"] - 1000, 0, 5000),
    }
    for answer, each in questions.items():
        error = each.std() / np.sqrt(len(each))
        assert not answer.conditional
        assert abs(answer.median - each.mean()) < error / 2
        assert answer.draws.std() == pytest.approx(error, rel=0.15)


def test_the_reweighings_are_the_bayesian_bootstraps():
    values, turns = np.arange(400.0), np.arange(1, REWEIGHINGS)
    sample = Empirical(values, np.ones(400), 0)
    assert stats.kstest(sample.sf(np.array(199.5), turns), stats.beta(200, 200).cdf).pvalue > 1e-5
    assert sample.stop_loss(np.array(250.5), np.array(0)) == pytest.approx(np.maximum(values - 250.5, 0).mean())
    assert sample.isf(np.array([0.0, 0.251, 1.0]), np.array(0)).tolist() == [399, 299, 0]


def test_each_draw_of_the_average_answers_by_its_own_family():
    idata = fitted("claims", "tail")
    found, cost = risk.joint_exceedance(idata, [5e5, 1e5]).draws, risk.layer_cost(idata, 5e6, 1e6, draws=4000).draws
    for i in range(0, 4000, 333):
        draw = idata["posterior"].isel(chain=i // 1000, draw=i % 1000)
        own = {name: draw[name].values for name in ("zeta", "sigma", "xi", "tau")}
        others = {name: idata["sample_stats"][name].values.flat[i] for name in ("df", "contrast", "balance", "share")}
        own |= {name: x for name, x in others.items() if not np.isnan(x)}
        law = bv.distribution(
            list(COPULAS)[idata["sample_stats"]["model"].values.flat[i]], threshold=[50_000, 15_000], **own
        )
        assert found[i] == pytest.approx(law.sf([5e5, 1e5]), rel=1e-9)
        # The frozen law puts at a threshold what the fit has below it, which moves the sum by 50,000 at the most.
        assert risk.layer_cost(law, 5.05e6, 1e6) < cost[i] <= risk.layer_cost(law, 5e6, 1e6) * (1 + 1e-4)


def test_the_lower_tail_is_not_spoken_of():
    with pytest.raises(OptionError, match="nothing of the lower tail"):
        risk.tail_dependence(fitted("claims", "tail"), "lower")


@pytest.mark.slow
def test_a_shock_family_is_honest_about_what_it_leaves_out():
    x = bv.distribution("mardia", xi=0.3, tau=0.6).rvs(1500, 0)
    levels = np.quantile(x, 0.8, axis=0)
    level = risk.return_level(bv.fit(x, "block-basu", threshold=levels, loc=levels, **RUN), 0, 100)
    assert level.name.endswith("above the threshold")
    assert all(words in repr(level) for words in ("not about all rows", "of 1,500 rows", "'tail'"))
    checked = bv.check(bv.fit(x, "block-basu", loc=0, **RUN), random_seed=1)
    counts = checked.table.loc["joint exceedances"]
    assert counts["observed"].iloc[0] == (x > np.quantile(x, 0.9, axis=0, method="lower")).all(axis=1).sum()
    assert not counts["passed"].all()
    assert "'tail'" in checked.faults[-1]


@pytest.mark.slow
def test_the_check_passes_the_right_family_and_fails_a_wrong_one():
    x = rows("inverted-logistic", 2000, tau=0.3)
    right, wrong = (bv.fit(x, family, threshold_quantile=0.5, **RUN) for family in ("inverted-logistic", "mardia"))
    assert bv.check(right, level=0.002, random_seed=1).passed
    assert not bv.check(wrong, random_seed=1).passed
    table = bv.compare({"wrong": wrong, "right": right}, method="evidence", random_seed=1)
    assert table["log_bayes_factor"]["wrong"] < -SIGMAS


def test_a_quantile_below_the_smallest_value_has_no_lower_end():
    idata = fitted("bounded", "logistic")
    size, lowest = idata["observed_data"].sizes["row"], idata["observed_data"]["x"].values.min(axis=0)
    for question in (lambda q: risk.quantile(idata, 0, q), lambda q: risk.value_at_risk(idata, q)):
        with pytest.warns(EstimateWarning, match="negated column"):
            answer = question(1 / size)
        assert np.mean(answer.draws == -np.inf) == pytest.approx(np.exp(-1), abs=0.002)
        assert "minus infinity to" in repr(answer)
        assert np.isfinite(question(10 / size).draws).all()
    assert "negated column" in repr(risk.joint_exceedance(idata, lowest - 1))


def test_an_answer_about_rows_above_a_deductible_is_conditional():
    x = rows(size=2000)
    idata = bv.fit(x[x[:, 0] > 0.5], "logistic", truncated={"x1": 0.5}, threshold_quantile=0.7, **RUN)
    answers = [risk.layer_cost(idata, 10, 20), risk.conditional_exceedance(idata, {"x2": 60}, {"x1": 3})]
    assert [each.condition for each in answers] == ["x1 > 0.5", None]
    assert risk.table(answers)["conditional"].tolist() == [as_record(each, 0.9)["conditional"] for each in answers]
