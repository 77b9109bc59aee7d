"""The benchmark's cases: each as arguments of ``fit``, and as the PyMC model that a careful user would write."""

from typing import Any, NamedTuple

import numpy as np

import bvpareto_bayes as bv

ROWS = 1000
PRIORS = {"alpha": "Gamma(2, 0.5)", "sigma": "Gamma(2, 1)", "mu": "Flat()", "theta": "Beta(2, 2)", "c": "Gamma(2, 1)"}


class Case(NamedTuple):
    """``against`` is the peer that the ratio is set against; None is the best that converges."""

    family: str
    against: str | None = None
    estimated: tuple[str, ...] = ()
    resolution: float | None = None
    censor_at: float | None = None
    limits: bool = False


CASES = {
    "Block-Basu, 7 parameters": Case("block-basu", estimated=("mu", "sigma")),
    "Block-Basu, 3 parameters": Case("block-basu", "nutpie"),
    "Marshall-Olkin, 3 parameters": Case("marshall-olkin", "nutpie"),
    "Geometric Marshall-Olkin": Case("geometric-marshall-olkin", "nutpie"),
    "Geometric Block-Basu": Case("geometric-block-basu", "nutpie"),
    "Burr III": Case("burr3", "nutpie"),
    "Marshall-Olkin, rounded to 0.01": Case("marshall-olkin", resolution=0.01),
    "Block-Basu, 7 parameters, rounded to 0.01": Case("block-basu", estimated=("mu", "sigma"), resolution=0.01),
    "Marshall-Olkin, censored": Case("marshall-olkin", censor_at=1.0),
    "Block-Basu, deductibles and detection limits": Case("block-basu", "nutpie", limits=True),
}


def data_of(case: Case) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows, and which values are censored (by an exponential follow-up time)."""
    rng = np.random.default_rng(0)
    extras = {"theta": 0.3} if "geometric" in case.family else {"c": 0.8} if case.family == "burr3" else {}
    margins = {"mu": [0.3, 0.4], "sigma": [0.6, 0.7]} if case.estimated else {}
    x = bv.distribution(case.family, [1.7, 1.2, 1.4], **margins, **extras).rvs(ROWS, rng)
    if case.censor_at:
        limits = rng.exponential(case.censor_at, (ROWS, 1))
        return np.minimum(x, limits), x > limits
    return (np.round(x / case.resolution) * case.resolution if case.resolution else x), None


def limited_data(case: Case) -> dict[str, Any]:
    """Each row's first value exceeds a deductible of its own, and the second has one of three detection limits."""
    rng = np.random.default_rng(0)
    x = bv.distribution(case.family, [1.7, 1.2, 1.4]).rvs(3 * ROWS, rng)
    entry = rng.uniform(0, 0.2, x.shape) * [1, 0]
    x, entry = (each[(x > entry).all(axis=1)][:ROWS] for each in (x, entry))
    limits = rng.choice([0.05, 0.1, 0.2], x.shape) * [0, 1]
    return {"data": np.maximum(x, limits), "left_censored": x <= limits, "truncated": entry}


def fit_arguments(case: Case) -> dict[str, Any]:
    x, censored = data_of(case)
    names = ["alpha", *case.estimated, *["theta"] * ("geometric" in case.family), *["c"] * (case.family == "burr3")]
    margins = {} if case.estimated else {"loc": 0, "scale": 1}
    recorded = {"resolution": case.resolution, "censored": censored} | (limited_data(case) if case.limits else {})
    return {"data": x, "family": case.family, "priors": {name: PRIORS[name] for name in names}, **margins, **recorded}


def hand_written(case: Case) -> Any:
    """Vectorised over the rows, with everything that does not depend on the parameters worked out beforehand."""
    import pymc as pm
    import pytensor.tensor as pt

    x, censored = data_of(case)
    x1, x2 = x.T.copy()
    with pm.Model() as model:
        alpha = pm.Gamma("alpha", 2, 0.5, shape=3)
        a0, a1, a2 = alpha[0], alpha[1], alpha[2]

        def hazard(e1: Any, e2: Any) -> Any:
            return a0 * pt.maximum(e1, e2) + a1 * e1 + a2 * e2

        xp, mu, sigma, half = np, np.zeros(2), np.ones(2), (case.resolution or 0) / 2
        if case.estimated:
            xp, sigma = pt, pm.Gamma("sigma", 2, 1, shape=2)
            mu = x.min(axis=0) + half - pm.HalfFlat("gap", shape=2, initval=np.full(2, half + 1e-3))

        def survival(e1: Any, e2: Any) -> Any:
            with_ties = pt.exp(-hazard(e1, e2))
            if case.family != "block-basu":
                return with_ties
            return (alpha.sum() * with_ties - a0 * pt.exp(-alpha.sum() * pt.maximum(e1, e2))) / (a1 + a2)

        if case.limits:
            given = limited_data(case)
            e, below = np.log1p(given["data"]), given["left_censored"][:, 1]
            (e1, e2), (seen, limit), total = e[~below].T, e[below].T, alpha.sum()
            rates = pt.where(e1 < e2, pt.log(a1 * (a0 + a2)), pt.log(a2 * (a0 + a1)))
            exact = (rates - hazard(e1, e2) + pt.log(total / (a1 + a2))).sum()

            def slope(e2: Any) -> Any:
                """Minus the survival function's derivative in the first exposure."""
                later = seen > e2
                return (a1 + a0 * later) * pt.exp(-hazard(seen, e2)) - a0 * later * pt.exp(-total * seen)

            limited = pt.log((slope(0 * limit) - slope(limit)) * total / (a1 + a2)).sum()
            pm.Potential("rows", exact + limited - pt.log(survival(*np.log1p(given["truncated"]).T)).sum())
            return model

        if case.resolution:
            (low1, high1), (low2, high2) = (
                [xp.log1p(xp.maximum(column + side - mu[j], 0) / sigma[j]) for side in (-half, half)]
                for j, column in enumerate((x1, x2))
            )
            mass = survival(low1, low2) - survival(high1, low2) - survival(low1, high2) + survival(high1, high2)
            pm.Potential("rows", pt.log(mass).sum())
            return model

        e1, e2 = xp.log1p((x1 - mu[0]) / sigma[0]), xp.log1p((x2 - mu[1]) / sigma[1])
        first_earlier, tied = e1 < e2, x1 == x2
        slopes = -e1 - e2 - pt.log(sigma).sum() if case.estimated else 0.0
        if case.family == "burr3":
            c = pm.Gamma("c", 2, 1)
            e1, e2, first_earlier = pt.softplus(-c * np.log(x1)), pt.softplus(-c * np.log(x2)), x1 > x2
            slopes = pt.log(c) - c * np.log(x1) - e1 + ~tied * (pt.log(c) - c * np.log(x2) - e2)

        total = hazard(e1, e2)
        if censored is None:
            rates = pt.where(first_earlier, pt.log(a1 * (a0 + a2)), pt.log(a2 * (a0 + a1)))
            rates = pt.where(tied, pt.log(a0), rates) if tied.any() else rates
        else:
            seen1, seen2 = ~censored.T
            rates = seen1 * pt.where(x1 > x2, pt.log(a0 + a1), pt.log(a1))
            rates += seen2 * pt.where(x2 > x1, pt.log(a0 + a2), pt.log(a2))
            rates = pt.where(tied & seen1 & seen2, pt.log(a0), rates)
        logp = rates - total + slopes
        if "geometric" in case.family:
            theta = pm.Beta("theta", 2, 2)
            u = (1 - theta) * pt.exp(-total)
            logp += pt.log(theta) + ~tied * pt.log1p(u) - (3.0 - tied) * pt.log1p(-u)
        if "block-basu" in case.family:
            logp += pt.log(alpha.sum() / (a1 + a2))
        pm.Potential("rows", logp.sum())
    return model
