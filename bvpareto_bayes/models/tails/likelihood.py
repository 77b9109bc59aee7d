"""`Joint`: one family at a batch of values, with the censored likelihood (Ledford and Tawn, 1996) of any rectangle.

The last axis of every argument runs over the columns; its other axes broadcast against the batch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bvpareto_bayes.models.tails.marginals import SELECTED, Marginals
from bvpareto_bayes.models.tails.positions import (
    ABOVE,
    BELOW,
    BOTTOM,
    TOP,
    Places,
    entry_positions,
    held,
    positions,
)
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

_GAUSS = (1 + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / np.sqrt(3)) / 2
"""The nodes of Gauss's rule on the unit square."""


def log_interval(xp: Backend, low: Array, high: Array) -> Array:
    """The log probability of a cumulative hazard between two ends."""
    return xp.where(high > low, xp.log(-xp.expm1(xp.where(high > low, low - high, -1.0))) - low, -np.inf)


def log_unhidden(xp: Backend, lower: Array, upper: Array) -> Array:
    """What `Places.hidden` takes from the margins' own log probabilities. It is meant for the dependence alone."""
    cut = (upper < 0) & (lower < upper)
    return xp.log1p(-xp.where(cut, upper, 0.0) / xp.where(cut, lower, -1.0)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Joint(Marginals):
    """This class is of one column, which is joined to nothing. `Pair` and `Vine` have a ``copula``.

    Its probabilities are for NumPy and PyTensor alike.
    """

    copula: Any
    xp: Backend

    # Of cumulative hazards

    def log_box(self, low: Array, high: Array, point: Array) -> Array:
        """The log probability of lying between the ends; for each ``point``, its density by survival probability."""
        return self.xp.where(point, 0.0, log_interval(self.xp, low, high))[..., 0]

    def log_exact(self, t: Array, point: Array) -> Array:
        """`log_box`, where each value is a point at ``t`` or else is below its threshold."""
        return self.log_box(self.xp.where(point, t, 0.0), self.start, point)

    def orthant(self, t: Array, side: Array = ABOVE) -> Array:
        """The probability that every cumulative hazard lies on that side of ``t``."""
        return self.xp.exp(-t[..., 0]) if side > 0 else -self.xp.expm1(-held(self.xp, t[..., 0]))

    def cumulative_hazards(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random rows."""
        return rng.standard_exponential((*size, 1))

    @cached_property
    def start(self) -> Array:
        return self.margins.start

    @cached_property
    def corner(self) -> Array:
        """The probability of exceeding no threshold, before any selection."""
        return self.orthant(self.start, BELOW)

    @property
    def factor(self) -> Array:
        """What selection multiplies the probability of a row above some threshold by."""
        return 1 / (1 - self.corner + self.values[SELECTED]) if SELECTED in self.values else 1.0

    @property
    def quiet(self) -> Array:
        """The probability of exceeding no threshold, after any selection."""
        return self.factor * self.values.get(SELECTED, self.corner)

    # Of positions

    def log_rectangle(self, lower: Array, upper: Array) -> Array:
        """With a derivative for each side that is a point. It is that of an event, if the rows were selected."""
        found = self._of_any_row(lower, upper)
        if SELECTED not in self.values:
            return found
        within, kept = (upper <= 0).all(axis=-1), self.values[SELECTED] / self.corner
        across = (lower < 0).all(axis=-1) & ~within
        if across.any():
            low = self._of_any_row(np.minimum(lower, 0.0), np.minimum(upper, 0.0))
            found = found + np.log1p((kept - 1) * np.where(across, np.exp(np.minimum(low - found, 0.0)), 0.0))
        return found + np.log(np.where(within, kept, 1.0) * self.factor)

    def _of_any_row(self, lower: Array, upper: Array) -> Array:
        """Each margin is evaluated at the two ends, and nowhere else.

        Differences would cancel across a narrow side. Its own probability is then taken by itself, and the dependence
        is averaged over it: at two points, or else at one.
        """
        xp, point = self.xp, (lower > BOTTOM) & (upper <= lower)
        (low, first), (high, last) = self.margins.anywhere(lower), self.margins.anywhere(upper)
        cell, span = (lower >= 0) & (lower < upper) & (upper < TOP), (high - low) / xp.minimum(high, 1.0)
        alone = xp.where(
            point | (cell & (span < 1e-5)),
            (first + last) / 2 + xp.log(xp.where(cell, upper - lower, 1.0)),
            log_interval(xp, low, high),
        )
        found = alone.sum(axis=-1)
        if self.copula is None:
            return found
        narrow = cell & (span < (2e-3 if xp is np else 1e-4))

        def joined(node: Array) -> Array:
            t = low - xp.log1p(node * xp.expm1(low - high))
            return self.log_box(xp.where(narrow, t, low), xp.where(narrow, t, high), point | narrow)

        if xp is np and narrow.shape[-1] == 2 and narrow.any():
            joint = np.logaddexp.reduce(list(map(joined, _GAUSS))) - np.log(len(_GAUSS))
        else:
            joint = joined(0.5)
        return xp.where(found > -np.inf, xp.where(point | narrow, alone, 0.0).sum(axis=-1) + joint, -np.inf)

    def _of_exact_rows(self, lower: Array, upper: Array) -> Array:
        """Each value is a point, or else is below its threshold."""
        xp, point = self.xp, (lower > BOTTOM) & (upper <= lower)
        t, log_density = self.margins.at(lower)
        result = xp.where(point & (t < np.inf), log_density, 0.0).sum(axis=-1) + self.log_exact(held(xp, t), point)
        return xp.where(((point | (self.margins.zeta < 1)) & (t < np.inf)).all(axis=-1), result, -np.inf)

    # Of values

    def logprob(self, x: Array, recorded: Recorded, places: Places | None = None) -> Array:
        """The log likelihood of rows as they were recorded. By default the `Ranks` give the ``places``."""
        xp, threshold = self.xp, self.values["threshold"]
        if all(field is None for field in recorded) and SELECTED not in self.values:
            return self._of_exact_rows(*positions(xp, x, recorded, threshold))
        places = places or self.ranks.places(xp, x, recorded, self.values)
        lower, upper = positions(xp, x, recorded, threshold, places)
        result = xp.where((lower <= upper).all(axis=-1), self.log_rectangle(lower, upper), -np.inf)
        result = result - log_unhidden(xp, lower, upper)
        if recorded.truncated is None:
            return result
        entry = entry_positions(xp, recorded.truncated, threshold, places.entered)[0]
        return result - xp.log(self.orthant(self.margins.anywhere(entry)[0]))

    def log_orthant(self, x: Array, side: Array) -> Array:
        """Under the law that puts all that lies below a threshold at it."""
        return self.xp.log(self.orthant(self.margins.cumulative_hazard_of(x), side))

    def sf(self, x: np.ndarray) -> np.ndarray:
        """The probability that every column exceeds ``x``."""
        return self.orthant(np.stack([-self.column(j).logsf(x[..., j]) for j in range(x.shape[-1])], axis=-1))

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.rows_at(self.cumulative_hazards(size, rng))

    def rows_at(self, t: np.ndarray) -> np.ndarray:
        """The rows that have these cumulative hazards."""
        return np.stack([self.column(j).isf(np.exp(-t[..., j])) for j in range(t.shape[-1])], axis=-1)
