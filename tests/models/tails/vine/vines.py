"""Vines with known parameters."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bvpareto_bayes.models import registry
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.structure import Structure, choices_of

CHOICES = choices_of(registry.COPULAS)
LABELS = [choice.label for choice in CHOICES]


def random_structure(columns, rng):
    found = Structure(columns)
    for width in range(columns, 1, -1):
        candidates = found.candidates(width) if found.edges else list(combinations(range(columns), 2))
        found = replace(found, edges=(*found.edges, *found.spanning(candidates, rng.random(len(candidates)))))
    return replace(found, dependent=tuple(range(len(found.edges))))


def vine(structure, edge):
    """At one draw. ``edge(pair, given)`` gives a choice's label and its tau."""
    labels, tau = zip(*(edge(structure.pair(e), structure.given(e)) for e in structure.dependent), strict=True)
    return VineCopula(structure, CHOICES, np.array([[LABELS.index(label) for label in labels]]), np.array([tau]))


def gaussian(structure, correlations):
    def edge(pair, given):
        inverse = np.linalg.inv(correlations[np.ix_(own := [*pair, *given], own)])
        return "gaussian", np.arcsin(-inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1])) * 2 / np.pi

    return vine(structure, edge)


def logistic(structure, tau):
    """Given k extreme columns, two others of a logistic law have Clayton's copula with 1 / (k - 1 + tau)."""
    return vine(
        structure, lambda _, given: ("clayton", 1 / (2 * (len(given) + tau) - 1)) if given else ("logistic", tau)
    )


def mixed(structure, labels, rng):
    return vine(structure, lambda _, given: (rng.choice(labels), rng.uniform(0.1, 0.7) / (1 + len(given))))


def rows(copula, count, seed=0):
    """Cumulative hazards, by row and column."""
    return copula.random(np.zeros(count, dtype=int), np.random.default_rng(seed)).T
