"""A formula as a compiled loop over arrays, eight values at a time.

Numba takes about half a second to compile such a loop, and a tail fit needs some fifty. This hands the formula's
`tracing` straight to LLVM, in a tenth of that time. What depends on no whole array is worked out once, before the loop.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from bvpareto_bayes.numerics.addresses import Function, of_arrays, scratch
from bvpareto_bayes.numerics.compiling import address_of
from bvpareto_bayes.numerics.elementary import MANTISSA, ONE, ROOT_HALF, TWO_52
from bvpareto_bayes.numerics.quadrature import MOST_NODES, rules
from bvpareto_bayes.numerics.tracing import COMPARISONS, TRACED, Node, node_of

_LANES, _DOUBLE, _WORD, _LANE = 8, ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_SOURCE = Path(__file__).read_bytes()


class _Step(NamedTuple):
    """A `Node`, whose operands are places among the steps. ``within`` is the place of its quadrature's node, if any."""

    operation: str
    detail: Any
    operands: tuple[int, ...]
    wide: bool
    within: int | None


def _steps(results: Sequence[Node]) -> tuple[list[_Step], list[int]]:
    """Each distinct operation that the results need, in order; and the results' places."""
    needed, left = dict[int, Node](), list(results)
    while left:
        if (node := left.pop()).serial not in needed:
            needed[node.serial] = node
            left += node.operands
    steps, places, known = list[_Step](), dict[int, int](), dict[tuple, int]()
    for serial, node in sorted(needed.items()):
        operands = tuple(places[each.serial] for each in node.operands)
        key = node.operation, node.detail, operands, serial * (node.operation == "node")
        if (place := known.setdefault(key, len(steps))) == len(steps):
            inner = next((steps[k].within for k in operands if steps[k].within is not None), None)
            within = {"node": place, "quadrature": None}.get(node.operation, inner)
            steps.append(_Step(*key[:3], node.operation == "array" or any(steps[k].wide for k in operands), within))
        places[serial] = place
    return steps, [places[each.serial] for each in results]


class _Writer:
    """The function ``double name(int64 *words)``. The words are a length, then the addresses of the rules of
    quadrature, of the inputs and of the outputs.
    """

    def __init__(self, name: str, steps: list[_Step]) -> None:
        self.module, self.steps, self.values = ir.Module(), steps, dict[int, Any]()
        function = ir.Function(self.module, ir.FunctionType(_DOUBLE, [_WORD.as_pointer()]), name)
        self.b, self.words = ir.IRBuilder(function.append_basic_block()), function.args[0]

    def word(self, place: int) -> Any:
        return self.b.load(self.b.gep(self.words, [_WORD(place)]))

    def array(self, place: int) -> Any:
        return self.b.inttoptr(self.word(2 + place), _DOUBLE.as_pointer())

    def spread(self, value: Any, wide: bool = True) -> Any:
        if not wide or isinstance(value.type, ir.VectorType):
            return value
        blank = ir.Constant(ir.VectorType(value.type, _LANES), ir.Undefined)
        zeros = ir.Constant(ir.VectorType(_LANE, _LANES), None)
        return self.b.shuffle_vector(self.b.insert_element(blank, value, _LANE(0)), blank, zeros)

    def lanes(self, value: Any) -> list[Any]:
        wide = isinstance(value.type, ir.VectorType)
        return [self.b.extract_element(value, _LANE(k)) for k in range(_LANES)] if wide else [value]

    def joined(self, lanes: list[Any]) -> Any:
        found = self.spread(lanes[0], len(lanes) > 1)
        for k, lane in enumerate(lanes[1:], 1):
            found = self.b.insert_element(found, lane, _LANE(k))
        return found

    def call(self, name: str, x: Any) -> Any:
        known = self.module.globals.get(name) or ir.Function(self.module, ir.FunctionType(x.type, [x.type]), name)
        return self.b.call(known, [x])

    def of_bits(self, operation: str, x: Any, wide: bool) -> Any:
        """As in `elementary`."""
        b, kind = self.b, ir.VectorType(_WORD, _LANES) if wide else _WORD
        shift, half = self.spread(_WORD(52), wide), self.spread(_WORD(ROOT_HALF), wide)
        offset = self.spread(_DOUBLE(2.0**52 + 1023), wide)
        if operation == "power of two":
            return b.bitcast(b.shl(b.bitcast(b.fadd(x, offset), kind), shift), x.type)
        bits = b.add(b.bitcast(x, kind), self.spread(_WORD(ONE - ROOT_HALF), wide))
        if operation == "mantissa":
            return b.bitcast(b.add(b.and_(bits, self.spread(_WORD(MANTISSA), wide)), half), x.type)
        return b.fsub(b.bitcast(b.or_(b.lshr(bits, shift), self.spread(_WORD(TWO_52), wide)), x.type), offset)

    def write(self, place: int) -> None:
        b, (operation, detail, operands, wide, _) = self.b, self.steps[place]
        x = [] if operation == "quadrature" else [self.spread(self.values[k], wide) for k in operands]
        if operation == "constant":
            found = _DOUBLE(float.fromhex(detail))
        elif operation == "number":
            found = b.load(self.array(detail))
        elif operation in COMPARISONS:
            found = b.fcmp_ordered(operation, *x)
        elif operation == "llvm":
            found = self.call(f"llvm.{detail}.{f'v{_LANES}' * wide}f64", *x)
        elif operation == "libm":
            found = self.joined([self.call(detail, lane) for lane in self.lanes(*x)])
        elif operation == "quadrature":
            found = self.quadrature(*operands)
        elif operation in ("power of two", "mantissa", "exponent"):
            found = self.of_bits(operation, x[0], wide)
        else:
            found = getattr(b, operation)(*x, **({"flags": ["contract"]} if operation[0] == "f" else {}))
        self.values[place] = found

    def quadrature(self, node: int, integrand: int) -> Any:
        """With as many nodes as the neediest lane asks for."""
        b, needed, wide = self.b, _DOUBLE(1.0), self.steps[integrand].wide
        for lane in self.lanes(self.values[self.steps[node].operands[0]]):
            needed = b.select(b.fcmp_ordered(">", lane, needed), lane, needed)
        needed = b.select(b.fcmp_ordered("<", needed, _DOUBLE(MOST_NODES)), needed, _DOUBLE(MOST_NODES))
        count, zero = b.fptosi(self.call("llvm.ceil.f64", needed), _WORD), self.spread(_DOUBLE(0.0), wide)
        rule, before, body = (
            b.gep(self.array(-1), [b.mul(count, _WORD(2 * MOST_NODES))]),
            b.block,
            b.append_basic_block(),
        )
        b.branch(body)
        b.position_at_end(body)
        k, total = b.phi(_WORD), b.phi(zero.type)
        self.values[node], weight = (b.load(b.gep(rule, [b.add(k, _WORD(start))])) for start in (0, MOST_NODES))
        for place, step in enumerate(self.steps):
            if step.within == node != place:
                self.write(place)
        after = b.fadd(total, b.fmul(self.spread(weight, wide), self.spread(self.values[integrand], wide)))
        for phi, first, later in ((k, _WORD(0), following := b.add(k, _WORD(1))), (total, zero, after)):
            phi.add_incoming(first, before)
            phi.add_incoming(later, body)
        b.cbranch(b.icmp_signed("<", following, count), body, done := b.append_basic_block())
        b.position_at_end(done)
        return after

    def write_all(self, wide: bool) -> None:
        for place, step in enumerate(self.steps):
            if step.wide == wide and step.within is None and step.operation != "array":
                self.write(place)

    def loop(self, outputs: dict[int, int]) -> None:
        """The last block, if it is short, goes through buffers. ``outputs`` are the steps' places, by array."""
        b, inputs = self.b, {step.detail: k for k, step in enumerate(self.steps) if step.operation == "array"}
        kind, count, before, arrays = ir.VectorType(_DOUBLE, _LANES), self.word(0), b.block, [*inputs, *outputs]
        with b.goto_block(b.function.blocks[0]):
            b.position_at_start(b.block)
            buffers = {k: b.bitcast(b.alloca(kind), _DOUBLE.as_pointer()) for k in arrays}
        starts = {k: self.array(k) for k in arrays}
        b.branch(body := b.append_basic_block())
        b.position_at_end(body)
        first = b.phi(_WORD)
        short = b.icmp_signed(">", following := b.add(first, _WORD(_LANES)), count)

        def copy(which: Sequence[int], inward: bool) -> None:
            with b.if_then(short, likely=False):
                entry, last = b.block, b.sub(count, _WORD(1))
                b.branch(again := b.append_basic_block())
                b.position_at_end(again)
                lane = b.phi(_WORD)
                index = b.select(b.icmp_signed("<", index := b.add(first, lane), last), index, last)
                for k in which:
                    far, near = b.gep(starts[k], [index]), b.gep(buffers[k], [lane])
                    b.store(b.load(far if inward else near), near if inward else far)
                lane.add_incoming(_WORD(0), entry)
                lane.add_incoming(onward := b.add(lane, _WORD(1)), again)
                b.cbranch(b.icmp_signed("<", onward, _WORD(_LANES)), again, end := b.append_basic_block())
                b.position_at_end(end)

        def block(k: int) -> Any:
            return b.bitcast(b.select(short, buffers[k], b.gep(starts[k], [first])), kind.as_pointer())

        copy(list(inputs), inward=True)
        self.values |= {place: b.load(block(k), align=8) for k, place in inputs.items()}
        self.write_all(wide=True)
        for k, place in outputs.items():
            b.store(self.spread(self.values[place]), block(k), align=8)
        copy(list(outputs), inward=False)
        first.add_incoming(_WORD(0), before)
        first.add_incoming(following, b.block)
        b.cbranch(b.icmp_signed("<", following, count), body, done := b.append_basic_block())
        b.position_at_end(done)


def _source(name: str, steps: list[_Step], results: list[int], wide: list[bool], inputs: int) -> str:
    writer = _Writer(name, steps)
    writer.write_all(wide=False)
    for k in (k for k, each in enumerate(wide) if not each):
        writer.b.store(writer.values[results[k]], writer.array(inputs + k))
    if any(wide):
        writer.loop({inputs + k: place for k, place in enumerate(results) if wide[k]})
    writer.b.ret(_DOUBLE(0.0))
    return str(writer.module)


def _outline(argument: Any, arrays: list[np.ndarray]) -> Any:
    """With each array replaced by its kind, and added to ``arrays``."""
    if type(argument) is tuple:
        return tuple(_outline(each, arrays) for each in argument)
    if not isinstance(argument, np.ndarray):
        return argument
    arrays.append(argument)
    return "number" if len(argument) == 1 else "array"


@cache
def _compiled(formula: Callable[..., Any], outline: tuple, fills: bool) -> tuple[int, list[bool], bool]:
    """Its address; which of its results are arrays; and whether they come as a tuple."""
    inputs: list[Node] = []

    def traced(part: Any) -> Any:
        if isinstance(part, str) and part in ("number", "array"):
            inputs.append(Node(part, detail=len(inputs)))
            return inputs[-1]
        return tuple(map(traced, part)) if type(part) is tuple else part

    found = formula(TRACED, *traced(outline))
    steps, results = _steps(list(map(node_of, found if isinstance(found, tuple) else [found])))
    wide = [fills or steps[k].wide for k in results]
    name = "loop_" + hashlib.sha256(repr((steps, results, wide, len(inputs))).encode() + _SOURCE).hexdigest()[:24]
    return address_of(name, lambda: _source(name, steps, results, wide, len(inputs))), wide, isinstance(found, tuple)


def loop(formula: Callable[..., Any], *arguments: Any, out: Sequence[np.ndarray] = ()) -> tuple[Function, Any]:
    """A function that fills arrays with ``formula(xp, *arguments)``; and those arrays, which may be given as ``out``.

    An argument is a vector, a tuple of arguments, or anything else that never changes. The vectors are read each time
    that the function runs. They have one length, or else the length 1, as has a result that depends on no others.
    """
    arrays: list[np.ndarray] = []
    address, wide, several = _compiled(formula, _outline(arguments, arrays), any(len(each) > 1 for each in out))
    length = max(map(len, [*arrays, *out]))
    found = list(out) or [scratch(length if each else 1) for each in wide]
    if any(len(each) not in (1, length) for each in arrays) or list(map(len, found)) != [length**each for each in wide]:
        raise ValueError("A loop's vectors must have one length, or the length 1.")
    return of_arrays(address, length, [rules(), *arrays, *found]), tuple(found) if several else found[0]
