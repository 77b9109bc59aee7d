"""The backend with which a formula compiles into a kernel. `arrays` has the same names for NumPy and PyTensor."""

from math import sqrt, tan

from bvpareto_bayes.numerics.compiling import inline
from bvpareto_bayes.numerics.elementary import exp, expm1, log, log1p
from bvpareto_bayes.numerics.normal import log_ndtr, ndtr, normal_score

__all__ = [
    "exp",
    "expm1",
    "formula",
    "log",
    "log1p",
    "log_ndtr",
    "maximum",
    "minimum",
    "ndtr",
    "normal_score",
    "sqrt",
    "tan",
    "where",
]

formula = inline


@inline
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


@inline
def maximum(a: float, b: float) -> float:
    return a if a > b else b


@inline
def minimum(a: float, b: float) -> float:
    return a if a < b else b
