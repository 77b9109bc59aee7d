"""What a vine says of its edges."""

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted


def edge_probabilities(fitted: Fitted) -> pd.DataFrame:
    """By edge and family."""
    shares = pd.DataFrame(fitted.model.edge_probabilities(fitted.values), fitted.model.coords["edge"])
    return shares.rename_axis(index="edge", columns="family")


def outline(fitted: Fitted) -> list[tuple[int, int, int]]:
    """The first tree from its centre, depth first: each column, its parent's place in the list, and their edge."""
    from scipy.sparse.csgraph import depth_first_order, shortest_path

    edges = np.zeros((len(fitted.names),) * 2, dtype=int)
    for place, (j, k) in enumerate(fitted.model.first_tree()):
        edges[j, k] = edges[k, j] = place + 1
    order, parents = depth_first_order(edges, int(shortest_path(edges > 0).max(axis=1).argmin()))
    return [(order[0], -1, -1), *((j, list(order).index(parents[j]), edges[j, parents[j]] - 1) for j in order[1:])]
