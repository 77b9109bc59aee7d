"""From forty years of days to the rate of a rare joint event: how often its 95% interval covers."""

import sys
from collections.abc import Callable

import numpy as np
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


SERIES: dict[str, tuple[Callable[[int, np.random.Generator], np.ndarray], float]] = {
    "Independent days, Gaussian `tau` 1/3": (lambda count, rng: _pairs("gaussian", 1 / 3, count, rng), 0.98),
    "Twelve storms a year over a calm, Gaussian 0.4": (_storms("gaussian", 0.4), 0.98),
    "The same, logistic 0.3": (_storms("logistic", 0.3), 0.98),
    "Autoregressive 0.6, correlation 0.5": (_autoregressive, 0.98),
}
"""Each one's days, which have exponential tails, and the quantile at which they are declustered."""


def _lesser_peaks(name: str, seed: int) -> np.ndarray:
    days, q = SERIES[name]
    events = bv.decluster(
        days(10_000 * DAYS, np.random.default_rng([seed, 99])), None, RUN_LENGTH, threshold_quantile=q
    )
    return np.sort(events[["x1", "x2"]].min(axis=1))[-500:]


def _rate(name: str, level: float, seed: int) -> list[float]:
    (days, q), rng = SERIES[name], np.random.default_rng([seed, list(SERIES).index(name)])
    with errors.collected():
        events = bv.decluster(days(YEARS * DAYS, rng), None, RUN_LENGTH, threshold_quantile=q)
        idata = bv.fit(events, "tail", columns=["x1", "x2"], random_seed=seed, cores=1, progressbar=False)
        answer = bv.risk.joint_exceedance(idata, [level] * 2)
    return [*np.array([answer.median, *answer.interval()]) * len(events) / YEARS, idata.attrs["converged"]]


def run(samples: int = SAMPLES) -> list[str]:
    """The level is that which both peaks exceed once in `PERIOD` years, of 200,000 simulated."""
    lines = ["| Series | Coverage; median over truth; upper end over lower | Unconverged |", "| --- | ---: | ---: |"]
    with pool() as workers:
        for name in SERIES:
            level = np.sort(np.concatenate(list(workers.map(_lesser_peaks, [name] * 20, range(20)))))[
                -200_000 // PERIOD
            ]
            *found, converged = np.transpose(
                list(workers.map(_rate, [name] * samples, [level] * samples, range(samples)))
            )
            lines.append(f"| {name} | {cell(np.array(found), 1 / PERIOD)} | {np.sum(converged == 0)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
