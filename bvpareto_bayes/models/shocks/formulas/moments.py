"""First and second moments of the standardised margins ``z = (x - mu) / sigma``, and their dependence."""

import numpy as np

from bvpareto_bayes.models.law import Dependence
from bvpareto_bayes.models.shocks.family import Parameters, ShockFamily, all_tied
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.models.shocks.formulas.core import untied_probability, untied_table
from bvpareto_bayes.numerics.arrays import gauss_legendre

_SUMMED_COPIES = 4096
_LOG_STEP = 0.4


def standard_moment(family: ShockFamily, p: Parameters, *margins: int) -> float:
    """``E[z_j]`` for one margin, or ``E[z_j z_k]`` for two (which may be the same); infinite where it diverges."""
    if family.burr and not family.singular:
        whole, tied = _burr_moment(family, p, margins), _burr_moment(family, all_tied(p), margins)
        return float(tied + (whole - tied) / untied_probability(np, p.alpha)) if whole < np.inf else np.inf
    if family.burr:
        return _burr_moment(family, p, margins)
    theta = p.theta or 1.0
    if theta == 1:
        return float(_pareto_moment(family, p.alpha, margins))

    # The minimum of n copies is the family again, with n times the rates.
    def term(copies: np.ndarray) -> np.ndarray:
        moments = _pareto_moment(family, np.multiply.outer(copies, p.alpha), margins)
        return np.where(np.isinf(moments), np.inf, theta * np.exp((copies - 1) * np.log1p(-theta)) * moments)

    with np.errstate(invalid="ignore"):
        total = float(term(np.arange(1.0, _SUMMED_COPIES + 1)).sum())
    if np.isfinite(total) and theta * _SUMMED_COPIES < 40:
        nodes, weights = gauss_legendre(96)
        span = np.log(41 / (theta * _SUMMED_COPIES))
        copies = (_SUMMED_COPIES + 0.5) * np.exp(span * nodes)
        total += float(span * weights @ (copies * term(copies)))
    return total


def _pareto_moment(family: ShockFamily, alpha: np.ndarray, margins: tuple[int, ...]) -> np.ndarray:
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


def _burr_moment(family: ShockFamily, p: Parameters, margins: tuple[int, ...]) -> float:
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
        return float(np.prod((early + np.exp(-own * e) * family.value(np, e, c)) * u ** (1 / c)))

    return float(quad(given_common, 0, 1, weight="alg", wvar=(-2 / c, 0), limit=200)[0])


@np.errstate(all="ignore")
def dependence(family: ShockFamily, p: Parameters, measure: Dependence, j: int, k: int) -> float:
    """Two margins' rank correlation, or tail dependence. None depends on location, scale or ``c``."""
    common, first, second = p.alpha[[0, 1 + j, 1 + k]]
    if measure in ("lower", "upper"):
        # Only an early common shock makes both margins extreme at once, so the dependent tail is that of small
        # cumulative hazards: the lower one for Pareto margins, the upper one for Burr III. It goes with the ties.
        dependent = family.singular and family.burr == (measure == "upper")
        return common / (common + max(first, second)) if dependent else 0.0
    if family.singular and not family.compound:
        tau = common / (common + first + second)
        return tau if measure == "kendall_tau" else 3 * tau / (2 + tau)
    # The trapezium rule on the logs of the smaller cumulative hazard and of the difference converges geometrically.
    fastest, slowest = p.alpha.sum() / (p.theta or 1.0), common + min(first, second)
    nodes = np.exp(np.arange(np.log(1e-9 / fastest), np.log(40 / slowest), _LOG_STEP))
    law, margins, total = (np, family, p.alpha, p.theta), len(p.mu), 0.0
    for early, late in ((j, k), (k, j)):
        for smaller in np.array_split(nodes, 1 + (1 << margins) // 256):
            e = core.placed(margins, (early, smaller[:, None]), (late, smaller[:, None] + nodes))
            logs = 0.0 if measure == "kendall_tau" else core.log_survival(*law, e)
            for own in (j, k):
                at = e if measure == "kendall_tau" else core.placed(margins, (own, e[..., own]))
                logs += core.log_survival_slope(*law, at, own)
            total += _LOG_STEP**2 * smaller @ np.exp(logs) @ nodes
    return 1 - 4 * total if measure == "kendall_tau" else 12 * total - 3
