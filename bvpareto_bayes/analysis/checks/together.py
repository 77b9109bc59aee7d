"""Checks of many columns: how often each pair exceeds together, and how many columns do at once.

There are too many for each to have its own share of the level. So a check's p-value is the chance that any of its
kind lies as far out in a replicate (Westfall and Young, 1993).
"""

from itertools import combinations

import numpy as np

from bvpareto_bayes.records.replicates import COUNT, JOINT, Measured
from bvpareto_bayes.records.sample import Sample

_QUANTILE = 0.9


class Together:
    """A level is its column's 0.9 quantile, or its threshold if that is higher. A record across it does not count."""

    def __init__(self, sample: Sample, values: np.ndarray) -> None:
        levels = np.nanquantile(np.where(sample.absent, np.nan, values), _QUANTILE, axis=0, method="lower")
        levels, (lower, upper) = levels + sample.steps / 2, sample.ends
        self._what = f"above their {_QUANTILE:g} quantiles" + " or thresholds" * bool(np.any(levels < sample.floors))
        self._levels, self._names = np.maximum(levels, sample.floors), sample.columns
        across = sample.unseen & (lower < self._levels) & (self._levels < upper) & (upper < np.inf)
        self._known = ~(across | sample.absent)
        self._own = np.where(sample.mark("upper") > -np.inf, sample.typical, values), sample.flags

    def of_data(self, copies: int) -> Measured:
        return {key: np.resize(x, copies) for key, x in self.of(*(each[None] for each in self._own)).items()}

    def of(self, values: np.ndarray, censored: np.ndarray) -> Measured:
        """Of data sets on the first axis."""
        above = (np.where(censored, values >= self._levels, values > self._levels) & self._known).astype(np.float32)
        both, counts, names = above.swapaxes(1, 2) @ above, above.sum(axis=2), self._names
        pairs = combinations(range(len(names)), 2)
        found = {(JOINT, f"{names[j]} and {names[k]} {self._what}"): both[:, j, k] for j, k in pairs}
        for k in range(1, len(names) + 1):
            found[COUNT, f"at least {k} of the columns {self._what}"] = np.sum(counts >= k, axis=1)
        return found


def adjusted(observed: np.ndarray, replicated: np.ndarray, two_sided: bool) -> np.ndarray:
    """The p-values of the checks of one kind, from their discrepancies by check and replicate."""
    actual, copies = (np.sqrt(x + 3 / 8 * two_sided) for x in (observed, replicated))
    spread = np.maximum(copies.std(axis=1, keepdims=True), 0.3 if two_sided else 1e-12)
    actual, copies = ((x - copies.mean(axis=1, keepdims=True)) / spread for x in (actual, copies))
    if two_sided:
        actual, copies = np.abs(actual), np.abs(copies)
    return (1 + np.sum(np.nanmax(copies, axis=0) >= actual, axis=1)) / (1 + copies.shape[1])
