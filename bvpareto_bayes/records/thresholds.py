"""Levels in a sample: the thresholds to raise it to, and the entry points that no row lies below."""

from collections.abc import Mapping, Sequence

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records.sample import Sample

FEWEST = 15
_MOST_ROWS = 5000


def shares(events: int, steps: int) -> np.ndarray:
    """The share of the uncensored rows that each threshold after the first leaves."""
    if events < 2 * FEWEST:
        raise DataError(f"Raising the threshold needs at least {2 * FEWEST} uncensored rows, and there are {events}.")
    return np.geomspace(1, max(FEWEST / events, 0.02), steps)[1:]


def some(kept: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The kept rows, or enough of them."""
    rows = np.flatnonzero(kept)
    return rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False)


def straddled(sample: Sample, level: np.ndarray | float) -> bool:
    """Whether an interval or a detection limit lies across the level. Dropping its row would bias the rest."""
    lower, upper = sample.ends
    return bool(np.any(sample.unseen & (lower < level) & (level < upper) & (upper < np.inf)))


def lowest_entries(sample: Sample, margins: int) -> dict[int, float]:
    """Of the columns or groups whose every row has an entry point."""
    if sample.truncated is None:
        return {}
    lowest = (float(sample.truncated[sample.part(j)].min()) for j in range(margins))
    return {j: level for j, level in enumerate(lowest) if level > -np.inf}


def exceeding(names: Sequence[str], levels: Mapping[int, float]) -> str:
    return " and ".join(f"{names[j]} > {level:,.6g}" for j, level in levels.items())
