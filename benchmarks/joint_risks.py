"""The chance that both columns exceed far levels, at the defaults, under laws inside and outside the families.

``python -m benchmarks.joint_risks 100 2000`` takes 100 samples of one size; ``ranks`` gives the other table.
"""

import sys

import numpy as np

import bvpareto_bayes as bv
from benchmarks.laws import LAWS
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors
from bvpareto_bayes.models.registry import COPULAS

SAMPLES, SEED = 100, 1996
CHANCES = {2000: 1e-3, 20_000: 1e-4}
"""By the number of rows, the probability with which each column exceeds its level."""


def _answer(name: str, rows: int, levels: list[float], seed: int) -> list[float]:
    x = LAWS[name].draw(rows, np.random.default_rng([SEED, seed, rows, list(LAWS).index(name)]))
    with errors.collected():
        idata = bv.fit(x, "tail", random_seed=seed, cores=1, progressbar=False)
        if "exhausted" in idata.attrs:  # It refuses to answer, which counts as a miss.
            return [np.nan, np.nan, np.nan, 0]
        answer = bv.risk.joint_exceedance(idata, levels)
    return [answer.median, *answer.interval(), idata.attrs["converged"]]


def run(samples: int = SAMPLES, *sizes: int) -> list[str]:
    """Each cell is the coverage; the median estimate over the truth; and the upper end over the lower."""
    cells, means, unconverged = {name: list[str]() for name in LAWS}, [], []
    with pool() as workers:
        for rows in (sizes := sizes or tuple(CHANCES)):
            covered, failed = [], 0
            for name, law in LAWS.items():
                levels, truth = law.corner(CHANCES[rows])
                jobs = [name] * samples, [rows] * samples, [levels] * samples, range(samples)
                *found, converged = np.transpose(list(workers.map(_answer, *jobs, chunksize=5)))
                cells[name].append(cell(np.array(found), truth))
                covered.append(np.mean((found[1] <= truth) & (truth <= found[2])))
                failed += np.sum(converged == 0)
                print(name, rows, cells[name][-1], np.sum(converged == 0), file=sys.stderr, flush=True)
            means.append(f"{np.mean(covered):.1%}")
            unconverged.append(str(failed))
    table = {"Truth": [f"{rows:,} rows" for rows in sizes], "---": ["---:"] * len(sizes)} | cells
    table |= {"Mean coverage": means, "Unconverged fits": unconverged}
    return [f"| {name} | {' | '.join(own)} |" for name, own in table.items()]


def ranks(samples: int = 200, families: tuple[str, ...] = COPULAS) -> list[str]:
    """Simulation-based calibration of each family, on 500 rows."""
    lines = ["| Family | Least p-value | Uniform ranks | Failed | Unconverged |", "| --- |" + " ---: |" * 4]
    for family in families:
        simulated = {"family": family, "sigma": [1.0, 2.0], "xi": [0.4, 0.25], "tau": 0.4, "rows": 500}
        model = {"name": family, "simulate": simulated, "model": {"family": family, "resolution": 0}}
        profile = {"sampler": {"draws": 300, "tune": 400}}
        found = bv.study(model, profile, replications=samples, calibrate=True, random_seed=1, progressbar=False)
        counts = " | ".join(str(found.table[name].iloc[0]) for name in ("failed", "unconverged"))
        lines.append(
            f"| {family} | {found.table['p_value'].min():.3f} | {'yes' if found.calibrated else 'no'} | {counts} |"
        )
        print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    if sys.argv[1:] != ["ranks"]:
        print(*run(*map(int, sys.argv[1:])), "", sep="\n", flush=True)
    if sys.argv[1:] in ([], ["ranks"]):
        print(*ranks(), sep="\n")
