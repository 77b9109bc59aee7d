"""Pooled sites and pooled segments, on laws that the model does not contain: the coverage."""

import sys

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors

SAMPLES, SITES, NEW, YEARS, PERIOD = 30, 40, 10, 25, 100
FORMULA, RUN = "(1 | site) + gp(east, north) + log(area)", {"cores": 1, "progressbar": False}


def sites(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """A site's median follows its area and a wavy surface, with a Student error. Its spread and skew vary too."""
    east, north, area = *rng.uniform(0, 200, (2, count)), np.exp(rng.normal(5, 1, count))
    wave = np.sin(east / 40 + rng.uniform(0, 7)) * np.cos(north / 50 + rng.uniform(0, 7))
    median = 0.5 * area**0.8 * np.exp(0.5 * wave + 0.12 * rng.standard_t(5, count))
    spread, skew = 0.35 * np.exp(rng.normal(0, 0.12, count)), rng.normal(0.2, 0.2, count)
    found = {"east": east, "north": north, "area": area, "median": median, "spread": spread, "skew": skew}
    return pd.DataFrame({"site": [f"s{k:02}" for k in range(count)]} | found)


def flow(table: pd.DataFrame, probability: np.ndarray | float) -> np.ndarray:
    """The quantile of each row's log-Pearson III law."""
    logs = stats.pearson3.ppf(probability, table["skew"]) - stats.pearson3.median(table["skew"])
    return np.asarray(table["median"] * np.exp(table["spread"] * logs))


def records(table: pd.DataFrame, years: int, correlation: float, rng: np.random.Generator) -> pd.DataFrame:
    """The normal scores of any two sites in one year have this correlation."""
    rows = table.merge(
        pd.DataFrame({"year": 2025 - years + np.arange(years), "storm": rng.normal(size=years)}), "cross"
    )
    scores = np.sqrt(correlation) * rows["storm"] + np.sqrt(1 - correlation) * rng.normal(size=len(rows))
    return rows.assign(flow=flow(rows, special.ndtr(scores)))[["site", "year", "flow", "east", "north", "area"]]


def rivers() -> pd.DataFrame:
    """The bundled data set."""
    rng = np.random.default_rng(39)
    table = sites(SITES, rng).round({"east": 1, "north": 1, "area": 1})
    rows = records(table, 40, 0.4, rng).round({"flow": 2})
    return rows[
        rows["year"] >= rows["site"].map(dict(zip(table["site"], rng.integers(1985, 2016, SITES), strict=True)))
    ]


def _levels(correlation: float, seed: int) -> np.ndarray:
    """By site, with the new ones last: the median and the interval's ends, over the truth."""
    rng = np.random.default_rng([seed, 39])
    table = sites(SITES + NEW, rng)
    rows = records(table[:SITES], YEARS, correlation, rng)
    with errors.collected():
        idata = bv.fit(rows, columns="flow", time="year", covariates=FORMULA, random_seed=seed, **RUN)
        at = table[["site", "east", "north", "area"]].assign(site=table["site"][:SITES])
        found = bv.risk.return_level(idata, "flow", PERIOD, at=at)
    return found[["median", "lower", "upper"]].to_numpy() / flow(table, 1 - 1 / PERIOD)[:, None]


TRADES, LAYER = 40, (2e5, 8e5)


def book(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Ten years of lognormal claims; the exposure; and each trade's true cost in the layer, for a year."""
    sizes = np.geomspace(0.5, 100, TRADES)
    rates, names = sizes * rng.lognormal(0, 0.4, TRADES), [f"t{k:02}" for k in range(TRADES)]
    laws = [stats.lognorm(rng.normal(1.4, 0.1), scale=2e4 * rng.lognormal(0, 0.4)) for _ in names]
    parts = [
        pd.DataFrame({"year": year, "trade": name, "loss": law.rvs(rng.poisson(rate * factor), rng)})
        for year, factor in zip(range(2015, 2025), rng.gamma(100, 0.01, 10), strict=True)
        for name, law, rate in zip(names, laws, rates, strict=True)
    ]
    exposure = pd.DataFrame({"trade": names, "exposure": sizes}).merge(
        pd.Series(range(2015, 2026), name="year"), "cross"
    )
    return pd.concat(parts), exposure, rates * [integrate.quad(law.sf, LAYER[0], sum(LAYER))[0] for law in laws]


def _prices(seed: int) -> np.ndarray:
    """By trade, from the smallest. The first is left out of the fit, and a trade with no claim is priced as new."""
    claims, exposure, truth = book(np.random.default_rng([seed, 40]))
    claims, at = claims.query("trade != 't00'"), exposure.query("year == 2025")
    options = {"columns": "loss", "time": "year", "exposure": exposure.query("trade != 't00'")}
    with errors.collected():
        idata = bv.fit(claims, "tail", **options, covariates="(1 | trade)", random_seed=seed, **RUN)
        at = at.assign(trade=at["trade"].where(at["trade"].isin(claims["trade"])))
        found = bv.risk.layer_cost(idata, *LAYER, annual=True, at=at)
    return found[["median", "lower", "upper"]].to_numpy() / truth[:, None]


def _cells(found: np.ndarray, *parts: slice) -> str:
    return " | ".join(cell(found[:, part].reshape(-1, 3).T, 1.0) for part in parts)


def run(samples: int = SAMPLES, first: int = 0) -> list[str]:
    seeds = range(first, first + samples)
    lines = ["| Correlation | Gauged sites | New sites |", "| --- | ---: | ---: |"]
    with pool() as workers:
        for correlation in (0.0, 0.5, 0.8):
            found = np.array(list(workers.map(_levels, [correlation] * samples, seeds)))
            lines.append(f"| {correlation} | {_cells(found, np.s_[:SITES], np.s_[SITES:])} |")
            print(lines[-1], file=sys.stderr, flush=True)
        lines += ["", "| A new trade | 6 to 30 claims | 30 to 180 | 180 to 1,000 |", "|" + " ---: |" * 4]
        found = np.array(list(workers.map(_prices, seeds)))
        return [*lines, f"| {_cells(found, np.s_[:1], np.s_[1:14], np.s_[14:27], np.s_[27:])} |"]


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
