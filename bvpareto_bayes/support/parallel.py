"""How many cores there are to use, and the one pool of processes that uses them."""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing
from typing import TypeVar

import loky

from bvpareto_bayes.support.arguments import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WORTH_STARTING = 2.0
"""The seconds of work left, below which new processes would hardly have started before it was done."""


def core_count(cores: int | None) -> int:
    """``cores``, or all that this process's affinity and its container's CPU quota allow."""
    return loky.cpu_count() if cores is None else whole_number("cores", cores, 1)


class Processes:
    """Started at first use, and again if one dies. Unlike the standard library's, they need no ``__main__`` guard."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: loky.ProcessPoolExecutor | None = None

    @staticmethod
    def allowed() -> bool:
        """Whether this process may start others, which another pool's workers may not."""
        return not multiprocessing.current_process().daemon

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        try:
            if self._pool is not None:
                return self._pool.submit(function, *arguments)
        except BrokenExecutor:
            self.close()
        # Idle workers leave by themselves, so none outlives a run that was killed.
        self._pool = loky.ProcessPoolExecutor(self.count, timeout=10, env=_ONE_THREAD)
        return self._pool.submit(function, *arguments)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)


def share(function: Callable[[Item], Result], items: Sequence[Item], cores: int) -> Iterator[Result]:
    """``map``. This process works from the first item on, and never waits.

    If the job proves long, others work from the last one back; whatever they leave undone, or fail at, is done here.
    """
    helping: dict[int, Future[Result]] = {}
    with closing(Processes(cores - 1)) as others:
        for i, item in enumerate(items):
            if i < 2:  # The first item's time may be that of loading kernels.
                started = time.monotonic()
            left = (time.monotonic() - started) * (len(items) - i) / max(i - 1, 1)
            if i > 1 and not helping and cores > 1 and others.allowed() and left > _WORTH_STARTING:
                helping = {j: others.submit(function, items[j]) for j in range(len(items) - 1, i, -1)}
            sent = helping.get(i)
            yield sent.result() if sent and sent.done() and not sent.exception() else function(item)
