"""How often ``family="auto"`` finds a tie line: where only the recording repeats ratios, and where a shock does."""

import itertools
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, collected
from bvpareto_bayes.models.shocks import preparation
from bvpareto_bayes.models.shocks.model import ShockModel

prepare = partial(preparation.prepare, ShockModel)

SAMPLES = 200
KNOT = 1852 / 3600
Rng = np.random.Generator


def untied(rng: Rng, size: float) -> np.ndarray:
    """100 to 1,500 Block-Basu rows, from weakly to strongly dependent, on equal or unequal scales near ``size``."""
    alpha = [rng.uniform(0.5, 2.5), *rng.uniform(0.3, 1.2, 2)]
    sigma = size * np.array([1, rng.choice([1, 1, 0.3, 1.7])])
    return bv.distribution("block-basu", alpha, sigma=sigma).rvs(int(100 * 15 ** rng.random()), rng)


def guessed(x: np.ndarray, rng: Rng) -> np.ndarray:
    """Some rows, or some values, as figures of one or two digits."""
    step = 10 ** (np.floor(np.log10(x)) - rng.choice([0, 0, 1]))
    return np.where(rng.random((len(x), rng.choice([1, 2]))) < rng.uniform(0.1, 0.9), np.round(x / step) * step, x)


def indexed(rng: Rng, indexes: int = 1) -> np.ndarray:
    """Round figures times the price index of their year, which is one for both columns or one each."""
    x = guessed(untied(rng, 1e5), rng)
    return x * rng.uniform(1.02, 1.09, indexes) ** rng.integers(0, rng.choice([3, 10, 40]), (len(x), 1))


def converted(rng: Rng, factors: tuple[float, ...], decimals: int) -> np.ndarray:
    """Whole numbers in other units, each row's from one of the ``factors``, rounded again."""
    x = untied(rng, rng.choice([20, 60, 200]))
    factor = rng.choice(factors, (len(x), 1))
    return (np.ceil(x / factor) * factor).round(decimals)


ARTEFACTS: dict[str, Callable[[Rng], np.ndarray]] = {
    "Round figures times an index": indexed,
    "The same, in whole units": lambda rng: np.ceil(indexed(rng)),
    "The same, in single precision": lambda rng: indexed(rng).astype(np.float32),
    "The same, plus a fee": lambda rng: indexed(rng) + np.array([250, 1234.5]),
    "An index for each column": lambda rng: indexed(rng, 2),
    "Knots in m/s, to one decimal in single precision": lambda rng: converted(rng, (KNOT,), 1).astype(np.float32),
    "Inches in cm, to two decimals": lambda rng: converted(rng, (2.54,), 2),
    "Knots, km/h and m/s mixed": lambda rng: converted(rng, (KNOT, 1 / 3.6, 1.0), rng.choice([1, 2, 6])),
}
OPTIONS: list[dict[str, object]] = [
    {},
    {"loc": 0},
    {"loc": 0, "scale": "shared"},
    {"threshold_quantile": 0.3},
    {"threshold_quantile": 0.3, "loc": "estimate"},
]
WRITTEN: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "doubles": lambda x: x,
    "single precision": lambda x: x.astype(np.float32),
    "whole units": np.ceil,
}


def tied(rng: Rng, ratio: float = 1.7) -> np.ndarray:
    """1,000 Marshall-Olkin rows, of which 3% are tied on average."""
    return bv.distribution("marshall-olkin", [0.06 / 0.97, 1, 1], sigma=[1e5, 1e5 * ratio]).rvs(1000, rng)


def tied_among_guesses(rng: Rng) -> np.ndarray:
    """Rows with 3% of ties, of which a fifth then became round figures, and all were indexed."""
    x = tied(rng, ratio=rng.choice([1, 1.7]))
    step = 10 ** np.floor(np.log10(x))
    return np.where(rng.random((1000, 1)) < 0.2, np.round(x / step) * step, x) * 1.04 ** rng.integers(0, 10, (1000, 1))


def outcomes(draw: Callable[[Rng], np.ndarray], samples: int, options: list[dict[str, object]] = OPTIONS) -> Counter:
    """How many samples are taken as tied or untied, or are refused, as for a pile. The options take turns."""
    found = Counter[str]()
    for seed, given in zip(range(samples), itertools.cycle(options)):
        try:
            with collected():
                found["tied" if prepare(draw(np.random.default_rng(seed)), **given).family.singular else "untied"] += 1
        except DataError:
            found["refused"] += 1
    return found


def run(samples: int = SAMPLES) -> list[str]:
    """The lines of the table."""
    counts = {name: outcomes(draw, samples) for name, draw in ARTEFACTS.items()}
    for name, write in WRITTEN.items():
        counts[f"True ties of 3%, in {name}"] = outcomes(lambda rng, f=write: f(tied(rng)), samples, OPTIONS[:2])
    counts["True ties of 3%, among indexed round figures"] = outcomes(tied_among_guesses, samples, OPTIONS[:2])
    rows = [f"| {name} | {count['tied']} | {count['refused']} |" for name, count in counts.items()]
    return [f"| Sample | Taken as tied, of {samples} | Refused |", "| --- | ---: | ---: |", *rows]


if __name__ == "__main__":
    print(*run(), sep="\n")
