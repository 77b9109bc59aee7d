"""Fits that the tests of the tail families share, and so must not change."""

import json
from functools import cache

import numpy as np
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.models.tails.likelihood import log_unhidden
from tests.support import REFERENCE

TAILS = json.loads((REFERENCE / "tails.json").read_text())
POSTERIORS = dict(zip(("claims", "bounded"), TAILS["posteriors"], strict=True))
RUN = {"random_seed": 1, "cores": 1, "progressbar": False}
_TAUS = [{"tau": tau} for tau in (1e-4, 0.4, 0.9)]
SHAPES = dict.fromkeys(("logistic", "mardia", "inverted-logistic"), _TAUS)
SHAPES |= {name: [*_TAUS, {"tau": -0.6}] for name in ("gaussian", "frank")}
SHAPES |= {
    "student": [{"tau": tau, "df": df} for tau, df in ((0.0, 2.0), (0.4, 4.0), (0.9, 9.5), (-0.6, 3.0), (0.3, 60.0))],
    "asymmetric-logistic": [
        {"tau": tau, "contrast": contrast, "balance": balance}
        for tau, contrast, balance in ((1e-4, 0.5, 0.3), (0.4, 0.5, 0.8), (0.8, 0.2, 0.5), (0.1, 0.9, 0.05))
    ],
    "husler-reiss": _TAUS,
    "clayton": _TAUS,
    "mixture": [
        {"tau": tau, "contrast": contrast, "share": share}
        for tau, contrast, share in ((1e-4, 0.5, 0.3), (0.4, 0.5, 0.6), (0.8, 0.2, 0.5), (0.2, 0.95, 0.2))
    ],
}
SHAPES["inverted-asymmetric-logistic"] = SHAPES["asymmetric-logistic"]
"""Each copula's parameters: near independence, moderate, strong, and any of another kind."""


def arguments(name):
    case = POSTERIORS[name]
    data = "loss_alae" if name == "claims" else REFERENCE / case["data"]
    return {"data": data, "columns": case["columns"], "threshold": case["threshold"], "resolution": 0, "margins": "gpd"}


@cache
def fitted(name, family):
    return bv.fit(**arguments(name), family=family, **RUN)


def rows(family="logistic", size=1000, seed=0, tau=0.4):
    return bv.distribution(family, sigma=[1, 20], xi=[0.3, -0.1], tau=tau).rvs(size, seed)


@np.errstate(all="ignore")
def of_classes(model, values, penalised=True):
    """What a kernel has beyond the rows' log likelihoods: how they fall into the classes, and the prior of that."""
    if "body" not in values:
        return 0.0
    own, x = model.by_row(model.law(values)).values, values["body"]
    *ends, _, place = model.rectangles
    first, _, *pairs = ([model.ranks.placed(np, end[rows], own) for end in ends] for rows in place)
    rows = sum((-1) ** k * model.families[0].at(own).log_rectangle(*each) for k, each in enumerate(pairs))
    prior = sum(
        stats.beta(2 * len(levels[k:]), 2).logpdf(x[:, start + k])
        for start, levels in zip((0, len(model.levels[0])), model.levels, strict=False)
        for k in range(len(levels))
    )
    return (rows + log_unhidden(np, *first)).sum(axis=1) + (prior + np.log(x * (1 - x)).sum(axis=1)) * penalised
