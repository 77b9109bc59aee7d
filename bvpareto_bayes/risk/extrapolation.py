"""What an answer owes to values that no row shows."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.errors import EstimateWarning, warn
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries

_LOWER_TAIL = "the fit knows nothing below the smallest value. For a lower tail, fit the negated column."


@runtime_checkable
class Extrapolating(Protocol):
    def unrecorded(self, law: Law, given: Mapping[int, float], usual: list[str]) -> list[str]:
        """Its own notes, in place of the ``usual`` ones."""


@runtime_checkable
class Semiparametric(Protocol):
    """A model that has no formula for the low values, which are its sample's own."""

    def conditional_on(self, law: Law, given: Mapping[int, float]) -> str:
        """The levels that the rows of a law of its own all exceed, unless those ``given`` imply them."""

    def low_notes(self, law: Law, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
        """What its entry points, and the values below its thresholds, mean for an answer."""


def entry_condition(fitted: Fitted, given: Mapping[int, float]) -> str | None:
    """The deductibles above which alone an answer holds, as an event."""
    own = fitted.subject
    return (own.conditional_on(fitted.law, given) or None) if isinstance(own, Semiparametric) else None


def open_below(fitted: Fitted, draws: np.ndarray, chance: float) -> tuple[np.ndarray, list[str]]:
    """The draws of a quantile with this chance below it: minus infinity, as often as it is below every value."""
    own_values = isinstance(fitted.subject, Semiparametric) and fitted.sample.floor is not None
    unseen = (1 - chance) ** fitted.rows if own_values else 0.0
    if unseen < 0.005:
        return draws, []
    note = f"With probability {unseen:.0%} it is below all {fitted.rows:,} rows, and {_LOWER_TAIL}"
    if unseen > 0.025:
        warn(note, EstimateWarning)
    lowest = np.lexsort((scattered(len(draws)), draws))[: round(unseen * len(draws))]
    return np.where(np.isin(np.arange(len(draws)), lowest), -np.inf, draws), [note]


def selection(fitted: Fitted, yearly: bool) -> list[str]:
    """What an answer must say of how the rows were chosen from a series."""
    if (calendar := fitted.sample.calendar) and calendar.on:
        return [f"It is about the events of {calendar.on} alone, and not what the other series do at other times."]
    per_event = fitted.sample.selected is not None and not yearly
    return ["It is for one of the selected events, not for one step of their series."] * per_event


def unrecorded(fitted: Fitted, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
    """The notes on an answer about values above ``levels``, among those above ``given``."""
    sample, origin = fitted.sample, np.median(fitted.law.origin, axis=0)
    notes: list[str] = []
    if isinstance(fitted.model, Semiparametric):
        certain = (
            levels
            and not given
            and sample.floor is not None
            and all(-np.inf < x < sample.typical[:, j].min() for j, x in levels.items())
        )
        return fitted.model.low_notes(fitted.law, levels, given) + [f"It is not certain: {_LOWER_TAIL}"] * bool(certain)
    entries = lowest_entries(sample, len(fitted.names))
    if lowest := {j: t for j, t in entries.items() if t > max(origin[j], given.get(j, -np.inf))}:
        where = exceeding(fitted.names, lowest)
        notes.append(f"It is of the underlying values, and extrapolates below every entry point ({where}).")
    if sample.floor is not None and (not levels or any(x < sample.floor[j] for j, x in levels.items())):
        notes.append("Below the threshold it extrapolates, since the values there were censored.")
    return fitted.model.unrecorded(fitted.law, given, notes) if isinstance(fitted.model, Extrapolating) else notes
