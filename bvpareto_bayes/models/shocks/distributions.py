"""The families as PyMC distributions. Any parameter may be a random variable, or vary by row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, TensorVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.distributions import RowsDistribution
from bvpareto_bayes.models.distributions.rows import RowsRV, tensor, vector
from bvpareto_bayes.models.shocks import family as families
from bvpareto_bayes.models.shocks.family import FAMILIES, SUPPORTS, Parameters, ShockFamily
from bvpareto_bayes.models.shocks.formulas import likelihood, simulation
from bvpareto_bayes.priors import Support
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend


class ShockRV(RowsRV):
    """The rows of the family that it is named after, given ``alpha``, ``mu``, ``sigma`` and its extra parameter."""

    signature = RowsRV.signature_of("(k)", "(d)", "(d)", "()")
    requirement = "alpha > 0, sigma > 0, c > 0, 0 < theta <= 1"
    jumps = True

    @property
    def family(self) -> ShockFamily:
        return FAMILIES[self.name]

    @property
    def singular(self) -> bool:  # type: ignore[override]
        return self.family.singular

    @property
    def supports(self) -> dict[str, Support]:  # type: ignore[override]
        return {name: SUPPORTS[name] for name in ("alpha", "mu", "sigma", *self.family.extras)}

    def named(self, p: Sequence[Array]) -> Parameters:
        return Parameters(*p[:3], **dict.fromkeys(self.family.extras, p[3]))

    def conditions(self, p: Sequence[Array]) -> list[Array]:
        alpha, _, sigma, extra = p
        return [alpha[..., 0] >= 0, alpha[..., 1:] > 0, sigma > 0, extra > 0, *[extra <= 1] * self.family.compound]

    def draw(self, p: Sequence[Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return simulation.draw(self.family, self.named(p), size, rng)

    def logprob(self, xp: Backend, p: Sequence[Array], x: Array, **records: Array) -> Array:
        x = self._retied(p, x, records.get("resolution")) if xp is pt and "upper" not in records else x
        return likelihood.logprob(xp, self.family, self.named(p), x, Recorded(**records))

    def logsf(self, p: Sequence[Array], x: Array) -> Array:
        return likelihood.log_orthant(pt, self.family, self.named(p), x)

    def logcdf(self, p: Sequence[Array], x: Array) -> Array:
        if self.margins(p) > 2:
            raise OptionError("The CDF of more than two margins needs quadrature; use bv.distribution(...).logcdf.")
        return likelihood.log_orthant(pt, self.family, self.named(p), x, upper=False)

    def typical(self, p: Sequence[Array]) -> Array:
        alpha, mu, sigma, _ = p
        # Near each margin's median, and staggered so that it is not a tie.
        e = (0.7 + 0.01 * np.arange(self.margins(p))) / (alpha[..., :1] + alpha[..., 1:])
        return mu + sigma * self.family.value(pt, e, likelihood.shape_c(self.named(p)))

    def ties(self, p: Sequence[Array], x: Array) -> Array:
        return likelihood.largest(pt, self.family, self.named(p), self._retied(p, x)).sum(axis=-1) - 1

    def _retied(self, p: Sequence[Array], x: TensorVariable, resolution: Array = None) -> TensorVariable:
        if isinstance(x, TensorConstant) and not likelihood.is_single_precision(np, x.data):
            return x
        return likelihood.retied(pt, self.family, self.named(p), x, resolution)

    # A sampler never lands on a line. So among the logs of the standardised values, ordered by ``e``, all that lie
    # within 1 of the last are tied: k tied values then fill a slab of volume k, over which their density is spread.

    def unconstrain(self, p: Sequence[Array], x: Array) -> Array:
        u = pt.log((x - p[1]) / p[2])
        if not self.singular:
            return u
        top = likelihood.largest(pt, self.family, self.named(p), x)
        return u + self.family.sign * top * pt.where(likelihood.followers(pt, top), 0.5, 1.0)

    def constrain(self, p: Sequence[Array], u: Array) -> tuple[Array, Array]:
        _, mu, sigma, _ = p
        if not self.singular:
            return mu + sigma * pt.exp(u), (pt.log(sigma) + u).sum(axis=-1)
        last = (self.family.sign * u).max(axis=-1, keepdims=True) - 1
        top = self.family.sign * u > last
        u = pt.where(top, self.family.sign * last, u)
        stretch = pt.where(likelihood.followers(pt, top), 0.0, pt.log(sigma) + u).sum(axis=-1)
        return mu + sigma * pt.exp(u), stretch - pt.log(top.sum(axis=-1))


def _moves_tie_line(mu: TensorVariable, sigma: TensorVariable) -> bool:
    """Whether the line through ``mu`` along ``sigma`` differs between two values of the variables that they follow."""
    variables = [each for each in pm.modelcontext(None).free_RVs if each in set(ancestors([mu, sigma]))]
    (mu, sigma), lines, rng = pt.broadcast_arrays(mu, sigma), [], np.random.default_rng(0)
    for _ in range(2 if variables else 0):
        shapes = {each: each.shape.eval(mode="FAST_COMPILE") for each in variables}
        values = {each: rng.uniform(0.2, 0.8, shape).astype(each.dtype) for each, shape in shapes.items()}
        slopes = sigma / sigma[..., :1]
        lines.append(pt.stack([slopes, mu - slopes * mu[..., :1]]).eval(values, mode="FAST_COMPILE"))
    return bool(lines) and not np.allclose(lines[0], lines[1], equal_nan=True)


class _ShockDistribution(RowsDistribution):
    def __new__(cls, name: str, *args: Any, observed: Array = None, **kwargs: Any) -> Any:
        if observed is not None and cls.rv_op.singular and all(kwargs.get(x) is None for x in ("resolution", "upper")):
            given = dict(zip(("alpha", "mu", "sigma"), args, strict=False)) | kwargs
            if _moves_tie_line(*(pt.atleast_1d(tensor(given.get(key, 1.0))) for key in ("mu", "sigma"))):
                raise OptionError(
                    f"The mu or sigma of {name} moves its tie line, so no exact row would ever be a tie, and the "
                    "common shock would be lost. Give the rows' resolution=; or keep the line fixed, as one sigma for "
                    "all margins does, and as bv.build_model does."
                )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def _dist(cls, alpha: Array, mu: Array, sigma: Array, extra: Array, **kwargs: Any) -> TensorVariable:
        family, alpha = cls.rv_op.family, pt.atleast_1d(tensor(alpha))
        shocks = alpha.type.shape[-1] or (
            3 if family.max_margins == 2 else int(alpha.shape[-1].eval(mode="FAST_COMPILE"))
        )
        family.check_margins(shocks - 1)
        margins = vector("mu", mu, shocks - 1), vector("sigma", sigma, shocks - 1)
        return cls.rows([vector("alpha", alpha, shocks), *margins, tensor(extra)], **kwargs)


class _Plain(_ShockDistribution):
    @classmethod
    def dist(cls, alpha: Array, mu: Array = 0.0, sigma: Array = 1.0, **kwargs: Any) -> TensorVariable:
        return cls._dist(alpha, mu, sigma, 1.0, **kwargs)


class _Geometric(_ShockDistribution):
    @classmethod
    def dist(cls, alpha: Array, mu: Array = 0.0, sigma: Array = 1.0, *, theta: Array, **kwargs: Any) -> TensorVariable:
        return cls._dist(alpha, mu, sigma, theta, **kwargs)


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
    censored, left_censored, upper
        For two margins, as in `fit`: flags, and the upper ends of intervals. Draws are never censored.
    truncated
        For two margins, the entry points: the log probability, and the draws, are given that both are exceeded.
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
    def dist(cls, alpha: Array, mu: Array = 0.0, sigma: Array = 1.0, *, c: Array, **kwargs: Any) -> TensorVariable:
        return cls._dist(alpha, mu, sigma, c, **kwargs)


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
