"""A programme's quotes, net capital and allocation: beside plain simulation, and their coverage on simulated books."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from benchmarks import books
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors
from bvpareto_bayes.questions import AGGREGATE

SAMPLES, BATCHES, LEVEL = 60, 20, 0.995
TOWER = [
    {"attachment": 3e5, "limit": 2e5, "aggregate_deductible": 1e6, "share": 0.8},
    {"attachment": 5e5, "limit": 5e5, "reinstatements": 15},
    {"attachment": 1e6, "limit": 2e6, "reinstatements": 3},
    {"attachment": 3e6, "limit": 7e6, "reinstatements": 1},
]


def plain_years(counts: np.ndarray, parts: np.ndarray, layers: list[dict]) -> dict[str, np.ndarray]:
    """Every claim is put through every layer. ``parts`` is by claim and part, and each result is by year."""
    year, loss = np.repeat(np.arange(len(counts)), counts), parts.sum(axis=1)

    def yearly(x: np.ndarray) -> np.ndarray:
        return np.bincount(year, x, len(counts))

    gross = np.transpose([yearly(x) for x in parts.T])
    net, found = gross.copy(), []
    for layer in layers:
        limit, share, count = layer["limit"], layer.get("share", 1), layer.get("reinstatements")
        cover = layer.get("aggregate_limit", np.inf) if count is None else (count + 1) * limit
        each = np.clip(loss - layer["attachment"], 0, limit)
        before = yearly(each)
        paid = np.clip(before - layer.get("aggregate_deductible", 0), 0, cover)
        used_up = paid >= cover * (1 - 1e-12) if {*layer} & {*AGGREGATE} else yearly(each == limit) > 0
        found.append([share * paid, used_up, np.minimum(paid, (count or 0) * limit) / limit])
        by_part = np.transpose([yearly(each * x / np.maximum(loss, 1e-300)) for x in parts.T])
        net -= by_part * (share * paid / np.maximum(before, 1e-300))[:, None]
    return dict(zip(("paid", "used_up", "restored"), np.transpose(found, (1, 2, 0)), strict=True)) | {
        "gross": gross,
        "net": net,
    }


def figures(years: dict[str, np.ndarray], level: float = LEVEL, means: np.ndarray | None = None) -> pd.Series:
    """What the package should give for those years, with no loading.

    Where there is no variance, plain means have no standard error. What the years lack of the parts' gross ``means``
    is then added to the worst of them.
    """
    paid, used_up = (np.c_[years[name], years[name].sum(axis=1)] for name in ("paid", "used_up"))
    premiums = paid[:, :-1].mean(axis=0) / (1 + years["restored"].mean(axis=0))
    found = {
        "cost": paid.mean(axis=0),
        "sd": paid.std(axis=0),
        "attaches": np.mean(paid > 0, axis=0),
        "exhausts": np.mean(used_up > 0, axis=0),
        "premium": np.r_[premiums, premiums.sum()],
    }
    net = years["net"].sum(axis=1)
    worst = np.argsort(-net)[: round((1 - level) * len(net))]
    lacking = 0.0 if means is None else means - years["gross"].mean(axis=0)
    parts = years["net"][worst].mean(axis=0) + lacking / (1 - level)
    found |= {"mean": [net.mean() + np.sum(lacking)], "value at risk": [net[worst[-1]]]}
    found |= {"shortfall": [parts.sum()], "contributions": parts}
    return pd.concat({name: pd.Series(x) for name, x in found.items()})


def by_simulation(years: Callable[[], dict[str, np.ndarray]], *terms: Any) -> tuple[pd.Series, pd.Series]:
    """The `figures` of several batches of years, and their standard errors."""
    batches = [years() for _ in range(BATCHES)]
    whole = {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}
    return figures(whole, *terms), pd.concat([figures(x, *terms) for x in batches], axis=1).sem(axis=1)


def by_package(source: object, layers: list[dict], level: float = LEVEL, **terms: object) -> pd.Series:
    table, net = bv.risk.price(source, layers, **terms), {"net_of": layers, **terms}
    found = {name: table[name].to_numpy() for name in ("cost", "sd", "attaches", "exhausts", "premium")}
    found["mean"] = [bv.risk.mean(source, **net).predictive]
    found["value at risk"] = [bv.risk.value_at_risk(source, level, **net).predictive]
    found["shortfall"] = [bv.risk.expected_shortfall(source, level, **net).predictive]
    found["contributions"] = [x.predictive for x in bv.risk.contributions(source, level, **net).values()]
    return pd.concat({name: pd.Series(x) for name, x in found.items()})


def compared(index: float, rate: float, years: int, seed: int = 0) -> pd.DataFrame:
    """Two dependent columns, under a tower that follows the rate."""
    law, rng = bv.distribution("logistic", sigma=[1, 0.4], xi=1 / index, tau=0.3), np.random.default_rng([seed, 40])
    rows = law.rvs(100_000, rng).sum(axis=1)
    a, b, c = (float(f"{x:.2g}") for x in np.quantile(rows, 1 - np.minimum([0.7, 0.3, 0.1], np.r_[5, 1, 0.2] / rate)))
    layers = [
        {"attachment": a, "limit": b - a, "aggregate_deductible": (b - a) / 2, "aggregate_limit": 3 * (b - a)},
        {"attachment": b, "limit": c - b, "reinstatements": 1, "share": 0.7},
        {"attachment": c, "limit": 2 * c},
    ]

    def batch() -> dict[str, np.ndarray]:
        counts = rng.poisson(rate, years // BATCHES)
        return plain_years(counts, law.rvs(counts.sum(), rng), layers)

    with errors.collected():
        ours = by_package(law, layers, rate=rate, random_seed=seed)
    plain, error = by_simulation(batch, LEVEL, rate * np.array([1, 0.4]) / (1 - 1 / index) if index < 2 else None)
    return pd.DataFrame({"ours": ours, "plain": plain, "error": error})


def _agreement(index: float, rate: float) -> str:
    found = compared(index, rate, int(min(2e6, 2e7 / rate)), 1)
    gap = (found["ours"] - found["plain"]).abs()
    close, within = gap <= 0.01 * found["plain"], gap <= 3 * found["error"]
    precise = (gap / found["plain"])[found["error"] < 0.003 * found["plain"]]
    return f"{close.sum()} + {(within & ~close).sum()}; {precise.max():.1%}"


def _true_figures() -> pd.Series:
    """Of the year after the books end. Claims below the reporting level are no part of them."""
    rng, amounts = np.random.default_rng(0), books.exposure([books.NEXT])["exposure"]
    laws = [law for law, *_ in books.SEGMENTS.values()]
    kept = np.array([law.sf(2e5) for law in laws])
    means = kept * amounts.to_numpy() * [rate for _, rate, *_ in books.SEGMENTS.values()]

    def batch(size: int = 25_000) -> dict[str, np.ndarray]:
        counts = rng.poisson(means * rng.gamma(100, 0.01, (size, 1)) * rng.gamma(100, 0.01, (size, 3)))
        line = np.repeat(np.tile(np.arange(3), size), counts.ravel())
        loss = np.zeros(len(line))
        for k, law in enumerate(laws):
            loss[line == k] = law.isf(kept[k] * rng.random(np.sum(line == k)))
        return plain_years(counts.sum(axis=1), np.minimum(loss, 1e7)[:, None], TOWER)

    return by_simulation(batch)[0]


def _intervals(seed: int) -> list[float]:
    options = {"columns": "loss", "time": "year", "truncated": books.REPORTED, **books.HOW["known"], **books.RUN}
    terms = {"of": "where(loss > 2e5, min(loss, 1e7), 0)", "random_seed": seed}
    with errors.collected():
        exposure = books.exposure(np.r_[books.YEARS, books.NEXT])
        idata = bv.fit(books.book(seed), "tail", exposure=exposure, random_seed=seed, **options)
        total = bv.risk.price(idata, TOWER, draws=250, **terms).loc["total"]
        net = bv.risk.value_at_risk(idata, LEVEL, net_of=TOWER, draws=250, **terms)
    return [*total[["cost", "lower", "upper"]], net.median, *net.interval()]


def run(samples: int = SAMPLES) -> list[str]:
    rates, truths = (0.5, 12, 500), _true_figures()
    lines = [f"| Tail index | {' | '.join(f'Rate {x}' for x in rates)} |", "| --- |" + " ---: |" * len(rates)]
    with pool() as workers:
        for index in (1.3, 2.2, 5):
            lines.append(f"| {index} | {' | '.join(workers.map(_agreement, [index] * len(rates), rates))} |")
            print(lines[-1], file=sys.stderr, flush=True)
        found = np.transpose(list(workers.map(_intervals, range(samples)))).reshape(2, 3, samples)
    cells = map(cell, found, [truths["cost"].iloc[-1], truths["value at risk"].iloc[0]])
    return [*lines, "", "| The total's cost | Net value at risk |", "| ---: | ---: |", f"| {' | '.join(cells)} |"]


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
