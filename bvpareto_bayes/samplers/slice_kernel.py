"""The compiled chain: slices along ellipses and along lines, for any log density.

It works on whitened coordinates ``w``, with ``x = centre + factor @ w``. An elliptical move treats the posterior as
a Student t times a remainder, and slices the remainder (Nishihara, Murray and Adams, 2014, JMLR 15). The better the
t fits, the nearer the move is to one independent draw for one evaluation; it is exact however badly it fits.
Where one t is not enough, Metropolis jumps from a mixture of them carry the chain between the posterior's parts.
Where the posterior is nearly normal, jumps from one t with light tails do most of the work, at one evaluation each.

The slice loop itself (Neal, 2003, Annals of Statistics 31, figures 3 and 5) also runs as plain Python, under PyMC.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bvpareto_bayes.numerics.addresses import UNSET, Matrices, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import helper, inline
from bvpareto_bayes.samplers.target import LogDensity, Turn

MAX_TRIES = 200
"""Shrinkage gives up after this many points, and stays where it was."""

PATIENT_TRIES = 12
"""When crossing gaps, this many of the first points may be undefined without shrinking the interval."""


def slice_loops(
    log_density: Callable[[float, Any], float],
    uniform: Callable[[Any], float],
    wrap: Callable[[Callable], Callable],
) -> tuple[Callable[..., tuple[float, float, int, bool]], Callable[..., tuple[float, float, int]]]:
    """The two loops over ``log_density(t, path)``, a log density along a path whose current point is ``t = 0``.

    ``uniform(rng)`` draws from the unit interval, and ``wrap`` compiles a loop, or not.
    """

    @wrap
    def step_out(
        path: Any, level: float, width: float, budget: int, gaps: bool, rng: Any
    ) -> tuple[float, float, int, bool]:
        """An interval about zero, the evaluations that it took, and whether the slice outran the whole budget.

        The budget is split at random so that any point of the slice is as likely to find the same interval. With
        ``gaps``, an undefined point does not stop the steps, which leaves that symmetry as it is.
        """
        origin = -width * uniform(rng)
        left, right = origin, origin + width
        share = int(budget * uniform(rng))
        evaluations, outrun = 0, budget > 1
        for side in range(2):
            for _ in range(budget - 1 - share if side else share):
                value = log_density(right if side else left, path)
                evaluations += 1
                if not value > level:
                    outrun = False
                    if not gaps or value > -np.inf:
                        break
                left, right = (left, right + width) if side else (left - width, right)
        return left, right, evaluations, outrun

    @wrap
    def shrink(
        path: Any, level: float, left: float, right: float, t: float, gaps: bool, rng: Any
    ) -> tuple[float, float, int]:
        """A point of the slice, trying ``t`` first; its log_density, NaN if none was found; and the evaluations."""
        for tries in range(1, MAX_TRIES + 1):
            value = log_density(t, path)
            if level <= value < np.inf:
                return t, value, tries
            if not gaps or value > -np.inf or tries > PATIENT_TRIES:
                left, right = (t, right) if t < 0 else (left, t)
            t = left + (right - left) * uniform(rng)
        return 0.0, np.nan, MAX_TRIES

    return step_out, shrink


def gap_crossing_width(width: float, u: float) -> float:
    """For a uniform ``u``: mostly ``width``, but at times up to 100 times it, which brings far pieces in reach."""
    return width * 100.0 ** (4 * u) if u < 0.25 else width


WIDTH = 3.0
BUDGET = 32


def degrees_of_freedom(size: int) -> int:
    """Of the ellipses' t, and the fewest of any. Their sum with ``size`` is even, so a density is a whole power."""
    return 8 + size % 2


class Components(Record):
    """A `StudentMixture` on the whitened coordinates. ``modes`` are the weights over the factors' determinants."""

    weights: Vector
    modes: Vector
    centres: Matrix
    factors: Matrices
    inverses: Matrices
    freedom: int


class Shared(Record):
    """What the chains of one run share: the fields of `chains.Moves`, and arrays that start with (chain, draw)."""

    centre: Vector
    factor: Matrix
    ellipses: float
    lines: float
    gaps: bool
    jumps: int
    thin: int
    mixture: Components = UNSET
    coordinates: Matrices
    outputs: Matrices
    lp: Matrix
    evaluations: Matrix
    stuck: Matrix
    stop: bool = False


class Chain(Record):
    number: int
    log_density: LogDensity
    freedom: int
    turn: Turn = UNSET
    conditional: bool = False
    run: Shared = UNSET
    uniform: Callable[[], float] = UNSET
    done: int = 0
    # The path being searched: a line or an ellipse through `w`, in `direction`.
    w: Vector
    direction: Vector
    elliptical: bool = False
    # The point last evaluated: whitened and not, with the log density there and its outputs.
    proposal: Vector
    x: Vector
    out: Vector
    value: float = 0.0
    # The same of the chain's own point, while jumps are tried.
    own_x: Vector
    own_out: Vector


@helper
def _squared_length(w: Vector) -> float:
    total = 0.0
    for i in range(len(w)):
        total += w[i] * w[i]
    return total


@helper
def _log_density(t: float, chain: Chain) -> float:
    """The log density at ``t`` on a line or, less the t's own, on an ellipse."""
    w, direction, proposal, factor = chain.w, chain.direction, chain.proposal, chain.run.factor
    keep, add = (math.cos(t), math.sin(t)) if chain.elliptical else (1.0, t)
    for i in range(len(w)):
        proposal[i] = keep * w[i] + add * direction[i]
    for i in range(len(w)):
        total = 0.0
        for j in range(len(w)):
            total += factor[i, j] * proposal[j]
        chain.x[i] = chain.run.centre[i] + total
    chain.value = chain.log_density(chain.x, chain.out)
    if not chain.elliptical:
        return chain.value
    return chain.value + (chain.freedom + len(w)) / 2 * math.log1p(_squared_length(proposal) / chain.freedom)


@helper
def _uniform(chain: Chain) -> float:
    return chain.uniform()


_step_out, _shrink = slice_loops(_log_density, _uniform, helper)
_gap_crossing_width = inline(gap_crossing_width)


@helper
def _copy(source: Vector, to: Vector) -> None:
    for i in range(len(source)):
        to[i] = source[i]


@helper
def _student(chain: Chain, out: Vector, freedom: int, spread: float) -> None:
    """Fill ``out`` with normals, by Box and Muller, times ``sqrt(spread / chi-squared)``."""
    spare, product = 0.0, 1.0
    for i in range(len(out)):
        if i % 2:
            out[i] = spare
        else:
            radius, angle = math.sqrt(-2 * math.log(1 - chain.uniform())), 2 * math.pi * chain.uniform()
            out[i], spare = radius * math.cos(angle), radius * math.sin(angle)
    for _ in range(freedom // 2):
        product *= 1 - chain.uniform()
    # The degrees of freedom are odd only if the size is, which leaves a normal unused.
    scale = math.sqrt(spread / (-2 * math.log(product) + (spare * spare if freedom % 2 else 0.0)))
    for i in range(len(out)):
        out[i] *= scale


@helper
def _mixture_density(chain: Chain, w: Vector) -> float:
    """Up to a constant."""
    mixture, total = chain.run.mixture, 0.0
    centres, inverses = mixture.centres, mixture.inverses
    for k in range(len(centres)):
        radius = 0.0
        for i in range(len(w)):
            white = 0.0
            for j in range(len(w)):
                white += inverses[k, i, j] * (w[j] - centres[k, j])
            radius += white * white
        density, fall = mixture.modes[k], mixture.freedom / (mixture.freedom + radius)
        for _ in range((mixture.freedom + len(w)) // 2):
            density *= fall
        total += density
    return total


@helper
def _jump(chain: Chain, current: float) -> float:
    """Independence Metropolis steps from the mixture. Takes and returns the log density at ``w``."""
    w, direction, proposal, mixture = chain.w, chain.direction, chain.proposal, chain.run.mixture
    here, chain.elliptical = _mixture_density(chain, w), False
    _copy(chain.x, chain.own_x)
    _copy(chain.out, chain.own_out)
    for _ in range(chain.run.jumps):
        k, u = 0, chain.uniform() - mixture.weights[0]
        while u >= 0 and k + 1 < len(mixture.weights):
            k += 1
            u -= mixture.weights[k]
        _student(chain, proposal, mixture.freedom, float(mixture.freedom))
        for i in range(len(w)):
            total = mixture.centres[k, i] - w[i]
            for j in range(len(w)):
                total += mixture.factors[k, i, j] * proposal[j]
            direction[i] = total
        value, there = _log_density(1.0, chain), _mixture_density(chain, proposal)
        if chain.uniform() * there < here * math.exp(value - current):
            current, here = value, there
            _copy(proposal, w)
            _copy(chain.x, chain.own_x)
            _copy(chain.out, chain.own_out)
    _copy(chain.own_x, chain.x)
    _copy(chain.own_out, chain.out)
    return current


@inline
def _sweep(chain: Chain, current: float, draw: int) -> float:
    """``jumps`` jumps; and on average ``ellipses`` elliptical moves, and ``lines`` moves along whitened axes.

    Takes and returns the log density at ``w``.
    """
    run, w, size, freedom = chain.run, chain.w, len(chain.w), chain.freedom
    evaluations, stuck = run.jumps, 0
    if run.jumps:
        current = _jump(chain, current)
    axis = -1 if chain.conditional else int(size * chain.uniform())
    ellipses = int(run.ellipses + (chain.uniform() if run.ellipses % 1 else 0.0))
    for move in range(ellipses + int(run.lines + chain.uniform())):
        level = math.log(1 - chain.uniform())
        chain.elliptical = move < ellipses
        if chain.elliptical:
            radius = _squared_length(w)
            _student(chain, chain.direction, freedom + size, freedom + radius)
            level += current + (freedom + size) / 2 * math.log1p(radius / freedom)
            t = 2 * math.pi * chain.uniform()
            left, right = t - 2 * math.pi, t
        else:
            axis = (axis + 1) % size
            for i in range(size):
                chain.direction[i] = i == axis
            if chain.conditional:
                # Another coordinate's move can leave this conditional undefined here; any defined point is then taken.
                current = chain.turn(axis, chain.x)
                current = current if current > -1e300 else -1e300
            level += current
            width = _gap_crossing_width(WIDTH, chain.uniform()) if run.gaps else WIDTH
            left, right, steps, outrun = _step_out(chain, level, width, BUDGET, run.gaps, chain)
            evaluations, stuck = evaluations + steps, stuck + outrun
            t = left + (right - left) * chain.uniform()
        t, value, steps = _shrink(chain, level, left, right, t, run.gaps, chain)
        evaluations += steps
        if value != value:
            stuck += 1
            _log_density(0.0, chain)
        current = chain.value
        _copy(chain.proposal, w)
    run.evaluations[chain.number, draw] += evaluations
    run.stuck[chain.number, draw] += stuck
    return current


def advance(chain: Chain) -> float:
    """Fill the chain's rows, one after every ``thin`` sweeps, unless it is told to stop."""
    run, chain.elliptical = chain.run, False
    current = _log_density(0.0, chain)
    for draw in range(run.lp.shape[1]):
        for _ in range(run.thin):
            if run.stop:
                return current
            current = _sweep(chain, current, draw)
        _copy(chain.x, run.coordinates[chain.number, draw])
        _copy(chain.out, run.outputs[chain.number, draw])
        run.lp[chain.number, draw] = current
        chain.done += 1
    return current
