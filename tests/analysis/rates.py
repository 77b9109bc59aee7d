"""How often `check` rejects, and `compare` picks the true family: ``python -m tests.analysis.rates [WORD ...]``.

The words choose the settings whose names hold one of them. All of them take a few minutes.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
from scipy import stats

import bvpareto_bayes as bv
from tests.analysis import cases

STANDARD = {"loc": 0, "scale": 1}


def fit(x, family, seed, **options):
    return bv.fit(x, family, draws=250, tune=400, random_seed=seed, cores=1, progressbar=False, **options)


def verdict(x, family, seed, **options):
    return "passed" if bv.check(fit(x, family, seed, **options), random_seed=seed).passed else "rejected"


def true_model(family, free, seed):
    return verdict(cases.rows(family, 300, 1000 + 100 * free + seed), family, seed, **({} if free else STANDARD))


def false_model(transform, correlation, size, seed):
    covariance = [[1, correlation], [correlation, 1]]
    normal = np.random.default_rng(1000 + seed).multivariate_normal([0, 0], covariance, size)
    return verdict(transform(normal), "block-basu", seed)


def choice(truth, seed):
    x = np.round(cases.rows(truth, 300, 1000 + seed), 2)
    fits = {family: fit(x, family, seed, resolution=0.01, **STANDARD) for family in cases.TRUTHS}
    table = bv.compare(fits, random_seed=seed)
    return f"Bayes factor {table.index[0] == truth}, LOO {table['elpd_loo'].idxmax() == truth}"


SETTINGS = {
    **{f"true {family}, fixed margins": (partial(true_model, family, False), 20) for family in cases.TRUTHS},
    **{f"true {family}, estimated margins": (partial(true_model, family, True), 20) for family in [*cases.TRUTHS][:2]},
    **{f"lognormal, {size} rows": (partial(false_model, np.exp, 0.4, size), 20) for size in (300, 500, 1000)},
    "negative dependence": (partial(false_model, lambda z: stats.lomax(2).isf(stats.norm.sf(z)), -0.3, 300), 20),
    **{f"compare, true {family}": (partial(choice, family), 6) for family in cases.TRUTHS},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bv.errors.BvparetoWarning)
    for name, (outcome, count) in SETTINGS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            print(name, dict(Counter(map(outcome, range(count)))), flush=True)
