"""A compiled log posterior on unconstrained coordinates, as the samplers see it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bvpareto_bayes.numerics.compiling import call, callable_kernel


def _evaluate_all(density: int, state: int, points: np.ndarray, outputs: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = call(density, (points[i].ctypes.data, outputs[i].ctypes.data, state))


class Target(ABC):
    """A C function ``log_density(x, out, state)`` that integrates to the evidence, and the meaning of ``x``.

    Attributes
    ----------
    basis
        Columns that span the coordinates, each about as long as the posterior is wide along it.
    outputs
        How many numbers the function writes to ``out``.
    """

    density: int
    basis: np.ndarray
    outputs: int

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @abstractmethod
    def new_state(self) -> Any:
        """An object whose ``address`` one thread may pass to the function while it lives."""

    @abstractmethod
    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """At least ``chains`` scattered points to climb from."""

    @abstractmethod
    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The estimated parameters for these outputs; whatever was integrated out is drawn given the rest."""

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each row of ``points``, and the outputs there."""
        state, values, outputs = self.new_state(), np.empty(len(points)), np.zeros((len(points), self.outputs))
        kernel = callable_kernel(_evaluate_all, "void(int64, int64, float64[:, ::1], float64[:, ::1], float64[::1])")
        kernel(self.density, state.address, np.array(points, dtype=float, order="C"), outputs, values)
        return values, outputs
