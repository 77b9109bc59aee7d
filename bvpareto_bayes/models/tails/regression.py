"""How a column's level and spread follow covariates, from its records alone: a location-scale regression."""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.numerics.peaks import Surface, peak_of

_STEP, _PRIOR = 1e-5, 3.0
"""The step of the differences, and the sd of a weak prior that keeps every coefficient finite."""


class Regression(NamedTuple):
    """The coefficients by predictor, each an intercept and then those of the terms; and a root of their covariance."""

    coefficients: list[np.ndarray]
    basis: np.ndarray
    log_likelihood: float


class _Likelihood(Surface):
    def __init__(self, ends: np.ndarray, designs: list[np.ndarray]) -> None:
        self.ends, self.designs, self.cuts = ends, designs, np.cumsum([x.shape[1] for x in designs])[:-1]

    def predictors(self, point: np.ndarray) -> np.ndarray:
        return np.array([x @ own for x, own in zip(self.designs, np.split(point, self.cuts), strict=True)])

    def rows(self, predictors: np.ndarray) -> np.ndarray:
        location, log_scale, *shape = predictors
        logits = (self.ends - location) * np.exp(-log_scale)
        low, high, entry = np.sinh(np.exp(shape[0]) * np.arcsinh(logits) - shape[1]) if shape else logits
        return np.log(-np.expm1(low - high)) - np.logaddexp(0, low) - np.logaddexp(0, -high) + np.logaddexp(0, entry)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.rows(self.predictors(x)).sum() - x @ x / (2 * _PRIOR**2) for x in points])

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information is the sum of the scores' squares (Berndt, Hall, Hall and Hausman, 1974)."""
        at, moves = self.predictors(point), _STEP * np.eye(len(self.designs))[..., None]
        slopes = [(self.rows(at + move) - self.rows(at - move)) / (2 * _STEP) for move in moves]
        scores = (
            np.nan_to_num(np.hstack([x * each[:, None] for x, each in zip(self.designs, slopes, strict=True)])) @ basis
        )
        return scores.sum(axis=0) - point @ basis / _PRIOR**2, -scores.T @ scores - basis.T @ basis / _PRIOR**2


@np.errstate(all="ignore")
def location_scale(ends: np.ndarray, of_location: np.ndarray, of_scale: np.ndarray, skewed: bool = False) -> Regression:
    """By maximum likelihood. ``ends`` are each value's two ends and its entry point, on a scale of about 1.

    The errors are logistic; or if ``skewed``, a sinh-arcsinh transform of that (Jones and Pewsey, 2009). The terms are
    centred, by row and term.
    """
    ones = np.ones((ends.shape[1], 1))
    terms = [of_location, of_scale, *[ones[:, :0]] * (2 * skewed)]
    units = [np.r_[1.0, np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)] for x in terms]
    surface = _Likelihood(ends, [np.hstack([ones, x]) / unit for x, unit in zip(terms, units, strict=True)])
    size = len(flat := np.concatenate(units))
    peak = peak_of(surface, np.zeros(size), np.eye(size) * 2 / np.sqrt(len(ones)), 1.0, 0.01, 60)
    return Regression(np.split(peak.point / flat, surface.cuts), peak.basis / flat[:, None], peak.height)
