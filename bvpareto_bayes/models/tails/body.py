"""What lies below the thresholds, where the model says nothing and the sample's rows stand for themselves.

Their sampling error is the Bayesian bootstrap's (Rubin, 1981): each posterior draw reweighs them.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from bvpareto_bayes.records.empirical import completed
from bvpareto_bayes.records.sample import Sample

REWEIGHINGS = 2003
"""Posterior draws take these in turn; a prime, so that thinned ones do too. The first is the sample as it is."""

_CLASSES = 64
_MOST_CELLS = 1 << 22


class Empirical:
    """Weighted values. ``turn`` picks a reweighing, and broadcasts against the other arguments.

    The values are reweighed in classes of neighbours, so that the memory does not grow with their number.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, stream: int) -> None:
        order = np.argsort(-values, kind="stable")
        self._values, self._order = values, order
        self._falling, shares = values[order], weights[order] / weights.sum()
        self.lowest = self._falling[-1]
        self._above = np.minimum(np.r_[0.0, np.cumsum(shares)], 1.0)
        self._sums = np.r_[0.0, np.cumsum(shares * self._falling)]
        ranks = np.rint(len(values) * np.sin(np.linspace(0, np.pi / 2, _CLASSES + 1)) ** 2).astype(int)
        self._edges, self.size, self._stream = self._above[np.unique(ranks)], 1 / (shares @ shares), stream

    @cached_property
    def _reweighed(self) -> np.ndarray:
        """The share above each edge, by turn."""
        shapes = self.size * np.diff(self._edges)
        weights = np.random.default_rng(self._stream).standard_gamma(shapes, (REWEIGHINGS, len(shapes))) + 1e-300
        weights[0] = shapes
        return np.pad(np.cumsum(weights, axis=1), ((0, 0), (1, 0))) / weights.sum(axis=1, keepdims=True)

    def share(self, x: np.ndarray) -> np.ndarray:
        """The sample's own share above ``x``."""
        return self._above[np.searchsorted(-self._falling, -x)]

    def reweighed(self, share: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """What a share of the sample comes to."""
        place = np.clip(np.searchsorted(self._edges, share), 1, len(self._edges) - 1)
        low, high = self._reweighed[turn, place - 1], self._reweighed[turn, place]
        return low + (high - low) * (share - self._edges[place - 1]) / np.diff(self._edges)[place - 1]

    def sf(self, x: np.ndarray, turn: np.ndarray) -> np.ndarray:
        return self.reweighed(self.share(x), turn)

    def place(self, q: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Where the value that is exceeded with probability ``q`` was among those given."""
        turns = np.union1d(turn, 0)
        table = self._reweighed[turns] + 2.0 * np.arange(len(turns))[:, None]  # End to end, for one search.
        wanted = np.clip(q, 0, 1) + 2.0 * turns.searchsorted(turn)
        share = np.interp(wanted, table.ravel(), np.tile(self._edges, len(turns)))
        return self._order[np.searchsorted(self._above[1:-1], share, side="right")]

    def isf(self, q: np.ndarray, turn: np.ndarray) -> np.ndarray:
        return self._values[self.place(q, turn)]

    def stop_loss(
        self, level: np.ndarray, turn: np.ndarray, change: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """``E[(value - level)+]``, after a ``change`` to the reweighed shares, which are on a last axis."""
        edges = np.minimum(self._edges, self.share(level)[..., None])
        paid = np.diff(np.interp(edges, self._above, self._sums) - np.asarray(level)[..., None] * edges)
        return (paid * np.diff(change(self._reweighed[turn])) / np.diff(self._edges)).sum(axis=-1)


class Body:
    """The rows with a value at or below its threshold. A value that was not seen is `completed`; a gap is NaN.

    Attributes
    ----------
    margins
        Each column's values below its threshold.
    strips
        The same, in the rows that have another value above its own.
    corner
        The sums of the rows that are below all.
    """

    def __init__(self, threshold: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        below, whole = (values <= threshold) & (weights > 0)[:, None], ~np.isnan(values).any(axis=1)
        corner, count = below.all(axis=1), len(threshold)
        self.threshold, self.margins, self.strips = threshold, [], []
        for j, own in enumerate(below.T):
            curve = (
                Empirical(values[own, j], weights[own], j) if own.any() else Empirical(threshold[[j]], np.ones(1), j)
            )
            strip = own & whole & ~corner
            self.margins.append(curve)
            self.strips.append(Empirical(values[strip, j], weights[strip], count + j) if strip.any() else curve)
        rows, weights = (values[corner], weights[corner]) if corner.any() else (threshold[None], np.ones(1))
        self._rows, self._weights = rows, weights / weights.sum()
        self.corner = Empirical(rows.sum(axis=1), weights, 2 * count)

    @classmethod
    def of(cls, sample: Sample) -> "Body":
        values, weights = completed(sample)
        return cls(sample.floors, np.where(sample.absent, np.nan, values), weights)

    @classmethod
    def at(cls, threshold: np.ndarray) -> "Body":
        """With no sample: whatever is not above a threshold is at it."""
        return cls(threshold, threshold[None], np.ones(1))

    def corner_sf(self, x: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """The share of the rows below every threshold that exceed ``x`` in every column."""
        points = x.reshape(-1, x.shape[-1])
        return self.corner.reweighed(self._corner_share(points).reshape(x.shape[:-1]), turn)

    def _corner_share(self, points: np.ndarray) -> np.ndarray:
        levels, places = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
        if np.prod([len(own) for own in levels], dtype=float) > min(64 * len(self._rows) + 4096, _MOST_CELLS):
            return np.concatenate([self._corner_share(half) for half in np.array_split(points, 2)])
        cells = np.zeros([len(own) + 1 for own in levels])
        np.add.at(cells, tuple(map(np.searchsorted, levels, self._rows.T)), self._weights)
        return np.flip(reduce(np.cumsum, range(cells.ndim), np.flip(cells)))[tuple(own + 1 for own in places)]

    def corner_rows(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._rows[rng.choice(len(self._rows), count, p=self._weights)]

    def corner_at(self, q: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """The rows whose sums are exceeded with these probabilities."""
        return self._rows[self.corner.place(q, turn)]
