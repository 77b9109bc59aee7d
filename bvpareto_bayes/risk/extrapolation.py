"""What an answer owes to values that no row shows."""

from collections.abc import Iterator, Mapping

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.errors import DataError, EstimateWarning, warn
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.weighted import Rows
from bvpareto_bayes.risk.expressions import Expression

_LOWER_TAIL = "the fit knows nothing below the smallest value. For a lower tail, fit the negated column."

_LOWEST, _SHAPE, _DEPTHS = 10, 0.2, np.arange(0, 5.5, 0.25) ** 2
"""A trial lower tail takes its scale from so many values. It has this shape, and rows at these cumulative hazards."""


def entry_condition(fitted: Fitted, given: Mapping[int, float]) -> str | None:
    """The deductibles above which alone an answer holds, as an event."""
    own = fitted.subject
    return None if isinstance(own, Frozen) else own.conditional_on(fitted.law, given) or None


def _ends_at_smallest(fitted: Fitted) -> bool:
    return fitted.basis != "fixed" and not fitted.model.power_tails and fitted.sample.floor is not None


@np.errstate(all="ignore")
def below_every_row(fitted: Fitted, of: Expression, margins: list[int]) -> tuple[int, Rows, np.ndarray] | None:
    """Rows in trial lower tails, if the law has none and they change the function.

    It gives the column that changes it most; the rows, first as the law cuts them off and then as they might be; and
    their probabilities. Each tail has three rows' worth, which is the 95% bound on what a sample has not seen. A
    column that is never negative falls toward zero.
    """
    if not _ends_at_smallest(fitted):
        return None
    values, falls = fitted.sample.typical, np.expm1(_SHAPE * _DEPTHS) / _SHAPE
    rows = np.empty((values.shape[1], 2, len(of.margins), len(_DEPTHS)))
    for k, j in enumerate(of.margins):
        order = np.argsort(values[:, j])[: _LOWEST + 1]
        low = values[order, j]
        rows[:, :, k] = values[order[0], :, None, None]
        if low[0] > 0:
            rows[j, 1, k] *= np.exp(-_DEPTHS * np.mean(np.log(low[-1] / low[:-1])))
        elif low[0] < 0:
            rows[j, 1, k] -= falls * np.mean(low[-1] - low[:-1])
    cut, whole = of.values(dict(enumerate(rows.reshape(len(rows), 2, -1)))).reshape(rows.shape[1:])
    changes = np.nan_to_num(np.abs(whole - cut))
    if not changes.any():
        return None
    probabilities = np.broadcast_to(-3 / fitted.rows * np.diff(np.exp(-_DEPTHS), append=0), cut.shape)
    most = np.argmax(np.vecdot(changes, probabilities))
    return of.margins[most], {j: rows[j][:, changes > 0] for j in margins}, probabilities[changes > 0]


def open_below(fitted: Fitted, draws: np.ndarray, q: float) -> tuple[np.ndarray, list[str]]:
    """The draws of a quantile with probability ``q`` below it: minus infinity, as often as it is below every value."""
    share = (1 - q) ** fitted.rows * _ends_at_smallest(fitted)
    if share < 0.005:
        return draws, []
    note = f"With probability {share:.0%} it is below all {fitted.rows:,} rows, and {_LOWER_TAIL}"
    if share > 0.025:
        warn(note, EstimateWarning)
    draws = draws.copy()
    draws[np.lexsort((scattered(len(draws)), draws))[: round(share * len(draws))]] = -np.inf
    return draws, [note]


def refuse_contradiction(fitted: Fitted, name: str, found: float, observed: float | None, most: float = 1.0) -> None:
    """If the rows contradict the mean of a function of several columns, which lies between zero and ``most``."""
    if observed is None or not fitted.model.joins_low_values:
        return
    error = np.sqrt(abs(found * (most - found)) / fitted.rows)
    if found * fitted.rows > 50 * most and abs(found - observed) > max(3 * error, 0.05 * observed):
        raise DataError(
            f"{name} would be {found:.3g} a row, but the rows show {observed:.3g}: they do not go together below the "
            "thresholds as they do above, which this fit assumes. Fit what is asked about, such as the sum, as a "
            "column of its own."
        )


def unseen(fitted: Fitted, levels: Mapping[int, float], given: Mapping[int, float], per_row: bool) -> Iterator[str]:
    """Notes on the rows that were not selected, for an answer about values above ``levels`` among those ``given``."""
    sample = fitted.sample
    if sample.calendar and sample.calendar.on:
        yield f"It is about the events of {sample.calendar.on} alone, and not what the other series do at other times."
    elif sample.selected is not None and per_row:
        yield "It is for one of the selected events, not for one step of their series."
    elif sample.selected is not None and levels and all(x < sample.selected[j] for j, x in levels.items()):
        yield "Its levels are below those that select the events, and it leaves out what exceeds them in between."
    if len(levels) > 1 and fitted.model.is_of_maxima:
        yield "It is about maxima of the same year, which need not come together. For that, fit the series' events."
    yield from fitted.model.low_notes(fitted.law, levels, given)
    below = (-np.inf < level < sample.typical[:, j].min() for j, level in levels.items())
    if levels and not given and _ends_at_smallest(fitted) and all(below):
        yield f"It is not certain: {_LOWER_TAIL}"
