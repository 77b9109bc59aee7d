"""Series, and small fits that the tests of risk share."""

from functools import cache

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from bvpareto_bayes.errors import collected

RUN = {"random_seed": 1, "progressbar": False}


def days(years=20, seed=0, season=0.0, trend=0.0, start="2000"):
    """Independent days with exponential tails, whose log scale may follow a season and a trend."""
    dates = pd.date_range(start, periods=round(365.25 * years))
    t = np.arange(len(dates)) / 365.25
    x = bv.distribution("logistic", xi=0, tau=0.3).rvs(len(dates), seed)
    x = x * np.exp(season * np.cos(2 * np.pi * t) + trend * t)[:, None]
    return pd.DataFrame({"date": dates, "a": x[:, 0], "b": x[:, 1]})


def claims(rate=40, years=12, seed=0, cv=0.0):
    """Dated rows, whose yearly rate has a gamma factor with this coefficient of variation."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate * (rng.gamma(cv**-2, cv**2, years) if cv else np.ones(years)))
    t = np.repeat(np.arange(years), counts) + rng.random(counts.sum())
    x = bv.distribution("logistic", sigma=[10, 2], xi=0.3, tau=0.3).rvs(len(t), rng)
    dates = pd.Timestamp("2000") + pd.to_timedelta(np.floor(t * 365.25), "D")
    return pd.DataFrame({"date": dates, "loss": x[:, 0], "alae": x[:, 1]})


@cache
def posterior(name):
    shocks = bv.distribution("marshall-olkin", [1, 2, 2.5, 3], mu=0).rvs(300, 0)
    few = bv.distribution("gaussian", xi=0, tau=0.3).rvs(120, 0)
    arguments = {
        "claims": lambda: (claims(), "tail", {"time": "date"}),
        "events": lambda: (days(), "logistic", {"time": "date", "run_length": 2}),
        "trend": lambda: (days(trend=0.02), "logistic", {"time": "date", "run_length": 1, "covariates": "date"}),
        "shocks": lambda: (shocks[:, :2], "marshall-olkin", {"years": 10}),
        "three": lambda: (shocks, "marshall-olkin", {}),
        "few": lambda: (few, "gaussian", {"threshold": 0.3, "priors": {"xi": bv.priors.Normal(0, 0.1)}}),
    }
    data, family, options = arguments[name]()
    with collected():
        return bv.fit(data, family, **options, **RUN)
