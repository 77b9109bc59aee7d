"""The trees in turn: each joins the most dependent pairs that it may, and passes the records up to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bvpareto_bayes.models.tails.copulas.conditionals import conditioned
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.edges import CENSORED, REACH, WHOLE, Node, Pairs, Parabola, lowest
from bvpareto_bayes.models.tails.vine.structure import Choice, Edge, Selection, Structure
from bvpareto_bayes.support.threads import threaded

_STEP = 0.005
_EDGES = np.arange(-round(REACH / _STEP), round(REACH / _STEP) + 1) * _STEP
GRID = _EDGES[:-1] + _STEP / 2
"""Of ``arctanh(tau)``."""

_LOYALTIES = np.array([0.6, 0.95, 0.99])
"""The share of the edges that take the favourite family for being that."""

_INDEPENDENT = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_BRIDGES = 0.15
"""The first tree's least share of independent edges. It must join every column, related or not."""

_SIZES, _POSITIVE = np.array([0.05, 0.1, 0.2, 0.4]), np.array([0.5, 0.99])

_TEMPER = 0.6
"""The power of an edge's odds between families, which take the stages before as known. Its neighbours share its rows,
so the favourite's odds count for the root of the number of edges."""

_FAR, _LEANING = 5.0, 3.0
"""A cumulative hazard, and the power of the probability of both exceeding it by which the first tree's favourite is
weighed. Margins that were fitted alone take up some of the joint extremes, and leave the dependence looking weaker far
out."""

_MEMORY = 0.6
"""How much of its prior a tree takes from the posterior of the one before, from the third tree on."""


def _slabs(first: np.ndarray | None) -> np.ndarray:
    """The priors of ``tau`` on the grid, up to factors."""
    tau = np.tanh(GRID)
    sides = np.where(tau > 0, _POSITIVE[:, None], 1 - _POSITIVE[:, None])
    if first is not None:
        return sides * first * (1 - tau**2)
    return (sides[:, None] * (1 + (tau / _SIZES[:, None]) ** 2 / 6) ** -3.5 * (1 - tau**2)).reshape(-1, len(GRID))


@dataclass(frozen=True, eq=False)
class Tree:
    """The posterior of one tree's edges, which share a prior that they estimate together.

    One edge says little of its family, or of whether a weak dependence is there at all. Left to itself each would
    mostly be taken as independent, and many weak edges together can change a joint probability many times over.

    ``habits`` are the probabilities of the tree's favourite family, of its loyalty to that, of its share of independent
    edges, and of its prior of ``tau``. ``weights`` are those of all their combinations, from the weakest far out.
    ``given`` has the probabilities under each, by edge and choice.
    """

    parabolas: np.ndarray
    priors: np.ndarray
    weights: np.ndarray
    given: np.ndarray
    habits: list[np.ndarray]
    log_odds: float
    """The log Bayes factor against every edge being independent."""

    @classmethod
    def of(
        cls,
        choices: Sequence[Choice],
        parabolas: np.ndarray,
        handicaps: np.ndarray,
        first: np.ndarray | None,
        before: list[np.ndarray] | None,
    ) -> "Tree":
        """``first`` is the prior density of ``tau`` on the grid, for the first tree.

        The ``handicaps`` are taken from the edges' log odds of being dependent.
        """
        slabs = _slabs(first)[:, None] * np.array([lowest(each) < GRID for each in choices[1:]])
        slabs /= slabs.sum(axis=-1, keepdims=True).clip(1e-300)
        logs = _log_likelihoods(parabolas, np.where(slabs.any(axis=0), 0.0, -np.inf)) - handicaps[:, None, None]
        top = np.maximum(logs.max(axis=(1, 2)), 0.0)
        evidence = np.einsum("ecg,scg->sec", np.exp(logs - top[:, None, None]), slabs) + 1e-300
        evidence = evidence**_TEMPER * (evidence.sum(axis=-1) / np.sum(evidence**_TEMPER, axis=-1))[..., None]

        names = [each.family for each in choices[1:]]
        members = np.array([np.equal(names, name) / names.count(name) for name in dict.fromkeys(names)])
        shares = _LOYALTIES[:, None] * members[:, None] + (1 - _LOYALTIES[:, None]) * members.mean(axis=0)
        apart = _INDEPENDENT.clip(0.0 if first is None else _BRIDGES)[:, None, None, None]
        joined = (1 - apart) * shares[:, :, None, None, None] * evidence
        alone = np.broadcast_to(apart * np.exp(-top)[:, None], (*joined.shape[:-1], 1))
        given = np.concatenate([alone, joined], axis=-1) + 1e-300
        totals = given.sum(axis=-1, keepdims=True)
        scores, given = np.log(totals).sum(axis=(-1, -2)), given / totals
        strengths = np.einsum("...ec,ec", given, _log_both_far(choices, parabolas)) / len(parabolas)
        overall = np.logaddexp.reduce(scores, axis=0)
        scores = (scores - overall) / np.sqrt(len(parabolas)) + _LEANING * strengths * (first is not None)
        scores += overall - np.logaddexp.reduce(scores, axis=0)
        for axis, size in enumerate(scores.shape):
            prior = _MEMORY * before[axis] + (1 - _MEMORY) / size if before else np.full(size, 1 / size)
            scores += np.log(prior).reshape(-1, *[1] * (3 - axis))
        weights = np.exp(scores - (total := np.logaddexp.reduce(scores, axis=None)))
        habits = [np.einsum(weights, range(4), [axis]) for axis in range(4)]
        order = np.argsort(strengths.round(9), axis=None, kind="stable")
        given = given.reshape(-1, *given.shape[-2:])[order]
        return cls(
            parabolas, np.tensordot(habits[3], slabs, 1), weights.ravel()[order], given, habits, total + top.sum()
        )

    def quantiles(self, edge: int, choice: int, shares: np.ndarray, wider: float = 1.0) -> np.ndarray:
        """Of ``arctanh(tau)`` under a dependent choice, whose likelihood is so many times ``wider``."""
        with np.errstate(divide="ignore"):
            logs = _log_likelihoods(self.parabolas[edge, choice - 1] * [1, wider, 0], np.log(self.priors[choice - 1]))
        total = np.r_[0.0, np.cumsum(np.exp(logs - logs.max()))]
        return np.interp(shares.clip(1e-9, 1 - 1e-9) * total[-1], total, _EDGES)

    def draws(self, ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The choices, by draw and edge. A draw with a high rank takes a shared prior that is strong far out."""
        shared = np.cumsum(self.weights)[:-1].searchsorted(ranks)
        reached = np.cumsum(self.given, axis=-1)[shared, :, :-1]
        return np.sum(reached < rng.random((*reached.shape[:2], 1)), axis=-1)


def _log_both_far(choices: Sequence[Choice], parabolas: np.ndarray) -> np.ndarray:
    """By edge and choice, at its mode."""
    found = np.full((len(parabolas), len(choices)), -2 * _FAR)
    for k, choice in enumerate(choices[1:]):
        shape = choice.shape(np.tanh(parabolas[:, k, 0].clip(lowest(choice), REACH)))
        found[:, k + 1] = np.log(np.fmax(choice.copula.beyond(np, _FAR, _FAR, shape), np.exp(-3 * _FAR)))
    return found


def _log_likelihoods(parabolas: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    centre, spread, top = np.moveaxis(parabolas, -1, 0)[..., None]
    return top - ((GRID - centre) / np.maximum(spread, _STEP / 2)) ** 2 / 2 + offsets


_LIKELY = 0.25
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
    choices: Sequence[Choice]
    trees: list[tuple[Tree, list[KeptEdge]]] = field(default_factory=list)

    def at(self, errors: np.ndarray, rng: np.random.Generator, selection: Selection | None = None) -> VineCopula:
        """The vine at some draws, from standard normal errors by draw and dependent edge."""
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
        return VineCopula(self.structure, self.choices, chosen, tau, selection)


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
    place, pairs, probabilities = job
    if probabilities[0] > 1 - _LIKELY:
        return None, [replace(node, errors=(), belief=1 - probabilities[0]) for node in pairs.nodes]
    best = 1 + int(probabilities[1:].argmax())
    choice, parabola = choices[best], Parabola(*tree.parabolas[place, best - 1])
    influence = pairs.influence(choice, parabola)
    size = max(float(np.linalg.norm(influence)), 1e-300)
    fitted = KeptEdge(place, max(min(size, _WIDEST) / parabola.spread, 1.0), influence / size)
    y = tree.quantiles(place, best, _SPREAD, fitted.wider) * (1 - probabilities[0])
    usual, moved = (choice.shape(np.tanh([y.mean() + error * y.std()])) for error in (0, _SMALL))
    made = []
    for side, (own, other) in enumerate((pairs.nodes, pairs.nodes[::-1])):
        error = conditioned(choice.copula, moved, side, own.ends[CENSORED], other.ends[WHOLE])
        ends = conditioned(choice.copula, usual, side, own.ends, other.ends[WHOLE])
        made.append(Node(ends, own.usable & other.usable, [(error, fitted.influence / _SMALL)], 1 - probabilities[0]))
    return fitted, made


def grow(columns: dict[int, Node], weights: np.ndarray, choices: Sequence[Choice], prior: np.ndarray) -> Grown:
    """It stops at a tree with no dependent edge. ``prior`` is the density of ``tau`` in the first tree."""
    found, nodes, habits = Grown(Structure(len(columns)), choices), columns, None
    for level, width in enumerate(range(len(columns), 1, -1)):
        structure = found.structure
        candidates = structure.candidates(width) if level else list(combinations(columns, 2))
        if not nodes:
            edges = structure.spanning(candidates, np.zeros(len(candidates)))
            found.structure = replace(structure, edges=(*structure.edges, *edges))
            continue
        edges, start = strongest(structure, candidates, nodes, weights), len(structure.edges)
        pairs, name = [Pairs(nodes[a], nodes[b], weights) for a, b in edges], f"Tree {level + 1}"
        parabolas = list(threaded(lambda each: each.parabolas(choices[1:]), pairs, name))
        tree = Tree.of(choices, np.array(parabolas), _handicaps(edges, nodes, level), None if level else prior, habits)
        # The first tree is kept whole, so that every column has a neighbour.
        probabilities = np.tensordot(tree.weights, tree.given, 1).clip(max=np.inf if level else 1 - _LIKELY)
        if level and tree.log_odds < 0 and len(edges) > _FEW:
            probabilities = np.eye(len(choices))[[0] * len(edges)]
        jobs = zip(range(len(edges)), pairs, probabilities, strict=True)
        fits, made = zip(*threaded(partial(_settled, choices, tree), jobs, name), strict=True)
        kept, habits = [each for each in fits if each], tree.habits if level else None
        dependent = (*structure.dependent, *(start + each.place for each in kept))
        found.structure = Structure(len(columns), (*structure.edges, *edges), dependent)
        if kept:
            found.trees.append((tree, kept))
        slots = range(structure.slot(start, 0), structure.slot(start + len(edges), 0))
        nodes = dict(zip(slots, (node for pair in made for node in pair), strict=True)) if kept else {}
    return found
