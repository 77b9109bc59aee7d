"""The tail families as PyMC distributions. Any parameter may be a random variable, or vary by row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bvpareto_bayes.models.distributions import RowsDistribution
from bvpareto_bayes.models.distributions.rows import RowsRV, tensor, vector
from bvpareto_bayes.models.tails import likelihood
from bvpareto_bayes.models.tails.family import FAMILIES, Family, Parameters
from bvpareto_bayes.models.tails.margins import Places, excess, margins
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend


class TailRV(RowsRV):
    """The rows of the family that it is named after, given its `Parameters` and then its `Places`."""

    signature = RowsRV.signature_of("(d)", "(d)", "(d)", "(d)", "()", "(d)", "(d)", "(d)")
    requirement = "0 < zeta <= 1, sigma > 0, 0 <= tau < 1 (-1 < tau < 1 for gaussian)"

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    def conditions(self, p: Sequence[Array]) -> list[Array]:
        _, zeta, sigma, _, tau, *_ = p
        return [zeta > 0, zeta <= 1, sigma > 0, tau >= self.family.taus.lower, tau > -1, tau < 1]

    def draw(self, p: Sequence[Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return _values(np, p, self.family.exposures(np.broadcast_to(self.family.shape(np, p[4]), size), rng))

    def logprob(self, xp: Backend, p: Sequence[Array], x: Array, **records: Array) -> Array:
        return likelihood.logprob(xp, self.family, Parameters(*p[:5]), x, Recorded(**records), Places(*p[5:]))

    def logsf(self, p: Sequence[Array], x: Array) -> Array:
        return self._log_quadrant(p, x, likelihood.ABOVE)

    def logcdf(self, p: Sequence[Array], x: Array) -> Array:
        return self._log_quadrant(p, x, likelihood.BELOW)

    def _log_quadrant(self, p: Sequence[Array], x: Array, side: Array) -> Array:
        return pt.log(likelihood.quadrant(pt, self.family, p[4], likelihood.exposures(pt, Parameters(*p[:5]), x), side))

    def typical(self, p: Sequence[Array]) -> Array:
        return _values(pt, p, np.log(2) - pt.log(p[1]))

    # A free value's coordinate is the log of its exposure. All below a threshold give the one value at it, so there
    # the row's probability is spread evenly over the margin's survival probability.

    def unconstrain(self, p: Sequence[Array], x: Array) -> Array:
        t = likelihood.exposures(pt, Parameters(*p[:5]), x)
        return pt.log(pt.where(x > p[0], t, -pt.log(p[1]) / 2))

    def constrain(self, p: Sequence[Array], u: Array) -> tuple[Array, Array]:
        _, zeta, sigma, xi, *_ = p
        t = margins(arrays(pt)).held(pt.exp(u))
        growth = t + pt.log(zeta)
        below = -t - pt.log(pt.maximum(1 - zeta, 1e-300))
        return _values(pt, p, t), (u + pt.where(growth > 0, pt.log(sigma) + xi * growth, below)).sum(axis=-1)


def _values(xp: Backend, p: Sequence[Array], t: Array) -> Array:
    threshold, zeta, sigma, xi, *_ = p
    return threshold + excess(xp, xp.maximum(t + xp.log(zeta), 0.0), sigma, xi)


class _TailDistribution(RowsDistribution):
    @classmethod
    def dist(
        cls,
        threshold: Array = 0.0,
        zeta: Array = 1.0,
        sigma: Array = 1.0,
        *,
        xi: Array,
        tau: Array,
        beneath: Array = 1.0,
        entered: Array = 1.0,
        hidden: Array = 0.0,
        **kwargs: Any,
    ) -> TensorVariable:
        given = {"threshold": threshold, "zeta": zeta, "sigma": sigma, "xi": xi}
        own = [vector(name, value, 2) for name, value in given.items()]
        places = [vector(name, value, 2) for name, value in Places(beneath, entered, hidden)._asdict().items()]
        return cls.rows([*own, tensor(tau), *places], **kwargs)


class LogisticPareto(_TailDistribution):
    r"""Generalised Pareto margins above thresholds, joined by the logistic (Gumbel) copula.

    .. math:: P(X_j > x) = \zeta_j \Big(1 + \xi_j \frac{x - u_j}{\sigma_j}\Big)^{-1 / \xi_j}, \quad x \ge u_j

    A value at or below its threshold counts only as being there, and a draw that is not above it is at it.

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

    rv_op = TailRV(name="logistic")


class MardiaPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with the copula of Mardia's Pareto: dependent in the far tail."""

    rv_op = TailRV(name="mardia")


class GaussianPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with the Gaussian copula, whose ``tau`` may be negative."""

    rv_op = TailRV(name="gaussian")


class InvertedLogisticPareto(_TailDistribution):
    """`LogisticPareto`'s margins and arguments, with its copula turned about: independent in the far tail."""

    rv_op = TailRV(name="inverted-logistic")


BY_FAMILY = {kind.rv_op.name: kind for kind in _TailDistribution.__subclasses__()}
