"""Whole processes, beside ``python -c "import pymc"``."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.throughput import cold_environment

COMMAND = str(Path(sys.executable).with_name("bvpareto"))
FIT = [COMMAND, "fit", "loss_alae", "--columns", "loss", "alae", "--threshold", "25000", "10000", "--seed", "1"]


# An installed package has its bytecode, and an editable one must be allowed to write it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def _seconds(command: list[str], cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        done = subprocess.run(
            command, check=True, capture_output=True, text=True, env=cold_environment(folder) if cold else None
        )
        seconds = time.perf_counter() - started
    if cold and "Compiling" not in done.stderr:
        raise RuntimeError("A first run must say that it is compiling.")
    return seconds


def run() -> list[str]:
    """The lines of the table: medians of five rounds, after one that warms the caches."""
    commands = {
        "`import pymc`": ([sys.executable, "-c", "import pymc"], False),
        "`bvpareto fit` on the claims": (FIT, False),
        "The same, first run ever": (FIT, True),
        "`bvpareto --help`": ([COMMAND, "--help"], False),
        "`import bvpareto_bayes`": ([sys.executable, "-c", "import bvpareto_bayes"], False),
    }
    rounds = [[_seconds(command, cold) for command, cold in commands.values()] for _ in range(6)]
    medians = np.median(rounds[1:], axis=0)
    stack = f"Python {platform.python_version()}, PyMC {version('pymc')}"
    lines = [f"| {stack} | Seconds | Ratio |", "| --- | ---: | ---: |"]
    for name, seconds in zip(commands, medians, strict=True):
        lines.append(f"| {name} | {seconds:.2f} | {seconds / medians[0]:.2f} |")
    return lines


if __name__ == "__main__":
    print(*run(), sep="\n")
