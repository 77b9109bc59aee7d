"""The backends with which a formula runs on NumPy arrays or builds a PyTensor graph, and their quadrature rules."""

from collections.abc import Callable
from functools import cache
from importlib import import_module

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from bvpareto_bayes.support.types import Array, Backend

MOST_NODES = 64


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), for a smooth integrand."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def rules() -> np.ndarray:
    """By their number up to `MOST_NODES`, Gauss's nodes and then their weights, padded with zeros."""
    from scipy.special import roots_sh_legendre

    found = np.zeros((MOST_NODES + 1, 2, MOST_NODES))
    for count in range(1, MOST_NODES + 1):
        found[count, :, :count] = roots_sh_legendre(count)
    return found


def tanh_sinh(count: int, reach: float = 2.8) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). The nodes crowd at both ends, so put an integrand's sharp features there."""
    steps = np.linspace(-reach, reach, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    return nodes, (steps[1] - steps[0]) * np.pi * np.cosh(steps) * nodes * nodes[::-1]


_UNDERFLOW = 600.0
"""Not far beyond this, ``exp(-t)`` is zero."""


class Arrays:
    """NumPy and ``scipy.special``, with the few things that the formulas need besides."""

    def __init__(self, xp: Backend) -> None:
        self._xp = xp

    def __getattr__(self, name: str) -> Array:
        return getattr(self._xp if hasattr(self._xp, name) else import_module("scipy.special"), name)

    def chebyshev(self, series: Array, s: Array, other: Array = None) -> Array:
        """A Chebyshev series in ``s``, which lies between -1 and 1; or a table of them, whose rows are in ``other``."""
        return chebval(s, series if other is None else self._coefficients(series, other), tensor=False)

    def _coefficients(self, table: np.ndarray, other: Array) -> Array:
        terms = chebvander(np.ravel(other), table.shape[1] - 1)
        return (table @ terms.T).reshape(len(table), *np.shape(other))

    def integral(self, integrand: Callable[..., Array], nodes: Array, low: Array, high: Array, *rest: Array) -> Array:
        """Of ``integrand(s, *rest)`` from ``low`` to ``high``, by Gauss's rule with at least so many ``nodes``."""
        count = self._count(nodes)
        points, weights = rules()[count, :, :count]
        low, high, *rest = (self.expand_dims(each, -1) for each in (low, high, *rest))  # type: ignore[assignment]
        return ((high - low) * weights * integrand(low + (high - low) * points, *rest)).sum(axis=-1)

    def _count(self, nodes: Array) -> int:
        return int(np.fmin(np.ceil(np.max(nodes, initial=1)), MOST_NODES))

    def only_where(self, needed: Array, function: Callable[..., Array], *arguments: Array) -> Array:
        """``function(*arguments)`` where it is needed, and zero elsewhere. The last argument is a tuple of arrays."""
        *plain, last = arguments
        needed, *flat = np.broadcast_arrays(needed, *plain, *last)
        found, taken = np.zeros(needed.shape), [x[needed] for x in flat]
        found[needed] = function(*taken[: len(plain)], tuple(taken[len(plain) :]))
        return found

    def normal_score(self, t: Array) -> Array:
        """The level that a standard normal exceeds with probability ``exp(-t)``."""
        return -self.ndtri_exp(-t)


class _Tensors(Arrays):
    def chebyshev(self, series: Array, s: Array, other: Array = None) -> Array:
        """By cosines, which keeps the graph small."""

        def terms(x: Array, count: int) -> Array:
            return self.cos(self.arccos(self.clip(x, -1 + 1e-15, 1 - 1e-15))[..., None] * np.arange(count))

        series = series if other is None else (terms(other, series.shape[1])[..., None, :] * series).sum(axis=-1)
        return (terms(s, len(series) if other is None else series.type.shape[-1]) * series).sum(axis=-1)

    def _count(self, nodes: Array) -> int:
        return int(nodes) if isinstance(nodes, float | int) else 40

    def only_where(self, needed: Array, function: Callable[..., Array], *arguments: Array) -> Array:
        return self.where(needed, function(*arguments), 0.0)

    def ndtr(self, z: Array) -> Array:
        return self.erfc(-z * np.sqrt(0.5)) / 2

    def log_ndtr(self, z: Array) -> Array:
        size = self.where(z < 0, -z, z)
        tail = self.log(self.erfcx(size * np.sqrt(0.5)) / 2) - z * z / 2
        return self.where(z < 0, tail, self.log1p(-self.exp(tail)))

    def normal_score(self, t: Array) -> Array:
        upper, far = t > np.log(2), 2 * self.maximum(t, _UNDERFLOW)
        tail = self.where(upper, self.exp(-self.minimum(t, _UNDERFLOW)), -self.expm1(-t))
        near = self.where(upper, np.sqrt(2), -np.sqrt(2)) * self.erfcinv(2 * tail)
        square = far - self.log(2 * np.pi * far)
        for _ in range(2):  # By the series of Mills' ratio. Each step gains three digits.
            square = far - self.log(2 * np.pi * square) - (2 - 5 / square) / square
        return self.where(t > _UNDERFLOW, self.sqrt(square), near)


@cache
def arrays(xp: Backend) -> Arrays:
    """The backend for NumPy, or for ``pytensor.tensor``."""
    if isinstance(xp, Arrays):
        return xp
    return Arrays(xp) if xp is np else _Tensors(xp)
