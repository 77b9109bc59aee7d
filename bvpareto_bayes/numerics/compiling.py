"""Compilation with Numba: on first use, from a function's annotations, and kept on disk."""

import threading
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any

import numba
from llvmlite import binding
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.numerics.addresses import UNSET, Function, Record, numba_type
from bvpareto_bayes.numerics.caching import KernelFile, fingerprint, load, save

REORDER = {"reassoc", "contract", "nsz", "arcp"}
"""Lets sums and products vectorise, while NaN and infinity keep their meaning."""

_OPTIONS = {"error_model": "numpy", "_nrt": False}
"""Kernels allocate nothing, so they count no references."""

helper = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorates a function that only kernels call."""

inline = numba.njit(forceinline=True, fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Decorates a helper that is compiled into its callers, so that their loops still vectorise."""

_lock = threading.Lock()


@cache
def _compiled(function: Callable[..., float], reorder: bool) -> Any:
    arguments = tuple(numba_type(kind) for name, kind in function.__annotations__.items() if name != "return")
    options = _OPTIONS | {"fastmath": REORDER if reorder else False}
    # The name is also the machine code's symbol, which the variants of one function must not share.
    function.__qualname__ = f"{function.__name__}_{fingerprint(function, arguments, sorted(options.items()))}"
    kernel: Any = CFunc(function, (arguments, numba.float64), {}, options)
    kernel._cache = KernelFile(function.__qualname__)
    kernel.compile()
    return kernel


def bind(function: Callable[..., float], record: Record, reorder: bool = False) -> Function:
    """``function``, compiled for its annotations, with ``record`` as its last argument. See `REORDER`."""
    if type(record) is not (wanted := [*function.__annotations__.values()][-2]):
        raise TypeError(f"{function.__name__} takes a {wanted.__name__}, not a {type(record).__name__}.")
    if numba.config.DISABLE_JIT:
        raise OptionError("NUMBA_DISABLE_JIT is set, but this package's kernels run only when compiled. Unset it.")
    with _lock:
        return record.given_to(_compiled(function, reorder).address)


class _Steps(Record):
    first: Callable[[], float]
    second: Callable[[], float]


def _both(steps: _Steps) -> float:
    return steps.first() + steps.second()


def chained(steps: Iterable[Function]) -> Function:
    """Runs the steps in turn, and sums what they return."""
    return reduce(lambda first, second: bind(_both, _Steps(first=first, second=second)), steps, UNSET)


@cache
def _engine() -> tuple[Any, Any, Any]:
    """Numba's choice of processor, LLVM's machine for it, and an engine that runs that machine's code."""
    codegen = cpu_target.target_context.codegen()
    triple, cpu, features = codegen.magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)
    return codegen, machine, binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def address_of(name: str, source: Callable[[], str]) -> int:
    """Of the function of this name, in LLVM's language. The name must hold the `fingerprint` of the source."""
    with _lock:
        codegen, machine, engine = _engine()
        if not engine.get_function_address(name):
            code = load(name, codegen)
            if code is None:
                module = binding.parse_assembly(source())
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                code = machine.emit_object(module)
                save(name, codegen, code)
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
        return engine.get_function_address(name)
