"""Marshall-Olkin estimators that keep each column's own fit, and choose only the common shock's share of it.

They are those of Asimit, Furman and Vernic (2016).
"""

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import Estimate
from bvpareto_bayes.models.shocks.estimators.margins import Margins
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.numerics.roots import root

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


Matching = Callable[[np.ndarray, np.ndarray], float]
"""The common rate that matches a coefficient, from two columns and their tail indices."""

_SHORT_OF_ALL = 1 - 1e-12


def pearson(pair: np.ndarray, rates: np.ndarray) -> float:
    if rates.min() <= 2:
        raise MethodError(
            f"Pearson's coefficient needs tail indices above 2, and a column has {rates.min():.3g}. "
            "Use method='moments-kendall' or 'moments-spearman'."
        )
    scaled = max(np.corrcoef(pair)[0, 1], 0.0) * np.sqrt(np.prod(rates / (rates - 2)))
    return float(scaled * (rates.sum() - 2) / (1 + scaled))


def spearman(pair: np.ndarray, rates: np.ndarray) -> float:
    from scipy.stats import rankdata

    rho = max(np.corrcoef(rankdata(pair, axis=1))[0, 1], 0.0)
    return float(2 * rates.sum() * rho / (3 + rho))


def kendall(pair: np.ndarray, rates: np.ndarray) -> float:
    from scipy.stats import kendalltau

    tau = max(kendalltau(*pair).statistic, 0.0)
    return float(rates.sum() * tau / (1 + tau))


def by_moments(problem: "ShockModel", matching: Matching) -> Estimate:
    """The common rate that matches a coefficient of dependence, averaged over the pairs of columns."""

    def common(margins: Margins, sigma: np.ndarray, rates: np.ndarray) -> float:
        pairs = (list(pair) for pair in combinations(range(len(rates)), 2))
        return float(np.mean([matching(margins.excess[pair], rates[pair]) for pair in pairs]))

    return _with_common(problem, common)


def marginal_then_joint(problem: "ShockModel") -> Estimate:
    """The common rate that maximises the joint likelihood, with each column's own tail index held."""

    def common(margins: Margins, sigma: np.ndarray, rates: np.ndarray) -> float:
        data = margins.exposures(sigma)
        counts, saved = data.counts, data.totals[1:].sum() - data.totals[0]

        def slope(rate: np.ndarray) -> np.ndarray:
            return counts.tied / rate + saved - (counts.earlier / (rates - rate)).sum()

        low, high = 1e-14 * rates.min(), _SHORT_OF_ALL * rates.min()
        found = float(root(slope, low, high, xtol=low))
        return found if found > low else 0.0

    return _with_common(problem, common)


@np.errstate(all="ignore")
def _with_common(problem: "ShockModel", choose: Callable[[Margins, np.ndarray, np.ndarray], float]) -> Estimate:
    margins = Margins(problem)
    sigma, findings = margins.fitted
    rates = margins.rates(sigma)
    common = min(choose(margins, sigma, rates), _SHORT_OF_ALL * rates.min())
    return margins.estimate(Parameters(np.r_[common, rates - common], margins.mu, sigma), 0, findings, 1e-9)
