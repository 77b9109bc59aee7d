"""The distribution of a sum over more than two Pareto margins, by conditional importance sampling.

A row's exposures are the time ``M`` of the first shock, plus gaps that are independent of it. Given the gaps, the
sum plus its scales is ``B exp(M)``, a Pareto variable, so ``M`` is integrated exactly. A far tail is reached through
one long wait between shocks, so one wait of each row is stretched, and the row is weighted to make up for it.
"""

from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas import simulation
from bvpareto_bayes.models.shocks.formulas.sums import Sum

_STRETCH = 8.0
_PLAIN = 0.25
"""The share of rows that are not stretched, which bounds the weights by its inverse."""


@dataclass(frozen=True, eq=False)
class Simulated(Sum):
    """A mixture of Pareto laws, with ``log B`` and the log weight of each, by draw and simulated row."""

    log_base: np.ndarray
    log_weights: np.ndarray
    simulated = True

    @classmethod
    def of(cls, family: Family, p: Parameters, margins: list[int], rows: int, rng: np.random.Generator) -> "Simulated":
        alpha, size = p.alpha[:, None], (len(p.alpha), rows)
        # Only the order of the margins and their ties are taken from this draw; large rates keep it from overflowing.
        slowest = alpha[..., :1] + alpha[..., 1:].min(axis=-1, keepdims=True)
        values = simulation.draw(family, Parameters(alpha / slowest, 0.0, 1.0), size, rng)
        order = values.argsort(axis=-1)
        waited = np.diff(np.take_along_axis(values, order, axis=-1)) > 0
        own = np.take_along_axis(alpha[..., 1:], order, axis=-1)
        rates = alpha[..., :1] + np.cumsum(own[..., :0:-1], axis=-1)[..., ::-1]

        # The mean grows by exp(wait), and this stretch keeps its product with the weight bounded.
        stretch = np.where(waited, np.maximum(_STRETCH, rates / np.where(rates > 1, rates - 1, np.inf)), 1.0)
        count = waited.shape[-1]
        chosen = np.floor((rng.random((*size, 1)) - _PLAIN) / (1 - _PLAIN) * count) == np.arange(count)
        waits = rng.standard_exponential(waited.shape) * np.where(chosen, stretch, 1.0) * waited
        log_ratios = waits * (1 - 1 / stretch) - np.log(stretch)
        log_weights = -np.logaddexp(np.log(_PLAIN), np.log((1 - _PLAIN) / count) + _log_sum(log_ratios))

        gaps = np.concatenate([np.zeros((*size, 1)), np.cumsum(waits / rates, axis=-1)], axis=-1)
        log_scales = np.where(np.isin(np.arange(count + 1), margins), np.log(p.sigma), -np.inf)[:, None]
        log_base = _log_sum(gaps + np.take_along_axis(log_scales, order, axis=-1))
        return cls(family, p, margins, log_base, log_weights - _log_sum(log_weights)[:, None])

    def _shifted(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + self.p.sigma[:, self.margins].sum(axis=1, keepdims=True))

    def sf(self, y: np.ndarray) -> np.ndarray:
        logs = self.p.alpha.sum(axis=1)[:, None, None] * (self.log_base[:, None] - self._shifted(y)[..., None])
        return np.exp(self.log_weights[:, None] + np.minimum(logs, 0.0)).sum(axis=-1)

    def layer(self, start: np.ndarray, width: np.ndarray) -> np.ndarray:
        from scipy.special import exprel

        total, lower = self.p.alpha.sum(axis=1, keepdims=True), self._shifted(start[:, None])
        length = np.log1p(width[:, None] / np.exp(lower))
        certain = np.clip(self.log_base - lower, 0.0, length)
        rest = length - certain
        power = np.where(np.isinf(rest), 1 / (total - 1), rest * exprel((1 - total) * rest))
        beyond = np.exp(total * np.minimum(self.log_base - lower, 0.0)) * power
        return (np.exp(self.log_weights + lower + certain) * (beyond - np.expm1(-certain))).sum(axis=1)


def _log_sum(logs: np.ndarray) -> np.ndarray:
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))
