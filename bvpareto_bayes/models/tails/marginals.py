"""Each column's whole law at a batch of draws: its margin above the threshold, and what lies below it.

Below the threshold, the law is the share of the values there that exceed each level. That starts from the sample's own
curve. The parameter ``body`` then gives each class its mass, and covariates shift and stretch the share's logit:
``(logit + body_level) * exp(-body_spread)``.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.models.law import Univariate, checked_probability
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.margins import Margin
from bvpareto_bayes.models.tails.positions import TOP
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, SPREAD, UNIT, Ranks, breaks_of, class_share, warped


class Column(Univariate):
    """Column ``j`` at a batch of ``values``, and its own `Total`. Every argument broadcasts against the batch."""

    def __init__(self, kind: type[Margin], values: Values, ranks: Ranks, j: int) -> None:
        self.margin = own = kind(np, values, j)
        self.threshold, self.zeta, self.sigma, self.xi = own.threshold, own.zeta, own.sigma, own.xi
        self._values, self._turn, self._ranks, self._curve = values, values[TURN], ranks, ranks.body.margins[j]
        self._j, self._unit = j, own.own(UNIT) if UNIT in values else 1.0
        self._shift = own.threshold - ranks.threshold[j] * self._unit if UNIT in values else 0.0

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares above the classes' edges, on a last axis: by the reweighed curve, and by the parameters."""
        shares = np.r_[0.0, self._curve.share(np.array(self._ranks.levels[self._j])), 1.0]
        breaks = [self._values[BODY][..., k, None] for k in breaks_of(self._ranks.levels, self._j)]
        return self._curve.reweighed(shares, self._turn[..., None]), class_share(
            np, np.linspace(0, 1, len(shares)), breaks
        )

    def _warped(self, share: np.ndarray, inverse: bool = False, axes: tuple = ()) -> np.ndarray:
        """From the curve's share to the law's, or back. ``share`` may have new ``axes`` after the batch's."""
        warp = [self.margin.own(name)[(..., *axes)] for name in (LEVEL, SPREAD) if name in self._values]
        if warp and inverse:
            share = warped(np, share, -warp[0] * np.exp(-warp[1]), -warp[1])
        if self._ranks.levels[self._j]:
            old, new = (x[(..., *axes, slice(None))] for x in self._classes[:: -1 if inverse else 1])
            filled = np.clip((share[..., None] - old[..., :-1]) / np.maximum(np.diff(old), 1e-300), 0, 1)
            share = np.where(share < 1, np.minimum((np.diff(new) * filled).sum(axis=-1), 1.0), 1.0)
        return warped(np, share, *warp) if warp and not inverse else share

    def moved(self, y: np.ndarray) -> np.ndarray:
        """A level below the threshold, from that at the mean of the terms."""
        return self._shift + y * self._unit

    def usual(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `moved`."""
        return (x - self._shift) / self._unit

    def _position(self, x: ArrayLike) -> np.ndarray:
        return np.clip(x - self.threshold, 0.0, TOP)

    @np.errstate(all="ignore")
    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        x = np.asarray(x, dtype=float)
        found, low = -self.margin.at(self._position(x))[0], x < self.threshold
        if low.any():
            share = self._warped(self._curve.sf(self.usual(x), self._turn))
            found = np.where(low, np.log(np.minimum(self.zeta + (1 - self.zeta) * share, 1)), found)
        return np.where(np.isnan(x), x, found)[()]

    @np.errstate(all="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density above the threshold."""
        x = np.asarray(x, dtype=float)
        return np.select([np.isnan(x), x < self.threshold], [x, -np.inf], self.margin.at(self._position(x))[1])[()]

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""
        q = checked_probability(q)
        found, low = self.margin.level(-np.log(q)), q > self.zeta
        if low.any():
            share = self._warped(np.nan_to_num((q - self.zeta) / (1 - self.zeta)).clip(0, 1), inverse=True)
            found = np.where(low, self.moved(self._curve.isf(share, self._turn)), found)
        return found[()]

    @np.errstate(all="ignore")
    def scale_and_shape(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the generalised Pareto law that it follows just above ``x``: the inverse hazard, and its slope."""
        position, step = self._position(x), 1e-6 * self.sigma
        scale = self.margin.scale(position)
        return scale, np.nan_to_num((self.margin.scale(position + step) - scale) / step)

    def _stop_loss(self, level: np.ndarray) -> np.ndarray:
        """``E[(value - level)+]``, among the values below the threshold."""
        change = partial(self._warped, axes=(None,))
        return self._unit * self._curve.stop_loss(self.usual(level), self._turn, change)

    @np.errstate(all="ignore")
    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        above = self.margin.layer(self._position(attachment), self._position(attachment + limit))
        low, high = (np.minimum(level, self.threshold) for level in (attachment, attachment + limit))
        below = self._stop_loss(low) - self._stop_loss(high) if np.any(low < high) else 0.0
        return above + self.zeta * (high - low) + (1 - self.zeta) * below

    def mean(self) -> np.ndarray:
        """The mean, infinite where the tail says so."""
        lowest = self.moved(self._curve.lowest)
        return (lowest + self.cost(lowest, np.inf))[()]

    def var(self) -> float:
        """The variance of a frozen margin: infinite where the tail says so, and NaN where the mean is infinite too."""
        if self.xi >= 0.5:
            return np.inf if self.xi < 1 else np.nan
        mean = self.sigma / (1 - self.xi)
        return float(self.zeta * mean * (2 * self.sigma / (1 - 2 * self.xi) - self.zeta * mean))


TURN = "turn"
"""Among the values: each draw's turn at reweighing the body."""

QUIET = "quiet"
"""The parameter of selected events: how many exceed no threshold, for each exceedance. It is there if any does."""

SELECTED = "selected"
"""Among the values, if the rows were selected: the weight of the events that exceed no threshold, on the scale on which
the others have their probabilities among all rows."""


@dataclass(frozen=True, eq=False)
class Marginals:
    """``values`` are all the parameters, `Margin.fixed` and `TURN`. Each starts with the batch's axes."""

    kind: type[Margin]
    values: Values
    ranks: Ranks
    xp = np

    def __len__(self) -> int:
        return len(self.turn)

    def __getitem__(self, index: object) -> Self:
        return replace(self, values={name: np.asarray(x)[index] for name, x in self.values.items()})  # type: ignore[call-overload]

    def spread(self, size: tuple[int, ...]) -> Self:
        """With its batch broadcast to ``size``."""
        axes = self.turn.ndim
        values = {name: np.broadcast_to(x, (*size, *np.shape(x)[axes:])) for name, x in self.values.items()}
        return replace(self, values=values)

    @cached_property
    def margins(self) -> Margin:
        return self.kind(self.xp, self.values)

    @property
    def turn(self) -> np.ndarray:
        return self.values[TURN]

    def column(self, j: int) -> Column:
        return Column(self.kind, self.values, self.ranks, j)
