"""How finely a column was recorded: its grid, its significant digits and its heaps."""

from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.reading.numerals import FLOAT_ERROR
from bvpareto_bayes.records.sample import subsample

_ROUND_STEPS = np.array([5.0, 2.5, 2.0, 1.0])
_ON_GRID = 0.95
"""The share of distinct values that makes a grid, so that a few imputed ones do not hide it."""


@dataclass(frozen=True)
class Recording:
    """What a column's values show of how they were written down.

    Attributes
    ----------
    step
        The spacing of the grid that they sit on, or zero.
    relative
        A bound on their relative error, from few significant digits or from single precision.
    heaps
        Coarser steps whose multiples are far commoner than their neighbours.
    """

    step: float = 0.0
    relative: float = FLOAT_ERROR
    heaps: tuple[float, ...] = ()

    @property
    def exact(self) -> bool:
        return self.step == 0 and self.relative == FLOAT_ERROR

    def error(self, values: np.ndarray) -> np.ndarray:
        """How far each value may be from the truth."""
        lowest = abs(values.min(initial=np.inf))
        return np.maximum(np.abs(values) * self.relative + FLOAT_ERROR * lowest, self.step / 2)

    def heap_error(self, values: np.ndarray) -> np.ndarray:
        """How far each value may have been moved to reach the heap that it sits on; zero off the heaps."""
        heaps = np.array(self.heaps)
        return (_multiples(values, heaps) * heaps[:, None] / 2).max(axis=0, initial=0.0)

    def recurs(self, values: np.ndarray) -> bool:
        """Whether equal values are far commoner than this recording of a smooth density would make them."""
        from scipy.special import gammainc

        distinct, counts = np.unique(values, return_counts=True)
        if (pairs := counts @ (counts - 1) / 2) < 2 or len(distinct) < 2:
            return False
        low, high = (np.clip(np.arange(len(distinct)) + shift, 0, len(distinct) - 1) for shift in (-4, 4))
        total = np.cumsum(counts)
        density = (total[high] - total[low]) / (distinct[high] - distinct[low])
        return bool(gammainc(pairs, 2 * counts @ (density * self.error(distinct))) < 0.001)


def inspect(column: np.ndarray) -> Recording:
    """Learn how a column was recorded."""
    values = subsample(column)
    distinct = np.unique(values)
    distinct = distinct[distinct != 0]
    if len(distinct) < 2:
        return Recording()
    few = subsample(distinct, 200)
    step = _lattice_step(distinct) or _round_step(few)
    if (relative := _relative_error(few, step)) > FLOAT_ERROR:
        return Recording(0.0, relative)
    if step and (coarse := _converted_step(distinct, step)):
        return Recording(coarse)
    return Recording(step, FLOAT_ERROR, _heaps(values[values != 0], step) if step else ())


def _multiples(values: np.ndarray, steps: np.ndarray, slack: float = FLOAT_ERROR) -> np.ndarray:
    """For each step, which values are multiples of it."""
    ratio = values / steps[:, None]
    return np.abs(ratio - np.rint(ratio)) <= slack * np.abs(ratio)


def _is_single(values: np.ndarray) -> bool:
    """Whether the values were once in single precision, though they may have been written with 15 digits since."""
    with np.errstate(over="ignore"):
        return bool(np.all(np.abs(values.astype(np.float32) - values) <= FLOAT_ERROR * np.abs(values)))


def round_steps(top: float, decades: int) -> np.ndarray:
    """Round steps, descending from the decade of ``top``."""
    return np.outer(10.0 ** (np.floor(np.log10(top)) - np.arange(decades)), _ROUND_STEPS).ravel()


def _round_step(distinct: np.ndarray) -> float:
    """The coarsest round step that nearly all values are multiples of."""
    single = _is_single(distinct)
    size = np.sort(np.abs(distinct))
    steps = round_steps(size[len(size) // 2], 5 if single else 12)
    on_grid = _multiples(distinct, steps, 2.0**-24 if single else FLOAT_ERROR).mean(axis=1) >= _ON_GRID
    return float(f"{steps[on_grid][0]:.3g}") if on_grid.any() else 0.0


def _lattice_step(distinct: np.ndarray) -> float:
    """The spacing of a well-filled grid with any step and origin, such as rounded data in other units."""
    if len(distinct) < 5:
        return 0.0
    gaps = np.diff(distinct)
    smallest = gaps[gaps > 64 * FLOAT_ERROR * np.abs(distinct[1:])].min(initial=np.inf)
    ratio = gaps[gaps < 1000 * smallest] / smallest
    if len(ratio) < max(4, len(gaps) // 2) or smallest == np.inf or np.abs(ratio - np.rint(ratio)).max() > 0.01:
        return 0.0
    step = smallest * ratio.sum() / np.rint(ratio).sum()
    neat = float(f"{step:.3g}")
    return neat if abs(neat / step - 1) < 1e-5 else float(step)


def _converted_step(distinct: np.ndarray, step: float) -> float:
    """The spacing of a grid that was rounded again to a finer ``step``, as whole knots are in metres a second."""
    count = min(len(distinct), 40)
    start = np.argmin(distinct[count - 1 :] - distinct[: len(distinct) - count + 1])
    densest = np.rint((distinct[start : start + count] - distinct[start]) / step)
    gaps = np.diff(densest)
    single = gaps[gaps <= gaps.min() + 1]
    if gaps.min() < 2 or len(single) < max(8, count // 2):
        return 0.0
    places = np.r_[0, np.cumsum(np.rint(gaps / single.mean()))]
    spacing, origin = np.polyfit(places, densest, 1)
    return float(f"{spacing * step:.3g}") if np.abs(densest - origin - spacing * places).max() < 0.75 else 0.0


def _relative_error(distinct: np.ndarray, step: float) -> float:
    """The relative error left by few significant digits or by single precision, where that outweighs the grid's."""
    decade = 10.0 ** np.floor(np.log10(np.abs(distinct)))
    units = 10.0 ** -np.arange(13.0)
    fits = _multiples(distinct / decade, units).all(axis=1)
    # On a plain grid, only the largest values use all the digits.
    if fits.any() and np.mean(units[fits][0] * decade > 1.5 * step) > max(1 - _ON_GRID, 4 / len(distinct)):
        return float(units[fits][0] / 2)
    return 2.0**-24 if step == 0 and _is_single(distinct) else FLOAT_ERROR


def _heaps(values: np.ndarray, step: float) -> tuple[float, ...]:
    """The round steps whose multiples are several times commoner than a smooth density would make them."""
    steps = round_steps(np.abs(values).max(), 12)
    steps = steps[(steps >= 5 * step) & _multiples(steps, np.array([step]))[0]]
    hits = _multiples(values, steps).sum(axis=1)
    # The neighbouring grid points stand for what a smooth density gives.
    beside = np.maximum(*(_multiples(values + shift, steps, 1e-12).sum(axis=1) for shift in (-step, step)))
    return tuple(steps[hits > 3 * beside + 4 * np.sqrt(beside + 1)].tolist())


def round_to(x: np.ndarray, resolution: np.ndarray, origin: np.ndarray | float = 0.0) -> np.ndarray:
    """``x`` rounded to ``origin`` plus multiples of ``resolution``; a resolution of zero leaves a margin as it is."""
    step = np.where(resolution > 0, resolution, 1.0)
    return np.where(resolution > 0, origin + np.round((x - origin) / step) * step, x)
