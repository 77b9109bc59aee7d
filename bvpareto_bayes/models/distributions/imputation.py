"""Missing values, as quantiles of their law given the rest of their rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bvpareto_bayes.models.distributions.rows import BELOW_ALL, Records, RowsRV, rounded
from bvpareto_bayes.support.types import Array


class Impute(Op):
    """Fills the missing values of rows with their quantiles at ``ranks``, given all else that is known of the row."""

    __props__ = ("rows",)

    def __init__(self, rows: RowsRV) -> None:
        self.rows = rows

    def __str__(self) -> str:
        return "Impute"

    def make_node(self, x: Array, missing: Array, ranks: Array, *inputs: Array) -> Apply:
        return Apply(self, [x, pt.as_tensor_variable(missing), ranks, *inputs], [x.type()])

    @np.errstate(all="ignore")
    def perform(self, node: Apply, arguments: Sequence[Any], outputs: Any) -> None:
        x, missing, ranks, *inputs = arguments
        x, levels = np.where(missing, np.nan, x).astype(float), np.zeros(x.shape)
        levels[missing] = np.log1p(-ranks)
        for margin in np.flatnonzero(missing.reshape(-1, x.shape[-1]).any(axis=0)).tolist():
            chosen = missing[..., margin]
            p, records = self.rows.split(
                [
                    np.broadcast_to(given, x.shape[:-1] + given.shape[given.ndim - core :])[chosen]
                    for given, core in zip(inputs, self.rows.ndims_params, strict=True)
                ]
            )
            # Values that are already filled in are known, though their flags still call them missing.
            records["censored"] = np.where(missing[chosen], np.isnan(x[chosen]), records["censored"])
            x[..., margin][chosen] = self._quantiles(p, x[chosen], records, margin, levels[..., margin][chosen])
        outputs[0][0] = x.astype(node.outputs[0].dtype)

    def _quantiles(self, p: Sequence[Array], x: np.ndarray, records: Records, margin: int, level: Array) -> np.ndarray:
        """A search among all floats in their order, four bits at a time, which lands exactly on an atom."""

        def rows_at(keys: np.ndarray) -> np.ndarray:
            values = np.where(keys >> np.uint64(63), keys ^ np.uint64(1 << 63), ~keys).view(float)
            return np.where(np.arange(x.shape[-1]) == margin, values.clip(BELOW_ALL, -BELOW_ALL)[..., None], x)

        level = level + self.rows.recorded_logprob(np, p, x, records)
        keys, digits = np.zeros(len(x), np.uint64), np.arange(1, 16, dtype=np.uint64)[:, None]
        for shift in np.arange(60, -1, -4).astype(np.uint64):
            below = self.rows.recorded_logprob(np, p, rows_at(keys + (digits << shift)), records) > level
            keys += below.sum(axis=0, dtype=np.uint64) << shift
        return rounded(np, rows_at(keys + np.uint64(1)), records)[:, margin]
