"""Rows with known effects, drawn one setting at a time from the frozen distributions."""

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from bvpareto_bayes.models.registry import COPULAS as TAILS

EFFECTS = {"year": 0.03, "region[south]": 0.4, "region[west]": 0.0}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def frozen(family, margins=2):
    if family in TAILS:
        return bv.distribution(family, sigma=[1, 2], xi=[0.3, 0.2], tau=0.4)
    extras = {"theta": 0.4} if "geometric" in family else {"c": 2.0} if family == "burr3" else {}
    return bv.distribution(family, alpha=[1.0, 0.8, 1.2, 1.0][: margins + 1], sigma=[1, 2, 3][:margins], **extras)


def table(family="marshall-olkin", rows=400, seed=0, margins=2):
    """Every column's scale is moved by `EFFECTS`; ``noise`` has none."""
    rng = np.random.default_rng(seed)
    found = pd.DataFrame(
        {"year": rng.uniform(1990, 2020, rows), "region": rng.choice(["north", "south", "west"], rows)}
    )
    found["noise"] = rng.lognormal(10, 1, rows)
    shift = EFFECTS["year"] * (found["year"] - 2005) + EFFECTS["region[south]"] * (found["region"] == "south")
    found[list("abc"[:margins])] = (
        frozen(family, margins).rvs(rows, random_state=rng) * np.exp(shift.to_numpy())[:, None]
    )
    return found


def fit(data, family="marshall-olkin", **options):
    return bv.fit(data, family, **{"columns": ["a", "b"], "covariates": {"sigma": "year + region"}} | QUIET | options)
