"""The compiled walk through a vine: each column is drawn given those before it, and perhaps beyond a level."""

import math
from functools import cache, lru_cache
from threading import get_ident
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes.models.tails.copulas import Copula
from bvpareto_bayes.models.tails.copulas.conditionals import (
    CLOSE,
    FARTHEST,
    ITERATIONS,
    NEAREST,
    first_guess,
    given_point,
    newton_step,
)
from bvpareto_bayes.models.tails.vine.structure import Plan
from bvpareto_bayes.numerics.addresses import (
    UNSET,
    Function,
    Integers,
    Matrices,
    Matrix,
    Record,
    Table,
    Vector,
    run_loop,
    scratch,
)
from bvpareto_bayes.numerics.compiling import bind, helper
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.support.types import Array

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.vine.copula import VineCopula

WIDTH = 128
"""The most rows that walk together."""

_PARTNER, _T, _WANTED, _SCORE, _LOW, _HIGH, _GAP, _NOW, _NEED = range(9)
"""The rows of the buffer."""

_GIVEN, _START, _NEWTON, _LOOPS = range(4)
"""Where each kind of loop is among those of one side of a choice."""

_SHAPE = 5
"""The most numbers in a shape."""


class _Walk(Record):
    """A run of rows is a draw, where its rows start among the random numbers, and its size. See `walk`."""

    columns: Integers
    ends: Integers
    links: Table
    runs: Table
    choices: Table
    shapes: Matrices
    levels: Matrix = UNSET
    fewest: int = 0
    eagerness: float = 0.0
    exponentials: Matrix
    uniforms: Matrix = UNSET
    cumulative_hazards: Matrix
    log_weights: Vector
    counts: Vector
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
def _ready(job: _Walk, draw: int, k: int, side: int) -> int:
    """Loads a link's shape, and gives its first loop for one side; or a negative number if it is independent."""
    _copy(job.shape, job.shapes[draw, k], _SHAPE + 1)
    return (2 * (job.choices[draw, k] - 1) + side) * _LOOPS


@helper
def _given(job: _Walk, first: int, partner: np.ndarray, t: np.ndarray, found: np.ndarray, size: int) -> None:
    _copy(job.buffer[_PARTNER], partner, size)
    _copy(job.buffer[_T], t, size)
    if first >= 0:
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
    for _ in range(ITERATIONS):
        run_loop(job.loops[step, 0], job.loops[step, 1], size)
        left, step = 0, first + _NEWTON
        for i in range(size):
            t[places[i]] = buffer[_T, i]
            if buffer[_GAP, i] > CLOSE:
                for k in range(_GAP if left < i else 0):
                    buffer[k, left] = buffer[k, i]
                places[left] = places[i]
                left += 1
        size = left
        if not size:
            break


@helper
def _choose(job: _Walk, step: int, source: int, at: int, size: int, left: int) -> None:
    """Puts each row on one side of its conditional level: beyond it more often than at random, if more must exceed."""
    now, need = job.buffer[_NOW], job.buffer[_NEED]
    for i in range(size):
        level, e = now[i], job.exponentials[step, source + i]
        if need[i] >= left or step == 0:
            now[i], need[i] = level + e, need[i] - 1
            job.log_weights[at + i] -= level
            continue
        probability = math.exp(-level)
        offered = max(probability, job.eagerness * need[i] / left)
        if job.uniforms[step, source + i] < offered:
            now[i], need[i] = level + e, need[i] - 1
            job.log_weights[at + i] -= level + math.log(offered)
        else:
            now[i] = -math.log1p(-math.expm1(-level) * math.expm1(-e))
            job.log_weights[at + i] += math.log(-math.expm1(-level) / (1 - offered))


@helper
def _walk_together(job: _Walk, run: int, source: int, at: int, size: int) -> None:
    now, slots, steps, draw, left = job.buffer[_NOW], job.slots, len(job.columns), job.runs[run, 0], 0
    for step in range(steps if job.fewest else 0):
        left += job.levels[run, step] >= 0
    for i in range(size):
        job.buffer[_NEED, i] = job.fewest
    for step in range(steps):
        start, stop = job.ends[step], job.ends[step + 1]
        if job.fewest and job.levels[run, step] >= 0:
            for i in range(size):
                now[i] = max(job.levels[run, step], NEAREST)
            for k in range(start, stop):
                _given(job, _ready(job, draw, k, job.links[k, 1]), slots[job.links[k, 3]], now, now, size)
            _choose(job, step, source, at, size, left)
            left -= 1
        else:
            _copy(now, job.exponentials[step, source:], size)
        if step + 1 == steps and not len(job.cumulative_hazards):
            break
        for i in range(size):
            now[i] = min(max(now[i], NEAREST), FARTHEST)
        for k in range(stop - 1, start - 1, -1):
            side, own, partner, passed = job.links[k, 1], job.links[k, 2], job.links[k, 3], job.links[k, 4]
            first = _ready(job, draw, k, side)
            _copy(slots[own], now, size)
            if first >= 0:
                _invert(job, first, slots[partner], now, size)
            if passed >= 0:
                _given(job, _ready(job, draw, k, 1 - side), now, slots[partner], slots[passed], size)
        _copy(slots[job.columns[step]], now, size)
        if len(job.cumulative_hazards):
            _copy(job.cumulative_hazards[step, at:], now, size)
    for i in range(size):
        job.counts[at + i] = job.fewest - job.buffer[_NEED, i]


def _walk(job: _Walk) -> float:
    at = 0
    for run in range(len(job.runs)):
        source, size = job.runs[run, 1], job.runs[run, 2]
        for done in range(0, size, WIDTH):
            _walk_together(job, run, source + done, at + done, min(size - done, WIDTH))
        at += size
    return 0.0


@cache
def _buffers(thread: int) -> tuple[np.ndarray, np.ndarray]:
    """One thread's rows; and its ``tau``, followed by the shape."""
    return scratch(_NEED + 1, WIDTH), scratch(_SHAPE + 1)


@cache
def _loops(copula: Copula, size: int, thread: int) -> list[Function]:
    """Those of a family, whose shape has this size, that work on one thread's buffers."""
    (rows, numbers), found = _buffers(thread), list[Function]()
    tau, *own = numbers[: size + 1, None]
    for shape in (copula.swapped(tuple(own)), tuple(own)):
        given = loop(given_point, copula, shape, *rows[:2], out=list(rows[1:2]))
        start = loop(first_guess, copula, shape, *rows[:2], tau, out=list(rows[1:_NOW]))
        step = start if copula.inverse else loop(newton_step, copula, shape, *rows[:_GAP], out=list(rows[1:_NOW]))
        found += given[0], start[0], step[0]
    return found


@lru_cache(maxsize=4)
def _prepared(vine: "VineCopula", draws: tuple, edges: tuple, thread: int) -> tuple[np.ndarray, ...]:
    """The choices and the shapes, by draw and edge; and the loops. The plans of one event share them."""
    chosen, tau = (x[np.ix_(draws, edges)] for x in (vine.chosen, vine.tau))
    loops, shapes = np.zeros((len(vine.choices) - 1, 2 * _LOOPS, 2), dtype=int), np.zeros((*tau.shape, _SHAPE + 1))
    for k in np.setdiff1d(chosen, 0).tolist():
        own, choice = chosen == k, vine.choices[k]
        shape = choice.shape(tau[own])
        shapes[own, : len(shape) + 1] = np.transpose([tau[own], *shape])
        loops[k - 1] = [(each.address, each.argument) for each in _loops(choice.copula, len(shape), thread)]
    return chosen, shapes, loops


def walk(
    vine: "VineCopula",
    plan: Plan,
    runs: tuple[Array, Array, Array],
    exponentials: np.ndarray,
    finish: bool = True,
    **beyond: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cumulative hazards by step and row, if it is to ``finish`` them; and each row's exceedances and log weight.

    The ``runs`` of rows are their draws, where they start among the ``exponentials``, and their sizes.

    With ``beyond``, at least ``fewest`` columns are to exceed their ``levels``, which are by run and step; a negative
    one is none. The first column always does. Each other does so, by the ``uniforms``, with at least ``eagerness``
    times the share that still must.
    """
    draws, places = np.unique(runs[0], return_inverse=True)
    table = np.transpose(np.broadcast_arrays(places, *runs[1:]))
    edges, links = np.unique(plan.links[:, 0], return_inverse=True)
    chosen, shapes, loops = _prepared(vine, tuple(draws.tolist()), tuple(edges.tolist()), get_ident())
    rows, (buffer, numbers) = table[:, 2].sum(), _buffers(get_ident())
    job = _Walk(
        columns=np.array(plan.columns),
        ends=np.r_[0, plan.ends],
        links=plan.links,
        runs=table,
        choices=chosen.take(links, axis=1),
        shapes=shapes.take(links, axis=1),
        exponentials=exponentials,
        cumulative_hazards=np.empty((len(plan.columns) * finish, rows)),
        log_weights=np.zeros(rows),
        counts=np.empty(rows),
        loops=loops.reshape(-1, 2),
        buffer=buffer,
        shape=numbers,
        places=np.empty(WIDTH, dtype=int),
        slots=np.empty((plan.links.max(initial=max(plan.columns)) + 1, WIDTH)),
        **beyond,
    )
    bind(_walk, job)()
    return job.cumulative_hazards, job.counts, job.log_weights
