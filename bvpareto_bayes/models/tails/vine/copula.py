"""`VineCopula`: a vine at some posterior draws. Its arguments are cumulative hazards, and the places of draws."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.tails.copulas.conditionals import FARTHEST, log_mass, passed_up
from bvpareto_bayes.models.tails.positions import NEGLIGIBLE
from bvpareto_bayes.models.tails.vine.importance import Event
from bvpareto_bayes.models.tails.vine.own_rows import OwnRows
from bvpareto_bayes.models.tails.vine.structure import Choice, Plan, Selection, Structure
from bvpareto_bayes.models.tails.vine.walking import walk
from bvpareto_bayes.numerics.strata import Strata, ratio, sobol

_FEW = 3
_ROUNDS = 60
"""Of a rejection that most draws finish in one."""

_SEEN = 0.002
"""The fitted rows show too little of values below the thresholds that come together less often than this."""

_LOW, _STEP, _NODES = -6.0, 0.2, 121
"""Of the logit of a level's rank."""

_TABLE_ROWS, _KEPT = 3072, 1500

Levels = dict[int, np.ndarray]


def _node(t: np.ndarray) -> np.ndarray:
    """Where a cumulative hazard lies among a table's nodes."""
    return (t + np.log(-np.expm1(-np.maximum(t, 1e-300))) - _LOW) / _STEP


@dataclass(frozen=True, eq=False)
class VineCopula:
    """``chosen`` are places among the ``choices``. They and ``tau`` are by draw and dependent edge, once it has draws.

    With a ``selection``, every cumulative hazard that comes in or goes out is one among the events. With ``own_rows``,
    those below the thresholds follow the sample.
    """

    structure: Structure
    choices: Sequence[Choice]
    chosen: Any = None
    tau: Any = None
    selection: Selection | None = None
    own_rows: OwnRows | None = None

    walk = walk

    @cached_property
    def _plan(self) -> Callable[[int, tuple[int, ...]], Plan]:
        return cache(self.structure.plan)

    def in_order(self, columns: Collection[int]) -> tuple[int, ...]:
        return tuple(j for j in self.structure.order if j in columns)

    def edge_of(self, j: int, k: int) -> int | None:
        """The edge of the first tree that joins two columns, if their copula is that edge's."""
        first = list(map(set, self.structure.edges[: self.structure.columns - 1]))
        return first.index({j, k}) if {j, k} in first and not self.selection else None

    def by_choice(self, edge: int, draws: np.ndarray) -> Iterator[tuple[Choice, tuple[np.ndarray, ...], np.ndarray]]:
        """Each copula that a dependent edge has at some of the draws, its shape at those, and where they are."""
        for k in np.setdiff1d(chosen := self.chosen[draws, edge], 0).tolist():
            distinct, places = np.unique(draws[own := np.flatnonzero(chosen == k)], return_inverse=True)
            yield self.choices[k], tuple(x[places] for x in self.choices[k].shape(self.tau[distinct, edge])), own

    def log_rectangles(self, draws: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Of records by column, end and row, each of which passes up the trees as it is. It knows of no selection."""
        structure, slots = self.structure, dict(enumerate(ends))
        reads = [[structure.sources[slot] for slot in structure.edges[edge]] for edge in structure.dependent]
        total = log_mass(ends.swapaxes(0, 1)).sum(axis=0)
        last = {slot: k for k, pair in enumerate(reads) for slot in pair}
        for k, (edge, pair) in enumerate(zip(structure.dependent, reads, strict=True)):
            first, second = (slots[slot].copy() for slot in pair)
            for choice, shape, own in self.by_choice(k, draws):
                first[:, own], second[:, own], gain = passed_up(choice.copula, shape, first[:, own], second[:, own])
                total[own] += gain
            slots |= {structure.slot(edge, 0): first, structure.slot(edge, 1): second}
            slots = {slot: x for slot, x in slots.items() if last.get(slot, -1) > k}
        return total

    def rows(self, draws: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """So many random rows at each draw, by column and row, before any selection."""
        plan = self._plan(self.structure.order[0], self.structure.order)
        exponentials = rng.standard_exponential((len(plan.columns), sizes.sum()))
        return self.walk(plan, (draws, np.cumsum(sizes) - sizes, sizes), exponentials)[0][np.argsort(plan.columns)]

    def _at_points(self, plan: Plan, draws: np.ndarray, e: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """By column, draw and point, from the same exponentials at every draw."""
        t = self.walk(plan, (draws, 0, e.shape[1]), e)[0]
        return t[list(map(plan.columns.index, columns))].reshape(len(columns), len(draws), -1)

    def plain(self, draws: np.ndarray, pair: tuple[int, int], rows: int) -> np.ndarray:
        """Two columns at so many quasi-random points, by column, draw and point, before any selection."""
        plan = self._plan(self.in_order(pair)[0], pair)
        e = -np.log(sobol(rows, len(plan.columns), np.random.default_rng(int(draws[0]))).T)
        return self._at_points(plan, draws, e, pair)

    def _events(self, draws: np.ndarray, sizes: np.ndarray, loud: bool, rng: np.random.Generator) -> np.ndarray:
        """`rows`, of those that exceed some level of the selection, or else none."""
        assert self.selection is not None
        found, left, stops = np.zeros((self.structure.columns, sizes.sum())), sizes.copy(), np.cumsum(sizes)
        share = max(self.selection.share if loud else 1 - self.selection.share, 0.01)
        for _ in range(_ROUNDS):
            if not left.any():
                break
            t = self.rows(draws, tries := np.ceil((left + 0.5 * np.sqrt(left)) / share).astype(int), rng)
            runs = np.repeat(np.arange(len(draws)), tries)[kept := self.selection.is_loud(t) == loud]
            ranks = np.arange(len(runs)) - np.searchsorted(runs, runs)
            found[:, ((stops - left)[runs] + ranks)[ranks < left[runs]]] = t[:, kept][:, ranks < left[runs]]
            left = np.maximum(left - np.bincount(runs, minlength=len(draws)), 0)
        return found

    def random(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A row at each of the draws, by column and row."""
        found, selection = np.empty((self.structure.columns, len(draws))), self.selection
        quiet = rng.random(len(draws)) < selection.quiet if selection else np.zeros(len(draws), dtype=bool)
        for loud, own in ((True, np.flatnonzero(~quiet)), (False, np.flatnonzero(quiet))):
            if len(own):
                own = own[np.argsort(draws[own], kind="stable")]
                runs = np.unique(draws[own], return_counts=True)
                found[:, own] = self._events(*runs, loud, rng) if selection else self.rows(*runs, rng)
        return self._finished(dict(enumerate(found)), range(len(found)), draws)

    def _finished(self, t: Levels, columns: Sequence[int], draws: np.ndarray) -> np.ndarray:
        """Some columns as they go out, from the cumulative hazards that a walk gave at these draws."""
        found = np.array([self.selection.to_events(j, t[j]) if self.selection else t[j] for j in columns])
        return self.own_rows.filled(found, columns, draws) if self.own_rows else found

    def starts(self, j: int, draws: np.ndarray) -> np.ndarray | float:
        """The cumulative hazard below which a column follows the sample's own rows, less rounding error."""
        return -np.log1p(-self.own_rows.below[j, draws]) - 1e-9 if self.own_rows else -1.0

    def any_low(self, draws: np.ndarray, levels: Levels) -> bool:
        return any(np.any(t < self.starts(j, draws)) for j, t in levels.items())

    def weighted(self, draws: np.ndarray, columns: Sequence[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        """Cumulative hazards by column, draw and point; and weights, whose mean is 1 over the number of strata.

        In each stratum but the first, a column leads. Of a few, the last one's own randomness is stretched too.
        """
        leads, selection = self.in_order(columns), self.selection
        wanted = self.structure.order if selection else leads
        starts = selection.starts + selection.rarity if selection else np.zeros(self.structure.columns)
        found, weights = np.empty((len(wanted), len(draws), len(strata.lead))), np.ones((len(draws), len(strata.lead)))
        rng = np.random.default_rng(int(strata.uniforms.sum() * 2**32))
        for k in np.unique(strata.lead).tolist():
            own, lead = strata.lead == k, leads[max(k, 0)]
            some, plan = strata.take(own), self._plan(lead, wanted)
            e, u = rng.standard_exponential((len(plan.columns), len(some.lead))), some.uniforms[:, :-1].T
            e[1 : 1 + len(u)] = -np.log1p(-u[: len(e) - 1])
            e[0] = some.first + starts[lead] * (k >= 0)
            if k >= 0 and len(leads) <= _FEW:
                e[-1], weights[:, own] = some.second, 1 / ratio(some.second, second=True)
            found[..., own] = self._at_points(plan, draws, e, wanted)
        weights /= 1 + sum(ratio(found[wanted.index(j)] - starts[j]) * np.exp(starts[j]) for j in leads)
        if selection:
            weights *= selection.weights(found[np.argsort(wanted)].reshape(len(found), -1)).reshape(weights.shape)
        return self._finished(dict(zip(wanted, found, strict=True)), columns, draws[:, None]), weights

    def log_at_least(self, draws: np.ndarray, levels: Levels, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """That so many of these columns exceed their levels, at each draw; and its relative error.

        With levels below the thresholds, it simulates rows that exceed enough of the others, and counts those that do.
        """
        high = {j: t for j, t in levels.items() if np.all(t >= self.starts(j, draws))}
        if len(high) == len(levels):
            return self._simulated(draws, levels, count, rows)
        needed = count - len(levels) + len(high)
        if needed < 1:
            high, needed = {self.in_order(levels)[0]: np.zeros(len(draws))}, 1
        found = self._simulated(draws, high, needed, rows, (levels, count))
        if np.median(found[0]) > np.log(_SEEN):
            return found
        plain, among = self._simulated(draws, levels, count, rows), self._simulated(draws, high, needed, rows)[0]
        return found if np.median(np.maximum(found[0], plain[0]) - among) > np.log(_SEEN) else plain

    def _simulated(
        self, draws: np.ndarray, levels: Levels, count: int, rows: int, also: tuple[Levels, int] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """That of the vine alone; in rows that, once finished, ``also`` exceed so many other levels."""
        named, selection = self.in_order(levels), self.selection
        t = np.full((len(draws), self.structure.columns), -1.0)
        for j in named:
            t[:, j] = np.clip(selection.to_rows(j, levels[j]) if selection else levels[j], 0, FARTHEST)
        # Selection weighs all rows alike, if they cannot be quiet.
        varies = selection and np.any(sum(levels[j] < selection.starts[j] - 1e-9 for j in named) >= count)
        leads = named if count < len(named) else (max(named, key=lambda j: np.median(t[:, j])),)
        wanted = self.in_order(also[0]) if also else named
        plans = [self._plan(j, self.structure.order if varies else wanted) for j in leads]

        def factor(walked: Levels, points: np.ndarray) -> np.ndarray:
            found = np.ones(len(points))
            if selection and varies:
                found = selection.weights(np.array([walked[j] for j in sorted(walked)]))
            if also:
                finished = self._finished(walked, wanted, draws[points])
                found *= np.sum(finished > [also[0][j][points] for j in wanted], axis=0) >= also[1]
            return found

        event = Event(self.walk, plans, draws, t, count, factor if varies or also else None)
        logs, errors = event.log_probabilities(rows)
        logs += selection.rarity if selection and not varies else 0.0
        possible = sum(levels[j] < np.inf for j in named) >= count
        return np.where(possible, np.minimum(logs, 0.0), -np.inf), errors * possible

    def both_beyond(self, edge: int, draws: np.ndarray, levels: Levels) -> np.ndarray:
        """The exact probability, for the columns of an edge of the first tree."""
        first, second = (levels[j] for j in self.structure.edges[edge])
        found = np.exp(-first - second)
        for choice, shape, own in self.by_choice(edge, draws):
            found[own] = choice.copula.beyond(np, first[own], second[own], shape)
        return np.where(found > NEGLIGIBLE, found, 0.0)

    @cached_property
    def _tables(self) -> dict[tuple, np.ndarray]:
        return {}

    def _tables_at(self, draws: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
        """By draw and two nodes, the log of the probability that both are exceeded over that of the rarer alone."""
        t, weights = self.weighted(draws, pair, Strata.of(_TABLE_ROWS, 2, np.random.default_rng(int(draws[0]))))
        first, second = np.clip(np.floor(_node(t)) + 1, 0, _NODES).astype(int)
        masses = np.zeros((len(draws), _NODES + 1, _NODES + 1))
        np.add.at(masses, (np.arange(len(draws))[:, None], first, second), weights)
        beyond = masses[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2)[:, ::-1, ::-1]
        rarer = np.where(np.tri(_NODES, dtype=bool), beyond[:, 1:, :1], beyond[:, :1, 1:])
        return np.log(np.fmax(beyond[:, 1:, 1:] / rarer, 1e-12)).astype(np.float32)

    @np.errstate(all="ignore")
    def tabulated(self, draws: np.ndarray, levels: Levels) -> np.ndarray:
        """That two columns exceed each of many levels, as a curve or a plot needs: one table of simulated rows a draw.

        Between the nodes it is linear on each side of the diagonal, and beyond them it goes straight on.
        """
        (j, k), present = self.in_order(levels), np.bincount(draws) > 0
        if len(self._tables) > _KEPT:
            vars(self).pop("_tables", None)
        kept, distinct, places = self._tables, np.flatnonzero(present), (np.cumsum(present) - 1)[draws]
        lacking = np.array([draw for draw in distinct if (j, k, draw) not in kept], dtype=int)
        for block in blocks(len(lacking), 2 * _TABLE_ROWS):
            for draw, table in zip(lacking[block], self._tables_at(lacking[block], (j, k)), strict=True):
                kept[j, k, draw] = table
        tables, x = np.array([kept[j, k, draw] for draw in distinct]), _node(np.array([levels[j], levels[k]]))
        over = np.maximum(x.clip(0, 1e4).min(axis=0) - (_NODES - 1), 0)
        cell = np.clip(x - over, 0, _NODES - 1.001)
        (a, b), (p, q) = cell.astype(int), cell % 1
        corner, far, side = (tables[places, a + m, b + n] for m, n in ((0, 0), (1, 1), (p > q, p <= q)))
        inside = corner + np.maximum(p, q) * (side - corner) + np.minimum(p, q) * (far - side)
        slope = np.minimum(tables[:, -1, -1] - tables[:, -31, -31], 0)[places] / 30
        return np.exp(inside + over * slope - np.maximum(levels[j], levels[k]))
