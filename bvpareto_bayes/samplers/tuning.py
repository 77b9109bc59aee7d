"""Learns the compiled sampler's moves, which are then frozen. The chains pool what they see."""

import math

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.chains import Moves, Runner
from bvpareto_bayes.samplers.diagnostics import mixing
from bvpareto_bayes.samplers.mixture import StudentMixture, resample, reshaped
from bvpareto_bayes.samplers.settings import MOST_THIN
from bvpareto_bayes.samplers.slice_kernel import degrees_of_freedom
from bvpareto_bayes.samplers.target import Target

_CLIMB = (8, 8, 16)
"""Sweeps from the starting points to the posterior, however short the tuning."""
_WINDOWS = (0.02, 0.04, 0.09, 0.15, 0.3, 0.4)
_SLOW, _QUICK = 1.7, 2.2
"""The autocorrelation time above which one t fits too poorly, and that to aim at where the mode is known."""
_NEARLY_NORMAL, _STILL, _SHORTEST = 0.8, 0.28, 100
"""The misfit within which the Laplace approximation needs no tuning; the share of draws that may repeat the one before;
and the draws that confirm it."""
_LOOSE, _PROBE = 1.1, 4.0
"""The misfit beyond which jumps from one t are not relied on; and how many standard deviations out it is tried."""
_LIGHTER = np.array([0, 8, 24, 56, 150, 400, 1000])
"""What a proposal may add to the fewest degrees of freedom. Only many coordinates need the lightest tails."""
_FEW = 8
"""The most coordinates in which a mixture improves on the shape at a mode."""
_COMPONENTS, _FIRST_JUMPS, _MOST_MOVES = 5, 6, 30
_PER_MEMORY = 2.5
"""The draws to keep in each autocorrelation time. With more, 4,000 right ones often have an R-hat above 1.01."""


def climb(runner: Runner, rng: np.random.Generator, axes: bool = False) -> tuple[np.ndarray, Moves]:
    """A point in the posterior's bulk for each chain, and moves that suit it roughly."""
    target, chains, size = runner.target, len(runner.rngs), runner.target.dimension
    if target.peaked and (target.peak.level or size > _FEW):
        centre, factor = target.peak.point, target.peak.basis
        points = centre + 1.5 * rng.standard_normal((chains, size)) @ factor.T
        points[~np.isfinite(target.heights(points))] = centre
        if target.peak.level and not axes:
            trace = runner.run(points, Moves(centre, factor, 1, size / 8), _CLIMB[0])
            return trace.coordinates[:, -1], Moves(centre, factor, 1, 0.1)
    else:
        points, factor = target.starts(chains, rng), target.basis
    moves = Moves(points.mean(axis=0), factor, 0, size)
    for stage, sweeps in enumerate(_CLIMB):
        trace = runner.run(points, moves, sweeps)
        lp = trace.statistics["lp"][:, sweeps // 2 :].mean(axis=1)
        if not np.isfinite(lp).any():
            raise MethodError(
                "The posterior is zero or undefined at every starting point. Check that the fixed loc and scale, "
                "and the priors, are in the data's units."
            )
        # Chains may still be in different modes, so only their own scatter says how wide a mode is.
        draws = trace.coordinates[np.isfinite(lp), sweeps // 2 :]
        moves = _learn(moves, np.concatenate(draws - draws.mean(axis=1, keepdims=True) + draws[0, -1]), 1.0, axes)
        points = trace.coordinates[:, -1]
        if stage:
            points = points[_keep(lp, chains if stage == 2 else max(chains, len(points) // 2), size * (3 - stage))]
    return points, moves


def tune(
    runner: Runner, rng: np.random.Generator, steps: int, axes: bool = False, gaps: bool = False
) -> tuple[np.ndarray, Moves]:
    """Each chain's point after ``steps`` draws, and the moves to go on with; ``axes`` keeps to the coordinates.

    The moves are jumps from one t where that fits closely; else ellipses; and where those crawl, jumps from a mixture.
    """
    target, size = runner.target, runner.target.dimension
    points, first = climb(runner, rng, axes)
    moves, seen, at_mode = first._replace(gaps=gaps), list[np.ndarray](), bool(first.ellipses)
    one_t = at_mode
    for window, share in enumerate(_WINDOWS):
        draws = round(share * steps)
        if draws * len(points) < 4 * size or draws < 8:
            continue
        trace, kept = runner.run(points, moves, draws), np.arange(len(points))
        if window < 2:
            kept = _keep(trace.statistics["lp"][:, draws // 2 :].mean(axis=1), len(points), size)
        if window < 3:
            seen.clear()
        points = trace.coordinates[kept, -1]
        seen.append(np.concatenate(np.dstack([trace.coordinates, trace.statistics["lp"]])[np.unique(kept)]))
        recent, lp = np.hsplit(np.vstack(seen[-3:]), [size])
        both = np.dstack([trace.coordinates, np.abs(trace.coordinates - moves.centre)])
        memory = _memory(both if moves.jumps or at_mode else trace.coordinates, 30 if target.peaked else 7)
        if at_mode:  # The shape there is nearly right, and a few draws would only spoil it.
            moves = _learn(moves._replace(factor=first.factor), recent, memory, axes)
        else:
            moves = _learn(moves, recent, 1.0, axes)
        if axes or window == 0:
            continue
        if not moves.ellipses:
            moves = moves._replace(ellipses=1, lines=0.5)
            continue
        if window < 3:
            continue
        wanted = moves.jumps * memory / _QUICK if target.peaked else (moves.jumps + 2) * (memory - 0.9)
        jumps = int(np.clip(np.ceil(wanted), 1, _MOST_MOVES))
        if one_t:
            misfit, light = _light_t(target, moves, recent, lp[:, 0])
            one_t = misfit < _LOOSE and not (moves.jumps and memory > 2 * _QUICK)
            if one_t:
                moves = light._replace(jumps=jumps, ellipses=jumps / 8, lines=jumps / 64)
                continue
            moves = moves._replace(jumps=0, ellipses=1)
        many = target.peaked and size > _FEW
        if moves.jumps or (memory > (2 * _QUICK if many else _SLOW) and not (many and size > 3 * _FEW)):
            jumps = jumps if moves.jumps else _FIRST_JUMPS // (1 + target.peaked)
            mixture = StudentMixture.fit(
                moves.whiten(subsample(recent, 2500)), _COMPONENTS, degrees_of_freedom(size), rng
            )
            moves = moves._replace(
                jumps=jumps, mixture=mixture, ellipses=1 + many * jumps / 4, lines=0.05 * (jumps + 1)
            )
        else:
            ellipses = np.clip(many * moves.ellipses * memory / _QUICK, 1, min(3 * moves.ellipses, _MOST_MOVES))
            moves = moves._replace(ellipses=ellipses, lines=ellipses / 20)
    return points, moves


def _light_t(target: Target, moves: Moves, points: np.ndarray, lp: np.ndarray) -> tuple[float, Moves]:
    """How far the log density is from that of a t of the moves' shape; and the moves, with jumps from the nearest t.

    The slope of what a normal leaves of the log density shows the centre. The misfit is the spread of what is then
    left; or a share of that far out along some coordinate, where a long tail would make jumps stick.
    """
    white, size = moves.whiten(points), target.dimension
    squares = np.sum(white**2, axis=1) / 2
    design = np.c_[white, squares, np.ones(len(lp))]
    fitted = np.linalg.lstsq(design, lp + squares)[0]
    centre, factor = (
        moves.centre + moves.factor @ fitted[:size],
        moves.factor / np.clip(1 - fitted[size], 0.8, 1.25) ** 0.5,
    )
    moves = moves._replace(centre=centre, factor=factor)
    reach = _PROBE * factor @ factor.T / np.linalg.norm(factor, axis=1, keepdims=True)
    probes = centre + np.vstack([reach, -reach])
    freedoms = degrees_of_freedom(size) + _LIGHTER[size**2 / 2 + 8 >= _LIGHTER, None]
    radii = np.sum(moves.whiten(np.vstack([points, probes])) ** 2, axis=1)
    left = np.r_[lp, target.heights(probes)] + (freedoms + size) / 2 * np.log1p(radii / freedoms)
    near, far = np.hsplit(left, [len(lp)])
    misfits = np.maximum(near.std(axis=1), (far.max(axis=1) - near.mean(axis=1)) / _PROBE)
    mixture = StudentMixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None], freedoms[misfits.argmin(), 0])
    return np.maximum(misfits.min(), np.std(lp + squares - design @ fitted)), moves._replace(mixture=mixture)


def from_normal(runner: Runner, rng: np.random.Generator) -> tuple[np.ndarray, Moves] | None:
    """`tune` for a posterior that is nearly its Laplace approximation, which draws from that normal show.

    A short run then confirms that jumps from a light-tailed t are accepted often enough.
    """
    target, size = runner.target, runner.target.dimension
    if not (target.peaked and target.peak.level):
        return None
    half = rng.standard_normal((max(3 * size, _SHORTEST), size))
    white = np.vstack([half, -half])
    points = target.peak.point + white @ target.peak.basis.T
    lp = target.heights(points)
    inside = np.isfinite(lp)
    if inside.mean() < 0.98:
        return None
    misfit, moves = _light_t(target, Moves(target.peak.point, target.peak.basis, 0, 0), points[inside], lp[inside])
    if not misfit < _NEARLY_NORMAL:
        return None
    jumps = math.ceil(np.exp(2.5 * misfit**2) / 1.4)
    moves = moves._replace(jumps=jumps, ellipses=jumps / 16, lines=jumps / 128)
    log_weights = np.fmax(lp + np.sum(white**2, axis=1) / 2, -np.inf)
    starts = points[resample(np.tile(log_weights, (len(runner.rngs), 1)), rng)]
    kept = runner.run(starts, moves, _SHORTEST).coordinates[:, _SHORTEST // 5 :]
    # A rejection holds every coordinate still, so the share of them gives the memory with little noise.
    still = np.mean(kept[:, 1:] == kept[:, :-1])
    if still > 0.6:
        return None
    return kept[:, -1], moves._replace(jumps=math.ceil(jumps * max(1.0, np.log(_STILL) / np.log(still + 1e-3)) - 0.15))


def choose_thin(runner: Runner, points: np.ndarray, moves: Moves, pilot: int) -> tuple[np.ndarray, float]:
    """Each chain's point after runs of ``pilot`` draws, ever further apart, and the last one's `spacing`."""
    thin = 1
    while True:
        draws = runner.run(points, moves, pilot, thin).coordinates
        points, wanted = draws[:, -1], spacing(draws, thin)
        if wanted <= 2.5 * thin:
            return points, wanted
        thin = math.ceil(wanted / 2)


def spacing(draws: np.ndarray, thin: int) -> float:
    """The sweeps to put between draws, judged by some that were ``thin`` apart. It is at most `MOST_THIN`."""
    size = np.min([mixing(x)[:2] for x in np.moveaxis(draws, -1, 0)])
    share = np.clip(np.nan_to_num(size) / draws[..., 0].size, 1e-3, 0.99)
    # For an autoregression, the effective share of the draws is tanh(thin / autocorrelation time).
    return min(thin / np.arctanh(share) / _PER_MEMORY, MOST_THIN)


def has_stuck(draws: np.ndarray) -> bool:
    """Whether the chains have been held up, as jumps are in a tail that their proposal lacks."""
    return draws.shape[1] >= _SHORTEST and _memory(draws, 30) > 2 * _QUICK


def _keep(lp: np.ndarray, count: int, size: int) -> np.ndarray:
    """``count`` chains, best first; those left far below the best, where there is no mass, give way to the others."""
    order = np.argsort(-lp, kind="stable")
    return np.resize(order[lp[order] >= lp[order[0]] - 4 - size], count)


def _learn(moves: Moves, draws: np.ndarray, memory: float, axes: bool) -> Moves:
    centre, factor = reshaped(
        moves.factor, draws, np.full(len(draws), 1 / len(draws)), 0 if axes else len(draws) / memory
    )
    return moves._replace(centre=centre, factor=factor)


def _memory(draws: np.ndarray, most: int) -> float:
    """The longest autocorrelation time among the coordinates, from the first few lags."""
    x = draws - draws.mean(axis=(0, 1))
    lags = range(min(most, x.shape[1] // 2))
    covariances = np.array([np.einsum("cdk,cdk->k", x[:, lag:], x[:, : x.shape[1] - lag]) for lag in lags])
    correlations = covariances[1:] / (covariances[0] + 1e-300)
    return 1 + 2 * float((np.cumprod(correlations > 0.05, axis=0) * correlations).sum(axis=0).max())
