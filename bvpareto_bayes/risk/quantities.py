"""`Quantity`: a sum or any function of a row, perhaps among some rows or over a year, at some of a fit's draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import DataError, EstimateWarning, OptionError, warn
from bvpareto_bayes.models.law import BLOCK, Law, Total
from bvpareto_bayes.models.weighted import LARGEST, Weighted, leads_of, tail_indices, weighted_rows
from bvpareto_bayes.numerics.strata import FARTHEST, Strata
from bvpareto_bayes.risk.answer import Answer, event, of_kept_rows, simulated
from bvpareto_bayes.risk.compound import Compound
from bvpareto_bayes.risk.expressions import Expression, Of, expression_of
from bvpareto_bayes.risk.levels import Levels, chance_of, levels_of, pooled_level
from bvpareto_bayes.risk.observed import own_rows
from bvpareto_bayes.risk.rates import Given, Rate, rate_of
from bvpareto_bayes.support.arguments import seed_of, whole_number
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns, PerColumn, Seed

_A_STRATUM, _IN_ALL, _AT_ONE = 256, 1 << 19, 1 << 17
"""The default simulation: so many rows in each stratum at least; else so many over all the draws, but at most that."""

_KEPT = 1 << 22
"""The most simulated values that are held at once."""

_COPIES, _FEWEST, _NEGLIGIBLE = 8, 10, 1e-15


class Part(NamedTuple):
    """The distribution at some of the draws, and their places among those in use."""

    total: Any
    draws: np.ndarray


Measure = Callable[[Part], np.ndarray]


@dataclass(frozen=True, eq=False)
class Quantity:
    """The values ``of`` the rows that exceed the ``given`` levels.

    Attributes
    ----------
    law
        At the draws in use.
    rate, compounded, unit
        With a rate it is the total of a year's rows, whose distribution is a `Compound` unless one row's will do.
    yearly
        Its answers are in years.
    exact
        A formula serves where there is one.
    """

    fitted: Fitted
    law: Law
    of: Expression
    given: Levels = field(default_factory=dict)
    rate: Rate | None = None
    simulations: int | None = None
    seed: int = 0
    unit: float = np.inf
    compounded: bool = True
    yearly: bool = False
    exact: bool = True

    @classmethod
    def asked(
        cls,
        fitted: Fitted,
        columns: "Columns | None",
        of: Of = None,
        given: "PerColumn | None" = None,
        annual: bool = False,
        rate: Given = None,
        draws: int = 1000,
        simulations: int | None = None,
        random_seed: Seed = None,
    ) -> "Quantity":
        """From the arguments of a question."""
        if columns is not None and of is not None:
            raise OptionError("Give columns, for their sum, or of, for another function of them; not both.")
        if rate is not None and not annual:
            raise OptionError("rate is the number of rows in a year, so it needs annual=True.")
        law = fitted.thinned(fitted.affordable(whole_number("draws", draws, 1)))
        found = cls(
            fitted,
            law,
            expression_of(fitted, fitted.indices(columns) if of is None else of),
            {} if given is None else levels_of(fitted, "given", given),
            None,
            None if simulations is None else whole_number("simulations", simulations, 100, 10_000_000),
            seed_of(random_seed),
        )
        if len(found.margins) > 1:
            fitted.joint("A sum or a function of several columns (choose one with columns=)")
        return (
            replace(found, rate=found.among(rate_of(fitted, rate, "A year's total")), yearly=True) if annual else found
        )

    @property
    def name(self) -> str:
        text = self.of.name + f", given {event(self.fitted, self.given)}" * bool(self.given)
        return f"a year's total of {text}" if self._compounds else text

    @property
    def _compounds(self) -> bool:
        return self.rate is not None and self.compounded

    @property
    def margins(self) -> list[int]:
        return list(dict.fromkeys([*self.of.margins, *self.given]))

    @property
    def counts(self) -> np.ndarray:
        """The mean number of rows in it, at each draw in use."""
        return np.ones(len(self.law)) if self.rate is None else self.rate.mean

    @cached_property
    def by_row(self) -> "Quantity":
        """With the distribution of one row, which is enough for a mean, and its answers said as they would be."""
        return replace(self, compounded=False)

    @property
    def simulated(self) -> "Quantity":
        """Even where there is a formula."""
        return replace(self, exact=False) if self.is_exact else self

    @property
    def is_exact(self) -> bool:
        plain = self.exact and self.of.function is None and not self.given and not self._compounds
        return plain and self.law.has_totals(self.margins)

    @cached_property
    def chance_given(self) -> np.ndarray:
        if not self.given:
            return np.ones(len(self.law))
        return np.exp(chance_of(replace(self.fitted, law=self.law), self.given).logs)

    def among(self, rate: Rate) -> Rate:
        """That of the rows that are given, at the draws in use."""
        rate = rate.thinned(len(self.law))
        if not self.given or rate.unit == "rows":
            return rate
        return rate._replace(mean=rate.mean * self.chance_given)

    @cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The tail index, and that of its negative, at each draw in use."""
        if self.of.function is None:
            return self.law.tail_index(self.of.margins), np.full(len(self.law), np.inf)
        return tail_indices(self.law, self.of.margins, self.of.values)

    def _strata(self, count: int, block: int, copies: int = 1) -> Strata:
        rng = np.random.default_rng([self.seed, block, copies])
        return Strata.of(count, leads_of(self.law, self.margins), rng, copies)

    @property
    def _count(self) -> int:
        leads = leads_of(self.law, self.margins)
        least = _A_STRATUM * (leads + 1) * (4 if self.given or leads > 2 else 1)
        if self.law.effort and leads > 1:
            least = max(4 * _A_STRATUM, 32 * leads) * (4 if self.given else 1)
        return self.simulations or max(least, min(_IN_ALL // len(self.law) // (1 + bool(self.law.effort)), _AT_ONE))

    def weighted(self, rows: Any, weights: np.ndarray) -> Weighted:
        """The values of some rows, with no weight on those that are not given."""
        values, weights = self.of.values(rows), weights / weights.sum(axis=1, keepdims=True)
        for j, level in self.given.items():
            weights = weights * (rows[j] > level)
        weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        if (lost := np.isnan(values)).any() and weights[lost].max() > _NEGLIGIBLE:
            at = np.unravel_index(np.argmax(weights * lost), lost.shape)
            where = ", ".join(f"{self.fitted.names[j]} is {x[at]:.6g}" for j, x in rows.items())
            raise DataError(f"The value of {self.of.name} is NaN where {where}. It must be a number for every row.")
        weights = np.where(lost, 0.0, weights)
        return Weighted(np.where(weights > 0, np.clip(values, -LARGEST, LARGEST), -LARGEST), weights, rows)

    def _simulated(self, draws: np.ndarray, strata: Strata, copies: int = 1) -> Part:
        """Copies of the strata count as further draws."""
        rows, weights = weighted_rows(self.law[draws], self.margins, strata)
        draws, size = np.repeat(draws, copies), len(strata.lead) // copies
        total = self.weighted({j: x.reshape(-1, size) for j, x in rows.items()}, weights.reshape(-1, size))
        squares = np.sum(total.weights**2, axis=1)
        if self.given and not (squares.all() and np.median(squares) < 1 / _FEWEST):
            raise OptionError(
                f"{event(self.fitted, self.given)} is too rare to simulate, or impossible at some draws. Lower the "
                "given levels, or raise simulations."
            )
        if self.rate is None or not self.compounded:
            return Part(total, draws)
        return Part(Compound(total, self.rate.at(draws), self.unit, fine=len(self.law) <= 8), draws)

    def _each(self, step: Callable[[Part], Any], count: int) -> Iterator[Any]:
        """A step on the distribution at each block of draws."""
        places = np.arange(len(self.law))
        if self.is_exact:
            parts = (Part(total, places[block]) for block, total in self.law.totals(self.margins))
            return threaded(step, parts, self.name)
        size = max(count, min(8 * self.counts.max(), 1 << 19) * self._compounds)
        # A block's draws share their points, and mostly their family. Over the blocks, the errors average out.
        order = np.argsort(self.fitted.families[evenly(self.fitted.count, len(places))], kind="stable")
        blocks = np.array_split(order, min(int(len(places) * size // (2 * BLOCK)) + 1, len(places)))
        return threaded(
            lambda k: step(self._simulated(blocks[k], self._strata(count, k))), range(len(blocks)), self.name
        )

    @cached_property
    def parts(self) -> list[Part]:
        """The distribution at every draw in use; from fewer rows than were asked for, if those are too many to keep."""
        return list(self._each(lambda part: part, min(self._count, max(_KEPT // len(self.law), _A_STRATUM))))

    def measured(self, measure: Measure, kept: bool = False) -> np.ndarray:
        """At each draw in use. The `parts` serve if they are ``kept``, or are as good."""

        def step(part: Part) -> tuple[np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                return part.draws, measure(part)

        kept = kept or self.is_exact or self._count * len(self.law) <= _KEPT
        found = threaded(step, self.parts, self.name) if kept else self._each(step, self._count)
        places, values = map(np.concatenate, zip(*found, strict=True))
        return values[np.argsort(places)]

    def pooled(self, draws: np.ndarray) -> float:
        """The predictive value of a probability or a mean."""
        weights = self.chance_given if self.rate is None else np.ones(len(draws))
        return float(np.average(draws, weights=np.maximum(weights, 1e-300)))

    def pooled_level(self, draws: np.ndarray, chances: np.ndarray | float) -> float:
        """The predictive value of a quantile, which has these draws."""

        def beyond(level: float) -> float:
            return self.pooled(self.measured(lambda x: x.total.beyond(np.full(len(x.draws), level)), True) / chances)

        return pooled_level(beyond, draws)

    def seen(self) -> Total | None:
        """The distribution of the data's own rows, if they are what is asked about."""
        if (found := own_rows(self.fitted, self.margins)) is None:
            return None
        own = self.weighted({j: found[0][None, :, j] for j in self.margins}, found[1][None])
        return own if own.weights.any() else None

    def answer(self, name: str, measure: Measure, unbounded: bool = False, *notes: str) -> Answer:
        """An ``unbounded`` measure is infinite wherever the mean is."""
        draws = self.measured(measure)
        found = self.finish(
            name, np.where(self.indices[0] > 1, draws, np.inf) if unbounded else draws, unbounded, *notes
        )
        return found if self.is_exact else self.with_error(found, measure, unbounded)

    def finish(self, name: str, draws: np.ndarray, unbounded: bool, *notes: str) -> Answer:
        infinite = 0.0
        if unbounded:
            index = self.indices[0] if self.of.function else self.fitted.law.tail_index(self.of.margins)
            infinite = float(np.mean(index <= 1))
        notes += self.rate.notes if self.rate else ()
        found = of_kept_rows(self.fitted, name, draws, *notes, given=self.given, yearly=self.yearly)
        found = replace(found, probability_infinite=infinite, _predictive=np.inf if infinite else self.pooled(draws))
        if infinite > 0.025 and found.basis != "fixed":
            warn(
                f"{name} is infinite {found.how_likely}: the tail index may be 1 or less. "
                "Value at risk, and a layer with a limit, are always finite.",
                EstimateWarning,
            )
        return found

    @np.errstate(all="ignore")
    def with_error(self, found: Answer, measure: Measure, unbounded: bool = False) -> Answer:
        """With the spread of independent simulations, at the two draws nearest to the median."""
        if not len(finite := np.flatnonzero(np.isfinite(found.draws))):
            return found
        distances = np.abs(found.draws[finite] - (middle := np.median(found.draws[finite])))
        typical = finite[np.argsort(distances)[: 1 + (self._count <= _AT_ONE // 8)]]
        again = measure(self._simulated(typical, self._strata(self._count, 0, _COPIES), _COPIES))
        error = float(np.sqrt(np.mean(np.var(again.reshape(len(typical), -1), axis=1, ddof=1))))
        if unbounded:  # What lies beyond the farthest row.
            error += abs(middle) * float(np.exp(FARTHEST * (1 / self.indices[0][typical[0]] - 1)))
        return simulated(found, error)
