"""The validated, immutable rows that everything below the edge works on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.records.formulas.covariates import Covariate
    from bvpareto_bayes.records.time.calendar import Calendar

_SUBSAMPLE = 4096


class Recorded(NamedTuple):
    """How values were recorded, in arrays that broadcast against them. See `Sample`; None is nowhere."""

    resolution: Array = None
    censored: Array = None
    left_censored: Array = None
    upper: Array = None
    truncated: Array = None

    def ends(self, xp: Backend, x: Array) -> tuple[Array, Array]:
        """Each value lies above the first, and at most at the second. Equal ends are an exact value.

        No value lies below its entry point, so the first is never lower than that.
        """
        half = 0.0 if self.resolution is None else self.resolution / 2
        lower, upper = x - half, x + half
        if self.upper is not None:
            top = xp.where(xp.isnan(self.upper), np.inf, self.upper)
            ranged = (top > -np.inf) & ((top > x) | (top < x))
            lower, upper = xp.where(ranged, x, lower), xp.where(ranged, top, upper)
        if self.left_censored is not None:
            upper = xp.where(self.left_censored > 0, x, upper)
        if self.censored is not None:
            lower, upper = xp.where(self.censored > 0, x, lower), xp.where(self.censored > 0, np.inf, upper)
        if self.left_censored is not None:
            lower = xp.where(self.left_censored > 0, -np.inf, lower)
        return lower if self.truncated is None else xp.maximum(lower, self.truncated), upper

    def widths(self, xp: Backend, x: Array) -> Array:
        """The distance between the `ends`, without the error that subtracting them leaves in a far rounding cell."""
        lower, upper = self.ends(xp, x)
        if self.resolution is None:
            return upper - lower
        half = self.resolution / 2
        return xp.where((xp.abs(lower - (x - half)) + xp.abs(upper - (x + half))) <= 0, self.resolution, upper - lower)


BLANKS = {"censored": False, "left_censored": False, "upper": -np.inf, "truncated": -np.inf}
"""The attributes of a `Sample` that say something of each value, and what they hold where they say nothing."""

BY_ROW = ("values", "group", "covariates", "floor_by_row", "times", *BLANKS)
"""The attributes that have an entry for each row."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows as they were recorded.

    Attributes
    ----------
    values
        Finite numbers of shape ``(rows, margins)``. A missing one is given as NaN, and held as its column's median.
    censored, left_censored
        Where the true value lies strictly above the recorded one, and where at or below it. Both mark a missing value.
    upper
        The upper end, where the true value lies between the recorded one and that.
    truncated
        The entry point that the value had to exceed for its row to be recorded. These four are None if all `BLANKS`.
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
    floor_by_row
        Each value's own, where it follows the covariates. ``floor`` is then that at the mean of the terms.
    selected, series_length
        Where the rows are events, the levels of which each exceeded one; and the most steps that their series had.
    covariates, kinds
        The columns that formulas name, by row and column, or None; and what each of them is.
    times, calendar
        Each row's time in years, as a column; and the time in which the rows were looked for.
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
    left_censored: np.ndarray | None = None
    upper: np.ndarray | None = None
    truncated: np.ndarray | None = None
    covariates: np.ndarray | None = None
    kinds: "tuple[Covariate, ...]" = ()
    selected: np.ndarray | None = None
    series_length: int = 0
    floor_by_row: np.ndarray | None = None
    times: np.ndarray | None = None
    calendar: "Calendar | None" = None

    def __post_init__(self) -> None:
        values = np.asfortranarray(self.values, dtype=float)
        if self.left_censored is not None and np.isnan(values).any():
            values = np.asfortranarray(np.where(np.isnan(values), np.nanmedian(values, axis=0), values))
        object.__setattr__(self, "values", values)
        for name, blank in (*BLANKS.items(), ("resolution", 0.0)):
            if getattr(self, name) is not None and np.all(getattr(self, name) == blank):
                object.__setattr__(self, name, None)
        for array in (self.values, self.resolution, self.threshold, *self.marks.values()):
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
    def marks(self) -> dict[str, np.ndarray]:
        """Those of `BLANKS` that say something."""
        return {name: array for name in BLANKS if (array := getattr(self, name)) is not None}

    def mark(self, name: str) -> np.ndarray:
        """One of `BLANKS`, with blanks for None."""
        return self.marks.get(name, np.broadcast_to(BLANKS[name], self.values.shape))

    @property
    def floors(self) -> np.ndarray:
        """`floor`, with minus infinity for None."""
        return np.full(self.margins, -np.inf) if self.floor is None else self.floor

    @property
    def row_floors(self) -> np.ndarray:
        """`floor_by_row`, or else the `floors`, which broadcast against the values."""
        return self.floors if self.floor_by_row is None else self.floor_by_row

    @property
    def exceeding(self) -> np.ndarray:
        """Which values are above their floors, or are likely to be."""
        return (self.typical > self.row_floors) & ~self.absent

    @property
    def flags(self) -> np.ndarray:
        """`censored`, with falses for None."""
        return np.zeros(self.values.shape, dtype=bool) if self.censored is None else self.censored

    @property
    def is_plain(self) -> bool:
        """Whether rounding and right-censoring are all that there is to its records."""
        return self.marks.keys() <= {"censored"}

    @property
    def is_coarse(self) -> bool:
        """Whether no row is exact in all its values."""
        return self.resolution is not None or (not self.is_plain and bool(self.unseen.any(axis=1).all()))

    @property
    def absent(self) -> np.ndarray:
        """Which values are missing."""
        return self.mark("censored") & self.mark("left_censored")

    @cached_property
    def unseen(self) -> np.ndarray:
        """Which values are known less well than to the rounding step."""
        return self.mark("censored") | self.mark("left_censored") | (self.mark("upper") > -np.inf)

    @property
    def recorded(self) -> Recorded:
        return Recorded(self.resolution, **self.marks)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.recorded.ends(np, self.values)

    @cached_property
    def typical(self) -> np.ndarray:
        """A number that stands for each value in a rough guess: the middle of an interval, else the value."""
        return self.values if self.upper is None else (self.values + np.maximum(self.values, self.upper)) / 2

    def part(self, margin: int) -> tuple[Any, ...]:
        """The index that takes one column, or one group, from anything that ends in the shape of `values`."""
        return (..., margin) if self.group is None else (..., self.group == margin, 0)

    def step(self, margin: int) -> float:
        """The rounding step of one column or group."""
        return float(self.steps[margin if self.group is None else 0])

    def margin(self, margin: int) -> "Sample":
        """One column, or one group, as a sample of its own."""
        own = self.part(margin)
        arrays = {name: array[own][:, None] for name, array in ({"values": self.values} | self.marks).items()}
        return Sample(columns=("",), resolution=np.array([self.step(margin)]), **arrays)

    def column(self, j: int) -> "Sample":
        """One column, with all that is known of it and of its rows."""
        own = ("values", "resolution", "threshold", "floor", "floor_by_row", "selected", *BLANKS)
        arrays = {name: array[..., [j]] for name in own if (array := getattr(self, name)) is not None}
        return replace(self, columns=self.columns[j : j + 1], **arrays)

    def take(self, rows: np.ndarray) -> "Sample":
        """Some of the rows, by position or by mask."""
        return replace(self, **{name: array[rows] for name in BY_ROW if (array := getattr(self, name)) is not None})

    def scaled(self, factor: float) -> "Sample":
        """In other units."""
        sizes = ("values", "resolution", "threshold", "floor", "floor_by_row", "selected", "upper", "truncated")
        return replace(self, **{name: x * factor for name in sizes if (x := getattr(self, name)) is not None})

    def between(self, lower: Array, upper: Array, where: Array = True) -> "Sample":
        """With the values ``where`` known only to lie above ``lower``, and at most at ``upper``."""
        left, right = np.isneginf(lower), np.isposinf(upper)
        values = np.where(left, np.where(right, self.values, upper), lower)
        marks: dict[str, Array] = {
            "censored": right,
            "left_censored": left,
            "upper": np.where(left | right, -np.inf, upper),
        }
        changes = {name: np.where(where, array, self.mark(name)) for name, array in marks.items()}
        return replace(self, values=np.where(where, values, self.values), **changes)  # type: ignore[arg-type]

    def across(self, level: Array) -> np.ndarray:
        """Which intervals and detection limits lie across the level."""
        lower, upper = self.ends
        return self.unseen & (lower < level) & (level < upper) & (upper < np.inf)

    def entering_at(self, level: np.ndarray) -> "Sample":
        """With entry points no lower than this."""
        return replace(self, truncated=np.maximum(self.mark("truncated"), level))

    def cell_edge(self, level: np.ndarray) -> np.ndarray:
        """The true level that a value exceeds if its rounded one exceeds ``level``. No seen value changes sides."""
        edge = np.array(level, dtype=float)
        for j in np.flatnonzero(self.steps).tolist():
            seen, step = self.observed(j), self.steps[j]
            above, highest = seen[seen > level[j]], seen.max(where=seen <= level[j], initial=-np.inf)
            lowest = above.min() if len(above) else self.origin[j]
            places = (subsample(above) - lowest) / step
            # Values that were converted and rounded again lie off their grid, and a level among them does too.
            slack = 0.45 if np.any(np.abs(places - np.rint(places)) > 0.01) else 0.001
            cells = np.ceil((lowest - level[j]) / step - slack)
            edge[j] = lowest - ((max(cells, 1) if len(above) else cells) - 0.5) * step
            if len(above) and edge[j] <= highest:
                edge[j] = highest / 2 + lowest / 2
        return edge

    def floored(self) -> "Sample":
        """With all that lies below `floor` left-censored there, so that any law gives the censored likelihood."""
        if self.floor is None:
            return self
        if self.floor_by_row is None:
            edge, upper = self.cell_edge(self.floor), self.ends[1]
            low = np.where(self.unseen, upper <= edge, self.values <= self.floor)
            return replace(self.between(-np.inf, edge, low), floor=edge)
        cells = (self.floor_by_row - self.origin) / np.where(self.steps > 0, self.steps, 1.0)
        edge = np.where(self.steps > 0, self.origin + (np.ceil(cells - 0.5) + 0.5) * self.steps, self.floor_by_row)
        low = np.where(self.unseen, self.ends[1], self.values) <= edge
        return replace(self.between(-np.inf, edge, low), floor_by_row=edge)

    @property
    def complete(self) -> np.ndarray:
        """The rows whose values were all seen."""
        return self.values[~self.unseen.any(axis=1)] if self.marks else self.values

    def observed(self, margin: int) -> np.ndarray:
        """One margin's values that were seen."""
        return self.values[:, margin][~self.unseen[:, margin]] if self.marks else self.values[:, margin]

    def ended(self, margin: int) -> np.ndarray:
        """One margin's `typical` values that have two ends."""
        return self.typical[~(self.mark("censored") | self.mark("left_censored"))[:, margin], margin]

    @cached_property
    def origin(self) -> np.ndarray:
        """A point of each margin's grid: its smallest value that was seen, if any was."""
        return np.array([seen.min() if len(seen := self.observed(j)) else 0.0 for j in range(self.margins)])

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The largest locations that the rows allow."""
        return self.ends[1].min(axis=0) if self.marks else self.origin + self.steps / 2

    def excess_quantiles(self, loc: np.ndarray | None, probabilities: list[float]) -> np.ndarray:
        """Quantiles of each margin's positive excesses over ``loc``, or over its minimum; one row a probability."""
        columns = zip(self.typical.T, self.values.min(axis=0) if loc is None else loc, strict=True)
        return np.transpose(
            [np.quantile(x[x > low], probabilities, method="lower", overwrite_input=True) - low for x, low in columns]
        )


def subsample(rows: np.ndarray, most: int = _SUBSAMPLE) -> np.ndarray:
    """At most ``most`` of the rows, evenly spread: enough to learn how they were recorded."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
