"""Block-Basu lines through two rows, which need one location a little below its column's minimum.

Lowering a location costs likelihood at a steady rate, but can carry rows across the line for more than it costs. So
the column minima, which every published estimator takes, are often not the maximum.
"""

import numpy as np

from bvpareto_bayes.estimators.sweeps import NUDGE, Fit, Sweep

_PIVOTS, _AT_ONCE, _ROUNDS = 128, 12, 6
_DOUBT = 0.2
_BLOCK = 1 << 20


class _Profile:
    """Predicts the profile likelihood from a sweep's fits, for any position and number of rows led by its margin."""

    def __init__(self, sweep: Sweep, fits: list[Fit]) -> None:
        self.positions, self.points, self._values, leads = map(np.array, zip(*fits, strict=True))
        self._jumps = leads[:, 1] - leads[:, 0]
        excess = sweep.surface.problem.sample.complete - sweep.surface.top
        always = np.count_nonzero((excess[:, 1] > 0) & (excess[:, 0] <= 0))
        self.counts = always + sweep.crossings.searchsorted(self.positions)
        self.own_counts = always + np.arange(len(sweep.crossings))

    def jump(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, self.positions, self._jumps)

    def __call__(self, positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
        surplus = counts - np.interp(positions, self.positions, self.counts)
        return np.interp(positions, self.positions, self._values) + self.jump(positions) * surplus


def search_corners(sweep: Sweep, fits: list[Fit]) -> None:
    """Offer the most promising lines through two rows, given a sweep of the second scale at the highest locations."""
    record, surface = sweep.record, sweep.surface
    fits = [fit for fit in fits if fit.value > -np.inf]
    if len(fits) < 2 or not len(sweep.crossings):
        return
    profile, best = _Profile(sweep, fits), max(fits, key=lambda fit: fit.value)
    pivots = sweep.rows[np.argsort(-profile(sweep.crossings, profile.own_counts + 0.5))[:_PIVOTS]]
    excess = (surface.problem.sample.complete - surface.top) / surface.unit
    unit = surface.gap_unit / surface.unit
    found = []
    for margin in (0, 1):
        cost = _cost(sweep, best, margin)
        reach = (10 + 10 * min(np.ptp(best.leads), 3)) / cost * unit[margin]
        for some in np.array_split(pivots, min(len(pivots), 1 + len(pivots) * len(excess) // _BLOCK)):
            pivot, gap, fewest, most = _corners(excess[:, margin], excess[:, 1 - margin], some, reach)
            sign = 2 * margin - 1
            position = sign * np.log(excess[pivot, 1 - margin] / (excess[pivot, margin] + gap))
            side = np.where(profile.jump(position) * sign > 0, 1.0, -1.0)
            led = np.where(side > 0, most, fewest)
            value = profile(position, led if margin else len(excess) - led) - cost * gap / unit[margin]
            gaps = np.zeros((len(gap), 2))
            nudge = 100 * NUDGE + 8 * np.spacing(abs(surface.top[margin])) / surface.gap_unit[margin]
            gaps[:, margin] = np.maximum(gap / unit[margin] + side * nudge, 0.0)
            found.append(np.column_stack([value, position + sign * side * NUDGE, gaps]))
    corners = np.concatenate(found)
    corners = corners[np.isfinite(corners).all(axis=1) & (corners[:, 0] > record.value - _DOUBT)]
    corners = corners[np.argsort(-corners[:, 0])]
    # A corner is found once from each of its rows.
    corners = corners[np.abs(np.diff(corners[:, 0], prepend=np.inf)) > 1e-9]
    for start in range(0, min(len(corners), _ROUNDS * _AT_ONCE), _AT_ONCE):
        chosen = corners[start : start + _AT_ONCE]
        chosen = chosen[chosen[:, 0] > record.value - _DOUBT]
        if not len(chosen):
            break
        starts = np.column_stack([np.interp(chosen[:, 1], profile.positions, each) for each in profile.points.T])
        starts[:, surface.ratios[1]], starts[:, surface.gaps] = -chosen[:, 1], chosen[:, 2:]
        record.climb(starts, roughly=True)


def _cost(sweep: Sweep, fit: Fit, margin: int) -> float:
    """The fall of the likelihood, but for its jumps, for each unit of one location's gap."""
    surface = sweep.surface
    points = np.array([fit.point, fit.point])
    points[1, surface.gaps[margin]] += 1.0
    p = surface.parameters(points)
    z = (surface.problem.sample.complete - p.mu[:, None]) / p.sigma[:, None]
    continuous = surface(points) - fit.leads[z.argmax(axis=2)].sum(axis=1)
    return max(float(continuous[0] - continuous[1]), 0.05)


def _corners(
    moved: np.ndarray, other: np.ndarray, pivots: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Turn a line about each pivot row by lowering one location, and stop at every row that it meets.

    Returns each stop's pivot and gap, and how many rows the moved margin leads without and with the two on the line.
    """
    ahead = moved * other[pivots, None] - other * moved[pivots, None]
    gain = other[pivots, None] - other
    gaps = -ahead / gain
    which, rows = np.nonzero((gaps >= 0) & (gaps < reach))
    order = np.lexsort((gaps[which, rows], which))
    which, rows = which[order], rows[order]
    steps = np.sign(gain[which, rows])
    running = np.cumsum(steps)
    at_first = np.count_nonzero((ahead > 0) | ((ahead == 0) & (gain < 0)), axis=1)
    after = at_first[which] + running - (running - steps)[which.searchsorted(which)]
    fewest = after - (steps > 0)
    return pivots[which], gaps[which, rows], fewest, fewest + 2
