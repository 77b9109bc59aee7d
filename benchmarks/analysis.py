"""Checks and comparison, beside the fits."""

import json
import subprocess
import sys
import warnings
from functools import partial

import bvpareto_bayes as bv
from benchmarks.memory import peak_bytes
from benchmarks.scaling import LAW, seconds

PAIRS = {
    "Block-Basu, `loc` estimated and fixed": [{"family": "block-basu"}, {"family": "block-basu", "loc": LAW["mu"]}],
    "Block-Basu and its geometric version": [{"family": "block-basu"}, {"family": "geometric-block-basu"}],
    "Logistic and Mardia tails": [{"family": name, "threshold_quantile": 0.9} for name in ("logistic", "mardia")],
}
RUN = {"random_seed": 1, "progressbar": False}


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
    return [*times, peak_bytes()]


def run() -> list[str]:
    """The lines of the table. Each row has a process of its own."""
    lines = [
        "| Two fits | Rows | Both fits | `check` of the first | `compare` | Peak memory |",
        "| --- |" + " ---: |" * 5,
    ]
    for pair in PAIRS:
        for rows in (20_000,) if "geometric" in pair else (20_000, 200_000):
            command = [sys.executable, "-m", "benchmarks.analysis", pair, str(rows)]
            fits, *others, peak = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            ratios = " | ".join(f"{each:.2f} s ({each / fits:.1f} x)" for each in others)
            lines.append(f"| {pair} | {rows:,} | {fits:.2f} s | {ratios} | {peak / 1e9:.2f} GB |")
    return lines


if __name__ == "__main__":
    warnings.simplefilter("ignore", bv.errors.BvparetoWarning)
    print(json.dumps(_measured(sys.argv[1], int(sys.argv[2]))) if sys.argv[1:] else "\n".join(run()))
