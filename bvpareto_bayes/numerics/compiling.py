"""Compilation with Numba: on first use, from a function's annotations, and kept on disk."""

import threading
from collections.abc import Callable
from functools import cache

import numba
from numba.core.ccallback import CFunc

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.numerics.addresses import Function, Record, applied, numba_type
from bvpareto_bayes.numerics.caching import KernelFile, fingerprint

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
def _compiled(function: Callable[..., float], reorder: bool) -> CFunc:
    arguments = tuple(numba_type(kind) for name, kind in function.__annotations__.items() if name != "return")
    options = _OPTIONS | {"fastmath": REORDER if reorder else False}
    # The name is also the machine code's symbol, which the variants of one function must not share.
    function.__qualname__ = f"{function.__name__}_{fingerprint(function, arguments, sorted(options.items()))}"
    kernel = CFunc(function, (arguments, numba.float64), {}, options)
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
        return applied(_compiled(function, reorder).address, record)
