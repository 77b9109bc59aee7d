"""Selected events: the vine is of all the rows, and the events are those in which some column exceeded its level."""

from typing import NamedTuple

import numpy as np

STEPS = np.linspace(0, 1, 33)


class Selection(NamedTuple):
    """The margins are those of the events, so each exposure has one size among events and another among all rows.

    Attributes
    ----------
    rarity
        Minus the log of the events' share of the rows.
    quiet
        The share of the events that exceed none of the levels.
    starts
        Each level's exposure among the events.
    below
        By column, the exposures among all rows that have `STEPS` of the events' values below the level beneath them.
    """

    rarity: float
    quiet: float
    starts: np.ndarray
    below: np.ndarray

    def _among_events(self, j: int) -> np.ndarray:
        return -np.log1p(STEPS * np.expm1(-self.starts[j]))

    def to_rows(self, j: int, t: np.ndarray) -> np.ndarray:
        return np.where(t < self.starts[j], np.interp(t, self._among_events(j), self.below[j]), t + self.rarity)

    def to_events(self, j: int, t: np.ndarray) -> np.ndarray:
        inside = np.interp(t, self.below[j], self._among_events(j))
        return np.where(t < self.starts[j] + self.rarity, inside, t - self.rarity)

    @property
    def share(self) -> float:
        """Of the rows, those that exceed some level."""
        return (1 - self.quiet) * float(np.exp(-self.rarity))

    def is_loud(self, t: np.ndarray) -> np.ndarray:
        """Of exposures among all rows, by column and row."""
        return np.any(self.starts + self.rarity < t.T, axis=-1)

    def weights(self, t: np.ndarray) -> np.ndarray:
        """What selection multiplies the probability of such rows by."""
        return np.where(self.is_loud(t), np.exp(self.rarity), self.quiet / (1 - self.share))
