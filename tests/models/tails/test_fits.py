import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import ConvergenceWarning, DataWarning, EstimateWarning, InputError
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.records.thresholds import bootstrap_fits, chosen_threshold
from tests.models.tails.cases import POSTERIORS, RUN, TAILS, arguments, fitted, rows
from tests.support import SIGMAS, assert_mean, assert_same_posterior


def assert_matches(idata, expected):
    for name in ("zeta", "sigma", "xi", "tau"):
        draws = idata["posterior"][name].values.reshape(-1, len(expected[name]["mean"]))
        np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected[name]["mean"]) / expected[name]["sd"], 0.1)
        np.testing.assert_allclose(draws.std(axis=0), expected[name]["sd"], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", POSTERIORS["claims"]["families"])
@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriors_match_the_reference(name, family):
    idata, expected = fitted(name, family), POSTERIORS[name]["families"][family]
    assert_matches(idata, expected)
    assert bv.log_evidence(idata, draws=2000, random_seed=1) == pytest.approx(expected["log_evidence"], abs=0.1)
    draws = bv.risk.joint_exceedance(idata, POSTERIORS[name]["levels"]).draws.reshape(4, -1)
    for share, level in zip((0.025, 0.5, 0.975), expected["joint_exceedance_2.5_50_97.5"], strict=True):
        assert_mean(draws < level, share)


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIORS)
def test_the_average_weighs_the_families_by_their_evidence(name):
    idata, case = fitted(name, "tail"), POSTERIORS[name]
    weights, posterior = bv.model_probabilities(idata), idata["posterior"]
    known = weights[list(case["families"])]
    assert (known / known.sum()).to_dict() == pytest.approx(case["model_probabilities"], abs=0.03)
    counts = np.bincount(idata["sample_stats"]["model"].values.ravel(), minlength=len(weights))
    assert all(
        stats.binomtest(count, 4000, weight).pvalue > 1e-5 for count, weight in zip(counts, weights, strict=True)
    )
    place, best = weights.index.get_loc(known.idxmax()), case["families"][known.idxmax()]
    assert_mean(posterior["tau"].values[idata["sample_stats"]["model"].values == place], best["tau"]["mean"][0])
    total = np.logaddexp.reduce([each["log_evidence"] for each in case["families"].values()]) - np.log(
        len(weights) * known.sum()
    )
    assert bv.log_evidence(idata, draws=2000, random_seed=1) == pytest.approx(total, abs=0.1)
    assert "model" not in bv.summary(idata).index


def test_a_family_that_has_not_converged_is_named():
    with pytest.warns(ConvergenceWarning, match="Under logistic"):
        assert not bv.fit(rows(), "tail", threshold_quantile=0.8, draws=10, method="step-out", tune=0, **RUN).attrs[
            "converged"
        ]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step-out", "discontinuous", "importance"])
def test_the_general_methods_agree(method):
    idata = bv.fit(**arguments("claims"), family="mardia", method=method, **RUN)
    assert_same_posterior(bv.summary(fitted("claims", "mardia")), bv.summary(idata))


@pytest.mark.slow
def test_results_are_free_of_units_origin_and_order():
    x = rows()
    first, second = (bv.fit(each, "tail", **RUN) for each in (x, x[::-1] * [1e9, 1e-6] + [5e9, -1e-3]))
    one, other = bv.summary(first), bv.summary(second)
    assert_same_posterior(other, one, np.r_[1, 1, 1e-9, 1e6, np.ones(len(one) - 4)])
    np.testing.assert_allclose(bv.model_probabilities(first), bv.model_probabilities(second), atol=0.03)
    assert "quantile discrepancy" in bv.mle(x, "logistic", margins="gpd").notes[0]


def test_the_maximum_is_that_of_evd():
    expected, found = TAILS["evd_logistic_maximum"], bv.mle(**arguments("claims"), family="logistic")
    for name in ("sigma", "xi", "tau"):
        np.testing.assert_allclose(found.params[name], expected[name], rtol=0.02)
    spread = bv.summary(fitted("claims", "logistic"))["sd"]
    np.testing.assert_allclose(found.confint("wald")["se"], spread, rtol=0.1)


def test_the_maximum_of_the_average_is_that_of_its_best_family():
    found, *each = (bv.mle(rows("gaussian"), family, threshold_quantile=0.7) for family in ("tail", *COPULAS))
    best = max(each, key=lambda other: other.loglik - len(other.estimates()))
    assert (found.loglik, found.family) == (best.loglik, best.family)
    assert "highest log likelihood" in found.notes[-1]
    with pytest.warns(EstimateWarning, match="tau is 0"):
        assert bv.mle(rows("gaussian", tau=-0.4), "logistic", threshold_quantile=0.7).status == "boundary"


@pytest.mark.slow
def test_negative_dependence_goes_to_the_families_that_have_it():
    x = rows("gaussian", tau=-0.4)
    assert (
        bv.model_probabilities(idata := bv.fit(x, "tail", threshold_quantile=0.8, **RUN))[
            ["gaussian", "frank", "student"]
        ].sum()
        > 0.999
    )
    assert abs(idata["posterior"]["tau"].mean() + 0.4) < SIGMAS * idata["posterior"]["tau"].std()
    (fault, *_) = bv.check(bv.fit(x, "mardia", threshold_quantile=0.8, **RUN), random_seed=1).faults
    assert "negatively dependent" in fault
    assert "'tail'" in fault


def test_rounding_is_found_and_leaves_the_answer_where_it_was():
    x = rows(size=3000)
    rounded = bv.summary(bv.fit(np.round(x / [0.5, 5]) * [0.5, 5], "logistic", threshold=[2, 30], margins="gpd", **RUN))
    exact = bv.summary(bv.fit(x, "logistic", threshold=[2.25, 32.5], margins="gpd", **RUN))
    # Rounding loses a few percent of the information, and so moves a mean by the root of that in standard deviations.
    np.testing.assert_array_less(np.abs(rounded["mean"] - exact["mean"]) / exact["sd"], SIGMAS * np.sqrt(0.03))


def test_values_censored_below_the_threshold_bias_nothing():
    law, rng = bv.distribution("mardia", xi=0.3, tau=0.4), np.random.default_rng(0)
    x, limits = law.rvs(5000, rng), rng.exponential(4, (5000, 2))
    idata = bv.fit(np.minimum(x, limits), "mardia", censored=x > limits, threshold=law.marginal(0).isf(0.2), **RUN)
    table = bv.summary(idata).loc[["zeta[x1]", "xi[x1]", "tau"]]
    np.testing.assert_array_less(np.abs(table["mean"] - [0.2, 0.3, 0.4]), SIGMAS * table["sd"])
    median = bv.risk.quantile(idata, 0, 0.5).draws
    assert abs(median.mean() - law.marginal(0).ppf(0.5)) < SIGMAS * median.std()


def test_the_threshold_rule_finds_where_the_tail_begins():
    """Up to the 0.85 quantile the values are uniform, and the excesses over it are exactly generalised Pareto."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(9):
        x = np.where(
            rng.random(3000) < 0.85,
            rng.random(3000),
            1 + stats.genpareto.rvs(0.1, scale=0.6, size=3000, random_state=rng),
        )
        shares.append(np.mean(x > chosen_threshold(x, np.zeros(3000, dtype=bool), 10)))
    assert 0.1 < np.median(shares) < 0.19


def test_the_quick_fit_is_near_scipys():
    x = stats.genpareto.rvs(0.4, scale=3, size=2000, random_state=0)
    fits, (xi, _, sigma) = bootstrap_fits(x, np.zeros(2000, dtype=bool), 0.0), stats.genpareto.fit(x, floc=0)
    assert abs(fits.xi[0] - xi) < 0.2 * fits.xi.std()
    assert abs(fits.sigma[0] - sigma) < 0.2 * fits.sigma.std()
    assert fits.xi[1:].std() == pytest.approx(1.4 / np.sqrt(2000), rel=SIGMAS / np.sqrt(200))


X = pd.DataFrame(rows(), columns=["a", "b"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"threshold_quantile": 0.995}, "Too few exceedances: 5 .* of 'a'"),
        (X[:12], {}, "Too few exceedances.*more rows"),
        (X, {"threshold": [1, 1e9]}, "0 uncensored .* of 'b' .* largest value is"),
        (X.assign(b=3.0), {}, "'b' is constant"),
        (X.assign(b=X["b"].clip(upper=30)), {"threshold": [1, 29.999], "caps": "none"}, "of 'b' .* 1 of them distinct"),
        (X.assign(b=np.log(X["a"])), {}, "duplicates"),
        (X, {"loc": 0}, "loc does not apply to the tail families"),
        (X, {"priors": {"tau": "Gamma(1, 1)"}}, "Gamma is no prior for tau"),
        (X, {"method": "marginal"}, "shock families"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        bv.fit(data, "tail", **options)


def test_a_tie_line_is_warned_of():
    x = bv.distribution("marshall-olkin", [1, 2, 2], sigma=[1, 3]).rvs(1000, 0)
    with pytest.warns(DataWarning, match="marshall-olkin"):
        bv.mle(x, "logistic", threshold_quantile=0.8)


def test_the_command_fits_and_shows_the_weights(tmp_path, capsys):
    X.to_csv(tmp_path / "rows.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "rows.csv"), "--family", "tail", "--threshold-quantile", "0.8", "--seed", "1"]) == 0
    )
    out = capsys.readouterr().out
    assert "weights: logistic" in out
    assert out.count("(200 rows)") == 2


@pytest.mark.slow
def test_a_study_knows_the_truth_above_its_threshold():
    simulate = {"family": "mardia", "sigma": [1, 2], "xi": 0.25, "tau": 0.4, "rows": 500}
    table = bv.study(
        {"simulate": simulate, "model": {"family": "mardia"}}, {"mle": {"confint": "wald"}}, replications=30, **RUN
    ).table
    np.testing.assert_allclose(table["truth"], [0.2, 0.2, 5**0.25, 2 * 5**0.25, 0.25, 0.25, 0.4])
    np.testing.assert_array_less(np.abs(table["average"] - table["truth"]), SIGMAS * table["average_se"])
