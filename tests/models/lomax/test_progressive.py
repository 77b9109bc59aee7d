"""Progressive joint censoring."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.records.lifetimes import take_lifetimes
from tests.support import assert_mean

BLADDER = bv.datasets.bladder()


@given(st.lists(st.integers(0, 4), min_size=1, max_size=8), st.integers(0, 1000))
def test_the_scheme_is_followed_and_a_test_recorded_under_it_is_left_as_it_is(scheme, seed):
    time = np.random.default_rng(seed).pareto(2, 45)
    test = take_lifetimes(time, None, {"withdrawals": scheme})[0]
    ends, censored = test.values[:, 0], test.flags[:, 0]
    assert np.all(np.where(censored, ends <= time, ends == time))
    left = [np.sum(ends[censored] == failure) for failure in np.sort(ends[~censored])]
    assert left == [*scheme[:-1], 45 - len(scheme) - sum(scheme[:-1])]
    again = take_lifetimes(ends, None, {"withdrawals": scheme, "censored": censored})[0]
    np.testing.assert_array_equal([again.values, again.flags], [test.values, test.flags])


def test_replicates_have_the_spacings_of_a_progressive_test():
    idata = bv.fit_lomax(BLADDER["months"], withdrawals=[60, 0, 30], stop_after=5, random_seed=1)
    model = results.model_of(idata)
    law = model.law({"alpha": np.full((2000, 1), 2.0), "beta": np.ones((2000, 1))})
    values, censored = model.replicate(law, np.random.default_rng(0))[:2]
    exposures = 2 * np.log1p(np.sort(values[~censored].reshape(2000, 5)))
    # Each gap is exponential, at the rate of the units still on test.
    for gaps, at_risk in zip(np.diff(exposures, prepend=0).T, (128, 67, 66, 35, 34), strict=True):
        assert_mean(gaps * at_risk, 1)


def test_the_bootstrap_repeats_the_withdrawals():
    time = np.random.default_rng(0).pareto(0.5, 1500)
    fit = bv.mle_lomax(time, withdrawals=[1] * 500, stop_after=900)
    table = fit.confint("percentile", replicates=99, random_seed=0, cores=1)
    assert table.attrs["resample"] == "parametric"
    np.testing.assert_allclose(table["se"], fit.confint("wald")["se"], rtol=3.5 / np.sqrt(2 * 99))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"withdrawals": [200, 0]}, "fewer are left"),
        ({"withdrawals": [1.5]}, "numbers of units"),
        ({"withdrawals": [-1]}, "at least 0"),
        ({"withdrawals": [1, 1, 1], "stop_after": 2}, "at least 3"),
    ],
)
def test_an_impossible_scheme_is_named(options, message):
    with pytest.raises(OptionError, match=message):
        bv.mle_lomax(BLADDER["months"], **options)
