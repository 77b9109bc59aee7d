"""Annual maxima and the events of a series: what the default prior of the shape does to a return level.

With no arguments, the data are simulated. Files of real data are scored on the years that a fit has not seen:

    python -m benchmarks.maxima regions FILE ...           annual maxima, as site, year, value
    python -m benchmarks.maxima series FILE:COLUMN ...     daily readings, with their dates in the first column
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import bvpareto_bayes as bv
from benchmarks.scoring import cell
from bvpareto_bayes import errors
from bvpareto_bayes.inference.preparing import prepare

SAMPLES, YEARS, PERIOD = 500, 20, 50
RUN = {"cores": 1, "progressbar": False}
LAWS = {f"GEV, shape {xi:g}": stats.genextreme(-xi, 500, 100) for xi in (-0.3, -0.1, 0.1, 0.3, 0.5)} | {
    "Log-normal, log sd 0.6": stats.lognorm(0.6, scale=500),
    "Gamma, shape 4": stats.gamma(4, scale=100),
}
WIDE = {"maxima": {"xi": "Normal(0, 0.5)"}, "events": {"xi": "Normal(0, 0.7)"}}


def _level(data: object, seed: int, period: int = 100, **options: object) -> list[float]:
    found = bv.risk.return_level(bv.fit(data, "tail", random_seed=seed, **RUN, **options), 0, period)
    return [found.median, *found.interval(), found.predictive]


def _cell(found: list[list[float]], truth: float) -> str:
    return cell(np.transpose(found)[:3], truth)


def coverage(samples: int) -> Iterator[str]:
    yield "| Law | 20 years | 50 years | 20 years, wide prior | 50 years, wide prior |\n| --- |" + " ---: |" * 4
    for k, (name, law) in enumerate(LAWS.items()):
        cells = []
        for priors in (None, WIDE["maxima"]):
            for years in (20, 50):
                data = law.rvs((samples, years), random_state=np.random.default_rng([k, years]))
                found = [_level(x, seed, margins="gev", priors=priors) for seed, x in enumerate(data)]
                cells.append(_cell(found, law.isf(0.01)))
        yield f"| {name} | {' | '.join(cells)} |"


def knowledge(samples: int) -> Iterator[str]:
    """Thirty gauged years; before them, 200 whose floods over the 50-year level were noted; and a fair view."""
    law, found = stats.genextreme(-0.2, 500, 150), {}
    level, spread = law.isf(1 / 50), 0.15
    for seed in range(samples):
        rng = np.random.default_rng([seed, 1])
        table = pd.DataFrame({"year": np.arange(1790, 2020), "flow": law.rvs(230, random_state=rng)})
        gauged, view = table[200:], bv.priors.LogNormal(np.log(law.isf(1 / 500)) + rng.normal(0, spread), spread)
        dry = gauged.assign(flow=np.where(gauged["flow"] < law.ppf(0.15), rng.uniform(0, 60, 30), gauged["flow"]))
        cases = {
            "30 gauged years": (gauged, {}),
            "And 200 years of history": (
                table.query("year > 1989 or flow > @level"),
                {"historical": (1790, 1989, level)},
            ),
            "And, in its place, a view of the 500-year flood": (gauged, {"priors": {"return_level": {500: view}}}),
            "30 years, of which the lowest 15% are dry": (dry, {"covariates": "1"}),
            'The same, with `low_outliers="none"`': (dry, {"covariates": "1", "low_outliers": "none"}),
        }
        for name, (data, options) in cases.items():
            with suppress(errors.InputError):
                found.setdefault(name, []).append(_level(data, seed, time="year", **options))
    yield "| Known | 100-year level | Refused |\n| --- | ---: | ---: |"
    for name, own in found.items():
        yield f"| {name} | {_cell(own, law.isf(0.01))} | {samples - len(own)} |"


def alarms(samples: int) -> Iterator[str]:
    """Clean records of 15 to 100 years, a tenth of which are missing."""
    yield "| Law | Refused | Not taken for maxima | With a low outlier |\n| --- | ---: | ---: | ---: |"
    for k, (name, law) in enumerate(LAWS.items()):
        rng, counts = np.random.default_rng([k, 2]), np.zeros(3)
        for _ in range(samples):
            years = 1900 + np.flatnonzero(rng.random(rng.integers(15, 101)) > 0.1)
            table = pd.DataFrame({"year": years, "flow": law.rvs(len(years), random_state=rng)})
            try:
                model = prepare(table, "tail", {"time": "year"})
                counts[1:] += not model.is_of_maxima, model.sample.left_censored is not None
            except errors.InputError:
                counts[0] += 1
        yield f"| {name} | {' | '.join(f'{count / samples:.1%}' for count in counts)} |"


def events(samples: int) -> Iterator[str]:
    """Twenty years of independent days, of which one in twenty is a generalised Pareto storm."""
    yield "| Shape of the storms | 100-year level | With a wide prior |\n| --- | ---: | ---: |"
    days = pd.date_range("2000", periods=365 * YEARS)
    for k, xi in enumerate((-0.3, -0.1, 0.1, 0.3, 0.5)):
        law, rng, found = stats.genpareto(xi, 1), np.random.default_rng([k, 3]), ([], [])
        for seed in range(samples // 5):
            u = rng.random(len(days))
            series = pd.Series(np.where(u < 0.05, law.isf(np.minimum(u / 0.05, 1)), (1 - u) / 0.95), days)
            for own, priors in zip(found, (None, WIDE["events"]), strict=True):
                own.append(_level(series, seed, run_length=1, priors=priors, covariates="1"))
        yield f"| {xi:g} | {' | '.join(_cell(own, law.isf(1 / 36_525 / 0.05)) for own in found)} |"


def _l_moments(x: np.ndarray) -> float:
    """The level of a GEV that is fitted by L-moments (Hosking, Wallis and Wood, 1985)."""
    mean, spread, skew = stats.lmoment(x, [1, 2, 3])
    c = 2 / (3 + skew) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    return mean + spread * (1 - (-np.log1p(-1 / PERIOD)) ** k / special.gamma(1 + k)) / (1 - 2**-k)


def _scores(found: list[float], seen: np.ndarray, later: np.ndarray) -> list[float]:
    """The quantile losses of the median and of L-moments; exceedances over those due; and the interval's width."""
    unit = np.mean(np.abs(later - np.median(later)))
    misses = (later - np.array([[found[0]], [_l_moments(seen)]])) / unit
    losses = np.mean(misses * (1 - 1 / PERIOD - (misses < 0)), axis=1)
    return [*losses, PERIOD * np.mean(later > found[3]), (found[2] - found[1]) / unit]


def _line(name: str, both: tuple[list, list]) -> str:
    means = (np.r_[np.mean(own, axis=0)[:3], np.median(own, axis=0)[3]] for own in both)
    return f"| {name} | " + " | ".join(f"{a / b:.3f}; {c:.2f}; {d:.1f}" for a, b, c, d in means) + " |"


def regions(paths: list[str]) -> Iterator[str]:
    """400 times: a site with 35 years or more, and 20 of them at random."""
    for path in paths:
        sites = [x.to_numpy() for _, x in pd.read_csv(path).groupby("site")["value"] if len(x) >= 35 and x.min() > 0]
        rng, both = np.random.default_rng(2024), ([], [])
        for seed in range(400):
            seen, later = np.split(rng.permutation(sites[rng.integers(len(sites))]), [YEARS])
            for own, priors in zip(both, (None, WIDE["maxima"]), strict=True):
                found = _level(seen, seed, PERIOD, margins="gev", priors=priors, caps="none")
                own.append(_scores(found, seen, later))
        yield _line(Path(path).stem, both)


def series(columns: list[str]) -> Iterator[str]:
    """30 times: 20 of the whole years, at random and laid end to end."""
    for each in columns:
        path, _, column = each.rpartition(":")
        table = bv.read_table(path)
        values = table[column].groupby(pd.to_datetime(table.iloc[:, 0]).dt.year)
        years = np.array([x.to_numpy()[:365] for _, x in values if len(x) >= 365 and x.count() > 350])
        rng, both = np.random.default_rng(2024), ([], [])
        for seed in range(30):
            seen, later = np.split(rng.permutation(years), [YEARS])
            days = pd.Series(seen.ravel(), pd.date_range("2000", periods=seen.size))
            for own, priors in zip(both, (None, WIDE["events"]), strict=True):
                found = _level(days, seed, PERIOD, run_length="5D", priors=priors, covariates="1", caps="none")
                own.append(_scores(found, np.nanmax(seen, axis=1), np.nanmax(later, axis=1)))
        yield _line(f"{Path(path).stem}, {column}", both)


if __name__ == "__main__":
    real = {"regions": regions, "series": series}
    studies = (coverage, knowledge, alarms, events)
    with errors.collected():
        for lines in [real[sys.argv[1]](sys.argv[2:])] if sys.argv[1:] else (study(SAMPLES) for study in studies):
            for line in (*lines, ""):
                print(line, flush=True)
