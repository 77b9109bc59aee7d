"""`check` passes true models, rejects false ones, and computes the statistics that SciPy does."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.checks import findings
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.records import empirical
from bvpareto_bayes.records.empirical import distances
from bvpareto_bayes.records.sample import Sample
from tests.analysis import cases
from tests.support import assert_mean

QUICK = {"replicates": 240, "random_seed": 1}
KS = "Kolmogorov-Smirnov"
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust these draws")


def pinned(x, family, **options):
    """A result for these rows whose every draw is the truth, so that its p-values are uniform."""
    idata = bv.fit(x, family, loc=0, scale=1, draws=2, tune=2, chains=1, **options, **cases.RUN)
    return cases.altered(idata, {"converged": 1}, **cases.TRUTHS[family])


@pytest.mark.slow
@pytest.mark.parametrize(("family", "margins"), [*((name, 2) for name in cases.TRUTHS), ("block-basu", 3)])
def test_a_true_model_is_not_rejected(family, margins):
    found = bv.check(cases.standard(family, margins), **QUICK)
    assert found.passed
    assert len(found.table.loc[KS]) == margins + 1 + (margins == 2)


@pytest.mark.slow
def test_p_values_are_uniform_under_rounding_and_censoring():
    rng, p_values = np.random.default_rng(0), []
    for seed in range(25):
        x, ends = cases.rows("marshall-olkin", 100, seed), rng.uniform(0.1, 2, (100, 1))
        idata = pinned(np.where(x > ends, ends, np.round(x, 2)), "marshall-olkin", resolution=0.01, censored=x > ends)
        p_values.append(bv.check(idata, level=0.2, replicates=40, random_seed=seed).table["p_value"])
    excess, error = pd.concat(p_values, axis=1).mean(axis=1) - 0.5, 1 / 41 + 4 * np.sqrt(1 / 12 / 25)
    assert np.all(excess > -error)
    # A count of a few rows often ties with its replicate's, which makes its p-value conservative.
    assert np.all(excess.drop("joint exceedances", level="check") < error)


def test_the_statistics_are_scipys():
    x = cases.rows("marshall-olkin")
    table = bv.check(pinned(x, "marshall-olkin"), replicates=1000, random_seed=1).table
    for name, values, index in (("x1", x[:, 0], 2.5), ("x2", x[:, 1], 2.9), ("the row minimum", x.min(axis=1), 3.9)):
        exact = stats.kstest(values, stats.lomax(index).cdf)
        assert table.loc[(KS, name), "observed"] == pytest.approx(exact.statistic)
        assert table.loc[(KS, name), "p_value"] == pytest.approx(exact.pvalue, abs=4 * 0.5 / np.sqrt(1000))
    largest = stats.kstest(x.max(axis=1), lambda t: 1 - (1 + t) ** -2.5 - (1 + t) ** -2.9 + (1 + t) ** -3.9)
    assert table.loc[(KS, "the row maximum"), "observed"] == pytest.approx(largest.statistic)
    assert table.loc["Kendall's tau", "observed"].item() == pytest.approx(stats.kendalltau(*x.T).statistic)
    assert table.loc["tie share", "observed"].item() == np.mean(x[:, 0] == x[:, 1])
    # Six classes a column make 36 cells, and the median of chi-squared with 35 degrees of freedom.
    assert table.loc["chi-squared", "expected"].item() == pytest.approx(stats.chi2.median(35), abs=4 * 0.33)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 6), st.booleans()), min_size=1, max_size=25))
def test_the_product_limit_estimate_is_scipys(units):
    values, censored = np.array(units, dtype=float)[:, 0], np.array(units, dtype=bool)[:, 1]
    curve, known = (
        empirical.kaplan_meier(values, censored),
        stats.ecdf(stats.CensoredData.right_censored(values, censored)),
    )
    last = np.searchsorted(curve.values, known.sf.quantiles, side="right") - 1
    np.testing.assert_allclose(curve.after[last], known.sf.probabilities, atol=1e-12)


@pytest.mark.parametrize("late", [False, True], ids=["from the start", "with late entry"])
def test_the_two_z_scores_are_standard_under_their_nulls_with_censoring(late):
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        x, ends = rng.exponential(size=(300, 2)), rng.uniform(0, 4, (300, 1))
        entry = rng.exponential(size=(300, 1)) * np.ones(2) * late
        sample = Sample(entry + np.minimum(x, ends), ("a", "b"), x > ends, truncated=entry)
        scores.append([empirical.concordance(sample, (0, 1))[1], empirical.tail_score(sample.margin(0))])
    assert np.all(np.abs(np.mean(scores, axis=0)) < 4 / np.sqrt(200))
    assert np.all(np.abs(np.std(scores, axis=0) - 1) < 4 / np.sqrt(400))


def test_lognormal_data_are_rejected():
    x = np.exp(np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 1000))
    found = bv.check(bv.fit(x, "block-basu", **cases.RUN), **QUICK)
    assert not found.passed
    assert "does not match the distribution" in repr(found)


def figures(pattern, found):
    """The numbers that stand where a fault has ``#``."""
    match = re.search(pattern.replace("#", r"(-?[\d,.]*\d)"), " ".join(found.faults))
    return [float(each.replace(",", "")) for each in match.groups()]


def test_a_failed_check_says_where_the_misfit_is_and_how_large():
    x = cases.rows("marshall-olkin", 4000)
    found = bv.check(cases.altered(pinned(x, "marshall-olkin"), alpha=[1.5, 3.0, 1.4]), **QUICK)
    level, seen, expected = figures("of x1. The gap is widest at #: #% of the values are above it, .*? #%", found)
    # The model's error is that of 200,000 replicated rows, and of printing.
    error = 100 * 4 * 0.5 / np.sqrt(200_000) + 0.05
    assert seen == pytest.approx(100 * np.mean(x[:, 0] > level), abs=0.1)
    assert expected == pytest.approx(100 * (1 + level) ** -4.5, abs=error)
    assert seen - expected == pytest.approx(100 * stats.kstest(x[:, 0], stats.lomax(4.5).cdf).statistic, abs=error)
    level, seen, expected = figures("In the tail, at #, those shares are #% and #%", found)
    assert (level, seen) == pytest.approx((np.sort(x[:, 0])[-41], 1.0), rel=1e-3)
    assert expected == pytest.approx(100 * (1 + level) ** -4.5, abs=100 * 4 * np.sqrt((1 + level) ** -4.5 / 200_000))
    count, first, second, expected = figures("one cell: # rows have x1 > # and x2 > #, .*? #", found)
    assert count == pytest.approx(np.sum((x[:, 0] > first) & (x[:, 1] > second)), abs=2)
    chance = bv.distribution("marshall-olkin", alpha=[1.5, 3.0, 1.4]).sf([first, second])
    assert expected == pytest.approx(4000 * chance, abs=0.5 + 4 * 4000 * np.sqrt(chance / 200_000))
    assert "pile" not in repr(found)


def test_the_misfit_of_residuals_is_placed_at_a_quantile():
    x = cases.rows("marshall-olkin", 1000)
    x[:10, 1] = np.nan
    idata = cases.altered(pinned(x, "marshall-olkin", missing="keep"), alpha=[1.5, 3.0, 1.4])
    found = bv.check(idata, **QUICK)
    q, seen, expected = figures("of x1. The gap is widest at the model's # quantile for each row: #%.*? #%", found)
    assert seen == pytest.approx(100 * np.mean(x[:, 0] > stats.lomax(4.5).ppf(q)), abs=0.3)
    assert expected == pytest.approx(100 * (1 - q), abs=0.11)


@pytest.mark.slow
def test_heaping_is_named_and_its_remedy_works():
    x = bv.distribution("block-basu", **cases.TRUTHS["block-basu"], sigma=100).rvs(3000, 0)
    x[::2, 0] = np.round(x[::2, 0], -1)
    found = bv.check(bv.fit(x, "gaussian", threshold_quantile=0.3, **cases.RUN), **QUICK)
    count, value, step = figures(r"cause is heaping: x1 piles up at round values \(# at #.* multiples of #", found)
    assert (count, step) == (np.sum(x[:, 0] == value), 10)
    assert "higher thresholds" not in repr(found)
    x[:, 0] = np.round(x[:, 0], -1)
    assert bv.check(bv.fit(x, "gaussian", threshold_quantile=0.3, resolution=[10, 0], **cases.RUN), **QUICK).passed


def test_heaps_are_not_blamed_for_a_misfit_that_they_cannot_explain():
    x = cases.rows("block-basu", 3000)
    x[::10, 0] = np.ceil(x[::10, 0] * 10) / 10
    found = bv.check(cases.altered(pinned(x, "block-basu"), alpha=[1.5, 3.0, 1.4]), **QUICK)
    assert not found.passed
    assert "heaping" not in repr(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.DataWarning")
def test_a_lone_pile_is_named_but_not_as_heaping():
    x = cases.rows("block-basu", 1000)
    x[:, 0] = np.minimum(x[:, 0], 0.8)
    found = bv.check(bv.fit(x, "gaussian", threshold_quantile=0.3, resolution=0, caps="none", **cases.RUN), **QUICK)
    assert figures(r"pile up \(# at #\)", found) == [np.sum(x[:, 0] == 0.8), 0.8]
    assert "heaping" not in repr(found)


def test_negative_dependence_is_named():
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 300)
    found = bv.check(bv.fit(stats.lomax(2).isf(stats.norm.sf(normal)), loc=0, scale=1, **cases.RUN), **QUICK)
    assert any("x1 and x2 are negatively dependent" in sentence for sentence in found.faults)
    assert not found.table.loc["Kendall's tau", "passed"].item()


def test_the_abalone_are_not_heavy_tailed():
    options = {"columns": ["length", "whole_weight"], "threshold_quantile": 0.8, "resolution": [0.005, 0.0005]}
    found = bv.check(bv.fit("abalone", "block-basu", draws=200, tune=200, **options, **cases.RUN), **QUICK)
    assert found.faults[0].startswith("length is not heavy-tailed")


def test_a_light_tail_counts_against_a_model_only_if_the_model_looks_heavier():
    truth = bv.fit(cases.rows("burr3", 4000, c=40.0), "burr3", **cases.RUN)
    assert [fault for _, fault in findings.of_tails(Fitted.of(truth), False, 0.5, np.random.default_rng(0))] == [
        False
    ] * 2
    heavier = Fitted.of(cases.altered(truth, c=3.0))
    assert [fault for _, fault in findings.of_tails(heavier, False, 0.5, np.random.default_rng(0))] == [True] * 2


def test_an_exponential_tail_gets_a_caution():
    found = bv.check(bv.fit_lomax(stats.expon.ppf((np.arange(500) + 0.5) / 500), **cases.RUN), **QUICK)
    assert found.passed
    assert any("may not be heavy-tailed" in sentence for sentence in found.cautions)


def test_ties_that_the_family_cannot_have_are_found():
    x = cases.rows("marshall-olkin", mu=[1, 2], sigma=[1, 3])
    idata = bv.fit(x, "block-basu", resolution=0, draws=100, tune=100, **cases.RUN)
    found = bv.check(idata, **QUICK)
    assert found.table.loc["tie share", "observed"].item() == np.isclose(3 * x[:, 0] - 1, x[:, 1], rtol=1e-12).mean()
    assert "Try a Marshall-Olkin family" in repr(found)


def test_prior_sensitivity_is_the_effect_of_a_refit():
    x = cases.rows("marshall-olkin", 30)
    once, twice = (
        bv.fit(x, loc=0, scale=1, priors={"alpha": bv.priors.Gamma(20 * power, 15 * power)}, **cases.RUN)
        for power in (1, 2)
    )
    before, after = (np.log(idata.posterior["alpha"].values).reshape(-1, 3) for idata in (once, twice))
    found, error = bv.check(once, **QUICK), 4 * np.sqrt(2 / 2000)
    np.testing.assert_allclose(
        found.sensitivity["shift"], (after - before).mean(axis=0) / before.std(axis=0), atol=error
    )
    np.testing.assert_allclose(
        found.sensitivity["sd_ratio"], after.std(axis=0) / before.std(axis=0), atol=error / 2**0.5
    )
    tight = bv.fit(x, loc=0, scale=1, priors={"alpha": bv.priors.Gamma(300, 100)}, **cases.RUN)
    assert "The prior has a marked effect" in repr(bv.check(tight, **QUICK))
    assert not bv.check(cases.standard("marshall-olkin"), **QUICK).cautions


def test_the_prior_is_blamed_for_what_it_does_to_answers_and_says_how_much():
    x = cases.rows("marshall-olkin", 60)
    once, twice = (
        bv.fit(x, loc=0, scale=1, priors={"alpha": bv.priors.Gamma(6 * power, 12 * power)}, **cases.RUN)
        for power in (1, 2)
    )
    found, level = bv.check(once, **QUICK), bv.risk.quantile(once, "x1", 0.999)
    move, refit = found.influence.loc["the tail index of x1"], bv.risk.tail_index(twice, columns="x1")
    assert move["marked"]
    assert move["doubled"] == pytest.approx(refit.median, abs=4.5 * 1.25 * refit.draws.std() / np.sqrt(200))
    assert re.search(r"the tail index of x. would move from [\d.]+ to [\d.]+", found.cautions[-1])
    assert "leans on the prior" in level.notes[0]
    # The claims' rates and scales trade off, and so lean on the prior, but their answers do not.
    claims = bv.check(cases.claims(), **QUICK)
    assert (claims.sensitivity["sd_ratio"] < 0.8).any()
    assert not claims.cautions


def test_what_was_not_checked_is_said():
    idata = cases.altered(cases.with_stored_prior(cases.standard("burr3"), "PyMCPrior('gamma')"), {"converged": 0})
    text = repr(bv.check(idata, **QUICK))
    assert all(part in text for part in ("not converged", "sensitivity was not checked"))


@pytest.mark.slow
def test_a_large_sample_is_checked_whole_and_shows_a_small_misfit():
    x = cases.rows("marshall-olkin", 20_000)
    sound = bv.check(idata := pinned(x, "marshall-olkin"), random_seed=1)
    assert sound.passed
    exact = stats.kstest(x[:, 0], stats.lomax(2.5).cdf).statistic
    assert 0.9 * exact < sound.table.loc[(KS, "x1"), "observed"] <= exact + 1e-12
    assert sound.table.equals(bv.check(idata, random_seed=1, cores=1).table)
    # This moves the survival of x1 by up to 0.02, where chance gives 0.03 in 2,000 rows.
    assert not bv.check(cases.altered(idata, alpha=[1.5, 1.14, 1.4]), random_seed=1).passed


@pytest.mark.parametrize(("step", "end"), [(0.0, np.inf), (0.0, 1.0), (0.05, np.inf), (0.001, 1.0)])
def test_a_long_curve_gives_nearly_the_distances_of_all_its_values(step, end, monkeypatch):
    x = np.random.default_rng(0).exponential(1.02, (3, 20_000))
    top = np.minimum(np.ceil(x / step) * step if step else x, end)
    arguments = top, top - step * (x <= end) if step else None, x > end, stats.expon.sf
    thinned = empirical.distances(*arguments)
    monkeypatch.setattr(empirical, "_COMPARED", 20_000)
    np.testing.assert_allclose(thinned, empirical.distances(*arguments), rtol=0.05)


def test_answers_checks_and_estimates_are_tables_in_a_notebook():
    frame = pd.DataFrame(cases.rows("block-basu"), columns=["<b>", "y"])
    estimate = bv.mle(frame, "block-basu", loc=0, scale=1)
    level, found = bv.risk.quantile(estimate, 0, 0.9), bv.check(estimate, **QUICK)
    figures = (f"{estimate.params['alpha'][1]:.6g}", f"{level.median:.4g}", f"{found.table['p_value'].iloc[0]:.3f}")
    for shown, figure in zip((estimate, level, found), figures, strict=True):
        page = ElementTree.fromstring(shown._repr_html_())
        assert figure in [cell.text for cell in page.iter("td")]
        assert "<b>" in "".join(page.itertext())


def test_a_loaded_result_gives_the_same_checks(tmp_path):
    bv.save(cases.eyes(), tmp_path / "eyes.nc")
    assert repr(bv.check(bv.load(tmp_path / "eyes.nc"), **QUICK)) == repr(bv.check(cases.eyes(), **QUICK))


@pytest.mark.parametrize(
    ("options", "message"), [({"replicates": 20}, "cannot fail"), ({"level": 0.95}, "false alarm")]
)
def test_settings_that_make_the_checks_meaningless_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        bv.check(cases.claims(), **options)


@pytest.mark.parametrize("columns", [2, 3])
@pytest.mark.slow
def test_a_long_check_stops_early_with_the_verdict_of_a_whole_one(columns):
    rng = np.random.default_rng(0)
    x = np.exp(rng.normal(size=(6000, 1)) + rng.normal(size=(6000, columns)))
    sound = Fitted.of(bv.fit(x, "gaussian", columns=list(range(columns)), **cases.RUN))
    apart = replace(sound, subject=sound.model.with_sample(replace(sound.sample, values=rng.permuted(x, axis=0))))
    for fitted in (sound, apart):
        short, whole = (bv.check(fitted, replicates=count, random_seed=1) for count in (None, 166))
        assert short.passed == whole.passed == (fitted is sound)
        assert (short.table.attrs["replicates"] < 166) == (fitted is sound or columns > 2)
    # The replicates know nothing below the thresholds, and above them they are the law's own.
    law = sound.thinned(1)
    levels = np.array([law.marginal(j).isf(0.02)[0] for j in range(columns)])
    first, second = (each[:, None].draw((1, 100_000), rng)[0] > levels for each in (law, law.upper_part()))
    assert_mean(1.0 * first.all(axis=1) - second.all(axis=1), 0)
    assert_mean(1.0 * first.any(axis=1) - second.any(axis=1), 0)


def test_the_cell_that_ends_at_a_floor_is_not_compared_whatever_its_rounding_error():
    x = np.random.default_rng(0).exponential(size=(1, 4000)).round(1)
    plain, nudged = (
        distances(x + 0.05, x - 0.05, np.zeros(x.shape, bool), stats.expon.sf, 0.75 + error)[0]
        for error in (1e-12, -1e-12)
    )
    assert plain == pytest.approx(nudged)
    assert plain < stats.kstwo(4000).isf(0.001)
