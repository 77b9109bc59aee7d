"""The average of the tail families."""

from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bvpareto_bayes as bv
from benchmarks.laws import LAWS
from bvpareto_bayes.errors import DataError, MethodError
from bvpareto_bayes.inference import averaging
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.base import TailModel
from tests.models.tails.cases import RUN, fitted, rows
from tests.support import SIGMAS, assert_mean

pytestmark = pytest.mark.slow


def test_a_familys_own_parameters_are_its_posteriors_and_spoil_no_summary():
    idata, alone = fitted("claims", "tail"), fitted("claims", "student")
    assert set(idata["posterior"].data_vars) == {"zeta", "sigma", "xi", "tau"}
    assert np.isfinite(az.summary(idata, round_to="none").to_numpy(dtype=float)).all()
    df, chosen = idata["sample_stats"]["df"].values, idata["sample_stats"]["model"].values == COPULAS.index("student")
    np.testing.assert_array_equal(np.isfinite(df), chosen)
    assert_mean(df[chosen] < np.median(alone["posterior"]["df"]), 0.5)


def test_sliced_draws_keep_their_answers_and_lost_ones_are_missed():
    idata = fitted("claims", "tail")
    whole, part = (bv.risk.joint_exceedance(each, [2e6, 4e5]) for each in (idata, idata.isel(draw=slice(0, None, 7))))
    np.testing.assert_allclose(part.draws, whole.draws.reshape(4, -1)[:, ::7].ravel(), rtol=1e-9)
    lost = idata.copy()
    del lost["sample_stats"]["df"]
    with pytest.raises(DataError, match="lost draws"):
        bv.risk.joint_exceedance(lost, [2e6, 4e5])


def test_an_answer_says_when_the_families_disagree_and_so_do_the_plot_and_the_report(tmp_path):
    idata = bv.fit(bv.distribution("gaussian", sigma=[1, 1], xi=[0.3, 0.3], tau=0.4).rvs(400, 1), "tail", **RUN)
    # These rows leave it open whether the far tails depend on each other.
    assert bv.model_probabilities(idata)[["logistic", "inverted-logistic"]].min() > 0.04
    near, far = (bv.risk.joint_exceedance(idata, levels) for levels in ([2, 2], [100, 100]))
    assert [any("kind of dependence" in note for note in each.notes) for each in (near, far)] == [False, True]
    heaviest = bv.model_probabilities(idata).idxmax()
    assert heaviest in [line.get_label() for line in bv.plots.chi(idata, ax=Figure().add_subplot()).lines]
    assert f"{heaviest} 0." in bv.report(idata, tmp_path / "report.html", progressbar=False).read_text(encoding="utf-8")


def test_the_result_does_not_depend_on_the_cores():
    one, two = (bv.fit(rows(), "tail", **RUN | {"cores": cores})["posterior"] for cores in (1, 2))
    assert one.equals(two)


@pytest.mark.parametrize("stage", ["climb", "draws"])
def test_a_family_that_fails_is_left_out_with_a_note(stage):
    own = getattr(averaging._Alternative, stage)

    def failing(part, *arguments):
        if part.model.name == "logistic":
            raise np.linalg.LinAlgError("Singular matrix")
        return own(part, *arguments)

    with mock.patch.object(averaging._Alternative, stage, failing):
        idata = bv.fit(rows(), "tail", **RUN)
    assert "logistic is left out" in idata.attrs["notes"]
    assert bv.model_probabilities(idata)["logistic"] == 0
    assert not np.any(idata["sample_stats"]["model"] == 0)
    assert "Singular matrix" in idata.attrs["notes"]


def test_if_every_family_fails_the_error_says_why():
    broken = mock.patch.object(TailModel, "targets", side_effect=FloatingPointError("overflow"))
    with broken, pytest.raises(MethodError, match=r"No family could be fitted.*overflow"):
        bv.fit(rows(), "tail", **RUN)


def test_a_negligible_family_gets_no_proposals():
    with mock.patch.object(
        averaging._Alternative, "propose", autospec=True, side_effect=averaging._Alternative.propose
    ) as propose:
        weights = bv.model_probabilities(bv.fit(rows("gaussian", 2000, tau=-0.5), "tail", **RUN))
    assert {call.args[0].model.name for call in propose.call_args_list} <= {"gaussian", "frank", "student"}
    assert weights["logistic"] < 1e-4


@pytest.mark.parametrize("name", ["Frank, 5", "Student t, 4 degrees, `tau` 0.4", "Marshall-Olkin, with 25% ties"])
def test_a_far_corner_is_near_the_truth(name):
    levels, truth = LAWS[name].corner(1e-3)
    with bv.errors.collected():
        logs = np.log(
            bv.risk.joint_exceedance(
                bv.fit(LAWS[name].draw(2000, np.random.default_rng(0)), "tail", **RUN), levels
            ).draws
            + 1e-30
        )
    assert 1e-3 < np.mean(logs < np.log(truth)) < 1 - 1e-3


@pytest.mark.parametrize("family", ["logistic", "gaussian", "student", "mixture"])
def test_an_effect_on_tau_has_one_scale_in_every_family(family):
    parts = (
        pd.DataFrame(rows(family, 2500, k, tau), columns=["a", "b"]).assign(z=k) for k, tau in enumerate((0.2, 0.6))
    )
    options = {"columns": ["a", "b"], "threshold_quantile": 0.5, "covariates": {"tau": "z"}}
    effect = bv.mle(pd.concat(parts, ignore_index=True), family, **options).confint("wald").loc["tau_effect[z]"]
    assert abs(effect["estimate"] - 2 * (np.arctanh(0.6) - np.arctanh(0.2))) < SIGMAS * effect["se"]
