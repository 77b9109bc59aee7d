"""Each column's whole law at a batch of draws: its margin above the threshold, and what lies below it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.tails.below import Below
from bvpareto_bayes.models.tails.body import Body
from bvpareto_bayes.models.tails.margins import Margin
from bvpareto_bayes.models.tails.ranks import Ranks
from bvpareto_bayes.models.tails.univariate import Column

TURN = "turn"
"""Among the values: each draw's turn at reweighing the body."""

SELECTED = "selected"
"""Among the values, if the rows were selected: the weight of the events that exceed no threshold, on the scale on which
the others have their probabilities among all rows."""


@dataclass(frozen=True, eq=False)
class Marginals:
    """``values`` are all the parameters, `Margin.fixed` and `TURN`. Each starts with the batch's axes."""

    kind: type[Margin]
    values: Values
    ranks: Ranks

    def __len__(self) -> int:
        return len(self.turn)

    def __getitem__(self, index: object) -> Self:
        return replace(self, values={name: np.asarray(x)[index] for name, x in self.values.items()})  # type: ignore[call-overload]

    def spread(self, size: tuple[int, ...]) -> Self:
        """With its batch broadcast to ``size``."""
        axes = self.turn.ndim
        values = {name: np.broadcast_to(x, (*size, *np.shape(x)[axes:])) for name, x in self.values.items()}
        return replace(self, values=values)

    @cached_property
    def margins(self) -> Margin:
        return self.kind(np, self.values)

    @property
    def turn(self) -> np.ndarray:
        return self.values[TURN]

    @property
    def body(self) -> Body:
        return self.ranks.body

    def column(self, j: int) -> Column:
        return Column(self.kind(np, self.values, j), Below(self.ranks, self.values, self.turn, j))

    def rows_at(self, t: np.ndarray) -> np.ndarray:
        """The rows that have these exposures."""
        return np.stack([self.column(j).isf(np.exp(-t[..., j])) for j in range(t.shape[-1])], axis=-1)
