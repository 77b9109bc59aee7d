"""The trees in turn: each joins the most dependent pairs that it may, and passes the records up to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.tails.vine.choices import Choice
from bvpareto_bayes.models.tails.vine.conditionals import conditioned
from bvpareto_bayes.models.tails.vine.edges import CENSORED, WHOLE, Node, Pairs, Peak
from bvpareto_bayes.models.tails.vine.pooling import Tree
from bvpareto_bayes.models.tails.vine.structure import Edge, Structure
from bvpareto_bayes.support.threads import threaded

_WORTH = 0.25
"""An edge that is less likely than this to be dependent is taken as independent."""

_DOUBTED = 0.7
"""An edge that is less likely than this to be dependent casts doubt on those that span it."""

_FEW = 5
"""A tree of more edges is taken as independent if the evidence favours that. A smaller one costs little to keep."""

_WIDEST = 0.2
"""The most that the stages before widen ``arctanh(tau)`` to. Near 1, a first-order effect far overstates theirs."""

_SMALL = 0.3
"""The error whose effect on the next tree is measured, in standard errors."""

_ALIKE = 0.9
"""A sample that overstates a tree's dependence also favours the families that are strong far out. This is the
correlation that the draws give those two errors."""

_SPREAD = (np.arange(32) + 0.5) / 32


class KeptEdge(NamedTuple):
    """A dependent edge: its place in its tree, how much the stages before widen it, and the rows' influence on it."""

    place: int
    wider: float
    influence: np.ndarray


@dataclass(eq=False)
class Grown:
    structure: Structure
    trees: list[tuple[Tree, list[KeptEdge]]] = field(default_factory=list)

    @property
    def influences(self) -> list[np.ndarray]:
        """Each dependent edge's, of length 1."""
        return [edge.influence for _, edges in self.trees for edge in edges]

    def draws(self, errors: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The choices and ``tau`` by draw and dependent edge, from standard normal errors."""
        from scipy.special import ndtr

        chosen, tau, k = np.zeros(errors.shape, dtype=np.int8), np.zeros(errors.shape), 0
        for tree, edges in self.trees:
            size = max(float(np.linalg.norm(np.sum([edge.influence for edge in edges], axis=0))), 1e-9)
            common = errors[:, k : k + len(edges)].sum(axis=1) / size
            drawn = tree.draws(ndtr(_ALIKE * common + np.sqrt(1 - _ALIKE**2) * rng.standard_normal(len(errors))), rng)
            for edge in edges:
                chosen[:, k] = drawn[:, edge.place]
                for choice in np.setdiff1d(chosen[:, k], 0).tolist():
                    own = chosen[:, k] == choice
                    tau[own, k] = np.tanh(tree.quantiles(edge.place, choice, ndtr(errors[own, k]), edge.wider))
                k += 1
        return chosen, tau


def strongest(
    structure: Structure, candidates: Sequence[Edge], nodes: dict[int, Node], weights: np.ndarray
) -> dict[Edge, int]:
    """`Structure.spanning`: the tree with the largest correlations of the records' normal scores."""
    places = {slot: k for k, slot in enumerate(nodes)}
    scores = np.array([node.scores for node in nodes.values()]) * np.sqrt(weights)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)
    correlations = np.abs(scores @ scores.T)
    return structure.spanning(candidates, np.array([correlations[places[a], places[b]] for a, b in candidates]))


def _handicaps(edges: dict[Edge, int], nodes: dict[int, Node], level: int) -> np.ndarray:
    """What is taken from each edge's log odds of being dependent, before its likelihood is seen.

    One that was the best of many rivals looks dependent partly for that. And one that spans an independent edge of the
    tree before mostly joins two blocks of columns that have nothing to do with each other.
    """
    beliefs = np.array([min(nodes[slot].belief for slot in edge) for edge in edges])
    return np.log([*edges.values()]) / (2 if level else 1) - 4 * np.log(np.clip(beliefs / _DOUBTED, 0.35, 1))


def _settled(
    choices: Sequence[Choice], tree: Tree, job: tuple[int, Pairs, np.ndarray]
) -> tuple[KeptEdge | None, Sequence[Node]]:
    """An edge's fit, and the two nodes that it makes at its likeliest choice."""
    place, pairs, chances = job
    if chances[0] > 1 - _WORTH:
        return None, [replace(node, errors=(), belief=1 - chances[0]) for node in pairs.nodes]
    choice = choices[best := 1 + int(chances[1:].argmax())]
    influence = pairs.influence(choice, peak := Peak(*tree.peaks[place, best - 1]))
    size = max(float(np.linalg.norm(influence)), 1e-300)
    fitted = KeptEdge(place, max(min(size, _WIDEST) / peak.spread, 1.0), influence / size)
    y = tree.quantiles(place, best, _SPREAD, fitted.wider) * (1 - chances[0])
    usual, moved = (choice.shape(np.tanh([y.mean() + error * y.std()])) for error in (0, _SMALL))
    made = []
    for side, (own, other) in enumerate((pairs.nodes, pairs.nodes[::-1])):
        error = conditioned(choice.copula, moved, side, own.ends[CENSORED], other.ends[WHOLE])
        ends = conditioned(choice.copula, usual, side, own.ends, other.ends[WHOLE])
        made.append(Node(ends, own.usable & other.usable, [(error, fitted.influence / _SMALL)], 1 - chances[0]))
    return fitted, made


def grow(columns: dict[int, Node], weights: np.ndarray, choices: Sequence[Choice], prior: np.ndarray) -> Grown:
    """It stops at a tree with no dependent edge. ``prior`` is the density of ``tau`` in the first tree."""
    found, nodes, habits = Grown(Structure(len(columns))), columns, None
    for level, width in enumerate(range(len(columns), 1, -1)):
        structure = found.structure
        candidates = structure.candidates(width) if level else list(combinations(columns, 2))
        if not nodes:
            edges = structure.spanning(candidates, np.zeros(len(candidates)))
            found.structure = replace(structure, edges=(*structure.edges, *edges))
            continue
        edges, start = strongest(structure, candidates, nodes, weights), len(structure.edges)
        pairs, name = [Pairs(nodes[a], nodes[b], weights) for a, b in edges], f"Tree {level + 1}"
        peaks = list(threaded(lambda each: each.peaks(choices[1:]), pairs, name))
        tree = Tree.of(choices, np.array(peaks), _handicaps(edges, nodes, level), None if level else prior, habits)
        # The first tree is kept whole, so that every column has a neighbour.
        chances = tree.probabilities if level else np.minimum(tree.probabilities, 1 - _WORTH)
        if level and tree.log_odds < 0 and len(edges) > _FEW:
            chances = np.eye(len(choices))[[0] * len(edges)]
        jobs = zip(range(len(edges)), pairs, chances, strict=True)
        fits, made = zip(*threaded(partial(_settled, choices, tree), jobs, name), strict=True)
        kept, habits = [each for each in fits if each], tree.habits if level else None
        dependent = (*structure.dependent, *(start + each.place for each in kept))
        found.structure = Structure(len(columns), (*structure.edges, *edges), dependent)
        found.trees += [(tree, kept)] * bool(kept)
        slots = range(structure.slot(start, 0), structure.slot(start + len(edges), 0))
        nodes = dict(zip(slots, (node for pair in made for node in pair), strict=True)) if kept else {}
    return found
