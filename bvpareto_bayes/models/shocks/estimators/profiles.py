"""The likelihood of a shock model about its maximum, for profile likelihood intervals."""

from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.estimate import FAR, Estimate, Profile
from bvpareto_bayes.models.parameters import flatten
from bvpareto_bayes.models.shocks.estimators.climbing import climb
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, Surface
from bvpareto_bayes.models.shocks.estimators.sweeps import NUDGE
from bvpareto_bayes.models.shocks.estimators.values import estimated

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_LINES, _DEPTH = 64, 6.0
_SHARE_OF_LUCK = 0.5
"""Chosen by simulation, to hold the coverage from 70% to 95%. With none, 95% intervals cover as little as 90%."""


@np.errstate(all="ignore")
def profiles(problem: "ShockModel", estimate: Estimate) -> list[Profile]:
    """None where the line moves in more ways than by the ratio of two scales. Pareto locations stay where they are."""
    surface = Surface(problem)
    loose = "c" in problem.family.extras or problem.loose.any() or np.any(problem.sample.steps > 3 * surface.gap_unit)
    if problem.has_soft_line or (surface.free_gaps and loose) or (len(surface.rough) and surface.margins > 2):
        return []
    peak, angles = surface.encode(problem.completed(estimate.values)), slice(COMMON, surface.margins + 1)

    # The folds of the surface become the sides of a box, where the slope does not vanish.
    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = points.copy()
        points[:, angles] = np.arcsin(np.sqrt(points[:, angles]))
        points[:, surface.theta] = np.arccosh(np.exp(points[:, surface.theta]))
        return surface(points), flatten(estimated(problem, surface.parameters(points)), (len(points),))

    peaks, luck = _lines(surface, peak) if surface.free_ratios else (peak[None], 0.0)
    peaks[:, angles] = np.sin(peaks[:, angles]) ** 2
    peaks[:, surface.theta] = np.log(np.cosh(peaks[:, surface.theta]))
    lower, upper = np.maximum(surface.lower, peaks[0] - FAR), np.minimum(surface.upper, peaks[0] + FAR)
    lower[angles], upper[angles], lower[surface.theta] = 0.0, 1.0, 0.0
    free = surface.smooth
    return [
        Profile(
            evaluate,
            np.arange(len(estimate.reported)),
            peaks,
            free,
            lower[free],
            upper[free],
            1 + _SHARE_OF_LUCK * luck,
        )
    ]


def _lines(surface: Surface, peak: np.ndarray) -> tuple[np.ndarray, float]:
    """The peak, then the best points at other ratios of the scales, some just beside a row, where the jumps are.

    Also the peak's luck. Weighted by itself, a quadratic log likelihood averages a half below its maximum; one that
    jumps averages lower, and its maximum is a spike that chance has raised by the difference.
    """
    p, at = surface.at(peak), surface.ratios[1]
    z = (surface.problem.sample.complete - p.mu) / p.sigma
    crossings = np.log(z[:, 1] / z[:, 0])
    crossings = np.sort(crossings[np.isfinite(crossings)])

    def fitted(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.tile(peak, (len(moves), 1))
        starts[:, at] += moves
        starts[:, surface.scale] -= moves / 2
        starts[:, COMMON] = np.clip(starts[:, COMMON], 0.2, 1.4)
        return climb(surface, starts, tolerance=0.01, most=15, rival=height)[:2]

    height, steps = surface(peak[None])[0], np.geomspace(0.5, 64, 8) / np.sqrt(len(z))
    coarse = np.clip(np.r_[-steps, steps], -4, 4)
    near = np.r_[coarse[fitted(coarse)[1] > height - _DEPTH], -steps[0], steps[0]]
    low, high = 1.6 * near.min(), 1.6 * near.max()
    inside = crossings[(low < crossings) & (crossings < high)]
    if len(inside) > _LINES:
        inside = inside[np.linspace(0, len(inside) - 1, _LINES).astype(int)]
    # A row gains more by being led by the margin with the smaller own rate.
    side = 100 * NUDGE * (1 if p.alpha[1] < p.alpha[2] else -1)
    points, heights = fitted(np.r_[np.linspace(low, high, _LINES), inside + side])
    falls = np.minimum(height - heights[:_LINES], 50.0)
    return np.vstack([peak, points]), max(np.average(falls, weights=np.exp(-falls)) - 0.5, 0.0)
