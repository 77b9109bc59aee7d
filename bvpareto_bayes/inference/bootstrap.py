"""Bootstrap replicates of an estimator: new samples from the fitted model, or from the rows."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.inference.replication import replicate
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Estimate, Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, flatten
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.parallel import share
from bvpareto_bayes.support.progress import Progress

_CHUNK = 8
_FAR = 100.0


@runtime_checkable
class OwnCensoring(Protocol):
    """A model whose data were censored by a rule of its own."""

    @property
    def can_simulate(self) -> bool:
        """Whether the rule is known, so that it can be repeated on new data."""

    def resampled(self, values: Values, parametric: bool, rng: np.random.Generator) -> Sample:
        """A bootstrap sample: from the law at these values, or from the rows."""


@runtime_checkable
class Guided(Protocol):
    """A model that holds something which it found in its data, and which a bootstrap sample must be given."""

    def for_bootstrap(self, values: Values, parametric: bool) -> Model: ...


def can_simulate(model: Model) -> bool:
    """Whether the way that the data were censored is known, so that it can be repeated on new ones."""
    return model.can_simulate if isinstance(model, OwnCensoring) and not model.terms else not model.sample.marks


def resampled(model: Model, values: Values, parametric: bool, rng: np.random.Generator) -> Model:
    """The same model of a bootstrap sample: from the law at these values, or from the rows."""
    law = model.law({name: value[None] for name, value in values.items()})
    if parametric and model.terms:
        sample = replace(model.sample, values=replicate(model, law, rng).values[0])
    elif isinstance(model, OwnCensoring):
        sample = model.resampled(values, parametric, rng)
    else:
        sample = _joint_rows(model.sample, law if parametric else None, rng)
    return replace(model.for_bootstrap(values, parametric) if isinstance(model, Guided) else model, sample=sample)  # type: ignore[type-var]


def _joint_rows(sample: Sample, law: Law | None, rng: np.random.Generator) -> Sample:
    """New joint rows: from a law of one draw, rounded as the sample was; or with none, from the sample's own."""
    if law is None:
        sample = sample.take(rng.integers(sample.rows, size=sample.rows))
    else:
        sample = replace(sample, values=round_to(law[0].draw((sample.rows,), rng), sample.steps, sample.values[0]))
    varied = all(
        len(np.unique(sample.observed(j) if sample.is_plain else sample.typical[:, j])) > 1
        for j in range(sample.margins)
    )
    if not (varied and np.isfinite(sample.values).all()):
        raise InputError("The replicate has a constant column, or one that overflows.")
    return sample


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """How to make one replicate: from the fitted model if ``parametric``, and with its errors if ``studentised``."""

    model: Model
    estimate: Estimate
    method: str
    stopping: Stopping
    parametric: bool
    studentised: bool

    def run(self, replicates: int, seed: int, cores: int, progressbar: bool) -> np.ndarray:
        """For each replicate: its estimates, their errors, and 1 for those without a maximum or convergence.

        Each has its own seed, so the result is the same whatever ``cores`` is. One that fails is NaN.
        """
        seeds = np.random.SeedSequence(seed).spawn(replicates)
        chunks = [seeds[start : start + _CHUNK] for start in range(0, replicates, _CHUNK)]
        parts = {}
        with Progress("Bootstrap", replicates, progressbar) as progress:
            for i, part in share(self._replicates, chunks, cores):
                parts[i] = part
                progress.advance(len(part))
        return np.concatenate([parts[i] for i in range(len(chunks))])

    @np.errstate(all="ignore")
    def _replicates(self, seeds: list[np.random.SeedSequence]) -> np.ndarray:
        centre = flatten(self.estimate.values)
        results = np.full((len(seeds), 3, len(centre)), np.nan)
        for result, seed in zip(results, seeds, strict=True):
            try:
                model = resampled(self.model, self.estimate.values, self.parametric, np.random.default_rng(seed))
                found = model.estimate(self.method, self.stopping)
            except InputError:
                continue
            values = flatten(found.values)
            # Without a maximum, what has run far off stands for its limit, which ranks beyond every estimate.
            result[0] = np.where(found.missing & (centre > 0) & (values > _FAR * centre), np.inf, values)
            result[0, found.missing & (values > 0) & (values < centre / _FAR)] = 0.0
            result[2] = found.missing if found.status == NO_MAXIMUM else found.status == NOT_CONVERGED
            if self.studentised:
                result[1] = found.errors().se
        return results
