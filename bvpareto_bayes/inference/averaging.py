"""The average of several models by their evidence, as one ordinary posterior.

The work on each alternative is in proportion to its weight. Its mode shows whether it has any; importance sampling
then gives its evidence, and it is sampled only as often as a draw chooses it.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bvpareto_bayes.errors import InputError, MethodError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.model import CHOICE, Model, Run
from bvpareto_bayes.numerics.peaks import Peak, Separable, peak_of
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import FREEDOM, Weights, fit_proposal
from bvpareto_bayes.samplers.proposals import FIRST, Proposals
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import threaded

_NEGLIGIBLE = 9.0
"""How far below the best a log evidence may be, by Laplace's approximation, and still be worked out."""

_MOST = 8000
_ERROR = 0.012
"""The standard error to aim at in a log evidence, times the root of ``w (1 - w)`` for its weight ``w``."""

_DOUBT = 0.01
"""The standard error of a weight that is worth a warning."""

_GOOD = 0.45
"""The efficiency of proposals that need no more fitting."""

_POOR, _SLIGHT = 0.1, 0.02
"""The efficiency of proposals below which a sampler must tune itself, unless the weight is so slight."""

_STUCK = 0.01
"""The share of all the draws that one proposal must not take."""

_SHORTEST = 100
_HOPELESS = 4
"""Draws that must be further apart than this have proposals that are poorer than they seem."""


@dataclass(eq=False)
class _Alternative:
    """The kernel has no density for a ``foreign`` prior, which is PyMC's, so the ``target`` takes the default there."""

    model: Model
    rng: np.random.Generator
    log_evidence: float = -np.inf
    failure: str = ""
    weights: Weights | None = None
    proposals: Proposals | None = None
    foreign: prior_sets.PriorSet = field(default_factory=dict)
    """The defaults that stand in."""
    target: Target = field(init=False)
    mode: Peak = field(init=False)

    def attempt(self, step: Callable[..., Any], *arguments: object) -> Any:
        """What one of its steps gives. If that fails, the alternative is left out."""
        try:
            with np.errstate(all="ignore"):
                found = step(self, *arguments)
            if not np.isfinite(self.log_evidence):
                raise MethodError("Its posterior is zero or undefined wherever it was tried.")
        except (InputError, MethodError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.failure, self.log_evidence = str(error) or type(error).__name__, -np.inf
            return None
        return found

    def climb(self, near: Target | None) -> None:
        """Find the mode, and Laplace's approximation to the evidence."""
        model = self.model
        names = [name for name in model.parameters if not prior_sets.is_builtin({name: model.priors[name]})]
        if names:
            self.foreign = {name: model.with_priors().priors[name] for name in names}
            model = replace(model, priors={**model.priors, **self.foreign})  # type: ignore[type-var]
        self.target = target = model.targets()[0]
        rough = peak_of(Separable(target), *_carried(near, target), 1.0, 0.3, 12) if near else None
        self.mode = rough if rough and rough.level else target.peak
        self.log_evidence = self.mode.height + np.linalg.slogdet(np.sqrt(2 * np.pi) * self.mode.basis)[1]

    def propose(self, weight: float) -> None:
        """The more weight it seems to have, the more efficient its proposals are worth making."""
        if (mode := peak_of(self.target, self.mode.point, self.mode.basis, 1.0, 0.3, 12)).level:
            self.target.peak = mode
        self.proposals = Proposals.about_mode(self.target, np.clip(3 * weight, 1.5 * _POOR, _GOOD), self.rng)
        if self.proposals.efficiency:
            self.log_evidence = self.proposals.log_evidence

    def improved(self, weight: float, settings: Settings) -> Proposals:
        """Proposals with heavier tails; or from a pilot run, if those are too poor or the fit is a long one."""
        self.proposals = Proposals.about_mode(self.target, _GOOD, self.rng, FREEDOM)
        if self.proposals.efficiency < 2 * _POOR * weight or (settings.thin or 1) > 1:
            brief = replace(settings, tune=min(settings.tune, 400), progressbar=False)
            self.proposals = Proposals(self.target, fit_proposal(self.target, brief, self.rng), FIRST, self.rng)
        return self.proposals

    def weigh(self, weight: float, settings: Settings) -> None:
        """An improper prior's factor is the same in every alternative. Done again, it takes more care."""
        found, stake, again = self.proposals, max(weight * (1 - weight), 1e-9), self.weights is not None
        assert found is not None
        if again or (found.efficiency < _POOR and stake > _SLIGHT / 4):
            found = self.improved(weight, settings)
        needed = (1 / max(found.efficiency, 0.01) - 1) * stake / _ERROR**2
        found.extend(int(np.clip(needed, _MOST // 2 if self.foreign or again else 0, _MOST)) * (settings.thin or 1))
        log_weights = found.log_weights.copy()
        for name, usual in self.foreign.items():
            from bvpareto_bayes.models.building import log_density

            x, support = self.target.parameters(found.outputs, self.rng)[name], self.model.parameters[name].support
            flat = x.reshape(len(x), -1)
            log_weights += log_density(name, self.model.priors[name], support, flat if x.ndim > 1 else x)
            log_weights -= prior_sets.log_density(usual, support, flat)
        self.weights = Weights.of(np.fmax(log_weights, -np.inf))
        self.log_evidence = self.weights.log_evidence

    def complaint(self, weight: float) -> str | None:
        """Of its evidence, if that is so poorly known as to leave its weight in doubt."""
        return (
            self.weights.complaint() if self.weights and weight * (1 - weight) * self.weights.error > _DOUBT else None
        )

    def draws(self, count: int, weight: float, settings: Settings, run: Run) -> Draws:
        """So many for each chain: from its proposals, or if they are poor by a sampler that tunes itself."""
        if self.proposals is None:
            self.propose(weight)
        found, thin = self.proposals, settings.thin or 1
        assert found is not None
        for last in (False, True) if settings.method == "collapsed" and thin <= _HOPELESS else ():
            for _ in range(2):  # More points may show a lower efficiency.
                found.extend(settings.chains * math.ceil(count * thin * 1.3 / max(found.efficiency, _POOR)))
            if found.efficiency and weight * found.largest_share < _STUCK:
                return found.chain(settings.chains, count)
            found = found if last else self.improved(weight, settings)
        count, tune = min(max(count, _SHORTEST), settings.draws), round(settings.tune * np.clip(2 * weight, 0.3, 1))
        draws = run(self.model, replace(settings, draws=count, tune=tune), self.rng)
        draws.trouble = diagnostics.verdict(self.model.scalars(draws.posterior), weight) if weight > _SLIGHT else ""
        return draws


def _carried(near: Target, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """A point and a basis for a target, from the mode of one whose parameters it shares."""
    guess, basis = target.first_guess()
    points = near.peak.point + 0.1 * np.vstack([np.zeros(near.dimension), near.peak.basis.T])
    own = target.values(np.tile(guess, (len(points), 1)))
    moved = target.encode(own | {name: x for name, x in near.values(points).items() if name in own})
    columns = (moved[1:] - moved[0]).T / 0.1
    columns = np.hstack([columns, basis[:, np.abs(columns).sum(axis=1) < 1e-9]])
    if not (np.isfinite(columns).all() and np.isfinite(target.heights(moved[:1])[0])):
        return guess, basis
    return moved[0], np.transpose(np.linalg.qr(columns.T, mode="r"))


def _weights(parts: list[_Alternative]) -> dict[_Alternative, float]:
    logs = np.array([part.log_evidence for part in parts])
    if not np.isfinite(logs).any():
        raise MethodError(f"No family could be fitted. Under {parts[0].model.name}: {parts[0].failure}")
    return dict(zip(parts, np.exp(logs - np.logaddexp.reduce(logs)).tolist(), strict=True))


def _weighed(model: Model, settings: Settings, rng: np.random.Generator) -> list[_Alternative]:
    first, *others = parts = [_Alternative(each, rng.spawn(1)[0]) for each in model.alternatives()]
    first.attempt(_Alternative.climb, None)
    near = None if first.failure or not first.target.peak.level else first.target
    list(threaded(lambda part: part.attempt(_Alternative.climb, near), others, "Fitting the families", len(parts)))
    levels = {part: part.mode.level for part in parts if not part.failure}
    best = max((part.log_evidence for part, level in levels.items() if level), default=-np.inf)
    jobs = [
        part for part, level in levels.items() if part.foreign or part.log_evidence > best - _NEGLIGIBLE * (2 - level)
    ]
    weights = _weights(parts)
    list(
        threaded(
            lambda part: part.attempt(_Alternative.propose, weights[part]), jobs, "Weighing the families", len(parts)
        )
    )
    for again in (False, True):
        weights = _weights(parts)
        for part in jobs:
            if not part.failure and (not again or part.complaint(weights[part])):
                part.attempt(_Alternative.weigh, weights[part], settings)
    return parts


def averaged(model: Model, settings: Settings, rng: np.random.Generator, run: Run) -> Draws:
    """Each draw takes its alternative at random, by their evidence. ``run`` samples one, where that is needed."""
    parts = _weighed(model, settings, rng)
    while True:  # They are chosen again if any fails.
        weights = _weights(parts)
        chosen = rng.choice(len(parts), (settings.chains, settings.draws), p=list(weights.values()))
        fits = {
            k: parts[k].attempt(
                _Alternative.draws, int(np.sum(chosen == k, axis=1).max()), weights[parts[k]], settings, run
            )
            for k in np.unique(chosen).tolist()
        }
        if all(fits.values()):
            break

    found = mixed(model, chosen, fits, list(weights.values()))
    # Mixing the draws would hide an alternative that has not converged.
    troubles = [f"Under {parts[k].model.name}: {fit.trouble}" for k, fit in fits.items() if fit.trouble]
    troubles = troubles or [diagnostics.verdict(model.scalars(found.posterior)) or ""]
    troubles += [f"Under {part.model.name}: {part.complaint(w)}" for part, w in weights.items() if part.complaint(w)]
    found.trouble, found.attrs["thin"] = " ".join(troubles).strip(), settings.thin or 1
    found.notes = tuple(
        f"The family {part.model.name} is left out of the average. {part.failure}" for part in parts if part.failure
    )
    return found


def mixed(model: Model, chosen: np.ndarray, fits: dict[int, Draws], weights: list[float]) -> Draws:
    """Each chain takes its next draw from the fit of the alternative that was ``chosen``."""
    arrays = {name: np.full(chosen.shape, np.nan) for name in model.occasional()}
    for k, fit in fits.items():
        own = chosen == k
        places = np.nonzero(own)[0], np.cumsum(own, axis=1)[own] - 1
        for name, x in (fit.posterior | fit.statistics).items():
            if name not in arrays:
                arrays[name] = np.full(own.shape + x.shape[2:], np.nan if x.dtype.kind == "f" else 0, x.dtype)
            arrays[name][own] = x[places]
    posterior = {name: arrays[name] for name in model.parameters} | {CHOICE: chosen}
    statistics = {name: arrays[name] for name in (*fit.statistics, *model.occasional())}
    shares = {each.name: weight for each, weight in zip(model.alternatives(), weights, strict=True)}
    attrs = {"model_probabilities": json.dumps(shares)} if len(shares) > 1 else {}
    return Draws(posterior, statistics, attrs, fit.approximation)
