"""The one loop that drives every EM algorithm and Newton-Raphson."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from bvpareto_bayes.models.estimate import NOT_CONVERGED, Finding, Stopping

State = TypeVar("State")


class Run(NamedTuple):
    """How an iteration went."""

    steps: int
    converged: bool
    trace: np.ndarray

    def findings(self, subject: str = "The iteration") -> tuple[Finding, ...]:
        message = (
            f"{subject} had not converged after {self.steps:,} steps. Raise max_iter, or use method='auto', which "
            "also reaches a maximum on the boundary."
        )
        return () if self.converged else (Finding(NOT_CONVERGED, message),)


def iterate(
    step: Callable[[State], State],
    state: State,
    gauge: Callable[[State], np.ndarray],
    stopping: Stopping,
    height: Callable[[State], float] | None = None,
) -> tuple[State, Run]:
    """Repeat ``step`` until the numbers that ``gauge`` gives are within ``stopping.tol`` of their limit.

    EM can take tiny steps far from its limit, so the distance left is taken as the sum of the geometric series that
    the last two steps begin. ``height``, if given, is recorded at the start and after every step.
    """
    trace = [] if height is None else [height(state)]
    position, previous = gauge(state), 0.0
    for count in range(1, stopping.max_iter + 1):
        following = step(state)
        reached = gauge(following)
        change = float(np.abs(reached - position).max())
        if not np.isfinite(change):
            return state, Run(count - 1, False, np.array(trace))
        state, position = following, reached
        if height is not None:
            trace.append(height(state))
        if change < 1e-14 or change * previous < stopping.tol * (previous - change):
            return state, Run(count, True, np.array(trace))
        previous = change
    return state, Run(stopping.max_iter, False, np.array(trace))
