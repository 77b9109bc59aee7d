"""Rules for integrals over a whole batch of draws at once."""

from functools import cache

import numpy as np

MOST_NODES = 64


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), for a smooth integrand."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def rules() -> np.ndarray:
    """By their number up to `MOST_NODES`, Gauss's nodes and then their weights, padded with zeros."""
    from scipy.special import roots_sh_legendre

    found = np.zeros((MOST_NODES + 1, 2, MOST_NODES))
    for count in range(1, MOST_NODES + 1):
        found[count, :, :count] = roots_sh_legendre(count)
    return found


def tanh_sinh(count: int, reach: float = 2.8) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). The nodes crowd at both ends, so put an integrand's sharp features there."""
    steps = np.linspace(-reach, reach, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    return nodes, (steps[1] - steps[0]) * np.pi * np.cosh(steps) * nodes * nodes[::-1]
