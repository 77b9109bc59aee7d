"""The compiled likelihood of rows whose rates and scales are their own, as covariates make them."""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors, Linked
from bvpareto_bayes.models.shocks.family import BLOCK_BASU, Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.kernels import cells
from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, State, untied_probability
from bvpareto_bayes.models.shocks.kernels.rows import rectangles_of
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.numerics.addresses import UNSET, Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.elementary import LOG2, expm1, exponent, log, mantissa, softplus
from bvpareto_bayes.records.ties.search import TieLine

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_BLOCK = 256


class ExactRows(Record):
    """Rows of exact values, by margin and row. The flags are 1 or 0."""

    values: Matrix
    in_tie: Matrix
    follows: Matrix
    """The value ties with an earlier one, and so has no density of its own."""
    tied: Vector
    # Each thread's own.
    of_alpha: Matrix = UNSET
    of_rate: Matrix = UNSET
    work: Matrix = UNSET


class Exposed(Record):
    """`ExactRows` rows whose margins are known, as exposures by shock and row."""

    exposures: Matrix
    own: Matrix
    """Its rate is a factor of the row's density. The common shock's is one in a tied row."""
    shared: Matrix
    """The value is the last of an untied row, so the common shock's rate adds to its own."""
    log_slope: float
    of_alpha: Matrix = UNSET
    product: Vector = UNSET


class Untied(Record):
    of_alpha: Matrix
    alpha: Vector


@inline
def _either(flag: float, first: float, second: float) -> float:
    """By arithmetic: a branch that skips a load would keep its loop from being vectorised."""
    return flag * first + (1 - flag) * second


@cache
def _exact_pass(burr: bool, compound: bool) -> Callable[[State, ExactRows], float]:
    def exact_pass(s: State, rows: ExactRows) -> float:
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


def linked(problem: "ShockModel", priors: bool) -> Linked:
    sample, family, margins, terms = problem.sample, problem.family, problem.sample.margins, problem.terms.rows
    target, burr = ShockTarget(problem, integrate=False), not family.margin.increasing
    boxed = sample.unseen.max(axis=1) | (sample.resolution is not None)
    exact, entered = np.flatnonzero(~boxed), np.isfinite(sample.mark("truncated")).any(axis=1)
    x, conditioned = sample.values[exact], np.flatnonzero(~entered & (not family.singular))
    # Without a fixed line no exact row ties, so any line serves: the pass finds the leaders for itself.
    line = problem.fixed_line or TieLine(sample.ceiling, problem.spread)
    leads, has_density, tied = Roles.of(family if problem.fixed_line else BLOCK_BASU, line, x)
    in_tie = ~has_density | (leads & tied[:, None])
    known = problem.loc is not None and problem.scale is not None and not (family.extras or "sigma" in terms)
    if known:
        p = Parameters(None, problem.loc, problem.scale)
        e = likelihood.exposures(np, family, p, x)
        log_slope = -np.sum((e + np.log(p.sigma)) * has_density)
        exposures, own, shared = np.c_[e.max(axis=1), e].T, np.c_[tied, ~in_tie].T, (leads & ~in_tie).T
        exposed = Exposed(exposures=exposures, own=own, shared=shared, log_slope=log_slope)
    else:
        rows = ExactRows(values=x.T, in_tie=in_tie.T, follows=~has_density.T, tied=tied)
    if np.any(boxed | entered):
        boxes, boxed_rows = rectangles_of(problem, boxed, np.hstack([np.empty((sample.rows, 0)), *terms.values()]))

    def log_density(factors: Factors) -> Function:
        def of(rows: np.ndarray) -> dict[str, np.ndarray]:
            return {
                "of_alpha": factors.of("alpha", rows, margins + 1, 1),
                "of_rate": factors.of("sigma", rows, margins, -1),
            }

        state, passes = target.rows.state.fork(), Likelihood()
        state.sums[:] = 0.0
        if known:
            reduced = exposed.replace(of_alpha=factors.of("alpha", exact, margins + 1, 1), product=scratch(_BLOCK))
            passes.statistics = bind(_exposed_pass, reduced, reorder=True)
        elif len(exact):
            whole = rows.replace(**of(exact), work=scratch(5, _BLOCK))
            passes.statistics = bind(_exact_pass(burr, family.compound), whole, reorder=True)
        if np.any(boxed | entered):
            rectangles = boxes.replace(**of(boxed_rows))
            state.lower, state.width = scratch(*boxes.start.shape), scratch(*boxes.start.shape)
            passes.exposures = bind(cells.cell_exposures(burr, True), rectangles, reorder=True)
            passes.rectangles = bind(cells.cell_masses(family.compound, True), rectangles, reorder=True)
        if "alpha" not in terms:
            passes.conditioned = len(conditioned)
        elif len(conditioned):
            untied = Untied(of_alpha=factors.of("alpha", conditioned, margins + 1, 1), alpha=scratch(margins + 1))
            passes.sides = bind(_untied_pass, untied, reorder=True)
        return target.log_density(state=state, rows=passes, with_priors=priors)

    at_edge = problem.loc is None and not (burr or sample.is_coarse or problem.loose.any())
    return Linked(target, log_density, tuple(range(target.dimension)[target.places["mu"]]) if at_edge else ())
