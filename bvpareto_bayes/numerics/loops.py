"""A formula as a compiled loop over arrays, eight values at a time.

Numba takes about half a second to compile such a loop, and a tail fit needs some fifty. This hands the formula's
`tracing` straight to LLVM, in a tenth of that time. What depends on no whole array is worked out once, before the loop.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir

from bvpareto_bayes.numerics.addresses import Function, of_arrays, scratch
from bvpareto_bayes.numerics.arrays import MOST_NODES, rules
from bvpareto_bayes.numerics.caching import fingerprint
from bvpareto_bayes.numerics.compiling import address_of
from bvpareto_bayes.numerics.tracing import Node, Traced, node_of

_LANES, _DOUBLE, _WORD, _LANE = 8, ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, _LANES)
_SOURCE, _TRACED = Path(__file__).read_bytes(), Traced(None)


class _Writer:
    """The function ``double name(int64 *words)``. The words are a length, then the addresses of the rules of
    quadrature, of the inputs and of the outputs. ``results`` are by their places among those.
    """

    def __init__(self, name: str, results: dict[int, Node], fills: bool) -> None:
        needed, left = dict[int, Node](), list(results.values())
        while left:
            node = left.pop()
            if node.serial not in needed:
                needed[node.serial] = node
                left += node.operands
        self.nodes = {node.key: node for _, node in sorted(needed.items())}.values()
        self.module, self.values = ir.Module(), dict[str, Any]()
        function = ir.Function(self.module, ir.FunctionType(_DOUBLE, [_WORD.as_pointer()]), name)
        self.b = b = ir.IRBuilder(function.append_basic_block())
        length, *words = (b.load(b.gep(function.args[0], [_WORD(k)])) for k in range(max(results) + 3))
        self.rules, *self.arrays = (b.inttoptr(word, _DOUBLE.as_pointer()) for word in words)
        self.write(node for node in self.nodes if not node.wide and not node.within)
        with self.counting(length, _LANES) as self.first:
            lanes = ir.Constant(ir.VectorType(_WORD, _LANES), list(range(_LANES)))
            self.mask = b.icmp_signed("<", lanes, self.spread(b.sub(length, self.first)))
            self.write(node for node in self.nodes if node.wide and not node.within)
            for k, node in results.items():
                value = self.values[node.key]
                if fills or node.wide:
                    self.call("masked.store.v8f64.p0", ir.VoidType(), self.spread(value), *self.block(k))
                else:
                    b.store(value, self.arrays[k])
        b.ret(_DOUBLE(0.0))

    @contextmanager
    def counting(self, stop: Any, step: int) -> Iterator[Any]:
        """A loop that runs at least once, and its index."""
        b, before, body = self.b, self.b.block, self.b.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        index = b.phi(_WORD)
        yield index
        following, done = b.add(index, _WORD(step)), b.append_basic_block()
        index.add_incoming(_WORD(0), before)
        index.add_incoming(following, b.block)
        b.cbranch(b.icmp_signed("<", following, stop), body, done)
        b.position_at_end(done)

    def block(self, place: int) -> tuple[Any, Any, Any]:
        """What a masked load or store takes: the address of an array's present lanes, its alignment, and the mask."""
        return self.b.bitcast(self.b.gep(self.arrays[place], [self.first]), _VECTOR.as_pointer()), _LANE(8), self.mask

    def spread(self, value: Any, wide: bool = True) -> Any:
        if not wide or isinstance(value.type, ir.VectorType):
            return value
        blank, zeros = (ir.Constant(ir.VectorType(kind, _LANES), None) for kind in (value.type, _LANE))
        return self.b.shuffle_vector(self.b.insert_element(blank, value, _LANE(0)), blank, zeros)

    def call(self, intrinsic: str, kind: ir.Type, *x: Any) -> Any:
        signature = ir.FunctionType(kind, [each.type for each in x])
        return self.b.call(self.module.declare_intrinsic(f"llvm.{intrinsic}", fnty=signature), x)

    def write(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            self.values[node.key] = self.quadrature(*node.operands) if node.operation == "quadrature" else self.of(node)

    def of(self, node: Node) -> Any:
        b, operation, detail = self.b, node.operation, node.detail
        x = [self.spread(self.values[each.key], node.wide) for each in node.operands]
        match operation:
            case "constant":
                return _DOUBLE(detail) if isinstance(detail, float) else _WORD(detail)
            case "number":
                return b.load(self.arrays[detail])
            case "array":  # The lanes beyond its end repeat its first value.
                return self.call(
                    "masked.load.v8f64.p0", _VECTOR, *self.block(detail), self.spread(b.load(self.arrays[detail]))
                )
            case "<" | "<=":
                return b.fcmp_ordered(operation, *x)
            case "llvm":
                return self.call(f"{detail}.v8f64" if node.wide else f"{detail}.f64", x[0].type, *x)
            case "cast":
                kind = _WORD if "double" in str(x[0].type) else _DOUBLE
                return b.bitcast(*x, ir.VectorType(kind, _LANES) if node.wide else kind)
            case "fadd" | "fsub" | "fmul":
                return getattr(b, operation)(*x, flags=["contract"])
        return getattr(b, operation)(*x)

    def quadrature(self, nodes: Node, abscissa: Node, integrand: Node) -> Any:
        """With as many nodes as the neediest lane asks for."""
        b, before, zero = self.b, self.b.block, self.spread(_DOUBLE(0.0), integrand.wide)
        count = b.fptosi(self.call("vector.reduce.fmax.v8f64", _DOUBLE, self.spread(self.values[nodes.key])), _WORD)
        rule = b.gep(self.rules, [b.mul(count, _WORD(2 * MOST_NODES))])
        with self.counting(count, 1) as k:
            earlier = b.phi(zero.type)
            self.values[abscissa.key], weight = (b.load(b.gep(rule, [b.add(k, _WORD(at))])) for at in (0, MOST_NODES))
            self.write(node for node in self.nodes if node.within == abscissa.key != node.key)
            total = b.fadd(earlier, b.fmul(self.spread(weight, integrand.wide), self.values[integrand.key]))
            earlier.add_incoming(zero, before)
            earlier.add_incoming(total, b.block)
        return total


@cache
def _compiled(formula: Callable[..., Any], outline: tuple, fills: bool) -> tuple[int, list[bool], bool]:
    """Its address; which of its results are arrays; and whether they come as a tuple."""
    places = itertools.count()

    def traced(part: Any) -> Any:
        if part in ("number", "array"):
            return Node(part, detail=next(places))
        return tuple(map(traced, part)) if type(part) is tuple else part

    found = formula(_TRACED, *traced(outline))
    results = dict(zip(places, map(node_of, found if isinstance(found, tuple) else [found]), strict=False))
    name = "loop_" + fingerprint([(k, node.key) for k, node in results.items()], fills, _SOURCE)
    address = address_of(name, lambda: str(_Writer(name, results, fills).module))
    return address, [fills or node.wide for node in results.values()], isinstance(found, tuple)


def loop(formula: Callable[..., Any], *arguments: Any, out: Sequence[np.ndarray] = ()) -> tuple[Function, Any]:
    """A function that fills arrays with ``formula(xp, *arguments)``; and those arrays, which may be given as ``out``.

    An argument is a vector, a tuple of arguments, or anything else that never changes. The vectors are read each time
    that the function runs. They have one length, or else the length 1, as has a result that depends on no others.
    """
    arrays: list[np.ndarray] = []

    def outline(argument: Any) -> Any:
        if isinstance(argument, np.ndarray):
            arrays.append(argument)
            return "number" if len(argument) == 1 else "array"
        return tuple(map(outline, argument)) if type(argument) is tuple else argument

    address, wide, several = _compiled(formula, outline(arguments), any(len(each) > 1 for each in out))
    length = max(map(len, [*arrays, *out]))
    sizes = [length if each else 1 for each in wide]
    found = out or list(map(scratch, sizes))
    if not set(map(len, arrays)) <= {1, length} or list(map(len, found)) != sizes:
        raise ValueError("A loop's vectors must have one length, or the length 1.")
    return of_arrays(address, length, [rules(), *arrays, *found]), tuple(found) if several else found[0]
