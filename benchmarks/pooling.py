"""Pooled sites: beside the same hierarchy under nutpie, and ten times as many. Times are CPU seconds on one core."""

import time
import tracemalloc
from typing import Any

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from benchmarks import regions
from bvpareto_bayes import errors
from bvpareto_bayes.inference.results import model_of
from bvpareto_bayes.samplers.diagnostics import mixing
from bvpareto_bayes.support.types import Posterior

SIZES, PLAIN = (100, 1000, 10_000), "(1 | site)"


def region(count: int, correlation: float = 0.0, seed: int = 0) -> pd.DataFrame:
    """Every site has the same area."""
    rng = np.random.default_rng([seed, count])
    table = regions.sites(count, rng)
    return regions.records(table.assign(median=table["median"] / table["area"] ** 0.8), 25, correlation, rng)


def twin(idata: Posterior) -> Any:
    """The PyMC model of a result of `PLAIN`, with each site's parameters. The levels are centred, which suits NUTS."""
    import pymc as pm

    model = model_of(idata)
    sites, count = model.sample.covariates[:, 0].astype(int), len(model.terms.pool.labels)
    scales, (mu, sigma, xi) = [part.scale for part in model.terms.pool.parts], model.priors.values()
    start = {name: x.item() for name, x in model.start().items()}
    with pm.Model() as found:
        usual = [
            pm.Truncated("mu", pm.Normal.dist(mu[0].mu, mu[0].sigma), lower=0, initval=start["mu"]),
            pm.LogNormal("sigma", sigma[0].mu, sigma[0].sigma, initval=start["sigma"]),
            pm.StudentT("xi", nu=xi[0].nu, mu=xi[0].mu, sigma=xi[0].sigma),
        ]
        sds, ties = pm.HalfCauchy("sd", scales, initval=[0.3, 0.05, 0.02]), pm.Normal("ties", shape=3)
        level = pm.Normal("level", pm.math.log(usual[0]), sds[0], shape=count) - pm.math.log(usual[0])
        spread, shape = (sds[k] * pm.Normal(f"own{k}", shape=count) for k in (1, 2))
        shape += scales[2] * (ties[1] * level / scales[0] + ties[2] * spread / scales[1])
        spread += (1 + ties[0] * scales[1] / scales[0]) * level
        own = usual[0] * pm.math.exp(level), usual[1] * pm.math.exp(spread), usual[2] + shape
        pm.Deterministic("sites", pm.math.stack(own))
        mu, sigma, xi = (x[sites] for x in own)
        bv.GeneralisedExtremeValue("x", xi=xi, sigma=sigma, mu=mu, observed=model.sample.values[:, 0])
    return found


def _levels(mu: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The 100-year level, by chain, draw and site."""
    return mu + sigma * np.expm1(-xi * np.log(-np.log(0.99))) / xi


def beside_nutpie(count: int = 60) -> list[str]:
    import nutpie

    options = {"columns": "flow", "margins": "gev", "covariates": PLAIN, "low_outliers": "none", **regions.RUN}
    started = time.process_time()
    idata = bv.fit(region(count), **options, resolution=0, random_seed=0)
    ours, posterior = time.process_time() - started, idata["posterior"]
    effects, (mu, sigma, xi) = posterior["group_effect"].values, (posterior[x].values for x in ("mu", "sigma", "xi"))
    own = _levels(mu * np.exp(effects[..., 0]), sigma * np.exp(effects[..., 1]), xi + effects[..., 2])
    compiled = nutpie.compile_pymc_model(model := twin(idata), jitter_rvs={model["ties"], model["own1"], model["own2"]})
    started = time.process_time()
    trace = nutpie.sample(compiled, chains=4, cores=1, seed=0, target_accept=0.9, progress_bar=False)
    theirs, other = time.process_time() - started, _levels(*np.moveaxis(trace["posterior"]["sites"].values, 2, 0))
    sizes = (min(mixing(x[..., k]).ess_bulk for k in range(count)) for x in (own, other))
    shared = posterior.attrs["importance_ess"], min(mixing(x).ess_bulk for x in trace["posterior"]["sd"].values.T.mT)
    first, second = (min(pair) / seconds for *pair, seconds in zip(sizes, shared, (ours, theirs), strict=True))
    shifts, widths = (
        np.abs(own.mean((0, 1)) - other.mean((0, 1))) / other.std((0, 1)),
        own.std((0, 1)) / other.std((0, 1)),
    )
    return [
        "| Effective draws a second | nutpie | Ratio | Largest difference, in sds | Ratios of sds |",
        "|" + " ---: |" * 5,
        f"| {first:,.0f} | {second:.1f} | {first / second:,.0f} | {shifts.max():.2f} "
        f"| {widths.min():.2f} to {widths.max():.2f} |",
    ]


def sizes() -> list[str]:
    lines = ["| Sites of 25 years | Seconds | MB | With `gp` | MB |", "|" + " ---: |" * 5]
    for count in SIZES:
        rows, figures = region(count, 0.5), []
        for formula in (PLAIN, f"{PLAIN} + gp(east, north)"):
            tracemalloc.start()
            started = time.process_time()
            bv.fit(rows, columns="flow", time="year", covariates=formula, random_seed=0, **regions.RUN)
            figures += [f"{time.process_time() - started:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:,.0f}"]
            tracemalloc.stop()
        lines.append(f"| {count:,} | {' | '.join(figures)} |")
    return lines


def run() -> list[str]:
    with errors.collected():
        bv.fit(region(10), columns="flow", time="year", covariates=PLAIN, **regions.RUN)
        return [*beside_nutpie(), "", *sizes()]


if __name__ == "__main__":
    print(*run(), sep="\n")
