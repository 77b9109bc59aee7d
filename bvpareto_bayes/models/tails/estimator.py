"""The maximum likelihood of one tail family, and its observed information."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.models.estimate import (
    BOUNDARY,
    NO_MAXIMUM,
    NOT_CONVERGED,
    Errors,
    Estimate,
    Finding,
    covariance_from,
    normal_draws,
)
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.models.tails.problem import TailProblem
from bvpareto_bayes.models.tails.target import TAU, XI, TailTarget
from bvpareto_bayes.numerics.differences import derivatives

_STEP, _MOST_STEPS = 1e-3, 200
_SHORTENINGS = 0.5 ** np.arange(12)[:, None]


class _Surface:
    """The log likelihood on the target's coordinates, but with ``tau``'s share of its range as a squared sine.

    That folds at the ends of the range, which makes a maximum at independence an ordinary stationary point.
    """

    def __init__(self, problem: TailProblem) -> None:
        self.target = TailTarget(problem, priors=False)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = points.copy()
        points[:, TAU] = np.clip(2 * np.log(np.abs(np.tan(points[:, TAU]))), -27, 27)
        return self.target.evaluate(points)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points)[0]

    def values(self, points: np.ndarray) -> Values:
        return self.target.parameters(self._evaluate(points)[1], np.random.default_rng(0))

    def folded(self, point: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(point)) == TAU, np.arctan(np.exp(point / 2)), point)

    def curvature(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information."""
        gradients, hessians = derivatives(self, point[None], self(point[None]), np.arange(len(point)), _STEP)
        return gradients[0], -hessians[0]


def _climb(surface: _Surface, point: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Newton's method, turned uphill and shortened: where it ends, its steps, and whether it is level."""
    for step in range(1, _MOST_STEPS + 1):
        score, information = surface.curvature(point)
        if not np.isfinite(information).all():
            break
        curvatures, axes = np.linalg.eigh(information)
        slopes = score @ axes
        lengths = np.clip(slopes / np.maximum(np.abs(curvatures), 1e-9), -1, 1)
        lengths = np.where(curvatures < -1e-3, np.copysign(np.maximum(np.abs(lengths), 0.1), slopes), lengths)
        heights = surface(trials := np.vstack([point, point + _SHORTENINGS * (axes @ lengths)]))
        point = trials[heights.argmax()]
        if heights.max() - heights[0] < 1e-9:
            return point, step, bool(slopes @ lengths < 1e-3)
    return point, step, False


@np.errstate(all="ignore")
def maximise(problem: TailProblem) -> Estimate:
    surface = _Surface(problem)
    starts = np.array([surface.folded(start) for start in surface.target.starts(32, np.random.default_rng(0))])
    starts[:, TAU] = np.linspace(0.3, 1.3, len(starts))
    point, steps, level = _climb(surface, starts[surface(starts).argmax()])
    values, findings, notes = {name: x[0] for name, x in surface.values(point[None]).items()}, [], []
    for name, xi, end in zip(problem.sample.columns, values["xi"], point[XI:TAU], strict=True):
        if xi < -1 and end < -12:
            message = f"xi[{name}] falls below -1, where the tail's end closes in on the largest value."
            findings.append(Finding(NO_MAXIMUM, f"The likelihood has no maximum: {message} Use a Bayesian fit."))
        elif xi < -0.5:
            notes.append(f"xi[{name}] is below -1/2, where intervals from the information do not hold (Smith, 1985).")
    if values["tau"] < problem.families[0].taus.lower + 1e-6:
        findings.append(
            Finding(BOUNDARY, "The estimate is on the boundary: tau is 0, so the tails show no positive dependence.")
        )
    if not (level or any(finding.status == NO_MAXIMUM for finding in findings)):
        findings.append(
            Finding(NOT_CONVERGED, "The search ended where the likelihood still slopes. Use a Bayesian fit.")
        )
    return Estimate(values, float(surface(point[None])[0]), steps, tuple(findings), tuple(notes))


def _about(problem: TailProblem, estimate: Estimate) -> tuple[_Surface, np.ndarray, np.ndarray]:
    surface = _Surface(problem)
    peak = surface.folded(surface.target.encode(estimate.values))
    return surface, peak, covariance_from(surface.curvature(peak)[1])


@np.errstate(all="ignore")
def scatter(problem: TailProblem, estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
    surface, peak, covariance = _about(problem, estimate)
    found = surface.values(points := peak + normal_draws(covariance, count, rng))
    return found if np.isfinite(points).all() else {name: x * np.nan for name, x in found.items()}


@np.errstate(all="ignore")
def standard_errors(problem: TailProblem, estimate: Estimate) -> Errors:
    """By the delta method; for ``tau`` to second order, since on the fold its slope is zero."""
    surface, peak, covariance = _about(problem, estimate)
    up, down = (flatten(surface.values(peak + sign * _STEP * np.eye(len(peak))), peak.shape) for sign in (1, -1))
    slopes = (up - down) / (2 * _STEP)
    variance = np.einsum("ik,ij,jk->k", slopes, covariance, slopes)
    variance[TAU] += ((up + down - 2 * flatten(estimate.values))[TAU, TAU] / _STEP**2 * covariance[TAU, TAU]) ** 2 / 2
    return Errors(np.sqrt(variance), np.arange(len(peak)) < XI)


def heights(problem: TailProblem) -> Callable[[Values], np.ndarray]:
    """The function that `maximise` climbs, of a batch of values."""
    target = TailTarget(problem, priors=False)
    return lambda values: target.evaluate(target.encode(values))[0]
