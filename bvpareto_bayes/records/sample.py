"""The validated, immutable rows that everything below the edge works on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.support.types import Array, Backend

_GLANCE = 4096


class Recorded(NamedTuple):
    """How values were recorded, in arrays that broadcast against them. See `Sample`; None is nowhere."""

    resolution: Array = None
    censored: Array = None

    def ends(self, xp: Backend, x: Array) -> tuple[Array, Array]:
        """Each value lies above the first, and at most at the second. Equal ends are an exact value."""
        half = 0.0 if self.resolution is None else self.resolution / 2
        if self.censored is None:
            return x - half, x + half
        return xp.where(self.censored > 0, x, x - half), xp.where(self.censored > 0, np.inf, x + half)


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows as they were recorded.

    Attributes
    ----------
    values
        Finite numbers of shape ``(rows, margins)``.
    censored
        Where the true value lies strictly above the recorded one; None if nowhere.
    resolution
        Each margin's rounding step, zero where it is exact; None if all are.
    threshold
        The level that every kept row exceeds in every margin.
    missing, below
        How many rows were left out for a missing value, and for not exceeding the threshold.
    group
        Where the rows are separate samples, the index of each one's sample.
    floor
        A threshold that censors rather than drops: a value at or below it counts only as being there.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    censored: np.ndarray | None = None
    resolution: np.ndarray | None = None
    threshold: np.ndarray | None = None
    missing: int = 0
    below: int = 0
    group: np.ndarray | None = None
    floor: np.ndarray | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asfortranarray(self.values, dtype=float))
        for name in ("censored", "resolution"):
            if getattr(self, name) is not None and not getattr(self, name).any():
                object.__setattr__(self, name, None)
        for array in (self.values, self.censored, self.resolution, self.threshold):
            if array is not None:
                array.flags.writeable = False

    @property
    def rows(self) -> int:
        return self.values.shape[0]

    @property
    def margins(self) -> int:
        return self.values.shape[1]

    @property
    def steps(self) -> np.ndarray:
        """`resolution`, with zeros for None."""
        return np.zeros(self.margins) if self.resolution is None else self.resolution

    @property
    def flags(self) -> np.ndarray:
        """`censored`, with falses for None."""
        return np.zeros(self.values.shape, dtype=bool) if self.censored is None else self.censored

    @property
    def recorded(self) -> Recorded:
        return Recorded(self.resolution, self.censored)

    def part(self, margin: int) -> tuple[Any, ...]:
        """The index that takes one column, or one group, from anything that ends in the shape of `values`."""
        return (..., margin) if self.group is None else (..., self.group == margin, 0)

    def step(self, margin: int) -> float:
        """The rounding step of one column or group."""
        return float(self.steps[margin if self.group is None else 0])

    def take(self, rows: np.ndarray) -> "Sample":
        """Some of the rows, by position or by mask."""
        arrays = {name: getattr(self, name) for name in ("values", "censored", "group")}
        return replace(self, **{name: array[rows] for name, array in arrays.items() if array is not None})

    @property
    def complete(self) -> np.ndarray:
        """The rows with no censored value."""
        return self.values if self.censored is None else self.values[~self.censored.any(axis=1)]

    def observed(self, margin: int) -> np.ndarray:
        """One margin's values that are not censored."""
        column = self.values[:, margin]
        return column if self.censored is None else column[~self.censored[:, margin]]

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The largest locations that the rows allow."""
        return np.array([self.observed(j).min() for j in range(self.margins)]) + self.steps / 2

    def excess_quantiles(self, loc: np.ndarray | None, probabilities: list[float]) -> np.ndarray:
        """Quantiles of each margin's positive excesses over ``loc``, or over its minimum; one row a probability."""
        floor = self.values.min(axis=0) if loc is None else loc
        quantiles = []
        for column, low in zip(self.values.T, floor, strict=True):
            above = column[column > low]
            places = (np.multiply(probabilities, len(above) - 1)).astype(int)
            above.partition(places)
            quantiles.append(above[places] - low)
        return np.transpose(quantiles)


def glance(rows: np.ndarray, most: int = _GLANCE) -> np.ndarray:
    """At most ``most`` of the rows, evenly spread: enough to learn how they were recorded."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
