"""A compiled log posterior on unconstrained coordinates, as the samplers see it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from bvpareto_bayes.numerics.addresses import Function, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.peaks import Peak, Surface, peak_of
from bvpareto_bayes.support.threads import threaded

_BLOCK = 256

LogDensity = Callable[[Vector, Vector], float]
"""Takes the coordinates, and a vector to fill with whatever `Target.parameters` needs to know of that point."""

Turn = Callable[[int, Vector], float]
"""Makes a `LogDensity` the conditional of the coordinate at this position, given the others, and gives its value."""


class _Batch(Record):
    log_density: LogDensity
    points: Matrix
    outputs: Matrix
    values: Vector


def _evaluate(batch: _Batch) -> float:
    for i in range(len(batch.values)):
        batch.values[i] = batch.log_density(batch.points[i], batch.outputs[i])
    return 0.0


class Target(Surface):
    """A compiled `LogDensity` that integrates to the evidence, and the meaning of its coordinates.

    Attributes
    ----------
    basis
        Columns that span the coordinates, each about as long as the posterior is wide along it.
    outputs
        How many numbers the log density writes.
    edges
        The coordinates along which the likelihood rises until their parameter reaches the data.
    peaked
        Whether its shape is better learnt from its `peak` than from scattered draws.
    """

    basis: np.ndarray
    outputs: int
    edges: tuple[int, ...] = ()
    peaked: bool = False

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @abstractmethod
    def log_density(self) -> Function:
        """The `LogDensity` for one thread: whatever else it writes to is its own."""

    @abstractmethod
    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The coordinates of one set of the estimated parameters, named as `parameters` gives them."""

    @abstractmethod
    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """At least ``chains`` scattered points to climb from."""

    @abstractmethod
    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The estimated parameters for these outputs; whatever was integrated out is drawn given the rest."""

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """A point at which the density is not zero, and a basis that is on the short side."""
        points = self.starts(16, np.random.default_rng(0))
        return points[self.heights(points).argmax()], self.basis / 2

    def turn(self, log_density: Function) -> Function | None:
        """The `Turn` of one thread's log density, for a Gibbs scheme whose conditionals belong to no joint density."""
        return None

    def evaluate(self, points: np.ndarray, log_density: Function | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each row of ``points``, and the outputs there."""
        values, outputs = np.empty(len(points)), np.zeros((len(points), self.outputs))
        idle = vars(self).setdefault("_idle", [])  # Building one takes as long as some hundred evaluations.

        def fill(rows: slice) -> None:
            try:
                own = log_density or idle.pop()
            except IndexError:
                own = self.log_density()
            bind(_evaluate, _Batch(log_density=own, points=points[rows], outputs=outputs[rows], values=values[rows]))()
            if not log_density:
                idle.append(own)

        if log_density or len(points) <= _BLOCK:
            fill(np.s_[:])
        else:
            list(threaded(fill, (np.s_[k : k + _BLOCK] for k in range(0, len(points), _BLOCK)), "Evaluating"))
        return values, outputs

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_idle"}

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The `parameters` at each row of ``points``."""
        return self.parameters(self.evaluate(points)[1], np.random.default_rng(0))

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[0]

    @cached_property
    def peak(self) -> Peak:
        return peak_of(self, *self.first_guess(), 1.0, 0.3, 25)
