"""The total of a year's rows, by the fast Fourier transform with exponential tilting."""

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.weighted import Weighted
from bvpareto_bayes.risk.rates import Rate

_TILT = 16.0
"""What wraps round the transform is damped by the exponential of this."""

_FEWEST, _FINE, _MOST = 512, 1 << 14, 1 << 18
_DOUBLINGS, _MANY = 12, 10


class Compound:
    """A `Total`. Each value is split between its two neighbours on a grid, which keeps the mean.

    The grid ends at the level that is asked about, since larger values cannot lie in a total below that. Multiples of
    the ``unit``, where a layer's recoveries pile up, lie on it.
    """

    def __init__(self, rows: Weighted, rate: Rate, unit: float = np.inf, fine: bool = False) -> None:
        values, high = np.maximum(rows.values, 0.0), rows.quantile(rows.beyond(np.zeros(1)) / 100)
        usual = np.maximum(high, 1e-300)[:, None]
        negative = np.sum(rows.weights * np.maximum(-rows.values, 0), axis=1)
        if np.any(negative > 1e-3 * np.sum(rows.weights * np.minimum(values, usual), axis=1)):
            raise OptionError("A year's total needs rows that are not negative. Use of='max(..., 0)', or shift them.")
        self._start, fixed = np.zeros(len(values)), rate.trials > _MANY and np.allclose(rate.mean, rate.trials)
        if fixed:  # What every row has needs no room on the grid.
            rate = rate._replace(trials=round(rate.trials), mean=rate.mean.round())
            least = np.min(values, axis=1, where=rows.weights > 0, initial=np.inf)[:, None]
            self._start, values, usual = rate.mean * least[:, 0], np.maximum(values - least, 0), usual - least + 1e-300
        self._rows, self._rate, self._unit = Weighted(values, rows.weights, {}), rate, np.inf if fixed else unit
        self._paying = self._rows.beyond(np.zeros(1))
        # The grid adds a sixth of its step's square to each row's variance, which must hardly matter.
        first, second = (np.sum(rows.weights * (np.minimum(values, usual) / usual) ** k, axis=1) for k in (1, 2))
        variance = np.maximum(second - first**2 * (rate.mean / rate.trials if rate.trials else 0), 0.01 * second)
        wanted = np.clip(4 * np.max(rate.mean * first / np.sqrt(variance + 1e-300)), _FINE if fine else _FEWEST, _MOST)
        self._size = 1 << int(np.ceil(np.log2(wanted)))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def _generating(self, z: np.ndarray) -> np.ndarray:
        """The probability generating function of the count."""
        mean, variance, trials = self._rate.mean[:, None], self._rate.spread[:, None] ** 2, self._rate.trials
        if trials:
            z = 1 + np.minimum(mean / trials, 1) * (z - 1)
            return z ** np.floor(trials) * (1 + trials % 1 * (z - 1))
        return (1 - mean * variance * (z - 1)) ** (-1 / variance) if variance.all() else np.exp(mean * (z - 1))

    def _table(self, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grid's step, and the probability that the total exceeds each of its points."""
        from scipy import fft

        size, count = self._size, len(top)
        step = np.clip(top, 1e-290, 1e300) / (size - 2)
        step = np.where((step <= self._unit) & (self._unit < top), self._unit / np.floor(self._unit / step), step)
        shares, places = np.modf(np.minimum(self._rows.values / step[:, None], size))
        places, upper = (
            (places.astype(int) + (size + 2) * np.arange(count)[:, None]).ravel(),
            shares * self._rows.weights,
        )
        masses = np.bincount(places, (self._rows.weights - upper).ravel(), count * (size + 2))
        masses += np.bincount(places + 1, upper.ravel(), len(masses))
        tilt = np.exp(-_TILT / 2 * np.arange(size) / size)
        transform = self._generating(fft.rfft(masses.reshape(count, -1)[:, :size] * tilt, 2 * size))
        self._last = step, np.clip(1 - np.cumsum(fft.irfft(transform)[:, :size] / tilt, axis=1), 0, 1)
        return self._last

    def _any(self) -> np.ndarray:
        return 1 - self._generating(1 - self._paying[:, None])[:, 0]

    def beyond(self, level: np.ndarray) -> np.ndarray:
        level = level - self._start
        places = level / self._last[0] if self._last else np.zeros(1)
        kept = self._last is not None and self._size / 32 < places.min() <= places.max() < self._size - 2
        step, table = self._last if kept and self._last else self._table(1.5 * level)
        places = np.clip(level / step - 0.5, 0, self._size - 2)
        low, high = np.take_along_axis(table, places.astype(int)[:, None] + [0, 1], axis=1).T
        return np.where(level > 0, low + places % 1 * (high - low), np.where(level < 0, 1.0, self._any()))

    def quantile(self, chance: float) -> np.ndarray:
        mean = self._rate.mean
        largest = self._rows.quantile(np.minimum(chance / mean, self._paying) / 2)
        capped = np.minimum(self._rows.values / np.maximum(largest, 1e-300)[:, None], 1.0)
        first, second = (mean * np.sum(self._rows.weights * capped**k, axis=1) for k in (1, 2))
        top = largest * (1 + first + np.sqrt(-2 * np.log(chance / 2) * (second + (self._rate.spread * first) ** 2)))
        for _ in range(_DOUBLINGS):
            step, table = self._table(top)
            if not (short := table[:, -1] >= chance).any():
                break
            top = np.where(short, 3 * top, top)
        after = np.clip(np.sum(table > chance, axis=1), 1, self._size - 1)
        high, low = np.take_along_axis(table, after[:, None] + [-1, 0], axis=1).T
        found = step * (after - 0.5 + np.clip((high - chance) / np.maximum(high - low, 1e-300), 0, 1))
        return self._start + np.where(self._any() > chance, np.where(short, np.inf, found), 0.0)

    def _limited(self, cap: np.ndarray) -> np.ndarray:
        """``E[min(total, cap)]``."""
        if np.all(cap <= 0):
            return cap
        step, table = self._table(cap)
        return np.minimum(cap, 0) + step * np.sum(
            table * np.clip((cap / step)[:, None] - np.arange(self._size), 0, 1), 1
        )

    def _mean(self) -> np.ndarray:
        return self._rate.mean * self._rows.mean()

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        start = attachment - self._start
        return np.maximum((self._limited(start + limit) if limit < np.inf else self._mean()) - self._limited(start), 0)
