"""The coverage of 95% intervals for each kind of record, under one singular, one continuous and one tail family."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from benchmarks.scoring import pool
from bvpareto_bayes.errors import collected
from bvpareto_bayes.inference.fitting import fit_groups
from bvpareto_bayes.models.frozen import Frozen

REPLICATIONS, ROWS = 1000, 300
SHORT_CHAINS = {"chains": 2, "draws": 500, "tune": 250}
TARGET = (0.92, 0.98)
SHOCKS = {"alpha": [1.0, 0.8, 1.4], "sigma": [1.0, 2.0]}
FAMILIES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "marshall-olkin": (SHOCKS, {"loc": 0}),
    "block-basu": (SHOCKS, {"loc": 0}),
    "logistic": ({"sigma": [1.0, 2.0], "xi": [0.4, 0.3], "tau": 0.35}, {"margins": "gpd"}),
}
"""Each one's true parameters, and what its fit is told."""

KINDS = (
    "left_censored",
    "upper",
    "truncated",
    "missing",
    "mixed",
    "below",
    "threshold",
    "classes",
    "upper, high",
    "exact",
)
OF_SHOCKS, OF_TAILS = "threshold", "upper, high"
"""A tail drops no rows. Its own kind is 500 rows of intervals, with thresholds at the 0.8 quantiles."""


def recorded(law: Frozen, kind: str, rows: int, rng: np.random.Generator) -> dict[str, Any]:
    """The data and the arguments of `fit` for rows that were recorded in one way, or in a mixture of them."""
    x, options = law.rvs(12 * rows, rng), {}

    def quantiles(q: float) -> np.ndarray:
        return np.array([law.marginal(j).ppf(q) for j in range(2)])

    if kind == "below":
        return {"data": x[: 2 * rows], "threshold": quantiles(0.6), "below": "censor"}
    if kind == "threshold":
        return {"data": x[: 3 * rows], "threshold": quantiles(0.5) * [1, 0.6]}
    if kind == "classes":  # Intervals that all rows share, one of whose ends is a tail fit's threshold.
        edges = np.array([np.zeros(2), *map(quantiles, (0.3, 0.5, 0.7, 0.85, 0.93, 0.98)), np.full(2, np.inf)])
        place = (x[:rows, None] > edges[1:]).sum(axis=1)
        return {"data": edges[place, [0, 1]], "upper": edges[place + 1, [0, 1]]}
    if kind in ("truncated", "mixed"):  # Each row has one of three deductibles in each column.
        entry = rng.choice([0.0, 0.5, 1.0], x.shape) * quantiles(0.4)
        entered = (x > entry).all(axis=1)
        x, options["truncated"] = x[entered], entry[entered][:rows]
    x = x[:rows]
    way = rng.choice(["left_censored", "upper", "censored"], x.shape) if kind == "mixed" else np.full(x.shape, kind)
    values = x.copy()
    if (way == "upper").any():  # Each value has visits of its own, at a steady pace on the log scale.
        phase, unit = rng.random(x.shape), quantiles(0.5)
        visit = np.floor(2 * np.log1p(x / unit) - phase) + phase
        start, stop = (unit * np.expm1(np.maximum(visit + step, 0) / 2) for step in (0, 1))
        values = np.where(way == "upper", np.maximum(start, options.get("truncated", 0)), values)
        options["upper"] = np.where(way == "upper", stop, np.nan)
    for flag, limit, side in (("left_censored", quantiles(0.45), -1), ("censored", quantiles(0.8), 1)):
        if (way == flag).any():
            options[flag] = (way == flag) & (side * (x - limit) > 0)
            values = np.where(options[flag], limit, values)
    if "upper" in options:
        options["upper"] = np.where(way == "upper", options["upper"], values)
    if kind in ("missing", "mixed"):
        values[rng.choice(3, rows, p=[0.2, 0.2, 0.6])[:, None] == np.arange(2)] = np.nan
        options["missing"] = "keep"
        if "upper" in options:
            options["upper"][np.isnan(values)] = np.nan
    return {"data": values, **options}


def missed(family: str, kind: str, chains: dict[str, Any], seed: np.random.SeedSequence) -> tuple[np.ndarray, bool]:
    """For each parameter, 1 if its interval is above the truth and -1 if below; and whether the fit converged."""
    (truth, told), rng = FAMILIES[family], np.random.default_rng(seed)
    law = bv.distribution(family, **truth)
    way, rows, level = ("upper", 500, 0.8) if kind == OF_TAILS else (kind, ROWS, 0.3)
    arguments = recorded(law, way, rows, rng) | told
    if kind == "below":
        arguments.pop("loc", None)
    if "xi" in truth:  # Of the deductibles, some are then below the threshold and some above.
        floor = arguments.setdefault("threshold", np.array([law.marginal(j).ppf(level) for j in range(2)]))
        zeta = [law.marginal(j).sf(floor[j]) for j in range(2)]
        truth = {"zeta": zeta} | truth | {"sigma": truth["sigma"] + floor * truth["xi"]}
    with collected():
        groups = fit_groups(**arguments, family=family, **chains, cores=1, random_seed=rng, progressbar=False)
    posterior = groups["posterior"]
    limits = [np.quantile(posterior[name], [0.025, 0.975], axis=(0, 1)) for name in truth]
    sides = [
        np.where((low <= value) & (value <= high), 0, np.sign(low - value))
        for (low, high), value in zip(limits, truth.values(), strict=True)
    ]
    return np.hstack(sides), bool(posterior.attrs["converged"])


def run(families: Sequence[str], kinds: Sequence[str], samples: int, chains: dict[str, Any]) -> list[str]:
    """The fourth column is of the parameter that is covered least: how often its interval is too high, and too low."""
    lines = [
        "| Family | Records | Coverage of each parameter | The least: too high, too low | Unconverged |",
        "| --- | --- | --- | --- | ---: |",
    ]
    with pool() as workers:
        for family, kind in product(families, kinds):
            if kind == (OF_SHOCKS if "xi" in FAMILIES[family][0] else OF_TAILS):
                continue
            seeds = np.random.SeedSequence([list(FAMILIES).index(family), KINDS.index(kind)]).spawn(samples)
            fits = workers.map(partial(missed, family, kind, chains), seeds, chunksize=10)
            sides, converged = map(np.array, zip(*fits, strict=True))
            shares = np.mean(sides == 0, axis=0).round(6)
            cells = (f"{each:.3f}" if TARGET[0] <= each <= TARGET[1] else f"**{each:.3f}**" for each in shares)
            misses = (f"{np.mean(sides[:, shares.argmin()] == side):.3f}" for side in (1, -1))
            lines.append(f"| {family} | {kind} | {', '.join(cells)} | {', '.join(misses)} | {np.sum(~converged)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return [*lines, "", f"The Monte Carlo error of each is {np.sqrt(0.95 * 0.05 / samples):.3f}."]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--samples", type=int, default=REPLICATIONS)
    parser.add_argument(
        "--long", dest="chains", action="store_const", const={}, default=SHORT_CHAINS, help="use fit's default chains"
    )
    print(*run(**vars(parser.parse_args())), sep="\n")
