"""`Margin`: what the rest of a tail model asks of one column's law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP, held
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.support.types import Array, Backend


class Formulas(NamedTuple):
    """Written once for NumPy, PyTensor and the kernels.

    Attributes
    ----------
    constants
        ``(parameters)``, a tuple in the order of their declarations: a tuple of what `at` needs of them.
    at
        ``(position, constants)``: the exposure and the log density, which are infinite beyond a bounded tail's end.
    """

    constants: Callable[..., tuple[Array, ...]]
    at: Callable[..., tuple[Array, Array]]


class Margin(ABC):
    """The columns' laws at a batch of values, each of which has the batch's axes and last an axis over the columns.

    Every argument broadcasts against those.
    """

    parameters: ClassVar[Mapping[str, Declared]]

    def __init__(self, xp: Backend, values: Mapping[str, Array]) -> None:
        self.xp, self.values = xp, {name: values[name] for name in ("threshold", *self.parameters)}
        self.threshold, self.zeta, self.sigma, self.xi = (values[name] for name in ("threshold", "zeta", "sigma", "xi"))

    @staticmethod
    @abstractmethod
    def formulas(xp: Backend) -> Formulas: ...

    @classmethod
    @abstractmethod
    def edge(cls, largest: np.ndarray) -> dict[str, np.ndarray]:
        """The weights of other parameters, whose sum with ``xi`` is positive just if these positions are possible."""

    @classmethod
    def constants_count(cls) -> int:
        return len(cls.formulas(arrays(np)).constants((np.float64(0.5),) * len(cls.parameters)))

    @abstractmethod
    def excess(self, t: Array) -> Array:
        """The position at an exposure; zero if that is below the threshold's."""

    @abstractmethod
    def scale(self, position: Array) -> Array:
        """The inverse of the hazard, which is how fast the position rises with the exposure."""

    @abstractmethod
    def layer(self, low: Array, high: Array) -> Array:
        """The integral of the survival function between two positions, neither of them negative."""

    def at(self, position: Array) -> tuple[Array, Array]:
        """`Formulas.at`. A negative position counts as zero."""
        constants, at = self.formulas(arrays(self.xp))
        return at(position, constants(tuple(self.values[name] for name in self.parameters)))

    @property
    def start(self) -> Array:
        """The threshold's exposure."""
        return -self.xp.log(self.zeta)

    def exposure(self, position: Array) -> Array:
        """At any position, and `held`."""
        xp, zeta = self.xp, self.zeta
        survival = xp.where(position > BOTTOM, zeta - (1 - zeta) * xp.minimum(position, 0.0), 1.0)
        return held(xp, xp.where(position < 0, -xp.log(survival), self.at(position)[0]))

    def exposure_of(self, x: Array) -> Array:
        """Of values, under the law that puts all that lies below a threshold at it."""
        return self.exposure(self.xp.where(x < self.threshold, BOTTOM, self.xp.minimum(x - self.threshold, TOP)))

    def column(self, j: int) -> Self:
        """One column's, without the last axis."""
        return type(self)(self.xp, {name: x[..., j] for name, x in self.values.items()})
