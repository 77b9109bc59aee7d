import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import InputError
from tests.support import SIGMAS


def posterior(draws):
    return {"posterior": xr.Dataset({"t": (("chain", "draw"), draws)})}


@given(
    memory=st.sampled_from([-0.5, 0, 0.6, 0.99]),
    length=st.sampled_from([9, 60, 301, 1000]),
    seed=st.integers(0, 99),
    ties=st.booleans(),
)
def test_diagnostics_are_arviz_s(memory, length, seed, ties):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).standard_t(3, (3, length)))
    draws = draws.round(1) if ties else draws
    found, data = bv.summary(posterior(draws)).loc["t"], posterior(draws)["posterior"]
    expected = {"r_hat": az.rhat(data), "ess_bulk": az.ess(data), "mcse": az.mcse(data)}
    expected["ess_tail"] = az.ess(data, method="tail", prob=(0.05, 0.95))
    assert found[list(expected)].tolist() == pytest.approx([float(value["t"]) for value in expected.values()], rel=1e-6)


def test_intervals_of_a_known_skewed_density():
    quantiles = stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)
    found = bv.summary(posterior(np.random.default_rng(0).permutation(quantiles).reshape(4, -1)), 0.9).loc["t"]
    expected = [np.log(2), -np.log(0.95), -np.log(0.05), 0, -np.log(0.1)]
    np.testing.assert_allclose(
        found[["median", "eti_lower", "eti_upper", "hpd_lower", "hpd_upper"]], expected, atol=1e-3
    )


def test_weights_turn_draws_of_one_density_into_another_s():
    grid = np.linspace(-8, 8, 16_001)
    np.testing.assert_allclose(
        bv.hpd(grid, weights=stats.norm(1, 0.5).pdf(grid)), stats.norm(1, 0.5).interval(0.95), atol=0.02
    )
    draws = np.random.default_rng(0).normal(0, 2, (4, 5000))
    found = bv.summary(posterior(draws), weights=stats.norm(1, 0.5).pdf(draws) / stats.norm(0, 2).pdf(draws)).loc["t"]
    assert abs(found["mean"] - 1) < SIGMAS * found["mcse"] < 0.05
    assert found["ess_bulk"] < draws.size / 2


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=50), st.sampled_from([0.5, 0.83, 0.95]))
def test_equal_weights_are_no_weights(draws, prob):
    assert np.ptp(bv.hpd(draws, prob, np.ones(len(draws)))) == np.ptp(bv.hpd(draws, prob))


def test_bad_input_is_named():
    with pytest.raises(InputError, match="Expected a result"):
        bv.summary(np.ones(3))
    with pytest.raises(InputError, match="weights must be 3"):
        bv.hpd([1, 2, 3], weights=[1, -1, 1])
