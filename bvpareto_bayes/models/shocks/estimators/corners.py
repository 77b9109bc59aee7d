"""Block-Basu lines through two rows, which need one location a little below its column's minimum.

Lowering a location costs likelihood at a steady rate, but can carry rows across the line for more than it costs. So
the column minima, which every published estimator takes, are often not the maximum.
"""

import numpy as np

from bvpareto_bayes.models.shocks.estimators.sweeps import NUDGE, Fit, Sweep

_PIVOTS, _AT_ONCE = 128, 24
_BLOCK = 1 << 20


class _Profile:
    """Predicts the profile likelihood from a sweep's fits, for any position and number of rows led by its margin."""

    def __init__(self, sweep: Sweep, fits: list[Fit]) -> None:
        self.positions, self.points, self._values, leads = map(np.array, zip(*fits, strict=True))
        self._jumps = leads[:, 1] - leads[:, 0]
        excess = sweep.surface.problem.sample.complete - sweep.surface.top
        self._rows = len(excess)
        always = np.count_nonzero((excess[:, 1] > 0) & (excess[:, 0] <= 0))
        self.counts = always + sweep.crossings.searchsorted(self.positions)
        self.own_counts = always + np.arange(len(sweep.crossings))

    def __call__(self, positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
        surplus = counts - np.interp(positions, self.positions, self.counts)
        jumps = np.interp(positions, self.positions, self._jumps)
        # Refitting the rates to the surplus gains a quadratic in it, as for a binomial share.
        refit = surplus**2 * (1 / (counts + 1) + 1 / (self._rows - counts + 1))
        return np.interp(positions, self.positions, self._values) + jumps * surplus + refit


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
            pivot, gap, fewest = _corners(excess[:, margin], excess[:, 1 - margin], some, reach)
            sign = 2 * margin - 1
            position = sign * np.log(excess[pivot, 1 - margin] / (excess[pivot, margin] + gap))
            nudge = 100 * NUDGE + 8 * np.spacing(abs(surface.top[margin])) / surface.gap_unit[margin]
            for side, led in ((1.0, fewest + 2), (-1.0, fewest)):
                value = profile(position, led if margin else len(excess) - led) - cost * gap / unit[margin]
                gaps = np.zeros((len(gap), 2))
                gaps[:, margin] = np.maximum(gap / unit[margin] + side * nudge, 0.0)
                found.append(np.column_stack([value, position + sign * side * NUDGE, gaps]))
    # Few rows predict badly, and are cheap to fit.
    doubt, most = 0.15 + 40 / len(excess), 2 * _AT_ONCE + min(20_000 // len(excess), 400)
    corners = np.concatenate(found)
    corners = corners[np.isfinite(corners).all(axis=1) & (corners[:, 0] > record.value - doubt)]
    corners = corners[np.argsort(-corners[:, 0])]
    # A corner is found once from each of its rows.
    corners = corners[np.abs(np.diff(corners[:, 0], prepend=np.inf)) > 1e-9]
    for start in range(0, min(len(corners), most), _AT_ONCE):
        chosen = corners[start : start + _AT_ONCE]
        chosen = chosen[chosen[:, 0] > record.value - doubt]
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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn a line about each pivot row by lowering one location, and stop at every row that it meets.

    Returns each stop's pivot and gap, and how many rows the moved margin leads, not counting the two on the line.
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
    return pivots[which], gaps[which, rows], fewest
