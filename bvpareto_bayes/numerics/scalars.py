"""The backend with which a formula compiles into a kernel. `arrays` has the same names for NumPy and PyTensor."""

from collections.abc import Callable
from math import sqrt

from bvpareto_bayes.numerics.compiling import inline, summing
from bvpareto_bayes.numerics.elementary import exp, expm1, log, log1p
from bvpareto_bayes.numerics.normal import log_ndtr, ndtr, normal_score
from bvpareto_bayes.numerics.quadrature import gauss_legendre

__all__ = [
    "exp",
    "expm1",
    "formula",
    "integral",
    "log",
    "log1p",
    "log_ndtr",
    "maximum",
    "minimum",
    "ndtr",
    "normal_score",
    "sqrt",
    "where",
]

formula = inline

_NODES, _WEIGHTS = gauss_legendre(32)


@inline
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


@inline
def maximum(a: float, b: float) -> float:
    return a if a > b else b


@inline
def minimum(a: float, b: float) -> float:
    return a if a < b else b


def integral(integrand: Callable[..., float]) -> Callable[..., float]:
    """The integral of ``integrand(s, a, b, c)`` from ``low`` to ``high``."""

    @summing
    def integrated(low: float, high: float, a: float, b: float, c: float) -> float:
        total = 0.0
        for i in range(len(_NODES)):
            total += _WEIGHTS[i] * integrand(low + (high - low) * _NODES[i], a, b, c)
        return (high - low) * total

    return integrated
