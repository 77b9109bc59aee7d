"""The one loop that drives every EM algorithm and Newton-Raphson."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.estimate import NOT_CONVERGED, Finding, Stopping

PLAIN_STEPS, _STRIDE, _LONGEST_LEAP = 5000, 20, 0.5
"""An iteration that crawls for longer than the first is extrapolated, from states that are the second apart."""


class Iteration(NamedTuple):
    """Where an iteration ended, and how it went."""

    end: np.ndarray
    steps: int
    converged: bool
    trace: np.ndarray

    @property
    def notes(self) -> tuple[str, ...]:
        note = f"After {PLAIN_STEPS:,} steps the iteration was extrapolated, so the plain one would take far more."
        return (note,) * (self.steps > PLAIN_STEPS + 2 * _STRIDE)

    def findings(self, subject: str = "The iteration") -> tuple[Finding, ...]:
        message = (
            f"{subject} had not converged after {self.steps:,} steps. Raise max_iter, or use method='auto', which "
            "also reaches a maximum on the boundary."
        )
        return () if self.converged else (Finding(NOT_CONVERGED, message),)


def _leap(states: list[np.ndarray]) -> np.ndarray:
    """Toward the limit of three evenly spaced states, by SQUAREM (Varadhan and Roland, 2008) on their logs."""
    slope, after = np.diff(np.log(np.maximum(states, 1e-300)), axis=0)
    bend = after - slope
    length = np.sqrt(slope @ slope / max(bend @ bend, 1e-300))
    length = max(min(length, _LONGEST_LEAP / 2 / max(np.abs(slope).max(), 1e-300)), 1.0)
    return states[0] * np.exp(2 * length * slope + length**2 * bend)


def iterate(
    step: Callable[[np.ndarray], np.ndarray],
    state: np.ndarray,
    gauge: Callable[[np.ndarray], np.ndarray],
    stopping: Stopping,
    log_likelihoods: Callable[[np.ndarray], np.ndarray] | None = None,
    leaps: bool = False,
) -> Iteration:
    """Repeat ``step`` on positive numbers, until those that ``gauge`` gives are within ``stopping.tol`` of their limit.

    EM can take tiny steps far from its limit, so the distance left is taken as the sum of the geometric series that
    the last two steps begin. The ``log_likelihoods`` of a batch of states give the trace. With ``leaps`` it leaps ahead
    after `PLAIN_STEPS`, but never to a lower likelihood.
    """
    states, position, previous, converged = [state], gauge(state), 0.0, False
    while len(states) <= stopping.max_iter and not converged:
        following = step(state)
        reached = gauge(following)
        change = float(np.abs(reached - position).max())
        if not np.isfinite(change):
            break
        since = (len(states) - PLAIN_STEPS) % (3 * _STRIDE) if leaps and len(states) >= PLAIN_STEPS else 0
        states.append(following)
        # Just after a leap, the steps shrink fast.
        converged = change < 1e-14 or (since <= 2 * _STRIDE and change * previous < stopping.tol * (previous - change))
        state, position, previous = following, reached, change
        if since == 2 * _STRIDE:
            ahead = _leap(states[-2 * _STRIDE - 1 :: _STRIDE])
            here, there = log_likelihoods(np.array([state, ahead])) if log_likelihoods else (0, 0)
            if not converged and np.isfinite(gauge(ahead)).all() and there >= here:
                state, position, previous = ahead, gauge(ahead), 0.0
    trace = np.empty(0)
    if log_likelihoods:
        trace = np.hstack([log_likelihoods(np.array(states[k : k + 8])) for k in range(0, len(states), 8)])
    return Iteration(state, len(states) - 1, converged, trace)
