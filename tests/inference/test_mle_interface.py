"""The arguments of `mle`, and the ``bvpareto mle`` command."""

import json
import subprocess
import sys

import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import OptionError

CLAIMS = {"family": "block-basu", "columns": ["loss", "alae"], "threshold": [25_000, 10_000]}
FLAGS = ["mle", "loss_alae", "--family", "block-basu", "--columns", "loss", "alae", "--threshold", "25000", "10000"]


def test_the_command_prints_what_the_function_returns(capsys):
    fit = bv.mle("loss_alae", **CLAIMS, censored={"loss": "capped"})
    assert main([*FLAGS, "--censored", "loss=capped", "--json", "--prob", "0.9"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["family"], printed["status"], printed["loglik"]) == ("block-basu", "converged", fit.loglik)
    assert printed["summary"] == fit.confint(prob=0.9).to_dict("index")
    assert list(printed["summary"]) == ["alpha[common]", "alpha[loss]", "alpha[alae]", "sigma[loss]", "sigma[alae]"]
    assert f"{fit.params['sigma'][0]:.6g}" in repr(fit)


@pytest.mark.filterwarnings("default::bvpareto_bayes.errors.EstimateWarning")
def test_the_command_reports_a_missing_maximum(capsys):
    assert main(["mle", "bladder", "--family", "lomax", "--columns", "months", "group", "--stop-after", "40"]) == 0
    printed = capsys.readouterr()
    assert "method direct: no maximum" in printed.out
    assert "warning: The likelihood of group 'X' has no maximum" in printed.err


def test_the_command_refuses_an_unknown_method(capsys):
    assert main([*FLAGS, "--method", "em-adaptd"]) == 2
    assert "Did you mean 'em-adapted'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "lomx"}, "Did you mean 'lomax'"),
        ({"family": "lomax"}, "threshold does not apply"),
        ({"stop_after": 5}, "Lomax samples only"),
        ({"tol": 0}, "tol must be positive"),
        ({"tol": 2}, "below 1"),
        ({"max_iter": 1.5}, "whole number"),
        ({"method": None}, "Unknown method"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(OptionError, match=message):
        bv.mle("loss_alae", **CLAIMS | options)


@pytest.mark.slow
def test_pymc_is_not_imported():
    script = (
        f"import sys, bvpareto_bayes as bv; bv.mle('loss_alae', **{CLAIMS}).confint(); print('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
