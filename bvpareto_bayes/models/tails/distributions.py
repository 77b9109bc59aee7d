"""The tail families as PyMC distributions. Any parameter may be a random variable, or vary by row."""

from collections.abc import Sequence
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.distributions import RowsDistribution
from bvpareto_bayes.models.distributions.rows import RowsRV, tensor, vector
from bvpareto_bayes.models.distributions.scalars import ScalarDistribution, ScalarRV
from bvpareto_bayes.models.tails.family import AVERAGE, MARGINS, Family, family_named
from bvpareto_bayes.models.tails.likelihood import Joint, log_interval
from bvpareto_bayes.models.tails.margins import KNOTS, STEP, Pareto, box_cox, growth
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW, Places, gumbel_level, held
from bvpareto_bayes.priors import POSITIVE, REAL, Support
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

_BODY = np.linspace(0, 1, 500)


class TailRV(RowsRV):
    """The rows of the family that it is named after, given `Margin.fixed` and its parameters.

    Then come the quantiles of the values that do not exceed their threshold, as distances from it; and the `Places`.
    """

    @classmethod
    def of(cls, name: str, margins: str = Pareto.name) -> "TailRV":
        family, name = family_named(name, margins), name if margins == Pareto.name else f"{name}_{margins}"
        shapes = [
            "(k,d)" if each in (KNOTS, STEP) else "(d)" for each in (*family.margin.fixed, *family.margin.parameters)
        ]
        shapes += ["()"] * len(family.of_copula)
        return cls(name=name, signature=cls.signature_of(*shapes, "(m,d)", *["(d)"] * len(Places._fields)))

    @property
    def family(self) -> Family:
        return family_named(*self.words)

    @property
    def requirement(self) -> str:  # type: ignore[override]
        return ", ".join(each.requirement(name) for name, each in self.family.parameters.items() if each.is_limited)

    @property
    def supports(self) -> dict[str, Support]:  # type: ignore[override]
        own = {name: each.support for name, each in self.family.parameters.items()}
        return dict.fromkeys(self.family.margin.fixed, REAL) | own

    def value_at(self, xp: Backend, p: Sequence[Array], hazard: Array, entry: Array) -> Array:
        if self.family.copula:
            return super().value_at(xp, p, hazard, entry)
        margin = self._law(p, xp).margins
        return margin.level(hazard + margin.cumulative_hazard_of(entry))

    def _law(self, p: Sequence[Array], xp: Backend = pt) -> Joint:
        return self.family.at(dict(zip(self.supports, p, strict=False)), xp)

    def conditions(self, p: Sequence[Array]) -> list[Array]:
        values = self._law(p).values
        return [each.allows(values[name]) for name, each in self.family.parameters.items() if each.is_limited]

    def draw(self, p: Sequence[Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        law, body = self._law(p, np), p[len(self.supports)]
        t, count = law.cumulative_hazards(size, rng), body.shape[-2]
        ranks = (np.expm1(-t) / np.minimum(law.margins.zeta - 1, -1e-300)).clip(max=1) * (count - 1)
        low = np.take_along_axis(np.broadcast_to(body, size + body.shape[-2:]), ranks.astype(int)[..., None, :], -2)
        return p[0] + np.where(t > law.start, law.margins.excess(t), low[..., 0, :])

    def logprob(self, xp: Backend, p: Sequence[Array], x: Array, **records: Array) -> Array:
        return self._law(p, xp).logprob(x, Recorded(**records), Places(*p[-len(Places._fields) :]))

    def logsf(self, p: Sequence[Array], x: Array) -> Array:
        return self._law(p).log_orthant(x, ABOVE)

    def logcdf(self, p: Sequence[Array], x: Array) -> Array:
        return self._law(p).log_orthant(x, BELOW)

    def typical(self, p: Sequence[Array]) -> Array:
        margins = self._law(p).margins
        return margins.level(np.log(2) + margins.start)

    # A free value's coordinate is the log of its cumulative hazard. All below a threshold give the one value at it,
    # so there the row's probability is spread evenly over the margin's survival probability.

    def unconstrain(self, p: Sequence[Array], x: Array) -> Array:
        margins = self._law(p).margins
        return pt.log(pt.where(x > margins.threshold, margins.cumulative_hazard_of(x), margins.start / 2))

    def constrain(self, p: Sequence[Array], u: Array) -> tuple[Array, Array]:
        margins, t = self._law(p).margins, held(pt, pt.exp(u))
        excess, below = margins.excess(t), -t - pt.log(pt.maximum(1 - margins.zeta, 1e-300))
        slope = pt.where(t > margins.start, pt.log(pt.maximum(margins.scale(excess), 1e-300)), below)
        return margins.threshold + excess, (u + slope).sum(axis=-1)


class _TailDistribution(RowsDistribution):
    def __new__(cls, name: str, threshold: Array = 0.0, *args: Any, observed: Array = None, **kwargs: Any) -> Any:
        if observed is not None:
            rows = vector("the rows", observed, columns := cls.rv_op.family.columns, broadcast=False)
            excesses = (rows - vector("threshold", threshold, columns)).eval(mode="FAST_COMPILE").reshape(-1, columns)
            kwargs["body"] = np.transpose([np.quantile(np.r_[x[x <= 0], 0], _BODY) for x in excesses.T])
        return super().__new__(cls, name, threshold, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        threshold: Array = 0.0,
        zeta: Array = 1.0,
        sigma: Array = 1.0,
        *,
        xi: Array,
        tau: Array = None,
        beneath: Array = 1.0,
        entered: Array = 1.0,
        hidden: Array = 0.0,
        **kwargs: Any,
    ) -> TensorVariable:
        family = cls.rv_op.family
        kwargs = family.usual | kwargs | {"threshold": threshold, "sigma": sigma, "xi": xi}
        if "zeta" in family.parameters:
            kwargs["zeta"] = zeta
        if tau is not None:
            kwargs["tau"] = tau
        elif family.copula:
            raise OptionError(f"{cls.__name__} needs tau.")
        own = [
            vector(name, kwargs.pop(name), family.columns) for name in (*family.margin.fixed, *family.margin.parameters)
        ]
        own += [tensor(kwargs.pop(name)) for name in family.of_copula]
        own.append(tensor(kwargs.pop("body", np.zeros((1, family.columns)))))
        own += [vector(*each, family.columns) for each in Places(beneath, entered, hidden)._asdict().items()]
        return cls.rows(own, **kwargs)


class LogisticPareto(_TailDistribution):
    r"""Generalised Pareto margins above thresholds, joined by the logistic (Gumbel) copula.

    .. math:: P(X_j > x) = \zeta_j \Big(1 + \xi_j \frac{x - u_j}{\sigma_j}\Big)^{-1 / \xi_j}, \quad x \ge u_j

    A value at or below its threshold counts only as being there. A draw that is not above it is like the observed
    values there; with none observed, it is at the threshold.

    Parameters
    ----------
    threshold, zeta, sigma, xi
        Each margin's threshold, its probability of being exceeded, and the scale and the shape of the excess.
    tau
        The copula's Kendall's tau.
    resolution, censored, left_censored, upper, truncated
        As for `MarshallOlkinPareto`.
    beneath, entered
        For a lower end, and an entry point, below its threshold: the share of the values below that which exceed it.
    hidden
        Where intervals lie across a threshold, the top share of the values below it that they hide. A row's other
        value is then taken to go with the rest. `build_model` sets all three.
    """

    rv_op = TailRV.of("logistic")


class MardiaPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with the copula of Mardia's Pareto: dependent in the far tail."""

    rv_op = TailRV.of("mardia")


class GaussianPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with the Gaussian copula, whose ``tau`` may be negative."""

    rv_op = TailRV.of("gaussian")


class InvertedLogisticPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with its copula turned about: independent in the far tail."""

    rv_op = TailRV.of("inverted-logistic")


class FrankPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with Frank's copula, whose dependence of either sign fades far out."""

    rv_op = TailRV.of("frank")


class ClaytonPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with Clayton's copula, whose dependence is among the low values."""

    rv_op = TailRV.of("clayton")


class StudentPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with the copula of Student's t. It takes ``df`` too, from 2 to 64."""

    rv_op = TailRV.of("student")


class AsymmetricLogisticPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with Tawn's copula. It takes ``contrast`` and ``balance`` too."""

    rv_op = TailRV.of("asymmetric-logistic")


class InvertedAsymmetricLogisticPareto(_TailDistribution):
    """`AsymmetricLogisticPareto`, with its copula turned about. Marshall and Olkin's Pareto copula is its limit."""

    rv_op = TailRV.of("inverted-asymmetric-logistic")


class HuslerReissPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with Hüsler and Reiss's copula: dependent in the far tail."""

    rv_op = TailRV.of("husler-reiss")


class MixturePareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, for a logistic ``share`` and a Gaussian rest, by their ``contrast``."""

    rv_op = TailRV.of("mixture")


class GeneralisedPareto(_TailDistribution):
    """One of `LogisticPareto`'s margins alone, and so without ``tau``. Its rows have a last axis of length one."""

    rv_op = TailRV.of(AVERAGE)


class MaximaRV(ScalarRV):
    """Its formulas are in the number of values that a block is expected to have above a level."""

    name = "generalised-extreme-value"
    signature = "(),(),(),(),(),(),(),()->()"
    requirement = "sigma > 0"
    supports: ClassVar = {"mu": REAL, "sigma": POSITIVE, "xi": REAL}
    words = (AVERAGE, "gev")

    def conditions(self, p: Sequence[Array]) -> list[Array]:
        return [p[1] > 0]

    def _count(self, xp: Backend, p: Sequence[Array], x: Array) -> Array:
        level = growth(xp, xp.where(x > -np.inf, x - p[0], np.inf), p[1], p[2])
        return xp.where((level < np.inf) | (x > p[0]), xp.exp(-xp.maximum(level, -700.0)), np.inf)

    def logprob(self, p: Sequence[Array], x: Array, recorded: Recorded) -> Array:
        lower, upper = recorded.ends(pt, x)
        density = MARGINS["gev"].formula(pt, pt.where(pt.isinf(x), np.inf, x), tuple(p), (), ())[1]
        found = log_interval(pt, self._count(pt, p, upper), self._count(pt, p, lower))
        entered = log_interval(pt, 0.0, self._count(pt, p, recorded.truncated))
        return pt.where(pt.eq(lower, upper), density, found) - entered

    def value_at(self, xp: Backend, p: Sequence[Array], hazard: Array, entry: Array) -> Array:
        level = gumbel_level(xp, hazard - log_interval(xp, 0.0, self._count(xp, p, entry)))
        return p[0] + p[1] * box_cox(xp, level, p[2])


class GeneralisedExtremeValue(ScalarDistribution):
    r"""The law of block maxima, whose tail is heavy for ``xi > 0`` and bounded for ``xi < 0``.

    .. math:: P(X \le x) = \exp\Big(-\Big(1 + \xi \frac{x - \mu}{\sigma}\Big)^{-1 / \xi}\Big)

    Parameters
    ----------
    mu, sigma, xi
        The location, the scale and the shape. SciPy's ``genextreme`` has the shape ``-xi``.
    resolution, censored, left_censored, upper, truncated
        As for `MarshallOlkinPareto`.
    """

    rv_op = MaximaRV()

    @classmethod
    def dist(
        cls, mu: Array = 0.0, sigma: Array = 1.0, xi: Array = 0.0, *, resolution: Array = None, **kwargs: Any
    ) -> TensorVariable:
        return cls.values([mu, sigma, xi], 0.0 if resolution is None else resolution, **kwargs)


@cache
def distribution_of(name: str, margins: str = Pareto.name) -> type[_TailDistribution]:
    """That of a family with any margins, whose other values it takes by name."""
    op = TailRV.of(name, margins)
    known = (kind for kind in _TailDistribution.__subclasses__() if kind.rv_op.name == op.name)
    return next(known, None) or type(_TailDistribution)(op.name, (_TailDistribution,), {"rv_op": op})  # type: ignore[misc]
