"""Chains that have not mixed are sent for more draws, unless the model is plainly wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning
from tests.analysis import cases

SHORT = {"draws": 40, "chains": 2, **cases.RUN}


def normal(correlation):
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 500)


def unmixed(x, family="block-basu", **options):
    with pytest.warns(ConvergenceWarning) as caught:
        idata = bv.fit(x, family, **SHORT, **options)
    return idata, str(caught[-1].message)


@pytest.mark.parametrize(
    ("x", "misfit"),
    [(np.exp(normal(0.5) / 4), "distribution of x1"), (stats.lomax(2).isf(stats.norm.sf(normal(-0.5))), "tau of x1")],
    ids=["margins", "dependence"],
)
def test_a_wrong_model_is_not_sent_for_more_draws(x, misfit, tmp_path):
    idata, warning = unmixed(x)
    bv.save(idata, tmp_path / "wrong.nc")
    with pytest.warns(ConvergenceWarning):
        notes = " ".join(bv.risk.quantile(bv.load(tmp_path / "wrong.nc"), 0, 0.9).notes)
    for text in (warning, notes, repr(bv.check(idata, replicates=120, random_seed=1))):
        assert all(part in text for part in (misfit, "family='tail'"))
        assert "Raise draws" not in text


def test_a_wrong_model_is_found_with_covariates_and_gaps():
    table = pd.DataFrame(np.exp(normal(0.5) / 4), columns=["a", "b"]).assign(t=np.arange(500))
    table.loc[:9, "a"] = np.nan
    assert "does not fit" in unmixed(table, covariates={"alpha": "t"}, missing="keep", loc=0)[1]


@pytest.mark.parametrize("family", cases.TRUTHS)
def test_a_true_model_is_sent_for_more_draws(family):
    assert unmixed(cases.rows(family), family, loc=0, scale=1)[1].endswith("Raise draws and tune.")


def test_chains_that_were_hardly_tuned_say_nothing_of_the_model():
    assert unmixed(np.exp(normal(0.5) / 4), tune=10)[1].endswith("Raise draws and tune.")
