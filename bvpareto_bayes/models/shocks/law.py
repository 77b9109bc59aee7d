"""The shock families as a `Law`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvpareto_bayes.models.covariates.terms import batch_of, moved
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, blocks
from bvpareto_bayes.models.shocks.family import SUPPORTS, Parameters, ShockFamily, restricted, tail_index, take
from bvpareto_bayes.models.shocks.formulas import likelihood, simulation
from bvpareto_bayes.models.shocks.formulas.core import untied_probability
from bvpareto_bayes.models.shocks.formulas.moments import dependence
from bvpareto_bayes.models.shocks.formulas.sums import NODES, Sum
from bvpareto_bayes.models.shocks.formulas.univariate import ShockMarginal
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.sample import Recorded


@dataclass(frozen=True, eq=False)
class ShockLaw(Law):
    family: ShockFamily
    params: Parameters

    def __len__(self) -> int:
        return len(self.params.alpha)

    def __getitem__(self, index: object) -> Self:
        return replace(self, params=take(self.params, index))

    @property
    def origin(self) -> np.ndarray:
        return self.params.mu

    @property
    def cost(self) -> int:
        margins = self.params.mu.shape[-1]
        return margins if self.family.singular else 1 << margins  # Sums over subsets take a number for each.

    def moved(self, shifts: Shifts) -> Self:
        p, batch = self.params, batch_of(shifts, self.family.extras)
        p = p._replace(**{name: moved(np, SUPPORTS[name], getattr(p, name), shift) for name, shift in shifts.items()})
        vectors = (np.broadcast_to(each, (*batch, each.shape[-1])) for each in p[:3])
        return replace(
            self, params=Parameters(*vectors, *(x if x is None else np.broadcast_to(x, batch) for x in p[3:]))
        )

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return likelihood.log_orthant(np, self.family, self.params, x)

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        if recorded.upper is None:
            x = likelihood.retied(np, self.family, self.params, x, recorded.resolution)
        return likelihood.logprob(np, self.family, self.params, x, recorded)

    def marginal(self, margin: int) -> ShockMarginal:
        return ShockMarginal(self.family, self.params, margin)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return simulation.draw(self.family, self.params, size, rng)

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        return simulation.weighted(self.family, self[:, None].params, strata)

    def has_totals(self, margins: list[int]) -> bool:
        return len(margins) == 1 or (len(margins) if self.family.singular else self.params.mu.shape[-1]) == 2

    def totals(self, margins: list[int]) -> Iterator[tuple[slice, Total]]:
        family, p, floor = self.family, self.params, self.params.mu[:, margins].sum(axis=1)
        if family.singular:  # Leaving margins out leaves the same family.
            p, margins = restricted(p, margins), list(range(len(margins)))
        p, subsets = p._replace(mu=np.zeros_like(p.mu)), 1 if family.singular else 1 << p.mu.shape[1]
        cost = NODES * subsets if len(margins) == 1 else NODES**2 // 4
        for block in blocks(len(self), cost):
            yield block, Sum(family, take(p, block), margins, floor[block])

    def tail_index(self, margins: list[int]) -> np.ndarray:
        return tail_index(self.family, self.params, margins)

    def mean(self, margin: int) -> np.ndarray:
        return np.array([ShockMarginal(self.family, p, margin).mean() for p in self._each()])

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        return np.array([dependence(self.family, p, measure, j, k) for p in self._each()])

    def tie_probability(self, margins: list[int] | None = None) -> np.ndarray:
        if margins is None:
            return self.family.singular * (1 - untied_probability(np, self.params.alpha))
        alpha = restricted(self.params, margins).alpha
        return self.family.singular * alpha[..., 0] / alpha.sum(axis=-1)

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.params.mu.shape[-1] > 2 and not self.family.singular:
            return super().pair_density(pair, x, y)
        # Unlike offsets keep the points off the tie line, where the density is of another kind.
        x, y = (edges[:-1] + offset * np.diff(edges) for edges, offset in ((x, 0.5), (y, 0.4987)))
        p = take(restricted(self.params, list(pair)), np.s_[:, None, None])
        return np.exp(likelihood.logpdf(np, self.family, p, np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)))

    def guide_line(self) -> tuple[np.ndarray, np.ndarray, str]:
        label = "tie line" if self.family.singular else "line of equal exposure"
        return np.median(self.params.mu, axis=0), np.median(self.params.sigma, axis=0), label

    def _each(self) -> Iterator[Parameters]:
        return (take(self.params, i) for i in range(len(self)))
