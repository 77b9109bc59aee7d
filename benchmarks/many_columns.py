"""Five and ten columns of 2,000 rows, at the defaults: how often the 95% intervals of a vine cover."""

import sys

import numpy as np
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.many_laws import blocks, gaussian, logistic, student
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors
from bvpareto_bayes.support.threads import using

SAMPLES, ROWS, COLUMNS = 100, 2000, (5, 10)
COPULAS = {
    "Gaussian, correlations 0.3 to 0.7": gaussian(0.55, 0.85),
    "Student, 4 degrees, correlations 0.35 to 0.55": student(4, 0.58, 0.75),
    "Logistic, `tau` 0.5": logistic(0.5),
    "Two independent blocks: Student 6 and logistic 0.35": blocks(student(6, 0.7, 0.85), logistic(0.35)),
}
MARGINS = (stats.lomax(3, scale=2), stats.lognorm(0.8), stats.weibull_min(0.7), stats.gamma(2), stats.burr12(2, 1.5))
"""The columns take these in turn."""


def _levels(chances: np.ndarray) -> np.ndarray:
    return np.transpose([MARGINS[j % len(MARGINS)].isf(v) for j, v in enumerate(chances.T)])


def _rows(name: str, columns: int, count: int, seed: list[int]) -> np.ndarray:
    return _levels(COPULAS[name].chances(count, columns, np.random.default_rng(seed)))


def _largest_sums(name: str, columns: int, seed: int) -> np.ndarray:
    return np.sort(_rows(name, columns, 500_000, [seed, 99]).sum(axis=1))[-1000:]


def _answers(name: str, columns: int, seed: int) -> list[float]:
    data = _rows(name, columns, ROWS, [seed, columns, list(COPULAS).index(name)])
    with errors.collected(), using(1, False):
        idata = bv.fit(data, "tail", random_seed=seed, cores=1, progressbar=False)
        joint = bv.risk.joint_exceedance(idata, _levels(np.full(columns, 0.01)))
        level = bv.risk.value_at_risk(idata, 0.999, random_seed=seed)
    return [x for each in (joint, level) for x in (each.median, *each.interval())]


def run(samples: int = SAMPLES) -> list[str]:
    """The probabilities are exact, and the sums' levels are from two million rows."""
    lines = ["| Copula | Columns | All exceed 1 in 100 | The sum's 1-in-1,000 level |", "| --- | ---: | ---: | ---: |"]
    with pool() as workers:
        for columns in COLUMNS:
            for name, copula in COPULAS.items():
                sums = np.sort(np.hstack(list(workers.map(_largest_sums, [name] * 4, [columns] * 4, range(4)))))
                found = np.transpose(list(workers.map(_answers, [name] * samples, [columns] * samples, range(samples))))
                cells = cell(found[:3], copula.all_beyond(0.01, columns)), cell(found[3:], sums[-2000])
                lines.append(f"| {name} | {columns} | {' | '.join(cells)} |")
                print(lines[-1], file=sys.stderr, flush=True)
    return lines


def censored() -> list[str]:
    """What censoring the columns between an edge's would do: pyvinecopulib's estimate, from many Gaussian rows."""
    import pyvinecopulib as pv

    from benchmarks import vine_peer

    law, lines = (
        gaussian(0.7, 0.7),
        ["| Columns | All exceed 1 in 100, over the truth | Ours |", "| ---: | ---: | ---: |"],
    )
    for columns in COLUMNS:
        chances = law.chances(20_000, columns, np.random.default_rng(0))
        controls = pv.FitControlsVinecop(family_set=[pv.BicopFamily.gaussian], num_threads=2)
        vine = pv.Vinecop.from_data(vine_peer.censored(1 - chances, 0.9), controls=controls, var_types=["d"] * columns)
        vine.var_types = ["c"] * columns
        correlations = np.corrcoef(stats.norm.ppf(vine.sample(200_000, seeds=[1])).T)
        theirs = stats.multivariate_normal.cdf([stats.norm.ppf(0.01)] * columns, cov=correlations, abseps=1e-9)
        idata = bv.fit(-np.log(chances), "gaussian", threshold_quantile=0.9, random_seed=1, progressbar=False)
        ours, truth = bv.risk.joint_exceedance(idata, [np.log(100)] * columns).median, law.all_beyond(0.01, columns)
        lines.append(f"| {columns} | {theirs / truth:.2f} | {ours / truth:.2f} |")
    return lines


if __name__ == "__main__":
    print(*(censored() if sys.argv[1:] == ["censored"] else run(*map(int, sys.argv[1:]))), sep="\n")
