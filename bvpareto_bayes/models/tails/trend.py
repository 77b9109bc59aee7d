"""How a threshold follows covariates, and with it the values below it."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bvpareto_bayes.models.tails.regression import Regression, location_scale
from bvpareto_bayes.records.empirical import unrounded
from bvpareto_bayes.records.sample import Sample, subsample

ORIGIN = "origin"
"""Among a law's values: `Trend.origin`."""

_ROWS, _NEAR_ZERO = 10_000, 0.15


class Trend(NamedTuple):
    """At the terms ``z``, a value ``y`` of their mean becomes ``origin + shift @ z + exp(stretch @ z) (y - origin)``.

    Each array is by column, and then by term. They are taken as known: the effects on ``zeta`` and ``sigma`` make up
    for their error, and carry it into the answers.
    """

    origin: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, sample: Sample, terms: np.ndarray) -> Self:
        rows = subsample(np.lexsort([*terms.T, *sample.values.T]), _ROWS)
        found = (_of_column(sample.take(rows).margin(j), terms[rows]) for j in range(sample.margins))
        return cls(*map(np.array, zip(*found, strict=True)))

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
def _of_column(column: Sample, terms: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Terms that multiply it, unless ones that shift and stretch it gain more, by Schwarz's criterion.

    They multiply in any case if it has a pile at its bottom, which must stay, or if a shift could take it below zero.
    """
    values, terms, there = column.typical[:, 0], terms[~column.absent[:, 0]], ~column.absent[:, 0]
    ends, values = np.array([*column.ends, column.mark("truncated")])[:, there, 0], values[there]
    width = 1e-6 * np.maximum(np.abs(values - np.median(values)), np.std(values) / 100)  # Of an exact value.
    ends[1] = np.maximum(ends[1], ends[0] + np.maximum(width, 100 * np.spacing(np.abs(values))))
    piled = (values == values.min()) & ~column.unseen[there, 0]
    if has_pile := piled.sum() > max(0.01 * len(values), 2):
        ends[0, piled] = ends[2, piled]
        ends[1, piled] = np.maximum(ends[1, piled], (values.min() + values[~piled].min()) / 2)

    bottom, bare = values.min() if has_pile else 0.0, terms[:, :0]
    can_multiply, gain = values.min() >= bottom and ends[1].min() > bottom, -np.inf
    if can_multiply:
        middle = np.median(positive := values[values > bottom])
        logs = _log_ratios(ends, middle, bottom), _log_ratios(positive, middle, bottom)
        _, unit, found = _fitted(*logs, terms, bare)
        multiplied = bottom, np.zeros(terms.shape[1]), unit * found.coefficients[0][1:]
        if has_pile or values.min() < _NEAR_ZERO * np.median(values):
            return multiplied
        gain = found.log_likelihood - _fitted(*logs, bare, bare)[2].log_likelihood
    centre, unit, found = _fitted(ends, values, terms, terms)
    more = found.log_likelihood - _fitted(ends, values, bare, bare)[2].log_likelihood - gain
    if can_multiply and not more > terms.shape[1] * np.log(len(values)) / 2:
        return multiplied
    location, spread, *_ = found.coefficients
    return centre + unit * location[0], unit * location[1:], spread[1:]


def _log_ratios(x: np.ndarray, middle: float, bottom: float) -> np.ndarray:
    """Of the heights above ``bottom`` to that of ``middle``. They keep their digits however far off ``bottom`` is."""
    change = (x - middle) / (middle - bottom)
    return np.where(change > -0.5, np.log1p(change), np.log(np.maximum(x - bottom, 0) / (middle - bottom)))


def _fitted(ends: np.ndarray, values: np.ndarray, *terms: np.ndarray) -> tuple[float, float, Regression]:
    """A centre, a unit, and the regression on that scale."""
    centre = float(np.median(values))
    unit = float(np.mean(np.abs(values - centre)))
    return centre, unit, location_scale((ends - centre) / unit, terms[0], terms[1], skewed=True)
