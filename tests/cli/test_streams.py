"""No state of the terminal or the pipe changes what a command does, or its status."""

import io
import os
import sys

import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main

KNOWN = ["--loc", "0", "--scale", "1", "--seed", "1"]


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = bv.distribution("block-basu", [2, 1, 1]).rvs(100, 0)
    pd.DataFrame(values, columns=["loss", "雨量"]).to_csv("rows.csv", index=False)


@pytest.mark.parametrize("buffering", [1, -1], ids=["by line", "buffered"])
def test_a_closed_pipe_abandons_nothing_and_hides_no_failure(tmp_path, monkeypatch, buffering):
    for name, source in {"a": "absent.csv", "b": "rows.csv", "c": "rows.csv"}.items():
        (tmp_path / f"{name}.toml").write_text(f'[data]\nsource = "{source}"\n[model]\nloc = 0\nscale = 1\n')
    commands = {
        1: ["run", "a.toml", "b.toml", "c.toml", "--cores", "1", "--out", "out"],
        0: ["fit", "rows.csv", *KNOWN, "--out", "out/fit.nc"],
        2: ["fit", "absent.csv"],
    }
    for status, command in commands.items():
        reader, writer = os.pipe()
        os.close(reader)
        with open(writer, "w", buffering) as pipe, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe)
            patch.setattr(sys, "stderr", pipe)
            assert main(command) == status
    assert {path.name for path in tmp_path.glob("out/*.*")} >= {"b.nc", "c.nc", "fit.nc", "summary.csv"}


@pytest.mark.parametrize("command", ["fit", "mle"])
@pytest.mark.parametrize(("encoding", "shown"), [("ascii", "\\u96e8"), ("cp1252", "\\u96e8"), ("shift_jis", "雨量")])
def test_names_that_the_terminal_cannot_show_are_escaped(monkeypatch, command, encoding, shown):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main([command, "rows.csv", *KNOWN]) == 0
    assert shown in terminal.buffer.getvalue().decode(encoding)


def test_a_command_needs_no_streams(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["fit", "rows.csv", *KNOWN]) == 0


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_lost_to_a_full_disk_is_an_error(capsys, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(["fit", "rows.csv", *KNOWN]) == 2
    assert "No space left" in capsys.readouterr().err
