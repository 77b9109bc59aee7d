"""The `Law` of a row drawn from the fitted ones: a mixture over their settings, or over a few that stand for all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.models.law import Dependence, Law, Total, Univariate, blocks, by_blocks
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.sample import subsample

Coded = Mapping[str, np.ndarray]
"""By parameter: the terms, by row and term."""

_PROBABILITIES = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-5])
MOST_ROWS, _CANDIDATES, _DRAWS, _MARGINS = 20_000, 1000, 12, 12


class WeightedSettings(NamedTuple):
    """``error`` is the typical relative error of a probability, beside that over all the rows."""

    terms: Coded
    weights: np.ndarray
    error: float = 0.0


def shifts_at(effects: Mapping[str, np.ndarray], terms: Coded) -> dict[str, np.ndarray]:
    """By parameter, with the settings on a last axis. For the terms of groups, see `Pool.coded`."""
    found: dict[str, np.ndarray] = {}
    for key, x in terms.items():
        name, pooled, _ = key.partition("|")
        shifts = effects[key][..., x[:, 0].astype(int)] * x[:, 1] if pooled else effects[key] @ x.T
        found[name] = found[name] + shifts if name in found else shifts
    return found


def at_settings(law: Law, effects: Mapping[str, np.ndarray], terms: Coded) -> Law:
    """The law with one more batch axis, over the settings."""
    axes = law.origin.ndim - 1
    shifts = {name: np.moveaxis(x, -1, axes) for name, x in shifts_at(effects, terms).items()}
    return law[(*[np.s_[:]] * axes, None)].moved(shifts)


@dataclass(eq=False)
class Population:
    """The rows count alike, unless they have ``weights``. Where they are separate samples, each margin has its own."""

    law: Law
    effects: Mapping[str, np.ndarray]
    coded: Callable[[], Coded]
    group: np.ndarray | None
    weights: np.ndarray | None = None
    _found: dict[tuple[int, int], WeightedSettings] = field(default_factory=dict)

    @cached_property
    def terms(self) -> Coded:
        return self.coded()

    def _rows(self, rows: np.ndarray) -> Coded:
        return {name: x[rows] for name, x in self.terms.items()}

    def _distinct(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.hstack(list(self.terms.values()))
        rows = np.arange(len(x)) if self.group is None else np.flatnonzero(self.group == margin)
        first, places = unique_rows(*x[rows].round(10).T[::-1])
        counts = np.bincount(places, None if self.weights is None else self.weights[rows])
        if len(first) > MOST_ROWS:  # Evenly through the sorted rows.
            even = np.cumsum(counts).searchsorted((np.arange(MOST_ROWS) + 0.5) / MOST_ROWS * counts.sum())
            first, counts = np.unique(first[even], return_counts=True)
        return rows[first], counts / counts.sum()

    def _some_draws(self, count: int) -> tuple[Law, dict[str, np.ndarray]]:
        draws = subsample(np.arange(len(self.law)), count)
        return self.law[draws], {name: x[draws] for name, x in self.effects.items()}

    def settings(self, margin: int, most: int) -> WeightedSettings:
        """The distinct settings; or if there are more, ``most`` that are weighted to give the same probabilities."""
        key = margin * (self.group is not None), most
        if key not in self._found:
            rows, weights = self._distinct(margin)
            exact = WeightedSettings(self._rows(rows), weights)
            self._found[key] = exact if len(rows) <= most else self._reduced(rows, weights, margin, most)
        return self._found[key]

    @np.errstate(all="ignore")
    def _probabilities(self, rows: np.ndarray, margin: int) -> np.ndarray:
        """By row: many probabilities, at each of some draws."""
        (law, effects), parts = self._some_draws(2 * _DRAWS), []
        margins = subsample(np.arange(law.origin.shape[-1]), _MARGINS).tolist() if self.group is None else [margin]
        levels = np.stack([law[:, None].marginal(j).isf(_PROBABILITIES) for j in margins], axis=-1)
        levels = np.maximum(levels, law.origin[:, None, margins])[:, :, None]
        for block in blocks(len(rows), len(law) * law.cost):
            each = at_settings(law, effects, self._rows(rows[block]))[:, None]
            logs = [each.marginal(j).logsf(levels[..., k]) for k, j in enumerate(margins)]
            if law.is_simulated:  # In place of a simulated probability, about that of strongly dependent columns.
                logs.append(np.mean(logs, axis=0))
            elif self.group is None:
                logs.append(each.logsf(levels))
            parts.append(np.exp(np.concatenate(logs, axis=1)).T)
        return np.nan_to_num(np.concatenate(parts))

    def _reduced(self, rows: np.ndarray, weights: np.ndarray, margin: int, most: int) -> WeightedSettings:
        """Empirical quadrature: non-negative least squares needs no more rows than the sums that it is to match.

        Half of the draws choose the weights, and the other half measure their error.
        """
        from scipy.optimize import nnls

        probabilities = self._probabilities(rows, margin)
        means = np.tensordot(weights, probabilities, 1)
        ratios = np.where(means > 1e-30, probabilities / np.maximum(means, 1e-30), 1.0) - 1
        used, spare = (ratios[..., half].reshape(len(rows), -1) for half in (np.s_[::2], np.s_[-1::-2]))
        sizes = np.einsum("rk,rk->r", used, used)
        tried = np.union1d(
            subsample(np.arange(len(rows)), _CANDIDATES), np.r_[used.argmax(axis=0), np.argsort(-sizes)[:100]]
        )
        axes = np.linalg.eigh(used.T * weights @ used)[1][:, ::-1][:, : most - 1]
        sums = np.vstack([(used[tried] @ axes).T, np.full(len(tried), 100.0)])
        found = nnls(sums, np.r_[np.zeros(len(sums) - 1), 100.0], maxiter=100 * len(tried))[0]
        kept, shares = tried[found > 0], found[found > 0] / found.sum()
        return WeightedSettings(self._rows(rows[kept]), shares, float(np.sqrt(np.mean((shares @ spare[kept]) ** 2))))

    def heaviest(self, margins: list[int]) -> Coded:
        """The settings at which some draws have their lowest tail index."""
        (law, effects), rows = self._some_draws(4 * _DRAWS), self._distinct(margins[0])[0]
        return self._rows(
            rows[np.unique(at_settings(law, effects, self._rows(rows)).tail_index(margins).argmin(axis=1))]
        )


FINE, COARSE = 64, 24
"""The most settings for a probability, and for what takes a quadrature at each."""

_TRIALS = 12


@dataclass(frozen=True, eq=False)
class _Mixture(Univariate):
    """Of a margin or a `Total`. ``of_parts(name, *arguments)`` gives that method of each part, on a last axis."""

    of_parts: Callable[..., np.ndarray]
    weights: np.ndarray

    @np.errstate(divide="ignore")
    def logsf(self, x: ArrayLike) -> np.ndarray:
        return np.log(self.of_parts("beyond", x) @ self.weights)

    @np.errstate(all="ignore")
    def isf(self, q: ArrayLike) -> np.ndarray:
        levels = self.of_parts("quantile", q)
        low, high = levels.min(axis=-1), levels.max(axis=-1)
        width = np.minimum(high, 1e300) - low
        unit = np.maximum(np.minimum(width, np.abs(low) + np.median(levels, axis=-1) - low), 1e-300)
        top = np.log1p(width / unit)
        found = root(lambda t: self.logsf(low + unit * np.expm1(t)) - np.log(q), 0 * top, top, xtol=1e-7, ftol=1e-7)
        return np.select([found == top, found > 0], [high, low + unit * np.expm1(found)], low)

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        return self.of_parts("cost", attachment, limit) @ self.weights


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

    def at(self, terms: Coded, place: Any = ...) -> Law:
        """The law at one setting: that of the terms, or the one at a place among them."""
        shifts = shifts_at(self.effects, {name: x[place][None] for name, x in terms.items()})
        return self.base.moved({name: x[..., 0] for name, x in shifts.items()})

    def _together(self, margin: int, most: int) -> tuple[Law, np.ndarray]:
        """The law with a last batch axis over the settings, and their weights."""
        terms, weights, _ = self.rows.settings(margin, most)
        return at_settings(self.base, self.effects, terms), weights

    def _apart(self, margin: int = 0, most: int = COARSE) -> tuple[list[Law], np.ndarray]:
        """The law at each setting, and their weights."""
        terms, weights, _ = self.rows.settings(margin, most)
        return [self.at(terms, k) for k in range(len(weights))], weights

    def _averaged(self, formula: Callable[[Law], np.ndarray], margin: int = 0, most: int = COARSE) -> np.ndarray:
        laws, weights = self._apart(margin, most)
        return np.tensordot(weights, list(map(formula, laws)), 1)

    @np.errstate(divide="ignore")
    def logsf(self, x: np.ndarray) -> np.ndarray:
        parts, weights = self._together(0, self.most)
        return np.log(np.exp(parts.logsf(x[..., None, :])) @ weights)

    @np.errstate(all="ignore")
    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        parts, weights = self._together(0, min(self.most, COARSE))
        logs, errors = parts.log_at_least(x, count, 1 + 2 * rows // len(weights))
        shares = np.exp(logs) * weights
        found = shares.sum(axis=-1, keepdims=True)
        return np.log(found[..., 0]), np.linalg.norm(np.nan_to_num(shares / found) * errors, axis=-1)

    def marginal(self, margin: int) -> Univariate:
        parts, weights = self._together(margin, self.most)
        own = parts.marginal(margin)
        return _Mixture(lambda name, x: getattr(own, name)(np.asarray(x)[..., None]), weights)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        terms, weights, _ = self.rows.settings(0, FINE)
        chosen, law = rng.choice(len(weights), size, p=weights), self[(None,) * (len(size) + 1 - self.origin.ndim)]
        shifts = Values()
        for key, x in terms.items():  # As `shifts_at`, but of each row's own setting alone.
            (name, pooled, _), effects = key.partition("|"), law.effects[key]
            x = x[chosen].reshape(*size, *[1] * (effects.ndim - len(size) - 1), -1)
            effects = np.take_along_axis(effects, x[..., :1].astype(int), -1) if pooled else effects
            shifts[name] = shifts.get(name, 0.0) + np.vecdot(effects, x[..., 1:] if pooled else x)
        return law.base.moved(shifts).draw(size, rng)

    def leads(self, margins: list[int]) -> list[int]:
        return self.base.leads(margins)

    def by_point(
        self, strata: Strata, margin: int, rows: Callable[[Law, Strata], tuple], given: tuple | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted rows, each at the setting that its point chooses; or among ``given`` terms, at a given place."""
        if given is None:
            terms, shares, _ = self.rows.settings(margin, COARSE)
            given = terms, np.cumsum(shares)[:-1].searchsorted(strata.uniforms[:, -1])
        terms, chosen = given
        order = np.argsort(np.argsort(chosen, kind="stable"))
        x, weights = zip(*(rows(self.at(terms, k), strata.take(chosen == k)) for k in np.unique(chosen)), strict=True)
        return np.hstack(x)[:, order], np.concatenate(weights, axis=-1)[..., order]

    def has_totals(self, margins: list[int]) -> bool:
        return self.base.has_totals(margins)

    def totals(self, margins: list[int]) -> Iterator[tuple[Any, Total]]:
        def of_parts(totals: tuple, name: str, *arguments: Any) -> np.ndarray:
            return np.transpose([getattr(total, name)(*arguments) for total in totals])

        laws, weights = self._apart(margins[0])
        for parts in zip(*(law.totals(margins) for law in laws), strict=True):
            draws, totals = zip(*parts, strict=True)
            yield draws[0], _Mixture(partial(of_parts, totals), weights)

    def tail_index(self, margins: list[int]) -> np.ndarray:
        terms = self.rows.heaviest(margins)
        return by_blocks(
            lambda law: at_settings(law.base, law.effects, terms).tail_index(margins).min(axis=-1),
            self,
            50 * self.base.cost,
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
    every = replace(law, most=MOST_ROWS) if isinstance(law, Mixed) else law
    if every.cost > law.cost:
        draws = subsample(np.arange(len(law)), _TRIALS)
        quick, exact = (
            by_blocks(formula, each[draws], each.cost, *(x[draws] for x in by_draw)) for each in (law, every)
        )
        if np.mean(np.isclose(quick, exact, rtol=0.01 * (not logs), atol=0.01 * logs)) < 0.9:
            law = every
    return by_blocks(formula, law, law.cost, *by_draw)


def unique_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first is, in order of the last column; and which one each is. `np.unique` is slower."""
    order = np.lexsort(columns)
    fresh = np.r_[True, np.any([x[order[1:]] != x[order[:-1]] for x in columns], axis=0)][: len(order)]
    return order[fresh], (np.cumsum(fresh) - 1)[np.argsort(order)]
