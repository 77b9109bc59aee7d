"""What the PyMC distributions of rows share: argument shapes, ways of recording, free rows and missing values.

A new distribution is a `RowsRV` that gives its formulas, and a `RowsDistribution` whose ``dist`` names its arguments.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.exceptions import ImputationWarning
from pymc.pytensorf import convert_observed_data
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

# Both register themselves with PyMC: the first with pm.Mixture, the second with pm.sample's choice of step.
import bvpareto_bayes.models.distributions.mixtures
import bvpareto_bayes.samplers.steps  # noqa: F401
from bvpareto_bayes.errors import DataError, OptionError, warn
from bvpareto_bayes.models.distributions.rows import (
    BELOW_ALL,
    RECORDS,
    Records,
    RowsRV,
    check_keywords,
    rounded,
    vector,
)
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


class RowsDistribution(Continuous):
    """The distribution of a `RowsRV`. A subclass's ``dist`` shapes its parameters, and hands them to `rows`."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Shows `RECORDS` among the keywords of ``dist``."""
        super().__init_subclass__(**kwargs)
        if "dist" in vars(cls):
            *own, rest = (signature := inspect.signature(dist := vars(cls)["dist"].__func__)).parameters.values()
            records = (inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in RECORDS)
            dist.__signature__ = signature.replace(parameters=[*own, *records, rest])

    def __new__(cls, name: str, *args: Any, observed: Array = None, **kwargs: Any) -> Any:
        data: Array = None if observed is None else convert_observed_data(observed)
        missing = np.atleast_1d(np.ma.getmask(data))
        if missing.any() and missing.shape[-1] == 2:
            return cls._imputed(name, np.ma.filled(data.astype(float), np.nan), args, kwargs)
        if missing.any() and cls.rv_op.singular and (missing.any(axis=-1) != missing.all(axis=-1)).any():
            raise DataError(
                f"A missing value in {name} may be a tie, which can be imputed for two margins only. Drop the "
                "incomplete rows."
            )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def _imputed(cls, name: str, x: np.ndarray, args: tuple[Any, ...], kwargs: dict[str, Any]) -> TensorVariable:
        """PyMC's own imputation would miss the mass of a tie. Here the missing values integrate out exactly."""
        message = f"Data in {name} contains missing values, which are imputed given the rest of their rows."
        warn(message, ImputationWarning)
        missing, flags = np.isnan(x), kwargs.get("censored")
        censored = missing if flags is None else pt.maximum(vector("censored", flags, 2), missing)
        seen = super().__new__(
            cls, f"{name}_observed", *args, observed=pt.constant(x), **kwargs | {"censored": censored}
        )
        ranks = pm.Uniform(f"{name}_rank", shape=int(missing.sum()))
        whole = Impute(cls.rv_op)(seen, missing, ranks, *seen.owner.inputs[2:])
        pm.Deterministic(f"{name}_unobserved", whole[missing])
        return pm.Deterministic(name, whole, dims=kwargs.get("dims"))

    @classmethod
    def rows(cls, parameters: Sequence[TensorVariable], **kwargs: Any) -> TensorVariable:
        """The variable. ``kwargs`` are those of `RECORDS`, and PyMC's."""
        margins, given = cls.rv_op.margins(parameters), {name: kwargs.pop(name, None) for name in RECORDS}
        if margins > 2 and any(value is not None for value in given.values()):
            raise OptionError(f"{', '.join(RECORDS)}: these apply to two margins, not {margins}.")
        check_keywords(cls, kwargs)
        shape = kwargs.get("shape")
        last = shape[-1] if isinstance(shape, tuple | list) and shape else shape
        if isinstance(last, int | np.integer) and last != margins:
            raise OptionError(
                f"The last axis of the rows must run over the {margins} margins, but it has length {last}."
            )
        records = [np.zeros(0) if value is None else vector(name, value, margins) for name, value in given.items()]
        return super().dist([*parameters, *records], **kwargs)
