"""The Lomax distribution for PyMC."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.distributions.rows import NumpyRV, tensor
from bvpareto_bayes.models.lomax import formulas
from bvpareto_bayes.support.types import Array

_REQUIREMENT = "alpha > 0, beta > 0"


class LomaxRV(NumpyRV):
    name = "lomax"
    signature = "(),(),()->()"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, alpha: Array, beta: Array, censored: Array, size: Array) -> np.ndarray:
        if not (np.all(alpha > 0) and np.all(beta > 0)):
            raise ValueError(f"The parameters of Lomax must satisfy {_REQUIREMENT}.")
        alpha, beta, _ = np.broadcast_arrays(alpha, beta, censored)
        return formulas.draw(alpha, beta, size, rng)


def _logprob(value: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
    return check_parameters(formulas.logprob(pt, value, alpha, beta, censored), alpha > 0, beta > 0, msg=_REQUIREMENT)


class Lomax(PositiveContinuous):
    r"""The Lomax (Pareto II) distribution: :math:`S(t) = (1 + \beta t)^{-\alpha}` for :math:`t \ge 0`.

    Parameters
    ----------
    alpha
        The shape.
    beta, sigma
        The rate, or the scale ``1 / beta``.
    censored
        True where a time is right-censored. Draws are never censored.
    """

    rv_op = LomaxRV()

    @classmethod
    def dist(
        cls, alpha: Array, beta: Array = None, *, sigma: Array = None, censored: Array = False, **kwargs: Any
    ) -> TensorVariable:
        if (beta is None) == (sigma is None):
            raise OptionError("Lomax takes either beta (the rate) or sigma (the scale).")
        rate = tensor(beta) if sigma is None else 1 / tensor(sigma)
        return super().dist([tensor(alpha), rate, tensor(censored)], **kwargs)

    def support_point(rv: Array, size: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
        median = pt.expm1(np.log(2) / alpha) / beta + pt.zeros_like(censored)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
        return _logprob(value, alpha, beta, censored > 0)

    def logccdf(value: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
        return _logprob(value, alpha, beta, np.True_)

    def logcdf(value: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
        return pt.log1mexp(_logprob(value, alpha, beta, np.True_))

    def icdf(value: Array, alpha: Array, beta: Array, censored: Array) -> TensorVariable:
        quantile = check_icdf_value(pt.expm1(-pt.log1p(-value) / alpha) / beta, value)
        return check_icdf_parameters(quantile, alpha > 0, beta > 0, msg=_REQUIREMENT)


class _FreeTime(LogTransform):
    """A time that is not observed follows the law of the draws, whatever its flag: the hazard restores its density."""

    def log_jac_det(self, value: Array, *inputs: Array) -> TensorVariable:
        alpha, beta, censored = inputs[2:]
        return value + pt.where(censored > 0, pt.log(alpha * beta) - pt.softplus(pt.log(beta) + value), 0.0)


_default_transform.register(LomaxRV, lambda op, rv: _FreeTime())
