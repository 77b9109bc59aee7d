"""The tail families as a `Law` of all rows, or of all events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.terms import batch_of, moved
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, blocks, by_blocks
from bvpareto_bayes.models.model import CHOICE
from bvpareto_bayes.models.tails import likelihood
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.marginals import SELECTED, Column, Marginals
from bvpareto_bayes.models.tails.margins import KNOTS
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT
from bvpareto_bayes.models.tails.sums import OwnRowsSum, PairSum
from bvpareto_bayes.models.tails.trend import ORIGIN
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.priors import SIGNED_UNIT, Support
from bvpareto_bayes.records.sample import Recorded

Draws = slice | np.ndarray

_NODES = 186
"""About how many numbers a sum takes at one draw."""


@dataclass(frozen=True, eq=False)
class TailLaw(Marginals, Law):
    """Each draw has the family at its place in ``families``, which is among the values if there are several.

    Effects on ``tau`` act on its logit within ``tau_link``, or else within its family's own range.
    """

    families: tuple[Family, ...]
    tau_link: Support | None = SIGNED_UNIT

    @property
    def cost(self) -> int:
        return max(4, self.families[0].dependence.columns)

    @property
    def origin(self) -> np.ndarray:
        return self.margins.origin

    @property
    def which(self) -> np.ndarray:
        return self.values[CHOICE].astype(int) if len(self.families) > 1 else np.zeros_like(self.turn)

    def moved(self, shifts: Shifts) -> Self:
        values = dict(self.values)
        if UNIT in shifts:
            unit, origin = np.exp(shifts[UNIT]), values[ORIGIN] + shifts["threshold"]
            values |= {"threshold": origin + unit * (values["threshold"] - values[ORIGIN]), ORIGIN: origin}
            values[UNIT] = values[UNIT] * unit
            values |= {KNOTS: values[KNOTS] * unit[..., None, :]} if KNOTS in values else {}
        values |= {name: values[name] + shifts[name] for name in (LEVEL, SPREAD) if name in shifts}
        for name, shift in ((name, shifts[name]) for name in self.families[0].parameters if name in shifts):
            supports = [family.parameters[name].support for family in self.families]
            link = self.tau_link if name == "tau" else None
            found = {support: moved(np, support, values[name], shift, link) for support in set(supports)}
            values[name] = (
                np.choose(self.which, [found[each] for each in supports]) if len(found) > 1 else found[supports[0]]
            )
        return replace(self, values=values).spread(batch_of(shifts, tuple(self.families[0].dependence.parameters)))

    def by_family(self, formula: Callable[[Family, Self, Draws], np.ndarray]) -> np.ndarray:
        """A formula of one family, a law of its draws, and the index of those draws."""
        present = np.unique(self.which) if len(self.families) > 1 else [0]
        if len(present) == 1:
            return formula(self.families[present[0]], self, np.s_[...])  # type: ignore[arg-type]
        rows = [np.flatnonzero(self.which.reshape(len(self), -1)[:, 0] == k) for k in present]
        parts = [formula(self.families[k], self[own], own) for k, own in zip(present, rows, strict=True)]
        return np.concatenate(parts)[np.argsort(np.concatenate(rows))]

    def _own(self, x: np.ndarray, draws: Draws) -> np.ndarray:
        """The part of an array over the columns that goes with some draws, if it has an axis for them."""
        return x[draws] if np.ndim(x) == self.turn.ndim + 1 > 1 and len(x) > 1 else x

    @np.errstate(all="ignore")
    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        def formula(family: Family, law: Self, draws: Draws) -> np.ndarray:
            rows = self._own(x, draws)
            own = Recorded(*(each if each is None else self._own(each, draws) for each in recorded))
            return likelihood.logprob(np, family, law.values, rows, own, self.ranks.places(np, rows, own, law.values))

        return self.by_family(formula)

    @np.errstate(all="ignore")
    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.log(self.by_family(lambda family, law, draws: family.dependence.sf(law, self._own(x, draws))))

    def marginal(self, margin: int) -> Column:
        if SELECTED not in self.values:
            return self.column(margin)
        factor = self.by_family(lambda family, law, _: family.pair.weights(law)[0])
        zeta = np.minimum(self.values["zeta"] * factor[..., None], 1.0)
        return replace(self, values=self.values | {"zeta": zeta}).column(margin)

    @np.errstate(all="ignore")
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.by_family(
            lambda family, law, _: family.dependence.draw(law, size if law is self else (len(law), *size[1:]), rng)
        )

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        found = self.by_family(lambda family, law, _: family.pair.weighted(law[:, None], strata))
        return found[..., :-1], found[..., -1]

    def totals(self, margins: list[int]) -> Iterator[tuple[Draws, Total]]:
        """The draws of a block have one family, if the sum depends on that."""
        if len(margins) == 1:
            for block in blocks(len(self), _NODES):
                yield block, self[block].marginal(margins[0])
            return
        kind = PairSum if self.ranks.by_copula else OwnRowsSum
        for k, family in enumerate(self.families):
            draws = np.flatnonzero(self.which == k)
            for block in blocks(len(draws), _NODES):
                yield draws[block], kind(family.pair, self[draws[block]])

    @np.errstate(divide="ignore")
    def tail_index(self, margins: list[int]) -> np.ndarray:
        return 1 / np.maximum(self.values["xi"][..., margins].max(axis=-1), 0.0)

    def mean(self, margin: int) -> np.ndarray:
        return self.marginal(margin).mean()

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        if measure == "lower" and np.any(self.margins.zeta < 1):
            raise OptionError("A tail model says nothing of the lower tail. Fit the negated columns to learn of it.")
        return by_blocks(lambda law: law._measure(measure, j, k), self, 24 * 24 * 8)

    def _measure(self, name: str, j: int, k: int) -> np.ndarray:
        return self.by_family(lambda family, law, _: family.pair.measure(name, law.values))

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:

        points = np.stack(np.meshgrid(*(edges[:-1] + np.diff(edges) / 2 for edges in (x, y)), indexing="ij"), axis=-1)
        return np.exp(self[:, None, None].logprob(points[..., list(pair)], Recorded()))
