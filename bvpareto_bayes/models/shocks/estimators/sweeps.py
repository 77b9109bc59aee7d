"""The search along one margin's scale or location, over a Block-Basu likelihood that jumps at every row.

The profile likelihood is a continuous function plus one known jump for each row that the line crosses. Between two
fitted lines it is therefore their chord, plus the jumps' departure from their own chord, plus a little for curvature.
A stretch is split wherever that bound exceeds the record, so a few dozen fits stand for one at every row.

A corner is a line through two rows, which needs one location a little below its column's minimum. Lowering a location
costs likelihood at a steady rate, but can carry rows across the line for more than it costs. So the column minima,
which every published estimator takes, are often not the maximum.
"""

from itertools import product

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.shocks.estimators.climbing import Best
from bvpareto_bayes.models.shocks.estimators.surface import COMMON

_NUDGE = 1e-8
"""How far to the better side of a row a line is put: far above rounding error, and too little to cost anything."""

_BETWEEN = np.array([0.04, 0.25, 0.5, 0.75, 0.96])[:, None]
_ROUNDS, _AT_ONCE, _PIVOTS = 80, 24, 128
_TOLERANCE = 1e-4


class Sweep:
    """The lines through ``point`` on which one margin's cumulative hazards alone grow with the position.

    The position is minus the log of the margin's scale or, ``by_location``, its location's gap, in a unit that moves
    the line about as much.

    Attributes
    ----------
    crossings, rows
        The positions at which the line crosses a row, in order, and those rows.
    positions, points, values, leads
        Of the lines that have been fitted, in order. ``leads`` is what a row gains by each margin's being its last.
    """

    def __init__(self, record: Best, point: np.ndarray, margin: int, by_location: bool = False) -> None:
        self.record, self.point, self.margin, self.by_location = record, point, margin, by_location
        self.surface = surface = record.surface
        sample, p = surface.problem.sample, surface.at(point)
        self._size, self._at = sample.rows, (surface.gaps if by_location else surface.ratios)[margin]
        self._rate = sample.rows if by_location else -1
        self._here, unit = point[self._at] / self._rate, surface.gap_unit[margin] * sample.rows
        self._blur = np.max(sample.steps / surface.problem.spread)
        self._nudge = _NUDGE + by_location * 8 * np.spacing(abs(p.mu[margin])) / unit

        z = np.maximum((sample.complete - p.mu) / p.sigma, 0.0)
        own = z[:, margin].copy()
        z[:, margin] = -1.0
        rivals, ahead = z.argmax(axis=1), z.max(axis=1)
        crossings = self._here + ((ahead - own) * p.sigma[margin] / unit if by_location else np.log(ahead / own))
        rows = np.flatnonzero(np.isfinite(crossings))
        self.rows = rows[np.argsort(crossings[rows])]
        self.crossings, self._rivals = crossings[self.rows], rivals[self.rows]
        self.points, self.values = np.empty((0, surface.size)), np.empty(0)

    def search(self, depth: float = 0.0) -> bool:
        """Fit lines until no stretch between them can hold a higher point; whether that was reached.

        The profile is also traced closely wherever it may come within ``depth`` jumps of the record.
        """
        if self.by_location:
            positions = np.r_[0.0, np.geomspace(2 / self._size, 2.0, 5)]
        elif len(self.crossings):
            positions = np.quantile(self.crossings, [0, 0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97, 1], method="lower")
            positions += np.r_[-1, [1] * 8] * self._nudge
        else:
            positions = self._here + np.linspace(-3, 3, 7)
        self._fit(self.surface.moved(self.point, self._at, np.union1d(positions, self._here) * self._rate))
        sides = np.r_[self.crossings - self._nudge, self.crossings + self._nudge]
        for _ in range(_ROUNDS):
            positions = np.append(sides, self.positions[:-1] + _BETWEEN * np.diff(self.positions))
            gains, doubt, stretch, splits = self._bounds(positions)
            near = min(depth * np.ptp(self.leads[self.values.argmax()]), 4.0)
            unsettled = np.isin(stretch, stretch[(gains > _TOLERANCE) | ((gains > -near) & (doubt > 0.1))])
            if not unsettled.any():
                break
            # The best place to split each stretch, for the most promising stretches.
            sides, order = sides[unsettled[: len(sides)]], np.flatnonzero(unsettled & splits)
            order = order[np.argsort(-gains[order])]
            chosen = order[np.sort(np.unique(stretch[order], return_index=True)[1])[:_AT_ONCE]]
            self._fit(self.between(positions[chosen]))
        return gains.max() < 0.05

    def between(self, positions: np.ndarray) -> np.ndarray:
        """Points on the lines at these positions, interpolated among the fitted ones."""
        return np.column_stack([np.interp(positions, self.positions, each) for each in self.points.T])

    def _fit(self, starts: np.ndarray) -> None:
        points, values, _, _ = self.record.climb(starts, roughly=True)
        values[self.surface.collapsed(points)] = -np.inf
        points, values = np.vstack([self.points, points]), np.append(self.values, values)
        self.positions, order = np.unique(points[:, self._at] / self._rate, return_index=True)
        self.points, self.values = points[order], np.maximum(values[order], self.record.value - self._size)
        alpha = self.surface.parameters(self.points).alpha
        self.leads = np.log1p(alpha[:, :1] / alpha[:, 1:])

    def _bounds(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The most that each line can gain, and how much of that is doubt; its stretch, and whether to split there."""
        fitted, size, ends = self.positions, self._size, self.crossings.searchsorted(self.positions)
        k, crossed = fitted[1:-1].searchsorted(positions), self.crossings.searchsorted(positions)
        width, count, leads = np.diff(fitted), np.diff(ends), (self.leads[:-1] + self.leads[1:]) / 2
        share = (positions - fitted[k]) / width[k]

        within = fitted[1:-1].searchsorted(self.crossings)
        jumps = np.append(0, np.cumsum(leads[within, self.margin] - leads[within, self._rivals]))
        continuous = self.values - jumps[ends]
        curvature = np.abs(np.diff(np.diff(continuous) / width)) / (width[:-1] + width[1:])
        curvature = np.minimum(3 * np.maximum(np.append(size, curvature), np.append(curvature, size)), size / 2)
        # Each row also leaves a kink in the common shock's hazard; rounding smears the jumps of those near the line.
        common = np.sin(np.maximum(self.points[:-1, COMMON], self.points[1:, COMMON])) ** 2
        bend = curvature * width**2 + 2 * common * count * width
        bend += 4 * np.ptp(leads, axis=1) * np.sqrt(np.minimum(count, size * self._blur))
        surplus, change = np.abs(crossed - np.interp(positions, fitted, ends)), np.ptp(np.diff(self.leads, axis=0), 1)
        doubt = surplus * change[k] / 2 + _refit(surplus, crossed, len(self.crossings)) + bend[k] * share * (1 - share)

        gains = np.interp(positions, fitted, continuous) + jumps[crossed] + doubt - self.record.value
        room = (0.5 - np.abs(share - 0.5)) * width[k]
        gains[(room < self._nudge / 2) | (width[k] < max(4 * self._nudge, self._blur / 4))] = -np.inf
        at_spike = (count[k] <= 12) & (gains > 0) & (not self._blur)
        return gains, doubt, k, at_spike | (room > 0.2 * width[k])


def _refit(surplus: np.ndarray, led: np.ndarray, rows: int) -> np.ndarray:
    """What refitting the rates gains from a surplus among the rows that one margin leads, as for a binomial share."""
    return surplus**2 * (1 / (led + 1) + 1 / (rows - led + 1))


def search_corners(sweep: Sweep) -> None:
    """Offer the most promising lines through two rows, given a sweep of the second scale at the highest locations."""
    record, surface, positions, leads = sweep.record, sweep.surface, sweep.positions, sweep.leads
    if not len(sweep.crossings):
        return
    best, excess = sweep.values.argmax(), (surface.problem.sample.complete - surface.top) / surface.unit
    always, rows = np.count_nonzero((excess[:, 1] > 0) & (excess[:, 0] <= 0)), len(excess)

    def profile(position: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """As the fits predict it, for any position and number of rows that the second margin leads."""
        surplus = counts - always - np.interp(position, positions, sweep.crossings.searchsorted(positions))
        jumps = np.interp(position, positions, leads[:, 1] - leads[:, 0])
        return np.interp(position, positions, sweep.values) + jumps * surplus + _refit(surplus, counts, rows)

    # The fall of the likelihood, but for its jumps, for each unit of either location's gap.
    points = sweep.points[best] + np.eye(surface.size + 1, surface.size)[[-1, *surface.gaps]]
    p = surface.parameters(points)
    z = (surface.problem.sample.complete - p.mu[:, None]) / p.sigma[:, None]
    continuous = surface(points) - leads[best, z.argmax(axis=2)].sum(axis=1)
    costs = np.maximum(continuous[0] - continuous[1:], 0.05)

    pivots = sweep.rows[np.argsort(-profile(sweep.crossings, always + np.arange(len(sweep.rows)) + 0.5))[:_PIVOTS]]
    found = []
    for margin, block in product(range(2), blocks(len(pivots), rows // 8)):
        own, other = excess[:, margin] * surface.unit[margin] / surface.gap_unit[margin], excess[:, 1 - margin]
        pivot, gap, fewest = _corners(
            own, other, pivots[block], (10 + 10 * min(np.ptp(leads[best]), 3)) / costs[margin]
        )
        sign = 2 * margin - 1
        position = sign * np.log(other[pivot] / excess[pivot, margin] / (1 + gap / own[pivot]))
        nudge = 100 * _NUDGE + 8 * np.spacing(abs(surface.top[margin])) / surface.gap_unit[margin]
        for side, led in ((1.0, fewest + 2), (-1.0, fewest)):
            value = profile(position, led if margin else rows - led) - costs[margin] * gap
            gaps = np.outer(np.maximum(gap + side * nudge, 0.0), np.eye(2)[margin])
            found.append(np.column_stack([value, position + sign * side * _NUDGE, gaps]))
    # Few rows predict badly, and are cheap to fit.
    doubt, most = 0.15 + 40 / rows, 2 * _AT_ONCE + min(20_000 // rows, 400)
    corners = np.concatenate(found)
    corners = corners[np.isfinite(corners).all(axis=1) & (corners[:, 0] > record.value - doubt)]
    # Best first. A corner is found once from each of its rows.
    corners = corners[np.unique(-corners[:, 0].round(8), return_index=True)[1][:most]]
    while len(corners):
        chosen, corners = np.split(corners, [_AT_ONCE])
        starts = sweep.between(chosen[:, 1])
        starts[:, surface.ratios[1]], starts[:, surface.gaps] = -chosen[:, 1], chosen[:, 2:]
        record.climb(starts, roughly=True)
        corners = corners[corners[:, 0] > record.value - doubt]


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
