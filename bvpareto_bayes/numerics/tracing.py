"""The backend that records a formula's arithmetic, so that `loops` can compile it. `arrays` has the same names.

A formula has no branch that depends on a value, so one run of it on `Node`s shows all that it ever does.
"""

import hashlib
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import special

from bvpareto_bayes.numerics.arrays import MOST_NODES, Arrays
from bvpareto_bayes.numerics.elementary import LOG2, MANTISSA, ONE, ROOT_HALF, TWO_52, log_series, remainder_series

_NEAR, _FAR = np.log(2 * LOG2) / 2, np.log(150.0)
"""The range of the log of ``sqrt(-2 log p)`` for a normal tail's probability ``p``, from the median outwards."""

_OFFSET = 2.0**52 + 1023
_serial = itertools.count()


def _operators(operation: str) -> tuple[Any, Any]:
    """A method, and its reflection."""
    return lambda a, b: Node(operation, a, b), lambda a, b: Node(operation, b, a)


class Node:
    """One operation. Its ``operands`` are nodes; its ``detail`` is a constant's value, or an input's place.

    Nodes that compute the same have the same ``key``. One is ``wide`` if it depends on a whole array, and it is
    ``within`` the key of any quadrature's abscissa that it depends on.
    """

    __array_ufunc__ = None  # NumPy's numbers then leave arithmetic with it to its own methods.

    def __init__(self, operation: str, *operands: Any, detail: Any = None) -> None:
        self.operands: list[Node] = list(map(node_of, operands))
        self.operation, self.detail, self.serial = operation, detail, next(_serial)
        self.wide, self.within, text = operation == "array", "", f"{operation} {detail}"
        for each in self.operands:
            self.wide |= each.wide
            self.within = self.within or each.within
            text += each.key
        self.key: str = hashlib.sha256(text.encode()).hexdigest()

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a value. Use where.")

    __add__, __radd__ = _operators("fadd")
    __sub__, __rsub__ = _operators("fsub")
    __mul__, __rmul__ = _operators("fmul")
    __truediv__, __rtruediv__ = _operators("fdiv")
    __and__, __rand__ = _operators("and_")
    __or__, __ror__ = _operators("or_")
    __lt__, __gt__ = _operators("<")
    __le__, __ge__ = _operators("<=")

    def __neg__(self) -> "Node":
        return Node("fneg", self)

    def __invert__(self) -> "Node":
        return Node("not_", self)

    def __pow__(self, power: int) -> "Node":
        return self if power == 1 else self * self ** (power - 1)


def node_of(x: Any) -> Node:
    if isinstance(x, bool | np.bool_):
        return Node("<", 0.0, float(x))
    return x if isinstance(x, Node) else Node("constant", detail=float(x))


def _integer(operation: str, bits: Node, word: int) -> Node:
    return Node(operation, bits, Node("constant", detail=word))


def _intrinsic(name: str) -> Any:
    return lambda _, x: Node("llvm", x, detail=name)


def _scaled_erfc(s: Any) -> Any:
    x = 3.75 * (1 + s) / (1 - s)
    return (1 + 2 * x) * special.erfcx(x)


def _shortfall(s: Any) -> Any:
    radius = np.exp(_NEAR + (s + 1) / 2 * (_FAR - _NEAR))
    return radius * (radius + special.ndtri_exp(-(radius**2) / 2))


_ERFC, _SHORTFALL = chebinterpolate(_scaled_erfc, 21), chebinterpolate(_shortfall, 31)
"""The normal distribution's tail and its inverse, on scales on which they are smooth."""


class Traced(Arrays):
    """Its exponentials and logarithms are those of `elementary`."""

    abs, floor, sqrt, sin, tan, arcsin = map(_intrinsic, ("fabs", "floor", "sqrt", "sin", "tan", "asin"))

    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        return Node("select", condition, chosen, other)

    def maximum(self, a: Any, b: Any) -> Any:
        return self.where(a > b, a, b)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.where(a < b, a, b)

    def _exp_less(self, t: Any, constant: float) -> Node:
        t = self.minimum(600.0, self.maximum(-600.0, t))
        k = self.floor(t * (1 / LOG2) + 0.5)
        scale = Node("cast", _integer("shl", Node("cast", k + _OFFSET), 52))
        return scale * inspect.unwrap(remainder_series)(t, k) + (scale - constant)

    def exp(self, t: Any) -> Node:
        return self._exp_less(t, 0.0)

    def expm1(self, t: Any) -> Node:
        return self._exp_less(t, 1.0)

    def log(self, y: Any) -> Node:
        """For positive, normal ``y``."""
        bits = _integer("add", Node("cast", y), ONE - ROOT_HALF)
        mantissa = _integer("add", _integer("and_", bits, MANTISSA), ROOT_HALF)
        exponent = _integer("or_", _integer("lshr", bits, 52), TWO_52)
        return inspect.unwrap(log_series)(Node("cast", mantissa), Node("cast", exponent) - _OFFSET)

    def log1p(self, z: Any) -> Node:
        y = 1 + z
        return self.log(y) + (z - (y - 1)) / y

    def logaddexp(self, a: Any, b: Any) -> Node:
        return self.maximum(a, b) + self.log1p(self.exp(-self.abs(a - b)))

    def _tail_ratio(self, z: Any) -> Any:
        """The normal probability beyond ``|z|``, over ``exp(-z**2 / 2)``."""
        x = self.abs(z) * 0.5**0.5
        return self.chebyshev(_ERFC, (x - 3.75) / (x + 3.75)) / (2 + 4 * x)

    def ndtr(self, z: Any) -> Any:
        tail = self._tail_ratio(z) * self.exp(-z * z / 2)
        return self.where(z < 0, tail, 1 - tail)

    def log_ndtr(self, z: Any) -> Any:
        ratio = self._tail_ratio(z)
        return self.where(z < 0, self.log(ratio) - z * z / 2, self.log1p(-ratio * self.exp(-z * z / 2)))

    def normal_score(self, t: Any) -> Any:
        """For ``t`` up to 10,000."""
        square = 2 * self.where(t > LOG2, t, -self.log(-self.expm1(-t)))
        shortfall = self.chebyshev(_SHORTFALL, (self.log(square) - 2 * _NEAR) * (1 / (_FAR - _NEAR)) - 1)
        return (square - shortfall) / self.sqrt(square) * self.where(t > LOG2, 1.0, -1.0)

    def _coefficients(self, table: np.ndarray, other: Any) -> Any:
        return [self.chebyshev(row, other) for row in table]

    def integral(self, integrand: Callable[..., Any], nodes: Any, low: Any, high: Any, *constants: Any) -> Node:
        count = -self.floor(-self.minimum(self.maximum(nodes, 1.0), MOST_NODES))
        abscissa = Node("abscissa", count, low, high, *constants)
        abscissa.within, abscissa.wide = abscissa.key, False
        found = Node("quadrature", count, abscissa, integrand(low + (high - low) * abscissa, *constants))
        found.within = ""
        return found * (high - low)
