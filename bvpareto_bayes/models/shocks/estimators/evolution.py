"""A search without derivatives, for likelihoods with kinks and steep ramps.

It is the evolution strategy with covariance matrix adaptation, by the rank-mu update alone.
"""

import numpy as np

from bvpareto_bayes.models.shocks.estimators.climbing import Record

_GENERATIONS = 600


def evolve(
    record: Record, start: np.ndarray, free: np.ndarray, basis: np.ndarray, brood: int, seed: int, settled: float
) -> bool:
    """Search around ``start``, at first by normal steps along the columns of ``basis``; whether the search settled.

    It has settled when the better half of a brood differ by less than ``settled``. The seed is fixed, so that one
    sample has one estimate.
    """
    surface, size, rng = record.surface, len(free), np.random.default_rng(seed)
    weights = np.log(brood // 2 + 0.5) - np.log(np.arange(1, brood // 2 + 1))
    weights /= weights.sum()
    parents = 1 / (weights @ weights)
    learning = min(2 * (parents - 2 + 1 / parents) / ((size + 2) ** 2 + parents), 0.6)
    memory = (parents + 2) / (size + parents + 5)
    damping = 1 + memory + 2 * max(0.0, np.sqrt((parents - 1) / (size + 1)) - 1)
    usual_length = np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))

    points, centre, path = np.tile(start, (brood, 1)), start[free], np.zeros(size)
    for _ in range(_GENERATIONS):
        noise = rng.standard_normal((brood, size))
        wanted = centre + noise @ basis.T
        points[:, free] = np.clip(wanted, surface.lower[free], surface.upper[free])
        values = surface(points)
        record.offer(points, values)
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
        growth = np.exp(min(memory / damping * (np.linalg.norm(path) / usual_length - 1), 0.5))
        basis = growth * basis @ (axes * np.sqrt(stretch)) @ axes.T
    return False
