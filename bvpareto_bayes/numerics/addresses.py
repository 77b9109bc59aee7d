"""Named records that Python fills and kernels read. Every address in the package is handled here.

A kernel reaches the arrays, the records and the other kernels that it needs through the fields of a `Record`, by
reference. Each is therefore compiled once, on its own, whatever it is later joined to.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any, NamedTuple, Self, dataclass_transform, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing import templates

Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Matrices = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers = Annotated[np.ndarray, types.int64[::1]]

_NUMBERS = {types.float64: "d", types.int64: "q", types.boolean: "?"}
_CACHE_LINE = 64
_CALL = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


def scratch(*shape: int) -> np.ndarray:
    """Zeros for one thread to write, on cache lines of their own."""
    margin = _CACHE_LINE // 8
    return np.zeros(np.prod(shape, dtype=int) + 2 * margin)[margin:-margin].reshape(shape)


class Function(NamedTuple):
    """A C function that returns a float, with its last argument given. ``owner`` keeps that argument alive."""

    address: int
    argument: int
    owner: object

    def __call__(self) -> float:
        """Call a function of no other argument, releasing the interpreter's lock."""
        return _CALL(self.address)(self.argument)


def uniform(rng: np.random.Generator) -> Function:
    """``rng.random`` by NumPy's C interface, which takes far less compiling than Numba's own generators."""
    interface = rng.bit_generator.ctypes
    return Function(ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0, interface.state_address, rng)


@dataclass_transform(kw_only_default=True)
class Record:
    """A subclass declares its fields as a dataclass does, and both Python and kernels read and assign them.

    A field is a ``float``, ``int`` or ``bool``; a `Vector`, `Matrix`, `Matrices` or `Integers`; a named tuple of
    floats, or a ``Sequence`` of them; another record; or a ``Callable[[...], float]``, which takes a `Function`.
    Until it is assigned, a number is zero, an array is empty and a function returns zero. A contiguous array of the
    right type is shared, not copied. Kernels assign only numbers and arrays' elements, and check no index.
    """

    def __init__(self, **values: object) -> None:
        kind = numba_type(type(self))
        memory = scratch(kind.size // 8)
        vars(self).update(_fields=kind.fields, _memory=memory, _address=memory.ctypes.data)
        defaults = {name: getattr(type(self), name) for name in kind.fields if hasattr(type(self), name)}
        for name, value in (defaults | values).items():
            setattr(self, name, value)

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        kind, offset = own["_fields"].get(name, (None, 0)) if own else (None, 0)
        if kind in _NUMBERS:
            return struct.unpack_from(_NUMBERS[kind], own["_memory"], offset)[0]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = vars(self)
        kind, offset = own["_fields"][name]
        if kind in _NUMBERS:
            struct.pack_into(_NUMBERS[kind], own["_memory"], offset, value)
        else:
            own[name], words = _refer(kind, value)
            struct.pack_into(f"{len(words)}q", own["_memory"], offset, *words)

    def __reduce__(self) -> tuple[Callable[..., Self], tuple]:
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be pickled. Build it again instead.")

    def replace(self, **values: object) -> Self:
        """A copy with these fields changed. It shares the other arrays."""
        copy = type(self)()
        memory = vars(copy)["_memory"]
        memory[:] = vars(self)["_memory"]
        vars(copy).update({name: value for name, value in vars(self).items() if not name.startswith("_")})
        for name, value in values.items():
            setattr(copy, name, value)
        return copy


def applied(address: int, record: Record) -> Function:
    """The function at ``address``, with ``record`` as its last argument."""
    return Function(address, vars(record)["_address"], record)


def _refer(kind: types.Type, value: Any) -> tuple[object, Sequence[int]]:
    """What must be kept alive for a field, and the words by which a kernel finds it."""
    if isinstance(kind, _FunctionType):
        return value, (value.address, value.argument)
    if isinstance(kind, _RecordType):
        if numba_type(type(value)) != kind:
            raise TypeError(f"Expected a {kind}, not a {type(value).__name__}.")
        return value, (vars(value)["_address"],)
    if isinstance(kind, types.Record):
        array = np.array([value], kind.dtype)
        return array.view(np.recarray)[0], (array.ctypes.data,)
    array = np.ascontiguousarray(value, kind.dtype.dtype if isinstance(kind.dtype, types.Record) else kind.dtype.name)
    if array.ndim != kind.ndim:
        raise TypeError(f"Expected an array of {kind.ndim} dimensions, not one of shape {array.shape}.")
    # Numba's own layout of an array. It has no owner here, so no references are counted.
    return array, (0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides)


@cache
def numba_type(annotation: Any) -> types.Type:
    """What a field or an argument with this annotation is in a kernel."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return arguments[1]
    if origin is Callable:
        return _FunctionType(tuple(map(numba_type, arguments[0])))
    if origin is Sequence:
        return types.Array(numba_type(arguments[0]), 1, "C")
    if issubclass(annotation, Record):
        fields = {name: numba_type(field) for name, field in annotation.__annotations__.items()}
        return _RecordType(annotation.__name__, fields)
    if issubclass(annotation, tuple):
        return numba.from_dtype(np.dtype([(name, float) for name in annotation._fields], align=True))
    return {float: types.float64, int: types.int64, bool: types.boolean}[annotation]


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields, self.size = {}, 0
        for field, kind in fields.items():
            self.fields[field] = kind, self.size
            self.size += 8 * (5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1 + (type(kind) is _FunctionType))
        super().__init__(name)

    @property
    def key(self) -> tuple:
        return self.name, *self.fields.items()


class _FunctionType(types.Callable):
    def __init__(self, arguments: tuple[types.Type, ...]) -> None:
        self.arguments = arguments
        super().__init__(f"Function{arguments}")

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return templates.signature(types.float64, *self.arguments, recvr=self)

    def get_call_signatures(self) -> tuple[list, bool]:
        return [self.get_call_type(None, (), {})], False

    def get_impl_key(self, sig: Any) -> type:
        return _FunctionType


extending.register_model(_RecordType)(extending.models.OpaqueModel)


@extending.register_model(_FunctionType)
class _FunctionModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: _FunctionType) -> None:
        super().__init__(manager, kind, [("address", types.voidptr), ("argument", types.voidptr)])


@extending.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> types.Type | None:
        return record.fields[name][0] if name in record.fields else None


def _field(context: Any, builder: ir.IRBuilder, record: _RecordType, value: ir.Value, name: str) -> ir.Value:
    kind, offset = record.fields[name]
    return builder.bitcast(builder.gep(value, [ir.IntType(64)(offset)]), context.get_value_type(kind).as_pointer())


@extending.lower_getattr_generic(_RecordType)
def _read(context: Any, builder: ir.IRBuilder, record: _RecordType, value: ir.Value, name: str) -> ir.Value:
    return builder.load(_field(context, builder, record, value, name))


@extending.lower_setattr_generic(_RecordType)
def _assign(context: Any, builder: ir.IRBuilder, signature: Any, values: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, values[1], given, record.fields[name][0])
    builder.store(value, _field(context, builder, record, values[0], name))


@extending.lower_builtin(_FunctionType, _FunctionType, types.VarArg(types.Any))
def _call(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address, last = (builder.extract_value(values[0], i) for i in range(2))
    arguments, before = [*values[1:], last], builder.block
    kind = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
    with builder.if_then(builder.icmp_unsigned("!=", address, address.type(None))):
        value, called = builder.call(builder.bitcast(address, kind.as_pointer()), arguments), builder.block
    result = builder.phi(ir.DoubleType())
    result.add_incoming(value, called)
    result.add_incoming(ir.DoubleType()(0.0), before)
    return result
