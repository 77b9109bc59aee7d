"""The maximum likelihood of any smooth model, from its targets without priors and its parameters' supports.

Nothing here knows where a parameter sits among a target's coordinates: that is found by moving them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
from bvpareto_bayes.models.model import Model, components
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.numerics.peaks import Peak, Surface, delta_method, peak_of
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target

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
    """A target with some logits replaced by angles, whose squared sines are the shares of their parameters' ranges.

    That folds at the ends of a range, which makes a maximum on the boundary an ordinary stationary point.
    """

    def __init__(self, target: Target, folds: np.ndarray) -> None:
        self.target, self.folds = target, folds

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, Values]:
        points = points.copy()
        points[:, self.folds] = np.clip(2 * np.log(np.abs(np.tan(points[:, self.folds]))), -_END, _END)
        heights, outputs = self.target.evaluate(points)
        return heights, self.target.parameters(outputs, np.random.default_rng(0))

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[0]


class _Part(NamedTuple):
    """One target's peak on `_Folded` coordinates, and those folds."""

    peak: Peak
    folds: np.ndarray


def _scalars(target: Target, points: np.ndarray) -> np.ndarray:
    return flatten(target.parameters(target.evaluate(points)[1], np.random.default_rng(0)), (len(points),))


def _slopes(target: Target, point: np.ndarray) -> np.ndarray:
    """Of the scalars, by coordinate and scalar."""
    found = _scalars(target, point + 1e-6 * np.eye(len(point) + 1, len(point), -1))
    return (found[1:] - found[0]) / 1e-6


def _folds(target: Target, point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The coordinates that are logits of scalars which the data allow to reach an end of their range."""
    (x,) = _scalars(target, point[None])
    slopes = _slopes(target, point) * (upper - lower) / ((x - lower) * (upper - x))
    if not len(logits := np.flatnonzero((np.abs(slopes - 1) < 1e-3).any(axis=1))):
        return logits
    ends = np.tile(point, (len(logits), 4, 1))
    ends[np.arange(len(logits)), :, logits] = -_END, 5 - _END, _END, _END - 5
    heights = target.heights(ends.reshape(-1, len(point))).reshape(-1, 2, 2)
    return logits[(np.abs(heights[..., 0] - heights[..., 1]) < 0.01).any(axis=1)]


def _climb(target: Target, start: np.ndarray, basis: np.ndarray, folds: np.ndarray) -> Peak:
    """On the target's own coordinates, which have its `derivatives`; then on the folds, if the peak is near one."""
    held = np.isin(np.arange(len(start)), target.edges)
    peak = peak_of(target, np.where(held, _AT_EDGE, start), (basis * ~held[:, None])[:, ~held], 1.0, 0.05, 20)
    if not _near_fold(peak, folds):
        peak = _polished(target, peak)
        if not len(folds) or (peak.level and not _near_fold(peak, folds)):
            return _on_folds(peak, folds)
    point, rest = _on_folds(peak, folds).point, ~np.isin(np.arange(len(start)), folds) & ~held
    point[folds] = np.clip(point[folds], 0.05, np.pi / 2 - 0.05)  # At an end the slope is zero, peak or not.
    basis = np.hstack([_factor(peak.basis, rest), 0.05 * np.eye(len(start))[:, folds]])
    return _polished(_Folded(target, folds), peak._replace(point=point, basis=basis))


def _near_fold(peak: Peak, folds: np.ndarray) -> bool:
    return bool(np.any(np.linalg.norm(peak.basis[folds], axis=1) > 1))


def _polished(surface: Surface, rough: Peak) -> Peak:
    fine = peak_of(surface, rough.point, rough.basis, 0.002, 1e-8, 100)
    return fine._replace(steps=rough.steps + fine.steps)


def _on_folds(peak: Peak, folds: np.ndarray) -> Peak:
    point, basis = peak.point.copy(), peak.basis.copy()
    point[folds] = np.arctan(np.exp(point[folds] / 2))
    basis[folds] *= np.sin(2 * point[folds, None]) / 4
    return peak._replace(point=point, basis=basis)


def _factor(basis: np.ndarray, kept: np.ndarray) -> np.ndarray:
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
        point = trials[(heights := target.heights(trials)).argmax()]
    return Peak(point, heights.max(), basis, _ROUNDS, True)


def _is_flat(peak: Peak) -> np.ndarray:
    return np.linalg.norm(peak.basis, axis=1) > _FLAT


def _runs_away(target: Target, guess: np.ndarray, part: _Part, lower: np.ndarray) -> bool:
    """Whether a flat direction ends at infinity, rather than at a parameter's zero, where its effects mean nothing."""
    last, floored = _Folded(target, part.folds).evaluate(part.peak.point[None])[1], lower > -np.inf
    ratios = np.log((flatten(last) - lower) / (_scalars(target, guess[None])[0] - lower))[floored]
    # A coordinate is an effect's if it moves an unbounded scalar at the same rate everywhere.
    flat = _is_flat(part.peak)
    here, there = (_slopes(target, x)[:, ~floored] for x in (guess, np.where(flat, guess + 1, guess)))
    effects = (np.isclose(here, there, rtol=1e-3, atol=0) & (here != 0)).any(axis=1)
    return bool(np.any(ratios > _RUN_OFF) or (np.any(flat & effects) and np.all(ratios > -_RUN_OFF)))


def _maximum(model: Model, place: int, target: Target) -> tuple[_Part, Finding | None]:
    guess, basis = target.first_guess()
    named = target.parameters(target.evaluate(guess[None])[1], np.random.default_rng(0))
    lower, upper = np.repeat([model.parameters[name].support for name in named], [x.size for x in named.values()], 0).T
    if model.is_smooth:
        folds = _folds(target, guess, lower, upper)
        part = _Part(_climb(target, guess, basis, folds), folds)
    else:
        part = _Part(_search(target, model.targets()[place]), np.zeros(0, dtype=int))
    if _is_flat(part.peak).any():
        if _runs_away(target, guess, part, lower):
            return part, Finding(NO_MAXIMUM, _ENDLESS)
        return part, Finding(BOUNDARY, "The estimate is on the boundary: a parameter is at the end of its range.")
    if not (part.peak.level and part.peak.promise < 1e-3):
        return part, Finding(NOT_CONVERGED, "The search ended where the likelihood still slopes. Use a Bayesian fit.")
    return part, None


class _Joint:
    """The parts side by side, on one vector of coordinates."""

    def __init__(self, model: Model, targets: Sequence[Target], parts: Sequence[_Part]) -> None:
        self._model, self._parts = model, [_Folded(each, part.folds) for each, part in zip(targets, parts, strict=True)]
        self.point = np.concatenate([part.peak.point for part in parts])
        self.basis = block_diag(*(part.peak.basis for part in parts))
        self._starts, self.free = np.cumsum([0, *(len(part.peak.point) for part in parts)]), self.basis.any(axis=1)
        self.folds = np.concatenate([start + part.folds for start, part in zip(self._starts, parts, strict=False)])
        supports = {name: each.support for name, each in model.parameters.items()}
        self.lower, self.upper = np.transpose([supports.get(name, POSITIVE) for name in components(model).values()])

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, Values]:
        pieces = zip(self._parts, np.hsplit(points, self._starts[1:-1]), strict=True)
        heights, parts = zip(*(part.evaluate(x) for part, x in pieces), strict=True)
        values = self._model.joined(list(parts))
        return np.sum(heights, axis=0), {name: values[name] for name in self._model.dims}

    def scalars(self, points: np.ndarray) -> np.ndarray:
        return flatten(self.evaluate(points)[1], (len(points),))

    def folded(self) -> np.ndarray:
        """Which of the scalars each fold is of."""
        points = np.tile(self.point, (len(self.folds) + 1, 1))
        points[:, self.folds] = 0.7 + 0.1 * np.eye(len(points), len(self.folds), -1)
        found = self.scalars(points)
        return found[1:] != found[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum(Estimate):
    """It keeps the model rather than its compiled targets, so that it can be sent to another process."""

    model: Model
    parts: tuple[_Part, ...]

    def _joint(self) -> _Joint:
        return _Joint(self.model, self.model.targets(priors=False), self.parts)

    @np.errstate(all="ignore")
    def errors(self) -> Errors:
        """What moves along a flat direction has none. On a fold the slope may be zero, so the second order counts."""
        joint = self._joint()
        se, folded = delta_method(joint.scalars, joint.point, joint.basis), joint.folded()
        bends = 2 * np.cos(2 * joint.point[joint.folds]) * np.sum(joint.basis[joint.folds] ** 2, axis=1)
        se = np.hypot(se, np.where(folded.any(axis=0), bends @ folded * (joint.upper - joint.lower), 0) / np.sqrt(2))
        positive = (joint.lower == 0) & ~folded.any(axis=0)
        return Errors(np.where(positive & (se > _FLAT * flatten(self.values)), np.nan, se), positive)

    @np.errstate(all="ignore")
    def normal_approximation(self, count: int, rng: np.random.Generator) -> Values:
        if self.status in (NOT_CONVERGED, NO_MAXIMUM) or any(_is_flat(part.peak).any() for part in self.parts):
            return super().normal_approximation(count, rng)
        joint = self._joint()
        factor = _factor(joint.basis, joint.free)
        return joint.evaluate(joint.point + rng.standard_normal((count, factor.shape[1])) @ factor.T)[1]

    def profiles(self) -> list[Profile]:
        """On coordinates that the information makes round, but for the folds, which become the sides of a box."""
        joint = self._joint()
        if not self.model.is_smooth or (self.model.terms and joint.basis.shape[1] > _MOST_PROFILED):
            return []
        factor = _factor(joint.basis, joint.free & ~np.isin(np.arange(len(joint.point)), joint.folds))
        size, shares = factor.shape[1], np.sin(joint.point[joint.folds]) ** 2

        def evaluate(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = joint.point + u[:, :size] @ factor.T
            points[:, joint.folds] = np.arcsin(np.sqrt(u[:, size:]))
            heights, values = joint.evaluate(points)
            return heights, flatten(values, (len(u),))

        lower, upper = np.r_[[-FAR] * size, 0 * shares + 1e-9], np.r_[[FAR] * size, 0 * shares + 1 - 1e-9]
        peak = np.clip(np.r_[np.zeros(size), shares], lower, upper)
        return [Profile(evaluate, np.arange(len(joint.lower)), peak[None], np.arange(len(peak)), lower, upper)]


@np.errstate(all="ignore")
def maximise(model: Model) -> Maximum:
    """The maximum of the likelihood, or the finding that there is none."""
    targets = model.targets(priors=False)
    parts, found = zip(*(_maximum(model, *each) for each in enumerate(targets)), strict=True)
    joint, findings = _Joint(model, targets, parts), list(dict.fromkeys(filter(None, found)))
    values = {name: x[0] for name, x in joint.evaluate(joint.point[None])[1].items()}
    for label, x, folded, *ends in zip(
        components(model), flatten(values), joint.folded().sum(axis=0), joint.lower, joint.upper, strict=True
    ):
        for end in (end for end in ends if folded and abs(x - end) < 1e-6):
            findings.insert(0, Finding(BOUNDARY, f"The estimate is on the boundary: {label} is {end:g}."))
    height, steps = sum(part.peak.height for part in parts), sum(part.peak.steps for part in parts)
    return Maximum(values, height, steps, tuple(findings), (_JUMPS,) * (not model.is_smooth), model=model, parts=parts)
