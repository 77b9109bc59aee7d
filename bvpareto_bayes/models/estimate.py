"""What every estimator returns, and the settings of those that iterate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Values, flatten

DIRECT = "direct"
"""The estimator that every model has: a search for the maximum of its likelihood."""

CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM = "converged", "boundary", "not converged", "no maximum"
STATUSES = (CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM)
"""From the best to the worst."""

FAR = 16.0
"""How far a profile is followed from the estimate: in a parameter's logarithm, or in standard errors."""


class Stopping(NamedTuple):
    """An iteration stops once it is within ``tol`` of its limit, or after ``max_iter`` steps."""

    tol: float = 1e-7
    max_iter: int = 20_000


class Finding(NamedTuple):
    """A reason for a status other than `CONVERGED`."""

    status: str
    message: str


class Errors(NamedTuple):
    """Each scalar's standard error (NaN where there is none), and whether its logarithm is the more nearly normal."""

    se: np.ndarray
    logarithmic: np.ndarray


class Profile(NamedTuple):
    """The log likelihood of one independent part of a model about its maximum, on coordinates of its choosing.

    Attributes
    ----------
    evaluate
        For points, one a row: the log likelihoods, and the values of the part's ``scalars``.
    modes
        The maximum; then, where the likelihood jumps, the best points on other smooth pieces of it.
    free
        The coordinates that move within one piece, between ``lower`` and ``upper``.
    scalars
        Places among the model's components.
    stretch
        The factor by which the jumps inflate the likelihood ratio statistic.
    """

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    modes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray | slice = np.s_[:]
    scalars: np.ndarray | slice = np.s_[:]
    stretch: float = 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where an estimator ended. A subclass that knows the likelihood about there says how uncertain that is.

    Attributes
    ----------
    values
        The estimated parameters. Where there is no maximum, a point far along the way to the supremum.
    maximises
        Whether the estimator aims at the maximum of the likelihood, so that the observed information describes it.
    trace
        The log likelihood at the start and after each step, for iterations that never lower it.
    absent
        Where the sample has groups, those without a maximum.
    """

    values: Values
    loglik: float
    n_iter: int
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    maximises: bool = True
    trace: np.ndarray = field(default_factory=lambda: np.empty(0))
    absent: np.ndarray | None = None

    @property
    def status(self) -> str:
        return max((finding.status for finding in self.findings), key=STATUSES.index, default=CONVERGED)

    @property
    def missing(self) -> np.ndarray:
        """Which entries of `flatten` stand for no estimate."""
        if self.absent is not None:
            return np.tile(self.absent, len(self.values))
        return np.full(len(flatten(self.values)), self.status == NO_MAXIMUM)

    @property
    def reported(self) -> np.ndarray:
        """The flattened values, with NaN for those that are `missing`."""
        return np.where(self.missing, np.nan, flatten(self.values))

    def errors(self) -> Errors:
        """Those of a maximum, from the observed information."""
        return Errors(np.full(len(self.missing), np.nan), np.ones(len(self.missing), dtype=bool))

    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        """Draws about a maximum with the spread that `errors` gives; NaN where the information gives none."""
        return {name: np.full((count, *np.shape(value)), np.nan) for name, value in self.values.items()}

    def profiles(self) -> Sequence[Profile]:
        """The likelihood about a maximum, for the components that have a profile."""
        return ()
