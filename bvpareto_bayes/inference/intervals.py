"""Confidence limits from standard errors, and from bootstrap replicates."""

import numpy as np

from bvpareto_bayes.models.estimate import Errors

Limits = tuple[np.ndarray, np.ndarray]

_FEWEST = 0.5
"""With less than this share of the replicates usable, the rest say nothing of the estimator."""


@np.errstate(all="ignore")
def _stepped(estimate: np.ndarray, errors: Errors, multiples: np.ndarray | float) -> np.ndarray:
    """The estimates moved by so many standard errors, each on its own scale."""
    move = multiples * errors.se
    return np.where(errors.logarithmic, estimate * np.exp(move / estimate), estimate + move)


def wald(estimate: np.ndarray, errors: Errors, prob: float) -> Limits:
    """Normal limits."""
    from scipy.special import ndtri

    reach = float(ndtri((1 + prob) / 2))
    return _stepped(estimate, errors, -reach), _stepped(estimate, errors, reach)


def percentile(replicates: np.ndarray, prob: float) -> Limits:
    """Each column's equal-tailed order statistics, without interpolation since some may be infinite."""
    limits = np.full((2, replicates.shape[1]), np.nan)
    for column, values in enumerate(replicates.T):
        kept = np.sort(values[~np.isnan(values)])
        if len(kept) >= _FEWEST * len(values):
            rank = max(int((len(kept) + 1) * (1 - prob) / 2 + 1e-9), 1)
            limits[:, column] = kept[rank - 1], kept[-rank]
    return limits[0], limits[1]


@np.errstate(all="ignore")
def studentised(estimate: np.ndarray, errors: Errors, replicates: np.ndarray, se: np.ndarray, prob: float) -> Limits:
    """Bootstrap-t limits, from replicates and their own standard errors."""
    pivots = np.where(errors.logarithmic, replicates * np.log(replicates / estimate), replicates - estimate) / se
    low, high = percentile(pivots, prob)
    return _stepped(estimate, errors, -high), _stepped(estimate, errors, -low)
