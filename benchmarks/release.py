"""Beside release 0.1.0, in one run: each of its cases, and start-up."""

import io
import json
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES, fit_arguments
from benchmarks.contender import RUN
from benchmarks.startup import FIT
from benchmarks.throughput import cold_environment

ROOT, RELEASE = Path(__file__).parents[1], "99c4011"
ROUNDS = 3
_SHARED = {name: case for name, case in CASES.items() if not case.limits}
_FITS = """
import pickle, sys, time, json, arviz, bvpareto_bayes as bv
found = []
for arguments in pickle.load(open(sys.argv[1], "rb")):
    times = []
    while len(times) < 3 or (sum(times[1:]) < 2 and len(times) < 61):
        started = time.perf_counter()
        bv.fit(**arguments, random_seed=len(times), progressbar=False)
        times.append(time.perf_counter() - started)
    found.append(sorted(times[1:])[(len(times) - 1) // 2])
print(json.dumps(found))
"""


@contextmanager
def released() -> Iterator[Path]:
    """A folder that holds the release's package."""
    archive = subprocess.run(["git", "archive", RELEASE, "bvpareto_bayes"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _run(package: Path, cache: str, *words: str) -> tuple[float, str]:
    """Python takes the package from its working directory first."""
    started = time.perf_counter()
    command = [sys.executable, "-W", "ignore", *words]
    done = subprocess.run(command, cwd=package, env=cold_environment(cache), capture_output=True, text=True, check=True)
    return time.perf_counter() - started, done.stdout


def _round(package: Path, cache: str, cases: Path) -> list[float]:
    command = "-m", "bvpareto_bayes"
    fits = json.loads(_run(package, cache, "-c", _FITS, str(cases))[1])
    with tempfile.TemporaryDirectory() as empty:
        first, again = (_run(package, empty, *command, *FIT[1:])[0] for _ in range(2))
    brief = (
        min(_run(package, cache, *words)[0] for _ in range(5))
        for words in ((*command, "--help"), ("-c", "import bvpareto_bayes"))
    )
    return [*fits, again, first, *brief]


def run() -> list[str]:
    """The lines of the table: the least of some rounds, in which the two take turns."""
    with released() as old, tempfile.TemporaryDirectory() as cache:
        cases = Path(cache) / "cases"
        cases.write_bytes(pickle.dumps([fit_arguments(case) | RUN for case in _SHARED.values()]))
        now, then = np.min([[_round(package, cache, cases) for package in (ROOT, old)] for _ in range(ROUNDS)], axis=0)
    names = [
        *_SHARED,
        "`bvpareto fit` on the claims",
        "The same, first run ever",
        "`bvpareto --help`",
        "`import bvpareto_bayes`",
    ]
    rows = (
        f"| {name} | {new:.3f} | {before:.3f} | {new / before:.2f} |"
        for name, new, before in zip(names, now, then, strict=True)
    )
    return ["| Seconds | Now | Release 0.1.0 | Ratio |", "| --- | ---: | ---: | ---: |", *rows]


if __name__ == "__main__":
    print(*run(), sep="\n")
