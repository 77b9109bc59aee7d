"""An annual treaty and a response's 100-year level, at the defaults: how often their 95% intervals cover."""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors

SAMPLES, YEARS, RATE = 100, 15, 100
RESPONSE = "a**0.7 * (1 + b)**0.3"
MARGINS = {
    "Lognormal, log sd 1.5 and 1": (stats.lognorm(1.5), stats.lognorm(1.0, scale=0.3)),
    "Pareto, tail indices 2 and 3": (stats.lomax(2, scale=3), stats.lomax(3)),
}
_COPULA = bv.distribution("student", xi=0, tau=0.3, df=6)


def _rows(name: str, count: int, rng: np.random.Generator) -> np.ndarray:
    chances = np.exp(-_COPULA.rvs(count, rng))
    return np.column_stack([margin.isf(v) for margin, v in zip(MARGINS[name], chances.T, strict=True)])


def _layer(name: str) -> float:
    """The attachment, which one claim in two years exceeds. The layer is twice as wide, with one reinstatement."""
    return float(MARGINS[name][0].isf(0.5 / RATE))


def _simulated(name: str, seed: int) -> tuple[float, np.ndarray]:
    """Of 20,000 plain years: the treaty's mean cost, and the largest responses."""
    rng, low = np.random.default_rng([seed, 99]), _layer(name)
    years = np.repeat(np.arange(20_000), rng.poisson(RATE, 20_000))
    a, b = _rows(name, len(years), rng).T
    paid = np.clip(a - low, 0, 2 * low) * (1 + b / a)
    return np.minimum(np.bincount(years, paid, 20_000), 4 * low).mean(), np.sort(a**0.7 * (1 + b) ** 0.3)[-1000:]


def _answers(name: str, seed: int) -> list[float]:
    rng, low = np.random.default_rng([seed, list(MARGINS).index(name)]), _layer(name)
    data = pd.DataFrame(_rows(name, rng.poisson(RATE * YEARS), rng), columns=["a", "b"])
    with errors.collected():
        idata = bv.fit(data, "tail", years=YEARS, random_seed=seed, cores=1, progressbar=False)
        treaty = bv.risk.layer_cost(idata, low, 2 * low, pro_rata="b", reinstatements=1, random_seed=seed)
        level = bv.risk.return_level(idata, RESPONSE, 100, random_seed=seed)
    return [x for each in (treaty, level) for x in (each.median, *each.interval())]


def run(samples: int = SAMPLES) -> list[str]:
    """The truths are from 200,000 simulated years."""
    lines = ["| Margins | Annual treaty | A response's 100-year level |", "| --- | ---: | ---: |"]
    with pool() as workers:
        for name in MARGINS:
            costs, largest = zip(*workers.map(_simulated, [name] * 10, range(10)), strict=True)
            found = np.transpose(list(workers.map(_answers, [name] * samples, range(samples))))
            cells = cell(found[:3], np.mean(costs)), cell(found[3:], np.sort(np.concatenate(largest))[-2000])
            lines.append(f"| {name} | {' | '.join(cells)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
