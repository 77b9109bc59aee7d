"""`compare` picks the true family, agrees with exact leave-one-out, and refuses what cannot be compared."""

import arviz as az
import numpy as np
import pytest
from scipy import special

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.leave_one_out import terms
from bvpareto_bayes.errors import ConvergenceWarning, MethodError, OptionError
from bvpareto_bayes.numerics.smoothing import pareto_smoothed
from bvpareto_bayes.support import compat
from tests.analysis import cases

STANDARD = {"loc": 0, "scale": 1, **cases.RUN}


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["geometric-marshall-olkin", "block-basu"])
@pytest.mark.filterwarnings("ignore:.*(No tie line|not converged|Pareto k|Do not trust these draws)")
def test_the_true_family_is_not_beaten_and_unlike_ones_are(truth):
    x = np.round(cases.rows(truth, 150), 2)
    fits = {family: bv.fit(x, family, resolution=0.01, draws=250, tune=250, **STANDARD) for family in cases.TRUTHS}
    table = bv.compare(fits, random_seed=1)
    # A geometric family holds the plain one, so it can come close. A wrong model wins by 20 once in 20 at most.
    near = table.index[table["log_bayes_factor"] > -np.log(20)]
    assert truth in near
    assert set(near) <= {truth, f"geometric-{truth}"}
    assert table.loc[truth, "elpd_diff"] >= -3 * table.loc[truth, "dse"]
    assert table["probability"].sum() == pytest.approx(1)
    assert table["log_evidence"].is_monotonic_decreasing
    assert "log_likelihood" not in compat.groups_of(fits[truth])


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_loo_is_the_ratio_of_evidences_with_and_without_each_row():
    x, prior = cases.rows("marshall-olkin", 40), {"alpha": bv.priors.Gamma(2, 1)}

    def exact_evidence(x):
        """Under gamma priors, a finite sum over which shock ended the later margin."""
        e = np.log1p(x)
        rates = 1 + np.array([e.max(axis=1).sum(), *e.sum(axis=0)])
        n0, n1, n2 = ((x[:, 0] == x[:, 1]).sum(), (x[:, 0] < x[:, 1]).sum(), (x[:, 0] > x[:, 1]).sum())
        i, j = np.ogrid[: n1 + 1, : n2 + 1]
        shapes = (2 + n0 + i + j, 2 + n1 + n2 - j, 2 + n1 + n2 - i)
        terms = sum(special.gammaln(shape) - shape * np.log(rate) for shape, rate in zip(shapes, rates, strict=True))
        slopes = e.sum() - e[x[:, 0] == x[:, 1], 0].sum()
        return special.logsumexp(terms + np.log(special.comb(n1, i) * special.comb(n2, j))) - slopes

    fits = {"plain": bv.fit(x, "marshall-olkin", priors=prior, **STANDARD)}
    fits["geometric"] = bv.fit(x, "geometric-marshall-olkin", **STANDARD)
    row = bv.compare(fits, random_seed=1).loc["plain"]
    assert abs(row["log_evidence"] - exact_evidence(x)) < 4 * row["log_evidence_error"]
    elpd = sum(exact_evidence(x) - exact_evidence(np.delete(x, i, axis=0)) for i in range(len(x)))
    # Each row's error has a variance of about its share of p_loo, over the effective draws.
    assert abs(row["elpd_loo"] - elpd) < 4 * np.sqrt(len(x) * row["p_loo"] / 2000)


@pytest.mark.slow
def test_a_small_sample_gets_arvizs_own_loo():
    # The releases of ArviZ round the length of the tail differently, and that of 3,600 draws is whole.
    idata = bv.add_log_likelihood(cases.altered(cases.claims()).isel(draw=slice(900)))
    row, theirs = bv.compare({"a": idata, "b": idata}, method="loo").loc["a"], az.loo(idata, pointwise=True, reff=1.0)
    figures = [theirs.elpd, theirs.p] if hasattr(theirs, "elpd") else [theirs.elpd_loo, theirs.p_loo]
    assert row[["elpd_loo", "p_loo", "pareto_k"]].tolist() == pytest.approx([*figures, theirs.pareto_k.max().item()])
    assert row["se"] == pytest.approx(theirs.se, rel=1 / 256)  # ArviZ 1 divides by one row fewer.


@pytest.mark.parametrize("wobble", [0.0, 1e-17, 1e-15, 1e-9])
def test_weights_with_no_tail_are_left_unsmoothed(wobble):
    noise = np.random.default_rng(0).standard_normal(4000)
    level = [np.zeros(4000), -3 + wobble * noise, np.where(noise > 0, -1.0, -1.2), np.maximum(noise / 9, 0), noise / 99]
    rows = np.transpose(level) + wobble * noise[:, None]
    elpd, _, k = terms(rows)
    np.testing.assert_allclose(elpd, -np.log(np.exp(-rows).mean(axis=0)), atol=1e-4)
    assert np.all(k < 0.7)
    assert all(pareto_smoothed(-row)[2] < 0.7 for row in rows.T)
    assert terms(rows[:, :1] * 0)[0] == 0
    assert pareto_smoothed(np.where(noise > 3, 50.0, wobble * noise))[2] > 0.7


def test_a_row_that_says_nothing_does_not_stop_the_comparison():
    time, censored = np.r_[1e-300, np.random.default_rng(0).pareto(2, 99)], np.arange(100) == 0
    fits = {str(n): bv.fit_lomax(time, np.arange(100) % n, censored=censored, **cases.RUN) for n in (1, 2)}
    assert np.isfinite(bv.compare(fits, method="loo").drop(columns="family")).all(axis=None)


@pytest.mark.slow
def test_a_subsample_is_within_its_stated_error_of_all_rows():
    x = cases.rows("block-basu", 1200)
    fits = {
        family: bv.fit(x, family, loc=0, draws=400, **cases.RUN) for family in ("block-basu", "geometric-block-basu")
    }
    whole = bv.compare(fits, method="loo").sort_index()
    assert "subsampling_se" not in whole
    parts = [bv.compare(fits, method="loo", subsample=100, random_seed=seed).sort_index() for seed in range(6)]
    for part in parts:
        assert "of the 1,200 rows" in part.attrs["notes"][-1]
        assert np.all(np.abs(part["elpd_loo"] - whole["elpd_loo"]) < 4.5 * part["subsampling_se"])
        assert np.all(part["subsampling_se"] < 0.03 * whole["se"])
        np.testing.assert_allclose(part["se"], whole["se"], rtol=0.01)
    assert bv.compare(fits, method="loo", subsample=100, random_seed=0, cores=1).sort_index().equals(parts[0])


@pytest.mark.parametrize("case", [cases.claims, cases.eyes, cases.remissions, cases.tails, cases.trend])
def test_a_row_has_the_same_likelihood_among_few_as_among_all(case):
    fitted = Fitted.of(case())
    draws = np.arange(0, fitted.count, 200)
    whole = fitted.pointwise(None, draws)
    for rows in (
        np.arange(fitted.rows)[::-7],
        np.array([3]),
        np.r_[0, np.flatnonzero(fitted.sample.flags.any(axis=1))],
    ):
        np.testing.assert_allclose(fitted.pointwise(rows, draws), whole[:, rows], rtol=1e-9)


def test_pooled_and_grouped_lomax_samples_are_compared():
    time = np.random.default_rng(0).pareto(2, 300) * np.repeat([1, 5], 150)
    fits = {
        "grouped": bv.fit_lomax(time, np.repeat([0, 1], 150), **cases.RUN),
        "pooled": bv.fit_lomax(time, **cases.RUN),
    }
    for method in ("loo", "evidence"):
        assert bv.compare(fits, method=method, random_seed=1).index[0] == "grouped"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[1:], {}, "different rows"),
        (lambda x: x[::-1], {}, "other values"),
        (lambda x: x, {"resolution": 0.01}, "different measures"),
        (lambda x: x, {"censored": np.eye(300, 2, dtype=bool)}, "censored"),
    ],
)
def test_other_rows_and_measures_are_refused(change, options, message):
    other = bv.fit(change(cases.rows("block-basu")), "block-basu", **options, **STANDARD)
    with pytest.raises(MethodError, match=message):
        bv.compare({"a": cases.standard("block-basu"), "b": other})


@pytest.mark.filterwarnings("ignore:.*(Many rows lie|Do not trust these draws)")
def test_singular_fits_of_exact_values_are_compared_only_with_their_like():
    x, singular = cases.rows("marshall-olkin"), cases.standard("marshall-olkin")
    with pytest.raises(MethodError, match=r"singular.*absolutely continuous.*resolution="):
        bv.compare({"a": singular, "b": bv.fit(x, "block-basu", loc=0, resolution=0, draws=50, tune=50, **cases.RUN)})
    fits = {"fixed": singular, "line": bv.fit(x, "marshall-olkin", loc=0, **cases.RUN)}
    with pytest.raises(MethodError, match="tie line found"):
        bv.compare(fits)
    assert len(bv.compare(fits, method="loo")) == 2
    fits["fixed"] = bv.fit(x, "geometric-marshall-olkin", loc=0, **cases.RUN)
    assert np.isfinite(bv.compare(fits, method="evidence", random_seed=1)["log_bayes_factor"]).all()
    fits["fixed"] = bv.fit(x, "marshall-olkin", method="marginal", draws=20, tune=20, **cases.RUN)
    with pytest.raises(MethodError, match="ignores the ties"):
        bv.compare(fits)


def test_an_improper_prior_leaves_only_loo():
    idata = cases.standard("block-basu")
    fits = {"proper": idata, "improper": cases.with_stored_prior(idata, "Jeffreys()")}
    with pytest.raises(MethodError, match=r"improper.*method='loo'"):
        bv.compare(fits)
    assert bv.compare(fits, method="loo")["elpd_diff"].tolist() == [0, 0]


def test_a_fit_that_has_not_converged_is_named():
    idata = cases.standard("block-basu")
    with pytest.warns(ConvergenceWarning, match="b: The fit has not converged"):
        table = bv.compare({"a": idata, "b": cases.altered(idata, {"converged": 0})}, method="loo")
    assert table.attrs["notes"][0].startswith("b: ")


def test_bad_arguments_are_refused():
    idata = cases.standard("block-basu")
    for fits in (idata, [idata, idata], {"a": idata}):
        with pytest.raises(OptionError, match="by name"):
            bv.compare(fits)
    with pytest.raises(MethodError, match="Lomax"):
        bv.compare({"a": idata, "b": cases.remissions()})
