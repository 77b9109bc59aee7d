"""Lindley's (1980) expansion of posterior means about the maximum likelihood estimate.

With ``S`` the inverse of minus the log likelihood's Hessian, the mean of a smooth ``g`` is, to within ``1 / n**2``,
``g + g'.shift + trace(g'' S) / 2``, where ``shift = S (grad log prior + grad trace(Hessian S) / 2)``. That term is
the same in any parametrisation, so the unconstrained one is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile, rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor import TensorVariable
from scipy import special
from scipy.stats import qmc

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.numerics.peaks import Surface, peak_of

QUICK = {"mode": Mode("py", RewriteDatabaseQuery(include=["merge"])), "on_unused_input": "ignore"}
"""The derivatives are evaluated a few hundred times, which takes far less than compiling them."""

_LARGEST_SHIFT = 2.0
_WIDEST = 1.5


def _refusal(reason: str) -> MethodError:
    return MethodError(
        f"Lindley's approximation does not hold: {reason}. Use an exact method, such as a slice sampler."
    )


class Derivatives:
    """A scalar's derivatives in the vector ``x``; those past the first only along a direction."""

    def __init__(self, scalar: TensorVariable, x: TensorVariable, *inputs: TensorVariable) -> None:
        self._x, self._along, self._inputs = x, x.type(), inputs
        self._scalar = rewrite_pregrad(scalar)
        self._gradient = self._differentiate(self._scalar)
        self.value_and_gradient = compile([x, *inputs], [self._scalar, self._gradient], **QUICK)

    def _differentiate(self, scalar: TensorVariable) -> TensorVariable:
        return pt.grad(scalar, self._x, disconnected_inputs="ignore")

    @cached_property
    def _curvature(self) -> TensorVariable:
        return self._differentiate((self._gradient * self._along).sum())

    @cached_property
    def hessian_times(self) -> Callable[..., np.ndarray]:
        return compile([self._x, self._along, *self._inputs], self._curvature, **QUICK)

    @cached_property
    def curvature_gradient(self) -> Callable[..., np.ndarray]:
        """The gradient of ``along @ Hessian @ along``."""
        return compile([self._x, self._along], self._differentiate((self._curvature * self._along).sum()), **QUICK)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The maximum, a square root of ``S``, and the shift."""

    maximum: np.ndarray
    factor: np.ndarray
    shift: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def about_maximum(
        cls, likelihood: Derivatives, prior: Derivatives, start: np.ndarray, bounded: np.ndarray
    ) -> "Expansion":
        """``bounded`` marks the coordinates whose infinities are the boundary of a parameter's range."""
        x, factor = _maximise(likelihood, start)
        if factor is None or np.any(np.linalg.norm(factor, axis=1)[bounded] > _WIDEST):
            raise _refusal(
                "the likelihood has no smooth interior maximum (the estimate lies on or near the boundary, or the "
                "likelihood is flat or jumps)"
            )
        _check_smooth(likelihood, x, factor)
        if not np.linalg.norm(likelihood.value_and_gradient(x)[1] @ factor) < 1e-4:
            raise _refusal("the likelihood still slopes at its maximum, which lies on a boundary or at a jump")
        height, slope = prior.value_and_gradient(x)
        skew = sum(likelihood.curvature_gradient(x, column) for column in factor.T.copy())
        whitened = (slope + skew / 2) @ factor
        if not (np.isfinite(height) and np.abs(whitened).max() < _LARGEST_SHIFT):
            raise _refusal(
                f"its correction is {np.abs(whitened).max():.2g} standard errors, because the sample is small or the "
                "prior strong, and it must be small"
            )
        return cls(x, factor, factor @ whitened)

    def moments(self, weighted: Derivatives, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Lindley's mean of a vector ``g`` and its Jacobian, given the derivatives of ``weights @ g``."""
        means, jacobian = [], []
        for weights in np.eye(count):
            value, gradient = weighted.value_and_gradient(self.maximum, weights)
            bend = sum(
                column @ weighted.hessian_times(self.maximum, column, weights) for column in self.factor.T.copy()
            )
            means.append(value + gradient @ self.shift + bend / 2)
            jacobian.append(gradient)
        return np.array(means), np.array(jacobian)

    def matching_normal(
        self, natural: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre and factor of the normal whose image under ``natural`` has Lindley's mean and covariance."""
        nodes = special.ndtri(qmc.Sobol(len(self.maximum), rng=0).random(4096))
        nodes = np.vstack([nodes, -nodes])
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T).T
        whiten = np.linalg.pinv(jacobian @ self.factor, rcond=1e-14)
        centre, shape = np.zeros(len(self.maximum)), np.eye(len(self.maximum))
        for _ in range(100):
            errors = (natural(self.maximum + (centre + nodes @ shape.T) @ self.factor.T) - mean) @ whiten.T
            miss, covariance = errors.mean(axis=0), np.atleast_2d(np.cov(errors.T, ddof=0))
            if max(np.abs(miss).max(), np.abs(covariance - np.eye(len(miss))).max()) < 1e-5:
                return self.maximum + self.factor @ centre, self.factor @ shape
            if not np.isfinite(covariance).all():
                break
            values, vectors = np.linalg.eigh(covariance)
            centre, shape = centre - 0.6 * miss, (vectors * np.maximum(values, 1e-3) ** -0.3) @ vectors.T @ shape
        raise _refusal("no distribution within the parameters' range has its mean and covariance")


class _Likelihood(Surface):
    def __init__(self, graph: Derivatives) -> None:
        self.graph = graph

    def heights(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.graph.value_and_gradient(x)[0] for x in points])

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        products = np.array([self.graph.hessian_times(point, column) for column in basis.T.copy()])
        return self.graph.value_and_gradient(point)[1] @ basis, products @ basis


def _maximise(likelihood: Derivatives, start: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The best point found, and a square root of ``S`` there if the Hessian is negative definite."""
    surface, axes = _Likelihood(likelihood), np.eye(len(start))
    x, height, *_ = peak_of(surface, start, axes, 0.0, 1e-10, 100, reach=np.inf)
    try:
        factor = np.linalg.inv(np.linalg.cholesky(-surface.derivatives(x, height, axes, 0.0)[1])).T
    except np.linalg.LinAlgError:
        return x, None
    return x, factor if np.isfinite(factor).all() else None


def _check_smooth(likelihood: Derivatives, x: np.ndarray, factor: np.ndarray) -> None:
    """Within two standard errors, the likelihood's changes must be the integrals of its gradient (Simpson's rule)."""
    grid = np.linspace(-2, 2, 25)
    for column in factor.T:
        found = [likelihood.value_and_gradient(x + t * column) for t in grid]
        values, slopes = np.array([value for value, _ in found]), np.array([gradient @ column for _, gradient in found])
        if not np.isfinite(values).all():
            raise _refusal("the estimate lies within two standard errors of a boundary")
        integrals = (slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) * (grid[1] - grid[0]) / 3
        if np.any(np.abs(np.diff(values[::2]) - integrals) > 0.005 + 0.002 * np.abs(integrals)):
            raise _refusal("the likelihood has jumps near its maximum")
