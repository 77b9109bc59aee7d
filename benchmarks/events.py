"""From forty years of days to a 100-year level and a joint return period: how often their 95% intervals cover."""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal, special

import bvpareto_bayes as bv
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors

SAMPLES, YEARS, DAYS, RUN_LENGTH = 100, 40, 365, 3
PERIOD = 200
"""About the years between the joint events."""


def _pairs(family: str, tau: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return bv.distribution(family, xi=0, tau=tau).rvs(count, rng)


def _storms(family: str, tau: float) -> Callable[[int, np.random.Generator], np.ndarray]:
    def days(count: int, rng: np.random.Generator) -> np.ndarray:
        x, stormy = rng.random((count, 2)), rng.random(count) < 12 / DAYS
        x[stormy] = 1 + _pairs(family, tau, int(stormy.sum()), rng)
        return x

    return days


def _autoregressive(count: int, rng: np.random.Generator) -> np.ndarray:
    shocks = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], count)
    return -special.log_ndtr(signal.lfilter([np.sqrt(1 - 0.6**2)], [1, -0.6], shocks, axis=0))


def _seasonal(count: int, rng: np.random.Generator) -> np.ndarray:
    return _pairs("logistic", 0.3, count, rng) * np.exp(0.3 * np.cos(2 * np.pi * np.arange(count) / DAYS))[:, None]


SERIES: dict[str, tuple[Callable[[int, np.random.Generator], np.ndarray], int]] = {
    "Independent days, Gaussian `tau` 1/3": (lambda count, rng: _pairs("gaussian", 1 / 3, count, rng), 0),
    "Twelve storms a year over a calm, Gaussian 0.4": (_storms("gaussian", 0.4), 0),
    "The same, logistic 0.3": (_storms("logistic", 0.3), 0),
    "Autoregressive 0.6, correlation 0.5": (_autoregressive, 0),
    "A season of ±30% in the scale, logistic 0.3, and 13 years missing": (_seasonal, 13),
}
"""Each one's days, which have exponential tails, and how many of its years are missing."""


def _highest(name: str, seed: int) -> np.ndarray:
    """In 10,000 years, the largest peaks of the first column, and of the lesser of the two."""
    days = SERIES[name][0](10_000 * DAYS, np.random.default_rng([seed, 99]))
    events = bv.decluster(days, None, RUN_LENGTH, threshold_quantile=0.98)
    return np.sort([events["x1"], events[["x1", "x2"]].min(axis=1)])[:, -500:]


def _answers(name: str, level: float, seed: int) -> list[float]:
    (days, missing), rng = SERIES[name], np.random.default_rng([seed, list(SERIES).index(name)])
    series = pd.DataFrame(days(YEARS * DAYS, rng), pd.date_range("1980", periods=YEARS * DAYS))
    series = series[~series.index.year.isin(1980 + rng.choice(YEARS, missing, replace=False))]
    with errors.collected():
        idata = bv.fit(series, "tail", run_length=RUN_LENGTH, random_seed=seed, cores=1, progressbar=False)
        answers = bv.risk.return_level(idata, 0, 100), bv.risk.return_period(idata, [level] * 2)
    return [*(x for each in answers for x in (each.median, *each.interval())), idata.attrs["converged"]]


def run(samples: int = SAMPLES) -> list[str]:
    """The truths are from 200,000 simulated years. Both peaks exceed the joint level once in `PERIOD` of them."""
    lines = ["| Series | 100-year level | Joint return period | Unconverged |", "| --- | ---: | ---: | ---: |"]
    with pool() as workers:
        for name in SERIES:
            own, lesser = np.sort(np.hstack(list(workers.map(_highest, [name] * 20, range(20)))))
            jobs = [name] * samples, [lesser[-200_000 // PERIOD]] * samples, range(samples)
            found = np.transpose(list(workers.map(_answers, *jobs)))
            cells = cell(found[:3], own[-200_000 // 100]), cell(found[3:6], PERIOD)
            lines.append(f"| {name} | {' | '.join(cells)} | {np.sum(found[6] == 0)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
