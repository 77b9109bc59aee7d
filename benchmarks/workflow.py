"""Calibration of prior draws against `fit`; and the coverage of a hand-written hierarchy's answers at new settings.

``python -m benchmarks.workflow 300 80`` gives each its number of replications.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.samplers.diagnostics import components

RUN: dict[str, Any] = {"chains": 2, "cores": 1, "progressbar": False}
_SCALE = "LogNormal(0, 0.3)"
PRIORS: dict[str, tuple[str, dict[str, Any], dict[str, str]]] = {
    "Marshall-Olkin": ("marshall-olkin", {"loc": 0, "scale": 1}, {"alpha": "GammaDirichlet(12, 3, 6)"}),
    "A logistic tail": (
        "logistic",
        {"threshold": 1.0, "margins": "gpd", "selected": "none"},
        {"zeta": "Beta(12, 12)", "sigma": _SCALE, "xi": "Normal(0.2, 0.15)", "tau": "Beta(3, 5)"},
    ),
    "Maxima": ("tail", {"margins": "gev"}, {"mu": "Normal(5, 1)", "sigma": _SCALE, "xi": "Normal(0.1, 0.15)"}),
}
"""A family, its options, and priors that owe nothing to the data."""


def ranks(kind: str, replications: int) -> dict[str, list[float]]:
    """For each parameter and one answer: the share of each posterior that lies below the prior draw behind its data."""
    family, options, priors = PRIORS[kind]
    options = options | RUN | {"priors": priors, "resolution": 0, "na_values": "none"}
    rows = bv.distribution("marshall-olkin", [1, 1, 1]).rvs(100, 0)[:, : 1 if family == "tail" else 2]
    prior = bv.sample_prior(rows, family, **options | {"chains": 1}, draws=replications, random_seed=1)
    samples = bv.posterior_predictive(prior, random_seed=2)["prior_predictive"]["x"].values[0]
    found, levels = defaultdict(list), bv.risk.quantile(prior, 0, 0.99).draws
    for k, rows in enumerate(samples):
        idata = bv.fit(rows, family, **options, draws=200, tune=200, random_seed=k)
        for (label, truths), (_, draws) in zip(components(prior["prior"]), components(idata["posterior"]), strict=True):
            found[label].append(np.mean(draws < truths[0, k]))
        found["the 0.99 quantile"].append(np.mean(bv.risk.quantile(idata, 0, 0.99).draws < levels[k]))
    return found


def hierarchies(replications: int) -> Iterator[tuple[str, bool, float]]:
    """At each setting of each data set: whether the 50-year level's interval covers it, and its width over that level.

    Eight sites have 25 maxima each, whose location rises with time. A ninth has no record.
    """
    site, time = np.repeat(np.arange(8), 25), np.tile(np.linspace(-1, 1, 25), 8)
    with pm.Model() as model:
        offsets = pm.HalfNormal("spread", 3) * pm.Normal("offset", shape=9)[pm.Data("site", site)]
        mu = pm.Normal("level", 20, 10) + offsets + pm.Normal("slope", 0, 2) * pm.Data("time", time)
        sigma, xi = pm.LogNormal("sigma", 1, 1), pm.Normal("xi", 0, 0.25)
        bv.GeneralisedExtremeValue("flow", mu, sigma, xi, observed=pm.Data("maxima", 20 + time))
        step = pm.NUTS(target_accept=0.9)
    for k in range(replications):
        rng = np.random.default_rng(k)
        levels = rng.normal(20, 2, 9)
        model.set_data("maxima", stats.genextreme(-0.1, levels[site] + time, 3).rvs(random_state=rng))
        run = RUN | {"chains": 1, "compute_convergence_checks": False, "quiet": True}
        result = bv.from_pymc(pm.sample(600, tune=400, step=step, model=model, random_seed=k, **run), model)
        for name, place in ("A gauged site, later", 0), ("A site with no record, later", 8):
            low, high = bv.risk.quantile(result, "flow", 0.98, at={"site": place, "time": 2.0}).interval()
            truth = stats.genextreme(-0.1, levels[place] + 2, 3).ppf(0.98)
            yield name, low <= truth <= high, (high - low) / truth


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = list(map(int, sys.argv[1:])) or [300, 80]
    print("| Model | Quantities | Smallest p-value | Coverage of 95% intervals |\n| --- | ---: | ---: | --- |")
    for kind in PRIORS if counts[0] else ():
        shares = np.array(list(ranks(kind, counts[0]).values()))
        p, covered = stats.kstest(shares, "uniform", axis=1).pvalue, np.mean(np.abs(shares - 0.5) < 0.475, axis=1)
        print(f"| {kind} | {len(p)} | {p.min():.2f} | {covered.min():.0%} to {covered.max():.0%} |", flush=True)
    outcomes = defaultdict(list)
    for name, *outcome in hierarchies(counts[1]):
        outcomes[name].append(outcome)
    print("\n| Setting | Coverage | Median width |\n| --- | ---: | ---: |")
    for name, each in outcomes.items():
        print(f"| {name} | {np.mean(each, axis=0)[0]:.0%} | {np.median(each, axis=0)[1]:.0%} |")
