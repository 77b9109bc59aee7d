"""Rank correlations and tail dependence of a pair of margins. None depends on location, scale or ``c``."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.models.shocks.formulas.univariate import placed
from bvpareto_bayes.support.types import Array

_LOG_STEP = 0.4


def kendall_tau(family: Family, p: Parameters, j: int = 0, k: int = 1) -> float:
    """Kendall's tau."""
    if family.singular and not family.compound:
        return float(p.alpha[0] / p.alpha[[0, 1 + j, 1 + k]].sum())

    def log_integrand(e: np.ndarray) -> Array:
        return sum(core.log_survival_slope(np, family, p.alpha, p.theta, e, margin) for margin in (j, k))

    return 1 - 4 * _integrate(log_integrand, p, j, k)


def spearman_rho(family: Family, p: Parameters, j: int = 0, k: int = 1) -> float:
    """Spearman's rho."""
    if family.singular and not family.compound:
        return float(3 * p.alpha[0] / (p.alpha[0] + 2 * p.alpha[[0, 1 + j, 1 + k]].sum()))

    def log_integrand(e: np.ndarray) -> Array:
        result = core.log_survival(np, family, p.alpha, p.theta, e)
        for margin in (j, k):
            alone = placed(e.shape[-1], (margin, e[..., margin]))
            result = result + core.log_survival_slope(np, family, p.alpha, p.theta, alone, margin)
        return result

    return 12 * _integrate(log_integrand, p, j, k) - 3


def tail_dependence(family: Family, p: Parameters, j: int = 0, k: int = 1) -> tuple[float, float]:
    """The lower and the upper coefficient.

    Only an early common shock makes both margins extreme at once, so the dependent tail is that of small exposures:
    the lower one for Pareto margins, the upper one for Burr III. It goes with the ties.
    """
    early = float(p.alpha[0] / (p.alpha[0] + max(p.alpha[1 + j], p.alpha[1 + k]))) * family.singular
    return (early, 0.0) if family.margin.increasing else (0.0, early)


@np.errstate(all="ignore")
def _integrate(log_integrand: Callable[[np.ndarray], Array], p: Parameters, j: int, k: int) -> float:
    """An integral over two exposures, on each side of the tie line in turn.

    The trapezium rule on the logarithms of the smaller exposure and of the difference converges geometrically.
    """
    fastest = p.alpha.sum() / (1.0 if p.theta is None else p.theta)
    slowest = p.alpha[0] + min(p.alpha[1 + j], p.alpha[1 + k])
    nodes = np.exp(np.arange(np.log(1e-9 / fastest), np.log(40 / slowest), _LOG_STEP))
    weights = _LOG_STEP * nodes
    blocks = np.array_split(np.arange(len(nodes)), 1 + (1 << len(p.mu)) // 256)
    total = 0.0
    for early, late in ((j, k), (k, j)):
        for block in blocks:
            smaller = nodes[block, None]
            e = placed(len(p.mu), (early, smaller), (late, smaller + nodes))
            total += weights[block] @ np.exp(log_integrand(e)) @ weights
    return float(total)
