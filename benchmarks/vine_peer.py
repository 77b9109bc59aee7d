"""pyvinecopulib, given this package's censored rows and vines."""

import numpy as np
import pyvinecopulib as pv

from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.structure import INDEPENDENCE

FAMILIES = {
    "gaussian": ("gaussian", 0),
    "student": ("student", 0),
    "logistic": ("gumbel", 0),
    "inverted-logistic": ("gumbel", 180),
    "clayton": ("clayton", 0),
    "mardia": ("clayton", 180),
    "frank": ("frank", 0),
}
"""Those that both packages have, with the peer's name and rotation."""


def censored(ranks: np.ndarray, threshold: float) -> np.ndarray:
    """As discrete variables: each value's distribution function, and then its limit from the left."""
    return np.hstack([np.maximum(ranks, threshold), np.where(ranks > threshold, ranks, 0.0)])


def _bicop(copula: VineCopula, place: int | None) -> pv.Bicop:
    choice = copula.choices[0 if place is None else copula.chosen[0, place]]
    if choice.family == INDEPENDENCE:
        return pv.Bicop()
    (name, rotation), tau = FAMILIES[choice.family], copula.tau[0, place]
    family = getattr(pv.BicopFamily, name)
    first = pv.Bicop(pv.BicopFamily.gaussian if name == "student" else family).tau_to_parameters(tau)
    return pv.Bicop(family, rotation, np.vstack([first, *choice.form.values()]))


def peer_of(copula: VineCopula, discrete: bool) -> pv.Vinecop:
    """The same vine, at its first draw. Its families must be among the `FAMILIES`, which are all exchangeable."""
    structure, count = copula.structure, copula.structure.columns
    edges = {frozenset(structure.pair(edge)): edge for edge in range(len(structure.edges))}
    order = structure.plan(0, range(count)).columns[::-1]
    matrix, pairs = np.zeros((count, count), dtype=np.uint64), [[] for _ in range(count - 1)]
    for k, column in enumerate(order):
        matrix[count - 1 - k, k] = column + 1
        for other in order[k + 1 :]:
            tree = len(structure.given(edge := edges[frozenset((column, other))]))
            matrix[tree, k] = other + 1
            pairs[tree].append(_bicop(copula, structure.dependent.index(edge) if edge in structure.dependent else None))
    return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=pairs, var_types=["d" if discrete else "c"] * count)
