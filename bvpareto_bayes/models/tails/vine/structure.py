"""What a fitted vine stores: which pairs it joins, the copulas among which they choose, and how its rows were selected.

A *slot* is one column given some others. The first slots are the columns themselves. Each edge joins two slots that are
given the same columns, and makes two more: each of its columns given the other too (Dißmann et al., 2013).
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.copulas import Copula, Shape
from bvpareto_bayes.models.tails.family import PAIR_COPULAS

Edge = tuple[int, int]


class Plan(NamedTuple):
    """How to draw some columns in turn.

    Attributes
    ----------
    columns
        In order, with any others that they depend on.
    ends
        Where each column's ``links`` end.
    links
        A row for each edge that joins a column to those before it, from the first tree up: the edge's place among the
        dependent ones, the column's side, the slot that it fills for the column, the one that it reads for the partner,
        and the one that it fills for the partner, or -1 if nothing reads that.
    """

    columns: list[int]
    ends: np.ndarray
    links: np.ndarray


@dataclass(frozen=True, eq=False)
class Structure:
    """The ``edges`` tree by tree, as the slots that they join; and the places of those that may be ``dependent``."""

    columns: int
    edges: tuple[Edge, ...] = ()
    dependent: tuple[int, ...] = ()

    def slot(self, edge: int, side: int) -> int:
        return self.columns + 2 * edge + side

    def _maker(self, slot: int) -> tuple[int, int]:
        """The edge and the side that make a slot. A column's edge is negative."""
        return divmod(slot - self.columns, 2) if slot >= self.columns else (-1 - slot, 0)

    @cached_property
    def _meanings(self) -> list[tuple[int, frozenset[int]]]:
        found = [(j, frozenset[int]()) for j in range(self.columns)]
        for first, second in self.edges:
            (a, given), (b, _) = found[first], found[second]
            found += [(a, given | {b}), (b, given | {a})]
        return found

    def pair(self, edge: int) -> tuple[int, int]:
        first, second = self.edges[edge]
        return self._meanings[first][0], self._meanings[second][0]

    def given(self, edge: int) -> list[int]:
        return sorted(self._meanings[self.edges[edge][0]][1], key=self.order.index)

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The columns as the first tree meets them, which does not depend on how they were listed."""
        return tuple(dict.fromkeys(slot for edge in self.edges[: self.columns - 1] for slot in edge))

    def candidates(self, width: int) -> list[Edge]:
        """What the next tree may join, where the last has ``width`` edges."""
        touching = defaultdict[int, list[int]](list)
        for edge in range(len(self.edges) - width, len(self.edges)):
            for side, slot in enumerate(self.edges[edge]):
                touching[self._maker(slot)[0]].append(self.slot(edge, 1 - side))
        return [pair for slots in touching.values() for pair in combinations(slots, 2)]

    def spanning(self, candidates: Sequence[Edge], strengths: np.ndarray) -> dict[Edge, int]:
        """The strongest tree among the candidates, by Kruskal's rule; and of how many rivals each edge was the best."""
        parts, found = np.array([[self._maker(slot)[0] for slot in edge] for edge in candidates]), {}
        for k in np.argsort(-strengths.round(9), kind="stable"):
            first, second = parts[k]
            if first != second:
                found[candidates[k]] = int(np.sum((parts == first).any(axis=1) & (parts == second).any(axis=1)))
                parts[parts == second] = first
        return found

    @cached_property
    def sources(self) -> list[int]:
        """The slot that holds each one's values. An independent edge passes on those that it reads."""
        found, dependent = list(range(self.columns)), set(self.dependent)
        for edge, slots in enumerate(self.edges):
            found += [self.slot(edge, side) if edge in dependent else found[slot] for side, slot in enumerate(slots)]
        return found

    def plan(self, lead: int, wanted: Collection[int]) -> Plan:
        """The ``lead`` first, and then the fewest columns that give those ``wanted``.

        Either column of a vine's last edge can be drawn last, and the others are a vine again. So any one can lead.
        """
        places, needed = {edge: k for k, edge in enumerate(self.dependent)}, set[int]()
        top, steps = len(self.edges) - 1, list[tuple[int, list[list[int]]]]()
        while top >= 0:
            pair = self.pair(top)
            side = min(range(2), key=lambda k: (pair[k] == lead, pair[k] in wanted))
            column, edge, links = pair[side], top, []
            top, is_needed = self._maker(self.edges[top][1 - side])[0], column in wanted or column in needed
            while edge >= 0:
                if edge in places:
                    own, other = self.slot(edge, side), self.slot(edge, 1 - side)
                    read = self.sources[self.edges[edge][1 - side]]
                    links.append([places[edge], side, own, read, other if other in needed else -1])
                    is_needed |= own in needed or other in needed
                edge, side = self._maker(self.edges[edge][side])
            if is_needed:
                needed |= {link[3] for link in links}
                steps.append((column, links[::-1]))
        steps = [(lead, []), *steps[::-1]]
        links_array = np.array([link for _, own in steps for link in own], dtype=int).reshape(-1, 5)
        return Plan([column for column, _ in steps], np.cumsum([len(own) for _, own in steps]), links_array)


INDEPENDENCE = "independence"

_FORMS = {"df": (3.0, 5.0, 9.0, 16.0), "contrast": (0.5,), "balance": (0.25, 0.75), "share": (0.5,)}


class Choice(NamedTuple):
    """A family of pair copulas, with its parameters besides ``tau`` fixed."""

    family: str
    form: Mapping[str, float]

    @property
    def copula(self) -> Copula:
        return PAIR_COPULAS[self.family]

    @property
    def label(self) -> str:
        """One word, such as ``student_df_5``."""
        return "_".join([self.family, *(f"{name}_{x:g}" for name, x in self.form.items())])

    def shape(self, tau: np.ndarray) -> Shape:
        values = {name: np.full(np.shape(tau), x) for name, x in self.form.items()} | {"tau": tau}
        return tuple(np.ascontiguousarray(x, dtype=float) for x in self.copula.shape(np, values))


def choices_of(families: Sequence[str]) -> tuple[Choice, ...]:
    """Independence first."""
    found = [Choice(INDEPENDENCE, {})]
    for family in families:
        names = list(PAIR_COPULAS[family].parameters)[1:]
        found += [Choice(family, dict(zip(names, x, strict=True))) for x in product(*(_FORMS[name] for name in names))]
    return tuple(found)


STEPS = np.linspace(0, 1, 33)


class Selection(NamedTuple):
    """The vine is of all the rows, and the events are those in which some column exceeded its level.

    The margins are those of the events, so each cumulative hazard has one size among events and another among all rows.

    Attributes
    ----------
    rarity
        Minus the log of the events' share of the rows.
    quiet
        The share of the events that exceed none of the levels.
    starts
        Each level's cumulative hazard among the events.
    below
        By column, the cumulative hazards among all rows that have `STEPS` of the events' values below the level beneath
        them.
    """

    rarity: float
    quiet: float
    starts: np.ndarray
    below: np.ndarray

    def _among_events(self, j: int) -> np.ndarray:
        return -np.log1p(STEPS * np.expm1(-self.starts[j]))

    def to_rows(self, j: int, t: np.ndarray) -> np.ndarray:
        return np.where(t < self.starts[j], np.interp(t, self._among_events(j), self.below[j]), t + self.rarity)

    def to_events(self, j: int, t: np.ndarray) -> np.ndarray:
        inside = np.interp(t, self.below[j], self._among_events(j))
        return np.where(t < self.starts[j] + self.rarity, inside, t - self.rarity)

    @property
    def share(self) -> float:
        """Of the rows, those that exceed some level."""
        return (1 - self.quiet) * float(np.exp(-self.rarity))

    def is_loud(self, t: np.ndarray) -> np.ndarray:
        """Of cumulative hazards among all rows, by column and row."""
        return np.any(self.starts + self.rarity < t.T, axis=-1)

    def weights(self, t: np.ndarray) -> np.ndarray:
        """What selection multiplies the probability of such rows by."""
        return np.where(self.is_loud(t), np.exp(self.rarity), self.quiet / (1 - self.share))
