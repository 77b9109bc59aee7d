"""Nothing that is written harms an input, an older file or a user's text."""

import csv
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.writing import table_writer, write_frames

ROWS = pd.DataFrame({"loss": np.random.default_rng(0).pareto(3, 2000)})
TEXTS = ["=1+1", "+a", "-b", "@c", "'d", "007", "2019", "a;=b", "#N/A!", "# e", "it's"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and limits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    ROWS.to_csv("rows.csv", index=False)


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xlsx", "out.parquet"])
def test_names_and_labels_come_back_as_they_were(name):
    frame = pd.DataFrame({"label": TEXTS} | {text: -1.5 - np.arange(len(TEXTS)) for text in TEXTS})
    assert write_frames([frame[:5], frame[5:]], name) == len(frame)
    assert bv.read_table(name).to_dict("list") == frame.to_dict("list")


def test_no_text_is_a_formula():
    frame = pd.DataFrame({"=a": ["=1+1", "-b"], "@b": pd.Categorical(["+c", "@d"])})
    write_frames([frame], "out.csv")
    assert list(csv.reader(Path("out.csv").read_text().splitlines())) == [
        ["'=a", "'@b"],
        ["'=1+1", "'+c"],
        ["'-b", "'@d"],
    ]
    write_frames([frame], "out.xlsx")
    assert {cell.data_type for row in openpyxl.load_workbook("out.xlsx").active for cell in row} == {"s"}


def test_a_table_is_not_written_under_another_format_s_name():
    with pytest.raises(OptionError, match=r"\.xlsx"):
        write_frames([ROWS], "out.xls")


@posix
@pytest.mark.parametrize("out", ["rows.csv", "~/rows.csv", "new/../rows.csv", "link.csv"])
@pytest.mark.parametrize(
    "command",
    [
        "fit ~/rows.csv --out",
        "decluster link.csv --run-length 1 --out",
        "simulate rows.csv --size 1 --out",
        "risk ~/rows.csv --curves",
        "risk fit.nc --questions rows.csv --curves",
        "report fit.nc --questions ~/rows.csv --out",
    ],
)
def test_no_command_overwrites_an_input(command, out, capsys):
    Path("link.csv").symlink_to("rows.csv")
    assert main([*command.split(), out]) == 2
    assert "overwrite the input" in capsys.readouterr().err
    assert bv.read_table("rows.csv").equals(ROWS)


@posix
@pytest.mark.parametrize("name", ["summary.csv", "answers.csv", "answers.csv.outdated", "north.nc"])
def test_no_batch_overwrites_an_input(name, capsys):
    Path("out").mkdir()
    Path("out", name).symlink_to("../rows.csv")
    Path("north.toml").write_text('[data]\nsource = "rows.csv"\n')
    with pytest.raises(OptionError, match="overwrite the input"):
        bv.fit_many({"north": "~/rows.csv"}, out="out", cores=1)
    Path("north.csv").symlink_to("rows.csv")
    for data in ("nor*.csv", Path().glob("north.csv")):
        with pytest.raises(OptionError, match="overwrite the input"):
            bv.fit_many(data, out="~/out", cores=1)
    assert main(["run", "north.toml", "--out", "out", "--cores", "1"]) == 2
    assert "overwrite the input" in capsys.readouterr().err
    assert bv.read_table(Path("out", name)).equals(ROWS)


@contextmanager
def full_disk():
    import resource

    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def write_rows(path):
    with table_writer(path.parent, path.name, ["loss"]) as write:
        write(ROWS.to_dict("records"))


STORED = max((Path(__file__).parent / "stored").glob("*.nc"))
WRITERS = dict.fromkeys(["a.csv", "a.xlsx", "a.parquet"], lambda path: write_frames([ROWS], path))
WRITERS |= {"summary.csv": write_rows, "a.nc": lambda path: bv.save(bv.load(STORED), path)}


@posix
@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path, name):
    WRITERS[name](path := tmp_path / "out" / name)
    before = path.read_bytes()
    with pytest.raises(OSError, match=name), full_disk():
        WRITERS[name](path)
    assert [(each, each.read_bytes()) for each in path.parent.iterdir()] == [(path, before)]


@pytest.mark.parametrize(
    ("command", "name", "wanted"),
    [
        (["fit"], "x.xlsx", ".nc"),
        (["fit"], "x.HTML", ".nc"),
        (["report"], "x.xlsx", ".html"),
        (["report"], "x.pdf", ".html"),
        (["simulate", "--size", "5"], "x.nc", ".csv"),
        (["decluster"], "x.html", ".csv"),
    ],
)
def test_the_suffix_of_another_format_is_refused_before_the_input_is_read(tmp_path, capsys, command, name, wanted):
    assert main([*command, str(tmp_path / "absent"), "--out", str(tmp_path / "new" / name)]) == 2
    message = capsys.readouterr().err
    assert name in message
    assert f"End its name in {wanted}" in message
    assert not (tmp_path / "new").exists()


def test_a_suffix_that_names_no_format_is_the_user_s_own():
    assert write_frames([ROWS], "rows.2024") == len(ROWS)
