"""Rules for integrals over a whole batch of draws at once."""

import numpy as np


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), for a smooth integrand."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def tanh_sinh(count: int, reach: float = 2.8) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). The nodes crowd at both ends, so put an integrand's sharp features there."""
    steps = np.linspace(-reach, reach, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    return nodes, (steps[1] - steps[0]) * np.pi * np.cosh(steps) * nodes * nodes[::-1]
