"""From ten years of a changing book to next year's price, and from a rising sea to a design life: the coverage."""

import sys

import numpy as np
import pandas as pd
from scipy import integrate, stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell, pool
from bvpareto_bayes import errors

SAMPLES, YEARS, NEXT, INFLATION, REPORTED, LAYER = 100, np.arange(2015, 2025), 2025, 0.06, 1e5, (5e5, 5e5)
RUN = {"cores": 1, "progressbar": False}
SEGMENTS = {
    "fire": (stats.lomax(1.8, scale=60e3), 3.0, 300, 0.02),
    "motor": (stats.lognorm(1.4, scale=25e3), 2.0, 100, 0.15),
    "marine": (stats.burr12(1.5, 1.1, scale=90e3), 0.6, 120, -0.05),
}
"""Each one's claims in next year's money, their number for a unit of exposure, its first exposure, and its growth."""
HOW = {"known": {"inflation": INFLATION, "covariates": "line"}, "estimated": {"covariates": "year + line"}}


def exposure(years: np.ndarray) -> pd.DataFrame:
    rows = [
        (y, name, first * (1 + growth) ** (y - 2015)) for y in years for name, (*_, first, growth) in SEGMENTS.items()
    ]
    return pd.DataFrame(rows, columns=["year", "line", "exposure"])


def book(seed: int) -> pd.DataFrame:
    """Each year's rate varies by 10%, and each segment's by 10% more. Only claims above a fixed level are listed."""
    rng, parts = np.random.default_rng([seed, 36]), []
    factors = dict(zip(YEARS, rng.gamma(100, 0.01, len(YEARS)), strict=True))
    for year, name, amount in exposure(YEARS).itertuples(index=False):
        law, rate, *_ = SEGMENTS[name]
        loss = law.rvs(rng.poisson(rate * amount * factors[year] * rng.gamma(100, 0.01)), rng)
        parts.append(pd.DataFrame({"year": year, "line": name, "loss": loss * (1 + INFLATION) ** (year - NEXT)}))
    return pd.concat(parts).query(f"loss > {REPORTED}")


def true_costs() -> np.ndarray:
    amounts = exposure([NEXT])["exposure"]
    each = [rate * integrate.quad(law.sf, LAYER[0], sum(LAYER))[0] for law, rate, *_ in SEGMENTS.values()]
    return np.r_[each * amounts, each @ amounts]


def _prices(how: str, seed: int) -> list[float]:
    options = {"columns": "loss", "time": "year", "truncated": REPORTED, "exposure": exposure(np.r_[YEARS, NEXT])}
    with errors.collected():
        idata = bv.fit(book(seed), "tail", **options, **HOW[how], random_seed=seed, **RUN)
        settings = [*({"line": name} for name in SEGMENTS), None]
        answers = [bv.risk.layer_cost(idata, *LAYER, annual=True, at=at) for at in settings]
    found = [x for each in answers for x in (each.median, *each.interval())]
    if how == "known":
        return found
    return [
        *found,
        *np.exp(np.quantile(idata["posterior"]["sigma_effect"].sel(sigma_term="year"), [0.5, 0.025, 0.975])),
    ]


SEAS = {"Gumbel": stats.gumbel_r(1, 0.1), "Bounded": stats.genextreme(0.15, 1, 0.13), "Lognormal": stats.lognorm(0.15)}
LIFE = np.arange(2025, 2075)


def _mean_level(times: np.ndarray, by_date: bool) -> np.ndarray:
    return 0.004 * (times - 1965) if by_date else 0.002 * (times - 1965) + 3e-5 * (times - 1965) ** 2


def _design_life(name: str, by_date: bool, seed: int) -> list[float]:
    """The sea rises steadily, and the fit follows the date; or ever faster, and it follows the mean level."""
    days, law = pd.date_range("1965", "2024-12-31"), SEAS[name]
    mean = _mean_level(1965 + np.arange(len(days)) / 365.25, by_date)
    series = pd.DataFrame(
        {"date": days, "mean": mean, "level": mean + law.rvs(len(days), np.random.default_rng([seed, 37]))}
    )
    path = _mean_level(LIFE + 0.5, by_date)
    level = path[35] + law.isf(1 / 365.25 / 100)
    options = {"columns": "level", "time": "date", "run_length": "1D", "covariates": "date" if by_date else "mean"}
    with errors.collected():
        idata = bv.fit(series, "tail", **options, random_seed=seed, **RUN)
        found = bv.risk.lifetime_exceedance(idata, [level], LIFE if by_date else pd.DataFrame({"mean": path}))
    return [x / -np.expm1(365.25 * law.logcdf(level - path).sum()) for x in (found.median, *found.interval())]


def run(samples: int = SAMPLES, first: int = 0) -> list[str]:
    seeds = range(first, first + samples)
    lines = [f"| Inflation | {' | '.join(SEGMENTS)} | The book | 1 + inflation |", "| --- |" + " ---: |" * 5]
    with pool() as workers:
        for how in HOW:
            found = np.transpose(list(workers.map(_prices, [how] * samples, seeds))).reshape(-1, 3, samples)
            lines.append(f"| {how} | {' | '.join(map(cell, found, [*true_costs(), 1 + INFLATION]))} |")
            print(lines[-1], file=sys.stderr, flush=True)
        lines += ["", "| Daily levels | By the date | By the mean level |", "| --- | ---: | ---: |"]
        for name in SEAS:
            both = (list(workers.map(_design_life, [name] * samples, [x] * samples, seeds)) for x in (True, False))
            lines.append(f"| {name} | {' | '.join(cell(np.transpose(found), 1.0) for found in both)} |")
            print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:])), sep="\n")
