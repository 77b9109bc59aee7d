"""How often the 95% intervals of the covariates' effects cover, and those of an answer at a setting."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bvpareto_bayes as bv
from benchmarks.scoring import pool
from bvpareto_bayes import errors

SAMPLES, ROWS = 500, 600
RUN = {"cores": 1, "progressbar": False}
FORMULA, AT = "year + region", {"year": 2015.0, "region": "south"}
EFFECTS = {
    "marshall-olkin": {"alpha": [[0.02, 0.3], [0.0, -0.3], [-0.01, 0.0]], "sigma": [[0.03, 0.4]] * 2},
    "logistic": {"zeta": [[0.03, 0.5], [0.0, -0.3]], "sigma": [[0.02, 0.0], [0.03, 0.4]]},
    "lomax": {"alpha": [[0.01, -0.3]], "sigma": [[0.03, 0.4]]},
}
"""By component: those of a year, and of the south."""

OPTIONS: dict[str, dict[str, Any]] = {
    "marshall-olkin": {"columns": ["a", "b"], "loc": 0},
    "logistic": {"columns": ["a", "b"], "threshold": [0, 0], "resolution": 0},
    "lomax": {"columns": "a", "censored": "alive"},
}


def _shifts(family: str, year: Any, south: Any) -> dict[str, np.ndarray]:
    return {name: np.c_[year - 2005, south] @ np.transpose(effects) for name, effects in EFFECTS[family].items()}


def _level(family: str, shifts: dict[str, np.ndarray], chance: Any) -> np.ndarray:
    """Each margin's value with this probability above it; under a tail family, negative below the threshold."""
    sigma = np.exp(shifts["sigma"])
    if family == "logistic":
        return sigma * ((special.expit(special.logit(0.25) + shifts["zeta"]) / chance) ** 0.25 - 1) / 0.25
    alpha = np.exp(shifts["alpha"])
    return sigma * (chance ** (-1 / (alpha[:, :1] + alpha[:, 1:] if family != "lomax" else 1.5 * alpha)) - 1)


def simulate(family: str, rng: np.random.Generator) -> pd.DataFrame:
    rows = pd.DataFrame({"year": rng.uniform(1990, 2020, ROWS), "region": rng.choice(["north", "south"], ROWS)})
    shifts = _shifts(family, rows["year"], rows["region"] == "south")
    if family == "marshall-olkin":
        shocks = rng.standard_exponential((ROWS, 3)) / np.exp(shifts["alpha"])
        rows[["a", "b"]] = np.exp(shifts["sigma"]) * np.expm1(np.minimum(shocks[:, :1], shocks[:, 1:]))
    elif family == "logistic":
        rows[["a", "b"]] = _level(family, shifts, np.exp(-bv.distribution(family, xi=0, tau=0.4).rvs(ROWS, rng)))
    else:
        time, end = _level(family, shifts, rng.random((ROWS, 1)))[:, 0], rng.exponential(10, ROWS)
        rows["a"], rows["alive"] = np.minimum(time, end), time > end
    return rows


def covered(family: str, seed: int) -> list[bool]:
    """For one sample: each effect, and then the first column's 0.99 quantile at `AT`."""
    data, effects = simulate(family, np.random.default_rng([seed, list(EFFECTS).index(family)])), EFFECTS[family]
    with errors.collected():
        idata = bv.fit(
            data, family, covariates=dict.fromkeys(effects, FORMULA), **OPTIONS[family], **RUN, random_seed=seed
        )
        ends = bv.risk.quantile(idata, 0, 0.99, at=AT).interval()
    found = []
    for name, truth in effects.items():
        lower, upper = np.quantile(idata.posterior[f"{name}_effect"].values, [0.025, 0.975], axis=(0, 1))
        found += np.ravel((lower <= truth) & (truth <= upper)).tolist()
    return [*found, ends[0] <= _level(family, _shifts(family, AT["year"], 1.0), 0.01)[0, 0] <= ends[1]]


def run(cores: int | None = None) -> list[str]:
    """The lines of the table."""
    lines = ["| Family | Covariates on | Effects | Mean coverage | Least | Most | A quantile at a setting |"]
    lines.append("| --- | --- |" + " ---: |" * 5)
    with pool(cores) as workers:
        for family, effects in EFFECTS.items():
            *shares, answer = np.mean(list(workers.map(covered, [family] * SAMPLES, range(SAMPLES))), axis=0)
            figures = " | ".join(f"{x:.1%}" for x in (np.mean(shares), min(shares), max(shares), answer))
            lines.append(f"| {family} | {', '.join(f'`{name}`' for name in effects)} | {len(shares)} | {figures} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
