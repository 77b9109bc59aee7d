"""Checks, comparisons, answers, draws and plots respect how the rows were recorded."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import kstest

import bvpareto_bayes as bv
from benchmarks.recorded import FAMILIES, recorded
from bvpareto_bayes.analysis.checks.residuals import Residuals
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import EstimateWarning, MethodError
from tests.models.tails.cases import of_classes
from tests.support import SIGMAS, assert_mean

QUICK = {"random_seed": 0, "progressbar": False, "chains": 2, "tune": 500}


def law_of(family):
    return bv.distribution(family, **FAMILIES[family][0])


@cache
def fitted(family, kind):
    arguments = recorded(law_of(family), kind, 600, np.random.default_rng(0))
    told = {"threshold": [0.8, 1.5]} if family == "logistic" else {"loc": 0}
    return bv.fit(**arguments, family=family, **told, **QUICK)


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_of_mixed_records_are_uniform(family):
    opened = Fitted.of(fitted(family, "mixed"))
    (residuals,) = Residuals(opened.model).of(opened.law[[0]], np.random.default_rng(0))
    assert min(kstest(column, "uniform").pvalue for column in residuals.T) > 1e-4
    assert abs(np.corrcoef(residuals[:, [0, 2]].T)[0, 1]) < SIGMAS / np.sqrt(len(residuals))


@pytest.mark.slow
def test_a_check_passes_the_true_records_and_fails_wrong_ones():
    assert bv.check(fitted("block-basu", "mixed"), replicates=200, random_seed=0).passed
    x = np.random.default_rng(0).lognormal(0, 0.4, (600, 2))
    wrong = bv.fit(x.clip(0.6), "block-basu", left_censored=x < 0.6, loc=0, scale=1, **QUICK)
    assert not bv.check(wrong, replicates=200, random_seed=0).table.loc["Kolmogorov-Smirnov", "passed"].any()


@pytest.mark.parametrize("kind", ["truncated", "mixed"])
def test_a_tail_fit_is_of_the_underlying_values_on_every_path(kind):
    idata, law = fitted("logistic", kind), law_of("logistic")
    for levels in ([4, 8], [0.3, 0.5]):
        draws = np.log(bv.risk.joint_exceedance(idata, levels).draws)
        assert abs(draws.mean() - law.logsf(levels)) < SIGMAS * draws.std()
    opened = Fitted.of(idata)
    model, some = opened.model, opened.law[:3]
    np.testing.assert_allclose(model.pointwise(some), some[:, None].logprob(model.sample.values, model.sample.recorded))
    found = model.estimate("direct", None)
    peak = {name: value[None] for name, value in found.values.items()}
    assert model.pointwise(model.law(peak)).sum() + of_classes(model, peak) == pytest.approx(found.loglik)


def test_joint_exceedances_are_counted_among_the_rows_with_both_values():
    idata = fitted("logistic", "missing")
    x, table = idata["observed_data"]["x"].values, bv.check(idata, replicates=200, random_seed=0).table
    levels = np.nanquantile(x, 0.9, axis=0, method="lower")
    assert table.loc["joint exceedances", "observed"].iloc[0] == (x > levels).all(axis=1).sum()
    assert table["passed"].all()


def test_a_tail_that_every_row_entered_within_rests_on_the_prior():
    x = law_of("logistic").rvs(800, 0)
    with pytest.warns(EstimateWarning, match="'x1', so its zeta rests on the prior"):
        bv.mle(x[x[:, 0] > 1], "logistic", truncated={"x1": 1}, threshold=[0.5, 2])


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [0, 0.05])
def test_a_censoring_threshold_ranks_shocks_beside_tails(resolution):
    x = bv.distribution("mardia", xi=0.4, tau=0.5).rvs(1200, 0)
    same = {"data": np.round(x / resolution) * resolution if resolution else x, "resolution": resolution, **QUICK}
    fits = {name: bv.fit(family=name, threshold=1.02, below="censor", **same) for name in ("block-basu", "mardia")}
    assert bv.compare(fits, method="evidence", random_seed=0).index[0] == "mardia"
    with pytest.raises(MethodError, match="censor different values"):
        bv.compare(fits | {"higher": bv.fit(family="mardia", threshold=2, **same)})


def test_an_extrapolation_that_the_dropped_rows_contradict_is_refused():
    x = law_of("marshall-olkin").rvs(2000, 0)
    options = {"threshold": [0.3, 0.4], "loc": 0, "scale": [1, 2], **QUICK}
    assert bv.risk.mean(bv.fit(x, "marshall-olkin", **options), draws=9).median > 0
    with pytest.raises(bv.errors.DataError, match="below='censor'"):
        bv.risk.mean(bv.fit(np.vstack([x, x[x[:, 0] < 0.3]]), "marshall-olkin", **options), draws=9)


def test_fits_with_other_entry_points_are_not_compared():
    x = law_of("marshall-olkin").rvs(300, 0)
    fits = {
        t: bv.fit(x[(x > 0.2).all(axis=1)], "marshall-olkin", loc=0, scale=[1, 2], truncated=t, **QUICK)
        for t in (0.1, 0.2)
    }
    with pytest.raises(MethodError, match="entry points differ"):
        bv.compare(fits)
    assert "extrapolates below every entry point (x1 > 0.1 and x2 > 0.1)" in repr(bv.risk.mean(fits[0.1]))
    assert not bv.risk.conditional_exceedance(fits[0.1], [3, 3], given=[1, 1]).notes
    assert not bv.risk.joint_exceedance(fitted("marshall-olkin", "mixed"), [1, 1]).notes


@pytest.mark.parametrize(
    ("family", "kind"),
    [("block-basu", "left_censored"), ("marshall-olkin", "upper"), *((f, "mixed") for f in FAMILIES)],
)
def test_predictive_draws_are_recorded_as_the_data_were(family, kind):
    idata = fitted(family, kind).isel(draw=slice(60))
    sample, x = Fitted.of(idata).sample, bv.posterior_predictive(idata, random_seed=0)["posterior_predictive"]["x"]
    assert (np.isnan(x.values) == sample.absent).all()
    assert not (x.values < sample.mark("truncated")).any()
    for name in sample.marks.keys() - {"truncated"}:
        copies, seen = (np.isfinite(each) if name == "upper" else each for each in (x[name].values, sample.mark(name)))
        shares = copies.mean(axis=(2, 3))
        assert abs(shares.mean() - seen.mean()) <= SIGMAS * np.sqrt(0.25 / seen.size), name
    underlying = bv.posterior_predictive(idata, recorded=False, random_seed=0)["posterior_predictive"]["x"].values
    assert_mean((underlying > 1).all(axis=-1).mean(axis=-1).ravel() - bv.risk.joint_exceedance(idata, 1).draws, 0)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_curves_of_mixed_records_agree_with_the_true_model(family):
    idata = fitted(family, "mixed")
    ax = bv.plots.survival(idata, 0)
    (x, heights), curve = ax.collections[0].get_offsets().T, ax.lines[0].get_xydata().T
    assert np.abs(heights - np.interp(x, *curve))[x > curve[0, 0]].max() < 2.5 / np.sqrt(
        400
    )  # Kolmogorov's 1e-5 level.
    assert "Turnbull, given entry" in ax.collections[0].get_label()
    model, seen = np.asarray(bv.plots.qq(idata, 1).collections[0].get_offsets()).T
    assert abs(np.median(np.log(model / seen))) < 0.2
    for plot in (bv.plots.data, bv.plots.chi, bv.plots.return_levels):
        assert plot(idata).has_data()
    plt.close("all")
