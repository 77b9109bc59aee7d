"""One column, beside pyextremes' MCMC. Each has its defaults and one core, and is timed in CPU seconds."""

import time
from collections.abc import Callable
from importlib.metadata import version

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from bvpareto_bayes.samplers.diagnostics import mixing

DAYS, THRESHOLD, BURN_IN, REPEATS = 17_500, 47.0, 100, 3

Draws = tuple[np.ndarray, np.ndarray]
"""Of the scale and of the shape, by chain and draw."""


def _ours(series: pd.Series, seed: int) -> Draws:
    idata = bv.fit(series, "tail", threshold=THRESHOLD, resolution=0, cores=1, random_seed=seed, progressbar=False)
    return idata["posterior"]["sigma"].values[..., 0], idata["posterior"]["xi"].values[..., 0]


def _theirs(series: pd.Series, seed: int) -> Draws:
    """A window of less than a day keeps every exceedance. Each walker counts as a chain, which favours pyextremes."""
    from pyextremes import EVA

    np.random.seed(seed)  # noqa: NPY002
    analysis = EVA(series)
    analysis.get_extremes("POT", threshold=THRESHOLD, r="1h")
    analysis.fit_model("Emcee", distribution="genpareto")
    shape, scale = np.moveaxis(analysis.model.trace[:, BURN_IN:], -1, 0)
    return scale, shape


def _measured(sampler: Callable[[pd.Series, int], Draws], series: pd.Series) -> np.ndarray:
    """Medians of the seconds, the least bulk ESS, their ratio and the posterior means. The first run is left out."""
    runs = []
    for seed in range(1 + REPEATS):
        started = time.process_time()
        draws = sampler(series, seed)
        seconds, ess = time.process_time() - started, min(mixing(each)[0] for each in draws)
        runs.append([seconds, ess, ess / seconds, *map(np.mean, draws)])
    return np.median(runs[1:], axis=0)


def run() -> list[str]:
    """The lines of the table."""
    values = bv.distribution("tail", sigma=6, xi=0.2).rvs(DAYS, 0)[:, 0]
    series = pd.Series(values, pd.date_range("1970", periods=DAYS), name="rain")
    ours, theirs = (_measured(sampler, series) for sampler in (_ours, _theirs))
    return [
        f"| {np.sum(values > THRESHOLD)} exceedances | Seconds | Least ESS | ESS a second | Scale | Shape |",
        "| --- |" + " ---: |" * 5,
        *(
            "| {} | {:.3f} | {:,.0f} | {:,.0f} | {:.2f} | {:.3f} |".format(name, *found)
            for name, found in (("bvpareto_bayes", ours), (f"pyextremes {version('pyextremes')}", theirs))
        ),
        f"| Ratio | | | {ours[2] / theirs[2]:,.0f} | | |",
    ]


if __name__ == "__main__":
    print(*run(), sep="\n")
