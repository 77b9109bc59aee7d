"""`Quantity`: a sum or any function of a row, perhaps among some rows or over a year, at some of a fit's draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.errors import DataError, EstimateWarning, OptionError, warn
from bvpareto_bayes.models.law import BLOCK, Law, Total
from bvpareto_bayes.models.weighted import LARGEST, Rows, Weighted, leads_of, tail_indices, weighted_rows
from bvpareto_bayes.numerics.strata import FARTHEST, Strata
from bvpareto_bayes.records.empirical import completed
from bvpareto_bayes.risk.answer import Answer, allowed_error, answer, event, simulated, spread_of
from bvpareto_bayes.risk.book import Book
from bvpareto_bayes.risk.compound import Compound
from bvpareto_bayes.risk.expressions import Expression, Of, expression_of
from bvpareto_bayes.risk.extrapolation import below_every_row
from bvpareto_bayes.risk.joint_years import net_years
from bvpareto_bayes.risk.layers import Layer, Layers, layers_in, retained
from bvpareto_bayes.risk.levels import Levels, levels_of, log_probability, own_rows, pooled_level, some_draws
from bvpareto_bayes.risk.rates import Given, Rate, rate_of
from bvpareto_bayes.support.arguments import seed_of, whole_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns, PerColumn, Seed, Table

_A_STRATUM, _IN_ALL, _AT_ONE = 256, 1 << 19, 1 << 17
"""The default simulation: so many rows in each stratum at least; else so many over all the draws, but at most that."""

_LONGEST = 1 << 24
"""It runs on while its error shows, up to so many rows over all the draws, and `_IN_ALL` at one."""

_KEPT = 1 << 22
"""The most simulated values that are held at once."""

_COPIES, _FEWEST, _NEGLIGIBLE, _A_POSTERIOR = 8, 10, 1e-15, 250

_BLOCKS = 32
"""The fewest sets of points, for an answer in years. A price is a mean over the draws, so it needs several."""

_PERSISTENT = 0.2
"""Rows at fixed steps whose neighbours are more correlated than this do not add up as independent ones do."""


class _TooRareError(OptionError):
    """Too few of the simulated rows exceed the given levels."""


Part = tuple[Total, np.ndarray]
"""The distribution at some of the draws, and their places among those in use."""


Measure = Callable[[Total, np.ndarray], np.ndarray]


def bounded(values: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """Infinite where they are not ``finite``, or have overflowed."""
    return np.where(finite & ~(values > _NEGLIGIBLE * LARGEST), values, np.inf)


@dataclass(eq=False)
class Quantity:
    """The values ``of`` the rows that exceed the ``given`` levels.

    Attributes
    ----------
    law
        At the draws in use.
    rate
        That of the rows that are given, if its answers are in years.
    annual
        It is the total of a year's rows, whose distribution is a `Compound`.
    book
        The policies or the segments that its rows come from, if each row must know its own.
    gross, layers
        If it is net of layers, the values that they apply to. Then ``of`` is what is kept before aggregate terms.
    split
        If a year's total is wanted in parts: each part's share of some rows, on a last axis.
    longer, stride
        How many times the default length its simulation has reached; and the step between the draws that it then uses.
    """

    fitted: Fitted
    law: Law
    of: Expression
    given: Levels
    simulations: int | None
    seed: int
    rate: Rate | None = None
    annual: bool = False
    book: Book | None = None
    gross: Expression | None = None
    layers: Sequence[Layer] = ()
    split: Callable[[Rows], np.ndarray] | None = None
    longer: int = 1
    stride: int = 1

    @classmethod
    def asked(
        cls,
        fitted: Fitted,
        by_row: bool = False,
        *,
        columns: "Columns | None" = None,
        of: Of = None,
        given: "PerColumn | None" = None,
        annual: bool = False,
        rate: Given = None,
        net_of: "Layers | None" = None,
        policies: "Table | None" = None,
        draws: int = 1000,
        simulations: int | None = None,
        random_seed: Seed = None,
    ) -> "Quantity":
        """From the arguments of a question; but its ``policies`` are as `with_policies` gives them.

        If it is ``by_row``, an annual one has its rate, but the distribution of one row.
        """
        annual = annual or net_of is not None or policies is not None
        if columns is not None and of is not None:
            raise OptionError("Give columns, for their sum, or of, for another function of them; not both.")
        if rate is not None and not annual:
            raise OptionError("rate is the number of rows in a year, so it needs annual=True.")
        found = cls(
            fitted,
            some_draws(fitted, draws),
            expression_of(fitted, fitted.indices(columns) if of is None else of),
            {} if given is None else levels_of(fitted, "given", given),
            None if simulations is None else whole_number("simulations", simulations, 100, 10_000_000),
            seed_of(random_seed),
        )
        if len(found.margins) > 1:
            fitted.joint("A sum or a function of several columns (choose one with columns=)")
        if len(found.of.margins) > 1 and (dated := fitted.sample.calendar) and dated.run_length and not dated.on:
            found.fitted = found.of_peaks()
        if policies is not None:
            found.book = Book.of(fitted, policies)
            found.of = found.book.paying(found.of)
        if net_of is not None:
            found.gross, found.layers = gross, layers = found.of, layers_in(net_of)
            name = f"{gross.name}, net of {layers[0].name if len(layers) == 1 else f'{len(layers)} layers'}"
            found.of = Expression(name, gross.margins, lambda rows: retained(layers, gross.values(rows)))
        if annual:  # Very many rows take a long grid, and so fewer draws.
            own = rate_of(fitted, rate, "A year's total")
            found.law = fitted.thinned(min(len(found.law), max(int(_KEPT / 25 / np.sqrt(own.usual + 1)), 100)))
            found.rate, found.annual = found.among(own), not by_row
        if found.annual:
            found.refuse_peaks()
        return found

    def of_peaks(self) -> Fitted:
        """The fit, with a remark on a function of several series. Their peaks bound only one that rises with each."""
        rows, remedy = dict(enumerate(completed(self.fitted.sample)[0].T[:, None])), "add it to the series as a column"
        for j in self.of.margins:
            if np.mean(self.of.values(rows | {j: rows[j] + 0.01 * rows[j].std()}) < self.of.values(rows)) > 0.1:
                raise OptionError(
                    f"{self.of.name} falls as {self.fitted.names[j]} rises, and the fit has only the peak of each "
                    f"series in an event. To fit its own peaks, {remedy}."
                )
        remark = f"It joins the peaks of an event, which need not come together. For its own peaks, {remedy}."
        return replace(self.fitted, remarks=(*self.fitted.remarks, remark))

    def refuse_peaks(self) -> None:
        """If the readings between the events of a series would add to a year's total."""
        sample = self.fitted.sample
        if sample.calendar and sample.calendar.run_length:
            levels = sample.values.min(axis=0) if sample.selected is None else sample.selected
            between = self.weighted(dict(enumerate(levels[:, None, None])), np.ones((1, 1)))
            if between.mean()[0]:
                column, level = self.fitted.names[self.margins[0]], levels[self.margins[0]]
                raise OptionError(
                    f"The fit has only the peak of each event, so it cannot total {self.of.name} over a year. For the "
                    "total of every reading, fit the series' yearly totals. For that of the peaks, count only those "
                    f"above a level, as with given={{{column!r}: {level + 1e-3 * abs(level):.4g}}}."
                )

    @property
    def name(self) -> str:
        text = self.period + self.of.name
        return f"{text}, given {event(self.fitted, self.given)}" if self.given else text

    @property
    def period(self) -> str:
        """What is added up, in words that go before a row's name."""
        if not self.annual:
            return ""
        calendar = self.fitted.sample.calendar
        return (
            "a year's total, over the events' peaks, of " if calendar and calendar.run_length else "a year's total of "
        )

    @property
    def margins(self) -> list[int]:
        return list(dict.fromkeys([*self.of.margins, *self.given]))

    @property
    def counts(self) -> np.ndarray:
        """The mean number of rows in it, at each draw in use."""
        return np.ones(len(self.law)) if self.rate is None else self.rate.mean

    @property
    def by_row(self) -> "Quantity":
        """With the distribution of one row, which is enough for a mean."""
        return replace(self, annual=False)

    @property
    def simulated(self) -> "Quantity":
        """Even where there is a formula."""
        return replace(self, of=self.of._replace(function=self.of.values)) if self.is_exact else self

    @property
    def is_sum(self) -> bool:
        """Whether it is a plain sum, of all rows."""
        return self.of.function is None and not self.given

    @property
    def is_column(self) -> bool:
        return self.is_sum and len(self.margins) == 1

    @property
    def is_exact(self) -> bool:
        return self.is_sum and not self.annual and self.law.has_totals(self.margins)

    @property
    def is_joint(self) -> bool:
        """Whether it needs several totals of the same years."""
        return self.annual and (self.split is not None or any(layer.is_aggregate for layer in self.layers))

    @cached_property
    def probability_given(self) -> np.ndarray:
        if not self.given:
            return np.ones(len(self.law))
        return np.exp(log_probability(replace(self.fitted, law=self.law), self.given)[0])

    def among(self, rate: Rate) -> Rate:
        """That of the rows that are given, at the draws in use."""
        rate = rate.thinned(len(self.law))
        if not self.given or rate.unit == "rows":
            return rate
        return rate._replace(mean=rate.mean * self.probability_given)

    @cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The tail index, and that of its negative, at each draw in use."""
        if self.of.function is None:
            return self.law.tail_index(self.of.margins), np.full(len(self.law), np.inf)
        return tail_indices(self.law, self.of.margins, self.of.values)

    @property
    def size(self) -> float:
        """A tenth of how far its values reach on both sides of zero, for `allowed_error`."""
        if self.is_exact or self.given:
            return 0.0
        total = self.by_row._part(*self._rows(np.zeros(1, int), _A_STRATUM))[0]
        return min(total.quantile(0.1)[0], -total.quantile(0.9)[0]) / 10

    @property
    def _count(self) -> int:
        leads = leads_of(self.law, self.margins)
        least = _A_STRATUM * (leads + 1) * (4 if self.given or leads > 2 else 1)
        if self.law.is_simulated and leads > 1:
            least = max(4 * _A_STRATUM, 32 * leads) * (4 if self.given else 1)
        usual = max(least, min(_IN_ALL // len(self.law) // (1 + self.law.is_simulated), _AT_ONE))
        return self.simulations or usual * self.longer

    @property
    def places(self) -> np.ndarray:
        """Those of the draws that are measured."""
        return np.arange(0, len(self.law), self.stride)

    def _lengthen(self, thin: bool = False) -> bool:
        """Makes the default simulation four times as long, within its bounds. To ``thin`` is to halve many draws."""
        halved = thin and len(self.places) >= 2 * _A_POSTERIOR
        if self.simulations or 4 * self._count > min(_LONGEST * (1 + halved) // len(self.places), _IN_ALL):
            return False
        self.longer, self.stride = 4 * self.longer, self.stride * (1 + halved)
        vars(self).pop("parts", None)
        return True

    def weighted(self, rows: Rows, weights: np.ndarray) -> Weighted:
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

    def _rows(
        self, draws: np.ndarray, count: int, block: int = 0, copies: int = 1
    ) -> tuple[np.ndarray, Rows, np.ndarray]:
        """The draws, about so many simulated rows at each, and their weights. Copies count as further draws."""
        rng = np.random.default_rng([self.seed, block, copies])
        strata = Strata.of(count, leads_of(self.law, self.margins), rng, copies)
        if self.book:
            rows, weights = self.book.rows(self.law, draws, self.margins, strata)
        else:
            rows, weights = weighted_rows(self.law[draws], self.margins, strata)
        shape = len(draws) * copies, -1
        return np.repeat(draws, copies), {j: x.reshape(shape) for j, x in rows.items()}, weights.reshape(shape)

    def _part(self, draws: np.ndarray, rows: Rows, weights: np.ndarray) -> Part:
        total = self.weighted(rows, weights)
        if self.given and not (total.weights.any(axis=1).all() and np.median(total.mean(total.weights)) < 1 / _FEWEST):
            raise _TooRareError(
                f"{event(self.fitted, self.given)} is too rare to simulate, or impossible at some draws. Lower the "
                "given levels, or raise simulations."
            )
        if not (self.annual and self.rate):
            return total, draws
        if self.is_joint:
            gross = replace(self, of=self.gross or self.of).weighted(rows, weights)
            return net_years(gross, self.rate.at(draws), [self.seed, draws[0]], self.layers, self.split), draws
        return self.compound(total, draws), draws

    def compound(self, rows: Weighted, draws: np.ndarray, loads: np.ndarray | None = None) -> Compound:
        assert self.rate is not None
        return Compound(rows, self.rate.at(draws), len(self.law) <= 8, loads)

    def _each(self, step: Callable[[Part], Any], count: int) -> Iterator[Any]:
        """A step on the distribution at each block of draws."""
        places = self.places
        if self.is_exact:
            parts = ((total, places[block]) for block, total in self.law.totals(self.margins))
            return threaded(step, parts, self.name)
        size = max(count, 64 * np.sqrt(self.counts.max()), _BLOCKS * 2 * BLOCK / len(places)) if self.rate else count
        # A block's draws share their points, and mostly their family. Over the blocks, the errors average out.
        order = places[
            np.argsort(self.fitted.families[evenly(self.fitted.count, len(self.law))[places]], kind="stable")
        ]
        blocks = np.array_split(order, min(int(len(places) * size // (2 * BLOCK)) + 1, len(places)))
        return threaded(lambda k: step(self._part(*self._rows(blocks[k], count, k))), range(len(blocks)), self.name)

    @cached_property
    def parts(self) -> list[Part]:
        """The distribution at every draw in use; from fewer rows than were asked for, if those are too many to keep."""
        return list(self._each(lambda part: part, min(self._count, max(_KEPT // len(self.places), _A_STRATUM))))

    def measured(self, measure: Measure, kept: bool = False) -> np.ndarray:
        """At each draw in use. The `parts` serve if they are ``kept``, or are as good."""

        def step(part: Part) -> tuple[np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                return part[1], measure(*part)

        kept = kept or self.is_exact or self._count * len(self.places) <= _KEPT
        found = threaded(step, self.parts, self.name) if kept else self._each(step, self._count)
        places, values = map(np.concatenate, zip(*found, strict=True))
        return values[np.argsort(places)]

    def pooled(self, draws: np.ndarray) -> float:
        """The predictive value of a probability or a mean."""
        weights = self.probability_given[self.places] if self.rate is None else np.ones(len(draws))
        return float(np.average(draws, weights=np.maximum(weights, 1e-300)))

    def pooled_level(self, draws: np.ndarray, probabilities: np.ndarray | float) -> float:
        """The predictive value of a quantile, which has these draws."""

        def beyond(level: float) -> float:
            found = self.measured(lambda total, at: total.beyond(np.full(len(at), level)), kept=True)
            return self.pooled(found / np.broadcast_to(probabilities, len(self.law))[self.places])

        return pooled_level(beyond, draws)

    def seen(self) -> Weighted | None:
        """The distribution of the data's own rows, if they are what is asked about."""
        if self.book or (found := own_rows(self.fitted, self.margins)) is None:
            return None
        own = self.weighted({j: found[0][None, :, j] for j in self.margins}, found[1][None])
        return own if own.weights.any() else None

    def answer(self, name: str, measure: Measure, unbounded: bool = False, size: float = 0.0) -> Answer:
        """An ``unbounded`` measure is infinite wherever the mean is. For ``size``, see `allowed_error`."""
        finite = self.finite(unbounded)
        draws, error = self.run(lambda total, at: bounded(measure(total, at), finite[at]), size)
        return self.answered(name, draws, error, unbounded, size)

    def finite(self, unbounded: bool) -> np.ndarray:
        return self.indices[0] > 1 if unbounded else np.ones(len(self.law), bool)

    def answered(self, name: str, draws: np.ndarray, error: Any, unbounded: bool, size: float = 0.0) -> Answer:
        """From what `run` gives."""
        if unbounded and error:  # What lies beyond the farthest row.
            index = np.median(self.indices[0][self.finite(unbounded)])
            error += abs(spread_of(draws)[0]) * np.exp(FARTHEST * (1 / index - 1))
        return simulated(self.finish(name, draws, unbounded), float(error), self.simulations, size)

    @np.errstate(all="ignore")
    def run(self, measure: Measure, size: float = 0.0, thin: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The draws of a measure, which may have several columns; and the standard error of one, for each column.

        The error is the spread of independent simulations, at the two draws nearest to the median.
        """
        while True:
            length = self.longer
            try:
                draws = self.measured(measure)
                errors = self._errors(measure, draws, size, thin)
            except _TooRareError:
                if not self._lengthen():
                    raise
            if self.longer == length:
                return draws, errors

    def _errors(self, measure: Measure, draws: np.ndarray, size: float, thin: bool) -> np.ndarray:
        """Those of `run`, after lengthening the simulation until they would not show."""
        columns = draws.reshape(len(draws), -1).T
        if self.is_exact or not np.isfinite(columns).any():
            return np.zeros(draws.shape[1:])
        sums = columns[np.isfinite(columns).any(axis=1)].sum(axis=0)
        typical = self.places[np.argsort(np.abs(sums - spread_of(sums)[0]))[: min(np.isfinite(sums).sum(), 2) or 1]]
        allowed = np.array([allowed_error(each, size) for each in columns])
        if self.annual:
            self.refuse_persistence()
        if self.of.function and not (self.book or self.is_joint):
            self._refuse_lower_tails(measure, typical[:1], 3 * allowed)
        while True:
            some = typical[: 1 + (self._count <= _AT_ONE // 8)]
            again = measure(*self._part(*self._rows(some, self._count, 0, _COPIES)))
            errors = np.sqrt(again.reshape(-1, _COPIES, *draws.shape[1:]).var(axis=1, ddof=1).mean(axis=0))
            if not (np.any(errors > allowed) and self._lengthen(thin)):
                return errors

    def refuse_persistence(self) -> None:
        sample, seen = self.fitted.sample, self.seen()
        if not (seen and sample.times is not None and self.rate and self.rate.trials):
            return
        in_time = np.where(seen.weights[0] > 0, seen.values[0], 0)[np.argsort(sample.times[:, 0])]
        correlation = np.corrcoef(in_time[1:], in_time[:-1])[0, 1]
        if correlation > max(_PERSISTENT, 4 / np.sqrt(sample.rows)):
            raise OptionError(
                f"Neighbouring rows of {self.of.name} have a correlation of {correlation:.2f}, so a year's total is "
                "not that of independent ones. Fit the series' yearly totals. The annual mean is not affected."
            )

    def _refuse_lower_tails(self, measure: Measure, draw: np.ndarray, allowed: np.ndarray) -> None:
        """If the measure moves by more than is allowed, when the columns go on below their smallest values."""
        unseen = below_every_row(self.fitted, self.of, self.margins)
        if unseen is None:
            return
        j, extra, probabilities = unseen
        draws, rows, weights = self._rows(np.repeat(draw, 2), self._count)
        rows = {k: np.hstack([x, extra[k]]) for k, x in rows.items()}
        cut, whole = measure(*self._part(draws, rows, np.hstack([weights / weights[0].sum(), [probabilities] * 2])))
        if np.any(np.abs(whole - cut) > allowed):
            column, smallest = self.fitted.names[j], number(extra[j][0].min())
            raise OptionError(
                f"This question about {self.of.name} turns on how far {column} falls below its smallest value, "
                f"{smallest}, and a tail model knows only upper tails. Fit the negated column, or that function of "
                f"the rows as a column of its own. If it can fall no lower, write max({column}, {smallest}) for it."
            )

    def finish(self, name: str, draws: np.ndarray, unbounded: bool = True) -> Answer:
        """That of a probability or a mean."""
        infinite = float(np.mean(draws == np.inf)) * unbounded
        if unbounded and not self.of.function:
            infinite = float(np.mean(self.fitted.law.tail_index(self.of.margins) <= 1))
        found = answer(self.fitted, name, draws, given=self.given, rate=self.rate, probability_infinite=infinite)
        found = replace(found, _predictive=np.inf if infinite else self.pooled(draws))
        if infinite > 0.025 and found.basis != "fixed":
            warn(
                f"{name} is infinite {found.how_likely}: the tail index may be 1 or less. "
                "Value at risk, and a layer with a limit, are always finite.",
                EstimateWarning,
            )
        return found
