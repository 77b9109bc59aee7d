"""Ten million readings become events, beside reading them and beside pyextremes. Times are CPU seconds."""

import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import bvpareto_bayes as bv

READINGS, THRESHOLD, RUN_LENGTH = 10_000_000, 3.0, "1D"

_ALONE = f"""
import sys, bvpareto_bayes as bv
from benchmarks.memory import peak_bytes
bv.decluster(sys.argv[1], {THRESHOLD}, {RUN_LENGTH!r}, time="time")
print(peak_bytes())
"""


def run() -> list[str]:
    """The lines of the table. The series is autoregressive, with a reading every five minutes."""
    from pyarrow import csv, table
    from pyextremes import EVA

    level = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], np.random.default_rng(0).standard_normal(READINGS))
    times = pd.date_range("1925", periods=READINGS, freq="5min", unit="s")
    series, seconds = pd.Series(level.round(3), times), {}

    def theirs() -> pd.Series:
        analysis = EVA(series)
        analysis.get_extremes("POT", threshold=THRESHOLD, r=RUN_LENGTH)
        return analysis.extremes

    with tempfile.TemporaryDirectory() as folder:
        csv.write_csv(table({"time": times, "level": series.to_numpy()}), path := Path(folder) / "series.csv")
        works = {
            "`read_table`": lambda: bv.read_table(path),
            "`decluster`, from the file": lambda: bv.decluster(path, THRESHOLD, RUN_LENGTH, time="time"),
            "`decluster`, from a series": lambda: bv.decluster(series, THRESHOLD, RUN_LENGTH),
            "The same, choosing the level and the run length": lambda: bv.decluster(series, run_length="auto"),
            f"pyextremes {version('pyextremes')}, from a series": theirs,
        }
        for name, work in works.items():
            started, rows = time.process_time(), len(work())
            seconds[name] = time.process_time() - started, rows
        peak = int(subprocess.check_output([sys.executable, "-c", _ALONE, str(path)]))
    reading = seconds["`read_table`"][0]
    return [
        "| Step | Seconds | Over reading | Rows |",
        "| --- | ---: | ---: | ---: |",
        *(f"| {name} | {own:.2f} | {own / reading:.2f} | {rows:,} |" for name, (own, rows) in seconds.items()),
        "",
        f"From the file, the process peaks at {peak / 1e9:.2f} GB.",
    ]


if __name__ == "__main__":
    print(*run(), sep="\n")
