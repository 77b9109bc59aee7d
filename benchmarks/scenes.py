"""Data of each kind and any size, with the arguments that fit them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bvpareto_bayes as bv

Scene = tuple[pd.DataFrame, dict[str, Any]]


def scores(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Normal, with correlations of 0.6."""
    return 0.6**0.5 * rng.standard_normal((rows, 1)) + 0.4**0.5 * rng.standard_normal((rows, columns))


def _claims(rows: int, columns: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(10 * (ndtr(scores(rows, columns, rng)) ** -0.3 - 1), columns=list("abcdefghij")[:columns])


def pair(rows: int, rng: np.random.Generator) -> Scene:
    return _claims(rows, 2, rng), {"family": "tail"}


def rounded(rows: int, rng: np.random.Generator) -> Scene:
    return pd.DataFrame(np.exp(scores(rows, 2, rng)).round(1), columns=["a", "b"]), {"family": "tail"}


def ten_columns(rows: int, rng: np.random.Generator) -> Scene:
    return _claims(rows, 10, rng), {"family": "tail", "columns": list("abcdefghij")}


def regions(rows: int, rng: np.random.Generator) -> Scene:
    region = rng.integers(6, size=rows)
    data = _claims(rows, 2, rng).mul(1.15**region, axis=0).assign(region=np.array(list("ABCDEF"))[region])
    return data, {"family": "tail", "columns": ["a", "b"], "covariates": "region"}


def deductibles(rows: int, rng: np.random.Generator) -> Scene:
    data, options = regions(round(1.3 * rows), rng)
    data["deductible"] = rng.choice([0.5, 1, 2.5], len(data))
    return data.query("a > deductible"), options | {"truncated": {"a": "deductible"}}


def book(rows: int, rng: np.random.Generator) -> Scene:
    """Ten years of three lines, with exposure and inflation."""
    exposure = pd.DataFrame([(year, line) for year in range(2015, 2025) for line in "xyz"], columns=["year", "line"])
    exposure["exposure"] = 100 * 1.05 ** (exposure["year"] - 2015)
    data = exposure.sample(rows, replace=True, weights="exposure", random_state=rng)[["year", "line"]]
    scale = 1.06 ** (data["year"] - 2024) * data["line"].map({"x": 1, "y": 2, "z": 4})
    data["a"] = _claims(rows, 1, rng)["a"].to_numpy() * scale
    return data, {"columns": "a", "time": "year", "covariates": "line", "exposure": exposure, "inflation": 0.06}


def series(rows: int, rng: np.random.Generator) -> Scene:
    """Readings in two columns over 40 years, which remember the one before."""
    x = pd.DataFrame(scores(rows, 2, rng), columns=["a", "b"]).ewm(alpha=0.5).mean()
    date = pd.date_range("1980", periods=rows, freq=f"{round(40 * 365 * 24 * 60 / rows)}min")
    return np.exp(x).assign(date=date), {"columns": ["a", "b"], "time": "date"}


def _floods(size: int | tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return 100 + 300 * (rng.standard_exponential(size) ** -0.1 - 1)


def history(rows: int, rng: np.random.Generator) -> Scene:
    """Annual maxima, after four times as many years that are known by their floods."""
    data = pd.DataFrame({"year": range(5 * rows), "a": _floods(5 * rows, rng)}) + np.array([5000 - 5 * rows, 0])
    known = (5000 - 5 * rows, 4999 - rows, 220)
    return data[(data["year"] > known[1]) | (data["a"] > 220)], {"time": "year", "historical": [known]}


def sites(rows: int, rng: np.random.Generator) -> Scene:
    """Of 25 annual maxima each. One year in a hundred is dry."""
    count = rows // 25
    place = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["east", "north"])
    size = np.exp(np.sin(place["east"].to_numpy() / 20) + rng.normal(0, 0.2, count))
    data = place.assign(site=[f"s{k}" for k in range(count)]).merge(pd.Series(range(2000, 2025), name="year"), "cross")
    data["a"] = (size[:, None] * _floods((count, 25), rng)).ravel() * (rng.random(25 * count) > 0.01)
    return data, {"columns": "a", "time": "year", "covariates": "(1 | site) + gp(east, north)"}


def shocks(rows: int, rng: np.random.Generator) -> Scene:
    law = bv.distribution("block-basu", alpha=[1.7, 1.2, 1.4], mu=[0.3, 0.4], sigma=[0.6, 0.7])
    return pd.DataFrame(law.rvs(rows, rng), columns=["a", "b"]), {"family": "block-basu"}


def lifetimes(rows: int, rng: np.random.Generator) -> Scene:
    data = pd.DataFrame({"a": 3 * rng.pareto(2.5, rows), "group": rng.choice(["x", "y"], rows)})
    return data, {"family": "lomax", "columns": ["a", "group"]}


SCENES: dict[Callable[[int, np.random.Generator], Scene], int] = {
    pair: 2000,
    rounded: 2000,
    regions: 4000,
    deductibles: 4000,
    ten_columns: 2000,
    book: 3000,
    series: 14_610,
    history: 50,
    sites: 1000,
    shocks: 2000,
    lifetimes: 1000,
}
"""Each with its rows, when small."""
