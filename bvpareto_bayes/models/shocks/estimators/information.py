"""Standard errors from the observed information of the actual likelihood.

That is the matrix which Louis (1982) assembles from an EM algorithm's complete and missing information. Here the
likelihood itself is differentiated, so that one routine serves every family, rounded and censored rows included.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bvpareto_bayes.models.estimate import Errors, Estimate, Profile, covariance_factor
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.models.shocks.estimators.climbing import climb
from bvpareto_bayes.models.shocks.estimators.profiles import profiles
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, TOTAL, Surface
from bvpareto_bayes.models.shocks.estimators.values import estimated
from bvpareto_bayes.numerics.peaks import delta_method, derivatives

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_OFF_THE_FOLD = 0.01
_STEP = 1e-5
_ROUNDS = 5
_VAGUE_SHARE = 0.25
"""A rate whose share of the total has a larger relative error may well be 0, which the log scale cannot allow."""


class _Information(NamedTuple):
    """A factor of the ``inner`` coordinates' covariance at ``point``, and weighted lines around the peak's."""

    surface: Surface
    peak: np.ndarray
    inner: np.ndarray
    point: np.ndarray
    factor: np.ndarray
    lines: np.ndarray
    weights: np.ndarray

    @classmethod
    def at(cls, problem: "ShockModel", estimate: Estimate) -> "_Information":
        surface = Surface(problem)
        peak, profiled = surface.encode(problem.completed(estimate.values)), _profiled(surface)
        inner = np.setdiff1d(surface.smooth, profiled)
        lines = _likely_lines(surface, peak, profiled, inner) if len(profiled) else (peak[None], np.ones(1))
        return cls(surface, peak, inner, *_smooth_covariance(surface, peak, inner), *lines)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShockEstimate(Estimate):
    problem: "ShockModel"

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        """Draws about the maximum: a likely line, and a normal on the coordinates that leave it where it is."""
        found = _Information.at(self.problem, self)
        points = found.lines[np.searchsorted(np.cumsum(found.weights)[:-1], rng.random(count))] + 0 * found.weights[0]
        points[:, found.inner] += rng.standard_normal((count, len(found.inner))) @ found.factor.T
        return estimated(self.problem, found.surface.parameters(points))

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        shocks = self.problem.sample.margins + 1
        if self.missing.all():
            return super().errors()
        surface, peak, inner, point, factor, lines, weights = _Information.at(self.problem, self)

        def measures(points: np.ndarray) -> np.ndarray:
            """The parameters, then the shocks' shares of the total rate."""
            p = surface.parameters(points)
            return np.hstack(
                [flatten(estimated(self.problem, p), (len(points),)), p.alpha / np.exp(points[:, TOTAL, None])]
            )

        variance = delta_method(measures, point, np.eye(surface.size)[:, inner] @ factor) ** 2
        centre = measures(peak[None])[0]
        reached = measures(lines)
        # A scale and its rate vary together over orders of magnitude, so their spread is taken on the log scale.
        logged = (centre > 0) & (np.sqrt(variance) < centre) & (reached > 0.05 * centre).all(axis=0)
        variance += weights @ np.where(logged, centre * np.log(reached / centre), reached - centre) ** 2
        errors = np.sqrt(variance)
        logarithmic = np.concatenate([np.full(value.size, name != "mu") for name, value in self.values.items()])
        logarithmic[:shocks] = errors[-shocks:] < _VAGUE_SHARE * centre[-shocks:]
        return Errors(errors[:-shocks], logarithmic)

    def profiles(self) -> list[Profile]:
        return profiles(self.problem, self)


def _profiled(surface: Surface) -> np.ndarray:
    """The coordinates in which the likelihood is far from quadratic: it jumps, has kinks, or is very skew."""
    problem = surface.problem
    # Exact or finely rounded rows pin a Pareto location to one part in n, which leaves the rest unmoved.
    loose = np.any(problem.sample.steps > 3 * surface.gap_unit) or "c" in problem.family.extras
    rough = surface.rough if loose else np.setdiff1d(surface.rough, surface.gaps[~problem.loose])
    return np.append(rough, surface.slide) if surface.slides else rough


def _smooth_covariance(surface: Surface, peak: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor of the ``free`` coordinates' covariance given the line, and the point at which it holds.

    On the boundary the likelihood still slopes, and its curvature need not be negative. The information is then
    the sum of the squares of the rows' scores, just inside.
    """
    point = peak.copy()
    point[COMMON] = np.clip(peak[COMMON], _OFF_THE_FOLD / 10, np.pi / 2 - _OFF_THE_FOLD)
    point[surface.own] = np.clip(peak[surface.own], _OFF_THE_FOLD / 10, np.pi / 2 - _OFF_THE_FOLD / 10)
    if surface.problem.family.compound:
        point[surface.theta] = max(peak[surface.theta], _OFF_THE_FOLD)
    if np.array_equal(point, peak):
        return point, covariance_factor(-derivatives(surface, point[None], surface(point[None]), free)[1][0])
    rows = surface.problem.row_likelihoods
    moves = _STEP * np.eye(surface.size)[free]
    scores = np.array([rows(surface.at(point + move)) - rows(surface.at(point - move)) for move in moves]) / (2 * _STEP)
    scores -= scores.mean(axis=1, keepdims=True)
    return point, covariance_factor(scores @ scores.T)


def _likely_lines(
    surface: Surface, peak: np.ndarray, free: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Best points on lines around the peak's, weighted by the profile likelihood.

    Where the likelihood jumps with the line it has no curvature, but it still has a width. The lines are an adaptive
    importance sample, with a fixed seed; for a quadratic log likelihood their spread is the inverse information.
    """
    problem = surface.problem
    size, height = len(free), surface(peak[None])[0]
    count, rng = 64 + 16 * size, np.random.default_rng(0)
    centre, factor = peak[free], np.diag([_width(surface, peak, height, at) for at in free])
    if surface.slides:
        factor = np.ones((1, 1))
    if not problem.family.singular:
        # The rates can take up much of a move of the line, and the jumps leave lesser peaks some way off.
        factor = np.maximum(factor, np.diag(np.isin(free, surface.ratios) * 5 / np.sqrt(problem.sample.rows * size)))
    hessian = None
    if surface.margins > 3:
        hessian = derivatives(surface, peak[None], np.array([height]), inner)[1][0]
    for _ in range(_ROUNDS):
        noise = _stratified_normal(count, size, rng)
        starts = np.tile(peak, (count, 1))
        starts[:, free] = np.clip(centre + 1.5 * noise @ factor.T, surface.lower[free], surface.upper[free])
        starts[:, surface.scale] -= (starts - peak)[:, surface.ratios].mean(axis=1)
        points, values, _, _ = climb(
            surface, starts, inner, tolerance=0.05, most=12 if hessian is None else 3, rival=height, hessian=hessian
        )
        # A gap is folded at zero, so a negative one would count its mirror image twice.
        possible = (starts[:, surface.gaps] >= 0).all(axis=1) & ~surface.collapsed(points) & (values > -np.inf)
        if not possible.any():
            factor = factor / 4
            continue
        logs = np.where(possible, values + (noise**2).sum(axis=1) / 2, -np.inf)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        centre = weights @ points[:, free]
        offsets = points[:, free] - centre
        spread, before = (offsets.T * weights) @ offsets, factor @ factor.T
        if 1 / (weights @ weights) > count / 5 and np.all(np.diag(spread) < 2 * np.diag(before)):
            break
        factor = np.linalg.cholesky(spread + 0.1 * before)
    if not possible.any():
        return peak[None], np.full(1, np.nan)
    return points[weights > 1e-6], weights[weights > 1e-6]


def _stratified_normal(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.special import ndtri

    return rng.permuted(np.tile(ndtri((np.arange(count) + 0.5) / count), (size, 1)), axis=1).T


def _width(surface: Surface, peak: np.ndarray, height: float, at: int) -> float:
    """About the furthest that one coordinate can move alone before the likelihood has fallen by 3."""
    lengths = np.geomspace(1e-9, 30.0 if at in surface.gaps else 1.0, 40)
    points = np.tile(peak, (2 * len(lengths), 1))
    points[:, at] += np.r_[lengths, -lengths]
    near = (surface(points) > height - 3).reshape(2, -1).any(axis=0)
    return float(lengths[near].max(initial=lengths[0]))
