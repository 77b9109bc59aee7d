"""Repeats the papers' simulations and analyses of data, and prints the tables of docs/papers.md.

``python -m benchmarks.published_estimates [share [pattern]]`` takes that share of the replications, for the tables or
the data that match. The figures are of ``alpha``, the common shock's first; then of any ``beta``, ``theta`` or ``c``.
"""

import re
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.batch.many import run_specifications

ROOT = Path(__file__).parents[1]
RUN: dict[str, Any] = {"random_seed": 1, "cores": 1, "progressbar": False}
SHORT = {"chains": 1, "draws": 600, "tune": 200}
"""Enough for a posterior mean, whose own error is then a small part of its spread over the data sets."""


class Simulation(NamedTuple):
    """``published`` has the averages, and after a slash the mean squared errors. A dash is not given."""

    tables: str
    model: str
    sampler: str
    rows: int
    replications: int
    published: str


# fmt: off
SIMULATIONS = [Simulation(*each) for each in [
    ("2.3, 2.5", "marshall-olkin-7-em", "em-expected-counts", 450, 300, "0.9099 0.2955 1.4270 / 0.0176 0.0097 0.1140"),
    ("2.3, 2.5", "marshall-olkin-7-em", "em-two-stage", 450, 300, "0.9492 0.3586 1.5221 / 0.0148 0.0179 0.1736"),
    ("2.3, 2.4", "marshall-olkin-7-em", "em-two-stage", 150, 300, "0.9372 0.4122 1.7416 / 0.0429 0.0691 1.2536"),
    ("3.2", "block-basu-3-em", "mle", 50, 500, "1.9549 0.4640 0.5699 / 0.3882 0.1699 0.2292"),
    ("3.2", "block-basu-3-em", "mle", 450, 500, "2.0023 0.4028 0.5028 / 0.0601 0.0216 0.0329"),
    ("3.3", "block-basu-7-em", "em", 1000, 60, "1.9461 0.4613 0.5613 / 0.0452 0.0272 0.0605"),
    ("4.1", "block-basu-3-heavy", "step-out", 450, 100, "0.1165 0.1910 0.3951 / 0.00026 0.000075 0.0000218"),
    ("4.2", "block-basu-3-light", "step-out", 450, 100, "4.1589 4.8930 9.6534 / 0.0532 0.0248 0.1577"),
    ("4.3", "block-basu-3-abalone", "step-out-tight", 1000, 40, "4.063 0.892 0.809 / 0.212 0.118 0.0995"),
    ("4.5", "block-basu-3-abalone", "step-out", 329, 100, "- - - / 0.703 0.420 -"),
    ("4.6", "block-basu-3-abalone-reference", "reference", 1000, 100, "- - - / 0.162 0.087 0.070"),
    ("5.1", "block-basu-7-light", "marginal-7", 450, 10, "1.2701 1.7544 1.4691 / 0.2921 0.6362 0.1078"),
    ("5.2", "block-basu-7-heavy", "marginal-7", 450, 25, "0.6210 0.9100 0.8766 / 0.0625 0.0984 0.1009"),
    ("5.3", "block-basu-7-heavy", "discontinuous-7", 450, 25, "0.6034 0.9031 0.8882 / 0.0900 0.0973 0.1119"),
    ("5.3, at 0.8", "block-basu-7-heavy", "discontinuous-7", 450, 25, "0.6034 0.9031 0.8882 / 0.0900 0.0973 0.1119"),
    ("5.4", "block-basu-7-light", "discontinuous-7", 450, 10, "1.3592 1.5300 1.4743 / 0.2360 0.2587 0.1252"),
    ("5.7", "block-basu-7-abalone", "discontinuous", 391, 10, "4.9191 1.3711 1.2813 / 1.5919 0.0564 0.0389"),
    ("5.8", "block-basu-7-abalone-marginal", "marginal", 391, 10, "3.3195 1.1693 0.8664 / 0.5178 0.3975 0.0347"),
    ("6.1", "marshall-olkin-3-heavy", "step-out", 450, 200, "0.1014 0.2037 0.4037 / 0.0001 0.0002 0.0005"),
    ("6.2", "marshall-olkin-3-heavy", "step-out", 1000, 200, "0.1003 0.2015 0.4012 / 0.0000532 0.0000894 0.0002"),
    ("6.3", "marshall-olkin-3-light", "step-out", 450, 200, "4.0001 5.0589 9.9573 / 0.1012 0.1565 0.2763"),
    ("6.4", "marshall-olkin-3-light", "step-out", 1000, 200, "4.0054 5.0589 9.9536 / 0.0515 0.0656 0.1531"),
    ("6.5, 6.6", "marshall-olkin-7-light", "empirical-bayes-7", 450, 15, "1.4156 1.0516 1.1853 / 0.1076 0.0635 0.0924"),
    ("6.7, 6.8", "marshall-olkin-7-light", "empirical-bayes-7", 1000, 15, "1.4662 1.1806 1.2818 / 0.07 0.0427 0.0568"),
    ("6.9, 6.10", "marshall-olkin-7-heavy", "empirical-bayes-7", 450, 15,
     "0.7466 0.7206 0.6718 / 0.0088 0.0176 0.0157"),
    ("6.11, 6.12", "marshall-olkin-7-heavy", "empirical-bayes-7", 1000, 15,
     "0.7595 0.7329 0.6861 / 0.0051 0.0095 0.0102"),
    ("6.14", "marshall-olkin-3-claims", "step-out", 468, 200, "0.7355 0.8763 1.0325 / 0.0027 0.0041 0.0044"),
    ("6.16, 6.17", "marshall-olkin-7-claims", "empirical-bayes-7", 468, 15,
     "0.727 0.8548 0.9993 / 0.012 0.0258 0.0304"),
    *((tables, f"geometric-marshall-olkin-{model}", *rest) for tables, model, *rest in [
        ("7.2", "heavy", "em", 450, 300, "0.1030 0.2056 0.4106 0.2061 / 0.0003 0.0008 0.0031 0.0010"),
        ("7.3", "heavy", "em", 1000, 300, "0.1017 0.2027 0.4064 0.2030 / 0.0001 0.0004 0.0013 0.0004"),
        ("7.4", "light", "em", 450, 300, "3.9544 4.9544 9.9321 0.7892 / 0.1960 0.2616 0.8451 0.0103"),
        ("7.5", "light", "em", 1000, 300, "3.9348 4.9157 9.8307 0.7788 / 0.1137 0.1648 0.5389 0.0073"),
        ("7.6", "heavy", "step-out-geometric", 450, 30, "0.1052 0.2062 0.4168 0.2099 / 0.0004 0.0008 0.0035 0.0011"),
        ("7.7", "heavy", "step-out-geometric", 1000, 30, "0.1022 0.2038 0.4080 0.2040 / 0.0001 0.0004 0.0011 0.0004"),
        ("7.8", "light", "step-out-geometric", 450, 30, "3.6768 4.6113 9.1104 0.7220 / 0.2436 0.3201 1.2677 0.0108"),
        ("7.9", "light", "step-out-geometric", 1000, 30, "3.8943 4.8000 9.5275 0.7665 / 0.0729 0.1307 0.4857 0.0039"),
        ("7.10", "claims-em", "em", 468, 300, "- - - - / 0.0001 0.0087 0.0117 0.0047"),
        ("7.11", "claims", "step-out-geometric", 468, 30, "0.0336 1.2730 1.4142 0.7082 / 0.0002 0.0087 0.0109 0.0051"),
    ]),
    *((tables, f"geometric-block-basu-{model}", *rest) for tables, model, *rest in [
        ("8.1", "heavy", "mle", 300, 300, "0.0657 0.2325 0.4655 0.2253 / 0.0032 0.0037 0.0125 0.0025"),
        ("8.2", "heavy", "mle", 450, 300, "0.0636 0.2319 0.4630 0.2230 / 0.0027 0.0028 0.0096 0.0017"),
        ("8.3", "heavy", "mle", 1000, 300, "0.0632 0.2302 0.4593 0.2205 / 0.0020 0.0016 0.0057 0.0009"),
        ("8.3, on minima", "heavy", "mle", 1000, 300, "0.0632 0.2302 0.4593 0.2205 / 0.0020 0.0016 0.0057 0.0009"),
        ("8.4", "light", "mle", 300, 300, "3.9399 5.1484 10.2878 0.8249 / 1.6446 0.9181 2.0799 0.0089"),
        ("8.5", "light", "mle", 450, 300, "3.9427 5.1358 10.2333 0.8236 / 1.0905 0.6411 1.4749 0.0069"),
        ("8.6", "light", "mle", 1000, 300, "3.9539 5.1086 10.2066 0.8212 / 0.4898 0.2825 0.6507 0.0031"),
        ("8.7", "heavy", "step-out-geometric", 450, 30, "0.0668 0.2364 0.4670 0.2279 / 0.0020 0.0025 0.0084 0.0017"),
        ("8.8", "heavy", "step-out-geometric", 1000, 30, "0.0604 0.2335 0.4634 0.2217 / 0.0022 0.0017 0.0059 0.0009"),
        ("8.9", "light", "step-out-geometric", 450, 30, "4.0535 4.4503 8.7605 0.7333 / 0.9245 0.7420 2.2692 0.0093"),
        ("8.10", "light", "step-out-geometric", 1000, 30, "4.0068 4.7777 9.5861 0.7844 / 0.4754 0.2992 0.7041 0.0027"),
        ("8.11", "abalone-em", "mle", 391, 300, "2.9449 1.0989 1.4047 0.9616 / 0.2520 0.0955 0.1455 0.0059"),
        ("8.12", "abalone", "step-out-geometric", 391, 30, "2.8991 1.0237 1.2916 0.9202 / 0.2123 0.0773 0.1194 0.006"),
    ]),
    ("Dey 1", "block-basu-3-em", "mle", 450, 500, "1.966 0.427 0.528 / 0.06 0.027 0.039"),
    ("Dey 2", "block-basu-7-em", "em", 1000, 60, "1.855 0.481 0.631 / 0.0655 0.0260 0.06122"),
    ("Asimit 2", "marshall-olkin-7-symmetric", "em-adapted", 1000, 100, "1.9557 2.0178 2.2152 / 0.0836 0.1060 0.3095"),
    ("Asimit 2", "marshall-olkin-7-symmetric", "em-fixed-point", 1000, 100,
     "1.9557 2.0178 2.2152 / 0.0836 0.106 0.3095"),
    ("Asimit 3", "marshall-olkin-7-common-1", "em-adapted", 4000, 50, "0.9803 2.0342 2.0329 / 0.0041 0.0247 0.0340"),
    ("Asimit 4", "marshall-olkin-trivariate", "em-adapted", 1000, 100,
     "1.8670 2.0531 2.2112 2.1902 / 0.0611 0.2025 0.3228 0.2850"),
    ("Asar 6", "lomax-priors-80-80", "mle", 0, 300, "2.065 3.125 3.071 5.089 / 0.264 0.629 0.541 1.513"),
    ("Asar 7", "lomax-priors-20-10", "importance", 0, 100, "2.069 3.102 3.163 5.080 / 0.124 0.302 0.438 0.131"),
    ("Asar 7", "lomax-priors-80-80", "importance", 0, 100, "2.028 3.031 3.007 5.006 / 0.114 0.147 0.002 0.001"),
    ("Asar 8", "lomax-priors-80-80", "importance linex=0.5", 0, 100, "1.995 2.991 2.998 4.999 / - - - -"),
    ("Asar 9", "lomax-priors-80-80", "importance general-entropy=0.5", 0, 100, "1.979 2.991 2.998 5.002 / - - - -"),
    ("Azizi 1", "burr3-c-0.8", "ecm", 100, 300, "0.9028 0.8253 0.8323 1.0219 / - - - 0.04927"),
]]

ANALYSES = [
    ("2.15", "claims-marshall-olkin", "em-expected-counts", "0.7557 0.8162 0.9792"),
    ("2.15", "claims-marshall-olkin", "em-two-stage", "0.8330 0.9667 1.0158"),
    ("Section 3.7", "abalone-weights", "default", "2.9622 1.1400 1.4552"),
    ("4.4", "abalone-size", "step-out", "3.808 1.105 1.006"),
    ("5.5", "abalone-weights", "marginal", "3.1775 0.8194 0.8064"),
    ("5.6", "abalone-weights", "discontinuous", "4.0606 1.2695 1.2749"),
    ("6.13", "claims-marshall-olkin-3", "marginal", "0.7296 0.8630 1.0189"),
    ("6.15", "claims-marshall-olkin", "empirical-bayes", "0.7929 0.8794 0.9998"),
    ("Section 7.6", "claims-geometric-marshall-olkin", "step-out-geometric", "0.0294 1.2694 1.4046 0.6917"),
    ("Section 8.6", "abalone-weights-geometric", "step-out-geometric", "3.0056 1.0733 1.3681 0.9877"),
    ("Asar 4, 10 failures", "bladder-10", "importance", "10.8670 4.0941 0.0072 0.0105"),
    ("Asar 4, 40 failures", "bladder-40", "importance", "10.5093 2.8159 0.0314 0.0485"),
]
# fmt: on

_COMPARED = r"alpha|beta|theta|c$"


def _listed(figures: Any) -> str:
    return ", ".join("-" if np.isnan(x) else f"{x:.3g}" for x in figures)


def _figures(text: str) -> np.ndarray:
    return np.array([np.nan if word == "-" else float(word) for word in text.split()])


def _of_minima(rows: int, replications: int) -> pd.DataFrame:
    """Each row is the minimum of a geometric number of Block-Basu rows, which the geometric family is not."""
    rng, truth, found = np.random.default_rng(1), np.array([0.1, 0.2, 0.4, 0.2]), []
    for _ in range(replications):
        copies = rng.geometric(truth[3], rows)
        each = bv.distribution("block-basu", truth[:3]).rvs(copies.sum(), rng)
        x = np.minimum.reduceat(each, copies.cumsum() - copies)
        found.append(np.hstack(list(bv.mle(x, "geometric-block-basu", loc=0, scale=1).params.values())))
    x = np.array(found)
    return pd.DataFrame({"average": x.mean(0), "average_se": stats.sem(x), "mse": ((x - truth) ** 2).mean(0)})


def simulated(each: Simulation, share: float) -> list[object]:
    """``z`` allows for the error of both studies. Each paper's is taken to have our spread."""
    (sampler, *losses), count = each.sampler.split(), max(round(each.replications * share), 2)
    profile = ROOT / f"samplers/{sampler}.toml"
    is_estimate = "[mle]" in profile.read_text()
    options: dict[str, Any] = {"interval": "none"} if is_estimate else SHORT | {"losses": losses}
    if "minima" in each.tables:
        table = _of_minima(each.rows, count)
    else:
        run = RUN | {"replications": count, "rows": each.rows or None}
        design = tomllib.loads((ROOT / f"models/{each.model}.toml").read_text()) | {"name": each.model}
        if "at 0.8" in each.tables:
            design["simulate"]["alpha"][0] = 0.8
        table = bv.study(design, profile, **run, **options).table
        table = table[table["parameter"].str.match(_COMPARED)]
    theirs = {"Asim": 100, "Asar": 10_000}.get(each.tables[:4], 1000 if is_estimate else 200)
    averages, errors = map(_figures, each.published.split("/"))
    ours = table[next(name for name in table if "average" in name and all(x.split("=")[0] in name for x in losses))]
    z = np.abs(ours - averages) / table["average_se"] / np.sqrt(1 + count / theirs)
    ratio = np.exp(np.log(table["mse"] / errors).mean())
    cells = _listed(averages), _listed(ours), _listed([z.max().round(1)]), _listed([np.round(ratio, 2)])
    return [each.tables, f"`{each.sampler}`", each.rows or each.model[13:].replace("-", ", "), count, *cells]


def analysed(tables: str, model: str, sampler: str, published: str) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        files = [str(ROOT / f"models/{model}.toml")], str(ROOT / f"samplers/{sampler}.toml")
        (outcome,) = run_specifications(*files, folder, interval="none" if "em-" in sampler else None, **RUN)
    ours = [each["estimate"] for label, each in outcome["parameters"].items() if re.match(_COMPARED, label)]
    return [tables, f"`{model}`", f"`{sampler}`", _listed(_figures(published)), _listed(ours)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    share, only = float(sys.argv[1]) if sys.argv[1:] else 1.0, "".join(sys.argv[2:3])
    print("| Tables | Method | Rows | Data sets | Published | Here | z | MSE |\n" + "| --- " * 8 + "|")
    for each in (each for each in SIMULATIONS if re.search(only, each.tables)):
        print(f"| {' | '.join(map(str, simulated(each, share)))} |", flush=True)
    print("\n| Table | Model | Method | Published | Here |\n" + "| --- " * 5 + "|")
    for analysis in (analysis for analysis in ANALYSES if re.search(only, analysis[1])):
        print(f"| {' | '.join(map(str, analysed(*analysis)))} |", flush=True)
