import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import EstimateWarning, InputError
from tests.support import CLAIMS


def gamma(shape, rate):
    """Evenly spaced quantiles, which leave no Monte Carlo error."""
    draws = stats.gamma(shape, scale=1 / rate).ppf((np.arange(40_000) + 0.5) / 40_000)
    return {"posterior": xr.Dataset({"t": (("chain", "draw"), draws.reshape(4, -1))})}


@pytest.mark.parametrize(
    ("loss", "shape", "expected"),
    [
        ("squared-error", None, 3),
        ("linex", 0.5, 12 * np.log1p(0.5 / 4) / 0.5),
        ("linex", -0.5, 12 * np.log1p(-0.5 / 4) / -0.5),
        ("general-entropy", 0.5, special.poch(12, -0.5) ** -2 / 4),
        ("general-entropy", -1, 3),
    ],
)
def test_estimates_have_their_closed_forms(loss, shape, expected):
    assert bv.bayes_estimate(gamma(12, 4), loss, shape=shape)["t"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("loss", "shape"), [("linex", -5), ("general-entropy", 2.5)])
def test_the_draws_show_an_expectation_that_does_not_exist(loss, shape):
    with pytest.warns(EstimateWarning, match="may not exist for t"):
        bv.bayes_estimate(gamma(2, 4), loss, shape=shape)


@pytest.mark.filterwarnings("ignore:.*may not exist")
def test_the_model_shows_one_that_the_draws_would_hide():
    idata = bv.fit(**CLAIMS, random_seed=1)
    for loss, shape, labels in (
        ("general-entropy", 1, ["alpha[common]"]),
        ("linex", -1e-9, ["sigma[loss]", "sigma[alae]"]),
        ("general-entropy", 2, ["alpha[common]", "alpha[loss]", "alpha[alae]"]),
        ("linex", -0.5, ["alpha[common]", "alpha[loss]", "alpha[alae]", "sigma[loss]", "sigma[alae]"]),
    ):
        with pytest.warns(EstimateWarning, match="does not exist"):
            found = bv.bayes_estimate(idata, loss, shape=shape)
        assert found.index[found.isna()].tolist() == labels


@pytest.mark.parametrize(("loss", "shape"), [("absolute", None), ("linex", 0), ("squared-error", 2)])
def test_bad_losses_are_named(loss, shape):
    with pytest.raises(InputError, match=r"loss|shape"):
        bv.bayes_estimate(gamma(2, 1), loss, shape=shape)
