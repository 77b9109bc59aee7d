"""The cases of the tail families and of covariates: as arguments of ``fit``, and as a careful user's PyMC model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bvpareto_bayes as bv
from bvpareto_bayes.models.tails.family import family_named

ROWS = 2000
FORMULA = "year + region + log(size) + age"
FIRST_FOUR = ("logistic", "mardia", "gaussian", "inverted-logistic")
THRESHOLD = np.array([2.0, 4.0])


class TailCase(NamedTuple):
    """``moved`` is the parameter that has the five terms of `FORMULA`."""

    family: str
    moved: str | None = None


TAIL_CASES = {
    "Logistic": TailCase("logistic"),
    "Mardia": TailCase("mardia"),
    "Gaussian": TailCase("gaussian"),
    "Inverted logistic": TailCase("inverted-logistic"),
    "Frank": TailCase("frank"),
    "Clayton": TailCase("clayton"),
    "Student": TailCase("student"),
    "Hüsler-Reiss": TailCase("husler-reiss"),
    "Asymmetric logistic": TailCase("asymmetric-logistic"),
    "Inverted asymmetric logistic": TailCase("inverted-asymmetric-logistic"),
    "Mixture": TailCase("mixture"),
    "Logistic, five terms on `sigma`": TailCase("logistic", "sigma"),
    "Marshall-Olkin, five terms on `alpha`": TailCase("marshall-olkin", "alpha"),
}


def terms_of(rows: pd.DataFrame) -> np.ndarray:
    x = np.c_[rows["year"], rows["region"] == "south", rows["region"] == "west", np.log(rows["size"]), rows["age"]]
    return x - x.mean(axis=0)


def rows_of(case: TailCase, count: int = ROWS) -> pd.DataFrame:
    """About a fifth of a tail's values are above their thresholds."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"year": rng.uniform(1990, 2020, count), "region": rng.choice(["north", "south", "west"], count)}
    )
    rows["size"], rows["age"] = rng.lognormal(10, 1, count), rng.normal(50, 10, count)
    factor = np.exp(terms_of(rows) @ [0.02, 0.3, 0.0, 0.1, -0.01] * bool(case.moved))[:, None]
    if case.family == "marshall-olkin":
        shocks = rng.standard_exponential((count, 3)) / ([1.7, 1.2, 1.4] * factor ** [1, 0, -1])
        rows[["a", "b"]] = np.expm1(np.minimum(shocks[:, :1], shocks[:, 1:]))
    else:
        x = bv.distribution(case.family, sigma=[1, 2], xi=[0.4, 0.25], tau=0.4).rvs(count, rng)
        rows[["a", "b"]] = np.where(x > THRESHOLD, THRESHOLD + (x - THRESHOLD) * factor, x)
    return rows


def fit_arguments(case: TailCase, count: int = ROWS) -> dict[str, Any]:
    found = {"data": rows_of(case, count), "family": case.family, "columns": ["a", "b"], "resolution": 0}
    found |= {"covariates": {case.moved: FORMULA} if case.moved else None}
    if case.family == "marshall-olkin":
        return found | {"loc": 0, "scale": 1, "priors": {"alpha": "Gamma(2, 0.5)"}}
    return found | {"threshold": THRESHOLD, "priors": {"sigma": "LogNormal(0, 2)"}}


def hand_written(case: TailCase) -> Any:
    """The effects are sampled per standard deviation, and the rows below both thresholds count as one."""
    import pymc as pm
    import pytensor.tensor as pt

    rows = rows_of(case)
    x, terms = rows[["a", "b"]].to_numpy(), terms_of(rows)
    with pm.Model() as model:
        if case.moved:
            scaled = pm.Normal("scaled__", shape=(3 if case.moved == "alpha" else 2, 5))
            effects = pm.Deterministic(f"{case.moved}_effect", scaled / terms.std(axis=0))
        if case.family == "marshall-olkin":
            logs = pt.log(pm.Gamma("alpha", 2, 0.5, shape=3))[:, None] + effects @ terms.T
            rates, e, tied = pt.exp(logs), np.log1p(x.T), x[:, 0] == x[:, 1]
            total = logs[0, tied].sum() - (rates * np.vstack([e.max(axis=0), e])).sum()
            for early, own in ((1, x[:, 0] < x[:, 1]), (2, x[:, 1] < x[:, 0])):
                total += (logs[early, own] + pt.log(rates[0, own] + rates[3 - early, own])).sum()
            pm.Potential("rows", total)
            return model

        zeta, sigma, xi = (
            pm.Beta("zeta", 1, 1, shape=2),
            pm.LogNormal("sigma", 0, 2, shape=2),
            pm.Normal("xi", shape=2, initval=[0.3, 0.3]),
        )
        tau, above, heights = (
            pm.Uniform("tau", -(case.family in ("gaussian", "frank", "student")), 1),
            x > THRESHOLD,
            [],
        )

        def survival(j: int, own: np.ndarray) -> Any:
            scale = sigma[j] * pt.exp(terms[own] @ effects[j]) if case.moved else sigma[j]
            growth = pt.log1p(xi[j] * (x[own, j] - THRESHOLD[j]) / scale) / xi[j]
            heights.append((pt.log(zeta[j] / scale) - (1 + xi[j]) * growth).sum())
            return zeta[j] * pt.exp(-growth)

        both, (density, one_above, neither) = above.all(axis=1), _copula(case.family, tau)
        total, one_above = density(survival(0, both), survival(1, both)).sum(), np.broadcast_to(one_above, 2)
        total += sum(one_above[j](survival(j, above[:, j] & ~both), zeta[1 - j]).sum() for j in range(2))
        pm.Potential("rows", total + sum(heights) + np.sum(~above.any(axis=1)) * pt.log(neither(zeta[0], zeta[1])))
    return model


def _own_formulas(family: str, tau: Any) -> tuple[Any, Any, Any]:
    """`_copula`, from the package's formulas, for the families whose ``tau`` has no closed inverse or distribution."""
    import pymc as pm
    import pytensor.tensor as pt

    copula, values = family_named(family).copula, {"tau": tau}
    for name in list(copula.parameters)[1:]:
        values[name] = (
            pm.Truncated(name, pm.LogNormal.dist(np.log(5), 0.7), 2, 64) if name == "df" else pm.Beta(name, 2, 2)
        )
    own, shape = copula.on(pt), copula.shape(pt, values)

    def of(formula: Any, *sides: float) -> Any:
        return lambda *both: formula(*(own.scale(-pt.log(v), shape) for v in both), *map(np.float64, sides), shape)

    return of(own.log_density), [of(own.given(j), -1.0) for j in range(2)], of(own.quadrant, -1.0, -1.0)


def _copula(family: str, tau: Any) -> tuple[Any, Any, Any]:
    """Of survival probabilities: the log density, that of one value with the other below, and the mass below both."""
    import pytensor.tensor as pt

    if family not in FIRST_FOUR:
        return _own_formulas(family, tau)
    if family == "gaussian":
        rho, (nodes, weights) = pt.sin(np.pi * tau / 2), np.polynomial.legendre.leggauss(12)

        def score(v: Any) -> Any:
            return np.sqrt(2) * pt.erfcinv(2 * v)

        def given(v: Any, w: Any) -> Any:
            return (score(w) - rho * score(v)) / pt.sqrt(1 - rho**2)

        def neither(v: Any, w: Any) -> Any:
            h, k, r = score(v), score(w), rho * (nodes + 1) / 2
            rises = pt.exp((2 * r * h * k - h * h - k * k) / (2 - 2 * r * r)) / pt.sqrt(1 - r * r)
            return (1 - v) * (1 - w) + rho * (rises * weights).sum() / (4 * np.pi)

        return (
            lambda v, w: (score(w) ** 2 - given(v, w) ** 2 - pt.log(1 - rho**2)) / 2,
            lambda v, w: pt.log(pt.erfc(-given(v, w) / np.sqrt(2)) / 2),
            neither,
        )
    if family == "mardia":
        k = 2 * tau / (1 - tau)

        def log_sum(v: Any, w: Any) -> Any:
            return pt.log(v**-k + w**-k - 1)

        return (
            lambda v, w: pt.log1p(k) - (1 + k) * pt.log(v * w) - (2 + 1 / k) * log_sum(v, w),
            lambda v, w: pt.log1mexp(-(1 + k) * (pt.log(v) + log_sum(v, w) / k)),
            lambda v, w: 1 - v - w + pt.exp(-log_sum(v, w) / k),
        )
    r, inverted = 1 / (1 - tau), family != "logistic"

    def parts(v: Any, w: Any) -> tuple[Any, Any, Any]:
        a, b = (-pt.log(each) if inverted else -pt.log1p(-each) for each in (v, w))
        return a, b, (a**r + b**r) ** (1 / r)

    def density(v: Any, w: Any) -> Any:
        a, b, norm = parts(v, w)
        return a + b - norm + (r - 1) * pt.log(a * b) + (1 - 2 * r) * pt.log(norm) + pt.log(norm + r - 1)

    def one_above(v: Any, w: Any) -> Any:
        a, _, norm = parts(v, w)
        slope = a - norm + (r - 1) * pt.log(a / norm)
        return pt.log1mexp(slope) if inverted else slope

    return density, one_above, lambda v, w: pt.exp(-parts(v, w)[2]) + float(inverted) * (1 - v - w)
