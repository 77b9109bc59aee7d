"""Compilation with Numba: on first use, cached on disk, and joined by address.

Each pass, each log density and the sampler is compiled on its own and calls the others through a pointer. A fit
therefore compiles only what it needs, and no combination is compiled twice.
"""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

from bvpareto_bayes.numerics.addresses import Function, Record, applied, numba_type

REORDER = {"reassoc", "contract", "nsz", "arcp"}
"""Lets sums and products vectorise, while NaN and infinity keep their meaning."""

_OPTIONS = {"error_model": "numpy", "_nrt": False}
"""Kernels allocate nothing, so they count no references."""

helper = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorates a function that only kernels call."""

inline = numba.njit(forceinline=True, fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorates a helper that is compiled into its callers, so that their loops still vectorise."""

_lock = threading.RLock()


@cache
def cache_directory() -> Path:
    """Where compiled code is kept. Numba notices changes to one file only, so the name holds a digest of them all."""
    package = Path(__file__).parents[1]
    patterns = ("numerics/*.py", "samplers/slice_*.py", "samplers/target.py", "models/*/kernel*.py", "**/kernels/*.py")
    sources = [path for pattern in patterns for path in package.glob(pattern)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:16]
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root) / "bvpareto_bayes" / digest


class _Announcer(event.Listener):
    """Says once that the wait is compilation. Numba sends the event only when its cache has nothing."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("Compiling the kernels; this happens once, and they are kept on disk.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def _compile(decorator: Callable[..., Any], function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    if function.__closure__:
        # Variants get a cache file each: processes that fill one file's index at once can swap its entries.
        function.__qualname__ = "_".join(
            [function.__name__, *(str(cell.cell_contents) for cell in function.__closure__)]
        )
    with _lock, event.install_listener("numba:run_pass", _announcer):
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_directory())
        try:
            return decorator(signature, cache=True, error_model="numpy", **options)(function)
        except (OSError, RuntimeError):  # No directory can be written.
            return decorator(signature, error_model="numpy", **options)(function)
        finally:
            numba.config.CACHE_DIR = previous


@cache
def callable_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """``function`` compiled to be called from Python, releasing the interpreter's lock."""
    return _compile(numba.njit, function, signature, nogil=True, no_cfunc_wrapper=True)


@cache
def c_kernel(function: Callable[..., Any], signature: Any, reorder: bool = False) -> Any:
    """``function`` compiled to be called at its ``address``, or from Python through ``ctypes``."""
    return _compile(numba.cfunc, function, signature, fastmath=REORDER if reorder else False)


@cache
def _compiled(function: Callable[..., float], reorder: bool) -> Any:
    arguments = [numba_type(kind) for name, kind in function.__annotations__.items() if name != "return"]
    return _compile(numba.cfunc, function, types.float64(*arguments), fastmath=REORDER if reorder else False)


def bind(function: Callable[..., float], record: Record, reorder: bool = False) -> Function:
    """``function``, compiled for its annotations, with ``record`` as its last argument. See `REORDER`."""
    return applied(_compiled(function, reorder).address, record)


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at ``address``, which takes a tuple's addresses and returns a double."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        pointers = [builder.inttoptr(builder.extract_value(values[1], i), pointer) for i in range(len(arguments))]
        function_type = ir.FunctionType(ir.DoubleType(), [pointer] * len(pointers))
        return builder.call(builder.inttoptr(values[0], function_type.as_pointer()), pointers)

    return types.float64(address, arguments), generate


@intrinsic
def doubles(context: Any, address: Any) -> Any:
    """The doubles at ``address``, as a pointer that can be indexed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(address), generate


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return cast


as_bits = _bit_cast(types.float64, types.int64)
as_float = _bit_cast(types.int64, types.float64)
