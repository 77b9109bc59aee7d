"""Runs the compiled chains on threads, with a progress bar and a prompt Ctrl-C."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.slice_kernel import STATISTICS, chain_kernel, generator_addresses, work_spaces
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.progress import Progress

_BRIEF = 0.005
"""A run that should take fewer seconds is not worth handing to threads."""


class Moves(NamedTuple):
    """One transition: where the posterior is thought to lie, and how many moves of each kind make a draw."""

    centre: np.ndarray
    factor: np.ndarray
    ellipses: int
    lines: float
    gaps: bool = False
    jumps: int = 0
    mixture: StudentMixture | None = None


class Record(NamedTuple):
    """What chains leave behind. Each array starts with the axes ``(chain, draw)``."""

    coordinates: np.ndarray
    statistics: dict[str, np.ndarray]
    outputs: np.ndarray


class Runner(ExitStack):
    """Advances chains on one target. Each chain has its own generator, so ``cores`` never changes a result.

    With ``cores=0`` they run in the calling thread, which suits runs too short to watch.
    """

    def __init__(self, target: Target, cores: int = 1, progress: Progress | None = None) -> None:
        super().__init__()
        self.target, self._kernel = target, chain_kernel()
        self._progress = self.enter_context(progress or Progress("", 0, show=False))
        self._pool = self.enter_context(ThreadPoolExecutor(cores)) if cores else None
        self._pace = np.inf

    def run(self, points: np.ndarray, moves: Moves, draws: int, rngs: Sequence[np.random.Generator]) -> Record:
        """``draws`` draws from each of ``points``."""
        size = self.target.dimension
        record = np.empty((len(points), draws, size + len(STATISTICS) + self.target.outputs))
        control = np.zeros((len(points), 16), dtype=np.int64)  # A cache line or two apart.
        states = [self.target.new_state() for _ in points]
        spaces = work_spaces(points, moves.centre, moves.factor, moves.mixture)
        jobs = [
            (self.target.density, state.address, work.ctypes.data, size, *moves[2:6], *own)
            for state, work, *own in zip(states, spaces, record, control, map(generator_addresses, rngs), strict=True)
        ]
        started, size_of_job = time.perf_counter(), len(points) * max(draws, 1)
        if self._pool is not None and self._pace * size_of_job > _BRIEF:
            self._watch(self._pool, jobs, control)
        else:
            for job in jobs:
                self._kernel(*job)
            self._progress.advance(size_of_job)
        self._pace = (time.perf_counter() - started) / size_of_job
        statistics = {name: record[..., size + i] for i, name in enumerate(STATISTICS)}
        return Record(record[..., :size], statistics, record[..., size + len(STATISTICS) :])

    def _watch(self, pool: ThreadPoolExecutor, jobs: list[tuple], control: np.ndarray) -> None:
        futures: list[Future] = []
        reported = 0
        try:
            futures.extend(pool.submit(self._kernel, *job) for job in jobs)
            pending = set(futures)
            while pending:
                pending = wait(pending, timeout=0.1).not_done
                done = int(control[:, 0].sum())
                self._progress.advance(done - reported)
                reported = done
        finally:
            # The kernels hold addresses into this frame's arrays, so they must end before it does.
            control[:, 1] = 1
            wait(futures)
        for future in futures:
            future.result()
