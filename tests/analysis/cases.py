"""Results for the tests of the analysis layer. The cached ones are shared, so tests must not change them."""

import copy
import json
import warnings
from functools import cache

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning
from bvpareto_bayes.support import compat
from tests import covariates

RUN = {"random_seed": 1, "cores": 1, "progressbar": False}
TRUTHS = {
    "marshall-olkin": {"alpha": [1.5, 1.0, 1.4]},
    "block-basu": {"alpha": [1.5, 1.0, 1.4]},
    "geometric-marshall-olkin": {"alpha": [1.5, 1.0, 1.4], "theta": 0.2},
    "geometric-block-basu": {"alpha": [1.5, 1.0, 1.4], "theta": 0.2},
    "burr3": {"alpha": [1.5, 1.0, 1.4], "c": 3.0},
}


def rows(family, size=300, seed=0, **changes):
    return bv.distribution(family, **TRUTHS[family] | changes).rvs(size, seed)


@cache
def standard(family, margins=2):
    """A fit of simulated rows, with location 0 and scale 1."""
    alpha = [*TRUTHS[family]["alpha"], 0.8, 1.2, 1.1][: margins + 1]
    return bv.fit(rows(family, alpha=alpha), family, loc=0, scale=1, **RUN)


@cache
def claims():
    options = {"columns": ["loss", "alae"], "threshold": [25_000, 10_000], "censored": {"loss": "capped"}}
    return bv.fit("loss_alae", "block-basu", **options, **RUN)


@cache
def tails():
    options = {"columns": ["loss", "alae"], "threshold": [25_000, 10_000], "censored": {"loss": "capped"}}
    return bv.fit("loss_alae", "tail", **options, **RUN)


@cache
def trend():
    return covariates.fit(covariates.table(rows=200), loc=0)


@cache
def eyes():
    flags = {"treated": "treated_censored", "untreated": "untreated_censored"}
    return bv.fit("retinopathy", "marshall-olkin", columns=list(flags), censored=flags, loc=0, scale="shared", **RUN)


@cache
def remissions():
    table = bv.datasets.bladder()
    return bv.fit_lomax(table["months"], table["group"], stop_after=100, **RUN)


def altered(idata, attrs=(), **draws):
    """A copy of a result, with other attributes, or with parameters set to values that broadcast over the draws."""
    groups = copy.deepcopy(compat.groups_of(idata))
    groups["posterior"].attrs.update(attrs)
    for name, value in draws.items():
        groups["posterior"][name].values[...] = value
    return compat.container(groups)


@cache
def _free(family, margins):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x = rows(family, 100, alpha=np.ones(margins + 1))
        return bv.fit(x, family, loc="estimate", scale="estimate", draws=20, tune=20, chains=2, **RUN)


def known(family, **parameters):
    """A result whose every draw is these parameters, and the distribution that they give."""
    parameters = {"mu": 0.0, "sigma": 1.0} | TRUTHS[family] | parameters
    idata = altered(_free(family, len(parameters["alpha"]) - 1), {"converged": 1}, **parameters)
    return idata, bv.distribution(family, **parameters)


def with_stored_prior(idata, description):
    """A copy of a result that says it had this prior on alpha."""
    stored = json.loads(idata.posterior.attrs["specification"])
    stored["priors"]["alpha"] = [description]
    return altered(idata, {"specification": json.dumps(stored)})
