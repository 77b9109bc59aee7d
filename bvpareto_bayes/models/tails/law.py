"""The tail families as a `Law` of all rows.

Where a value is above its threshold, the copula says whether the other is too, and how high it ranks if it is not.
That rank is among the sample's own such values. Rows below both thresholds are the sample's own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.links import batch_of, moved
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, blocks, by_blocks
from bvpareto_bayes.models.tails import likelihood, sums
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.copulas import built
from bvpareto_bayes.models.tails.family import Family, Parameters
from bvpareto_bayes.models.tails.likelihood import ABOVE, BELOW
from bvpareto_bayes.models.tails.margins import excess, margins
from bvpareto_bayes.models.tails.placing import Placing
from bvpareto_bayes.models.tails.univariate import Margin
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.quadrature import gauss_legendre
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.records.sample import Recorded


@dataclass(frozen=True, eq=False)
class TailLaw(Law):
    """Each draw has the family at its place ``which`` in ``families``, its ``turn`` at reweighing the body, and
    its ``breaks`` for placing ends below the thresholds.
    """

    families: tuple[Family, ...]
    params: Parameters
    which: np.ndarray
    placing: Placing
    turn: np.ndarray
    breaks: np.ndarray
    cost = 4

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, index: object) -> Self:
        batched = *self.params, self.which, self.turn, self.breaks
        *params, which, turn, breaks = (np.asarray(each)[index] for each in batched)  # type: ignore[call-overload]
        return replace(self, params=Parameters(*params), which=which, turn=turn, breaks=breaks)

    @property
    def body(self) -> Body:
        return self.placing.body

    @property
    def origin(self) -> np.ndarray:
        return self.params.threshold

    def moved(self, shifts: Shifts) -> Self:
        p, supports = self.params, {"zeta": UNIT, "sigma": POSITIVE, "xi": REAL}
        p = p._replace(
            **{name: moved(np, own, getattr(p, name), shifts[name]) for name, own in supports.items() if name in shifts}
        )
        if "tau" in shifts:
            taus = [moved(np, family.taus, p.tau, shifts["tau"]) for family in self.families]
            p = p._replace(tau=np.choose(self.which, taus))
        return replace(self, params=p)._spread(batch_of(shifts, ("tau",)))

    def by_family(self, formula: Callable[[Family, Self, slice | np.ndarray], np.ndarray]) -> np.ndarray:
        """A formula of one family, a law of its draws, and the index of those draws."""
        present = np.unique(self.which)
        if len(present) == 1:
            return formula(self.families[present[0]], self, np.s_[...])  # type: ignore[arg-type]
        rows = [np.flatnonzero(self.which.reshape(len(self), -1)[:, 0] == k) for k in present]
        parts = [formula(self.families[k], self[own], own) for k, own in zip(present, rows, strict=True)]
        return np.concatenate(parts)[np.argsort(np.concatenate(rows))]

    def _own(self, x: np.ndarray, draws: slice | np.ndarray) -> np.ndarray:
        """The part of an array over the margins that goes with some draws, if it has an axis for them."""
        return x[draws] if np.ndim(x) == self.which.ndim + 1 > 1 and len(x) > 1 else x

    @np.errstate(all="ignore")
    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        def formula(family: Family, law: Self, draws: slice | np.ndarray) -> np.ndarray:
            rows, own = (
                self._own(x, draws),
                Recorded(*(each if each is None else self._own(each, draws) for each in recorded)),
            )
            return likelihood.logprob(np, family, law.params, rows, own, self.placing.places(np, rows, own, law.breaks))

        return self.by_family(formula)

    @np.errstate(all="ignore")
    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.log(self.by_family(lambda family, law, draws: law._sf(family, self._own(x, draws))))

    def _sf(self, family: Family, x: np.ndarray) -> np.ndarray:
        p, below = self.params, x < self.params.threshold
        t = likelihood.exposures(np, p, x)
        if not below.any():
            return likelihood.quadrant(np, family, p.tau, t)
        found, start = np.zeros(below.shape[:-1]), -np.log(p.zeta)
        for j, strip in enumerate(self.body.strips):
            if (below[..., j] & ~below[..., 1 - j]).any():
                levels, places = np.unique(x[..., j], return_inverse=True)
                t[..., j] = np.where(
                    below[..., j], self._ranked(family, j, levels, places.reshape(x.shape[:-1])), t[..., j]
                )
            found = found + self._strip_mass(family, j, start[..., j]) * strip.sf(x[..., j], self.turn)
        both, neither = (likelihood.quadrant(np, family, p.tau, start, side) for side in (ABOVE, BELOW))
        found = both + found + neither * self.body.corner_sf(x, self.turn)
        return np.where(below.all(axis=-1), np.minimum(found, 1.0), likelihood.quadrant(np, family, p.tau, t))

    def _strip_mass(self, family: Family, j: int, t: np.ndarray) -> np.ndarray:
        """The probability that margin ``j``'s exposure is below ``t``, and the other margin above its threshold."""
        copula, held, p = built(family.copula, arrays(np))[0], margins(arrays(np)).held, self.params
        other = copula.scale(held(-np.log(p.zeta[..., 1 - j])))
        return copula.quadrant(copula.scale(held(t)), other, BELOW, ABOVE, family.shape(np, p.tau))

    def _ranked(self, family: Family, j: int, levels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The exposures that rank in margin ``j``'s strip as ``levels[places]`` do in the sample's, by bisection."""
        draws = np.arange(self.which.size).reshape(self.which.shape)
        law = self[np.unravel_index(draws.ravel(), draws.shape) if draws.ndim else None][:, None]
        low, high = np.zeros(len(levels)), -np.log(law.params.zeta[..., j])
        wanted = law._strip_mass(family, j, high) * (1 - self.body.strips[j].sf(levels, law.turn))
        for _ in range(24):
            short = law._strip_mass(family, j, middle := (low + high) / 2) < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low[draws, places]

    def marginal(self, margin: int) -> Margin:
        threshold, zeta, sigma, xi = (each[..., margin] for each in self.params[:4])
        return Margin(threshold, zeta, sigma, xi, self.body.margins[margin], self.turn)

    @np.errstate(all="ignore")
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        def rows(family: Family, law: Self, draws: slice | np.ndarray) -> np.ndarray:
            p, own = law.params, size if law is self else (len(law), *size[1:])
            t = family.exposures(np.broadcast_to(family.shape(np, p.tau), own), rng)
            growth = t + np.log(p.zeta)
            x, above = p.threshold + excess(np, np.maximum(growth, 0.0), p.sigma, p.xi), growth > 0
            for j, strip in enumerate(self.body.strips):
                if (chosen := ~above[..., j] & above[..., 1 - j]).any():
                    each = law._spread(own)[chosen]
                    whole = np.broadcast_to(law._strip_mass(family, j, -np.log(p.zeta[..., j])), own)[chosen]
                    x[..., j][chosen] = strip.isf(1 - each._strip_mass(family, j, t[..., j][chosen]) / whole, each.turn)
            corner = ~above.any(axis=-1)
            x[corner] = self.body.corner_rows(int(corner.sum()), rng)
            return x

        return self.by_family(rows)

    def _spread(self, size: tuple[int, ...]) -> Self:
        """With its batch broadcast to ``size``."""
        vectors = (np.broadcast_to(each, (*size, 2)) for each in self.params[:4])
        tau, which, turn = (np.broadcast_to(each, size) for each in (self.params.tau, self.which, self.turn))
        breaks = np.broadcast_to(self.breaks, (*size, self.breaks.shape[-1]))
        return replace(self, params=Parameters(*vectors, tau), which=which, turn=turn, breaks=breaks)  # type: ignore[call-arg]

    def totals(self, margins: list[int], simulations: int, rng: np.random.Generator) -> Iterator[Total]:
        for block in blocks(len(self), sums.NUMBERS // 2):
            yield self[block].marginal(margins[0]) if len(margins) == 1 else _Sum(self[block])

    @np.errstate(divide="ignore")
    def tail_index(self, margins: list[int]) -> np.ndarray:
        return 1 / np.maximum(self.params.xi[..., margins].max(axis=-1), 0.0)

    def mean(self, margin: int) -> np.ndarray:
        return self.marginal(margin).mean()

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        if measure == "kendall_tau":
            return self.params.tau
        if measure == "spearman_rho":
            return by_blocks(lambda law: law.by_family(_spearman_rho), self, 24 * 24 * 8)
        if measure == "lower" and np.any(self.params.zeta < 1):
            raise OptionError("A tail model says nothing of the lower tail. Fit the negated columns to learn of it.")
        return self.by_family(lambda family, law, _: getattr(family, measure)(family.shape(np, law.params.tau)))

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points = np.stack(np.meshgrid(*(edges[:-1] + np.diff(edges) / 2 for edges in (x, y)), indexing="ij"), axis=-1)
        return np.exp(self[:, None, None].logprob(points[..., list(pair)], Recorded()))


def _spearman_rho(family: Family, law: TailLaw, _: object) -> np.ndarray:
    """Twelve times the mean of the joint survival function, less 3; by symmetry, over one side of the diagonal."""
    nodes, weights = gauss_legendre(24)
    t = -np.log(np.stack(np.broadcast_arrays(nodes[:, None], nodes[:, None] * nodes), axis=-1))
    return 24 * likelihood.quadrant(np, family, law.params.tau[:, None, None], t) @ weights @ (weights * nodes) - 3


@dataclass(frozen=True, eq=False)
class _Sum:
    """`sums.Pair`, for draws of any families."""

    law: TailLaw
    simulated = False

    def beyond(self, level: np.ndarray) -> np.ndarray:
        return self.law.by_family(
            lambda family, law, own: sums.Pair(family, law.params, law.body, law.turn).beyond(level[own])
        )

    def quantile(self, chance: float) -> np.ndarray:
        return self.law.by_family(
            lambda family, law, _: sums.Pair(family, law.params, law.body, law.turn).quantile(chance)
        )

    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        start = np.broadcast_to(attachment, len(self.law))
        return self.law.by_family(
            lambda family, law, own: sums.Pair(family, law.params, law.body, law.turn).cost(start[own], limit)
        )
