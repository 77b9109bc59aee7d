"""What an answer owes to values that no row shows."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.records.thresholds import exceeding, lowest_entries


@runtime_checkable
class Extrapolating(Protocol):
    def unrecorded(self, law: Law, given: Mapping[int, float], usual: list[str]) -> list[str]:
        """Its own notes, in place of the ``usual`` ones."""


def unrecorded(fitted: Fitted, levels: Mapping[int, float], given: Mapping[int, float]) -> list[str]:
    """The notes on an answer about values above ``levels``, among those above ``given``."""
    sample, origin, notes = fitted.sample, np.median(fitted.law.origin, axis=0), []
    entries = lowest_entries(sample, len(fitted.names))
    if lowest := {j: t for j, t in entries.items() if t > max(origin[j], given.get(j, -np.inf))}:
        where = exceeding(fitted.names, lowest)
        notes.append(f"It is of the underlying values, and extrapolates below every entry point ({where}).")
    if sample.floor is not None and (not levels or any(x < sample.floor[j] for j, x in levels.items())):
        notes.append("Below the threshold it extrapolates, since the values there were censored.")
    return fitted.model.unrecorded(fitted.law, given, notes) if isinstance(fitted.model, Extrapolating) else notes
