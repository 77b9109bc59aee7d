"""Repeats published simulation studies of the EM estimators, and prints both sets of figures.

``z`` is our figure less the published one, over the Monte Carlo error of that difference. The published study's own
error is estimated from our spread and its number of replications.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.errors import BvparetoWarning

STANDARD = {"loc": 0.0, "scale": 1.0}


@dataclass(frozen=True)
class Study:
    """A design; and by sample size and label, the published average and mean squared error."""

    title: str
    family: str
    truth: dict[str, Any]
    published: dict[int, dict[str, tuple[float, float]]]
    their_replications: int
    replications: int
    options: dict[str, Any] = field(default_factory=dict)
    draw: Callable[[int, np.random.Generator], np.ndarray] | None = None
    """The rows, if they are not the family's own."""


def _rates(averages: list[float], errors: list[float], *extra: str) -> dict[str, tuple[float, float]]:
    labels = ["alpha[common]", "alpha[x1]", "alpha[x2]", *extra]
    return dict(zip(labels, zip(averages, errors, strict=True), strict=True))


_SCALES = ("sigma[x1]", "sigma[x2]")
_GEOMETRIC: dict[str, Any] = {"alpha": [0.1, 0.2, 0.4], "theta": 0.2}
STUDIES = {
    "block-basu": Study(
        "Thesis, Table 3.2: Block-Basu with known margins, the maximum",
        "block-basu",
        {"alpha": [2.0, 0.4, 0.5]},
        {
            50: _rates([1.9549, 0.4640, 0.5699], [0.3882, 0.1699, 0.2292]),
            150: _rates([1.9802, 0.4229, 0.5252], [0.1797, 0.0700, 0.0998]),
            250: _rates([1.9876, 0.4141, 0.5155], [0.1102, 0.0421, 0.0620]),
            350: _rates([1.9981, 0.4064, 0.5059], [0.0851, 0.0312, 0.0458]),
            450: _rates([2.0023, 0.4028, 0.5028], [0.0601, 0.0216, 0.0329]),
        },
        1000,
        1000,
        STANDARD,
    ),
    "geometric-marshall-olkin": Study(
        "Thesis, Table 7.2: geometric Marshall-Olkin, EM",
        "geometric-marshall-olkin",
        _GEOMETRIC,
        {450: _rates([0.1030, 0.2056, 0.4106, 0.2061], [0.0003, 0.0008, 0.0031, 0.0010], "theta")},
        1000,
        1000,
        STANDARD | {"method": "em", "tol": 1e-4},
    ),
    "geometric-block-basu": Study(
        "Thesis, Table 8.3: geometric Block-Basu, EM",
        "geometric-block-basu",
        _GEOMETRIC,
        {1000: _rates([0.0632, 0.2302, 0.4593, 0.2205], [0.0020, 0.0016, 0.0057, 0.0009], "theta")},
        1000,
        300,
        STANDARD | {"method": "em", "tol": 1e-4},
    ),
    "adapted": Study(
        "Asimit, Table 2: Marshall-Olkin with all seven parameters, the adapted EM",
        "marshall-olkin",
        {"alpha": [2.0, 2.0, 2.0], "mu": [1.0, 1.0], "sigma": [1.0, 1.0]},
        {
            1000: _rates([1.9557, 2.0178, 2.2152, 1.0010, 1.0141], [0.0836, 0.1060, 0.3095, 0.0190, 0.0230], *_SCALES),
            2000: _rates([1.9424, 2.1578, 2.0327, 1.0119, 1.0144], [0.0373, 0.1643, 0.1836, 0.0166, 0.0214], *_SCALES),
            3000: _rates([1.9682, 2.0870, 2.1368, 1.0089, 1.0171], [0.0239, 0.0772, 0.0831, 0.0120, 0.0095], *_SCALES),
            4000: _rates([1.9411, 2.0578, 2.0439, 1.0017, 1.0014], [0.0205, 0.0536, 0.0420, 0.0047, 0.0069], *_SCALES),
        },
        100,
        100,
        {"method": "em-adapted", "tol": 1e-4},
    ),
}


def minima_of_copies(rows: int, rng: np.random.Generator) -> np.ndarray:
    """Each row is the minimum of a geometric number of Block-Basu rows, which the geometric family is not."""
    copies = rng.geometric(_GEOMETRIC["theta"], rows)
    each = bv.distribution("block-basu", _GEOMETRIC["alpha"]).rvs(copies.sum(), rng)
    return np.minimum.reduceat(each, copies.cumsum() - copies)


STUDIES["minima"] = replace(
    STUDIES["geometric-block-basu"],
    title="Thesis, Table 8.3, on minima of Block-Basu copies",
    options=STANDARD,
    draw=minima_of_copies,
)
STUDIES["expected-counts"] = replace(
    STUDIES["adapted"], title="Asimit, Table 2, by expected counts", options={"method": "em-fixed-point", "tol": 1e-4}
)


def _estimates(study: Study, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """Each replication's estimates of the published parameters, their true values, and a tally of the statuses."""
    law, names = bv.distribution(study.family, **study.truth), [name for name in study.truth if name != "mu"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BvparetoWarning)
        fits = [
            bv.mle((study.draw or law.rvs)(rows, rng), study.family, **study.options) for _ in range(study.replications)
        ]
    estimates = np.array([np.hstack([fit.params[name] for name in names]) for fit in fits])
    return estimates, np.hstack([study.truth[name] for name in names]), Counter(fit.status for fit in fits)


def _compared(study: Study, values: np.ndarray, published: float) -> str:
    spread = values.std(ddof=1)
    error = spread / np.sqrt(len(values))
    digits = 4 if error > 1e-4 else 5
    z = (values.mean() - published) / (spread * np.sqrt(1 / len(values) + 1 / study.their_replications))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f} | {published:.4f} | {z:.1f}"


def run(study: Study) -> list[str]:
    """The lines of one study's Markdown table."""
    lines = [f"**{study.title}** ({study.replications:,} replications)", ""]
    lines += ["| n | Parameter | Truth | Average | Published | z | MSE | Published | z |", "| --- " * 9 + "|"]
    statuses: Counter[str] = Counter()
    for rows, published in study.published.items():
        estimates, truths, tally = _estimates(study, rows, np.random.default_rng(rows))
        statuses += tally
        for (label, (average, error)), values, truth in zip(published.items(), estimates.T, truths, strict=True):
            cells = _compared(study, values, average), _compared(study, (values - truth) ** 2, error)
            lines.append(f"| {rows} | `{label}` | {truth:g} | {cells[0]} | {cells[1]} |")
    return [
        *lines,
        "",
        f"Statuses: {', '.join(f'{count:,} {status}' for status, count in statuses.most_common())}.",
        "",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="default: all")
    for name in parser.parse_args().only:
        print(*run(STUDIES[name]), sep="\n", flush=True)
