"""The values below the thresholds, of which a vine knows little: they are those of the sample's own rows.

The vine says which columns of a row exceed their thresholds, which is the row's *pattern*, and by how much. The other
values are those of a fitted row with the same pattern, which ranks among such rows as the vine's own values rank among
its own. So zeros that come together stay together. A pattern that no fitted row has keeps the vine's values.

A value's *position* is its probability over that of its threshold, so it is above 1 if the value exceeds that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

MOST_ROWS = 1 << 14

_REWEIGHINGS = 101
"""The draws take these in turn, as a Bayesian bootstrap of the rows."""


def _patterns(positions: np.ndarray) -> np.ndarray:
    return np.tensordot(1 << np.arange(len(positions)), positions > 1, 1)


def _keys(patterns: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have one of the patterns; and for those, its place plus a fraction that rises with their values."""
    own = _patterns(positions)
    known = np.isin(own, patterns)
    return known, patterns.searchsorted(own[known]) + 0.9 * np.minimum(positions[:, known], 1).mean(axis=0).round(9)


def _ranks(keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of sorted keys: the pattern's place, plus the share of its weight up to each. The weights are on a last axis."""
    places, sums = keys.astype(int), np.cumsum(weights, axis=-1)
    before = (sums - weights)[..., places.searchsorted(places)]
    return places + (sums - before) / (sums[..., places.searchsorted(places, side="right") - 1] - before)


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Its two sources are slow, and are called when first needed.

    Attributes
    ----------
    below
        The probability of not exceeding the threshold, by column and draw.
    fitted
        Gives the fitted rows' positions, by column and row and NaN in a gap; and their weights.
    random
        Gives the vine's cumulative hazards at some draws, by column and row.
    """

    below: np.ndarray
    fitted: Callable[[], tuple[np.ndarray, np.ndarray]]
    random: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    _tables: dict[tuple[int, ...], tuple] = field(default_factory=dict)

    @cached_property
    def _sources(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (positions, weights), rng = self.fitted(), np.random.default_rng(0)
        count = int(np.clip(8 * len(weights), MOST_ROWS, 4 * MOST_ROWS))
        draws = np.arange(count) // 128 * 128 * self.below.shape[1] // count
        simulated = -np.expm1(-self.random(draws, rng)) / self.below[:, draws]
        return positions, weights * rng.standard_exponential((_REWEIGHINGS, len(weights))), simulated

    def _table(self, columns: list[int]) -> tuple:
        """The patterns; the vine's own keys and their ranks; and the fitted rows, with theirs by reweighing in turn."""
        positions, weights, simulated = self._sources
        complete = ~np.isnan(positions[columns]).any(axis=0)
        rows = positions[columns][:, complete]
        patterns = np.unique(_patterns(rows))
        row_keys, keys = _keys(patterns, rows)[1], _keys(patterns, simulated[columns])[1]
        order, starts = np.argsort(row_keys, kind="stable"), np.arange(len(patterns))
        row_ranks = _ranks(row_keys[order], weights[:, complete][:, order])
        row_ranks += len(patterns) * np.arange(_REWEIGHINGS)[:, None]
        keys = np.sort(np.r_[keys, starts, starts + 0.95])
        ranks = _ranks(keys, (keys % 1 > 0) + 1e-3) - 1e-9
        return patterns, keys, ranks, rows[:, order], row_ranks.ravel()

    def filled(self, t: np.ndarray, columns: Sequence[int], draws: np.ndarray) -> np.ndarray:
        """The vine's cumulative hazards, by column and then as the ``draws`` are, with the fitted rows' put in."""
        key = tuple(columns)
        if key not in self._tables:
            self._tables[key] = self._table(list(columns))
        (patterns, own_keys, ranks, rows, row_ranks), below = self._tables[key], self.below[list(columns)][:, draws]
        positions = -np.expm1(-t) / below
        known, keys = _keys(patterns, positions)
        if not known.any():
            return t
        turns = np.broadcast_to(draws, known.shape)[known] % _REWEIGHINGS
        places = row_ranks.searchsorted(np.interp(keys, own_keys, ranks) + len(patterns) * turns)
        positions[:, known] = rows[:, places % rows.shape[1]]
        return np.where(known & (positions <= 1), -np.log1p(-np.minimum(positions, 1) * below), t)
