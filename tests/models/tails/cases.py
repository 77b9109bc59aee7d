"""Fits that the tests of the tail families share, and so must not change."""

import json
from functools import cache

import bvpareto_bayes as bv
from tests.support import REFERENCE

TAILS = json.loads((REFERENCE / "tails.json").read_text())
POSTERIORS = dict(zip(("claims", "bounded"), TAILS["posteriors"], strict=True))
RUN = {"random_seed": 1, "cores": 1, "progressbar": False}


def arguments(name):
    case = POSTERIORS[name]
    data = "loss_alae" if name == "claims" else REFERENCE / case["data"]
    return {"data": data, "columns": case["columns"], "threshold": case["threshold"], "resolution": 0}


@cache
def fitted(name, family):
    return bv.fit(**arguments(name), family=family, **RUN)


def rows(family="logistic", size=1000, seed=0, tau=0.4):
    return bv.distribution(family, sigma=[1, 20], xi=[0.3, -0.1], tau=tau).rvs(size, seed)
