"""100,000 claims in 50 segments, with their exposure and without. Times are CPU seconds on one core."""

import time

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from bvpareto_bayes import errors

CLAIMS, SEGMENTS, YEARS, REPEATS = 100_000, 50, range(2015, 2025), 2


def run() -> list[str]:
    rng = np.random.default_rng(0)
    exposure = pd.MultiIndex.from_product([YEARS, [f"s{k}" for k in range(SEGMENTS)]], names=["year", "line"])
    exposure = exposure.to_frame(index=False).assign(exposure=rng.lognormal(0, 0.2, len(exposure)))
    claims = exposure.sample(CLAIMS, replace=True, weights="exposure", random_state=0)[["year", "line"]]
    claims["loss"] = rng.pareto(2.5, CLAIMS) * np.exp(0.01 * claims["line"].str[1:].astype(int))
    options = {"columns": "loss", "time": "year", "covariates": "line", "cores": 1, "progressbar": False}
    times = np.empty((REPEATS, 2, 2))
    with errors.collected():
        bv.fit(claims[:5000], **options, draws=10, tune=10)
        for repeat, k in np.ndindex(REPEATS, 2):
            started = time.process_time()
            idata = bv.fit(claims, **options, exposure=exposure if k else None, random_seed=repeat)
            fitted = time.process_time()
            bv.risk.layer_cost(idata, 5, 10, annual=True, at={"line": "s7"})
            times[repeat, k] = fitted - started, time.process_time() - fitted
    lines = ["| Step | Without | With | Ratio |", "| --- | ---: | ---: | ---: |"]
    for step, (plain, exposed) in zip(("`fit`", "One segment's price"), times.min(axis=0).T, strict=True):
        lines.append(f"| {step} | {plain:.2f} | {exposed:.2f} | {exposed / plain:.2f} |")
    return lines


if __name__ == "__main__":
    print(*run(), sep="\n")
