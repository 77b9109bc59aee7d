"""Checks, comparison and the report, beside the fits."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import bvpareto_bayes as bv
from benchmarks.release import released
from benchmarks.scaling import LAW, seconds

PAIRS = {
    "Block-Basu, `loc` estimated and fixed": [{"family": "block-basu"}, {"family": "block-basu", "loc": LAW["mu"]}],
    "Block-Basu and its geometric version": [{"family": "block-basu"}, {"family": "geometric-block-basu"}],
    "Logistic and Mardia tails": [{"family": name, "threshold_quantile": 0.9} for name in ("logistic", "mardia")],
}
RUN = {"random_seed": 1, "progressbar": False}

_REPORT = """
import sys, time, bvpareto_bayes as bv
idata = bv.load(sys.argv[1])
times = []
for _ in range(4):
    started = time.perf_counter()
    bv.report(idata, sys.argv[1] + ".html")
    times.append(time.perf_counter() - started)
print(sorted(times[1:])[1])
"""


def _measured(pair: str, rows: int) -> list[float]:
    """The seconds of both fits, of checking the first and of comparing them; and the process's peak in bytes."""
    tails = "threshold_quantile" in PAIRS[pair][0]
    law = (
        bv.distribution("logistic", sigma=[1, 2], xi=[0.3, 0.2], tau=0.3)
        if tails
        else bv.distribution("block-basu", **LAW)
    )
    for size in (500, rows):  # The first pass loads the kernels and ArviZ.
        x, fits = law.rvs(size, 0), {}

        def fit_both(x: object = x, fits: dict = fits) -> None:
            fits.update({str(i): bv.fit(x, **options, **RUN) for i, options in enumerate(PAIRS[pair])})

        repeats = 3 if size == 20_000 else 1
        times = [seconds(fit_both, repeats), seconds(partial(bv.check, fits["0"], **RUN), repeats)]
        times.append(seconds(partial(bv.compare, fits, **RUN), repeats))
    return [*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)]


def _printed(*arguments: object, package: Path | None = None) -> str:
    where = {} if package is None else {"cwd": package, "env": os.environ | {"PYTHONPATH": str(package)}}
    return subprocess.run([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, check=True, **where).stdout


def _pairs() -> list[str]:
    lines = [
        "| Two fits | Rows | Both fits | `check` of the first | `compare` | Peak memory |",
        "| --- |" + " ---: |" * 5,
    ]
    for pair in PAIRS:
        for rows in (20_000,) if "geometric" in pair else (20_000, 200_000):
            fits, *others, peak = json.loads(_printed("-m", "benchmarks.analysis", pair, rows))
            ratios = " | ".join(f"{each:.2f} s ({each / fits:.1f} x)" for each in others)
            lines.append(f"| {pair} | {rows:,} | {fits:.2f} s | {ratios} | {peak / 1e9:.2f} GB |")
    return lines


def _reports() -> list[str]:
    lines = ["| The report on Block-Basu | Now | Release 0.1.0 | Ratio |", "| --- | ---: | ---: | ---: |"]
    with tempfile.TemporaryDirectory() as folder, released("99c4011") as old:
        for rows in (300, 20_000):
            path = Path(folder) / "fit.nc"
            bv.save(bv.fit(bv.distribution("block-basu", **LAW).rvs(rows, 0), "block-basu", **RUN), path)
            now, then = (float(_printed("-c", _REPORT, path, package=package)) for package in (None, old))
            lines.append(f"| {rows:,} rows | {now:.2f} s | {then:.2f} s | {then / now:.1f} |")
    return lines


def run() -> list[str]:
    """The lines of two tables. Each row has a process of its own."""
    return [*_pairs(), "", *_reports()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bv.errors.BvparetoWarning)
    print(json.dumps(_measured(sys.argv[1], int(sys.argv[2]))) if sys.argv[1:] else "\n".join(run()))
