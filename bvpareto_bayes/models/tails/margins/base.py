"""`Margin`: what the rest of a tail model asks of one column's law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP, held
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.support.types import Array, Backend

KNOTS, STEP = "knots", "xi_step"
"""Of a margin whose shape steps: the positions at which it does, and the parameter that says by how much."""


class Formulas(NamedTuple):
    """Written once for NumPy, PyTensor and the kernels.

    Attributes
    ----------
    constants
        ``(parameters)``, a tuple in the order of their declarations: a tuple of what `at` needs of them.
    at
        ``(position, constants)``: the exposure and the log density, which are infinite beyond a bounded tail's end.
    advance
        ``(constants, width, step)``: those that hold from a knot on, if it is ``width`` further out.
    """

    constants: Callable[..., tuple[Array, ...]]
    at: Callable[..., tuple[Array, Array]]
    advance: Callable[..., tuple[Array, ...]] | None = None


class Margin(ABC):
    """The columns' laws at a batch of values, each of which has the batch's axes and last an axis over the columns.

    Every argument broadcasts against those.

    Attributes
    ----------
    fixed
        The values that are not estimated.
    is_whole
        Whether it models every value. Its threshold is then an anchor far below them all, and `Formulas.at` takes the
        values themselves.
    """

    name: ClassVar[str]
    fixed: ClassVar[tuple[str, ...]] = ("threshold",)
    is_whole: ClassVar = False
    parameters: ClassVar[Mapping[str, Declared]]

    def __init__(self, xp: Backend, values: Mapping[str, Array]) -> None:
        self.xp, self.values = xp, {name: values[name] for name in (*self.fixed, *self.parameters)}
        self.threshold, self.sigma, self.xi = (values[name] for name in ("threshold", "sigma", "xi"))

    @property
    def zeta(self) -> Array:
        return self.values["zeta"]

    @property
    def origin(self) -> Array:
        """Where its values begin."""
        return self.threshold

    @staticmethod
    @abstractmethod
    def formulas(xp: Backend) -> Formulas: ...

    @classmethod
    def edge(cls, largest: np.ndarray, knots: np.ndarray) -> dict[str, np.ndarray]:
        """Any weights of other parameters, whose sum with ``xi`` is positive if these positions are possible."""
        return {}

    @staticmethod
    def centre_and_spread(values: np.ndarray, threshold: float) -> tuple[float, float]:
        """Of a column's values above its threshold, for `Excesses`."""
        return threshold, float(np.median(values - threshold))

    @classmethod
    def scalars(cls) -> dict[str, Declared]:
        """The parameters of `Formulas.constants`."""
        return {name: each for name, each in cls.parameters.items() if not each.dims}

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
        constants, at, _ = self.formulas(arrays(self.xp))
        own = constants(tuple(self.values[name] for name in self.scalars()))
        return at(self.threshold + self.xp.maximum(position, 0.0) if self.is_whole else position, own)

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
