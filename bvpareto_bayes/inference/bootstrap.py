"""Bootstrap replicates of an estimator: new samples from the fitted model, or from the rows."""

import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.estimate import NO_MAXIMUM, NOT_CONVERGED, Estimate, Stopping, flatten
from bvpareto_bayes.models.lomax import formulas as lomax
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.estimators import methods
from bvpareto_bayes.models.shocks.estimators.information import standard_errors
from bvpareto_bayes.models.shocks.formulas import simulation
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.models.shocks.tie_line import TieLine
from bvpareto_bayes.records.lifetimes import take_lifetimes
from bvpareto_bayes.support.progress import Progress

_CHUNK = 8
_FAR = 100.0


def can_simulate(model: ShockProblem | LomaxProblem) -> bool:
    """Whether the way that the data were censored is known, so that it can be repeated on new ones."""
    if isinstance(model, ShockProblem):
        return model.sample.censored is None
    if model.stop_after is None:
        return not model.censored.any()
    return bool(np.all(model.time[model.censored] == model.time.max()))


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """How to make one replicate: from the fitted model if ``parametric``, and with its errors if ``studentised``."""

    model: ShockProblem | LomaxProblem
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
        with Progress("Bootstrap", replicates, progressbar) as progress:
            # The first chunk loads the compiled code, which the workers then inherit.
            parts = [self._replicates(chunks.pop(0))]
            pool = _workers(min(cores, len(chunks)))
            try:
                remaining = (map if pool is None else pool.map)(self._replicates, chunks)
                progress.advance(len(parts[0]))
                for part in remaining:
                    parts.append(part)
                    progress.advance(len(part))
            finally:
                if pool is not None:
                    pool.shutdown(cancel_futures=True)
        return np.concatenate(parts)

    @np.errstate(all="ignore")
    def _replicates(self, seeds: list[np.random.SeedSequence]) -> np.ndarray:
        centre = flatten(self.estimate.values)
        results = np.full((len(seeds), 3, len(centre)), np.nan)
        for result, seed in zip(results, seeds, strict=True):
            try:
                model = self._resample(np.random.default_rng(seed))
                found = methods.run(model, self.method, self.stopping)
            except InputError:
                continue
            values = flatten(found.values)
            # Without a maximum, what has run far off stands for its limit, which ranks beyond every estimate.
            result[0] = np.where(found.missing & (centre > 0) & (values > _FAR * centre), np.inf, values)
            result[0, found.missing & (values > 0) & (values < centre / _FAR)] = 0.0
            result[2] = found.missing if found.status == NO_MAXIMUM else found.status == NOT_CONVERGED
            if self.studentised:
                result[1] = standard_errors(model, found).se
        return results

    def _resample(self, rng: np.random.Generator) -> ShockProblem | LomaxProblem:
        if isinstance(self.model, LomaxProblem):
            return self._resample_lifetimes(self.model, rng)
        model, sample = self.model, self.model.sample
        p = model.parameters(self.estimate.values)
        line = TieLine(p.mu, p.sigma / p.sigma[0])
        if self.parametric:
            values = simulation.draw(model.family, p, (sample.rows,), rng)
            sample = replace(sample, values=simulation.round_to(values, sample.steps, sample.values[0]))
            model = replace(model, line=model.line and line)
        else:
            rows = rng.integers(sample.rows, size=sample.rows)
            censored = None if sample.censored is None else sample.censored[rows]
            sample = replace(sample, values=sample.values[rows], censored=censored)
        varied = all(len(np.unique(sample.observed(j))) > 1 for j in range(sample.margins))
        if not (varied and np.isfinite(sample.values).all()):
            raise InputError("The replicate has a constant column, or one that overflows.")
        return replace(model, sample=sample, hints=(line,) * model.has_soft_line)

    def _resample_lifetimes(self, model: LomaxProblem, rng: np.random.Generator) -> LomaxProblem:
        units = np.arange(len(model.time))
        if not self.parametric:
            for group in range(len(model.labels)):
                own = np.flatnonzero(model.group == group)
                units[own] = rng.choice(own, len(own))
            return replace(model, time=model.time[units], censored=model.censored[units])
        # A group with no failures has no fitted law: its units outlive the test.
        alpha, beta = (self.estimate.values[name][model.group] for name in ("alpha", "beta"))
        times = np.nan_to_num(lomax.draw(alpha, beta, None, rng), nan=1e300, posinf=1e300)
        times, _, censored, _, _ = take_lifetimes(times, None, np.isnan(alpha), model.stop_after)
        return replace(model, time=times, censored=censored)


def _workers(count: int) -> Executor | None:
    """Forked processes where that is safe: a fit is mostly small array operations, which threads take in turns."""
    if count < 2:
        return None
    if sys.platform == "linux" and not multiprocessing.current_process().daemon:
        return ProcessPoolExecutor(count, multiprocessing.get_context("fork"))
    return ThreadPoolExecutor(count)
