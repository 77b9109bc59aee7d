"""A far quantile of columns that are not generalised Pareto, at the defaults: coverage, width and interval score."""

import sys
from itertools import product

import numpy as np
from scipy import optimize, stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell, interval_score, pool
from bvpareto_bayes import errors

SAMPLES, ROWS, SEED = 200, (500, 2000, 20_000), 2014


class _TwoExponentials:
    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return random_state.exponential(np.where(random_state.random(size) < 0.15, 5.0, 1.0))

    def isf(self, q: float) -> float:
        return optimize.brentq(lambda x: 0.85 * np.exp(-x) + 0.15 * np.exp(-x / 5) - q, 0, 500)


TUNED = {
    "Lognormal, log sd 1.5": stats.lognorm(1.5),
    "Weibull, shape 0.5": stats.weibull_min(0.5),
    "Student t, 4 degrees": stats.t(4),
    "Normal": stats.norm(),
    "Generalised Pareto 0.4": stats.genpareto(0.4),
    "Generalised Pareto -0.2": stats.genpareto(-0.2),
    "Burr XII (2, 1.1)": stats.burr12(2, 1.1),
    "Weibull, shape 2": stats.weibull_min(2),
    "Gamma, shape 3": stats.gamma(3),
}
"""The prior of the steps was chosen on these, with other seeds."""

LAWS = TUNED | {
    "Inverse Gaussian, mean 2": stats.invgauss(2),
    "Fréchet, shape 2.5": stats.invweibull(2.5),
    "Exponential 1, and 15% exponential 5": _TwoExponentials(),
}


def _level(name: str, rows: int, seed: int, options: dict[str, object]) -> list[float]:
    """The level that is exceeded once in five times the rows, measured from the law's median, over the truth."""
    law, rng = LAWS[name], np.random.default_rng([SEED, seed, rows, list(LAWS).index(name)])
    with errors.collected():
        idata = bv.fit(law.rvs(rows, random_state=rng), "tail", random_seed=seed, cores=1, progressbar=False, **options)
        answer = bv.risk.return_level(idata, 0, 5 * rows)
    found = (np.array([answer.median, *answer.interval()]) - law.isf(0.5)) / (law.isf(0.2 / rows) - law.isf(0.5))
    return [*found, idata.attrs["converged"]]


_CLAIMS = stats.lognorm([1.64, 1.42], scale=np.exp([9.37, 8.52]))
"""The logs of the bundled claims have these means and standard deviations."""


def _claims(rows: int, rng: np.random.Generator) -> np.ndarray:
    return _CLAIMS.isf(np.exp(-bv.distribution("logistic", xi=0, tau=0.31).rvs(rows, rng)))


def _layers(seed: int, options: dict[str, object]) -> list[list[float]]:
    with errors.collected():
        claims = _claims(1500, np.random.default_rng([SEED, seed]))
        idata = bv.fit(claims, "tail", random_seed=seed, cores=1, progressbar=False, **options)
        answers = [bv.risk.layer_cost(idata, 2e6, 3e6, columns=columns) for columns in (0, None)]
    return [[each.median, *each.interval()] for each in answers]


def layers(samples: int = SAMPLES, **options: object) -> list[str]:
    """The layer 3m xs 2m, from 1,500 lognormal claims. Its true cost is the mean over 40 million."""
    blocks = (_claims(1_000_000, np.random.default_rng(seed)) for seed in range(40))
    truths = np.mean([np.clip(np.cumsum(x, axis=1) - 2e6, 0, 3e6).mean(axis=0) for x in blocks], axis=0)
    with pool() as workers:
        found = np.transpose(list(workers.map(_layers, range(samples), [options] * samples)), (1, 2, 0))
    cells = (cell(*pair) for pair in zip(found, truths, strict=True))
    return ["| Layer | On the loss | On the sum |", "| --- | ---: | ---: |", f"| 3m xs 2m | {' | '.join(cells)} |"]


def run(samples: int = SAMPLES, **options: object) -> list[str]:
    """Each cell is the coverage; the median estimate over the truth; the upper end over the lower; and the score."""
    cells, scores, unconverged = {}, {}, 0
    with pool() as workers:
        for name, rows in product(LAWS, ROWS):
            jobs = [name] * samples, [rows] * samples, range(samples), [options] * samples
            *found, converged = np.transpose(list(workers.map(_level, *jobs, chunksize=10)))
            scores[name, rows], unconverged = interval_score(*found[1:]), unconverged + np.sum(converged == 0)
            cells[name, rows] = f"{cell(np.array(found), 1.0)}; {scores[name, rows]:.2f}"
            print(name, rows, cells[name, rows], file=sys.stderr, flush=True)
    lines = [f"| Column | {' | '.join(f'{rows:,} rows' for rows in ROWS)} |", "| --- |" + " ---: |" * len(ROWS)]
    for group in (list(TUNED), [name for name in LAWS if name not in TUNED]):
        lines += [f"| {name} | {' | '.join(cells[name, rows] for rows in ROWS)} |" for name in group]
        means = (f"{np.mean([scores[name, rows] for name in group]):.2f}" for rows in ROWS)
        lines.append(f"| Mean score of these {len(group)} | {' | '.join(means)} |")
    return [*lines, "", f"{unconverged} of {samples * len(cells):,} fits did not converge."]


if __name__ == "__main__":
    given = {"margins": sys.argv[2]} if len(sys.argv) > 2 else {}
    for table in (run, layers):
        print(*table(*map(int, sys.argv[1:2]), **given), "", sep="\n", flush=True)
