"""Standard errors and profiles, from the actual likelihood.

Its observed information is the matrix which Louis (1982) assembles from an EM algorithm's complete and missing
information. Here the likelihood itself is differentiated, so that one routine serves every family and record.
"""

from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.models.estimate import FAR, Errors, Estimate, Profile
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.shocks.estimators.climbing import climb
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, TOTAL, Landscape
from bvpareto_bayes.models.shocks.estimators.sweeps import NUDGE
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.numerics.peaks import delta_method, derivatives
from bvpareto_bayes.samplers.mixture import covariance_factor

_OFF_THE_FOLD = 0.01
_STEP = 1e-5
_ROUNDS = 5
_LINES, _DEPTH = 64, 6.0
_SHARE_OF_LUCK = 0.5
"""Chosen by simulation, to hold the coverage from 70% to 95%. With none, 95% intervals cover as little as 90%."""
_VAGUE_SHARE = 0.25
"""A rate whose share of the total has a larger relative error may well be 0, which the log scale cannot allow."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShockEstimate(Estimate):
    problem: Geometry

    def _about(self) -> tuple[Landscape, np.ndarray]:
        surface = Landscape(self.problem)
        return surface, surface.encode(self.problem.completed(self.values))

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        """Draws about the maximum: a likely line, and a normal on the coordinates that leave it where it is."""
        surface, mode = self._about()
        _, factor, lines, weights = _uncertainty(surface, mode)
        points = lines[np.searchsorted(np.cumsum(weights)[:-1], rng.random(count))] + 0 * weights[0]
        return self.problem.estimated(
            surface.parameters(points + rng.standard_normal((count, factor.shape[1])) @ factor.T)
        )

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        if self.missing.all():
            return super().errors()
        (surface, mode), shocks = self._about(), self.problem.sample.margins + 1
        point, factor, lines, weights = _uncertainty(surface, mode)

        def measures(points: np.ndarray) -> np.ndarray:
            """The parameters, then the shocks' shares of the total rate."""
            scalars = surface.scalars(points)
            return np.hstack([scalars, scalars[:, :shocks] / np.exp(points[:, TOTAL, None])])

        se, centre, reached = delta_method(measures, point, factor), measures(mode[None])[0], measures(lines)
        # A scale and its rate vary together over orders of magnitude, so their spread is taken on the log scale.
        logged = (centre > 0) & (se < centre) & (reached > 0.05 * centre).all(axis=0)
        se = np.sqrt(se**2 + weights @ np.where(logged, centre * np.log(reached / centre), reached - centre) ** 2)
        logarithmic = np.concatenate([np.full(value.size, name != "mu") for name, value in self.values.items()])
        logarithmic[:shocks] = se[-shocks:] < _VAGUE_SHARE * centre[-shocks:]
        return Errors(se[:-shocks], logarithmic)

    @np.errstate(all="ignore")
    def profiles(self) -> list[Profile]:
        """None where the line moves in more ways than by the ratio of two scales. Pareto locations do not move."""
        surface, mode = self._about()
        if (
            self.problem.has_soft_line
            or np.isin(surface.gaps, _profiled(surface)).any()
            or (len(surface.rough) and surface.margins > 2)
        ):
            return []
        angles, free = surface.angles, surface.smooth

        # The folds of the surface become the sides of a box, where the slope does not vanish.
        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = points.copy()
            points[:, angles] = np.arcsin(np.sqrt(points[:, angles]))
            points[:, surface.theta] = np.arccosh(np.exp(points[:, surface.theta]))
            return surface(points), surface.scalars(points)

        modes, luck = _lines(surface, mode) if surface.free_ratios else (mode[None], 0.0)
        modes[:, angles] = np.sin(modes[:, angles]) ** 2
        modes[:, surface.theta] = np.log(np.cosh(modes[:, surface.theta]))
        lower, upper = np.maximum(surface.lower, modes[0] - FAR), np.minimum(surface.upper, modes[0] + FAR)
        lower[angles], upper[angles], lower[surface.theta] = 0.0, 1.0, 0.0
        return [Profile(evaluate, modes, lower[free], upper[free], free, stretch=1 + _SHARE_OF_LUCK * luck)]


def _uncertainty(surface: Landscape, mode: np.ndarray) -> tuple[np.ndarray, ...]:
    """A point and a factor of the covariance there, given the line; and weighted lines around the mode's."""
    profiled = _profiled(surface)
    inner = np.setdiff1d(surface.smooth, profiled)
    point, factor = _smooth_covariance(surface, mode, inner)
    lines = _likely_lines(surface, mode, profiled, inner) if len(profiled) else (mode[None], np.ones(1))
    return point, np.eye(surface.size)[:, inner] @ factor, *lines


def _profiled(surface: Landscape) -> np.ndarray:
    """The coordinates in which the likelihood is far from quadratic: it jumps, has kinks, or is very skew."""
    problem = surface.problem
    # Exact or finely rounded rows pin a Pareto location to one part in n, which leaves the rest unmoved.
    loose = np.any(problem.sample.steps > 3 * surface.gap_unit) or problem.family.burr
    rough = surface.rough if loose else np.setdiff1d(surface.rough, surface.gaps[~problem.loose])
    return np.append(rough, surface.slide) if surface.slides else rough


def _smooth_covariance(surface: Landscape, mode: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor of the ``free`` coordinates' covariance given the line, and the point at which it holds.

    On the boundary the likelihood still slopes, and its curvature need not be negative. The information is then
    the sum of the squares of the rows' scores, just inside.
    """
    point = mode.copy()
    point[COMMON] = np.clip(mode[COMMON], _OFF_THE_FOLD / 10, np.pi / 2 - _OFF_THE_FOLD)
    point[surface.own] = np.clip(mode[surface.own], _OFF_THE_FOLD / 10, np.pi / 2 - _OFF_THE_FOLD / 10)
    if surface.problem.family.compound:
        point[surface.theta] = max(mode[surface.theta], _OFF_THE_FOLD)
    if np.array_equal(point, mode):
        return point, covariance_factor(-derivatives(surface, point[None], surface(point[None]), free)[1][0])
    rows = surface.problem.row_likelihoods
    moves = _STEP * np.eye(surface.size)[free]
    scores = np.array([rows(surface.at(point + move)) - rows(surface.at(point - move)) for move in moves]) / (2 * _STEP)
    scores -= scores.mean(axis=1, keepdims=True)
    return point, covariance_factor(scores @ scores.T)


def _likely_lines(
    surface: Landscape, mode: np.ndarray, free: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Best points on lines around the mode's, weighted by the profile likelihood.

    Where the likelihood jumps with the line it has no curvature, but it still has a width. The lines are an adaptive
    importance sample, with a fixed seed; for a quadratic log likelihood their spread is the inverse information.
    """
    from scipy.special import ndtri

    problem = surface.problem
    size, highest = len(free), surface(mode[None])[0]
    count, rng = 64 + 16 * size, np.random.default_rng(0)
    centre, factor = mode[free], np.diag([_width(surface, mode, highest, at) for at in free])
    if surface.slides:
        factor = np.ones((1, 1))
    if not problem.family.singular:
        # The rates can take up much of a move of the line, and the jumps leave lesser modes some way off.
        factor = np.maximum(factor, np.diag(np.isin(free, surface.ratios) * 5 / np.sqrt(problem.sample.rows * size)))
    hessian, strata = None, np.tile(ndtri((np.arange(count) + 0.5) / count), (size, 1))
    if surface.margins > 3:
        hessian = derivatives(surface, mode[None], np.array([highest]), inner)[1][0]
    for _ in range(_ROUNDS):
        noise = rng.permuted(strata, axis=1).T
        starts = surface.moved(
            mode, free, np.clip(centre + 1.5 * noise @ factor.T, surface.lower[free], surface.upper[free])
        )
        points, values, _, _ = climb(
            surface, starts, inner, tolerance=0.05, most=12 if hessian is None else 3, rival=highest, hessian=hessian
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
        return mode[None], np.full(1, np.nan)
    return points[weights > 1e-6], weights[weights > 1e-6]


def _width(surface: Landscape, mode: np.ndarray, highest: float, at: int) -> float:
    """About the furthest that one coordinate can move alone before the likelihood has fallen by 3."""
    lengths = np.geomspace(1e-9, 30.0 if at in surface.gaps else 1.0, 40)
    points = np.tile(mode, (2 * len(lengths), 1))
    points[:, at] += np.r_[lengths, -lengths]
    near = (surface(points) > highest - 3).reshape(2, -1).any(axis=0)
    return float(lengths[near].max(initial=lengths[0]))


def _lines(surface: Landscape, mode: np.ndarray) -> tuple[np.ndarray, float]:
    """The mode, then the best points at other ratios of the scales, some just beside a row, where the jumps are.

    Also the mode's luck. Weighted by itself, a quadratic log likelihood averages a half below its maximum; one that
    jumps averages lower, and its maximum is a spike that chance has raised by the difference.
    """
    p, at = surface.at(mode), surface.ratios[1]
    z = (surface.problem.sample.complete - p.mu) / p.sigma
    crossings = np.log(z[:, 1] / z[:, 0])
    crossings = np.sort(crossings[np.isfinite(crossings)])

    def fitted(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = surface.moved(mode, at, mode[at] + moves)
        starts[:, COMMON] = np.clip(starts[:, COMMON], 0.2, 1.4)
        return climb(surface, starts, tolerance=0.01, most=15, rival=highest)[:2]

    highest, steps = surface(mode[None])[0], np.geomspace(0.5, 64, 8) / np.sqrt(len(z))
    coarse = np.clip(np.r_[-steps, steps], -4, 4)
    near = np.r_[coarse[fitted(coarse)[1] > highest - _DEPTH], -steps[0], steps[0]]
    low, high = 1.6 * near.min(), 1.6 * near.max()
    inside = crossings[(low < crossings) & (crossings < high)]
    if len(inside) > _LINES:
        inside = inside[np.linspace(0, len(inside) - 1, _LINES).astype(int)]
    # A row gains more by being led by the margin with the smaller own rate.
    side = 100 * NUDGE * (1 if p.alpha[1] < p.alpha[2] else -1)
    points, logs = fitted(np.r_[np.linspace(low, high, _LINES), inside + side])
    falls = np.minimum(highest - logs[:_LINES], 50.0)
    return np.vstack([mode, points]), max(np.average(falls, weights=np.exp(-falls)) - 0.5, 0.0)
