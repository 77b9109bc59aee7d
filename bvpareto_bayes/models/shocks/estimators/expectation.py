"""The E-step that every EM algorithm for the shock models shares.

Had each row shown which shocks struck it, a shock's rate would be estimated by its strikes over its exposure. The
E-step gives the expectations of both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.family import Family


class Counts(NamedTuple):
    """The tied rows; and for each margin, the untied rows in which it is last, and the rows in which it is earlier."""

    tied: float
    last: np.ndarray
    earlier: np.ndarray

    @classmethod
    def of(cls, top: np.ndarray) -> "Counts":
        """From the marks on each row's last margins."""
        tied = top.sum(axis=1) > 1
        return cls(float(tied.sum()), (top & ~tied[:, None]).sum(axis=0), len(top) - top.sum(axis=0))

    @classmethod
    def expected(cls, alpha: np.ndarray, rows: int) -> "Counts":
        """Their expectations, for two margins with ties kept."""
        first = rows * alpha / alpha.sum()
        return cls(first[0], first[:0:-1], first[1:])


@dataclass(frozen=True, eq=False)
class Exposures:
    """Each shock's exposure in each row, of shape ``(shocks, rows)``; the counts; and which rows are tied."""

    values: np.ndarray
    counts: Counts
    tied: np.ndarray | bool = False

    @cached_property
    def totals(self) -> np.ndarray:
        return self.values.sum(axis=1)


class Expectation(NamedTuple):
    """Each shock's expected strikes and exposure; and the expected rows, and geometric copies behind them."""

    strikes: np.ndarray
    exposure: np.ndarray
    rows: float
    copies: float

    @property
    def rates(self) -> np.ndarray:
        """The M-step."""
        return self.strikes / self.exposure


def expect(
    family: Family, alpha: np.ndarray, theta: float | None, data: Exposures, tie_exposure: float | None = None
) -> Expectation:
    """The E-step. A ``tie_exposure`` replaces the exact expected exposure of a tie that Block-Basu data lack."""
    counts, rows = data.counts, float(data.values.shape[1])
    by_common = counts.last * alpha[0] / (alpha[0] + alpha[1:])
    strikes = np.empty(len(alpha))
    strikes[0], strikes[1:] = counts.tied + by_common.sum(), counts.earlier + counts.last - by_common
    if theta is None:
        exposure, copies = data.totals, rows
    else:
        # Given a row, N has weights N ** k * odds ** N, where k is the number of strikes that the row shows.
        hazard = alpha @ data.values
        odds, rest = (1 - theta) * np.exp(-hazard), theta - (1 - theta) * np.expm1(-hazard)
        each = np.where(data.tied, 1 + odds, (1 + odds * (4 + odds)) / (1 + odds)) / rest
        exposure, copies = data.values @ each, each.sum()
    if not family.singular:
        # The rows are those left of a singular sample. Each lost tie had E[N] = 1 / theta and E[N e] = 1 / sum(alpha).
        lost = rows * alpha[0] / alpha[1:].sum()
        strikes[0] += lost
        exposure = exposure + lost * (1 / alpha.sum() if tie_exposure is None else tie_exposure)
        rows, copies = rows + lost, copies + lost / (theta or 1.0)
    return Expectation(strikes, exposure, rows, copies)
