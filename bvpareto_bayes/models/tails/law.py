"""The tail families as a `Law` of all rows, or of all events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.terms import batch_of, moved
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, blocks, by_blocks
from bvpareto_bayes.models.model import CHOICE
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.marginals import SELECTED, Column, Marginals
from bvpareto_bayes.models.tails.margins import KNOTS
from bvpareto_bayes.models.tails.ranks import LEVEL, SPREAD, UNIT
from bvpareto_bayes.models.tails.sums import OwnRowsSum, PairSum
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.priors import SIGNED_UNIT, Support
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.records.trend import ORIGIN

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
        return max(4, self.families[0].columns)

    @property
    def origin(self) -> np.ndarray:
        return self.margins.origin

    @property
    def which(self) -> np.ndarray:
        return self.values[CHOICE].astype(int) if len(self.families) > 1 else np.zeros_like(self.turn)

    def upper_part(self) -> Self:
        lowest = np.array([[curve.lowest for curve in self.ranks.body.margins]])
        body = Body(self.ranks.threshold, lowest, np.ones(1))
        by_copula = self.ranks.by_copula or SELECTED not in self.values
        return replace(self, ranks=replace(self.ranks, body=body, by_copula=by_copula))

    def moved(self, shifts: Shifts) -> Self:
        values = dict(self.values)
        if "threshold" in shifts:
            unit, origin = np.exp(shifts.get(UNIT, np.zeros(1))), values[ORIGIN] + shifts["threshold"]
            values |= {"threshold": origin + unit * (values["threshold"] - values[ORIGIN]), ORIGIN: origin}
            values[UNIT] = values[UNIT] * unit
            values |= {KNOTS: values[KNOTS] * unit[..., None, :]} if KNOTS in values else {}
        values |= {name: values[name] + shifts[name] for name in (LEVEL, SPREAD) if name in shifts}
        for name in shifts.keys() & self.families[0].parameters:
            supports = [family.parameters[name].support for family in self.families]
            link = self.tau_link if name == "tau" else self.families[0].parameters[name].link
            found = {support: moved(np, support, values[name], shifts[name], link) for support in set(supports)}
            values[name] = (
                np.choose(self.which, [found[each] for each in supports]) if len(found) > 1 else found[supports[0]]
            )
        return replace(self, values=values).spread(batch_of(shifts, tuple(self.families[0].of_copula)))

    def joint(self, k: int = 0) -> Any:
        """With one of the families at every draw."""
        return self.families[k].at(self.values, np, self.ranks)

    @np.errstate(all="ignore")
    def by_family(self, formula: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """A formula of each family's `Joint` at its own draws, and of their part of some arrays over the columns."""
        present = np.unique(self.which) if len(self.families) > 1 else [0]
        if len(present) == 1:
            return formula(self.joint(present[0]), *arrays)
        rows, parts = [np.flatnonzero(self.which.reshape(len(self), -1)[:, 0] == k) for k in present], []
        for k, own in zip(present, rows, strict=True):
            some = (x[own] if np.ndim(x) == self.turn.ndim + 1 and len(x) > 1 else x for x in arrays)
            parts.append(formula(self[own].joint(k), *some))
        return np.concatenate(parts)[np.argsort(np.concatenate(rows))]

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        return self.by_family(lambda law, x, *fields: law.logprob(x, Recorded(*fields)), x, *recorded)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return self.by_family(lambda law, x: np.log(law.sf(x)), x)

    def marginal(self, margin: int) -> Column:
        if SELECTED not in self.values:
            return self.column(margin)
        zeta = np.minimum(self.values["zeta"] * self.by_family(lambda law: law.factor)[..., None], 1.0)
        return Column(self.kind, self.values | {"zeta": zeta}, self.ranks, margin)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.by_family(lambda law: law.draw(size if law.values is self.values else (len(law), *size[1:]), rng))

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        found = self[:, None].by_family(lambda law: law.weighted(leads, strata))
        return found[..., :-1], found[..., -1]

    def has_totals(self, margins: list[int]) -> bool:
        """The sums of the sample's own rows do not move with the thresholds."""
        return len(margins) == 1 or self.ranks.by_copula or UNIT not in self.values

    def totals(self, margins: list[int]) -> Iterator[tuple[Any, Total]]:
        """The draws of a block have one family, if the sum depends on that."""
        if len(margins) == 1:
            for block in blocks(len(self), _NODES):
                yield block, self[block].marginal(margins[0])
            return
        kind = PairSum if self.ranks.by_copula else OwnRowsSum
        for k in range(len(self.families)):
            draws = np.flatnonzero(self.which == k)
            for block in blocks(len(draws), _NODES):
                yield draws[block], kind(self[draws[block]].joint(k))

    @np.errstate(divide="ignore")
    def tail_index(self, margins: list[int]) -> np.ndarray:
        return 1 / np.maximum(self.values["xi"][..., margins].max(axis=-1), 0.0)

    def mean(self, margin: int) -> np.ndarray:
        return self.marginal(margin).mean()

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        if measure == "lower" and np.any(self.margins.zeta < 1):
            raise OptionError("A tail model says nothing of the lower tail. Fit the negated columns to learn of it.")
        return by_blocks(lambda some: some.by_family(lambda law: law.measure(measure, j, k)), self, 24 * 24 * 8)

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points = np.stack(np.meshgrid(*(edges[:-1] + np.diff(edges) / 2 for edges in (x, y)), indexing="ij"), axis=-1)
        return np.exp(self[:, None, None].logprob(points[..., list(pair)], Recorded()))
