"""The line that the tied rows of singular data lie on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bvpareto_bayes.records.grid import Recording


@dataclass(frozen=True, eq=False)
class TieLine:
    """The points ``point + t * direction``. The direction is proportional to the scales, and starts with 1."""

    point: np.ndarray
    direction: np.ndarray

    def position(self, x: np.ndarray) -> np.ndarray:
        """Each value's ``t``. The tied values of a row share theirs."""
        return (x - self.point) / self.direction

    def at(self, position: np.ndarray | float) -> np.ndarray:
        return self.point + position * self.direction


def tied_values(
    x: np.ndarray, recordings: Sequence[Recording], line: TieLine, slack: np.ndarray, sign: int
) -> np.ndarray:
    """Marks the values that tie for their row's largest position (smallest, for a negative ``sign``), within error."""

    def reach(j: int, side: int) -> np.ndarray:
        position = (x[:, j] - line.point[j]) / line.direction[j]
        error = recordings[j].error(x[:, j]) / line.direction[j] + 1.5 * (slack[0] + slack[1] * np.abs(position))
        return sign * position + side * error

    floor = reach(0, -1)
    for j in range(1, x.shape[1]):
        np.maximum(floor, reach(j, -1), out=floor)
    # Neighbouring points of one grid are not ties, though their errors touch.
    top = np.column_stack(
        [reach(j, 1) - floor > 1e-6 * recordings[j].step / line.direction[j] for j in range(x.shape[1])]
    )
    return top & (top.sum(axis=1, keepdims=True) > 1)
