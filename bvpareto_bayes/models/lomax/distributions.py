"""The Lomax distribution for PyMC, and censored samples as a ``pm.Model``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.building import free, new_model, with_effects
from bvpareto_bayes.models.distributions.rows import tensor
from bvpareto_bayes.models.distributions.scalars import ScalarDistribution, ScalarRV
from bvpareto_bayes.models.lomax import law
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.models.lomax.model import LomaxModel


class LomaxRV(ScalarRV):
    name = "lomax"
    signature = "(),(),(),(),(),(),()->()"
    requirement = "alpha > 0, beta > 0"
    supports: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE}

    def conditions(self, p: Sequence[Array]) -> list[Array]:
        return [x > 0 for x in p]

    def logprob(self, p: Sequence[Array], x: Array, recorded: Recorded) -> Array:
        return law.logprob(pt, x, p[0], p[1], recorded)

    def value_at(self, xp: Backend, p: Sequence[Array], hazard: Array, entry: Array) -> Array:
        return law.time_at(xp, hazard, p[0], p[1], entry)


class Lomax(ScalarDistribution):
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
        return cls.values([alpha, beta if sigma is None else 1 / tensor(sigma)], 0.0, censored=censored, **kwargs)


class _FreeTime(LogTransform):
    """The log of the time since entry. A time that is not observed follows the law of the draws, whatever its flags."""

    def forward(self, value: Array, *inputs: Array) -> TensorVariable:
        return pt.log(value - pt.maximum(inputs[-1], 0.0)).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> TensorVariable:
        return (pt.maximum(inputs[-1], 0.0) + pt.exp(value)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> TensorVariable:
        (alpha, beta, *records), time = inputs[2:], self.backward(value, *inputs)
        exact = law.logprob(pt, time, alpha, beta, Recorded(truncated=records[-1]))
        return value + exact - law.logprob(pt, time, alpha, beta, Recorded(*records))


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
