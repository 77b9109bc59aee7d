"""Estimates from the recorded values alone, which allow for right-censoring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.records.sample import glance

_PAIRED_ROWS = 1500


class Curve(NamedTuple):
    """Sorted values along the last axis, with the estimated survival just before and just after each."""

    values: np.ndarray
    censored: np.ndarray
    before: np.ndarray
    after: np.ndarray
    order: np.ndarray


def kaplan_meier(values: np.ndarray, censored: np.ndarray) -> Curve:
    """The product-limit estimate along the last axis. Equal values step one at a time, the censored ones last."""
    order = np.lexsort((censored, values)) if censored.any() else np.argsort(values)
    values, censored = (np.take_along_axis(array, order, axis=-1) for array in (values, censored))
    after = np.cumprod(1 - ~censored / np.arange(values.shape[-1], 0, -1), axis=-1)
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
    return Curve(values, censored, before, after, order)


def concordance(values: np.ndarray, censored: np.ndarray) -> tuple[float, float]:
    """Kendall's tau of two columns over the pairs of rows whose order is known in both, and its z score.

    A follow-up time that censors both columns makes the recorded values concordant; leaving out the other pairs
    removes that.
    """
    values, censored = glance(values, _PAIRED_ROWS), glance(censored, _PAIRED_ROWS)
    signs = np.ones((len(values),) * 2, dtype=np.int8)
    for x, open_ended in zip(values.T, censored.T, strict=True):
        smaller = ~open_ended[:, None] & ((x[:, None] < x) | ((x[:, None] == x) & open_ended))
        signs *= smaller.astype(np.int8) - smaller.T
    by_row, pairs = signs.sum(axis=1, dtype=float), np.count_nonzero(signs)
    if not pairs:
        return 0.0, 0.0
    # Under independence, only pairs that share a row are correlated.
    variance = max(by_row @ by_row - pairs / 2, pairs / 2)
    return float(by_row.sum() / pairs), float(by_row.sum() / 2 / np.sqrt(variance))


def tail_score(values: np.ndarray, censored: np.ndarray, step: float = 0.0) -> float:
    """The score test of an exponential tail above the median: positive if it is heavier, negative if lighter.

    The alternative is the generalised Pareto distribution. NaN if fewer than ten values inform it.
    """
    if censored.all():
        return np.nan
    level = np.quantile(values[~censored], 0.5, method="lower") + step / 2
    excess, ended = values[values > level] - level, ~censored[values > level]
    if ended.sum() < 10:
        return np.nan
    t = excess * (ended.sum() / excess.sum())
    information = np.sum(t**3) / 3 - np.sum(t**2 / 2) ** 2 / t.sum()
    return float((np.sum(t**2) / 2 - t[ended].sum()) / np.sqrt(information))


def distances(
    upper: np.ndarray,
    lower: np.ndarray | None,
    censored: np.ndarray,
    sf: Callable[[np.ndarray], np.ndarray],
    floor: float = -np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The Kolmogorov-Smirnov and Anderson-Darling distances between the product-limit estimate and ``sf``.

    Rounded values come as the ends of their cells, where alone the two can be compared; exact ones have no ``lower``.
    Nothing is compared at or below ``floor``.
    """
    curve, rows = kaplan_meier(upper, censored), upper.shape[-1]
    at_upper, counted = sf(np.maximum(curve.values, floor)), curve.values > floor
    at_lower = at_upper if lower is None else sf(np.maximum(np.take_along_axis(lower, curve.order, axis=-1), floor))
    largest = np.maximum(at_upper - curve.after, curve.before - at_lower).max(axis=-1, where=counted, initial=0.0)

    rises, edge = curve.values[..., 1:] > curve.values[..., :-1], np.ones_like(censored[..., :1])
    first, last = np.concatenate([edge, rises], axis=-1), np.concatenate([rises, edge], axis=-1)
    mass = last * (np.minimum.accumulate(np.where(first, curve.before, np.inf), axis=-1) - curve.after)
    terms = counted * mass * (curve.after - at_upper) ** 2 / (at_upper * (1 - at_upper) + 1 / rows)
    return largest, rows * terms.sum(axis=-1)
