"""Bootstrap replicates of an estimator: new samples from the fitted model, or from the rows."""

from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Estimate, Stopping
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import flatten
from bvpareto_bayes.support.parallel import share
from bvpareto_bayes.support.progress import Progress

_CHUNK = 8
_FAR = 100.0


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
                model = self.model.resampled(self.estimate.values, self.parametric, np.random.default_rng(seed))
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
