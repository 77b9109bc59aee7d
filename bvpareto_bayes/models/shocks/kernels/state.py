"""What the passes over the rows read and write for one set of parameters."""

from collections.abc import Callable
from typing import Self

from bvpareto_bayes.numerics.addresses import Matrix, Record, Vector, scratch


class State(Record):
    """Each thread has its own. The rows themselves are only read, and shared."""

    # The parameters being evaluated. The common shock comes first in `alpha` and in `sums`.
    alpha: Vector
    mu: Vector
    sigma: Vector
    theta: float
    c: float
    # The exact rows' sufficient statistics, given the margins: each shock's summed exposure, and how often each
    # margin is its row's last or an earlier one.
    sums: Vector
    last: Vector
    earlier: Vector
    # The rectangles' sides as exposures, with one row for each margin.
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
