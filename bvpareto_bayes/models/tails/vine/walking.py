"""The compiled walk through a vine: each column is drawn given those before it, and perhaps beyond a level."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.copulas.base import Copula, Shape
from bvpareto_bayes.models.tails.positions import ABOVE
from bvpareto_bayes.models.tails.vine.choices import Choice
from bvpareto_bayes.models.tails.vine.conditionals import FARTHEST, NEAREST, bounded, given_point
from bvpareto_bayes.models.tails.vine.structure import Plan
from bvpareto_bayes.numerics.addresses import Function, Integers, Matrix, Record, Table, Vector, run_loop, scratch
from bvpareto_bayes.numerics.compiling import bind, helper
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.support.types import Array, Backend

WIDTH = 128
"""The most rows that walk together."""

_PARTNER, _T, _WANTED, _SCORE, _LOW, _HIGH, _GAP, _NOW, _NEED = range(9)
"""The rows of the buffer."""

_GIVEN, _START, _NEWTON, _LOOPS = 0, 2, 4, 6
"""Where each kind of loop is among a choice's, for the first side."""

_SHAPE, _ITERATIONS, _CLOSE = 5, 50, 0.01
"""The most numbers in a shape. Newton's last step starts within `_CLOSE` in normal score, and squares that error."""


def _start(xp: Backend, partner: Array, t: Array, tau: Array) -> tuple[Array, ...]:
    """The normal score that is wanted, and the Gaussian copula's answer within a wide bracket."""
    rho, wanted = xp.sin(np.pi / 2 * tau), xp.normal_score(t)
    score = xp.minimum(xp.maximum(rho * xp.normal_score(partner) + xp.sqrt(1 - rho * rho) * wanted, -7.9), 32.0)
    return -xp.log_ndtr(-score), wanted, score, 0 * t - 8.0, 0 * t + 33.0, 0 * t + 1.0


def _newton(xp: Backend, copula: Copula, side: int, state: tuple[Array, ...], shape: Shape) -> tuple[Array, ...]:
    partner, t, wanted, score, low, high = state
    own = copula.on(xp)
    p, q = own.scale(partner, shape), own.scale(t, shape)
    found = xp.normal_score(bounded(xp, -own.given(1 - side)(p, q, ABOVE, shape)))
    log_slope = own.log_density(*((p, q) if side else (q, p)), shape) + (found * found - score * score) / 2
    low, high = xp.where(found < wanted, score, low), xp.where(found < wanted, high, score)
    step = score + xp.minimum(xp.maximum((wanted - found) * xp.exp(-log_slope), -3.0), 3.0)
    inside = (step >= low) & (step <= high)
    gap = xp.maximum(xp.abs(found - wanted), xp.abs(step - score))
    # A step that crosses most of the bracket may be one of a cycle.
    inside = inside & ((xp.abs(step - score) < 0.7 * (high - low)) | (gap < _CLOSE))
    score, gap = xp.where(inside, step, (low + high) / 2), xp.where(high - low < 1e-6, 0.0, xp.where(inside, gap, 1.0))
    return bounded(xp, -xp.log_ndtr(-score)), wanted, score, low, high, gap


def _inverse(xp: Backend, copula: Copula, partner: Array, t: Array, shape: Shape) -> tuple[Array, Array]:
    assert copula.inverse is not None
    return bounded(xp, copula.inverse(xp, partner, t, shape)), 0 * t


class _Walk(Record):
    """A batch is a draw, where its rows start among the random numbers and among the results, and its size."""

    columns: Integers
    ends: Integers
    links: Table
    batches: Table
    choices: Table
    shapes: Matrix
    levels: Matrix
    fewest: int
    eagerness: float
    exponentials: Matrix
    uniforms: Matrix
    exposures: Matrix
    log_weights: Vector
    counts: Vector
    finish: bool
    loops: Table
    buffer: Matrix
    shape: Vector
    places: Integers
    slots: Matrix


@helper
def _copy(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@helper
def _ready(job: _Walk, draw: int, link: np.ndarray) -> int:
    """Loads an edge's shape, and gives its first loop; or a negative number if it is independent."""
    _copy(job.shape, job.shapes[draw * job.choices.shape[1] + link[0]], _SHAPE + 1)
    return (job.choices[draw, link[0]] - 1) * _LOOPS


@helper
def _given(job: _Walk, first: int, partner: np.ndarray, t: np.ndarray, found: np.ndarray, size: int) -> None:
    _copy(job.buffer[_PARTNER], partner, size)
    _copy(job.buffer[_T], t, size)
    run_loop(job.loops[first + _GIVEN, 0], job.loops[first + _GIVEN, 1], size)
    _copy(found, job.buffer[_T], size)


@helper
def _invert(job: _Walk, first: int, partner: np.ndarray, t: np.ndarray, size: int) -> None:
    """The inverse of `_given`, in place. The rows that are left close ranks after each step."""
    buffer, places, step = job.buffer, job.places, first + _START
    _copy(buffer[_PARTNER], partner, size)
    _copy(buffer[_T], t, size)
    for i in range(size):
        places[i] = i
    for _ in range(_ITERATIONS):
        run_loop(job.loops[step, 0], job.loops[step, 1], size)
        left, step = 0, first + _NEWTON
        for i in range(size):
            t[places[i]] = buffer[_T, i]
            if buffer[_GAP, i] > _CLOSE:
                for k in range(_GAP if left < i else 0):
                    buffer[k, left] = buffer[k, i]
                places[left] = places[i]
                left += 1
        size = left
        if not size:
            break


@helper
def _choose(job: _Walk, step: int, source: int, at: int, size: int, left: int) -> None:
    """Puts each row on one side of its conditional level: beyond it more often than by chance, if more must exceed."""
    now, need = job.buffer[_NOW], job.buffer[_NEED]
    for i in range(size):
        level, e = now[i], job.exponentials[step, source + i]
        if need[i] >= left or step == 0:
            now[i], need[i] = level + e, need[i] - 1
            job.log_weights[at + i] -= level
            continue
        chance = math.exp(-level)
        offered = max(chance, job.eagerness * need[i] / left)
        if job.uniforms[step, source + i] < offered:
            now[i], need[i] = level + e, need[i] - 1
            job.log_weights[at + i] -= level + math.log(offered)
        else:
            now[i] = -math.log1p(-math.expm1(-level) * math.expm1(-e))
            job.log_weights[at + i] += math.log(-math.expm1(-level) / (1 - offered))


def _walk(job: _Walk) -> float:
    now, slots, steps = job.buffer[_NOW], job.slots, len(job.columns)
    for b in range(len(job.batches)):
        draw, source, at, size = job.batches[b, 0], job.batches[b, 1], job.batches[b, 2], job.batches[b, 3]
        left = 0
        for step in range(steps if job.fewest else 0):
            left += job.levels[b, step] >= 0
        for i in range(size):
            job.buffer[_NEED, i] = job.fewest
        for step in range(steps):
            start, stop = job.ends[step], job.ends[step + 1]
            if job.fewest and job.levels[b, step] >= 0:
                for i in range(size):
                    now[i] = max(job.levels[b, step], NEAREST)
                for k in range(start, stop):
                    link = job.links[k]
                    first = _ready(job, draw, link)
                    if first >= 0:
                        _given(job, first + link[1], slots[link[3]], now, now, size)
                _choose(job, step, source, at, size, left)
                left -= 1
            else:
                _copy(now, job.exponentials[step, source:], size)
            if step + 1 == steps and not job.finish:
                break
            for i in range(size):
                now[i] = min(max(now[i], NEAREST), FARTHEST)
            for k in range(stop - 1, start - 1, -1):
                link = job.links[k]
                first = _ready(job, draw, link)
                _copy(slots[link[2]], now, size)
                if first >= 0:
                    _invert(job, first + link[1], slots[link[3]], now, size)
                if link[4] >= 0 and first >= 0:
                    _given(job, first + 1 - link[1], now, slots[link[3]], slots[link[4]], size)
                elif link[4] >= 0:
                    _copy(slots[link[4]], slots[link[3]], size)
            _copy(slots[job.columns[step]], now, size)
            if job.finish:
                _copy(job.exposures[step, at:], now, size)
        for i in range(size):
            job.counts[at + i] = job.fewest - job.buffer[_NEED, i]
    return 0.0


class Beyond(NamedTuple):
    """At least ``fewest`` columns are to exceed their ``levels``, which are by batch and step; a negative one is none.

    The first column always does. Each other does so with at least ``eagerness`` times the share that still must.
    """

    levels: np.ndarray
    fewest: int
    eagerness: float
    uniforms: np.ndarray


class _Tools(threading.local):
    """One thread's buffers, and the loops of each family that work on them."""

    def __init__(self) -> None:
        self.buffer, self.shape = scratch(_NEED + 1, WIDTH), scratch(_SHAPE + 1)
        self.loops: dict[str, list[Function]] = {}

    def of(self, choice: Choice) -> list[Function]:
        if choice.family not in self.loops:
            copula, rows = choice.copula, tuple(self.buffer)
            shape = tuple(self.shape[k + 1 :][:1] for k in range(len(choice.shape(np.full(1, 0.5)))))
            sides = range(2) if copula.on(np).given_first is not copula.on(np).given_second else (0, 0)
            found = [loop(given_point, copula, side, *rows[:2], shape, out=rows[1:2]) for side in sides]
            if copula.inverse is None:
                found += [loop(_start, *rows[:2], self.shape[:1], out=rows[1:_NOW])] * 2
                found += [loop(_newton, copula, side, rows[:_GAP], shape, out=rows[1:_NOW]) for side in sides]
            else:
                found += [loop(_inverse, copula, *rows[:2], shape, out=[rows[_T], rows[_GAP]])] * 4
            self.loops[choice.family] = [function for function, _ in found]
        return self.loops[choice.family]


_tools = _Tools()


class Walker:
    """At the draws of a vine's dependent edges, whose ``chosen`` copulas and ``tau`` are by draw and edge."""

    def __init__(self, choices: Sequence[Choice], chosen: np.ndarray, tau: np.ndarray, slots: int) -> None:
        self.choices, self.chosen, self.tau, self._slots = choices, chosen, tau, slots

    def _shapes(self, chosen: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """``tau`` and then the shape, on a last axis."""
        found = np.zeros((*tau.shape, _SHAPE + 1))
        for k in np.setdiff1d(chosen, 0).tolist():
            shape = np.transpose([tau[own := chosen == k], *self.choices[k].shape(tau[own])])
            found[own, : shape.shape[1]] = shape
        return found

    def walk(
        self,
        plan: Plan,
        batches: np.ndarray,
        exponentials: np.ndarray,
        beyond: Beyond | None = None,
        finish: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The exposures by step and row, if it is to ``finish`` them; and each row's exceedances and log weight.

        Each of the ``batches`` is a draw, where its rows start among the ``exponentials``, and how many it has.
        """
        draws, places = np.unique(batches[:, 0], return_inverse=True)
        chosen, tau = (x[np.ix_(draws, plan.links[:, 0])] for x in (self.chosen, self.tau))
        loops, rows = np.zeros((len(self.choices) - 1, _LOOPS, 2), dtype=int), int(batches[:, 2].sum())
        for k in np.setdiff1d(chosen, 0).tolist():
            loops[k - 1] = [(each.address, each.argument) for each in _tools.of(self.choices[k])]
        job = _Walk(
            columns=np.array(plan.columns),
            ends=np.r_[0, plan.ends],
            links=np.column_stack([np.arange(len(plan.links)), plan.links[:, 1:]]),
            batches=np.column_stack([places, batches[:, 1], np.cumsum(batches[:, 2]) - batches[:, 2], batches[:, 2]]),
            choices=chosen,
            shapes=self._shapes(chosen, tau).reshape(-1, _SHAPE + 1),
            **(beyond or Beyond(np.zeros((0, 0)), 0, 0.0, np.zeros((0, 0))))._asdict(),
            exponentials=exponentials,
            exposures=np.empty((len(plan.columns) * finish, rows)),
            log_weights=np.zeros(rows),
            counts=np.empty(rows),
            finish=finish,
            loops=loops.reshape(-1, 2),
            buffer=_tools.buffer,
            shape=_tools.shape,
            places=np.empty(WIDTH, dtype=int),
            slots=np.empty((self._slots, WIDTH)),
        )
        bind(_walk, job)()
        return job.exposures, job.counts, job.log_weights


def batches_of(draws: np.ndarray, sources: np.ndarray, sizes: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of rows, cut to the `WIDTH`; and the run that each batch is of."""
    sizes = np.broadcast_to(sizes, draws.shape)
    runs = np.repeat(np.arange(len(draws)), parts := -(-sizes // WIDTH))
    before = (np.arange(len(runs)) - (np.cumsum(parts) - parts)[runs]) * WIDTH
    return np.column_stack([draws[runs], sources[runs] + before, np.minimum(sizes[runs] - before, WIDTH)]), runs
