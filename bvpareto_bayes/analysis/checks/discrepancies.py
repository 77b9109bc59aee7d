"""Measures of how far data sets lie from a model. Each takes one data set, and one draw, for each leading index."""

import numpy as np

from bvpareto_bayes.records.replicates import Records


def chi_squared(survival: np.ndarray, data: Records, pair: tuple[int, int], cuts: list[np.ndarray]) -> np.ndarray:
    """Pearson's statistic on the cells that begin at ``cuts``, given `pair_survival` at them.

    A recorded value exceeds a cut when both the true value and its censoring level do, which gives the expected
    counts under censoring.
    """

    def beyond(values: np.ndarray) -> np.ndarray:
        if not values.strides[0] and len(values) > 1:  # One data set stands for them all.
            return beyond(values[:1])
        first, second = ((values[:, None, :, j] > at[:, None]).astype(float) for j, at in zip(pair, cuts, strict=True))
        return first @ second.transpose(0, 2, 1)

    def cells(counts: np.ndarray) -> np.ndarray:
        return np.diff(np.diff(counts, axis=1, append=0), axis=2, append=0)

    followed = beyond(data.limits) if np.isfinite(data.limits).any() else data.limits.shape[1]
    observed, expected = cells(beyond(data.values)), cells(survival * followed)
    return ((observed - expected) ** 2 / np.maximum(expected, 1.0)).sum(axis=(1, 2))


def kendall_tau(values: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """Kendall's tau-b of the recorded values; zero if a column is constant."""
    from scipy.stats import kendalltau

    return np.nan_to_num([kendalltau(*rows[:, pair].T, method="asymptotic").statistic for rows in values])
