"""Risk figures against brute-force simulation, closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, OptionError
from tests.analysis import cases

risk = bv.risk
ROWS = 400_000
MARGINS = {"mu": [1.0, -2.0], "sigma": [3.0, 0.5]}


def shocks(family, alpha, mu, sigma, theta=None, c=None):
    """Rows made from the definition, with none of the package's code."""
    rng = np.random.default_rng(0)
    times = rng.exponential(1 / np.array(alpha), (ROWS, len(alpha)))
    e = np.minimum(times[:, :1], times[:, 1:])
    if "block-basu" in family:
        e = e[(e == times[:, :1]).sum(axis=1) < 2]
    if theta:
        e = e / rng.geometric(theta, (len(e), 1))
    return mu + np.array(sigma) * (np.expm1(e) ** (-1 / c) if c else np.expm1(e))


def assert_mean(value, terms, error=0.0):
    assert abs(value - terms.mean()) < 4 * np.hypot(terms.std() / np.sqrt(len(terms)), error)


@pytest.mark.parametrize("family", cases.TRUTHS)
def test_every_figure_matches_brute_force(family):
    truth = cases.TRUTHS[family] | MARGINS
    idata, x = cases.known(family, **truth)[0], shocks(family, **truth)
    total, (a, b) = x.sum(axis=1), np.quantile(x, 0.9, axis=0)
    assert_mean(risk.joint_exceedance(idata, [a, b]).median, (x[:, 0] > a) & (x[:, 1] > b))
    assert_mean(risk.joint_exceedance(idata, {1: b}).median, x[:, 1] > b)
    assert_mean(risk.conditional_exceedance(idata, {0: a}, {1: b}).median, x[x[:, 1] > b, 0] > a)
    assert_mean(0.95, x[:, 0] <= risk.quantile(idata, 0, 0.95).median)
    assert_mean(1 / 200, x[:, 1] > risk.return_level(idata, 1, 50, rate=4).median)
    for level in (0.05, 0.99):
        at_risk = risk.value_at_risk(idata, level, draws=2).median
        assert_mean(level, total <= at_risk)
        shortfall = at_risk + np.maximum(total - at_risk, 0) / (1 - level)
        assert_mean(risk.expected_shortfall(idata, level, draws=2).median, shortfall)
    assert_mean(risk.layer_cost(idata, 5, 20, draws=2).median, np.clip(total - 5, 0, 20))
    assert_mean(risk.layer_cost(idata, -3, 4, draws=2).median, np.clip(total + 3, 0, 4))
    assert_mean(risk.layer_cost(idata, 4, 10, columns=0, draws=2).median, np.clip(x[:, 0] - 4, 0, 10))
    assert_mean(risk.mean(idata, draws=2).median, total)
    z = (x - truth["mu"]) / truth["sigma"]
    tied = np.abs(z[:, 0] - z[:, 1]) < 1e-12 * (1 + z[:, 0])
    assert risk.tie_probability(idata).median == pytest.approx(tied.mean(), abs=4 * 0.5 / np.sqrt(len(x)))
    # Neither coefficient's standard error is above 1 / sqrt(n) here.
    some, slack = x[:50_000].T, 4 / np.sqrt(50_000)
    assert risk.kendall_tau(idata, draws=1).median == pytest.approx(stats.kendalltau(*some)[0], abs=slack)
    assert risk.spearman_rho(idata, draws=1).median == pytest.approx(stats.spearmanr(*some)[0], abs=slack)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
@pytest.mark.parametrize("columns", [None, [2, 0]])
def test_sums_over_three_columns_match_brute_force(family, columns):
    truth = {"alpha": [1.0, 1.5, 2.0, 3.0], "mu": [1.0, 0.0, 2.0], "sigma": [1.0, 4.0, 2.0]}
    law, total = bv.distribution(family, **truth), shocks(family, **truth)[:, columns or [0, 1, 2]].sum(axis=1)
    options = {"columns": columns, "random_seed": 1}
    at_risk = risk.value_at_risk(law, 0.99, **options)
    assert_mean(0.99, total <= at_risk)
    shortfall = risk.expected_shortfall(law, 0.99, **options)
    assert_mean(shortfall, at_risk + np.maximum(total - at_risk, 0) / 0.01, shortfall.simulation_error)
    layer = risk.layer_cost(law, 10, 30, **options)
    assert_mean(layer, np.clip(total - 10, 0, 30), layer.simulation_error)
    assert layer == risk.layer_cost(law, 10, 30, **options)


def test_simulation_noise_that_widens_an_interval_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="Raise simulations"):
        risk.value_at_risk(cases.standard("marshall-olkin", 3), draws=100, simulations=100, random_seed=1)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    family=st.sampled_from(list(cases.TRUTHS)),
    logs=st.lists(st.floats(-3, 3), min_size=3, max_size=3),
    index=st.sampled_from([1.02, 1.2, 2.0, 6.0, 40.0]),
    ratio=st.floats(-6, 6),
    theta=st.sampled_from([1e-5, 0.01, 0.3, 1.0]),
)
def test_layers_add_up_to_the_exact_mean(family, logs, index, ratio, theta):
    alpha = np.exp(logs)
    changes = {"c": index} if family == "burr3" else {"theta": theta} if "geometric" in family else {}
    alpha = alpha if family == "burr3" else alpha * index / (alpha[0] + alpha[1:].min())
    idata, law = cases.known(family, alpha=alpha, sigma=[1.0, np.exp(ratio)], **changes)
    cut = risk.value_at_risk(idata, 0.9, draws=1).median
    below, above = (risk.layer_cost(idata, *layer, draws=1).median for layer in ((0, cut), (cut, None)))
    assert below + above == pytest.approx(law.mean().sum(), rel=1e-4)
    assert risk.layer_cost(idata, 0, columns=1, draws=1).median == pytest.approx(law.mean()[1], rel=1e-4)
    assert risk.expected_shortfall(idata, 0.9, draws=1).median == pytest.approx(cut + above / 0.1, rel=1e-9)


def test_the_sum_of_independent_margins_is_their_convolution():
    idata, _ = cases.known("marshall-olkin", alpha=[1e-12, 0.7, 2.0], sigma=[1.0, 30.0])
    first, second = stats.lomax(0.7), stats.lomax(2.0, scale=30)
    level = risk.value_at_risk(idata, 0.999, draws=1).median
    inner = integrate.quad(lambda y: second.pdf(y) * first.sf(level - y), 0, level, points=[300, level - 100])[0]
    assert inner + second.sf(level) == pytest.approx(0.001, rel=1e-6)


def test_lomax_answers_are_scipys():
    idata = cases.remissions()
    alpha, sigma = (idata.posterior[name].sel(group="Y").values.ravel() for name in ("alpha", "sigma"))
    law = stats.lomax(alpha, scale=sigma)
    np.testing.assert_allclose(risk.joint_exceedance(idata, {"Y": 20}).draws, law.sf(20))
    np.testing.assert_allclose(risk.quantile(idata, "Y", 0.9).draws, law.ppf(0.9))
    np.testing.assert_allclose(risk.conditional_exceedance(idata, {"Y": 20}, {"Y": 5}).draws, law.sf(20) / law.sf(5))
    at_risk = law.ppf(0.9)
    shortfall = np.where(alpha > 1, at_risk + (sigma + at_risk) / (alpha - 1), np.inf)
    np.testing.assert_allclose(risk.expected_shortfall(idata, 0.9, columns="Y", draws=4000).draws, shortfall, rtol=1e-4)


def test_an_infinite_mean_is_infinite_with_its_probability():
    alpha = np.where(np.arange(20)[:, None] < 5, [0.4, 0.5, 2.0], [1.0, 1.0, 2.0])
    idata = cases.altered(cases.known("block-basu")[0], alpha=alpha)
    for question in (risk.mean, risk.expected_shortfall, lambda idata: risk.layer_cost(idata, 3)):
        with pytest.warns(EstimateWarning, match="infinite with posterior probability 0.25"):
            answer = question(idata)
        assert (answer.probability_infinite, np.isinf(answer.draws).mean()) == (0.25, 0.25)
        assert answer.mean == answer.interval()[1] == np.inf > answer.median
        assert "to infinite" in repr(answer)
    for finite in (risk.mean(idata, columns=1), risk.layer_cost(idata, 3, 100), risk.value_at_risk(idata)):
        assert finite.probability_infinite == 0
        assert np.isfinite(finite.mean)


def test_a_threshold_makes_answers_conditional_unless_the_model_determines_them():
    idata, table = cases.claims(), bv.datasets.loss_alae()
    joint = risk.joint_exceedance(idata, {"loss": 100_000, "alae": 30_000})
    assert joint.condition == "loss > 25,000 and alae > 10,000"
    lower, upper = joint.unconditional.interval()
    assert lower < ((table["loss"] > 100_000) & (table["alae"] > 30_000)).mean() < upper
    share = risk.threshold_probability(idata)
    np.testing.assert_allclose(joint.unconditional.draws, joint.draws * share.draws)
    assert share.interval() == pytest.approx(stats.beta(257, 1245).interval(0.95), rel=1e-3)
    undetermined = [
        risk.joint_exceedance(idata, {"loss": 100_000}),
        risk.joint_exceedance(idata, [100_000, 9_000]),
        risk.conditional_exceedance(idata, {"alae": 30_000}, {"loss": 100_000}),
        risk.return_level(idata, "loss", 100),
        risk.layer_cost(idata, 1e5, 1e5, draws=5),
    ]
    for answer in undetermined:
        assert answer.conditional
        assert answer.unconditional is None
        assert "conditional on loss > 25,000" in repr(answer)
    implied = risk.conditional_exceedance(idata, {"alae": 30_000}, [100_000, 10_000])
    assert implied.unconditional is implied
    np.testing.assert_allclose(implied.draws, undetermined[2].draws)
    assert risk.table([joint, implied])["conditional"].tolist() == [True, False]


def test_rows_that_were_filtered_beforehand_give_no_unconditional_answer():
    idata = bv.fit(1 + cases.rows("block-basu"), "block-basu", threshold=1, scale=1, **cases.RUN)
    assert risk.joint_exceedance(idata, 2).unconditional is None
    with pytest.raises(OptionError, match="unknown"):
        risk.threshold_probability(idata)


def test_tail_measures():
    pareto, burr = cases.known("marshall-olkin")[0], cases.known("burr3")[0]
    assert "whatever the data" in repr(risk.tail_dependence(pareto))
    assert risk.tail_dependence(pareto).median == 0
    far = bv.distribution("burr3", **cases.TRUTHS["burr3"]).marginal
    levels = [{j: far(j).isf(1e-7)} for j in (0, 1)]
    assert risk.tail_dependence(burr).median == pytest.approx(risk.conditional_exceedance(burr, *levels).median, 1e-4)
    assert [risk.tail_index(pareto, columns=j).median for j in (None, 1)] == pytest.approx([2.5, 2.9])


def test_answers_from_doubtful_fits_say_so():
    idata = cases.standard("block-basu")
    with pytest.warns(ConvergenceWarning):
        assert "not converged" in repr(risk.quantile(cases.altered(idata, {"converged": 0}), 0, 0.5))
    with pytest.warns(EstimateWarning):
        answer = risk.joint_exceedance(cases.altered(idata, {"approximate": 1, "approximation": "Why."}), 1)
    assert "approximate: Why." in repr(answer)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda: risk.joint_exceedance(cases.claims(), {"los": 1}), "Did you mean 'loss'"),
        (lambda: risk.joint_exceedance(cases.claims(), [1, 2, 3]), "2 of them"),
        (lambda: risk.joint_exceedance(cases.claims(), {"loss": np.nan}), "finite"),
        (lambda: risk.joint_exceedance(cases.claims(), {}), "at least one"),
        (lambda: risk.value_at_risk(cases.claims(), 99), "between 0 and 1"),
        (lambda: risk.layer_cost(cases.claims(), 1, -1), "positive"),
        (lambda: risk.return_level(cases.claims(), "loss", 0.5), "more than one row"),
        (lambda: risk.kendall_tau(cases.standard("block-basu", 3)), "columns="),
        (lambda: risk.value_at_risk(cases.remissions()), "separate samples"),
        (lambda: risk.joint_exceedance(cases.remissions(), [1, 1]), "separate samples"),
        (lambda: risk.table([None]), "answers"),
    ],
)
def test_bad_questions_are_refused(question, message):
    with pytest.raises(OptionError, match=message):
        question()


@pytest.mark.parametrize("columns", [[0, 3], [0, 1, 2]])
def test_the_chance_that_some_columns_all_tie_is_the_simulated_one(columns):
    law = bv.distribution("marshall-olkin", [1.7, 1.2, 0.4, 1.0, 2.0])
    x = law.rvs(100_000, 0)[:, columns]
    assert_mean(risk.tie_probability(law, columns=columns).median, np.ptp(x, axis=1) == 0)
    with pytest.raises(OptionError, match="two or more"):
        risk.tie_probability(law, columns=[0])
