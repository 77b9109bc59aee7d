"""Checks of records that cannot be replicated, since the data do not show every limit and visit that made them.

Each value becomes its distribution function given entry, drawn evenly between those of its two ends (Dunn and
Smyth, 1996). Under the model such residuals are uniform, however the rows were recorded. The second column's, given
the first one's record, are independent of the first's too (Rosenblatt, 1952).

Most values below a threshold count only as being there. So one that is drawn below it, from an interval that lies
across it, is drawn again from all that lies there.
"""

import numpy as np

from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.empirical import counts_beyond, distances, in_cells, kendall_tau, pearson
from bvpareto_bayes.records.replicates import AD, CHI_SQUARED, KS, TAU, Measured
from bvpareto_bayes.records.sample import Sample

CUTS = np.array([0.0, 0.35, 0.65, 0.88, 0.97, 1.0])
"""Finer toward the tail."""


class Residuals:
    """Those of each column, and for two columns a third: the second given the first."""

    def __init__(self, model: Model) -> None:
        self.model, sample = model, model.sample.floored()
        lower, upper = sample.ends
        # The step down from an exact value takes in any tie there.
        lower = np.where(lower < upper, lower, lower - 1e-10 * (np.abs(lower) + np.abs(sample.origin)))
        own = list(np.eye(sample.margins, dtype=bool))
        given = [(sample.between(-np.inf, np.inf, ~column), column) for column in own]
        given += [(sample, own[1])] if sample.margins == 2 else []
        floors = np.broadcast_to(sample.row_floors, lower.shape)
        self._across = (sample.ends[0] < floors) & (floors < upper) & sample.unseen
        ends = (lower, np.where(upper < np.inf, upper, lower), floors, -np.inf)
        self._beyond: list[list[Sample]] = [[rows.between(end, np.inf, at) for end in ends] for rows, at in given]
        self._ends, self._ended, self._absent = np.maximum(ends[:3], -1e300), upper < np.inf, sample.absent

    def of(self, law: Law, rng: np.random.Generator) -> np.ndarray:
        """By draw, row and residual."""
        found, by_row = [], self.model.by_row(law)
        for k, rows in enumerate(self._beyond):
            conditional = k == self.model.sample.margins
            across = self._across[:, j := k - conditional]
            if conditional or self.model.sample.truncated is not None:
                logs = [by_row.logprob(each.values, each.recorded) for each in rows[: 2 + across.any()]]
                given = by_row.logprob(rows[-1].values, rows[-1].recorded) if conditional else 0.0
            else:
                logs, given = [by_row.marginal(k).logsf(end[:, k]) for end in self._ends[: 2 + across.any()]], 0.0
            low, high, *floors = (np.exp(each - given) for each in logs)
            high = high * self._ended[:, j]
            found.append(high + (low - high) * rng.random(low.shape))
            for floor in floors:
                found[k] = np.where(across & (found[k] > floor), floor + (1 - floor) * rng.random(low.shape), found[k])
        return 1 - np.clip(np.nan_to_num(np.stack(found, axis=-1)), 0.0, 1 - 1e-16)

    def column(self, residuals: np.ndarray, j: int) -> np.ndarray:
        """Those of one column's or group's values, by draw."""
        own = self.model.sample.part(j)
        return residuals[own][:, ~self._absent[own]]

    def pairs(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole rows' independent pairs of them, and the observed and the expected counts between the `CUTS`."""
        pairs, shares = residuals[:, ~self._absent.any(axis=1), ::2], np.diff(CUTS)
        return (
            pairs,
            in_cells(counts_beyond(pairs, dict.fromkeys((0, 1), CUTS[:-1]))),
            pairs.shape[1] * np.outer(shares, shares),
        )

    def measures(self, residuals: np.ndarray) -> Measured:
        found, names = {}, self.model.names
        for j, name in enumerate(names):
            own = self.column(residuals, j)
            found[KS, name], found[AD, name] = distances(own, None, np.zeros(own.shape, bool), lambda u: 1 - u)
        if self.model.sample.margins == 2:
            (pairs, observed, expected), label = self.pairs(residuals), " and ".join(names)
            found[CHI_SQUARED, label] = pearson(observed, expected).sum(axis=(1, 2))
            found[TAU, f"the residuals of {label}"] = kendall_tau(pairs)
        return found
