"""The backend that records a formula's arithmetic, so that `loops` can compile it. `arrays` has the same names.

A formula has no branch that depends on a value, so one run of it on `Node`s shows all that it ever does.
"""

import inspect
import itertools
from collections.abc import Callable
from functools import partialmethod
from typing import Any

import numpy as np

from bvpareto_bayes.numerics import elementary, normal
from bvpareto_bayes.numerics.arrays import Arrays

COMPARISONS = ("<", "<=", ">", ">=")

_serial = itertools.count()


class Node:
    """One operation. Its ``operands`` are nodes; its ``detail`` is a constant's value, or an input's place."""

    __array_ufunc__ = None  # NumPy's numbers then leave arithmetic with it to its own methods.

    def __init__(self, operation: str, *operands: Any, detail: object = None) -> None:
        self.operation, self.detail = operation, detail
        self.operands: tuple[Node, ...] = tuple(map(node_of, operands))
        self.serial = next(_serial)

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a value. Use where.")

    def _binary(self, operation: str, other: Any) -> "Node":
        return Node(operation, self, other)

    def _reflected(self, operation: str, other: Any) -> "Node":
        return Node(operation, other, self)

    __add__, __radd__ = partialmethod(_binary, "fadd"), partialmethod(_reflected, "fadd")
    __sub__, __rsub__ = partialmethod(_binary, "fsub"), partialmethod(_reflected, "fsub")
    __mul__, __rmul__ = partialmethod(_binary, "fmul"), partialmethod(_reflected, "fmul")
    __truediv__, __rtruediv__ = partialmethod(_binary, "fdiv"), partialmethod(_reflected, "fdiv")
    __and__, __or__ = partialmethod(_binary, "and_"), partialmethod(_binary, "or_")
    __rand__, __ror__ = __and__, __or__
    __lt__, __le__ = partialmethod(_binary, "<"), partialmethod(_binary, "<=")
    __gt__, __ge__ = partialmethod(_binary, ">"), partialmethod(_binary, ">=")

    def __neg__(self) -> "Node":
        return Node("fneg", self)

    def __invert__(self) -> "Node":
        return Node("not_", self)

    def __pow__(self, power: int) -> "Node":
        return self if power == 1 else self * self ** (power - 1)


def node_of(x: Any) -> Node:
    if isinstance(x, bool | np.bool_):
        return Node("<", 0.0, float(x))
    return x if isinstance(x, Node) else Node("constant", detail=float(x).hex())


def _unary(operation: str, detail: object = None) -> Any:
    return staticmethod(lambda x: Node(operation, x, detail=detail))


class _Traced(Arrays):
    abs, floor, sqrt = _unary("llvm", "fabs"), _unary("llvm", "floor"), _unary("llvm", "sqrt")
    sin, tan, arcsin, gammaln = (_unary("libm", name) for name in ("sin", "tan", "asin", "lgamma"))

    def __init__(self) -> None:
        super().__init__(None)

    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        if not isinstance(condition, Node):
            return chosen if condition else other
        return Node("select", condition, chosen, other)

    def maximum(self, a: Any, b: Any) -> Any:
        return self.where(a > b, a, b)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.where(a < b, a, b)

    def _reduced(self, t: Any) -> tuple[Node, Node]:
        t = self.where(t < -600.0, -600.0, self.where(t > 600.0, 600.0, t))
        k = self.floor(t * (1 / elementary.LOG2) + 0.5)
        return Node("power of two", k), inspect.unwrap(elementary.remainder_series)(t, k)

    def exp(self, t: Any) -> Node:
        scale, rest = self._reduced(t)
        return scale * rest + scale

    def expm1(self, t: Any) -> Node:
        scale, rest = self._reduced(t)
        return scale * rest + (scale - 1)

    def log(self, y: Any) -> Node:
        """For positive, normal ``y``."""
        return inspect.unwrap(elementary.log_series)(Node("mantissa", y), Node("exponent", y))

    def log1p(self, z: Any) -> Node:
        y = 1 + z
        return self.log(y) + (z - (y - 1)) / y

    def logaddexp(self, a: Any, b: Any) -> Node:
        return self.maximum(a, b) + self.log1p(self.exp(-self.abs(a - b)))

    def ndtr(self, z: Any) -> Any:
        return normal.ndtr(self, z)

    def log_ndtr(self, z: Any) -> Any:
        return normal.log_ndtr(self, z)

    def normal_score(self, t: Any) -> Any:
        return normal.normal_score(self, t)

    def _coefficients(self, table: np.ndarray, other: Any) -> Any:
        return [self.chebyshev(row, other) for row in table]

    def integral(self, integrand: Callable[..., Any], nodes: Any, low: Any, high: Any, *constants: Any) -> Node:
        node, width = Node("node", nodes), high - low
        return Node("quadrature", node, integrand(low + width * node, *constants)) * width


TRACED = _Traced()
