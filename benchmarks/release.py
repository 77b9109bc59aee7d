"""Beside commit 7d20083, in one run: plain fits, start-up, and many covariates.

Every time is CPU time on one core. ``python -m benchmarks.release claims``, ``plain`` or ``covariates`` prints one
table.
"""

import io
import json
import pickle
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from benchmarks import cases, tail_cases
from benchmarks.contender import RUN
from benchmarks.startup import FIT
from benchmarks.throughput import cold_environment

ROOT, RELEASE = Path(__file__).parents[1], "7d20083"
ROUNDS, ROWS = 3, 20_000
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_FITS = """
import json, pickle, sys, time, numpy as np, bvpareto_bayes as bv
found = []
for warm_up, arguments in pickle.load(open(sys.argv[1], "rb")):
    bv.fit(**warm_up | {"cores": 1}, random_seed=0, progressbar=False)
    times, rates = [], []
    while len(times) < 15 and sum(times) < 2:
        started = time.process_time()
        idata = bv.fit(**arguments | {"cores": 1}, random_seed=1 + len(times), progressbar=False)
        times.append(time.process_time() - started)
        rates.append(bv.summary(idata)["ess_bulk"].min() / times[-1])
    found.append([np.median(times), np.median(rates)])
print(json.dumps(found))
"""

Arguments = dict[str, Any]


@contextmanager
def released(commit: str = RELEASE) -> Iterator[Path]:
    """A folder that holds that commit's package."""
    archive = subprocess.run(["git", "archive", commit, "bvpareto_bayes"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def plain_fits() -> dict[str, Arguments]:
    found = {name: cases.fit_arguments(case) | RUN for name, case in cases.CASES.items()}
    found["Lomax, the bladder data"] = {"data": "bladder", "family": "lomax", "columns": ["months", "group"]} | RUN
    found |= {
        name: tail_cases.fit_arguments(case)
        for name, case in tail_cases.TAIL_CASES.items()
        if not case.moved and case.family in tail_cases.FIRST_FOUR
    }
    claims = {"data": "loss_alae", "columns": ["loss", "alae"], "censored": {"loss": "capped"}}
    return found | {"`tail` on the claims": claims | {"family": "tail", "threshold": [25_000, 10_000]}}


def with_terms(terms: int, rows: int = ROWS) -> Arguments:
    """A Gaussian tail with so many normal covariates on ``sigma`` and on ``zeta``, which stretch the rows."""
    rng, names = np.random.default_rng(0), [f"z{k}" for k in range(terms)]
    z, law = rng.normal(size=(rows, terms)), bv.distribution("gaussian", sigma=[1, 2], xi=[0.4, 0.25], tau=0.4)
    x = law.rvs(rows, rng) * np.exp(0.3 * z.sum(axis=1, keepdims=True) / np.sqrt(terms))
    model = {"family": "gaussian", "columns": ["a", "b"], "threshold_quantile": 0.8, "resolution": 0}
    covariates = dict.fromkeys(("sigma", "zeta"), " + ".join(names))
    return model | {"data": pd.DataFrame(np.c_[x, z], columns=["a", "b", *names]), "covariates": covariates}


def _run(package: Path, cache: str, *words: str) -> tuple[float, str]:
    """A process's CPU seconds, and what it prints. Python takes the package from its working directory first."""
    started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command, environment = [sys.executable, "-W", "ignore", *words], cold_environment(cache) | _ONE_THREAD
    printed = subprocess.run(command, cwd=package, env=environment, capture_output=True, text=True, check=True).stdout
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - started, printed


def _fits(package: Path, cache: str, fits: list[tuple[Arguments, Arguments]]) -> list[list[float]]:
    """Of the second of each pair: its seconds, and its least bulk ESS a second. The first loads the kernels."""
    (path := Path(cache) / "fits").write_bytes(pickle.dumps(fits))
    return json.loads(_run(package, cache, "-c", _FITS, str(path))[1])


def _start_up(package: Path, cache: str) -> list[float]:
    command = "-m", "bvpareto_bayes"
    with tempfile.TemporaryDirectory() as empty:
        first, again = (_run(package, empty, *command, *FIT[1:], "--cores", "1")[0] for _ in range(2))
    brief = (
        min(_run(package, cache, *words)[0] for _ in range(5))
        for words in ((*command, "--help"), ("-c", "import bvpareto_bayes"))
    )
    return [again, first, *brief]


def _header(first: str) -> list[str]:
    return [
        f"| {first} | Seconds | At {RELEASE} | Ratio | ESS a second | At {RELEASE} | Ratio |",
        "| --- |" + " ---: |" * 6,
    ]


def _line(name: str, now: list[float], then: list[float]) -> str:
    """Seconds, and any rates."""
    cells = [
        f"{new:{form}} | {old:{form}} | {new / old:.2f}"
        for new, old, form in zip(now, then, (".3f", ",.1f" if then[-1] < 100 else ",.0f"), strict=False)
    ]
    return f"| {name} | {' | '.join(cells)} |" + " | | |" * (len(cells) == 1)


def plain(old: Path, cache: str) -> list[str]:
    """The best of some rounds, in which the two take turns."""
    fits, packages = plain_fits(), (ROOT, old)
    pairs = [(each, each) for each in fits.values()]
    found = np.array([[_fits(package, cache, pairs) for package in packages] for _ in range(ROUNDS)])
    best = np.stack([found[..., 0].min(axis=0), found[..., 1].max(axis=0)], axis=-1)
    starts = np.min([[_start_up(package, cache) for package in packages] for _ in range(ROUNDS)], axis=0)
    names = ["`bvpareto fit` on the claims", "The same, first run ever", "`bvpareto --help`", "`import bvpareto_bayes`"]
    return [*_header("Plain fits"), *map(_line, fits, *best), *map(_line, names, *starts[..., None])]


def covariates(old: Path, cache: str) -> list[str]:
    """One round, since the earlier commit takes five to ten minutes."""
    fits = {f"{terms} terms, {7 + 4 * terms} parameters": with_terms(terms) for terms in (6, 30)}
    pairs = [(with_terms(1, 1500) | {"draws": 5, "tune": 5}, each) for each in fits.values()]
    return [*_header("Covariates"), *map(_line, fits, *(_fits(package, cache, pairs) for package in (ROOT, old)))]


_CLAIMS = """
import json, time, bvpareto_bayes as bv
times = []
for seed in range(6):
    started = time.process_time()
    options = {"columns": ["loss", "alae"], "censored": {"loss": "capped"}}
    bv.fit("loss_alae", "tail", **options, cores=1, random_seed=seed, progressbar=False)
    times.append(time.process_time() - started)
print(json.dumps([times[0], sorted(times[1:])[2]]))
"""


def claims(old: Path, cache: str) -> list[str]:
    """The README's fit: the first of a process with an empty cache, and the median of five later ones."""
    found = []
    for package in (ROOT, old):
        with tempfile.TemporaryDirectory() as empty:
            found.append(json.loads(_run(package, empty, "-c", _CLAIMS)[1]))
    lines = [f"| `tail` on the claims, at the defaults | Seconds | At {RELEASE} | Ratio |", "| --- |" + " ---: |" * 3]
    rows = zip(("The first fit ever", "A later fit"), *found, strict=True)
    return lines + [f"| {name} | {now:.2f} | {then:.2f} | {now / then:.2f} |" for name, now, then in rows]


def run(names: list[str] | None = None) -> list[str]:
    """The lines of the tables."""
    tables = [table for table in (claims, plain, covariates) if not names or table.__name__ in names]
    with released() as old, tempfile.TemporaryDirectory() as cache:
        return [line for table in tables for line in ("", *table(old, cache))][1:]


if __name__ == "__main__":
    print(*run(sys.argv[1:]), sep="\n")
