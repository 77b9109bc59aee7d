"""Runs the compiled chains on threads, with a progress bar and a prompt Ctrl-C."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.numerics.addresses import UNSET, Function, scratch, uniform
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.slice_kernel import Chain, Components, Shared, advance, degrees_of_freedom
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import Progress


class Moves(NamedTuple):
    """One transition: where the posterior is thought to lie, and how many moves of each kind make a sweep."""

    centre: np.ndarray
    factor: np.ndarray
    ellipses: float
    lines: float
    gaps: bool = False
    jumps: int = 0
    mixture: StudentMixture | None = None
    """What jumps are drawn from, on the whitened coordinates."""

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (points - self.centre).T).T


class Trace(NamedTuple):
    """What chains leave behind. Each array starts with the axes ``(chain, draw)``."""

    coordinates: np.ndarray
    statistics: dict[str, np.ndarray]
    outputs: np.ndarray


class Runner(ExitStack):
    """Advances chains on one target. Each chain has its own generator, so ``cores`` never changes a result.

    With ``cores=0`` they run in the calling thread, which suits runs too short to watch.
    """

    def __init__(
        self, target: Target, rngs: Sequence[np.random.Generator], cores: int = 0, progress: Progress | None = None
    ) -> None:
        super().__init__()
        self.target, self.rngs = target, rngs
        self._progress = self.enter_context(progress or Progress("", 0, show=False))
        self._pool = self.enter_context(ThreadPoolExecutor(cores)) if cores else None
        self._chains: list[Chain] = []

    def run(self, points: np.ndarray, moves: Moves, draws: int, thin: int = 1) -> Trace:
        """``draws`` draws from each of ``points``. Those that have no generator get a new one."""
        shape, target = (len(points), draws), self.target
        statistics = {name: np.zeros(shape) for name in ("lp", "evaluations", "stuck")}
        trace = Trace(np.empty((*shape, target.dimension)), statistics, np.empty((*shape, target.outputs)))
        fields: dict = moves._asdict() | statistics
        if mixture := moves.mixture:
            modes, inverses = mixture.weights / np.abs(np.linalg.det(mixture.factors)), np.linalg.inv(mixture.factors)
            fields["mixture"] = Components(**mixture._asdict(), modes=modes, inverses=inverses)
        run = Shared(coordinates=trace.coordinates, outputs=trace.outputs, thin=thin, **fields)
        self._chains += map(self._new_chain, range(len(self._chains), len(points)))
        chains, rngs = self._chains[: len(points)], [*self.rngs, *self.rngs[0].spawn(len(points) - len(self.rngs))]
        for chain, start, rng in zip(chains, moves.whiten(points), rngs, strict=True):
            chain.run, chain.w[:], chain.uniform, chain.done = run, start, uniform(rng), 0
        jobs = [bind(advance, chain) for chain in chains]
        if self._pool is not None:
            self._watch(self._pool, jobs, chains)
        else:
            for job in jobs:
                job()
        return trace

    def _new_chain(self, number: int) -> Chain:
        size, log_density = self.target.dimension, self.target.log_density()
        turn = self.target.turn(log_density)
        return Chain(
            number=number,
            log_density=log_density,
            turn=turn or UNSET,
            conditional=turn is not None,
            freedom=degrees_of_freedom(size),
            w=scratch(size),
            direction=scratch(size),
            proposal=scratch(size),
            x=scratch(size),
            out=scratch(self.target.outputs),
            own_x=scratch(size),
            own_out=scratch(self.target.outputs),
        )

    def _watch(self, pool: ThreadPoolExecutor, jobs: list[Function], chains: list[Chain]) -> None:
        reported = 0
        try:
            pending = {pool.submit(job) for job in jobs}
            while pending:
                pending = wait(pending, timeout=0.1).not_done
                done = sum(chain.done for chain in chains)
                self._progress.advance(done - reported)
                reported = done
        finally:
            chains[0].run.stop = True
