"""Where a fit's time goes, in milliseconds."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

import bvpareto_bayes as bv
from benchmarks.cases import CASES, fit_arguments
from benchmarks.contender import RUN
from bvpareto_bayes.inference import fitting, results
from bvpareto_bayes.samplers import tuning
from bvpareto_bayes.support import compat

REPEATS = 21
WATCHED = (
    (fitting, "prepare"),
    (tuning, "tune"),
    (fitting, "run"),
    (fitting, "advise"),
    (results, "assemble"),
    (compat, "container"),
)


def phases(arguments: dict[str, Any], seed: int) -> dict[str, float]:
    """The seconds of each phase of one fit."""
    spent: dict[str, float] = defaultdict(float)

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            started = time.perf_counter()
            result = function(*args, **kwargs)
            spent[function.__name__] += time.perf_counter() - started
            return result

        return wrapper

    with ExitStack() as stack:
        for module, name in WATCHED:
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        timed(bv.fit)(**arguments, **RUN, random_seed=seed, progressbar=False)
    return {
        "Checking the data": spent["prepare"],
        "Tuning": spent["tune"],
        "Drawing": spent["run"] - spent["tune"],
        "R-hat and ESS": spent["advise"],
        "Building the result": spent["assemble"] + spent["container"],
        "Whole": spent["fit"],
    }


def run(names: list[str] | None = None) -> list[str]:
    """The lines of the table: medians over the seeds."""
    lines = []
    for name in names or CASES:
        arguments = fit_arguments(CASES[name])
        fits = [phases(arguments, seed) for seed in range(REPEATS)]
        medians = 1000 * np.median([list(fit.values()) for fit in fits], axis=0)
        lines.append(f"| {name} | {' | '.join(f'{median:,.1f}' for median in medians)} |")
    return [f"| Case | {' | '.join(fits[0])} |", "| --- |" + " ---: |" * len(medians), *lines]


if __name__ == "__main__":
    print(*run(sys.argv[1:]), sep="\n")
