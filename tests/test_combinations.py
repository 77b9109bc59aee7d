"""Features work together: every pair of choices goes from a fit, through a file, to answers and a report.

The report runs `check`, and gives its verdict.
"""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from benchmarks.many_laws import logistic
from bvpareto_bayes.errors import OptionError, collected

CHOICES = {
    "columns": (1, 2, 5),
    "margins": ("stepped", "gpd", "gev"),
    "records": ("exact", "caps", "entry", "gaps"),
    "covariates": (None, "z", "date"),
    "dates": ("none", "rows", "series"),
}
REFUSED = {
    ("gev", "series"): "one maximum a year",
    ("entry", "series", 2): "neither entry points",
    ("entry", "series", 5): "neither entry points",
}
"""The choices that do not go together, and what both the refusal and the docs' limits say."""


@pytest.mark.parametrize("message", sorted(set(REFUSED.values())))
def test_the_limits_state_each_refusal(message):
    page = (Path(__file__).parents[1] / "docs" / "tails.md").read_text("utf-8")
    assert message in " ".join(page.partition("## Limits")[2].split())


def covering():
    """Cases that hold every pair of choices between them, each taken for the most new pairs."""
    cases, left = list(product(*CHOICES.values())), []
    cases = [cases[i] for i in np.random.default_rng(0).permutation(len(cases))]
    pairs = {case: set(combinations(enumerate(case), 2)) for case in cases}
    while pairs[best := max(cases, key=lambda case: len(pairs[case]))]:
        pairs, left = {case: own - pairs[best] for case, own in pairs.items()}, [*left, best]
    return left


def arguments(columns, margins, records, covariates, dates):
    rng, rows, names = np.random.default_rng(1), 150 if margins == "gev" else 1200, list("abcde")[:columns]
    x = 10 * (logistic(0.3).chances(rows * 10, 5, rng) ** -0.1 - 1).reshape(rows, 10, 5)
    data = pd.DataFrame(x.max(axis=1) if margins == "gev" else x[:, 0], columns=list("abcde"))
    data = data.assign(
        z=rng.normal(size=rows), date=pd.date_range("1870", periods=rows, freq="YS" if rows < 200 else "W")
    )
    options = {"columns": names, "margins": margins, "covariates": covariates}
    options |= {"none": {}, "rows": {"time": "date"}, "series": {"time": "date", "run_length": 1}}[dates]
    if records == "caps":
        cap = data["a"].quantile(0.9) + 100 * (rng.random(rows) < 0.7)
        data, options["censored"] = data.assign(capped=data["a"] > cap, a=np.minimum(data["a"], cap)), {"a": "capped"}
    elif records == "entry":
        data, options["truncated"] = data.assign(entry=np.resize([0, data["a"].quantile(0.2)], rows)), {"a": "entry"}
        data = data[data["a"] > data["entry"]]
    elif records == "gaps":
        data.loc[data.index[40:55], names[-1]], options["missing"] = np.nan, "keep"
    return data, "logistic" if columns == 2 else "tail", options


@pytest.mark.slow
@pytest.mark.parametrize("case", covering(), ids=lambda case: "-".join(map(str, case)))
def test_it_works_or_is_refused_by_name(case, tmp_path):
    data, family, options = arguments(*case)
    for choices, message in REFUSED.items():
        if set(choices) <= set(case):
            with collected(), pytest.raises(OptionError, match=message):
                bv.fit(data, family, **options)
            return
    with collected():
        idata = bv.fit(data, family, **options, draws=100, chains=2, random_seed=1, progressbar=False)
        bv.save(idata, tmp_path / "fit.nc")
        loaded, rate = bv.load(tmp_path / "fit.nc"), {"rate": 10} if case[-1] == "none" else {}
        level, again = (bv.risk.return_level(each, "a", 50, **rate) for each in (idata, loaded))
        np.testing.assert_array_equal(level.draws, again.draws)
        # Simulated years exceed the predictive level as often as it says.
        rows = bv.simulate(loaded, years=5000, **rate, random_seed=1)
        assert np.sum(rows["a"] > level.predictive) == pytest.approx(100, abs=45)
        treaty = {"layer": [level.median / 2, level.median], "reinstatements": 1, "draws": 20, **rate}
        treaty |= {"columns": ["a"]} if case[-1] == "series" else {}  # A sum reaches the layer between events too.
        page = bv.report(loaded, tmp_path / "fit.html", questions=[treaty], progressbar=False).read_text("utf-8")
    assert "reinstatement premium" in page
    assert "A plot is left out" not in page
    assert "No check contradicts the model" in page
