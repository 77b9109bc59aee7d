import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, InputError
from bvpareto_bayes.models.shocks.family import FAMILIES
from tests.support import SIGMAS, example

LAW = bv.distribution("marshall-olkin", [1.7, 1.2, 1.4])
LOMAX = {"simulate": {"alpha": [2, 3], "beta": [3, 5], "rows": 20, "stop_after": 25}, "model": {"family": "lomax"}}
HERE = {"cores": 1, "random_seed": 1}
SHORT = {"sampler": {"draws": 400, "tune": 400, "chains": 2}}
some_fail = pytest.mark.filterwarnings("ignore:.*replications failed")


@pytest.mark.slow
def test_the_figures_are_those_of_the_replications_for_both_schools(tmp_path):
    found = bv.study(LAW, ["default", {"mle": {}}], rows=200, replications=60, out=tmp_path, loc=0, scale=1, **HERE)
    each = pd.read_csv(tmp_path / "replications.csv").merge(found.table[["sampler", "parameter", "truth"]])
    each = each.assign(mse=(each.estimate - each.truth) ** 2, length=each.upper - each.lower, average=each.estimate)
    each["coverage"] = each.truth.between(each.lower, each.upper)
    groups, table = each.groupby(["sampler", "parameter"]), found.table.set_index(["sampler", "parameter"])
    assert len(table) == 6
    for name in ("average", "mse", "length", "coverage"):
        np.testing.assert_allclose(table[name], groups[name].mean())
        np.testing.assert_allclose(table[f"{name}_se"], groups[name].sem(), atol=1e-12)
    assert (abs(table["average"] - table["truth"]) < SIGMAS * table["average_se"]).all()
    # The samplers see the same data sets.
    assert (
        np.corrcoef(*each.pivot(index=["parameter", "replication"], columns="sampler", values="estimate").T.values)[
            0, 1
        ]
        > 0.999
    )


def test_risks_iterations_and_the_estimates_range_are_those_of_the_replications(tmp_path):
    losses, samplers = ["linex=-0.5", "general-entropy=0.5"], ["default", {"mle": {"method": "em"}}]
    arguments = {"rows": 100, "replications": 20, "loc": 0, "scale": 1, "interval": "none", "out": tmp_path}
    table = bv.study(LAW, samplers, losses=losses, **arguments, **HERE).table.set_index(["sampler", "parameter"])
    each = pd.read_csv(tmp_path / "replications.csv").set_index(["sampler", "parameter"]).sort_index()
    for key, row in table.iterrows():
        own = each.loc[key]
        gap = own["linex(-0.5)"].fillna(own["estimate"]) - row["truth"]
        ratio = own["general-entropy(0.5)"].fillna(own["estimate"]) / row["truth"]
        assert row["linex(-0.5)_risk"] == pytest.approx(np.mean(np.exp(-gap / 2) + gap / 2 - 1))
        assert row["general-entropy(0.5)_risk"] == pytest.approx(np.mean(ratio**0.5 - np.log(ratio) / 2 - 1))
        assert row["estimate_upper"] == pytest.approx(own["estimate"].quantile(0.975))
        assert row["iterations"] == pytest.approx(own["iterations"].mean(), nan_ok=True)
    bayes, em = table.loc["default"], table.loc["mle-em"]
    assert (bayes["general-entropy(0.5)_average"] < bayes["average"]).all()
    assert (bayes["linex(-0.5)_average"] > bayes["average"]).all()
    assert (em["iterations"] > 1).all()
    assert em["coverage"].isna().all()


def test_a_sample_that_a_method_refuses_is_left_out_and_counted():
    edge, pearson = bv.distribution("marshall-olkin", [1, 1.1, 3]), {"mle": {"method": "moments-pearson"}}
    arguments = {"rows": 100, "replications": 20, "loc": 0, "scale": 1, "interval": "none"} | HERE
    with pytest.warns(EstimateWarning, match="leave out .* tail indices above 2"):
        found = bv.study(edge, pearson, **arguments)
    assert found.failed == 0 < found.table["refused"].iloc[0] < 20
    with pytest.warns(ConvergenceWarning, match="20 of 20 replications failed"):
        assert bv.study(edge, {"mle": {"method": "ecm"}}, **arguments).failed == 20


def test_failed_and_unconverged_replications_are_counted():
    rare_ties = bv.distribution("marshall-olkin", [0.2, 1, 1])
    with pytest.warns(ConvergenceWarning, match="replications failed. The first: The data have no tie line"):
        found = bv.study(rare_ties, {"sampler": {"draws": 20}}, rows=30, replications=20, **HERE)
    row = found.table.iloc[0]
    assert 0 < row["failed"] == found.failed < 20
    assert row["failed"] + row["unconverged"] == row["replications"] == 20


@pytest.mark.slow
@some_fail
@pytest.mark.parametrize("family", [*FAMILIES, "lomax"])
def test_the_default_sampler_is_calibrated(family):
    model, options = (
        (LOMAX, {}) if family == "lomax" else (example(family), {"rows": 60, "loc": "estimate", "scale": "estimate"})
    )
    found = bv.study(model, SHORT, replications=150, calibrate=True, **options, **HERE)
    assert found.table["p_value"].min() > 1e-4
    assert found.failed < 40
    assert "log likelihood" in found.table["parameter"].tolist()


def overconfident(data, **options):
    return bv.fit(np.tile(data, (3, 1)), **options)


def deaf(data, **options):
    """The posterior of a fifth of the rows: calibrated for each parameter, but not the posterior."""
    idata, whole = bv.fit(data[:12], **options), bv.fit(data, **options)
    whole["posterior"]["alpha"].values[:] = idata["posterior"]["alpha"].values
    return whole


@pytest.mark.slow
@some_fail
@pytest.mark.parametrize("sampler", [overconfident, deaf])
def test_a_broken_sampler_fails_calibration(sampler):
    assert not bv.study(LAW, sampler, rows=60, replications=150, calibrate=True, loc=0, scale=1, **HERE).calibrated


@pytest.mark.slow
def test_the_command_prints_and_plots(tmp_path, capsys):
    (tmp_path / "m.toml").write_text(
        '[simulate]\nalpha = [1, 1, 1]\nrows = [30, 40]\n[model]\nfamily = "block-basu"\nloc = 0\nscale = 1'
    )
    command = [
        "study",
        str(tmp_path / "m.toml"),
        "--replications",
        "20",
        "--out",
        str(tmp_path),
        "--cores",
        "1",
        "--seed",
        "1",
    ]
    assert main(command) == 0
    assert capsys.readouterr().out.count("coverage_se") == 2
    assert main([*command, "--calibrate"]) == 0
    assert "The ranks are uniform" in capsys.readouterr().out
    assert (tmp_path / "m-40-default-ranks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": None}, "rows is missing"),
        ({"threshold": 1}, "threshold"),
        ({"losses": "linex"}, "written like"),
        ({"sampler": {"mle": {}}, "interval": "wlad"}, "Did you mean 'wald'"),
        ({"drawz": 1}, "Unknown argument"),
        ({"calibrate": True, "priors": {"alpha": "Jeffreys()"}}, "proper"),
        ({"calibrate": True, "sampler": {"mle": {}}}, "gives none"),
        ({"model": {"data": {"source": "abalone"}}}, "no truth"),
    ],
)
def test_a_study_that_cannot_be_done_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        bv.study(**{"model": LAW, "rows": 50} | arguments)
