"""The search along one margin's scale or location, over a Block-Basu likelihood that jumps at every row.

The profile likelihood is a continuous function plus one known jump for each row that the line crosses. Between two
fitted lines it is therefore their chord, plus the jumps' departure from their own chord, plus a little for curvature.
A stretch is split wherever that bound exceeds the record, so a few dozen fits stand for one at every row.

A corner is a line through two rows, which needs one location a little below its column's minimum. Lowering a location
costs likelihood at a steady rate, but can carry rows across the line for more than it costs. So the column minima,
which every published estimator takes, are often not the maximum.
"""

import numpy as np

from bvpareto_bayes.models.shocks.estimators.climbing import Best
from bvpareto_bayes.models.shocks.estimators.surface import COMMON

_NUDGE = 1e-8
"""How far to the better side of a row a line is put: far above rounding error, and too little to cost anything."""

_BETWEEN = np.array([0.04, 0.25, 0.5, 0.75, 0.96])[:, None]
_ROUNDS, _AT_ONCE = 80, 24
_PIVOTS, _CORNERS, _REACH = 128, 2400, 40.0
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
            expected, doubt, stretch, splits = self._predicted(positions)
            gains = expected + doubt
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

    def _predicted(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each line's gain on the record, and how much more it may be; its stretch, and whether to split there."""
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
        # Refitting the rates to a surplus of rows on one side gains a quadratic in it, as for a binomial share.
        balance = 1 / (crossed + 1) + 1 / (len(self.crossings) - crossed + 1)
        doubt = surplus * (change[k] / 2 + surplus * balance) + bend[k] * share * (1 - share)

        gains = np.interp(positions, fitted, continuous) + jumps[crossed] - self.record.value
        room = (0.5 - np.abs(share - 0.5)) * width[k]
        doubt[(room < self._nudge / 2) | (width[k] < max(4 * self._nudge, self._blur / 4))] = -np.inf
        at_spike = (count[k] <= 12) & (gains + doubt > 0) & (not self._blur)
        return gains, doubt, k, at_spike | (room > 0.2 * width[k])

    def search_corners(self) -> None:
        """After a `search` of the second scale at the highest locations: try lines through two rows."""
        surface = self.surface
        gains = self._predicted(self.crossings)[0]
        (x, y), corners = ((surface.problem.sample.complete - surface.top) / surface.gap_unit).T, [np.empty((0, 4))]
        for k in np.argsort(-gains)[:_PIVOTS]:
            # The lines through this row and each other one, and how far either location must fall to meet them.
            slopes = (y - y[self.rows[k]]) / (x - x[self.rows[k]])
            below = slopes * x - y
            near = (slopes > 0) & (below < _REACH) & (-below < _REACH * slopes)
            gaps = np.maximum([-below[near] / slopes[near], below[near]], 0)
            corners.append(np.transpose([gaps.sum(axis=0) / 8 - gains[k], slopes[near], *gaps]))
        found = np.concatenate(corners)
        found = found[np.argsort(found[:, 0])[:_CORNERS]]
        ratios = np.log(found[:, 1] * np.divide(*(surface.unit / surface.gap_unit)))
        starts = self.between(-ratios)
        # A little more puts both rows on their better side.
        own = surface.parameters(starts).alpha[:, 1:]
        nudges = (own == own.min(axis=1, keepdims=True)) * (
            1e-6 + 8 * np.spacing(np.abs(surface.top)) / surface.gap_unit
        )
        starts[:, surface.ratios[1]], starts[:, surface.gaps] = ratios, found[:, 2:] + nudges
        # Few rows are judged badly before their rates are refitted, and are cheap to fit.
        best = np.argsort(-surface(starts))[: 2 * _AT_ONCE + min(20_000 // self._size, 400)]
        self.record.climb(np.vstack([self.record.point, starts[best]]), roughly=True)
