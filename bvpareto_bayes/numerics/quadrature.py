"""Integrals and roots for a whole batch of draws at once."""

from collections.abc import Callable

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


def false_position(
    gap: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, tolerance: float, idle: np.ndarray | bool = False
) -> np.ndarray:
    """A root of ``gap`` between each pair of ``ends``, by the Illinois rule; NaN where none is reached."""
    (old, new), (at_old, at_new) = ends, map(gap, ends)
    for _ in range(200):
        done = idle | (np.abs(at_new) < tolerance) | (np.abs(new - old) < 1e-10)
        if done.all():
            break
        guess = np.where(done, new, new - at_new * (new - old) / (at_new - at_old))
        at_guess = gap(guess)
        crossed = at_guess * at_new < 0
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = guess, at_guess
    return np.where(done, new, np.nan)
