"""Lindley's (1980) expansion of posterior means about the maximum likelihood estimate.

With ``S`` the inverse of minus the log likelihood's Hessian, the mean of a smooth ``g`` is, to within ``1 / n**2``,
``g + g'.shift + trace(g'' S) / 2``, where ``shift = S (grad log prior + grad trace(Hessian S) / 2)``. That term is
the same in any parametrisation, so the unconstrained one is used.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile, rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor import TensorVariable
from scipy import special
from scipy.stats import qmc

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.numerics.peaks import Surface, peak_of
from bvpareto_bayes.samplers.mixture import covariance_factor
from bvpareto_bayes.samplers.steps.base import FlatModel, FlatStep, Point, Variables, statistics_of
from bvpareto_bayes.support.types import Seed

QUICK = {"mode": Mode("py", RewriteDatabaseQuery(include=["merge"])), "on_unused_input": "ignore"}
"""The derivatives are evaluated a few hundred times, which takes far less than compiling them."""

_LARGEST_SHIFT = 2.0
_WIDEST = 1.5
_STEP = 0.01
"""Of the central differences, in standard errors."""


def _refusal(reason: str) -> MethodError:
    return MethodError(
        f"Lindley's approximation does not hold: {reason}. Use an exact method, such as a slice sampler."
    )


class _Term(Surface):
    """A scalar in the vector ``x``. Its ``function`` gives it with its exact gradient."""

    def __init__(self, scalar: TensorVariable, x: TensorVariable) -> None:
        scalar = rewrite_pregrad(scalar)
        self.function = compile([x], [scalar, pt.grad(scalar, x, disconnected_inputs="ignore")], **QUICK)

    def along(self, point: np.ndarray, moves: np.ndarray) -> Iterator[np.ndarray]:
        """The values, and then the gradients, after each of the moves from a point."""
        return map(np.array, zip(*map(self.function, point + moves), strict=True))

    def heights(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.function(x)[0] for x in points])

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        (_, up), (_, down) = self.along(point, step * basis.T), self.along(point, -step * basis.T)
        return self.function(point)[1] @ basis, (up - down) @ basis / (2 * step)


def _terms(flat: FlatModel) -> tuple[_Term, _Term]:
    """The log likelihood and the log prior."""
    model, own = flat.model, flat.random_variables
    data = [term for term in (*model.basic_RVs, *model.potentials) if term not in own]
    if not data:
        raise MethodError("Lindley's approximation expands a likelihood, and this model has no observed data.")
    (likelihood, prior), x = flat.graphs([model.logp(data), model.logp(own)])
    return _Term(likelihood, x), _Term(prior, x)


class Expansion(NamedTuple):
    """The maximum, a square root of ``S``, and the shift along that root's columns."""

    maximum: np.ndarray
    factor: np.ndarray
    shift: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def about_maximum(cls, flat: FlatModel, likelihood: _Term, prior: _Term, start: np.ndarray) -> "Expansion":
        x, top, basis, *_ = peak_of(likelihood, start, np.eye(len(start)), 1e-4, 1e-10, 100, reach=np.inf)
        factor = basis @ covariance_factor(-likelihood.derivatives(x, top, basis, 1e-4)[1])
        # The infinities of a transformed variable are the boundary of its range.
        transformed = [flat.model.rvs_to_transforms[variable] is not None for variable in flat.random_variables]
        bounded = np.repeat(transformed, [flat.point[variable.name].size for variable in flat.vars])
        if not np.all(np.linalg.norm(factor, axis=1) < np.where(bounded, _WIDEST, np.inf)):
            raise _refusal(
                "the likelihood has no smooth interior maximum (the estimate lies on or near the boundary, or the "
                "likelihood is flat or jumps)"
            )
        # Within two standard errors, the likelihood's changes must be the integrals of its gradient (Simpson's rule).
        score = likelihood.function(x)[1]
        for column in factor.T:
            values, gradients = likelihood.along(x, np.outer(np.linspace(-2, 2, 25), column))
            integrals = (gradients[:-2:2] + 4 * gradients[1::2] + gradients[2::2]) @ column / 18
            if not (np.allclose(np.diff(values[::2]), integrals, 0.002, 0.005) and abs(score @ column) < 1e-4):
                raise _refusal("the likelihood has a jump or a boundary within two standard errors of its maximum")
        _, around = likelihood.along(x, _STEP * np.vstack([factor.T, -factor.T]))
        log_prior, slope = prior.function(x)
        shift = (slope + np.sum(around - score, axis=0) / _STEP**2 / 2) @ factor
        if not (np.isfinite(log_prior) and np.abs(shift).max() < _LARGEST_SHIFT):
            raise _refusal("its correction is over two standard errors, since the sample is small or the prior strong")
        return cls(x, factor, shift)

    def moments(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Lindley's mean of a function of points, and its slopes along the factor's columns."""
        value = function(self.maximum[None])[0]
        up, down = (function(self.maximum + step * self.factor.T) - value for step in (_STEP, -_STEP))
        slopes = (up - down) / (2 * _STEP)
        return value + np.tensordot(self.shift, slopes, 1) + np.sum(up + down, axis=0) / _STEP**2 / 2, slopes

    def matching_normal(self, natural: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The centre and factor of the normal whose image under ``natural`` has Lindley's mean and covariance."""
        nodes = special.ndtri(qmc.Sobol(len(self.maximum), rng=0).random(4096))
        nodes = np.vstack([nodes, -nodes])
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T).T
        mean, slopes = self.moments(natural)
        whiten = np.linalg.pinv(slopes.T, rcond=1e-14)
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


APPROXIMATION = (
    "The draws come from a transformed normal with Lindley's mean (error of order 1/n²) and covariance; the shape, "
    "and so the intervals, are right for large samples only."
)


def lindley_estimate(
    function: TensorVariable | str | Callable[[pm.Model], TensorVariable], model: pm.Model | None = None
) -> np.ndarray | float:
    """Lindley's approximation to the posterior mean of a smooth function of a model's parameters.

    Parameters
    ----------
    function
        A PyTensor expression of the model's variables, such as ``model["alpha"][0] / model["alpha"].sum()``; the name
        of a variable; or a callable that is given the model and returns such an expression.
    model
        By default, the model in context.

    Raises
    ------
    MethodError
        Where the expansion does not hold, with the reason.

    Examples
    --------
    >>> x = bv.distribution("marshall-olkin", alpha=[1, 2, 2]).rvs(2000, random_state=1)
    >>> model = bv.build_model(x, "marshall-olkin", loc=0, scale=1)
    >>> share = bv.samplers.lindley_estimate(model["alpha"][0] / model["alpha"].sum(), model)
    >>> round(float(share), 1)
    0.2
    """
    model = pm.modelcontext(model)
    if model.discrete_value_vars:
        raise MethodError("Lindley's approximation needs a model whose parameters are all continuous.")
    expression = pt.as_tensor_variable(
        model[function] if isinstance(function, str) else function(model) if callable(function) else function
    )
    flat = FlatModel(model, None, None)
    compiled = flat.function(expression, QUICK)
    expansion = Expansion.about_maximum(flat, *_terms(flat), flat.start)
    return expansion.moments(lambda points: np.array([compiled(x) for x in points]))[0][()]


class Lindley(FlatStep):
    """Independent draws from a distribution with Lindley's mean and covariance. Approximate.

    The distribution is normal on the unconstrained scale, so its draws lie in the parameters' range, and its moments
    are matched on the natural one. Every draw carries the statistic ``approximate``. In a compound step, it
    approximates its variables' conditional, again whenever the others move it.

    Parameters
    ----------
    vars
        The variables to sample; by default, every continuous one.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.

    Raises
    ------
    MethodError
        Where the expansion does not hold: an estimate on the boundary, a likelihood with jumps, a large correction.
    """

    name = "lindley"
    stats_dtypes_shapes = statistics_of(approximate=bool)

    def __init__(
        self,
        vars: Variables = None,
        *,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, rng, initial_point)
        self._terms = _terms(self.flat)
        (vector,), x = self.flat.graphs([pt.concatenate([each.ravel() for each in self.flat.random_variables])])
        many = pt.tensor(shape=(None, *x.type.shape))
        self._natural = compile([many], vectorize_graph(vector, {x: many}), **QUICK)
        self._approximate(self.flat.start)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """A fingerprint of the conditional, which changes only if the other variables bear on it."""
        return np.array([term.function(x + 0.01)[1] for term in self._terms])

    def _approximate(self, start: np.ndarray) -> None:
        centre, factor = Expansion.about_maximum(self.flat, *self._terms, start).matching_normal(self._natural)
        self.learnt = centre, factor, self._slopes(centre)

    def move(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any], str | None]:
        if not self.learnt or (self.flat.others and not np.array_equal(self._slopes(self.learnt[0]), self.learnt[2])):
            self._approximate(x)
        centre, factor, _ = self.learnt
        return centre + factor @ self.rng.standard_normal(len(x)), {"approximate": True}, None
