"""One column, which is joined to nothing."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NoReturn

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.tails.dependence.base import Exact
from bvpareto_bayes.models.tails.marginals import Marginals
from bvpareto_bayes.models.tails.positions import held
from bvpareto_bayes.models.tails.univariate import Column
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.pipeline import Cells, Pipeline


def _refuse() -> NoReturn:
    raise OptionError("This needs two columns, and the fit has one.")


class Single(Exact):
    name, columns = "tail", 1
    parameters: ClassVar = {}  # type: ignore[misc]

    def log_rectangle(self, xp: Backend, values: Mapping[str, Array], low: Array, high: Array, point: Array) -> Array:
        return xp.where(point, 0.0, xp.log(-xp.expm1(xp.where(high > low, low - high, -1.0))) - low)[..., 0]

    def log_exact(self, xp: Backend, values: Mapping[str, Array], start: Array, t: Array, point: Array) -> Array:
        return self.log_rectangle(xp, values, 0.0, start, point)

    def orthant(self, xp: Backend, values: Mapping[str, Array], t: Array, side: Array) -> Array:
        return xp.exp(-t[..., 0]) if side > 0 else -xp.expm1(-held(xp, t[..., 0]))

    def exposures(self, values: Mapping[str, Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_exponential((*size, 1))

    def compile(self, pipeline: "Pipeline", cells: "Cells") -> np.ndarray:
        return pipeline.alone(cells, 0)

    def sf(self, law: Marginals, x: np.ndarray) -> np.ndarray:
        return Column.of(law, 0).sf(x[..., 0])

    def draw(self, law: Marginals, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return Column.of(law, 0).isf(np.exp(-rng.standard_exponential(size)))[..., None]

    def weighted(self, law: Marginals, columns: list[int], strata: Strata) -> NoReturn:
        _refuse()

    def total(self, law: Marginals, columns: list[int]) -> NoReturn:
        _refuse()

    def measure(self, name: str, values: Mapping[str, Array], j: int, k: int) -> NoReturn:
        _refuse()


SINGLE = Single()
