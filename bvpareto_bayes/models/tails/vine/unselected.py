"""The vine of selected events, from the events and an account of the rows that nobody saw."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import softmax

from bvpareto_bayes.models.tails.copulas.conditionals import log_mass
from bvpareto_bayes.models.tails.vine.edges import CENSORED, WHOLE, Node, Pairs, lowest
from bvpareto_bayes.models.tails.vine.growing import Grown, grow, strongest
from bvpareto_bayes.models.tails.vine.structure import STEPS, Choice, Selection, Structure
from bvpareto_bayes.support.threads import threaded

_MOST = 20
"""The most rows for each event."""

_SHARES, _DRAWS, _EACH, _UNSEEN = 5, 50, 800, 2000


def _among_rows(node: Node, j: int, selection: Selection, loud: np.ndarray, unseen: np.ndarray) -> Node:
    """The events that exceed some level, and after them the ``unseen`` rows, whose whole records are given."""
    atoms = np.zeros_like(unseen) + np.array([[0.0], [_threshold(node) + selection.rarity]])

    def joined(ends: np.ndarray, more: np.ndarray) -> np.ndarray:
        return np.concatenate([selection.to_rows(j, ends), more], axis=-1)

    errors = [(joined(ends, atoms), np.r_[own, np.zeros(unseen.shape[1])]) for ends, own in node.errors]
    usable = np.r_[node.usable & loud, np.ones(unseen.shape[1], dtype=bool)]
    return Node(joined(node.ends, np.array([atoms, unseen])), usable, errors)


def _threshold(node: Node) -> float:
    low, high = node.ends[CENSORED]
    censored = high[(low == 0) & (high < np.inf)]
    return np.median(censored) if len(censored) else low.min()


def _censored(
    nodes: dict[int, Node], weights: np.ndarray, loud: np.ndarray, selection: Selection
) -> tuple[dict[int, Node], np.ndarray]:
    """With one row for all the unseen ones. Where the low values lie among all rows is not yet known."""
    found = {}
    for j, node in nodes.items():
        start = np.array([[0.0], [selection.starts[j] + selection.rarity]])
        own = _among_rows(node, j, selection, loud, start)
        own.ends[WHOLE] = np.where(own.ends[WHOLE, 1] <= start[1], start, own.ends[WHOLE])
        found[j] = own
    return found, np.r_[weights, weights.sum() * np.exp(selection.rarity) * (1 - selection.share)]


def _log_evidence(pairs: Pairs, choices: Sequence[Choice]) -> float:
    """Of the rows in which either column exceeds its threshold, given that one does."""
    ends = np.array([node.ends[CENSORED][:, pairs.rows] for node in pairs.nodes])
    weights, high = pairs.weights[pairs.rows], (ends[:, 0] > 0).any(axis=0)
    alone = weights @ sum(log_mass(own) - own[0] * (own[0] == own[1]) for own in ends)
    # The count of the other rows fixes the probability of being one of them, whatever the model.
    counts = np.array([weights[high].sum(), weights[~high].sum()]).clip(1e-9)
    logs = []
    for choice, (centre, spread, top) in zip(choices[1:], pairs.parabolas(choices[1:]), strict=True):
        logs.append(top - (min(centre - lowest(choice), 0) / spread) ** 2 / 2 + np.log(min(spread, 1.0)))
    return float(np.logaddexp.reduce(logs) + alone - counts @ np.log(counts / counts.sum()))


def _rarity(
    nodes: dict[int, Node], weights: np.ndarray, loud: np.ndarray, tried: list[Selection], choices: Sequence[Choice]
) -> Selection:
    """The one nearest to the posterior mean of the rarity, by the pairs of the first tree."""
    made = [_censored(nodes, weights, loud, each) for each in tried]
    edges = strongest(Structure(len(nodes)), list(combinations(nodes, 2)), *made[len(made) // 2])
    jobs = [Pairs(own[a], own[b], rows) for own, rows in made for a, b in edges]
    logs = np.reshape(list(threaded(lambda pairs: _log_evidence(pairs, choices), jobs, "Selection")), (len(made), -1))
    return _plain(tried[0], float(softmax(logs.sum(axis=1) / np.sqrt(len(edges))) @ [each.rarity for each in tried]))


def _plain(like: Selection, rarity: float) -> Selection:
    return like._replace(rarity=rarity, below=-np.log1p(STEPS * np.expm1(-like.starts - rarity)[:, None]))


def _simulated(grown: Grown, selection: Selection, rng: np.random.Generator) -> tuple[Selection, np.ndarray]:
    """The selection, with where the events' low values lie under this vine; and some rows that it would pass over."""
    copula = grown.at(rng.standard_normal((_DRAWS, len(grown.structure.dependent))), rng)
    t = copula.rows(np.arange(_DRAWS), np.full(_DRAWS, _EACH), rng)
    weights, below = selection.weights(t), selection.below.copy()
    for j, own in enumerate(t):
        if weights[low := own < below[j, -1]].any():
            below[j, 1:-1] = np.quantile(own[low], STEPS[1:-1], weights=weights[low], method="inverted_cdf")
    quiet = t[:, ~selection.is_loud(t)]
    return selection._replace(below=below), quiet[:, rng.permutation(quiet.shape[1])[:_UNSEEN]]


def grow_selected(
    nodes: dict[int, Node],
    weights: np.ndarray,
    above: np.ndarray,
    most: float,
    choices: Sequence[Choice],
    prior: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Grown, Selection]:
    """``above`` says by row and column which values exceed their levels, and there are ``most`` rows an event at most.

    A first vine takes the unseen rows as censored. It then simulates them for a second.
    """
    loud, starts = above.max(axis=1), np.zeros(len(nodes))
    for j, node in nodes.items():
        low = node.ends[WHOLE, 1, ~above[:, j] & node.usable]
        share = np.average(above[node.usable, j], weights=weights[node.usable])
        starts[j] = min(max(-np.log(share), 1e-6), _threshold(node)) if len(low) else 1e-6
    like = Selection(0.0, float(np.average(~loud, weights=weights)), starts, starts)
    tried = [_plain(like, x) for x in np.linspace(0.2, np.log(min(most, _MOST)), _SHARES)]
    selection = _rarity(nodes, weights, loud, tried, choices)
    first, rows = _censored(nodes, weights, loud, selection)
    first = {j: replace(node, errors=()) for j, node in first.items()}
    selection, unseen = _simulated(grow(first, rows, choices, prior), selection, rng)
    nodes = {j: _among_rows(node, j, selection, loud, np.array([unseen[j]] * 2)) for j, node in nodes.items()}
    grown = grow(nodes, np.r_[weights, np.full(unseen.shape[1], rows[-1] / unseen.shape[1])], choices, prior)
    return grown, _simulated(grown, selection, rng)[0]
