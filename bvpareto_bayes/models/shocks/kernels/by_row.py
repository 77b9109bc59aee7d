"""The compiled likelihood of exact rows whose rates and scales are their own, as covariates make them."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.models.shocks.kernels.likelihood import ONE, State, log_of, times
from bvpareto_bayes.numerics.addresses import Function, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import BLOCK, span
from bvpareto_bayes.numerics.loops import loop
from bvpareto_bayes.support.types import Array, Backend


def _density(
    xp: Backend, extras: tuple[str, ...], theta: Array, c: Array, common: Array, of_common: Array, *margins: tuple
) -> tuple[Array, Array]:
    """A row's density as a factor, and the log of the rest. A known margin has its cumulative hazard for ``x``."""
    top, last, factor, hazard, rest = -1.0, -1.0, 1.0, 0.0, 0.0
    for alpha, of_alpha, x, in_tie, *unknown in margins:
        e = x
        if unknown:
            mu, sigma, of_rate, follows = unknown
            z = (x - mu) * (1 / sigma) * of_rate
            if "c" in extras:
                e = xp.logaddexp(0.0, -c * xp.log(z))
                log_slope = xp.log(c / sigma) - e - (c + 1) * xp.log(z)
            else:
                e = xp.log(1 + z)
                log_slope = -xp.log(sigma) - e
            factor, rest = factor * xp.where(follows > 0, 1.0, of_rate), rest + (1 - follows) * log_slope
        # A tied value's own shock has not struck. Minus one marks that, and is a factor of one.
        rate, later = xp.where(in_tie > 0, -1.0, alpha * of_alpha), e > top
        factor, hazard = factor * xp.abs(xp.where(later, last, rate)), hazard + alpha * of_alpha * e
        top, last = xp.where(later, e, top), xp.where(later, rate, last)
    factor, hazard = factor * (common * of_common + xp.maximum(last, 0.0)), hazard + common * of_common * top
    if "theta" in extras:
        damping = theta - (1 - theta) * xp.expm1(-hazard)
        factor = factor * theta * xp.where(last < 0, damping, 2 - damping) / damping**3
    return factor, xp.where((factor > 1e-300) & (factor < 1e300), rest - hazard, -np.inf)


class _Densities(Record):
    """A loop ``fill``s in the two parts of `_density`. It reads the state's arrays, and ``theta`` and ``c`` here."""

    fill: Callable[[], float]
    extras: Vector
    factors: Vector
    rests: Vector


def _summed(s: State, rows: _Densities) -> float:
    factors, rests, rows.extras[0], rows.extras[1] = rows.factors, rows.rests, s.theta, s.c
    total = rows.fill()
    for start in range(0, len(factors), BLOCK):
        product = ONE
        for i in span(start, min(start + BLOCK, len(factors))):
            product, total = times(product, factors[i]), total + rests[i]
        total += log_of(product)
    return total


def each_row(model: Geometry, rows: np.ndarray, known: bool) -> tuple[Callable[[State, Factors], Function], float]:
    """What makes one thread's pass over these rows, and the constant that the pass leaves out."""
    x, margins, log_slope = model.sample.values[rows], model.sample.margins, 0.0
    in_tie = follows = np.zeros((1, margins))
    if model.family.singular and model.fixed_line is not None:
        leads, has_density, tied = Roles.of(model.family, model.fixed_line, x)
        follows, in_tie = ~has_density, ~has_density | (leads & tied[:, None])
    if known:
        p = model.guess()
        x = np.log1p((x - p.mu) / p.sigma)
        log_slope = -np.sum((x + np.log(p.sigma)) * (1 - follows))
    x, in_tie, follows = (np.ascontiguousarray(each.T, float) for each in (x, in_tie, follows))

    def bound(s: State, factors: Factors) -> Function:
        extras, alpha, of_alpha = scratch(2), s.alpha[:, None], factors.of("alpha", rows, margins + 1, 1)
        unknown = () if known else (s.mu[:, None], s.sigma[:, None], factors.of("sigma", rows, margins, -1), follows)
        own = zip(alpha[1:], of_alpha[1:], x, in_tie, *unknown, strict=True)
        fill, found = loop(_density, model.family.extras, *extras[:, None], alpha[0], of_alpha[0], *own)
        return bind(_summed, _Densities(fill=fill, extras=extras, factors=found[0], rests=found[1]), reorder=True)

    return bound, log_slope
