"""The random variable of any law of single values, however they are recorded."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.tensor import TensorVariable

from bvpareto_bayes.models.distributions.rows import FamilyRV, check_keywords, filled, rounded, tensor
from bvpareto_bayes.records.sample import BLANKS, Recorded
from bvpareto_bayes.support.types import Array


class ScalarRV(FamilyRV):
    """Its inputs are its parameters ``p``, and then `RECORDS`, which are blank where they were not given."""

    @abstractmethod
    def logprob(self, p: Sequence[Array], x: Array, recorded: Recorded) -> Array:
        """The log likelihood of each value, as it was recorded."""

    @np.errstate(all="ignore")
    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *inputs, size = arguments
        p, records = self.checked(np.broadcast_arrays(*inputs))
        hazards = rng.standard_exponential(p[0].shape if size is None else size)
        return rounded(np, self.value_at(np, p, hazards, records["truncated"]), records)


class ScalarDistribution(Continuous):
    """The distribution of a `ScalarRV`. A subclass's ``dist`` hands its parameters to `values`."""

    @classmethod
    def values(cls, parameters: Sequence[Array], resolution: Array, /, **kwargs: Any) -> TensorVariable:
        """The variable. ``kwargs`` are those of `BLANKS`, and PyMC's."""
        marks = [blank if (given := kwargs.pop(name, None)) is None else given for name, blank in BLANKS.items()]
        check_keywords(cls, kwargs)
        return super().dist(list(map(tensor, [*parameters, resolution, *marks])), **kwargs)


def _logprob_of(op: ScalarRV, inputs: Sequence[Array], value: Array, recorded: Recorded) -> TensorVariable:
    p = op.split(inputs)[0]
    return check_parameters(op.logprob(p, value, recorded), *op.conditions(p), msg=op.requirement)


@_logprob.register(ScalarRV)
def _scalar_logp(op: ScalarRV, values: Sequence[Array], rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
    return _logprob_of(op, inputs, values[0], Recorded(**op.split(inputs)[1]))


@_logccdf.register(ScalarRV)
def _scalar_logsf(op: ScalarRV, value: Array, rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
    return _logprob_of(op, inputs, value, Recorded(censored=np.True_, truncated=inputs[-1]))


@_logcdf.register(ScalarRV)
def _scalar_logcdf(op: ScalarRV, value: Array, rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
    below = pt.where(value > inputs[-1], value, -np.inf)
    return _logprob_of(op, inputs, below, Recorded(left_censored=np.True_, truncated=inputs[-1]))


@_support_point.register(ScalarRV)
def _median(op: ScalarRV, rv: Array, rng: Array, size: Array, *inputs: Array) -> Array:
    return filled(rv, op.value_at(pt, op.split(inputs)[0], np.log(2), inputs[-1]))
