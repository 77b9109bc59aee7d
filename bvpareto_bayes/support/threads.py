"""Blocks of array work on threads. NumPy and the kernels release the interpreter's lock, so they run side by side."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from bvpareto_bayes.errors import for_thread
from bvpareto_bayes.support.parallel import core_count
from bvpareto_bayes.support.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_allowed: ContextVar[tuple[int | None, bool]] = ContextVar("allowed", default=(None, True))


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
