import json
import re
import subprocess
import sys

import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from tests.support import CLAIMS, REFERENCE

FLAGS = [
    "loss_alae",
    "--family",
    "block-basu",
    "--columns",
    "loss",
    "alae",
    "--threshold",
    "25000",
    "10000",
    "--seed",
    "1",
]


def test_fit_prints_saves_and_equals_the_function(tmp_path, capsys):
    assert main(["fit", *FLAGS, "--out", str(tmp_path / "claims.nc")]) == 0
    printed = capsys.readouterr().out
    assert "block-basu fitted to 256 rows" in printed
    assert main(["summary", str(tmp_path / "claims.nc")]) == 0
    assert capsys.readouterr().out == printed
    assert main(["summary", str(tmp_path / "claims.nc"), "--json", "--prob", "0.9"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["summary"] == bv.summary(bv.fit(**CLAIMS, random_seed=1), 0.9).to_dict("index")
    assert (document["rows"], document["approximate"], document["converged"]) == (256, False, True)


def test_flags_reach_the_model(tmp_path, capsys):
    bv.datasets.loss_alae().to_csv(tmp_path / "claims.txt", sep=";", index=False, encoding="utf-16")
    flags = ["--family", "geometric-block-basu", "--censored", "loss=capped", "--resolution", "1", "--scale", "shared"]
    assert (
        main(["fit", str(tmp_path / "claims.txt"), *FLAGS[1:], *flags, "--prior", "theta=Beta(a=2, b=3)", "--json"])
        == 0
    )
    document = json.loads(capsys.readouterr().out)
    assert (document["censored"], document["resolution"], document["shared"]) == (18, [1, 1], True)
    assert document["priors"]["theta"] == ["Beta(a=2.0, b=3.0)"]


def test_lomax_samples_have_a_command(capsys):
    assert main(["fit", "bladder", "--family", "lomax", "--stop-after", "40", "--seed", "1", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["groups"], document["censored"]) == (["X", "Y"], 88)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv"], "no such file"),
        (["fit", "abalone"], "--columns"),
        (["fit", *FLAGS, "--family", "gumbel"], "Unknown family"),
        (["fit", *FLAGS, "--family", "marshall-olkin"], "no tie line"),
        (["fit", *FLAGS, "--prior", "alpha"], "NAME=VALUE"),
        (["fit", *FLAGS, "--prob", "95"], "between 0 and 1"),
        (["fit", *FLAGS, "--stop-after", "3"], "Lomax samples only"),
        (["fit", *FLAGS, "--out", "."], "not a regular file"),
        (["fit", str(REFERENCE / "burr3.csv"), "--out", str(REFERENCE / "burr3.csv")], "overwrite the input"),
        (["fit", str(REFERENCE / "burr3.csv"), "--loc", "-1e3", "5"], "below the fixed location"),
        (["summary", __file__], "not a NetCDF result"),
    ],
)
def test_bad_input_gets_a_message_and_a_status(arguments, message, capsys):
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert error.startswith("error: ")
    assert message in error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "heavy"), [(["--help"], {"numpy"}), (["fit", *FLAGS], {"pymc", "arviz", "matplotlib"})]
)
def test_commands_import_only_what_they_need(arguments, heavy):
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules)); "
    script += f"from bvpareto_bayes.cli import main; main({arguments})"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    modules = set(done.stdout.splitlines()[-1].split())
    assert "bvpareto_bayes.cli" in modules
    assert not heavy & modules


def test_every_public_name_resolves():
    assert all(getattr(bv, name) is not None for name in bv.__all__)
    assert not hasattr(bv, "nothing")


def test_every_public_name_is_in_the_reference():
    reference = (REFERENCE.parents[1] / "docs" / "api.md").read_text()
    assert [name for name in bv.__all__ if not re.search(rf"`{name}[`(]", reference)] == []
