"""The likelihood about its maximum, in the form that a profile likelihood interval is sought on."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.parameters import Parameter, Values, flatten, unflatten

FAR = 16.0
"""How far the logarithm of a parameter is followed from its estimate."""


class Patch(NamedTuple):
    """The log likelihood of one independent part of a model, on coordinates of its choosing.

    Attributes
    ----------
    evaluate
        For points, one a row: the log likelihoods, and the values of the part's ``scalars``.
    scalars
        Places among the model's components.
    peaks
        The maximum; then, where the likelihood jumps, the best points on other smooth pieces of it.
    free
        The coordinates that move within one piece, between ``lower`` and ``upper``.
    stretch
        The factor by which the jumps inflate the likelihood ratio statistic.
    """

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    scalars: np.ndarray
    peaks: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    stretch: float = 1.0


def smooth_patch(parameters: Mapping[str, Parameter], peak: Values, heights: Callable[[Values], np.ndarray]) -> Patch:
    """Of a smooth likelihood, given its ``heights`` at a batch of values. A positive parameter goes by its log."""
    peak = {name: np.asarray(peak[name]) for name in parameters}
    supports = np.repeat([parameter.support for parameter in parameters.values()], [x.size for x in peak.values()], 0)
    (least, most), centre = supports.T, flatten(peak)
    logged, inset = (least == 0) & (most == np.inf) & (centre > 0), 1e-9
    start = np.where(logged, np.log(np.where(logged, centre, 1.0)), centre)

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.where(logged, np.exp(points), points)
        return heights(unflatten(values, peak)), values

    lower, upper = np.where(logged, start - FAR, least + inset), np.where(logged, start + FAR, most - inset)
    every = np.arange(len(start))
    return Patch(evaluate, every, np.clip(start, lower, upper)[None], every, lower, upper)
