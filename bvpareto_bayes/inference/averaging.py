"""The average of several models by their evidence, as one ordinary posterior.

The work on each alternative is in proportion to its weight. Its peak shows whether it has any; importance sampling
then gives its evidence, and it is sampled only as often as a draw chooses it.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bvpareto_bayes.errors import InputError, MethodError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.model import CHOICE, Model, Run, occasional, scalars
from bvpareto_bayes.numerics.peaks import peak_of
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import Weights, fit_proposal
from bvpareto_bayes.samplers.independent import Proposals, laplace
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.threads import threaded, using

_NEGLIGIBLE = 9.0
"""How far below the best a log evidence may be, by Laplace's approximation, and still be worked out."""

_FIRST, _MOST = 600, 8000
_ERROR = 0.012
"""The standard error to aim at in a log evidence, times the root of ``w (1 - w)`` for its weight ``w``."""

_DOUBT = 0.01
"""The standard error of a weight that is worth a warning."""

_POOR, _SLIGHT = 0.1, 0.02
"""The efficiency of proposals below which a sampler must tune itself, unless the weight is so slight."""

_EFFORTS = (1, 3, 4)
"""How much further apart the draws are made, in turn, while they fail the diagnostics."""

_SHORTEST = 100
_FAULTS = (InputError, MethodError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(eq=False)
class _Part:
    """One alternative. The kernel has no density for a PyMC prior, so its ``target`` takes the default there."""

    model: Model
    rng: np.random.Generator
    target: Target = None  # type: ignore[assignment]
    proposals: Proposals | None = None
    log_evidence: float = -np.inf
    failure: str = ""
    weights: Weights | None = None

    @property
    def foreign(self) -> prior_sets.PriorSet:
        own = {name: self.model.priors[name] for name in self.model.parameters}
        return {name: group for name, group in own.items() if not prior_sets.is_builtin({name: group})}

    def attempt(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            with np.errstate(all="ignore"):
                step(self, *arguments)
            if not np.isfinite(self.log_evidence):
                raise MethodError("Its posterior is zero or undefined wherever it was tried.")
        except _FAULTS as error:
            self.failure, self.log_evidence = str(error) or type(error).__name__, -np.inf

    def climb(self, near: "Target | None") -> None:
        usual = {name: self.model.with_priors().priors[name] for name in self.foreign}
        priors = {**self.model.priors, **usual}
        (self.target,) = (replace(self.model, priors=priors) if usual else self.model).targets()  # type: ignore[type-var]
        with suppress(np.linalg.LinAlgError):
            if near is not None and (peak := peak_of(self.target, *_carried(near, self.target), 1.0, 0.3, 12)).level:
                self.target.peak = peak
        self.log_evidence = laplace(self.target.peak)

    def propose(self) -> None:
        self.proposals = Proposals.about_peak(self.target, max(_FIRST, 20 * self.target.dimension), self.rng)
        self.log_evidence = self.proposals.log_evidence if self.proposals.efficiency else self.log_evidence

    def weigh(self, weight: float, settings: Settings, again: bool = False) -> None:
        """An improper prior's factor is the same in every alternative. Done ``again``, it spares no work."""
        assert self.proposals is not None
        stake = max(weight * (1 - weight), 1e-9)
        if again or (self.proposals.efficiency < _POOR and stake > _SLIGHT / 4):
            brief = replace(settings, tune=min(settings.tune, 400), cores=1, progressbar=False)
            self.proposals = Proposals(self.target, fit_proposal(self.target, brief, self.rng), self.rng)
            self.proposals.extend(_FIRST)
        needed = (1 / max(self.proposals.efficiency, 0.01) - 1) * stake / _ERROR**2
        self.proposals.extend(_MOST if again else _MOST // 2 if self.foreign else int(min(needed, _MOST)))
        self.weights = Weights.of(self.proposals.log_weights + self._foreign_change())
        self.log_evidence = self.weights.log_evidence

    def complaint(self, weight: float) -> str | None:
        """Of its evidence, if that is so poorly known as to leave its weight in doubt."""
        matters = self.weights is not None and weight * (1 - weight) * self.weights.error > _DOUBT
        return self.weights.complaint() if self.weights is not None and matters else None

    def _foreign_change(self) -> np.ndarray | float:
        assert self.proposals is not None
        change: np.ndarray | float = 0.0
        for name, group in self.foreign.items():
            from bvpareto_bayes.models.building import log_density

            x = self.target.parameters(np.concatenate(self.proposals.outputs), self.rng)[name]
            support, usual = self.model.parameters[name].support, self.model.with_priors().priors[name]
            x = x.reshape(len(x), -1) if x.ndim > 1 else x
            change += log_density(name, group, support, x) - prior_sets.log_density(
                usual, support, x.reshape(len(x), -1)
            )
        return np.where(self.proposals.log_weights > -np.inf, change, 0.0)

    def draws(self, count: int, weight: float, effort: int, settings: Settings, run: Run) -> Draws:
        """So many for each chain. At the last of the `_EFFORTS`, the sampler tunes itself."""
        tuned = weight > _SLIGHT and (effort == _EFFORTS[-1] or not self.proposals or self.proposals.efficiency < _POOR)
        if self.proposals is not None and settings.method == "collapsed" and not tuned:
            for _ in range(2):  # More points may show a lower efficiency.
                spacing = (
                    min(1.3 / max(self.proposals.efficiency, 0.01), 1.3 / _POOR) * (settings.thin or 1) * min(effort, 3)
                )
                self.proposals.extend(settings.chains * int(np.ceil(count * spacing)))
            return self.proposals.chain(settings.chains, count)
        count, tune = min(max(count, _SHORTEST), settings.draws), round(settings.tune * np.clip(2 * weight, 0.3, 1))
        found = run(
            self.model,
            replace(
                settings,
                draws=count,
                tune=tune,
                thin=settings.thin or (2 if effort > 1 and settings.method == "collapsed" else None),
            ),
            self.rng,
        )
        found.trouble = diagnostics.verdict(scalars(self.model, found.posterior), weight) if weight > _SLIGHT else ""
        return found


def _carried(near: Target, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """A point and a basis for a target, from the peak of one whose parameters it shares."""
    rng, (guess, basis) = np.random.default_rng(0), target.first_guess()
    points = near.peak.point + 0.1 * np.vstack([np.zeros(near.dimension), near.peak.basis.T])
    own = target.parameters(target.evaluate(np.tile(guess, (len(points), 1)))[1], rng)
    moved = target.encode(
        own | {name: x for name, x in near.parameters(near.evaluate(points)[1], rng).items() if name in own}
    )
    columns = (moved[1:] - moved[0]).T / 0.1
    columns = np.hstack([columns, basis[:, np.abs(columns).sum(axis=1) < 1e-9]])
    if not (np.isfinite(columns).all() and np.isfinite(target.heights(moved[:1])[0])):
        return guess, basis
    return moved[0], np.linalg.cholesky(columns @ columns.T)


def _weights(parts: list[_Part]) -> np.ndarray:
    logs = np.array([part.log_evidence for part in parts])
    if not np.isfinite(logs).any():
        raise MethodError(f"No family could be fitted. Under {parts[0].model.name}: {parts[0].failure}")
    return np.exp(logs - np.logaddexp.reduce(logs))


def _weighed(model: Model, settings: Settings, rng: np.random.Generator) -> list[_Part]:
    parts = list(map(_Part, alternatives := model.alternatives(), rng.spawn(len(alternatives))))
    (first := parts[0]).attempt(_Part.climb, None)
    near = None if first.failure or not first.target.peak.level else first.target
    list(threaded(lambda part: part.attempt(_Part.climb, near), parts[1:], "Fitting the families"))
    best = max((part.log_evidence for part in parts if not part.failure and part.target.peak.level), default=-np.inf)
    contending = [
        part
        for part in parts
        if not part.failure
        and (part.log_evidence > best - _NEGLIGIBLE * (1 + (not part.target.peak.level)) or part.foreign)
    ]
    list(threaded(lambda part: part.attempt(_Part.propose), contending, "Weighing the families"))
    jobs = [
        (part, weight)
        for part, weight in zip(parts, _weights(parts), strict=True)
        if part.proposals and not part.failure
    ]
    with using(1 if any(part.foreign for part in parts) else None):
        list(threaded(lambda job: job[0].attempt(_Part.weigh, job[1], settings), jobs, "Weighing the families"))
        jobs = [(part, weight) for part, weight in zip(parts, _weights(parts), strict=True) if part.complaint(weight)]
        list(threaded(lambda job: job[0].attempt(_Part.weigh, job[1], settings, True), jobs, "Weighing again"))
    return parts


def averaged(model: Model, settings: Settings, rng: np.random.Generator, run: Run) -> Draws:
    """Each draw takes its alternative at random, by their evidence. ``run`` samples one, where that is needed."""
    with using(settings.cores, settings.progressbar):
        parts = _weighed(model, settings, rng)
    could_pass = settings.method == "collapsed" and settings.chains * settings.draws >= 5 * diagnostics.GOOD_ESS
    for effort in _EFFORTS if could_pass else _EFFORTS[:1]:
        found, mixing = _mixed(model, parts, *_sampled(parts, effort, settings, rng, run))
        if mixing:
            break
    found.attrs |= {"thin": settings.thin} if settings.thin else {}
    return found


def _sampled(
    parts: list[_Part], effort: int, settings: Settings, rng: np.random.Generator, run: Run
) -> tuple[np.ndarray, dict[int, Draws]]:
    """Each draw's alternative, and enough draws of each. They are chosen again if any fails."""
    for _ in range(len(parts) + 1):
        weights, fits = _weights(parts), dict[int, Draws]()
        chosen = rng.choice(len(parts), (settings.chains, settings.draws), p=weights / weights.sum())
        for k in (needed := np.unique(chosen).tolist()):
            job = int(np.sum(chosen == k, axis=1).max()), weights[k], effort, settings, run
            parts[k].attempt(lambda part, fits=fits, k=k, job=job: fits.update({k: part.draws(*job)}))
        if len(fits) == len(needed):
            break
    return chosen, fits


def _mixed(model: Model, parts: list[_Part], chosen: np.ndarray, fits: dict[int, Draws]) -> tuple[Draws, bool]:
    """One posterior, and whether its chains have mixed."""

    def mixed(arrays: dict[int, np.ndarray]) -> np.ndarray:
        shape, kind = next(((x.shape[2:], x.dtype) for x in arrays.values()), ((), float))
        found = (
            np.full((*chosen.shape, *shape), np.nan)
            if arrays.keys() != fits.keys()
            else np.empty((*chosen.shape, *shape), kind)
        )
        for k, x in arrays.items():
            found[chosen == k] = x[np.nonzero(chosen == k)[0], (np.cumsum(chosen == k, axis=1) - 1)[chosen == k]]
        return found

    posterior = {
        name: mixed({k: fit.posterior[name] for k, fit in fits.items() if name in fit.posterior})
        for name in (*model.parameters, *occasional(model))
    }
    first = next(iter(fits.values()))
    statistics = {name: mixed({k: fit.statistics[name] for k, fit in fits.items()}) for name in first.statistics}
    statistics |= {name: posterior.pop(name) for name in occasional(model)}
    # Mixing the draws would hide an alternative that has not converged.
    troubles = [f"Under {parts[k].model.name}: {fit.trouble}" for k, fit in fits.items() if fit.trouble]
    troubles = troubles or list(filter(None, [diagnostics.verdict(scalars(model, posterior))]))
    weights = {part.model.name: w for part, w in zip(parts, _weights(parts).tolist(), strict=True)}
    doubts = [f"Under {x.model.name}: {why}" for x in parts if (why := x.complaint(weights[x.model.name]))]
    notes = tuple(
        f"The family {part.model.name} is left out of the average. {part.failure}" for part in parts if part.failure
    )
    attrs, trouble = {"model_probabilities": json.dumps(weights)}, " ".join(troubles + doubts)
    return Draws(posterior | {CHOICE: chosen}, statistics, attrs, first.approximation, trouble, notes), not troubles
