"""Common calls beside another checkout of the package: ``python -m benchmarks.against FOLDER``.

The two take turns on three samples. A time is the sum, over those, of the wall seconds of a call after its first.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from benchmarks import scenes

SEEDS = (11, 12, 13)
RUN = {"random_seed": 1, "progressbar": False}


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    call()
    started = time.perf_counter()
    found = call()
    return time.perf_counter() - started, found


def _answers(idata: Any) -> list[list[float]]:
    """The mean and the sd of the logs of a far level and of a joint probability."""
    answers = bv.risk.quantile(idata, "a", 0.9999), bv.risk.joint_exceedance(idata, {"a": 15, "b": 15})
    return [[np.log(each.draws).mean(), np.log(each.draws).std()] for each in answers]


def _measured(seed: int, page: Path) -> dict[str, tuple[float, list]]:
    found, fits = {}, {}
    sizes = {"pair": 20_000, "rounded": 20_000, "regions": 4000, "deductibles": 4000, "ten_columns": 5000}
    for name, rows in sizes.items():
        data, options = getattr(scenes, name)(rows, np.random.default_rng(seed))
        seconds, fits[name] = _timed(partial(bv.fit, data, **options, **RUN))
        found[f"`fit`, {name}"] = seconds, _answers(fits[name])
    for name in ("pair", "ten_columns"):
        found[f"`report`, {name}"] = _timed(partial(bv.report, fits[name], page, **RUN))[0], []
    found["`check`, ten_columns"] = _timed(partial(bv.check, fits["ten_columns"], **RUN))[0], []
    found["`return_curve`, pair"] = _timed(partial(bv.risk.return_curve, fits["pair"], 100, rate=100))[0], []
    return found


def print_measured(seed: int) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(_measured(seed, Path(folder, "report.html"))))


def _of(folder: Path, seed: int) -> dict[str, tuple[float, list]]:
    """In a process that takes the package from that folder, and the benchmarks from this one."""
    code = f"import sys; sys.path.insert(0, {str(folder)!r}); import bvpareto_bayes; del sys.path[0]; "
    code += f"from benchmarks.against import print_measured; print_measured({seed})"
    return json.loads(subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True).stdout)


def run(other: Path) -> list[str]:
    """The lines of the table."""
    runs = [[_of(folder, seed) for folder in (Path(__file__).parents[1], other)] for seed in SEEDS]
    lines = ["| Call | Here | There | Ratio | Answers' largest difference, in sds |", "| --- |" + " ---: |" * 4]
    for name in runs[0][0]:
        here, there = np.sum([[side[name][0] for side in both] for both in runs], axis=0)
        gaps = [abs(a[0] - b[0]) / b[1] for own, old in runs for a, b in zip(own[name][1], old[name][1], strict=True)]
        gap = f"{max(gaps):.3f}" if gaps else ""
        lines.append(f"| {name} | {here:.2f} | {there:.2f} | {here / there:.2f} | {gap} |")
    return lines


if __name__ == "__main__":
    print(*run(Path(sys.argv[1]).resolve()), sep="\n")
