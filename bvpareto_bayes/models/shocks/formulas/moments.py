"""First and second moments of the standardised margins ``z = (x - mu) / sigma``."""

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas.subsets import untied_probability, untied_table

_SUMMED_COPIES = 4096


def standard_moment(family: Family, p: Parameters, *margins: int) -> float:
    """``E[z_j]`` for one margin, or ``E[z_j z_k]`` for two (which may be the same); infinite where it diverges."""
    if not (family.margin.increasing or family.singular):
        whole, tied = (
            _burr_moment(family, p._replace(alpha=a), margins) for a in (p.alpha, p.alpha.sum() * np.eye(3)[0])
        )
        return float(tied + (whole - tied) / untied_probability(np, p.alpha)) if whole < np.inf else np.inf
    if not family.margin.increasing:
        return _burr_moment(family, p, margins)
    if not family.compound:
        return float(_pareto_moment(family, p.alpha, margins))
    # The minimum of n copies is the family again, with n times the rates.
    theta = float(p.theta)
    if theta == 1:
        return float(_pareto_moment(family, p.alpha, margins))

    def term(copies: np.ndarray) -> np.ndarray:
        moments = _pareto_moment(family, np.multiply.outer(copies, p.alpha), margins)
        return np.where(np.isinf(moments), np.inf, theta * np.exp((copies - 1) * np.log1p(-theta)) * moments)

    with np.errstate(invalid="ignore"):
        total = float(term(np.arange(1.0, _SUMMED_COPIES + 1)).sum())
    if np.isfinite(total) and theta * _SUMMED_COPIES < 40:
        nodes, weights = np.polynomial.legendre.leggauss(96)
        span = np.log(41 / (theta * _SUMMED_COPIES))
        copies = (_SUMMED_COPIES + 0.5) * np.exp(span * (nodes + 1) / 2)
        total += float(span / 2 * weights @ (copies * term(copies)))
    return total


def _pareto_moment(family: Family, alpha: np.ndarray, margins: tuple[int, ...]) -> np.ndarray:
    def growth(*chosen: int) -> np.ndarray:
        """The mean of the product of ``1 + z`` over the chosen margins."""
        tilt = np.bincount(chosen, minlength=alpha.shape[-1] - 1).astype(float)
        mean = untied_table(np, alpha, tilt, keep_ties=family.singular)[..., -1]
        return mean if family.singular else mean / untied_probability(np, alpha)

    joint = growth(*margins)
    if len(margins) == 1:
        return joint - 1
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(joint), np.inf, joint - growth(margins[0]) - growth(margins[1]) + 1)


def _burr_moment(family: Family, p: Parameters, margins: tuple[int, ...]) -> float:
    from scipy.integrate import quad
    from scipy.special import beta, betainc

    c, common = float(p.c), float(p.alpha[0])
    if len(set(margins)) == 1:
        order, rate = len(margins), common + p.alpha[1 + margins[0]]
        return float(rate * beta(rate + order / c, 1 - order / c)) if c > order else np.inf
    if common == 0:
        return _burr_moment(family, p, margins[:1]) * _burr_moment(family, p, margins[1:])
    if c <= 2:
        return np.inf
    own = p.alpha[1:]

    def given_common(u: float) -> float:
        """The margins are independent given the common shock, here at its quantile ``u``; scaled to be bounded."""
        u = min(max(u, 1e-300), 1 - 1e-16)
        e = -np.log1p(-u) / common
        early = own * beta(1 - 1 / c, own + 1 / c) * betainc(1 - 1 / c, own + 1 / c, -np.expm1(-e))
        return float(np.prod((early + np.exp(-own * e) * family.margin.value(np, e, c)) * u ** (1 / c)))

    return float(quad(given_common, 0, 1, weight="alg", wvar=(-2 / c, 0), limit=200)[0])
