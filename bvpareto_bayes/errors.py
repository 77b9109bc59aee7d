"""The package's errors and warnings."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from sys import _getframe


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


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list instead of issuing them. Python's own catching is not thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str, category: type[BvparetoWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parent)
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[object]) -> OptionError:
    """The error for a name that is not among the `known` ones, with the nearest as a hint."""
    names = [str(item) for item in known]
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return OptionError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")
