"""The search along one margin's scale or location, over a Block-Basu likelihood that jumps at every row.

The profile likelihood is a continuous function plus one known jump for each row that the line crosses. Between two
fitted lines it is therefore their chord, plus the jumps' departure from their own chord, plus a little for curvature.
A stretch is split wherever that bound exceeds the record, so a few dozen fits stand for one at every row.

A corner is a line through two rows, which needs one location a little below its column's minimum. Lowering a location
costs likelihood at a steady rate, but can carry rows across the line for more than it costs. So the column minima,
which every published estimator takes, are often not the maximum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.shocks.estimators.climbing import Best
from bvpareto_bayes.models.shocks.estimators.surface import COMMON, Landscape

NUDGE = 1e-8
"""How far to the better side of a row a line is put: far above rounding error, and too little to cost anything."""

_BETWEEN = np.array([0.04, 0.25, 0.5, 0.75, 0.96])
_ROUNDS, _AT_ONCE, _PIVOTS, _BLOCK = 80, 24, 128, 1 << 20
_TOLERANCE = 1e-4


class LineFit(NamedTuple):
    """The best point on one line. ``leads`` is what a row gains by each margin's being its last."""

    position: float
    point: np.ndarray
    value: float
    leads: np.ndarray


class _Stretch(NamedTuple):
    left: LineFit
    right: LineFit
    curvature: float
    bound: float
    doubt: float
    split: float
    expected: float

    @property
    def start(self) -> np.ndarray:
        left, right, *_ = self
        return left.point + (self.split - left.position) / (right.position - left.position) * (right.point - left.point)


def leads_of(surface: Landscape, points: np.ndarray) -> np.ndarray:
    """``log((alpha0 + alpha_j) / alpha_j)`` for each point and margin."""
    alpha = surface.parameters(points).alpha
    return np.log1p(alpha[:, :1] / alpha[:, 1:])


class Sweep:
    """The lines through ``point`` on which one margin's cumulative hazards alone grow with the position.

    The position is minus the log of the margin's scale or, ``by_location``, its location's gap, in a unit that moves
    the line about as much.
    """

    def __init__(self, record: Best, point: np.ndarray, margin: int, by_location: bool = False) -> None:
        self.record, self.point, self.margin, self.by_location = record, point, margin, by_location
        self.surface = surface = record.surface
        sample, p = surface.problem.sample, surface.at(point)
        self._rows, self._at = sample.rows, (surface.gaps if by_location else surface.ratios)[margin]
        self._rate = float(sample.rows) if by_location else -1.0
        self._here = point[self._at] / self._rate
        self._blur = float(np.max(sample.steps / surface.problem.spread))
        self._nudge = NUDGE + by_location * 8 * np.spacing(abs(p.mu[margin])) / (surface.gap_unit[margin] * self._rate)

        z = np.maximum((sample.complete - p.mu) / p.sigma, 0.0)
        own = z[:, margin].copy()
        z[:, margin] = -1.0
        rivals, ahead = z.argmax(axis=1), z.max(axis=1)
        if by_location:
            crossings = self._here + (ahead - own) * p.sigma[margin] / (surface.gap_unit[margin] * self._rate)
        else:
            crossings = self._here + np.log(ahead) - np.log(own)
        rows = np.flatnonzero(np.isfinite(crossings))
        self.rows = rows[np.argsort(crossings[rows])]
        self.crossings, self._rivals = crossings[self.rows], rivals[self.rows]

    def search(self, depth: float = 0.0) -> tuple[list[LineFit], bool]:
        """The fitted lines in order, and whether every stretch between them was ruled out.

        The profile is also traced closely wherever it may come within ``depth`` jumps of the record.
        """
        positions = self._first_positions()
        starts = self.surface.moved(self.point, self._at, positions * self._rate)
        fresh = self.surface.with_rates(starts)
        starts = np.where((self.surface(fresh) > self.surface(starts))[:, None], fresh, starts)
        fits = self._fit(positions, starts)
        stretches = [self._stretch(a, b, self._rows / 2) for a, b in pairwise(fits)]
        for _ in range(_ROUNDS):
            best = self.record.value
            near = best - min(depth * np.ptp(leads_of(self.surface, self.record.point[None])), 4.0)
            stretches = [s for s in stretches if s.bound > best + _TOLERANCE or (s.bound > near and s.doubt > 0.1)]
            if not stretches:
                break
            stretches.sort(key=lambda stretch: -stretch.bound)
            chosen, stretches = stretches[:_AT_ONCE], stretches[_AT_ONCE:]
            new = self._fit(np.array([s.split for s in chosen]), np.array([s.start for s in chosen]))
            for old, fit in zip(chosen, new, strict=True):
                span = (fit.position - old.left.position) * (old.right.position - fit.position)
                curvature = min(max(3 * abs(fit.value - old.expected) / span, old.curvature / 4), self._rows / 2)
                stretches += [self._stretch(old.left, fit, curvature), self._stretch(fit, old.right, curvature)]
            fits += new
        finished = all(stretch.bound < self.record.value + 0.05 for stretch in stretches)
        return sorted(fits, key=lambda fit: fit.position), finished

    def _first_positions(self) -> np.ndarray:
        if self.by_location:
            positions = np.r_[0.0, self._here, np.geomspace(2 / self._rows, 2.0, 5)]
        elif len(self.crossings):
            places = (np.array([0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97]) * len(self.crossings)).astype(int)
            ends = self.crossings[0] - self._nudge, self.crossings[-1] + self._nudge
            positions = np.r_[self._here, ends, self.crossings[places] + self._nudge]
        else:
            positions = self._here + np.linspace(-3, 3, 7)
        return np.unique(positions)

    def _fit(self, positions: np.ndarray, starts: np.ndarray) -> list[LineFit]:
        starts[:, self._at] = positions * self._rate
        points, values, _, _ = self.record.climb(starts, roughly=True)
        values = np.where(self.surface.collapsed(points), -np.inf, values)
        return list(map(LineFit, positions.tolist(), points, values.tolist(), leads_of(self.surface, points)))

    def _stretch(self, left: LineFit, right: LineFit, curvature: float) -> _Stretch:
        width = right.position - left.position
        if width < max(4 * self._nudge, self._blur / 4) or max(left.value, right.value) == -np.inf:
            return _Stretch(left, right, curvature, -np.inf, 0.0, left.position, 0.0)
        first, stop = self.crossings.searchsorted([left.position, right.position]).tolist()
        inside, count = self.crossings[first:stop], stop - first
        positions = np.concatenate([inside - self._nudge, inside + self._nudge, left.position + width * _BETWEEN])
        crossed, share = inside.searchsorted(positions), (positions - left.position) / width

        mean, change = (left.leads + right.leads) / 2, right.leads - left.leads
        jumps = np.zeros(count + 1)
        np.cumsum(mean[self.margin] - mean[self._rivals[first:stop]], out=jumps[1:])
        low = max(left.value, right.value) - self._rows
        start, end = max(left.value, low), max(right.value, low)
        expected = start + share * (end - start - jumps[-1]) + jumps[crossed]

        # Refitting the rates to a surplus of rows on one side gains a quadratic in it, as for a binomial share.
        surplus = np.abs(crossed - share * count)
        balance = 1 / (first + count / 2 + 1) + 1 / (len(self.crossings) - stop + count / 2 + 1)
        doubt = surplus * (float(change.max() - change.min()) / 2 + surplus * balance)
        # Each row also leaves a kink in the common shock's hazard; rounding smears the jumps of those near the line.
        common = np.sin(max(left.point[COMMON], right.point[COMMON])) ** 2
        bend = curvature * width**2 + 2 * common * count * width
        if self._blur:
            bend += 4 * np.ptp(mean) * np.sqrt(min(count, self._rows * self._blur))
        doubt += bend * share * (1 - share)

        edge = 0.5 * self._nudge / width
        bounds = np.where((share > edge) & (share < 1 - edge), expected + doubt, -np.inf)
        best = int(bounds.argmax())
        bound, largest = float(bounds[best]), float(doubt.max())
        if (count > 12 or self._blur or bound <= self.record.value) and not 0.2 < share[best] < 0.8:
            best = int(np.where(np.abs(share - 0.5) < 0.3, bounds, -np.inf).argmax())
        return _Stretch(left, right, curvature, bound, largest, float(positions[best]), float(expected[best]))


def search_corners(sweep: Sweep, fits: list[LineFit]) -> None:
    """Offer the most promising lines through two rows, given a sweep of the second scale at the highest locations."""
    record, surface = sweep.record, sweep.surface
    fits = [fit for fit in fits if fit.value > -np.inf]
    if len(fits) < 2 or not len(sweep.crossings):
        return
    positions, points, values, leads = map(np.array, zip(*fits, strict=True))
    best, excess = fits[values.argmax()], (surface.problem.sample.complete - surface.top) / surface.unit
    always = np.count_nonzero((excess[:, 1] > 0) & (excess[:, 0] <= 0))

    def profile(position: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """As the fits predict it, for any position and number of rows that the second margin leads."""
        surplus = counts - always - np.interp(position, positions, sweep.crossings.searchsorted(positions))
        jumps = np.interp(position, positions, leads[:, 1] - leads[:, 0])
        # Refitting the rates to the surplus gains a quadratic in it, as for a binomial share.
        refit = surplus**2 * (1 / (counts + 1) + 1 / (len(excess) - counts + 1))
        return np.interp(position, positions, values) + jumps * surplus + refit

    pivots = sweep.rows[np.argsort(-profile(sweep.crossings, always + np.arange(len(sweep.rows)) + 0.5))[:_PIVOTS]]
    unit = surface.gap_unit / surface.unit
    found = []
    for margin in (0, 1):
        cost = _cost(surface, best, margin)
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
        starts = np.column_stack([np.interp(chosen[:, 1], positions, each) for each in points.T])
        starts[:, surface.ratios[1]], starts[:, surface.gaps] = -chosen[:, 1], chosen[:, 2:]
        record.climb(starts, roughly=True)


def _cost(surface: Landscape, fit: LineFit, margin: int) -> float:
    """The fall of the likelihood, but for its jumps, for each unit of one location's gap."""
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
