"""One column's law below its threshold, as the share of the values there that exceed each level.

It starts from the sample's own curve. The parameter ``body`` then gives each class its mass, and covariates shift and
stretch the share's logit: ``(logit + body_level) * exp(-body_spread)``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.body import REWEIGHINGS
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, SPREAD, UNIT, Ranks, sides, warped
from bvpareto_bayes.models.tails.regression import location_scale

_FEWEST = 5
"""The values below the threshold that each term needs."""


@np.errstate(all="ignore")
def regressed(ranks: Ranks, terms: np.ndarray) -> tuple[Values, Values]:
    """``body_level`` and ``body_spread`` at the mean of the terms, and their effects by turn: draws about the estimate.

    This serves where no record ties the values below the thresholds to the tails, so that the two can be fitted apart.
    """
    assert ranks.sample is not None
    sample, count = ranks.sample, terms.shape[1]
    found, below = np.zeros((REWEIGHINGS, sample.margins, 2, 1 + count)), sides(sample)[0] & ~sample.absent
    for j, curve in enumerate(ranks.body.margins):
        lower, upper, entry = (x[below[:, j], j] for x in (*sample.ends, sample.mark("truncated")))
        shares = curve.share(np.array([np.where(lower < upper, lower, np.nextafter(lower, -np.inf)), upper, entry]))
        if np.sum(told := shares[0] > shares[1]) >= _FEWEST * count:
            own = terms[below[:, j]][told]
            coefficients, basis, _ = location_scale(np.log(1 / shares[:, told] - 1), own, own)
            errors = np.random.default_rng(j).standard_normal((REWEIGHINGS, len(basis))) @ basis.T
            errors[0] = 0.0
            found[:, j] = np.array(coefficients) + errors.reshape(-1, 2, 1 + count)
    return (
        {name: found[0, :, k, 0] for k, name in enumerate((LEVEL, SPREAD))},
        {name: found[:, :, k, 1:] for k, name in enumerate((LEVEL, SPREAD))},
    )


@dataclass(frozen=True, eq=False)
class Below:
    """Column ``j`` at a batch of ``values``. Every argument broadcasts against the batch."""

    ranks: Ranks
    values: Mapping[str, np.ndarray]
    turn: np.ndarray
    j: int

    def _own(self, name: str, axes: int = 0) -> np.ndarray:
        return self.values[name][(..., self.j, *[None] * axes)]

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares above the classes' edges, on a last axis: by the reweighed curve, and by the parameters."""
        curve, count = self.ranks.body.margins[self.j], self.ranks.classes[self.j]
        grades = np.linspace(0, 1, count + 1)[:, None]
        masses = self.ranks.share(np, grades, {BODY: self.values[BODY][..., None, :]})[..., self.j]
        return curve.reweighed(
            np.r_[0.0, curve.share(np.array(self.ranks.levels[self.j])), 1.0], self.turn[..., None]
        ), masses

    def _warped(self, share: np.ndarray, inverse: bool = False, axes: int = 0) -> np.ndarray:
        """From the curve's share to the law's, or back. ``share`` may have so many axes after the batch's."""
        moves = LEVEL in self.values
        level, spread = (self._own(name, axes) for name in (LEVEL, SPREAD)) if moves else (np.zeros(()),) * 2
        if inverse and moves:
            share = warped(np, share, -level * np.exp(-spread), -spread)
        if self.ranks.levels[self.j]:
            old, new = (x[(..., *[None] * axes, slice(None))] for x in self._classes[:: -1 if inverse else 1])
            filled = np.clip((share[..., None] - old[..., :-1]) / np.maximum(np.diff(old), 1e-300), 0, 1)
            share = np.where(share < 1, np.minimum((np.diff(new) * filled).sum(axis=-1), 1.0), 1.0)
        return share if inverse or not moves else warped(np, share, level, spread)

    def _usual(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `moved`."""
        if UNIT not in self.values:
            return x
        return self.ranks.threshold[self.j] + (x - self._own("threshold")) / self._own(UNIT)

    def moved(self, y: np.ndarray) -> np.ndarray:
        """From the mean of the terms."""
        if UNIT not in self.values:
            return y
        return self._own("threshold") + (y - self.ranks.threshold[self.j]) * self._own(UNIT)

    @property
    def lowest(self) -> np.ndarray:
        return self.moved(self.ranks.body.margins[self.j].lowest)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._warped(self.ranks.body.margins[self.j].sf(self._usual(x), self.turn))

    def isf(self, chance: np.ndarray) -> np.ndarray:
        return self.moved(self.ranks.body.margins[self.j].isf(self._warped(np.clip(chance, 0, 1), True), self.turn))

    def stop_loss(self, level: np.ndarray) -> np.ndarray:
        """``E[(value - level)+]``."""
        found = self.ranks.body.margins[self.j].stop_loss(
            self._usual(level), self.turn, lambda x: self._warped(x, axes=1)
        )
        return found * self._own(UNIT) if UNIT in self.values else found
