"""How time and memory grow with the rows."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from benchmarks.contender import RUN
from bvpareto_bayes.models.shocks import preparation
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.models.shocks.model import ShockModel
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.settings import Settings

prepare = partial(preparation.prepare, ShockModel)

LAW = {"alpha": [1.7, 1.2, 1.4], "mu": [0.3, 0.4], "sigma": [0.6, 0.7]}


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def _line(case: str, measured: str, ratio: float, baseline: str) -> str:
    return f"| {case} | {measured} | {ratio:.2g} x {baseline} |"


def _known_margins() -> list[str]:
    known, settings = (
        {"loc": LAW["mu"], "scale": LAW["sigma"]},
        Settings.of(method="collapsed", **RUN, random_seed=0, progressbar=False),
    )
    sampling = []
    for rows in (1000, 10_000_000):
        x = bv.distribution("block-basu", **LAW).rvs(rows, 0)
        target = ShockTarget(prepare(x, "block-basu", **known))
        sampling.append(seconds(partial(slice_draws, target, settings, np.random.default_rng(0)), 9))
    whole = seconds(partial(bv.fit, x, "block-basu", **known, **RUN, random_seed=0))
    one_pass = seconds(lambda: bv.distribution("block-basu", **LAW).logpdf(x).sum())
    return [
        _line("Known margins, 10 million rows", f"{whole:.2f} s", whole / one_pass, "one `logpdf` of them"),
        _line("The same: sampling alone", f"{sampling[1]:.3f} s", sampling[1] / sampling[0], "1,000 rows"),
    ]


def _unknown_margins(family: str) -> list[str]:
    small, large = (bv.distribution(family, **LAW).rvs(rows, 0) for rows in (10_000, 100_000))
    fits = [partial(bv.fit, x, family, **RUN, random_seed=0, progressbar=False) for x in (small, large)]
    times = [seconds(fit) for fit in fits]
    tracemalloc.start()
    result = fits[1]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    extra = (peak - result["posterior"].nbytes - result["sample_stats"].nbytes) / large.nbytes
    return [
        _line(f"Unknown margins, {family}, 100,000 rows", f"{times[1]:.2f} s", times[1] / times[0], "10,000 rows"),
        _line("The same: peak memory", f"{peak / 1e6:.1f} MB", extra, "the data, plus the draws"),
    ]


def run() -> list[str]:
    """The lines of the table."""
    head = ["| Case | Measured | Ratio |", "| --- | ---: | --- |"]
    return head + _known_margins() + _unknown_margins("block-basu") + _unknown_margins("marshall-olkin")


if __name__ == "__main__":
    print(*run(), sep="\n")
