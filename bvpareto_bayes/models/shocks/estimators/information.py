"""Standard errors and profiles, from the actual likelihood.

Its observed information is the matrix which Louis (1982) assembles from an EM algorithm's complete and missing
information. Here the likelihood itself is differentiated, so that one routine serves every family and record.
"""

from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.models.estimate import FAR, Errors, Estimate, Profile
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.shocks.estimators.climbing import Best, Summits, climb
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, TOTAL, Landscape
from bvpareto_bayes.models.shocks.estimators.sweeps import Sweep
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.numerics.peaks import delta_method
from bvpareto_bayes.records.sample import subsample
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
    point: np.ndarray | None = None
    """The maximum, on the coordinates of a `Landscape`. With known margins it follows from the values."""

    def _about(self) -> tuple[Landscape, np.ndarray]:
        surface = Landscape(self.problem)
        return surface, surface.encode(**self.values) if self.point is None else self.point.copy()

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        """Draws about the maximum: a likely line, and a normal on the coordinates that leave it where it is."""
        surface, mode = self._about()
        _, factor, lines, weights = _uncertainty(surface, mode)
        points = rng.choice(lines, count, p=weights) + rng.standard_normal((count, factor.shape[1])) @ factor.T
        return self.problem.estimated(surface.parameters(points))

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

        modes, luck = _pieces(surface, mode) if surface.free_ratios else (mode[None], 0.0)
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
    point[surface.angles] = np.clip(mode[surface.angles], _OFF_THE_FOLD / 10, np.pi / 2 - _OFF_THE_FOLD / 10)
    point[COMMON] = min(point[COMMON], np.pi / 2 - _OFF_THE_FOLD)
    if surface.problem.family.compound:
        point[surface.theta] = max(mode[surface.theta], _OFF_THE_FOLD)
    if np.array_equal(point, mode):
        return point, covariance_factor(-surface.hessian(point, free))
    rows = surface.problem.row_likelihoods
    moves = _STEP * np.eye(surface.size)[free]
    scores = np.array([rows(surface.at(point + move)) - rows(surface.at(point - move)) for move in moves]) / (2 * _STEP)
    return point, covariance_factor(np.cov(scores, ddof=0) * scores.shape[1])


def _likely_lines(
    surface: Landscape, mode: np.ndarray, free: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Best points on lines around the mode's, weighted by the profile likelihood.

    Where the likelihood jumps with the line it has no curvature, but it still has a width. The lines are an adaptive
    importance sample, with a fixed seed; for a quadratic log likelihood their spread is the inverse information.
    """
    from scipy.special import ndtri, softmax

    size, highest, rng = len(free), surface(mode[None])[0], np.random.default_rng(0)
    count, centre, steps = 64 + 16 * size, mode[free], surface.line_steps(mode)[free]
    covariance, strata = 6 / size * steps @ steps.T, np.tile(ndtri((np.arange(count) + 0.5) / count), (size, 1))
    hessian = surface.hessian(mode, inner) if surface.margins > 3 else None
    for _ in range(_ROUNDS):
        noise = rng.permuted(strata, axis=1).T
        starts = surface.moved(mode, free, centre + 1.5 * noise @ np.linalg.cholesky(covariance).T)
        points, values, _, _ = climb(
            surface, starts, inner, tolerance=0.05, most=12 if hessian is None else 3, rival=highest, hessian=hessian
        )
        # A gap is folded at zero, so a negative one would count its mirror image twice.
        possible = (starts[:, surface.gaps] >= 0).all(axis=1) & ~surface.collapsed(points) & (values > -np.inf)
        if not possible.any():
            covariance, points, weights = covariance / 16, np.nan * mode[None], np.ones(1)
            continue
        points, weights = points[possible], softmax((values + (noise**2).sum(axis=1) / 2)[possible])
        centre, spread = weights @ points[:, free], np.cov(points[:, free].T, aweights=weights, ddof=0)
        if 1 / (weights @ weights) > count / 5 and np.all(np.diag(spread < 2 * covariance)):
            break
        covariance = spread + 0.1 * covariance
    likely = weights > 1e-6
    return points[likely], weights[likely] / weights[likely].sum()


def _pieces(surface: Landscape, mode: np.ndarray) -> tuple[np.ndarray, float]:
    """The mode, then the best points at other ratios of the scales, some just beside a row, where the jumps are.

    Also the mode's luck. Weighted by itself, a quadratic log likelihood averages a half below its maximum; one that
    jumps averages lower, and its maximum is a spike that chance has raised by the difference.
    """
    at, (_, first, second) = surface.ratios[1], surface.at(mode).alpha

    def fitted(ratios: np.ndarray) -> Summits:
        starts = surface.moved(mode, at, ratios)
        starts[:, COMMON] = np.clip(mode[COMMON], 0.2, 1.4)
        return climb(surface, starts, tolerance=0.01, most=15, rival=highest)

    highest, crossings = surface(mode[None])[0], -Sweep(Best(surface, mode), mode, 1).crossings
    moves = np.outer([-1, 1], np.minimum(np.geomspace(0.5, 64, 8) / np.sqrt(len(crossings)), 4)).ravel()
    near = np.append(moves[fitted(mode[at] + moves).values > highest - _DEPTH], moves[::8])
    grid = mode[at] + 1.6 * np.linspace(near.min(), near.max(), _LINES)
    inside = subsample(crossings[(grid[0] < crossings) & (crossings < grid[-1])], _LINES)
    # A row gains more by being led by the margin with the smaller own rate.
    points, logs, _, _ = fitted(np.append(grid, inside + np.copysign(1e-6, second - first)))
    falls = np.minimum(highest - logs[:_LINES], 50.0)
    return np.vstack([mode, points]), max(np.average(falls, weights=np.exp(-falls)) - 0.5, 0.0)
