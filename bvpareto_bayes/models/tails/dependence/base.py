"""`Dependence`: all that a tail model asks of its columns together. A last axis runs over the columns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.law import Total
from bvpareto_bayes.models.tails.declarations import Declared
from bvpareto_bayes.models.tails.marginals import SELECTED, Marginals
from bvpareto_bayes.models.tails.positions import BELOW
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.pipeline import Cells, Pipeline


class Dependence(ABC):
    name: str
    columns: int
    parameters: Mapping[str, Declared]
    effort = 0
    """`Law.effort`."""

    # Of exposures alone.

    @abstractmethod
    def log_rectangle(self, xp: Backend, values: Mapping[str, Array], low: Array, high: Array, point: Array) -> Array:
        """The log probability of lying between the ends; for each ``point``, its density by survival probability."""

    @abstractmethod
    def log_exact(self, xp: Backend, values: Mapping[str, Array], start: Array, t: Array, point: Array) -> Array:
        """`log_rectangle`, where each value is a point at ``t`` or else is below ``start``. It is quicker."""

    @abstractmethod
    def orthant(self, xp: Backend, values: Mapping[str, Array], t: Array, side: Array) -> Array:
        """The probability that every exposure lies on that side of ``t``."""

    @abstractmethod
    def exposures(self, values: Mapping[str, Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random rows."""

    # Of whole rows.

    @abstractmethod
    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        """The probability that every column exceeds ``x``."""

    @abstractmethod
    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Random rows."""

    def log_at_least(self, law: Marginals, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """`Law.log_at_least`, where there is an `effort`."""
        raise TypeError("Its probabilities are exact: ask sf.")

    def leads(self, columns: list[int]) -> list[int]:
        """`Law.leads`."""
        return list(range(self.columns))

    @abstractmethod
    def weighted(self, law: Marginals, columns: list[int], strata: Strata) -> np.ndarray:
        """`Law.weighted`, for a law by draw and point. Each row's weight follows its values."""

    @abstractmethod
    def measure(self, name: str, values: Mapping[str, Array], j: int, k: int) -> np.ndarray:
        """A rank correlation or a coefficient of tail dependence, as `Law.dependence` names them."""


class Exact(Dependence):
    """One whose likelihood has a kernel, and whose probabilities and sums need no simulation."""

    @abstractmethod
    def compile(self, pipeline: "Pipeline", cells: "Cells") -> np.ndarray:
        """Adds `log_rectangle` to a kernel, and gives the vector that it fills."""

    @abstractmethod
    def total(self, law: Marginals, columns: list[int]) -> Total:
        """The sum of two or more columns."""

    def weights(self, law: Marginals) -> tuple[np.ndarray, np.ndarray]:
        """What selection multiplies the probability of a row above some threshold by; and the chance of any other."""
        corner = self.orthant(np, law.values, law.margins.start, BELOW)
        if SELECTED not in law.values:
            return np.ones_like(corner), corner
        factor = 1 / (1 - corner + law.values[SELECTED])
        return factor, factor * law.values[SELECTED]
