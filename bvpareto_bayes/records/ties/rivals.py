"""Which line is a tie line: one that beats chance, and stands alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bvpareto_bayes.records.grid import Recording
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.ties.search import (
    FALSE_ALARM,
    Candidate,
    TieLine,
    Witnesses,
    fit_line,
    lines_through,
    witnesses,
)

SEARCHED_ROWS = 2000
EVERY_ANCHOR = (16, SEARCHED_ROWS)
_RIVALS = 8
_RIVAL_SHARE = 0.5
_SIMPLE = np.unique([p / q for p in range(1, 11) for q in range(1, 11) if p != q])
_FEWEST_AMONG_LUMPS = 10
"""Where values recur, a few rows can be in line by a coincidence that has no rival."""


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
    rows = witnesses(values, recordings, most_rows)
    found = lines_through(rows, point, slope, anchors)
    if found and found[0].significant and _is_artefact(rows, found[0]):
        # An artefact may outrank a true line, which then shows among the values that do not recur.
        behind = lines_through(rows.without(rows.recurring), point, slope, (anchors[0], 200)) if rows.lumpy else []
        if behind and behind[0].significant and behind[0].hits >= _FEWEST_AMONG_LUMPS:
            members = np.zeros(len(rows.x), dtype=bool)
            members[np.flatnonzero(~rows.recurring)[behind[0].members]] = True
            if (line := fit_line(rows, members, point, slope)) and line.significant and not _is_artefact(rows, line):
                return [line]
        return [replace(candidate, significant=False, artefact=True) for candidate in found]
    return found


@np.errstate(all="ignore")
def is_artefact(values: np.ndarray, recordings: Sequence[Recording], line: TieLine) -> bool:
    """Whether the way that two columns were recorded explains their rows on a given line."""
    rows = witnesses(values, recordings, SEARCHED_ROWS)
    fitted = fit_line(rows, np.ones(len(rows.x), dtype=bool), line.point, line.direction[1]) if len(rows.x) else None
    return rows.lumpy if fitted is None else _is_artefact(rows, fitted)


def _is_artefact(rows: Witnesses, best: Candidate) -> bool:
    """Whether the line fails to stand alone, as a common shock's does."""
    if rows.lumpy and (best.hits - best.chance < min(_FEWEST_AMONG_LUMPS, len(rows.x) / 10) or not best.significant):
        return True
    others = _kin(rows, best) or _rivals(rows, best)
    if not others:
        return False
    # Rivals made of recurring values say nothing against a line whose own values do not recur.
    own = rows.recurring[best.members]
    return not (rows.lumpy and np.mean(others) - own.mean() > 0.4 and (~own).sum() >= _FEWEST_AMONG_LUMPS)


def _kin(rows: Witnesses, best: Candidate) -> list[bool]:
    """The rows whose ratio is a simple multiple of the line's slope, if they are many: whether each is recurring."""
    from scipy.special import gammainc

    x, error = rows.x[~best.members], rows.error[~best.members]
    ratio, blur = x[:, 1] / x[:, 0] / best.line.direction[1], np.abs(error / x).sum(axis=1)
    blur += np.abs(rows.error / rows.x).sum(axis=1)[best.members].min()
    sharp = blur < 0.002

    def meeting(ratios: np.ndarray) -> list[bool]:
        met = (np.abs(ratio[sharp, None] / ratios - 1) <= blur[sharp, None]).any(axis=1)
        return rows.recurring[~best.members][sharp][met].tolist()

    # Chance is read from ratios just beside the simple ones, or from how much room the blur gives them.
    kin, chance = meeting(_SIMPLE), max(len(meeting(_SIMPLE * np.exp(0.013))), 25 * blur[sharp].sum())
    many = len(kin) - chance >= _RIVAL_SHARE * (best.hits - best.chance) and gammainc(len(kin), chance) < FALSE_ALARM
    return kin if many else []


def _rivals(rows: Witnesses, best: Candidate) -> list[bool]:
    """The rows of the next few lines, if they are many beside the best line's: whether each is recurring.

    A common shock makes one line. Round figures times an index make a fan of them from one point, and a grid that
    went unseen makes parallel ones.
    """
    wanted, slope = _RIVAL_SHARE * (best.hits - best.chance), best.line.direction[1]
    # A rival that matters has some of every so many rows, and only one of them need be an anchor.
    anchors = (1, int(min(len(rows.x) / best.hits * (12 if rows.lumpy else 2), 400)) + 1)
    pencils = [(np.zeros(2), None), (None, slope), (None, None)]
    rival, met = best, []
    for _ in range(_RIVALS):
        rows = rows.without(rival.members)
        found = [line for pencil in pencils for line in lines_through(rows, *pencil, anchors) if line.significant]
        if not found:
            break
        rival = max(found, key=lambda line: line.hits - line.chance)
        met += rows.recurring[rival.members].tolist()
        if (wanted := wanted - (rival.hits - rival.chance)) <= 0:
            return met
    return []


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
                subsample(rows, SEARCHED_ROWS)[:, pair], [recordings[j], recordings[k]], *known, anchors=anchors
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
