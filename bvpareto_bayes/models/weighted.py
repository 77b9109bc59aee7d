"""Any function of a row, under any `Law`: its distribution, from weighted rows that reach far into the tail."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvpareto_bayes.models.covariates.law import Coded, Mixed, at_settings
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.numerics.strata import DEPTHS, Strata, probes

Rows = Mapping[int, np.ndarray]
"""Some columns, by their places. Each is by draw and row."""

Function = Callable[[Rows], np.ndarray]

LARGEST = 1e300
_SHALLOWER = 5
_FEW = 500
"""With fewer points than this at each setting, it is quicker to give every point a law of its own."""


def leads_of(law: Law, margins: list[int]) -> int:
    """The `Strata.leads` that rows with these columns need."""
    return 1 if len(margins) == 1 else len(law.leads(margins))


@np.errstate(all="ignore")
def weighted_rows(
    law: Law, margins: list[int], strata: Strata, chosen: tuple[Coded, np.ndarray] | None = None
) -> tuple[Rows, np.ndarray]:
    """The same points at each draw, as rows with these columns; and their weights, but for a factor.

    With covariates, some settings may be ``chosen``, with the place of each point's among them.
    """
    leads = law.leads(margins) if len(margins) > 1 else margins

    def at_setting(own: Law, some: Strata) -> tuple[np.ndarray, np.ndarray]:
        if len(leads) > 1:
            return own.weighted(leads, some)
        e, weights = some.exponentials()
        return own[:, None].marginal(margins[0]).isf(np.exp(-e[:, 0]))[..., None], weights

    if not isinstance(law, Mixed):
        x, weights = at_setting(law, strata)
    elif chosen and len(leads) == 1 and len(strata.first) < _FEW * chosen[1].max():
        (e, weights), terms = strata.exponentials(), {name: x[chosen[1]] for name, x in chosen[0].items()}
        x = at_settings(law.base, law.effects, terms).marginal(margins[0]).isf(np.exp(-e[:, 0]))[..., None]
    else:
        x, weights = law.by_point(strata, margins[0], at_setting, chosen)
    return {j: np.minimum(x[..., leads.index(j)], LARGEST) for j in margins}, np.broadcast_to(weights, x.shape[:2])


@np.errstate(all="ignore")
def tail_indices(law: Law, margins: list[int], function: Function) -> tuple[np.ndarray, np.ndarray]:
    """Of the function and of its negative, at each draw: from its fastest steady growth toward the rarest rows.

    Those lie at both ends of each column. Floating point reaches less far into the lower one.
    """
    upward, rarity = probes(leads_of(law, margins))
    downward = upward._replace(first=np.exp(-upward.first / _SHALLOWER), second=upward.second / _SHALLOWER)
    values = np.array([function(weighted_rows(law, margins, strata)[0]) for strata in (upward, downward)])
    values = values.reshape(2, len(law), len(DEPTHS), -1)
    steps = np.diff([DEPTHS, DEPTHS / _SHALLOWER])[:, None, :, None]

    def index(own: np.ndarray) -> np.ndarray:
        slopes = np.diff(np.log(np.where(own > 0, own, np.nan)), axis=2) / steps
        steady = np.where(own[:, :, -1] >= LARGEST, np.inf, np.nan_to_num(slopes.min(axis=2)) / rarity)
        return 1 / np.maximum(steady.max(axis=(0, 2)), 0.0).round(3)

    return index(values), index(-values)


@dataclass(frozen=True, eq=False)
class Weighted:
    """A `Total`, from values by draw and row, whose weights sum to 1 at each draw. ``rows`` gave the values."""

    values: np.ndarray
    weights: np.ndarray
    rows: Rows

    @cached_property
    def falling(self) -> tuple[np.ndarray, np.ndarray]:
        """The order from the largest value down, and the weights in that order."""
        order = np.argsort(-self.values, axis=1)
        return order, np.take_along_axis(self.weights, order, axis=1)

    def beyond(self, level: np.ndarray | float) -> np.ndarray:
        return np.sum(self.weights, axis=1, where=self.values > np.reshape(level, (-1, 1)))

    @np.errstate(all="ignore")
    def quantile(self, q: np.ndarray | float) -> np.ndarray:
        """Linear between the middles of the rows' weights."""
        (order, weights), draws = self.falling, np.arange(len(self.values))
        middles = np.cumsum(weights, axis=1) - weights / 2
        after = np.sum(middles < np.reshape(q, (-1, 1)), axis=1)
        pair = np.clip([after - 1, after], 0, np.sum(weights > 0, axis=1) - 1)
        (high, low), (start, stop) = self.values[draws, order[draws, pair]], middles[draws, pair]
        return high + np.nan_to_num((q - start) / (stop - start)).clip(0, 1) * (low - high)

    def cost(self, attachment: np.ndarray | float, limit: np.ndarray | float) -> np.ndarray:
        return self.mean(np.clip(self.values - np.reshape(attachment, (-1, 1)), 0, limit))

    def mean(self, x: np.ndarray | None = None) -> np.ndarray:
        """Of the values, or of other numbers for the same rows."""
        return np.einsum("dr,dr->d", self.weights, self.values if x is None else x)
