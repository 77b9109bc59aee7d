"""Two searches that keep their best point in one record.

Newton's method works on many points at once, with derivatives by central differences. For likelihoods with kinks and
steep ramps there is the evolution strategy with covariance matrix adaptation, by the rank-mu update alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bvpareto_bayes.models.shocks.estimators.surface import Landscape
from bvpareto_bayes.numerics.peaks import STEP, derivatives

# Each trial caps the step along every eigenvector, then shortens it: a flat direction cannot spoil the steep ones.
_CAPS = np.array([2.0, 0.4, 0.05, 0.004, 1e-4])[:, None]
_SHORTENINGS = np.array([1.0, 1.0, 0.7, 0.3, 0.1])[:, None]
_GENERATIONS = 600

FEW_MARGINS = 4
"""With more margins a fit on one line costs too much to sweep, and the evolution strategy works alone and roughly."""


class Summits(NamedTuple):
    """Where each climb ended, how high, whether it had levelled off, and the Newton steps of all together."""

    points: np.ndarray
    values: np.ndarray
    level: np.ndarray
    steps: int


def climb(
    surface: Landscape,
    starts: np.ndarray,
    free: np.ndarray | None = None,
    *,
    tolerance: float = 1e-10,
    most: int = 200,
    rival: float = -np.inf,
    hessian: np.ndarray | None = None,
) -> Summits:
    """Climb from each start over the ``free`` coordinates, by default the smooth ones. No step goes down.

    A climb ends when a step gains less than ``tolerance``, or a thousandth of what it lacks of the ``rival``'s value.
    A given ``hessian`` serves at every point, which makes the cost of a step linear in the coordinates.
    """
    free = surface.smooth if free is None else free
    points, lower, upper = starts.copy(), surface.lower[free], surface.upper[free]
    values, level, steps = surface(points), np.zeros(len(points), dtype=bool), 0
    active = np.flatnonzero(values > -np.inf)
    for _ in range(most):
        if not len(active):
            break
        here, logs, each = points[active], values[active], np.arange(len(active))
        if hessian is None:
            gradients, hessians = derivatives(surface, here, logs, free)
        else:
            moves = STEP * np.eye(surface.size)[free]
            gradients = np.transpose([surface(here + move) - surface(here - move) for move in moves]) / (2 * STEP)
            hessians = np.tile(hessian, (len(here), 1, 1))
        defined = np.isfinite(hessians).all(axis=(1, 2)) & np.isfinite(gradients).all(axis=1)
        moving = here[:, free]
        held = ((moving <= lower) & (gradients < 0)) | ((moving >= upper) & (gradients > 0)) | ~defined[:, None]
        gradients[held] = 0.0
        hessians = np.where(held[:, None] | held[:, :, None], -np.eye(len(free)), hessians)
        curvatures, axes = np.linalg.eigh(-hessians)
        slopes = (gradients[:, None] @ axes)[:, 0]
        newton = slopes / np.maximum(np.abs(curvatures), 1e-9)
        # On a fold the slope is zero by symmetry, even where the likelihood rises away from it.
        lengths = np.where(curvatures < -1e-3, np.copysign(np.maximum(np.abs(newton), 0.1), slopes), newton)
        moves = (np.clip(lengths[:, None], -_CAPS, _CAPS) * _SHORTENINGS) @ axes.transpose(0, 2, 1)
        trials = np.repeat(here[:, None], len(_CAPS), axis=1)
        trials[:, :, free] = np.clip(moving[:, None] + moves, lower, upper)
        reached = surface(trials.reshape(-1, surface.size)).reshape(len(active), -1)
        best = reached.argmax(axis=1)
        gains = reached[each, best] - logs
        rose = gains > 0
        points[active[rose]], values[active[rose]] = trials[each, best][rose], reached[each, best][rose]
        steps += len(active)

        ended = gains < tolerance + 1e-15 * np.abs(logs) + 1e-3 * np.maximum(rival - values[active], 0.0)
        promised = (slopes * np.clip(newton, -1, 1)).sum(axis=1)
        level[active] = ended & defined & (promised < 1e-3 + tolerance)
        active = active[~ended]
    return Summits(surface.unfolded(points), values, level, steps)


class Best:
    """The highest point so far. One that is falling into a spike counts only until another is found."""

    def __init__(self, surface: Landscape, point: np.ndarray) -> None:
        self.surface, self.point, self.value = surface, point, -np.inf
        self.steps, self._regular = 0, False

    def offer(self, points: np.ndarray, values: np.ndarray) -> None:
        regular = ~self.surface.collapsed(points) & (values > -np.inf)
        best = np.lexsort((values, regular))[-1]
        if (regular[best], values[best]) > (self._regular, self.value):
            self.point, self.value, self._regular = points[best].copy(), values[best], regular[best]

    def climb(self, starts: np.ndarray, free: np.ndarray | None = None, *, roughly: bool = False) -> Summits:
        """`climb`, keeping the best; ``roughly`` spares the effort on points that cannot win."""
        effort: dict = {"tolerance": 1e-4, "most": 40, "rival": self.value} if roughly else {}
        summits = climb(self.surface, starts, free, **effort)
        self.steps += summits.steps
        self.offer(summits.points, summits.values)
        return summits


def evolve(record: Best, start: np.ndarray, width: float = 1.0, seed: int = 0) -> bool:
    """Search over every free coordinate, at first by steps about ``width`` standard errors long; whether that settled.

    It has when the better half of a brood hardly differ. The seed is fixed, so that one sample has one estimate.
    """
    surface, rng, brood = record.surface, np.random.default_rng(seed), 32 if record.surface.margins == 2 else 128
    free, settled = np.append(surface.smooth, surface.rough), 1e-6 if surface.margins <= FEW_MARGINS else 0.05
    curvatures, axes = np.linalg.eigh(np.nan_to_num(surface.hessian(start, surface.smooth), posinf=0.0, neginf=0.0))
    across = surface.line_steps(start)[np.ix_(surface.rough, surface.rough)]
    basis, size = width * block_diag(axes / np.sqrt(np.maximum(np.abs(curvatures), 4.0)), across), len(free)

    weights = np.log((brood // 2 + 0.5) / np.arange(1, brood // 2 + 1))
    weights /= weights.sum()
    parents = 1 / (weights @ weights)
    learning = min(2 * (parents - 2) / ((size + 2) ** 2 + parents), 0.6)
    memory = (parents + 2) / (size + parents + 5)
    points, centre, path = np.tile(start, (brood, 1)), start[free], 0.0
    for _ in range(_GENERATIONS):
        noise = rng.standard_normal((brood, size))
        wanted = centre + noise @ basis.T
        points[:, free] = np.clip(wanted, surface.lower[free], surface.upper[free])
        values = surface(points)
        record.offer(surface.unfolded(points), values)
        record.steps += 1
        # The penalty keeps the centre from wandering outside the box, where the clipped likelihood is flat.
        order = np.argsort(((wanted - points[:, free]) ** 2).sum(axis=1) - values)[: len(weights)]
        if np.ptp(values[order]) < settled + 1e-14 * abs(record.value):
            return True
        chosen = noise[order]
        shift = weights @ chosen
        centre = centre + basis @ shift
        path = (1 - memory) * path + np.sqrt(memory * (2 - memory) * parents) * shift
        stretch, axes = np.linalg.eigh((1 - learning) * np.eye(size) + learning * (chosen.T * weights) @ chosen)
        growth = np.exp(min(memory / (2 + 2 * memory) * (path @ path / size - 1), 0.5))
        basis = growth * basis @ (axes * np.sqrt(stretch)) @ axes.T
    return False
