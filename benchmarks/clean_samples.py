"""How often a fit at the defaults refuses a clean sample, or warns of one.

The samples are simulated, or bundled. Any TOML specifications that are named on the command line are counted too.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

import bvpareto_bayes as bv
from benchmarks.scoring import pool
from bvpareto_bayes.batch.specifications import load_model

SAMPLES, SEED = 25, 2028
LAWS = (
    stats.lognorm(1.5, scale=8000),
    stats.lomax(1.3, scale=2e4),
    stats.gamma(0.7, scale=9),
    stats.gumbel_r(500, 150),
    stats.weibull_min(2.2, scale=8),
    stats.norm(15, 6),
    stats.t(4, scale=0.01),
    stats.beta(2, 2, scale=100),
)
Arguments = dict[str, Any]


def _columns(rng: np.random.Generator, rows: int, columns: int, memory: float = 0.0) -> pd.DataFrame:
    """Of any of the laws, joined by normal scores that may follow their own past."""
    loading = rng.uniform(-0.6 if columns == 2 else 0, 0.9, columns)
    z = rng.normal(size=(rows, 1)) * loading + rng.normal(size=(rows, columns)) * np.sqrt(1 - loading**2)
    z = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], z, axis=0)
    return pd.DataFrame({f"v{j}": LAWS[rng.integers(len(LAWS))].isf(stats.norm.sf(x)) for j, x in enumerate(z.T)})


def _rows(rng: np.random.Generator) -> int:
    return int(np.exp(rng.uniform(np.log(60), np.log(20_000))))


def _rounded(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """To a round step of up to a third of the quartiles' distance."""
    spread = table.quantile(0.75) - table.quantile(0.25)
    step = 10 ** np.floor(np.log10(spread / 3) - rng.integers(0, 3))
    return (table / step).round() * step


def _to_digits(x: np.ndarray, digits: np.ndarray | int) -> np.ndarray:
    step = 10 ** (np.floor(np.log10(np.abs(x))) + 1 - digits)
    return np.round(x / step) * step


def _heaped(rng: np.random.Generator) -> Arguments:
    """Claims of which a third are settled at a round figure."""
    x = LAWS[rng.integers(2)].rvs(_rows(rng), random_state=rng)
    return {"data": _to_digits(x, rng.choice([1, 2, 8], len(x), p=[0.1, 0.23, 0.67]))}


def _with_gaps(rng: np.random.Generator) -> Arguments:
    table = _rounded(_columns(rng, _rows(rng), 2), rng)
    return {"data": table.mask(rng.random(table.shape) < 0.05)}


def _claims(rng: np.random.Generator, by_year: bool) -> Arguments:
    """Some years have more claims than others."""
    counts = rng.poisson(rng.gamma(25, np.exp(rng.uniform(2.5, 6)) / 25, rng.integers(5, 25)))
    years = np.repeat(2000 + np.arange(len(counts)), counts)
    days = pd.to_datetime(years.astype(str)) + pd.to_timedelta(rng.integers(365, size=len(years)), "D")
    loss = LAWS[rng.integers(2)].rvs(len(years), random_state=rng).round(2)
    return {"data": pd.DataFrame({"when": years if by_year else days, "loss": loss}), "time": "when"}


def _series(rng: np.random.Generator, columns: int) -> Arguments:
    """Daily readings with memory, dry days and gaps."""
    table = _rounded(_columns(rng, 365 * rng.integers(10, 60), columns, rng.choice([0, 0.4, 0.9])), rng)
    table = table.clip(lower=0).mask(rng.random(table.shape) < 0.01)
    table["date"] = pd.date_range("1950-01-01", periods=len(table))
    return {"data": table.drop(table.index[1000 : 1000 + rng.integers(200)]), "time": "date"}


def _maxima(rng: np.random.Generator) -> Arguments:
    peaks = stats.genextreme(rng.uniform(-0.3, 0.2), 500, 120).rvs(rng.integers(20, 90), random_state=rng)
    table = pd.DataFrame({"year": 1930 + np.arange(len(peaks)), "flow": _to_digits(peaks, 3)})
    return {"data": table, "time": "year", "margins": "gev"}


def _tied(rng: np.random.Generator) -> Arguments:
    return {"data": bv.distribution("marshall-olkin", alpha=rng.uniform(0.5, 2, 3)).rvs(rng.integers(100, 2000), rng)}


KINDS: dict[str, Callable[[np.random.Generator], Arguments]] = {
    "One column": lambda rng: {"data": _columns(rng, _rows(rng), 1)},
    "Two columns": lambda rng: {"data": _columns(rng, _rows(rng), 2)},
    "Four columns": lambda rng: {"data": _columns(rng, rng.integers(300, 2000), 4).to_numpy()},
    "One column, rounded": lambda rng: {"data": _rounded(_columns(rng, _rows(rng), 1), rng)},
    "Two columns, rounded": lambda rng: {"data": _rounded(_columns(rng, _rows(rng), 2), rng)},
    "Two or three digits": lambda rng: {"data": _to_digits(_columns(rng, _rows(rng), 1), rng.integers(2, 4))},
    "Claims at round figures": _heaped,
    "Two columns with gaps": _with_gaps,
    "Dated claims": lambda rng: _claims(rng, False),
    "Claims by year": lambda rng: _claims(rng, True),
    "A daily series": lambda rng: _series(rng, 1),
    "Two daily series": lambda rng: _series(rng, 2),
    "Annual maxima": _maxima,
    "A common shock": _tied,
}
BUNDLED = (
    {"data": "loss_alae", "columns": ["loss", "alae"], "censored": {"loss": "capped"}},
    {"data": "loss_alae", "columns": "alae"},
    {"data": "abalone", "columns": ["shucked_weight", "viscera_weight"]},
    {"data": "estuary", "time": "date"},
    {"data": "estuary", "time": "date", "columns": "rain"},
    {"data": "estuary", "time": "date", "columns": "surge"},
)


def outcome(arguments: Arguments) -> tuple[str, str]:
    """Of a fit and its usual questions: ``"refused"``, ``"warned"`` or ``"answered"``; and what was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            idata = bv.fit(**arguments, random_seed=1, cores=1, progressbar=False)
            bv.risk.return_level(idata, 0, 100)
        except bv.errors.InputError as error:
            return "refused", str(error)
    said = [str(each.message) for each in caught if issubclass(each.category, bv.errors.BvparetoWarning)]
    return "warned" if said else "answered", " ".join(said)


def run(samples: int = SAMPLES, specifications: tuple[str, ...] = (), seed: int = SEED) -> list[str]:
    groups = {
        kind: [make(np.random.default_rng([seed, k, i])) for i in range(samples)]
        for k, (kind, make) in enumerate(KINDS.items())
    }
    models = map(load_model, specifications)
    groups |= {"Bundled": list(BUNDLED), "Specified": [x.options | {"data": x.data["source"][0]} for x in models]}
    lines, every = ["| Samples | Number | Refused | Warned of |", "| --- | ---: | ---: | ---: |"], list[str]()

    def row(kind: str, found: list[str]) -> str:
        return f"| {kind} | {len(found)} | {found.count('refused')} | {found.count('warned')} |"

    with pool() as workers:
        for kind, cases in groups.items():
            found = list(workers.map(outcome, cases))
            for i, (what, said) in enumerate(found):
                if said:
                    print(f"{kind} {i}, {what}: {said}", file=sys.stderr, flush=True)
            lines += [row(kind, [what for what, _ in found])] * bool(found)
            every += [what for what, _ in found]
    return [*lines, row("All", every)]


if __name__ == "__main__":
    print(*run(*map(int, sys.argv[1:2]), specifications=tuple(sys.argv[2:])), sep="\n")
