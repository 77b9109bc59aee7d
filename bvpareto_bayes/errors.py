"""The package's errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from types import FrameType
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DataError(InputError):
    """The data, or the file that holds them, cannot be used."""


class OptionError(InputError):
    """An argument is unknown, out of range, or does not apply."""


class MethodError(InputError):
    """The method asked for does not hold for this model and these data."""


class BvparetoWarning(UserWarning):
    """Base class of every warning of the package."""


class DataWarning(BvparetoWarning):
    """The data were changed before use, or sit badly with the model."""


class ConvergenceWarning(BvparetoWarning):
    """A sampler or an iteration did not do its work well enough to be trusted."""


class EstimateWarning(BvparetoWarning):
    """An estimate does not exist, lies on a boundary, or rests on the prior."""


_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)

_Line = tuple[str, int, dict[str, Any]]
"""A file, a line's number in it, and its module's globals."""

_origin: ContextVar[_Line | None] = ContextVar("origin", default=None)

_NOT_THE_USERS = sys.stdlib_module_names | {
    *(__package__, "arviz", "formulaic", "loky", "matplotlib", "numpy", "pandas", "pymc", "pytensor", "scipy", "xarray")
}
"""The packages that can stand between a user's line and a warning, as decorators or by calling back."""


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list instead of issuing them. Python's own catching is not thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def _users_line() -> _Line | None:
    """The innermost on this thread's stack that is the user's; else the one for which the thread was given its work."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USERS:
            return frame.f_code.co_filename, frame.f_lineno, frame.f_globals
        frame = frame.f_back
    return _origin.get()


def for_thread() -> Context:
    """A context in which to run work on another thread: this one's settings, and the line that warnings point at."""
    context = copy_context()
    context.run(_origin.set, _users_line())
    return context


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    file, line, scope = _users_line() or (__file__, 0, globals())
    registry = scope.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, file, line, scope.get("__name__", "<string>"), registry)


def unknown(kind: str, name: object, known: Iterable[object]) -> OptionError:
    """The error for a name that is not among the `known` ones, with the nearest as a hint."""
    names = [str(item) for item in known]
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return OptionError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def one_of(kind: str, name: object, known: Collection[str]) -> str:
    """A name, if it is among the `known` ones."""
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)
    return name
