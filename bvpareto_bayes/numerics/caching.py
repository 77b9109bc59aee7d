"""Compiled kernels on disk, each in one file that is named for all that went into it.

Numba's own cache watches only the file that defines a function, trusts a file that was cut short, and moves to
another folder without a word, so it could serve a stale kernel or none.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.numerics import addresses
from bvpareto_bayes.support.home import CACHE_HOME
from bvpareto_bayes.support.writing import atomic

_TOOLS = sys.version, np.__version__, numba.__version__, llvmlite.__version__, Path(addresses.__file__).read_bytes()
_CHECKSUM = hashlib.sha256().digest_size
_said: set[str] = set()


def cache_directory() -> Path:
    """Where compiled code is kept."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or CACHE_HOME).expanduser() / "bvpareto_bayes"


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]


def _contents(value: Any, seen: set[object], names: list[str]) -> Iterator[object]:
    """All that compiling ``value`` reads: its code, and in turn the functions, constants and types that it names."""
    parts: list[object]
    if value is np or (callable(value) and getattr(value, "__module__", None) == "numpy"):  # Its version says it all.
        parts = [value.__name__]
    elif hasattr(value, "__wrapped__"):  # A helper or an intrinsic.
        parts = [value.__wrapped__, sorted(getattr(value, "targetoptions", {}).items())]
    elif isinstance(value, FunctionType):
        if value in seen:
            return
        seen.add(value)
        names, scope = _names(value.__code__), value.__globals__
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [scope[name] for name in names if name in scope]
        parts = [value.__module__, value.__code__, value.__defaults__, closure, named]  # Loading imports the module.
    elif isinstance(value, ModuleType):
        found = [vars(value)[name] for name in names if name in vars(value) and (value, name) not in seen]
        seen.update((value, name) for name in names)
        parts = [value.__name__, found]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    elif isinstance(value, numba.types.Type):
        parts = [value.key]
    elif isinstance(value, np.ndarray):
        parts = [value.dtype, value.shape, value.tobytes()]
    elif isinstance(value, type):
        parts = [value.__qualname__, getattr(value, "_fields", None)]
    elif isinstance(value, tuple | list):
        parts = [*value, *getattr(value, "_fields", ())]
    elif isinstance(value, set | frozenset):
        parts = [*sorted(map(repr, value))]
    else:
        yield value
        return
    yield len(parts)
    for part in parts:
        yield from _contents(part, seen, names)


def fingerprint(*parts: object) -> str:
    """A digest that changes whenever the code compiled from ``parts`` would."""
    settings = numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.USING_SVML
    return hashlib.sha256(repr([*_contents((parts, _TOOLS, settings), set(), [])]).encode()).hexdigest()[:24]


def _say(message: str) -> None:
    if message not in _said and sys.stderr is not None:
        _said.add(message)
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)


def _path(name: str, codegen: Any) -> Path:
    # The processor's model and features, so that unlike machines can share a home.
    processor = hashlib.sha256(repr(codegen.magic_tuple()).encode()).hexdigest()[:12]
    return cache_directory() / f"{name}-{processor}.nbc"


def load(name: str, codegen: Any) -> bytes | None:
    """What was saved. Whatever goes wrong costs only a compilation; a user with no home raises `RuntimeError`."""
    with suppress(OSError, RuntimeError):
        stored = _path(name, codegen).read_bytes()
        if stored[:_CHECKSUM] == hashlib.sha256(stored[_CHECKSUM:]).digest():
            return stored[_CHECKSUM:]
    _say("Compiling code that this kind of fit needs. It is kept on disk for later ones.")
    return None


def save(name: str, codegen: Any, content: bytes) -> None:
    try:
        with atomic(_path(name, codegen)) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
    except (OSError, RuntimeError, InputError):
        _say("The kernels cannot be kept after all. Set NUMBA_CACHE_DIR to a folder that can be written.")


class KernelFile:
    """Takes the place of Numba's cache for one kernel."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: object, context: Any) -> compiler.CompileResult | None:
        if (content := load(self._name, context.codegen())) is None:
            return None
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: object, result: compiler.CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # Addresses, which mean nothing in another process.
            save(self._name, result.codegen, serialize.dumps(result._reduce()))
