"""The tail families and covariates: beside nutpie, beside R's evd, and on many rows."""

import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import bvpareto_bayes as bv
from benchmarks import tail_cases
from benchmarks.contender import OURS
from benchmarks.scaling import seconds
from benchmarks.tail_cases import TAIL_CASES, THRESHOLD
from benchmarks.throughput import cell, contend

_QUIET = {"random_seed": 1, "progressbar": False}
_EVD = """
suppressMessages(library(evd)); x <- as.matrix(read.csv(commandArgs(TRUE)[1]))
cat(median(replicate(5, system.time(fbvpot(x, c({}, {}), model = "log"))[["elapsed"]])))
"""
_MILLION = """
import time, bvpareto_bayes as bv
from benchmarks.memory import peak_bytes
x = bv.distribution("logistic", sigma=[1, 2], xi=[0.4, 0.25], tau=0.4).rvs(1_000_000, 0)
started = time.perf_counter()
bv.fit(x, "tail", threshold_quantile=0.98, random_seed=1, progressbar=False)
print(time.perf_counter() - started, peak_bytes() / 1e6)
"""


def beside_nutpie(names: list[str] | None = None) -> list[str]:
    lines = [f"| Case | {OURS} | nutpie | Ratio | Largest difference, in sds |", "| --- |" + " ---: |" * 4]
    with tempfile.TemporaryDirectory() as cache:
        for name in names or TAIL_CASES:
            ours, theirs = (contend(name, sampler, cache) for sampler in (OURS, "nutpie"))
            ratio, gap = "", ""
            if ours and theirs:
                gaps = (
                    np.subtract(each["mean"], theirs["of"][key]["mean"]) / each["sd"]
                    for key, each in ours["of"].items()
                )
                ratio, gap = f"{ours['rate'] / theirs['rate']:.1f}", f"{max(np.abs(each).max() for each in gaps):.3f}"
            lines.append(f"| {name} | {cell(ours)} | {cell(theirs)} | {ratio} | {gap} |")
    return lines


def _beside_evd() -> list[str]:
    arguments = tail_cases.fit_arguments(TAIL_CASES["Logistic"])
    with tempfile.TemporaryDirectory() as folder:
        arguments["data"][["a", "b"]].to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", "-e", _EVD.format(*THRESHOLD).replace("\n", ";").strip(";"), str(path)]
        done = subprocess.run(command, capture_output=True, text=True) if shutil.which("Rscript") else None
    if done is None or done.returncode:
        return ["| Beside `evd::fbvpot` | R with evd is not installed | |"]
    fit, theirs = partial(bv.fit, **arguments, **_QUIET), float(done.stdout)
    mle = partial(bv.mle, **{name: value for name, value in arguments.items() if name != "priors"})
    times = {"`mle`": seconds(mle, 5), "`fit`": seconds(fit, 5)}
    return [
        f"| Logistic, 2,000 rows: {name} | {x:.3f} s | {x / theirs:.2g} x `evd::fbvpot` |" for name, x in times.items()
    ]


def _growth(name: str) -> list[str]:
    figures = []
    for rows in (2000, 20_000, 200_000):
        fit = partial(bv.fit, **tail_cases.fit_arguments(TAIL_CASES[name], rows), **_QUIET)
        taken = seconds(fit, 3 if rows == 2000 else 1)
        tracemalloc.start()
        fit(draws=10, tune=0)
        figures.append((taken, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    small, middle, large = np.array(figures)
    return [
        f"| {name}, 200,000 rows: {what} | {large[k]:.1f} {unit} | {large[k] / middle[k]:.1f} x 20,000 rows, "
        f"{large[k] / small[k]:.0f} x 2,000 |"
        for k, (what, unit) in enumerate((("time", "s"), ("arrays", "MB")))
    ]


def sizes() -> list[str]:
    taken, peak = map(float, subprocess.check_output([sys.executable, "-c", _MILLION], text=True).split())
    million = (
        f"| `tail`, a million rows with 2% above each threshold | {taken:.1f} s | {peak:.0f} MB for the whole process |"
    )
    with bv.errors.collected():
        growth = [line for name, case in TAIL_CASES.items() if case.moved for line in _growth(name)]
    return ["| Case | Measured | Beside |", "| --- | ---: | --- |", *_beside_evd(), million, *growth]


def run() -> list[str]:
    """The lines of two tables."""
    return [*beside_nutpie(), "", *sizes()]


if __name__ == "__main__":
    print(*run(), sep="\n")
