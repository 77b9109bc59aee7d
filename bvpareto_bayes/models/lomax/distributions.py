"""The Lomax distribution for PyMC, and censored samples as a ``pm.Model``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.building import free, new_model, with_effects
from bvpareto_bayes.models.distributions.rows import NumpyRV, check_keywords, filled, tensor
from bvpareto_bayes.models.lomax import law
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.records.sample import BLANKS, Recorded
from bvpareto_bayes.support.types import Array

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


_REQUIREMENT = "alpha > 0, beta > 0"


class LomaxRV(NumpyRV):
    """Its inputs are ``alpha``, ``beta``, and the marks of `BLANKS`."""

    name = "lomax"
    signature = "(),(),(),(),(),()->()"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Array) -> np.ndarray:
        alpha, beta, *_, entry = np.broadcast_arrays(*arguments[:-1])
        if not (np.all(alpha > 0) and np.all(beta > 0)):
            raise ValueError(f"The parameters of Lomax must satisfy {_REQUIREMENT}.")
        size = alpha.shape if arguments[-1] is None else arguments[-1]
        return law.time_at(np, rng.standard_exponential(size), alpha, beta, entry)


def _logprob(value: Array, alpha: Array, beta: Array, recorded: Recorded) -> TensorVariable:
    return check_parameters(law.logprob(pt, value, alpha, beta, recorded), alpha > 0, beta > 0, msg=_REQUIREMENT)


class Lomax(PositiveContinuous):
    r"""The Lomax (Pareto II) distribution: :math:`S(t) = (1 + \beta t)^{-\alpha}` for :math:`t \ge 0`.

    Parameters
    ----------
    alpha
        The shape.
    beta, sigma
        The rate, or the scale ``1 / beta``.
    censored, left_censored, upper
        As in `fit`: flags, and the upper ends of intervals. Draws are never censored.
    truncated
        The time of entry: the log probability, and the draws, are given that it is outlived.
    """

    rv_op = LomaxRV()

    @classmethod
    def dist(
        cls, alpha: Array, beta: Array = None, *, sigma: Array = None, censored: Array = False, **kwargs: Any
    ) -> TensorVariable:
        if (beta is None) == (sigma is None):
            raise OptionError("Lomax takes either beta (the rate) or sigma (the scale).")
        kwargs["censored"] = censored
        rate = tensor(beta) if sigma is None else 1 / tensor(sigma)
        marks = [
            tensor(blank if (given := kwargs.pop(name, None)) is None else given) for name, blank in BLANKS.items()
        ]
        check_keywords(cls, kwargs)
        return super().dist([tensor(alpha), rate, *marks], **kwargs)

    def support_point(rv: Array, size: Array, alpha: Array, beta: Array, *marks: Array) -> TensorVariable:
        return filled(rv, law.time_at(pt, np.log(2), alpha, beta, marks[-1]))

    def logp(value: Array, alpha: Array, beta: Array, *marks: Array) -> TensorVariable:
        return _logprob(value, alpha, beta, Recorded(None, *marks))

    def logccdf(value: Array, alpha: Array, beta: Array, *marks: Array) -> TensorVariable:
        return _logprob(value, alpha, beta, Recorded(censored=np.True_, truncated=marks[-1]))

    def logcdf(value: Array, alpha: Array, beta: Array, *marks: Array) -> TensorVariable:
        return pt.log1mexp(Lomax.logccdf(value, alpha, beta, *marks))

    def icdf(value: Array, alpha: Array, beta: Array, *marks: Array) -> TensorVariable:
        quantile = check_icdf_value(law.time_at(pt, -pt.log1p(-value), alpha, beta, marks[-1]), value)
        return check_icdf_parameters(quantile, alpha > 0, beta > 0, msg=_REQUIREMENT)


class _FreeTime(LogTransform):
    """The log of the time since entry. A time that is not observed follows the law of the draws, whatever its flags."""

    def forward(self, value: Array, *inputs: Array) -> TensorVariable:
        return pt.log(value - pt.maximum(inputs[-1], 0.0)).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> TensorVariable:
        return (pt.maximum(inputs[-1], 0.0) + pt.exp(value)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> TensorVariable:
        (alpha, beta, *marks), time = inputs[2:], self.backward(value, *inputs)
        exact = law.logprob(pt, time, alpha, beta, Recorded(truncated=marks[-1]))
        return value + exact - law.logprob(pt, time, alpha, beta, Recorded(None, *marks))


_default_transform.register(LomaxRV, lambda op, rv: _FreeTime())


def pymc_model(problem: "LomaxModel") -> pm.Model:
    with new_model(problem) as model:
        alpha, beta = free(problem, "alpha"), free(problem, "beta")
        pm.Deterministic("sigma", 1 / beta, dims="group")
        each = (
            with_effects(problem, "alpha", alpha[problem.group], POSITIVE),
            beta[problem.group] / with_effects(problem, "sigma", 1.0, POSITIVE),
        )
        marks = {name: array[:, 0] for name, array in problem.sample.marks.items()}
        Lomax("time", *each, **marks, observed=problem.time, dims="row")
    return model
