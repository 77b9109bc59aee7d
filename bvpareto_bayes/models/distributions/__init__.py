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
from pytensor.tensor import TensorVariable

# Both register themselves with PyMC: the first with pm.Mixture, the second with pm.sample's choice of step.
import bvpareto_bayes.models.distributions.mixtures
import bvpareto_bayes.samplers.steps  # noqa: F401
from bvpareto_bayes.errors import DataError, OptionError, warn
from bvpareto_bayes.models.distributions.imputation import Impute
from bvpareto_bayes.models.distributions.rows import RECORDS, check_keywords, vector
from bvpareto_bayes.support.types import Array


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
