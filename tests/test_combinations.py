"""Features work together: every pair of choices goes from a fit, through a file, to answers, quotes and a report.

The report runs `check`, and gives its verdict.
"""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from benchmarks.many_laws import logistic
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import InputError, MethodError, collected
from bvpareto_bayes.support import compat

CHOICES = {
    "columns": (1, 2, 5),
    "margins": ("stepped", "gpd", "gev"),
    "records": ("exact", "caps", "entry", "gaps"),
    "covariates": (None, "z", "date"),
    "dates": ("rows", "undated", "series"),
    "exposure": (None, "exposure"),
    "history": (None, "history"),
    "view": (None, "view"),
    "pooling": (None, "pooling"),
    "model": (None, "own"),
}
REFUSED = {
    ("gev", "series"): "one maximum a year",
    ("entry", "series", 2): "neither entry points",
    ("entry", "series", 5): "neither entry points",
    ("exposure", "gev"): "exposure does not apply to annual maxima",
    ("exposure", "undated"): "for a list of events",
    ("exposure", "series"): "for a list of events",
    ("history", "stepped"): "is for annual maxima",
    ("history", "gpd"): "is for annual maxima",
    ("history", "undated"): "need each row's year or date",
    ("pooling", 5): "Pooling is for one or two columns",
    ("pooling", "view"): "no view of a return level",
    ("pooling", "series"): "Pooling takes events or annual maxima",
    ("own", 5): "is for one or two columns",
    ("own", "pooling"): "takes no pooled terms",
}
"""The choices that do not go together, and what both the refusal and the docs' limits say."""


def case_with(choices):
    """The plainest case that has these choices."""
    choices = {*choices, *["gev"] * ("history" in choices)}, choices
    return tuple(next((x for own in choices[::-1] for x in each if x in own), each[0]) for each in CHOICES.values())


def covering():
    """Cases that are not refused and hold every pair of choices that any does, each taken for the most new pairs."""
    cases = [case for case in product(*CHOICES.values()) if not any(set(each) <= set(case) for each in REFUSED)]
    cases, chosen = [cases[i] for i in np.random.default_rng(0).permutation(len(cases))], []
    pairs = {case: set(combinations(enumerate(case), 2)) for case in cases}
    while pairs[best := max(cases, key=lambda case: len(pairs[case]))]:
        pairs, chosen = {case: own - pairs[best] for case, own in pairs.items()}, [*chosen, best]
    return chosen


def arguments(columns, margins, records, covariates, dates, exposure, history, view, pooling, model):
    rng, names = np.random.default_rng(1), list("abcde")[:columns]
    yearly, sites = margins == "gev" or history, 6 if pooling else 1
    steps = (150 if yearly else 1200) // (3 if pooling else 1)
    rows = sites * steps
    x = 10 * (logistic(0.3).chances(rows * 10, 5, rng) ** -0.1 - 1).reshape(rows, 10, 5)
    data = pd.DataFrame(x.max(axis=1) if yearly else x[:, 0], columns=list("abcde"))
    days = pd.date_range("1870", periods=steps, freq="YS" if yearly else "W")
    data = data.assign(z=rng.normal(size=rows), date=days.repeat(sites), site=list("uvwxyz")[:sites] * steps)
    formula = " + ".join(filter(None, [covariates, pooling and "(1 | site)"]))
    options = {"columns": names, "margins": margins, "covariates": formula or None}
    options |= {"undated": {}, "rows": {"time": "date"}, "series": {"time": "date", "run_length": 1}}[dates]
    if exposure:
        options |= {"exposure": dict.fromkeys(days.year, 100.0), "inflation": 0.001}
    if view:
        options["priors"] = {"return_level": {5000: {"a": bv.priors.Normal(22, 10)}}}
    if records == "caps":
        cap = data["a"].quantile(0.9) + 100 * (rng.random(len(data)) < 0.7)
        data, options["censored"] = data.assign(capped=data["a"] > cap, a=np.minimum(data["a"], cap)), {"a": "capped"}
    elif records == "entry":
        entry = np.resize([0, 0, 0, data["a"].quantile(0.2), data["a"].quantile(0.2)], len(data))
        data, options["truncated"] = data.assign(entry=entry).query("a > entry"), {"a": "entry"}
    elif records == "gaps":
        data.loc[data.index[-55:-40], names[-1]], options["missing"] = np.nan, "keep"
    if history:  # A year with no flood keeps its row only for the sake of its covariates.
        last, level = days[steps // 3].year, data["a"].quantile(0.8)
        for name in names if pooling else "a":
            data.loc[(data["date"].dt.year <= last) & (data[name] < level), name] = np.nan
        data = data if covariates == "z" else data.dropna(subset=names, how="all")
        options["historical"] = {key: [(1870, last, level)] for key in (data["site"] if pooling else "a")}
    return data, "logistic" if columns == 2 else "tail", options


def fitted(case):
    data, family, options = arguments(*case)
    idata = bv.fit(data, family, **options, draws=100, chains=2, random_seed=1, progressbar=False)
    if "own" not in case:
        return idata
    model = bv.build_model(data, family, **options)
    draws = compat.groups_of(idata)["posterior"][[x.name for x in model.free_RVs]]
    return bv.from_pymc(compat.container({"posterior": draws.drop_attrs()}), model)


def name_of(case):
    return "-".join(map(str, filter(None, case)))


@pytest.mark.slow
@pytest.mark.parametrize("choices", REFUSED, ids=name_of)
def test_it_is_refused_by_name_as_the_docs_say(choices):
    with collected(), pytest.raises((InputError, MethodError), match=REFUSED[choices]):
        fitted(case_with(choices))
    limits = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8").partition("## Limits")[2]
    assert REFUSED[choices] in " ".join(limits.split())


@pytest.mark.slow
@pytest.mark.parametrize("case", covering(), ids=name_of)
def test_it_works(case, tmp_path):
    with collected():
        bv.save(idata := fitted(case), tmp_path / "fit.nc")
        loaded, rate = bv.load(tmp_path / "fit.nc"), {"rate": 10} if {"undated", "own"} & set(case) else {}
        level, again = (bv.risk.return_level(each, "a", 50, **rate) for each in (idata, loaded))
        np.testing.assert_array_equal(level.draws, again.draws)
        # Simulated years exceed the predictive level as often as it says.
        rows = bv.simulate(loaded, years=5000, **rate, random_seed=1)
        assert np.sum(rows["a"] > level.predictive) == pytest.approx(100, abs=45)
        # A programme's quotes are what those years recover. Under a trend, they are for the last year.
        if "date" in case and not rate:
            last = {"year": Fitted.of(loaded).sample.calendar.span[1]}
            rows = bv.simulate(loaded, years=5000, at=last, random_seed=1)
        layers = [{"attachment": share * level.predictive, "limit": 0.2 * level.predictive} for share in (0.8, 1)]
        quotes = bv.risk.price(loaded, layers, columns=["a"], draws=100, random_seed=1, **rate)
        paid = np.clip(rows["a"] - layers[0]["attachment"], 0, 2 * layers[0]["limit"]).groupby(rows["year"]).sum()
        error = np.sqrt(np.sum(paid**2)) / 5000
        assert quotes["cost"].iloc[-1] == pytest.approx(paid.sum() / 5000, abs=4.5 * error)
        treaty = {"layer": [level.median / 2, level.median], "reinstatements": 1, "draws": 20, **rate}
        treaty |= {"columns": ["a"]} if "series" in case else {}  # A sum reaches the layer between events too.
        page = bv.report(loaded, tmp_path / "fit.html", questions=[treaty], progressbar=False).read_text("utf-8")
    assert "reinstatement premium" in page
    assert "A plot is left out" not in page
    assert "No check contradicts the model" in page
