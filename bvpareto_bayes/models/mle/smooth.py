"""The maximum likelihood of any smooth model, from its targets without priors and its parameters' supports.

Nothing here knows where a parameter sits among a target's coordinates: that is found by moving them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bvpareto_bayes.models.estimate import (
    BOUNDARY,
    FAR,
    NO_MAXIMUM,
    NOT_CONVERGED,
    Errors,
    Estimate,
    Finding,
    Profile,
)
from bvpareto_bayes.models.mle.profiles import supports
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.numerics.peaks import Peak, Surface, delta_method, peak_of
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.types import Array

_AT_EDGE, _END = -14.0, 27.0
"""Where a target's `edges` are held, and the logit that stands for an end of a range."""
_FLAT, _RUN_OFF = 5.0, 7.0
"""A coordinate's standard error that says nothing, and a change in a log scale that no maximum needs."""
_MOST_PROFILED = 40
_ROUNDS = 150
_JUMPS = (
    "The likelihood jumps, so this is the best point that was found, and its errors are the posterior's under the "
    "default priors. A Bayesian fit is exact."
)
_ENDLESS = "The likelihood has no maximum: a scale or an effect grows without end. Use fewer terms, or a Bayesian fit."


class _Folded(Surface):
    """Targets side by side, with the logits at ``folds`` replaced by angles.

    An angle's squared sine is the share of its parameter's range. That folds at the ends of the range, which makes a
    maximum on the boundary an ordinary stationary point.
    """

    def __init__(self, targets: Sequence[Target], folds: np.ndarray) -> None:
        self.targets, self.folds = targets, folds

    def unfolded(self, points: np.ndarray) -> list[np.ndarray]:
        """Each target's own coordinates."""
        points = np.where(self.folds, np.clip(2 * np.log(np.abs(np.tan(points))), -_END, _END), points)
        return np.hsplit(points, np.cumsum([each.dimension for each in self.targets[:-1]], dtype=int))

    def heights(self, points: np.ndarray) -> np.ndarray:
        return np.sum([each.heights(x) for each, x in zip(self.targets, self.unfolded(points), strict=True)], axis=0)

    def evaluate(self, model: Model, points: np.ndarray) -> tuple[np.ndarray, Values]:
        """The log likelihoods, and the variables of the model whose targets these are."""
        found = [each.evaluate(x) for each, x in zip(self.targets, self.unfolded(points), strict=True)]
        rng = np.random.default_rng(0)
        values = model.joined([each.parameters(x, rng) for each, (_, x) in zip(self.targets, found, strict=True)])
        return np.sum([logs for logs, _ in found], axis=0), {name: values[name] for name in model.dims}

    def folded(self, model: Model, point: np.ndarray) -> np.ndarray:
        """Which of the scalars each fold is of."""
        points = np.where(self.folds, 0.7, point) + 0.1 * np.vstack([0 * point, np.eye(len(point))[self.folds]])
        found = flatten(self.evaluate(model, points)[1], (len(points),))
        return found[1:] != found[0]


def _slopes(target: Target, point: np.ndarray) -> np.ndarray:
    """Of the scalars, by coordinate and scalar."""
    found = flatten(target.values(point + 1e-6 * np.eye(len(point) + 1, len(point), -1)), (len(point) + 1,))
    return (found[1:] - found[0]) / 1e-6


def _folds(target: Target, point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Marks the coordinates that are logits of scalars which the data allow to reach an end of their range."""
    x = flatten(target.values(point[None]))
    folds = np.any(np.abs(_slopes(target, point) * (upper - lower) / ((x - lower) * (upper - x)) - 1) < 1e-3, axis=1)
    for k in np.flatnonzero(folds):
        ends = np.tile(point, (4, 1))
        ends[:, k] = -_END, 5 - _END, _END, _END - 5
        folds[k] = np.any(np.abs(np.diff(target.heights(ends))[::2]) < 0.01)
    return folds


def _climb(target: Target, start: np.ndarray, basis: np.ndarray, folds: np.ndarray) -> Peak:
    """On the target's own coordinates, which have its `derivatives`; then on the folds, if the mode is near one."""

    def polished(surface: Surface, point: np.ndarray, basis: np.ndarray) -> Peak:
        fine = peak_of(surface, point, basis, 0.002, 1e-8, 100)
        return fine._replace(steps=mode.steps + fine.steps)

    free = ~np.isin(np.arange(len(start)), target.edges)
    mode = peak_of(target, np.where(free, start, _AT_EDGE), (basis * free[:, None])[:, free], 1.0, 0.05, 20)
    if not _wider(mode.basis[folds], 1).any():
        mode = polished(target, mode.point, mode.basis)
    point = np.where(folds, np.arctan(np.exp(mode.point / 2)), mode.point)
    if not folds.any() or (mode.level and not _wider(mode.basis[folds], 1).any()):
        return mode._replace(point=point, basis=mode.basis * np.where(folds, np.sin(2 * point) / 4, 1)[:, None])
    point[folds] = np.clip(point[folds], 0.05, np.pi / 2 - 0.05)  # At an end the slope is zero, maximum or not.
    basis = np.hstack([_factor(mode.basis, free & ~folds), 0.05 * np.eye(len(start))[:, folds]])
    return polished(_Folded([target], folds), point, basis)


def _wider(basis: np.ndarray, error: float = _FLAT) -> np.ndarray:
    """Which coordinates have a larger standard error."""
    return np.linalg.norm(basis, axis=1) > error


def _factor(basis: np.ndarray, kept: Array) -> np.ndarray:
    """The Cholesky factor of the ``kept`` coordinates' covariance, with rows of zeros for the others."""
    factor = np.transpose(np.linalg.qr(basis[kept].T, mode="r"))
    return np.eye(len(kept))[:, kept] @ (factor * np.sign(np.diag(factor)))


def _search(target: Target, posterior: Target) -> Peak:
    """A likelihood that jumps has no curvature, so the posterior gives the shape, and the point to start from."""
    rng, edges = np.random.default_rng(0), list(target.edges)
    settings = Settings.of(draws=500, tune=500, cores=1, random_seed=0, progressbar=False)
    draws = run_chains(posterior, settings, rng)[0].coordinates.reshape(-1, target.dimension)
    draws[:, edges], free = _AT_EDGE, np.delete(np.arange(target.dimension), edges)
    basis = np.eye(target.dimension)[:, free] @ np.linalg.cholesky(np.cov(draws[:, free].T))
    point = draws[target.heights(draws).argmax()]
    for reach in np.geomspace(0.4, 0.002, _ROUNDS):
        trials = np.vstack([point, point + reach * rng.standard_normal((10 * len(point), len(free))) @ basis.T])
        point = trials[target.heights(trials).argmax()]
    return Peak(point, target.heights(point[None])[0], basis, _ROUNDS, True)


def _runs_away(target: Target, guess: np.ndarray, last: np.ndarray, flat: np.ndarray, lower: np.ndarray) -> bool:
    """Whether a flat direction ends at infinity, rather than at a parameter's zero, where its effects mean nothing."""
    floored = lower > -np.inf
    ratios = np.log(np.divide(*flatten(target.values(np.vstack([last, guess])), (2,)) - lower))[floored]
    # A coordinate is an effect's if it moves an unbounded scalar at the same rate everywhere.
    here, there = (_slopes(target, x)[:, ~floored] for x in (guess, guess + flat))
    effects = (np.isclose(here, there, rtol=1e-3, atol=0) & (here != 0)).any(axis=1)
    return bool(np.any(ratios > _RUN_OFF) or (np.any(flat & effects) and np.all(ratios > -_RUN_OFF)))


def _maximum(model: Model, place: int, target: Target) -> tuple[Peak, np.ndarray, Finding | None]:
    """One target's mode on `_Folded` coordinates, those folds, and what is amiss."""
    guess, basis = target.first_guess()
    named = target.values(guess[None])
    lower, upper = np.repeat([model.parameters[name].support for name in named], [x.size for x in named.values()], 0).T
    folds = _folds(target, guess, lower, upper) & model.is_smooth
    mode = _climb(target, guess, basis, folds) if model.is_smooth else _search(target, model.targets()[place])
    flat, finding = _wider(mode.basis), None
    if flat.any() and _runs_away(target, guess, _Folded([target], folds).unfolded(mode.point[None])[0], flat, lower):
        finding = Finding(NO_MAXIMUM, _ENDLESS)
    elif flat.any():
        finding = Finding(BOUNDARY, "The estimate is on the boundary: a parameter is at the end of its range.")
    elif not (mode.level and mode.promise < 1e-3):
        finding = Finding(NOT_CONVERGED, "The search ended where the likelihood still slopes. Use a Bayesian fit.")
    return mode, folds, finding


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum(Estimate):
    """It keeps the model rather than its compiled targets, so that it can be sent to another process."""

    model: Model
    point: np.ndarray
    basis: np.ndarray
    folds: np.ndarray

    def _surface(self) -> _Folded:
        return _Folded(self.model.targets(priors=False), self.folds)

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        """What moves along a flat direction has none. On a fold the slope may be zero, so the second order counts."""
        surface, (lower, upper) = self._surface(), supports(self.model)
        se = delta_method(lambda x: flatten(surface.evaluate(self.model, x)[1], (len(x),)), self.point, self.basis)
        folded = surface.folded(self.model, self.point)
        bends = np.sqrt(2) * np.cos(2 * self.point[self.folds]) * np.sum(self.basis[self.folds] ** 2, axis=1)
        se = np.hypot(se, np.where(folded.any(axis=0), bends @ folded * (upper - lower), 0))
        positive = (lower == 0) & ~folded.any(axis=0)
        return Errors(np.where(positive & (se > _FLAT * flatten(self.values)), np.nan, se), positive)

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        if self.status in (NOT_CONVERGED, NO_MAXIMUM) or _wider(self.basis).any():
            return super().normal_approximation(count, rng)
        factor = _factor(self.basis, self.basis.any(axis=1))
        return self._surface().evaluate(
            self.model, self.point + rng.standard_normal((count, factor.shape[1])) @ factor.T
        )[1]

    def profiles(self) -> list[Profile]:
        """On coordinates that the information makes round, but for the folds, which become the sides of a box."""
        if not self.model.is_smooth or (self.model.terms and self.basis.shape[1] > _MOST_PROFILED):
            return []
        surface, factor = self._surface(), _factor(self.basis, self.basis.any(axis=1) & ~self.folds)
        size, shares = factor.shape[1], np.sin(self.point[self.folds]) ** 2

        def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = self.point + u[:, :size] @ factor.T
            points[:, self.folds] = np.arcsin(np.sqrt(u[:, size:]))
            logs, values = surface.evaluate(self.model, points)
            return logs, flatten(values, (len(u),))

        lower, upper = np.repeat([[-FAR, 1e-9], [FAR, 1 - 1e-9]], [size, len(shares)], axis=1)
        mode = np.clip(np.r_[np.zeros(size), shares], lower, upper)
        return [Profile(evaluate, mode[None], lower, upper)]


@np.errstate(all="ignore")
def maximise(model: Model) -> Maximum:
    """The maximum of the likelihood, or the finding that there is none."""
    targets = model.targets(priors=False)
    modes, folds, found = zip(*(_maximum(model, *each) for each in enumerate(targets)), strict=True)
    points, logs, bases, steps, *_ = zip(*modes, strict=True)
    surface, point = _Folded(targets, np.concatenate(folds)), np.concatenate(points)
    values = {name: x[0] for name, x in surface.evaluate(model, point[None])[1].items()}
    ends, labels = supports(model), list(model.components())
    at_end = (np.abs(flatten(values) - ends) < 1e-6) & surface.folded(model, point).any(axis=0)
    findings = [
        Finding(BOUNDARY, f"The estimate is on the boundary: {labels[k]} is {ends[side, k]:g}.")
        for side, k in np.argwhere(at_end)
    ]
    findings += dict.fromkeys(filter(None, found))
    record = values, sum(logs), sum(steps), tuple(findings), () if model.is_smooth else (_JUMPS,)
    return Maximum(*record, model=model, point=point, basis=block_diag(*bases), folds=surface.folds)
