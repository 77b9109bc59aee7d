"""The groups that are added on demand: pointwise log likelihoods and predictive draws."""

import numpy as np
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis import fitted
from bvpareto_bayes.errors import DataError, OptionError
from tests.analysis import cases


def test_the_log_likelihood_is_each_rows_at_each_draw():
    import arviz as az

    idata = cases.altered(cases.claims())
    assert bv.add_log_likelihood(idata) is idata
    found, draw = idata.log_likelihood["x"], idata.posterior.isel(chain=2, draw=700)
    assert found.dims == ("chain", "draw", "row")
    law = bv.distribution("block-basu", draw["alpha"].values, [25_000, 10_000], draw["sigma"].values)
    expected = law.logprob(idata.observed_data["x"].values, censored=idata.constant_data["censored"].values)
    np.testing.assert_allclose(found[2, 700], expected)
    assert az.loo(idata).n_data_points == 256


def test_the_lomax_log_likelihood_is_scipys():
    idata = bv.add_log_likelihood(cases.altered(cases.remissions()))
    draw, time, group = (
        idata.posterior.isel(chain=1, draw=5),
        idata.observed_data["time"],
        idata.constant_data["group_index"],
    )
    law = stats.lomax(draw["alpha"].values[group], scale=draw["sigma"].values[group])
    expected = np.where(idata.constant_data["censored"], law.logsf(time), law.logpdf(time))
    np.testing.assert_allclose(idata.log_likelihood["time"][1, 5], expected)


@pytest.mark.parametrize("family", cases.TRUTHS)
def test_predictive_draws_follow_the_model(family):
    idata, law = cases.known(family, mu=[1, 2], sigma=[3, 4])
    x = bv.posterior_predictive(idata, random_seed=1).posterior_predictive["x"]
    assert x.dims == ("chain", "draw", "row", "margin")
    for j in (0, 1):
        assert stats.kstest(x.values[..., j].ravel(), law.marginal(j).cdf).pvalue > 1e-4


def test_replicates_are_rounded_above_the_threshold():
    x = np.round(cases.rows("block-basu", 500), 1)
    idata = bv.fit(x, "block-basu", threshold=0.1, scale=1, resolution=0.1, **cases.RUN)
    copies = bv.posterior_predictive(idata, random_seed=1).posterior_predictive["x"].values
    np.testing.assert_allclose(copies, np.round(copies, 1), rtol=1e-12)
    assert copies.min() == pytest.approx(0.2)
    underlying = bv.posterior_predictive(idata, recorded=False, random_seed=1).posterior_predictive["x"].values
    assert 0.15 < underlying.min() < 0.151


def test_replicates_share_a_patients_follow_up():
    idata = bv.posterior_predictive(cases.altered(cases.eyes()), random_seed=1)
    x, censored = (idata.posterior_predictive[name].values for name in ("x", "censored"))
    both, seen = censored.all(axis=-1), idata.constant_data["censored"].values
    assert np.array_equal(x[both][:, 0], x[both][:, 1])
    assert np.all(x[..., seen] <= idata.observed_data["x"].values[seen])
    assert censored.mean() == pytest.approx(seen.mean(), abs=2 * 0.5 / np.sqrt(197))


def test_replicates_stop_at_the_same_number_of_failures():
    group = bv.posterior_predictive(cases.altered(cases.remissions()), random_seed=1).posterior_predictive
    assert list(group.data_vars) == ["time"]
    assert ((~group["censored"]).sum("row") == 100).all()


@pytest.mark.parametrize("add", [bv.add_log_likelihood, bv.posterior_predictive])
def test_too_large_a_group_and_a_foreign_object_are_refused(add, monkeypatch):
    monkeypatch.setattr(fitted, "MAX_POINTWISE", 1_000_000)
    with pytest.raises(OptionError, match="Thin the draws"):
        add(cases.claims())
    with pytest.raises(DataError, match="Expected a result"):
        add(np.zeros(3))
