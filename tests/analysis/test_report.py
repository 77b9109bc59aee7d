"""``bvpareto report`` writes one page that needs nothing else, and in which names stay text."""

import base64
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from tests.analysis import cases

NAMES = ['<script>"a"&amp;</script>', r"_$\frac$ 損失"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.slow
def test_the_page_is_self_contained_and_names_stay_text(tmp_path, capsys):
    idata = bv.fit(pd.DataFrame(cases.rows("burr3", 60), columns=NAMES), "burr3", **cases.RUN)
    bv.save(idata, tmp_path / "fit.nc")
    assert main(["report", str(tmp_path / "fit.nc"), "--quantile", NAMES[1], "0.9"]) == 0
    assert "fit.html" in capsys.readouterr().out
    page = Page(tmp_path / "fit.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert {"Summary", "Diagnostics", "Checks", "Plots", *NAMES, f"alpha[{NAMES[0]}]"} <= set(page.text)
    assert f"{bv.summary(idata).loc['c', 'mean']:.3f}" in page.text
    asked, usual = bv.risk.quantile(idata, 1, 0.9), bv.risk.return_level(idata, 0, 100)
    order = [bv.check(idata, random_seed=0).verdict, asked.name, f"{asked.median:.4g}", usual.name, "Checks", "Summary"]
    assert sorted(order, key=page.text.index) == order
    assert len(page.sources) == 8
    for source in page.sources:
        picture = ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
        assert any(name in text for text in picture.itertext() for name in NAMES)


def test_the_fits_notes_come_before_the_answers(tmp_path):
    idata = bv.fit_lomax([1, 2, 3, 5, 8, 40, None], **cases.RUN)
    text = Page(bv.report(idata, tmp_path / "page.html")).text
    assert text.index(idata.posterior.attrs["notes"]) < text.index("Answers")


@pytest.mark.slow
def test_a_small_doubtful_lomax_fit_is_reported_without_pymc(tmp_path):
    idata = cases.altered(bv.fit_lomax([1, 2, 3, 5, 8, 40], **cases.RUN), {"converged": 0})
    bv.save(idata, tmp_path / "fit.nc")
    code = "import sys; from bvpareto_bayes.cli import main; sys.exit(main(sys.argv[1:]) or 'pymc' in sys.modules)"
    command = [sys.executable, "-c", code, "report", tmp_path / "fit.nc", "--out", tmp_path / "page.html"]
    subprocess.run(command, check=True, timeout=300)
    text = " ".join(Page(tmp_path / "page.html").text)
    assert "has not converged" in text
    assert "A plot is left out" in text


def test_bad_paths_are_refused(tmp_path, capsys):
    assert main(["report", str(tmp_path / "none.nc")]) == 2
    bv.save(cases.claims(), tmp_path / "fit.nc")
    assert main(["report", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "fit.nc")]) == 2
    assert "overwrite the input" in capsys.readouterr().err
