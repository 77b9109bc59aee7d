"""The line that the tied rows of singular data lie on: the search for it, and its test against chance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.records.grid import Recording
from bvpareto_bayes.records.sample import glance

SEARCHED_ROWS = 2000
EVERY_ANCHOR = (16, SEARCHED_ROWS)
FALSE_ALARM = 0.002
_RIVALS = 8
_RIVAL_SHARE = 0.5
_SIMPLE = np.unique([p / q for p in range(1, 11) for q in range(1, 11) if p != q])
_FEWEST_AMONG_LUMPS = 10
"""Where values recur, a few rows can be in line by a coincidence that has no rival."""
_ANCHORS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class TieLine:
    """The points ``point + t * direction``. The direction is proportional to the scales, and starts with 1."""

    point: np.ndarray
    direction: np.ndarray

    def position(self, x: np.ndarray) -> np.ndarray:
        """Each value's ``t``. The tied values of a row share theirs."""
        return (x - self.point) / self.direction

    def at(self, position: np.ndarray | float) -> np.ndarray:
        return self.point + position * self.direction


@dataclass(frozen=True, eq=False)
class Candidate:
    """A line through two columns, and the evidence for it.

    Attributes
    ----------
    members, chance
        The distinct rows that it meets, and how many a line there would meet by chance.
    weight
        The log of how unlikely its hits are one by one, which ranks lines.
    slack
        The line's own uncertainty: at its point, and for each unit along it.
    artefact
        The best line beat chance, but the recording explains it.
    """

    line: TieLine
    members: np.ndarray
    chance: float
    weight: float
    significant: bool
    slack: tuple[float, float]
    artefact: bool = False

    @property
    def hits(self) -> int:
        return int(self.members.sum())


class _Rows(NamedTuple):
    """Distinct rows of two columns, with how far recording and heaping may have moved each value."""

    x: np.ndarray
    error: np.ndarray
    heaps: np.ndarray
    lumpy: bool = False

    def without(self, members: np.ndarray) -> "_Rows":
        return _Rows(self.x[~members], self.error[~members], self.heaps[~members], self.lumpy)


def _distinct(rows: np.ndarray, recordings: Sequence[Recording], most: int) -> _Rows:
    """The rows that can bear witness: duplicates count once, and values on coarse heaps not at all."""
    x = np.unique(glance(rows, most), axis=0)
    if not len(x):
        return _Rows(x, x, x)
    heaps = np.column_stack([recording.heap_error(column) for recording, column in zip(recordings, x.T, strict=True)])
    error = np.column_stack([recording.error(column) for recording, column in zip(recordings, x.T, strict=True)])
    excess = x - x.min(axis=0)
    lumpy = any(each.heaps or each.recurs(column) for each, column in zip(recordings, x.T, strict=True))
    return _Rows(x, error, heaps, lumpy).without((heaps > 0.02 * (np.median(excess, axis=0) + excess)).any(axis=1))


@np.errstate(all="ignore")
def search(
    values: np.ndarray,
    recordings: Sequence[Recording],
    point: np.ndarray | None,
    slope: float | None,
    most_rows: int = SEARCHED_ROWS,
    anchors: tuple[int, int] = EVERY_ANCHOR,
) -> list[Candidate]:
    """The lines that meet most rows of two columns, best first; ``point`` and ``slope`` are what is known of them.

    None is significant unless the best stands alone.
    """
    rows = _distinct(values, recordings, most_rows)
    found = _lines(rows, point, slope, anchors)
    if found and found[0].significant and _is_artefact(rows, found[0]):
        return [replace(candidate, significant=False, artefact=True) for candidate in found]
    return found


@np.errstate(all="ignore")
def is_artefact(values: np.ndarray, recordings: Sequence[Recording], line: TieLine) -> bool:
    """Whether the way that two columns were recorded explains their rows on a given line."""
    rows = _distinct(values, recordings, SEARCHED_ROWS)
    fitted = _fit(rows, np.ones(len(rows.x), dtype=bool), line.point, line.direction[1]) if len(rows.x) else None
    return rows.lumpy if fitted is None else _is_artefact(rows, fitted)


def _is_artefact(rows: _Rows, best: Candidate) -> bool:
    """Whether the line fails to stand alone, as a common shock's does."""
    if rows.lumpy and (best.hits - best.chance < _FEWEST_AMONG_LUMPS or not best.significant):
        return True
    return _has_kin(rows, best) or _has_rivals(rows, best)


def _has_kin(rows: _Rows, best: Candidate) -> bool:
    """Whether the ratio of the columns is often a simple multiple of the line's, as between round figures."""
    from scipy.special import gammainc

    x, error = rows.x[~best.members], rows.error[~best.members]
    ratio, blur = x[:, 1] / x[:, 0] / best.line.direction[1], np.abs(error / x).sum(axis=1)
    blur += np.abs(rows.error / rows.x).sum(axis=1)[best.members].min()
    sharp = blur < 0.002

    def meeting(ratios: np.ndarray) -> int:
        return int((np.abs(ratio[sharp, None] / ratios - 1) <= blur[sharp, None]).any(axis=1).sum())

    # Chance is read from ratios just beside the simple ones, or from how much room the blur gives them.
    hits, chance = meeting(_SIMPLE), max(meeting(_SIMPLE * np.exp(0.013)), 25 * blur[sharp].sum())
    return hits - chance >= _RIVAL_SHARE * (best.hits - best.chance) and gammainc(hits, chance) < FALSE_ALARM


def _has_rivals(rows: _Rows, best: Candidate) -> bool:
    """Whether the next few lines together hold a fair part of what the best does, beyond chance.

    A common shock makes one line. Round figures times an index make a fan of them from one point, and a grid that
    went unseen makes parallel ones.
    """
    wanted, slope = _RIVAL_SHARE * (best.hits - best.chance), best.line.direction[1]
    # A rival that matters has some of every so many rows, and only one of them need be an anchor.
    anchors = (1, int(min(len(rows.x) / best.hits * (12 if rows.lumpy else 2), 400)) + 1)
    pencils = [(np.zeros(2), None), (None, slope), (None, None)]
    rival = best
    for _ in range(_RIVALS):
        rows = rows.without(rival.members)
        found = [line for pencil in pencils for line in _lines(rows, *pencil, anchors) if line.significant]
        if not found:
            return False
        rival = max(found, key=lambda line: line.hits - line.chance)
        if (wanted := wanted - (rival.hits - rival.chance)) <= 0:
            return True
    return False


def _lines(rows: _Rows, point: np.ndarray | None, slope: float | None, anchors: tuple[int, int]) -> list[Candidate]:
    """Lines through the rows, best first.

    A tied row sees every other one under the same slope. Rows serve as the anchor in turn, at least ``anchors[0]``
    and at most ``anchors[1]`` of them, until a line is significant.
    """
    x = rows.x
    if len(x) < 2:
        return []
    found: dict[tuple[int, float], Candidate] = {}
    # Equal values are where ties are looked for first, so that line pays no price for a search.
    corner = np.full(2, x.min()) if point is None else point
    if corner[0] == corner[1] and slope in (None, 1) and (equal := x[:, 0] == x[:, 1]).any():
        one = _fit(rows, equal, corner, 1.0)
        if one and one.significant and one.hits > 2:
            found[one.hits, np.inf] = one
    for tried, members in _groups(x, rows.error, point, slope, anchors[1]):
        if members.sum() >= (point is None) + (slope is None) and (one := _fit(rows, members, point, slope)):
            found[one.hits, round(one.weight, 6)] = one
        if tried >= anchors[0] and any(candidate.significant for candidate in found.values()):
            break
    return sorted(found.values(), key=lambda candidate: (not candidate.significant, -candidate.weight))


def _groups(
    x: np.ndarray, error: np.ndarray, point: np.ndarray | None, slope: float | None, most: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Sets of rows that may be collinear, each with the number of anchors tried so far."""
    if slope is not None:
        intercept, tolerance = x[:, 1] - slope * x[:, 0], error[:, 1] + slope * error[:, 0]
        weight = np.maximum(-np.log(_crossing(x, tolerance, slope)), 0.01)
        yield 0, _deepest((intercept - tolerance)[None], (intercept + tolerance)[None], weight[None])[0][0]
    elif point is not None:
        yield 0, _same_slope(x, error, point[None], np.zeros((1, 2)))[0][0]
    else:
        # Golden-ratio strides spread the early anchors over the whole range.
        order = np.argsort(np.arange(len(x)) * 0.6180339887498949 % 1)[:most]
        best = 0.0
        for start in range(0, len(order), _ANCHORS_AT_ONCE):
            chosen = order[start : start + _ANCHORS_AT_ONCE]
            members, depth = _same_slope(x, error, x[chosen], error[chosen])
            members[np.arange(len(chosen)), chosen] = True
            best = max(best, depth.max())
            for k in np.argsort(-depth)[:2]:
                if depth[k] > 0.7 * best and (members[k].sum() > 2 or depth[k] == best):
                    yield start + len(chosen), members[k]


def _same_slope(
    x: np.ndarray, error: np.ndarray, anchors: np.ndarray, anchor_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each anchor, the weightiest set of rows that it could see under one positive slope."""
    run, rise = (x[:, j] - anchors[:, j, None] for j in (0, 1))
    blur = (error[:, 0] + anchor_error[:, :1]) / np.abs(run) + (error[:, 1] + anchor_error[:, 1:]) / np.abs(rise)
    slope = rise / run
    usable = (slope > 0) & (blur < 0.7)
    slope, blur = np.where(usable, slope, -1.0), np.where(usable, blur, 1.0)
    return _deepest(slope / (1 + blur), slope * (1 + blur), -np.log(blur))


def _deepest(low: np.ndarray, high: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each row of intervals, those that overlap where the summed weight is largest, and that weight."""
    ends = np.hstack([low, high])
    order = np.argsort(ends, axis=1)
    depth = np.cumsum(np.take_along_axis(np.hstack([weight, -weight]), order, axis=1), axis=1)
    each = np.arange(len(ends))
    spot = ends[each, order[each, depth.argmax(axis=1)]][:, None]
    return (low <= spot) & (spot <= high) & (weight > 0), depth.max(axis=1)


def _crossing(x: np.ndarray, tolerance: np.ndarray, slope: float) -> np.ndarray:
    """Roughly the chance of each untied row falling within ``tolerance`` of a line, for Pareto-like scatter."""
    excess = (x - x.min(axis=0)) @ [slope / 2, 0.5]
    return np.minimum(2 * tolerance / (np.quantile(excess, 0.25) + excess), 1.0)


def _fit(rows: _Rows, members: np.ndarray, point: np.ndarray | None, slope: float | None) -> Candidate | None:
    """Weighted least squares on the members, who are chosen again after each fit; then the test against chance."""
    from scipy.special import gammainc

    x, error, heaps, _ = rows
    free = (point is None) + (slope is None)
    centre = x[members].mean(axis=0) if point is None else point
    fitted = slope or np.divide(*np.abs(x[members] - centre).sum(axis=0)[::-1])
    for _ in range(3):
        tolerance = error[:, 1] + fitted * error[:, 0]
        unit = tolerance[members].min()
        weight = (unit / tolerance[members]) ** 2
        if point is None:
            centre = weight @ x[members] / weight.sum()
        run, rise = (x - centre).T
        leverage = weight @ run[members] ** 2
        if slope is None:
            fitted = weight @ (run * rise)[members] / leverage
        if not 0 < fitted < np.inf:
            return None
        slack = (point is None) * unit / np.sqrt(weight.sum()), (slope is None) * unit / np.sqrt(leverage or 1.0)
        reach = tolerance + slack[0] + slack[1] * np.abs(run)
        distance = (rise - fitted * run) / reach
        members = np.abs(distance) <= 1
        if members.sum() < max(free, 1):
            return None
    crossing = _crossing(x, np.maximum(reach, heaps @ [fitted, 1]), fitted)
    # Bands beside the line show the real density there; on a lattice a band can hold half as much again.
    beside = max(np.sum((side > 1) & (side <= 7)) for side in (distance, -distance)) / 3
    chance = 1.5 * max(crossing.sum(), beside)
    hits = int(members.sum())
    lines = len(x) ** free / max(free, 1)
    significant = hits > free and lines * gammainc(hits - free, chance) < FALSE_ALARM
    weight = float(-np.log(crossing[members]).sum())
    line = TieLine(centre, np.array([1.0, fitted]))
    return Candidate(line, members, chance / 1.5, weight, bool(significant), slack)


def join(
    rows: np.ndarray,
    recordings: Sequence[Recording],
    point: np.ndarray | None,
    direction: np.ndarray | None,
    anchors: tuple[int, int] = EVERY_ANCHOR,
) -> tuple[TieLine, np.ndarray] | None:
    """The significant line through all the columns, found pair by pair, with its slack along the first axis."""
    margins = rows.shape[1]
    line = TieLine(np.zeros(margins), np.ones(margins))
    slack, placed = np.zeros(2), [0]
    for j in placed:  # Grows as columns are placed, to `margins` at the most.
        for k in (k for k in range(margins) if k not in placed):
            pair = [j, k]
            known = None if point is None else point[pair], None if direction is None else direction[k] / direction[j]
            found = search(
                glance(rows, SEARCHED_ROWS)[:, pair], [recordings[j], recordings[k]], *known, anchors=anchors
            )
            if not (found and found[0].significant):
                continue
            (here, there), slope = found[0].line.point, found[0].line.direction[1]
            if len(placed) == 1:
                line.point[j] = here
            line.point[k], line.direction[k] = there + slope * (line.point[j] - here), slope * line.direction[j]
            at_point, per_unit = np.array(found[0].slack)
            slack += (
                np.array([at_point + per_unit * abs(line.point[j] - here), per_unit * line.direction[j]])
                / line.direction[k]
            )
            placed.append(k)
    if len(placed) < margins:
        return None
    return TieLine(
        line.point if point is None else point, line.direction if direction is None else direction / direction[0]
    ), slack


def tied_values(
    x: np.ndarray, recordings: Sequence[Recording], line: TieLine, slack: np.ndarray, sign: int
) -> np.ndarray:
    """Marks the values that tie for their row's largest position (smallest, for a negative ``sign``), within error."""

    def reach(j: int, side: int) -> np.ndarray:
        position = (x[:, j] - line.point[j]) / line.direction[j]
        error = recordings[j].error(x[:, j]) / line.direction[j] + 1.5 * (slack[0] + slack[1] * np.abs(position))
        return sign * position + side * error

    floor = reach(0, -1)
    for j in range(1, x.shape[1]):
        np.maximum(floor, reach(j, -1), out=floor)
    # Neighbouring points of one grid are not ties, though their errors touch.
    top = np.column_stack(
        [reach(j, 1) - floor > 1e-6 * recordings[j].step / line.direction[j] for j in range(x.shape[1])]
    )
    return top & (top.sum(axis=1, keepdims=True) > 1)
