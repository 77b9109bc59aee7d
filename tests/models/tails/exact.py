"""The tail families from their definitions, in as many digits as cancellation needs."""

from functools import cache

import mpmath as mp
import numpy as np

from bvpareto_bayes.models.registry import COPULAS

FAMILIES = [name for name in COPULAS if name not in ("student", "mixture")]
"""Those two are held to pyvinecopulib."""


def _norm(a, b, tau):
    return (a ** (1 / (1 - tau)) + b ** (1 / (1 - tau))) ** (1 - tau)


def _score(v):
    return mp.sqrt(2) * mp.erfinv(2 * v - 1)


@cache
def _franks_parameter(tau):
    with mp.workdps(30):
        return mp.findroot(lambda k: 1 - 4 / k + 4 * mp.quad(lambda s: s / mp.expm1(s), [0, k]) / k**2 - tau, 9 * tau)


def _exponent(law, a, b):
    """Of an extreme value copula, at the parameters of its own that the law derives."""
    shape = [mp.mpf(float(each)) for each in law.family.copula.shape(np, law.values)]
    if law.name == "husler-reiss":
        k, lead = shape[0], mp.log(a / b) / (2 * shape[0])
        return a * mp.ncdf(k + lead) + b * mp.ncdf(k - lead)
    r, first, second = 1 + shape[0], 1 - shape[2], 1 - shape[4]
    return (1 - first) * a + (1 - second) * b + ((first * a) ** r + (second * b) ** r) ** (1 / r)


def survival(law, v1, v2, tau):
    """For the closed forms."""
    family = law.name
    if v1 == 0 or v2 == 0 or v1 == 1 or v2 == 1:
        return v1 * v2
    if family == "logistic":
        return v1 + v2 - 1 + mp.exp(-_norm(-mp.log(1 - v1), -mp.log(1 - v2), tau))
    if family in ("husler-reiss", "asymmetric-logistic"):
        return v1 + v2 - 1 + mp.exp(-_exponent(law, -mp.log(1 - v1), -mp.log(1 - v2)))
    if family == "inverted-asymmetric-logistic":
        return mp.exp(-_exponent(law, -mp.log(v1), -mp.log(v2)))
    if family == "frank":
        k = _franks_parameter(tau)
        return -mp.log1p(mp.expm1(-k * v1) * mp.expm1(-k * v2) / mp.expm1(-k)) / k
    if family == "clayton":
        k = 2 * tau / (1 - tau)
        return v1 + v2 - 1 + ((1 - v1) ** -k + (1 - v2) ** -k - 1) ** (-1 / k)
    if family == "mardia":
        k = 2 * tau / (1 - tau)
        return (v1**-k + v2**-k - 1) ** (-1 / k)
    return mp.exp(-_norm(-mp.log(v1), -mp.log(v2), tau))


def _normal_rectangle(sides, tau):
    """By quadrature of the second's conditional probability, over the first's normal score."""
    rho, root = mp.sin(mp.pi * tau / 2), mp.cos(mp.pi * tau / 2)
    (top, bottom), (high, low) = ([min(max(_score(v), -40), 40) for v in side] for side in sides)

    def integrand(z):
        a, b = (low - rho * z) / root, (high - rho * z) / root
        return mp.npdf(z) * (mp.ncdf(b) - mp.ncdf(a) if a + b < 0 else mp.ncdf(-a) - mp.ncdf(-b))

    if top - bottom < 1e-12:
        return integrand(top) * (top - bottom)
    cuts = sorted({bottom, top, *(c for c in (rho * low, rho * high, low / rho, high / rho) if bottom < c < top)})
    with mp.workdps(20):
        size = max(integrand(c) for c in mp.linspace(bottom, top, 40) + cuts)
        return mp.quad(lambda z: integrand(z) / size, cuts) * size


def log_rectangle(law, lower, upper):
    """The log probability of each value lying between its ends, or its density where they are equal."""
    with mp.workdps(60 if law.name == "gaussian" else 250):
        p, sides, log_widths = law.params, [], 0

        def v(j, x):
            if x < p.threshold[j] or x == mp.inf:
                return mp.mpf(x < p.threshold[j])
            z, xi = (mp.mpf(x) - p.threshold[j]) / p.sigma[j], mp.mpf(p.xi[j])
            return p.zeta[j] * (mp.exp(-z) if xi == 0 else (1 + xi * z) ** (-1 / xi) if xi * z > -1 else 0)

        for j in range(2):
            low, high = mp.mpf(lower[j]), mp.mpf(upper[j])
            if high <= p.threshold[j]:
                low, high = -mp.inf, mp.mpf(p.threshold[j])
            elif low == high:
                high = low + (width := mp.mpf(10) ** -13 * p.sigma[j] * (1 if law.name == "gaussian" else 1e-17))
                log_widths += mp.log(width)
            sides.append((v(j, low), v(j, high)))
        tau = mp.mpf(p.tau)
        if law.name == "gaussian":
            mass = _normal_rectangle(sorted(sides, key=lambda side: 1 - side[1] / side[0]), tau)
        else:
            mass = sum((-1) ** (i + k) * survival(law, sides[0][i], sides[1][k], tau) for i in (0, 1) for k in (0, 1))
        return float(mp.log(abs(mass)) - log_widths)
