"""Blocks of array work on threads, which NumPy and the kernels let run side by side; and a long job's progress."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

from bvpareto_bayes.errors import for_thread
from bvpareto_bayes.support.parallel import core_count

if TYPE_CHECKING:
    import rich.progress

_PATIENCE = 1.0
Item = TypeVar("Item")
Result = TypeVar("Result")

_allowed: ContextVar[tuple[int | None, bool]] = ContextVar("allowed", default=(None, True))


class Progress:
    """Counts towards ``total``, on standard error or in the notebook."""

    def __init__(self, description: str, total: int, show: bool = True) -> None:
        self._description, self._total, self._show = description, total, show
        self._done, self._started = 0, time.monotonic()
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is None and self._show and time.monotonic() - self._started > _PATIENCE:
            from rich import console, progress

            screen = console.Console(stderr=True)
            shown = screen.is_terminal or (screen.is_jupyter and find_spec("ipywidgets"))  # There it is a widget.
            self._bar = progress.Progress(console=screen, transient=True, disable=not shown)
            self._task = self._bar.add_task(self._description, total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)


@contextmanager
def using(cores: int | None, progressbar: bool = True) -> Iterator[None]:
    """Sets the cores of every `threaded` job inside, and whether a long one shows its progress."""
    outer, shown = _allowed.get()
    token = _allowed.set((outer if cores is None else core_count(cores), shown and bool(progressbar)))
    try:
        yield
    finally:
        _allowed.reset(token)


def allowed_cores() -> int:
    return core_count(_allowed.get()[0])


def progress_of(description: str, total: int) -> Progress:
    return Progress(description, total, _allowed.get()[1])


def threaded(function: Callable[[Item], Result], items: Iterable[Item], description: str) -> Iterator[Result]:
    """``map``, with only a few items under way at a time: memory stays level, and the caller may stop early."""

    def alone(item: Item) -> Result:
        with using(1, False):
            return function(item)

    listed = list(items)
    cores = min(allowed_cores(), len(listed)) if len(listed) > 1 else 1
    running: deque[Future[Result]] = deque()
    with progress_of(description, len(listed)) as progress, ThreadPoolExecutor(cores) as pool:
        for i, item in enumerate(listed):
            for ahead in listed[i + len(running) : i + cores + 1] if cores > 1 else ():
                running.append(pool.submit(for_thread().run, alone, ahead))
            yield running.popleft().result() if running else function(item)
            progress.advance()
