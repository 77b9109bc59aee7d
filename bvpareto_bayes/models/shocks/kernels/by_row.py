"""The compiled likelihood of rows whose rates and scales are their own, as covariates make them."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors, Linked
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.kernels import cells
from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, untied_probability
from bvpareto_bayes.models.shocks.kernels.rows import rectangles_of
from bvpareto_bayes.models.shocks.kernels.state import State
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.numerics.addresses import Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.elementary import LOG2, expm1, exponent, log, mantissa, softplus

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_BLOCK = 256


class Exact(Record):
    """Rows of exact values, by margin and row. The flags are 1 or 0."""

    values: Matrix
    in_tie: Matrix
    follows: Matrix
    """The value ties with an earlier one, and so has no density of its own."""
    tied: Vector
    of_alpha: Matrix
    of_rate: Matrix
    work: Matrix


class Exposed(Record):
    """`Exact` rows whose margins are known, as exposures by shock and row."""

    exposures: Matrix
    own: Matrix
    """Its rate is a factor of the row's density. The common shock's is one in a tied row."""
    shared: Matrix
    """The value is the last of an untied row, so the common shock's rate adds to its own."""
    of_alpha: Matrix
    log_slope: float
    product: Vector


class Untied(Record):
    of_alpha: Matrix
    alpha: Vector


@inline
def _either(flag: float, first: float, second: float) -> float:
    """By arithmetic: a branch that skips a load would keep its loop from being vectorised."""
    return flag * first + (1 - flag) * second


@cache
def _exact_pass(burr: bool, compound: bool) -> Callable[[State, Exact], float]:
    def exact_pass(s: State, rows: Exact) -> float:
        top, leader, hazard, product, exposure = rows.work[0], rows.work[1], rows.work[2], rows.work[3], rows.work[4]
        total, c, theta = 0.0, s.c, s.theta
        for start in range(0, len(rows.tied), _BLOCK):
            size = min(_BLOCK, len(rows.tied) - start)
            for i in range(size):
                top[i], leader[i], hazard[i], product[i] = -1.0, 1.0, 0.0, 1.0
            for j in range(len(rows.values)):
                x, in_tie, follows = rows.values[j, start:], rows.in_tie[j, start:], rows.follows[j, start:]
                of_alpha, of_rate = rows.of_alpha[j + 1, start:], rows.of_rate[j, start:]
                mu, usual, own = s.mu[j], 1 / s.sigma[j], s.alpha[j + 1]
                for i in range(size):
                    z = (x[i] - mu) * usual * of_rate[i]
                    log_z = log(z) if burr else 0.0
                    exposure[i] = e = softplus(-c * log_z) if burr else log(1 + z)
                    total -= (1 - follows[i]) * (e + (c + 1) * log_z)
                for i in range(size):
                    slope = c * of_rate[i] if burr else of_rate[i]
                    product[i] *= _either(follows[i], 1.0, slope) * _either(in_tie[i], 1.0, own * of_alpha[i])
                for i in range(size):
                    e, alpha, so_far = exposure[i], own * of_alpha[i], top[i]
                    hazard[i] += alpha * e
                    top[i], leader[i] = (e if e > so_far else so_far), _either(1.0 * (e > so_far), alpha, leader[i])
                dense = 0.0
                for i in range(size):
                    dense += 1 - follows[i]
                total += dense * math.log(usual)
            tied, of_common, usual = rows.tied[start:], rows.of_alpha[0, start:], s.alpha[0]
            for i in range(size):
                common = usual * of_common[i]
                whole = hazard[i] + common * top[i]
                y = product[i] * _either(tied[i], common, 1 + common / leader[i])
                if compound:
                    damping = theta - (1 - theta) * expm1(-whole)
                    y *= theta * (damping if tied[i] > 0 else 2 - damping) / (damping * damping * damping)
                total += (log(y) if (y > 1e-300) & (y < 1e300) else -np.inf) - whole
        return total

    return exact_pass


def _exposed_pass(s: State, rows: Exposed) -> float:
    """`_exact_pass` with no logarithm for a row: the factors' mantissas are multiplied, and their exponents summed."""
    product, count, total, usual = rows.product, rows.own.shape[1], rows.log_slope, s.alpha[0]
    for start in range(0, count, _BLOCK):
        size, of_common = min(_BLOCK, count - start), rows.of_alpha[0, start:]
        e, tied = rows.exposures[0, start:], rows.own[0, start:]
        for i in range(size):
            common = usual * of_common[i]
            product[i], total = _either(tied[i], common, 1.0), total - common * e[i]
        for j in range(1, len(s.alpha)):
            e, own, shared = rows.exposures[j, start:], rows.own[j, start:], rows.shared[j - 1, start:]
            of_alpha, rate = rows.of_alpha[j, start:], s.alpha[j]
            for i in range(size):
                alpha = rate * of_alpha[i]
                product[i] *= _either(own[i], alpha, 1.0) + shared[i] * usual * of_common[i]
                total -= alpha * e[i]
        mantissas, exponents, extreme = 1.0, 0, 0
        for i in range(size):
            mantissas, exponents = mantissas * mantissa(product[i]), exponents + exponent(product[i])
            extreme |= abs(exponent(product[i])) > 1000
        total += -np.inf if extreme else math.log(mantissas) + LOG2 * exponents
    return total


def _untied_pass(s: State, rows: Untied) -> float:
    """What conditioning the ties away adds."""
    factors, alpha, total = rows.of_alpha, rows.alpha, 0.0
    if len(alpha) == 3:
        of_common, of_first, of_second = factors[0], factors[1], factors[2]
        common, first, second = s.alpha[0], s.alpha[1], s.alpha[2]
        for i in range(len(of_common)):
            total += log(1 + common * of_common[i] / (first * of_first[i] + second * of_second[i]))
        return total
    for i in range(factors.shape[1]):
        for j in range(len(alpha)):
            alpha[j] = s.alpha[j] * factors[j, i]
        total -= math.log(untied_probability(alpha, s.subsets))
    return total


def _roles(problem: "ShockModel", x: np.ndarray) -> dict[str, np.ndarray]:
    in_tie = np.zeros(x.shape, dtype=bool)
    if problem.family.singular and len(x) and (line := problem.fixed_line) is not None:
        top = likelihood.largest(np, problem.family, Parameters(None, line.point, line.direction), x)
        in_tie = top & (top.sum(axis=1, keepdims=True) > 1)
    arrays = {
        "values": x,
        "in_tie": in_tie,
        "follows": in_tie & (in_tie.cumsum(axis=1) > 1),
        "tied": in_tie.any(axis=1),
    }
    return {name: np.ascontiguousarray(array.T, dtype=float) for name, array in arrays.items()}


def _exposed(problem: "ShockModel", x: np.ndarray, roles: Mapping[str, np.ndarray]) -> dict[str, Any]:
    p = Parameters(None, problem.loc, problem.scale)
    e = likelihood.exposures(np, problem.family, p, x).T
    last = (np.arange(len(e))[:, None] == e.argmax(axis=0)) * (1 - roles["tied"])
    arrays = {"exposures": [e.max(axis=0), *e], "own": [roles["tied"], *1 - roles["in_tie"]], "shared": last}
    log_slope = -np.sum((e + np.log(p.sigma)[:, None]) * (1 - roles["follows"]))
    return {name: np.ascontiguousarray(array, dtype=float) for name, array in arrays.items()} | {"log_slope": log_slope}


def linked(problem: "ShockModel", terms: Mapping[str, np.ndarray], priors: bool) -> Linked:
    sample, family, margins = problem.sample, problem.family, problem.sample.margins
    target, burr = ShockTarget(problem, integrate=False), "c" in family.extras
    boxed = sample.unseen.max(axis=1) | (sample.resolution is not None)
    exact, entered = np.flatnonzero(~boxed), np.isfinite(sample.mark("truncated")).any(axis=1)
    roles, conditioned = _roles(problem, sample.values[exact]), np.flatnonzero(~entered & (not family.singular))
    boxes = (
        rectangles_of(problem, boxed, np.hstack([np.empty((sample.rows, 0)), *terms.values()]))
        if np.any(boxed | entered)
        else None
    )
    known = problem.loc is not None and problem.scale is not None and not (family.extras or "sigma" in terms)
    exposed = _exposed(problem, sample.values[exact], roles) if known and len(exact) else None

    def log_density(factors: Factors) -> Function:
        def of(rows: np.ndarray) -> dict[str, np.ndarray]:
            return {
                "of_alpha": factors.of("alpha", rows, margins + 1, 1),
                "of_rate": factors.of("sigma", rows, margins, -1),
            }

        state, passes = target.rows.state.fork(), Likelihood()
        state.sums[:] = 0.0
        if exposed is not None:
            reduced = Exposed(**exposed, of_alpha=factors.of("alpha", exact, margins + 1, 1), product=scratch(_BLOCK))
            passes.statistics = bind(_exposed_pass, reduced, reorder=True)
        elif len(exact):
            rows = Exact(**roles, **of(exact), work=scratch(5, _BLOCK))
            passes.statistics = bind(_exact_pass(burr, family.compound), rows, reorder=True)
        if boxes is not None:
            rectangles = boxes[0].replace(**of(boxes[1]))
            state.lower, state.width = scratch(*rectangles.start.shape), scratch(*rectangles.start.shape)
            passes.exposures = bind(cells.cell_exposures(burr, True), rectangles, reorder=True)
            passes.rectangles = bind(cells.cell_masses(family.compound, True), rectangles, reorder=True)
        if "alpha" not in terms:
            passes.conditioned = len(conditioned)
        elif len(conditioned):
            untied = Untied(of_alpha=factors.of("alpha", conditioned, margins + 1, 1), alpha=scratch(margins + 1))
            passes.sides = bind(_untied_pass, untied, reorder=True)
        return target.log_density(state=state, rows=passes, with_priors=priors)

    at_edge = problem.loc is None and family.margin.increasing and not (sample.is_coarse or problem.loose.any())
    return Linked(target, log_density, tuple(target.coordinates_of("mu")) * at_edge)
