"""The log likelihood, assembled from the passes over the rows that a model needs; and the state that they share."""

import math
from collections.abc import Callable
from typing import Self

import numba
import numpy as np

from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import helper, inline
from bvpareto_bayes.numerics.elementary import LOG2, exponent, log, mantissa

ONE = (1.0, 0)
"""An empty product, as a mantissa and a power of two. A sum of logs is kept so, which spares all but one of them."""


# Numba inlines it before compiling, so that its caller may reorder the product.
@numba.njit(inline="always")
def times(product: tuple[float, int], y: float) -> tuple[float, int]:
    return product[0] * mantissa(y), product[1] + exponent(y)


@inline
def log_of(product: tuple[float, int]) -> float:
    return math.log(product[0]) + LOG2 * product[1]


class State(Record):
    """Each thread has its own. The rows themselves are only read, and shared."""

    # The parameters being evaluated. The common shock comes first in `alpha` and in `sums`.
    alpha: Vector
    mu: Vector
    sigma: Vector
    theta: float
    c: float
    # The exact rows' sufficient statistics, given the margins: each shock's summed cumulative hazard, and how
    # often each margin is its row's last or an earlier one.
    sums: Vector
    last: Vector
    earlier: Vector
    # The rectangles' sides as cumulative hazards, with one row for each margin.
    lower: Matrix
    width: Matrix
    # Work space: a block of rows' largest values and whose they are, and a number for each subset of the margins.
    top: Vector
    leader: Vector
    subsets: Vector

    def fork(self) -> Self:
        """A copy for another thread."""
        copy = self.replace()
        for name, kind in State.__annotations__.items():
            if kind is not float:
                own = scratch(*getattr(self, name).shape)
                own[...] = getattr(self, name)
                setattr(copy, name, own)
        return copy


Pass = Callable[[State], float]
"""Returns its rows' term of the log likelihood, and may leave statistics in the state for later passes."""


class Passes(Record):
    """A pass that is not needed is left unassigned, and adds nothing."""

    exact: int = 0
    tied: int = 0
    conditioned: int = 0
    """The rows whose ties are conditioned away, less those whose entry point cancels that."""
    log_slope: float = 0.0
    """Of the cumulative hazards, where the margins are known."""
    statistics: Pass = UNSET

    compounding: Pass = UNSET
    cumulative_hazards: Pass = UNSET
    rectangles: Pass = UNSET
    sides: Pass = UNSET


@inline
def untied_probability(alpha: Vector, untied: Vector) -> float:
    """Builds up ``untied[members]``, that no two of a subset of the margins tie. A subset is an integer's bits."""
    for members in range(len(untied)):
        inflow, outflow = 0.0, alpha[0]
        for j in range(len(alpha) - 1):
            if members >> j & 1:
                inflow += alpha[j + 1] * untied[members ^ (1 << j)]
                outflow += alpha[j + 1]
        several = members & (members - 1)
        untied[members] = inflow / outflow if several else 1.0
    return untied[len(untied) - 1]


class Untied(Record):
    """The factors of some rows' rates, by shock and row; and room for one row's rates."""

    of_alpha: Matrix
    alpha: Vector


def untied_by_row(s: State, rows: Untied) -> float:
    """What conditioning the ties away adds, where each row has its own rates."""
    factors, alpha, total = rows.of_alpha, rows.alpha, 0.0
    if len(alpha) == 3:
        for i in range(factors.shape[1]):
            total += log(1 + s.alpha[0] * factors[0, i] / (s.alpha[1] * factors[1, i] + s.alpha[2] * factors[2, i]))
        return total
    for i in range(factors.shape[1]):
        for j in range(len(alpha)):
            alpha[j] = s.alpha[j] * factors[j, i]
        total -= math.log(untied_probability(alpha, s.subsets))
    return total


@helper
def split_likelihood(s: State, rows: Passes) -> tuple[float, float]:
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
    result += rows.compounding(s) + rows.cumulative_hazards(s) + rows.rectangles(s) + rows.sides(s)
    if rows.conditioned:
        result -= rows.conditioned * math.log(untied_probability(s.alpha, s.subsets))
    return result, hazard


class Sets(Record):
    """Many sets of parameters, for optimisers."""

    rows: Passes
    state: State
    # One row for each set. A family without theta or c leaves them empty.
    alpha: Matrix = UNSET
    mu: Matrix = UNSET
    sigma: Matrix = UNSET
    theta: Vector = UNSET
    c: Vector = UNSET
    values: Vector = UNSET


def evaluate_sets(sets: Sets) -> float:
    s = sets.state
    for i in range(len(sets.values)):
        s.alpha, s.mu, s.sigma = sets.alpha[i], sets.mu[i], sets.sigma[i]
        s.theta, s.c = sets.theta[i] if len(sets.theta) else 1.0, sets.c[i] if len(sets.c) else 1.0
        rest, hazard = split_likelihood(s, sets.rows)
        sets.values[i] = rest - hazard if abs(rest - hazard) < np.inf else -np.inf
    return 0.0
