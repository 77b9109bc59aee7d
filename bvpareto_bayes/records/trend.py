"""How a threshold follows covariates, and with it the values below it: by location-scale regressions of the records."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bvpareto_bayes.numerics.peaks import Surface, peak_of
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.records.suspects import elasticity

_STEP, _PRIOR = 1e-5, 3.0
"""The step of the differences, and the sd of a weak prior that keeps every coefficient finite."""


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
def location_scale(
    ends: np.ndarray, of_location: np.ndarray, of_scale: np.ndarray, skewed: bool = False
) -> tuple[list[np.ndarray], np.ndarray, float]:
    """By maximum likelihood. ``ends`` are each value's two ends and its entry point, on a scale of about 1.

    The errors are logistic; or if ``skewed``, a sinh-arcsinh transform of that (Jones and Pewsey, 2009). The terms are
    centred, by row and term. It gives the coefficients by predictor, each an intercept and then those of the terms; a
    root of their covariance; and the log likelihood.
    """
    ones = np.ones((ends.shape[1], 1))
    terms = [of_location, of_scale, *[ones[:, :0]] * (2 * skewed)]
    units = [np.r_[1.0, np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)] for x in terms]
    surface = _Likelihood(ends, [np.hstack([ones, x]) / unit for x, unit in zip(terms, units, strict=True)])
    flat = np.concatenate(units)
    point, log_likelihood, basis, *_ = peak_of(
        surface, 0 * flat, np.eye(len(flat)) * 2 / np.sqrt(len(ones)), 1.0, 0.01, 60
    )
    return np.split(point / flat, surface.cuts), basis / flat[:, None], log_likelihood


ORIGIN = "origin"
"""Among a law's values: `Trend.origin`."""

_ROWS, _NEAR_ZERO = 10_000, 0.15

_BINDING = 0.3
"""Entry points that have a greater `elasticity` hide so much that the values alone say little of their trend."""
_INFLATIONS, _USUAL = np.linspace(-0.7, 0.7, 2801), 0.15
"""The yearly rises that are weighed, and their prior sd."""


class Counted(NamedTuple):
    """The place of the time among the terms; and the yearly trend in the log of the counts that is due to the sizes."""

    term: int
    slope: float
    error: float


class Trend(NamedTuple):
    """At the terms ``z``, a value ``y`` of their mean becomes ``origin + shift @ z + exp(stretch @ z) (y - origin)``.

    Each array is by column, and then by term. They are taken as known: the effects on ``zeta`` and ``sigma`` make up
    for their error, and carry it into the answers. ``error`` is that of a stretch that the counts have told of.
    """

    origin: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, sample: Sample, terms: np.ndarray, counted: Counted | None = None) -> Self:
        rows = subsample(np.lexsort([*terms.T, *sample.values.T]), _ROWS)
        found = (_of_column(sample.take(rows).margin(j), terms[rows], counted) for j in range(sample.margins))
        return cls(*map(np.array, zip(*found, strict=True)))

    def scaled(self, factor: float) -> Self:
        return self._replace(origin=self.origin * factor, shift=self.shift * factor)

    def units(self, terms: np.ndarray) -> np.ndarray:
        """By row and column."""
        return np.exp(terms @ self.stretch.T)

    def moved(self, y: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return self.origin + terms @ self.shift.T + self.units(terms) * (y - self.origin)

    def usual(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The inverse of `moved`."""
        return self.origin + (x - self.origin - terms @ self.shift.T) / self.units(terms)

    def at_mean(self, sample: Sample, terms: np.ndarray) -> Sample:
        """The rows, `unrounded`, and each moved to the mean of the terms."""
        sample = unrounded(replace(sample, floor_by_row=sample.values))
        arrays = {name: x for name, x in ({"values": sample.values} | sample.marks).items() if x.dtype != bool}
        return replace(sample, floor_by_row=None, **{name: self.usual(x, terms) for name, x in arrays.items()})  # type: ignore[arg-type]

    def changes(self, j: int, threshold: float) -> list[str]:
        """What one unit of each term does to a column's threshold, at their mean."""
        if self.origin[j] == 0 and not self.shift[j].any():
            return [f"{x:+.2%}" for x in np.expm1(np.minimum(self.stretch[j], 99))]
        return [f"{x:+.3g}" for x in self.shift[j] + self.stretch[j] * (threshold - self.origin[j])]


@np.errstate(all="ignore")
def _of_column(column: Sample, terms: np.ndarray, counted: Counted | None) -> tuple:
    """Terms that multiply it, unless ones that shift and stretch it gain more, by Schwarz's criterion.

    They multiply in any case if it has a pile at its bottom, which must stay, or if a shift could take it below zero.
    """
    there = ~column.absent[:, 0]
    values, terms = column.typical[there, 0], terms[there]
    ends = np.array([*column.ends, column.mark("truncated")])[:, there, 0]
    width = 1e-6 * np.maximum(np.abs(values - np.median(values)), np.std(values) / 100)  # Of an exact value.
    ends[1] = np.maximum(ends[1], ends[0] + np.maximum(width, 100 * np.spacing(np.abs(values))))
    zeros = np.zeros(terms.shape[1])
    if counted and values.min() > 0 and elasticity(values, ends[2]) > _BINDING:
        own, entered = np.arange(len(zeros)) == counted.term, ends[2] > 0
        rise, error = _inflation(values[entered], ends[2, entered], terms[entered], counted)
        log_prices = rise * terms[:, counted.term]
        slopes = _fitted(np.log(ends.clip(0)) - log_prices, np.log(values) - log_prices, terms * ~own, terms[:, :0])[1]
        return 0.0, zeros, np.where(own, rise, slopes), own * error
    piled = (values == values.min()) & ~column.unseen[there, 0]
    if has_pile := piled.sum() > max(0.01 * len(values), 2):
        ends[0, piled] = ends[2, piled]
        ends[1, piled] = np.maximum(ends[1, piled], (values.min() + values[~piled].min()) / 2)

    bottom, bare = values.min() if has_pile else 0.0, terms[:, :0]
    can_multiply, gain = values.min() >= bottom and ends[1].min() > bottom, -np.inf
    if can_multiply:
        middle = np.median(positive := values[values > bottom])
        logs = _log_ratios(ends, middle, bottom), _log_ratios(positive, middle, bottom)
        _, slopes, _, log_likelihood = _fitted(*logs, terms, bare)
        multiplied = bottom, zeros, slopes, zeros
        if has_pile or values.min() < _NEAR_ZERO * np.median(values):
            return multiplied
        gain = log_likelihood - _fitted(*logs, bare, bare)[3]
    origin, shift, stretch, log_likelihood = _fitted(ends, values, terms, terms)
    more = log_likelihood - _fitted(ends, values, bare, bare)[3] - gain
    if can_multiply and not more > terms.shape[1] * np.log(len(values)) / 2:
        return multiplied
    return origin, shift, stretch, zeros


def _inflation(values: np.ndarray, entries: np.ndarray, terms: np.ndarray, counted: Counted) -> tuple[float, float]:
    """The posterior mean and sd of the yearly rise in the log of values that were recorded above their entry points.

    If the values rise by 1% against those, their number rises by their `elasticity`, and the mean ``m`` of the logs of
    their ratios to them by ``1 - elasticity * m``. That holds for any law, and is zero for a pure power.
    """
    k, slope, error = counted
    logs, count, gain = np.log(values / entries), len(values), elasticity(values, entries)
    x = np.column_stack([terms, np.ones(count)])
    (change, drift), doubt = np.linalg.lstsq(x, np.c_[logs, np.log(entries)])[0][k], gain / np.sqrt(0.2 * count)
    rises = _INFLATIONS - drift
    means = np.outer([gain, 1 - gain * logs.mean()], rises)
    variances = np.array([[error**2], [logs.var() * np.linalg.pinv(x.T @ x)[k, k]]])
    variances = variances + np.outer([doubt, doubt * logs.mean()], rises) ** 2
    deviances = np.sum((means - [[slope], [change]]) ** 2 / variances + np.log(variances), axis=0)
    weights = np.exp((deviances.min() - deviances - (_INFLATIONS / _USUAL) ** 2) / 2)
    mean = np.average(_INFLATIONS, weights=weights)
    return mean, np.sqrt(np.average((_INFLATIONS - mean) ** 2, weights=weights))


def _log_ratios(x: np.ndarray, middle: float, bottom: float) -> np.ndarray:
    """Of the distances above ``bottom`` to that of ``middle``. They keep their digits however far off ``bottom`` is."""
    change = (x - middle) / (middle - bottom)
    return np.where(change > -0.5, np.log1p(change), np.log(np.maximum(x - bottom, 0) / (middle - bottom)))


def _fitted(ends: np.ndarray, values: np.ndarray, of_location: np.ndarray, of_scale: np.ndarray) -> tuple:
    """The origin, shifts and stretches of a `Trend`, and their log likelihood."""
    centre = np.median(values)
    unit = np.mean(np.abs(values - centre))
    (location, spread, *_), _, log_likelihood = location_scale(
        (ends - centre) / unit, of_location, of_scale, skewed=True
    )
    return centre + unit * location[0], unit * location[1:], spread[1:], log_likelihood
