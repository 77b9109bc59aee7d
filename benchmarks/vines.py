"""Fifty columns of 10,000 rows in five independent blocks, beside pyvinecopulib. Each has two cores and a process."""

import sys
import time
from importlib.metadata import version

import loky
import numpy as np
from scipy import stats

from benchmarks.many_laws import blocks, gaussian, logistic, student
from benchmarks.memory import peak_bytes

ROWS, COLUMNS, CORES = 10_000, 50, 2
LAW = blocks(logistic(0.4), gaussian(0.6, 0.8), student(5, 0.6, 0.8), logistic(0.6), gaussian(0.75, 0.9))
MARGIN = stats.lomax(4)
FAMILIES, PATIENCE = ("indep", "gaussian", "gumbel", "clayton", "frank"), 240
"""The peer's, with their rotations; Student's would slow it further. And the seconds that it is given."""


def _chances() -> np.ndarray:
    return LAW.chances(ROWS, COLUMNS, np.random.default_rng(0))


def _ours() -> tuple[float, float, int, float, str]:
    import bvpareto_bayes as bv

    data = MARGIN.isf(_chances())
    bv.fit(data[:500, :3], "tail", progressbar=False)
    started, idata = time.perf_counter(), bv.fit(data, "tail", cores=CORES, random_seed=1, progressbar=False)
    fitted, peak = time.perf_counter(), peak_bytes() / 1e9
    joint, truth = bv.risk.joint_exceedance(idata, [MARGIN.isf(0.01)] * COLUMNS), LAW.all_beyond(0.01, COLUMNS)
    lower, upper = joint.interval()
    said = (
        f"All {COLUMNS} exceed their 1-in-100 levels with probability {truth:.2g}. The answer is {joint.median:.2g} "
        f"({lower:.2g} to {upper:.2g}), and takes {time.perf_counter() - fitted:.1f} s."
    )
    return fitted - started, peak, idata["posterior"].sizes["edge"], float(idata["posterior"]["zeta"].mean()), said


def _theirs(share: float) -> tuple[float, float, int]:
    """From the ranks, censored as ours are. It chooses by its sparse criterion where to stop, which is its quickest."""
    import pyvinecopulib as pv

    from benchmarks.vine_peer import censored

    data, names = censored(pv.to_pseudo_obs(-_chances()), 1 - share), [getattr(pv.BicopFamily, x) for x in FAMILIES]
    controls = pv.FitControlsVinecop(
        family_set=names, selection_criterion="mbicv", select_trunc_lvl=True, num_threads=CORES
    )
    started, vine = time.perf_counter(), pv.Vinecop.from_data(data, controls=controls, var_types=["d"] * COLUMNS)
    dependent = sum(family != pv.BicopFamily.indep for tree in vine.families for family in tree)
    return time.perf_counter() - started, peak_bytes() / 1e9, dependent


def run() -> list[str]:
    """The lines of the table."""
    with loky.ProcessPoolExecutor(1) as worker:
        seconds, peak, edges, share, said = worker.submit(_ours).result()
    lines = ["| Fit | Seconds | Over ours | Peak GB | Dependent edges |", "| --- |" + " ---: |" * 4]
    lines.append(f'| `"tail"`: margins, eleven families and 4,000 draws | {seconds:.0f} | 1 | {peak:.2f} | {edges} |')
    print(lines[-1], said, sep="\n", file=sys.stderr, flush=True)
    name, worker = (
        f"pyvinecopulib {version('pyvinecopulib')}: six of those families, one estimate",
        loky.ProcessPoolExecutor(1),
    )
    try:
        own, peak, edges = worker.submit(_theirs, share).result(timeout=PATIENCE)
        lines.append(f"| {name} | {own:.0f} | {own / seconds:.1f} | {peak:.2f} | {edges} |")
    except TimeoutError:
        lines.append(f"| {name} | over {PATIENCE} | over {PATIENCE / seconds:.0f} | | |")
    worker.shutdown(kill_workers=True)
    return [*lines, "", said]


if __name__ == "__main__":
    print(*run(), sep="\n")
