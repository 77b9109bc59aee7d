"""What every estimator returns, and the settings of those that iterate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Values, flatten

DIRECT = "direct"
"""The estimator that every model has: a search for the maximum of its likelihood."""

CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM = "converged", "boundary", "not converged", "no maximum"
STATUSES = (CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM)
"""From the best to the worst."""


class Stopping(NamedTuple):
    """An iteration stops once it is within ``tol`` of its limit, or after ``max_iter`` steps."""

    tol: float
    max_iter: int


class Finding(NamedTuple):
    """A reason for a status other than `CONVERGED`."""

    status: str
    message: str


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where an estimator ended.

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


class Errors(NamedTuple):
    """Each scalar's standard error (NaN where there is none), and whether its logarithm is the more nearly normal."""

    se: np.ndarray
    logarithmic: np.ndarray


def covariance_from(information: np.ndarray) -> np.ndarray:
    """The inverse of an information matrix; NaN unless that is positive definite."""
    if np.isfinite(information).all():
        values, axes = np.linalg.eigh(information)
        if values[0] > 1e-14 * values[-1]:
            return (axes / values) @ axes.T
    return np.full(information.shape, np.nan)


def normal_draws(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws about zero, one a row; NaN if the covariance is."""
    factor = np.linalg.cholesky(covariance) if np.isfinite(covariance).all() else covariance
    return rng.standard_normal((count, len(factor))) @ factor.T
