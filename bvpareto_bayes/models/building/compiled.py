"""A kernel's log likelihood inside a PyTensor graph, for a model whose own graph would take minutes to compile."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op

from bvpareto_bayes.models.parameters import Parameter, Values, flatten, unflatten
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.types import Array

_STEP = 1e-6


class Compiled(Op):
    """Of the parameters in one vector: the log likelihood, and its gradient by central differences.

    A sampler that follows the gradient is exact whatever its error. ``target`` makes one without priors.
    """

    def __init__(self, target: Callable[[], Target], parameters: Mapping[str, Parameter], start: Values) -> None:
        self._target, self._start, self._made = target, start, dict[str, Any]()
        sizes = [np.size(each) for each in start.values()]
        self._lower, self._upper = np.repeat([parameters[name].support for name in start], sizes, axis=0).T
        warnings.filterwarnings("ignore", f"Numba will use object mode to run {self}")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}

    def __str__(self) -> str:
        return "Compiled"

    def of(self, variables: Mapping[str, Array]) -> Array:
        return self(pt.concatenate([pt.flatten(variables[name]) for name in self._start]))[0]

    def make_node(self, x: Array) -> Apply:
        return Apply(self, [x], [pt.dscalar(), x.type()])

    @np.errstate(all="ignore")
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        if not self._made:
            self._made = {"target": (target := self._target()), "log_density": target.log_density()}
            # An unbounded parameter's unit is its coordinate's, which for an effect follows its term's.
            first = flatten(self._start)
            moved = target.encode(unflatten(first + _STEP * np.eye(len(first) + 1, len(first)), self._start))
            self._made["units"] = _STEP / np.abs(moved[:-1] - moved[-1]).max(axis=1)
        (x,), target = inputs, self._made["target"]
        room = np.minimum(x - self._lower, self._upper - x)
        steps = _STEP * np.where(room < np.inf, room, self._made["units"])
        points = np.vstack([x, x + np.diag(steps), x - np.diag(steps)])
        logs = target.evaluate(target.encode(unflatten(points, self._start)), self._made["log_density"])[0]
        up, down = logs[1:].reshape(2, -1)
        outputs[0][0], outputs[1][0] = (
            np.array(logs[0]),
            np.nan_to_num((up - down) / (2 * steps), posinf=0, neginf=0),
        )

    def pullback(self, inputs: Sequence[Array], outputs: Sequence[Array], slopes: Sequence[Array]) -> list[Array]:
        if not isinstance(slopes[1].type, DisconnectedType):
            raise NotImplementedError("A compiled likelihood has no second derivatives.")
        return [slopes[0] * outputs[1]]

    L_op = pullback  # Its name before PyTensor 3.
