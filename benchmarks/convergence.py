"""Every method of `fit` at its defaults, on each design of the thesis that it applies to, at 450 rows."""

import sys
import time
from pathlib import Path

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.batch.specifications import load_model
from bvpareto_bayes.errors import InputError, collected
from bvpareto_bayes.samplers.diagnostics import GOOD_ESS, GOOD_R_HAT

ROWS = 450
METHODS: dict[str, dict] = {
    **{name: {"method": name} for name in ("collapsed", "importance", "step-out", "discontinuous", "marginal")},
    "Reference()": {"priors": {"alpha": "Reference()"}},
    **{name: {"method": name} for name in ("nuts", "lindley")},
}
DESIGNS = [
    *(f"block-basu-3-{name}" for name in ("em", "heavy", "light", "abalone", "abalone-reference")),
    *(f"block-basu-7-{name}" for name in ("em", "heavy", "light")),
    *(f"marshall-olkin-3-{name}" for name in ("heavy", "light")),
    *(f"marshall-olkin-7-{name}" for name in ("em", "em-shifted", "em-wide", "em-dependent", "heavy", "light")),
    *(f"geometric-{family}-{tail}" for family in ("marshall-olkin", "block-basu") for tail in ("heavy", "light")),
]


def _cell(name: str, options: dict) -> str:
    design = load_model(Path("models") / f"{name}.toml").designs()[0]
    data, started = design.law.data_set(ROWS, np.random.default_rng(1)), time.process_time()
    try:
        with collected():
            idata = bv.fit(data, **design.options | options, random_seed=1, cores=1, progressbar=False)
    except InputError:
        return "refused"
    seconds, table = time.process_time() - started, bv.summary(idata)
    size, r_hat = table[["ess_bulk", "ess_tail"]].min(axis=None), table["r_hat"].max()
    cell = f"{seconds:.1f} s; {idata.attrs['thin']}; {size:,.0f}; {r_hat:.3f}"
    return cell if size >= GOOD_ESS and r_hat <= GOOD_R_HAT and idata.attrs["converged"] else f"**{cell}**"


def run(methods: list[str] | None = None, designs: list[str] = DESIGNS) -> list[str]:
    """The lines of the table. A cell is CPU seconds, ``thin``, the least effective size and the largest R-hat."""
    methods = methods or list(METHODS)
    lines = [f"| Design | {' | '.join(methods)} |", "| --- " * (len(methods) + 1) + "|"]
    for name in designs:
        lines.append(f"| {name} | {' | '.join(_cell(name, METHODS[method]) for method in methods)} |")
        print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(sys.argv[1:]), sep="\n")
