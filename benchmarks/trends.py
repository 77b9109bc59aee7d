"""A column whose level has a trend and a season, seen above deductibles: the coverage of its quantiles at a setting."""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors

SAMPLES, ROWS, SEED = 100, 3000, 1996
FORMULA, AT = "year + sin(2*pi*year) + cos(2*pi*year)", 2019.25
CHANCES = (0.3, 0.5, 0.7, 0.9, 0.99, 0.999)
"""The threshold is at about 0.8, since the rows that entered are the larger ones."""

Column = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The quantile, of a chance and a time."""


def _level(year: np.ndarray) -> np.ndarray:
    return np.log(1.08) * (year - 2015) + 0.3 * np.sin(2 * np.pi * year)


COLUMNS: dict[str, tuple[Column, tuple[float, ...]]] = {
    "Lognormal, multiplied": (lambda q, year: stats.lognorm(1.2).ppf(q) * np.exp(_level(year)), (0.0, 0.3, 0.8)),
    "Weibull 0.7, multiplied": (lambda q, year: stats.weibull_min(0.7).ppf(q) * np.exp(_level(year)), (0.0, 0.1, 0.5)),
    "Gamma 3, shifted": (lambda q, year: 10 + stats.gamma(3).ppf(q) + 2 * _level(year), (0.0, 11.5, 12.5)),
}
"""Each one's quantiles, and the deductibles, of which every row has one at random."""


def simulate(name: str, rng: np.random.Generator, rows: int = ROWS) -> pd.DataFrame:
    (quantile, entries), year = COLUMNS[name], rng.uniform(2010, 2020, 3 * rows)
    data = pd.DataFrame({"x": quantile(rng.random(len(year)), year), "year": year})
    return data.assign(entry=rng.choice(entries, len(year))).query("x > entry")[:rows]


def _answers(name: str, seed: int) -> list[list[float]]:
    """The quantiles, and last the effect of a year on the scale, as a factor."""
    data = simulate(name, np.random.default_rng([SEED, seed, list(COLUMNS).index(name)]))
    with errors.collected():
        model = {"columns": "x", "covariates": FORMULA, "truncated": {"x": "entry"}}
        idata = bv.fit(data, "tail", **model, random_seed=seed, cores=1, progressbar=False)
        answers = [bv.risk.quantile(idata, "x", q, at={"year": AT}) for q in CHANCES]
    growth = np.exp(bv.summary(idata).loc["sigma_effect[x, year]", ["median", "eti_lower", "eti_upper"]])
    return [*([each.median, *each.interval()] for each in answers), growth.tolist()]


def run(samples: int = SAMPLES) -> list[str]:
    """Each cell is the coverage; the median estimate over the truth; and the upper end over the lower."""
    lines = [f"| Column | {' | '.join(map(str, CHANCES))} | Growth of `sigma` |", "| --- |" + " ---: |" * 7]
    with pool() as workers:
        for name, (quantile, _) in COLUMNS.items():
            found = np.transpose(list(workers.map(_answers, [name] * samples, range(samples))), (1, 2, 0))
            truths = [*quantile(np.array(CHANCES), np.array(AT)), 1.08 if "multiplied" in name else 1.0]
            lines.append(f"| {name} | {' | '.join(cell(*pair) for pair in zip(found, truths, strict=True))} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
