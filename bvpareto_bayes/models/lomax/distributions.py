"""The Lomax distribution for PyMC."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.lomax import formulas as lomax
from bvpareto_bayes.models.shocks.distributions import _tensor


class LomaxRV(RandomVariable):
    name = "lomax"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("Lomax", "\\operatorname{Lomax}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, alpha: Any, beta: Any, censored: Any, size: Any) -> np.ndarray:
        alpha, beta, _ = np.broadcast_arrays(alpha, beta, censored)
        return lomax.draw(alpha, beta, size, rng)


def _lomax_logprob(value: Any, alpha: Any, beta: Any, censored: Any) -> Any:
    return check_parameters(
        lomax.logprob(pt, value, alpha, beta, censored), alpha > 0, beta > 0, msg="alpha > 0, beta > 0"
    )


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
    def dist(cls, alpha: Any, beta: Any = None, *, sigma: Any = None, censored: Any = False, **kwargs: Any) -> Any:
        if (beta is None) == (sigma is None):
            raise OptionError("Lomax takes either beta (the rate) or sigma (the scale).")
        return super().dist(
            [_tensor(alpha), _tensor(beta) if sigma is None else 1 / _tensor(sigma), _tensor(censored)], **kwargs
        )

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any, censored: Any) -> Any:
        median = pt.expm1(np.log(2) / alpha) / beta + 0 * censored
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Any, alpha: Any, beta: Any, censored: Any) -> Any:
        return _lomax_logprob(value, alpha, beta, censored > 0)

    def logccdf(value: Any, alpha: Any, beta: Any, censored: Any) -> Any:
        return _lomax_logprob(value, alpha, beta, np.True_)

    def logcdf(value: Any, alpha: Any, beta: Any, censored: Any) -> Any:
        return pt.log1mexp(_lomax_logprob(value, alpha, beta, np.True_))
