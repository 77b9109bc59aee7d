"""What every estimator returns, and the settings of those that iterate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.problem import ShockProblem

CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM = "converged", "boundary", "not converged", "no maximum"
STATUSES = (CONVERGED, BOUNDARY, NOT_CONVERGED, NO_MAXIMUM)
"""From the best to the worst."""

Values = dict[str, np.ndarray]


class Stopping(NamedTuple):
    """An iteration stops once it is within ``tol`` of its limit, or after ``max_iter`` steps."""

    tol: float = 1e-7
    max_iter: int = 20_000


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
        For Lomax samples, the groups without a maximum.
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


def estimated(model: ShockProblem, p: Parameters) -> Values:
    """The parameters that the model leaves open, with any batch axes."""
    return {name: np.array(getattr(p, name), dtype=float) for name in model.sizes}


def flatten(values: Values) -> np.ndarray:
    """The parameters along one last axis, in the order of `components`."""
    batch = values["alpha"].shape[:-1]
    return np.concatenate([value.reshape(*batch, -1) for value in values.values()], axis=-1)


def components(model: ShockProblem | LomaxProblem) -> tuple[np.ndarray, list[str]]:
    """Each scalar's parameter, and its label as in a posterior's summary."""
    pairs = [
        (name, label)
        for name, dims in model.dims.items()
        for label in ([f"{name}[{item}]" for item in model.coords[dims[0]]] if dims else [name])
    ]
    return np.array([name for name, _ in pairs]), [label for _, label in pairs]


def boundaries(model: ShockProblem, p: Parameters, within: float) -> tuple[Finding, ...]:
    """The edges of the parameter space that ``p`` is ``within`` a relative distance of."""
    labels = components(model)[1]
    # An own rate is compared with its margin's whole rate, since margins on different scales differ without limit.
    shares = np.r_[p.alpha[0] / (p.alpha[0] + p.alpha[1:].min()), p.alpha[1:] / (p.alpha[0] + p.alpha[1:])]
    messages = []
    if shares[0] < within:
        messages.append(f"{labels[0]} is 0, so the data show no common shock")
    if vanished := [labels[j] for j in np.flatnonzero(shares[1:] < within) + 1]:
        rest = ", and only their ratios matter" if len(vanished) == model.sample.margins else ""
        messages.append(f"{' and '.join(vanished)} tend{'s' * (len(vanished) == 1)} to 0{rest}")
    if p.theta is not None and p.theta > 1 - within:
        messages.append("theta is 1, so the data show no compounding")
    return tuple(Finding(BOUNDARY, f"The estimate is on the boundary: {message}.") for message in messages)
