"""The compiled chain: slices along ellipses and along lines, for any log density given by address.

It works on whitened coordinates ``w``, with ``x = centre + factor @ w``. An elliptical move treats the posterior as
a Student t times a remainder, and slices the remainder (Nishihara, Murray and Adams, 2014, JMLR 15). The better the
t fits, the nearer the move is to one independent draw for one evaluation; it is exact however badly it fits.
Where one t is not enough, Metropolis jumps from a mixture of them carry the chain between the posterior's parts.
"""

import ctypes
import math
from typing import Any

import numba
import numpy as np
from numba import types

from bvpareto_bayes.numerics.compiling import call, callable_kernel, doubles, inline
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.slice_loop import gap_crossing_width, slice_loops

WIDTH = 3.0
BUDGET = 32
STATISTICS = ("lp", "evaluations", "stuck")

_helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _height(t: float, path: Any) -> float:
    """The log density at ``t`` on a line or, less the t's own, on an ellipse. Leaves the point in the work space."""
    density, state, work, out, size, freedom = path
    w, along, proposal = doubles(work), doubles(work + 8 * size), doubles(work + 16 * size)
    x, centre, factor = doubles(work + 24 * size), doubles(work + 32 * size), doubles(work + 40 * size)
    keep, add = (math.cos(t), math.sin(t)) if freedom else (1.0, t)
    radius = 0.0
    for i in range(size):
        proposal[i] = keep * w[i] + add * along[i]
        radius += proposal[i] * proposal[i]
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += factor[i * size + j] * proposal[j]
        x[i] = centre[i] + total
    value = call(density, (work + 24 * size, out, state))
    factor[size * size] = value
    return value + (freedom + size) / 2 * math.log1p(radius / freedom) if freedom else value


@_helper
def _uniform(rng: Any) -> float:
    """From a NumPy bit generator's C interface, which takes far less compiling than Numba's own generators."""
    return call(rng[0], (rng[1],))


def generator_addresses(rng: np.random.Generator) -> tuple[int, int]:
    """What the kernel takes for a generator, which must outlive the call."""
    interface = rng.bit_generator.ctypes
    return int(ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0), interface.state_address


_step_out, _shrink = slice_loops(_height, _uniform, _helper)
_gap_crossing_width = inline(gap_crossing_width)


def degrees_of_freedom(size: int) -> int:
    """Of every t here. Their sum with ``size`` is even, so that a density is a whole power."""
    return 8 + size % 2


_degrees_of_freedom = inline(degrees_of_freedom)


@_helper
def _mixture_density(point: int, mixture: int, size: int) -> float:
    """Up to a constant. After their count, each component has a weight, a peak, a centre, a factor and its inverse."""
    w, total, freedom = doubles(point), 0.0, _degrees_of_freedom(size)
    for k in range(int(doubles(mixture)[0])):
        part = doubles(mixture + 8 * (1 + k * (2 + size + 2 * size * size)))
        radius = 0.0
        for i in range(size):
            white = 0.0
            for j in range(size):
                white += part[2 + size * (1 + size + i) + j] * (w[j] - part[2 + j])
            radius += white * white
        height, fall = part[1], freedom / (freedom + radius)
        for _ in range((freedom + size) // 2):
            height *= fall
        total += height
    return total


@_helper
def _student(out: int, size: int, freedom: int, spread: float, rng: Any) -> None:
    """Fill ``out`` with normals times ``sqrt(spread / chi-squared)``, by Box and Muller.

    An odd ``size`` overwrites one number past the end, which in the work space is scratch.
    """
    values, product = doubles(out), 1.0
    for i in range(0, size + freedom % 2, 2):
        radius, angle = math.sqrt(-2 * math.log(1 - _uniform(rng))), 2 * math.pi * _uniform(rng)
        values[i], values[i + 1] = radius * math.cos(angle), radius * math.sin(angle)
    for _ in range(freedom // 2):
        product *= 1 - _uniform(rng)
    scale = math.sqrt(spread / (-2 * math.log(product) + (values[size] * values[size] if freedom % 2 else 0.0)))
    for i in range(size):
        values[i] *= scale


def _chain(
    density: int, state: int, work: int, size: int, ellipses: int, lines: float, gaps: bool, jumps: int,
    record: np.ndarray, control: np.ndarray, rng: Any,
) -> None:  # fmt: skip
    w, along, proposal = doubles(work), doubles(work + 8 * size), doubles(work + 16 * size)
    x, latest = doubles(work + 24 * size), doubles(work + 8 * size * (size + 5))
    freedom, mixture = _degrees_of_freedom(size), work + 8 * (size * (size + 5) + 1)
    current = np.nan
    for draw in range(len(record)):
        if control[1]:
            return
        out = record.ctypes.data + 8 * (draw * record.shape[1] + size + 3)
        line, ellipse = (
            (density, state, work, np.int64(out), size, np.int64(0)),
            (density, state, work, np.int64(out), size, freedom),
        )
        if draw == 0:
            current = _height(0.0, line)
        evaluations, stuck = jumps, 0
        here = _mixture_density(work, mixture, size)
        for _ in range(jumps):
            part, chance = doubles(mixture + 8), _uniform(rng)
            for k in range(int(doubles(mixture)[0])):
                part = doubles(mixture + 8 * (1 + k * (2 + size + 2 * size * size)))
                chance -= part[0]
                if chance < 0:
                    break
            _student(work + 16 * size, size, freedom, float(freedom), rng)
            for i in range(size):
                along[i] = part[2 + i] - w[i]
                for j in range(size):
                    along[i] += part[2 + size * (1 + i) + j] * proposal[j]
            value, there = _height(1.0, line), _mixture_density(work + 16 * size, mixture, size)
            if _uniform(rng) * there < here * math.exp(value - current):
                current, here = value, there
                for i in range(size):
                    w[i] = proposal[i]
        axis = int(size * _uniform(rng))
        for move in range(ellipses + int(lines + _uniform(rng))):
            level = current + math.log(1 - _uniform(rng))
            if move < ellipses:
                radius = 0.0
                for i in range(size):
                    radius += w[i] * w[i]
                _student(work + 8 * size, size, freedom + size, freedom + radius, rng)
                level += (freedom + size) / 2 * math.log1p(radius / freedom)
                t = 2 * math.pi * _uniform(rng)
                left, right, path = t - 2 * math.pi, t, ellipse
            else:
                axis = (axis + 1) % size
                for i in range(size):
                    along[i] = i == axis
                width = _gap_crossing_width(WIDTH, _uniform(rng)) if gaps else WIDTH
                left, right, steps, outrun = _step_out(line, level, width, np.int64(BUDGET), gaps, rng)
                evaluations, stuck = evaluations + steps, stuck + outrun
                t, path = left + (right - left) * _uniform(rng), line
            t, value, steps = _shrink(path, level, left, right, t, gaps, rng)
            evaluations += steps
            if value != value:
                stuck += 1
                _height(0.0, line)
            current = latest[0]
            for i in range(size):
                w[i] = proposal[i]
        for i in range(size):
            record[draw, i] = x[i]
        record[draw, size], record[draw, size + 1], record[draw, size + 2] = current, evaluations, stuck
        control[0] += 1


def chain_kernel() -> Any:
    """``chain(density, state, work, size, ellipses, lines, gaps, jumps, record, control, rng)``.

    Each draw takes ``jumps`` jumps, then ``ellipses`` elliptical moves and on average ``lines`` moves along whitened
    axes (at least one of these), and fills a row of
    ``record``: the coordinates, `STATISTICS`, then the density's outputs. ``control[0]`` counts the draws, and the
    chain stops when ``control[1]`` is set.
    """
    integer, generator = types.int64, types.UniTuple(types.int64, 2)
    arguments = (*[integer] * 5, types.float64, types.boolean, integer, types.float64[:, ::1], integer[::1], generator)
    return callable_kernel(_chain, types.void(*arguments))


def work_spaces(
    points: np.ndarray, centre: np.ndarray, factor: np.ndarray, mixture: StudentMixture | None
) -> np.ndarray:
    """The kernel's memory for a chain at each of ``points``, one a row."""
    packed = np.zeros(1)
    if mixture is not None:
        count, factors = len(mixture.weights), np.linalg.solve(factor, mixture.factors)
        parts = mixture.weights, mixture.weights / np.abs(np.linalg.det(factors))
        matrices = (matrix.reshape(count, -1) for matrix in (factors, np.linalg.inv(factors)))
        packed = np.r_[
            count, np.column_stack([*parts, np.linalg.solve(factor, (mixture.centres - centre).T).T, *matrices]).ravel()
        ]
    rest = np.concatenate([np.zeros(3 * len(centre)), centre, factor.ravel(), [0.0], packed, np.zeros(16)])
    return np.hstack([np.linalg.solve(factor, (points - centre).T).T.copy(), np.tile(rest, (len(points), 1))])
