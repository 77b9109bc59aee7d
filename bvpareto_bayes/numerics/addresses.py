"""Named records that Python fills and kernels read. Every address in the package is handled here.

A kernel reaches the arrays, the records and the other kernels that it needs through the fields of a `Record`, by
reference. Each is therefore compiled once, on its own, whatever it is later joined to.
"""

import ctypes
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NoReturn, Self, dataclass_transform, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing import templates
from numba.np.numpy_support import as_dtype

Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Matrices = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers = Annotated[np.ndarray, types.int64[::1]]
Table = Annotated[np.ndarray, types.int64[:, ::1]]

_NUMBERS = {types.float64: "d", types.int64: "q", types.boolean: "?"}
_CACHE_LINE = 64
_C_FUNCTIONS = [ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * count) for count in (1, 2)]

UNSET: Any = None
"""The default of a field that may be left out: an array is then empty, and a function returns zero."""


def scratch(*shape: int) -> np.ndarray:
    """Zeros for one thread to write, on cache lines of their own."""
    margin = _CACHE_LINE // 8
    return np.zeros(math.prod(shape) + 2 * margin)[margin:-margin].reshape(shape)


@dataclass(slots=True)
class Function:
    """A C function that returns a float, with its last argument given. ``owner`` keeps that argument alive."""

    address: int
    argument: int
    owner: object

    def __call__(self, *records: Any) -> float:
        """Call a function of records alone, releasing the interpreter's lock."""
        return _C_FUNCTIONS[len(records)](self.address)(*(record._address for record in records), self.argument)


def uniform(rng: np.random.Generator) -> Function:
    """``rng.random`` by NumPy's C interface, which takes far less compiling than Numba's own generators."""
    interface = rng.bit_generator.ctypes
    return Function(ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0, interface.state_address, rng)


@dataclass_transform(kw_only_default=True)
class Record:
    """A subclass declares its fields as a dataclass does, and both Python and kernels read and assign them.

    A field is a ``float``, ``int`` or ``bool``; a `Vector`, `Matrix`, `Matrices`, `Integers` or `Table`; a named
    tuple of numbers, or a ``Sequence`` of them; another record; or a ``Callable[[...], float]``, which takes a
    `Function`. A contiguous array of the right type is shared, not copied. Kernels check no index.
    """

    _defaults: ClassVar[dict[str, object]]
    _type: ClassVar["_RecordType"]

    def __init_subclass__(cls) -> None:
        kind = _RecordType(cls.__name__, {name: numba_type(field) for name, field in cls.__annotations__.items()})
        cls._type, cls._defaults = kind, {name: vars(cls)[name] for name in kind.fields if name in vars(cls)}
        for name, (field, offset) in kind.fields.items():
            setattr(cls, name, _number(field, offset) if field in _NUMBERS else _reference(name, field, offset))

    def __init__(self, **values: object) -> None:
        self._allocate({})
        values = self._defaults | values
        if wrong := values.keys() ^ self._type.fields.keys():
            raise TypeError(f"These fields of {type(self).__name__} are missing or unknown: {sorted(wrong)}.")
        for name, value in values.items():
            if value is not UNSET:
                setattr(self, name, value)

    def _allocate(self, kept: dict[str, object]) -> None:
        words = scratch(self._type.size // 8)
        self._memory, self._address, self._kept = words.data, words.ctypes.data, kept

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be pickled. Build it again instead.")

    def replace(self, **values: object) -> Self:
        """A copy with these fields changed. It shares the other arrays."""
        copy = object.__new__(type(self))
        copy._allocate(self._kept.copy())
        copy._memory[:] = self._memory
        for name, value in values.items():
            setattr(copy, name, value)
        return copy

    def given_to(self, address: int) -> Function:
        """The function at ``address``, with this record as its last argument."""
        return Function(address, self._address, self)


def of_arrays(address: int, length: int, arrays: Sequence[np.ndarray]) -> Function:
    """The function at ``address``, whose argument is a length and then the addresses of these arrays."""
    if not all(each.flags.c_contiguous and each.dtype == float for each in arrays):
        raise TypeError("A compiled loop takes contiguous arrays of doubles.")
    words = np.array([length, *(each.__array_interface__["data"][0] for each in arrays)])
    return Function(address, words.ctypes.data, (words, arrays))


@extending.intrinsic
def run_loop(_: Any, address: Any, argument: Any, length: Any) -> Any:
    """In a kernel, runs a function `of_arrays` over the first ``length`` of their entries."""

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        words = builder.inttoptr(values[1], ir.IntType(64).as_pointer())
        builder.store(values[2], words)
        kind = ir.FunctionType(ir.DoubleType(), [words.type])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [words])

    return types.float64(types.int64, types.int64, types.int64), code


def _number(kind: types.Type, offset: int) -> property:
    form = struct.Struct(_NUMBERS[kind])
    return property(
        lambda record: form.unpack_from(record._memory, offset)[0],
        lambda record, value: form.pack_into(record._memory, offset, value),
    )


def _reference(name: str, kind: types.Type, offset: int) -> property:
    """A field that keeps its value alive, and holds the words by which a kernel finds it."""
    form, category = struct.Struct(f"{_words(kind)}q"), type(kind)
    dtype = (
        as_dtype(kind.dtype if category is types.Array else kind) if category in (types.Array, types.Record) else None
    )

    def assign(record: Record, value: Any) -> None:
        if category is types.Array:
            value = np.ascontiguousarray(list(value) if dtype and dtype.names else value, dtype)
            if value.ndim != kind.ndim:
                raise TypeError(f"{name} takes {kind.ndim} dimensions, not the shape {value.shape}.")
            # Numba's own layout of an array. It has no owner here, so no references are counted.
            words = 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
        elif category is types.Record:
            array = np.array([value], dtype)
            record._kept[f"{name} as an array"], words = array, (array.ctypes.data,)
        elif category is _FunctionType:
            words = value.address, value.argument
        elif isinstance(value, Record) and value._type is kind:
            words = (value._address,)
        else:
            raise TypeError(f"{name} takes a {kind}, not a {type(value).__name__}.")
        form.pack_into(record._memory, offset, *words)
        record._kept[name] = value

    return property(lambda record: record._kept.get(name, UNSET), assign)


def _words(kind: types.Type) -> int:
    return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 2 if isinstance(kind, _FunctionType) else 1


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
        return annotation._type
    if issubclass(annotation, tuple):
        return numba.from_dtype(np.dtype(list(annotation.__annotations__.items()), align=True))
    return {float: types.float64, int: types.int64, bool: types.boolean}[annotation]


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields, self.size = {}, 0
        for field, kind in fields.items():
            self.fields[field] = kind, self.size
            self.size += 8 * _words(kind)
        super().__init__(name)

    @property
    def key(self) -> tuple:
        return self.name, *self.fields.items()


class _FunctionType(types.Callable):
    def __init__(self, arguments: tuple[types.Type, ...]) -> None:
        self.arguments = arguments
        super().__init__(f"Function{arguments}")

    @property
    def key(self) -> tuple:
        return self.arguments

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
