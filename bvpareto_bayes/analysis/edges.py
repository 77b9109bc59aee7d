"""What a vine says of its edges."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError


@runtime_checkable
class Branching(Protocol):
    def first_tree(self) -> list[tuple[int, int]]:
        """The columns that its first edges join."""

    def family_shares(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each family's share of some draws, by edge."""


def vine_of(fitted: Fitted) -> Branching:
    if not isinstance(fitted.subject, Branching):
        raise OptionError("This needs a vine: a tail family that was fitted to three or more columns.")
    return fitted.subject


def edge_probabilities(fitted: Fitted) -> pd.DataFrame:
    """By edge and family."""
    shares = pd.DataFrame(vine_of(fitted).family_shares(fitted.values), fitted.model.coords["edge"])
    return shares.rename_axis(index="edge", columns="family")


def outline(fitted: Fitted) -> list[tuple[int, int, int]]:
    """The first tree from its centre, depth first: each column, its parent's place in the list, and their edge."""
    from scipy.sparse.csgraph import depth_first_order, shortest_path

    edges = np.zeros((len(fitted.names),) * 2, dtype=int)
    for place, (j, k) in enumerate(vine_of(fitted).first_tree()):
        edges[j, k] = edges[k, j] = place + 1
    order, parents = depth_first_order(edges, int(shortest_path(edges > 0).max(axis=1).argmin()))
    return [(order[0], -1, -1), *((j, list(order).index(parents[j]), edges[j, parents[j]] - 1) for j in order[1:])]
