"""Times one sampler on one case, in a process of its own: ``python -m benchmarks.contender CASE SAMPLER``."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import bvpareto_bayes as bv
from benchmarks import cases, tail_cases

RUN = {"draws": 5000, "tune": 1000, "chains": 4, "cores": 2}
OURS = "bvpareto_bayes"


def compiled(name: str, sampler: str) -> Callable[[int], Any]:
    """A function from a seed to a result, with nothing left to compile."""
    kind, case = (cases, cases.CASES[name]) if name in cases.CASES else (tail_cases, tail_cases.TAIL_CASES[name])
    run = RUN if kind is cases else RUN | {"draws": 2000}
    if sampler == OURS:
        arguments = kind.fit_arguments(case) | run
        bv.fit(**arguments | {"draws": 1000}, progressbar=False)
        return lambda seed: bv.fit(**arguments, random_seed=seed, progressbar=False)
    import pymc as pm

    model = kind.hand_written(case)
    if sampler == "nutpie":
        import nutpie

        built = nutpie.compile_pymc_model(model)
        return lambda seed: nutpie.sample(built, **run, seed=seed, progress_bar=False, save_warmup=False)
    step = (pm.Slice if sampler == "pm.Slice" else pm.NUTS)(model=model)
    fresh = step.sampling_state
    step.step(model.initial_point())
    step.sampling_state = fresh
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return lambda seed: pm.sample(**run, step=step, model=model, random_seed=seed, **quiet)


def measure(case: str, sampler: str) -> dict[str, Any]:
    """The run with the median rate: of five, or of as many as start within ten seconds."""
    import arviz  # noqa: F401  (Importing is no part of compiling.)

    if sampler != OURS:
        import pymc  # noqa: F401

    started = time.perf_counter()
    run = compiled(case, sampler)
    compile_seconds, runs = time.perf_counter() - started, []
    while len(runs) < 5 and sum(each["seconds"] for each in runs) < 10:
        started = time.perf_counter()
        result = run(len(runs))
        seconds, table = time.perf_counter() - started, bv.summary(result)
        table = table[~table.index.str.contains("__")]
        variables = table[["mean", "sd", "mcse"]].groupby(table.index.str.partition("[").get_level_values(0))
        figures = {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}
        runs.append(figures | {"seconds": seconds, "of": {name: rows.to_dict("list") for name, rows in variables}})
    return sorted(runs, key=lambda each: each["ess"] / each["seconds"])[len(runs) // 2] | {"compile": compile_seconds}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2])))
