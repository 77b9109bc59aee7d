"""The code in the docs runs, each page from its top, and so do their commands on the bundled data."""

import re
import shlex
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import BvparetoWarning, ConvergenceWarning, collected

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
OWN_FILES = ("lab.csv", "my-claims.csv", "study")
"""A command that names one of these needs the reader's own file, or minutes."""


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [code for language, code in found if language in languages]


def commands(page):
    lines = (line for code in blocks(page, "", "sh") for line in code.splitlines() if line.startswith("bvpareto "))
    return [words for line in lines if not set(words := shlex.split(line)[1:]) & set(OWN_FILES)]


def test_the_pages_code_is_found():
    assert (
        sum(len(blocks(page, "python")) for page in PAGES)
        == sum(x.read_text("utf-8").count("```python") for x in PAGES)
        > 20
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_a_pages_python_runs_and_converges(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BvparetoWarning)
        warnings.simplefilter("error", ConvergenceWarning)  # Of any fit on the page, whatever its name.
        for code in blocks(page, "python"):
            exec(compile(code, str(page), "exec"), names)
    pyplot.close("all")
    assert names["bv"] is bv


@pytest.mark.slow
def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("models", "samplers"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    listed = dict.fromkeys(tuple(words) for page in PAGES for words in commands(page))
    assert len(listed) > 10
    with collected():
        assert {words: status for words in listed if (status := main(list(words)))} == {}
