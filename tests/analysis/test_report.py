"""``bvpareto report`` writes one page that needs nothing else, and in which names stay text."""

import base64
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.risk.answer import html_table
from tests.analysis import cases
from tests.risk import fits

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
    assert {"Summary and diagnostics", "Checks", "Plots", *NAMES, f"alpha[{NAMES[0]}]"} <= set(page.text)
    assert page.text.count(f"Extremes of {NAMES[0]} and {NAMES[1]}") == 2
    assert f"{bv.summary(idata).loc['c', 'mean']:.3f}" in page.text
    asked, usual = bv.risk.quantile(idata, 1, 0.9), bv.risk.return_level(idata, 0, 100)
    order = [asked.name, f"{asked.median:.4g}", usual.name, bv.check(idata, random_seed=0).verdict, "Checks", "Plots"]
    assert sorted(order, key=page.text.index) == order
    assert len(page.sources) == 7
    for source in page.sources:
        picture = ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
        assert any(name in text for text in picture.itertext() for name in NAMES)


def test_the_fits_notes_stand_beside_the_answers_and_a_title_stays_text(tmp_path):
    idata = bv.fit_lomax([1, 2, 3, 5, 8, 40, None], **cases.RUN)
    page = Page(bv.report(idata, tmp_path / "page.html", title=NAMES[0]))
    order = [NAMES[0], "Answers", idata.posterior.attrs["notes"], "Tails"]
    assert sorted(order, key=page.text.index) == order
    assert "script" not in page.tags


@pytest.mark.slow
def test_a_series_opens_with_its_answers_in_order_of_period(tmp_path):
    questions = [{"return_level": ["b", 500]}, {"return_level": ["a", 50]}, {"quantile": ["a", 0.9]}]
    page = Page(bv.report(fits.posterior("events"), tmp_path / "page.html", questions=questions))
    text = [each for each in page.text[page.text.index("Answers") : page.text.index("Tails")] if each.strip()]
    periods = [int(x) for each in text for x in re.findall(r"^The .*?(\d+)-year", each)]
    assert periods == [10] * 4 + [50] + [100] * 4 + [500]
    assert next(each for each in text if each.startswith("The ")) == "The 0.9 quantile of a"
    assert any(re.fullmatch(r"Extremes of a and b, \d{4} to \d{4}", each) for each in page.text)
    assert "ol" not in page.tags


@pytest.mark.slow
def test_its_questions_may_hold_frames_arrays_and_any_rate(tmp_path):
    idata = bv.fit("loss_alae", columns="alae", **cases.RUN)
    layers = [pd.DataFrame({"attachment": [x], "limit": [1e5]}) for x in (1e5, 2e5)]
    questions = [{"price": each, "rate": 5, "draws": 20} for each in layers] + [{"joint": np.array([1e5])}]
    questions += [{"return_level": ["alae", 70], "rate": rate} for rate in (None, [3, 5])]
    text = " ".join(Page(bv.report(idata, tmp_path / "page.html", questions=questions)).text)
    assert all(part in text for part in ("100,000 xs 100,000", "100,000 xs 200,000", "once in 70 rows", "70-year"))
    with pytest.raises(bv.errors.OptionError, match="rate"):
        bv.report(idata, tmp_path / "page.html", questions={"return_level": ["alae", 70], "rate": "x"})


def test_a_note_of_all_the_answers_is_said_once_and_any_other_in_its_row():
    notes = [("All.",), ("All.", "<b>Two.</b>"), ("<b>Two.</b>", "All."), ("All.", "One.")]
    answers = [bv.risk.Answer(f"q{k}", np.arange(9.0), notes=own) for k, own in enumerate(notes)]
    page = ElementTree.fromstring(f"<div>{html_table(answers)}</div>")
    assert [row[-1].text for row in page.find(".//tbody")] == [None, "<b>Two.</b>", "As above.", "One."]
    assert [item.text for item in page.iter("li")] == ["All."]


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
