"""The maximum likelihood of a model with covariates, and its observed information."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.estimate import BOUNDARY, NO_MAXIMUM, NOT_CONVERGED, Errors, Estimate, Finding
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.models.patches import FAR, Patch
from bvpareto_bayes.models.regression.target import RegressionTarget
from bvpareto_bayes.numerics.peaks import Peak, peak_of
from bvpareto_bayes.samplers.collapsed import run_chains
from bvpareto_bayes.samplers.settings import Settings

if TYPE_CHECKING:
    from bvpareto_bayes.models.regression.model import Regression

_AT_EDGE = -14.0
_FLAT, _FAR = 5.0, 7.0
"""On a coordinate: a standard error that says nothing, and a distance from the first guess that no maximum has."""

_MOST_PROFILED = 40
_ROUNDS = 150
_JUMPS = (
    "The likelihood jumps, so this is the best point that was found, and its errors are the posterior's under the "
    "default priors. A Bayesian fit is exact."
)


@dataclass(frozen=True, eq=False)
class _Climbed(Estimate):
    peaks: tuple[Peak, ...] = ()


def _free(target: RegressionTarget, basis: np.ndarray) -> np.ndarray:
    """A basis that leaves the edges where they are."""
    edges = list(target.own.edges)
    return np.delete(np.where(np.isin(np.arange(len(basis)), edges)[:, None], 0.0, basis), edges, axis=1)


def _climb(target: RegressionTarget, start: np.ndarray, basis: np.ndarray) -> Peak:
    if not target.model.is_smooth:
        return _search(target)
    point = start.copy()
    point[list(target.own.edges)] = _AT_EDGE
    rough = peak_of(target.heights, point, _free(target, basis), 1.0, 0.05, 20)
    fine = peak_of(target.heights, rough.point, rough.basis, 0.002, 1e-8, 100)
    return fine._replace(steps=rough.steps + fine.steps)


def _search(target: RegressionTarget) -> Peak:
    """A likelihood that jumps has no curvature, so the posterior gives the shape, and the point to start from."""
    rng, edges, (posterior,) = np.random.default_rng(0), list(target.own.edges), target.model.targets()
    settings = Settings.of(draws=500, tune=500, cores=1, random_seed=0, progressbar=False)
    draws = run_chains(posterior, settings, rng)[0].coordinates.reshape(-1, target.dimension)
    draws[:, edges], free = _AT_EDGE, np.delete(np.arange(target.dimension), edges)
    basis = np.eye(target.dimension)[:, free] @ np.linalg.cholesky(np.cov(draws[:, free].T))
    point = draws[target.heights(draws).argmax()]
    for reach in np.geomspace(0.4, 0.002, _ROUNDS):
        trials = np.vstack([point, point + reach * rng.standard_normal((10 * len(point), len(free))) @ basis.T])
        point = trials[(heights := target.heights(trials)).argmax()]
    return Peak(point, heights.max(), basis, _ROUNDS, True)


def _named(model: "Regression", targets: list[RegressionTarget], outputs: Sequence[np.ndarray]) -> Values:
    rng = np.random.default_rng(0)
    return model.joined([each.parameters(own, rng) for each, own in zip(targets, outputs, strict=True)])


def _values(model: "Regression", targets: list[RegressionTarget], points: list[np.ndarray]) -> Values:
    return _named(model, targets, [each.evaluate(x)[1] for each, x in zip(targets, points, strict=True)])


def _flat(model: "Regression", values: Values) -> np.ndarray:
    return flatten({name: values[name] for name in model.dims}, (len(values[next(iter(values))]),))


@np.errstate(all="ignore")
def maximise(model: "Regression") -> Estimate:
    targets, findings = list(model.targets(priors=False)), []
    peaks = []
    for target in targets:
        guess, basis = target.first_guess()
        peaks.append(peak := _climb(target, guess, basis))
        flat, moved = np.linalg.norm(peak.basis, axis=1) > _FLAT, peak.point - guess
        of_effect = np.arange(len(flat)) >= target.own.target.dimension
        if np.any(flat & (of_effect | (moved > _FAR))) and _runs_away(target, guess, peak, of_effect & flat):
            message = "a scale or an effect grows without end. Use fewer terms, or a Bayesian fit."
            findings.append(Finding(NO_MAXIMUM, f"The likelihood has no maximum: {message}"))
        elif flat.any():
            findings.append(
                Finding(BOUNDARY, "The estimate is on the boundary: a parameter is at the end of its range.")
            )
        elif not peak.level:
            findings.append(
                Finding(NOT_CONVERGED, "The search ended where the likelihood still slopes. Use a Bayesian fit.")
            )
    found = _values(model, targets, [peak.point[None] for peak in peaks])
    return _Climbed(
        {name: found[name][0] for name in model.dims if name in found},
        sum(peak.height for peak in peaks),
        sum(peak.steps for peak in peaks),
        tuple(dict.fromkeys(findings)),
        (_JUMPS,) * (not model.is_smooth),
        peaks=tuple(peaks),
    )


def _runs_away(target: RegressionTarget, guess: np.ndarray, peak: Peak, flat_effects: np.ndarray) -> bool:
    """Whether a flat direction ends at infinity, rather than at a parameter's zero, where its effects mean nothing."""
    first, last = (
        target.parameters(target.evaluate(x[None])[1], np.random.default_rng(0)) for x in (guess, peak.point)
    )
    ratios = np.concatenate(
        [
            np.ravel(np.log(last[name] / first[name]))
            for name, each in target.model.base.parameters.items()
            if each.support.lower == 0
        ]
    )
    return bool(ratios.max() > _FAR or (flat_effects.any() and ratios.min() > -_FAR))


def _about(model: "Regression", estimate: Estimate) -> tuple[list[RegressionTarget], tuple[Peak, ...]]:
    assert isinstance(estimate, _Climbed)
    return list(model.targets(priors=False)), estimate.peaks


def patches(model: "Regression", estimate: Estimate) -> list[Patch]:
    """On coordinates that the information makes round; none where the likelihood jumps, or for very many effects."""
    targets, peaks = _about(model, estimate)
    stops = np.cumsum([peak.basis.shape[1] for peak in peaks])
    if not model.is_smooth or stops[-1] > _MOST_PROFILED:
        return []

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = [peak.point + u @ peak.basis.T for peak, u in zip(peaks, np.hsplit(points, stops[:-1]), strict=True)]
        heights, outputs = zip(*(each.evaluate(x) for each, x in zip(targets, moved, strict=True)), strict=True)
        return np.sum(heights, axis=0), _flat(model, _named(model, targets, outputs))

    free, reach = np.arange(stops[-1]), np.full(stops[-1], FAR)
    return [Patch(evaluate, np.arange(len(model.components)), np.zeros((1, len(free))), free, -reach, reach)]


@np.errstate(all="ignore")
def scatter(model: "Regression", estimate: Estimate, count: int, rng: np.random.Generator) -> Values:
    targets, peaks = _about(model, estimate)
    points = [peak.point + rng.standard_normal((count, peak.basis.shape[1])) @ peak.basis.T for peak in peaks]
    found = _values(model, targets, points)
    return found if not estimate.findings else {name: x * np.nan for name, x in found.items()}


@np.errstate(all="ignore")
def standard_errors(model: "Regression", estimate: Estimate) -> Errors:
    """By the delta method. What moves along a flat direction has none."""
    (targets, peaks), step = _about(model, estimate), 1e-3
    up, down = (
        _flat(model, _values(model, targets, [peak.point + sign * step * peak.basis.T for peak in peaks]))
        for sign in (1, -1)
    )
    se, centre = np.linalg.norm(up - down, axis=0) / (2 * step), flatten(estimate.values)
    positive = np.array(
        [
            name not in model.parameters or model.parameters[name].support.lower == 0
            for name in model.components.values()
        ]
    )
    return Errors(np.where(positive & (se > _FLAT * centre), np.nan, se), positive)
