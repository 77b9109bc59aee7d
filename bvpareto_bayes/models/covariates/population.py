"""The fitted rows' settings, and a few of them with weights that stand for all."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.law import Law, blocks
from bvpareto_bayes.records.sample import subsample

Coded = Mapping[str, np.ndarray]
"""By parameter: the terms, by row and term."""

_CHANCES = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-5])
MOST_ROWS, _CANDIDATES, _DRAWS, _MARGINS = 20_000, 1000, 12, 12


class Settings(NamedTuple):
    """``error`` is the typical relative error of a probability, beside that over all the rows."""

    terms: Coded
    weights: np.ndarray
    error: float = 0.0


def at_settings(law: Law, effects: Mapping[str, np.ndarray], terms: Coded) -> Law:
    """The law with one more batch axis, over the settings."""
    axes = law.origin.ndim - 1
    shifts = {name: np.moveaxis(effects[name] @ x.T, -1, axes) for name, x in terms.items()}
    return law[(*[np.s_[:]] * axes, None)].moved(shifts)


class Population:
    """The rows count alike, unless they have ``weights``. Where they are separate samples, each margin has its own."""

    def __init__(
        self,
        law: Law,
        effects: Mapping[str, np.ndarray],
        terms: Callable[[], Coded],
        group: np.ndarray | None,
        weights: np.ndarray | None = None,
    ) -> None:
        self._law, self._effects, self._terms, self.group, self._weights = law, effects, terms, group, weights
        self._found: dict[tuple[int, int], Settings] = {}

    @cached_property
    def terms(self) -> Coded:
        return self._terms()

    def _rows(self, rows: np.ndarray) -> Coded:
        return {name: x[rows] for name, x in self.terms.items()}

    def _distinct(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        x = np.hstack(list(self.terms.values()))
        rows = np.arange(len(x)) if self.group is None else np.flatnonzero(self.group == margin)
        _, first, places = np.unique(x[rows].round(10), axis=0, return_index=True, return_inverse=True)
        counts = np.bincount(places.ravel(), None if self._weights is None else self._weights[rows])
        if len(first) > MOST_ROWS:  # Evenly through the sorted rows.
            even = np.cumsum(counts).searchsorted((np.arange(MOST_ROWS) + 0.5) / MOST_ROWS * counts.sum())
            first, counts = np.unique(first[even], return_counts=True)
        return rows[first], counts / counts.sum()

    def _some_draws(self, count: int) -> tuple[Law, dict[str, np.ndarray]]:
        draws = subsample(np.arange(len(self._law)), count)
        return self._law[draws], {name: x[draws] for name, x in self._effects.items()}

    def settings(self, margin: int, most: int) -> Settings:
        """The distinct settings; or if there are more, ``most`` that are weighted to give the same probabilities."""
        key = margin * (self.group is not None), most
        if key not in self._found:
            rows, weights = self._distinct(margin)
            exact = Settings(self._rows(rows), weights)
            self._found[key] = exact if len(rows) <= most else self._reduced(rows, weights, margin, most)
        return self._found[key]

    @np.errstate(all="ignore")
    def _chances(self, rows: np.ndarray, margin: int) -> np.ndarray:
        """By row: many probabilities, at each of some draws."""
        (law, effects), parts = self._some_draws(2 * _DRAWS), []
        margins = subsample(np.arange(law.origin.shape[-1]), _MARGINS).tolist() if self.group is None else [margin]
        levels = np.stack([law[:, None].marginal(j).isf(_CHANCES) for j in margins], axis=-1)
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

    def _reduced(self, rows: np.ndarray, weights: np.ndarray, margin: int, most: int) -> Settings:
        """Empirical quadrature: non-negative least squares needs no more rows than the sums that it is to match.

        Half of the draws choose the weights, and the other half measure their error.
        """
        from scipy.optimize import nnls

        chances = self._chances(rows, margin)
        means = np.tensordot(weights, chances, 1)
        ratios = np.where(means > 1e-30, chances / np.maximum(means, 1e-30), 1.0) - 1
        used, spare = (ratios[..., half].reshape(len(rows), -1) for half in (np.s_[::2], np.s_[-1::-2]))
        sizes = np.einsum("rk,rk->r", used, used)
        tried = np.union1d(
            subsample(np.arange(len(rows)), _CANDIDATES), np.r_[used.argmax(axis=0), np.argsort(-sizes)[:100]]
        )
        axes = np.linalg.eigh(used.T * weights @ used)[1][:, ::-1][:, : most - 1]
        sums = np.vstack([(used[tried] @ axes).T, np.full(len(tried), 100.0)])
        found = nnls(sums, np.r_[np.zeros(len(sums) - 1), 100.0], maxiter=100 * len(tried))[0]
        kept, shares = tried[found > 0], found[found > 0] / found.sum()
        return Settings(self._rows(rows[kept]), shares, float(np.sqrt(np.mean((shares @ spare[kept]) ** 2))))

    def heaviest(self, margins: list[int]) -> Coded:
        """The settings at which some draws have their lowest tail index."""
        (law, effects), rows = self._some_draws(4 * _DRAWS), self._distinct(margins[0])[0]
        return self._rows(
            rows[np.unique(at_settings(law, effects, self._rows(rows)).tail_index(margins).argmin(axis=1))]
        )
