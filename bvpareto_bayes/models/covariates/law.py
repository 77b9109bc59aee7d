"""The `Law` of a row drawn from the fitted ones: a mixture over their settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.models.covariates.population import MOST_ROWS, Population, Settings, at_settings
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, Univariate, blocks, by_blocks
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.sample import Recorded, subsample

FINE, COARSE = 64, 24
"""The most settings for a probability, and for what takes a quadrature at each."""

_TRIALS = 12


def _log_mean(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    top = np.maximum(logs.max(axis=-1), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top[..., None]) @ weights)


@np.errstate(all="ignore")
def _level(beyond: Callable[[np.ndarray], np.ndarray], levels: np.ndarray, chance: ArrayLike) -> np.ndarray:
    """Where a mixture is exceeded with a probability, given where each of its parts is, on the last axis."""
    low, high = levels.min(axis=-1), np.minimum(levels.max(axis=-1), 1e300)
    unit = np.maximum(np.minimum(high - low, np.abs(low) + np.median(levels, axis=-1) - low), 1e-300)

    def gap(t: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(beyond(low + unit * np.expm1(t)) / chance, 1e-300))

    found = root(gap, np.zeros_like(low), top := np.log1p((high - low) / unit), xtol=1e-7, ftol=1e-7)
    return np.where(found > 0, np.where(found < top, low + unit * np.expm1(found), levels.max(axis=-1)), low)


@dataclass(frozen=True, eq=False)
class _Margin(Univariate):
    parts: Univariate
    weights: np.ndarray

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return _log_mean(self.parts.logsf(np.asarray(x)[..., None]), self.weights)

    def isf(self, q: ArrayLike) -> np.ndarray:
        return _level(self.sf, self.parts.isf(np.asarray(q)[..., None]), q)


@dataclass(eq=False)
class _Total:
    parts: Sequence[Total]
    weights: np.ndarray

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self.weights @ [part.beyond(level) for part in self.parts]

    def quantile(self, chance: float) -> np.ndarray:
        return _level(self.beyond, np.transpose([part.quantile(chance) for part in self.parts]), chance)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        return self.weights @ [part.cost(attachment, limit) for part in self.parts]


@dataclass(frozen=True, eq=False)
class Mixed(Law):
    """``base`` is the law at the mean of the terms. The ``effects`` have its batch axes, then their own.

    A probability is the mean over at ``most`` so many settings.
    """

    base: Law
    effects: Mapping[str, np.ndarray]
    rows: Population
    most: int = FINE

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, index: object) -> Self:
        return replace(self, base=self.base[index], effects={name: x[index] for name, x in self.effects.items()})  # type: ignore[call-overload]

    @property
    def origin(self) -> np.ndarray:
        return self.base.origin

    @property
    def cost(self) -> int:
        return self.base.cost * len(self.rows.settings(0, self.most).weights)

    @property
    def is_simulated(self) -> bool:  # type: ignore[override]
        return self.base.is_simulated

    def affordable(self, draws: int) -> int:
        """Fewer, where each takes a quadrature at many settings."""
        if self.is_simulated or self.cost <= 4 * self.base.cost:
            return self.base.affordable(draws)
        return min(draws, max(draws // 4, 100))

    def moved(self, shifts: Shifts) -> Self:
        return replace(self, base=self.base.moved(shifts))

    def at(self, terms: Mapping[str, np.ndarray]) -> Law:
        """The law at one setting."""
        return self.base.moved({name: self.effects[name] @ x for name, x in terms.items()})

    def _parts(self, margin: int = 0) -> tuple[Law, np.ndarray]:
        terms, weights, _ = self.rows.settings(margin, self.most)
        return at_settings(self.base, self.effects, terms), weights

    def _each(self, settings: Settings) -> list[Law]:
        return [self.at({name: x[k] for name, x in settings.terms.items()}) for k in range(len(settings.weights))]

    def _averaged(self, formula: Callable[[Law], np.ndarray], margin: int = 0, most: int = COARSE) -> np.ndarray:
        settings = self.rows.settings(margin, most)
        return np.tensordot(settings.weights, [formula(law) for law in self._each(settings)], 1)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        parts, weights = self._parts()
        return _log_mean(parts.logsf(x[..., None, :]), weights)

    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        parts, weights = replace(self, most=min(self.most, COARSE))._parts()
        logs, errors = parts.log_at_least(x, count, 1 + 2 * rows // len(weights))
        shares = np.nan_to_num(np.exp(logs - (found := _log_mean(logs, weights))[..., None]) * weights)
        return found, np.linalg.norm(shares * errors, axis=-1)

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        return np.log(self._averaged(lambda law: np.exp(law.logprob(x, recorded)), most=FINE))

    def marginal(self, margin: int) -> Univariate:
        parts, weights = self._parts(margin)
        return _Margin(parts.marginal(margin), weights)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        settings, found = self.rows.settings(0, FINE), np.empty((*size, self.origin.shape[-1]))
        chosen = rng.choice(len(settings.weights), size, p=settings.weights)
        for k in np.unique(chosen).tolist():
            terms, own = {name: x[k] for name, x in settings.terms.items()}, chosen == k
            apart = self.origin.shape[:-1] == size
            found[own] = self[own].at(terms).draw((own.sum(),), rng) if apart else self.at(terms).draw(size, rng)[own]
        return found

    def leads(self, margins: list[int]) -> list[int]:
        return self.base.leads(margins)

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        return self.by_point(strata, 0, lambda law, some: law.weighted(leads, some))

    def by_point(
        self, strata: Strata, margin: int, rows: Callable[[Law, Strata], tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted rows, each at the setting that its point chooses."""
        settings = self.rows.settings(margin, COARSE)
        chosen = np.cumsum(settings.weights)[:-1].searchsorted(strata.uniforms[:, -1])
        laws, order = self._each(settings), np.argsort(np.argsort(chosen, kind="stable"))
        x, weights = zip(*(rows(laws[k], strata.take(chosen == k)) for k in np.unique(chosen)), strict=True)
        spread = [np.broadcast_to(own, each.shape[:2]) for own, each in zip(weights, x, strict=True)]
        return np.concatenate(x, axis=1)[:, order], np.concatenate(spread, axis=1)[:, order]

    def has_totals(self, margins: list[int]) -> bool:
        return self.base.has_totals(margins)

    def totals(self, margins: list[int]) -> Iterator[tuple[slice, Total]]:
        settings = self.rows.settings(margins[0], COARSE)
        for parts in zip(*(law.totals(margins) for law in self._each(settings)), strict=True):
            yield parts[0][0], _Total([total for _, total in parts], settings.weights)

    def tail_index(self, margins: list[int]) -> np.ndarray:
        terms = self.rows.heaviest(margins)
        parts = (self[block] for block in blocks(len(self), 50 * self.base.cost))
        return np.concatenate(
            [at_settings(law.base, law.effects, terms).tail_index(margins).min(axis=-1) for law in parts]
        )

    def mean(self, margin: int) -> np.ndarray:
        return np.where(self.tail_index([margin]) > 1, self._averaged(lambda law: law.mean(margin), margin), np.inf)

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        """That within a setting, averaged over the rows."""
        return self._averaged(lambda law: law.dependence(measure, j, k))

    def tie_probability(self, margins: list[int] | None = None) -> np.ndarray:
        return self._averaged(lambda law: law.tie_probability(margins), most=FINE)

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._averaged(lambda law: law.pair_density(pair, x, y))


@np.errstate(all="ignore")
def at_every_draw(formula: Callable[..., np.ndarray], law: Law, *by_draw: np.ndarray, logs: bool = False) -> np.ndarray:
    """A quantile or a probability of any law; over all the settings, if at some draws a few do not give it to 1%."""
    if isinstance(law, Mixed) and (every := replace(law, most=MOST_ROWS)).cost > law.cost:
        draws = subsample(np.arange(len(law)), _TRIALS)
        quick, exact = (
            by_blocks(formula, each[draws], each.cost, *(x[draws] for x in by_draw)) for each in (law, every)
        )
        law = law if np.mean(np.isclose(quick, exact, rtol=0.01 * (not logs), atol=0.01 * logs)) >= 0.9 else every
    return by_blocks(formula, law, law.cost, *by_draw)
