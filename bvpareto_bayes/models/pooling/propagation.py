"""Expectation propagation (Minka, 2001) over the groups of any model, from its rows' log likelihoods.

Each round draws the groups' predictors from the `Hierarchy`, weighs each group's by its own likelihood, and corrects
that group's normal factor by how far the weights move its mean and covariance.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri
from scipy.stats.qmc import Sobol
from threadpoolctl import threadpool_limits

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.counts import summed
from bvpareto_bayes.models.covariates.pool import EFFECT
from bvpareto_bayes.models.parameters import Values, by_chain
from bvpareto_bayes.models.pooling.hierarchy import Factors, Given, Hierarchy, divided
from bvpareto_bayes.models.pooling.likelihood import Likelihood
from bvpareto_bayes.numerics.peaks import peak_of
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.threads import Progress, using

if TYPE_CHECKING:
    from bvpareto_bayes.models.model import Model

_DRAWS, _LAST_DRAWS, _MOST_ROUNDS, _SETTLED = 64, 256, 25, 0.3
"""The draws of a round, and of the last two. The rounds end once nothing shared moves by so many sds."""
_POWERS = 0.5 ** np.arange(12)
_PROPOSALS, _FEWEST = 1500, 30
"""Of the hyperparameters: how many are proposed, and the least effective number that is sound."""
_GAIN = 12.0
"""Twice the most by which a group's factor may rise above its value at the group's mean."""
_REACH = 2.5
"""The factors hold only near the groups' posteriors, so no hyperparameter goes further than this above its mode."""

_UNSETTLED = "The pooling did not settle: some groups' rows say too little, or lie far from the rest. Use fewer terms."
APPROXIMATION = "each group's likelihood is matched by a normal law, by expectation propagation."


def _natural(draws: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's precision and mean, of weighted draws."""
    mean = np.einsum("ds,dsi->si", weights, draws)
    covariance = np.einsum("ds,dsi,dsj->sij", weights, draws - mean, draws - mean, optimize=True)
    return np.linalg.inv(covariance + 1e-3 * np.eye(mean.shape[1]) * draws.var(axis=0)[..., None]), mean


def _corrected(factors: Factors, draws: np.ndarray, logs: np.ndarray) -> tuple[Factors, np.ndarray, np.ndarray]:
    """The factors after one round, each group's mean, and its draws' weights. Poor weights are tempered."""
    precision, pull = factors[:2]
    logs = logs + np.einsum("dsi,sij,dsj->ds", draws, precision, draws, optimize=True) / 2 - np.vecdot(draws, pull)
    logs, weights = np.maximum(logs - logs.max(axis=0), -1e3), np.ones_like(logs)
    for power in _POWERS[::-1]:
        tried = np.exp(power * logs)
        weights = np.where(tried.sum(axis=0) ** 2 > 0.3 * len(logs) * np.sum(tried**2, axis=0), tried, weights)
    weights /= weights.sum(axis=0)
    (before, usual), (after, mean) = _natural(draws, np.full_like(logs, 1 / len(logs))), _natural(draws, weights)
    slope = pull - ((precision @ mean[..., None]) - before @ (mean - usual)[..., None])[..., 0]
    units = np.sqrt(np.einsum("sii,sjj->sij", after, after))
    bends, axes = np.linalg.eigh((precision + after - before) / units)
    precision = axes * np.maximum(bends, 1e-3)[:, None] @ axes.mT * units
    # A factor that is flat and sloping would promise a gain without end, and draw the groups' spread after it.
    gains = np.vecdot(slope, np.linalg.solve(precision, slope[..., None])[..., 0])
    precision += np.maximum(1 / _GAIN - 1 / gains, 0)[:, None, None] * slope[..., None] * slope[:, None]
    return factors._replace(precision=precision, pull=slope + (precision @ mean[..., None])[..., 0]), mean, weights


def _shared_storms(
    likelihood: Likelihood, hierarchy: Hierarchy, given: Given, scores: tuple
) -> tuple[np.ndarray, float]:
    """A root of what rows of one time add to the shared parameters' covariance, and its degrees of freedom.

    It is a sandwich estimate. A few stormy years make most of it, so each time counts as a third of a degree.
    """
    (own, design, rest), times = scores, likelihood.model.sample.times
    size, (distinct, time) = design.shape[-1], np.unique(0 if times is None else times[:, 0], return_inverse=True)
    if not 5 <= len(distinct) < len(own):
        return np.zeros((size, 0)), 1.0
    left = np.eye(own.shape[1]) - hierarchy.factors.precision @ given.covariance
    influence = cho_solve((given.root, True), np.eye(len(given.root), size))
    reach = np.add(*hierarchy.usual_predictors(given, influence.T * given.weights))
    moves = rest @ influence[:size]
    for k, each in enumerate(np.einsum("rij,rj->ir", left[likelihood.groups], own)):
        moves += each[:, None] * reach[:, likelihood.groups, k].T
    by_time = summed(time, moves) * np.sqrt(len(distinct) / (len(distinct) - 3))
    root = np.linalg.cholesky(influence[:size])
    sizes, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, by_time.T @ by_time - moves.T @ moves).T))
    return root @ axes * np.sqrt(np.maximum(sizes, 0)), max(len(distinct) / 3, 6)


class _Settled(NamedTuple):
    """The shared parameters' coordinates, the hierarchy about them, and its mode.

    Attributes
    ----------
    effects, errors, weights
        Of the last round: the groups' means; their standardised draws, which give them their skew; and those draws'.
    """

    point: np.ndarray
    hierarchy: Hierarchy
    mode: np.ndarray
    effects: np.ndarray
    errors: np.ndarray
    weights: np.ndarray


def _propagated(likelihood: Likelihood, rng: np.random.Generator, progress: Progress) -> _Settled:
    point, pool = np.zeros(likelihood.size), likelihood.pool
    effects, usual, (i, j) = likelihood.own_effects(point), np.zeros((len(pool.parts),) * 2), pool.pairs
    usual[i, j] = pool.stretching[i] & pool.stretching[j]  # A group's spread then goes with its level.
    hierarchy = Hierarchy(pool, usual, likelihood.factors(point, effects, None))
    mode, left = hierarchy.start, 2
    for turn in range(_MOST_ROUNDS):
        if turn % 3 == 0:
            mode = hierarchy.climbed(mode)
        given = hierarchy.given(mode)
        move = divided(given.root, given.centre[None])[0, : likelihood.size]
        distance = np.abs(move / hierarchy.coefficients(given, 50, rng)[:, : len(move)].std(axis=0)).max()
        left -= left < 2 or (turn > 3 and distance < _SETTLED) or turn == _MOST_ROUNDS - 2
        count = _DRAWS if left == 2 else _LAST_DRAWS
        # Each group has the same even points, in an order and at a turn of its own.
        even = rng.permuted(np.tile(np.arange(count)[:, None], len(effects)), axis=0)
        errors = ndtri((Sobol(len(pool.parts), seed=rng).random(count)[even] + rng.random(effects.shape)) % 1)
        draws = hierarchy.predictors(given, hierarchy.coefficients(given, count, rng), errors)[0]
        # The likelihood is now taken about the shared parameters' mean.
        move = move / max(np.abs(move).max(), 1)
        point, shift, (precision, pull, *rest) = point + move, hierarchy.factors.design @ move, hierarchy.factors
        factors, draws = Factors(precision, pull - (precision @ shift[..., None])[..., 0], *rest), draws - shift
        factors, effects, weights = _corrected(factors, draws, likelihood.rows(point[None], draws, by_group=True))
        hierarchy.factors = likelihood.factors(point, effects, factors)
        progress.advance(1)
        if not left:
            break
    if not distance < 1:
        raise MethodError(_UNSETTLED)
    roots = np.linalg.cholesky(np.linalg.inv(_natural(draws, weights)[0]))
    errors = np.einsum("sij,dsj->dsi", np.linalg.inv(roots), draws - effects)
    return _Settled(point, hierarchy, mode, effects, errors, weights)


def _drawn(found: _Settled, points: np.ndarray, counts: np.ndarray, storms: tuple, rng: np.random.Generator) -> Values:
    """So many draws at each of these hyperparameters, in a random order. ``point`` holds the shared coordinates."""
    hierarchy, (root, freedom), groups = found.hierarchy, storms, np.arange(len(found.effects))
    ladder, values = (np.cumsum(found.weights, axis=0) + groups).T.ravel(), Values()
    order, batches = rng.permutation(counts.sum()), []
    for count in np.unique(counts):
        alike = points[counts == count]
        batches += [(alike[block], count) for block in hierarchy.blocks(len(alike), count)]
    for batch, count in batches:
        given, shape = hierarchy.given(batch), (len(batch), count)
        coefficients = hierarchy.coefficients(given, count, rng)
        errors = rng.standard_normal((*shape, root.shape[1])) / np.sqrt(rng.chisquare(freedom, (*shape, 1)) / freedom)
        coefficients[..., : len(root)] += errors @ root.T
        chosen = ladder.searchsorted(groups + rng.random((*shape, len(groups)))) - groups * len(found.errors)
        errors = found.errors[chosen.clip(0, len(found.errors) - 1), groups]
        own = {"point": found.point + coefficients[..., : len(root)]}
        own[EFFECT] = np.subtract(*hierarchy.predictors(given, coefficients, errors))
        draws, order = np.split(order, [len(batch) * count])
        for name, x in (own | hierarchy.values(batch, given, coefficients)).items():
            if name not in values:
                values[name] = np.empty((counts.sum(), *x.shape[2:]))
            values[name][draws.reshape(shape)] = x
    return values


@threadpool_limits.wrap(limits=1)  # NumPy and SciPy each have threads for algebra, which get in each other's way.
def pooled_draws(model: "Model", settings: Settings, rng: np.random.Generator) -> Draws:
    """Independent draws, given hyperparameters that are resampled by their importance weights."""
    likelihood, progress = Likelihood(model), Progress("Pooling", 12, settings.progressbar)
    with using(settings.cores, False), np.errstate(all="ignore"), progress:
        try:
            hierarchy = (found := _propagated(likelihood, rng, progress)).hierarchy
            peak = peak_of(hierarchy, found.mode, 0.3 * np.eye(len(found.mode)), 1.0, 0.3, 3, reach=2.0)
            given = hierarchy.given(peak.point)
            storms = _shared_storms(likelihood, hierarchy, given, likelihood.scores(found.point, found.effects))
        except np.linalg.LinAlgError:
            raise MethodError(_UNSETTLED) from None
        proposal = StudentMixture(np.ones(1), peak.point[None], peak.basis[None], 6)
        points = proposal.rvs(_PROPOSALS // (3 if len(given.root) > 250 else 1), rng)
        points = points[np.all(points < np.maximum(peak.point, 0) + _REACH, axis=1)]
        logs = hierarchy.heights(points) - proposal.logpdf(points)
    shares = np.exp(np.minimum(logs - np.sort(logs)[-10], 0.0))
    counts = rng.multinomial(settings.chains * settings.draws, shares := shares / shares.sum())
    values = _drawn(found, points[counts > 0], counts[counts > 0], storms, rng)
    values |= likelihood.values(values["point"])
    posterior = by_chain({name: values[name] for name in model.dims}, settings.chains)
    notes = ("The groups' rows of one time may share a cause, so the intervals allow for that by a sandwich estimate.",)
    size = 1 / (shares @ shares)
    trouble = "Do not trust these draws: few values of the groups' sds count. Use fewer terms." * int(size < _FEWEST)
    return Draws(posterior, {}, {"importance_ess": size}, APPROXIMATION, trouble, notes * bool(storms[0].size))
