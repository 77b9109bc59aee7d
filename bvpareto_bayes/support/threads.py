"""Blocks of array work on threads, which NumPy and the kernels let run side by side; and a long job's progress."""

import shutil
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from threading import Event, Thread
from typing import TypeVar

from bvpareto_bayes.errors import for_thread
from bvpareto_bayes.support.parallel import core_count

_PATIENCE = 1.0
Item = TypeVar("Item")
Result = TypeVar("Result")

_allowed: ContextVar[tuple[int | None, bool]] = ContextVar("allowed", default=(None, True))
_jobs: list["Progress"] = []
"""Those under way that may be shown, from the outermost in."""


class Progress:
    """A job that counts towards ``total``, if that is known.

    On a terminal or in a notebook, the outermost job keeps one line for itself and those within it.
    A thread writes that line, so it moves while they compile or wait too.
    """

    def __init__(self, description: str, total: int = 0, show: bool = True) -> None:
        self.description, self.total, self.done = description, total, 0
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        self._stream = sys.stdout if in_notebook else sys.stderr  # A notebook would keep a blank, coloured block.
        self._show = show and (in_notebook or getattr(sys.stderr, "isatty", bool)()) and _allowed.get()[1]
        self._started, self._ended, self._writer = time.monotonic(), Event(), Thread(target=self._write, daemon=True)

    def __enter__(self) -> "Progress":
        if self._show:
            if not _jobs:
                self._writer.start()
            _jobs.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._writer.ident:
            self._writer.join()
            _jobs.clear()
        with suppress(ValueError):
            _jobs.remove(self)

    def advance(self, count: int = 1) -> None:
        self.done += count

    def _write(self) -> None:
        line, width = "", shutil.get_terminal_size().columns - 1
        while not self._ended.wait(_PATIENCE / 4 if line else _PATIENCE):
            steps = [f"{job.description} {min(job.done / job.total, 1):.0%}" for job in _jobs if job.total]
            line = " | ".join([f"{time.monotonic() - self._started:.0f} s", *(steps or [self.description])])
            # The cursor is left at the start, so that a warning takes the line's place.
            print(f"\r{line:{width}.{width}}", end="\r", file=self._stream, flush=True)
        if line:
            print(" " * width, end="\r", file=self._stream, flush=True)


@contextmanager
def using(cores: int | None, progressbar: bool = True, description: str = "Working") -> Iterator[None]:
    """A job, which sets the cores of every `threaded` one inside, and whether any shows its progress."""
    outer, shown = _allowed.get()
    token = _allowed.set((outer if cores is None else core_count(cores), shown and bool(progressbar)))
    try:
        with Progress(description):
            yield
    finally:
        _allowed.reset(token)


def allowed_cores() -> int:
    return core_count(_allowed.get()[0])


def threaded(
    function: Callable[[Item], Result], items: Iterable[Item], description: str, spare: int = 1
) -> Iterator[Result]:
    """``map``, with only a few items under way at a time: memory stays level, and the caller may stop early.

    Items that differ much in their work need more to be ``spare``, or a slow one leaves the other cores idle.
    """

    def alone(item: Item) -> Result:
        with using(1, False):
            return function(item)

    listed = list(items)
    cores = min(allowed_cores(), len(listed)) if len(listed) > 1 else 1
    running: deque[Future[Result]] = deque()
    with Progress(description, len(listed)) as progress, ThreadPoolExecutor(cores) as pool:
        for i, item in enumerate(listed):
            for ahead in listed[i + len(running) : i + cores + spare] if cores > 1 else ():
                running.append(pool.submit(for_thread().run, alone, ahead))
            yield running.popleft().result() if running else function(item)
            progress.advance()
