"""The total of a year's rows, by the fast Fourier transform with exponential tilting."""

from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.weighted import Weighted
from bvpareto_bayes.risk.rates import Rate

_TILT = 8.0
"""What wraps round the transform is damped by the exponential of twice this."""

_BELOW = 7.0
"""No total lies more standard deviations below its mean: the probability is under ``exp(-24)`` (Maurer, 2003)."""

_ROUNDING = 1e-12
"""The rounding error of a probability, for each row of the year that is not zero."""

_FEWEST, _FINE, _MOST = 512, 1 << 14, 1 << 18
_TRIES, _MANY, _ON_GRID = 12, 10, 1e-7


class _Grid(NamedTuple):
    """By draw, its first point and its step; and by point, the probability of exceeding it and of an atom there."""

    origin: np.ndarray
    step: np.ndarray
    beyond: np.ndarray
    atoms: np.ndarray


def not_negative(rows: Weighted) -> np.ndarray:
    """Their values, unless those below zero matter."""
    values = np.maximum(rows.values, 0.0)
    if (lost := rows.mean(values - rows.values)).any():
        usual = np.maximum(rows.quantile(rows.beyond(0.0) / 100), 1e-300)[:, None]
        if np.any(lost > 1e-3 * rows.mean(np.minimum(values, usual))):
            raise OptionError("A year's total needs rows that are not negative. Use of='max(..., 0)', or shift them.")
    return values


class Compound:
    """A `Total`. Each value is split between its two neighbours on a grid, which keeps the mean.

    The grid ends near the level that is asked about, since larger values cannot lie in a total below that. The values
    at which rows pile up, such as a layer's limit, lie on it.

    With ``loads``, each row's payment is that many times what it adds to the total, and only `cost` applies.
    """

    def __init__(self, rows: Weighted, rate: Rate, fine: bool = False, loads: np.ndarray | None = None) -> None:
        values, weights = not_negative(rows), rows.weights
        self._start = np.zeros(len(values))
        if loads is None and rate.trials > _MANY and np.allclose(rate.mean, rate.trials):
            # What every row of a fixed count has needs no room on the grid.
            rate = rate._replace(trials=round(rate.trials), mean=rate.mean.round())
            least = np.min(values, axis=1, where=weights > 0, initial=np.inf)
            self._start, values = rate.mean * least, np.maximum(values - least[:, None], 0)
        self._rows, self._rate, self._loads = Weighted(values, weights * (values > 0), {}), rate, loads
        self._paid = self._rows if loads is None else Weighted(values, weights * loads, {})
        self._paying = self._rows.beyond(0.0)
        self._count = rate.mean * self._paying
        self._any = -np.expm1(rate.log_none(self._paying))

        # The moments are those of an ordinary year, whose rows are capped at a level that it seldom reaches.
        cap = np.maximum(self._largest(np.minimum(self._count, 1) / 2), 1e-300)
        capped = np.minimum(values / cap[:, None], 1.0)
        first, second = (rate.mean * rows.mean(capped**k) for k in (1, 2))
        variance = second + (rate.spread * first) ** 2
        self._centre, self._spread = cap * first, cap * np.sqrt(variance)

        # The grid adds a sixth of its step's square to each row's variance, which must hardly matter.
        span = np.minimum(first, _BELOW * np.sqrt(variance)) if loads is None else first
        variance = np.maximum(variance - first**2 / (rate.trials or np.inf), 0.01 * variance)
        wanted = 6 * np.max(span * np.sqrt(self._count / (variance + 1e-300)))
        if not wanted <= 2 * _MOST:
            raise OptionError(
                f"A year of {self._count.max():.3g} rows is too many to compound. Ask for its mean, with annual=True "
                "and no aggregate terms."
            )
        self._size = 1 << int(np.ceil(np.log2(max(wanted, _FINE if fine else _FEWEST))))
        self._last: _Grid | None = None

    def _largest(self, q: np.ndarray | float) -> np.ndarray:
        """A level that the year's largest row exceeds with at most half this probability."""
        return self._rows.quantile(np.minimum(q / self._rate.mean, self._paying) / 2)

    @cached_property
    def _piles(self) -> np.ndarray:
        """The values that hold over a twentieth of the rows that reach them. Those that hold most come first."""
        order, weights = self._rows.falling
        values = np.take_along_axis(self._rows.values, order, axis=1)
        repeated = (np.diff(values) == 0) & (weights[:, 1:] > 1e-15)
        piles, places = np.unique(values[:, 1:][repeated], return_inverse=True)
        own = weights[:, 1:][repeated]
        shares = np.bincount(places, own / np.cumsum(weights, axis=1)[:, 1:][repeated]) / len(values)
        return piles[np.argsort(-shares)[: min(np.sum(shares > 0.05), _MANY)]]

    def _unit(self, step: float, top: float) -> float:
        """The greatest common divisor of as many of the `_piles` as a grid can hold; zero if it holds none."""
        unit = 0.0
        for pile in self._piles[(step <= self._piles) & (self._piles <= top)].tolist():
            unit = unit or pile
            ratio = Fraction(pile / unit).limit_denominator(max(int(unit / step), 1))
            if np.isclose(float(ratio), pile / unit, rtol=1e-12, atol=0):
                unit /= ratio.denominator
        return unit

    def _grid(self, top: np.ndarray, with_atoms: bool = True) -> _Grid:
        from scipy import fft

        size, count = self._size, len(top)
        top, origin, step = np.clip(top, 1e-290, 1e300), 0 * top, 0 * top
        for _ in range(4):  # Splitting the values spreads the total, which lowers the origin and widens the step.
            if self._loads is None:
                spread = np.hypot(self._spread, np.sqrt(self._centre) * np.sqrt(2 * step))
                origin = np.maximum(self._centre - _BELOW * spread, 0)
            step = (np.maximum(top, self._centre * (origin > 0)) - origin) / (size - 3)
        unit = self._unit(np.median(step), top.max())
        step = np.where(step <= unit, unit / np.maximum(unit // step, 1), step)
        offset = np.floor(origin / step)
        shares, places = np.modf(np.minimum(self._rows.values / step[:, None], size) + _ON_GRID)
        places = (places.astype(int) + (size + 2) * np.arange(count)[:, None]).ravel()
        on_grid, shares = shares < 2 * _ON_GRID, shares - _ON_GRID
        tilt = np.exp(-_TILT * np.arange(size) / size)

        def masses(weights: np.ndarray) -> np.ndarray:
            found = np.bincount(places, (weights * (1 - shares)).ravel(), count * (size + 2))
            return (found + np.bincount(places + 1, (weights * shares).ravel(), len(found))).reshape(count, -1)

        def transform(x: np.ndarray) -> np.ndarray:
            return fft.rfft(x[:, :size] * tilt, 2 * size)

        def inverse(z: np.ndarray) -> np.ndarray:
            return fft.irfft(z)[:, :size] / tilt

        def total(change: np.ndarray) -> np.ndarray:
            """The transform of the total less the origin, less one."""
            shift = offset[:, None] * (_TILT + 1j * np.pi * np.arange(size + 1)) / size
            return np.expm1(self._rate.log_generating(change) + shift)

        change = transform(masses(self._rows.weights)) - self._paying[:, None]
        atoms = np.zeros((count, size))
        if self._loads is not None:
            # The rows come in any order. Those before one of them total less than a level, and it takes them past.
            crossing = np.cumsum(masses(self._paid.weights)[:, :0:-1], axis=1)[:, ::-1]
            beyond = inverse(np.nan_to_num(total(change) / change) * transform(crossing))
        else:
            beyond = np.clip(-np.cumsum(inverse(total(change)), axis=1), 0, 1)
            if unit and with_atoms:
                atoms = inverse(total(transform(masses(self._rows.weights * on_grid)) - self._paying[:, None]))
        return _Grid(offset * step, step, beyond, atoms)

    def _cell(self, grid: _Grid, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of exceeding one point at each draw, and of reaching the next. Between, it is linear."""
        places = place[:, None] + np.arange(-1, 2)
        beyond, atoms = (np.take_along_axis(x, places, axis=1).T for x in (grid.beyond, grid.atoms))
        at_point = np.where(place > 0, (beyond[0] - atoms[1] + beyond[1]) / 2, self._any)
        return at_point, (beyond[1] + beyond[2] + atoms[2]) / 2

    def beyond(self, level: np.ndarray) -> np.ndarray:
        level, grid = level - self._start, self._last
        if not level.any():
            return self._any
        places = np.zeros(1) if grid is None else (level - grid.origin) / grid.step
        if grid is None or not self._size / 32 < places.min() <= places.max() < self._size - 2:
            grid = self._last = self._grid(level + np.maximum(level - self._centre, self._spread).clip(max=level) / 2)
        share, place = np.modf(np.clip((level - grid.origin) / grid.step + _ON_GRID, 0, self._size - 2))
        high, low = self._cell(grid, place.astype(int))
        found = high + share * (low - high)
        one_row = self._rate.mean * self._rows.beyond(np.maximum(level - self._centre, 0))
        found = np.where(found > _ROUNDING * self._count, found, np.minimum(one_row, _ROUNDING * self._count))
        return np.where(level > 0, found, np.where(level < 0, 1.0, self._any))

    def _rough(self, q: float) -> np.ndarray:
        """About how far above an ordinary year's mean a quantile can lie."""
        return self._largest(q) + self._spread * np.sqrt(-2 * np.log(q / 2))

    def quantile(self, q: float) -> np.ndarray:
        if np.any(q < 10 * _ROUNDING * self._count):
            raise OptionError("That level of a year's total is too rare to compute. Ask for a lower one.")
        top, positive = self._centre + self._rough(q), self._any > q
        for _ in range(_TRIES):
            grid = self._last = self._grid(top)
            place = np.sum(grid.beyond > q, axis=1)
            short = place > self._size - 2
            coarse = positive & (place < self._size / 32) & (grid.origin == 0)
            if not np.any(short | coarse):
                break
            top = np.select([short, coarse], [3 * top - 2 * grid.origin, 2 * (place + 1) * grid.step], top)
        # The quantile lies within a step of that point.
        found = np.zeros(len(top))
        for cell in (np.clip(place - 1, 0, self._size - 2), np.clip(place, 0, self._size - 2)):
            high, low = self._cell(grid, cell)
            found = np.where(high > q, cell + np.minimum((high - q) / np.maximum(high - low, 1e-300), 1), found)
        return self._start + np.select([short, positive], [np.inf, grid.origin + grid.step * found], 0.0)

    def _limited(self, cap: np.ndarray) -> np.ndarray:
        """``E[min(total, cap)]``. Only a single row takes a total very far."""
        if np.all(cap <= 0):
            return cap
        near = np.minimum(cap, self._centre + 20 * self._rough(1e-9))
        grid = self._grid(near, with_atoms=False)
        inside = np.clip(((near - grid.origin) / grid.step)[:, None] - np.arange(self._size), 0, 1)
        far = self._rate.mean * self._paid.cost(near, (cap - near)[:, None])
        return np.minimum(near, grid.origin) + grid.step * np.sum(grid.beyond * inside, axis=1) + far

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        start = attachment - self._start
        whole = self._limited(start + limit) if limit < np.inf else self._rate.mean * self._paid.mean()
        found, rounding = whole - self._limited(start), 100 * _ROUNDING * np.abs(whole)
        return np.where(found > rounding, found, np.minimum(self._rate.mean * self._paid.cost(start, limit), rounding))
