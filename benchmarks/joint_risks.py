"""Rare risks under five laws: how near the answers come, and how often their 95% intervals cover."""

import sys
from concurrent.futures import Executor

import loky
import numpy as np
from scipy import integrate, stats

import bvpareto_bayes as bv
from bvpareto_bayes import errors
from bvpareto_bayes.models.registry import COPULAS

SAMPLES, ROWS = 200, 2000
LAWS = {"logistic": 0.3, "mardia": 0.4, "gaussian": 0.4, "inverted-logistic": 0.5, "Student t": 0.4}
"""Each with its Kendall's tau. Student's t, with 4 degrees of freedom, is none of the families."""

MARGINS = {"sigma": [1.0, 2.0], "xi": [0.4, 0.25]}
RUN = {"threshold_quantile": 0.8, "draws": 300, "tune": 400, "cores": 1, "progressbar": False}
_MARGIN = stats.genpareto(MARGINS["xi"], scale=MARGINS["sigma"])
LEVELS = _MARGIN.isf(0.001)
ATTACHMENT, LIMIT = _MARGIN.isf(0.01).sum(), LEVELS.sum() - _MARGIN.isf(0.01).sum()
_FREEDOM = 4


def simulate(law: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    if law in COPULAS:
        return bv.distribution(law, **MARGINS, tau=LAWS[law]).rvs(rows, rng)
    rho = np.sin(np.pi * LAWS[law] / 2)
    return _MARGIN.isf(
        stats.t.sf(stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=_FREEDOM).rvs(rows, rng), _FREEDOM)
    )


def truth(law: str) -> list[float]:
    """The joint probability by formula, the layer's cost from ten million rows, and the return level."""
    rng = np.random.default_rng(0)
    layer = np.mean([np.clip(simulate(law, 10**6, rng).sum(axis=1) - ATTACHMENT, 0, LIMIT).mean() for _ in range(10)])
    if law in COPULAS:
        return [bv.distribution(law, **MARGINS, tau=LAWS[law]).sf(LEVELS), layer, LEVELS[0]]
    rho, level = np.sin(np.pi * LAWS[law] / 2), stats.t.isf(0.001, _FREEDOM)

    def given(z: float) -> float:
        spread = np.sqrt((1 - rho**2) * (_FREEDOM + z * z) / (_FREEDOM + 1))
        return stats.t.pdf(z, _FREEDOM) * stats.t.sf((level - rho * z) / spread, _FREEDOM + 1)

    return [integrate.quad(given, level, np.inf)[0], layer, LEVELS[0]]


def answers(law: str, seed: int) -> list[list[float]]:
    """For one sample, each answer's median, its interval, and whether its fit converged."""
    x, found = simulate(law, ROWS, np.random.default_rng([seed, list(LAWS).index(law)])), []
    with errors.collected():
        for family in ("block-basu", "logistic", "tail"):
            idata = bv.fit(x, family, **RUN, random_seed=seed)
            asked = [bv.risk.joint_exceedance(idata, LEVELS).unconditional]
            if family == "tail":
                asked += [bv.risk.layer_cost(idata, ATTACHMENT, LIMIT, draws=600), bv.risk.return_level(idata, 0, 1000)]
            found += [[each.median, *each.interval(), idata.attrs["converged"]] for each in asked]
    return found


def _line(law: str, pool: Executor) -> str:
    median, lower, upper, converged = np.transpose(list(pool.map(answers, [law] * SAMPLES, range(SAMPLES))))
    true = np.array(truth(law))[[0, 0, 0, 1, 2], None]
    ratios, covered = np.median(median / true, axis=1), np.mean((lower <= true) & (true <= upper), axis=1)
    cells = [f"{ratio:.2f}; {share:.1%}" for ratio, share in zip(ratios, covered, strict=True)]
    line = f"| {law} ({LAWS[law]}) | {' | '.join(cells)} | {np.sum(converged[-1] == 0)} |"
    print(line, file=sys.stderr, flush=True)
    return line


def _ranks(family: str, cores: int | None) -> str:
    simulated = {"family": family, **MARGINS, "tau": 0.4, "rows": 500}
    model = {"name": family, "simulate": simulated, "model": {"family": family, "resolution": 0}}
    profile = {"sampler": {"draws": 300, "tune": 400}}
    found = bv.study(
        model, profile, replications=SAMPLES, calibrate=True, random_seed=1, cores=cores, progressbar=False
    )
    counts = " | ".join(str(found.table[name].iloc[0]) for name in ("failed", "unconverged"))
    return f"| {family} | {found.table['p_value'].min():.3f} | {'yes' if found.calibrated else 'no'} | {counts} |"


def run(cores: int | None = None) -> list[str]:
    """The lines of two tables."""
    lines = [
        "| Truth (tau) | Block-Basu | Logistic alone | `tail` | `tail`: a layer | `tail`: a return level | "
        "Unconverged |"
    ]
    with loky.ProcessPoolExecutor(cores, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}) as pool:
        lines += ["| --- |" + " ---: |" * 6, *(_line(law, pool) for law in LAWS)]
    lines += ["", "| Family | Least of 8 p-values | Uniform ranks | Failed | Unconverged |", "| --- |" + " ---: |" * 4]
    return lines + [_ranks(family, cores) for family in COPULAS]


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
