"""The log likelihood, assembled from the passes that a problem needs."""

import math

from bvpareto_bayes.models.shocks.kernels.state import Pass, State
from bvpareto_bayes.numerics.addresses import UNSET, Record, Vector
from bvpareto_bayes.numerics.compiling import helper, inline


class Likelihood(Record):
    """A pass that is not needed is left unassigned, and adds nothing."""

    exact: int = 0
    tied: int = 0
    conditioned: int = 0
    """The rows whose ties are conditioned away, less those whose entry point cancels that."""
    log_slope: float = 0.0
    """Of the exposures, where the margins are known."""
    statistics: Pass = UNSET
    compounding: Pass = UNSET
    exposures: Pass = UNSET
    rectangles: Pass = UNSET
    sides: Pass = UNSET


@inline
def untied_probability(alpha: Vector, chance: Vector) -> float:
    """Builds up ``chance[members]``, that no two of a subset of the margins tie. A subset is an integer's bits."""
    for members in range(len(chance)):
        inflow, outflow = 0.0, alpha[0]
        for j in range(len(alpha) - 1):
            if members >> j & 1:
                inflow += alpha[j + 1] * chance[members ^ (1 << j)]
                outflow += alpha[j + 1]
        several = members & (members - 1)
        chance[members] = inflow / outflow if several else 1.0
    return chance[len(chance) - 1]


@helper
def split_likelihood(s: State, rows: Likelihood) -> tuple[float, float]:
    """The log likelihood as two parts: all but the exact rows' summed hazard, and that hazard."""
    result, common = rows.log_slope + rows.statistics(s), s.alpha[0]
    hazard = common * s.sums[0]
    if rows.tied:
        result += rows.tied * math.log(common)
    if rows.exact:
        for j in range(len(s.last)):
            own = s.alpha[j + 1]
            result += s.last[j] * math.log(common + own) + s.earlier[j] * math.log(own)
            hazard += own * s.sums[j + 1]
    result += rows.compounding(s) + rows.exposures(s) + rows.rectangles(s) + rows.sides(s)
    if rows.conditioned:
        result -= rows.conditioned * math.log(untied_probability(s.alpha, s.subsets))
    return result, hazard


def log_likelihood(s: State, rows: Likelihood) -> float:
    """At the state's parameters."""
    rest, hazard = split_likelihood(s, rows)
    return rest - hazard
