"""The one loop that drives every EM algorithm and Newton-Raphson."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bvpareto_bayes.models.estimate import NOT_CONVERGED, Finding, Stopping

State = TypeVar("State")

PLAIN_STEPS, _STRIDE, _LONGEST_LEAP = 5000, 20, 0.5
"""An iteration that crawls for longer than the first is extrapolated, from states that are the second apart."""


class Chart(NamedTuple, Generic[State]):
    """Unbounded coordinates of a state, and the state like a given one that has them."""

    flat: Callable[[State], np.ndarray]
    shaped: Callable[[np.ndarray, State], State]

    def leap(self, states: Sequence[State]) -> State:
        """Toward the limit of three evenly spaced states, by SQUAREM (Varadhan and Roland, 2008)."""
        first, second, third = map(self.flat, states)
        slope, bend = second - first, third - 2 * second + first
        length = np.sqrt(slope @ slope / max(bend @ bend, 1e-300))
        length = max(min(length, _LONGEST_LEAP / 2 / max(np.abs(slope).max(), 1e-300)), 1.0)
        return self.shaped(first + 2 * length * slope + length**2 * bend, states[-1])


class Run(NamedTuple):
    """How an iteration went."""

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


def iterate(
    step: Callable[[State], State],
    state: State,
    gauge: Callable[[State], np.ndarray],
    stopping: Stopping,
    height: Callable[[State], float] | None = None,
    chart: Chart[State] | None = None,
) -> tuple[State, Run]:
    """Repeat ``step`` until the numbers that ``gauge`` gives are within ``stopping.tol`` of their limit.

    EM can take tiny steps far from its limit, so the distance left is taken as the sum of the geometric series that
    the last two steps begin. ``height``, if given, is recorded at the start and after every step.
    With a ``chart`` it leaps ahead after `PLAIN_STEPS`, but never to a lower height.
    """
    trace = [] if height is None else [height(state)]
    position, previous, marks = gauge(state), 0.0, list[State]()
    for count in range(1, stopping.max_iter + 1):
        following = step(state)
        reached = gauge(following)
        change = float(np.abs(reached - position).max())
        if not np.isfinite(change):
            return state, Run(count - 1, False, np.array(trace))
        state, position = following, reached
        if height is not None:
            trace.append(height(state))
        settled = chart is None or count <= PLAIN_STEPS or marks  # Just after a leap, the steps shrink fast.
        if change < 1e-14 or (settled and change * previous < stopping.tol * (previous - change)):
            return state, Run(count, True, np.array(trace))
        previous = change
        if chart is not None and count >= PLAIN_STEPS and count % _STRIDE == 0 and len(marks := [*marks, state]) == 3:
            ahead, marks = chart.leap(marks), []
            if np.isfinite(there := gauge(ahead)).all() and (height is None or height(ahead) >= trace[-1]):
                state, position, previous = ahead, there, 0.0
    return state, Run(stopping.max_iter, False, np.array(trace))
