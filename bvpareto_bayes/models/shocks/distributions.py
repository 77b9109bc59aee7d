"""The families as PyMC distributions. Any parameter may be a random variable, or vary by row."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.shocks import family as families
from bvpareto_bayes.models.shocks.family import FAMILIES, Family, Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood, simulation
from bvpareto_bayes.models.shocks.formulas.subsets import last_axis
from bvpareto_bayes.records.grid import round_to

# Random draws are one vectorised NumPy call, which loses nothing by not being compiled.
warnings.filterwarnings("ignore", f"Numba will use object mode to run ({'|'.join(FAMILIES)}|lomax)_rv")


class ShockRV(RandomVariable):
    """The random variable of the family that it is named after.

    Its inputs are ``alpha``, ``mu``, ``sigma``, the family's extra parameter, ``resolution`` and ``censored``. The
    last two have a last axis of length one when they were not given.
    """

    signature = "(k),(d),(d),(),(r),(s)->(d)"
    dtype = "floatX"

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def _print_name(self) -> tuple[str, str]:
        title = self.name.title().replace("-", "")
        return title, f"\\operatorname{{{title}}}"

    def parameters(self, alpha: Any, mu: Any, sigma: Any, extra: Any) -> Parameters:
        return Parameters(alpha, mu, sigma, **dict.fromkeys(self.family.extras, extra))

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        alpha, mu, sigma, extra, resolution, censored, size = arguments
        if np.any(alpha[..., 0] < 0) or any(np.any(positive <= 0) for positive in (alpha[..., 1:], sigma, extra)):
            raise ValueError(f"The parameters of {self.name} must be positive.")
        if size is None:
            vectors = alpha, mu, sigma, resolution, censored
            size = np.broadcast_shapes(np.shape(extra), *(vector.shape[:-1] for vector in vectors))
        rows = simulation.draw(self.family, self.parameters(alpha, mu, sigma, extra), tuple(size), rng)
        return round_to(rows, resolution)


def _checked(op: ShockRV, formula: Any, value: Any, inputs: tuple[Any, ...], *recorded: Any) -> Any:
    alpha, mu, sigma, extra = inputs[2:6]
    result = formula(pt, op.family, op.parameters(alpha, mu, sigma, extra), value, *recorded)
    conditions = [alpha[..., 0] >= 0, alpha[..., 1:] > 0, sigma > 0, extra > 0, *[extra <= 1] * op.family.compound]
    return check_parameters(result, *conditions, msg="alpha > 0, sigma > 0, c > 0, 0 < theta <= 1")


@_logprob.register(ShockRV)
def _shock_logp(op: ShockRV, values: Any, *inputs: Any, **_: Any) -> Any:
    recorded = (given if last_axis(given) > 1 else None for given in inputs[6:])
    return _checked(op, likelihood.logprob, values[0], inputs, *recorded)


@_logccdf.register(ShockRV)
def _shock_logccdf(op: ShockRV, value: Any, *inputs: Any, **_: Any) -> Any:
    """The log probability that every margin exceeds ``value``."""
    return _checked(op, likelihood.logsf, value, inputs)


@_logcdf.register(ShockRV)
def _shock_logcdf(op: ShockRV, value: Any, *inputs: Any, **_: Any) -> Any:
    if last_axis(inputs[3]) > 2:
        raise OptionError("The CDF of more than two margins needs quadrature; use bv.distribution(...).logcdf.")
    return _checked(op, likelihood.log_inner if op.family.margin.increasing else likelihood.log_outer, value, inputs)


@_support_point.register(ShockRV)
def _shock_support_point(op: ShockRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    p = op.parameters(*inputs[:4])
    # Near each margin's median, and staggered so that it is not a tie.
    e = (0.7 + 0.01 * np.arange(last_axis(p.mu))) / (p.alpha[..., :1] + p.alpha[..., 1:])
    return pt.broadcast_to(p.mu + p.sigma * op.family.margin.value(pt, e, likelihood.shape_c(p)), rv.shape)


class _LogExcess(Transform):
    """Maps an unobserved row to the logs of its excesses over ``mu``."""

    name = "log_excess"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value - inputs[3])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[3] + pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value.sum(axis=-1)


_default_transform.register(ShockRV, lambda op, rv: _LogExcess())


def _tensor(value: Any) -> Any:
    return pt.cast(
        pt.as_tensor_variable(
            value if isinstance(value, list | tuple) or hasattr(value, "owner") else np.asarray(value)
        ),
        "float64",
    )


def _vector(name: str, value: Any, length: int) -> Any:
    """``value`` with a last axis of exactly ``length``."""
    value = pt.atleast_1d(_tensor(value))
    if value.type.shape[-1] not in (None, 1, length):
        raise OptionError(
            f"The last axis of {name} must run over the {length} margins, but it has length {value.type.shape[-1]}."
        )
    if value.type.shape[-1] == 1:
        return value + np.zeros(length)
    return pt.specify_shape(value, (*[None] * (value.ndim - 1), length))


class _ShockDistribution(Continuous):
    @classmethod
    def _dist(cls, alpha: Any, mu: Any, sigma: Any, extra: Any, resolution: Any, censored: Any, **kwargs: Any) -> Any:
        family, alpha = cls.rv_op.family, pt.atleast_1d(_tensor(alpha))
        shocks = alpha.type.shape[-1] or (
            3 if family.max_margins == 2 else int(alpha.shape[-1].eval(mode="FAST_COMPILE"))
        )
        family.check_margins(shocks - 1)
        if shocks > 3 and not (resolution is None and censored is None):
            raise OptionError(f"resolution and censored apply to two margins, not {shocks - 1}.")
        recorded = [
            np.zeros(1) if value is None else _vector(name, value, 2)
            for name, value in (("resolution", resolution), ("censored", censored))
        ]
        margins = _vector("mu", mu, shocks - 1), _vector("sigma", sigma, shocks - 1)
        return super().dist([_vector("alpha", alpha, shocks), *margins, _tensor(extra), *recorded], **kwargs)


class _Plain(_ShockDistribution):
    @classmethod
    def dist(
        cls, alpha: Any, mu: Any = 0.0, sigma: Any = 1.0, *, resolution: Any = None, censored: Any = None, **kwargs: Any
    ) -> Any:
        return cls._dist(alpha, mu, sigma, 1.0, resolution, censored, **kwargs)


class _Geometric(_ShockDistribution):
    @classmethod
    def dist(
        cls,
        alpha: Any,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        *,
        theta: Any,
        resolution: Any = None,
        censored: Any = None,
        **kwargs: Any,
    ) -> Any:
        return cls._dist(alpha, mu, sigma, theta, resolution, censored, **kwargs)


class MarshallOlkinPareto(_Plain):
    r"""The Marshall-Olkin Pareto distribution, whose rows tie with positive probability.

    .. math::

        S(x) = \exp\Big(-\alpha_0 \max_j e_j - \sum_j \alpha_j e_j\Big), \qquad
        e_j = \log\Big(1 + \frac{x_j - \mu_j}{\sigma_j}\Big), \quad x_j \ge \mu_j

    A row is tied only while ``mu`` and ``sigma`` put it exactly on the line, so a model that estimates them must keep
    that line fixed (as `build_model` does), or give a ``resolution``.

    Parameters
    ----------
    alpha
        On the last axis, the rate of the common shock and then one rate for each margin.
    mu, sigma
        Locations and scales, with the margins on the last axis.
    resolution
        For two margins, the rounding step: the log probability is that of each row's cell, and draws are rounded.
    censored
        For two margins, true where a value is right-censored. Draws are never censored.
    """

    rv_op = ShockRV(name=families.MARSHALL_OLKIN.name)


class BlockBasuPareto(_Plain):
    """`MarshallOlkinPareto` given that no two margins tie: absolutely continuous, with the same parameters.

    Its density jumps across the tie line, so where ``mu`` or ``sigma`` moves that line, use a slice sampler.
    """

    rv_op = ShockRV(name=families.BLOCK_BASU.name)


class GeometricMarshallOlkinPareto(_Geometric):
    r"""The minimum of a geometric number of bivariate `MarshallOlkinPareto` rows, with ``0 < theta <= 1``.

    .. math:: S_\theta(x) = \frac{\theta S(x)}{1 - (1 - \theta) S(x)}
    """

    rv_op = ShockRV(name=families.GEOMETRIC_MARSHALL_OLKIN.name)


class GeometricBlockBasuPareto(_Geometric):
    """`GeometricMarshallOlkinPareto` given that the margins do not tie."""

    rv_op = ShockRV(name=families.GEOMETRIC_BLOCK_BASU.name)


class BivariateBurrIII(_ShockDistribution):
    r"""The bivariate Burr III distribution, with shape ``c`` and otherwise the parameters of `MarshallOlkinPareto`.

    .. math::

        F(x) = \exp\big(-\alpha_0 \max(e_1, e_2) - \alpha_1 e_1 - \alpha_2 e_2\big), \qquad
        e_j = \log\Big(1 + \Big(\frac{x_j - \mu_j}{\sigma_j}\Big)^{-c}\Big), \quad x_j > \mu_j
    """

    rv_op = ShockRV(name=families.BURR3.name)

    @classmethod
    def dist(
        cls,
        alpha: Any,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        *,
        c: Any,
        resolution: Any = None,
        censored: Any = None,
        **kwargs: Any,
    ) -> Any:
        return cls._dist(alpha, mu, sigma, c, resolution, censored, **kwargs)


BY_FAMILY = {
    distribution.rv_op.name: distribution
    for distribution in (
        MarshallOlkinPareto,
        BlockBasuPareto,
        GeometricMarshallOlkinPareto,
        GeometricBlockBasuPareto,
        BivariateBurrIII,
    )
}
