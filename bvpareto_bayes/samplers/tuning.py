"""Learns the compiled sampler's moves, which are then frozen. The chains pool what they see."""

from collections.abc import Sequence

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.chains import Moves, Runner
from bvpareto_bayes.samplers.diagnostics import mixing
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.slice_kernel import degrees_of_freedom
from bvpareto_bayes.samplers.target import Target

_CLIMB = (8, 8, 16)
"""Sweeps from the starting points to the posterior, however short the tuning."""

_WINDOWS = (0.02, 0.04, 0.09, 0.15, 0.3, 0.4)
_SLOW = 1.7
"""The autocorrelation time above which one t fits too poorly, and jumps from a mixture are added."""

_STAGES, _QUICK = (0.1, 0.2, 0.3, 0.4), 2.2
"""For a target whose shape is known: the shares of the tuning, and the autocorrelation time to aim at."""

_LOOSE, _PROBE = 1.1, 4.0
"""The misfit beyond which a proposal's jumps are not relied on; and how many standard deviations out it is tried."""

_NEARLY_NORMAL, _STILL, _SHORTEST = 0.8, 0.28, 100
"""The misfit within which the Laplace approximation needs no tuning; the share of draws that may repeat the one before;
and the draws that confirm it."""

_LIGHTER = np.array([0, 8, 24, 56, 150, 400, 1000])
"""What a proposal may add to the fewest degrees of freedom. Only many coordinates need the lightest tails."""

_FEW = 8
"""The most coordinates in which a mixture can be learned from the usual tuning."""

_COMPONENTS, _FIRST_JUMPS, _MOST_JUMPS = 5, 6, 30

MOST_THIN = 500
_PER_MEMORY = 2.5
"""The draws to keep in each autocorrelation time. With more, 4,000 right ones often have an R-hat above 1.01."""


def _near_peak(target: Target, chains: int, rng: np.random.Generator) -> np.ndarray:
    points = target.peak.point + 1.5 * rng.standard_normal((chains, target.dimension)) @ target.peak.basis.T
    return np.where(np.isfinite(target.heights(points))[:, None], points, target.peak.point)


def climb(
    runner: Runner, rng: np.random.Generator, rngs: Sequence[np.random.Generator], axes: bool = False
) -> tuple[np.ndarray, Moves]:
    """A point in the posterior's bulk for each of ``rngs``, and moves that suit it roughly."""
    target, chains = runner.target, len(rngs)
    near = target.peaked and (target.peak.level or target.dimension > _FEW)
    points = _near_peak(target, chains, rng) if near else target.starts(chains, rng)
    moves = Moves(points.mean(axis=0), target.peak.basis if near else target.basis, 0, target.dimension)
    rngs = [*rngs, *rng.spawn(len(points) - chains)]
    for stage, sweeps in enumerate(_CLIMB):
        record = runner.run(points, moves, sweeps, rngs[: len(points)])
        heights = record.statistics["lp"][:, sweeps // 2 :].mean(axis=1)
        if not np.isfinite(heights).any():
            raise MethodError(
                "The posterior is zero or undefined at every starting point. Check that the fixed loc and scale, "
                "and the priors, are in the data's units."
            )
        # Chains may still be in different modes, so only their own scatter says how wide a mode is.
        draws = record.coordinates[np.isfinite(heights), sweeps // 2 :]
        moves = _learn(moves, draws - draws.mean(axis=1, keepdims=True) + draws[0, -1], axes)
        points = record.coordinates[:, -1]
        if stage:
            points = points[
                _keep(heights, chains if stage == 2 else max(chains, len(points) // 2), target.dimension * (3 - stage))
            ]
    return points, moves


def tune(
    runner: Runner,
    rng: np.random.Generator,
    rngs: Sequence[np.random.Generator],
    steps: int,
    axes: bool = False,
    gaps: bool = False,
) -> tuple[np.ndarray, Moves]:
    """Each chain's point after ``steps`` draws, and the moves to go on with; ``axes`` keeps to the coordinates."""
    target, size = runner.target, runner.target.dimension
    if target.peaked and not axes and (refined := _refine(runner, target, rng, rngs, steps)):
        return refined
    points, moves = climb(runner, rng, rngs, axes)
    moves = moves._replace(gaps=gaps)
    seen: list[np.ndarray] = []
    for window, share in enumerate(_WINDOWS):
        draws = round(share * steps)
        if draws * len(rngs) < 4 * size or draws < 8:
            continue
        record = runner.run(points, moves, draws, rngs)
        kept = np.arange(len(rngs))
        if window < 2:
            kept = _keep(record.statistics["lp"][:, draws // 2 :].mean(axis=1), len(rngs), size)
        points = record.coordinates[kept, -1]
        seen = [*seen[-2:] * (window > 2), record.coordinates[np.unique(kept)].reshape(-1, size)]
        recent = np.vstack(seen)
        moves = _learn(moves, recent, axes)
        if axes or window == 0:
            continue
        if not moves.ellipses:
            moves = moves._replace(ellipses=1, lines=0.5)
        elif moves.jumps or (window > 2 and _memory(record.coordinates) > _SLOW):
            jumps = _FIRST_JUMPS // (1 + target.peaked)
            if moves.jumps:
                memory = max(_memory(record.coordinates), _memory(np.abs(record.coordinates - moves.centre)))
                wanted = moves.jumps * memory / _QUICK if target.peaked else (moves.jumps + 2) * (memory - 0.9)
                jumps = int(np.clip(np.ceil(wanted), 1, _MOST_JUMPS))
            mixture = StudentMixture.fit(subsample(recent, 2500), _COMPONENTS, degrees_of_freedom(size), rng)
            moves = moves._replace(lines=0.05 * (jumps + 1), jumps=jumps, mixture=mixture)
        elif window > 2:
            moves = moves._replace(lines=0.05)
    return points, moves


def _refine(
    runner: Runner, target: Target, rng: np.random.Generator, rngs: Sequence[np.random.Generator], steps: int
) -> tuple[np.ndarray, Moves] | None:
    """`tune`, from a shape that is nearly right. In many dimensions a few draws would only spoil that.

    Nor do they suffice for a mixture. Jumps from the one t serve while enough of them would be accepted; otherwise,
    a slow chain gets more ellipses, or in few dimensions this gives up.
    """
    if not target.peak.level:
        return None
    size = target.dimension
    first = Moves(target.peak.point, target.peak.basis, 1, 0.1)
    record = runner.run(_near_peak(target, len(rngs), rng), first._replace(lines=size / 8), _CLIMB[0], rngs)
    moves, seen, heights, worth = first, np.empty((0, size)), np.empty(0), 0.0
    for stage, draws in enumerate(round(share * steps) for share in _STAGES if share * steps >= 8):
        record = runner.run(record.coordinates[:, -1], moves, draws, rngs)
        both = np.concatenate([record.coordinates, np.abs(record.coordinates - moves.centre)], axis=-1)
        memory = _memory(both, min(draws // 4, 30))
        seen, worth = np.vstack([seen, *record.coordinates]), worth + draws * len(rngs) / memory
        heights = np.r_[heights, record.statistics["lp"].ravel()]
        moves = _reshaped(first, moves, seen, heights, worth)
        misfit, mixture = _light_t(target, moves, seen, heights)
        if misfit < _LOOSE and not (moves.jumps and memory > 2 * _QUICK):
            jumps = int(np.clip(np.ceil(moves.jumps * memory / _QUICK), 1, _MOST_JUMPS))
            moves = moves._replace(jumps=jumps, mixture=mixture, ellipses=jumps / 8, lines=jumps / 64)
        elif size <= _FEW:
            return None
        elif stage:
            before = max(moves.ellipses, 1)
            ellipses = int(np.clip(np.ceil(before * memory / _QUICK), 1, min(3 * before, _MOST_JUMPS)))
            moves = moves._replace(jumps=0, mixture=None, ellipses=ellipses, lines=ellipses / 10)
    return record.coordinates[:, -1], moves


def from_normal(
    runner: Runner, rng: np.random.Generator, rngs: Sequence[np.random.Generator]
) -> tuple[np.ndarray, Moves] | None:
    """`tune` for a posterior that is nearly its Laplace approximation, which then needs only moving to its mean.

    Draws from that normal show how far, by the slope of what is left of the log density. A short run then confirms
    that jumps from there are accepted often enough.
    """
    target, size = runner.target, runner.target.dimension
    if not (target.peaked and target.peak.level):
        return None
    moves = Moves(target.peak.point, target.peak.basis, 0, 0)
    half = rng.standard_normal((max(3 * size, _SHORTEST), size))
    heights = runner.heights(points := moves.centre + (white := np.vstack([half, -half])) @ moves.factor.T)
    if np.mean(inside := np.isfinite(heights)) < 0.98:
        return None
    squares = np.sum(white[inside] ** 2, axis=1) / 2
    design, left = np.c_[white[inside], squares, np.ones(len(squares))], heights[inside] + squares
    fitted = np.linalg.lstsq(design, left, rcond=None)[0]
    if not (spread := np.std(left - design @ fitted)) < _NEARLY_NORMAL:
        return None
    variance = 1 / np.clip(1 - fitted[size], 0.8, 1.25)
    moves = moves._replace(centre=moves.centre + moves.factor @ fitted[:size], factor=moves.factor * np.sqrt(variance))
    weights = np.exp(left - left.max())
    starts = points[inside][rng.choice(len(left), len(rngs), p=weights / weights.sum())]
    misfit, mixture = _light_t(target, moves, points[inside], heights[inside])
    if not misfit < _NEARLY_NORMAL:
        return None
    jumps = int(np.ceil(np.exp(2.5 * np.maximum(spread, misfit) ** 2) / 1.4))
    moves = moves._replace(jumps=jumps, mixture=mixture, ellipses=jumps / 16, lines=jumps / 128)
    record = runner.run(starts, moves, _SHORTEST, rngs)
    kept = record.coordinates[:, _SHORTEST // 5 :]
    # A rejection holds every coordinate still, so the share of them gives the memory with little noise.
    still = np.mean(np.all(kept[:, 1:] == kept[:, :-1], axis=-1))
    if still > 0.6:
        return None
    jumps = int(np.ceil(jumps * np.maximum(1.0, np.log(_STILL) / np.log(still + 1e-3)) - 0.15))
    return record.coordinates[:, -1], moves._replace(jumps=jumps)


def _reshaped(first: Moves, moves: Moves, seen: np.ndarray, heights: np.ndarray, worth: float) -> Moves:
    """With the centre and the shape of draws that are ``worth`` so many independent ones, beside those of ``first``."""
    white, size = first.whiten(seen), len(first.centre)
    # Shrink toward the first shape by the share of the difference that chance explains (Ledoit and Wolf, 2004).
    shift, change = white.mean(axis=0), np.cov(white.T).reshape(size, size) - np.eye(size)
    trust = np.clip(1 - size * (size + 1) / (worth * np.sum(change**2)), 0.0, worth / (worth + size))
    factor = first.factor @ np.linalg.cholesky(np.eye(size) + trust * change)
    moves = moves._replace(centre=first.centre + first.factor @ shift * worth / (worth + size), factor=factor)
    # Of a nearly normal posterior, the slope of what is left of the log density shows the centre far more exactly.
    white = moves.whiten(seen)
    left = heights + np.sum(white**2, axis=1) / 2
    if worth > 4 * size and left.std() < 1.5:
        white -= white.mean(axis=0)
        return moves._replace(centre=moves.centre + factor @ np.linalg.solve(white.T @ white, white.T @ left))
    return moves


def _light_t(target: Target, moves: Moves, seen: np.ndarray, heights: np.ndarray) -> tuple[float, StudentMixture]:
    """The t of the moves' shape whose log density is nearest to the posterior's, and how far they differ.

    That is the spread of the difference among the draws; or a share of its excess far out along some coordinate, where
    a few draws would not show a long tail, and jumps would stick.
    """
    size, covariance = len(moves.centre), moves.factor @ moves.factor.T
    reach = _PROBE * covariance / np.sqrt(np.diag(covariance))[:, None]
    freedoms = degrees_of_freedom(size) + _LIGHTER[size**2 / 2 + 8 >= _LIGHTER, None]

    def left(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return heights + (freedoms + size) / 2 * np.log1p(np.sum(moves.whiten(points) ** 2, axis=1) / freedoms)

    near, far = left(seen, heights), left(probes := moves.centre + np.vstack([reach, -reach]), target.heights(probes))
    misfits = np.maximum(near.std(axis=1), (far.max(axis=1) - near.mean(axis=1)) / _PROBE)
    freedom = int(freedoms[misfits.argmin(), 0])
    return misfits.min(), StudentMixture(np.ones(1), moves.centre[None], moves.factor[None], freedom)


def choose_thin(
    runner: Runner, points: np.ndarray, moves: Moves, rngs: Sequence[np.random.Generator], pilot: int
) -> tuple[np.ndarray, float]:
    """Each chain's point after runs of ``pilot`` draws, ever further apart, and the last one's `spacing`."""
    thin = 1
    while True:
        record = runner.run(points, moves._replace(thin=thin), pilot, rngs)
        points, wanted = record.coordinates[:, -1], spacing(record.coordinates, thin)
        if wanted <= 2.5 * thin:
            return points, wanted
        thin = int(np.ceil(wanted / 2))


def spacing(draws: np.ndarray, thin: int) -> float:
    """The sweeps to put between draws, judged by some that were ``thin`` apart. It is at most `MOST_THIN`."""
    size = np.min([mixing(x)[:2] for x in np.moveaxis(draws, -1, 0)])
    share = np.clip(np.nan_to_num(size) / draws[..., 0].size, 1e-3, 0.99)
    # For an autoregression, the effective share of the draws is tanh(thin / autocorrelation time).
    return min(thin / np.arctanh(share) / _PER_MEMORY, MOST_THIN)


def _keep(heights: np.ndarray, count: int, size: int) -> np.ndarray:
    """``count`` chains, best first; those left far below the best, where there is no mass, give way to the others."""
    order = np.argsort(-np.nan_to_num(heights, nan=-np.inf), kind="stable")
    return np.resize(order[heights[order] >= heights[order[0]] - 4 - size], count)


def _learn(moves: Moves, draws: np.ndarray, axes: bool) -> Moves:
    """Centre and shape from ``draws``, computed where the old moves are round, so that no digits are lost."""
    draws = draws.reshape(-1, draws.shape[-1])
    count, size = draws.shape
    centre = draws.mean(axis=0)
    white = np.linalg.solve(moves.factor, (draws - centre).T)
    covariance = np.einsum("ik,jk->ij", white, white) / count
    own = np.diag(np.diag(covariance) + 1e-8)
    trust = 0.0 if axes else count / (count + 2 * size)
    return moves._replace(
        centre=centre, factor=moves.factor @ np.linalg.cholesky(trust * covariance + (1 - trust) * own)
    )


def relearnt(moves: Moves, draws: np.ndarray, rng: np.random.Generator) -> Moves:
    """From draws that `has_stuck`, which show where the proposal was too thin; with twice the work in a sweep."""
    points, size = subsample(draws.reshape(-1, draws.shape[-1]), 2500), draws.shape[-1]
    moves = moves._replace(ellipses=2 * max(moves.ellipses, 1), lines=max(2 * moves.lines, 0.5))
    if size > 3 * _FEW:
        return moves
    mixture = StudentMixture.fit(points, _COMPONENTS, degrees_of_freedom(size), rng)
    return _learn(moves, points, False)._replace(
        mixture=mixture, jumps=int(np.clip(2 * moves.jumps, _FIRST_JUMPS, _MOST_JUMPS))
    )


def has_stuck(draws: np.ndarray) -> bool:
    """Whether the chains have been held up, as jumps are in a tail that their proposal lacks."""
    return draws.shape[1] >= _SHORTEST and _memory(draws, 30) > 2 * _QUICK


def _memory(draws: np.ndarray, most: int = 7) -> float:
    """The longest autocorrelation time among the coordinates, from the first few lags."""
    x = draws - draws.mean(axis=(0, 1))
    lags = range(min(most, x.shape[1] // 2))
    covariances = np.array([np.einsum("cdk,cdk->k", x[:, lag:], x[:, : x.shape[1] - lag]) for lag in lags])
    correlations = covariances[1:] / (covariances[0] + 1e-300)
    return 1 + 2 * float((np.cumprod(correlations > 0.05, axis=0) * correlations).sum(axis=0).max())
