"""How often `check` rejects a true tail model, for each kind of record."""

import sys
from typing import Any

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from benchmarks.recorded import recorded
from benchmarks.scoring import pool
from bvpareto_bayes import errors

SAMPLES, ROWS, SEED = 100, 600, 1952
KINDS = ("exact", "rounded", "caps", "left_censored", "upper", "classes", "truncated", "missing", "mixed", "trend")
"""Those of `recorded`, and some more. The last has a trend in both columns, rounding and caps."""


def arguments(kind: str, rng: np.random.Generator) -> dict[str, Any]:
    law = bv.distribution("logistic", sigma=[1.0, 2.0], xi=[0.4, 0.15], tau=0.5)
    if kind not in ("exact", "rounded", "caps", "trend"):
        return recorded(law, kind, ROWS, rng)
    year, step = rng.uniform(-5, 5, ROWS), 0.25 * (kind in ("rounded", "trend"))
    x = law.rvs(ROWS, rng) * 1.08 ** (year[:, None] * (kind == "trend"))
    cap = rng.choice([0.625, 2.125, 6.125, np.inf] if kind in ("caps", "trend") else [np.inf], x.shape)
    seen = np.where(x > cap, cap, np.round(x / step) * step if step else x)
    data = pd.DataFrame(seen, columns=["a", "b"]).assign(year=year)
    found = {"data": data, "columns": ["a", "b"], "censored": x > cap, "resolution": step}
    return found | ({"covariates": "year"} if kind == "trend" else {})


def _passed(kind: str, seed: int) -> bool:
    run = {"random_seed": seed, "cores": 1, "progressbar": False}
    with errors.collected():
        given = arguments(kind, np.random.default_rng([SEED, seed, KINDS.index(kind)]))
        idata = bv.fit(family="logistic", chains=2, draws=250, tune=250, **given, **run)
        return bv.check(idata, replicates=120, **run).passed


def run(samples: int = SAMPLES, kinds: tuple[str, ...] = KINDS) -> list[str]:
    lines = ["| Records | Rejected |", "| --- | ---: |"]
    with pool() as workers:
        for kind in kinds:
            lines.append(
                f"| {kind} | {1 - np.mean(list(workers.map(_passed, [kind] * samples, range(samples)))):.0%} |"
            )
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:2]), kinds=tuple(sys.argv[2:]) or KINDS), sep="\n")
