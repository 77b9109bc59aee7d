"""Margins: the maps between a standardised value ``z = (x - mu) / sigma`` and its exposure ``e`` to the shocks.

``xp`` is NumPy or ``pytensor.tensor``, here and throughout the families.
"""

from abc import ABC, abstractmethod

import numpy as np

from bvpareto_bayes.support.types import Array, Backend

FAR = np.float64(1e100)
"""Stands for an infinite exposure, so that products with zero and their gradients stay defined."""


class Margin(ABC):
    """One way to turn values into exposures."""

    increasing: bool
    """Whether a larger value has a larger exposure."""

    @abstractmethod
    def exposure(self, xp: Backend, z: Array, c: Array) -> Array:
        """The exposure of ``z``, which is at least zero."""

    @abstractmethod
    def value(self, xp: Backend, e: Array, c: Array) -> Array:
        """The inverse of `exposure`."""

    @abstractmethod
    def log_slope(self, xp: Backend, z: Array, c: Array) -> Array:
        """``log |de / dz|``."""

    @abstractmethod
    def cell(self, xp: Backend, z: Array, width: Array, c: Array) -> tuple[Array, Array]:
        """The lower end and the width of the exposures of ``[z, z + width]``, without cancellation."""

    @abstractmethod
    def beyond(self, xp: Backend, z: Array, c: Array) -> tuple[Array, Array]:
        """The lower end and the width of the exposures of the values above ``z``."""

    @abstractmethod
    def supports(self, z: Array) -> Array:
        """Where the density is defined."""


class Pareto(Margin):
    """Pareto II (Lomax) margins: ``e = log(1 + z)``."""

    increasing = True

    def exposure(self, xp: Backend, z: Array, c: Array) -> Array:
        return xp.log1p(z)

    def value(self, xp: Backend, e: Array, c: Array) -> Array:
        return xp.expm1(e)

    def log_slope(self, xp: Backend, z: Array, c: Array) -> Array:
        return -xp.log1p(z)

    def cell(self, xp: Backend, z: Array, width: Array, c: Array) -> tuple[Array, Array]:
        return xp.log1p(z), xp.log1p(width / (1 + z))

    def beyond(self, xp: Backend, z: Array, c: Array) -> tuple[Array, Array]:
        return xp.log1p(z), xp.zeros_like(z) + FAR

    def supports(self, z: Array) -> Array:
        return z >= 0


class Burr(Margin):
    """Burr III margins: ``e = log(1 + z ** -c)``."""

    increasing = False

    def exposure(self, xp: Backend, z: Array, c: Array) -> Array:
        inside = z > 0
        return xp.where(inside, _softplus(xp, -c * xp.log(xp.where(inside, z, 1.0))), FAR)

    def value(self, xp: Backend, e: Array, c: Array) -> Array:
        return xp.exp(-(e + xp.log(-xp.expm1(-e))) / c)

    def log_slope(self, xp: Backend, z: Array, c: Array) -> Array:
        return xp.log(c) - xp.log(z) - _softplus(xp, c * xp.log(z))

    def cell(self, xp: Backend, z: Array, width: Array, c: Array) -> tuple[Array, Array]:
        lower = self.exposure(xp, z + width, c)
        inside = z > 0
        growth = xp.expm1(xp.minimum(c * xp.log1p(width / xp.where(inside, z, 1.0)), 700.0))
        return lower, xp.where(inside, xp.log1p(-growth * xp.expm1(-lower)), FAR)

    def beyond(self, xp: Backend, z: Array, c: Array) -> tuple[Array, Array]:
        return xp.zeros_like(z), self.exposure(xp, z, c)

    def supports(self, z: Array) -> Array:
        return z > 0


def _softplus(xp: Backend, t: Array) -> Array:
    return xp.softplus(t) if hasattr(xp, "softplus") else xp.logaddexp(0.0, t)
